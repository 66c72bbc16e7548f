"""The settings under which ``overlap=False`` would drive the ranks apart.

Take a disagreement along an eigenvector of the mixing Laplacian, whose eigenvalue is ``λ``. Where
the loss is flat, it dies out only if ``mixing·λ·(1 + 2η + r/2) < 2 + 2η``. Here ``η`` is the
momentum, and ``r = dual·(1 − η)``. Since ``dual`` is at most 1, ``mixing·λ = 4/3`` is the limit
that holds for all of them.
"""

from torch_pdopt._core.overlapped.coefficients import Coefficients
from torch_pdopt.compress import Compressor
from torch_pdopt.compress._base import is_coarse
from torch_pdopt.topology import Topology

_ROUNDING = 1e-9


def require_fine_compressor(compressor: Compressor | None) -> None:
    if is_coarse(compressor):
        raise ValueError(
            f"overlap=False diverges with a compressor as coarse as {compressor}; use Quantize "
            "with 3 bits or more, or use CompressedPD"
        )


def require_stable(
    now: Coefficients, topology: Topology, one_peer: bool, is_compressed: bool
) -> None:
    if now.mixing <= 1 or topology.world_size == 1:  # No eigenvalue is above 1.
        return
    if one_peer:
        cause, limit = "with one_peer=True", 1.0
    elif is_compressed:  # A mean that overshoots amplifies the compressor's error.
        cause, limit = "with a compressor on this graph", 1 / topology.mixing_eigenvalues[-1]
    else:
        cause, limit = "on this graph", 4 / 3 / topology.mixing_eigenvalues[-1]
    if now.mixing > limit + _ROUNDING:
        raise ValueError(
            f"overlap=False is unstable with mixing={now.mixing:g} {cause}; use at most "
            f"{int((limit + _ROUNDING) * 1000) / 1000:g}"
        )
