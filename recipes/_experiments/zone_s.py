"""A non-convex quadratic in an l1 ball, from function values (thesis, section 5.4.2).

Our own choices at ``--paper-size``: we run 20 instances, with exact function values and a radius of
1. All ranks have the same symmetric normal matrix, of norm near 1.
"""

import argparse
import math
import statistics
from functools import partial
from typing import Any

import torch
from torch import Tensor
from torch_pdopt.recipes._experiments.harness import Build, Curves, Result, mean_of, normal, track

import torch_pdopt as pdopt
from torch_pdopt.estimators import Gaussian


def instance(agents: int, size: int, steps: int, seed: int) -> dict[str, Curves]:
    # In the thesis's 5.60 every agent has the same Γ and γ.
    factor = normal(size, size)
    matrix = (factor + factor.T) / (2 * (2 * size) ** 0.5)  # indefinite, with norm near 1
    slope = normal(size) / size**0.5
    ball = pdopt.prox.L1Ball(1.0)
    lipschitz = 2 * float(torch.linalg.matrix_norm(matrix, 2))
    beta = pdopt.theory.zone_s_parameters([lipschitz] * agents).beta

    def step(terms: int, optimizer: Any, rank: int, x: Tensor) -> None:
        optimizer.step(lambda stacks: terms * ((stacks[x] @ matrix - slope) * stacks[x]).sum(dim=1))

    def measure(points: Tensor) -> dict[str, float]:
        gradient = agents * (2 * matrix @ points[0] - slope)
        return {"gap": pdopt.metrics.proximal_gradient_gap(points[0], gradient, ball, beta)}

    def options(samples: int) -> dict[str, Any]:
        return {"prox": ball, "estimator": Gaussian(1e-3, samples, batch=samples, seed=seed)}

    # The central methods' step sizes are those for one direction per step. With equal terms, a
    # drawn term times N is the sum itself, so the two differ only in that size.
    unit = 1 / (agents * lipschitz * (size + 4))
    methods: dict[str, tuple[Build, int]] = {
        "ZONE-S, constant": (
            lambda p, _: pdopt.ZONES(p, lipschitz=lipschitz, seed=seed, **options(steps)),
            agents,
        ),
        "ZONE-S, ρ = √r": (
            lambda p, _: pdopt.ZONES(p, rho=math.sqrt, seed=seed, **options(steps)),
            agents,
        ),
        "ZO-GD": (lambda p, _: pdopt.ZONEM(p, unit / 4, **options(1)), 1),
        "ZO-SGD": (lambda p, _: pdopt.ZONEM(p, unit / 2, **options(1)), 1),
    }
    return {
        name: track(
            build, torch.zeros(ranks, size).double(), partial(step, agents // ranks), measure, steps
        )
        for name, (build, ranks) in methods.items()
    }


def run(args: argparse.Namespace) -> Result:
    agents, size, steps, count = (10, 100, 1000, 20) if args.paper_size else (4, 10, 60, 2)
    instances = [instance(agents, size, steps, seed) for seed in range(count)]
    result = Result()
    for name in instances[0]:
        curves = [each[name] for each in instances]
        result.add(f"{agents} agents", name, mean_of(curves))
        # The final gaps span many orders of magnitude, so their mean shows only the worst.
        result.table[f"median instance: {name}"] = {
            "gap": statistics.median(each["gap"][-1] for each in curves)
        }
    return result
