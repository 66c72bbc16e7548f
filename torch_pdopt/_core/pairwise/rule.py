"""What a pairwise method has to state. Each does so in the file of its optimizer."""

import math
from abc import ABC, abstractmethod
from typing import Any, ClassVar, NamedTuple

from torch import Tensor

from torch_pdopt._core.kernels import Scalar, Scratch, add
from torch_pdopt._core.pairwise.staleness import DelayedRounds, stable_weight
from torch_pdopt._core.schedule import RoundSchedule
from torch_pdopt._core.settings import Settings
from torch_pdopt._exchange.trade import MeanTrade

_DUAL_BUDGET = 6.4  # A large star stops settling once dual times its matchings passes about 7.

Buffers = dict[str, Tensor]
"""One chunk of each of a rule's buffers."""


class Rates(NamedTuple):
    """One parameter group's numbers for one step."""

    scalars: Any
    """The rule's own named tuple, its ``k``. ``None`` is a term that is off, and equals zero."""
    lr: float
    dual_step: float  # this rank's proposal for the coefficient of p in μ
    prox_step: float
    weight_decay: float | None = None  # as part of the gradient
    shrinkage: float | None = None  # −lr·weight_decay, where that is decoupled
    round_weight: float = 1.0  # γ


class Coupling(NamedTuple):
    """How a round's ``p`` enters the momentum and the dual, and its weight ``γ``."""

    damping: float  # β/ℓ′
    dual_step: float  # γ·dual·β/ℓ
    round_weight: float


class Rule(ABC):
    """A method's buffers and arithmetic. The static methods work in place, on one chunk.

    They run eagerly and compiled, so they use the functions of ``kernels`` on their scalars.
    ``gap`` is ``2p``: ``x_i − x_j``, as both ends of the edge know it.

    Attributes:
        buffers: their keys in ``optimizer.state``.
        traded: one of them that the ranks average too, in some rounds. The dual then moves only
            in those. If ``state`` has a ``"cached_denominator"``, it keeps for a round what
            ``step`` has derived from that buffer.
        measures_signal: whether ``step`` also gets the shares of a ``signal.Probe`` in ``state``.
    """

    measures_signal: ClassVar[bool] = False
    buffers: ClassVar[tuple[str, ...]] = ()
    traded: ClassVar[str | None] = None

    def __init__(self, schedule: RoundSchedule, world_size: int) -> None:
        self.schedule = schedule
        self.world_size = world_size

    def buffers_for(self, group: dict[str, Any]) -> tuple[str, ...]:
        """Those that this group's settings need."""
        return self.buffers

    @abstractmethod
    def rates(self, settings: Settings) -> Rates:
        """``settings.step`` counts from when the parameters joined."""

    def gain(self, momentum: float) -> float:
        """``β``. A stronger one resonates with the momentum on graphs with many matchings."""
        matchings = self.schedule.matchings
        limit = (4 if momentum <= 0.95 else 2) / matchings**2
        return min(1 / 2, 1 / matchings, limit) / self.schedule.interval

    def coupling(self, settings: Settings, lr: float, momentum: float) -> Coupling:
        """Dividing by the current rate would blow up near zero, so it goes by the largest."""
        peak = max(lr, settings.group["lr_peak"])
        gain = self.gain(momentum)
        dual = min(settings.read("dual", "[0, 0.5]"), _DUAL_BUDGET / self.schedule.matchings)
        weight = self._round_weight(momentum, dual) if settings.group["consensus"] else 1.0
        damping = gain / max(lr, peak / 10) if peak else 0.0
        dual_step = weight * dual * gain / peak if peak else 0.0
        return Coupling(damping, dual_step, weight)

    def _round_weight(self, momentum: float, dual: float) -> float:
        schedule = self.schedule
        if not schedule.delay or self.world_size == 1:
            return 1.0
        # A scheduler may move these in each step, and rounding lets the steps share a result.
        momentum = min(math.ceil(100 * momentum - 1e-9) / 100, 0.999)
        dual = math.ceil(100 * dual - 1e-9) / 100
        gain = self.gain(momentum)
        takes_turns = schedule.matchings > 1
        return stable_weight(
            DelayedRounds(schedule.interval, schedule.delay, momentum, gain, dual, takes_turns)
        )

    @staticmethod
    @abstractmethod
    def step(x: Tensor, state: Buffers, h: Tensor, k: Any, scratch: Scratch) -> None:
        """The rank's own step along ``h``, which is read-only and may be ``scratch[0]``."""

    @staticmethod
    @abstractmethod
    def damp(state: Buffers, gap: Tensor, k: Any, spare: Tensor | None) -> None:
        """What a round does to the momentum, while it moves ``x`` by ``−p``."""

    @staticmethod
    def update_dual(dual: Tensor, gap: Tensor, step: Scalar, mean: Tensor | None, k: Any) -> None:
        """Move ``μ``, linearly in ``gap``. ``mean`` is the traded buffer's, to overwrite."""
        add(dual, gap, step, dual)

    @staticmethod
    def apply_trade(state: Buffers, trade: MeanTrade, k: Any, spare: Tensor | None) -> None:
        """Move the traded buffer to the ranks' mean."""
        trade.apply()
