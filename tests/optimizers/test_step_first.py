"""What ``overlap=False`` does beyond its dense statement in ``test_papers.py``."""

from functools import partial

import pytest
import torch
from support.table import WORLD, Net, assert_duals_cancel, duals, loss_of, step, train, weights

import torch_pdopt as pdopt


def test_on_the_complete_graph_it_is_all_reduce_with_nesterovs_momentum():
    def agent(rank):
        model = Net().double()
        exact_mean = {"topology": "complete", "mixing": 2 - 2 / 4}
        optimizer = pdopt.SPPDM(model.parameters(), 0.05, overlap=False, **exact_mean)
        train(model, optimizer, rank, 15)
        return weights(model)

    def mean_loss(model, _):
        return sum(loss_of(model, rank) for rank in range(4)) / 4

    joint = Net().double()
    train(joint, torch.optim.SGD(joint.parameters(), 0.05, 0.9, nesterov=True), 0, 15, mean_loss)
    torch.testing.assert_close(pdopt.simulate(agent, 4), [weights(joint)] * 4, atol=1e-12, rtol=0)


def test_a_mixing_that_is_raised_past_the_limit_is_refused_at_the_step():
    def agent(rank):
        model = Net()
        optimizer = pdopt.SPPDM(model.parameters(), 0.05, overlap=False, one_peer=True)
        step(model, optimizer, rank)
        optimizer.param_groups[0]["mixing"] = 1.2
        with pytest.raises(ValueError, match=r"mixing=1\.2 with one_peer=True; use at most 1"):
            step(model, optimizer, rank)

    pdopt.simulate(agent, WORLD)


@pytest.mark.parametrize("first", [True, False])
@pytest.mark.parametrize("compressor", [None, pdopt.compress.Quantize(4)], ids=repr)
def test_a_state_from_the_other_order_keeps_its_duals(first, compressor):
    def agent(rank):
        model = Net()
        build = partial(pdopt.SPPDM, lr=0.03, compressor=compressor)
        optimizer = build(model.parameters(), overlap=first)
        train(model, optimizer, rank, 10)
        state, before = optimizer.state_dict(), duals(optimizer)
        optimizer = build(model.parameters(), overlap=not first, sync_init=False)
        optimizer.load_state_dict(state)
        assert torch.equal(duals(optimizer), before)
        train(model, optimizer, rank, 100)
        return duals(optimizer), optimizer.consensus_error()

    after, errors = zip(*pdopt.simulate(agent, WORLD), strict=True)
    assert_duals_cancel(after)
    assert errors[0] < 1e-4
