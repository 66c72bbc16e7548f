"""ZONE-M: zeroth-order non-convex optimisation over a mesh network."""

from dataclasses import replace
from typing import Any, Literal, Self, Unpack

from torch import nn
from torch.optim.optimizer import ParamsT

from torch_pdopt._core.overlapped.coefficients import (
    Coefficients,
    Form,
    learning_rate_form,
    penalty_form,
)
from torch_pdopt._core.overlapped.optimizer import GraphOptimizer, GraphOptions
from torch_pdopt._core.settings import Schedule, Settings
from torch_pdopt.estimators import Estimator, Gaussian


class ZONEM(GraphOptimizer):
    """``ProxGPDA`` on gradients estimated from loss values.

    ``step(closure)`` takes a closure that only returns the loss, as a tensor or a float. It is
    called under ``no_grad``, at least ``samples + 1`` times, and must keep to one mini-batch.

    Args:
        mu, samples, seed, module, skip_failures: see ``estimators.Gaussian``. For central,
            coordinate-wise or batched differences pass ``estimator=`` instead.

    The other arguments are those of ``ProxGPDA``.

    Example::

        optimizer = ZONEM(model.parameters(), lr=0.1, samples=64, model=model)
        optimizer.step(lambda: loss_fn(model(inputs), targets))

    Reference: chapter 5 of the thesis cited in ``docs/papers.md``.
    """

    def __init__(
        self,
        params: ParamsT,
        lr: float,
        mu: float | None = None,
        samples: int = 16,
        *,
        seed: int = 0,
        module: nn.Module | None = None,
        skip_failures: bool = False,
        weight_decay: float = 0.0,
        mixing: float = 1.0,
        dual: float = 1.0,
        centering: float = 0.0,
        deflation: int = 0,
        overlap: bool = True,
        rounds: int | Literal["auto"] | None = None,
        **options: Unpack[GraphOptions],
    ) -> None:
        gaussian: Any = {"mu": mu, "samples": samples, "seed": seed, "module": module}
        gaussian["skip_failures"] = skip_failures
        defaults = {
            "lr": lr,
            "weight_decay": weight_decay,
            "mixing": mixing,
            "dual": dual,
            "centering": centering,
            "deflation": deflation,
        }
        form = Form(learning_rate_form, takes_overlap=True, with_rounds=learning_rate_form)
        super().__init__(
            params, defaults, form, overlap=overlap, rounds=rounds, **gaussian, **options
        )

    @classmethod
    def from_paper(
        cls,
        params: ParamsT,
        rho: Schedule,
        mu: float | None = None,
        samples: int = 16,
        *,
        seed: int = 0,
        module: nn.Module | None = None,
        skip_failures: bool = False,
        **options: Unpack[GraphOptions],
    ) -> Self:
        """The thesis's Algorithm 7. With incidence matrix ``A`` and the estimate ``G``::

            x ← argmin ⟨G + Aᵀλ + ρAᵀAx, u⟩ + ρ Σ_i d_i |u_i − x_i|²
            λ ← λ + ρAx

        ``rho`` may be an increasing function of the step (from 1).
        """
        gaussian: Any = {"mu": mu, "samples": samples, "seed": seed, "module": module}
        gaussian["skip_failures"] = skip_failures
        form = Form(_from_paper, from_paper=True, ascends_first=False)
        return cls._from_paper(params, {"rho": rho}, form, {**gaussian, **options})

    def _configure(  # type: ignore[override]
        self,
        mu: float | None,
        samples: int,
        seed: int,
        module: nn.Module | None,
        skip_failures: bool,
        estimator: Estimator | None = None,
        **options: Any,
    ) -> None:
        estimator = estimator or Gaussian(mu, samples, seed=seed, module=module)
        if skip_failures:
            estimator = replace(estimator, skip_failures=True)
        super()._configure(estimator=estimator, **options)


def _from_paper(settings: Settings) -> Coefficients:
    return penalty_form(settings.read("rho", "(0, inf)"), settings.degree)
