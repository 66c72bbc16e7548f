"""The quantiser, on rows of ``ROW`` values that share a scale.

Each function is given tensors for its temporaries when it runs eagerly, and ``None`` when compiled.
A code is its level in two's complement, and its bits are split into planes of width 8, 4, 2 or 1.
A word of a plane holds codes that lie far apart in the row, so that every operation runs over
contiguous memory. Eager operators are quickest if that word is a byte. Compiled ones are if it has
32 bits and is stored as a float, the only type that they load from a CPU's memory in one go.
The word's type alone decides the layout, since code that was to be compiled may yet run eagerly.
"""

import functools
from typing import NamedTuple

import torch
from torch import Tensor

from torch_pdopt import _device
from torch_pdopt._device import ROW

_DITHER_STRIDE = 15  # A number recurs every 241 values. That is prime, so it misses the columns.
_DITHER_WINDOWS = 1021  # It is prime too.
_ALMOST_HALF = 0.5 - 2.0**-14  # Rounding errors must not carry a peak past the top level.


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


class RowScratch:
    """The eager quantiser's temporaries. Each is allocated on first use, and grows as needed."""

    def __init__(self, dtype: torch.dtype, device: torch.device, rows: int = 0) -> None:
        self._dtype = dtype
        self._device = device
        self._fewest_rows = rows
        self._tensors: dict[str, Tensor] = {}

    def floats(self, rows: int, name: str) -> Tensor:
        return self._take(name, rows, ROW, self._dtype)

    def codes(self, rows: int, side: int = 0) -> tuple[Tensor, Tensor]:
        """A byte for each value, and a column with a float for each row."""
        codes = self._take(f"codes {side}", rows, ROW, torch.uint8)
        return codes, self._take(f"column {side}", rows, 1, self._dtype)

    def _take(self, name: str, rows: int, width: int, dtype: torch.dtype) -> Tensor:
        if name not in self._tensors or len(self._tensors[name]) < rows:
            shape = max(rows, self._fewest_rows), width
            self._tensors[name] = torch.empty(shape, dtype=dtype, device=self._device)
        return self._tensors[name][:rows]


def top_level(bits: int) -> int:
    return 2 ** (bits - 1) - 1


@functools.cache
def _constant(values: tuple[float, ...], dtype: torch.dtype, device: torch.device) -> Tensor:
    return torch.tensor(values, dtype=dtype, device=device)


def _planes(packed: Tensor, bits: int) -> list[tuple[int, Tensor]]:
    """The width and the words of each plane, from the lowest bits up."""
    widths = [width for width in (8, 4, 2, 1) if bits & width]
    words = packed.split([packed.shape[1] // bits * width for width in widths], 1)
    return list(zip(widths, words, strict=True))


def _peaks(rows: Tensor, out: Tensor | None, column: Tensor | None) -> Tensor:
    if out is not None and _device.on_host(rows.device):
        # Two vectorised reads of cached rows are quicker than the one that a norm takes.
        lowest = torch.amin(rows, 1, True, out=column).neg_()
        return torch.amax(rows, 1, True, out=out).clamp_(min=lowest)
    return torch.linalg.vector_norm(rows, torch.inf, dim=1, keepdim=True, out=out)


def nearest_codes(
    rows: Tensor, scales: Tensor, out: Tensor | None, column: Tensor | None = None
) -> Tensor:
    """Round ``rows``, which may be overwritten, to multiples of the scale; ties go to even.

    Only the lowest byte of each result counts.
    """
    divisors = torch.clamp(scales, min=torch.finfo(scales.dtype).tiny, out=column)
    if out is None:  # the compiler vectorises only shifts that are wider than a byte
        return (rows / divisors).round().to(torch.int32)
    # Adding this leaves the nearest integer in a float's lowest bits.
    rounder = _constant((1.5 / torch.finfo(rows.dtype).eps,) * ROW, rows.dtype, rows.device)
    torch.addcdiv(rounder, rows, divisors, out=rows)
    integers = rows.view(torch.int32 if rows.dtype == torch.float32 else torch.int64)
    return out.copy_(integers) if _device.on_host(rows.device) else integers  # a GPU casts for free


def pack(codes: Tensor, packed: Tensor, bits: int) -> None:
    """A row of ``packed`` may take several rows of ``codes``."""
    codes = codes.reshape(len(packed), -1)
    for width, words in _planes(packed, bits):
        mask = 2**width - 1
        first, *others = codes.split(words.shape[1], 1)
        if words.is_floating_point() or torch.compiler.is_compiling():
            merged = first & mask
            for position, part in enumerate(others, start=1):
                merged = merged | ((part & mask) << (position * width))
            words.copy_(merged.view(words.dtype) if words.is_floating_point() else merged)
        else:
            torch.bitwise_and(first, mask, out=words)
            for position, part in enumerate(others, start=1):
                # The excess bits of the last part fall off the top of the byte.
                words.add_(part if part is others[-1] else part & mask, alpha=1 << position * width)
        bits -= width
        if bits:
            codes = codes >> width


def encode(
    rows: Tensor,
    message: Fields,
    bits: int,
    codes: Tensor | None,
    column: Tensor | None = None,
    noise: Tensor | None = None,
) -> None:
    """Write ``rows``, which may be overwritten, with the largest of each on the top level.

    With a ``Dither``'s noise, a value goes to one of its two nearest levels, without bias.
    """
    direct = codes is not None and rows.dtype == message.scales.dtype
    scales = _peaks(rows, message.scales if direct else None, column).div_(top_level(bits))
    message.scales.copy_(scales)
    if noise is not None:
        rows.addcmul_(noise, scales)
    pack(nearest_codes(rows, scales, codes, column), message.packed, bits)


class Dither:
    """Uniform noise of one level's width, for rows that have numbers.

    Random numbers are slow to draw on a CPU, so the rows are overlapping windows on one sequence.
    """

    def __init__(self, device: torch.device) -> None:
        self._generator = torch.Generator(device)
        length = _DITHER_WINDOWS * _DITHER_STRIDE + ROW
        self._sequence = torch.empty(length, dtype=torch.float32, device=device)
        self._windows = self._sequence.unfold(0, ROW, _DITHER_STRIDE)
        self._scratch = RowScratch(torch.float32, device)

    @staticmethod
    def windows_for(row_numbers: Tensor) -> Tensor:
        return row_numbers % _DITHER_WINDOWS

    def draw(self, seed: int) -> None:
        self._generator.manual_seed(seed)
        self._sequence.uniform_(-_ALMOST_HALF, _ALMOST_HALF, generator=self._generator)

    def noise(self, windows: Tensor) -> Tensor:
        """It is valid until the next call."""
        out = self._scratch.floats(len(windows), "noise")
        return torch.index_select(self._windows, 0, windows, out=out)


def raised_levels(packed: Tensor, bits: int, out: Tensor | None) -> Tensor:
    """The integers that the scales multiply, times ``2**(8 − bits)``.

    A code at the top of a byte has its sign in place, which saves a pass.
    """
    total = None
    for width, words in _planes(packed, bits):
        if out is None:
            plane = _raised_when_compiled(words, width)
        else:
            plane = _raised(words, width, out if total is None else torch.empty_like(out))
        total = plane if total is None else total.bitwise_right_shift_(width).add_(plane)
    assert total is not None
    return (total << 24) >> 24 if out is None else total.view(torch.int8)


def _raised(words: Tensor, width: int, out: Tensor) -> Tensor:
    """Each field of the bytes ``words`` at the top of a byte of its own."""
    fields = out.view(len(words), 8 // width, -1)
    top = 256 - 2 ** (8 - width)
    factors = tuple(2**shift for shift in range(8 - width, 0, -width))
    lifts = _constant(factors, out.dtype, out.device)[:, None]
    torch.mul(words[:, None], lifts, out=fields[:, :-1])
    torch.bitwise_and(words, top, out=fields[:, -1])
    if width < 4:
        fields[:, 1:-1] &= top
    return out


def _raised_when_compiled(words: Tensor, width: int) -> Tensor:
    shifts = torch.arange(0, 8 * words.itemsize, width, dtype=torch.int32, device=words.device)
    integers = words.view(torch.int32) if words.is_floating_point() else words.int()
    return ((integers[:, None] >> shifts[:, None]).flatten(1) & (2**width - 1)) << (8 - width)
