"""``torch.optim``'s keywords and ``timeout``: each is honoured, or refused by name."""

import inspect
from datetime import timedelta
from functools import partial

import pytest
import torch
import torch.distributed as dist
from support.disturbing import BOTH_FAMILIES
from support.launch import processes
from support.table import (
    ALL,
    TABLE,
    WITH_GRADIENTS,
    WITH_OWN_MODELS,
    Net,
    loss_of,
    step,
    weights,
)
from torch import nn

import torch_pdopt as pdopt
from torch_pdopt._core.base.optimizer import DecentralizedOptions
from torch_pdopt._core.checks import keywords
from torch_pdopt._core.overlapped.optimizer import GraphOptions
from torch_pdopt._core.pairwise.optimizer import PairwiseOptions
from torch_pdopt._core.star.optimizer import StarOptions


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


@pytest.mark.parametrize("name", WITH_OWN_MODELS)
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


@pytest.mark.parametrize(
    ("name", "key", "value"),
    [
        *((name, "topology", "complete") for name in ("SPPDM", "SPPDM-paper", "PairwiseSGD", "D2")),
        ("SPPDM", "overlap", False),
        ("SPPDM", "timeout", 5),
        ("SPPDM", "consensus", False),
        ("PairwiseAdamW", "consensus", False),
        ("PairwiseAdamW", "interval", 4),
        ("CompressedPD-top-k", "compressor", None),
        ("PProxPDA", "tolerance", 0.1),
        ("ZONEM", "mu", 0.1),
        ("NESTTG", "pick", "cyclic"),
    ],
)
def test_an_edit_that_cannot_take_effect_raises_and_loses_nothing(name, key, value):
    def agent(edits, rank):
        model = Net()
        optimizer = TABLE[name]([{"params": model.parameters(), "module": "a label"}])
        step(model, optimizer, rank)
        group = optimizer.param_groups[0]
        if edits:
            before = dict(group)
            group[key] = value
            with pytest.raises(ValueError, match=f"^{key}= .*cannot change during a run"):
                step(model, optimizer, rank)
            del group[key]
            group.update(before)
        step(model, optimizer, rank)
        optimizer.close()
        return weights(model)

    edited, untouched = (pdopt.simulate(partial(agent, edits), 3) for edits in (True, False))
    torch.testing.assert_close(edited, untouched, atol=0, rtol=0)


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


@pytest.mark.slow
def test_without_timeout_a_rank_waits_as_long_as_its_group():
    assert ["timed out after 2 s" in text for text in processes(outwait_the_group, 2)[0]] == [
        True
    ] * 2


@pytest.mark.parametrize(
    ("optimizer", "options"),
    [
        (pdopt.PairwiseSGD, PairwiseOptions),
        (pdopt.SPPDM, GraphOptions),
        (pdopt.NESTTG, StarOptions),
    ],
)
def test_the_typed_keywords_are_the_accepted_ones(optimizer, options):
    of_the_base_class = {"prox", *DecentralizedOptions.__annotations__}
    named = {"form", *inspect.signature(optimizer).parameters}  # A subclass gives the form.
    accepted = keywords.accepted_by(optimizer) - named
    assert options.__annotations__.keys() - of_the_base_class == accepted
