"""One block of a bucket, and the two things that a step does to it."""

from typing import Any

from torch import Tensor

from torch_pdopt import _device
from torch_pdopt._core.gradients.finite import GradientCheck
from torch_pdopt._core.gradients.preconditioner import Terms
from torch_pdopt._core.kernels import Scalar, Scratch, add, corrected, place
from torch_pdopt._core.pairwise.context import BucketContext, StepPlan
from torch_pdopt._core.pairwise.rule import Buffers, Rule
from torch_pdopt._core.pairwise.scalars import DualSteps
from torch_pdopt._exchange.sliced_mean import WeightMean
from torch_pdopt._exchange.trade import MeanTrade, WeightTrade
from torch_pdopt._flat import Block, Gradients


def _update(
    rule: type[Rule],
    x: Tensor,
    state: Buffers,
    gradient: Tensor,
    dual: Tensor | None,
    skip: Tensor | None,
    shrinkage: Scalar | None,
    k: Any,
    scratch: Scratch,
) -> None:
    """The kernel of a rank's own step."""
    h = corrected(gradient, dual, skip, scratch[0])
    if shrinkage is not None:
        add(x, x, shrinkage, x)
    rule.step(x, state, h, k, scratch)


def _apply_average(
    rule: type[Rule],
    target: Tensor,
    in_place: bool,
    state: Buffers,
    dual: Tensor | None,
    dual_step: Scalar,
    discount: Scalar | None,
    k: Any,
    weights: WeightTrade,
    traded: MeanTrade | None,
    spare: Tensor | None,
) -> None:
    """The kernel of a round. ``target`` is ``x`` if that is ``in_place``, or else takes the gap."""
    gap = weights.gap()
    if dual is not None:  # Its step has the weight that both ends have agreed on.
        rule.update_dual(dual, gap, dual_step, None if traded is None else traded.mean(spare), k)
    if discount is not None:
        add(gap, gap, discount, gap)
    if in_place:
        target.sub_(gap, alpha=0.5)
    else:
        target.copy_(gap)
    rule.damp(state, gap, k, spare)
    if traded is not None:
        rule.apply_trade(state, traded, k, spare)


class Chunk:
    """A step calls ``update``, and each of its rounds ``apply_average``.

    Attributes:
        in_place: whether ``x`` is the parameters' own memory, and not a copy that was gathered.
        scratch: two temporaries, which the chunks of a bucket share.
    """

    def __init__(self, context: BucketContext, block: Block) -> None:
        self.context = context
        self.block = block
        bucket = context.bucket
        self.bucket = bucket
        self.params = [bucket.params[piece.param] for piece in block.pieces]
        self.in_place = bucket.in_place(block)
        self.scratch = bucket.stage("gap", block), bucket.stage("spare", block)
        self._rule = type(context.rule)
        self._rows = context.row_groups[block]
        flats = {name: bucket.buffers.get(name) for name in (*self._rule.buffers, "dual")}
        flats["cached_denominator"] = context.cached_denominator
        self._state = {name: self.part(flat) for name, flat in flats.items() if flat is not None}
        self._dual = self._state.pop("dual", None)
        self._probe = context.meter.probes[block] if context.meter else None
        self._state.update(self._probe.shares if self._probe else {})
        self._update = _update
        self._apply_average = _apply_average
        self._kernel_scratch: Scratch = self.scratch
        if context.compiled:
            self._update = _device.compiled(_update, None)
            self._apply_average = _device.compiled(_apply_average, None)
            self._kernel_scratch = None, None

    def part(self, flat: Tensor) -> Tensor:
        """This chunk of one of the bucket's buffers."""
        return self.bucket.split(flat)[self.block]

    def update(self, plan: StepPlan, gradients: Gradients, check: GradientCheck) -> Tensor:
        """Take the rank's own step. Returns the new ``x``, valid until another chunk is opened."""
        bucket = self.bucket
        block = self.block
        preconditioner = self.context.preconditioner
        x = bucket.open(block)
        gradient = bucket.block_of(gradients, block)
        if self._probe is not None:
            self._probe.sample_gradient(gradient)
        unscale: Scalar | None = check.unscale
        if plan.maximize:
            unscale = -1.0 if unscale is None else -unscale
        unscale, skip = place((unscale, check.skip), bucket, compiled=False)
        weight_decay, shrinkage, _, k = plan.scalars(self._rows)
        weight_decay = bucket.masked_decay(weight_decay, gradients, block, self._rule.buffers)
        shrinkage = bucket.masked_decay(shrinkage, gradients, block, self._rule.buffers)
        terms = Terms(unscale, weight_decay, plan.centering, self._dual, skip, plan.learns)
        gradient = preconditioner(block, gradient, x, terms, *self.scratch)
        # With deflation, the preconditioner has already dealt with the dual and with an overflow.
        dual, skip = (None, None) if preconditioner.directions else (self._dual, skip)
        if self._probe is not None:
            self._probe.sample_h(gradient, dual, skip)
        self._update(
            self._rule, x, self._state, gradient, dual, skip, shrinkage, k, self._kernel_scratch
        )
        bucket.commit(block)
        return x

    def apply_average(
        self,
        plan: StepPlan,
        weights: WeightTrade,
        traded: MeanTrade | None,
        dual_steps: DualSteps,
        dual_weight: int,
    ) -> None:
        """Apply a round whose messages have arrived."""
        scalars = plan.scalars(self._rows)
        weights.unpack()
        self._apply_average(
            self._rule,
            self.bucket.open(self.block) if self.in_place else self.scratch[0],
            self.in_place,
            self._state,
            self._dual if dual_weight else None,
            self._rows.select(dual_steps, dual_weight / 2),
            scalars.discount,
            scalars.k,
            weights,
            traded,
            self._kernel_scratch[1],
        )
        if not self.in_place:
            self.bucket.add_staged(self.block, "gap", -0.5)

    def cancel_excess(
        self,
        plan: StepPlan,
        weights: WeightMean,
        mean: Tensor | None,
        dual_steps: DualSteps,
        dual_weight: int,
    ) -> None:
        """Move the dual of this rank's slice by ``weights.excess``, so that the duals sum to zero.

        ``mean`` is that of the traded buffer, on the same slice.
        """

        def of_slice(scalar: Any) -> Any:
            is_column = isinstance(scalar, Tensor) and scalar.ndim
            return scalar[weights.own.rows] if is_column else scalar

        if self._dual is not None and dual_weight:
            dual_step = of_slice(self._rows.select(dual_steps, dual_weight / 2))
            k = plan.scalars(self._rows).k
            self._rule.update_dual(
                of_slice(self._dual), weights.excess, dual_step, mean, type(k)(*map(of_slice, k))
            )
