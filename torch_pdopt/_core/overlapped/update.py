"""Drives the rule over a bucket, block by block, eagerly or compiled."""

from collections.abc import Callable, Iterator
from typing import Any

import torch
from torch import Tensor

from torch_pdopt import _device
from torch_pdopt._core.gradients.finite import GradientCheck
from torch_pdopt._core.gradients.preconditioner import Preconditioner, Terms
from torch_pdopt._core.kernels import Scratch, place
from torch_pdopt._core.overlapped import rules
from torch_pdopt._core.overlapped.coefficients import Coefficients
from torch_pdopt._core.overlapped.features import HISTORY
from torch_pdopt._core.state.bucket import Bucket
from torch_pdopt._flat import Block, Gradients
from torch_pdopt._profiling import span


class Update:
    """One step of one bucket.

    Args:
        leak: what the previous step asked of this one.
        lookahead: the ``η`` that the parameters were formed with.
        age: the number of this step, counted from when the bucket's parameters joined.
        preconditioner, learns: for centering and deflation.
    """

    def __init__(
        self,
        bucket: Bucket,
        edges: list[rules.Edge],
        now: Coefficients,
        check: GradientCheck,
        *,
        leak: float = 0.0,
        lookahead: float = 0.0,
        age: int = 1,
        compiled: bool = False,
        preconditioner: Preconditioner | None = None,
        learns: bool = False,
    ) -> None:
        self.bucket = bucket
        self._compiled = compiled
        unit = edges[0].weight if edges else 0.0
        shared = self._share_one_dual_step(edges)
        beta2, eps = now.adam or (0.0, 0.0)
        scalars = rules.Scalars(
            descent=-now.step_size,
            attraction=-now.mixing * unit,
            smoothing=-now.smoothing,
            averaging=now.averaging,
            inertia=now.inertia,
            lookahead=now.lookahead,
            keep=now.keep,
            heavy_ball=now.heavy_ball,
            moment_rate=(1 - beta2) / (1 - beta2**age),
            eps=eps,
            dual_step=edges[0].dual_step if shared else None,
            retention=1 - leak if leak else None,
            overshoot=now.inertia - lookahead or None,
            weight_decay=now.weight_decay or None,
            shrinkage=-now.shrinkage or None,
            unscale=check.unscale,
            skip=check.skip,
        )
        self._preconditioner = (
            preconditioner
            if preconditioner and (now.centering or preconditioner.directions)
            else None
        )
        self._scalars = rules.Scalars(*place(scalars, bucket, compiled))
        self._centering = now.centering
        self._learns = learns
        # The scalars have absorbed the first edge's weight, and a dual step that all edges share.
        self._edges = []
        for edge in edges:
            own = edge.weight / unit, None if shared else edge.dual_step
            weight, dual_step = place(own, bucket, compiled)
            self._edges.append(edge._replace(weight=weight, dual_step=dual_step))

    @staticmethod
    def _share_one_dual_step(edges: list[rules.Edge]) -> bool:
        """If so, ``μ += a·D`` replaces a pass for each edge."""
        if any(edge.scales or isinstance(edge.dual_step, Tensor) for edge in edges):
            return False
        return len({(edge.weight, edge.dual_step) for edge in edges}) == 1

    def _states(self) -> Iterator[tuple[Block, rules.Vectors]]:
        """Each block's state in turn. What the caller writes to ``point`` is then committed."""
        bucket = self.bucket
        flats = [bucket.buffers.get(name) for name in rules.Vectors._fields[1:]]
        for block in bucket.blocks:
            buffers: list[Any] = [f if f is None else bucket.split(f)[block] for f in flats]
            yield block, rules.Vectors(bucket.open(block), *buffers)
            bucket.commit(block)

    def _edges_over(self, block: Block) -> list[rules.Edge]:
        def part(flat: Tensor) -> Tensor:
            return self.bucket.split(flat)[block]

        return [
            edge._replace(
                own=part(edge.own),
                theirs=part(edge.theirs),
                scales=edge.scales and (part(edge.scales[0]), part(edge.scales[1])),
            )
            for edge in self._edges
        ]

    def descend(self, gradients: Gradients, finish: bool) -> None:
        """Take the gradient step. ``finish`` says that nothing else comes before the look-ahead."""
        kernel = self._kernel(rules.advance if finish else rules.descend)
        with span("update"):
            for block, state in self._states():
                gradient = self.bucket.block_of(gradients, block)
                edges = self._edges_over(block)
                k = self._scalars_over(block, gradients)
                if self._preconditioner is not None:
                    gradient, state = self._precondition(
                        self._preconditioner, block, gradient, state, edges, k
                    )
                    k = k._replace(unscale=None, weight_decay=None)
                kernel(state, edges, gradient, k, self._kernel_scratch(block))

    def mix(self, finish: bool) -> None:
        """Move towards the neighbours, after a gradient step that had no edges."""
        kernel = self._kernel(rules.mix_and_look_ahead if finish else rules.mix)
        with span("update"):
            for block, state in self._states():
                kernel(state, self._edges_over(block), self._scalars, self._kernel_scratch(block))

    def _kernel(self, rule: Callable[..., None]) -> Callable[..., None]:
        return _device.compiled(rule) if self._compiled else rule

    def _scalars_over(self, block: Block, gradients: Gradients) -> rules.Scalars:
        """Weights that no rank uses do not decay."""
        k = self._scalars
        return k._replace(
            weight_decay=self.bucket.masked_decay(k.weight_decay, gradients, block, HISTORY),
            shrinkage=self.bucket.masked_decay(k.shrinkage, gradients, block, HISTORY),
        )

    def _kernel_scratch(self, block: Block) -> Scratch:
        return (None, None) if self._compiled else self._scratch(block)

    def _scratch(self, block: Block) -> tuple[Tensor, Tensor]:
        return self.bucket.stage("first", block), self.bucket.stage("second", block)

    def _precondition(
        self,
        preconditioner: Preconditioner,
        block: Block,
        gradient: Tensor,
        state: rules.Vectors,
        edges: list[rules.Edge],
        k: rules.Scalars,
    ) -> tuple[Tensor, rules.Vectors]:
        """The preconditioned gradient, and the state that is left for the rule to deal with."""
        scratch = self._scratch(block)
        dual = None
        # A dual that bypasses a local momentum stays outside: through it, its sign would reverse.
        if preconditioner.directions and state.dual is not None and state.momentum_buffer is None:
            rules.update_dual(state.dual, edges, k, scratch)
            dual = torch.mul(state.dual, k.keep, out=scratch[1])
            state = state._replace(dual=None)
        terms = Terms(k.unscale, k.weight_decay, self._centering, dual, k.skip, self._learns)
        out = self.bucket.stage("preconditioned", block)
        return preconditioner(block, gradient, state.point, terms, out, scratch[0]), state

    def look_ahead(self) -> None:
        """The parameters must hold the proximal operator's argument, if there is a velocity."""
        for _, state in self._states():
            if state.velocity is not None:  # It includes the operator's own move.
                state.velocity.sub_(state.point.sub_(state.iterate))
            rules.look_ahead(state, self._scalars)


def finish_with(updates: list[Update], prox: Callable[[list[Bucket]], None]) -> None:
    """End the step of one parameter group. ``prox`` acts on its buckets' iterates together."""
    buckets = [update.bucket for update in updates]
    for bucket in buckets:
        if "velocity" in bucket.buffers:
            bucket.write(bucket.iterate)
    prox(buckets)
    for update in updates:
        update.look_ahead()
