"""Non-convex least squares under top-5 compression (compressed primal-dual, section 5.1).

Our own choices at ``--paper-size``: the data are normal, with targets 10 times as large under the
ball constraint. Algorithm 2 takes 5,000 steps with ``c = 0.002``, ``α = 2``, ``β = 0.01`` and
``p = 200``. It diverges at ``β = 0.5``, ``p = 10``. CHOCO has ``lr=1e-5`` and ``mixing=0.3``.
"""

import argparse
from functools import partial

import torch
from torch import Tensor
from torch_pdopt.recipes._experiments.harness import (
    Build,
    Result,
    each_gradient,
    gradient_step,
    normal,
    track,
)

import torch_pdopt as pdopt


def compare(result: Result, topology: str, agents: int, size: int, steps: int, ball: bool) -> None:
    matrices = normal(agents, size, size)
    targets = normal(agents, size) * (10 if ball else 1)
    grams = matrices.mT @ matrices
    moments = (matrices.mT @ targets[..., None])[..., 0]
    prox = pdopt.prox.L2Ball(1.0) if ball else None

    def gradient(rank: int, x: Tensor) -> Tensor:
        return grams[rank] @ x - moments[rank] + 10 * x / (1 + x**2) ** 2

    def measure(points: Tensor) -> dict[str, float]:
        mean = points.mean(dim=0)
        slope = each_gradient(gradient, mean.expand_as(points)).sum(dim=0)
        gap = pdopt.metrics.proximal_gradient_gap(mean, slope, prox)
        return {"stationarity": gap, "disagreement": pdopt.metrics.disagreement(points)}

    top = pdopt.compress.TopK(5 / size)
    paper = partial(pdopt.CompressedPD.from_paper, c=0.2 / size, topology=topology)
    plain = partial(paper, alpha=size / 4, beta=0.5, p=10.0)
    compressed = partial(paper, alpha=size / 50, beta=0.01, p=2.0 * size, compressor=top)
    choco = partial(pdopt.baselines.DSGD, lr=1e-3 / size, mixing=0.3, topology=topology)
    methods: dict[str, Build] = {
        "Algorithm 1": lambda p, rank: plain(p, prox=None if rank else prox),
        "Algorithm 2": lambda p, rank: compressed(p, prox=None if rank else prox),
        "CHOCO": lambda p, _: choco(p, prox=prox, compressor=top),
    }
    for name, build in methods.items():
        curves = track(build, torch.zeros_like(targets), gradient_step(gradient), measure, steps)
        result.add(topology + (", unit ball" if ball else ""), name, curves)


def run(args: argparse.Namespace) -> Result:
    result = Result()
    for topology, agents, ball in [("ring", 10, False), ("grid", 9, False), ("ring", 10, True)]:
        sizes = (agents, 100, 5000) if args.paper_size else (4, 10, 150)
        compare(result, topology, *sizes, ball)
    return result
