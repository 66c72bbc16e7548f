"""The overlapped exchange: started at the end of one step, finished in the next."""

from collections.abc import Sequence

import torch

from torch_pdopt._exchange.channels import Channel, Payload
from torch_pdopt._exchange.collectives import digest
from torch_pdopt._exchange.communicator import Communicator
from torch_pdopt._exchange.headers import Headers, HeaderTrade
from torch_pdopt._exchange.links import PeerSchedule
from torch_pdopt._profiling import span
from torch_pdopt._transport import Message, Transfer


class OverlappedExchange:
    """Moves the channels' vectors along the edges of one rank, a round after each step.

    Attributes:
        heard: the headers of the last round that has finished.
    """

    def __init__(self, comm: Communicator, schedule: PeerSchedule) -> None:
        self._comm = comm
        self.schedule = schedule
        self.neighbors = schedule.neighbors
        self._pending: tuple[int, HeaderTrade, Transfer | None] | None = None

    def reset(self, payloads: Sequence[Payload], layout: int, groups: int) -> None:
        """Carry this from now on. No round may be pending."""
        self._payloads = payloads
        self._channels = [each for each in payloads if isinstance(each, Channel)]
        self._headers = Headers(self._comm, layout, groups)
        ranks = self._comm.transport.rank, *self.neighbors
        self._silence = {str(rank): [0.0] * groups for rank in ranks}
        self.load_proposals(self._silence)

    def proposals(self) -> dict[str, list[float]]:
        """The dual steps last heard. A checkpoint must have the same keys at every step."""
        return {**self._silence, **self.heard.proposals()}

    def load_proposals(self, proposals: dict[str, list[float]]) -> None:
        self.heard = self._headers.restore({rank: proposals[rank] for rank in self._silence})

    def active(self, step: int) -> list[int]:
        """The peers in the round that follows ``step``."""
        return self.schedule.reachable(self.schedule.in_turn(step), step)

    def handshake(self, step: int, proposals: list[float]) -> None:
        """Make every pair exact, sending whole vectors only where the two ends differ."""
        values = digest(channel.source for channel in self._channels) if self.neighbors else 0
        self.heard = self._headers.handshake(self.neighbors, step, proposals, values, step + 1)
        differing = self.heard.differing()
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
        self._comm.wait(self._comm.post(sends, receives), step + 1)
        for channel in self._channels:
            channel.introduced()

    def start(self, step: int, proposals: list[float]) -> None:
        """Post the round that follows ``step``. The sources must not change until ``finish``."""
        active = self.active(step)
        with span("encode"):
            batches = [each.messages(active, step) for each in self._payloads]
        headers = self._headers.post(active, step, proposals)
        transfer = self._comm.post(
            [message for sends, _ in batches for message in sends],
            [message for _, receives in batches for message in receives],
        )
        self._pending = (step, headers, transfer)

    @torch.no_grad()
    def finish(self) -> None:
        """Wait for the pending round, if there is one."""
        self._comm.require_whole_state()
        if self._pending is None:
            return
        step, self.heard, transfer = self._pending
        self._pending = None
        with self._comm.updating(step):
            self.heard.wait()
            self._comm.wait(transfer, step)
            with span("decode"):
                for each in self._payloads:
                    each.absorb(self.active(step), step)

    @torch.no_grad()
    def decode(self) -> None:
        """Do now what the channels have left for the next update."""
        for channel in self._channels:
            channel.decode()
