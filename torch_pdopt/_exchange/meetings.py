"""The pairwise exchange: one round with one peer, chunk by chunk, begun and ended in a step."""

from collections import deque
from collections.abc import Sequence

from torch import Tensor

from torch_pdopt._exchange.headers import Headers
from torch_pdopt._exchange.wire import Wire
from torch_pdopt._transport import Message, Transfer


class Meeting:
    """Each chunk leaves as soon as it is ready, so the wire is busy while the next is prepared.

    Attributes:
        number: of the round, from 1 through the run.
        first: whether the edge is new, and its ends have nothing in common to compress against.
        side: 0 at the lower rank, 1 at the higher.
    """

    def __init__(
        self,
        wire: Wire,
        headers: Headers,
        peer: int,
        *,
        step: int,
        number: int,
        first: bool,
        proposals: list[float],
    ) -> None:
        self.peer, self.number, self.first = peer, number, first
        self.side = int(wire.transport.rank > peer)
        self._wire, self._headers, self._step, self._groups = wire, headers, step, len(proposals)
        self._expected: deque[tuple[Transfer | None, list[Message]]] = deque()
        self._transfers: deque[tuple[Transfer | None, ...]] = deque()
        if first:
            headers.introduce([peer], step, proposals, values=0, during=step)
        else:
            self._header = headers.post([peer], step, proposals)

    def expect(self, inbox: Sequence[Tensor], is_free: bool) -> None:
        """Name where the next chunk arrives; all chunks are named before the first is sent.

        gloo sends only what it knows to be awaited. So if ``inbox`` holds nothing still needed, the
        peer is told now, before the notice would have to queue behind this rank's own chunks.
        """
        receives = [Message(self.peer, tensor) for tensor in inbox]
        if is_free and self._wire.transport.can_receive_ahead(inbox[0]):
            self._expected.append((self._wire.post([], receives), []))
        else:
            self._expected.append((None, receives))

    def send(self, outgoing: Sequence[Tensor]) -> None:
        """Trade the next chunk."""
        ahead, receives = self._expected.popleft()
        sends = [Message(self.peer, tensor) for tensor in outgoing]
        self._transfers.append((ahead, self._wire.post(sends, receives)))

    def dual_steps(self) -> list[float | Tensor]:
        """What the two ends agree on for each group. Call it once, before the next meeting."""
        if not self.first:
            self._headers.receive(self._header, [self.peer], self._step)
        return [self._headers.dual_step(self.peer, group) for group in range(self._groups)]

    def wait(self) -> None:
        """Wait for the oldest chunk that is still on its way."""
        for transfer in self._transfers.popleft():
            self._wire.wait(transfer, self._step)
