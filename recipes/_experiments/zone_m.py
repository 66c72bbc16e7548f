"""Non-convex consensus from function values (thesis, table 5.1).

The instances of a row share a graph, and are solved side by side as the entries of one parameter.

Our own choices at ``--paper-size``: we run 10 instances on one graph, with exact function values.
Each ``b_i`` is positive, or the sum can be unbounded below. The constant ``ρ`` is 40 over the mean
degree, in place of the bound.
"""

import argparse
import math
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
    normal,
    track,
)

import torch_pdopt as pdopt


def compare(result: Result, agents: int, instances: int, steps: int) -> None:
    # With weights of either sign on the logarithm, as printed, the sum can be unbounded below.
    a = normal(agents, instances)
    b = normal(agents, instances).abs()
    graph = geometric_graph(agents, 0.5)
    topology = pdopt.topology.Topology(graph, agents)
    mu = steps**-0.5

    def loss(rank: int, z: Tensor) -> Tensor:
        return a[rank] * z.sigmoid() + b[rank] * z.square().log1p()

    def estimate(rank: int, z: Tensor) -> Tensor:
        """``estimators.Gaussian`` with ``J = T`` directions, for each instance by itself."""
        directions = torch.randn(steps, 1).double()
        return (directions * (loss(rank, z + mu * directions) - loss(rank, z))).mean(dim=0) / mu

    def measure(z: Tensor) -> dict[str, float]:
        gradients = a * z.sigmoid() * (-z).sigmoid() + 2 * b * z / (1 + z**2)
        return mean_over(
            [
                {
                    "optimality gap": pdopt.metrics.optimality_gap(point, gradient, topology),
                    "constraint violation": pdopt.metrics.constraint_violation(point, topology),
                }
                for point, gradient in zip(z.T, gradients.T, strict=True)
            ]
        )

    # Given the estimate, ZONE-M's iteration is Prox-GPDA's. Its step is 1/(2ρ·degree).
    options: dict[str, Any] = {"topology": graph, "sync_init": False}
    constant = 40 * agents / sum(topology.degrees)
    methods: dict[str, Build] = {
        "ZONE-M, constant": lambda p, _: pdopt.ProxGPDA.from_paper(p, constant, **options),
        "ZONE-M, ρ = √r": lambda p, _: pdopt.ProxGPDA.from_paper(p, math.sqrt, **options),
        "RGF": lambda p, _: decaying(pdopt.baselines.DSGD(p, 1.0, **options), lambda r: r**-0.5),
    }
    starts = normal(agents, instances)
    for name, build in methods.items():
        result.add(
            f"{agents} agents", name, track(build, starts, gradient_step(estimate), measure, steps)
        )


def run(args: argparse.Namespace) -> Result:
    result = Result()
    for agents in (10, 20, 40, 80) if args.paper_size else (4,):
        compare(result, agents, *((10, 1000) if args.paper_size else (2, 60)))
    return result
