"""Buffers and frozen parameters, at the start and inside ``averaged``."""

import pytest
import torch
from support.disturbing import BOTH_FAMILIES
from support.launch import simulated_outcomes
from support.table import (
    CONNECTED,
    TABLE,
    WORLD,
    Net,
    train,
    weights,
)
from torch import nn

import torch_pdopt as pdopt


def with_buffers(rank):
    model = nn.Sequential(Net(seed=rank), nn.BatchNorm1d(2))
    model.register_buffer("directions", torch.randn(3))
    model.register_buffer("mask", torch.rand(9) > 0.5)
    model.register_buffer("cache", torch.ones(2 + rank), persistent=False)
    model[1].running_mean.fill_(rank)
    model[0].body.requires_grad_(False)
    return model


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("name", CONNECTED)
def test_handing_over_the_model_shares_buffers_and_frozen_parameters(name):
    def agent(rank):
        model = with_buffers(rank)
        TABLE[name](model.parameters(), model=model)
        return model.state_dict(), len(model.cache)

    for rank, (state, cached) in enumerate(pdopt.simulate(agent, WORLD)):
        torch.testing.assert_close(state, with_buffers(0).state_dict(), atol=0, rtol=0)
        assert cached == 2 + rank


@pytest.mark.parametrize("name", BOTH_FAMILIES)
@pytest.mark.filterwarnings("ignore:averaged.. leaves")
def test_averaged_blends_only_running_statistics(name):
    def agent(rank):
        model, first = with_buffers(rank), with_buffers(0)
        with TABLE[name](model[0].head.parameters()).averaged(model):
            assert model[1].running_mean.tolist() == [1, 1]
            assert torch.equal(model.directions, first.directions)
            assert torch.equal(model.mask, first.mask)
        assert torch.equal(model.directions, with_buffers(rank).directions)

    with pytest.warns(UserWarning, match="the buffers directions, mask differ"):
        pdopt.simulate(agent, WORLD)


def test_a_saved_buffer_of_another_shape_is_named():
    def agent(rank):
        (model := Net()).register_buffer("table", torch.ones(1 + rank))
        pdopt.PairwiseSGD(model.parameters(), model=model)

    assert all("differ in table" in str(error) for error in simulated_outcomes(agent, WORLD))


def test_averaged_knows_the_constructors_model():
    def agent(rank):
        model = nn.BatchNorm1d(1)
        optimizer = pdopt.PairwiseSGD(model.parameters(), model=model)
        model.running_mean.fill_(rank)
        with optimizer.averaged():
            return model.running_mean.item()

    assert pdopt.simulate(agent, 3) == [1, 1, 1]


def test_averaged_names_what_it_leaves_different():
    def agent(rank):
        model = with_buffers(rank)
        with pdopt.PairwiseSGD(model[0].head.parameters()).averaged(model):
            pass

    with pytest.warns(UserWarning) as caught:
        pdopt.simulate(agent, 2)
    assert "leaves 0.body.bias, 0.body.weight, cache different" in str(caught[-1].message)


@pytest.mark.filterwarnings("error")
def test_averaged_blends_what_was_trained_and_then_frozen():
    def agent(rank):
        train(model := Net(), optimizer := TABLE["PairwiseSGD"](model.parameters()), rank, 3)
        model.body.requires_grad_(False)
        train(model, optimizer, rank, 1)
        optimizer.close()
        with optimizer.averaged():
            return weights(model)

    assert torch.equal(*pdopt.simulate(agent, 3)[::2])
