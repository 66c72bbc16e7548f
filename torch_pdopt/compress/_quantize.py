"""Compressors that send a few bits for every value."""

import copy
import functools
from collections.abc import Callable
from dataclasses import dataclass
from typing import ClassVar

import torch
from torch import Tensor
from torch.nn.functional import pad

from torch_pdopt import _device
from torch_pdopt.compress._base import Compressor, DifferenceCompressor, change, spans
from torch_pdopt.compress._planes import ROW, plane_layout


def _code_type() -> torch.dtype:
    """Eager operators are quickest on bytes, but the compiler vectorises only wider shifts."""
    return torch.int32 if torch.compiler.is_compiling() else torch.uint8


def _pack(codes: Tensor, bits: int) -> Tensor:
    """Rows of ``codes`` as ``32 · bits`` bytes each.

    The bits are split into planes of width 8, 4, 2 or 1. A byte of a plane holds values that
    lie far apart in the row, so that every operation runs over contiguous memory.
    """
    planes = []
    for low_bit, width in plane_layout(bits):
        plane = codes if width == bits else (codes >> low_bit) & (2**width - 1)
        merged, *others = plane.chunk(8 // width, dim=1)
        for position, part in enumerate(others, start=1):
            merged = merged.add(part, alpha=1 << (position * width))
        planes.append(merged)
    return planes[0] if len(planes) == 1 else torch.cat(planes, dim=1)


def _unpack(packed: Tensor, bits: int) -> Tensor:
    planes = []
    for low_bit, width in plane_layout(bits):
        merged = packed[:, None, 32 * low_bit : 32 * (low_bit + width)].to(_code_type())
        shifts = torch.arange(0, 8, width, dtype=merged.dtype, device=merged.device)
        plane = (merged >> shifts[:, None]).flatten(1) & (2**width - 1)
        planes.append(plane << low_bit if low_bit else plane)
    return functools.reduce(torch.add, planes)


def _levels(codes: Tensor, scales: Tensor, bits: int) -> Tensor:
    """The values of ``codes``. A separate product and sum round alike on every processor."""
    return codes.to(scales.dtype).sub_(0.5 if bits == 1 else 2 ** (bits - 1) - 1).mul_(scales)


def encode_rows(
    rows: Tensor,
    replica: Tensor | None,
    packed: Tensor,
    scales: Tensor,
    bits: int,
    scale_per_row: bool = True,
) -> None:
    """Write ``rows − replica`` into a message's fields, and add its decoded form to ``replica``."""
    wanted = rows.clone() if replica is None else rows - replica
    if bits == 1:  # the two levels lie half a scale either side of zero
        scales.copy_(wanted.abs().sum(dim=1, keepdim=True) * (2 / rows.shape[1]))
        codes = (wanted >= 0).to(_code_type())
    else:
        top = 2 ** (bits - 1) - 1
        if scale_per_row:
            scales.copy_(wanted.abs().amax(dim=1, keepdim=True) / top)
        divisor = scales.clamp(min=torch.finfo(scales.dtype).tiny)
        # Rounding half to even sends exactly half of the scale to zero, as Ternary must.
        codes = wanted.div_(divisor).round_().add_(top).to(torch.int32).to(_code_type())
    missing = ROW - codes.shape[1]
    packed.copy_(_pack(pad(codes, (0, missing)) if missing else codes, bits))
    if replica is not None:
        replica.add_(_levels(codes, scales, bits))


def decode_rows(packed: Tensor, scales: Tensor, bits: int) -> Tensor:
    return _levels(_unpack(packed, bits), scales, bits)


def _add_rows(rows: Tensor, packed: Tensor, scales: Tensor, bits: int) -> None:
    rows.add_(decode_rows(packed, scales, bits)[:, : rows.shape[1]])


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

    def _fields(self, message: Tensor, like: Tensor) -> tuple[Tensor, Tensor]:
        """The packed codes and the scale of each row, as views of ``message``."""
        rows = -(-len(like) // ROW)
        scales, packed = message.tensor_split([len(message) - rows * 32 * self.bits])
        return packed.view(rows, -1), scales.view(like.dtype)[:, None].expand(rows, 1)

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
        packed, scales = self._fields(message, first)
        whole, rest = divmod(len(first), ROW)
        stride = max(whole, 1) if self._is_compiled else _device.block_size(first.device) // ROW
        run = _device.compiled(kernel, dynamic=None) if self._is_compiled else kernel
        for start in range(0, whole, stride):
            stop = min(start + stride, whole)
            rows = [v if v is None else v[start * ROW : stop * ROW].view(-1, ROW) for v in vectors]
            run(*rows, packed[start:stop], scales[start:stop], self.bits, *settings)
        if rest:
            last = [v if v is None else v[None, -rest:] for v in vectors]
            kernel(*last, packed[whole:], scales[whole:], self.bits, *settings)

    def _encode(self, values: Tensor, replica: Tensor | None, message: Tensor, seed: int) -> None:
        if not self._scale_per_row:
            peaks = [change(values, replica, span).abs().max() for span in spans(values)]
            self._fields(message, values)[1][0] = torch.stack(peaks).max()
        self._over_rows(encode_rows, [values, replica], message, self._scale_per_row)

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
