"""Unequal least-squares problems, whose unknown is a matrix and a vector."""

import math

import torch

from support.dense_pairwise import BIASES, ROWS, SIZE, WIDTH
from support.problem import AGENTS, GRAPH, flat

_generator = torch.Generator().manual_seed(0)
FEATURES = torch.randn(AGENTS, 50, SIZE, generator=_generator, dtype=torch.float64) + 0.3
TARGETS = torch.randn(AGENTS, 50, generator=_generator, dtype=torch.float64) * 2
STARTS = torch.randn(AGENTS, SIZE, generator=_generator, dtype=torch.float64)
# From zero, and down to less than a tenth of the peak.
RATES = [0.02 * math.sin(math.pi * t / 40) ** 2 for t in range(40)]


def gradient(rank, x):
    return FEATURES[rank].T @ (FEATURES[rank] @ x - TARGETS[rank]) / 50


def gradients(points):
    return torch.stack([gradient(rank, x) for rank, x in enumerate(points)])


def trajectory(method, settings, rank, rates=RATES, force=gradient):
    matrix, biases = STARTS[rank].split([ROWS * WIDTH, BIASES])
    params = [matrix.view(ROWS, WIDTH).clone().requires_grad_(), biases.clone().requires_grad_()]
    optimizer = method(params, 0.02, topology=GRAPH, sync_init=False, **settings)
    iterates = []
    for lr in rates:
        optimizer.param_groups[0]["lr"] = lr
        parts = force(rank, flat(params).detach()).split([ROWS * WIDTH, BIASES])
        for param, part in zip(params, parts, strict=True):
            param.grad = part.view_as(param)
        optimizer.step()
        iterates.append(flat(params).detach())
    return torch.stack(iterates)
