"""A short run with something done to it half way."""

from functools import partial

import torch

import torch_pdopt as pdopt
from support.table import (
    TABLE,
    WORLD,
    Net,
    train,
    weights,
)

BOTH_FAMILIES = ["PairwiseAdamW", "SPPDM"]


def run(name, disturb, rank, dtype=torch.float32):
    model = Net().to(dtype)
    optimizer = TABLE[name](model.parameters())
    train(model, optimizer, rank, 3)
    disturb(model, optimizer)
    train(model, optimizer, rank, 3)
    optimizer.close()
    return weights(model)


def assert_harmless(name, disturb, **options):
    disturbed, calm = (
        pdopt.simulate(partial(run, name, each, **options), WORLD)
        for each in (disturb, lambda *_: None)
    )
    torch.testing.assert_close(disturbed, calm, atol=0, rtol=0)
