"""Logistic regression with a non-convex penalty (thesis, section 2.8.1).

Our own choices at ``--paper-size``: the labels come from a noisy linear model, the graph's radius
is 0.5, and ``log(r + 1)`` replaces ``log r``.
"""

import argparse
import math
from collections.abc import Callable

import torch
from torch import Tensor
from torch_pdopt.recipes._experiments.harness import (
    Build,
    Result,
    decaying,
    each_gradient,
    geometric_graph,
    gradient_step,
    normal,
    track,
)

import torch_pdopt as pdopt


def make_gradient(agents: int, samples: int, penalty: float) -> Callable[[int, Tensor], Tensor]:
    """Ten features, with labels from a noisy linear teacher."""
    inputs = normal(agents, samples, 10)
    signed = inputs * (inputs @ normal(10) + 3 * normal(agents, samples)).sign()[..., None]

    def gradient(rank: int, x: Tensor) -> Tensor:
        fit = -signed[rank].T @ torch.sigmoid(-signed[rank] @ x)
        return (fit + 2 * penalty * x / (1 + x**2) ** 2) / (agents * samples)

    return gradient


def run(args: argparse.Namespace) -> Result:
    agents, samples, steps = (20, 5000, 1000) if args.paper_size else (5, 100, 60)
    gradient = make_gradient(agents, samples, 0.001)
    graph = geometric_graph(agents, 0.5)
    topology = pdopt.topology.Topology(graph, agents)

    def measure(points: Tensor) -> dict[str, float]:
        return {
            "optimality gap": pdopt.metrics.optimality_gap(
                points, each_gradient(gradient, points), topology
            ),
            "constraint violation": pdopt.metrics.constraint_violation(points, topology),
        }

    lipschitz = 0.3 / agents
    bound = pdopt.theory.prox_pda_beta(lipschitz, topology)
    methods: dict[str, Build] = {
        "Prox-GPDA, the bound on β": lambda p, _: pdopt.ProxGPDA.from_paper(
            p, bound, topology=graph
        ),
        "Prox-GPDA, β = L": lambda p, _: pdopt.ProxGPDA.from_paper(p, lipschitz, topology=graph),
        "Prox-GPDA-IP": lambda p, _: pdopt.ProxGPDA.from_paper(
            p, lambda r: 0.05 * math.log(r + 1), topology=graph
        ),
        "subgradient": lambda p, _: decaying(
            pdopt.baselines.DSGD(p, 20.0, topology=graph), lambda r: 1 / math.log(r + 1)
        ),
    }
    result = Result()
    starts = torch.zeros(agents, 10).double()
    for name, build in methods.items():
        result.add(
            f"{agents} agents", name, track(build, starts, gradient_step(gradient), measure, steps)
        )
    return result
