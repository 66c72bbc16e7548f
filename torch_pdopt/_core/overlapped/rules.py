"""The one rule behind every overlapped method, as in-place functions of flat tensors.

    D  = Σ_j w_ij (x_i − x_j)
    μ  ← (1 − leak) μ + a D
    x⁺ = prox_t( x + e (x − x_prev) − t (g + keep·μ + c D + κ (x − z)) )
    z  ← z + β (x⁺ − z)
    s  = x⁺ + η (x⁺ − x)

Where a local momentum ``m`` acts on ``g``, the proximal step is ``t / (1 − m)``.

With ``overlap=False`` the gradient step comes first, and the neighbours compare its result ``y``::

    y  = x + e (x − x_prev) − t (g + μ + κ (x − z))
    D  = Σ_j w_ij (y_i − y_j)
    μ  ← μ + a D
    x⁺ = prox_t( y − t c D )

With ``rounds``, several trades turn ``y`` into ``u``, and ``y − u`` takes the place of ``D``::

    μ  ← μ + a (y − u)
    x⁺ = prox_t( u )

The model's parameters hold ``s``, and ``x`` is recovered from them as ``s − η·velocity``. So a
change that the user makes to the weights simply stays, as it does with ``torch.optim.SGD``.
"""

from typing import Any, NamedTuple

import torch
from torch import Tensor

from torch_pdopt._core.kernels import Scalar, Scratch, add, drop, regularised


class Vectors(NamedTuple):
    """One rank's state. ``None`` marks a feature that is off."""

    point: Tensor  # s
    iterate: Tensor  # x
    dual: Tensor | None  # μ
    velocity: Tensor | None  # x − x_prev
    anchor: Tensor | None  # z
    momentum_buffer: Tensor | None  # a local heavy ball on g
    second_moment: Tensor | None  # Adam's v of g + μ, bias-corrected
    tracker: Tensor | None  # a copy of g + μ, for methods that send it


class Pull(NamedTuple):
    """What one edge pulls with in one step, over a whole bucket or over one block."""

    peer: int
    own: Tensor
    theirs: Tensor
    weight: Any  # w_ij, as a Scalar
    dual_step: Any  # a·w_ij, as a Scalar; None if Scalars.dual_step serves all edges
    scales: tuple[Tensor, Tensor] | None = None  # both ends' √v + ε


class Scalars(NamedTuple):
    descent: Scalar  # −t
    attraction: Scalar  # −t·c
    smoothing: Scalar  # −t·κ
    averaging: Scalar  # β
    inertia: Scalar  # e
    lookahead: Scalar  # η of the next step
    keep: Scalar
    heavy_ball: Scalar
    moment_rate: Scalar
    eps: Scalar
    dual_step: Scalar | None  # a
    retention: Scalar | None  # 1 − leak
    overshoot: Scalar | None  # e minus the η that s was formed with
    recoil: Scalar  # minus that η
    weight_decay: Scalar | None
    shrinkage: Scalar | None  # minus the decoupled weight decay
    unscale: Scalar | None
    skip: Tensor | None  # drop g + μ if true


def _harmonic_mean(first: Tensor, second: Tensor) -> Tensor:
    return (first * second).div_(first + second).mul_(2)


def update_dual(
    dual: Tensor | None, edges: list[Pull], k: Scalars, scratch: Scratch
) -> Tensor | None:
    """Update ``μ`` and return ``D``. Differences come before sums, so both ends round alike."""
    if dual is not None and k.retention is not None:
        dual.mul_(k.retention)
    total = None
    for edge in edges:
        out = scratch[0] if total is None else scratch[1]  # The first difference becomes the sum.
        difference = torch.sub(edge.own, edge.theirs, out=out)
        if dual is not None and edge.dual_step is not None:
            pull = difference
            if edge.scales is not None:
                pull = _harmonic_mean(*edge.scales).mul_(difference)
            add(dual, pull, edge.dual_step, dual)
        total = difference if total is None else add(total, difference, edge.weight, total)
    if dual is not None and total is not None and k.dual_step is not None:
        add(dual, total, k.dual_step, dual)
    return total


def corrected_gradient(state: Vectors, gradient: Tensor, k: Scalars, out: Tensor | None) -> Tensor:
    """``g + keep·μ``, with whichever of momentum and Adam's metric the method has."""
    h = regularised(gradient, state.point, k.unscale, k.weight_decay, out)
    ball = state.momentum_buffer
    if ball is not None:
        h = add(drop(h, k.skip, out), ball, k.heavy_ball, ball)
    if state.dual is not None:
        h = add(h, state.dual, k.keep, out)
    h = drop(h, k.skip, out)
    if state.tracker is not None:
        state.tracker.copy_(h)
    moment = state.second_moment
    if moment is not None:
        moment.lerp_(h.square(), k.moment_rate)
        h = torch.div(h, moment.sqrt().add_(k.eps), out=out)
    return h


def descend(
    state: Vectors, edges: list[Pull], gradient: Tensor, k: Scalars, scratch: Scratch
) -> None:
    """Everything up to the proximal operator: leaves its argument in ``state.iterate``."""
    disagreement = update_dual(state.dual, edges, k, scratch)
    h = corrected_gradient(state, gradient, k, scratch[1])
    if disagreement is None:
        move = torch.mul(h, k.descent, out=scratch[0])
    else:
        move = add(disagreement.mul_(k.attraction), h, k.descent, disagreement)
    if k.shrinkage is not None:
        add(move, state.point, k.shrinkage, move)
    if state.anchor is not None:
        add(move, torch.sub(state.iterate, state.anchor, out=scratch[1]), k.smoothing, move)
    torch.add(state.point, move, out=state.iterate)
    if state.velocity is not None:
        if k.overshoot is not None:
            add(state.iterate, state.velocity, k.overshoot, state.iterate)
        add(move, state.velocity, k.inertia, state.velocity)


def mix(state: Vectors, edges: list[Pull], k: Scalars, scratch: Scratch) -> None:
    """The second half of a step with ``overlap=False``. ``state.iterate`` holds ``y``."""
    disagreement = update_dual(state.dual, edges, k, scratch)
    if disagreement is None:
        return
    move = disagreement.mul_(k.attraction)
    state.iterate.add_(move)
    if state.velocity is not None:
        state.velocity.add_(move)


def propose(
    state: Vectors, dual: Tensor | None, gradient: Tensor, k: Scalars, scratch: Scratch
) -> None:
    """Before the rounds: leaves ``x`` in ``state.iterate``, and ``y − x`` in the velocity.

    The dual gains ``a (y − x)`` now, and ``settle`` takes back ``a (u − x)``. So the rounds need
    not touch it. It is an argument of its own, since ``gradient`` may include it already.
    """
    assert state.velocity is not None
    h = corrected_gradient(state, gradient, k, scratch[1])
    move = torch.mul(h, k.descent, out=scratch[0])
    if state.anchor is not None:
        add(move, torch.sub(state.iterate, state.anchor, out=scratch[1]), k.smoothing, move)
    add(state.point, state.velocity, k.recoil, state.iterate)
    add(move, state.velocity, k.inertia, state.velocity)
    if dual is not None and k.dual_step is not None:
        add(dual, state.velocity, k.dual_step, dual)


def settle(state: Vectors, k: Scalars) -> None:
    """After the rounds, whose result is ``u − x`` in the velocity: leaves ``u`` in the iterate."""
    assert state.velocity is not None
    if state.dual is not None and k.dual_step is not None:
        add(state.dual, state.velocity, -k.dual_step, state.dual)
    state.iterate.add_(state.velocity)


def look_ahead(state: Vectors, k: Scalars) -> None:
    """Everything after the proximal operator: ``z`` and ``s``."""
    if state.anchor is not None:
        state.anchor.lerp_(state.iterate, k.averaging)
    if state.velocity is None:
        state.point.copy_(state.iterate)
    else:
        add(state.iterate, state.velocity, k.lookahead, state.point)


def advance(
    state: Vectors, edges: list[Pull], gradient: Tensor, k: Scalars, scratch: Scratch
) -> None:
    """A whole step in one pass over memory, for when there is no proximal operator."""
    descend(state, edges, gradient, k, scratch)
    look_ahead(state, k)


def mix_and_look_ahead(state: Vectors, edges: list[Pull], k: Scalars, scratch: Scratch) -> None:
    """The same for the second half of a step."""
    mix(state, edges, k, scratch)
    look_ahead(state, k)


def settle_and_look_ahead(state: Vectors, k: Scalars) -> None:
    """The same after the rounds."""
    settle(state, k)
    look_ahead(state, k)
