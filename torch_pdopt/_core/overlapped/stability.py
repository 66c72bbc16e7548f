"""The settings under which ``overlap=False`` or rounds would drive the ranks apart.

With ``overlap=False``, take a disagreement along an eigenvector of the mixing Laplacian, whose
eigenvalue is ``λ``. Where the loss is flat, it dies out only if ``mixing·λ·(1 + 2η + r/2) < 2 +
2η``. Here ``η`` is the momentum, and ``r = dual·(1 − η)``. Since ``dual`` is at most 1, ``mixing·λ
= 4/3`` is the limit that holds for all of them.
"""

import math
import warnings

from torch_pdopt._core.overlapped.coefficients import Coefficients
from torch_pdopt._warning import PdoptWarning
from torch_pdopt.compress import Compressor
from torch_pdopt.compress._base import is_coarse
from torch_pdopt.topology import Topology

_ROUNDING = 1e-9


def require_fine_compressor(compressor: Compressor | None, option: str) -> None:
    if is_coarse(compressor):
        raise ValueError(
            f"{option} diverges with a compressor as coarse as {compressor}; use Quantize "
            f"with 3 bits or more, or use CompressedPD without {option}"
        )


def warn_of_coarse_compressor(method: str, compressor: Compressor | None) -> None:
    warnings.warn(
        f"{method} can diverge with a compressor as coarse as {compressor}; "
        "use CompressedPD, whose defaults suit it, or Quantize with 3 bits or more",
        PdoptWarning,
        stacklevel=2,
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
            PdoptWarning,
            stacklevel=2,
        )


def mixing_limit(
    topology: Topology, compressor: Compressor | None = None, one_peer: bool = False
) -> float:
    """The largest ``mixing`` that is stable with ``overlap=False``, at any momentum and ``dual``.

    It is 0 if the compressor is too coarse for that order.
    """
    return 0.0 if is_coarse(compressor) else _limit(topology, one_peer, compressor is not None)[0]


def _limit(topology: Topology, one_peer: bool, is_compressed: bool) -> tuple[float, str]:
    """The largest stable ``mixing``, and what sets it."""
    if topology.world_size == 1:
        return math.inf, "alone"
    if one_peer:
        return 1.0, "with one_peer=True"
    if is_compressed:  # A mean that overshoots amplifies the compressor's error.
        return 1 / topology.mixing_eigenvalues[-1], "with a compressor on this graph"
    return 4 / 3 / topology.mixing_eigenvalues[-1], "on this graph"


def require_stable(
    now: Coefficients, topology: Topology, one_peer: bool, is_compressed: bool
) -> None:
    if now.mixing <= 1:  # No eigenvalue is above 1.
        return
    limit, cause = _limit(topology, one_peer, is_compressed)
    if now.mixing > limit + _ROUNDING:
        raise ValueError(
            f"overlap=False is unstable with mixing={now.mixing:g} {cause}; use at most "
            f"{int((limit + _ROUNDING) * 1000) / 1000:g}"
        )


def warn_of_biased_deflation(method: str) -> None:
    """Only a dual that is deflated with the gradient cancels the difference between the ranks."""
    warnings.warn(
        f"{method} applies deflation to each rank's own gradient here, along directions that "
        "differ a little between the ranks. On unequal data it then settles near the optimum, and "
        'not at it; use SPPDM, or CompressedPD with rounds="auto"',
        PdoptWarning,
        stacklevel=2,
    )
