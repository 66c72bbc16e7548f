"""How one chunk of ``x`` crosses an edge, so that both ends arrive at the same ``x_i − x_j``.

With a compressor the edge has a reference ``r``, identical at its two ends::

    q_i = decode(encode(x_i − r))        gap = q_i − q_j        r ← r + (q_i + q_j) / 2

``side`` is 0 at the lower rank and 1 at the higher. Sums run in that order, so they round alike.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable
from functools import cached_property
from typing import Any, NamedTuple

import torch
from torch import Tensor

from torch_pdopt import _device
from torch_pdopt._flat import Block, FlatParameters
from torch_pdopt.compress import Compressor, Quantize, _rows
from torch_pdopt.compress._rows import Fields

Use = Callable[[Tensor], None]
"""Takes the gap. It may overwrite ``scratch[1]``."""
Pair = tuple[Tensor, Tensor]


class _Scratch(NamedTuple):
    """Two temporaries of each kind; or ``None``, for compiled code."""

    floats: Any = (None, None)
    codes: Any = (None, None)
    columns: Any = (None, None)


class Workspace:
    """The temporaries that the chunks of a bucket share."""

    def __init__(self, bucket: FlatParameters) -> None:
        self._bucket = bucket
        self._rows: tuple[Tensor, ...] = ()

    @cached_property
    def _memory(self) -> Pair:
        longest, dtype, device = self._bucket.longest, self._bucket.dtype, self._bucket.device
        codes = torch.empty(2, longest, dtype=torch.uint8, device=device)
        return codes, codes.new_empty(2, longest // _device.ROW, 1, dtype=dtype)

    def floats(self, block: Block) -> Pair:
        """The gap is formed in the first."""
        return self._bucket.stage("gap", block), self._bucket.stage("spare", block)

    def for_rows(self, count: int) -> tuple[Tensor, ...]:
        """Floats, codes and a column, apart from ``floats``, for any number of rows."""
        if not self._rows or len(self._rows[0]) < count:
            floats = torch.empty(
                count, _device.ROW, dtype=self._bucket.dtype, device=self._bucket.device
            )
            self._rows = (
                floats,
                torch.empty_like(floats, dtype=torch.uint8),
                floats.new_empty(count, 1),
            )
        return tuple(each[:count] for each in self._rows)

    def room(self, block: Block) -> _Scratch:
        codes, columns = self._memory
        fitted = block.fitted(codes[0]), block.fitted(codes[1])
        return _Scratch(self.floats(block), fitted, columns[:, : block.shape[0]].unbind())


class Codec(ABC):
    _messages: list[Tensor]  # of each side

    def __init__(self, block: Block, workspace: Workspace) -> None:
        self._scratch, self._used = workspace.floats(block), block.used

    def unpadded(self, chunk: Tensor) -> Tensor:
        return chunk.view(-1)[: self._used]

    def inbox(self, r: Tensor, side: int) -> Tensor:
        """Where the peer's message is to arrive."""
        return self._messages[1 - side]

    @abstractmethod
    def encode(self, x: Tensor, r: Tensor, side: int, seed: int) -> Tensor:
        """The message to send."""

    @abstractmethod
    def decode(self, r: Tensor, side: int, seed: int, use: Use) -> None:
        """Once the peer's message is in, move ``r`` and hand ``x_i − x_j`` to ``use``."""


class Whole(Codec):
    """Sends ``x`` itself and receives into ``r``, which thereby becomes a valid reference."""

    def __init__(
        self, block: Block, workspace: Workspace, in_place: bool, keeps_reference: bool
    ) -> None:
        super().__init__(block, workspace)
        self._in_place, self._keeps_reference = in_place, keeps_reference
        self._sent: Tensor | None = None

    def inbox(self, r: Tensor, side: int) -> Tensor:
        return self.unpadded(r)

    def encode(self, x: Tensor, r: Tensor, side: int, seed: int) -> Tensor:
        if not self._in_place:
            x = x.clone() if self._sent is None else self._sent.copy_(x)
        self._sent = x
        return self.unpadded(x)

    def decode(self, r: Tensor, side: int, seed: int, use: Use) -> None:
        assert self._sent is not None
        gap = torch.sub(self._sent, r, out=self._scratch[0])
        if self._keeps_reference:
            r.add_(self._sent).mul_(0.5)
        if self._keeps_reference or self._in_place:
            self._sent = None  # only a copy that every round needs is worth keeping
        use(gap)


class Compressed(Codec):
    """Any compressor, through its public methods."""

    def __init__(self, block: Block, workspace: Workspace, compressor: Compressor) -> None:
        super().__init__(block, workspace)
        self._compressor, like = compressor, self._scratch[0]
        length = compressor.message_bytes(block.used, like.dtype)
        self._messages = [like.new_zeros(length, dtype=torch.uint8) for _ in range(2)]

    def encode(self, x: Tensor, r: Tensor, side: int, seed: int) -> Tensor:
        change = self.unpadded(torch.sub(x, r, out=self._scratch[0]))
        self._compressor.encode(change, self._messages[side], seed)
        return self._messages[side]

    def decode(self, r: Tensor, side: int, seed: int, use: Use) -> None:
        for message, decoded in zip(self._messages, self._scratch, strict=True):
            self._compressor.add_decoded(message, self.unpadded(decoded.zero_()), seed)
            r.add_(decoded, alpha=0.5)
        use(torch.sub(self._scratch[side], self._scratch[1 - side], out=self._scratch[0]))


class Quantized(Codec):
    """``Quantize``, without ever forming the two decoded vectors."""

    def __init__(self, block: Block, workspace: Workspace, bits: int, compiled: bool) -> None:
        super().__init__(block, workspace)
        self._bits, like = bits, self._scratch[0]
        length = Quantize(bits).message_bytes(len(block), like.dtype)
        self._messages = [like.new_zeros(length, dtype=torch.uint8) for _ in range(2)]
        word = torch.float32 if compiled else torch.uint8
        self._fields = [
            Fields.of(each, len(like), bits, like.dtype, word) for each in self._messages
        ]
        if not compiled:  # packed as one long row, for eager operators are slow on short ones
            self._fields = [Fields(scales, packed.view(1, -1)) for scales, packed in self._fields]
        # As tensors, so that one compiled kernel serves both sides.
        self._units = [like.new_full((), sign * 2.0 ** (bits - 8)) for sign in (1, -1)]
        self._encode: Callable[..., None] = _device.compiled(_encode, None) if compiled else _encode
        self._decode: Callable[..., None] = _device.compiled(_decode, None) if compiled else _decode
        self._scratch_space = _Scratch() if compiled else workspace.room(block)

    def encode(self, x: Tensor, r: Tensor, side: int, seed: int) -> Tensor:
        self._encode(x, r, self._fields[side], self._bits, self._scratch_space)
        return self._messages[side]

    def decode(self, r: Tensor, side: int, seed: int, use: Use) -> None:
        self._decode(r, self._fields, self._bits, self._units[side], use, self._scratch_space)


def _encode(x: Tensor, r: Tensor, message: Fields, bits: int, room: _Scratch) -> None:
    _rows.encode(torch.sub(x, r, out=room.floats[0]), message, bits, room.codes[0], room.columns[0])


def _decode(
    r: Tensor, messages: list[Fields], bits: int, unit: Tensor, use: Use, room: _Scratch
) -> None:
    """``unit`` turns a raised level into a level, with the sign that this side gives the gap."""
    low, high = (_rows.raised_levels(messages[i].packed, bits, room.codes[i]) for i in range(2))
    if room.floats[0] is not None and _device.on_host(r.device):  # where mixed operands are copied
        low, high = room.floats[0].copy_(low), room.floats[1].copy_(high)
    half = 2.0 ** (bits - 9)
    r.addcmul_(low, messages[0].scales, value=half).addcmul_(high, messages[1].scales, value=half)
    signed = [torch.mul(messages[side].scales, unit, out=room.columns[side]) for side in range(2)]
    use(torch.mul(low, signed[0], out=room.floats[0]).addcmul_(high, signed[1], value=-1))


def tolerates_padding(compressor: Compressor | None) -> bool:
    """Whether zeros between the values stay zero, and change nothing for the values."""
    return compressor is None or type(compressor) is Quantize


def choose(block: Block, workspace: Workspace, compressor: Compressor, compiled: bool) -> Codec:
    if type(compressor) is Quantize:
        return Quantized(block, workspace, compressor.bits, compiled)
    return Compressed(block, workspace, compressor.compiled() if compiled else compressor)
