"""Every method against a dense statement of its iteration, simulated and across processes."""

import itertools
import math
from functools import partial

import pytest
import torch
from support import dense
from support.launch import processes
from support.problem import AGENTS, GRAPH, SIZE, STARTS, STEPS, directions, flat, trajectory

import torch_pdopt as pdopt
from torch_pdopt import baselines
from torch_pdopt.compress import Ternary, TopK
from torch_pdopt.estimators import Gaussian
from torch_pdopt.prox import L1, L2Ball, NonNegative

LIPSCHITZ = torch.tensor([3.0, 4.0, 3.5, 6.0, 5.0], dtype=torch.float64)
ROOTS = LIPSCHITZ.sqrt()
UNIFORM = torch.full([AGENTS], 1 / AGENTS, dtype=torch.float64)


def on_graph(factory, *args, **kwargs):
    """A keyword's value may be wrapped in ``per_rank``."""
    return on_star(factory, *args, topology=GRAPH, sync_init=False, **kwargs)


def on_star(factory, *args, **kwargs):
    def build(params, rank):
        resolved = {k: v(params, rank) if isinstance(v, per_rank) else v for k, v in kwargs.items()}
        return factory(params, *args, **resolved)

    return build


class per_rank(partial):
    pass


def pick(step):
    return (3 * step + step // 4) % AGENTS


def rising(step):
    return 2 + 0.3 * step


def falling(step):
    return 0.1 / rising(step)


def wave(step):
    return 0.5 * (step % 3 > 0)


def mixed_prox(agent, v, step_size):
    return [dense.soft(v, 0.2 * step_size), dense.ball(v, 0.8), v.clamp(min=0)][agent % 3]


MIXED_PROX = per_rank(lambda _, rank: [L1(0.2), L2Ball(0.8), NonNegative()][rank % 3])
FIRST_AGENT_BALL = per_rank(lambda _, rank: None if rank else L2Ball(0.8))
FIXED = per_rank(lambda _, rank: Gaussian(1e-2, directions=partial(directions, rank)))
OWN_LIPSCHITZ = per_rank(lambda _, rank: float(LIPSCHITZ[rank]))
RIDGE = per_rank(lambda params, _: lambda: 0.35 * flat(params).square().sum())
SPPDM, COMPRESSED = (1.5, 0.7, 3.0, 2.0, 1.0), (0.1, 0.4, 0.6, 1.5)

CASES = {
    **{
        f"sppdm-eta-{name}": (
            on_graph(pdopt.SPPDM.from_paper, *SPPDM, ours, prox=L1(0.2)),
            partial(dense.sppdm, *SPPDM, theirs, dense.l1(0.2)),
        )
        for name, ours, theirs in [
            ("zero", 0, 0),
            ("constant", 0.4, 0.4),
            ("function", wave, wave),
            ("nesterov", "nesterov", dense.nesterov),
        ]
    },
    "prox-gpda": (on_graph(pdopt.ProxGPDA.from_paper, 3.0), partial(dense.perturbed, 3.0)),
    "prox-gpda-ip": (
        on_graph(pdopt.ProxGPDA.from_paper, rising, prox=L1(0.2)),
        partial(dense.perturbed, rising, prox=dense.l1(0.2)),
    ),
    "pg-extra": (
        on_star(pdopt.ProxGPDA.from_paper, 3.0, prox=L1(0.2), topology=GRAPH),
        partial(dense.pg_extra, 3.0, 0.2, STARTS[0]),
    ),
    "sppdm-reduces-to-pg-extra": (
        on_star(pdopt.SPPDM.from_paper, 3.0, 1.0, 0.0, 3.0, 0.0, prox=L1(0.2), topology=GRAPH),
        partial(dense.pg_extra, 3.0, 0.2, STARTS[0]),
    ),
    "compressed-algorithm-1": (
        on_graph(pdopt.CompressedPD.from_paper, *COMPRESSED, prox=L1(0.2)),
        partial(dense.compressed, *COMPRESSED, prox=dense.l1(0.2)),
    ),
    "compressed-algorithm-2-smooth": (
        on_graph(pdopt.CompressedPD.from_paper, *COMPRESSED, compressor=Ternary()),
        partial(dense.compressed, *COMPRESSED, dense.ternary),
    ),
    "compressed-algorithm-2-ball": (
        on_graph(
            pdopt.CompressedPD.from_paper, *COMPRESSED, compressor=TopK(0.4), prox=FIRST_AGENT_BALL
        ),
        partial(
            dense.compressed,
            *COMPRESSED,
            dense.top(3),
            lambda i, v, _: v if i else dense.ball(v, 0.8),
        ),
    ),
    "pprox-pda": (
        on_graph(pdopt.PProxPDA.from_paper, 3.0, 0.05, prox=MIXED_PROX),
        partial(dense.perturbed, 3.0, 0.05, mixed_prox),
    ),
    "pprox-pda-ia": (
        on_graph(pdopt.PProxPDA.from_paper, rising, lambda r: 0.1 / r**0.5, prox=MIXED_PROX),
        partial(dense.perturbed, rising, lambda r: 0.1 / r**0.5, mixed_prox),
    ),
    "partial-consensus": (
        on_graph(pdopt.PProxPDA.from_paper, 3.0, 0.05, tolerance=0.3),
        partial(dense.partial_consensus, 3.0, 0.05, 0.3),
    ),
    "zone-m": (
        on_graph(pdopt.ZONEM.from_paper, rising, estimator=FIXED),
        partial(dense.perturbed, rising, zeroth_order=True),
    ),
    "solver-prox-pda": (on_graph(pdopt.ProxPDA, 3.0), partial(dense.prox_pda, 3.0)),
    "solver-prox-pda-ip-l1": (
        on_graph(pdopt.ProxPDA, rising, prox=L1(0.2)),
        partial(dense.prox_pda, rising, 0.2),
    ),
    "sppdm-constructor": (
        on_graph(pdopt.SPPDM, 0.05, 0.8, mixing=0.9, weight_decay=0.1, smoothing=0.2, prox=L1(0.2)),
        partial(dense.learning_rate_rule, 0.05, 0.8, 0.5, 0.9, 0.1, 0.2, dense.l1(0.2)),
    ),
    "prox-gpda-constructor": (
        on_graph(pdopt.ProxGPDA, 0.1),
        partial(dense.learning_rate_rule, 0.1, 0, 1),
    ),
    "sppdm-step-first": (
        on_graph(
            pdopt.SPPDM,
            0.05,
            0.8,
            mixing=1.3,
            weight_decay=0.1,
            smoothing=0.2,
            prox=L1(0.2),
            overlap=False,
        ),
        partial(dense.step_first_rule, 0.05, 0.8, 0.5, 1.3, 0.1, 0.2, dense.l1(0.2)),
    ),
    "prox-gpda-step-first": (
        on_graph(pdopt.ProxGPDA, 0.1, dual=0.3, overlap=False),
        partial(dense.step_first_rule, 0.1, 0, 0.3),
    ),
    "prox-gpda-step-first-as-in-the-thesis": (
        on_graph(pdopt.ProxGPDA, 0.1, mixing=0.9, overlap=False),
        partial(dense.prox_gpda_with_other_matrices, 0.1, 0.9),
    ),
    "zone-m-step-first": (
        on_graph(pdopt.ZONEM, 0.05, estimator=FIXED, overlap=False),
        partial(dense.step_first_rule, 0.05, 0, 1, zeroth_order=True),
    ),
    "compressed-constructor": (
        on_graph(pdopt.CompressedPD, 0.02, mixing=0.4, dual=0.05, compressor=TopK(0.4)),
        partial(dense.heavy_ball_rule, 0.02, 0.9, 0.05, 0.4, dense.top(3)),
    ),
    "pd-adam": (on_graph(pdopt.PDAdam, 0.05, weight_decay=0.1), partial(dense.pd_adam, 0.05, 0.1)),
    "dsgd": (on_graph(baselines.DSGD, 0.05, 0.5), partial(dense.heavy_ball_rule, 0.05, 0.5, 0, 1)),
    "choco": (
        on_graph(baselines.DSGD, 0.05, mixing=0.3, compressor=TopK(0.4)),
        partial(dense.heavy_ball_rule, 0.05, 0, 0, 0.3, dense.top(3)),
    ),
    "d2": (on_graph(baselines.D2, 0.1), partial(dense.d2, 0.1)),
    "gradient-tracking": (
        on_graph(baselines.GradientTracking, 0.05),
        partial(dense.gradient_tracking, 0.05),
    ),
    "nestt-g": (
        on_star(pdopt.NESTTG, lipschitz=OWN_LIPSCHITZ, pick=pick, prox=L1(0.1)),
        partial(dense.nestt_g, 3 * ROOTS * ROOTS.sum() / AGENTS, ROOTS / ROOTS.sum(), pick, 0.1),
    ),
    "saga": (
        on_star(pdopt.NESTTG, 0.05, pick=pick),
        partial(dense.nestt_g, UNIFORM / 0.05, UNIFORM, pick),
    ),
    "iag": (
        on_star(pdopt.NESTTG, 0.05, alpha=1, pick="cyclic"),
        partial(dense.nestt_g, UNIFORM / 0.05, [1] * AGENTS, lambda step: (step - 1) % AGENTS),
    ),
    "solver-nestt-g-with-g0": (
        on_star(pdopt.NESTTG, 0.05, pick=pick, prox=L1(0.1), g0=RIDGE),
        partial(dense.nestt_g, UNIFORM / 0.05, UNIFORM, pick, 0.1, 0.7),
    ),
    "solver-nestt-e": (
        on_star(pdopt.NESTTE, lipschitz=LIPSCHITZ.tolist(), pick=pick, prox=L1(0.1), g0=RIDGE),
        partial(dense.nestt_e, 3 * LIPSCHITZ / AGENTS, 1, pick, 0.1, 0.7),
    ),
    "solver-nestt-e-from-lr": (
        on_star(pdopt.NESTTE, 0.1, alpha=4, pick=pick),
        partial(dense.nestt_e, UNIFORM / 0.1, 4, pick),
    ),
    "zone-s": (
        on_star(pdopt.ZONES, lipschitz=OWN_LIPSCHITZ, pick=pick, prox=L1(0.1), estimator=FIXED),
        partial(
            dense.nestt_g,
            5.5 * ROOTS * ROOTS.sum(),
            ROOTS / ROOTS.sum(),
            pick,
            0.1,
            zeroth_order=True,
        ),
    ),
    "zone-s-increasing": (
        on_star(pdopt.ZONES, rho=lambda r: 30 * math.sqrt(r), pick=pick, estimator=FIXED),
        partial(
            dense.nestt_g, lambda r: 150 * math.sqrt(r) * UNIFORM, UNIFORM, pick, zeroth_order=True
        ),
    ),
}


def assert_matches(name, trajectories):
    expected = torch.stack(list(itertools.islice(CASES[name][1](), len(trajectories[0]))), dim=1)
    assert (expected[:, -1] - expected[:, -2]).abs().max() > 1e-4, "the run must still be moving"
    tolerance = 1e-6 if name.startswith("solver") else 1e-10
    torch.testing.assert_close(torch.stack(trajectories), expected, atol=tolerance, rtol=0)


@pytest.mark.usefixtures("nccl_rules")
@pytest.mark.parametrize("name", CASES)
def test_simulated(name):
    assert_matches(name, pdopt.simulate(partial(trajectory, build=CASES[name][0]), AGENTS))


def run_every_case(rank):
    return {name: trajectory(rank, build, steps=6) for name, (build, _) in CASES.items()}


@pytest.mark.slow
def test_across_gloo_processes():
    results = processes(run_every_case, AGENTS)
    for name in CASES:
        assert_matches(name, [result[name] for result in results])


def test_constrained_pda():
    generator = torch.Generator().manual_seed(1)
    matrix, offset = torch.randn(3, SIZE + 1, generator=generator).double().split([SIZE, 1], dim=1)

    def build(params, rank):
        def constraint():
            return matrix @ flat(params) - offset[:, 0]

        return pdopt.ConstrainedPDA(params, constraint, rising, falling, lipschitz=4, prox=L1(0.2))

    x, multiplier, expected = STARTS[0], torch.zeros(3).double(), []
    for step in range(1, STEPS + 1):
        rho, kept = rising(step), (1 - rising(step) * falling(step)) * multiplier
        curvature = rho * torch.linalg.matrix_norm(matrix, 2) ** 2 + 4
        proximal = curvature * torch.eye(SIZE).double() - rho * matrix.T @ matrix
        linear = dense.gradient(0, x) + matrix.T @ (kept - rho * offset[:, 0]) - proximal @ x
        expected.append(x := dense.soft(-linear, 0.2) / curvature)
        multiplier = kept + rho * (matrix @ x - offset[:, 0])
    torch.testing.assert_close(trajectory(0, build), torch.stack(expected), atol=1e-10, rtol=0)


def factorisation_problem():
    generator = torch.Generator().manual_seed(2)
    shapes = [(4, 3), (3, 2), (4, 2)]
    return [torch.randn(AGENTS, *shape, generator=generator).double() for shape in shapes]


def factorise(rank, steps=10):
    dictionary, codes, data = (stack[rank].clone() for stack in factorisation_problem())
    optimizer = pdopt.DictionaryPDA(
        dictionary.requires_grad_(),
        codes.requires_grad_(),
        data,
        rising,
        gamma=0.05,
        sparsity=0.1,
        tau=1.5,
        topology=GRAPH,
        sync_init=False,
    )
    for _ in range(steps):
        optimizer.step()
    optimizer.close()
    return dictionary.detach(), codes.detach()


@pytest.mark.parametrize(
    "launch", [pdopt.simulate, pytest.param(processes, marks=pytest.mark.slow)]
)
def test_dictionary_pda(launch):
    x, y, z = factorisation_problem()
    multiplier = torch.zeros(len(dense.A), 12).double()
    for step in range(1, 11):
        beta, theta = rising(step), (x @ y - z).square().sum(dim=(1, 2), keepdim=True)
        rate, start = 1 / (x.square().sum(dim=(1, 2), keepdim=True) + theta), y
        for _ in range(1500):
            y = dense.soft(y - rate * (x.mT @ (x @ y - z) + theta * (y - start)), rate * 0.1)
            y = y / (y.norm(dim=1, keepdim=True) / 1.5**0.5).clamp(min=1)
        linear = dense.A.T @ multiplier - beta * dense.B.T @ dense.B @ x.flatten(1)
        system = y @ y.mT + (0.1 + 2 * beta * dense.DEGREES[:, None, None]) * torch.eye(3)
        x = (z @ y.mT - linear.view_as(x)) @ system.inverse()
        multiplier = multiplier + beta * dense.A @ x.flatten(1)
    dictionaries, codes = map(torch.stack, zip(*launch(factorise, AGENTS), strict=True))
    torch.testing.assert_close((dictionaries, codes), (x, y), atol=1e-6, rtol=0)
