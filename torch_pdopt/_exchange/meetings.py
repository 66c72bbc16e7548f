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
        self._transfers: deque[Transfer | None] = deque()
        if first:
            headers.introduce([peer], step, proposals, values=0, during=step)
        else:
            self._header = headers.post([peer], step, proposals)

    def post(self, pairs: Sequence[tuple[Tensor, Tensor]]) -> None:
        """Trade one chunk: each pair is what to send, and where to receive its counterpart."""
        sends, receives = (
            [Message(self.peer, t) for t in side] for side in zip(*pairs, strict=True)
        )
        self._transfers.append(self._wire.post(sends, receives))

    def dual_steps(self) -> list[float | Tensor]:
        """What the two ends agree on for each group. Call it once, before the next meeting."""
        if not self.first:
            self._headers.receive(self._header, [self.peer], self._step)
        return [self._headers.dual_step(self.peer, group) for group in range(self._groups)]

    def wait(self) -> None:
        """Wait for the oldest chunk that is still on its way."""
        self._wire.wait(self._transfers.popleft(), self._step)
