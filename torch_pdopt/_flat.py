"""Many parameters as one flat buffer."""

from collections.abc import Sequence
from dataclasses import dataclass
from itertools import accumulate

import torch
from torch import Tensor

from torch_pdopt import _device

FlatGradients = Sequence[Tensor | None]
"""One flat tensor per parameter, in the parameter's memory order. ``None`` counts as zero."""


def memory_order(param: Tensor) -> tuple[int, ...]:
    """The dimensions from slowest to fastest; ``(0, 2, 3, 1)`` for ``channels_last``."""
    dims = range(param.ndim)
    return tuple(
        dims
        if param.is_contiguous()
        else sorted(dims, key=param.stride().__getitem__, reverse=True)
    )


@dataclass(frozen=True)
class Block:
    """A stretch of the flat buffer, and the ``(parameter, start, stop)`` pieces it consists of."""

    start: int
    stop: int
    pieces: list[tuple[int, int, int]]


class FlatParameters:
    """Parameters of one dtype and device, turned into views of a single buffer.

    Attributes:
        point: their values, in at least float32. Unless the parameters are narrower than that,
            it is their very storage; otherwise ``pull`` and ``push`` keep the two in step.
    """

    def __init__(self, params: list[Tensor], whole_parameters: bool = False) -> None:
        self.params = params
        self.device = params[0].device
        self.dtype = torch.promote_types(params[0].dtype, torch.float32)
        self.sizes = [param.numel() for param in params]
        self.numel = sum(self.sizes)
        self._orders = [memory_order(param) for param in params]
        self._storage = _device.zeros(self.numel, params[0].dtype, self.device)
        self._views = self.views(self._storage)
        self.adopt()
        self.point = self._storage.to(self.dtype)
        self.blocks = self._cut(_device.block_size(self.device), whole_parameters)
        self._gathered: Tensor | None = None

    def new_buffer(self) -> Tensor:
        return _device.zeros_like(self.point)

    def views(self, flat: Tensor) -> list[Tensor]:
        """Slices of the last dimension of ``flat``, shaped and strided like the parameters."""
        lead = flat.ndim - 1
        views = []
        for piece, param, order in zip(
            flat.split_with_sizes(self.sizes, dim=-1), self.params, self._orders, strict=True
        ):
            stored = piece.view([*flat.shape[:-1], *(param.shape[d] for d in order)])
            inverse = (lead + order.index(d) for d in range(param.ndim))
            views.append(stored.permute([*range(lead), *inverse]))
        return views

    def is_attached(self) -> bool:
        """Whether the parameters still live in the buffer; ``model.to()`` moves them out."""
        return all(
            param.data_ptr() == view.data_ptr()
            for param, view in zip(self.params, self._views, strict=True)
        )

    def can_adopt(self) -> bool:
        return all(
            (param.dtype, param.device, param.shape, memory_order(param))
            == (view.dtype, view.device, view.shape, order)
            for param, view, order in zip(self.params, self._views, self._orders, strict=True)
        )

    def adopt(self) -> None:
        """Move the parameters' current values into the buffer, and make them views of it."""
        for param, view in zip(self.params, self._views, strict=True):
            param.data = view.copy_(param.detach())

    def pull(self) -> None:
        """Take over into ``point`` the entries that someone else changed in narrow parameters."""
        if self.point is not self._storage:
            size = _device.block_size(self.device)
            for wide, narrow in zip(self.point.split(size), self._storage.split(size), strict=True):
                torch.where(wide.to(narrow.dtype) == narrow, wide, narrow, out=wide)

    def push(self) -> None:
        """Show ``point`` in the parameters."""
        if self.point is not self._storage:
            self._storage.copy_(self.point)
        torch.autograd.graph.increment_version(self.params)

    def restore(self, point: Tensor, shown: Tensor) -> None:
        """Go back to ``point``, except where the parameters no longer hold ``shown``."""
        narrow = self._storage
        torch.where(narrow == shown.to(narrow.dtype), point.to(narrow.dtype), narrow, out=narrow)
        if self.point is not narrow:
            self.point.copy_(point)
        torch.autograd.graph.increment_version(self.params)

    def gradients(self) -> FlatGradients:
        flats: list[Tensor | None] = []
        for param, order in zip(self.params, self._orders, strict=True):
            grad = param.grad
            if grad is not None and grad.layout != torch.strided:
                raise RuntimeError(
                    f"the parameter of shape {tuple(param.shape)} has a sparse gradient, which "
                    "is not supported; build the layer with sparse=False"
                )
            flats.append(None if grad is None else grad.permute(order).reshape(-1))
        return flats

    def flat_gradient(self, out: Tensor | None = None) -> Tensor:
        """A copy of all the gradients as one tensor."""
        whole = Block(0, self.numel, [(index, 0, size) for index, size in enumerate(self.sizes)])
        return self._gather(
            whole, self.gradients(), torch.empty_like(self.point) if out is None else out
        )

    def block_of(self, gradients: FlatGradients, block: Block) -> Tensor:
        """The gradient over ``block``: read-only, and valid until the next call."""
        index, start, stop = block.pieces[0]
        first = gradients[index]
        if len(block.pieces) == 1 and first is not None and first.dtype == self.dtype:
            return first[start:stop]
        size = block.stop - block.start
        if self._gathered is None or len(self._gathered) < size:
            self._gathered = self.point.new_empty(size)
        return self._gather(block, gradients, self._gathered[:size])

    @staticmethod
    def _gather(block: Block, gradients: FlatGradients, out: Tensor) -> Tensor:
        places = out.split_with_sizes([stop - start for _, start, stop in block.pieces])
        targets, sources = [], []
        for place, (index, start, stop) in zip(places, block.pieces, strict=True):
            if (gradient := gradients[index]) is not None:
                targets.append(place)
                sources.append(gradient[start:stop])
        if len(targets) < len(places):
            out.zero_()
        if targets:
            torch._foreach_copy_(targets, sources)
        return out

    def _cut(self, limit: int, whole_parameters: bool) -> list[Block]:
        """Merge small parameters and cut up large ones, whose gradients then need no copy."""
        runs: list[list[tuple[int, int, int]]] = []
        room = 0
        for index, size in enumerate(self.sizes):
            if size >= limit // 2:
                stride = size if whole_parameters else limit
                runs += [[(index, at, min(at + stride, size))] for at in range(0, size, stride)]
                room = 0
                continue
            if size > room:
                runs.append([])
                room = limit
            runs[-1].append((index, 0, size))
            room -= size
        ends = list(accumulate(sum(stop - start for _, start, stop in run) for run in runs))
        return [Block(*block) for block in zip([0, *ends], ends, runs, strict=False)]


def is_sharded(tensor: Tensor) -> bool:
    return hasattr(tensor, "device_mesh")


def local(tensor: Tensor) -> Tensor:
    """The part of a tensor that this rank holds: all of it, unless it is a ``DTensor``."""
    return getattr(tensor, "_local_tensor", tensor)
