"""The base class of the methods that run on a star, whose centre is rank 0."""

import numbers
from abc import abstractmethod
from collections.abc import Callable, Sequence
from typing import Any, ClassVar, Literal, Unpack

import numpy as np
import torch
from torch import Tensor
from torch.optim.optimizer import ParamsT

from torch_pdopt._core.base.optimizer import DecentralizedOptimizer, DecentralizedOptions
from torch_pdopt._core.gradients.objective import (
    Closure,
    Objective,
    closure_gradients,
    finite_value,
    solve,
)
from torch_pdopt._core.proximal import apply_prox
from torch_pdopt._core.settings import Settings, checked
from torch_pdopt._exchange import collectives
from torch_pdopt._exchange.star import StarExchange
from torch_pdopt._plain import plain_number
from torch_pdopt.prox import ProxFunction
from torch_pdopt.solvers import ProximalGradient

PerAgent = float | Sequence[float] | None
"""This rank's value, or a sequence with every rank's."""
Pick = Callable[[int], int] | Literal["cyclic"] | None


class StarOptions(DecentralizedOptions, total=False):
    """The further keywords of every star optimizer; see ``NESTTG``."""

    probabilities: Sequence[float] | Literal["uniform"] | None
    g0: Callable[[], Tensor] | None


class StarOptimizer(DecentralizedOptimizer):
    """Draws a rank, and holds the centre's running sums and its subproblem."""

    _vectors_per_report: ClassVar[int] = 1

    def __init__(
        self,
        params: ParamsT,
        lr: float | None = None,
        lipschitz: PerAgent = None,
        alpha: PerAgent = None,
        pick: Pick = None,
        seed: int = 0,
        prox: ProxFunction | None = None,
        **options: Unpack[StarOptions],
    ) -> None:
        self._own: dict[str, Any] = {
            **getattr(self, "_own", {}),
            "lipschitz": lipschitz,
            "alpha": alpha,
        }
        self._pick = pick
        self._seed = plain_number(seed)
        self._probabilities: list[float] = []
        super().__init__(params, {"lr": lr}, prox=prox, **options)
        everyone = self._transport.gather(self._own)
        self._constants = {
            name: [values[name] for values in everyone]
            for name, value in self._own.items()
            if value is not None
        }
        if not self._probabilities:
            roots = np.sqrt(self._constants.get("lipschitz", [1.0] * len(everyone)))
            self._probabilities = (roots / roots.sum()).tolist()
        self._thresholds = np.cumsum(self._probabilities)[:-1]
        derived = self._derive_step_size()
        for group in (self.defaults, *self.param_groups):
            group["lr"] = derived if group["lr"] is None else group["lr"]

    @abstractmethod
    def _derive_step_size(self) -> float | None:
        """The theory's ``β``, if ``self._constants`` allow one."""

    def _configure(self, probabilities: Any = None, g0: Callable[[], Tensor] | None = None) -> None:
        size = self._transport.world_size
        self._g0 = g0
        for name, value in self._own.items():
            if value is not None:
                if not isinstance(value, numbers.Real) and np.ndim(value) > 0:
                    value = self._one_each(name, value)[self._transport.rank]
                self._own[name] = checked(name, value, "(0, inf)")
        if isinstance(probabilities, str):
            if probabilities != "uniform":
                raise ValueError(
                    f"probabilities must be 'uniform' or numbers, got {probabilities!r}"
                )
            probabilities = [1 / size] * size
        if probabilities is not None:
            each = self._one_each("probabilities", probabilities)
            self._probabilities = [checked("probabilities", p, "(0, 1]") for p in each]
            if abs(sum(self._probabilities) - 1) > 1e-6:
                raise ValueError(f"probabilities must sum to 1, got {sum(self._probabilities)}")
        if not (self._pick in (None, "cyclic") or callable(self._pick)):
            raise ValueError(f"pick must be a function of the step or 'cyclic', got {self._pick!r}")

    def _one_each(self, name: str, values: Any) -> list[Any]:
        if len(values) != self._transport.world_size:
            raise ValueError(
                f"{name} has {len(values)} values for {self._transport.world_size} ranks"
            )
        return list(values)

    def _must_match(self, first_new_group: int = 0) -> dict[str, str]:
        return {
            **super()._must_match(first_new_group),
            "seed": str(self._seed),
            "pick": "a function" if callable(self._pick) else str(self._pick),
            "probabilities": str(self._probabilities),
            "the constants given": str([name for name in self._own if self._own[name] is not None]),
        }

    def _check_group(self, group: dict[str, Any]) -> None:
        if not group["consensus"]:
            raise ValueError(f"{self._method} has no consensus=False; use a second optimizer")
        sources = [
            name for name, value in self._own.items() if value is not None and name != "alpha"
        ]
        if group["lr"] is not None:
            self._step_size(group)
        elif not sources:
            raise ValueError(f"{self._method} needs lr= or lipschitz=")

    def _step_size(self, group: dict[str, Any]) -> float:
        return Settings(group, self._steps + 1).lr

    def _step_sizes(self) -> list[float]:
        return [self._step_size(group) for group in self.param_groups]

    def _peers(self) -> list[int]:
        return [0] if self._transport.rank else list(range(1, self._transport.world_size))

    def _allocate(self) -> None:
        for bucket in self._buckets:
            bucket.keep_iterate()
            bucket.buffer("dual")
            if self._transport.rank == 0:
                bucket.buffer("dual_sum")
        report = [b.new_buffer() for _ in range(self._vectors_per_report) for b in self._buckets]
        self._exchange = StarExchange(
            self._comm, report, [bucket.new_buffer() for bucket in self._buckets]
        )
        self._started = False

    def _start(self) -> None:
        """Clear the duals ahead of a round in which every rank reports its gradient."""
        if self._steps or self._steps_before_reset:  # messages may have changed size
            collectives.require_agreement(self._transport, self._description)
        for bucket in self._buckets:
            for name in bucket.buffers.keys() & {"dual", "dual_sum"}:
                bucket.buffers[name].zero_()

    def _draw(self) -> int:
        step = self._steps + 1
        size = self._transport.world_size
        if self._pick is None:
            draw = np.random.default_rng((self._seed % 2**64, step)).random()
            return int(np.searchsorted(self._thresholds, draw, side="right"))
        agent = self._pick(step) if callable(self._pick) else self._steps % size
        if agent not in range(size):
            raise ValueError(f"pick({step}) must be a rank from 0 to {size - 1}, got {agent!r}")
        return int(agent)

    def _gradient_into(self, flats: list[Tensor], closure: Closure) -> Any:
        """Write ``∇g_i / N``, and return the loss."""
        self.zero_grad()
        with torch.enable_grad():
            loss = closure()
        finite_value(loss)
        torch._foreach_div_(closure_gradients(self._buckets, flats), self._transport.world_size)
        return loss

    def _solve_at_center(self, step_sizes: list[float]) -> None:
        """Turn the answer ``u`` into ``argmin h(z) + g_0(z) + |z − u|² / 2β``."""
        flats = self._exchange.answer
        g0 = self._g0
        proxes = [group["prox"] for group in self.param_groups]
        if g0 is None:
            for number, (prox, step_size) in enumerate(zip(proxes, step_sizes, strict=True)):
                own = [f for f, b in zip(flats, self._buckets, strict=True) if b.group == number]
                apply_prox(prox, self._buckets_of(number), own, step_size)
            return

        def closure() -> Tensor:
            value = g0()
            value.backward()
            return value

        with Objective(self._buckets, closure) as objective:
            solution = solve(ProximalGradient(), objective.subproblem(flats, step_sizes, proxes))
        for flat, part in zip(flats, objective.split(solution), strict=True):
            flat.copy_(part)

    def _save_extras(self) -> dict[str, Any]:
        return {"started_with": len(self._trainable) if self._started else -1}

    def _load_extras(self, extras: dict[str, Any] | None) -> None:
        self._started = extras is not None and extras["started_with"] == len(self._trainable)
