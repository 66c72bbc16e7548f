"""The pairwise rule, as in-place functions of flat tensors.

``force`` is ``C(g)``, with SGD's weight decay inside ``C``. ``gap`` is ``x_i − x_j`` as both ends
of the edge know it, so ``p = gap / 2``. The docstrings give the rule; ``coefficients`` folds its
constants into the scalars.
"""

from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor

from torch_pdopt._core.kernels import Scalar, Scratch, add, add_product, add_quotient, corrected


class Vectors(NamedTuple):
    """One agent's state besides ``x``. ``None`` marks a feature that is off."""

    dual: Tensor | None  # μ
    momentum_buffer: Tensor | None  # b
    second_moment: Tensor | None  # v
    denominator: Tensor | None  # this step's √v + ε, if it is kept for the rounds


class Scalars(NamedTuple):
    """``None`` is a term that is off, and means the same as zero."""

    descent: Scalar  # of b: −lr, with Adam's bias corrections, or −lr·m with Nesterov's momentum
    momentum: Scalar  # m or β₁
    damping: Scalar  # β / 2ℓ′
    nesterov: Scalar | None = None  # of h: −lr
    weight_decay: Scalar | None = None  # as part of the force
    shrinkage: Scalar | None = None  # −lr·weight_decay, where that is decoupled
    beta2: Scalar = 0.0
    own_share: Scalar = 0.0  # (1 − β₂) / N
    mean_share: Scalar | None = None  # (1 − β₂)(1 − 1/N), with b's bias correction
    eps: Scalar = 0.0
    metric: Scalar = 1.0  # turns √v + ε into the bias-corrected one


class Rule(NamedTuple):
    step: Callable[..., None]
    meet: Callable[..., None]


def sgd_step(
    x: Tensor, state: Vectors, force: Tensor, skip: Tensor | None, k: Scalars, scratch: Scratch
) -> None:
    """``b ← m·b + h`` and ``x ← x − lr·b``; with Nesterov's momentum, ``x − lr·(h + m·b)``."""
    b = state.momentum_buffer
    h = corrected(force, state.dual, skip, scratch[0])
    add(x, h if b is None else add(h, b, k.momentum, b), k.descent, x)
    if k.nesterov is not None:
        add(x, h, k.nesterov, x)


def sgd_meet(
    state: Vectors, moments: None, ascent: Scalar, k: Scalars, spare: Tensor | None, gap: Tensor
) -> None:
    """Beside ``x ← x − p``: ``b ← b + (β/ℓ′)·p`` and ``μ ← μ + dual·(1 − m)·(β/ℓ)·p``."""
    if (b := state.momentum_buffer) is not None:
        add(b, gap, k.damping, b)
    if state.dual is not None:
        add(state.dual, gap, ascent, state.dual)


def adamw_step(
    x: Tensor, state: Vectors, force: Tensor, skip: Tensor | None, k: Scalars, scratch: Scratch
) -> None:
    """AdamW on ``h``, but with ``v`` following ``h²/N + (1 − 1/N)·b̂²``.

    That estimates the square of the ranks' *mean* gradient, so AdamW's learning rates carry over.
    """
    b, v = state.momentum_buffer, state.second_moment
    assert b is not None and v is not None
    h = corrected(force, state.dual, skip, scratch[0])
    b.lerp_(h, 1 - k.momentum)
    add_product(v.mul_(k.beta2), h, h, k.own_share, scratch[1])
    if k.mean_share is not None:
        add_product(v, b, b, k.mean_share, scratch[1])
    if k.shrinkage is not None:
        add(x, x, k.shrinkage, x)
    kept = scratch[0] if state.denominator is None else state.denominator
    add_quotient(x, b, torch.sqrt(v, out=kept).add_(k.eps), k.descent, scratch[0])


def adamw_meet(
    state: Vectors,
    moments: tuple[Tensor, Tensor] | None,
    ascent: Scalar,
    k: Scalars,
    spare: Tensor | None,
    gap: Tensor,
) -> None:
    """Beside ``x ← x − p``: ``b ← b + (β/ℓ′)·(√v̂ + ε)·p``. In a round that carries ``moments``::

    μ ← μ + n·dual·(β/ℓ)·(√v̄ + ε)·p        v̄: their mean
    v ← v − (v_i − v_j)/2
    """
    b, v, denominator = state.momentum_buffer, state.second_moment, state.denominator
    assert b is not None and v is not None
    if denominator is None:
        denominator = torch.sqrt(v, out=spare).add_(k.eps)
    add_product(b, denominator, gap, k.damping, spare)
    if moments is None:
        return
    own, theirs = moments
    if state.dual is not None:
        total = torch.add(own.to(v.dtype), theirs, out=spare)
        add_product(state.dual, total.mul_(0.5).sqrt_().add_(k.eps), gap, ascent * k.metric, spare)
    v.sub_(own, alpha=0.5).add_(theirs, alpha=0.5)
