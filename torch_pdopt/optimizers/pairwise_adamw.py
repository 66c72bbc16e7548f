"""AdamW that averages with one neighbour after each step."""

from typing import Any, Unpack

from torch import Tensor
from torch.optim.optimizer import ParamsT

from torch_pdopt._core.pairwise import coefficients, rules
from torch_pdopt._core.pairwise.coefficients import Coefficients
from torch_pdopt._core.pairwise.early import EarlyStepping
from torch_pdopt._core.pairwise.optimizer import PairwiseOptions
from torch_pdopt._core.settings import Settings


class PairwiseAdamW(EarlyStepping):
    """``torch.optim.AdamW`` without all-reduce: ``PairwiseSGD`` in Adam's metric.

    With ``N`` ranks, hats for the bias corrections, and the other symbols of ``PairwiseSGD``::

        h = V(C(g) + μ)
        b ← β₁·b + (1 − β₁)·h ;  v ← β₂·v + (1 − β₂)·(h²/N + (1 − 1/N)·b̂²)
        x ← (1 − lr·weight_decay)·x − lr·b̂ / (√v̂ + ε)
        p = (x_i − x_j) / 2 ;  x ← x − p ;  b ← b + (β/ℓ′)·(√v̂ + ε)·p
        x ← prox(x), with step lr

    In the first ten rounds (``n = 1``), and then in about every ninth (``n`` is that period), the
    two ends also trade ``v``, in bfloat16 if there is a compressor. With ``v̄`` their mean::

        v ← v̄ ;  μ ← μ + n·dual·(β/ℓ)·(√v̄ + ε)·p

    One rank with ``centering=0`` is ``torch.optim.AdamW``. The positional arguments and
    ``maximize`` are torch's; ``amsgrad``, ``capturable`` and ``differentiable`` are refused. The
    other keywords are those of ``PairwiseSGD``.

    Example::

        optimizer = PairwiseAdamW(model.parameters(), lr=1e-3, model=model)
    """

    _rule = rules.Rule(rules.adamw_step, rules.adamw_meet)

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

    def _coefficients(self, settings: Settings) -> Coefficients:
        ranks = self._transport.world_size if settings.group["consensus"] else 1
        return coefficients.adamw(settings, self._round_schedule, ranks)

    def _moments(self, group: dict[str, Any]) -> tuple[str, ...]:
        return "momentum_buffer", "second_moment"
