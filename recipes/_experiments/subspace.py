"""Sparse subspace estimation with the Fantope and MCP (thesis, tables 4.2 and 4.3).

Our own choices at ``--paper-size``: we run 10 instances, and measure the error in the spectral
norm. The MCP weight is 1 for k = 5, since the thesis gives its 3 only for k = 1. At 0.5, the error
for n = 80 and k = 5 falls to 0.14.
"""

import argparse

import torch
from torch_pdopt.recipes._experiments.harness import (
    Curves,
    Result,
    mean_of,
    normal,
    progress,
    record,
)

import torch_pdopt as pdopt


def estimate(samples: int, size: int, rank: int, support: int, weight: float, steps: int) -> Curves:
    basis = torch.zeros(size, rank).double()
    basis[:support] = support**-0.5 if rank == 1 else torch.linalg.qr(normal(support, rank)).Q
    strengths = torch.tensor([100.0] if rank == 1 else [100.0] * (rank - 1) + [10.0])
    data = normal(samples, size) + (normal(samples, rank) * (strengths - 1).sqrt()) @ basis.T
    covariance = data.T @ data / samples
    truth = basis @ basis.T

    projector, sparse = (torch.zeros_like(truth, requires_grad=True) for _ in range(2))
    groups = [
        {"params": [projector], "prox": pdopt.prox.Fantope(rank)},
        {"params": [sparse], "prox": pdopt.prox.MCP(weight, 3.0)},
    ]
    optimizer = pdopt.ConstrainedPDA(
        groups, lambda: projector - sparse, lambda r: 5.0 * r, lambda r: 1e-4 / r
    )
    curves: Curves = {}
    for step, measured in progress(steps):
        optimizer.zero_grad()
        (-covariance * projector).sum().backward()
        optimizer.step()
        if measured:
            wrong = (sparse.diag() != 0) != (truth.diag() != 0)
            error = float(torch.linalg.matrix_norm(projector.detach() - truth, 2))
            record(curves, step, {"error": error, "support mistakes": float(wrong.sum())})
    return curves


# Samples, dimension, rank, support and MCP weight. The thesis gives a weight only for rank 1.
SETTINGS = [
    (30, 128, 1, 5, 3.0),
    (80, 128, 1, 5, 3.0),
    (120, 128, 1, 5, 3.0),
    (150, 200, 1, 5, 3.0),
    (80, 128, 1, 10, 3.0),
    (80, 128, 5, 10, 1.0),
    (128, 128, 5, 10, 1.0),
    (70, 128, 5, 10, 1.0),
    (80, 128, 5, 10, 0.5),
]


def run(args: argparse.Namespace) -> Result:
    result = Result()
    for setting in SETTINGS if args.paper_size else [(80, 16, 1, 5, 3.0)]:
        instances = [estimate(*setting, steps=200) for _ in range(10 if args.paper_size else 1)]
        label = "n={0}, p={1}, s={3}, weight {4:g}".format(*setting)
        result.add(f"k = {setting[2]}", label, mean_of(instances))
    return result
