"""The messages of one round with one peer, begun and ended in a step."""

from collections import deque
from collections.abc import Sequence

from torch import Tensor

from torch_pdopt._exchange.communicator import Communicator
from torch_pdopt._exchange.headers import Headers
from torch_pdopt._transport import Message, Transfer


class PeerStream:
    """A header and then chunk after chunk, in both directions.

    Args:
        handshake: wait for the peer's header first, to check that the messages will fit.

    Attributes:
        side: 0 at the lower rank, 1 at the higher.
    """

    def __init__(
        self,
        comm: Communicator,
        headers: Headers,
        peer: int,
        step: int,
        proposals: list[float],
        handshake: bool,
    ) -> None:
        self.peer, self.side = peer, int(comm.transport.rank > peer)
        self._comm, self._headers, self._step = comm, headers, step
        self._expected: deque[tuple[Transfer | None, list[Message]]] = deque()
        self._transfers: deque[tuple[Transfer | None, ...]] = deque()
        self._handshake = handshake
        if handshake:
            headers.handshake([peer], step, proposals, values=0, during=step)
        else:
            self._header = headers.post([peer], step, proposals)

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

    def read_header(self) -> list[float] | Tensor:
        """The dual steps that the two ends agree on. Call it once, before the next round."""
        if not self._handshake:
            self._headers.receive(self._header, [self.peer], self._step)
        return self._headers.dual_steps(self.peer)

    def wait(self) -> None:
        """Wait for the oldest chunk that is still on its way."""
        for transfer in self._transfers.popleft():
            self._comm.wait(transfer, self._step)
