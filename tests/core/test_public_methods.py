"""``averaged``, ``eval``, ``stats`` and local groups."""

import copy

import pytest
import torch
from support.table import TABLE, WORLD, Net, step, train, weights

import torch_pdopt as pdopt


def test_averaged_holds_the_mean_of_weights_and_buffers_but_not_local_parameters():
    def agent(rank):
        model = Net()
        model.register_buffer("running_statistic", torch.tensor(float(rank)))
        groups = [
            {"params": model.body.parameters()},
            {"params": model.head.parameters(), "consensus": False},
        ]
        optimizer = pdopt.SPPDM(groups, lr=0.1)
        train(model, optimizer, rank, 3)
        optimizer.eval()
        own = copy.deepcopy(model)
        with optimizer.averaged(model):
            assert model.running_statistic == 1
            assert torch.equal(weights(model.head), weights(own.head))
            mean = weights(model.body)
        assert model.running_statistic == rank
        return weights(own.body), mean, optimizer.consensus_error(), optimizer.stats.bytes_sent

    iterates, means, errors, sent = zip(*pdopt.simulate(agent, WORLD), strict=True)
    iterates = torch.stack(iterates)
    torch.testing.assert_close(means[1], iterates.mean(dim=0), atol=1e-6, rtol=0)
    assert errors[2] == pytest.approx(pdopt.metrics.disagreement(iterates), rel=1e-3)
    header = 5 * 8
    assert sent[0] == 2 * (header + 3 * (header + len(means[0]) * 4))


def test_local_groups_train_like_a_lone_optimizer():
    def agent(rank):
        model = Net(seed=rank)
        groups = [{"params": model.parameters(), "consensus": False, "lr": 0.03}]
        optimizer = pdopt.SPPDM(groups, lr=1.0)
        train(model, optimizer, rank, 8)
        optimizer.close()
        return weights(model)

    alone = list(map(agent, range(WORLD)))
    torch.testing.assert_close(pdopt.simulate(agent, WORLD), alone, atol=0, rtol=0)


def test_a_lone_sppdm_is_nesterov_sgd():
    ours, theirs = Net().double(), Net().double()
    settings = {"lr": 0.05, "momentum": 0.9, "weight_decay": 0.01}
    train(ours, pdopt.SPPDM(ours.parameters(), **settings), 0, 20)
    train(theirs, torch.optim.SGD(theirs.parameters(), nesterov=True, **settings), 0, 20)
    torch.testing.assert_close(weights(ours), weights(theirs))


def test_stepping_in_eval_mode_says_what_to_do():
    model = Net()
    optimizer = TABLE["SPPDM"](model.parameters())
    optimizer.close()
    with pytest.raises(RuntimeError, match=r"call optimizer\.train\(\)"):
        step(model, optimizer, 0)


def test_replaced_parameters_get_a_warning():
    model = Net()
    optimizer = TABLE["SPPDM"](model.parameters())
    model.load_state_dict(Net(seed=1).state_dict(), assign=True)
    with pytest.warns(UserWarning, match="build a new optimizer"):
        train(model, optimizer, 0, 20)
