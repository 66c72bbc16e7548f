"""PProx-PDA for any linear constraint, in one process."""

from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

import torch
from torch import Tensor
from torch.optim.optimizer import ParamsT

from torch_pdopt._core.base.optimizer import DecentralizedOptimizer
from torch_pdopt._core.gradients.objective import Closure
from torch_pdopt._core.overlapped.coefficients import Coefficients, perturbation, proximal_weight
from torch_pdopt._core.overlapped.update import Update, finish_with, scalars_of
from torch_pdopt._core.proximal import apply_prox
from torch_pdopt._core.settings import Schedule, Settings, checked
from torch_pdopt._transport import alone
from torch_pdopt.prox import ProxFunction

_POWER_ITERATIONS = 1000


class ConstrainedPDA(DecentralizedOptimizer):
    """Solves ``min f(x) + r(x)`` subject to ``Ax = b``. It never communicates::

        x ← prox_t(x − t (g + Aᵀ((1 − ργ)λ + ρ(Ax − b))))
        λ ← (1 − ργ)λ + ρ(Ax − b)                t = 1 / (ρ|A|² + lipschitz + β)

    Args:
        constraint: returns ``Ax − b`` at the current parameters, as a tensor or several.
            Autograd supplies ``Aᵀ``, and power iteration ``|A|``.
        rho, gamma: numbers or functions of the step (from 1), with ``0 < rho·gamma < 1``. The
            constraint is met to within ``gamma·|λ|``.
        lipschitz: of ``∇f``. It may be left at 0 if ``rho·|A|²`` is well above it.
        beta: the weight of the thesis's proximal term, with ``BᵀB = I + (ρ/β)(|A|² − AᵀA)``. It
            adds to ``lipschitz``, and may be a function of the step.
        prox: the regulariser or constraint ``r``; each parameter group may have its own.

    Attributes:
        constraint_norm: ``|A|``.

    Example::

        groups = [{"params": [low_rank], "prox": Fantope(1)}, {"params": [sparse], "prox": MCP(3)}]
        optimizer = ConstrainedPDA(groups, lambda: low_rank - sparse, rho=10, gamma=1e-4)

    Reference: Algorithms 5 and 6 of the thesis cited in ``docs/papers.md``.
    """

    def __init__(
        self,
        params: ParamsT,
        constraint: Callable[[], Tensor | Sequence[Tensor]],
        rho: Schedule,
        gamma: Schedule,
        *,
        lipschitz: float = 0.0,
        beta: Schedule | None = None,
        prox: ProxFunction | None = None,
    ) -> None:
        self._constraint = constraint
        self._lipschitz = checked("lipschitz", lipschitz, "[0, inf)")
        defaults = {"rho": rho, "gamma": gamma, **({} if beta is None else {"beta": beta})}
        super().__init__(params, defaults, prox=prox, process_group=alone())

    def _check_group(self, group: dict[str, Any]) -> None:
        first = self.param_groups[0]
        if any(group.get(name) != first.get(name) for name in ("rho", "gamma", "beta")):
            raise ValueError(
                "rho, gamma and beta belong to the constraint, so groups cannot differ in them"
            )
        self._penalties()

    def _penalties(self) -> tuple[float, float, float]:
        """``ρ``, ``ργ`` and ``β`` for the coming step."""
        settings = Settings(self.param_groups[0], self._steps + 1)
        return *perturbation(settings), proximal_weight(settings)

    def _residual(self) -> Tensor:
        result = self._constraint()
        parts = [result] if isinstance(result, Tensor) else result
        residual = torch.cat([part.flatten() for part in parts])
        return residual.to(torch.promote_types(residual.dtype, torch.float32))

    @torch.enable_grad()
    def _allocate(self) -> None:
        residual = self._residual()
        if not residual.requires_grad:
            raise ValueError("constraint() must compute Ax − b from the trainable parameters")
        generator = torch.Generator().manual_seed(0)
        vector = (
            torch.randn(len(residual), generator=generator, dtype=torch.float32, device="cpu")
            .to(residual)
            .requires_grad_()
        )
        # Aᵀv is linear in v, so differentiating it once more applies A.
        transposed = torch.autograd.grad(
            residual, self._trainable, vector, create_graph=True, allow_unused=True
        )
        used = [part for part in transposed if part is not None]
        params = [
            p for p, part in zip(self._trainable, transposed, strict=True) if part is not None
        ]
        probe = vector.detach() / vector.detach().norm()
        square = 0.0
        for _ in range(_POWER_ITERATIONS if used else 0):
            pulled = torch.autograd.grad(residual, params, probe, retain_graph=True)
            (probe,) = torch.autograd.grad(used, vector, pulled, retain_graph=True)
            before = square
            square = float(probe.norm())
            if square - before <= 1e-14 * square:
                break
            probe = probe / square
        if not square > 0:
            raise ValueError("constraint() does not depend on this optimizer's parameters")
        for bucket in self._buckets:
            bucket.keep_iterate()
            bucket.buffer("dual")
        self.constraint_norm: float = square**0.5
        if not self._steps or self._multiplier.shape != residual.shape:
            self._multiplier: Tensor = torch.zeros_like(residual)

    def _step(self, closure: Closure | None) -> Any:
        rho, leak, beta = self._penalties()
        with torch.enable_grad():
            loss = None if closure is None else closure()
            residual = self._residual()
        if not residual.isfinite().all():
            raise RuntimeError("constraint() returned a value that is not finite (NaN or inf)")
        gradients = {bucket: bucket.gradients() for bucket in self._buckets}
        check = self._check_gradients(list(gradients.values()))
        kept = (1 - leak) * self._multiplier.to(residual)
        pulls = torch.autograd.grad(
            residual, self._trainable, kept + rho * residual, materialize_grads=True
        )
        pull_of = dict(zip(self._trainable, pulls, strict=True))

        # In the common rule, the constraint's whole pull takes the place of the dual.
        now = Coefficients(1 / (rho * self.constraint_norm**2 + self._lipschitz + beta))
        for bucket in self._buckets:
            for param, view in zip(bucket.params, bucket.views(bucket.buffer("dual")), strict=True):
                view.copy_(pull_of[param])
        for number, group in enumerate(self.param_groups):
            buckets = self._buckets_of(number)
            updates = [Update(bucket, [], scalars_of(now, check)) for bucket in buckets]
            for update in updates:
                update.descend(gradients[update.bucket], finish=group["prox"] is None)
            if group["prox"] is not None:
                flats = [bucket.iterate for bucket in buckets]
                prox = partial(apply_prox, group["prox"], flats=flats, step_size=now.step_size)
                finish_with(updates, prox)
            for bucket in buckets:
                bucket.push()
        self._multiplier = kept + rho * self._residual()
        return loss

    def _save_extras(self) -> dict[str, Any]:
        return {"multiplier": self._multiplier.clone()}

    def _load_extras(self, extras: dict[str, Any] | None) -> None:
        self._multiplier = self._multiplier * 0 if extras is None else extras["multiplier"].clone()
