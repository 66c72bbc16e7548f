"""What differs between the CPU and an accelerator: block sizes, and what a read costs."""

import contextlib
import functools
import mmap
import time
from collections import defaultdict, deque
from collections.abc import Callable, Sequence
from typing import Any

import torch
from torch import Tensor

from torch_pdopt import _compat

ROW = 256
"""The values that share one scale of a quantiser, and one parameter group's scalars."""

_CACHE_BLOCK = 1 << 18
_DEVICE_BLOCK = 1 << 21
_HUGE_PAGE = 1 << 21
# These kernels wait for memory, so it is cheaper to work a value out again than to store it.
_RECOMPUTE = {f"realize_{cost}_threshold": 200 for cost in ("reads", "acc_reads", "opcount")}


def on_host(device: torch.device) -> bool:
    """Whether values on ``device`` can be read without stalling a queue of kernels."""
    return device.type == "cpu"


def block_size(device: torch.device) -> int:
    """Values per operation: few enough for the CPU's cache, or enough to keep a GPU busy."""
    return _CACHE_BLOCK if on_host(device) else _DEVICE_BLOCK


def chunk_size(device: torch.device, compiled: bool) -> int:
    """Values per message of a blocking exchange, which travels while the next is prepared.

    That is more than a block, since every message has its cost; as has a call to compiled code.
    """
    return _CACHE_BLOCK * (4 if compiled else 2) if on_host(device) else 1 << 24


def zeros(numel: int, dtype: torch.dtype, device: torch.device) -> Tensor:
    """A flat buffer; on huge pages if possible, as an update streams through many at once."""
    size = numel * dtype.itemsize
    if device.type != "cpu" or size < 2 * _HUGE_PAGE or not hasattr(mmap, "MADV_HUGEPAGE"):
        return torch.zeros(numel, dtype=dtype, device=device)
    memory = mmap.mmap(-1, size, flags=mmap.MAP_PRIVATE | mmap.MAP_ANONYMOUS)
    with contextlib.suppress(OSError):  # kernels may be built without them
        memory.madvise(mmap.MADV_HUGEPAGE)
    return torch.frombuffer(memory, dtype=dtype)


def zeros_like(flat: Tensor) -> Tensor:
    return zeros(flat.numel(), flat.dtype, flat.device)


def upload(values: Sequence[Any], dtype: torch.dtype, device: torch.device) -> Tensor:
    """Put Python numbers on ``device`` without making the host wait."""
    tensor = torch.tensor(values, dtype=dtype, device="cpu", pin_memory=device.type == "cuda")
    return tensor.to(device, non_blocking=True)


def copy_each(targets: Sequence[Tensor], sources: Sequence[Tensor]) -> None:
    """Copy each source to its target, in few kernels. Every copy of a list goes through here.

    On CUDA, torch 2.9 corrupts the values if either list mixes dtypes.
    """
    by_dtypes: dict[Any, tuple[list[Tensor], list[Tensor]]] = defaultdict(lambda: ([], []))
    for target, source in zip(targets, sources, strict=True):
        alike_targets, alike_sources = by_dtypes[target.dtype, source.dtype]
        alike_targets.append(target)
        alike_sources.append(source)
    for alike_targets, alike_sources in by_dtypes.values():
        torch._foreach_copy_(alike_targets, alike_sources)


@functools.cache
def compiled(kernel: Callable[..., Any], dynamic: bool | None = True) -> Callable[..., Any]:
    """``kernel`` under ``torch.compile``, for blocks of any length.

    With ``dynamic=None`` the sizes that never change, such as a row's length, stay constants.
    """
    # One kernel serves every optimizer of the process, with whichever features each has.
    return _compat.compile_kernel(kernel, 64, dynamic=dynamic, options=_RECOMPUTE)


class DeferredChecks:
    """Reads small device tensors a few steps late, when their kernels have long finished."""

    LAG = 3

    def __init__(self, timeout: float) -> None:
        self._timeout = timeout
        self._queue: deque[tuple[int, Tensor, Any, Callable[[Any], None]]] = deque()

    def submit(self, step: int, tensor: Tensor, check: Callable[[Any], None]) -> None:
        """Arrange for ``check(tensor.tolist())``, or ``check(None)`` if the device is stuck."""
        copy = tensor.to("cpu", non_blocking=True, copy=True)
        event = torch.cuda.current_stream(tensor.device).record_event() if tensor.is_cuda else None
        if event is None and tensor.device.type != "cpu":
            copy = tensor.cpu()
        self._queue.append((step, copy, event, check))

    def raise_if(self, step: int, flag: Tensor, error: Exception) -> None:
        """Arrange for ``error``, if the 0-d ``flag`` turns out to be true."""

        def check(happened: bool | None) -> None:
            if happened:
                raise error

        self.submit(step, flag, check)

    def collect(self, step: int | None = None) -> None:
        """Run the checks that are due at ``step``, or all of them."""
        while self._queue and (step is None or self._queue[0][0] <= step - self.LAG):
            _, copy, event, check = self._queue.popleft()
            check(copy.tolist() if event is None or self._arrives(event) else None)

    def _arrives(self, event: Any) -> bool:
        deadline = time.monotonic() + self._timeout
        while not event.query():
            if time.monotonic() > deadline:
                return False
            time.sleep(1e-4)
        return True
