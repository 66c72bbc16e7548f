"""``delay=`` with momentum, with long intervals, and with layers that freeze meanwhile."""

import warnings
from functools import partial

import pytest
import torch
from support.table import assert_duals_cancel
from torch.utils._python_dispatch import TorchDispatchMode

import torch_pdopt as pdopt
from torch_pdopt._core.pairwise import rule, staleness

each_topology = pytest.mark.parametrize("topology", ["ring", "all"])


def distance_left(momentum, rank, **settings):
    """The sharpest direction has a quarter of the rate that SGD can bear."""
    generator = torch.Generator().manual_seed(rank)
    curvatures = torch.linspace(0.1, 1, 128) ** 2 * (
        1 - 0.05 * torch.rand(128, generator=generator)
    )
    x = torch.ones(128, requires_grad=True)
    optimizer = pdopt.PairwiseSGD([x], (1 + momentum) / 2, momentum, compressor=None, **settings)
    for _ in range(400):
        x.grad = curvatures * x.detach()
        optimizer.step()
    return float(x.detach().abs().max())


@pytest.mark.slow
@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize(
    ("topology", "ranks", "interval", "delay", "momentum"),
    [
        ("all", 2, 8, 4, 0.9),
        ("all", 2, 2, 2, 0.9),
        ("all", 2, 32, 32, 0.95),
        ("ring", 4, 8, 2, 0.95),
        ("ring", 3, 4, 4, 0.9),
    ],
)
def test_a_late_round_does_not_resonate(topology, ranks, interval, delay, momentum, monkeypatch):
    agent = partial(distance_left, momentum, topology=topology, interval=interval, delay=delay)
    assert max(pdopt.simulate(agent, ranks)) < 0.05
    monkeypatch.setattr(rule, "stable_weight", lambda _: 1.0)
    assert max(pdopt.simulate(agent, ranks)) > 0.05


@pytest.mark.parametrize(("interval", "delay"), [(4, 2), (24, 4)])
def test_no_narrow_resonance_slips_between_the_curvatures_tried(interval, delay, monkeypatch):
    rounds = staleness.DelayedRounds(interval, delay, 0.95, 0.5 / interval, 0.05, False)
    weight = staleness.stable_weight(rounds)
    monkeypatch.setattr(staleness, "_CURVATURES", 4000)
    assert staleness._growth(rounds, weight) <= 1


def test_the_constructor_warns_where_no_weight_is_stable():
    def build(rank):
        pdopt.PairwiseSGD([torch.zeros(1, requires_grad=True)], 0.1, 0.99, interval=4, delay=4)

    with pytest.warns(UserWarning, match="delay=4 with interval=4 can diverge at a momentum"):
        pdopt.simulate(build, 2)


TARGETS = torch.randn(3, 64, generator=torch.Generator().manual_seed(0))


def train_while_freezing(period, steps, rank, **settings):
    body, head = torch.zeros(64, requires_grad=True), torch.zeros(8, requires_grad=True)
    optimizer = pdopt.PairwiseSGD([body, head], lr=0.1, dual=0.3, **settings)
    for step in range(steps):
        head.requires_grad_(step // period % 2 == 0)
        before = head.detach().clone()
        optimizer.zero_grad()
        ((body - TARGETS[rank]).square().sum() / 2 + (head - rank).square().sum() / 2).backward()
        optimizer.step()
        assert head.requires_grad or torch.equal(head, before)
    optimizer.close()
    return body.detach(), optimizer.state[body]["dual"]


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize(("topology", "delay"), [("ring", 1), ("all", 2)])
def test_freezing_a_layer_loses_no_round(topology, delay):
    agent = partial(
        train_while_freezing, delay, 150, topology=topology, interval=delay, delay=delay
    )
    bodies, duals = zip(*pdopt.simulate(agent, 3), strict=True)
    assert (torch.stack(bodies) - TARGETS.mean(0)).abs().max() < 0.02
    assert_duals_cancel(duals)


def test_freezing_more_often_than_the_interval_draws_a_warning():
    with pytest.warns(UserWarning, match="delay=, parameters are being frozen"):
        pdopt.simulate(partial(train_while_freezing, 1, 4, interval=4, delay=1), 2)


class Counting(TorchDispatchMode):
    count = 0

    def __torch_dispatch__(self, operation, types, args=(), kwargs=None):
        self.count += 1
        return operation(*args, **(kwargs or {}))


def large_model(rank, **settings):
    params = [torch.zeros(128, 128, requires_grad=True) for _ in range(4)]
    for param in params:
        param.grad = torch.randn(128, 128, generator=torch.Generator().manual_seed(rank))
    return params, pdopt.PairwiseSGD(params, lr=0.01, momentum=0.9, **settings)


def operations(interval, rank):
    _, optimizer = large_model(rank, interval=interval, delay=1)
    optimizer.step()
    with Counting() as counter:
        for _ in range(8):
            optimizer.step()
    return counter.count


def test_the_work_of_a_step_does_not_grow_with_the_interval():
    short, long = (pdopt.simulate(partial(operations, n), 2)[0] for n in (8, 500))
    assert long < 2 * short


@each_topology
def test_a_state_with_the_older_chunks_keeps_its_rounds_in_flight(topology):
    def run(resumes, rank):
        build = partial(large_model, rank, topology=topology, interval=20, delay=2)
        params, optimizer = build()
        optimizer._chunk_layout.version = 1
        optimizer._lay_out(optimizer._members)
        for step in range(30):
            if step == 23 and resumes:
                state, weights = optimizer.state_dict(), params
                params, optimizer = build()
                assert optimizer._chunk_layout.version == 2
                for param, values in zip(params, weights, strict=True):
                    param.data.copy_(values)
                optimizer.load_state_dict(state)
            optimizer.step()
        optimizer.close()
        return params

    with warnings.catch_warnings(action="error"):
        resumed, straight = (pdopt.simulate(partial(run, each), 2) for each in (True, False))
    torch.testing.assert_close(resumed, straight, atol=0, rtol=0)
