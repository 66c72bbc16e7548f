"""The communication-efficient primal-dual algorithm."""

from typing import Literal, Self, Unpack

from torch.optim.optimizer import ParamsT

from torch_pdopt._core.overlapped.coefficients import (
    Coefficients,
    Form,
    heavy_ball_form,
    inertial_form,
    safe_mixing,
)
from torch_pdopt._core.overlapped.optimizer import GraphOptimizer, GraphOptions
from torch_pdopt._core.settings import Settings
from torch_pdopt.compress import Compressor
from torch_pdopt.compress._base import COARSE, fidelity, spike_fidelity


class CompressedPD(GraphOptimizer):
    """The primal-dual method for coarse compressors: top-k, random-k, sign and ternary.

    Momentum is a local buffer, so that it does not amplify the compressor's error. With ``D``
    the weighted disagreement between the replicas::

        m ← momentum·m + g
        μ ← μ + dual·mixing / lr_peak · D
        x ← prox(x − lr·(m + μ) − mixing·D − smoothing·(x − z)), with step lr / (1 − momentum)
        z ← z + averaging·(x − z)

    The paper has neither ``m`` nor the ``mixing`` term; ``from_paper`` is its exact iteration.
    The arguments are those of ``SPPDM``, but ``mixing`` and ``dual`` default to values that
    follow from the compressor's ``fidelity()``.

    With ``rounds``, which need three bits or more, the momentum follows the averaging instead.
    The rule is then ``SPPDM``'s, but with the gradient taken at ``x``.

    Example::

        optimizer = CompressedPD(model.parameters(), lr=0.03, compressor=TopK(0.1))

    Reference: Chen, Zhang, Shen, Zhao and Luo, "Communication Efficient Primal-Dual Algorithm
    for Nonconvex Nonsmooth Distributed Optimization", AISTATS 2021.
    """

    _is_plain_rule = True

    def __init__(
        self,
        params: ParamsT,
        lr: float,
        momentum: float = 0.9,
        *,
        weight_decay: float = 0.0,
        mixing: float | None = None,
        dual: float | None = None,
        smoothing: float = 0.0,
        averaging: float = 0.9,
        centering: float = 0.0,
        deflation: int = 0,
        rounds: int | Literal["auto"] | None = None,
        **options: Unpack[GraphOptions],
    ) -> None:
        compressor = options.get("compressor")
        kept = fidelity(compressor)
        defaults = {
            "lr": lr,
            "momentum": momentum,
            "weight_decay": weight_decay,
            "mixing": safe_mixing(kept) if mixing is None else mixing,
            "dual": _safe_dual(compressor, kept) if dual is None else dual,
            "smoothing": smoothing,
            "averaging": averaging,
            "centering": centering,
            "deflation": deflation,
        }
        form = Form(heavy_ball_form, suits_coarse_compression=True, with_rounds=inertial_form)
        super().__init__(params, defaults, form, rounds=rounds, **options)

    @classmethod
    def from_paper(
        cls,
        params: ParamsT,
        c: float,
        alpha: float,
        beta: float,
        p: float,
        **options: Unpack[GraphOptions],
    ) -> Self:
        """The paper's Algorithm 1, or with a ``compressor`` its Algorithm 2::

            x ← prox_c(x − c·(g + μ + p·(x − z)))
            μ ← μ + α Σ_j (x̂_i − x̂_j)
            z ← z + β (x − z)

        The paper's theory puts the whole regulariser on the first rank; any placement works.
        """
        form = Form(
            _from_paper, from_paper=True, ascends_first=False, suits_coarse_compression=True
        )
        return cls._from_paper(
            params, {"c": c, "alpha": alpha, "beta": beta, "p": p}, form, options
        )


def _safe_dual(compressor: Compressor | None, kept: float) -> float:
    """The dual must be slower than the replicas, or it winds up on what they have yet to learn."""
    if compressor is None or kept >= COARSE:
        return 0.1
    # A compressor that shares a scale among many values passes on a lone large one slowly. One
    # that merely missed it this time, as random-k does, is covered by its fidelity.
    return min(0.02, 0.1 * safe_mixing(kept), spike_fidelity(compressor) or 1.0)


def _from_paper(settings: Settings) -> Coefficients:
    step_size = settings.read("c", "(0, inf)")
    return Coefficients(
        step_size,
        dual_step=settings.read("alpha", "(0, inf)"),
        smoothing=step_size * settings.read("p", "[0, inf)"),
        averaging=settings.read("beta", "(0, 1]"),
    )
