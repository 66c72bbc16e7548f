"""Sparse regression with a truncated loss on a ring (SPPDM, section IV-A).

Our own choices at ``--paper-size``: 20 ranks have 150 samples each, with 256 features of which 16
matter. The noise is 0.5, the truncation 3 and the ``l1`` weight 0.01. SPPDM takes 500 steps with
``α = c = 2``, ``γ = 3``, ``κ = 1`` and ``β = 0.9``.
"""

import argparse
from functools import partial

import torch
from torch import Tensor
from torch_pdopt.recipes._experiments.harness import (
    Build,
    Result,
    decaying,
    each_gradient,
    gradient_step,
    normal,
    track,
)

import torch_pdopt as pdopt


def run(args: argparse.Namespace) -> Result:
    agents, features, steps = (20, 256, 500) if args.paper_size else (5, 32, 60)
    samples = 150
    truncation = 3.0
    prox = pdopt.prox.L1(0.01)
    truth = torch.zeros(features).double()
    truth[: features // 16] = 2 * torch.rand(features // 16) - 1
    inputs = normal(agents, samples, features)
    outputs = inputs @ truth + 0.5 * normal(agents, samples)

    def gradient(rank: int, x: Tensor, batch: int = samples) -> Tensor:
        rows = torch.randperm(samples)[:batch] if batch < samples else slice(None)
        residual = inputs[rank, rows] @ x - outputs[rank, rows]
        return inputs[rank, rows].T @ (residual / (1 + residual**2 / truncation)) / batch

    def measure(points: Tensor) -> dict[str, float]:
        mean = points.mean(dim=0)
        slope = each_gradient(gradient, mean.expand_as(points)).mean(dim=0)
        gap = pdopt.metrics.proximal_gradient_gap(mean, slope, prox)
        return {"stationarity": gap, "disagreement": pdopt.metrics.disagreement(points)}

    sppdm = partial(pdopt.SPPDM.from_paper, alpha=2, beta=0.9, gamma=3, c=2, kappa=1, prox=prox)
    methods: dict[str, Build] = {
        "with momentum": lambda p, _: sppdm(p, eta="nesterov"),
        "without momentum": lambda p, _: sppdm(p, eta=0.0),
        "PG-EXTRA": lambda p, _: pdopt.ProxGPDA.from_paper(p, 3.0, prox=prox),
        "Prox-DGD": lambda p, _: decaying(
            pdopt.baselines.DSGD(p, 0.3, prox=prox), lambda k: k**-0.5
        ),
    }
    result = Result()
    starts = torch.zeros(agents, features).double()
    for name, build in methods.items():
        result.add(
            "full gradients", name, track(build, starts, gradient_step(gradient), measure, steps)
        )
    for name, batch in [("with momentum", 10), ("with momentum", 100), ("Prox-DGD", 100)]:
        step = gradient_step(partial(gradient, batch=batch))
        result.add(
            "mini-batches",
            f"{name}, batch {batch}",
            track(methods[name], starts, step, measure, steps),
        )
    return result
