"""How one flat vector reaches the neighbours: whole, or as compressed changes to a replica."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from torch_pdopt import _device
from torch_pdopt._exchange.links import PeerSchedule
from torch_pdopt._flat import as_rows
from torch_pdopt._transport import Message
from torch_pdopt.compress import Compressor, Quantize, _fused
from torch_pdopt.compress._rows import Fields

Allocate = Callable[[str], Tensor]
"""Returns the buffer of that name, which is then saved with the optimizer's state."""


class Undecoded(NamedTuple):
    """A message of ``Quantize`` that is yet to be added to a replica."""

    replica: Tensor
    message: Fields
    bits: int


class Payload(ABC):
    """Something that travels in the rounds of an overlapped exchange."""

    @abstractmethod
    def messages(self, active: Sequence[int], step: int) -> tuple[list[Message], list[Message]]:
        """The sends and the receives that follow ``step``."""

    def absorb(self, active: Sequence[int], step: int) -> None:  # noqa: B027
        """Take in the messages that followed ``step``, once they have arrived."""


class Channel(Payload):
    """Keeps, for each edge, a pair of values on which both of its ends agree exactly."""

    source: Tensor

    @abstractmethod
    def pair(self, peer: int) -> tuple[Tensor, Tensor]:
        """This rank's value as ``peer`` knows it, and ``peer``'s as this rank knows it."""

    @abstractmethod
    def remembered(self, active: Sequence[int]) -> Sequence[int]:
        """The peers whose pairs must be valid ahead of a step in which ``active`` take part."""

    def introduced(self) -> None:
        """A handshake has just made those pairs exact."""

    def take_undecoded(self) -> list[Undecoded]:
        """The messages that the pairs lack so far. The caller must add them before any use."""
        return []

    def decode(self) -> None:
        """Add those messages here."""


class DenseChannel(Channel):
    """Sends the vector itself. With one peer per step, all peers share one receive buffer."""

    def __init__(
        self, source: Tensor, allocate: Allocate, neighbors: Sequence[int], one_peer: bool
    ) -> None:
        self.source = source
        self._received = {p: allocate("from_peer" if one_peer else f"from_{p}") for p in neighbors}

    def pair(self, peer: int) -> tuple[Tensor, Tensor]:
        return self.source, self._received[peer]

    def remembered(self, active: Sequence[int]) -> Sequence[int]:
        return active

    def messages(self, active: Sequence[int], step: int) -> tuple[list[Message], list[Message]]:
        sends = [Message(peer, self.source) for peer in active]
        return sends, [Message(peer, self._received[peer]) for peer in active]


class OccasionalChannel(Channel):
    """Sends the vector to every neighbour that it can reach, after the steps that are ``due``."""

    def __init__(
        self, source: Tensor, allocate: Allocate, schedule: PeerSchedule, due: Callable[[int], bool]
    ) -> None:
        self.source = source
        self._schedule = schedule
        self._due = due
        # A neighbour whose link was down has an older value.
        self._sent = {
            peer: allocate(f"to_{peer}") if schedule.has_links else source
            for peer in schedule.neighbors
        }
        self._received = {peer: allocate(f"from_{peer}") for peer in schedule.neighbors}

    def pair(self, peer: int) -> tuple[Tensor, Tensor]:
        return self._sent[peer], self._received[peer]

    def remembered(self, active: Sequence[int]) -> Sequence[int]:
        return self._schedule.neighbors

    def messages(self, active: Sequence[int], step: int) -> tuple[list[Message], list[Message]]:
        peers = self._schedule.reachable(self._schedule.neighbors, step) if self._due(step) else []
        sends = [Message(peer, self._sent[peer].copy_(self.source)) for peer in peers]
        return sends, [Message(peer, self._received[peer]) for peer in peers]


class CompressedChannel(Channel):
    """Sends ``C(x − x̂)``; sender and receivers add the same decoded values to their ``x̂``.

    Args:
        per_edge: whether the neighbours hear different messages, so that each needs its own ``x̂``.
    """

    def __init__(
        self,
        source: Tensor,
        allocate: Allocate,
        schedule: PeerSchedule,
        per_edge: bool,
        compressor: Compressor,
    ) -> None:
        self.source = source
        self._compressor = compressor
        self._per_edge = per_edge
        self._own = {p: allocate(f"to_{p}" if per_edge else "to_all") for p in schedule.neighbors}
        self._theirs = {p: allocate(f"from_{p}") for p in schedule.neighbors}
        size = compressor.message_bytes(source.numel(), source.dtype)

        def buffers(count: int) -> list[Tensor]:
            return [_device.zeros(size, torch.uint8, source.device) for _ in range(count)]

        most_peers = max(map(len, schedule.turns))
        self._outgoing = buffers(most_peers if per_edge else 1)
        self._incoming = buffers(most_peers)

    def pair(self, peer: int) -> tuple[Tensor, Tensor]:
        return self._own[peer], self._theirs[peer]

    def remembered(self, active: Sequence[int]) -> Sequence[int]:
        return list(self._theirs)

    def messages(self, active: Sequence[int], step: int) -> tuple[list[Message], list[Message]]:
        for peer, message in zip(active, self._outgoing, strict=False):
            self._encode(self._own[peer], message, step)
        outgoing = self._outgoing if self._per_edge else self._outgoing * len(active)
        return list(map(Message, active, outgoing)), list(map(Message, active, self._incoming))

    def absorb(self, active: Sequence[int], step: int) -> None:
        for peer, message in zip(active, self._incoming, strict=False):
            self._add(self._theirs[peer], message, step)

    def _encode(self, replica: Tensor, message: Tensor, step: int) -> None:
        self._compressor.encode_change(self.source, replica, message, step)

    def _add(self, replica: Tensor, message: Tensor, step: int) -> None:
        self._compressor.add_decoded(message, replica, step)


class FusedChannel(CompressedChannel):
    """Encodes in one compiled kernel, and leaves the decoding to the update's."""

    def __init__(
        self,
        source: Tensor,
        allocate: Allocate,
        schedule: PeerSchedule,
        per_edge: bool,
        compressor: Quantize,
    ) -> None:
        super().__init__(source, allocate, schedule, per_edge, compressor)
        self._bits = compressor.bits
        self._rows = as_rows(source).detach()
        self._waiting: list[tuple[Tensor, Tensor]] = []

    def take_undecoded(self) -> list[Undecoded]:
        waiting, self._waiting = self._waiting, []
        return [Undecoded(replica, self._fields(each), self._bits) for replica, each in waiting]

    def decode(self) -> None:
        while self._waiting:
            super()._add(*self._waiting.pop(), step=0)

    def _fields(self, message: Tensor) -> Fields:
        return Fields.of(message, len(self._rows), self._bits, self.source.dtype)

    def _encode(self, replica: Tensor, message: Tensor, step: int) -> None:
        encode = _device.compiled(_fused.encode, None)
        encode(self._rows, as_rows(replica).detach(), self._fields(message), self._bits)
        self._add(replica, message, step)

    def _add(self, replica: Tensor, message: Tensor, step: int) -> None:
        self._waiting.append((replica, message))
