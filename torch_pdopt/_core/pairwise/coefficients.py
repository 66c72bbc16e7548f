"""From a parameter group's settings to the scalars of the pairwise rule."""

import itertools
import math
from dataclasses import dataclass
from typing import NamedTuple

from torch_pdopt._core.checks.settings import Settings
from torch_pdopt._core.pairwise.rules import Scalars

_FIRST_ROUNDS = 10
_SHORTEST_PERIOD = 9
_DUAL_BUDGET = 6.4  # a large star is undamped once dual times its matchings passes about 7


@dataclass(frozen=True)
class Cadence:
    """When the ranks meet: ``rounds`` times after every ``interval``-th step."""

    matchings: int
    rounds: int
    interval: int

    def rounds_until(self, step: int) -> int:
        return step // self.interval * self.rounds

    def rounds_after(self, step: int) -> range:
        """The numbers of those rounds, which count from 1 through the run."""
        return range(self.rounds_until(step - 1) + 1, self.rounds_until(step) + 1)

    def gain(self, momentum: float) -> float:
        """``β``. A stronger one resonates with the momentum on graphs with many matchings."""
        limit = (4 if momentum <= 0.95 else 2) / self.matchings**2
        return min(1 / 2, 1 / self.matchings, limit) / self.interval

    def moment_weight(self, number: int) -> int:
        """``n``: the rounds that this one stands for if it carries Adam's ``v``, or else 0."""
        if number <= _FIRST_ROUNDS:
            return 1
        # A period that shared a factor with the matchings would never reach some of them.
        periods = itertools.count(_SHORTEST_PERIOD)
        period = next(each for each in periods if math.gcd(each, self.matchings) == 1)
        return 0 if number % period else period


class Coefficients(NamedTuple):
    """One bucket's numbers for one step."""

    scalars: Scalars
    dual_step: float | None  # this rank's proposal for the coefficient of p; None without a dual
    prox_step: float
    weight_decay: float = 0.0  # as part of the gradient
    metric: float = 1.0  # turns the rule's √v + ε into the bias-corrected one


def _rates(settings: Settings, cadence: Cadence, momentum: float) -> tuple[float, float | None]:
    """``β/ℓ′`` and ``dual·β/ℓ``. Dividing by the current rate would blow up as it nears zero."""
    peak, gain = settings.lr_peak, cadence.gain(momentum)
    dual = min(settings.read("dual", "[0, 0.5]"), _DUAL_BUDGET / cadence.matchings)
    if not peak:
        return 0.0, 0.0 if dual else None
    return gain / max(settings.lr, peak / 10), dual * gain / peak if dual else None


def sgd(settings: Settings, cadence: Cadence) -> Coefficients:
    momentum = settings.read("momentum", "[0, 1)")
    braking, dual_step = _rates(settings, cadence, momentum)
    nesterov = momentum if settings.group["nesterov"] else None
    return Coefficients(
        Scalars(-settings.lr, momentum, braking / 2, nesterov),
        dual_step=dual_step and dual_step * (1 - momentum),
        prox_step=settings.lr / (1 - momentum),
        weight_decay=settings.read("weight_decay", "[0, inf)"),
    )


def adamw(settings: Settings, cadence: Cadence, ranks: int) -> Coefficients:
    """``settings.step`` counts from when the parameters joined."""
    beta1, beta2 = settings.betas
    first, second = 1 - beta1**settings.step, math.sqrt(1 - beta2**settings.step)
    braking, dual_step = _rates(settings, cadence, beta1)
    decay = settings.lr * settings.read("weight_decay", "[0, inf)")
    scalars = Scalars(
        descent=-settings.lr * second / first,
        momentum=beta1,
        braking=braking / (2 * second),
        retention=1 - decay if decay else None,
        beta2=beta2,
        own_share=(1 - beta2) / ranks,
        mean_share=(1 - beta2) * (1 - 1 / ranks) / first**2 if ranks > 1 else None,
        eps=settings.read("eps", "(0, inf)") * second,
    )
    return Coefficients(scalars, dual_step, prox_step=settings.lr, metric=1 / second)
