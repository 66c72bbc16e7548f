"""Runs an optimizer of the table on every agent, and judges the outcome."""

from functools import cache, partial

import torch

import torch_pdopt as pdopt
from support.table import (
    TABLE,
    WITH_DUALS,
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
    """``agent`` returns its trained model and optimizer. The ranks must have stayed together."""

    def finish(rank):
        model, optimizer = agent(rank)
        optimizer.close()
        return total_loss(model), optimizer.consensus_error(), duals(optimizer)

    losses, errors, per_rank = zip(*everyone(finish), strict=True)
    assert max(losses) < 0.8 * total_loss(Net())
    # Without communication they end 0.05 or more apart, ZONEM 0.17, and AdamW over 1.
    # A delay as long as the interval makes each round count for only a third.
    limits = {"ZONEM": 0.03, "PairwiseSGD-delayed": 0.035}
    assert errors[0] < (0.1 if "AdamW" in name else limits.get(name, 0.012))
    if name in WITH_DUALS:
        assert_duals_cancel(per_rank)
