"""Turns each parameter group's numbers into the scalars of a kernel that spans several groups."""

from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor

from torch_pdopt import _device
from torch_pdopt._core.kernels import Scalar, place
from torch_pdopt._core.state.bucket import Bucket
from torch_pdopt._flat import Block

DualSteps = list[float] | Tensor
"""For each parameter group, the coefficient of ``p`` in ``μ`` that the ranks have agreed on."""


class RowGroups:
    """The groups of a block's rows. With several, a scalar becomes a column with a value per row.

    Attributes:
        groups: their numbers, in ascending order.
    """

    def __init__(self, bucket: Bucket, block: Block, compiled: bool) -> None:
        self._bucket = bucket
        self._compiled = compiled
        self.groups = sorted({bucket.groups[piece.param] for piece in block.pieces})
        if len(self.groups) > 1:
            numbers = torch.empty(block.shape[0], dtype=torch.int64, device="cpu")
            for piece in block.pieces:
                numbers[piece.span.start // _device.ROW :] = bucket.groups[piece.param]
            positions = torch.searchsorted(numbers.new_tensor(self.groups), numbers)
            self._number_of_row = numbers.to(bucket.device)
            self._position_of_row = positions.to(bucket.device)

    def place(self, by_group: Sequence[Sequence[float | None]]) -> list[Any]:
        """One list of scalars, from a list of numbers for each of ``groups``."""
        if len(self.groups) == 1:
            return place(by_group[0], self._bucket, self._compiled)
        scalars: list[Any] = list(by_group[0])
        # Compiled code takes only tensors, and would be compiled anew if their shapes changed.
        columns = {
            index: [value or 0.0 for value in values]
            for index, values in enumerate(zip(*by_group, strict=True))
            if len(set(values)) > 1 or (self._compiled and values[0] is not None)
        }
        if columns:
            table = _device.upload([*columns.values()], self._bucket.dtype, self._bucket.device)
            for index, column in zip(columns, table[:, self._position_of_row, None], strict=True):
                scalars[index] = column.detach()
        return scalars

    def select(self, dual_steps: DualSteps, factor: float) -> Scalar:
        """``factor`` times each row's dual step. On NCCL the dual steps stay on the device."""
        if not isinstance(dual_steps, Tensor):
            return self.place([[factor * dual_steps[group]] for group in self.groups])[0]
        scaled = (factor * dual_steps).to(self._bucket.device, self._bucket.dtype)
        if len(self.groups) == 1:
            return scaled[self.groups[0]].detach()
        return scaled[self._number_of_row, None]
