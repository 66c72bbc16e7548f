"""Compressors that send a few bits for every value."""

import copy
from collections.abc import Callable
from dataclasses import dataclass
from typing import ClassVar

import torch
from torch import Tensor
from torch.nn.functional import pad

from torch_pdopt import _device
from torch_pdopt._device import ROW
from torch_pdopt._plain import plain_number
from torch_pdopt.compress import _rows
from torch_pdopt.compress._base import Compressor, DifferenceCompressor, change, spans
from torch_pdopt.compress._rows import Fields


def _codes(like: Tensor) -> Tensor | None:
    return (
        None if torch.compiler.is_compiling() else like.new_empty(len(like), ROW, dtype=torch.uint8)
    )


def _encode_rows(
    rows: Tensor, replica: Tensor | None, message: Fields, bits: int, scale_per_row: bool
) -> None:
    """Write ``rows − replica`` into a message, and add its decoded form to ``replica``."""
    wanted = rows.clone() if replica is None else rows - replica
    wanted = wanted.to(torch.promote_types(rows.dtype, torch.float32))
    if rows.shape[1] < ROW:
        wanted = pad(wanted, (0, ROW - rows.shape[1]))
    if bits == 1:  # the two levels lie half a scale either side of zero
        message.scales.copy_(wanted.abs().sum(dim=1, keepdim=True) * (2 / rows.shape[1]))
        codes = (wanted < 0).to(torch.int32 if torch.compiler.is_compiling() else torch.uint8)
        _rows.pack(codes, message.packed, bits)
    elif scale_per_row:
        _rows.encode(wanted, message, bits, _codes(rows))
    else:
        codes = _rows.nearest_codes(wanted, message.scales.to(wanted.dtype), _codes(rows))
        _rows.pack(codes, message.packed, bits)
    if replica is not None:
        _add_rows(replica, message, bits)


def _add_rows(rows: Tensor, message: Fields, bits: int) -> None:
    raised = _rows.raised_levels(message.packed, bits, _codes(rows))
    levels = raised[:, : rows.shape[1]].to(rows.dtype).mul_(2.0 ** (bits - 8))
    # A separate product and sum round alike on every processor.
    rows.add_((levels.add_(0.5) if bits == 1 else levels).mul_(message.scales))


class _Packed(DifferenceCompressor):
    """The message is the scales, then ``32 · bits`` bytes for every row of 256 values."""

    bits: int
    _scale_per_row: ClassVar[bool] = True
    _is_compiled = False

    def compiled(self) -> Compressor:
        twin = copy.copy(self)
        object.__setattr__(twin, "_is_compiled", True)
        return twin

    def message_bytes(self, numel: int, dtype: torch.dtype) -> int:
        rows = -(-numel // ROW)
        return (rows if self._scale_per_row else 1) * dtype.itemsize + rows * 32 * self.bits

    def _fields(self, message: Tensor, like: Tensor) -> Fields:
        return Fields.of(message, -(-len(like) // ROW), self.bits, like.dtype)

    def _over_rows(
        self,
        kernel: Callable[..., None],
        vectors: list[Tensor | None],
        message: Tensor,
        *settings: int,
    ) -> None:
        """Run ``kernel`` on the whole rows, then on the incomplete last one."""
        first = vectors[0]
        assert first is not None
        scales, packed = self._fields(message, first)
        whole, rest = divmod(len(first), ROW)
        stride = max(whole, 1) if self._is_compiled else _device.block_size(first.device) // ROW
        run = _device.compiled(kernel, dynamic=None) if self._is_compiled else kernel
        for start in range(0, whole, stride):
            stop = min(start + stride, whole)
            rows = [v if v is None else v[start * ROW : stop * ROW].view(-1, ROW) for v in vectors]
            run(*rows, Fields(scales[start:stop], packed[start:stop]), self.bits, *settings)
        if rest:
            last = [v if v is None else v[None, -rest:] for v in vectors]
            kernel(*last, Fields(scales[whole:], packed[whole:]), self.bits, *settings)

    def _encode(self, values: Tensor, replica: Tensor | None, message: Tensor, seed: int) -> None:
        if not self._scale_per_row:
            peaks = [change(values, replica, span).abs().max() for span in spans(values)]
            self._fields(message, values).scales[0] = torch.stack(peaks).max()
        self._over_rows(_encode_rows, [values, replica], message, self._scale_per_row)

    def add_decoded(self, message: Tensor, target: Tensor, seed: int) -> None:
        self._over_rows(_add_rows, [target], message)


@dataclass(frozen=True)
class Quantize(_Packed):
    """Round to the nearest of ``2**bits − 1`` even levels, with one scale per 256 values.

    A value is off by at most its block's largest magnitude over ``2**bits − 2``, and never by
    more than its own size.
    """

    bits: int = 4

    def __post_init__(self) -> None:
        object.__setattr__(self, "bits", plain_number(self.bits))
        if not isinstance(self.bits, int) or not 2 <= self.bits <= 8:
            raise ValueError(f"Quantize needs 2 to 8 bits, got {self.bits!r}; one bit is Sign()")


class Ternary(_Packed):
    """``|v|∞ · sign(v)`` where ``|v| > |v|∞ / 2``, else zero, in two bits per value.

    It contracts: ``|C(v) − v|² <= (1 − 1/n) |v|²``, and ``|C(v) − v|∞ <= |v|∞ / 2``.
    """

    bits = 2
    _scale_per_row = False


class Sign(_Packed):
    """``mean|v| · sign(v)`` over each block of 256 values, in one bit each; zero is positive.

    It contracts: in a block of ``n``, ``|C(v) − v|² = |v|² − |v|₁² / n``. With a single scale for
    a whole model, its largest changes would never be caught up with.
    """

    bits = 1
