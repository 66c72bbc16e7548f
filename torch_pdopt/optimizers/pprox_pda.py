"""PProx-PDA: the perturbed proximal primal-dual algorithm."""

from dataclasses import replace
from functools import partial
from typing import Any, Self, Unpack

import torch
from torch import Tensor
from torch.optim.optimizer import ParamsT

from torch_pdopt._core.overlapped.coefficients import (
    Coefficients,
    Form,
    learning_rate_form,
    penalty_form,
    perturbation,
    proximal_weight,
)
from torch_pdopt._core.overlapped.optimizer import GraphOptimizer, GraphOptions
from torch_pdopt._core.overlapped.partial_consensus import PartialConsensus
from torch_pdopt._core.overlapped.rules import Pull
from torch_pdopt._core.settings import Schedule, Settings, checked
from torch_pdopt._core.state.bucket import Bucket


class PProxPDA(GraphOptimizer):
    """``ProxGPDA`` with a leaking dual, which lets every rank have its own ``prox``.

    With ``D`` the weighted disagreement with the neighbours::

        μ ← (1 − leak)·μ + dual·mixing / lr_peak · D
        x ← prox(x − lr·(g + (1 − leak)·μ) − mixing·D)

    The leak keeps the dual bounded, at the price of a disagreement proportional to it.

    Args:
        leak: in [0, 1); a number or a function of the step (from 1).
        tolerance: ask only for ``|x_i − x_j|² <= tolerance`` on each edge (partial consensus).

    The other arguments are those of ``SPPDM``.

    Example::

        optimizer = PProxPDA(params, lr=0.1, prox=NonNegative() if rank % 2 else L2Ball(1.0))

    Reference: chapter 4 of the thesis cited in ``docs/papers.md``.
    """

    def __init__(
        self,
        params: ParamsT,
        lr: float,
        *,
        leak: Schedule = 1e-4,
        tolerance: float | None = None,
        weight_decay: float = 0.0,
        mixing: float = 1.0,
        dual: float = 1.0,
        centering: float = 0.0,
        deflation: int = 0,
        **options: Unpack[GraphOptions],
    ) -> None:
        defaults = {
            "lr": lr,
            "leak": leak,
            "weight_decay": weight_decay,
            "mixing": mixing,
            "dual": dual,
            "centering": centering,
            "deflation": deflation,
        }
        form = Form(partial(_from_learning_rate, _shrink(tolerance)))
        super().__init__(params, defaults, form, tolerance=tolerance, **options)

    @classmethod
    def from_paper(
        cls,
        params: ParamsT,
        rho: Schedule,
        gamma: Schedule,
        *,
        beta: Schedule | None = None,
        tolerance: float | None = None,
        **options: Unpack[GraphOptions],
    ) -> Self:
        """The thesis's Algorithm 5; it needs ``0 < ρ·γ < 1``.

        With incidence matrix ``A``::

            x ← argmin ⟨g, u⟩ + r(u) + ⟨(1 − ργ)λ, Au⟩ + ρ/2|Au|² + β/2|B(u − x)|²
            λ ← (1 − ργ)λ + ρAx

        The thesis leaves ``B`` open, but the step must split over the ranks. By default it is the
        thesis's own choice, ``B = |A|``, which splits only with ``β = ρ``. Given a ``beta``, it is
        ``BᵀB = I + (ρ/β)|A|ᵀ|A|``, which splits for any ``β``: the step size is ``1/(2ρd + β)``.

        With ``rho`` a rising and ``gamma`` a falling function of the step (from 1), it is
        PProx-PDA-IA.
        """
        form = Form(partial(_from_paper, _shrink(tolerance)), from_paper=True, ascends_first=False)
        defaults = {"rho": rho, "gamma": gamma, **({} if beta is None else {"beta": beta})}
        return cls._from_paper(params, defaults, form, {**options, "tolerance": tolerance})

    def _configure(self, tolerance: float | None, **options: Any) -> None:  # type: ignore[override]
        super()._configure(**options)
        self._tolerance = tolerance
        self._partial = None
        if self._tolerance is not None:
            self._tolerance = checked("tolerance", self._tolerance, "[0, inf)")
            self._partial = PartialConsensus(self._tolerance, self._wiring.exchange.neighbors)

    def _network(self) -> dict[str, str]:
        return {**super()._network(), "tolerance": str(self._tolerance)}

    def _allocate(self) -> None:
        super()._allocate()
        if self._partial is not None:
            self._partial.allocate(self._connected_buckets())

    def _all_pulls(self, coefficients: list[Coefficients], step: int) -> dict[Bucket, list[Pull]]:
        edges = super()._all_pulls(coefficients, step)
        if self._partial is None:
            return edges
        leaks = [group["previous"]["leak"] for group in self.param_groups]
        return self._partial.step(edges, leaks, partial(self._dual_pull, coefficients))

    def _dual_pull(self, coefficients: list[Coefficients], group: int, peer: int) -> float | Tensor:
        """``keep / c``, from values that both ends of the edge share even if their lr differs."""
        now = coefficients[group]
        if self._scheme.form.from_paper:
            return now.keep / (now.dual_step or 1.0)
        dual_step = self._wiring.exchange.heard.dual_steps(peer)[group]
        numerator = now.keep * self.param_groups[group]["dual"]
        if isinstance(dual_step, Tensor):
            return torch.where(dual_step > 0, numerator / dual_step, 0)
        return numerator / dual_step if dual_step > 0 else 0.0


def _shrink(tolerance: float | None) -> float:
    """A slack gives each constraint three terms in place of two, and the steps shrink to match."""
    return 1.0 if tolerance is None else 2 / 3


def _from_learning_rate(shrink: float, settings: Settings) -> Coefficients:
    shared = learning_rate_form(settings, dual_scale=shrink)
    leak = settings.read("leak", "[0, 1)")
    return replace(shared, mixing=shrink * shared.mixing, leak=leak, keep=1 - leak)


def _from_paper(shrink: float, settings: Settings) -> Coefficients:
    rho, leak = perturbation(settings)
    exact = penalty_form(rho, settings.degree)
    shrink /= 1 + proximal_weight(settings) * shrink * exact.step_size
    step_size = shrink * exact.step_size
    mixing = shrink * exact.mixing
    return replace(exact, step_size=step_size, mixing=mixing, leak=leak, keep=1 - leak)
