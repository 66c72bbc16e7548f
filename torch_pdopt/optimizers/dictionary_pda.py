"""Prox-PDA for matrix factorisation."""

from typing import Any, Unpack

import torch
from torch import Tensor

from torch_pdopt._core.gradients.objective import Closure, solve
from torch_pdopt._core.overlapped.coefficients import Coefficients
from torch_pdopt._core.overlapped.optimizer import GraphOptions
from torch_pdopt._core.settings import Schedule, checked
from torch_pdopt._flat import Gradients
from torch_pdopt.optimizers.prox_pda import ProxPDA
from torch_pdopt.prox import L1
from torch_pdopt.solvers import ProximalGradient, Solver, Subproblem


class DictionaryPDA(ProxPDA):
    """Sparse dictionary learning: the ranks share a dictionary ``X`` and keep their codes ``Y``.

    Each rank's loss is ``½|XY − Z|² + gamma·|X|² + sparsity·|Y|₁``, with ``|y|² <= tau`` for
    every column ``y``. A step moves the codes, and then the dictionary::

        θ = |XY − Z|²
        Y ← argmin ½|XU − Z|² + sparsity·|U|₁ + θ/2 |U − Y|²   subject to the bound
        X ← the step of ProxPDA, in closed form

    ``step()`` takes no closure, and returns ``½|XY − Z|²`` as it was before the step.

    Args:
        dictionary: ``X``, a ``(features, atoms)`` parameter.
        codes: ``Y``, an ``(atoms, samples)`` parameter.
        data: this rank's ``Z``, ``(features, samples)``.
        beta: as for ``ProxPDA``.
        solver: for the codes; by default ``solvers.ProximalGradient()``.

    Reference: section 2.7 of the thesis cited in ``docs/papers.md``.
    """

    def __init__(
        self,
        dictionary: Tensor,
        codes: Tensor,
        data: Tensor,
        beta: Schedule,
        *,
        gamma: float = 0.0,
        sparsity: float = 0.0,
        tau: float = float("inf"),
        solver: Solver | None = None,
        **options: Unpack[GraphOptions],
    ) -> None:
        self._factors = (dictionary, codes)
        self._data = data
        self._gamma = gamma
        self._sparsity = sparsity
        self._tau = tau
        groups: list[dict[str, Any]] = [
            {"params": [dictionary]},
            {"params": [codes], "consensus": False},
        ]
        super().__init__(groups, beta, solver or ProximalGradient(), **options)

    def _check_group(self, group: dict[str, Any]) -> None:
        checked("gamma", self._gamma, "[0, inf)")
        checked("sparsity", self._sparsity, "[0, inf)")
        checked("tau", self._tau, "(0, inf]")
        if group["prox"] is not None or len(self.param_groups) > 2:
            raise ValueError("DictionaryPDA takes no prox and no further groups; see sparsity, tau")
        x, y, z = (tuple(matrix.shape) for matrix in (*self._factors, self._data))
        if not len(x) == len(y) == 2 or x[1] != y[0] or z != (x[0], y[1]):
            raise ValueError(f"dictionary {x} times codes {y} does not give data {z}")
        if not all(factor.requires_grad for factor in self._factors):
            raise ValueError("the dictionary and the codes must both have requires_grad=True")
        if not self._data.isfinite().all():
            raise ValueError("the data is not finite (NaN or inf)")
        super()._check_group(group)

    def _solve_codes(self, dictionary: Tensor, codes: Tensor, data: Tensor, error: float) -> Tensor:
        gram = dictionary.T @ dictionary
        target = dictionary.T @ data
        curvature = float(torch.linalg.matrix_norm(gram, 2)) or 1.0
        step_size = 1 / (curvature + error)
        shrink = L1(self._sparsity)

        def loss_and_gradient(flat: Tensor) -> tuple[float, Tensor]:
            # The subproblem's own quadratic has weight curvature + θ, so give curvature back.
            trial = flat.view_as(codes)
            product = gram @ trial
            moved = trial - codes
            loss = (trial * (product / 2 - target)).sum() - curvature / 2 * moved.square().sum()
            return float(loss), (product - target - curvature * moved).flatten()

        def prox(flat: Tensor, scale: float) -> Tensor:
            sparse = shrink(flat.view_as(codes), scale * step_size)
            return (sparse / (sparse.norm(dim=0) / self._tau**0.5).clamp(min=1)).flatten()

        start = codes.flatten()
        problem = Subproblem(
            start, start, torch.full_like(start, step_size), loss_and_gradient, prox
        )
        return solve(self._solver, problem).view_as(codes)

    def _evaluate(
        self, closure: Closure | None, coefficients: list[Coefficients]
    ) -> tuple[Any, list[Gradients]]:
        shared, local = self._buckets
        dictionary, codes = (bucket.views(bucket.read())[0] for bucket in self._buckets)
        data = self._data.to(dictionary)
        error = (dictionary @ codes - data).square().sum()
        solved = self._solve_codes(dictionary, codes.contiguous(), data, float(error))

        self._await_neighbors(coefficients)
        step_size = coefficients[0].step_size
        center = shared.views(self._center(shared, coefficients[0]))[0]
        system = solved @ solved.T
        system.diagonal().add_(2 * self._gamma + 1 / step_size)
        solution = torch.linalg.solve(system, data @ solved.T + center / step_size, left=False)
        flat_codes = local.new_buffer()
        local.views(flat_codes)[0].copy_(solved)
        local.write(flat_codes)
        return error / 2, [[(center - solution) / step_size], [None] * len(local.params)]
