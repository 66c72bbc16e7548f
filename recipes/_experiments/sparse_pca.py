"""Non-negative sparse PCA, with three kinds of agent (thesis, table 4.1).

The instances of a row share a graph, and are solved side by side as the rows of one parameter.

Our own choices at ``--paper-size``: we run 20 instances on one graph, for 1,000 steps. The
covariances are those of 100 uniform samples, unscaled. The constant ``ρ`` is ``√(2L/γ)``.
"""

import argparse
from typing import Any

import torch
from torch import Tensor
from torch_pdopt.recipes._experiments.harness import (
    Build,
    Result,
    decaying,
    geometric_graph,
    gradient_step,
    mean_over,
    track,
)

import torch_pdopt as pdopt
from torch_pdopt.prox import L1, NonNegative

WEIGHT = 0.01
GAMMA = 1e-4


def unit_ball(x: Tensor, step_size: float) -> Tensor:
    return x / x.norm(dim=-1, keepdim=True).clamp(min=1)


def compare(
    result: Result, agents: int, size: int, radius: float, instances: int, steps: int
) -> None:
    third = agents // 3
    graph = geometric_graph(agents, radius)
    topology = pdopt.topology.Topology(graph, agents)
    samples = torch.rand(agents, instances, 100, size).double()
    covariances = samples.mT @ samples
    total = covariances.sum(dim=0)
    lipschitz = 2 * float(torch.linalg.matrix_norm(covariances, 2).max())
    own = [L1(agents * WEIGHT / third)] * third + [unit_ball] * third + [NonNegative()] * agents

    def whole_prox(x: Tensor, step_size: float, share: float = agents) -> Tensor:
        return unit_ball((x - step_size * share * WEIGHT).clamp(min=0), step_size)

    def measure(points: Tensor) -> dict[str, float]:
        means = points.mean(dim=0)
        return mean_over(
            [
                {
                    "stationarity": pdopt.metrics.proximal_gradient_gap(
                        mean, -2 * total[k] @ mean, whole_prox
                    ),
                    "constraint violation": pdopt.metrics.constraint_violation(
                        points[:, k], topology
                    ),
                }
                for k, mean in enumerate(means)
            ]
        )

    def pprox_pda(rho: Any, gamma: Any) -> Build:
        return lambda p, rank: pdopt.PProxPDA.from_paper(
            p, rho, gamma, prox=own[rank], topology=graph
        )

    methods: dict[str, Build] = {
        # The thesis gives no value for ρ. With the leak, a much smaller one cannot hold the agents.
        "PProx-PDA": pprox_pda((2 * lipschitz / GAMMA) ** 0.5, GAMMA),
        "PProx-PDA-IA": pprox_pda(lambda r: 40.0 * r, lambda r: 1e-3 / r),
        "DSG": lambda p, _: decaying(
            pdopt.baselines.DSGD(p, 0.1, prox=lambda x, t: whole_prox(x, t, 1), topology=graph),
            lambda r: 1 / r,
        ),
    }
    starts = unit_ball(torch.rand(instances, size).double(), 1).expand(agents, -1, -1)
    step = gradient_step(lambda rank, x: -2 * (covariances[rank] @ x[..., None])[..., 0])
    for name, build in methods.items():
        result.add(f"N = {agents}, n = {size}", name, track(build, starts, step, measure, steps))


def run(args: argparse.Namespace) -> Result:
    result = Result()
    if not args.paper_size:
        compare(result, 6, 3, 0.7, instances=2, steps=150)
        return result
    for row in [(5, 80, 0.7), (20, 15, 0.7), (30, 20, 0.5), (40, 30, 0.5)]:
        compare(result, *row, instances=20, steps=1000)
    return result
