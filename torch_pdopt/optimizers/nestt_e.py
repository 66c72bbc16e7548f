"""NESTT-E: non-convex primal-dual splitting, with exact minimisation."""

from typing import Any, Unpack

import torch
from torch import Tensor
from torch.optim.optimizer import ParamsT

from torch_pdopt import theory
from torch_pdopt._core.gradients.objective import Closure, Objective, require_closure, solve
from torch_pdopt._core.star.optimizer import PerAgent, Pick, StarOptimizer, StarOptions
from torch_pdopt.prox import ProxFunction
from torch_pdopt.solvers import Solver, default_solver

_MARGIN = 1.5  # over the theorem's strict bound; it gives the paper's η_i = 3L_i/N at α_i = 1


class NESTTE(StarOptimizer):
    """``NESTTG``'s problem, with the drawn rank minimising its own term exactly::

        z   ← prox_β(β Σ_j (η_j x_j + λ_j))      β = 1 / Σ_j η_j
        x_i ← argmin g_i(u)/N + ⟨λ_i, u − z⟩ + α_i η_i/2 |u − z|²
        λ_i ← λ_i + α_i η_i (x_i − z)

    The parameters hold ``z``. The drawn rank calls the closure many times.

    Args:
        lr: ``β``. Given alone, it sets ``η_i = p_i / lr``.
        lipschitz: sets each ``η_i`` to 1.5 times ``theory.nestt_e_eta``.
        alpha: by default 1.
        eta: this rank's ``η_i``, or a sequence, in place of the above.
        solver: see ``solvers``; by default L-BFGS.

    The other arguments are those of ``NESTTG``.
    """

    _vectors_per_report = 2  # the changes in λ_i and in β·η_i·x_i

    def __init__(
        self,
        params: ParamsT,
        lr: float | None = None,
        lipschitz: PerAgent = None,
        alpha: PerAgent = None,
        pick: Pick = None,
        seed: int = 0,
        prox: ProxFunction | None = None,
        *,
        eta: PerAgent = None,
        solver: Solver | None = None,
        **options: Unpack[StarOptions],
    ) -> None:
        self._own = {"eta": eta}
        self._solver = solver or default_solver
        super().__init__(
            params, lr, lipschitz, 1.0 if alpha is None else alpha, pick, seed, prox, **options
        )

    def _derive_step_size(self) -> float | None:
        etas = self._constants.get("eta")
        size = self._transport.world_size
        if etas is None and "lipschitz" in self._constants:
            pairs = zip(self._constants["lipschitz"], self._constants["alpha"], strict=True)
            etas = [
                _MARGIN * theory.nestt_e_eta(lipschitz, size, alpha) for lipschitz, alpha in pairs
            ]
        weights = etas or self._probabilities
        self._share = weights[self._transport.rank] / sum(weights)  # β·η_i
        return 1 / sum(etas) if etas else None

    def _allocate(self) -> None:
        super()._allocate()
        for bucket in self._buckets:
            bucket.buffer("local")
            bucket.buffer("next")
            if self._transport.rank == 0:
                bucket.buffer("local_mean")

    def _step(self, closure: Closure | None) -> Any:
        # Each round ends with the centre sending the *next* z, so one round per step is enough.
        closure = require_closure(closure, self._method)
        step_sizes = self._step_sizes()
        drawn = self._draw()
        if not self._started:
            self._start_from_gradients(closure, step_sizes)
        if not all(torch.equal(bucket.read(), bucket.iterate) for bucket in self._buckets):
            raise RuntimeError(
                "the weights were changed from outside, but NESTTE derives them from the ranks' "
                "own copies; load the matching optimizer state too, or build a new optimizer"
            )
        loss = None
        solutions: list[Tensor] = []

        def report_changes() -> None:
            nonlocal loss, solutions
            loss, solutions = self._minimise(closure, step_sizes)

        self._exchange.round(
            self._steps + 1, [drawn], report_changes, lambda: self._answer(step_sizes)
        )
        for bucket, solution in zip(self._buckets, solutions, strict=False):
            bucket.buffers["local"].copy_(solution)
        for bucket in self._buckets:
            bucket.write(bucket.iterate.copy_(bucket.buffers["next"]))
        self._commit(reported=self._transport.rank == drawn)
        return loss

    def _start_from_gradients(self, closure: Closure, step_sizes: list[float]) -> None:
        self._start()
        for bucket in self._buckets:
            for name in bucket.buffers.keys() & {"iterate", "local", "local_mean"}:
                bucket.read(out=bucket.buffers[name])
        report = self._exchange.report
        count = len(self._buckets)

        def report_duals() -> None:
            self._gradient_into(report[:count], closure)
            torch._foreach_neg_(report[:count])
            torch._foreach_zero_(report[count:])
            if not self._sync_init:  # The centre has taken its own weights for the mean.
                for bucket, change in zip(self._buckets, report[count:], strict=True):
                    change.add_(bucket.iterate, alpha=self._share - (self._transport.rank == 0))

        everyone = range(self._transport.world_size)
        self._exchange.round(
            self._steps + 1, everyone, report_duals, lambda: self._answer(step_sizes)
        )
        self._commit(reported=True)
        self._started = True

    def _minimise(self, closure: Closure, step_sizes: list[float]) -> tuple[Any, list[Tensor]]:
        size = self._transport.world_size
        count = len(self._buckets)
        # 1/(α_i η_i), floored so that a warm-up from zero takes a vanishing step
        reaches = [max(beta, 1e-12) / (self._own["alpha"] * self._share) for beta in step_sizes]
        centers = [b.buffers["next"] - reaches[b.group] * b.buffers["dual"] for b in self._buckets]
        with Objective(self._buckets, closure) as objective:
            problem = objective.subproblem(
                centers, [r / size for r in reaches], [None] * len(reaches)
            )
            minimiser = solve(self._solver, problem)
            gradients = objective.split(objective.loss_and_gradient(minimiser)[1])
        solutions = objective.split(minimiser)
        for index, (bucket, solution) in enumerate(zip(self._buckets, solutions, strict=True)):
            dual_change = self._exchange.report[index]
            local_change = self._exchange.report[count + index]
            # At the minimiser the new λ_i is −∇g_i/N. In that form a rough solve does not add up.
            torch.div(gradients[index], -size, out=dual_change).sub_(bucket.buffers["dual"])
            torch.sub(solution, bucket.buffers["local"], out=local_change).mul_(self._share)
        return objective.first_loss, solutions

    def _answer(self, step_sizes: list[float]) -> None:
        total = self._exchange.total
        count = len(self._buckets)
        for index, (bucket, answer) in enumerate(
            zip(self._buckets, self._exchange.answer, strict=True)
        ):
            torch.add(bucket.buffers["dual_sum"], total[index], out=answer)
            answer.mul_(step_sizes[bucket.group]).add_(total[count + index])
            answer.add_(bucket.buffers["local_mean"])
        self._solve_at_center(step_sizes)

    def _commit(self, reported: bool) -> None:
        exchange = self._exchange
        count = len(self._buckets)
        for index, bucket in enumerate(self._buckets):
            bucket.buffers["next"].copy_(exchange.answer[index])
            if reported:
                bucket.buffers["dual"].add_(exchange.report[index])
            if self._transport.rank == 0:
                bucket.buffers["dual_sum"].add_(exchange.total[index])
                bucket.buffers["local_mean"].add_(exchange.total[count + index])
