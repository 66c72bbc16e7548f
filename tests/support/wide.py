"""A network whose layers are wide enough for centering and deflation, and for several chunks."""

from functools import partial

import torch
from torch import nn

import torch_pdopt as pdopt
from torch_pdopt import baselines
from torch_pdopt.compress import TopK


def network(seed=0, dtype=torch.float64):
    torch.manual_seed(seed)
    layers = [nn.Conv2d(4, 8, 2), nn.Flatten(), nn.Linear(8, 32)]
    for _ in range(2):
        layers += [nn.Tanh(), nn.Linear(32, 32)]
    return nn.Sequential(*layers, nn.Tanh(), nn.Linear(32, 9)).to(dtype)


def loss(model, rank, step=0):
    generator = torch.Generator().manual_seed(100 * step + rank)
    inputs = torch.randn(12, 4, 2, 2, generator=generator) + rank / 2
    outputs = model(inputs.to(next(model.parameters())))
    return (outputs - inputs.flatten(1)[:, :9].sin().to(outputs)).square().mean()


def train(model, optimizer, rank, steps, first=0):
    for step in range(first, first + steps):
        optimizer.zero_grad()
        loss(model, rank, step).backward()
        optimizer.step()
    return torch.cat([param.detach().flatten() for param in model.parameters()])


METHODS = {
    "PairwiseSGD": partial(pdopt.PairwiseSGD, lr=0.05, momentum=0.9),
    "PairwiseAdamW": partial(pdopt.PairwiseAdamW, lr=0.01, rounds=2),
    "SPPDM": partial(pdopt.SPPDM, lr=0.03, one_peer=True),
    "CompressedPD": partial(pdopt.CompressedPD, lr=0.03, compressor=TopK(0.3)),
    "PDAdam": partial(pdopt.PDAdam, lr=0.01),
    "D2": partial(baselines.D2, lr=0.05),
}
