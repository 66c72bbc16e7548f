"""Counts the bytes and the operators of a step on the GPU's code path, with no GPU.

Operators on large tensors are counted but not run, so a billion parameters take no real memory. An
operator reads each distinct input once and writes each output once. A compiled kernel counts as
the compiler's own estimate, when it compiles that kernel for an H100.
"""

import copy
from collections import Counter
from collections.abc import Callable, Hashable, Iterator, Sequence
from contextlib import ExitStack, contextmanager
from typing import Any, NamedTuple
from unittest.mock import patch

import torch
from torch import Tensor
from torch.utils import _python_dispatch
from torch.utils._python_dispatch import TorchDispatchMode
from torch.utils._pytree import tree_leaves, tree_map

import torch_pdopt as pdopt
from harness import hopper
from torch_pdopt import _device
from torch_pdopt._exchange import headers

_LARGE = 1 << 12
_WRITE_ONLY = ("copy_", "_foreach_copy_", "zero_", "_foreach_zero_", "fill_")


def _tensors(values: Any) -> list[Tensor]:
    return [leaf for leaf in tree_leaves(values) if isinstance(leaf, Tensor)]


def _bytes(tensors: Sequence[Tensor]) -> int:
    return sum({tensor.data_ptr(): tensor.nbytes for tensor in tensors}.values())


class DryRun(TorchDispatchMode):
    def __init__(self) -> None:
        super().__init__()
        self.paused = False
        self.reset()

    def reset(self) -> None:
        self.bytes = 0.0
        self.operators = 0
        self.kernel_calls: Counter[Hashable] = Counter()
        self.kernel_values: Counter[Hashable] = Counter()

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


class Traffic(NamedTuple):
    bytes_per_parameter: float
    operators: float


@contextmanager
def _as_on_a_gpu(compiled: Callable[..., Any]) -> Iterator[None]:
    """The headers stay on the host, as with the backend that the library chooses."""
    with ExitStack() as stack:
        stack.enter_context(patch.object(_device, "on_host", lambda device: False))
        stack.enter_context(patch.object(_device, "compiled", compiled))
        stack.enter_context(patch.object(headers, "least", lambda each: each.amin(0).tolist()))
        yield


def _variant(kernel: Callable[..., Any], arguments: Any) -> Hashable:
    """Calls of one variant differ only in their sizes."""
    kinds = (
        leaf if isinstance(leaf, bool) or callable(leaf) else (type(leaf), getattr(leaf, "ndim", 0))
        for leaf in tree_leaves(arguments)
    )
    return repr((kernel, *kinds))


def _size(arguments: Any) -> int:
    return max(tensor.numel() for tensor in _tensors(arguments))


def count(
    method: Callable[..., Any], shapes: Sequence[torch.Size], ranks: int, steps: range
) -> list[Traffic]:
    """That of rank 0, in each of these steps. ``method`` takes the parameters and ``sync_init``."""
    modes = [DryRun() for _ in range(ranks)]
    examples: dict[Hashable, tuple[Any, ...]] = {}

    def noted(kernel: Callable[..., Any], *options: Any) -> Callable[..., None]:
        def run(*arguments: Any) -> None:
            mode = modes[pdopt.agents.rank()]
            variant = _variant(kernel, arguments)
            mode.kernel_calls[variant] += 1
            mode.kernel_values[variant] += _size(arguments)
            if variant not in examples or _size(arguments) > _size(examples[variant][-1]):
                examples[variant] = kernel, options, arguments

        def run_unless_traced(*arguments: Any) -> None:
            (kernel if torch.compiler.is_compiling() else run)(*arguments)

        return run_unless_traced

    def agent(rank: int) -> list[DryRun]:
        with modes[rank] as mode:
            params = [torch.empty(shape, requires_grad=True) for shape in shapes]
            for param in params:
                param.grad = torch.empty_like(param)
            optimizer = method(params, sync_init=False)
            post = optimizer._transport.post

            def uncounted(*batch: Any) -> Any:
                with patch.object(mode, "paused", True):
                    return post(*batch)

            optimizer._transport.post = uncounted
            tallies = []
            for _ in range(steps.stop):
                mode.reset()
                optimizer.step()
                tallies.append(copy.copy(mode))
        return tallies[steps.start :]

    # Simulated ranks leave their modes out of order. If these flags stayed set, nothing compiled.
    of_modes = vars(_python_dispatch).items()
    flags: Any = {name: on for name, on in of_modes if name.startswith("_is_in_") and on is False}
    with _as_on_a_gpu(noted):
        with patch.multiple(_python_dispatch, **flags):
            tallies = pdopt.simulate(agent, ranks)[0]
        used = {variant for tally in tallies for variant in tally.kernel_calls}
        costs = {variant: hopper.cost(*examples[variant]) for variant in used}

    def total(tally: DryRun) -> Traffic:
        moved, operators = tally.bytes, tally.operators
        for variant, cost in costs.items():
            moved += cost.bytes * tally.kernel_values[variant] / _size(examples[variant][-1])
            operators += cost.kernels * tally.kernel_calls[variant]
        return Traffic(moved / sum(shape.numel() for shape in shapes), operators)

    return list(map(total, tallies))
