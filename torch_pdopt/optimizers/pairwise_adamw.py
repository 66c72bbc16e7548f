"""AdamW that averages with one neighbour after each step."""

import math
from typing import Any, NamedTuple, Unpack

import torch
from torch import Tensor
from torch.optim.optimizer import ParamsT

from torch_pdopt._core.adam_prox import AdamProx, apply_in_metric
from torch_pdopt._core.kernels import Scalar, Scratch, add, add_product, add_quotient
from torch_pdopt._core.pairwise.context import BucketContext
from torch_pdopt._core.pairwise.optimizer import PairwiseOptimizer, PairwiseOptions
from torch_pdopt._core.pairwise.rule import Buffers, Rates, Rule
from torch_pdopt._core.settings import Settings
from torch_pdopt._core.state.torch_format import Counterpart
from torch_pdopt._exchange.trade import MeanTrade
from torch_pdopt.prox import ProxFunction


class _Scalars(NamedTuple):
    """The bias corrections are folded into them."""

    descent: Scalar  # −lr
    beta1: Scalar
    beta2: Scalar
    h_rate: Scalar  # 1 − β₂
    b_rate: Scalar  # 1 − β₂, for b̂²
    surplus: Scalar  # −(1 − β₂)(1/N − 1/N²)
    rank_share: Scalar  # 1/N
    eps: Scalar
    damping: Scalar  # β / 2ℓ′
    debias: Scalar  # turns √v + ε into √v̂ + ε
    aging: Scalar | None  # β₂^delay


class _AdamWRule(Rule):
    buffers = ("momentum_buffer", "second_moment")
    traded = "second_moment"
    measures_signal = True

    def gain(self, momentum: float) -> float:
        """The exact mean needs less damping, and through ``b`` a strong one inflates ``v``."""
        schedule = self.schedule
        return 0.15 / schedule.interval if schedule.with_all_ranks else super().gain(momentum)

    def rates(self, settings: Settings) -> Rates:
        lr = settings.lr
        beta1, beta2 = settings.betas
        ranks = self.world_size
        correction1 = 1 - beta1**settings.step
        correction2 = math.sqrt(1 - beta2**settings.step)
        damping, dual_step, round_weight = self.coupling(settings, lr, beta1)
        decay = settings.read("weight_decay", "[0, inf)")
        scalars = _Scalars(
            descent=-lr * correction2 / correction1,
            beta1=beta1,
            beta2=beta2,
            h_rate=1 - beta2,
            b_rate=(1 - beta2) / correction1**2,
            surplus=-(1 - beta2) * (1 / ranks - 1 / ranks**2),
            rank_share=1 / ranks,
            eps=settings.read("eps", "(0, inf)") * correction2,
            damping=damping * correction1 / (2 * correction2),
            debias=1 / correction2,
            aging=beta2**self.schedule.delay if self.schedule.delay else None,
        )
        shrinkage = -lr * decay if decay else None
        return Rates(
            scalars, lr, dual_step, prox_step=lr, shrinkage=shrinkage, round_weight=round_weight
        )

    @staticmethod
    def step(x: Tensor, state: Buffers, h: Tensor, k: _Scalars, scratch: Scratch) -> None:
        b = state["momentum_buffer"]
        v = state["second_moment"]
        # A rank that trains alone measures nothing, and its w is 1.
        h_rate = k.h_rate * state["own_share"] if "own_share" in state else k.h_rate
        add_product(v.mul_(k.beta2), h, h, h_rate, scratch[1])
        if "is_table" in state:
            # Under DDP this h would have added h²/N² to v, and would have gone f times as far.
            ratio = torch.div(h, torch.sqrt(v, out=scratch[1]).add_(k.eps), out=scratch[1])
            surplus = ratio.square_().mul_(k.surplus * state["is_table"])
            h = surplus.add_(1).clamp_(min=k.rank_share).rsqrt_().mul_(h)
        b.lerp_(h, 1 - k.beta1)
        if "momentum_share" in state:
            add_product(v, b, b, k.b_rate * state["momentum_share"], scratch[1])
        denominator = torch.sqrt(v, out=state.get("cached_denominator", scratch[0])).add_(k.eps)
        add_quotient(x, b, denominator, k.descent, scratch[0])

    @staticmethod
    def damp(state: Buffers, gap: Tensor, k: _Scalars, spare: Tensor | None) -> None:
        denominator = state.get("cached_denominator")
        if denominator is None:
            denominator = torch.sqrt(state["second_moment"], out=spare).add_(k.eps)
        add_product(state["momentum_buffer"], denominator, gap, k.damping, spare)

    @staticmethod
    def update_dual(
        dual: Tensor, gap: Tensor, step: Scalar, mean: Tensor | None, k: _Scalars
    ) -> None:
        assert mean is not None
        add_product(dual, mean.sqrt_().add_(k.eps), gap, step * k.debias, mean)

    @staticmethod
    def apply_trade(state: Buffers, trade: MeanTrade, k: _Scalars, spare: Tensor | None) -> None:
        v = state["second_moment"]
        before = None
        if "is_sparse" in state:
            before = v.clone() if spare is None else spare.copy_(v)
        if k.aging is None:
            trade.apply()
        else:
            for term, factor in trade.change():
                add(v, term, factor * k.aging, v)
            v.clamp_(min=0)
        if before is not None:
            # f has already enlarged b for the smaller v that a trade brings. Once is enough.
            ratio = torch.div(v, before, out=before).nan_to_num_(1).clamp_(0, 1).sqrt_()
            state["momentum_buffer"].mul_(ratio.sub_(1).mul_(state["is_sparse"]).add_(1))


def _prox_in_metric(prox: ProxFunction, contexts: list[BucketContext], now: Rates) -> None:
    lr = now.lr / now.scalars.debias
    for context in contexts:
        bucket = context.bucket
        moments = bucket.split(bucket.buffers["second_moment"])
        for block in bucket.blocks:
            values = bucket.open(block).view(-1)[: block.used]
            moment = moments[block].view(-1)[: block.used]
            apply_in_metric(prox, values, moment, lr, now.scalars.eps)
            bucket.commit(block)


class PairwiseAdamW(PairwiseOptimizer):
    """``torch.optim.AdamW`` without all-reduce: ``PairwiseSGD`` in Adam's metric.

    With ``N`` ranks, hats for the bias corrections, and the other symbols of ``PairwiseSGD``::

        h = V(C(g) + μ) ;  w = ρ + (1 − ρ)/N
        b ← β₁·b + (1 − β₁)·h ;  v ← β₂·v + (1 − β₂)·(w·h² + (1 − w)·b̂²)
        x ← (1 − lr·weight_decay)·x − lr·b̂ / (√v̂ + ε)
        p = (x_i − x_j) / 2 ;  x ← x − p ;  b̂ ← b̂ + (β/ℓ′)·(√v̂ + ε)·p
        x ← prox(x), with step lr / (√v̂ + ε) if decoupled_prox=False, or else lr

    So ``v`` estimates the square of the ranks' *mean* gradient. Its steady part is in ``b``, and
    ``ρ`` is the share of ``h²`` that oscillates; the rest is sampling noise. Each tensor measures
    ``ρ`` from the correlations of its ``h`` with that of the last two steps.

    A *token table* has rows that only one rank at a time meets. With ``model``, the tables are
    the embeddings whose rows a batch meets only in part, and the output layers over the same
    vocabulary; without it, they are guessed from the shapes. ``token_table=True`` or ``False`` in
    a parameter group overrides that, and ``repr(optimizer)`` names them. In a table::

        v ← β₂·v + (1 − β₂)·h²/N ;  b ← β₁·b + (1 − β₁)·f·h
        f = 1 / √(1 − (1 − β₂)(1/N − 1/N²)·h²/v)          with ε added to √v

    Once in ``moment_interval`` rounds the two ends also trade ``v``, in bfloat16 if there is a
    compressor. ``n`` is that period, raised until it shares no factor with the graph's matchings.
    They also do so in the first ``min(10, ⌈90/moment_interval⌉)`` rounds, with ``n = 1``. With
    ``v̄`` their mean::

        b ← b·min(1, √(v̄/v))          only in a table whose gradient has rows of zeros
        v ← v̄ ;  μ ← μ + n·dual·(β/ℓ)·(√v̄ + ε)·p

    With a ``delay``, that is ``v ← max(0, v + β₂^delay·(v̄ − v as it was sent))``.

    Only ``decoupled_prox=False`` minimises the loss plus the regulariser. ``True`` acts like
    AdamW's weight decay, and so does the default, with a warning.

    Centering is on by default, and is no part of AdamW. It pays when the ranks' labels are skewed.
    Pass ``centering=0`` when their data are alike, above all for regression and reconstruction.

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
        moment_interval: int = 9,
        decoupled_prox: bool | None = None,
        **options: Unpack[PairwiseOptions],
    ) -> None:
        self._adam_prox = AdamProx(type(self).__name__, decoupled_prox)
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
        self._moment_interval = moment_interval
        if self._adam_prox.in_metric:
            self._take_prox_step = _prox_in_metric
        super().__init__(
            params,
            defaults,
            amsgrad=amsgrad,
            capturable=capturable,
            differentiable=differentiable,
            **options,
        )

    def _check_group(self, group: dict[str, Any]) -> None:
        super()._check_group(group)
        self._adam_prox.check(group)

    def _must_match(self, first_new_group: int = 0) -> dict[str, str]:
        decoupled = str(not self._adam_prox.in_metric)
        return {**super()._must_match(first_new_group), "decoupled_prox": decoupled}

    def _prepare_step(self) -> None:
        for group in self.param_groups:
            self._adam_prox.check(group)
        super()._prepare_step()
