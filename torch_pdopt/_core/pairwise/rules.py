"""The pairwise rule, as in-place functions of flat tensors.

``force`` is ``C(g)``, with SGD's weight decay inside ``C``. ``gap`` is ``x_i − x_j`` as both ends
of the edge know it, so ``p = gap / 2``. The docstrings give the rule; ``coefficients`` folds its
constants into the scalars.
"""

from typing import NamedTuple

import torch
from torch import Tensor

from torch_pdopt._core.kernels import Scalar, Scratch, add, add_product, drop


class Vectors(NamedTuple):
    """One agent's state. ``None`` marks a feature that is off."""

    point: Tensor  # x
    dual: Tensor | None  # μ
    momentum_buffer: Tensor | None  # b
    second_moment: Tensor | None  # v
    denominator: Tensor | None  # this step's √v + ε, if a round may change v before the last


class Scalars(NamedTuple):
    descent: Scalar  # −lr, with Adam's bias corrections
    momentum: Scalar  # m or β₁
    braking: Scalar  # β / 2ℓ′
    nesterov: Scalar | None = None  # m
    retention: Scalar | None = None  # 1 − lr·weight_decay
    beta2: Scalar = 0.0
    own_share: Scalar = 0.0  # (1 − β₂) / N
    mean_share: Scalar | None = None  # (1 − β₂)(1 − 1/N), with b's bias correction
    eps: Scalar = 0.0


def _corrected(state: Vectors, force: Tensor, skip: Tensor | None, out: Tensor | None) -> Tensor:
    """``h = C(g) + μ``, or zero after an overflow."""
    return drop(force if state.dual is None else torch.add(force, state.dual, out=out), skip, out)


def sgd_step(
    state: Vectors, force: Tensor, skip: Tensor | None, k: Scalars, scratch: Scratch
) -> None:
    """``b ← m·b + h`` and ``x ← x − lr·b``; with Nesterov's momentum, ``x − lr·(h + m·b)``."""
    x, b = state.point, state.momentum_buffer
    direction = h = _corrected(state, force, skip, scratch[0])
    if b is not None:
        direction = add(h, b, k.momentum, b)
        if k.nesterov is not None:
            direction = add(h, b, k.nesterov, scratch[0])
    add(x, direction, k.descent, x)


def sgd_meet(
    state: Vectors, moments: None, ascent: Scalar, k: Scalars, spare: Tensor | None, gap: Tensor
) -> None:
    """``x ← x − p``, ``b ← b + (β/ℓ′)·p`` and ``μ ← μ + dual·(1 − m)·(β/ℓ)·p``."""
    state.point.sub_(gap, alpha=0.5)
    if (b := state.momentum_buffer) is not None:
        add(b, gap, k.braking, b)
    if state.dual is not None:
        add(state.dual, gap, ascent, state.dual)


def adamw_step(
    state: Vectors, force: Tensor, skip: Tensor | None, k: Scalars, scratch: Scratch
) -> None:
    """AdamW on ``h``, but with ``v`` following ``h²/N + (1 − 1/N)·b̂²``.

    That estimates the square of the ranks' *mean* gradient, so AdamW's learning rates carry over.
    """
    x, b, v = state.point, state.momentum_buffer, state.second_moment
    assert b is not None and v is not None
    h = _corrected(state, force, skip, scratch[0])
    b.lerp_(h, 1 - k.momentum)
    add_product(v.mul_(k.beta2), h, h, k.own_share)
    if k.mean_share is not None:
        add_product(v, b, b, k.mean_share)
    if k.retention is not None:
        x.mul_(k.retention)
    kept = scratch[0] if state.denominator is None else state.denominator
    add(x, torch.div(b, torch.sqrt(v, out=kept).add_(k.eps), out=scratch[0]), k.descent, x)


def adamw_meet(
    state: Vectors,
    moments: tuple[Tensor, Tensor] | None,
    ascent: Scalar,
    k: Scalars,
    spare: Tensor | None,
    gap: Tensor,
) -> None:
    """``x ← x − p`` and ``b ← b + (β/ℓ′)·(√v̂ + ε)·p``. In a round that carries both ``moments``::

    μ ← μ + n·dual·(β/ℓ)·(√v̄ + ε)·p        v̄: their mean
    v ← v − (v_i − v_j)/2
    """
    b, v, denominator = state.momentum_buffer, state.second_moment, state.denominator
    assert b is not None and v is not None
    state.point.sub_(gap, alpha=0.5)
    if denominator is None:
        denominator = torch.sqrt(v, out=spare).add_(k.eps)
    add_product(b, denominator, gap, k.braking)
    if moments is None:
        return
    own, theirs = (moment.to(v.dtype) for moment in moments)
    if state.dual is not None:
        shared = torch.add(own, theirs, out=spare).mul_(0.5).sqrt_().add_(k.eps)
        add_product(state.dual, shared, gap, ascent)
    v.sub_(torch.sub(own, theirs, out=spare), alpha=0.5)
