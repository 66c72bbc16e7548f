"""Gradient estimates from function values. Pass one as ``estimator=`` to an optimizer.

The optimizer then calls the closure of ``step(closure)`` under ``no_grad``, and only needs the
value that it returns. The closure must use the same mini-batch throughout a step. It may draw
torch random numbers (dropout, noise): the two values of a difference see the same ones.
"""

import math
import warnings
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator
from dataclasses import KW_ONLY, dataclass, field

import numpy as np
import torch
from torch import Tensor, nn

from torch_pdopt import _rng

__all__ = ["Coordinate", "Estimator", "Gaussian"]

_CHUNK_VALUES = 1 << 16


@dataclass(frozen=True)
class Estimator(ABC):
    """Finite differences along a set of directions.

    Args:
        mu: the length of a difference. By default the square root (if central, the cube root)
            of the parameters' machine epsilon.
        central: use ``(H(x + μφ) − H(x − μφ)) / 2μ`` in place of the forward difference.
        batch: evaluate up to this many points per call. The closure then takes a dict from each
            parameter to a stack of its values, and returns one loss per point.
        module: the model, so that the probes do not count in its BatchNorm statistics.
    """

    mu: float | None = None
    _: KW_ONLY
    central: bool = False
    batch: int | None = None
    module: nn.Module | None = field(default=None, repr=False, compare=False)

    def __post_init__(self) -> None:
        if self.mu is not None and not 0 < self.mu < math.inf:
            raise ValueError(f"mu must be positive, got {self.mu}")
        if self.batch is not None and self.batch < 1:
            raise ValueError(f"batch must be at least 1, got {self.batch}")

    @abstractmethod
    def _directions(self, point: Tensor, rows: int, step: int, rank: int) -> Iterator[Tensor]:
        """The directions, at most ``rows`` at a time."""

    @abstractmethod
    def _combine(self, total: Tensor, count: int) -> Tensor:
        """The estimate, from ``Σ slope_j · φ_j`` over ``count`` directions."""

    def estimate(
        self,
        function: Callable[[Tensor], Tensor],
        point: Tensor,
        *,
        step: int = 1,
        rank: int = 0,
        eps: float | None = None,
    ) -> Tensor:
        """The gradient at the flat ``point`` of a function from ``(B, n)`` points to ``B`` values.

        ``step`` and ``rank`` select the random directions. ``eps`` is the precision that the
        function works in, if that is coarser than the point's.
        """
        mu = self.mu or (eps or torch.finfo(point.dtype).eps) ** (1 / 3 if self.central else 1 / 2)
        before = _rng.snapshot(point.device)
        base = function(point[None])
        # A function that draws nothing needs its value at the point only once.
        noisy = not all(map(torch.equal, before, _rng.snapshot(point.device)))
        buffers = [(b, b.clone()) for b in self.module.buffers()] if self.module is not None else []

        def differences(probes: Tensor) -> Tensor:
            state = _rng.snapshot(point.device) if noisy else None
            ahead = function(point + probes)
            if state is not None:
                _rng.restore(state, point.device)
            if self.central:
                return (ahead - function(point - probes)) / 2
            return ahead - (function(point.expand_as(probes)) if noisy else base)

        total, count, moved = torch.zeros_like(point), 0, False
        # Without a batch, a noisy function must see the two points of a pair back to back.
        rows = self.batch or (1 if noisy else max(1, _CHUNK_VALUES // len(point)))
        try:
            for directions in self._directions(point, rows, step, rank):
                rises = differences(mu * directions)
                total.addmv_(directions.T, rises.to(point), alpha=1 / mu)
                count, moved = count + len(directions), moved or bool(rises.any())
        finally:
            for buffer, saved in buffers:
                buffer.copy_(saved)
        if not moved:
            warnings.warn(
                f"every finite difference with mu={mu:.3g} was zero: the loss is flat here, "
                "or mu is lost to rounding; raise mu, or compute the loss in a wider dtype",
                stacklevel=2,
            )
        return self._combine(total, count)


@dataclass(frozen=True)
class Gaussian(Estimator):
    """``(1/J) Σ_j (H(x + μφ_j) − H(x)) φ_j / μ`` with standard normal ``φ_j``.

    Args:
        samples: the number ``J`` of directions. Memory does not grow with it.
        seed: with the rank and the step, fixes the directions.
        directions: a function of the step that returns a ``(J, n)`` tensor to use instead.

    See ``Estimator`` for the other arguments.
    """

    samples: int = 16
    _: KW_ONLY
    seed: int = 0
    directions: Callable[[int], Tensor] | None = field(default=None, repr=False)

    def __post_init__(self) -> None:
        super().__post_init__()
        if not isinstance(self.samples, int) or self.samples < 1:
            raise ValueError(f"samples must be a positive integer, got {self.samples!r}")

    def _directions(self, point: Tensor, rows: int, step: int, rank: int) -> Iterator[Tensor]:
        if self.directions is not None:
            yield from self.directions(step).to(point).split(rows)
            return
        seed = np.random.SeedSequence([self.seed % 2**64, rank, step]).generate_state(1, np.uint64)
        generator = torch.Generator(point.device).manual_seed(int(seed[0]))
        for done in range(0, self.samples, rows):
            yield point.new_empty(min(rows, self.samples - done), len(point)).normal_(
                generator=generator
            )

    def _combine(self, total: Tensor, count: int) -> Tensor:
        return total / count


@dataclass(frozen=True)
class Coordinate(Estimator):
    """One difference along each coordinate. See ``Estimator`` for the arguments."""

    def _directions(self, point: Tensor, rows: int, step: int, rank: int) -> Iterator[Tensor]:
        for indices in torch.arange(len(point), device=point.device).split(rows):
            yield nn.functional.one_hot(indices, len(point)).to(point.dtype)

    def _combine(self, total: Tensor, count: int) -> Tensor:
        return total
