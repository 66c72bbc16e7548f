"""ZONE-M for a large model: the ranks share their directions, and trade only the slopes."""

import json
import math
from datetime import timedelta
from typing import Any

from torch import nn
from torch.optim.optimizer import ParamsT

from torch_pdopt._core.base.optimizer import DecentralizedOptimizer
from torch_pdopt._core.checks import inspection
from torch_pdopt._core.gradients import objective
from torch_pdopt._core.gradients.finite import NotFiniteError
from torch_pdopt._core.gradients.in_place import InPlaceProbes
from torch_pdopt._core.proximal import apply_prox_to_parameters
from torch_pdopt._core.settings import Settings
from torch_pdopt._exchange import calls, collectives
from torch_pdopt._exchange.headers import Headers
from torch_pdopt._transport import Group
from torch_pdopt.estimators import Gaussian
from torch_pdopt.prox import ProxFunction

_STEPS_BETWEEN_COMPARISONS = 100


class ScalarZONE(DecentralizedOptimizer):
    """Trains from loss values in the memory of inference, and sends a few numbers per step.

    All ranks hold one model, and draw the same ``J`` normal directions ``φ_j``::

        c_j = the mean over the ranks of (f_i(x + μφ_j) − f_i(x − μφ_j)) / 2μ
        x ← prox(x − lr·(weight_decay·x + Σ_j c_j φ_j / J))

    That is one process with everyone's batch, and ``ZONEM`` stepping first on the complete graph.
    ``step(closure)`` is as for ``ZONEM``, and returns the mean of this rank's first two values.
    The ranks must have the same ``lr``, ``weight_decay`` and ``prox``, and one kind of device.

    The probes are added to the weights in place. Weights of 16 bits get a float32 copy, and so do
    those within a ``Box`` or ``NonNegative``, or under a ``prox`` that acts on a whole group.

    Args:
        mu, samples, seed: ``μ``, ``J``, and what the directions follow from.
        model: the model, so that the probes do not count in its BatchNorm statistics.

    The other arguments are those of ``GraphOptimizer``.

    Example::

        optimizer = ScalarZONE(model.parameters(), lr=1e-6, model=model)
        loss = optimizer.step(lambda: model(**batch).loss)

    Reference: drawing a direction again from its seed is MeZO's idea (Malladi and others, 2023),
    and sending only the slopes is DeComFL's (Li and others, 2024).
    """

    _local_settings = ("prox",)  # describe_proxes compares it.
    _portable_state = ("point",)
    _has_identical_ranks = True

    def __init__(
        self,
        params: ParamsT,
        lr: float,
        mu: float = 1e-3,
        samples: int = 1,
        *,
        weight_decay: float = 0.0,
        prox: ProxFunction | None = None,
        seed: int = 0,
        model: nn.Module | None = None,
        process_group: Group = None,
        timeout: float | timedelta | None = None,
        sync_init: bool = True,
    ) -> None:
        options: Any = {"mu": mu, "samples": samples, "seed": seed, "prox": prox, "model": model}
        options.update(process_group=process_group, timeout=timeout, sync_init=sync_init)
        super().__init__(params, {"lr": lr, "weight_decay": weight_decay}, **options)

    def _configure(self, mu: float, samples: int, seed: int) -> None:  # type: ignore[override]
        self._estimator = Gaussian(mu, samples, central=True, seed=seed, module=self._model)
        self._comm.queues.header_bytes = Headers.size(groups=0)

    def _check_group(self, group: dict[str, Any]) -> None:
        if not group["consensus"]:
            raise ValueError("ScalarZONE has no consensus=False; use a second optimizer")
        self._rates(group)

    def _must_match(self, first_new_group: int = 0) -> dict[str, str]:
        own = {
            f"{name}=": str(getattr(self._estimator, name)) for name in ("mu", "samples", "seed")
        }
        proxes = inspection.describe_proxes(self.param_groups)
        return {**super()._must_match(first_new_group), **own, **proxes}

    def _peers(self) -> list[int]:
        """They tell each other of a call that only one of them makes."""
        rank, size = self._transport.rank, self._transport.world_size
        return sorted({(rank - 1) % size, (rank + 1) % size} - {rank})

    def _allocate(self) -> None:
        self._is_compared = False

    def _save_extras(self) -> dict[str, Any]:
        return {}

    def _load_extras(self, extras: dict[str, Any] | None) -> None:
        """The directions follow from the step."""

    def _rates(self, group: dict[str, Any]) -> tuple[float, float]:
        settings = Settings(group, self._steps + 1)
        return settings.lr, settings.read("weight_decay", "[0, inf)")

    def _step(self, closure: objective.Closure | None) -> Any:
        closure = objective.require_closure(closure, self._method)
        objective.require_trainable(self._buckets)
        step = self._steps + 1
        rates = [self._rates(group) for group in self.param_groups]
        probes = InPlaceProbes(self._buckets, self.param_groups, self._estimator, step)
        if not self._is_compared or step % _STEPS_BETWEEN_COMPARISONS == 0:
            self._require_one_model(probes)
            self._is_compared = True
        loss, slopes, error = probes.slopes(closure)
        means = self._mean_slopes(slopes, error, rates)
        with self._comm.updating(step):
            probes.descend(means, rates)
            for number, (group, (lr, _)) in enumerate(zip(self.param_groups, rates, strict=True)):
                apply_prox_to_parameters(group["prox"], self._buckets_of(number), lr)
        return loss

    def _require_one_model(self, probes: InPlaceProbes) -> None:
        with self._collective(calls.WEIGHTS):
            difference = collectives.first_difference(self._transport, probes.digests())
        if difference:
            remedy = "" if self._sync_init else "; they must start alike, so drop sync_init=False"
            raise ValueError(f"the ranks differ in {difference}{remedy}")

    def _mean_slopes(
        self, slopes: list[float], error: Exception | None, rates: list[tuple[float, float]]
    ) -> list[float]:
        """If a rank's closure has failed, or the rates differ, all ranks raise."""
        transport = self._transport
        failure = None if error is None else collectives.describe_error(error, transport.rank)
        own = slopes, failure, collectives.digest([repr(rates).encode()])
        with self._collective(calls.STEP):
            by_rank, failures, digests = zip(*transport.gather(own), strict=True)
        self.stats.bytes_sent += len(json.dumps(own)) * (transport.world_size - 1)
        if error is not None or any(failures):
            raise error or collectives.rebuild_error(next(filter(None, failures)))
        for rank, theirs in enumerate(by_rank):
            if not all(map(math.isfinite, theirs)):
                raise NotFiniteError(f"the closure of rank {rank} returned a non-finite value")
        if len(set(digests)) > 1:
            raise ValueError(f"the ranks differ in lr or weight_decay in step {self._steps + 1}")
        return [math.fsum(column) / len(column) for column in zip(*by_rank, strict=True)]
