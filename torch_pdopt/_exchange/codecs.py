"""How one chunk of ``x`` crosses an edge, so that both ends arrive at the same ``x_i − x_j``.

With a compressor the edge has a reference ``r``, identical at its two ends::

    q_i = decode(encode(x_i − r))        gap = q_i − q_j        r ← r + (q_i + q_j) / 2

``side`` is 0 at the lower rank and 1 at the higher. Sums run in that order, so they round alike.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable
from functools import cached_property

import torch
from torch import Tensor

from torch_pdopt import _device
from torch_pdopt.compress import Compressor, Quantize
from torch_pdopt.compress._planes import ROW, Planes
from torch_pdopt.compress._quantize import decode_rows, encode_rows

Use = Callable[[Tensor], None]
"""Takes the gap. It may overwrite ``scratch[1]``."""


class Workspace:
    """The temporaries that the chunks of a bucket share, each padded to whole rows."""

    def __init__(self, longest: int, dtype: torch.dtype, device: torch.device) -> None:
        self._floats = torch.empty(2 * _padded(longest), dtype=dtype, device=device)

    @cached_property
    def _bytes(self) -> Tensor:
        return self._floats.new_empty(2 * len(self._floats), dtype=torch.uint8)

    def floats(self, size: int) -> Tensor:
        return self._floats[: 2 * _padded(size)].view(2, -1, ROW).detach()

    def bytes(self, size: int) -> Tensor:
        return self._bytes[: 4 * _padded(size)].view(2, 2, -1)

    def scratch(self, size: int) -> tuple[Tensor, Tensor]:
        first, second = self.floats(size).view(2, -1)[:, :size]
        return first.detach(), second.detach()


def _padded(size: int) -> int:
    return -(-size // ROW) * ROW


class Codec(ABC):
    _messages: list[Tensor]  # of each side

    def __init__(self, size: int, workspace: Workspace) -> None:
        self.scratch = workspace.scratch(size)

    def inbox(self, r: Tensor, side: int) -> Tensor:
        """Where the peer's message is to arrive."""
        return self._messages[1 - side]

    @abstractmethod
    def encode(self, x: Tensor, r: Tensor, side: int, seed: int) -> Tensor:
        """The message to send."""

    @abstractmethod
    def decode(self, x: Tensor, r: Tensor, side: int, seed: int, use: Use) -> None:
        """Once the peer's message is in, move ``r`` and hand ``x_i − x_j`` to ``use``."""


class Whole(Codec):
    """Sends ``x`` itself and receives into ``r``, which thereby becomes a valid reference."""

    def __init__(
        self, size: int, workspace: Workspace, in_place: bool, keeps_reference: bool
    ) -> None:
        super().__init__(size, workspace)
        self._in_place, self._keeps_reference = in_place, keeps_reference
        self._copy: Tensor | None = None

    def inbox(self, r: Tensor, side: int) -> Tensor:
        return r

    def encode(self, x: Tensor, r: Tensor, side: int, seed: int) -> Tensor:
        if self._in_place:
            return x
        self._copy = x.clone() if self._copy is None else self._copy.copy_(x)
        return self._copy

    def decode(self, x: Tensor, r: Tensor, side: int, seed: int, use: Use) -> None:
        gap = torch.sub(x, r, out=self.scratch[0])
        if self._keeps_reference:
            r.add_(x).mul_(0.5)
            self._copy = None  # an edge needs it only once
        use(gap)


class Compressed(Codec):
    """Any compressor, through its public methods."""

    def __init__(self, size: int, workspace: Workspace, compressor: Compressor) -> None:
        super().__init__(size, workspace)
        self._compressor, like = compressor, self.scratch[0]
        length = compressor.message_bytes(size, like.dtype)
        self._messages = [like.new_zeros(length, dtype=torch.uint8) for _ in range(2)]

    def encode(self, x: Tensor, r: Tensor, side: int, seed: int) -> Tensor:
        self._compressor.encode(torch.sub(x, r, out=self.scratch[0]), self._messages[side], seed)
        return self._messages[side]

    def decode(self, x: Tensor, r: Tensor, side: int, seed: int, use: Use) -> None:
        for message, decoded in zip(self._messages, self.scratch, strict=True):
            self._compressor.add_decoded(message, decoded.zero_(), seed)
        use(_settle(r, self.scratch, side))


def _settle(r: Tensor, decoded: tuple[Tensor, Tensor], side: int) -> Tensor:
    r.add_(decoded[0], alpha=0.5).add_(decoded[1], alpha=0.5)
    return torch.sub(decoded[side], decoded[1 - side], out=decoded[0])


class Quantized(Codec):
    """``Quantize`` with the same levels, in as few passes as possible and with no allocation."""

    def __init__(self, size: int, workspace: Workspace, compressor: Quantize) -> None:
        super().__init__(size, workspace)
        self._top = 2 ** (compressor.bits - 1) - 1
        self._floats = floats = workspace.floats(size)
        self._rows = floats[0].detach()
        self._padding = self._rows.view(-1)[size:] if size % ROW else None
        length, packed = (
            compressor.message_bytes(size, floats.dtype),
            len(self._rows) * 32 * compressor.bits,
        )
        messages = floats.new_zeros(2, -(-length // 8) * 8, dtype=torch.uint8)
        self._messages = list(messages[:, :length])
        self._scales = messages[:, packed:length].view(floats.dtype)[..., None]
        self._own_scales = list(self._scales)
        codes, spare = workspace.bytes(size)
        self._planes = Planes(compressor.bits, codes, spare, messages[:, :packed])
        self._codes = codes.view_as(floats)
        self._own_codes = self._codes[0]
        # Adding this leaves the nearest integer, ties to even, in a float's lowest bits.
        self._rounder = floats.new_full([ROW], 1.5 / torch.finfo(floats.dtype).eps)
        self._integers = self._rows.view(
            torch.int32 if floats.dtype == torch.float32 else torch.int64
        )
        self._divisors, self._tiny = (
            torch.empty_like(self._scales[0]),
            torch.finfo(floats.dtype).tiny,
        )

    def encode(self, x: Tensor, r: Tensor, side: int, seed: int) -> Tensor:
        rows, scales = self._rows, self._own_scales[side]
        torch.sub(x, r, out=self.scratch[0])
        if self._padding is not None:
            self._padding.zero_()
        # Reading the rows twice is quicker than writing their magnitudes once.
        lowest = torch.amin(rows, 1, True, out=self._divisors).neg_()
        torch.amax(rows, 1, True, out=scales).clamp_(min=lowest).div_(self._top)
        torch.clamp(scales, min=self._tiny, out=self._divisors)
        torch.addcdiv(self._rounder, rows, self._divisors, out=rows)
        self._own_codes.copy_(self._integers).add_(self._top)
        self._planes.pack(side)
        return self._messages[side]

    def decode(self, x: Tensor, r: Tensor, side: int, seed: int, use: Use) -> None:
        self._planes.unpack()
        self._floats.copy_(self._codes.sub_(self._top).view(torch.int8)).mul_(self._scales)
        use(_settle(r, self.scratch, side))


class CompiledQuantized(Codec):
    """``Quantize``'s own kernels on a chunk of whole rows, compiled together with the gap's use."""

    def __init__(self, size: int, workspace: Workspace, compressor: Quantize) -> None:
        super().__init__(size, workspace)
        self._bits, like = compressor.bits, self.scratch[0]
        length = compressor.message_bytes(size, like.dtype)
        self._messages = [like.new_zeros(length, dtype=torch.uint8) for _ in range(2)]
        self._fields = [
            [field.detach() for field in compressor._fields(message, like)]
            for message in self._messages
        ]
        self._signs = [like.new_full((), sign) for sign in (1, -1)]  # one kernel serves both sides

    def encode(self, x: Tensor, r: Tensor, side: int, seed: int) -> Tensor:
        _device.compiled(_encode, dynamic=None)(_rows(x), _rows(r), self._fields[side], self._bits)
        return self._messages[side]

    def decode(self, x: Tensor, r: Tensor, side: int, seed: int, use: Use) -> None:
        decode = _device.compiled(_decode, dynamic=None)
        decode(r, self._fields, self._bits, self._signs[side], use)


def _rows(flat: Tensor) -> Tensor:
    return flat.view(-1, ROW).detach()


def _encode(x: Tensor, r: Tensor, fields: list[Tensor], bits: int) -> None:
    packed, scales = fields
    encode_rows(x - r, None, packed, scales, bits)


def _decode(r: Tensor, fields: list[list[Tensor]], bits: int, sign: Tensor, use: Use) -> None:
    low, high = (decode_rows(packed, scales, bits).view(-1) for packed, scales in fields)
    use(sign * _settle(r, (low, high), side=0))


def choose(size: int, workspace: Workspace, compressor: Compressor, compiled: bool) -> Codec:
    if type(compressor) is not Quantize:
        return Compressed(size, workspace, compressor.compiled() if compiled else compressor)
    kind = CompiledQuantized if compiled and size % ROW == 0 else Quantized
    return kind(size, workspace, compressor)
