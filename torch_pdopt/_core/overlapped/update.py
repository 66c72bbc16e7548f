"""Drives the rule over a bucket, block by block, eagerly or compiled."""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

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
from torch_pdopt._device import ROW
from torch_pdopt._exchange.channels import Undecoded
from torch_pdopt._flat import Block, Gradients
from torch_pdopt._profiling import span
from torch_pdopt.compress import _fused
from torch_pdopt.compress._rows import Fields

_BUFFERS = rules.Vectors._fields[1:]  # The first is the parameters' own memory.


def scalars_of(
    now: Coefficients, check: GradientCheck, leak: float = 0.0, lookahead: float = 0.0, age: int = 1
) -> rules.Scalars:
    """A step's numbers, as the rule takes them. ``Update`` adds what depends on the edges.

    Args:
        leak: what the previous step asked of this one.
        lookahead: the ``η`` that the parameters were formed with.
        age: the number of this step, counted from when the bucket's parameters joined.
    """
    beta2, eps = now.adam or (0.0, 0.0)
    return rules.Scalars(
        descent=-now.step_size,
        attraction=-now.mixing,
        smoothing=-now.smoothing,
        averaging=now.averaging,
        inertia=now.inertia,
        lookahead=now.lookahead,
        keep=now.keep,
        heavy_ball=now.heavy_ball,
        moment_rate=(1 - beta2) / (1 - beta2**age),
        eps=eps,
        dual_step=now.dual_step if now.in_rounds else None,
        retention=1 - leak if leak else None,
        overshoot=(now.inertia - lookahead) or None,
        recoil=-lookahead,
        weight_decay=now.weight_decay or None,
        shrinkage=-now.shrinkage or None,
        unscale=check.unscale,
        skip=check.skip,
    )


def _share_one_dual_step(edges: list[rules.Pull]) -> bool:
    if any(edge.scales or isinstance(edge.dual_step, Tensor) for edge in edges):
        return False
    return len({(edge.weight, edge.dual_step) for edge in edges}) == 1


def _factor_out(
    edges: list[rules.Pull], k: rules.Scalars
) -> tuple[list[rules.Pull], rules.Scalars]:
    """Move what the edges have in common into the scalars, which saves passes over memory."""
    unit = edges[0].weight if edges else 0.0
    k = k._replace(attraction=k.attraction * unit)
    if _share_one_dual_step(edges):  # Then μ += a·D replaces a pass for each edge.
        k = k._replace(dual_step=edges[0].dual_step)
        edges = [edge._replace(dual_step=None) for edge in edges]
    return [edge._replace(weight=edge.weight / unit) for edge in edges], k


def _decode_then(
    undecoded: list[Undecoded], skipped: int, rule: Callable[..., None], *arguments: Any
) -> None:
    """Bring a block's replicas up to date. The block begins ``skipped`` values into a row."""
    for replica, message, bits in undecoded:
        replica.add_(_fused.decoded(message, bits).flatten().narrow(0, skipped, len(replica)))
    rule(*arguments)


class Shaping(NamedTuple):
    """Centering and deflation, in one step."""

    preconditioner: Preconditioner
    centering: float
    learns: bool

    @property
    def is_on(self) -> bool:
        return bool(self.centering or self.preconditioner.directions)


class Update:
    """One step of one bucket. Each pass opens a block, runs a rule on it, and commits it."""

    def __init__(
        self,
        bucket: Bucket,
        edges: list[rules.Pull],
        scalars: rules.Scalars,
        shaping: Shaping | None = None,
        compiled: bool = False,
        undecoded: Sequence[Undecoded] = (),
    ) -> None:
        self.bucket = bucket
        self._undecoded = undecoded
        self._shaping = shaping
        self._compiled = compiled
        edges, scalars = _factor_out(edges, scalars)
        self._scalars = rules.Scalars(*place(scalars, bucket, compiled))
        self._edges = []
        for edge in edges:
            weight, dual_step = place((edge.weight, edge.dual_step), bucket, compiled)
            self._edges.append(edge._replace(weight=weight, dual_step=dual_step))

    def descend(self, gradients: Gradients, finish: bool) -> None:
        """Take the gradient step. ``finish`` says that nothing else comes before the look-ahead."""
        rule = rules.advance if finish else rules.descend
        with span("update"):
            for block in self.bucket.blocks:
                edges = self._edges_in(block)
                state, gradient, k = self._with_gradient(self._open(block), edges, gradients, block)
                self._run(rule, block, state, edges, gradient, k, self._kernel_scratch(block))
                self.bucket.commit(block)

    def propose(self, gradients: Gradients) -> None:
        """Take the gradient step that rounds follow. The parameters stay as they are."""
        rule = rules.propose
        with span("update"):
            for block in self.bucket.blocks:
                whole = self._open(block)
                state, gradient, k = self._with_gradient(whole, [], gradients, block)
                self._run(rule, block, state, whole.dual, gradient, k, self._kernel_scratch(block))

    def settle(self, finish: bool) -> None:
        """Take the move that the rounds have left in the velocity."""
        rule = rules.settle_and_look_ahead if finish else rules.settle
        with span("update"):
            for block in self.bucket.blocks:
                self._run(rule, block, self._open(block, reads=False), self._scalars)
                if finish:
                    self.bucket.commit(block)

    def mix(self, finish: bool) -> None:
        """Move towards the neighbours, after a gradient step that had no edges."""
        rule = rules.mix_and_look_ahead if finish else rules.mix
        with span("update"):
            for block in self.bucket.blocks:
                state = self._open(block)
                self._run(
                    rule,
                    block,
                    state,
                    self._edges_in(block),
                    self._scalars,
                    self._kernel_scratch(block),
                )
                self.bucket.commit(block)

    def look_ahead(self) -> None:
        """The parameters must hold the proximal operator's argument, if there is a velocity."""
        for block in self.bucket.blocks:
            state = self._open(block)
            if state.velocity is not None:  # It includes the operator's own move.
                undone = state.point.sub_(state.iterate)
                state.velocity.sub_(undone)
            rules.look_ahead(state, self._scalars)
            self.bucket.commit(block)

    # A rule's arguments for one block.

    def _open(self, block: Block, reads: bool = True) -> rules.Vectors:
        """What is written to ``point`` reaches the parameters when the block is committed."""
        flats = self.bucket.buffers
        parts: list[Any] = [
            self.bucket.split(flats[name])[block] if name in flats else None for name in _BUFFERS
        ]
        return rules.Vectors(self.bucket.open(block, reads), *parts)

    def _edges_in(self, block: Block) -> list[rules.Pull]:
        def part(flat: Tensor) -> Tensor:
            return self.bucket.split(flat)[block]

        edges = []
        for peer, own, theirs, weight, dual_step, scales in self._edges:
            if scales is not None:
                scales = part(scales[0]), part(scales[1])
            edges.append(rules.Pull(peer, part(own), part(theirs), weight, dual_step, scales))
        return edges

    def _with_gradient(
        self, state: rules.Vectors, edges: list[rules.Pull], gradients: Gradients, block: Block
    ) -> tuple[rules.Vectors, Tensor, rules.Scalars]:
        """The gradient, with the state and the scalars that are left for the rule to deal with."""
        gradient = self.bucket.block_of(gradients, block)
        k = self._scalars_in(block, gradients)
        if self._shaping is None or not self._shaping.is_on:
            return state, gradient, k
        gradient, state = self._precondition(block, gradient, state, edges, k)
        return state, gradient, k._replace(unscale=None, weight_decay=None)

    def _scalars_in(self, block: Block, gradients: Gradients) -> rules.Scalars:
        """Weights that no rank uses do not decay."""
        k = self._scalars
        if k.weight_decay is None and k.shrinkage is None:
            return k
        return k._replace(
            weight_decay=self.bucket.masked_decay(k.weight_decay, gradients, block, HISTORY),
            shrinkage=self.bucket.masked_decay(k.shrinkage, gradients, block, HISTORY),
        )

    def _precondition(
        self,
        block: Block,
        gradient: Tensor,
        state: rules.Vectors,
        edges: list[rules.Pull],
        k: rules.Scalars,
    ) -> tuple[Tensor, rules.Vectors]:
        """The preconditioned gradient, and the state that is left for the rule to deal with."""
        assert self._shaping is not None
        preconditioner, centering, learns = self._shaping
        scratch = self._scratch(block)
        dual = None
        # A dual that bypasses a local momentum stays outside: through it, its sign would reverse.
        deflates_dual = preconditioner.directions and state.momentum_buffer is None
        if deflates_dual and state.dual is not None:
            rules.update_dual(state.dual, edges, k, scratch)
            dual = torch.mul(state.dual, k.keep, out=scratch[1])
            state = state._replace(dual=None)
        terms = Terms(k.unscale, k.weight_decay, centering, dual, k.skip, learns)
        out = self.bucket.stage("preconditioned", block)
        return preconditioner(block, gradient, state.point, terms, out, scratch[0]), state

    def _run(self, rule: Callable[..., None], block: Block, *arguments: Any) -> None:
        if self._undecoded:
            kernel = _device.compiled(_decode_then)
            kernel(self._undecoded_in(block), block.start % ROW, rule, *arguments)
        else:
            (_device.compiled(rule) if self._compiled else rule)(*arguments)

    def _undecoded_in(self, block: Block) -> list[Undecoded]:
        rows = slice(block.start // ROW, -(-(block.start + len(block)) // ROW))
        parts = []
        for replica, (scales, packed), bits in self._undecoded:
            message = Fields(scales[rows].detach(), packed[rows].flatten().detach())
            parts.append(Undecoded(self.bucket.split(replica)[block], message, bits))
        return parts

    def _kernel_scratch(self, block: Block) -> Scratch:
        return (None, None) if self._compiled else self._scratch(block)

    def _scratch(self, block: Block) -> tuple[Tensor, Tensor]:
        return self.bucket.stage("first", block), self.bucket.stage("second", block)


def finish_with(updates: list[Update], prox: Callable[[list[Bucket]], None]) -> None:
    """End the step of one parameter group. ``prox`` acts on its buckets' iterates together."""
    buckets = [update.bucket for update in updates]
    for bucket in buckets:
        if "velocity" in bucket.buffers:
            bucket.write(bucket.iterate)
    prox(buckets)
    for update in updates:
        update.look_ahead()
