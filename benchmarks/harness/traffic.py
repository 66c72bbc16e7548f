"""Counts the bytes and the operators of a step on the GPU's code path, with no GPU.

Operators on large tensors are counted but not run, so a billion parameters take no real memory. An
operator reads each distinct input once and writes each output once. A compiled kernel counts as
the compiler's own estimate per value, which a small real run supplies.
"""

import logging
from collections.abc import Callable, Hashable, Iterator, Sequence
from contextlib import ExitStack, contextmanager
from functools import partial
from typing import Any
from unittest.mock import patch

import torch
from torch import Tensor
from torch._inductor import metrics
from torch.utils._python_dispatch import TorchDispatchMode
from torch.utils._pytree import tree_leaves, tree_map

import torch_pdopt as pdopt
from torch_pdopt import _device
from torch_pdopt._core.schedule import FIRST_ROUNDS, SHORTEST_PERIOD

_LARGE = 1 << 12
_WRITE_ONLY = ("copy_", "_foreach_copy_", "zero_", "_foreach_zero_", "fill_")


def _tensors(values: Any) -> list[Tensor]:
    return [leaf for leaf in tree_leaves(values) if isinstance(leaf, Tensor)]


def _bytes(tensors: Sequence[Tensor]) -> int:
    return sum({tensor.data_ptr(): tensor.nbytes for tensor in tensors}.values())


class DryRun(TorchDispatchMode):
    def __init__(self) -> None:
        super().__init__()
        self.bytes = 0.0
        self.operators = 0
        self.paused = False

    def __torch_dispatch__(
        self, operator: Any, types: Any, args: Any = (), kwargs: Any = None
    ) -> Any:
        kwargs = kwargs or {}
        name = operator.overloadpacket.__name__
        inputs = _tensors([args, {**kwargs, "out": None}])
        out = kwargs.get("out")
        if operator.is_view or "empty" in name or name == "_unsafe_view":
            return operator(*args, **kwargs)
        is_mutable = operator._schema.is_mutable
        if all(tensor.numel() < _LARGE for tensor in inputs):
            result = operator(*args, **kwargs)
        elif is_mutable:
            result = None if "foreach" in name else args[0] if out is None else out
        else:
            meta = tree_map(lambda v: v.to("meta") if isinstance(v, Tensor) else v, args)
            result = tree_map(
                lambda v: _device.zeros(v.numel(), v.dtype, torch.device("cpu")).view(v.shape),
                operator(*meta, **{k: "meta" if k == "device" else v for k, v in kwargs.items()}),
            )
        written = _tensors(args[0] if is_mutable and out is None else result)
        # Tensor.new_zeros and its like take only a dtype and a device from their first argument.
        read = _tensors(args[1:]) if name in _WRITE_ONLY or name.startswith("new_") else inputs
        read = [*inputs[1:], *written] if name == "index_select" else read
        is_idle = name == "copy_" and args[0].data_ptr() == args[1].data_ptr()
        if not (self.paused or is_idle):
            self.bytes += _bytes(read) + _bytes(written)
            self.operators += 1
        return result


@contextmanager
def _as_on_a_gpu(compiled: Callable[..., Any]) -> Iterator[None]:
    with ExitStack() as stack:
        stack.enter_context(patch.object(_device, "on_host", lambda device: False))
        stack.enter_context(patch.object(_device, "compiled", compiled))
        yield


def _signature(kernel: Callable[..., Any], arguments: Any) -> tuple[Hashable, int]:
    """Which variant of a kernel this is, and how many values it works on."""
    sizes = [tensor.numel() for tensor in _tensors(arguments)]
    others: list[Any] = [each if isinstance(each, bool) else type(each) for each in arguments]
    return (kernel.__name__, len(sizes), *others), max(sizes)


def _optimizer(method: Any, shapes: Sequence[torch.Size], compile: bool) -> Any:
    params = [torch.empty(shape, requires_grad=True) for shape in shapes]
    for param in params:
        param.grad = torch.empty_like(param)
    return method(params, sync_init=False, compile=compile)


def compiler_estimates(method: Any) -> dict[Hashable, float]:
    """Bytes per value, for each variant of each kernel."""
    estimates: dict[Hashable, float] = {}
    real = _device.compiled
    log = logging.getLogger("torch._inductor.compile_fx.__inductor_metrics")
    torch._logging.set_logs(inductor_metrics=True)  # or it makes no estimate
    log.addFilter(lambda record: False)

    def measured(kernel: Callable[..., Any], *options: Any) -> Callable[..., None]:
        compiled = real(kernel, *options)

        def run(*arguments: Any) -> None:
            if torch.compiler.is_compiling():  # as part of another kernel
                return kernel(*arguments)
            before = metrics.num_bytes_accessed
            variant, size = _signature(kernel, arguments)
            compiled(*arguments)
            estimates.setdefault(variant, (metrics.num_bytes_accessed - before) / size)
            return None

        return run

    def agent(rows: int, parts: int, rank: int) -> None:
        shape = torch.Size([rows, (1 << 16) // rows // parts])
        optimizer = _optimizer(method, [shape] * parts, compile=True)
        for param in optimizer.param_groups[0]["params"]:
            param.detach().normal_()
            param.grad.normal_()
        for _ in range(FIRST_ROUNDS + 1):
            optimizer.step()

    with _as_on_a_gpu(measured):
        for rows in (64, 512):  # a dense layer, and a token table
            torch._dynamo.reset()  # A kernel that is reused gets no estimate.
            for parts in (1, 2):  # a chunk that is updated in place, and one that is gathered
                pdopt.simulate(partial(agent, rows, parts), 2)
    return estimates


def count(
    method: Any, shapes: Sequence[torch.Size], estimates: dict[Hashable, float] | None
) -> list[tuple[float, float]]:
    """Bytes per parameter and operators: of an ordinary step, and the mean over a whole period."""
    modes = [DryRun(), DryRun()]

    def estimated(kernel: Callable[..., Any], *_: Any) -> Callable[..., None]:
        def run(*arguments: Any) -> None:
            mode = modes[pdopt.agents.rank()]
            variant, size = _signature(kernel, arguments)
            mode.bytes += (estimates or {})[variant] * size
            mode.operators += 1

        return run

    def agent(rank: int) -> list[tuple[float, int]]:
        with modes[rank] as mode:
            optimizer = _optimizer(method, shapes, compile=estimates is not None)
            post = optimizer._transport.post
            counts = []

            def uncounted(*batch: Any) -> Any:
                with patch.object(mode, "paused", True):
                    return post(*batch)

            optimizer._transport.post = uncounted
            for _ in range(FIRST_ROUNDS + SHORTEST_PERIOD):
                mode.bytes = 0
                mode.operators = 0
                optimizer.step()
                counts.append((mode.bytes, mode.operators))
        return counts[FIRST_ROUNDS:]

    with _as_on_a_gpu(estimated):
        steps = torch.tensor(pdopt.simulate(agent, 2)[0], dtype=torch.float64)
    steps[:, 0] /= sum(shape.numel() for shape in shapes)
    return [tuple(steps[0].tolist()), tuple(steps.mean(0).tolist())]
