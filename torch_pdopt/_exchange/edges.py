"""Trades with one neighbour. Both ends of the edge arrive at the same ``gap = x_i − x_j``.

With a compressor the edge has a reference ``r``, identical at its two ends::

    q_i = decode(encode(x_i − r))        gap = q_i − q_j        r ← r + (q_i + q_j) / 2

``side`` is 0 at the lower rank and 1 at the higher. Sums run in that order, so they round alike.
"""

from abc import abstractmethod
from typing import NamedTuple

import torch
from torch import Tensor

from torch_pdopt import _device
from torch_pdopt._exchange.communicator import Communicator
from torch_pdopt._exchange.trade import MeanTrade, Trade, WeightTrade
from torch_pdopt._transport import Message
from torch_pdopt.compress import Compressor, Quantize, _fused, _rows
from torch_pdopt.compress._rows import Fields


class EdgeTrade(Trade):
    """One message in each direction. Call ``connect`` before each round."""

    own: Tensor
    theirs: Tensor

    def connect(self, peer: int, reference: Tensor | None = None) -> None:
        self._peer = peer
        self._side = int(self._comm.transport.rank > peer)

    def expect(self) -> None:
        if self._comm.transport.can_receive_ahead(self.theirs):
            self._transfers.append(self._comm.post([], [Message(self._peer, self.theirs)]))

    def send(self, values: Tensor) -> None:
        self.encode(values)
        self.post()

    def post(self) -> None:
        """Send the message that was last encoded."""
        receives = [] if self._transfers else [Message(self._peer, self.theirs)]
        self._transfers.append(self._comm.post([Message(self._peer, self.own)], receives))

    @abstractmethod
    def encode(self, values: Tensor) -> None:
        """Write the message ``own``."""

    def buffers(self) -> list[Tensor]:
        return [self.own, self.theirs]


class PairMean(EdgeTrade, MeanTrade):
    """Moves ``values`` half way to the neighbour's. Only the first ``used`` of them travel.

    Args:
        copies: whether ``values`` may change before the trade is applied.
    """

    def __init__(
        self,
        comm: Communicator,
        values: Tensor,
        used: int,
        use_bfloat16: bool,
        copies: bool = False,
    ) -> None:
        super().__init__(comm)
        self.values = values
        self._received = torch.zeros_like(values, dtype=torch.bfloat16 if use_bfloat16 else None)
        self._sent = torch.zeros_like(self._received) if use_bfloat16 or copies else values
        self.own, self.theirs = self._sent.view(-1)[:used], self._received.view(-1)[:used]

    def encode(self, values: Tensor) -> None:
        self._sent.copy_(values)

    def mean(self, out: Tensor | None) -> Tensor:
        own = self._sent.to(self.values.dtype, copy=True) if out is None else out.copy_(self._sent)
        return own.add_(self._received).mul_(0.5)

    def apply(self) -> None:
        self.values.sub_(self._sent, alpha=0.5).add_(self._received, alpha=0.5)

    def change(self) -> list[tuple[Tensor, float]]:
        return [(self._received, 0.5), (self._sent, -0.5)]


class EdgeWeightTrade(EdgeTrade, WeightTrade):
    """The weights of one chunk, in one of the three forms below."""


class Uncompressed(EdgeWeightTrade):
    """Sends ``x`` itself. If the edge has a reference, that becomes the two ends' mean.

    Args:
        copies: whether ``x`` may change before the trade is applied.
    """

    def __init__(
        self, comm: Communicator, scratch: Tensor, used: int, copies: bool, reference: Tensor | None
    ) -> None:
        super().__init__(comm)
        self._gap = scratch
        self._used = used
        self._has_reference = reference is not None
        self._received = torch.zeros_like(scratch) if reference is None else reference
        self._copies = copies
        self._sent = torch.zeros_like(scratch) if copies else scratch
        self.own, self.theirs = self._sent.view(-1)[:used], self._received.view(-1)[:used]

    def encode(self, values: Tensor) -> None:
        self._sent = self._sent.copy_(values) if self._copies else values
        self.own = self._sent.view(-1)[: self._used]

    def unpack(self) -> None:
        torch.sub(self._sent, self._received, out=self._gap)
        if self._has_reference:
            self._received.add_(self._sent).mul_(0.5)

    def gap(self) -> Tensor:
        return self._gap


class _AgainstReference(EdgeWeightTrade):
    """Sends the compressed ``x − r``."""

    def __init__(self, comm: Communicator, like: Tensor, message_bytes: int) -> None:
        super().__init__(comm)
        self._messages = [like.new_zeros(message_bytes, dtype=torch.uint8) for _side in range(2)]

    def connect(self, peer: int, reference: Tensor | None = None) -> None:
        super().connect(peer)
        assert reference is not None
        self.reference = reference
        self.own, self.theirs = self._messages[self._side], self._messages[1 - self._side]


class Compressed(_AgainstReference):
    """Any compressor, through its public methods."""

    def __init__(
        self, comm: Communicator, scratch: tuple[Tensor, Tensor], used: int, compressor: Compressor
    ) -> None:
        super().__init__(comm, scratch[0], compressor.message_bytes(used, scratch[0].dtype))
        self._scratch = scratch
        self._used = used
        self._compressor = compressor

    def encode(self, values: Tensor) -> None:
        change = torch.sub(values, self.reference, out=self._scratch[0])
        self._compressor.encode(change.view(-1)[: self._used], self.own, self.seed)

    def unpack(self) -> None:
        for message, q in zip(self._messages, self._scratch, strict=True):
            self._compressor.add_decoded(message, q.zero_().view(-1)[: self._used], self.seed)
            self.reference.add_(q, alpha=0.5)
        torch.sub(self._scratch[self._side], self._scratch[1 - self._side], out=self._scratch[0])

    def gap(self) -> Tensor:
        return self._scratch[0]


class _Scratch(NamedTuple):
    """The quantiser's temporaries for one side. Compiled code needs none."""

    floats: Tensor | None = None
    codes: Tensor | None = None
    column: Tensor | None = None


class Quantized(_AgainstReference):
    """``Quantize``, without ever forming the two decoded vectors.

    Args:
        scratch: lends the temporaries; ``None`` selects the compiled kernels.
    """

    def __init__(
        self,
        comm: Communicator,
        floats: tuple[Tensor, Tensor],
        bits: int,
        scratch: _rows.RowScratch | None,
    ) -> None:
        like = floats[0]
        rows = len(floats[0])
        super().__init__(comm, like, Quantize(bits).message_bytes(like.numel(), like.dtype))
        word = torch.float32 if scratch is None else torch.uint8
        self._fields = [Fields.of(each, rows, bits, like.dtype, word) for each in self._messages]
        self._bits = bits
        self._scratch = [_Scratch(), _Scratch()]
        self._encode = _encode if scratch else _device.compiled(_encode, None)
        if scratch is not None:
            self._scratch = [_Scratch(floats[side], *scratch.codes(rows, side)) for side in (0, 1)]
            # Eager operators are slow on short rows, so the codes are packed as one long row.
            self._fields = [Fields(scales, packed.view(1, -1)) for scales, packed in self._fields]
        # A unit turns a raised level into a level, with the sign that a side gives the gap. It is
        # a tensor, so that one compiled kernel serves both sides.
        self._units = [like.new_full((), sign * 2.0 ** (bits - 8)) for sign in (1, -1)]

    def connect(self, peer: int, reference: Tensor | None = None) -> None:
        super().connect(peer, reference)
        self._unit = self._units[self._side]

    def encode(self, values: Tensor) -> None:
        message = self._fields[self._side]
        self._encode(values, self.reference, message, self._bits, self._scratch[0])

    def gap(self) -> Tensor:
        levels = []
        scales = []
        for message, (floats, codes, column) in zip(self._fields, self._scratch, strict=True):
            raised = _rows.raised_levels(message.packed, self._bits, codes)
            if floats is not None and _device.on_host(floats.device):
                raised = floats.copy_(raised)  # A CPU would copy mixed operands in each operator.
            self.reference.addcmul_(raised, message.scales, value=2.0 ** (self._bits - 9))
            levels.append(raised)
            scales.append(torch.mul(message.scales, self._unit, out=column))
        lower = torch.mul(levels[0], scales[0], out=self._scratch[0].floats)
        return lower.addcmul_(levels[1], scales[1], value=-1)


def _encode(x: Tensor, reference: Tensor, message: Fields, bits: int, scratch: _Scratch) -> None:
    change = torch.sub(x, reference, out=scratch.floats)
    _rows.encode(change, message, bits, scratch.codes, scratch.column)


class FusedQuantized(_AgainstReference):
    """``Quantize`` in its own layout, for a caller that compiles ``encode`` and ``gap``."""

    def __init__(self, comm: Communicator, like: Tensor, bits: int) -> None:
        super().__init__(comm, like, Quantize(bits).message_bytes(like.numel(), like.dtype))
        self._bits = bits
        self._fields = [Fields.of(each, len(like), bits, like.dtype) for each in self._messages]

    def connect(self, peer: int, reference: Tensor | None = None) -> None:
        super().connect(peer, reference)
        self._sent = self._fields[self._side]
        self._received = self._fields[1 - self._side]

    def encode(self, values: Tensor) -> None:
        _fused.encode(values, self.reference, self._sent, self._bits)

    def gap(self) -> Tensor:
        own = _fused.decoded(self._sent, self._bits)
        theirs = _fused.decoded(self._received, self._bits)
        self.reference.add_(own + theirs, alpha=0.5)
        return own - theirs
