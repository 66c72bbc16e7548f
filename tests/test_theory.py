"""The bounds are checked against the conditions that they are derived from."""

from functools import partial

import pytest
import torch
from support import dense
from support.problem import AGENTS, GRAPH, STARTS

import torch_pdopt as pdopt
from torch_pdopt import metrics, theory
from torch_pdopt.prox import NonNegative
from torch_pdopt.topology import Topology

TOPOLOGY = Topology(GRAPH, AGENTS)
SIGMA = float(torch.linalg.eigvalsh(dense.A.T @ dense.A)[1])
SIGNLESS = float(torch.linalg.matrix_norm(dense.B, 2) ** 2)
L = 2.5


def test_prox_pda_beta_is_where_descent_begins():
    beta, c = theory.prox_pda_beta(L, TOPOLOGY), 4 * SIGNLESS / SIGMA
    assert (beta - L) / 2 - 2 * L**2 / (beta * SIGMA) - c * L == pytest.approx(0, abs=1e-9)


def test_zone_m_rho_is_the_root_of_its_quadratic():
    rho, b = theory.zone_m_rho(L, TOPOLOGY), -L * (L + 24 * SIGNLESS / SIGMA + 1) - 3
    assert 2 * rho**2 + b * rho - 12 * L**2 / SIGMA == pytest.approx(0, abs=1e-6)


@pytest.mark.parametrize("alpha", [0.5, 1, 1.9])
def test_nestt_e_eta_is_where_c_turns_negative(alpha):
    eta, share = theory.nestt_e_eta(L, 4, alpha), L / 4
    c = share**2 / (alpha * eta) - (eta - share) / 2 + (1 - alpha) / alpha * share
    assert c == pytest.approx(0, abs=1e-12)


def test_star_parameters():
    assert theory.nestt_g_parameters([2, 8]) == ([1 / 3, 2 / 3], [9, 18], pytest.approx(1 / 27))
    assert theory.nestt_g_parameters([2, 8], [0.5, 0.5]).eta == pytest.approx([24, 24])
    assert theory.zone_s_parameters([1, 4]).eta == pytest.approx([16.5, 33])


def test_closed_forms():
    assert theory.pprox_pda_rho(2, tau=0.5) == 10
    expected = {"c": 10 / 6, "p": 0.4, "alpha": 1 / 360, "beta": 0.25 / (1536 * 10 * 0.75 + 3)}
    assert theory.compressed_pd_parameters(
        2, Topology("complete", 10), 0.5, smooth=False
    ) == pytest.approx(expected)


def test_metrics():
    violation = float((dense.A @ STARTS).square().sum())
    assert metrics.constraint_violation(STARTS, TOPOLOGY) == pytest.approx(violation)
    assert metrics.optimality_gap(STARTS, torch.ones(AGENTS, 7), TOPOLOGY) == pytest.approx(
        175 + violation
    )
    point, gradient = torch.tensor([0.0, 1.0]), torch.tensor([5.0, 2.0])
    assert metrics.proximal_gradient_gap(point, gradient, NonNegative(), 0.25) == 4


@pytest.mark.parametrize(("tau", "gamma"), [(0.3, 0), (4, 0.5), (100, 30)])
def test_the_factorisation_bound_is_where_its_conditions_begin_to_hold(tau, gamma):
    ring = Topology("ring", 6)
    sigma, c = ring.algebraic_connectivity, 4 * ring.signless_norm / ring.algebraic_connectivity
    d = torch.logspace(0, 6, 200_000, dtype=torch.float64)

    def satisfiable(beta):
        first = (beta + 2 * gamma) / 2 - 8 * (tau**2 + 4 * gamma**2) / (beta * sigma) > c * d / 2
        others = [1 / 2 - 8 * t / (sigma * beta) > c * t / d for t in (1, tau)]
        return bool((first & others[0] & others[1]).any())

    bound = theory.dictionary_pda_beta(ring, tau, gamma)
    assert [satisfiable(factor * bound) for factor in (0.999, 1.001)] == [False, True]


@pytest.mark.parametrize("accuracy", [0.5, 0.02])
def test_pprox_pdas_parameters_reach_the_accuracy(accuracy):
    settings, x = theory.pprox_pda_parameters(1, accuracy), torch.zeros(2, requires_grad=True)
    assert (
        settings["rho"]
        >= settings["beta"]
        >= theory.pprox_pda_rho(1, settings["rho"] * settings["gamma"])
    )
    optimizer = pdopt.ConstrainedPDA([x], lambda: x[:1] - x[1:], **settings)
    for _ in range(100):
        x.grad = x.detach() - torch.tensor([1.0, -1.0])
        optimizer.step()
    assert 0 < (x[0] - x[1]) ** 2 < accuracy


@pytest.mark.parametrize(
    "options", [{}, {"one_peer": True}, {"compressor": pdopt.compress.Quantize(4)}]
)
@pytest.mark.filterwarnings("ignore:mixing > 1")
def test_the_mixing_limit_is_where_the_constructor_begins_to_refuse(options):
    def build(mixing, rank):
        params = [torch.zeros(3, requires_grad=True)]
        pdopt.SPPDM(params, 0.1, mixing=mixing, dual=0.1, overlap=False, **options)

    limit = theory.mixing_limit(Topology("ring", 5), **options)
    pdopt.simulate(partial(build, limit), 5)
    with pytest.raises(ValueError, match="unstable"):
        pdopt.simulate(partial(build, limit + 0.01), 5)


def test_no_mixing_is_stable_with_a_coarse_compressor():
    assert theory.mixing_limit(TOPOLOGY, pdopt.compress.Sign()) == 0
