"""Where each parameter lies in the flat vector, and how that vector is cut into blocks."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from itertools import pairwise
from typing import Any, NamedTuple

from torch import Tensor

from torch_pdopt import _compat
from torch_pdopt._device import ROW

_NARROWEST_MATRIX = 16


def is_sharded(tensor: Tensor) -> bool:
    return hasattr(tensor, "device_mesh")


local = _compat.local_shard


def shard_like(sharded: Any, values: Tensor) -> Tensor:
    """The reverse of ``local``."""
    layout = {"shape": sharded.shape, "stride": sharded.stride()}
    return type(sharded.data).from_local(values, sharded.device_mesh, sharded.placements, **layout)


def own_shard(param: Any, values: Tensor) -> Tensor:
    """This rank's part of ``values``, which may be whole, sharded like ``param``, or that part."""
    if is_sharded(param) and not is_sharded(values) and values.shape == param.shape:
        from torch.distributed.tensor import distribute_tensor  # It is slow to import.

        values = distribute_tensor(values, param.device_mesh, param.placements, src_data_rank=None)
    return local(values)


def memory_order(param: Tensor) -> tuple[int, ...]:
    """The outputs, then the other dimensions from slowest to fastest, as in ``channels_last``."""
    dims = range(param.ndim)
    if param.is_contiguous():
        return tuple(dims)
    return 0, *sorted(dims[1:], key=param.stride().__getitem__, reverse=True)


def _inner_shape(tensor: Tensor) -> tuple[int, ...]:
    """Experts are a few large matrices, as is a batch of one. ``Conv1d`` has many small ones."""
    if tensor.ndim < 3 or tensor.shape[-1] < _NARROWEST_MATRIX or not tensor.is_contiguous():
        return ()
    rows = math.prod(tensor.shape[1:-1])
    is_stack = len(tensor) == 1 or (
        tensor.ndim == 3 and rows >= max(len(tensor), _NARROWEST_MATRIX)
    )
    return (rows, tensor.shape[-1]) if is_stack and rows > 1 else ()


class Packing(NamedTuple):
    limit: int
    """Values per block. A parameter of a quarter of that gets blocks of its own."""
    cut: bool = True
    """Whether such a parameter may be cut, between two outputs."""
    whole_rows: bool = False
    """Pad the blocks, and each group's part of them, to a multiple of ``ROW``."""
    stacked: bool = False
    """Put the matrices of one shape next to each other within a block."""
    own_rows: bool = False
    """Pad each parameter as if it were a group, so that no two share a row."""


class Piece(NamedTuple):
    """The values ``start:stop`` of a parameter, which lie at ``span`` in their block."""

    param: int
    start: int
    stop: int
    span: slice


@dataclass(frozen=True, eq=False)
class Block:
    """A stretch of the flat vector. Whatever its pieces do not cover is always zero."""

    start: int
    shape: tuple[int, ...]
    pieces: list[Piece]

    def __len__(self) -> int:
        return math.prod(self.shape)

    @property
    def used(self) -> int:
        """The length without the padding at the end."""
        return self.pieces[-1].span.stop

    def of(self, flat: Tensor) -> Tensor:
        # Detached, so that torch.compile sees a plain tensor rather than a view of a base.
        return flat[self.start : self.start + len(self)].view(self.shape).detach()

    def fitted(self, scratch: Tensor) -> Tensor:
        """The beginning of a temporary, in this block's shape."""
        return scratch[: len(self)].view(self.shape).detach()


class FlatLayout:
    """The layout of some tensors in one vector.

    Attributes:
        groups: the parameter group of each tensor.
        widths: each one's values per output if it counts as a matrix, or else 0.
        inner: for a stack of matrices, the shape of each; or else ``()``.
    """

    def __init__(self, tensors: Sequence[Tensor], groups: Sequence[int], packing: Packing) -> None:
        self.groups = groups
        self._packing = packing
        self.shapes = [tensor.shape for tensor in tensors]
        self.sizes = [tensor.numel() for tensor in tensors]
        self.orders = [memory_order(tensor) for tensor in tensors]
        widths = (math.prod(shape[1:]) for shape in self.shapes)
        self.widths = [width if width >= _NARROWEST_MATRIX else 0 for width in widths]
        self.inner = [_inner_shape(tensor) for tensor in tensors]
        self.blocks: list[Block] = []
        self.numel = 0
        self._offsets = [0] * len(tensors)
        for run in self._runs(tensors):
            self._append(sorted(run, key=self._place_in_block))
        self.longest = max(map(len, self.blocks))

    def views(self, flat: Tensor) -> list[Tensor]:
        """Slices of the last dimension of ``flat``, shaped and strided like the parameters."""
        places = enumerate(zip(self._offsets, self.sizes, strict=True))
        return [self.shaped(flat.narrow(-1, *place), index) for index, place in places]

    def shaped(self, values: Tensor, index: int) -> Tensor:
        """The last dimension of ``values``, as that parameter but with any number of outputs."""
        shape = self.shapes[index]
        order = self.orders[index]
        lead = values.ndim - 1
        stored = values.view([*values.shape[:-1], *(shape[d] if d else -1 for d in order)])
        return stored.permute([*range(lead), *(lead + order.index(d) for d in range(len(order)))])

    def kind(self, index: int) -> tuple[int, ...]:
        """Matrices of one kind can share a batched operator."""
        return self.widths[index], self.sizes[index], *self.inner[index]

    def _runs(self, tensors: Sequence[Tensor]) -> list[list[tuple[int, int, int]]]:
        """The ``(parameter, start, stop)`` of each block."""
        runs: list[list[tuple[int, int, int]]] = []
        limit = self._packing.limit
        space = 0
        for index, size in enumerate(self.sizes):
            if size >= limit // 4:
                runs += [[(index, *ends)] for ends in pairwise(self._cuts(index, tensors[index]))]
                # An unpadded vector keeps the parameters' order, which estimators and solvers show.
                space = space if self._packing.whole_rows else 0
                continue
            if size > space:
                small: list[tuple[int, int, int]] = []
                runs.append(small)
                space = limit
            small.append((index, 0, size))
            space -= size
        return runs

    def _cuts(self, index: int, tensor: Tensor) -> list[int]:
        limit, cut, whole_rows, *_ = self._packing
        size = self.sizes[index]
        if not (cut and tensor.permute(self.orders[index]).is_contiguous()):
            return [0, size]
        width = math.prod(self.shapes[index][1:])
        aligned = math.lcm(width, ROW)
        unit = aligned if whole_rows or aligned <= limit else width
        # Only a ragged end has to be copied in order to be padded.
        ragged = size - size % unit if whole_rows and size % ROW else size
        return sorted({*range(0, ragged, max(limit // unit, 1) * unit), ragged, size})

    def _place_in_block(self, part: tuple[int, int, int]) -> tuple[Any, ...]:
        index = part[0]
        is_stacked = self._packing.stacked and self.widths[index]
        return self.kind(index) if is_stacked else (), self.groups[index]

    def _append(self, run: list[tuple[int, int, int]]) -> None:
        unit = ROW if self._packing.whole_rows else 1
        pieces: list[Piece] = []
        at = 0
        for index, start, stop in run:
            begins_group = pieces and self.groups[index] != self.groups[pieces[-1].param]
            if begins_group or self._packing.own_rows:
                at += -at % unit
            self._offsets[index] = self.numel + at - start
            span = slice(at, at + stop - start)
            pieces.append(Piece(index, start, stop, span))
            at = span.stop
        at += -at % unit
        self.blocks.append(Block(self.numel, (at // ROW, ROW) if unit > 1 else (at,), pieces))
        self.numel += at
