"""The quantiser, on rows of ``ROW`` values that share a scale.

Each function is given room for its temporaries when it runs eagerly, and ``None`` when compiled.
A code's bits are split into planes of width 8, 4, 2 or 1. A word of a plane holds codes that lie
far apart in the row, so that every operation runs over contiguous memory. Eager operators are
quickest if that word is a byte. Compiled ones are if it has 32 bits and is stored as a float, the
only type that they load from a CPU's memory in one instruction.
"""

from typing import NamedTuple

import torch
from torch import Tensor

from torch_pdopt import _device
from torch_pdopt._device import ROW

_EVERY_BYTE = 0x01010101


class Fields(NamedTuple):
    """Views of a message, which holds the scales and then the packed codes."""

    scales: Tensor
    packed: Tensor

    @classmethod
    def of(
        cls,
        message: Tensor,
        rows: int,
        bits: int,
        dtype: torch.dtype,
        word: torch.dtype = torch.uint8,
    ) -> "Fields":
        scales, packed = message.tensor_split([len(message) - rows * ROW * bits // 8])
        scales = scales.view(dtype)[:, None].expand(rows, 1)
        return cls(scales.detach(), packed.view(word).view(rows, -1).detach())


def top_level(bits: int) -> int:
    return 2 ** (bits - 1) - 1


def _planes(packed: Tensor, bits: int) -> list[tuple[int, int, Tensor]]:
    """The lowest bit, the width and the words of each plane."""
    widths, unit = [width for width in (8, 4, 2, 1) if bits & width], packed.shape[1] // bits
    lows = [sum(widths[:index]) for index in range(len(widths))]
    return [(a, w, packed[:, unit * a : unit * (a + w)]) for a, w in zip(lows, widths, strict=True)]


def _peaks(rows: Tensor, out: Tensor | None, column: Tensor | None) -> Tensor:
    if out is not None and _device.on_host(rows.device):
        # Two vectorised reads of cached rows are quicker than the one that a norm takes.
        lowest = torch.amin(rows, 1, True, out=column).neg_()
        return torch.amax(rows, 1, True, out=out).clamp_(min=lowest)
    return torch.linalg.vector_norm(rows, torch.inf, dim=1, keepdim=True, out=out)


def nearest_codes(
    rows: Tensor, scales: Tensor, bits: int, out: Tensor | None, column: Tensor | None = None
) -> Tensor:
    """Round ``rows``, which may be overwritten, to multiples of the scale; ties go to even."""
    divisors = torch.clamp(scales, min=torch.finfo(scales.dtype).tiny, out=column)
    if out is None:  # the compiler vectorises only shifts that are wider than a byte
        return (rows / divisors).round().to(torch.int32) + top_level(bits)
    # Adding this leaves the nearest integer in a float's lowest bits.
    rounder = rows.new_full([ROW], 1.5 / torch.finfo(rows.dtype).eps)
    torch.addcdiv(rounder, rows, divisors, out=rows)
    integers = rows.view(torch.int32 if rows.dtype == torch.float32 else torch.int64)
    return out.copy_(integers).add_(top_level(bits))


def pack(codes: Tensor, packed: Tensor, bits: int) -> None:
    """``codes`` is overwritten."""
    for low_bit, width, words in _planes(packed, bits):
        is_last = low_bit + width == bits
        merged, *others = (codes if is_last else codes & (2**width - 1)).split(words.shape[1], 1)
        for position, part in enumerate(others, start=1):
            if codes.dtype == torch.uint8:  # one pass, where no sign bit is in the way
                merged = torch.add(merged, part, alpha=1 << (position * width), out=words)
            else:
                merged = merged | (part << (position * width))
        words.copy_(merged.view(words.dtype) if words.is_floating_point() else merged)
        if not is_last:
            codes >>= width


def encode(
    rows: Tensor, message: Fields, bits: int, codes: Tensor | None, column: Tensor | None = None
) -> None:
    """Write ``rows``, which may be overwritten, with the largest of each on the top level."""
    direct = codes is not None and rows.dtype == message.scales.dtype
    scales = _peaks(rows, message.scales if direct else None, column).div_(top_level(bits))
    message.scales.copy_(scales)
    pack(nearest_codes(rows, scales, bits, codes, column), message.packed, bits)


def levels(packed: Tensor, bits: int, out: Tensor | None) -> Tensor:
    """The signed integers that the scales multiply; with one bit, 0 or 1."""
    total = None
    for low_bit, width, words in _planes(packed, bits):
        shifts = torch.arange(0, 8 * words.itemsize, width, dtype=torch.int32, device=words.device)
        if out is None:
            integers = words.view(torch.int32) if words.is_floating_point() else words.int()
            plane = (integers[:, None] >> shifts[:, None]).flatten(1) & (2**width - 1)
        else:  # four bytes at a time
            plane = torch.empty_like(out) if low_bit else out
            room = plane.view(torch.int32).view(len(out), len(shifts), -1)
            aligned = words.clone() if words.storage_offset() % 4 else words  # after 16-bit scales
            torch.bitwise_right_shift(aligned.view(torch.int32)[:, None], shifts[:, None], out=room)
            room &= (2**width - 1) * _EVERY_BYTE if width < 8 else -1
        total = plane if total is None else total.add_(plane, alpha=1 << low_bit)
    assert total is not None
    return (total if out is None else total.view(torch.int8)).sub_(top_level(bits))
