"""Packs codes of a few bits into messages and back, eight to a machine word and in place."""

from typing import NamedTuple

import torch
from torch import Tensor

ROW = 256
_EVERY_BYTE = 0x0101010101010101


def plane_layout(bits: int) -> list[tuple[int, int]]:
    """The lowest bit and the width of each plane. The widths are those that divide a byte."""
    widths = [width for width in (8, 4, 2, 1) if bits & width]
    return [(sum(widths[:index]), width) for index, width in enumerate(widths)]


class _Plane(NamedTuple):
    low_bit: int
    mask: int
    shifts: Tensor  # where in a byte each part of the codes goes
    packed: Tensor


class Planes:
    """The two messages of an edge. Each is split into planes that are 8, 4, 2 or 1 bits wide.

    A byte of a plane holds codes that lie far apart, so every operation is on contiguous memory.

    Args:
        codes, spare: ``(2, n)`` bytes each, with ``n`` a multiple of ``ROW``.
        packed: ``(2, n·bits/8)`` bytes.
    """

    def __init__(self, bits: int, codes: Tensor, spare: Tensor, packed: Tensor) -> None:
        self._codes, self._spare = codes.view(torch.int64), spare.view(torch.int64)
        words, unit = packed.view(torch.int64), self._codes.shape[1] // 8
        self._planes = []
        for low_bit, width in plane_layout(bits):
            shifts = torch.arange(0, 8, width, device=codes.device)[:, None]
            mask = -1 if width == 8 else (2**width - 1) * _EVERY_BYTE
            place = words[:, unit * low_bit : unit * (low_bit + width)]
            self._planes.append(_Plane(low_bit, mask, shifts, place))

    def pack(self, side: int) -> None:
        """Write ``codes[0]`` into that side's message."""
        codes, spare = self._codes[0], self._spare[0]
        for low_bit, mask, shifts, packed in self._planes:
            plane = codes
            if low_bit:
                plane = torch.bitwise_right_shift(plane, low_bit, out=spare)
            if len(self._planes) > 1:
                plane = torch.bitwise_and(plane, mask, out=spare)
            parts = plane.view(len(shifts), -1)
            torch.sum(parts.bitwise_left_shift_(shifts), 0, out=packed[side])

    def unpack(self) -> None:
        """Fill both rows of ``codes`` from the two messages."""
        for low_bit, mask, shifts, packed in self._planes:
            plane = self._spare if low_bit else self._codes
            torch.bitwise_right_shift(packed[:, None], shifts, out=plane.view(2, len(shifts), -1))
            plane.bitwise_and_(mask)
            if low_bit:
                self._codes.add_(plane, alpha=1 << low_bit)
