"""Gradient estimates from function values. Pass one as ``estimator=`` to an optimizer.

The optimizer then calls the closure of ``step(closure)`` under ``no_grad``, and only needs the
value that it returns. The closure must use the same mini-batch throughout a step. It may draw
torch random numbers (dropout, noise): the two values of a difference see the same ones.

In a group whose ``prox`` is a ``Box`` or ``NonNegative``, every probe stays inside the bounds.
"""

import math
import warnings
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable, Iterator
from contextlib import nullcontext
from dataclasses import KW_ONLY, dataclass, field
from functools import partial
from typing import Any, NamedTuple, Self

import numpy as np
import torch
from torch import Tensor, nn
from torch.overrides import TorchFunctionMode

from torch_pdopt import _rng
from torch_pdopt._plain import plain_number
from torch_pdopt._warning import PdoptWarning

__all__ = ["Coordinate", "Estimator", "Gaussian"]

_CHUNK_VALUES = 1 << 16
_MU_IN_16_BITS = 1e-3  # a root of their epsilon would be larger than most weights
_NOT_REPEATABLE = (
    "the closure gave two different values at one point, so its finite differences are mostly "
    "noise. The global random generators of torch, NumPy and Python are replayed; a generator of "
    "its own, or a new batch in each call, is not"
)
_STEPS_BETWEEN_CHECKS = 100

_Projection = Callable[[Tensor], Tensor]
"""Moves points into the bounds, in place."""


class _Estimate(NamedTuple):
    gradient: Tensor
    used: int
    failed: int
    """The numbers of directions whose values were finite, and were not."""


class _AutocastDetector(TorchFunctionMode):
    """A closure usually enters autocast by itself, so that only its operators can tell."""

    def __init__(self, device: torch.device) -> None:
        super().__init__()
        self._device_type = device.type
        self.found = False

    def __torch_function__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        self.found = self.found or torch.is_autocast_enabled(self._device_type)
        return func(*args, **(kwargs or {}))


class _Differences:
    """The finite differences of one estimate. Only its first evaluation counts in BatchNorm.

    Attributes:
        noisy: whether the function draws random numbers, once it has been called.
    """

    def __init__(
        self,
        estimator: "Estimator",
        at_point: Callable[[], Tensor] | None,
        device: torch.device,
        eps: float,
        step: int,
        weights: Iterable[Tensor],
    ) -> None:
        self._estimator = estimator
        self._device = device
        self._checks_repetition = step == 1
        self._buffers: list[tuple[Tensor, Tensor]] | None = None
        self._moved = False
        self.noisy = False
        detector = _AutocastDetector(device)
        if not estimator.central:
            assert at_point is not None
            with nullcontext() if estimator.mu else detector:
                self._base = self._evaluate(at_point)[0]
        root = eps ** (1 / 3 if estimator.central else 1 / 2)
        self.mu = estimator.mu or (_MU_IN_16_BITS if detector.found or eps > 1e-4 else root)
        if step % _STEPS_BETWEEN_CHECKS == 1:
            self._warn_of_lost_probes(weights, eps)

    def _warn_of_lost_probes(self, weights: Iterable[Tensor], eps: float) -> None:
        peak = max(abs(float(end)) for each in weights for end in each.aminmax())
        if peak * eps > 4 * self.mu:
            warnings.warn(
                f"a probe of mu={self.mu:.3g} is lost to rounding in the largest weights, which "
                f"then stall; use a mu of {10 ** math.ceil(math.log10(peak * eps / 4)):g} or more, "
                "a wider dtype, or smaller weights",
                PdoptWarning,
                stacklevel=2,
            )

    def _evaluate(self, function: Callable[[], Tensor]) -> tuple[Tensor, _rng.Replay | None]:
        """The values; and, if the function is noisy, the random state that they started from."""
        is_first = self._buffers is None
        module = self._estimator.module
        before = _rng.Replay(self._device) if is_first or self.noisy else None
        values = function()
        if is_first and before is not None:
            self.noisy = before.has_drawn()
            self._buffers = [] if module is None else [(b, b.clone()) for b in module.buffers()]
        return values, before if self.noisy else None

    def rises(self, shifted: Callable[[float], Tensor]) -> Tensor:
        """``μ`` times the slopes. ``shifted(t)`` evaluates at ``t`` times the directions."""
        ahead, before = self._evaluate(lambda: shifted(self.mu))
        if before is not None:
            before.rewind()
        if self._estimator.central:
            rises = (ahead - shifted(-self.mu)) / 2
        else:  # a function that draws nothing needs its value at the point only once
            if self.noisy or not self._base.isfinite():
                self._base = shifted(0.0)
            rises = ahead - self._base
        if self._checks_repetition:
            self._checks_repetition = False
            if before is not None:
                before.rewind()
            # A GPU's sums may differ in their last bits, which does no harm.
            if (shifted(self.mu) - ahead).norm() > rises.norm() / 10:
                warnings.warn(_NOT_REPEATABLE, PdoptWarning, stacklevel=2)
        self._moved = self._moved or bool(rises.any())
        return rises

    def __enter__(self) -> Self:
        return self

    def __exit__(self, error: object, *_: object) -> None:
        for buffer, saved in self._buffers or ():
            buffer.copy_(saved)
        if not (self._moved or error):
            warnings.warn(
                f"every finite difference with mu={self.mu:.3g} was zero: the loss is flat here, "
                "or mu is lost to rounding; raise mu, or compute the loss in a wider dtype",
                PdoptWarning,
                stacklevel=3,
            )


@dataclass(frozen=True)
class Estimator(ABC):
    """Finite differences along a set of directions.

    Args:
        mu: the length of a difference. By default the square root (if central, the cube root)
            of the parameters' machine epsilon; but 0.001 for 16-bit weights, and for forward
            differences under autocast.
        central: use ``(H(x + μφ) − H(x − μφ)) / 2μ`` in place of the forward difference. The
            step then returns the mean of its first two values, and never evaluates ``H(x)``.
        batch: evaluate up to this many points per call. The closure then takes a dict from each
            parameter to a stack of its values, and returns one loss per point.
        module: the model, so that the probes do not count in its BatchNorm statistics. By
            default it is the optimizer's ``model``.
        skip_failures: leave out a direction whose value is not finite, in place of raising. The
            optimizer counts those in ``stats.failed_directions``. A step in which all fail moves
            as one without a gradient does, and twenty such steps in a row raise.
    """

    mu: float | None = None
    _: KW_ONLY
    central: bool = False
    batch: int | None = None
    module: nn.Module | None = field(default=None, repr=False, compare=False)
    skip_failures: bool = False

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

    def _inward(
        self, directions: Tensor, point: Tensor, mu: float, project: _Projection
    ) -> tuple[Tensor, Tensor]:
        """The directions to probe along within bounds, and those that their slopes multiply.

        A random direction is simply cut off at the bounds.
        """
        return directions, directions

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
        return self._estimate(function, point, step, rank, eps or torch.finfo(point.dtype).eps)[0]

    def _estimate(
        self,
        function: Callable[[Tensor], Tensor],
        point: Tensor,
        step: int,
        rank: int,
        eps: float,
        project: _Projection | None = None,
    ) -> _Estimate:
        point = point if project is None else project(point.clone())
        total = torch.zeros_like(point)
        count = failed = 0

        def shifted(directions: Tensor, length: float) -> Tensor:
            points = point + length * directions
            return function(points if project is None else project(points))

        with _Differences(
            self, lambda: function(point[None]), point.device, eps, step, [point]
        ) as differences:
            rows = self.batch or (1 if differences.noisy else max(1, _CHUNK_VALUES // len(point)))
            for rest in self._directions(point, rows, step, rank):
                while len(rest):
                    # Without a batch, a noisy function must see the two points of a pair back to
                    # back; and central differences learn only from their first pair if it is noisy.
                    alone = not self.batch and (differences.noisy or (self.central and not count))
                    directions, rest = rest.tensor_split([1 if alone else len(rest)])
                    counted = directions
                    if project is not None:
                        directions, counted = self._inward(
                            directions, point, differences.mu, project
                        )
                    rises = differences.rises(partial(shifted, directions))
                    if self.skip_failures:
                        failed += int((~rises.isfinite()).sum())
                        rises = rises.nan_to_num(0, 0, 0)
                    total.addmv_(counted.T, rises.to(point), alpha=1 / differences.mu)
                    count += len(directions)
        return _Estimate(self._combine(total, max(count - failed, 1)), count - failed, failed)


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
        for name in ("samples", "seed"):
            object.__setattr__(self, name, plain_number(getattr(self, name)))
        if not isinstance(self.samples, int) or self.samples < 1:
            raise ValueError(f"samples must be a positive integer, got {self.samples!r}")

    def _directions(self, point: Tensor, rows: int, step: int, rank: int) -> Iterator[Tensor]:
        if self.directions is not None:
            yield from self.directions(step).to(point).split(rows)
            return
        generator = self._generator(point.device, rank, step)
        for done in range(0, self.samples, rows):
            yield point.new_empty(min(rows, self.samples - done), len(point)).normal_(
                generator=generator
            )

    def _combine(self, total: Tensor, count: int) -> Tensor:
        return total / count

    def _generator(self, device: torch.device, *key: int) -> torch.Generator:
        seed = np.random.SeedSequence([self.seed % 2**64, *key]).generate_state(1, np.uint64)
        return torch.Generator(device).manual_seed(int(seed[0]))

    def _works_in_place(self, size: int) -> bool:
        return size > _CHUNK_VALUES and self.batch is None and self.directions is None

    def _estimate_in_place(
        self,
        function: Callable[[], Tensor],
        pieces: list[tuple[Tensor, Tensor]],
        step: int,
        rank: int,
        eps: float,
    ) -> int:
        """For a large model, where no whole direction is ever held: each is drawn again at need.

        That is MeZO's idea (Malladi and others, 2023).

        ``pieces`` pairs each piece of the weights with a copy of it. The weights are restored from
        the copies, which then become the estimate. Returns the number of directions that failed.
        """
        device = pieces[0][1].device

        def direction(number: int) -> Iterator[tuple[Tensor, Tensor, Tensor]]:
            generator = self._generator(device, rank, step, number)
            for live, copy in pieces:
                yield live, copy, copy.new_empty(copy.shape).normal_(generator=generator)

        def shifted(number: int, length: float) -> Tensor:
            for live, copy, part in direction(number):
                live.copy_(torch.add(copy, part, alpha=length, out=part))
            return function()

        weights = (copy for _, copy in pieces)
        with _Differences(self, function, device, eps, step, weights) as differences:
            rises = [float(differences.rises(partial(shifted, j))) for j in range(self.samples)]
        finite = {number: rise for number, rise in enumerate(rises) if math.isfinite(rise)}
        for live, copy in pieces:
            live.copy_(copy)
            copy.zero_()
        for number, rise in finite.items():
            for _, total, part in direction(number):
                total.add_(part, alpha=rise / differences.mu / len(finite))
        return self.samples - len(finite)


@dataclass(frozen=True)
class Coordinate(Estimator):
    """One difference along each coordinate. See ``Estimator`` for the arguments."""

    def _directions(self, point: Tensor, rows: int, step: int, rank: int) -> Iterator[Tensor]:
        for indices in torch.arange(len(point), device=point.device).split(rows):
            yield nn.functional.one_hot(indices, len(point)).to(point.dtype)

    def _combine(self, total: Tensor, count: int) -> Tensor:
        return total

    def _inward(
        self, directions: Tensor, point: Tensor, mu: float, project: _Projection
    ) -> tuple[Tensor, Tensor]:
        """At its upper bound a weight is probed downwards. A shorter difference counts for more."""
        upwards = point + mu * directions
        directions = torch.where(project(upwards.clone()) < upwards, -directions, directions)
        ahead = point + mu * directions
        behind = point - (mu if self.central else 0.0) * directions
        meant = ahead - behind
        reached = project(ahead) - project(behind)
        return directions, torch.where(reached != 0, directions * meant / reached, 0)
