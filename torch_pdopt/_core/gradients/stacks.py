"""The matrices in a block, grouped so that one batched operator takes all those of a shape."""

from typing import NamedTuple

from torch import Tensor

from torch_pdopt._flat import Block, FlatLayout


class Stack(NamedTuple):
    """Adjacent pieces of one shape. If they are no matrices, ``width`` is 0."""

    params: list[int]
    span: slice
    width: int
    start: int
    """Where in its parameter the first piece begins."""

    def of(self, block: Tensor) -> Tensor:
        """This part of a contiguous tensor over the block, as ``(matrices, outputs, inputs)``."""
        count = len(self.params)
        width = self.width or 1
        size = (self.span.stop - self.span.start) // count
        start = self.span.start
        # One operator in place of a view, a slice and a view.
        shape, strides = (count, size // width, width), (size, width, 1)
        return block.as_strided(shape, strides, block.storage_offset() + start)


def stacks_of(layout: FlatLayout, block: Block) -> list[Stack]:
    """They cover the whole block, its padding included."""
    stacks: list[Stack] = []

    def extend(params: list[int], span: slice, width: int, start: int) -> None:
        if stacks and stacks[-1].width == width:
            last = stacks[-1]
            if not width or layout.kind(last.params[0]) == layout.kind(params[0]):
                stacks.pop()
                params = last.params + params if width else params
                span = slice(last.span.start, span.stop)
        stacks.append(Stack(params, span, width, start))

    ends = [piece.span.start for piece in block.pieces[1:]]
    for (index, start, _, span), end in zip(block.pieces, [*ends, len(block)], strict=True):
        extend([index], span, layout.widths[index], start)
        if span.stop < end:
            extend([index], slice(span.stop, end), 0, 0)
    return stacks
