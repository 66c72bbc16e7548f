"""The pairwise exchange: one round with one peer, chunk by chunk, begun and ended in a step."""

from collections import deque
from collections.abc import Iterator, Sequence

from torch import Tensor

from torch_pdopt import _device
from torch_pdopt._exchange.communicator import Communicator
from torch_pdopt._exchange.headers import Headers
from torch_pdopt._transport import Message, Transfer
from torch_pdopt.topology import Topology


class Round:
    """Each chunk leaves as soon as it is ready, so the wire is busy while the next is prepared.

    Attributes:
        number: of the round, from 1 through the run.
        first: whether the edge is new, and its ends have nothing in common to compress against.
        side: 0 at the lower rank, 1 at the higher.
        dual_steps: for each group, once the two ends have agreed.
    """

    def __init__(
        self,
        comm: Communicator,
        headers: Headers,
        peer: int,
        *,
        step: int,
        number: int,
        first: bool,
        introduced: bool,
        proposals: list[float],
    ) -> None:
        self.peer, self.number, self.first = peer, number, first
        self.side = int(comm.transport.rank > peer)
        self._comm, self._headers, self._step = comm, headers, step
        self._expected: deque[tuple[Transfer | None, list[Message]]] = deque()
        self._transfers: deque[tuple[Transfer | None, ...]] = deque()
        self._header = headers.post([peer], step, proposals) if introduced else None
        if not introduced:
            headers.handshake([peer], step, proposals, values=0, during=step)
        self._handshake_done = introduced

    def expect(self, inbox: Sequence[Tensor], is_free: bool) -> None:
        """Name where the next chunk arrives; all chunks are named before the first is sent.

        gloo sends only what it knows to be awaited. So if ``inbox`` holds nothing still needed, the
        peer is told now, before the notice would have to queue behind this rank's own chunks.
        """
        receives = [Message(self.peer, tensor) for tensor in inbox]
        if is_free and self._comm.transport.can_receive_ahead(inbox[0]):
            self._expected.append((self._comm.post([], receives), []))
        else:
            self._expected.append((None, receives))

    def send(self, outgoing: Sequence[Tensor]) -> None:
        """Trade the next chunk."""
        ahead, receives = self._expected.popleft()
        sends = [Message(self.peer, tensor) for tensor in outgoing]
        self._transfers.append((ahead, self._comm.post(sends, receives)))

    def agree(self) -> None:
        """Read the peer's header. Call it once, before the next meeting."""
        if self._handshake_done:
            self._headers.receive(self._header, [self.peer], self._step)
        self.dual_steps = self._headers.dual_steps(self.peer)

    def wait(self) -> None:
        """Wait for the oldest chunk that is still on its way."""
        for transfer in self._transfers.popleft():
            self._comm.wait(transfer, self._step)


class Neighbors:
    """Whom a rank meets in each round, and what it already has in common with them.

    Attributes:
        met: the ranks with which it shares a reference.
    """

    def __init__(
        self, comm: Communicator, topology: Topology, deferred: _device.DeferredChecks
    ) -> None:
        self._comm, self._deferred = comm, deferred
        self._partners = topology.partners(comm.transport.rank)
        self.ranks, self.matchings = topology.neighbors(comm.transport.rank), len(self._partners)
        self._layout: int | None = None

    def reset(self, layout: int, groups: int) -> None:
        """Start afresh, with messages that have this ``layout``."""
        if layout != self._layout:
            self._layout, self._handshake_done = layout, set[int]()
        self.met: set[int] = set()
        self._headers = Headers(self._comm, self._deferred, self.ranks, layout, groups)

    def partner(self, number: int) -> int | None:
        return self._partners[(number - 1) % self.matchings]

    def knows(self, peer: int) -> bool:
        """If not, a meeting begins by waiting for the peer, to check that their messages fit."""
        return peer in self.met and peer in self._handshake_done

    def meetings(self, step: int, rounds: range, proposals: list[float]) -> Iterator[Round]:
        for number in rounds:
            if (peer := self.partner(number)) is not None:
                first, introduced = peer not in self.met, self.knows(peer)
                self.met.add(peer)
                self._handshake_done.add(peer)
                yield Round(
                    self._comm,
                    self._headers,
                    peer,
                    step=step,
                    number=number,
                    first=first,
                    introduced=introduced,
                    proposals=proposals,
                )
