"""PProx-PDA's own ``β``, weighted edges, and the randomly drawn output."""

from collections import Counter
from functools import partial

import networkx as nx
import pytest
import torch
from support import dense
from support.launch import processes, simulated_outcomes
from support.problem import AGENTS, GRAPH, STARTS, STEPS, gradient, gradients, trajectory
from support.table import TABLE, WORLD, Net, step, weights

import torch_pdopt as pdopt

WEIGHTED = GRAPH.copy()
nx.set_edge_attributes(
    WEIGHTED, {edge: 0.5 + i / 4 for i, edge in enumerate(GRAPH.edges)}, "weight"
)
STRENGTHS = torch.tensor([WEIGHTED.edges[edge]["weight"] for edge in GRAPH.edges]).double()
ON_WEIGHTS = {"topology": WEIGHTED, "edge_weight": "weight", "sync_init": False}


def algorithm_5(a, rho, gamma, proximal, x=STARTS, force=gradients):
    """The subproblem is solved as a whole, with the matrix ``proximal = βBᵀB``."""
    multiplier = torch.zeros(len(a), *x.shape[1:], dtype=torch.float64)
    for _ in range(STEPS):
        kept = (1 - rho * gamma) * multiplier
        x = torch.linalg.solve(rho * a.T @ a + proximal, proximal @ x - force(x) - a.T @ kept)
        multiplier = kept + rho * a @ x
        yield x


def learning_rate_form(lr):
    sums = dense.B.T @ STRENGTHS
    laplacian = dense.A.T @ (STRENGTHS / (2 * (dense.B * sums).amax(dim=1))).diag() @ dense.A
    x, dual = STARTS, torch.zeros_like(STARTS)
    for _ in range(STEPS):
        dual = dual + laplacian @ x / lr
        x = x - lr * (gradients(x) + dual) - laplacian @ x
        yield x


ROOTS = STRENGTHS.sqrt()[:, None]
CASES = {
    "beta": (
        partial(
            pdopt.PProxPDA.from_paper, rho=3, gamma=0.01, beta=1.5, topology=GRAPH, sync_init=False
        ),
        partial(algorithm_5, dense.A, 3, 0.01, 1.5 * dense.EYE + 3 * dense.B.T @ dense.B),
    ),
    "weights": (
        partial(pdopt.PProxPDA.from_paper, rho=3, gamma=0.01, **ON_WEIGHTS),
        partial(algorithm_5, ROOTS * dense.A, 3, 0.01, 3 * (ROOTS * dense.B).T @ (ROOTS * dense.B)),
    ),
    "weights and lr": (
        partial(pdopt.ProxGPDA, lr=0.1, **ON_WEIGHTS),
        partial(learning_rate_form, 0.1),
    ),
}


def all_cases(rank):
    return [
        trajectory(rank, lambda params, _, build=build: build(params))
        for build, _ in CASES.values()
    ]


@pytest.mark.parametrize("launch", [pdopt.simulate, processes])
def test_matches_the_dense_statement(launch):
    for (_, stated), *per_rank in zip(CASES.values(), *launch(all_cases, AGENTS), strict=True):
        expected = torch.stack(list(stated()))
        torch.testing.assert_close(torch.stack(per_rank, dim=1), expected, atol=1e-10, rtol=0)


def test_constrained_pda_with_its_own_beta():
    x, a = STARTS[0].clone().requires_grad_(), STARTS[1:3]
    optimizer = pdopt.ConstrainedPDA([x], lambda: a @ x, 2, 0.01, beta=5)
    proximal = (5 + 2 * torch.linalg.matrix_norm(a, 2) ** 2) * torch.eye(
        len(x)
    ).double() - 2 * a.T @ a
    for expected in algorithm_5(a, 2, 0.01, proximal, STARTS[0], partial(gradient, 0)):
        x.grad = gradient(0, x.detach())
        optimizer.step()
        torch.testing.assert_close(x.detach(), expected, atol=1e-10, rtol=0)


def test_weights_that_go_unused_get_a_warning():
    with pytest.warns(UserWarning, match="pass edge_weight='weight'"):
        assert pdopt.topology.Topology(WEIGHTED, AGENTS).strengths == [2, 3, 2, 4, 1]


@pytest.mark.parametrize(
    ("weight", "cause"),
    [
        (None, "has weight=None"),
        (0, "positive"),
        ("2", "positive"),
        (float("nan"), "positive"),
        (7, "differ in topology"),
    ],
)
def test_a_bad_weight_is_named_on_every_rank(weight, cause):
    def agent(rank):
        graph = WEIGHTED.copy()
        if rank == 1:
            graph.edges[0, 1]["weight"] = weight
        pdopt.SPPDM(Net().parameters(), 0.1, topology=graph, edge_weight="weight")

    assert all(cause in str(error) for error in simulated_outcomes(agent, AGENTS))


@pytest.mark.parametrize("name", ["NESTTG", "ZONEM", "SPPDM"])
def test_all_ranks_keep_the_iterate_of_one_step(name):
    def agent(rank):
        model, iterates = Net(), []
        optimizer = TABLE[name](model.parameters())
        output = pdopt.RandomIterate(optimizer, seed=3)
        for _ in range(9):
            step(model, optimizer, rank)
            optimizer.eval()
            iterates.append(weights(model))
            optimizer.train()
        restored = pdopt.RandomIterate(optimizer)
        restored.load_state_dict(output.state_dict())
        restored.apply()
        assert torch.equal(weights(model), iterates[output.step - 1])
        return output.step

    (drawn,) = set(pdopt.simulate(agent, WORLD))
    assert drawn < 9


def test_the_draw_is_uniform():
    optimizer = pdopt.ProxGPDA([torch.zeros(1, requires_grad=True)], 0.1)
    outputs = [pdopt.RandomIterate(optimizer, seed) for seed in range(600)]
    with pytest.raises(RuntimeError, match="no step has been taken"):
        outputs[0].apply()
    for _ in range(4):
        optimizer.step()
    counts = Counter(output.step for output in outputs)
    assert [counts[step] for step in range(1, 5)] == pytest.approx([150] * 4, abs=35)
