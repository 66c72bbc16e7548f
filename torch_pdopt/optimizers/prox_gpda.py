"""Prox-GPDA: the proximal gradient primal-dual algorithm."""

from typing import Literal, Self, Unpack

from torch.optim.optimizer import ParamsT

from torch_pdopt._core.overlapped.coefficients import (
    Coefficients,
    Form,
    learning_rate_form,
    penalty_form,
)
from torch_pdopt._core.overlapped.optimizer import GraphOptimizer, GraphOptions
from torch_pdopt._core.settings import Schedule, Settings


class ProxGPDA(GraphOptimizer):
    """Decentralised gradient descent made exact by a dual: ``SPPDM`` without momentum.

    With ``D`` the weighted disagreement with the neighbours::

        μ ← μ + dual·mixing / lr_peak · D
        x ← prox(x − lr·(g + μ) − mixing·D)

    The arguments are those of ``SPPDM``, ``rounds`` among them. In place of SGD with a momentum
    ``m``, use the rate ``lr / (1 − m)``, or a smaller one if that diverges.

    Example::

        optimizer = ProxGPDA(model.parameters(), lr=0.1, prox=L1(1e-4))

    Reference: "Prox-PDA: The Proximal Primal-Dual Algorithm for Fast Distributed Nonconvex
    Optimization and Learning Over Networks".
    """

    _is_plain_rule = True

    def __init__(
        self,
        params: ParamsT,
        lr: float,
        *,
        weight_decay: float = 0.0,
        mixing: float = 1.0,
        dual: float = 1.0,
        centering: float = 0.0,
        deflation: int = 0,
        overlap: bool = True,
        rounds: int | Literal["auto"] | None = None,
        **options: Unpack[GraphOptions],
    ) -> None:
        defaults = {
            "lr": lr,
            "weight_decay": weight_decay,
            "mixing": mixing,
            "dual": dual,
            "centering": centering,
            "deflation": deflation,
        }
        form = Form(learning_rate_form, takes_overlap=True, with_rounds=learning_rate_form)
        super().__init__(params, defaults, form, overlap=overlap, rounds=rounds, **options)

    @classmethod
    def from_paper(cls, params: ParamsT, beta: Schedule, **options: Unpack[GraphOptions]) -> Self:
        """The paper's iteration; with a ``prox`` it is PG-EXTRA.

        With incidence matrix ``A`` and ``B = |A|``::

            x ← argmin ⟨g, u⟩ + r(u) + ⟨λ, Au⟩ + β/2|Au|² + β/2|B(u − x)|²
            λ ← λ + βAx

        A ``beta`` that is an increasing function of the step (from 1) gives Prox-GPDA-IP.
        """
        return cls._from_paper(params, {"beta": beta}, PAPER_FORM, options)


def _from_paper(settings: Settings) -> Coefficients:
    return penalty_form(settings.read("beta", "(0, inf)"), settings.degree)


PAPER_FORM = Form(_from_paper, from_paper=True, ascends_first=False)
