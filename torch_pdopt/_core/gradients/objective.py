"""The user's closure as a function of one flat vector, for inner solvers and estimators."""

import functools
import math
from collections.abc import Callable
from typing import Any, Self, TypeGuard

import torch
from torch import Tensor

from torch_pdopt import _rng
from torch_pdopt._core.gradients.finite import NotFiniteError, is_finite
from torch_pdopt._core.proximal import apply_prox, is_elementwise
from torch_pdopt._core.state.bucket import Bucket
from torch_pdopt._flat import Gradients
from torch_pdopt._host import pieces
from torch_pdopt.estimators import Estimator, Gaussian
from torch_pdopt.prox import Box, NonNegative, Prox
from torch_pdopt.solvers import Solver, Subproblem

Closure = Callable[..., Any]
_PIECE = 1 << 20


def require_closure(closure: Closure | None, method: str) -> Closure:
    if closure is None:
        raise ValueError(f"{method} evaluates the loss itself: call step(closure)")
    return closure


def require_trainable(buckets: list[Bucket]) -> None:
    if not buckets:
        raise ValueError(
            "no parameter has requires_grad=True, which marks those to train even where no "
            "gradient is taken; call requires_grad_() on them"
        )


def as_number(value: Any) -> float:
    if value is None:
        raise TypeError("the closure returned None; it must return the loss")
    return float(value.detach() if isinstance(value, Tensor) else value)


def finite_value(value: Any, remedy: str = "") -> float:
    number = as_number(value)
    if not math.isfinite(number):
        raise NotFiniteError(f"the closure returned a non-finite value, {number}{remedy}")
    return number


def is_bounds(prox: Any) -> TypeGuard[Prox]:
    return isinstance(prox, Box | NonNegative)


def closure_gradients(buckets: list[Bucket], out: list[Tensor] | None = None) -> list[Tensor]:
    """Each bucket's flat gradient, which a closure must just have left there."""
    if all(param.grad is None for bucket in buckets for param in bucket.params):
        raise RuntimeError("the closure left no gradient; it must call loss.backward()")
    flats = [bucket.flat_gradient(out[i] if out else None) for i, bucket in enumerate(buckets)]
    if not all(is_finite([flat]) for flat in flats):
        raise NotFiniteError("the closure left a gradient that is not finite (NaN or inf)")
    return flats


class Objective:
    """A context in which the parameters may be moved about. It puts them back from a copy."""

    def __init__(self, buckets: list[Bucket], closure: Closure) -> None:
        require_trainable(buckets)
        self._buckets = buckets
        self._closure = closure
        dtype = functools.reduce(torch.promote_types, (bucket.dtype for bucket in buckets))
        sizes = [bucket.numel for bucket in buckets]
        self.start = torch.empty(sum(sizes), dtype=dtype, device=buckets[0].device)
        for bucket, part in zip(buckets, self.start.split(sizes), strict=True):
            fits = (part.dtype, part.device) == (bucket.dtype, bucket.device)
            part.copy_(bucket.read(part if fits else None))
        self._losses: list[Any] = []  # the first two
        self._estimator: Estimator | None = None
        self._is_restored = False
        self._random_state = _rng.Replay(self.start.device)

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *exception: object) -> None:
        if not self._is_restored:
            self._move_to(self.start)

    @property
    def first_loss(self) -> Any:
        """The loss at the start. Central differences know it only from their first pair."""
        is_central = self._estimator is not None and self._estimator.central
        return sum(self._losses) / 2 if is_central else next(iter(self._losses), None)

    def join(self, flats: list[Tensor]) -> Tensor:
        return torch.cat([flat.to(self._buckets[0].device) for flat in flats])

    def split(self, vector: Tensor) -> list[Tensor]:
        parts = vector.split_with_sizes([bucket.numel for bucket in self._buckets], dim=-1)
        return [part.to(b.device, b.dtype) for part, b in zip(parts, self._buckets, strict=True)]

    def as_gradients(self, vector: Tensor) -> list[Gradients]:
        return [b.views(p) for p, b in zip(self.split(vector), self._buckets, strict=True)]

    def _move_to(self, vector: Tensor) -> None:
        for bucket, part in zip(self._buckets, self.split(vector), strict=True):
            bucket.write(part)
        torch.clear_autocast_cache()  # the caller's autocast would keep the old weights

    def _record(self, loss: Any) -> float:
        if len(self._losses) < 2:
            self._losses.append(loss)
        return self._checked(loss)

    def _checked(self, loss: Any) -> float:
        if self._estimator is None:
            return finite_value(loss)
        if self._estimator.skip_failures:
            return as_number(loss)
        return finite_value(loss, "; to leave such directions out, pass skip_failures=True")

    def loss_and_gradient(self, vector: Tensor) -> tuple[float, Tensor]:
        self._move_to(vector.detach())
        # A solver needs one function, dropout or not.
        self._random_state.rewind()
        for bucket in self._buckets:
            for param in bucket.params:
                param.grad = None
        with torch.enable_grad():
            loss = self._record(self._closure())
        return loss, self.join(closure_gradients(self._buckets))

    def _values(self, points: Tensor) -> Tensor:
        values = []
        for point in points:
            self._move_to(point)
            values.append(self._record(self._closure()))
        return torch.tensor(values, dtype=torch.float64, device="cpu")

    def _batched_values(self, points: Tensor) -> Tensor:
        stacks = {
            param: view.to(param.dtype)
            for bucket, part in zip(self._buckets, self.split(points), strict=True)
            for param, view in zip(bucket.params, bucket.views(part), strict=True)
        }
        values = torch.as_tensor(self._closure(stacks))
        if values.shape != (len(points),):
            raise ValueError(
                f"a batched closure must return one value for each of the {len(points)} points, "
                f"got shape {tuple(values.shape)}"
            )
        self._checked(values.abs().max())
        self._record(values[0])
        return values.cpu().double()  # MPS has no float64

    def estimate(
        self, estimator: Estimator, rank: int, step: int, proxes: list[Any]
    ) -> tuple[Tensor, int, int]:
        """The gradient from values alone, and how many directions were used and failed.

        It runs under the caller's ``no_grad``. ``proxes`` are those of the groups.
        """
        values = self._values if estimator.batch is None else self._batched_values
        eps = max(torch.finfo(bucket.params[0].dtype).eps for bucket in self._buckets)
        self._estimator = estimator
        if any(map(is_bounds, proxes)):
            project = functools.partial(self._project, proxes)
            return estimator._estimate(values, self.start, step, rank, eps, project)
        if not (isinstance(estimator, Gaussian) and estimator._works_in_place(len(self.start))):
            return estimator._estimate(values, self.start, step, rank, eps)
        failed = estimator._estimate_in_place(self._value, self._pieces(), step, rank, eps)
        self._is_restored = True
        return self.start, estimator.samples - failed, failed

    def _project(self, proxes: list[Any], points: Tensor) -> Tensor:
        parts = points.split_with_sizes([bucket.numel for bucket in self._buckets], dim=-1)
        for bucket, part in zip(self._buckets, parts, strict=True):
            prox = proxes[bucket.group]
            if is_bounds(prox):
                for view in [part] if is_elementwise(prox) else bucket.views(part):
                    prox.apply_(view, 0.0)
        return points

    def _pieces(self) -> list[tuple[Tensor, Tensor]]:
        """Each piece of each parameter, with that piece of ``start``."""
        parts = self.start.split([bucket.numel for bucket in self._buckets])
        return [
            pair
            for bucket, part in zip(self._buckets, parts, strict=True)
            for param, view in zip(bucket.params, bucket.views(part), strict=True)
            for pair in zip(pieces(param.detach(), _PIECE), pieces(view, _PIECE), strict=True)
        ]

    def _value(self) -> Tensor:
        torch.clear_autocast_cache()
        return torch.tensor(self._record(self._closure()), dtype=torch.float64, device="cpu")

    def subproblem(
        self, centers: list[Tensor], step_sizes: list[float], proxes: list[Any]
    ) -> Subproblem:
        """``min f(u) + r(u) + |u − center|² / 2t``, given ``t`` and ``r`` for each group."""

        def prox(vector: Tensor, scale: float) -> Tensor:
            parts = self.split(vector.clone())
            for group, (operator, step_size) in enumerate(zip(proxes, step_sizes, strict=True)):
                members = [i for i, bucket in enumerate(self._buckets) if bucket.group == group]
                buckets = [self._buckets[i] for i in members]
                flats = [parts[i] for i in members]
                apply_prox(operator, buckets, flats, scale * step_size)
            return self.join(parts)

        steps = [torch.full_like(b.iterate, step_sizes[b.group]) for b in self._buckets]
        return Subproblem(
            start=self.start.clone(),
            center=self.join(centers),
            step_size=self.join(steps),
            loss_and_gradient=self.loss_and_gradient,
            prox=prox if any(operator is not None for operator in proxes) else None,
        )


def solve(solver: Solver, problem: Subproblem) -> Tensor:
    solution = solver(problem)
    if not isinstance(solution, Tensor) or solution.shape != problem.start.shape:
        raise TypeError("the inner solver must return a flat tensor shaped like problem.start")
    if not solution.isfinite().all():
        raise RuntimeError("the inner solver failed: its solution is not finite")
    return solution.detach()
