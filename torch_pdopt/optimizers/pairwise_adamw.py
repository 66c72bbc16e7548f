"""AdamW that averages with one neighbour after each step."""

import math
from typing import NamedTuple, Unpack

import torch
from torch import Tensor
from torch.optim.optimizer import ParamsT

from torch_pdopt._core.kernels import Scalar, Scratch, add_product, add_quotient
from torch_pdopt._core.pairwise.optimizer import PairwiseOptimizer, PairwiseOptions
from torch_pdopt._core.pairwise.rule import Buffers, Coefficients, Rule
from torch_pdopt._core.settings import Settings
from torch_pdopt._core.state.torch_format import Counterpart


def _common_share(settings: Settings) -> float:
    """The part of ``h²`` that counts as common to all ranks, although ``b`` does not show it.

    A language model's inner layers oscillate. At first that can leave it guessing by frequency
    for hundreds of steps, unless deflation calms them. Other models would only be slowed.
    """
    if settings.is_table or not settings.has_tables:
        return 0.0
    return max(0.1, 0.0 if settings.group["deflation"] else math.exp(-settings.step / 100))


class _Scalars(NamedTuple):
    """The bias corrections are folded into them."""

    descent: Scalar  # −lr
    beta1: Scalar
    beta2: Scalar
    own_share: Scalar  # (1 − β₂)·w
    mean_share: Scalar | None  # (1 − β₂)(1 − w), but not for a token table
    surplus: Scalar | None  # for a token table: −(1 − β₂)(1/N − 1/N²)
    rank_share: Scalar  # 1/N
    eps: Scalar
    damping: Scalar  # β / 2ℓ′
    debias: Scalar  # turns √v + ε into √v̂ + ε


class _AdamWRule(Rule):
    buffers = ("momentum_buffer", "second_moment")
    traded = "second_moment"
    tells_tables_apart = True

    def gain(self, momentum: float) -> float:
        """The exact mean needs less damping, and through ``b`` a strong one inflates ``v``."""
        schedule = self.schedule
        return 0.15 / schedule.interval if schedule.with_all_ranks else super().gain(momentum)

    def coefficients(self, settings: Settings) -> Coefficients:
        lr, (beta1, beta2) = settings.lr, settings.betas
        ranks = self.world_size if settings.group["consensus"] else 1
        first, second = 1 - beta1**settings.step, math.sqrt(1 - beta2**settings.step)
        damping, dual_step = self.coupling(settings, lr, beta1)
        decay = settings.read("weight_decay", "[0, inf)")
        is_table = settings.is_table and ranks > 1
        common = _common_share(settings)
        w = 1 / ranks + common * (1 - 1 / ranks)
        scalars = _Scalars(
            descent=-lr * second / first,
            beta1=beta1,
            beta2=beta2,
            own_share=(1 - beta2) / ranks * (1 + common * (ranks - 1)),
            mean_share=(1 - beta2) * (1 - w) / first**2 if ranks > 1 and not is_table else None,
            surplus=-(1 - beta2) * w * (1 - w) if is_table else None,
            rank_share=1 / ranks,
            eps=settings.read("eps", "(0, inf)") * second,
            damping=damping / (2 * second),
            debias=1 / second,
        )
        shrinkage = -lr * decay if decay else None
        return Coefficients(scalars, lr, dual_step, prox_step=lr, shrinkage=shrinkage)

    @staticmethod
    def step(x: Tensor, state: Buffers, h: Tensor, k: _Scalars, scratch: Scratch) -> None:
        b, v = state["momentum_buffer"], state["second_moment"]
        add_product(v.mul_(k.beta2), h, h, k.own_share, scratch[1])
        if k.surplus is not None:
            # Under DDP this h would have added h²/N² to v, and would have gone f times as far.
            ratio = torch.div(h, torch.sqrt(v, out=scratch[1]).add_(k.eps), out=scratch[1])
            f = ratio.square_().mul_(k.surplus).add_(1).clamp_(min=k.rank_share).rsqrt_()
            h = f.mul_(h)
        b.lerp_(h, 1 - k.beta1)
        if k.mean_share is not None:
            add_product(v, b, b, k.mean_share, scratch[1])
        denominator = torch.sqrt(v, out=state.get("memo", scratch[0])).add_(k.eps)
        add_quotient(x, b, denominator, k.descent, scratch[0])

    @staticmethod
    def meet(state: Buffers, gap: Tensor, k: _Scalars, spare: Tensor | None) -> None:
        if (denominator := state.get("memo")) is None:
            denominator = torch.sqrt(state["second_moment"], out=spare).add_(k.eps)
        add_product(state["momentum_buffer"], denominator, gap, k.damping, spare)

    @staticmethod
    def ascend(dual: Tensor, gap: Tensor, rate: Scalar, mean: Tensor | None, k: _Scalars) -> None:
        assert mean is not None
        add_product(dual, mean.sqrt_().add_(k.eps), gap, rate * k.debias, mean)


class PairwiseAdamW(PairwiseOptimizer):
    """``torch.optim.AdamW`` without all-reduce: ``PairwiseSGD`` in Adam's metric.

    With ``N`` ranks, hats for the bias corrections, and the other symbols of ``PairwiseSGD``::

        h = V(C(g) + μ) ;  w = 1/N
        b ← β₁·b + (1 − β₁)·h ;  v ← β₂·v + (1 − β₂)·(w·h² + (1 − w)·b̂²)
        x ← (1 − lr·weight_decay)·x − lr·b̂ / (√v̂ + ε)
        p = (x_i − x_j) / 2 ;  x ← x − p ;  b ← b + (β/ℓ′)·(√v̂ + ε)·p
        x ← prox(x), with step lr

    So ``v`` estimates the square of the ranks' *mean* gradient. A token table, which it finds by
    its shape or in ``model``, has rows that one rank at a time meets. Beside one, the other
    weights have ``w = ρ + (1 − ρ)/N``, with ``ρ = max(0.1, exp(−step/100))``, or 0.1 if they are
    deflated. In the table itself::

        v ← β₂·v + (1 − β₂)·h²/N ;  b ← β₁·b + (1 − β₁)·f·h
        f = 1 / √(1 − (1 − β₂)(1/N − 1/N²)·h²/v)          with ε added to √v

    In the first ten rounds (``n = 1``), and then in about every ninth (``n`` is that period), the
    two ends also trade ``v``, in bfloat16 if there is a compressor. With ``v̄`` their mean::

        v ← v̄ ;  μ ← μ + n·dual·(β/ℓ)·(√v̄ + ε)·p

    One rank with ``centering=0`` is ``torch.optim.AdamW``. The positional arguments and
    ``maximize`` are torch's; ``amsgrad``, ``capturable`` and ``differentiable`` are refused. The
    other keywords are those of ``PairwiseSGD``.

    Example::

        optimizer = PairwiseAdamW(model.parameters(), lr=1e-3, model=model)
    """

    _rule_class = _AdamWRule
    _counterpart = Counterpart(
        torch.optim.AdamW,
        {"momentum_buffer": "exp_avg", "second_moment": "exp_avg_sq"},
        counts_steps=True,
        mark="amsgrad",
    )

    def __init__(
        self,
        params: ParamsT,
        lr: float | Tensor = 1e-3,
        betas: tuple[float | Tensor, float | Tensor] = (0.9, 0.999),
        eps: float = 1e-8,
        weight_decay: float = 1e-2,
        amsgrad: bool = False,
        *,
        maximize: bool = False,
        foreach: bool | None = None,
        capturable: bool = False,
        differentiable: bool = False,
        fused: bool | None = None,
        dual: float = 0.05,
        centering: float = 0.95,
        deflation: int = 0,
        **options: Unpack[PairwiseOptions],
    ) -> None:
        defaults = {
            "lr": lr,
            "betas": betas,
            "eps": eps,
            "weight_decay": weight_decay,
            "maximize": maximize,
            "dual": dual,
            "centering": centering,
            "deflation": deflation,
        }
        super().__init__(
            params,
            defaults,
            amsgrad=amsgrad,
            capturable=capturable,
            differentiable=differentiable,
            **options,
        )
