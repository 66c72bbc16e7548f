"""Parameters keep their storage, and belong to one optimizer at a time."""

import pytest
import safetensors.torch
import torch
from support.disturbing import BOTH_FAMILIES, assert_harmless
from support.launch import processes, simulated_outcomes
from support.table import (
    ALL,
    CONNECTED,
    TABLE,
    Net,
    loss_of,
    step,
    train,
    weights,
    with_variants,
)

import torch_pdopt as pdopt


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


@pytest.mark.slow
@pytest.mark.parametrize(("name", "dtype"), with_variants(ALL, [torch.float32, torch.bfloat16]))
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
