"""Every optimizer, on models that are frozen, grown, moved or edited."""

from functools import partial

import pytest
import torch
from support.launch import simulated_outcomes
from support.loops import assert_equals_plain_run, assert_learns, everyone, plain_run
from support.table import (
    ALL,
    CONNECTED,
    TABLE,
    WORLD,
    Net,
    in_turn,
    loss_of,
    step,
    train,
    weights,
    with_variants,
)
from torch import nn

import torch_pdopt as pdopt

pytestmark = pytest.mark.usefixtures("nccl_rules")


@pytest.mark.slow
@pytest.mark.parametrize("name", ALL)
def test_frozen_unused_and_tied_parameters(name):
    def agent(rank):
        model = Net()
        frozen = model.body.bias.requires_grad_(False).clone()
        model.twin = nn.Linear(3, 2, bias=False)
        model.twin.weight = model.head.weight
        unused = nn.Parameter(torch.ones(4))
        optimizer = TABLE[name]([unused, *model.parameters()])
        # Rank 0 alone has a gradient for `unused`.
        train(
            model,
            optimizer,
            rank,
            30,
            lambda m, r: loss_of(m, r) + (0 if r else unused.square().mean() / 10),
        )
        assert torch.equal(model.body.bias, frozen)
        assert model.twin.weight is model.head.weight
        assert name not in CONNECTED or not torch.equal(unused, torch.ones(4))
        return model, optimizer

    assert_learns(name, agent)


@pytest.mark.slow
@pytest.mark.parametrize("name", in_turn(ALL, 0))
def test_freezing_and_unfreezing_during_training(name):
    def agent(rank):
        model = Net()
        model.body.requires_grad_(False)
        optimizer = TABLE[name](model.parameters())
        for trainable in (False, True, False, True):
            before = model.body.requires_grad_(trainable).weight.clone()
            train(model, optimizer, rank, 7)
            assert torch.equal(model.body.weight, before) != trainable
        return model, optimizer

    assert_learns(name, agent)


@pytest.mark.usefixtures("either_transport")
@pytest.mark.parametrize("name", CONNECTED)
def test_unfreezing_on_one_rank_is_an_error(name):
    def agent(rank):
        model = Net()
        model.body.requires_grad_(False)
        optimizer = TABLE[name](model.parameters())
        train(model, optimizer, rank, 2)
        model.body.requires_grad_(rank == 1)
        train(model, optimizer, rank, 6)

    assert all(isinstance(error, pdopt.PeerError) for error in simulated_outcomes(agent, WORLD))


@pytest.mark.slow
@pytest.mark.parametrize("name", in_turn(ALL, 1))
def test_add_param_group(name):
    def agent(rank):
        model = Net()
        model.body = Net(seed=rank).body
        optimizer = TABLE[name](model.head.parameters())
        train(model, optimizer, rank, 3)
        optimizer.add_param_group({"params": model.body.parameters()})
        assert name not in CONNECTED or torch.equal(model.body.weight, Net().body.weight)
        train(model, optimizer, rank, 30)
        assert not torch.equal(model.body.weight, Net().body.weight)
        return model, optimizer

    assert_learns(name, agent)


@pytest.mark.slow
@pytest.mark.parametrize("name", ALL)
def test_named_parameters(name):
    def agent(rank):
        model = Net()
        optimizer = TABLE[name](model.named_parameters())
        train(model, optimizer, rank, 8)
        assert optimizer.state_dict()["param_groups"][0]["param_names"][0] == "body.weight"
        optimizer.close()
        return weights(model)

    assert_equals_plain_run(name, agent)


@pytest.mark.slow
@pytest.mark.parametrize(("name", "when"), with_variants(in_turn(ALL, 2), [0, 4]))
def test_moving_the_model_to_channels_last_and_float64(name, when):
    def agent(rank):
        model = Net()
        optimizer = TABLE[name](model.parameters())
        train(model, optimizer, rank, when)
        model.to(torch.float64, memory_format=torch.channels_last)
        train(model, optimizer, rank, 30)
        assert model.body.weight.is_contiguous(memory_format=torch.channels_last)
        return model, optimizer

    assert_learns(name, agent)


@pytest.mark.parametrize("name", ["SPPDM", "PDAdam", "NESTTG"])
def test_channels_last_changes_no_result(name):
    def prepare(model):
        return model.to(memory_format=torch.channels_last)

    assert_equals_plain_run(name, partial(plain_run, name, prepare=prepare), atol=1e-5)


@pytest.mark.parametrize("name", ALL)
def test_weights_loaded_before_the_first_step(name):
    def agent(rank):
        model = Net(seed=5)
        optimizer = TABLE[name](model.parameters())
        model.load_state_dict(Net().state_dict())
        train(model, optimizer, rank, 8)
        optimizer.close()
        return weights(model)

    assert_equals_plain_run(name, agent)


@pytest.mark.slow
@pytest.mark.parametrize("how", ["copy_", "assign"])
@pytest.mark.parametrize("name", ALL)
def test_weights_changed_during_training_stay(name, how):
    def agent(rank):
        model = Net()
        optimizer = TABLE[name](model.parameters())
        train(model, optimizer, rank, 3)
        if how == "copy_":
            model.body.bias.data.fill_(5.0)
        else:
            model.body.bias.data = torch.full_like(model.body.bias, 5.0)
        if name == "NESTTE":
            with pytest.raises(RuntimeError, match="changed from outside"):
                step(model, optimizer, rank)
        else:
            train(model, optimizer, rank, 3)
        optimizer.close()
        return model.body.bias.detach()

    assert (torch.stack(everyone(agent)) - 5).abs().max() < 0.5


def test_differing_frozen_parameters_get_a_warning():
    with pytest.warns(UserWarning, match="frozen parameters differ"):
        everyone(lambda rank: plain_run("SPPDM", rank, seed=rank, prepare=freeze_body))


def freeze_body(model):
    model.body.requires_grad_(False)
    return model
