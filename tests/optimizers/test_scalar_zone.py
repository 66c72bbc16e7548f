"""``ScalarZONE`` against its statement, its identical replicas, and what it refuses."""

import warnings
from functools import partial

import pytest
import torch
from support.launch import processes, simulated_outcomes
from support.problem import SIZE, STARTS, flat, loss, trajectory
from support.table import Net, loss_of, train, weights
from torch import nn

import torch_pdopt as pdopt
from torch_pdopt import _device
from torch_pdopt.estimators import Gaussian

RANKS, STEPS, LR, MU, SAMPLES = 3, 12, 0.03, 0.01, 2
SETTINGS = {"lr": LR, "mu": MU, "samples": SAMPLES, "weight_decay": 0.1}


def zone_path(rank, function=loss, **options):
    def build(params, _):
        return pdopt.ScalarZONE(params, **SETTINGS, **options)

    return trajectory(rank, build, STEPS, STARTS[0], function)


def directions():
    """Each step's, as the closure of a lone rank sees them."""
    points = []
    zone_path(0, lambda rank, x: points.append(x.clone()) or x.sum())
    del points[2]  # The first step evaluates one point twice.
    ahead, behind = torch.stack(points).view(STEPS, SAMPLES, 2, SIZE).unbind(2)
    return (ahead - behind) / (2 * MU)


def mean_loss(_, x):
    return sum(loss(rank, x) for rank in range(RANKS)) / RANKS


@pytest.mark.parametrize("launch", [pdopt.simulate, processes])
def test_it_matches_the_dense_statement(launch):
    x, expected = STARTS[0], []
    for each in directions():
        slopes = [(mean_loss(0, x + MU * d) - mean_loss(0, x - MU * d)) / (2 * MU) for d in each]
        x = x - LR * (0.1 * x + torch.stack(slopes) @ each / SAMPLES)
        expected.append(x := nn.functional.softshrink(x, LR * 0.2))
    found = launch(partial(zone_path, prox=pdopt.prox.L1(0.2)), RANKS)
    torch.testing.assert_close(found, [torch.stack(expected)] * RANKS, atol=1e-9, rtol=0)


def test_it_is_one_process_with_all_the_data_and_zone_m_on_the_complete_graph():
    shared = directions()

    def zone_m(params, _):
        estimator = Gaussian(MU, central=True, directions=lambda step: shared[step - 1])
        graph = {"topology": "complete", "overlap": False, "mixing": 2 - 2 / RANKS}
        return pdopt.ZONEM(params, LR, weight_decay=0.1, estimator=estimator, **graph)

    found = pdopt.simulate(zone_path, RANKS)[0]
    others = pdopt.simulate(lambda rank: trajectory(rank, zone_m, STEPS, STARTS[0]), RANKS)
    torch.testing.assert_close([zone_path(0, mean_loss), others[0]], [found] * 2, atol=1e-9, rtol=0)


def long_run(rank):
    found = []
    for dtype in (torch.float32, torch.bfloat16):
        x = torch.zeros(8, dtype=dtype, requires_grad=True)
        optimizer = pdopt.ScalarZONE([x], 0.02, mu=0.05)
        for _ in range(210):
            optimizer.step(lambda: (x.float() - rank).square().sum())  # noqa: B023
        found.append(x.detach().float())
    return torch.stack(found)


@pytest.mark.slow
def test_the_replicas_keep_the_same_bits_over_gloo():
    first, second = processes(long_run, 2)
    assert torch.equal(first, second)
    assert (first - 0.5).abs().max() < 0.05


@pytest.mark.parametrize("dtype", [torch.float64, torch.bfloat16])
@pytest.mark.parametrize("readers", [1, 4])
def test_it_resumes_exactly_on_another_number_of_ranks(dtype, readers, tmp_path):
    def agent(saves, rank):
        model = Net(seed=saves).to(dtype)
        optimizer = pdopt.ScalarZONE(model.parameters(), 0.02, mu=0.01)
        if saves:
            train(model, optimizer, rank, 4)
            pdopt.save_checkpoint(tmp_path, model, optimizer)
        else:
            pdopt.load_checkpoint(tmp_path, model, optimizer)
        train(model, optimizer, 0, 4)  # With one batch, the number of ranks does not matter.
        return weights(model)

    expected = pdopt.simulate(partial(agent, True), 2)[0]
    with warnings.catch_warnings(action="error"):
        found = pdopt.simulate(partial(agent, False), readers)
    torch.testing.assert_close(found, [expected] * readers, atol=0, rtol=0)


def test_blocks_dropout_and_batch_norm(monkeypatch):
    monkeypatch.setattr(_device, "_CACHE_BLOCK", 64)
    torch.manual_seed(0)
    model = nn.Sequential(nn.Linear(4, 64), nn.BatchNorm1d(64), nn.Dropout(0.1), nn.Linear(64, 1))
    inputs = torch.randn(32, 4)
    optimizer = pdopt.ScalarZONE(model.parameters(), 0.003, samples=2, model=model)
    losses = [optimizer.step(lambda: (model(inputs) - 2).square().mean()) for _ in range(100)]
    assert losses[-1] < losses[0] / 4
    assert model[1].num_batches_tracked == 100


@pytest.mark.parametrize(
    ("bad", "words"),
    [(lambda: torch.tensor(torch.nan), "rank 1 returned a non-finite"), (lambda: 1 / 0, "zero")],
)
def test_a_closure_that_fails_on_one_rank_stops_all_and_loses_nothing(bad, words):
    def agent(rank):
        model = Net()
        optimizer = pdopt.ScalarZONE(model.parameters(), 0.02, samples=2)
        before = weights(model)
        with pytest.raises((RuntimeError, ZeroDivisionError), match=words):
            optimizer.step(bad if rank == 1 else partial(loss_of, model, rank))
        torch.testing.assert_close(weights(model), before, atol=1e-6, rtol=0)
        train(model, optimizer, rank, 2)
        return weights(model)

    assert torch.equal(*pdopt.simulate(agent, 2))


@pytest.mark.parametrize("fault", ["directions", "weights", "lr"])
def test_ranks_that_would_part_stop_together(fault):
    def agent(rank):
        params = [torch.zeros(3, requires_grad=True)]
        optimizer = pdopt.ScalarZONE(params, 0.01)
        if rank and fault == "directions":
            optimizer._estimator = Gaussian(1e-3, 1, central=True, seed=1)
        for step in range(101):
            if rank and step == 5:
                params[0].data += fault == "weights"
                optimizer.param_groups[0]["lr"] *= 1 + (fault == "lr")
            optimizer.step(lambda: (flat(params) - 1).square().sum())

    for error in simulated_outcomes(agent, 2):
        assert isinstance(error, ValueError)
        assert "the ranks differ in" in str(error)
        assert fault in str(error)
