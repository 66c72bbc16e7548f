"""SGD that averages with one neighbour after each step."""

from typing import Any, NamedTuple, Unpack

import torch
from torch import Tensor
from torch.optim.optimizer import ParamsT

from torch_pdopt._core.kernels import Scalar, Scratch, add
from torch_pdopt._core.pairwise.optimizer import PairwiseOptimizer, PairwiseOptions
from torch_pdopt._core.pairwise.rule import Buffers, Rates, Rule
from torch_pdopt._core.settings import Settings
from torch_pdopt._core.state.torch_format import Counterpart


class _Scalars(NamedTuple):
    descent: Scalar  # of b: −lr, or −lr·m with Nesterov's momentum
    nesterov: Scalar | None  # of h: −lr
    momentum: Scalar
    damping: Scalar  # β / 2ℓ′


class _SGDRule(Rule):
    buffers = ("momentum_buffer",)

    def buffers_for(self, group: dict[str, Any]) -> tuple[str, ...]:
        return self.buffers if group["momentum"] else ()

    def rates(self, settings: Settings) -> Rates:
        lr = settings.lr
        momentum = settings.read("momentum", "[0, 1)")
        damping, dual_step, round_weight = self.coupling(settings, lr, momentum)
        nesterov = settings.group["nesterov"] and momentum
        of_b, of_h = (-lr * momentum, -lr) if nesterov else (-lr, None)
        return Rates(
            _Scalars(of_b, of_h, momentum, damping / 2),
            lr,
            dual_step * (1 - momentum),
            prox_step=lr / (1 - momentum),
            weight_decay=settings.read("weight_decay", "[0, inf)") or None,
            round_weight=round_weight,
        )

    @staticmethod
    def step(x: Tensor, state: Buffers, h: Tensor, k: _Scalars, scratch: Scratch) -> None:
        b = state.get("momentum_buffer")
        direction = h if b is None else add(h, b, k.momentum, out=b)
        add(x, direction, k.descent, out=x)
        if k.nesterov is not None:
            add(x, h, k.nesterov, x)

    @staticmethod
    def damp(state: Buffers, gap: Tensor, k: _Scalars, spare: Tensor | None) -> None:
        b = state.get("momentum_buffer")
        if b is not None:
            add(b, gap, k.damping, b)


class PairwiseSGD(PairwiseOptimizer):
    """``torch.optim.SGD`` without all-reduce, for deep networks on slow links.

    A rank takes its own step, and then moves half way to one neighbour; the neighbours take
    turns. The dual ``μ`` learns what its data adds to the mean gradient, and cancels that::

        h = V(C(g + weight_decay·x) + μ)
        b ← momentum·b + h ;  x ← x − lr·b
        p = (x_i − x_j) / 2
        x ← x − p ;  b ← b + (β/ℓ′)·p ;  μ ← μ + dual·(1 − momentum)·(β/ℓ)·p
        x ← prox(x), with step lr / (1 − momentum)

    ``C`` is the centering, ``V`` the deflation, ``ℓ`` the largest ``lr`` so far,
    ``ℓ′ = max(lr, ℓ/10)``, and ``β`` a gain that follows from the graph. One rank with
    ``centering=0`` is ``torch.optim.SGD``. The rule descends from ``SPPDM``, but is in no paper and
    has no convergence proof.

    The positional arguments and ``maximize`` are torch's. ``foreach`` and ``fused`` change
    nothing; ``dampening`` and ``differentiable`` are refused.

    Keyword Args:
        dual: the dual's step, in [0, 0.5]. Deep networks like it smaller, shallow ones larger.
        centering: the share of each filter's mean gradient that is removed, in [0, 1). It applies
            to tensors with at least 16 values per output, and not in groups with a ``prox``.
        deflation: how many of the sharpest directions of each layer's inputs to learn and shrink.
            It applies where centering does. Deep networks gain from 8 or 16, at a larger ``lr``.
        step_in_backward: update and send each chunk during ``backward()``, which hides the
            exchange. It rules out clipping and ``GradScaler``; accumulate inside ``no_sync()``.
        rounds: exchanges after a step (default 1). More pay on a ``"hypercube"``, not on a ring.
        interval: steps between exchanges (default 1).
        delay: apply each exchange this many steps after it was sent (default 0, at most
            ``interval``). It then travels while training goes on, and each step sends an equal
            share of the model. With momentum, a late ``p`` gets a weight that keeps it stable.
        compressor: one of ``compress``, by default ``Quantize(4)``; ``None`` sends whole values.
        prox: one of ``prox``, or a callable. It must be the same on all ranks.
        topology: a graph as for ``GraphOptimizer``; or ``"all"``, for ``p = x_i − x̄`` at under
            twice the bytes. That is more accurate, but waits for the slowest rank.
        links, model, compile, process_group, timeout, sync_init: see ``GraphOptimizer``.
            With ``fully_shard`` or DDP inside each node, ``process_group`` is the dimension of
            the device mesh that runs between the nodes.

    A parameter group may set torch's arguments, ``dual``, ``centering``, ``deflation``, ``prox``,
    and ``consensus=False``, which keeps its parameters local to the rank.

    Example::

        optimizer = PairwiseSGD(model.parameters(), lr=0.1, momentum=0.9, model=model)
    """

    _rule_class = _SGDRule
    _counterpart = Counterpart(
        torch.optim.SGD,
        {"momentum_buffer": "momentum_buffer"},
        counts_steps=False,
        mark="dampening",
    )

    def __init__(
        self,
        params: ParamsT,
        lr: float | Tensor = 1e-3,
        momentum: float = 0,
        dampening: float = 0,
        weight_decay: float | Tensor = 0,
        nesterov: bool = False,
        *,
        maximize: bool = False,
        foreach: bool | None = None,
        differentiable: bool = False,
        fused: bool | None = None,
        dual: float = 0.05,
        centering: float = 0.95,
        deflation: int = 0,
        **options: Unpack[PairwiseOptions],
    ) -> None:
        defaults = {
            "lr": lr,
            "momentum": momentum,
            "weight_decay": weight_decay,
            "nesterov": nesterov,
            "maximize": maximize,
            "dual": dual,
            "centering": centering,
            "deflation": deflation,
        }
        super().__init__(
            params, defaults, dampening=dampening, differentiable=differentiable, **options
        )

    def _check_group(self, group: dict[str, Any]) -> None:
        super()._check_group(group)
        if group["nesterov"] and not group["momentum"]:
            raise ValueError("nesterov=True needs a momentum above 0")
