"""Each method reaches a stationary point of a problem of the class that it claims."""

from functools import cache, partial

import pytest
import torch
from sklearn.datasets import load_digits
from support import dense, problem
from support.launch import processes
from support.problem import AGENTS, GRAPH, SIZE, STARTS, flat, least_squares, trajectory
from torch import nn

import torch_pdopt as pdopt
from torch_pdopt import baselines, metrics
from torch_pdopt.compress import Cast, Quantize, RandomK, Sign, Ternary, TopK
from torch_pdopt.estimators import Coordinate
from torch_pdopt.prox import L1, Box, L1Ball, L2Ball, NonNegative

pytestmark = pytest.mark.slow

ORIGIN = torch.zeros(SIZE, dtype=torch.float64)


@cache
def central(function, prox=lambda v, _: v):
    """Where proximal gradient descent on the mean loss ends up."""
    x = ORIGIN
    for _ in range(400):
        slope = torch.func.grad(lambda v: sum(function(i, v) for i in range(AGENTS)) / AGENTS)(x)
        x, before = prox(x - 0.4 * slope, 0.4), x
        if (x - before).abs().max() < 1e-14:
            return x
    raise AssertionError("the reference did not converge")


def final(build, steps, function=problem.loss):
    agent = partial(
        trajectory, build=build, steps=steps, start=ORIGIN, function=function, every=steps
    )
    return torch.cat(pdopt.simulate(agent, AGENTS))


def distance(build, steps, target, function=problem.loss):
    return float((final(build, steps, function) - target).abs().max())


@pytest.mark.parametrize(
    ("method", "lr", "steps"),
    [
        (partial(pdopt.SPPDM, momentum=0.6), 0.1, 200),
        (pdopt.ProxGPDA, 0.2, 160),
        (partial(pdopt.SPPDM, momentum=0.6, mixing=4 / 3, overlap=False), 0.1, 200),
        (partial(pdopt.ProxGPDA, overlap=False, compressor=Quantize(4)), 0.2, 160),
        (baselines.DSGD, 0.2, 160),
    ],
)
def test_only_the_dual_reaches_the_lasso_optimum(method, lr, steps):
    optimum = central(least_squares, lambda v, t: dense.soft(v, 0.15 * t))
    assert 0 < optimum.count_nonzero() < SIZE
    points = final(lambda p, _: method(p, lr, prox=L1(0.15), topology=GRAPH), steps, least_squares)
    if method is baselines.DSGD:
        assert (points - optimum).abs().max() > 1e-2
    else:
        assert (points - optimum).abs().max() < 1e-4
        assert (points[:, optimum == 0] == 0).any(dim=0).all()


EXACT = Coordinate(1e-5, central=True)
SMOOTH = {
    "ProxGPDA-one-peer": (lambda p, _: pdopt.ProxGPDA(p, 0.1, one_peer=True, topology=GRAPH), 300),
    "ProxPDA": (lambda p, _: pdopt.ProxPDA(p, 0.7, topology=GRAPH), 45),
    "ZONEM": (lambda p, _: pdopt.ZONEM.from_paper(p, 2.5, estimator=EXACT, topology=GRAPH), 110),
    "D2": (lambda p, _: baselines.D2(p, 0.2, topology=GRAPH), 110),
    "GradientTracking": (lambda p, _: baselines.GradientTracking(p, 0.05, topology=GRAPH), 300),
    "SPPDM-one-peer-4-bits": (
        lambda p, _: pdopt.SPPDM(p, 0.08, 0.6, one_peer=True, compressor=Quantize(4)),
        250,
    ),
}


@pytest.mark.parametrize("name", SMOOTH)
def test_smooth_non_convex(name):
    assert distance(*SMOOTH[name], central(problem.loss)) < 1e-3


@pytest.mark.parametrize(
    "compressor",
    [TopK(0.3), RandomK(0.5), Sign(), Ternary(), Quantize(2), Cast(torch.float16)],
    ids=repr,
)
def test_compressed_pd_defaults_converge_linearly_with_every_compressor(compressor):
    def build(params, rank):
        return pdopt.CompressedPD(params, 0.01, 0.5, compressor=compressor, topology=GRAPH)

    agent = partial(trajectory, build=build, steps=300, start=ORIGIN, every=100)
    errors = (torch.stack(pdopt.simulate(agent, AGENTS)) - central(problem.loss)).abs()
    first, second, third = errors.amax(dim=(0, 2))
    # Without the dual, the error would level off.
    assert second < 0.8 * first
    assert third < max(0.8 * second, 1e-7)  # the smallest float16


BOX = Box(-0.1, 0.2)
CONSTRAINED = {
    "SPPDM": (
        lambda p, _: pdopt.SPPDM.from_paper(p, 1, 0.9, 3, 1, 0.5, 0.3, prox=BOX, topology=GRAPH),
        200,
    ),
    "CompressedPD": (
        lambda p, rank: pdopt.CompressedPD.from_paper(
            p, 0.1, 0.3, 0.5, 1.0, prox=None if rank else BOX, compressor=TopK(0.5), topology=GRAPH
        ),
        400,
    ),
    "NESTTG": (lambda p, _: pdopt.NESTTG(p, lr=0.05, prox=BOX), 200),
    "NESTTE": (lambda p, _: pdopt.NESTTE(p, lr=0.15, prox=BOX), 170),
    "ZONES": (lambda p, _: pdopt.ZONES(p, lr=0.01, prox=BOX, estimator=EXACT), 200),
}


@pytest.mark.parametrize("name", CONSTRAINED)
def test_constrained_non_convex(name):
    target = central(problem.loss, lambda v, _: v.clamp(-0.1, 0.2))
    assert (target == -0.1).any() or (target == 0.2).any()
    assert distance(*CONSTRAINED[name], target) < 1e-3


@pytest.mark.parametrize(
    "method",
    [
        partial(pdopt.PProxPDA, lr=0.15, leak=1e-6),
        partial(
            pdopt.PProxPDA.from_paper,
            rho=lambda r: 2 + r / 500,
            gamma=lambda r: 1e-6 / (2 + r / 500),
        ),
    ],
)
def test_pprox_pda_meets_every_agents_own_constraint(method):
    own = [L2Ball(0.2), NonNegative(), None, None, None]
    target = central(problem.loss, lambda v, _: dense.ball(v.clamp(min=0), 0.2))
    assert target.norm() == pytest.approx(0.2)
    assert distance(lambda p, rank: method(p, prox=own[rank], topology=GRAPH), 450, target) < 1e-3


def test_partial_consensus_reaches_its_tolerance():
    tolerance = 0.01
    points = final(
        lambda p, _: pdopt.PProxPDA(p, 0.15, leak=0, tolerance=tolerance, topology=GRAPH), 500
    )
    gaps = (dense.A @ points).square().sum(dim=1)
    assert gaps.max() == pytest.approx(tolerance, rel=1e-2)
    assert problem.gradients(points).sum(dim=0).norm() < 1e-3


def test_constrained_pda_finds_a_kkt_point():
    def build(params, rank):
        return pdopt.ConstrainedPDA(params, lambda: flat(params).sum() - 1, 0.5, 1e-8, lipschitz=4)

    x = trajectory(0, build, steps=800, every=800)[0]
    assert x.sum() == pytest.approx(1, abs=1e-6)
    assert problem.gradient(0, x).std() < 1e-6  # parallel to the constraint's normal


def test_dictionary_pda_recovers_an_exact_factorisation():
    generator = torch.Generator().manual_seed(0)
    truth, start = torch.randn(2, 5, 2, generator=generator).double()
    data = truth @ torch.randn(3, 2, 4, generator=generator).double()

    def agent(rank):
        dictionary, codes = (
            start.clone().requires_grad_(),
            torch.zeros(2, 4).double().requires_grad_(),
        )
        optimizer = pdopt.DictionaryPDA(dictionary, codes, data[rank], 2.0, tau=100.0)
        error = [optimizer.step() for _ in range(220)][-1]
        return float(error), optimizer.consensus_error()

    assert max(map(max, pdopt.simulate(agent, 3))) < 1e-6


def test_nestt_g_converges_linearly_on_the_l1_constrained_quadratic():
    curvatures = problem.FEATURES.mT @ problem.FEATURES / 12 - 0.7 * torch.eye(SIZE)
    assert torch.linalg.eigvalsh(curvatures.mean(dim=0)).min() < 0
    lipschitz = torch.linalg.matrix_norm(curvatures, 2).tolist()

    def build(params, rank):
        return pdopt.NESTTG(params, lipschitz=lipschitz, prox=L1Ball(1.0))

    def quadratic(agent, x):
        return x @ curvatures[agent] @ x / 2 - STARTS[agent] @ x

    agent = partial(
        trajectory, build=build, steps=1200, start=ORIGIN, function=quadratic, every=300
    )
    gaps = [
        metrics.proximal_gradient_gap(
            x, curvatures.mean(dim=0) @ x - STARTS.mean(dim=0), L1Ball(1.0)
        )
        for x in pdopt.simulate(agent, AGENTS)[0]
    ]
    assert all(later < earlier / 10 for earlier, later in zip(gaps, gaps[1:], strict=False))  # noqa: RUF007


def digits():
    data = load_digits()
    images, labels = torch.tensor(data.data / 8 - 0.6).float(), torch.tensor(data.target)
    test = torch.arange(len(labels)) % 5 == 0
    return images[~test], labels[~test], images[test], labels[test]


def perceptron(hidden):
    torch.manual_seed(0)
    return nn.Sequential(nn.Linear(64, hidden), nn.ReLU(), nn.Linear(hidden, 10))


def digits_from_loss_values(rank):
    images, labels, test_images, test_labels = digits()
    sampler = pdopt.data.ShareSampler(pdopt.data.partition(labels, 3, "shards"), rank, 64)
    model = perceptron(12)
    optimizer = pdopt.ZONEM(model.parameters(), lr=0.1, samples=32)
    for step in range(150):
        inputs, targets = images[sampler.batch(step)], labels[sampler.batch(step)]
        optimizer.step(lambda: float(nn.functional.cross_entropy(model(inputs), targets)))  # noqa: B023
    optimizer.close()
    assert all(param.grad is None for param in model.parameters())
    return float((model(test_images).argmax(1) == test_labels).float().mean())


def test_zone_m_learns_the_digits_across_processes():
    accuracies = processes(digits_from_loss_values, 3)
    assert min(accuracies) > 0.75  # A rank by itself knows at most half of the digits.


def test_a_lone_pd_adam_trains_as_well_as_adamw():
    images, labels, test_images, test_labels = digits()
    losses = []
    for method in (torch.optim.AdamW, pdopt.PDAdam):
        model, sampler = perceptron(64), pdopt.data.ShareSampler([torch.arange(len(labels))], 0, 32)
        optimizer = method(model.parameters(), lr=2e-3)
        for rows in map(sampler.batch, range(600)):
            optimizer.zero_grad()
            nn.functional.cross_entropy(model(images[rows]), labels[rows]).backward()
            optimizer.step()
        losses.append(nn.functional.cross_entropy(model(test_images), test_labels).item())
    assert losses[1] < 1.1 * losses[0]
