"""SPPDM: the stochastic proximal primal-dual method with momentum."""

import math
from dataclasses import replace
from typing import Any, ClassVar, Literal, Self, Unpack

from torch import nn
from torch.nn.parameter import is_lazy
from torch.optim.optimizer import ParamsT

from torch_pdopt._core.overlapped import stability
from torch_pdopt._core.overlapped.coefficients import Coefficients, Form, inertial_form
from torch_pdopt._core.overlapped.optimizer import GraphOptimizer, GraphOptions
from torch_pdopt._core.settings import Schedule, Settings

_DEEP = 3  # A network with this many weight matrices suffers from a fast dual.


class SPPDM(GraphOptimizer):
    """Decentralised SGD with Nesterov momentum, and a dual that cancels the data's skew.

    With ``D`` the weighted disagreement with the neighbours, and the gradient ``g`` taken at the
    look-ahead point ``s = x + momentum·(x − x_prev)``::

        μ ← μ + dual·mixing·(1 − momentum) / lr_peak · D
        x ← prox(s − lr·(g + μ) − mixing·D − smoothing·(x − z))
        z ← z + averaging·(x − z)

    Between steps the parameters hold ``s``; ``eval()`` and ``close()`` put ``x`` there. These
    settings lie outside the paper's theorems; ``from_paper`` is its exact iteration.

    The momentum carries past steps, not past gradients, so the weights coast on at ``lr=0``.

    ``D`` is one gradient old, so that the exchange can hide behind the next forward and backward
    pass. But one average mixes too little for a deep network, so give that ``rounds="auto"``. A
    rank then steps first, and averages with one neighbour after another::

        y = s − lr·(g + μ) − smoothing·(x − z)
        u = y, after the rounds
        μ ← μ + dual·gap·(1 − momentum) / lr_peak · (y − u)
        x ← prox(u)

    ``gap`` is the share of a disagreement that the rounds remove, and ``repr`` shows it. Where it
    is near 1, this is all-reduce with Nesterov's momentum, and DDP's settings usually work. But a
    rate that was tuned for SGD without ``nesterov=True`` can be too large for it. Then halve the
    rate, or use ``CompressedPD`` with ``rounds``, which has that SGD's kind of momentum.

    ``overlap=False`` also steps first, but has one average with all the neighbours:
    ``u = y − mixing·D(y)``, with 1 for ``gap``. That is the order of exact diffusion and NIDS.
    With either option the ``prox`` must be the same on all ranks, and a compressor must keep at
    least as much as ``Quantize(3)``.

    Args:
        lr: the learning rate, as for ``torch.optim.SGD``. ``lr_peak`` is the largest so far.
        momentum: in [0, 1).
        weight_decay: added to the gradient, as in ``torch.optim.SGD``.
        mixing: the pull towards the neighbours, in (0, 2].
        dual: the dual's step as a share of its stability limit, in [0, 1].
        smoothing: the pull towards the running average ``z``, in [0, 1].
        averaging: how fast ``z`` follows ``x``, in (0, 1].
        centering: the share of each filter's mean gradient that is removed; see ``PairwiseSGD``.
        deflation: how many sharp directions to shrink in each layer; see ``PairwiseSGD``.
        overlap: with ``False``, step first. Then ``mixing=4/3`` is best on a ring, and at most 1
            with a compressor. On the complete graph ``2 − 2/N`` is all-reduce.
        rounds: the averages after each step, at least one for each matching of the graph.
            ``"auto"`` takes the fewest with a gap of 0.85, but tries to keep to four messages from
            a rank. It rules out ``mixing``, ``one_peer``, ``links`` and ``edge_weight``.
        **options: ``topology``, ``one_peer``, ``compressor`` and the rest of ``GraphOptimizer``.

    Example::

        optimizer = SPPDM(model.parameters(), lr=0.1, rounds="auto", compressor=Quantize(4))

    Reference: "Distributed Stochastic Consensus Optimization with Momentum for Nonconvex
    Nonsmooth Problems".
    """

    _is_plain_rule = True
    _torch_equivalents: ClassVar = {"nesterov": True}

    def __init__(
        self,
        params: ParamsT,
        lr: float,
        momentum: float = 0.9,
        *,
        weight_decay: float = 0.0,
        mixing: float = 1.0,
        dual: float = 0.5,
        smoothing: float = 0.0,
        averaging: float = 0.9,
        centering: float = 0.0,
        deflation: int = 0,
        overlap: bool = True,
        rounds: int | Literal["auto"] | None = None,
        **options: Unpack[GraphOptions],
    ) -> None:
        defaults = {
            "lr": lr,
            "momentum": momentum,
            "weight_decay": weight_decay,
            "mixing": mixing,
            "dual": dual,
            "smoothing": smoothing,
            "averaging": averaging,
            "centering": centering,
            "deflation": deflation,
        }
        form = Form(_from_learning_rate, takes_overlap=True, with_rounds=_from_learning_rate)
        super().__init__(params, defaults, form, overlap=overlap, rounds=rounds, **options)

    @classmethod
    def from_paper(
        cls,
        params: ParamsT,
        alpha: float,
        beta: float,
        gamma: float,
        c: float,
        kappa: float,
        eta: Schedule | Literal["nesterov"] = 0.0,
        **options: Unpack[GraphOptions],
    ) -> Self:
        """The paper's iteration. It is PPDM on full gradients, and SPPD with ``eta=0``.

        With incidence matrix ``A`` and ``B = |A|``, it sets ``λ ← λ + αAx`` and minimises::

            ⟨g, u − s⟩ + γ/2|u − s|² + r(u) + ⟨λ, Au⟩ + c/2|Au|² + c/2|B(u − x)|² + κ/2|u − z|²

        ``eta`` is a number, a function of the step (from 1), or ``"nesterov"``.
        """
        defaults = {"alpha": alpha, "beta": beta, "gamma": gamma, "c": c, "kappa": kappa}
        defaults["eta"] = _Nesterov() if eta == "nesterov" else eta  # type: ignore[assignment]
        return cls._from_paper(params, defaults, Form(_from_paper, from_paper=True), options)

    def _check_arguments(self, options: dict[str, Any]) -> None:
        super()._check_arguments(options)
        has_one_average = self._scheme.rounds is None and bool(self._peers())
        if has_one_average and self._transport.rank == 0 and _is_deep(self._model):
            duals = [
                self._settings(group).read("dual", "[0, 1]")
                for group in self.param_groups
                if group["consensus"] and "dual" in group
            ]
            stability.warn_of_fast_dual(max(duals, default=0.0), self._scheme.topology)


def _is_deep(model: nn.Module | None) -> bool:
    params = () if model is None else model.parameters()
    return sum(not is_lazy(param) and param.ndim > 1 for param in params) >= _DEEP


def _from_learning_rate(settings: Settings) -> Coefficients:
    shared = inertial_form(settings)
    return replace(shared, lookahead=shared.inertia)


def _from_paper(settings: Settings) -> Coefficients:
    gamma = settings.read("gamma", "[0, inf)")
    kappa = settings.read("kappa", "[0, inf)")
    c = settings.read("c", "(0, inf)")
    step_size = 1 / (gamma + 2 * c * settings.degree + kappa)
    return Coefficients(
        step_size,
        mixing=step_size * c,
        dual_step=settings.read("alpha", "(0, inf)"),
        inertia=step_size * gamma * settings.read("eta", "[0, 1]"),
        lookahead=settings.read("eta", "[0, 1]", ahead=1),
        smoothing=step_size * kappa,
        averaging=settings.read("beta", "(0, 1]"),
    )


class _Nesterov:
    """``η_k = (θ_{k−1} − 1)/θ_k``, where ``θ_0 = 1`` and ``θ_k = (1 + √(1 + 4θ²_{k−1}))/2``."""

    def __init__(self) -> None:
        self._step = 0
        self._thetas = (1.0, 1.0, 1.0)  # the last three, as steps look one ahead

    def __call__(self, step: int) -> float:
        if step < self._step - 1:
            self._step = 0
            self._thetas = (1.0, 1.0, 1.0)
        while self._step < step:
            following = (1 + math.sqrt(1 + 4 * self._thetas[2] ** 2)) / 2
            self._step += 1
            self._thetas = (*self._thetas[1:], following)
        before, theta = self._thetas[1:] if step == self._step else self._thetas[:2]
        return (before - 1) / theta
