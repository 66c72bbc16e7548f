"""Gradient estimates from function values. Pass one as ``estimator=`` to an optimizer.

The optimizer then calls the closure of ``step(closure)`` under ``no_grad``, and only needs the
value that it returns. The closure must use the same mini-batch throughout a step. It may draw
torch random numbers (dropout, noise): the two values of a difference see the same ones.
"""

import math
import warnings
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator
from contextlib import nullcontext
from dataclasses import KW_ONLY, dataclass, field
from functools import partial
from typing import Any, Self

import numpy as np
import torch
from torch import Tensor, nn
from torch.overrides import TorchFunctionMode

from torch_pdopt import _rng
from torch_pdopt._plain import plain_number

__all__ = ["Coordinate", "Estimator", "Gaussian"]

_CHUNK_VALUES = 1 << 16
_MU_IN_16_BITS = 1e-3  # a root of their epsilon would be larger than most weights
_NOT_REPEATABLE = (
    "the closure gave two different values at one point, so its finite differences are mostly "
    "noise. The global random generators of torch, NumPy and Python are replayed; a generator of "
    "its own, or a new batch in each call, is not"
)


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
        at_point: Callable[[], Tensor],
        device: torch.device,
        eps: float,
        step: int,
    ) -> None:
        self._estimator = estimator
        self._device = device
        self._checks_repetition = step == 1
        self._buffers: list[tuple[Tensor, Tensor]] | None = None
        self._moved = False
        self.noisy = False
        detector = _AutocastDetector(device)
        if not estimator.central:
            with nullcontext() if estimator.mu else detector:
                self._base = self._evaluate(at_point)[0]
        root = eps ** (1 / 3 if estimator.central else 1 / 2)
        self.mu = estimator.mu or (_MU_IN_16_BITS if detector.found or eps > 1e-4 else root)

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
            rises = ahead - (shifted(0.0) if self.noisy else self._base)
        if self._checks_repetition:
            self._checks_repetition = False
            if before is not None:
                before.rewind()
            # A GPU's sums may differ in their last bits, which does no harm.
            if (shifted(self.mu) - ahead).norm() > rises.norm() / 10:
                warnings.warn(_NOT_REPEATABLE, stacklevel=2)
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
        eps = eps or torch.finfo(point.dtype).eps
        total = torch.zeros_like(point)
        count = 0

        def shifted(directions: Tensor, length: float) -> Tensor:
            return function(point + length * directions)

        with _Differences(
            self, lambda: function(point[None]), point.device, eps, step
        ) as differences:
            rows = self.batch or (1 if differences.noisy else max(1, _CHUNK_VALUES // len(point)))
            for rest in self._directions(point, rows, step, rank):
                while len(rest):
                    # Without a batch, a noisy function must see the two points of a pair back to
                    # back; and central differences learn only from their first pair if it is noisy.
                    alone = not self.batch and (differences.noisy or (self.central and not count))
                    directions, rest = rest.tensor_split([1 if alone else len(rest)])
                    rises = differences.rises(partial(shifted, directions))
                    total.addmv_(directions.T, rises.to(point), alpha=1 / differences.mu)
                    count += len(directions)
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
    ) -> None:
        """For a large model, where no whole direction is ever held: each is drawn again at need.

        That is MeZO's idea (Malladi and others, 2023).

        ``pieces`` pairs each piece of the weights with a copy of it. The weights are restored from
        the copies, which then become the estimate.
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

        with _Differences(self, function, device, eps, step) as differences:
            rises = [float(differences.rises(partial(shifted, j))) for j in range(self.samples)]
        for live, copy in pieces:
            live.copy_(copy)
            copy.zero_()
        for number, rise in enumerate(rises):
            for _, total, part in direction(number):
                total.add_(part, alpha=rise / differences.mu / self.samples)


@dataclass(frozen=True)
class Coordinate(Estimator):
    """One difference along each coordinate. See ``Estimator`` for the arguments."""

    def _directions(self, point: Tensor, rows: int, step: int, rank: int) -> Iterator[Tensor]:
        for indices in torch.arange(len(point), device=point.device).split(rows):
            yield nn.functional.one_hot(indices, len(point)).to(point.dtype)

    def _combine(self, total: Tensor, count: int) -> Tensor:
        return total
