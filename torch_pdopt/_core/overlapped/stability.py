"""The settings under which ``overlap=False``, rounds or failing links would drive the ranks apart.

With ``overlap=False``, take a disagreement along an eigenvector of the mixing Laplacian, whose
eigenvalue is ``λ``. Where the loss is flat, it dies out only if ``mixing·λ·(1 + 2η + r/2) < 2 +
2η``. Here ``η`` is the momentum, and ``r = dual·(1 − η)``. Since ``dual`` is at most 1, ``mixing·λ
= 4/3`` is the limit that holds for all of them.
"""

import warnings

from torch_pdopt._core.overlapped.coefficients import Coefficients
from torch_pdopt.compress import Compressor
from torch_pdopt.compress._base import is_coarse
from torch_pdopt.topology import Topology

_ROUNDING = 1e-9
_RESONANCE = 0.7  # On a ring, SPPDM begins to suffer at 0.75.


def require_fine_compressor(compressor: Compressor | None, option: str) -> None:
    if is_coarse(compressor):
        raise ValueError(
            f"{option} diverges with a compressor as coarse as {compressor}; use Quantize "
            f"with 3 bits or more, or use CompressedPD without {option}"
        )


def refuse_beside_rounds(**is_given: bool) -> None:
    for option in filter(is_given.get, is_given):
        raise ValueError(
            f"{option}= cannot be combined with rounds=, which sets by itself when and how "
            "strongly each edge pulls; drop one of the two"
        )


def warn_of_fast_dual(dual: float, topology: Topology) -> None:
    gap = topology.mixing_eigenvalues[1]
    if dual > gap + _ROUNDING:
        warnings.warn(
            f"one average per step mixes too little for a deep network with dual={dual:g}, which "
            f"is above this graph's spectral gap of {gap:.2g}, and it can cost several points of "
            'accuracy; pass rounds="auto", best with compressor=Quantize(4)',
            stacklevel=2,
        )


def require_stable(
    now: Coefficients, topology: Topology, one_peer: bool, is_compressed: bool
) -> None:
    if now.mixing <= 1 or topology.world_size == 1:  # No eigenvalue is above 1.
        return
    if one_peer:
        cause = "with one_peer=True"
        limit = 1.0
    elif is_compressed:  # A mean that overshoots amplifies the compressor's error.
        cause = "with a compressor on this graph"
        limit = 1 / topology.mixing_eigenvalues[-1]
    else:
        cause = "on this graph"
        limit = 4 / 3 / topology.mixing_eigenvalues[-1]
    if now.mixing > limit + _ROUNDING:
        raise ValueError(
            f"overlap=False is unstable with mixing={now.mixing:g} {cause}; use at most "
            f"{int((limit + _ROUNDING) * 1000) / 1000:g}"
        )


def warn_of_resonance(now: Coefficients, edge_weight: float, share_down: float) -> None:
    """Links that fail at random shake the look-ahead point, which only ``1 − η`` damps."""
    if now.lookahead and edge_weight * now.mixing * share_down > _RESONANCE * (1 - now.lookahead):
        safe = _RESONANCE * (1 - now.lookahead) / (edge_weight * share_down)
        warnings.warn(
            f"with {share_down:.0%} of the links down, a momentum of {now.lookahead:g} can "
            f"resonate and diverge; lower it, or use a mixing below {safe:.2g} and a smaller dual",
            stacklevel=2,
        )
