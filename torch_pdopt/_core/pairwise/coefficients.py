"""From a parameter group's settings to the scalars of the pairwise rule."""

import math
from typing import NamedTuple

from torch_pdopt._core.pairwise.rules import Scalars
from torch_pdopt._core.schedule import RoundSchedule
from torch_pdopt._core.settings import Settings

_DUAL_BUDGET = 6.4  # a large star is undamped once dual times its matchings passes about 7


class Coefficients(NamedTuple):
    """One parameter group's numbers for one step."""

    scalars: Scalars
    dual_step: float  # this rank's proposal for the coefficient of p
    lr: float
    prox_step: float


def _gain(schedule: RoundSchedule, momentum: float) -> float:
    """``β``. A stronger one resonates with the momentum on graphs with many matchings."""
    limit = (4 if momentum <= 0.95 else 2) / schedule.matchings**2
    return min(1 / 2, 1 / schedule.matchings, limit) / schedule.interval


def _rates(
    settings: Settings, schedule: RoundSchedule, lr: float, momentum: float
) -> tuple[float, float]:
    """``β/ℓ′`` and ``dual·β/ℓ``. Dividing by the current rate would blow up as it nears zero."""
    peak, gain = max(lr, settings.group["lr_peak"]), _gain(schedule, momentum)
    dual = min(settings.read("dual", "[0, 0.5]"), _DUAL_BUDGET / schedule.matchings)
    return (gain / max(lr, peak / 10), dual * gain / peak) if peak else (0.0, 0.0)


def sgd(settings: Settings, schedule: RoundSchedule) -> Coefficients:
    lr, momentum = settings.lr, settings.read("momentum", "[0, 1)")
    damping, dual_step = _rates(settings, schedule, lr, momentum)
    nesterov = settings.group["nesterov"] and momentum
    scalars = Scalars(
        descent=-lr * momentum if nesterov else -lr,
        momentum=momentum,
        damping=damping / 2,
        nesterov=-lr if nesterov else None,
        weight_decay=settings.read("weight_decay", "[0, inf)") or None,
    )
    return Coefficients(scalars, dual_step * (1 - momentum), lr, prox_step=lr / (1 - momentum))


def adamw(settings: Settings, schedule: RoundSchedule, ranks: int) -> Coefficients:
    """``settings.step`` counts from when the parameters joined."""
    lr, (beta1, beta2) = settings.lr, settings.betas
    first, second = 1 - beta1**settings.step, math.sqrt(1 - beta2**settings.step)
    damping, dual_step = _rates(settings, schedule, lr, beta1)
    decay = settings.read("weight_decay", "[0, inf)")
    scalars = Scalars(
        descent=-lr * second / first,
        momentum=beta1,
        damping=damping / (2 * second),
        shrinkage=-lr * decay if decay else None,
        beta2=beta2,
        own_share=(1 - beta2) / ranks,
        mean_share=(1 - beta2) * (1 - 1 / ranks) / first**2 if ranks > 1 else None,
        eps=settings.read("eps", "(0, inf)") * second,
        metric=1 / second,
    )
    return Coefficients(scalars, dual_step, lr, prox_step=lr)
