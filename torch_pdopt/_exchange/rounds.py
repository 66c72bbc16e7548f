"""The overlapped exchange: started at the end of one step, finished in the next."""

from collections.abc import Sequence

import torch

from torch_pdopt import _device
from torch_pdopt._exchange.channels import Cargo, Channel
from torch_pdopt._exchange.collectives import digest
from torch_pdopt._exchange.headers import Headers
from torch_pdopt._exchange.wire import Wire
from torch_pdopt._transport import Message, Transfer
from torch_pdopt.topology import Topology


class Exchange:
    """Moves the channels' vectors along the edges of one rank, a round after each step."""

    def __init__(
        self, wire: Wire, topology: Topology, one_peer: bool, late: _device.LateReader
    ) -> None:
        self._wire, self._late = wire, late
        rank = wire.transport.rank
        self.neighbors = topology.neighbors(rank)
        self._schedule = [self.neighbors]
        if one_peer:
            self._schedule = [[] if p is None else [p] for p in topology.partners(rank)]
        self._pending: tuple[int, Transfer | None, Transfer | None] | None = None

    def reset(self, cargo: Sequence[Cargo], layout: int, groups: int) -> None:
        """Carry this from now on. No round may be pending."""
        self._cargo = cargo
        self._channels = [each for each in cargo if isinstance(each, Channel)]
        self.headers = Headers(self._wire, self._late, self.neighbors, layout, groups)

    def active(self, step: int) -> list[int]:
        """The peers in the round that follows ``step``."""
        return self._schedule[step % len(self._schedule)]

    def introduce(self, step: int, proposals: list[float]) -> None:
        """Make every pair exact, sending whole vectors only where the two ends differ."""
        values = digest(channel.source for channel in self._channels) if self.neighbors else 0
        differing = self.headers.introduce(self.neighbors, step, proposals, values, step + 1)
        sends, receives = [], []
        for peer in self.neighbors:
            for channel in self._channels:
                if peer in channel.remembered(self.active(step)):
                    own, theirs = channel.pair(peer)
                    own.copy_(channel.source)
                    if peer not in differing:
                        theirs.copy_(channel.source)
                    else:
                        sends.append(Message(peer, channel.source))
                        receives.append(Message(peer, theirs))
        self._wire.wait(self._wire.post(sends, receives), step + 1)

    def start(self, step: int, proposals: list[float]) -> None:
        """Post the round that follows ``step``. The sources must not change until ``finish``."""
        active = self.active(step)
        batches = [each.messages(active, step) for each in self._cargo]
        headers = self.headers.post(active, step, proposals)
        payloads = self._wire.post(
            [message for sends, _ in batches for message in sends],
            [message for _, receives in batches for message in receives],
        )
        self._pending = (step, headers, payloads)

    @torch.no_grad()
    def finish(self) -> None:
        """Wait for the pending round, if there is one."""
        self._wire.require_whole_state()
        if self._pending is None:
            return
        (step, headers, payloads), self._pending = self._pending, None
        with self._wire.all_or_nothing(step):
            self.headers.receive(headers, self.active(step), step)
            self._wire.wait(payloads, step)
            for each in self._cargo:
                each.absorb(self.active(step), step)
