"""``rounds=`` against its dense statement, and the optimum that it reaches."""

import math
from functools import partial

import networkx as nx
import pytest
import torch
from support import dense_rounds, lasso, least_squares
from support.dense_deflation import Deflation
from support.dense_pairwise import WIDTH, center, matchings
from support.launch import processes
from support.problem import GRAPH, flat
from support.table import Net, loss_of, train, weights

import torch_pdopt as pdopt
from torch_pdopt import _device
from torch_pdopt._core.gradients.deflation import _first_basis
from torch_pdopt.compress import Cast, Quantize
from torch_pdopt.estimators import Coordinate
from torch_pdopt.prox import L1

RANKS, SIZE, STEPS = 9, 700, 12
_generator = torch.Generator().manual_seed(0)
STARTS, CENTERS, CURVATURES = torch.rand(3, RANKS, SIZE, generator=_generator, dtype=torch.float64)
# Each has its ranks, the argument rounds=, and the matching that each round then takes.
GRAPHS = {
    "even ring": ("ring", 6, "auto", [0, 1, 0]),
    "odd ring": ("ring", 5, 5, [0, 1, 2, 0, 1]),
    "star": ("star", 4, 4, [0, 1, 2, 0]),
    "random": (nx.connected_watts_strogatz_graph(6, 2, 0.6, seed=3), 6, 5, None),
    "forth and back": ("complete", 5, "auto", [0, 1, 2, 3, 4, 3, 2, 1, 0]),
    "one edge": ("ring", 2, 3, [0, 0, 0]),
}
FOUR_BITS = {"compressor": Quantize(4)}
# Each has the optimizer, and the dense statement's settings.
METHODS = {
    "SPPDM": (pdopt.SPPDM, {"momentum": 0.9}),
    "SPPDM, 4 bits, L1": (
        partial(pdopt.SPPDM, prox=L1(0.2), smoothing=0.1, **FOUR_BITS),
        {"momentum": 0.9, "bits": 4, "l1": 0.2, "smoothing": 0.1},
    ),
    "CompressedPD": (
        partial(pdopt.CompressedPD, compressor=Quantize(3)),
        {"momentum": 0.9, "looks_ahead": False, "dual": 0.1, "bits": 3},
    ),
    "ProxGPDA": (partial(pdopt.ProxGPDA, **FOUR_BITS), {"dual": 1, "bits": 4}),
}


def gradients(points, ranks=None):
    ranks = slice(len(points)) if ranks is None else ranks
    return CURVATURES[ranks] * (points - CENTERS[ranks]) + points.roll(1, -1).sin()


def rate(rank, step):
    """The ranks' peaks differ, so that an edge must take the smaller dual step."""
    return (0.1 + 0.02 * (rank % 3)) * math.sin((step + 1) / 4.5)


def trajectory(graph, method, rank, **options):
    topology, _, rounds, _ = GRAPHS[graph]
    params = [part.clone().requires_grad_() for part in STARTS[rank].split([650, 50])]
    build = METHODS[method][0]
    optimizer = build(params, 0.1, topology=topology, rounds=rounds, sync_init=False, **options)
    iterates = []
    for step in range(STEPS):
        optimizer.param_groups[0]["lr"] = rate(rank, step)
        parts = gradients(flat(params).detach(), rank).split([650, 50])
        for param, part in zip(params, parts, strict=True):
            param.grad = part
        optimizer.step()
        optimizer.eval()
        iterates.append(flat(params).detach())
        optimizer.train()
    return torch.stack(iterates)


def assert_matches(per_rank, graph, method):
    topology, size, rounds, order = GRAPHS[graph]
    order = order or [k % len(matchings(topology, size)) for k in range(rounds)]
    rates = [[[rate(rank, step)] for rank in range(size)] for step in range(STEPS)]
    expected = dense_rounds.iterates(
        STARTS[:size],
        gradients,
        *dense_rounds.schedule(topology, size, order),
        torch.tensor(rates, dtype=torch.float64),
        **METHODS[method][1],
    )
    found = torch.stack(per_rank, dim=1)
    torch.testing.assert_close(found, torch.stack(list(expected)), atol=1e-9, rtol=0)


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("graph", GRAPHS)
@pytest.mark.usefixtures("nccl_rules")
def test_it_matches_the_dense_statement(graph, method, monkeypatch):
    monkeypatch.setattr(_device, "_CACHE_BLOCK", 256)  # The weights then travel in two chunks.
    per_rank = pdopt.simulate(partial(trajectory, graph, method), GRAPHS[graph][1])
    assert_matches(per_rank, graph, method)


def every_method(graph, rank):
    return {method: trajectory(graph, method, rank) for method in METHODS}


@pytest.mark.slow
@pytest.mark.parametrize("graph", list(GRAPHS)[:4])
def test_it_matches_over_gloo(graph):
    results = processes(partial(every_method, graph), GRAPHS[graph][1])
    for method in METHODS:
        assert_matches([each[method] for each in results], graph, method)


@pytest.mark.slow
@pytest.mark.parametrize("graph", ["odd ring", "one edge"])
@pytest.mark.parametrize("method", ["CompressedPD", "ProxGPDA"])
def test_the_native_kernel_matches(graph, method):
    with torch.compiler.set_stance("force_eager"):  # That leaves only the native kernel compiled.
        agent = partial(trajectory, graph, method, compile=True)
        assert_matches(pdopt.simulate(agent, GRAPHS[graph][1]), graph, method)


def test_centering_and_deflation_shape_the_gradient_and_the_dual():
    settings = {"rounds": 5, "centering": 0.5, "deflation": 2}
    agent = partial(least_squares.trajectory, pdopt.ProxGPDA, settings, rates=[0.02] * 25)
    found = torch.stack(pdopt.simulate(agent, len(GRAPH)), dim=1)
    partners = matchings(GRAPH, len(GRAPH))
    deflate = Deflation(_first_basis(2, WIDTH).T, len(GRAPH), len(partners))

    def trade_sketches(step):
        deflate.meet(partners[step % len(partners)], step)
        deflate.end(step)

    expected = dense_rounds.iterates(
        least_squares.STARTS,
        least_squares.gradients,
        *dense_rounds.schedule(GRAPH, len(GRAPH), [k % len(partners) for k in range(5)]),
        torch.full((25, len(GRAPH), 1), 0.02, dtype=torch.float64),
        dual=1,
        shape=lambda g, mu, step: deflate(center(g, 0.5) + mu, step),
        after_step=trade_sketches,
    )
    torch.testing.assert_close(found, torch.stack(list(expected)), atol=1e-9, rtol=0)


def test_zone_m_is_prox_gpda_on_its_estimates():
    def agent(rank, from_values):
        x = STARTS[0, :5].clone().requires_grad_()
        zone = partial(pdopt.ZONEM, estimator=Coordinate(1e-3, central=True))
        optimizer = (zone if from_values else pdopt.ProxGPDA)([x], 0.1, rounds="auto")
        for _ in range(STEPS):
            x.grad = None if from_values else x.detach() - CENTERS[rank, :5]
            optimizer.step(lambda: (x - CENTERS[rank, :5]).square().sum() / 2)
        return x.detach()

    zone, exact = (pdopt.simulate(partial(agent, from_values=each), 5) for each in (True, False))
    torch.testing.assert_close(zone, exact, atol=1e-9, rtol=0)


def test_two_rounds_on_a_ring_of_four_are_all_reduce_with_nesterovs_momentum():
    def agent(rank):
        model = Net().double()
        train(model, pdopt.SPPDM(model.parameters(), 0.05, rounds=2), rank, 15)
        return weights(model)

    def mean_loss(model, _):
        return sum(loss_of(model, rank) for rank in range(4)) / 4

    joint = Net().double()
    train(joint, torch.optim.SGD(joint.parameters(), 0.05, 0.9, nesterov=True), 0, 15, mean_loss)
    torch.testing.assert_close(pdopt.simulate(agent, 4), [weights(joint)] * 4, atol=1e-12, rtol=0)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("graph", "momentum"), [("ring of 3", 0.95), ("star of 4", 0.9), ("random 0 of 6", 0.0)]
)
def test_four_bits_reach_the_optimum_of_a_lasso(graph, momentum):
    assert lasso.distance_from_optimum(lasso.GRAPHS[graph], momentum) < lasso.TOLERANCE


@pytest.mark.parametrize("compressor", [None, Cast(), Quantize(4)], ids=repr)
def test_the_duals_cancel_although_the_weights_are_far_larger_than_a_step(compressor):
    """A dual that summed differences of weights would gather their rounding errors."""

    def agent(rank):
        x = torch.full([300], 1000.0, requires_grad=True)
        optimizer = pdopt.ProxGPDA([x], 1e-3, rounds="auto", compressor=compressor)
        for _ in range(30):
            x.grad = CENTERS[rank, :300].float() - 0.5
            optimizer.step()
        return optimizer.state[x]["dual"]

    duals = torch.stack(pdopt.simulate(agent, 3))
    assert duals.sum(0).abs().max() < 1e-4 * duals.abs().max()
