"""D², also known as exact diffusion."""

from functools import partial

from torch_pdopt._core.overlapped.coefficients import Form, heavy_ball_form
from torch_pdopt.baselines._dsgd import GossipOptimizer


class D2(GossipOptimizer):
    """``x⁺ = W (2x − x_prev − lr·(g − g_prev))``, computed in its primal-dual form::

        y ← x − lr·(g + μ)
        μ ← μ + mixing / lr_peak · D(y)
        x ← prox(y − mixing·D(y))

    That is ``ProxGPDA`` with ``overlap=False``, so ``step()`` waits for the network, and a ``prox``
    must be the same on every rank. The arguments are those of ``DSGD``.
    """

    _baseline_form = Form(partial(heavy_ball_form, fixed_dual=1.0), overlap=False)
