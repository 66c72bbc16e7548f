"""NESTT-G: non-convex primal-dual splitting, with a gradient step."""

from typing import Any

from torch_pdopt import theory
from torch_pdopt._core.gradients.objective import Closure, require_closure
from torch_pdopt._core.star.optimizer import StarOptimizer


class NESTTG(StarOptimizer):
    """Solves ``min (1/N) Σ g_i(z) + g_0(z) + h(z)`` on a star; rank 0 is the centre and a client.

    Each step draws one rank ``i``, and afterwards every rank holds the new ``z``::

        z   ← prox_β(z − β ((∇g_i(z)/N + λ_i) / α_i − Σ_j λ_j))
        λ_i ← −∇g_i(z)/N

    Every rank calls ``step(closure)``. Only the drawn rank runs the closure, which must return
    the loss and call ``backward``; the others get ``None``. In the first step all ranks run it,
    to set their ``λ_i``.

    Args:
        lr: ``β``. By default it follows from ``lipschitz`` by ``theory.nestt_g_parameters``.
        lipschitz: of this rank's ``∇g_i``, or a sequence with every rank's.
        alpha: this rank's ``α_i``, or a sequence; by default its probability. With uniform
            draws the default is SAGA and ``alpha=1`` is SAG; add ``pick="cyclic"`` for IAG.
        pick: a function from the step (from 1) to a rank, the same on all ranks, or ``"cyclic"``.
        seed: of the draws; the same on all ranks.
        prox: ``h``. Only the centre's is used.

    Keyword Args:
        probabilities: one per rank, or ``"uniform"``; by default proportional to ``√L_i``.
        g0: returns the smooth ``g_0`` at the current parameters. Only the centre's is used.
        model, process_group, timeout, sync_init: see ``GraphOptimizer``.

    Reference: Hajinezhad, Hong, Zhao and Wang, "NESTT: A Nonconvex Primal-Dual Splitting Method
    for Distributed and Stochastic Optimization".
    """

    def _derive_step_size(self) -> float | None:
        lipschitz = self._constants.get("lipschitz")
        return theory.nestt_g_parameters(lipschitz, self._probabilities).beta if lipschitz else None

    def _step(self, closure: Closure | None) -> Any:
        closure = require_closure(closure, self._method)
        exchange = self._exchange
        step_sizes = self._step_sizes()
        loss = None
        if self._started:
            reporters = [self._draw()]
            alpha = self._constants.get("alpha", self._probabilities)[reporters[0]]
        else:  # from zero duals, this is the rule above with every λ_i already set
            self._start()
            reporters = list(range(self._transport.world_size))
            alpha = 1.0

        def report_innovation() -> None:
            nonlocal loss
            loss = self._gradient_into(exchange.report, closure)
            for bucket, report in zip(self._buckets, exchange.report, strict=True):
                report.add_(bucket.buffers["dual"])

        def answer_with_z() -> None:
            for bucket, total, answer in zip(
                self._buckets, exchange.total, exchange.answer, strict=True
            ):
                beta = step_sizes[bucket.group]
                bucket.read(out=answer).sub_(total, alpha=beta / alpha)
                answer.add_(bucket.buffers["dual_sum"], alpha=beta)
            self._solve_at_center(step_sizes)

        exchange.round(self._steps + 1, reporters, report_innovation, answer_with_z)
        for index, bucket in enumerate(self._buckets):
            bucket.write(bucket.iterate.copy_(exchange.answer[index]))
            if self._transport.rank in reporters:
                bucket.buffers["dual"].sub_(exchange.report[index])
            if self._transport.rank == 0:
                bucket.buffers["dual_sum"].sub_(exchange.total[index])
        self._started = True
        return loss
