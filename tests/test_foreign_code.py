"""Idioms from other people's training code: each works, or is refused by name."""

from datetime import timedelta
from functools import partial

import pytest
import safetensors.torch
import torch
import torch.distributed as dist
from support.disturbing import BOTH_FAMILIES, assert_harmless
from support.launch import processes, simulated_outcomes
from support.table import (
    ALL,
    CONNECTED,
    TABLE,
    WITH_GRADIENTS,
    WORLD,
    Net,
    loss_of,
    step,
    train,
    weights,
)
from torch import nn

import torch_pdopt as pdopt

# Storage


@pytest.mark.parametrize("name", ALL)
def test_parameters_keep_their_own_storage(name):
    model = Net().bfloat16()
    before = [param.data_ptr() for param in model.parameters()]
    train(model, optimizer := TABLE[name](model.parameters()), 0, 2)
    optimizer.load_state_dict(optimizer.state_dict())
    optimizer.close()
    assert [param.data_ptr() for param in model.parameters()] == before
    assert all(p.untyped_storage().nbytes() == p.nbytes for p in model.parameters())
    assert len(safetensors.torch.load(safetensors.torch.save(model.state_dict()))) == 4


@pytest.mark.parametrize("dtype", [torch.float32, torch.bfloat16])
@pytest.mark.parametrize("name", ALL)
def test_lending_the_model_other_weights(name, dtype):
    def disturb(model, optimizer):
        kept, lent = [p.data for p in model.parameters()], Net(seed=9).to(dtype)
        for param, other in zip(model.parameters(), lent.parameters(), strict=True):
            param.data = other.data
        optimizer.eval()
        with optimizer.averaged(model):
            optimizer.consensus_error()
        optimizer.train()
        assert torch.equal(weights(lent), weights(Net(seed=9).to(dtype)))
        for param, data in zip(model.parameters(), kept, strict=True):
            param.data = data

    assert_harmless(name, disturb, dtype=dtype)


def evaluate_first_in_inference_mode(rank):
    results = []
    for name in BOTH_FAMILIES:
        model = Net().bfloat16()
        optimizer = TABLE[name](model.parameters())
        with torch.inference_mode(), optimizer.averaged(model):
            optimizer.consensus_error()
        train(model, optimizer, rank, 20)
        results.append(bool(loss_of(model, rank) < loss_of(Net(), rank)))
    return results


def test_evaluating_in_inference_mode_before_the_first_step():
    assert processes(evaluate_first_in_inference_mode, 2) == [[True, True]] * 2


# Buffers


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


# Ownership


@pytest.mark.parametrize("name", CONNECTED)
def test_two_optimizers_may_not_take_turns_on_a_parameter(name):
    def agent(rank):
        model = Net()
        whole, part = TABLE[name](model.parameters()), TABLE["SPPDM"](model.body.parameters())
        train(model, whole, rank, 2)
        train(model, part, rank, 2)  # a second phase is fine
        before = weights(model)
        with pytest.raises(ValueError, match="another optimizer has stepped"):
            step(model, whole, rank)
        assert torch.equal(weights(model), before)
        part.close()
        if name != "NESTTE":  # it refuses any outside change
            step(model, whole, rank)

    pdopt.simulate(agent, 2)


def sharding_wrappers(rank):
    from torch.distributed.fsdp import FullyShardedDataParallel
    from torch.distributed.optim import ZeroRedundancyOptimizer

    for method in (pdopt.PairwiseSGD, pdopt.SPPDM, pdopt.NESTTG):
        for original in (False, True):
            model = FullyShardedDataParallel(
                Net(), device_id=torch.device("cpu"), use_orig_params=original
            )
            before = weights(model)
            with pytest.raises(ValueError, match="FullyShardedDataParallel gives each rank"):
                method(model.parameters(), lr=0.1)
            assert torch.equal(weights(model), before)
        params = [torch.full([4], float(value), requires_grad=True) for value in range(2)]
        with pytest.raises(ValueError, match="ZeroRedundancyOptimizer gives each rank"):
            ZeroRedundancyOptimizer(params, method, lr=0.1)
        assert params[1].tolist() == [1] * 4


def test_wrappers_that_deal_out_the_parameters_are_refused():
    processes(sharding_wrappers, 2)


@pytest.mark.parametrize("name", BOTH_FAMILIES)
def test_a_group_swapped_for_a_flat_partition_is_refused(name):
    def agent(rank):
        optimizer = TABLE[name](Net().parameters())
        optimizer.param_groups[0]["params"] = [torch.zeros(12, requires_grad=True)]
        optimizer.step()

    assert all("like ZeRO" in str(error) for error in simulated_outcomes(agent, 2))


# Keywords


@pytest.mark.parametrize("name", ALL)
def test_maximize_in_a_group_is_obeyed_or_refused(name):
    x = nn.Parameter(torch.zeros(1))
    if not name.startswith("Pairwise"):
        with pytest.raises(ValueError, match="does not support maximize=True"):
            TABLE[name]([{"params": [x], "maximize": True}])
        return
    x.grad = torch.ones(1)
    TABLE[name]([{"params": [x], "maximize": True}]).step()
    assert x.item() > 0


@pytest.mark.parametrize("name", CONNECTED)
def test_torchs_keywords(name):
    build = partial(TABLE[name], list(Net().parameters()))
    build(foreach=True, fused=False, maximize=False, differentiable=False)
    with pytest.raises(ValueError, match="does not support differentiable=True"):
        build(differentiable=True)
    with pytest.raises(TypeError, match=r"^[A-Za-z2]+ got an unexpected keyword argument 'speed'"):
        build(speed=2)


@pytest.mark.parametrize(
    ("name", "key", "value"),
    [
        ("ProxGPDA-one-peer", "momentum", 0.9),
        ("SPPDM-paper", "weight_decay", 0.1),
        ("SPPDM-paper", "centering", 0.5),
        ("SPPDM", "nesterov", False),
        ("PDAdam", "amsgrad", True),
        ("PairwiseSGD", "dampening", 0.1),
        ("PairwiseAdamW", "decoupled_weight_decay", False),
    ],
)
def test_a_setting_that_would_be_ignored_is_refused_whenever_it_appears(name, key, value):
    model = Net()
    with pytest.raises(ValueError, match=f"does not support {key}={value}"):
        TABLE[name]([{"params": model.parameters(), key: value}])
    optimizer = TABLE[name](model.parameters())
    optimizer.param_groups[0][key] = value
    with pytest.raises(ValueError, match=f"does not support {key}={value}"):
        step(model, optimizer, 0)


@pytest.mark.parametrize("name", WITH_GRADIENTS)
def test_a_step_that_raises_leaves_no_scale_behind(name):
    def scaled(fail):
        model, scaler = Net(), torch.amp.GradScaler("cpu", init_scale=1024)
        optimizer = TABLE[name](model.parameters())
        scaler.scale(loss_of(model, 0)).backward()
        if fail:
            with optimizer.averaged(), pytest.raises(RuntimeError, match="inside averaged"):
                scaler.step(optimizer)
        scaler.step(optimizer)
        return weights(model)

    assert torch.equal(scaled(fail=True), scaled(fail=False))


# Timeouts


def outwait_the_group(rank):
    groups = [dist.new_group(timeout=timedelta(seconds=2)) for _ in BOTH_FAMILIES]
    messages = []
    for name, group in zip(BOTH_FAMILIES, groups, strict=True):
        model = Net()
        optimizer = TABLE[name](model.parameters(), process_group=group)
        if rank == 0:
            with pytest.raises(pdopt.PeerError) as caught:
                step(model, optimizer, rank)
            messages.append(str(caught.value))
        dist.barrier()
    return messages


def test_without_timeout_a_rank_waits_as_long_as_its_group():
    assert ["timed out after 2 s" in text for text in processes(outwait_the_group, 2)[0]] == [
        True
    ] * 2
