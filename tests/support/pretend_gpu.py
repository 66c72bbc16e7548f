"""Tensors that claim to be on a GPU but hold real values, so that CUDA's rules can be enforced.

It patches ``torch.cuda`` for good, so use it in a process of its own.
"""

import contextlib
from types import SimpleNamespace

import torch
from torch.overrides import TorchFunctionMode
from torch.utils._python_dispatch import TorchDispatchMode
from torch.utils._pytree import tree_leaves, tree_map

aten = torch.ops.aten
DEVICE = torch.device("cuda", 1)  # not the current one, which is 0
_READS = (aten._local_scalar_dense, aten.nonzero, aten.equal, aten.masked_select)
_INDEXING = (aten.index, aten.index_put, aten.index_put_, aten._index_put_impl_)

findings = []
"""What would be slow on a GPU. What would fail there raises."""


class GpuTensor(torch.Tensor):
    __torch_function__ = torch._C._disabled_torch_function_impl

    @staticmethod
    def __new__(cls, host, device):
        layout = {"strides": host.stride(), "storage_offset": host.storage_offset()}
        return cls._make_wrapper_subclass(
            cls, host.shape, dtype=host.dtype, device=device, **layout
        )

    def __init__(self, host, device):
        self.host = host

    def __repr__(self):
        return f"{self.host} on {self.device}"

    def __reduce_ex__(self, protocol):
        return self.host.__reduce_ex__(protocol)

    def data_ptr(self):
        return self.host.data_ptr()

    def tolist(self):
        findings.append("a host read in tolist")
        return self.host.tolist()

    @classmethod
    def __torch_dispatch__(cls, operator, types, args=(), kwargs=None):
        return _dispatch(operator, args, kwargs or {})


def _on_gpu(value):
    return isinstance(value, GpuTensor)


def _is_dense(tensor):
    order = sorted(range(tensor.ndim), key=tensor.stride, reverse=True)
    return tensor.permute(order).is_contiguous()


def _would_fuse(operator, args):
    """CUDA wants dense tensors, laid out alike, and one dtype; for a copy, one in each list."""
    lists = [a for a in args if isinstance(a, list) and torch.is_tensor(a[0])]
    lists = [[getattr(tensor, "host", tensor) for tensor in each] for each in lists]
    by_dtype = lists if operator.overloadpacket is aten._foreach_copy_ else [tree_leaves(lists)]

    def layout(tensor):
        return tensor.shape, [
            s for n, s in zip(tensor.shape, tensor.stride(), strict=True) if n > 1
        ]

    return all(len({tensor.dtype for tensor in each}) == 1 for each in by_dtype) and all(
        _is_dense(first) and all(layout(other) == layout(first) for other in others)
        for first, *others in zip(*lists, strict=True)
    )


def _check(operator, args, kwargs, tensors, target):
    packet, hosts = operator.overloadpacket, [t for t in tensors if not _on_gpu(t)]
    waits = packet in _READS
    if packet is aten._to_copy:
        waits = (target or args[0].device).type != args[0].device.type
        waits = waits and not kwargs.get("non_blocking")
    elif packet in (aten.copy_, aten._foreach_copy_):
        waits = bool(hosts) and not any(args[2:])
    elif packet in _INDEXING and _on_gpu(args[0]):
        waits = any(not _on_gpu(i) or i.dtype == torch.bool for i in args[1] if i is not None)
    elif len(hosts) < len(tensors):
        written = tree_leaves(kwargs.get("out", args[0])) if operator._schema.is_mutable else []
        devices = {t.device for t in tensors if _on_gpu(t) or t.ndim} | {t.device for t in written}
        if len(devices) > 1:
            raise RuntimeError(f"a device mix-up in {operator}: {devices}")
    if waits:
        findings.append(f"a host read in {operator}")
    if "_foreach_" in operator.__name__ and not _would_fuse(operator, args):
        findings.append(f"an unfused list in {operator}")


def _dispatch(operator, args, kwargs):
    tensors = [leaf for leaf in tree_leaves((args, kwargs)) if torch.is_tensor(leaf)]
    target = kwargs.get("device") and torch.device(kwargs["device"])
    if target and target.type == "cuda" and target.index is None:
        target = torch.device("cuda", 0)
    for_host = {"device": torch.device("cpu"), "pin_memory": False}
    real = {name: for_host.get(name, value) for name, value in kwargs.items()}
    device = target or next((t.device for t in tensors if _on_gpu(t)), None)
    if not any(map(_on_gpu, tensors)) and (device is None or device.type == "cpu"):
        return operator(*args, **real)
    _check(operator, args, kwargs, tensors, target)
    real_args, real = tree_map(lambda v: v.host if _on_gpu(v) else v, (args, real))
    result = operator(*real_args, **real)
    inputs = {id(getattr(t, "host", t)): t for t in tensors} if operator._schema.is_mutable else {}

    def wrap(value):
        if id(value) in inputs:
            return inputs[id(value)]
        return (
            GpuTensor(value, device) if torch.is_tensor(value) and device.type == "cuda" else value
        )

    return tree_map(wrap, result)


class _Factories(TorchDispatchMode):
    def __torch_dispatch__(self, operator, types, args=(), kwargs=None):
        return _dispatch(operator, args, kwargs or {})


class _Literals(TorchFunctionMode):
    """These functions would reach CUDA without passing the dispatcher."""

    def __torch_function__(self, function, types, args=(), kwargs=None):
        kwargs = dict(kwargs or {})
        if function is torch.Tensor.new_tensor:
            kwargs = {"dtype": args[0].dtype, "device": args[0].device, **kwargs}
            function, args = torch.tensor, args[1:]
        if function in (torch.tensor, torch.as_tensor) and not torch.is_tensor(args[0]):
            device, _ = kwargs.pop("device", None) or "cpu", kwargs.pop("pin_memory", None)
            return function(*args, **kwargs).to(device)
        if (
            function is torch.Tensor.__setitem__
            and _on_gpu(args[0])
            and type(args[2]) in (int, float)
        ):
            return args[0][args[1]].fill_(args[2])
        return function(*args, **kwargs)


def install():
    generator, stream = torch.Generator, SimpleNamespace()
    stream.record_event = lambda: SimpleNamespace(query=lambda: True)
    torch._C._ensureCUDADeviceGuardSet()
    torch.cuda._lazy_init, torch.cuda.current_device = lambda: None, lambda: 0
    torch.cuda.current_stream = lambda device=None: stream
    torch.cuda.get_rng_state = lambda device=None: torch.zeros(16, dtype=torch.uint8)
    torch.cuda.set_rng_state = lambda state, device=None: None
    torch.Generator = lambda device="cpu": generator()


@contextlib.contextmanager
def active():
    with _Literals(), _Factories():
        yield
