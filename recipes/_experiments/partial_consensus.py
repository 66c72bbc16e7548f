"""Partial consensus: neighbours need only be close (thesis, section 4.4.3).

Our own choices at ``--paper-size``: the graph's radius is 0.7, with ``ρ = 0.005`` and ``γ = 1e-4``.
"""

import argparse
from functools import partial

import torch
from torch import Tensor
from torch_pdopt.recipes._experiments.harness import (
    Result,
    each_gradient,
    geometric_graph,
    gradient_step,
    track,
)
from torch_pdopt.recipes._experiments.logistic import make_gradient

import torch_pdopt as pdopt


def run(args: argparse.Namespace) -> Result:
    agents, steps = (20, 1000) if args.paper_size else (4, 60)
    gradient = make_gradient(agents, 100, 0.01)
    graph = geometric_graph(agents, 0.7)
    low, high = torch.from_numpy(pdopt.topology.Topology(graph, agents).edges).T

    def measure(points: Tensor) -> dict[str, float]:
        return {
            "largest |x_i − x_j|²": float((points[low] - points[high]).square().sum(dim=1).max()),
            "|Σ ∇f_i|²": float(each_gradient(gradient, points).sum(dim=0).square().sum()),
        }

    def build(tolerance: float, params: list[Tensor], rank: int) -> pdopt.PProxPDA:
        return pdopt.PProxPDA.from_paper(
            params, 0.1 / agents, 1e-4, tolerance=tolerance, topology=graph
        )

    result = Result()
    starts = torch.zeros(agents, 10).double()
    for tolerance in (1e-1, 1e-2, 1e-3):
        curves = track(partial(build, tolerance), starts, gradient_step(gradient), measure, steps)
        result.add("PProx-PDA", f"tolerance {tolerance:g}", curves)
    return result
