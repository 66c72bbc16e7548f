"""A layer whose parameters are local keeps its own running statistics too."""

import pytest
from torch import nn

import torch_pdopt as pdopt
from torch_pdopt.integrations import _ranks


def site(rank):
    """The first norm is local, and the second is shared."""
    model = nn.Sequential(nn.BatchNorm1d(2), nn.BatchNorm1d(2))
    for norm in model:
        norm.running_mean.fill_(rank)
    groups = [{"params": norm.parameters(), "consensus": norm is model[1]} for norm in model]
    optimizer = pdopt.SPPDM(groups, lr=0.1, model=model)
    assert means(model) == [rank, 0]
    model[1].running_mean.fill_(rank)
    return model, optimizer


def means(model):
    return [norm.running_mean[0].item() for norm in model]


@pytest.mark.filterwarnings("error")
def test_in_the_mean_model():
    def agent(rank):
        model, optimizer = site(rank)
        with optimizer.averaged():
            inside = means(model)
        _ranks.end_with_mean(model, [optimizer])
        return inside, means(model)

    assert pdopt.simulate(agent, 3) == [([rank, 1], [rank, 1]) for rank in range(3)]


def test_in_a_restart_on_fewer_ranks(tmp_path):
    def load(rank):
        model, optimizer = site(rank)
        pdopt.load_checkpoint(tmp_path, model, optimizer)
        return means(model)

    pdopt.simulate(lambda rank: pdopt.save_checkpoint(tmp_path, *site(rank)), 3)
    with pytest.warns(UserWarning, match="world size"):
        assert pdopt.simulate(load, 2) == [[0, 1], [1, 1]]
