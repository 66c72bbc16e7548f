"""What distinguishes one overlapped method from another."""

from collections.abc import Callable
from dataclasses import dataclass, replace

from torch_pdopt._core.gradients.preconditioner import Preconditioning
from torch_pdopt._core.settings import Settings, checked
from torch_pdopt.compress._base import COARSE


@dataclass(frozen=True)
class Coefficients:
    """The symbols of ``rules`` for one step."""

    step_size: float  # t
    mixing: float = 0.0  # t·c
    dual_step: float | None = None  # a, which the *next* step applies; None if there is no dual
    leak: float = 0.0  # likewise applied by the next step
    keep: float = 1.0
    inertia: float = 0.0  # e
    lookahead: float = 0.0  # η of the next step
    smoothing: float = 0.0  # t·κ
    averaging: float = 0.0  # β
    heavy_ball: float = 0.0
    weight_decay: float = 0.0
    centering: float = 0.0
    shrinkage: float = 0.0  # decoupled weight decay, step size included
    adam: tuple[float, float] | None = None  # β₂ and ε
    in_rounds: bool = False  # whether rounds follow the gradient step, and move the velocity

    @property
    def prox_step(self) -> float:
        """How far a steady gradient of 1 moves ``x``. A local momentum multiplies that."""
        return self.step_size / (1 - self.heavy_ball)


@dataclass(frozen=True)
class Form:
    """A way to turn settings into coefficients."""

    coefficients: Callable[[Settings], Coefficients]
    from_paper: bool = False
    """The papers weight every edge by 1; the constructors by ``1 / (2 max(d_i, d_j))``."""
    ascends_first: bool = True
    """Whether the dual is updated before the very first primal step."""
    suits_coarse_compression: bool = False
    overlap: bool = True
    """Whether the exchange runs behind the next forward pass. If not, it ends within the step."""
    takes_overlap: bool = False
    """Whether the user may choose the order, with ``overlap=``."""
    with_rounds: Callable[[Settings], Coefficients] | None = None
    """What replaces ``coefficients`` under ``rounds=``, if the method takes that."""


def learning_rate_form(
    settings: Settings, dual_scale: float = 1.0, fixed_dual: float = 0.0
) -> Coefficients:
    """The part that all constructors share: ``t = lr`` and ``a = dual·mixing / lr_peak``.

    Dividing by the current rate would blow the dual up whenever a schedule nears zero.
    """
    mixing = settings.read("mixing", "(0, 2]")
    peak = settings.lr_peak
    dual = settings.read("dual", "[0, 1]") if "dual" in settings.group else fixed_dual
    # On matchings a full dual step leaves some graphs, such as a path of three, undamped.
    rate = min(dual * dual_scale, 0.5 if settings.one_peer else 1.0)
    smooths = "smoothing" in settings.group
    return Coefficients(
        step_size=settings.lr,
        mixing=mixing,
        dual_step=(rate * mixing / peak if peak else 0.0) if dual else None,
        smoothing=settings.read("smoothing", "[0, 1]") if smooths else 0.0,
        averaging=settings.read("averaging", "(0, 1]") if smooths else 0.0,
        weight_decay=settings.read("weight_decay", "[0, inf)"),
        centering=Preconditioning.of(settings.group).centering,
    )


def inertial_form(settings: Settings) -> Coefficients:
    """Momentum as a heavy ball on the iterate, so that it follows the averaging."""
    momentum = settings.read("momentum", "[0, 1)")
    # Disagreement is stable only while a·t < mixing·(1 − momentum)/momentum.
    return replace(learning_rate_form(settings, dual_scale=1 - momentum), inertia=momentum)


def scaled_for_rounds(now: Coefficients, gap: float) -> Coefficients:
    """A dual step in proportion to the rounds' gap is harmless on a graph of any size."""
    dual_step = None if now.dual_step is None else now.dual_step * gap
    return replace(now, dual_step=dual_step, in_rounds=True)


def penalty_form(penalty: float, degree: float) -> Coefficients:
    """Prox-PDA and its descendants: ``t = 1/(2·penalty·d_i)`` and ``c = a = penalty``."""
    return Coefficients(1 / (2 * penalty * degree), mixing=1 / (2 * degree), dual_step=penalty)


def heavy_ball_form(settings: Settings, fixed_dual: float = 0.0) -> Coefficients:
    """Momentum as a local buffer on the gradient, with any dual outside it."""
    return replace(
        learning_rate_form(settings, fixed_dual=fixed_dual),
        heavy_ball=settings.read("momentum", "[0, 1)"),
    )


def safe_mixing(fidelity: float) -> float:
    """The coarser the compressor, the staler the replicas, and the less they should pull."""
    return min(0.4, fidelity) if fidelity < COARSE else 1.0


def perturbation(settings: Settings) -> tuple[float, float]:
    """PProx-PDA's penalty ``ρ`` and its leak ``ρ·γ``."""
    rho = settings.read("rho", "(0, inf)")
    return rho, checked("rho * gamma", rho * settings.read("gamma", "(0, inf)"), "(0, 1)")


def proximal_weight(settings: Settings) -> float:
    """PProx-PDA's ``β``, where it is given apart from ``ρ``."""
    return settings.read("beta", "[0, inf)") if "beta" in settings.group else 0.0
