"""An optimizer's estimates of the gradient, one after another."""

from dataclasses import replace
from typing import Any

from torch import Tensor, nn

from torch_pdopt._core.gradients.finite import NotFiniteError
from torch_pdopt._core.gradients.objective import Objective
from torch_pdopt._exchange.communicator import Stats
from torch_pdopt.estimators import Estimator

_MOST_FAILED_STEPS = 20


class Prober:
    """Gives the estimator the optimizer's model and bounds, and counts its failures."""

    def __init__(self, estimator: Estimator, model: nn.Module | None, stats: Stats) -> None:
        if not isinstance(estimator, Estimator):
            raise TypeError(
                f"estimator must be an estimators.Estimator instance, got {estimator!r}"
            )
        lacks_model = estimator.module is None and model is not None
        self._estimator = replace(estimator, module=model) if lacks_model else estimator
        self._stats = stats
        self._failed_steps = 0

    def gradient(
        self, objective: Objective, groups: list[dict[str, Any]], rank: int, step: int
    ) -> Tensor:
        """It is zero if every direction has failed."""
        proxes = [group["prox"] for group in groups]
        gradient, used, failed = objective.estimate(self._estimator, rank, step, proxes)
        self._stats.failed_directions += failed
        self._failed_steps = 0 if used else self._failed_steps + 1
        if self._failed_steps >= _MOST_FAILED_STEPS:
            raise NotFiniteError(
                f"the closure has had no finite value along any direction for {self._failed_steps} "
                "steps in a row; lower lr or mu, or keep the weights in its domain with prox=Box"
            )
        return gradient
