"""ZONE-S: zeroth-order non-convex optimisation over a star network."""

from dataclasses import replace
from typing import Any, Unpack

from torch import Tensor, nn
from torch.optim.optimizer import ParamsT

from torch_pdopt import theory
from torch_pdopt._core.gradients.objective import Closure, Objective
from torch_pdopt._core.gradients.probing import Prober
from torch_pdopt._core.settings import Schedule, Settings
from torch_pdopt._core.star.optimizer import PerAgent, Pick, StarOptions
from torch_pdopt.estimators import Estimator, Gaussian
from torch_pdopt.optimizers.nestt_g import NESTTG
from torch_pdopt.prox import ProxFunction


class ZONES(NESTTG):
    """``NESTTG`` on gradients estimated from loss values, for the *sum* ``Σ f_i + h``.

    ``step(closure)`` takes a closure that only returns the loss, as for ``ZONEM``.

    Args:
        lr: ``β``. By default it follows from ``lipschitz`` by ``theory.zone_s_parameters``.
        rho: in place of ``lr``, every rank's penalty, so that ``β = 1/(N·rho)``. It may be a
            function of the step (from 1), such as ``math.sqrt``.
        mu, samples, module, skip_failures: see ``estimators.Gaussian``, which also takes ``seed``.
        estimator: in place of those.

    The other arguments are those of ``NESTTG``.

    Reference: Algorithm 8 of the thesis cited in ``docs/papers.md``.
    """

    def __init__(
        self,
        params: ParamsT,
        lr: float | None = None,
        lipschitz: PerAgent = None,
        alpha: PerAgent = None,
        pick: Pick = None,
        seed: int = 0,
        prox: ProxFunction | None = None,
        *,
        rho: Schedule | None = None,
        mu: float | None = None,
        samples: int = 16,
        module: nn.Module | None = None,
        estimator: Estimator | None = None,
        skip_failures: bool = False,
        **options: Unpack[StarOptions],
    ) -> None:
        self._rho = rho
        self._given_lr = lr
        if rho is not None:
            lr = 1.0  # a factor on 1/(N·rho), for schedulers to act on
        own: Any = {"estimator": estimator, "mu": mu, "samples": samples, "module": module}
        own["skip_failures"] = skip_failures
        super().__init__(params, lr, lipschitz, alpha, pick, seed, prox, **own, **options)

    def _configure(  # type: ignore[override]
        self,
        estimator: Estimator | None,
        mu: Any,
        samples: int,
        module: Any,
        skip_failures: bool,
        **options: Any,
    ) -> None:
        super()._configure(**options)
        estimator = estimator or Gaussian(mu, samples, seed=self._seed, module=module)
        if skip_failures:
            estimator = replace(estimator, skip_failures=True)
        self._prober = Prober(estimator, self._model, self.stats)

    def _check_group(self, group: dict[str, Any]) -> None:
        if (
            self._rho is not None
            and (self._given_lr is not None or group["lr"] != 1)
            and not self._constructed
        ):
            raise ValueError("give ZONES either lr= or rho=, not both")
        super()._check_group(group)

    def _derive_step_size(self) -> float | None:
        lipschitz = self._constants.get("lipschitz")
        return theory.zone_s_parameters(lipschitz, self._probabilities).beta if lipschitz else None

    def _step_size(self, group: dict[str, Any]) -> float:
        if self._rho is None:
            return super()._step_size(group)
        rho = Settings({"rho": self._rho}, self._steps + 1).read("rho", "(0, inf)")
        return super()._step_size(group) / (self._transport.world_size * rho)

    def _gradient_into(self, flats: list[Tensor], closure: Closure) -> Any:
        with Objective(self._buckets, closure) as objective:
            rank = self._transport.rank
            gradient = self._prober.gradient(objective, self.param_groups, rank, self._steps + 1)
        for flat, part in zip(flats, objective.split(gradient), strict=True):
            flat.copy_(part)
        return objective.first_loss
