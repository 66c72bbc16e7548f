"""One pairwise step, as sweeps that finish with each chunk while it is cached."""

from collections import deque
from collections.abc import Iterator, Mapping, Sequence
from typing import Any

import torch
from torch import Tensor

from torch_pdopt._core.gradients.deflation import Directions
from torch_pdopt._core.gradients.finite import GradientCheck
from torch_pdopt._core.pairwise.chunk import BucketContext, Chunk, StepPlan
from torch_pdopt._core.state.bucket import apply_prox, is_elementwise
from torch_pdopt._exchange.pairwise import Round
from torch_pdopt._flat import Gradients


class Step:
    """Call ``advance`` until no chunk is waiting, and then ``finish``.

    Args:
        chunks: in the order that both ends of an edge share.
        meetings: opens this step's rounds, one at a time.
    """

    def __init__(
        self,
        chunks: Sequence[Chunk],
        orders: Mapping[BucketContext, StepPlan],
        meetings: Iterator[Round],
    ) -> None:
        self.waiting, self.orders, self._meetings = deque(chunks), orders, meetings
        self._shared = [chunk for chunk in chunks if chunk.kit.references]
        self._meeting = self._open_meeting(is_free=True)

    def advance(self, gradients: Gradients, check: GradientCheck) -> None:
        """Update the next chunk from its bucket's gradients, and send it."""
        chunk = self.waiting.popleft()
        x, orders = chunk.bucket.open(chunk.block), self.orders[chunk.kit]
        chunk.descend(x, orders, gradients, check)
        if self._meeting is not None and chunk.kit.references:
            chunk.send(x, orders, self._meeting)
        chunk.bucket.commit(chunk.block)

    def finish(self) -> None:
        """Take in what the peer sent. With several rounds, the same sweep sends the next."""
        learning = [kit for kit, orders in self.orders.items() if orders.learns]
        while (meeting := self._meeting) is not None:
            sketches = [_send_sketch(kit, meeting) for kit in learning if kit.references]
            meeting.agree()
            self._meeting = self._open_meeting(is_free=False)
            for chunk in self._shared:
                meeting.wait()
                chunk.settle(orders := self.orders[chunk.kit], meeting)
                if self._meeting is not None:
                    chunk.send(chunk.bucket.open(chunk.block), orders, self._meeting)
            for directions, own, theirs in sketches:
                meeting.wait()
                directions.meet(own, theirs)
        for kit in learning:
            _directions(kit).renew()

    def _open_meeting(self, is_free: bool) -> Round | None:
        """A later round is not free: it finds the messages of the one before still unread."""
        if (meeting := next(self._meetings, None)) is not None:
            for chunk in self._shared:
                chunk.expect(self.orders[chunk.kit], meeting, is_free)
        return meeting


def _directions(kit: BucketContext) -> Directions:
    assert kit.preconditioner.directions is not None
    return kit.preconditioner.directions


def _send_sketch(kit: BucketContext, meeting: Round) -> tuple[Directions, Tensor, Tensor]:
    directions = _directions(kit)
    # U is about to be made anew from S, so until then its memory can hold the messages.
    own, theirs = directions.as_messages(directions.basis, narrow=kit.compressor is not None)
    meeting.expect([theirs], is_free=False)
    meeting.send([own])
    return directions, own, theirs


def apply_proxes(groups: list[dict[str, Any]], orders: Mapping[BucketContext, StepPlan]) -> None:
    """End a step. A group with a proximal operator has its buckets to itself."""
    by_group: dict[int, list[BucketContext]] = {}
    for kit in orders:
        if groups[kit.bucket.group]["prox"] is not None:
            by_group.setdefault(kit.bucket.group, []).append(kit)
    for number, kits in by_group.items():
        prox, step_size = groups[number]["prox"], orders[kits[0]].coefficients[number].prox_step
        if is_elementwise(prox):
            for bucket, block in ((kit.bucket, b) for kit in kits for b in kit.bucket.blocks):
                prox.apply_(bucket.open(block).view(-1)[: block.used], step_size)
                bucket.commit(block)
            continue
        layouts, flats = zip(*(kit.unpadded for kit in kits), strict=True)
        held = [tensor for kit in kits for tensor in kit.bucket.held()]
        views = [
            view for layout, flat in zip(layouts, flats, strict=True) for view in layout.views(flat)
        ]
        torch._foreach_copy_(views, held)
        apply_prox(prox, layouts, list(flats), step_size)
        torch._foreach_copy_(held, views)
