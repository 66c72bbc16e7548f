"""How deflation's ``S`` travels with an overlapped exchange."""

from collections.abc import Callable, Sequence

import torch
from torch import Tensor

from torch_pdopt._core.gradients.deflation import Directions
from torch_pdopt._exchange.channels import Channel
from torch_pdopt._transport import Message


class SketchChannel(Channel):
    """Trades ``S`` with one neighbour after each learning step, and then renews ``U``.

    Args:
        partners: the neighbour in each matching, if this rank has one.
    """

    def __init__(
        self,
        directions: Directions,
        partners: Sequence[int | None],
        learns: Callable[[int], bool],
        narrow: bool,
    ) -> None:
        self._directions, self._partners = directions, partners
        self._learns, self._narrow = learns, narrow
        self._room = torch.empty_like(directions.sketch)
        self._travelling: tuple[Tensor, Tensor] | None = None
        self.source = directions.sketch[:0]  # the two ends need nothing in common at the start

    def pair(self, peer: int) -> tuple[Tensor, Tensor]:
        raise NotImplementedError

    def remembered(self, active: Sequence[int]) -> Sequence[int]:
        return ()

    def messages(self, active: Sequence[int], step: int) -> tuple[list[Message], list[Message]]:
        peer = self._partners[step % len(self._partners)]
        if peer is None or not self._learns(step):
            return [], []
        own, theirs = self._travelling = self._directions.as_messages(self._room, self._narrow)
        return [Message(peer, own)], [Message(peer, theirs)]

    def absorb(self, active: Sequence[int], step: int) -> None:
        if self._travelling is not None:
            self._directions.meet(*self._travelling)
            self._travelling = None
        if self._learns(step):
            self._directions.renew()
