"""Regression with noisy covariates in an l1 ball (NESTT, table 2).

The paper has 100,000 samples of 5,000 features. ``--paper-size`` is a tenth of that each way.

Our own choices at that size, at which the sum is convex: we run 3 instances. The noise is 0.5, and
the radius is halved so that the ball binds. A SAGA step draws two components, and counts as two.
"""

import argparse
from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor
from torch_pdopt.recipes._experiments.harness import (
    Build,
    Curves,
    Result,
    mean_of,
    normal,
    progress,
    record,
    track,
)

import torch_pdopt as pdopt

# Each agent's Lipschitz constant, relative to the others'. The paper's table has the first two;
# the third is where its analysis promises most.
SPREADS: dict[str, Callable[[int], list[float]]] = {
    "equal": lambda agents: [1] * agents,
    "half doubled": lambda agents: [1 + rank % 2 for rank in range(agents)],
    "one N² times": lambda agents: [agents**2.0] + [1.0] * (agents - 1),
}


def instance(
    scales: list[float], samples: int, features: int, passes: int, seed: int
) -> dict[str, Curves]:
    agents = len(scales)
    truth = torch.zeros(features).double()
    truth[: round(features**0.5)] = normal(round(features**0.5))
    sizes = (torch.tensor(scales) * agents / sum(scales)).sqrt()[:, None, None]
    clean, noise = (
        level * sizes * normal(agents, samples // agents, features) for level in (1, 0.5)
    )
    outputs = clean @ truth + 0.5 * normal(agents, samples // agents)
    scale = agents / samples
    hessians = 2 * scale * (clean.mT @ clean - noise.mT @ noise)
    slopes = scale * ((clean + noise).mT @ outputs[..., None])[..., 0]
    lipschitz = torch.linalg.eigvalsh(hessians).abs().amax(dim=1).tolist()
    # Half the paper's radius, since its objective's unconstrained minimiser is half the truth.
    ball = pdopt.prox.L1Ball(float(truth.abs().sum()) / 2)
    beta = pdopt.theory.nestt_g_parameters(lipschitz).beta
    hessian = hessians.mean(dim=0)

    def step(optimizer: Any, rank: int, z: Tensor) -> None:
        def closure() -> Tensor:
            product = hessians[rank] @ z.detach()
            z.grad = product - slopes[rank]
            return z.detach() @ (product / 2 - slopes[rank])

        optimizer.step(closure)

    def measure(points: Tensor) -> dict[str, float]:
        gradient = hessian @ points[0] - slopes.mean(dim=0)
        return {"gap": pdopt.metrics.proximal_gradient_gap(points[0], gradient, ball, beta)}

    def nestt(build: Build) -> Curves:
        curves = track(build, torch.zeros_like(slopes), step, measure, passes * agents)
        return {**curves, "step": [done / agents for done in curves["step"]]}

    def saga() -> Curves:
        """The paper's non-convex SAGA: one component for the step, and another for the table."""
        curves: Curves = {}
        z = torch.zeros_like(truth)
        table = -slopes
        rate = 1 / (3 * max(lipschitz) * agents ** (2 / 3))
        for done, measured in progress(passes * agents // 2):
            i, j = torch.randint(agents, [2]).tolist()
            direction = hessians[i] @ z - slopes[i] - table[i] + table.mean(dim=0)
            table[j] = hessians[j] @ z - slopes[j]
            z = ball(z - rate * direction, rate)
            if measured:
                record(curves, 2 * done / agents, measure(z[None]))
        return curves

    options: dict[str, Any] = {"lipschitz": lipschitz, "prox": ball, "seed": seed}
    return {
        "NESTT-G": nestt(lambda p, _: pdopt.NESTTG(p, **options)),
        "NESTT-E": nestt(lambda p, _: pdopt.NESTTE(p, alpha=10, **options)),
        "SAGA": saga(),
    }


def run(args: argparse.Namespace) -> Result:
    result = Result(x_label="passes over the data")
    agents, samples, features, passes, count = (
        (10, 10_000, 500, 100, 3) if args.paper_size else (4, 200, 20, 15, 1)
    )
    for spread, scales in SPREADS.items():
        instances = [
            instance(scales(agents), samples, features, passes, seed) for seed in range(count)
        ]
        for name in instances[0]:
            result.add(
                f"{agents} agents, {spread}", name, mean_of([each[name] for each in instances])
            )
    return result
