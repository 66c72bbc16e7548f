"""How deflation's ``S`` travels with an overlapped exchange."""

from collections.abc import Sequence

import torch

from torch_pdopt._core.gradients.deflation import Directions, SketchTrade
from torch_pdopt._core.schedule import RoundSchedule
from torch_pdopt._exchange.channels import Payload
from torch_pdopt._transport import Message


class Sketch(Payload):
    """Trades ``S`` with one neighbour after each learning step, and then renews ``U``.

    Args:
        partners: the neighbour in each matching, if this rank has one.
        joined: the step at which the parameters did.
    """

    def __init__(
        self, directions: Directions, partners: Sequence[int | None], joined: int, narrow: bool
    ) -> None:
        self._directions, self._partners = directions, partners
        self._joined, self._narrow = joined, narrow
        self._workspace = torch.empty_like(directions.sketch)
        self._trade: SketchTrade | None = None

    def learns(self, step: int) -> bool:
        return RoundSchedule(len(self._partners)).learns(step, self._joined)

    def messages(self, active: Sequence[int], step: int) -> tuple[list[Message], list[Message]]:
        peer = self._partners[step % len(self._partners)]
        if peer is None or not self.learns(step):
            return [], []
        self._trade = SketchTrade(self._directions, self._workspace, self._narrow)
        return [Message(peer, self._trade.own)], [Message(peer, self._trade.theirs)]

    def absorb(self, active: Sequence[int], step: int) -> None:
        if self._trade is not None:
            self._trade.finish()
            self._trade = None
        if self.learns(step):
            self._directions.renew()
