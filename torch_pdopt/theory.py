"""The papers' parameter rules, as functions of the Lipschitz constant and the graph.

They are worst-case bounds: safe, and usually far more cautious than a tuned value. Where a rule
is a strict inequality, the function returns the bound itself.
"""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from torch_pdopt._core.overlapped.stability import mixing_limit
from torch_pdopt._core.settings import checked
from torch_pdopt.topology import Topology

__all__ = [
    "StarParameters",
    "compressed_pd_parameters",
    "dictionary_pda_beta",
    "mixing_limit",
    "nestt_e_eta",
    "nestt_g_parameters",
    "pprox_pda_parameters",
    "pprox_pda_rho",
    "prox_pda_beta",
    "zone_m_rho",
    "zone_s_parameters",
]


def _positive(lipschitz: float) -> float:
    return checked("lipschitz", lipschitz, "(0, inf)")


def prox_pda_beta(lipschitz: float, topology: Topology, delta: float = 0.0) -> float:
    """The bound on Prox-PDA's ``beta``: conditions 2.13 and 2.14 of the thesis.

    ``delta`` is a weight for which ``f(x) + delta/2·|Ax|²`` is bounded below. This is the root of
    the descent condition ``(β − L)/2 − 2L²/(βσ) − cL > 0``, with the spectral norm of ``BᵀB`` in
    ``c``. The printed 2.14 has a further ``L²`` under the root, which that condition does not give.
    """
    lipschitz = _positive(lipschitz)
    sigma = topology.algebraic_connectivity
    c = max(delta / lipschitz, 4 * topology.signless_norm / sigma)
    return lipschitz / 2 * (2 * c + 1 + math.sqrt((2 * c + 1) ** 2 + 16 / sigma))


def dictionary_pda_beta(topology: Topology, tau: float, gamma: float = 0.0) -> float:
    """The bound on ``DictionaryPDA``'s ``beta``: conditions 2.32 of the thesis.

    With ``σ`` the algebraic connectivity, they ask for some ``c > 4|BᵀB|/σ`` and ``d`` with::

        (β + 2γ)/2 − 8(τ² + 4γ²)/(βσ) − cd/2 > 0
        1/2 − 8/(βσ) − c/d > 0            1/2 − 8τ/(βσ) − cτ/d > 0
    """
    tau = checked("tau", tau, "(0, inf)")
    gamma = checked("gamma", gamma, "[0, inf)")
    sigma = topology.algebraic_connectivity
    worst = max(tau, 1)
    c = 4 * topology.signless_norm / sigma
    # The last two give the least d. Put into the first, it leaves a cubic in β.
    pole = 16 * worst / sigma
    spread = 16 * (tau**2 + 4 * gamma**2) / sigma
    cubic = np.polymul([1, 2 * gamma, -spread], [1, -pole]) - [0, 2 * c**2 * worst, 0, 0]
    return float(np.roots(cubic).real.max())


def compressed_pd_parameters(
    lipschitz: float, topology: Topology, delta: float = 1.0, smooth: bool = True
) -> dict[str, float]:
    """Corollary 1 of the compressed paper, as keywords of ``CompressedPD.from_paper``.

    The compressor must satisfy ``|C(v) − v| <= (1 − delta)|v|``. The corollary is for the mean
    of the losses, so each rank's closure should divide its loss by the world size.
    """
    lipschitz = _positive(lipschitz)
    size = topology.world_size
    delta = checked("delta", delta, "(0, 1]")
    gamma = topology.condition_number if smooth else topology.grounded_condition_number
    spread = 2 * delta**2 + (1 - delta) ** 2
    return {
        "c": size / (3 * lipschitz),
        "alpha": lipschitz * delta**2 / (24 * topology.largest_eigenvalue * spread),
        "beta": delta**2 / (1536 * gamma * spread + 12 * delta**2),
        "p": 2 * lipschitz / size,
    }


def pprox_pda_rho(lipschitz: float, tau: float) -> float:
    """The bound on PProx-PDA's ``rho`` when ``rho·gamma = tau``: condition 4.30 of the thesis."""
    return (3 + 2 * (1 / checked("tau", tau, "(0, 1)") - 1)) * _positive(lipschitz)


def pprox_pda_parameters(lipschitz: float, accuracy: float) -> dict[str, float]:
    """Corollary 1 of the thesis, as keywords of ``PProxPDA.from_paper`` or ``ConstrainedPDA``.

    From a feasible start, ``|Ax − b|²`` then ends at most proportional to ``accuracy``. The printed
    ``γ = min(accuracy, 1/β)`` can break the thesis's own ``ρ >= β``, so this has ``1/(2β)``.
    """
    beta = 7 * _positive(lipschitz)
    gamma = min(checked("accuracy", accuracy, "(0, inf)"), 1 / (2 * beta))
    return {"rho": 1 / (2 * gamma), "gamma": gamma, "beta": beta}


def zone_m_rho(lipschitz: float, topology: Topology, delta: float = 0.0) -> float:
    """The bound on ZONE-M's ``rho``: lemma 24 of the thesis. ``delta`` is as for Prox-PDA."""
    lipschitz = _positive(lipschitz)
    sigma = topology.algebraic_connectivity
    b = lipschitz * (lipschitz + 24 * topology.signless_norm / sigma + 1) + 3
    return max((b + math.sqrt(b**2 + 96 * lipschitz**2 / sigma)) / 4, delta, lipschitz / 2)


class StarParameters(NamedTuple):
    """``probabilities`` (also the ``α_i``), the penalties ``eta``, and the step ``beta``."""

    probabilities: list[float]
    eta: list[float]
    beta: float


def _star_parameters(
    lipschitz: list[float], probabilities: Sequence[float] | None, factor: float
) -> StarParameters:
    roots = [math.sqrt(_positive(constant)) for constant in lipschitz]
    chances = list(probabilities or (root / sum(roots) for root in roots))
    beta = min(p**2 / (factor * constant) for p, constant in zip(chances, lipschitz, strict=True))
    return StarParameters(chances, [p / beta for p in chances], beta)


def nestt_g_parameters(
    lipschitz: Sequence[float], probabilities: Sequence[float] | None = None
) -> StarParameters:
    """Theorem 2.1 of NESTT: ``p_i ∝ √L_i`` and ``β = 1 / (3 (Σ √(L_i/N))²)``.

    For other ``probabilities`` it keeps the theorem's ``η_i = p_i/β >= 3 L_i / (N p_i)``.
    """
    return _star_parameters([each / len(lipschitz) for each in lipschitz], probabilities, 3)


def zone_s_parameters(
    lipschitz: Sequence[float], probabilities: Sequence[float] | None = None
) -> StarParameters:
    """Lemma 26 of the thesis: as for NESTT-G, but for a sum and with 5.5 in place of 3."""
    return _star_parameters(list(lipschitz), probabilities, 5.5)


def nestt_e_eta(lipschitz: float, world_size: int, alpha: float = 1.0) -> float:
    """The bound on one rank's ``η_i`` in NESTT-E: theorem 3.1, and ``η_i > L_i/N``."""
    alpha = checked("alpha", alpha, "(0, inf)")
    factor = (2 - alpha + math.sqrt((alpha - 2) ** 2 + 8 * alpha)) / (2 * alpha)
    return max(factor, 1) * _positive(lipschitz) / world_size
