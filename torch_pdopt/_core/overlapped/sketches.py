"""How deflation's ``S`` travels with an overlapped exchange."""

from collections.abc import Sequence

from torch_pdopt._core.gradients.deflation import Directions
from torch_pdopt._core.schedule import RoundSchedule
from torch_pdopt._exchange.channels import Payload
from torch_pdopt._exchange.edges import PairMean
from torch_pdopt._transport import Message


class Sketch(Payload):
    """Trades ``S`` with one neighbour after each learning step, and then renews ``U``.

    Args:
        partners: the neighbour in each matching, if this rank has one.
        joined: the step at which the parameters joined the optimizer.
    """

    def __init__(
        self, directions: Directions, trade: PairMean, partners: Sequence[int | None], joined: int
    ) -> None:
        self._directions = directions
        self._trade = trade
        self._partners = partners
        self._joined = joined

    def learns(self, step: int) -> bool:
        return RoundSchedule(len(self._partners)).learns(step, self._joined)

    def _peer_after(self, step: int, active: Sequence[int]) -> int | None:
        peer = self._partners[step % len(self._partners)]
        return peer if self.learns(step) and peer in active else None

    def messages(self, active: Sequence[int], step: int) -> tuple[list[Message], list[Message]]:
        if (peer := self._peer_after(step, active)) is None:
            return [], []
        self._trade.encode(self._directions.sketch)
        return [Message(peer, self._trade.own)], [Message(peer, self._trade.theirs)]

    def absorb(self, active: Sequence[int], step: int) -> None:
        if self._peer_after(step, active) is not None:
            self._trade.apply()
        if self.learns(step):
            self._directions.renew()
