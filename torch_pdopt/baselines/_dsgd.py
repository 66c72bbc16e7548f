"""Plain gossip."""

from typing import ClassVar, Unpack

from torch.optim.optimizer import ParamsT

from torch_pdopt._core.overlapped.coefficients import Form, heavy_ball_form, safe_mixing
from torch_pdopt._core.overlapped.optimizer import GraphOptimizer, GraphOptions
from torch_pdopt.compress._base import fidelity


class GossipOptimizer(GraphOptimizer):
    """The constructor that the baselines share."""

    _baseline_form: ClassVar[Form]

    def __init__(
        self,
        params: ParamsT,
        lr: float,
        momentum: float = 0.0,
        *,
        weight_decay: float = 0.0,
        mixing: float | None = None,
        centering: float = 0.0,
        deflation: int = 0,
        **options: Unpack[GraphOptions],
    ) -> None:
        if mixing is None:
            mixing = safe_mixing(fidelity(options.get("compressor")))
        defaults = {
            "lr": lr,
            "momentum": momentum,
            "weight_decay": weight_decay,
            "mixing": mixing,
            "centering": centering,
            "deflation": deflation,
        }
        super().__init__(params, defaults, self._baseline_form, **options)


class DSGD(GossipOptimizer):
    """Decentralised SGD. With a constant step and unequal data it stops short of the optimum.

    With ``D`` the weighted disagreement with the neighbours::

        m ← momentum·m + g
        x ← prox(x − lr·m − mixing·D), with step lr / (1 − momentum)

    With a ``prox`` it is Prox-DGD, with an ``estimator`` RGF, and with a ``compressor``
    CHOCO-SGD in the order that overlaps the exchange; ``mixing`` is then its consensus step, and
    defaults to a value that suits the compressor. The arguments are those of ``SPPDM``.
    """

    _baseline_form = Form(heavy_ball_form, suits_coarse_compression=True)
