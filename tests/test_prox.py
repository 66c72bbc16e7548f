"""Each operator is checked against the definition: no other point may score better."""

import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st

import torch_pdopt as pdopt
from torch_pdopt import prox


def indicator(feasible):
    return torch.where(feasible, 0.0, torch.inf)


def mcp(u, weight=0.7, gamma=2.0):
    size = u.abs().clamp(max=gamma * weight)
    return weight * size - size**2 / (2 * gamma)


def scad(u, weight=0.7, gamma=2.5):
    size = u.abs().clamp(max=gamma * weight)
    return weight * size - (size - weight).clamp(min=0) ** 2 / (2 * (gamma - 1))


ELEMENTWISE = {
    prox.L1(0.7): lambda u: 0.7 * u.abs(),
    prox.ElasticNet(0.7, 0.4): lambda u: 0.7 * u.abs() + 0.2 * u**2,
    prox.NonNegative(): lambda u: indicator(u >= 0),
    prox.Box(-0.5, 1.0): lambda u: indicator((u >= -0.5) & (u <= 1)),
    prox.MCP(0.7, 2.0): mcp,
    prox.SCAD(0.7, 2.5): scad,
}


def in_fantope(u):
    eigenvalues = torch.linalg.eigvalsh(u)
    symmetric = (u - u.T).abs().max() < 1e-9
    return (
        symmetric & ((eigenvalues - 0.5).abs().max() < 0.5 + 1e-9) & ((u.trace() - 2).abs() < 1e-9)
    )


CONVEX = {
    prox.GroupLasso(0.7): lambda u: 0.7 * u.norm(),
    prox.GroupLasso(0.7, dim=0): lambda u: 0.7 * u.norm(dim=1).sum(),
    prox.L2Ball(1.5): lambda u: indicator(u.norm() <= 1.5 + 1e-9),
    prox.L1Ball(1.5): lambda u: indicator(u.abs().sum() <= 1.5 + 1e-9),
    prox.Fantope(2): lambda u: indicator(in_fantope(u)),
}
SEEDS, STEP_SIZES = st.integers(0, 999), st.sampled_from([0.0, 0.1, 1.0, 1.5, 2.0, 5.0])


def normal(seed, *shape):
    return torch.randn(*shape, generator=torch.Generator().manual_seed(seed), dtype=torch.float64)


@pytest.mark.parametrize("operator", ELEMENTWISE, ids=repr)
@given(seed=SEEDS, step_size=STEP_SIZES)
def test_elementwise_operators_beat_a_grid_search(operator, seed, step_size):
    v = 2 * normal(seed, 20, 1)

    def score(u):
        return (step_size + 1e-12) * ELEMENTWISE[operator](u) + (u - v) ** 2 / 2

    best = score(torch.linspace(-10, 10, 4001, dtype=torch.float64)).amin(dim=1, keepdim=True)
    assert (score(operator(v, step_size)) <= best + 1e-9).all()


@pytest.mark.parametrize("operator", CONVEX, ids=repr)
@given(seed=SEEDS, step_size=STEP_SIZES, scale=st.sampled_from([0.0, 0.05, 1.0, 30.0]))
def test_convex_operators_meet_the_optimality_condition(operator, seed, step_size, scale):
    v, penalty = scale * normal(seed, 4, 4), CONVEX[operator]
    u = operator(v, step_size)
    assert penalty(u).isfinite()
    for noise in normal(seed + 1, 10, 4, 4):
        other = operator(v + noise, 1.0)  # some other feasible point
        assert ((v - u) * (other - u)).sum() <= step_size * (penalty(other) - penalty(u)) + 1e-7


def test_scopes_in_an_optimizer():
    params = [
        torch.ones(4, dtype=dtype, requires_grad=True) for dtype in [torch.float, torch.double] * 2
    ]
    matrix, shapes = torch.ones(2, 3, requires_grad=True), []

    def own(tensor, step_size):
        shapes.append(tuple(tensor.shape))
        return tensor - step_size

    groups = [
        {"params": params[:2], "prox": prox.L2Ball(1.0)},
        {"params": params[2:]},
        {"params": [matrix], "prox": own, "lr": 0.25},
    ]
    pdopt.ProxGPDA(groups, lr=0.5, prox=prox.GroupLasso(2.0)).step()
    assert torch.cat(params[:2]).norm().item() == pytest.approx(1)
    assert [param.norm().item() for param in params[2:]] == pytest.approx([1, 1])
    assert shapes == [(2, 3)]
    assert (matrix == 0.75).all()


@pytest.mark.parametrize(
    "build",
    [
        lambda: prox.L1(-1),
        lambda: prox.Box(1, 0),
        lambda: prox.SCAD(1, 2),
        lambda: prox.L2Ball(float("nan")),
    ],
)
def test_impossible_settings(build):
    with pytest.raises(ValueError, match="needs"):
        build()


@pytest.mark.parametrize("operator", ELEMENTWISE, ids=repr)
@given(seed=SEEDS)
def test_each_element_may_have_a_step_of_its_own(operator, seed):
    values, steps = 3 * normal(seed, 12), normal(seed + 1, 12).square() * 2
    one_by_one = [operator(value, float(step)) for value, step in zip(values, steps, strict=True)]
    torch.testing.assert_close(operator(values, steps), torch.stack(one_by_one))
