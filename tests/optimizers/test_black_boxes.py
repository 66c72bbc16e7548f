"""Losses that have bounds, that fail, and that rounding hides."""

import math
import random
from functools import partial

import pytest
import torch
from torch import nn

import torch_pdopt as pdopt
from torch_pdopt import estimators
from torch_pdopt.estimators import Coordinate, Gaussian
from torch_pdopt.prox import Box

ZONES = [pdopt.ZONEM, pdopt.ZONES, pdopt.ScalarZONE]
GOAL = torch.tensor([-0.1, 0.3, 1.1], dtype=torch.float64)


def solve(build, failing, rank, steps=250):
    x = torch.tensor([0.5, 1, 0.5], dtype=torch.float64, requires_grad=True)
    optimizer, chance = build([x], lr=0.1), random.Random(rank)

    def closure():
        assert x.min() >= 0 and x.max() <= 1
        return math.nan if chance.random() < failing else (x - GOAL - rank / 20).square().sum() / 2

    for step in range(steps):
        optimizer.param_groups[0]["lr"] = 0.1 * (1 - step / steps)
        optimizer.step(closure)
    error = (x - (GOAL + 1 / 40).clamp(0, 1)).abs().max().item()
    return error, optimizer.stats.failed_directions


@pytest.mark.parametrize("method", ZONES[:2])
def test_a_box_whose_calls_fail_at_random_is_solved(method):
    build = partial(method, samples=8, prox=Box(0, 1), skip_failures=True)
    errors, failures = zip(*pdopt.simulate(partial(solve, build, 0.1), 2), strict=True)
    assert max(errors) < 0.03
    assert min(failures) > 50


@pytest.mark.parametrize(
    "build",
    [
        partial(pdopt.ScalarZONE, samples=4, prox=Box(0, 1)),
        partial(pdopt.ZONEM, samples=4, prox=Box(0, torch.ones(3)), rounds="auto"),
        partial(pdopt.SPPDM, momentum=0.5, estimator=Coordinate(), prox=Box(0, 1)),
    ],
    ids=["in place", "a bound for each weight", "coordinates from a look-ahead point"],
)
def test_every_kind_of_probe_stays_inside(build):
    assert max(error for error, _ in pdopt.simulate(partial(solve, build, 0), 2)) < 0.03


@pytest.mark.parametrize("in_place", [False, True])
def test_the_directions_that_are_left_give_the_estimate(in_place, monkeypatch):
    monkeypatch.setattr(estimators, "_CHUNK_VALUES", 0 if in_place else 64)
    x = torch.zeros(1, dtype=torch.float64, requires_grad=True)
    optimizer = pdopt.ZONEM([x], 1.0, estimator=Gaussian(samples=600, skip_failures=True))
    optimizer.step(lambda: x.sum() if x >= 0 else math.inf)
    assert x.item() == pytest.approx(-1, abs=0.2)
    assert optimizer.stats.failed_directions == pytest.approx(300, abs=50)


def test_steps_in_which_all_fail_move_nothing_and_then_raise():
    x = torch.ones(2, requires_grad=True)
    optimizer = pdopt.ZONEM([x], 0.1, samples=2, skip_failures=True)
    for _ in range(19):
        optimizer.step(lambda: math.nan)
    assert x.tolist() == [1, 1]
    with pytest.raises(FloatingPointError, match="20 steps in a row"):
        optimizer.step(lambda: math.nan)
    with pytest.raises(FloatingPointError, match="pass skip_failures=True"):
        pdopt.ZONEM([x], 0.1).step(lambda: math.nan)


@pytest.mark.parametrize("method", ZONES)
def test_model_keeps_the_probes_out_of_batch_norm(method):
    model = nn.BatchNorm1d(2)
    method(model.parameters(), 0.01, model=model).step(lambda: model(torch.eye(2)).exp().sum())
    assert model.num_batches_tracked == 1


@pytest.mark.parametrize("method", ZONES)
def test_a_plain_tensor_and_a_probe_that_is_lost_are_named(method):
    x = torch.tensor([1e6, 1.0])
    with pytest.raises(ValueError, match="requires_grad"):
        method([x], 0.01).step(x.sum)
    with pytest.warns(UserWarning, match="lost to rounding in the largest.* mu of 0.1 or more"):
        method([x.requires_grad_()], 0.01).step(lambda: x.double().sum())
