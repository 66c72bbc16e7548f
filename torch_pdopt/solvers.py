"""Inner solvers for the methods that minimise a local subproblem exactly.

A solver is any callable that takes a ``Subproblem`` and returns its minimiser. It signals
failure by raising, after which the optimizer puts the parameters back.
"""

from collections.abc import Callable
from dataclasses import dataclass

import torch
from torch import Tensor

__all__ = ["LBFGS", "ProximalGradient", "Solver", "Subproblem"]


@dataclass(frozen=True)
class Subproblem:
    """``min f(u) + r(u) + Σ (u − center)² / (2·step_size)`` over a flat vector ``u``.

    ``u`` holds the trainable parameters one after another, group by group.

    Attributes:
        start: the current parameters, a good first guess.
        step_size: one value for each entry, since groups may differ.
        loss_and_gradient: ``f`` and its gradient at a point, through the user's closure.
        prox: ``prox(v, scale)`` of ``r`` with steps ``scale · step_size``; ``None`` if ``r = 0``.
    """

    start: Tensor
    center: Tensor
    step_size: Tensor
    loss_and_gradient: Callable[[Tensor], tuple[float, Tensor]]
    prox: Callable[[Tensor, float], Tensor] | None = None

    def residual(self, point: Tensor) -> Tensor:
        """The gradient of the smooth terms, times ``step_size``."""
        return self.step_size * self.loss_and_gradient(point)[1] + point - self.center


Solver = Callable[[Subproblem], Tensor]


def _norm(vector: Tensor) -> float:
    return float(torch.linalg.vector_norm(vector))


def _require_progress(problem: Subproblem, name: str, first: float, last: float) -> None:
    noise = torch.finfo(problem.start.dtype).eps ** 0.5 * (1 + _norm(problem.center))
    if not last <= max(first, noise):
        raise RuntimeError(
            f"the inner solver {name} failed: its residual went from {first:.3g} to {last:.3g}. "
            "The subproblem may be unbounded or non-convex; raise the penalty"
        )


@dataclass(frozen=True)
class ProximalGradient:
    """Accelerated proximal gradient with backtracking and restarts. Uses no loss values.

    It stops after ``max_iter`` iterations, or once the residual is down to rounding error or to
    ``tolerance`` times its first value. It raises if the residual has grown instead.
    """

    max_iter: int = 500
    tolerance: float = 1e-10

    def __call__(self, problem: Subproblem) -> Tensor:
        prox = problem.prox or (lambda vector, scale: vector)
        rounding = 4 * torch.finfo(problem.start.dtype).eps
        solution = point = problem.start
        residual = problem.residual(point)
        scale = 1.0
        streak = 0
        first = None
        last = 0.0
        for _ in range(self.max_iter):
            while True:
                trial = prox(point - scale * residual, scale)
                trial_residual = problem.residual(trial)
                distance = _norm(trial - point)
                settled = distance <= rounding * _norm(trial)
                if settled or scale * _norm(trial_residual - residual) <= 1.1 * distance:
                    break
                scale /= 2
            last = distance / scale
            first = last if first is None else first
            velocity = trial - solution
            solution = trial
            if settled or last <= self.tolerance * first:
                return solution
            streak = 0 if torch.dot(point - trial, velocity) > 0 else streak + 1
            if streak > 1:
                point = trial + (streak - 1) / (streak + 2) * velocity
                residual = problem.residual(point)
            else:
                point, residual = trial, trial_residual
        _require_progress(problem, "ProximalGradient", first or 0.0, last)
        return solution


@dataclass(frozen=True)
class LBFGS:
    """``torch.optim.LBFGS`` with a strong Wolfe line search, for subproblems without ``r``.

    It stops after ``max_iter`` iterations, or once the gradient is down to ``tolerance`` times
    its first value. It raises if the gradient has grown instead.
    """

    max_iter: int = 100
    tolerance: float = 1e-9

    def __call__(self, problem: Subproblem) -> Tensor:
        if problem.prox is not None:
            raise ValueError("LBFGS cannot handle a prox; use solvers.ProximalGradient()")
        start = problem.start
        step_size = problem.step_size
        residual = problem.residual(start)
        first = _norm(residual)
        if first == 0:
            return start
        # torch's thresholds are absolute, so solve for a displacement of about unit length.
        unit = first**2 / float(step_size.max())
        shift = torch.zeros_like(start, requires_grad=True)

        def objective() -> float:
            moved = first * shift.detach()
            loss, gradient = problem.loss_and_gradient(start + moved)
            shift.grad = (gradient + (start + moved - problem.center) / step_size) * (first / unit)
            penalty = (moved * (start - problem.center + moved / 2) / step_size).sum()
            return (loss + float(penalty)) / unit

        torch.optim.LBFGS(
            [shift],
            max_iter=self.max_iter,
            tolerance_grad=self.tolerance,
            tolerance_change=torch.finfo(start.dtype).eps,
            history_size=10,
            line_search_fn="strong_wolfe",
        ).step(objective)
        solution = start + first * shift.detach()
        _require_progress(problem, "LBFGS", first, _norm(problem.residual(solution)))
        return solution


def default_solver(problem: Subproblem) -> Tensor:
    """``LBFGS()`` for a smooth subproblem, else ``ProximalGradient()``."""
    return LBFGS()(problem) if problem.prox is None else ProximalGradient()(problem)
