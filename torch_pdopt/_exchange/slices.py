"""Divides a matrix into one slice for each rank, and turns slices into messages and back."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator, Sequence
from itertools import pairwise
from typing import NamedTuple

import torch
from torch import Tensor

from torch_pdopt import _device
from torch_pdopt._device import ROW
from torch_pdopt.compress import Compressor, _rows
from torch_pdopt.compress._rows import Fields, RowScratch


class Slice(NamedTuple):
    """Some rows of a matrix, with ``size`` values of which ``used`` come before its padding."""

    rows: slice
    size: int
    used: int


def split_rows(shape: Sequence[int], used: int, world_size: int) -> list[Slice]:
    """Each rank's rows. A rank has none if there are too few."""
    count, width = shape
    ends = pairwise(count * rank // world_size for rank in range(world_size + 1))
    return [
        Slice(slice(a, b), (b - a) * width, max(min(b * width, used) - a * width, 0))
        for a, b in ends
    ]


class SliceCodec(ABC):
    """Turns adjacent slices into adjacent messages, each of which can be read by itself."""

    @abstractmethod
    def message_bytes(self, part: Slice) -> int: ...

    @abstractmethod
    def encode(self, values: Tensor, message: Tensor, parts: Sequence[Slice], seed: int) -> None:
        """It may overwrite ``values``, unless the codec is ``Dense``."""

    @abstractmethod
    def decode(self, message: Tensor, out: Tensor, parts: Sequence[Slice], seed: int) -> Tensor: ...

    @abstractmethod
    def sum(self, message: Tensor, out: Tensor, parts: Sequence[Slice], seed: int) -> Tensor:
        """Add up several versions of one slice."""


class Dense(SliceCodec):
    def __init__(self, dtype: torch.dtype) -> None:
        self.dtype = dtype

    def message_bytes(self, part: Slice) -> int:
        return part.size * self.dtype.itemsize

    def encode(self, values: Tensor, message: Tensor, parts: Sequence[Slice], seed: int) -> None:
        message.view(self.dtype).view_as(values).copy_(values)

    def decode(self, message: Tensor, out: Tensor, parts: Sequence[Slice], seed: int) -> Tensor:
        return out.copy_(message.view(self.dtype).view_as(out))

    def sum(self, message: Tensor, out: Tensor, parts: Sequence[Slice], seed: int) -> Tensor:
        return torch.sum(message.view(self.dtype).view(-1, *out.shape), 0, dtype=out.dtype, out=out)


class Compressed(SliceCodec):
    """Any compressor, through its public methods: one call for each slice."""

    def __init__(self, compressor: Compressor, dtype: torch.dtype) -> None:
        self._compressor = compressor
        self._dtype = dtype

    def _exact_bytes(self, part: Slice) -> int:
        return self._compressor.message_bytes(part.used, self._dtype) if part.used else 0

    def message_bytes(self, part: Slice) -> int:
        return -(-self._exact_bytes(part) // 8) * 8  # The next may be viewed as any dtype.

    def _each(
        self, values: Sequence[Tensor], message: Tensor, parts: Sequence[Slice]
    ) -> Iterator[tuple[Tensor, Tensor]]:
        messages = message.split([self.message_bytes(part) for part in parts])
        for part, rows, own in zip(parts, values, messages, strict=True):
            if part.used:
                yield rows.view(-1)[: part.used], own[: self._exact_bytes(part)]

    def encode(self, values: Tensor, message: Tensor, parts: Sequence[Slice], seed: int) -> None:
        for flat, own in self._each(_split(values, parts), message, parts):
            self._compressor.encode(flat, own, seed)

    def decode(self, message: Tensor, out: Tensor, parts: Sequence[Slice], seed: int) -> Tensor:
        for flat, own in self._each(_split(out.zero_(), parts), message, parts):
            self._compressor.add_decoded(own, flat, seed)
        return out

    def sum(self, message: Tensor, out: Tensor, parts: Sequence[Slice], seed: int) -> Tensor:
        for flat, own in self._each([out.zero_()] * len(parts), message, parts):
            self._compressor.add_decoded(own, flat, seed)
        return out


def _split(values: Tensor, parts: Sequence[Slice]) -> Sequence[Tensor]:
    return values.view(-1).split([part.size for part in parts])


class Quantized(SliceCodec):
    """``Quantize``, with each row's scale before its codes, so that one call serves all slices.

    Attributes:
        noise: if it is set, the next values are rounded at random with it. Not if ``compiled``.
    """

    noise: Tensor | None = None

    def __init__(
        self, bits: int, dtype: torch.dtype, scratch: RowScratch, compiled: bool = False
    ) -> None:
        self._bits = bits
        self._dtype = dtype
        self._scratch = scratch
        self._compiled = compiled
        self._row_bytes = dtype.itemsize + ROW * bits // 8
        self._encode: Callable[..., None] = (
            _device.compiled(_encode_rows, None) if compiled else _rows.encode
        )
        self._decode = _device.compiled(_decode_rows, None) if compiled else _decode_rows

    def message_bytes(self, part: Slice) -> int:
        return part.size // ROW * self._row_bytes

    def _fields(self, message: Tensor) -> Fields:
        scales, packed = message.view(-1, self._row_bytes).tensor_split([self._dtype.itemsize], 1)
        word = torch.float32 if self._compiled else torch.uint8
        return Fields(scales.view(self._dtype).detach(), packed.view(word).detach())

    def encode(self, values: Tensor, message: Tensor, parts: Sequence[Slice], seed: int) -> None:
        fields = self._fields(message)
        if not self._compiled:
            codes, column = self._scratch.codes(len(values))
            self._encode(values, fields, self._bits, codes, column, self.noise)
            return
        # Compiled code cannot write to two views whose memory is interleaved.
        apart = Fields(*(field.new_empty(field.shape) for field in fields))
        self._encode(values.detach(), apart, self._bits)
        fields.scales.copy_(apart.scales)
        fields.packed.copy_(apart.packed)

    def decode(self, message: Tensor, out: Tensor, parts: Sequence[Slice], seed: int) -> Tensor:
        codes = None if self._compiled else self._scratch.codes(len(out))[0]
        self._decode(self._fields(message), self._bits, codes, out.detach())
        return out

    def sum(self, message: Tensor, out: Tensor, parts: Sequence[Slice], seed: int) -> Tensor:
        versions = self._scratch.floats(len(parts) * len(out), "versions")
        return torch.sum(
            self.decode(message, versions, parts, seed).view(-1, *out.shape), 0, out=out
        )


def _encode_rows(values: Tensor, message: Fields, bits: int) -> None:
    _rows.encode(values, message, bits, None)


def _decode_rows(message: Fields, bits: int, codes: Tensor | None, out: Tensor) -> None:
    levels = out.copy_(_rows.raised_levels(message.packed, bits, codes))
    levels.mul_(message.scales * 2.0 ** (bits - 8))
