"""Runs an optimizer of the table on every agent, and judges the outcome."""

from functools import cache, partial

import torch

import torch_pdopt as pdopt
from support.table import (
    ON_GRAPHS,
    TABLE,
    WORLD,
    Net,
    assert_duals_cancel,
    duals,
    total_loss,
    train,
    weights,
)


def everyone(agent):
    return pdopt.simulate(agent, WORLD)


def plain_run(name, rank, steps=8, seed=0, prepare=lambda model: model, **options):
    model = prepare(Net(seed))
    optimizer = TABLE[name](model.parameters(), **options)
    train(model, optimizer, rank, steps)
    optimizer.close()
    return weights(model)


@cache
def _plain_results(name, **options):
    return everyone(partial(plain_run, name, **options))


def assert_equals_plain_run(name, agent, atol=0.0, **options):
    torch.testing.assert_close(everyone(agent), _plain_results(name, **options), atol=atol, rtol=0)


def assert_learns(name, agent):
    """``agent`` returns its trained model and optimizer."""

    def finish(rank):
        model, optimizer = agent(rank)
        optimizer.close()
        with optimizer.averaged(model):
            return total_loss(model), duals(optimizer)

    losses, per_rank = zip(*everyone(finish), strict=True)
    assert max(losses) < 0.8 * total_loss(Net())
    if name in ON_GRAPHS:
        assert_duals_cancel(per_rank)
