"""Many parameters, read and written as one flat vector while each keeps its own storage."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from itertools import accumulate
from typing import Any

import torch
from torch import Tensor

from torch_pdopt import _device

FlatGradients = Sequence[Tensor | None]
"""One flat tensor per parameter, in the parameter's memory order. ``None`` counts as zero."""

_Route = tuple[Tensor, list[Tensor], list[Tensor]]
"""A flat tensor for a block, its places, and the pieces of the parameters that fill them."""

_ALIGNMENT = 256  # the quantisers' row; a block that is a multiple of it needs no padding


def is_sharded(tensor: Tensor) -> bool:
    return hasattr(tensor, "device_mesh")


def local(tensor: Tensor) -> Tensor:
    """The part of a tensor that this rank holds: all of it, unless it is a ``DTensor``."""
    return getattr(tensor, "_local_tensor", tensor)


def memory_order(param: Tensor) -> tuple[int, ...]:
    """The dimensions from slowest to fastest; ``(0, 2, 3, 1)`` for ``channels_last``."""
    dims = range(param.ndim)
    return tuple(
        dims
        if param.is_contiguous()
        else sorted(dims, key=param.stride().__getitem__, reverse=True)
    )


def is_large(size: int, limit: int) -> bool:
    """Whether a parameter gets blocks of its own, and is updated where it lies."""
    return size >= limit // 4


def _kind(tensor: Tensor) -> tuple[Any, ...]:
    return tensor.dtype, tensor.device, tensor.shape, tensor.stride()


@dataclass(frozen=True, eq=False)
class Block:
    """A stretch of the flat vector, and the ``(parameter, start, stop)`` pieces it consists of."""

    start: int
    stop: int
    pieces: list[tuple[int, int, int]]

    def __len__(self) -> int:
        return self.stop - self.start


class FlatParameters:
    """Parameters of one dtype and device, as a vector in at least float32.

    An update works block by block, between ``open`` and ``commit``. A block of a large parameter
    is that parameter's own memory. Small parameters are gathered into a stage and scattered back,
    with one operator each way however many they are.

    Attributes:
        master: the values, if the parameters are narrower than float32. Blocks then refer to it,
            and ``pull`` and ``push`` keep it in step with the parameters.
    """

    def __init__(self, params: list[Tensor], limit: int, cut_parameters: bool = True) -> None:
        self.params = params
        tensors = [local(param) for param in params]
        self.device = tensors[0].device
        self.dtype = torch.promote_types(tensors[0].dtype, torch.float32)
        self.shapes = [tensor.shape for tensor in tensors]
        self.sizes = [tensor.numel() for tensor in tensors]
        self.orders = [memory_order(tensor) for tensor in tensors]
        self.numel = sum(self.sizes)
        self._kinds = [_kind(tensor) for tensor in tensors]
        self._addresses: list[int] = []
        self._bind(tensors)
        self.blocks = self._cut(limit, cut_parameters)
        self._stages: dict[str, Tensor] = {}
        self.master: Tensor | None = None
        if self.dtype != tensors[0].dtype:
            self.master = self.read()

    def _bind(self, tensors: list[Tensor]) -> None:
        """Point at the parameters' present memory, which ``param.data = ...`` replaces."""
        addresses = [tensor.data_ptr() for tensor in tensors]
        if addresses != self._addresses:
            self._addresses = addresses
            self._data = [tensor.data for tensor in tensors]
            self._routes: dict[tuple[Block, str], _Route] = {}

    def follow(self) -> bool:
        """Catch up with swapped ``.data``. False if a parameter was cast, moved or reshaped."""
        tensors = [local(param) for param in self.params]
        if list(map(_kind, tensors)) != self._kinds:
            return False
        self._bind(tensors)
        return True

    def new_buffer(self) -> Tensor:
        return _device.zeros(self.numel, self.dtype, self.device)

    def views(self, flat: Tensor) -> list[Tensor]:
        """Slices of the last dimension of ``flat``, shaped and strided like the parameters."""
        lead = flat.ndim - 1
        views = []
        for piece, shape, order in zip(
            flat.split_with_sizes(self.sizes, dim=-1), self.shapes, self.orders, strict=True
        ):
            stored = piece.view([*flat.shape[:-1], *(shape[d] for d in order)])
            inverse = (lead + order.index(d) for d in range(len(shape)))
            views.append(stored.permute([*range(lead), *inverse]))
        return views

    # The whole vector at once.

    def read(self, out: Tensor | None = None) -> Tensor:
        """A copy of the values."""
        out = self.new_buffer() if out is None else out
        if self.master is None:
            torch._foreach_copy_(self.views(out), self._data)
            return out
        self._take_edits(out.copy_(self.master))
        return out

    def write(self, flat: Tensor) -> None:
        """Replace the values."""
        if self.master is not None:
            self.master.copy_(flat)
        self.show(flat)

    def show(self, flat: Tensor) -> None:
        """Put ``flat`` in the parameters, but leave the master copy for their return."""
        torch._foreach_copy_(self._data, self.views(flat))
        torch.autograd.graph.increment_version(self.params)

    # Block by block, within a step.

    def pull(self) -> None:
        """Take into the master copy the entries that someone else changed in the parameters."""
        if self.master is not None:
            self._take_edits(self.master)

    def open(self, block: Block) -> Tensor:
        """The values over ``block``, to be changed in place and then committed."""
        if self.master is not None:
            return self.master[block.start : block.stop].detach()
        return self._gather(block)

    def commit(self, block: Block) -> None:
        if self.master is None:
            _, places, pieces = self._route(block, "values")
            if places:
                torch._foreach_copy_(pieces, places)

    def push(self) -> None:
        """End a step: show the master copy, and tell autograd that the parameters have changed."""
        for block in self.blocks if self.master is not None else ():
            _, places, pieces = self._route(block, "master")
            torch._foreach_copy_(pieces, places)
        torch.autograd.graph.increment_version(self.params)

    def in_place(self, block: Block) -> bool:
        """Whether what ``open`` returns stays valid when another block is opened."""
        return self.master is not None or not self._route(block, "values")[1]

    def _take_edits(self, flat: Tensor) -> None:
        for block in self.blocks:
            wide, narrow = flat[block.start : block.stop], self._gather(block)
            torch.where(wide.to(narrow.dtype) == narrow, wide, narrow, out=wide)

    def _gather(self, block: Block) -> Tensor:
        values, places, pieces = self._route(block, "values")
        if places:
            torch._foreach_copy_(places, pieces)
        return values

    def _route(self, block: Block, kind: str) -> _Route:
        if (block, kind) not in self._routes:
            self._routes[block, kind] = self._new_route(block, kind)
        return self._routes[block, kind]

    @torch.inference_mode(False)  # an evaluation may get here first, but steps write the stage
    def _new_route(self, block: Block, kind: str) -> _Route:
        pieces = []
        for index, start, stop in block.pieces:
            stored = self._data[index].permute(self.orders[index])
            pieces.append(stored.view(-1)[start:stop] if stored.is_contiguous() else stored)
        if kind == "master" and self.master is not None:
            flat = self.master[block.start : block.stop]
        elif len(pieces) == 1 and pieces[0].is_contiguous():
            flat, pieces = pieces[0].detach(), []
        else:
            flat = self._stage(kind, block, pieces[0].dtype)
        parts = flat.split_with_sizes([piece.numel() for piece in pieces]) if pieces else []
        places = [part.view_as(piece) for part, piece in zip(parts, pieces, strict=True)]
        return flat, places, pieces

    def _stage(self, name: str, block: Block, dtype: torch.dtype) -> Tensor:
        if name not in self._stages:
            size = max(map(len, self.blocks))
            self._stages[name] = torch.empty(size, dtype=dtype, device=self.device)
        return self._stages[name][: len(block)].detach()

    # Gradients.

    def gradients(self) -> FlatGradients:
        flats: list[Tensor | None] = []
        for param, order in zip(self.params, self.orders, strict=True):
            grad = param.grad
            if grad is not None and grad.layout != torch.strided:
                raise RuntimeError(
                    f"the parameter of shape {tuple(param.shape)} has a sparse gradient, which "
                    "is not supported; build the layer with sparse=False"
                )
            if grad is not None and is_sharded(param):
                grad = local(grad.redistribute(placements=param.placements))  # type: ignore[attr-defined]
            flats.append(None if grad is None else grad.permute(order).reshape(-1))
        return flats

    def flat_gradient(self, out: Tensor | None = None) -> Tensor:
        """A copy of all the gradients as one tensor."""
        whole = Block(0, self.numel, [(index, 0, size) for index, size in enumerate(self.sizes)])
        return _join(whole, self.gradients(), self.new_buffer() if out is None else out)

    def block_of(self, gradients: FlatGradients, block: Block) -> Tensor:
        """The gradient over ``block``: read-only, and valid until the next call."""
        index, start, stop = block.pieces[0]
        first = gradients[index]
        if len(block.pieces) == 1 and first is not None and first.dtype == self.dtype:
            return first[start:stop]
        return _join(block, gradients, self.gradient_stage(block))

    def gradient_stage(self, block: Block) -> Tensor:
        """Where ``block_of`` gathers, and where a changed copy of its result may go."""
        return self._stage("gradients", block, self.dtype)

    def _cut(self, limit: int, cut_parameters: bool) -> list[Block]:
        """Merge small parameters, and cut large ones between rows, which centering needs whole."""
        runs: list[list[tuple[int, int, int]]] = []
        room = 0
        for index, size in enumerate(self.sizes):
            if is_large(size, limit):
                stride = self._stride(index, limit) if cut_parameters else size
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

    def _stride(self, index: int, limit: int) -> int:
        order, size = self.orders[index], self.sizes[index]
        if order[:1] != (0,) or not self._data[index].permute(order).is_contiguous():
            return size
        row = size // self.shapes[index][0]
        unit = aligned if (aligned := math.lcm(row, _ALIGNMENT)) <= limit else row
        return max(limit // unit, 1) * unit


def _join(block: Block, gradients: FlatGradients, out: Tensor) -> Tensor:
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
