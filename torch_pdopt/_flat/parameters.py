"""Moves values between the parameters, or their gradients, and the blocks of a plan."""

from collections.abc import Sequence
from itertools import pairwise
from typing import Any, NamedTuple

import torch
from torch import Tensor

from torch_pdopt import _device
from torch_pdopt._device import ROW
from torch_pdopt._flat.layout import Block, FlatLayout, Packing, is_sharded, local

Gradients = Sequence[Tensor | None]
"""One for each parameter, in its shape. ``None`` counts as zero."""


class _Stage(NamedTuple):
    """A tensor for a block, and the places in it of the block's pieces and of its padding."""

    block: Tensor
    places: list[Tensor]
    padding: list[Tensor]

    def fill(self, pieces: list[Tensor]) -> Tensor:
        _device.copy_each(self.places, pieces)
        if self.padding:
            torch._foreach_zero_(self.padding)
        return self.block


def _kind(tensor: Tensor) -> tuple[Any, ...]:
    return tensor.dtype, tensor.device, tensor.shape, tensor.stride()


def _padded(numel: int) -> int:
    return numel + -numel % ROW


def as_rows(buffer: Tensor) -> Tensor:
    """One of ``new_buffer``'s, with the zeros that complete its last row."""
    return buffer.as_strided((_padded(len(buffer)) // ROW, ROW), (ROW, 1))


class FlatParameters(FlatLayout):
    """Parameters of one dtype and device, as a vector in at least float32.

    An update works block by block, between ``open`` and ``commit``. A block of a large parameter
    is that parameter's own memory. Small parameters are gathered into a stage and scattered back,
    with one operator each way however many they are.

    Attributes:
        master: the values, if the parameters are narrower than float32. Blocks then refer to it,
            and ``pull`` and ``push`` keep it in step with the parameters.
    """

    def __init__(self, params: list[Tensor], groups: Sequence[int], packing: Packing) -> None:
        tensors = [local(param) for param in params]
        super().__init__(tensors, groups, packing)
        self.params = params
        self.device = tensors[0].device
        self.dtype = torch.promote_types(tensors[0].dtype, torch.float32)
        self._kinds = [_kind(tensor) for tensor in tensors]
        self._addresses: list[int] = []
        self._stages: dict[str, Tensor] = {}
        self._block_stages: dict[tuple[Block, str], _Stage] = {}
        self.refresh()
        self.master: Tensor | None = None
        if self.dtype != tensors[0].dtype:
            self.master = self.read()

    def refresh(self) -> bool:
        """Catch up with swapped ``.data``. False if a parameter was cast, moved or reshaped."""
        tensors = [local(param) for param in self.params]
        if list(map(_kind, tensors)) != self._kinds:
            return False
        addresses = [tensor.data_ptr() for tensor in tensors]
        if addresses != self._addresses:
            self._addresses = addresses
            self._data = [tensor.data for tensor in tensors]
            self._pieces = {block: self._pieces_of(self._data, block) for block in self.blocks}
            self._own_memory = {b: self._as_block(self._pieces[b], b) for b in self.blocks}
        return True

    def new_buffer(self) -> Tensor:
        """Its memory goes on with zeros to the end of a row, for ``as_rows``."""
        return _device.zeros(_padded(self.numel), self.dtype, self.device)[: self.numel].detach()

    def stage(self, name: str, block: Block) -> Tensor:
        """A temporary that all the blocks share."""
        return self._stage(block, name).block

    def stage_rows(self, name: str) -> Tensor:
        """All the memory of that temporary."""
        return self._stage_memory(name).view(-1, ROW)

    # The whole vector at once.

    def read(self, out: Tensor | None = None) -> Tensor:
        """A copy of the values."""
        out = self.new_buffer() if out is None else out
        if self.master is None:
            _device.copy_each(self.views(out), self._data)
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
        _device.copy_each(self._data, self.views(flat))
        torch.autograd.graph.increment_version(self.params)

    # Block by block, within a step.

    def pull(self) -> None:
        """Take into the master copy the entries that someone else changed in the parameters."""
        if self.master is not None:
            self._take_edits(self.master)

    def held(self) -> list[Tensor]:
        """Where ``commit`` leaves each parameter's values."""
        return self._data if self.master is None else self.views(self.master)

    def open(self, block: Block, reads: bool = True) -> Tensor:
        """The values over ``block``, to be changed in place and then committed.

        A caller that only writes them saves their gathering with ``reads=False``.
        """
        if not (reads or self.in_place(block)):
            return self.stage("values", block)
        return self._gather(block) if self.master is None else block.of(self.master)

    def commit(self, block: Block) -> None:
        if not self.in_place(block):
            _device.copy_each(self._pieces[block], self._stage(block, "values").places)

    def show_block(self, block: Block, values: Tensor) -> None:
        """``show`` for one block."""
        stage = self._stage(block, "values")
        stage.block.copy_(values)
        _device.copy_each(self._pieces[block], stage.places)

    def add_staged(self, block: Block, name: str, scale: float) -> None:
        """Add a stage to a block that is not ``in_place``, without gathering and scattering it."""
        torch._foreach_add_(self._pieces[block], self._stage(block, name).places, alpha=scale)

    def push(self) -> None:
        """End a step: show the master copy, and tell autograd that the parameters have changed."""
        if self.master is not None:
            for block in self.blocks:
                _device.copy_each(self._pieces[block], self._stage(block, "master").places)
        torch.autograd.graph.increment_version(self.params)

    def in_place(self, block: Block) -> bool:
        """Whether what ``open`` returns stays valid when another block is opened."""
        return self.master is not None or self._own_memory[block] is not None

    def gradients(self) -> Gradients:
        return list(map(gradient_of, self.params))

    def flat_gradient(self, out: Tensor | None = None) -> Tensor:
        """A copy of all the gradients as one tensor."""
        out = self.new_buffer() if out is None else out
        gradients = self.gradients()
        for block in self.blocks:
            block.of(out).copy_(self.block_of(gradients, block))
        return out

    def block_of(self, gradients: Gradients, block: Block) -> Tensor:
        """The gradient over ``block``: read-only, and valid until the next call."""
        pieces = self._pieces_of(gradients, block)
        whole = self._as_block(pieces, block)
        if whole is not None and whole.dtype == self.dtype:
            return whole
        stage = self._stage(block, "gradients")
        present = [i for i, piece in enumerate(pieces) if piece is not None]
        if len(present) == len(pieces):
            return stage.fill(pieces)
        stage.block.zero_()
        _device.copy_each([stage.places[i] for i in present], [pieces[i] for i in present])
        return stage.block

    def _pieces_of(self, tensors: Gradients, block: Block) -> list[Any]:
        """Whole parameters keep their shape, and parts of one are flat."""
        index, start, stop, _ = block.pieces[0]
        tensor = tensors[index]
        is_part = stop - start < self.sizes[index]
        if is_part and tensor is not None:
            return [tensor.permute(self.orders[index]).reshape(-1)[start:stop]]
        return [tensors[piece.param] for piece in block.pieces]

    def _as_block(self, pieces: list[Any], block: Block) -> Tensor | None:
        """The pieces' own memory, if it is laid out as the block is."""
        piece = pieces[0]
        if len(pieces) > 1 or piece is None or piece.numel() < len(block):
            return None
        stored = piece.permute(self.orders[block.pieces[0].param]) if piece.ndim > 1 else piece
        return stored.view(block.shape).detach() if stored.is_contiguous() else None

    def _gather(self, block: Block) -> Tensor:
        whole = self._own_memory[block]
        return self._stage(block, "values").fill(self._pieces[block]) if whole is None else whole

    def _take_edits(self, flat: Tensor) -> None:
        for block in self.blocks:
            wide = block.of(flat)
            narrow = self._gather(block)
            torch.where(wide.to(narrow.dtype) == narrow, wide, narrow, out=wide)

    def _stage(self, block: Block, name: str) -> _Stage:
        if (block, name) not in self._block_stages:
            self._block_stages[block, name] = self._new_stage(block, name)
        return self._block_stages[block, name]

    def _stage_memory(self, name: str) -> Tensor:
        if name not in self._stages:
            dtype = self._data[0].dtype if name == "values" else self.dtype
            self._stages[name] = torch.empty(_padded(self.longest), dtype=dtype, device=self.device)
        return self._stages[name]

    @torch.inference_mode(False)  # an evaluation may get here first, but steps write the stage
    def _new_stage(self, block: Block, name: str) -> _Stage:
        if name == "master" and self.master is not None:
            tensor = block.of(self.master)
        else:
            tensor = block.fitted(self._stage_memory(name))
        flat = tensor.view(-1)
        spans = [piece.span for piece in block.pieces]
        places = [
            self.shaped(flat[span], index) if stop - start == self.sizes[index] else flat[span]
            for index, start, stop, span in block.pieces
        ]
        gaps = ((a.stop, b.start) for a, b in pairwise([*spans, slice(len(block), None)]))
        padding = [flat[start:stop] for start, stop in gaps if start < stop]
        return _Stage(tensor, places, padding)


def gradient_of(param: Tensor) -> Tensor | None:
    """This rank's part of the gradient."""
    grad = param.grad
    if grad is None:
        return None
    if grad.layout != torch.strided:
        raise RuntimeError(
            f"the parameter of shape {tuple(param.shape)} has a sparse gradient, which is not "
            "supported; build the layer with sparse=False"
        )
    if is_sharded(param):
        return local(grad.redistribute(placements=param.placements))  # type: ignore[attr-defined]
    return grad
