"""One pairwise step. It works chunk by chunk, so that a chunk stays in the cache meanwhile.

It goes over the chunks twice, from the last layer to the first. On the right are the names that
appear in ``torch.profiler``::

    for each chunk:   Chunk.update → Rule.step                    pdopt::update
                      Round.send                                  pdopt::encode
    for each chunk:   Round.apply waits for it                    pdopt::wait
                      Chunk.apply_average → Rule.damp             pdopt::decode
    at the end:       deflation's directions, then prox

With ``step_in_backward``, gradient hooks drive the first pass. With ``topology="all"``, a pass in
between (``pdopt::average``) averages this rank's slice of each chunk and sends the result. With a
``delay`` there is one pass, which applies an older round between the update and the sending. With
``compile=True``, updating and encoding stay two kernels, because fusing them is slower.
"""

from collections import deque
from collections.abc import Callable, Sequence
from typing import Any

from torch_pdopt import _device
from torch_pdopt._core.gradients.finite import GradientCheck
from torch_pdopt._core.pairwise.chunk import Chunk
from torch_pdopt._core.pairwise.context import BucketContext, Plans
from torch_pdopt._core.pairwise.exchange import PairwiseExchange
from torch_pdopt._core.pairwise.round import Round
from torch_pdopt._core.pairwise.rule import Rates
from torch_pdopt._core.proximal import apply_prox, is_elementwise
from torch_pdopt._core.settings import Settings
from torch_pdopt._flat import Gradients
from torch_pdopt._profiling import span

ProxStep = Callable[[Any, list[BucketContext], Rates], None]
"""Applies a group's proximal operator to that group's buckets."""


class Step:
    """Call ``advance`` until no chunk is waiting, and then ``finish``.

    Args:
        chunks: in the order that all ranks share.
    """

    def __init__(
        self,
        number: int,
        chunks: Sequence[Chunk],
        groups: list[dict[str, Any]],
        plans: Plans,
        exchange: PairwiseExchange,
        take_prox_step: ProxStep,
    ) -> None:
        rounds = exchange.schedule.rounds_after(number)
        self._take_prox_step = take_prox_step
        self.waiting = deque(chunks)
        self.has_advanced = False
        self._number = number
        self._later_rounds = rounds[1:]
        self._groups = groups
        self._plans = plans
        self._exchange = exchange
        self._rates: dict[int, Rates] = {}
        for plan in plans.values():
            self._rates.update(plan.rates)
        self._proposals = [0.0] * len(groups)
        for group, rates in self._rates.items():
            self._proposals[group] = rates.dual_step
        self._due = self._take_due_round()
        self._round = exchange.open(number, rounds[0], self._proposals) if rounds else None

    def _take_due_round(self) -> Round | None:
        """The delayed round to apply in this step."""
        in_flight = self._exchange.in_flight
        delay = self._exchange.schedule.delay
        for sent in in_flight:
            if _step_of_answer(sent, delay) == self._number:
                sent.answer(self._plans)
        is_due = in_flight and in_flight[0].step + delay == self._number
        return in_flight.popleft() if is_due else None

    def advance(self, gradients: Gradients, check: GradientCheck) -> None:
        """Update the next chunk from its bucket's gradients, apply what is due, and send it."""
        chunk = self.waiting.popleft()
        self.has_advanced = True
        with span("update"):
            x = chunk.update(self._plans[chunk.context], gradients, check)
        if self._due is not None and chunk in self._due.chunks:
            self._due.apply(chunk, self._plans)
            x = chunk.bucket.open(chunk.block)
        if self._round is not None and chunk in self._round.chunks:
            self._round.send(chunk, x)

    def finish(self) -> None:
        """Apply the rounds that have no delay, or leave the new one in flight."""
        if self._exchange.schedule.delay:
            if self._due is not None:
                self._due.finish()
            self._update_statistics()
            if self._round is not None:
                self._round.send_sketches()
                self._exchange.in_flight.append(self._round)
        else:
            if self._round is not None:
                self._complete(self._round)
            for number in self._later_rounds:
                self._run_later_round(number)
            self._update_statistics()
        self._update_groups()

    def _run_later_round(self, number: int) -> None:
        if (later := self._exchange.open(self._number, number, self._proposals)) is not None:
            for chunk in later.chunks:
                later.send(chunk, chunk.bucket.open(chunk.block))
            self._complete(later)

    def _complete(self, sent: Round) -> None:
        sent.send_sketches()
        sent.answer(self._plans)
        for chunk in sent.chunks:
            sent.apply(chunk, self._plans)
        sent.finish()

    def _update_statistics(self) -> None:
        for context in self._plans:
            directions = context.preconditioner.directions
            if directions and context.renews(self._number):
                directions.renew()
            if context.meter is not None:
                context.meter.update(self._number - context.bucket.joined)

    def _update_groups(self) -> None:
        """Take the proximal step, and note the largest rate so far."""
        for number, group in enumerate(self._groups):
            used = self._rates.get(number)
            if used is not None and group["prox"] is not None:
                own = [context for context in self._plans if context.bucket.group == number]
                self._take_prox_step(group["prox"], own, used)
            group["lr_peak"] = max(group["lr_peak"], (used or Settings(group, 1)).lr)


def _step_of_answer(sent: Round, delay: int) -> int:
    """A second hop leaves half way through a delay."""
    return sent.step + (delay + 1) // 2


def apply_early(exchange: PairwiseExchange, plans: Plans, steps_taken: int) -> None:
    """Apply all the rounds in flight now, between two steps."""
    while exchange.in_flight:
        sent = exchange.in_flight.popleft()
        if _step_of_answer(sent, exchange.schedule.delay) > steps_taken:
            sent.answer(plans)
        for chunk in sent.chunks:
            sent.apply(chunk, plans)
        sent.finish()


def prox_without_padding(prox: Any, contexts: list[BucketContext], now: Rates) -> None:
    """A group with a proximal operator has its buckets to itself. It must not see their padding."""
    buckets = [context.bucket for context in contexts]
    if is_elementwise(prox):
        for bucket in buckets:
            for block in bucket.blocks:
                prox.apply_(bucket.open(block).view(-1)[: block.used], now.prox_step)
                bucket.commit(block)
        return
    layouts, flats = zip(*(context.unpadded for context in contexts), strict=True)
    held = [tensor for bucket in buckets for tensor in bucket.held()]
    views = [v for layout, flat in zip(layouts, flats, strict=True) for v in layout.views(flat)]
    _device.copy_each(views, held)
    apply_prox(prox, layouts, list(flats), now.prox_step)
    _device.copy_each(held, views)
