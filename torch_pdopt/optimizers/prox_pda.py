"""Prox-PDA: the proximal primal-dual algorithm, with an exact local solve."""

from typing import Any, Unpack

from torch import Tensor
from torch.optim.optimizer import ParamsT

from torch_pdopt._core.gradients.objective import Closure, Objective, require_closure, solve
from torch_pdopt._core.overlapped.coefficients import Coefficients
from torch_pdopt._core.overlapped.optimizer import GraphOptimizer, GraphOptions
from torch_pdopt._core.settings import Schedule
from torch_pdopt._core.state.bucket import Bucket
from torch_pdopt._flat import Gradients
from torch_pdopt.optimizers.prox_gpda import PAPER_FORM
from torch_pdopt.solvers import Solver, default_solver


class ProxPDA(GraphOptimizer):
    """Each step minimises the local loss itself, where ``ProxGPDA`` linearises it.

    With ``D = Σ_j (x_i − x_j)`` over the ``d`` neighbours::

        x ← argmin f(u) + r(u) + ⟨μ + βD, u⟩ + β·d |u − x|²
        μ ← μ + βD

    ``step(closure)`` calls the closure many times; it must return the loss and call ``backward``.
    The solve needs ``D``, so the exchange is not overlapped with it.

    Args:
        beta: the penalty. An increasing function of the step (from 1) gives Prox-PDA-IP.
            ``theory.prox_pda_beta`` is the paper's bound.
        solver: see ``solvers``. By default L-BFGS, or proximal gradient if there is a ``prox``.
        **options: see ``GraphOptimizer``.

    Reference: "Prox-PDA: The Proximal Primal-Dual Algorithm for Fast Distributed Nonconvex
    Optimization and Learning Over Networks".
    """

    def __init__(
        self,
        params: ParamsT,
        beta: Schedule,
        solver: Solver | None = None,
        **options: Unpack[GraphOptions],
    ) -> None:
        self._solver = solver or default_solver
        super().__init__(params, {"beta": beta}, PAPER_FORM, **options)

    def _check_group(self, group: dict[str, Any]) -> None:
        if self._prober is not None:
            raise ValueError("an exact solve needs true gradients; use ZONEM with an estimator")
        super()._check_group(group)

    def _center(self, bucket: Bucket, now: Coefficients) -> Tensor:
        """``x − t(μ + βD)``, which makes the subproblem ``f(u) + r(u) + |u − center|²/2t``."""
        center = bucket.read()
        if bucket in self._wiring.channels:
            center -= now.step_size * bucket.buffers["dual"]
            for edge in self._pulls(bucket, self._steps):
                pull = now.step_size * edge.dual_step + now.mixing * edge.weight
                center -= pull * (edge.own - edge.theirs)
        return center

    def _evaluate(
        self, closure: Closure | None, coefficients: list[Coefficients]
    ) -> tuple[Any, list[Gradients]]:
        # An exact step is a gradient step with the gradient taken at its own result. So solve
        # first, which may fail without harm, and hand that gradient to the common rule.
        closure = require_closure(closure, self._method)
        self._await_neighbors(coefficients)
        with Objective(self._buckets, closure) as objective:
            problem = objective.subproblem(
                [self._center(bucket, coefficients[bucket.group]) for bucket in self._buckets],
                [now.step_size for now in coefficients],
                [group["prox"] for group in self.param_groups],
            )
            solution = solve(self._solver, problem)
            gradient = (problem.center - solution) / problem.step_size
            if problem.prox is not None:
                gradient = problem.loss_and_gradient(solution)[1]
        return objective.first_loss, objective.as_gradients(gradient)
