"""``links=``: against dense statements, where it ends up, what it sends, and what it refuses."""

import math
import re
import warnings
from functools import partial

import networkx as nx
import pytest
import torch
from support import dense
from support.dense_pairwise import four_bits, matchings
from support.launch import processes, simulated_outcomes
from support.problem import AGENTS, FEATURES, GRAPH, SIZE, STARTS, TARGETS
from support.saving import resume, save_at
from support.table import ON_GRAPHS, TABLE, Net, assert_duals_cancel, duals, train

import torch_pdopt as pdopt
from torch_pdopt.compress import Quantize
from torch_pdopt.topology import FailingLinks, Topology

LINKS = FailingLinks(0.2)
EDGES = [tuple(row.nonzero()[:, 0].tolist()) for row in dense.A]
WEIGHTS = 1 / (2 * (dense.B * dense.DEGREES).amax(dim=1, keepdim=True))
CURVATURES, SLOPES = FEATURES.mT @ FEATURES / 12, (FEATURES.mT @ TARGETS[..., None] / 12)[..., 0]


def gradients(x):
    return (CURVATURES @ x[..., None])[..., 0] - SLOPES


def overlapped(compress, lr, dual, lookahead=0.0, heavy_ball=0.0):
    """Each edge holds a replica of each of its ends, which moves only while it is up."""
    x = previous = STARTS
    mu = m = torch.zeros_like(x)
    low, high = torch.tensor(EDGES).T
    lows, highs, up, step = x[low], x[high], torch.ones(len(EDGES), 1), 0
    while True:
        flows = up * WEIGHTS * (lows - highs)
        disagreement = torch.zeros_like(x).index_add(0, low, flows).index_add(0, high, -flows)
        s = x + lookahead * (x - previous)
        mu = mu + dual * (1 - lookahead) / lr * disagreement
        m = heavy_ball * m + gradients(s)
        previous, x, step = x, s - lr * (m + mu) - disagreement, step + 1
        up = torch.tensor([[float(edge in LINKS(step))] for edge in EDGES])
        lows, highs = lows + up * compress(x[low] - lows), highs + up * compress(x[high] - highs)
        yield x


def pairwise(compress, lr, dual, momentum):
    partners = matchings(GRAPH, AGENTS)
    gain = min(1 / len(partners), 4 / len(partners) ** 2) / lr
    x, references, step = STARTS, {}, 0
    b = mu = torch.zeros_like(x)
    while True:
        b = momentum * b + gradients(x) + mu
        x, p, step = x - lr * b, torch.zeros_like(x), step + 1
        for i, j in enumerate(partners[(step - 1) % len(partners)].tolist()):
            if i < j and (i, j) in LINKS(step):
                reference = references.get((i, j), 0)
                q = x[[i, j]] - reference
                q = compress(q) if (i, j) in references else q
                p[i], p[j] = (q[0] - q[1]) / 2, (q[1] - q[0]) / 2
                references[i, j] = reference + q.mean(0)
        x, b, mu = x - p, b + gain * p, mu + dual * (1 - momentum) * gain * p
        yield x


METHODS = {
    "SPPDM": (
        partial(pdopt.SPPDM, lr=0.05, momentum=0.6, dual=0.5),
        partial(overlapped, lr=0.05, dual=0.5, lookahead=0.6),
    ),
    "ProxGPDA": (
        partial(pdopt.ProxGPDA, lr=0.15, dual=0.4),
        partial(overlapped, lr=0.15, dual=0.4),
    ),
    "CompressedPD": (
        partial(pdopt.CompressedPD, lr=0.06, momentum=0.5, dual=0.2),
        partial(overlapped, lr=0.06, dual=0.2, heavy_ball=0.5),
    ),
    "PairwiseSGD": (
        partial(pdopt.PairwiseSGD, lr=0.05, momentum=0.5, dual=0.5),
        partial(pairwise, lr=0.05, dual=0.5, momentum=0.5),
    ),
}
CASES = [(name, bits) for name in METHODS for bits in (None, 4)]


def run(name, bits, steps, rank):
    """The iterate after 30 steps and after the last."""
    x = STARTS[rank].clone().requires_grad_()
    graph = {"topology": Topology(GRAPH, AGENTS), "links": LINKS, "sync_init": False}
    optimizer = METHODS[name][0]([x], compressor=bits and Quantize(bits), **graph)
    found = []
    for step in range(1, steps + 1):
        x.grad = CURVATURES[rank] @ x.detach() - SLOPES[rank]
        optimizer.step()
        if step in (30, steps):
            optimizer.eval()
            found.append(x.detach().clone())
            optimizer.train()
    optimizer.close()
    return found


def assert_matches(name, bits, found):
    iterates = METHODS[name][1](four_bits if bits else lambda v: v)
    expected = [next(iterates) for _ in range(30)][-1]
    torch.testing.assert_close(
        torch.stack([each[0] for each in found]), expected, atol=1e-9, rtol=0
    )


@pytest.mark.slow
@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize(("name", "bits"), CASES)
def test_it_matches_the_dense_statement_and_reaches_the_optimum(name, bits):
    found = pdopt.simulate(partial(run, name, bits, 400 if name == "PairwiseSGD" else 200), AGENTS)
    assert_matches(name, bits, found)
    optimum = torch.linalg.solve(CURVATURES.sum(0), SLOPES.sum(0))
    assert max((last - optimum).abs().max() for _, last in found) < 5e-4


def run_every_case(rank):
    return [run(name, bits, 30, rank) for name, bits in CASES]


@pytest.mark.slow
def test_across_gloo_processes():
    for case, *found in zip(CASES, *processes(run_every_case, AGENTS), strict=True):
        assert_matches(*case, found)


ON_EDGES = [name for name in ON_GRAPHS if "-all" not in name and "-rounds" not in name]


@pytest.mark.usefixtures("nccl_rules")
@pytest.mark.parametrize("name", ON_EDGES)
def test_a_link_that_is_down_carries_nothing_and_the_duals_still_cancel(name):
    def links(step):
        return [] if 13 <= step <= 16 else [e for e in [(0, 1), (2, 1), (0, 2)] if e in LINKS(step)]

    def agent(rank):
        model = Net()
        optimizer = TABLE[name](model.parameters(), links=links)
        train(model, optimizer, rank, 12)
        before = optimizer.stats.bytes_sent
        train(model, optimizer, rank, 4)
        assert optimizer.stats.bytes_sent == before
        train(model, optimizer, rank, 6)
        assert optimizer.stats.bytes_sent > before
        return duals(optimizer)

    found = pdopt.simulate(agent, 3)
    if name != "CHOCO":
        assert_duals_cancel(found)


@pytest.mark.parametrize(
    "name", ["SPPDM", "SPPDM-step-first", "PDAdam", "PairwiseAdamW", "PairwiseSGD-delayed"]
)
def test_a_run_resumes_exactly(name, tmp_path):
    links = FailingLinks(0.25, seed=1)
    straight = pdopt.simulate(partial(save_at, tmp_path, [7], name, links=links), 3)
    resumed = pdopt.simulate(partial(resume, tmp_path, name, links=links), 3)
    torch.testing.assert_close(resumed, straight, atol=0, rtol=0)


def test_a_schedule_may_end_with_the_run_and_outlast_one_comparison():
    schedule = [nx.path_graph(2)] * 300

    def agent(rank):
        x = torch.zeros(1, requires_grad=True)
        optimizer = pdopt.ProxGPDA([x], 0.1, links=lambda step: schedule[step - 1])
        for _ in schedule:
            x.grad = x.detach() - rank
            optimizer.step()
        with pytest.raises(IndexError):
            optimizer.step()
        return x.item()

    assert pdopt.simulate(agent, 2) == pytest.approx([0.5, 0.5])


@pytest.mark.parametrize("method", [partial(pdopt.ProxGPDA, lr=0.1), pdopt.PairwiseSGD])
@pytest.mark.parametrize(
    ("options_of", "cause"),
    [
        (lambda rank: {"links": FailingLinks(0.2, seed=rank)}, "differ in the links of step"),
        (lambda rank: {"links": lambda t: [(0, 1)] * (t < 300 or rank)}, "the links of step 300"),
        (lambda rank: {"links": LINKS if rank else None}, "differ in whether links="),
        (lambda rank: {"links": lambda _: [(0, 2)]}, "(0, 2) for step 1, which is no edge"),
        (lambda rank: {"links": 0.2}, "links must be a function"),
        (lambda rank: {"topology": Topology("ring", 5)}, "5 nodes but the world size is 4"),
        (lambda rank: {"topology": "all", "links": LINKS}, "is no graph"),
    ],
)
def test_bad_input_is_named_on_every_rank(method, options_of, cause):
    def agent(rank):
        x = torch.zeros(SIZE, requires_grad=True)
        x.grad = torch.ones(SIZE)
        optimizer = method([x], **options_of(rank))
        for _ in range(300):
            optimizer.step()

    for error in simulated_outcomes(agent, 4):
        assert isinstance(error, ValueError | TypeError)
        assert cause in str(error)


@pytest.mark.parametrize(("share", "mixing", "warns"), [(0.2, 1, 0), (0.5, 1, 1), (0.5, 0.4, 0)])
def test_it_warns_where_failures_resonate_with_the_momentum(share, mixing, warns):
    def build(rank):
        pdopt.SPPDM(Net().parameters(), 0.01, mixing=mixing, links=FailingLinks(share))

    with warnings.catch_warnings(record=True, action="always") as caught:
        pdopt.simulate(build, 4)
    assert any("resonate" in str(each.message) for each in caught) == warns


def on_a_quadratic(options, rank):
    x = torch.zeros(1, dtype=torch.float64, requires_grad=True)
    optimizer = pdopt.ProxGPDA([x], lr=0.02, **options)
    for step in range(400):
        x.grad = x.detach() - (rank - 1.5) + math.sin(step * rank) / 100
        optimizer.step()
    return abs(x.item())


@pytest.mark.parametrize(
    "options",
    [
        {"links": FailingLinks(0.8)},
        {"links": lambda step: [] if step % 3 else nx.cycle_graph(4)},
        {"links": lambda step: [] if step > 260 and step % 3 else nx.cycle_graph(4)},
    ],
)
def test_it_warns_of_links_that_diverge_and_names_a_dual_that_does_not(options):
    with pytest.warns(UserWarning, match="links= are down") as caught:
        assert max(pdopt.simulate(partial(on_a_quadratic, options), 4)) > 1
    (warning,) = caught
    factor = int(re.search(r"divide dual by (\d+)", str(warning.message))[1])
    with warnings.catch_warnings(action="error"):
        assert (
            max(pdopt.simulate(partial(on_a_quadratic, {**options, "dual": 1 / factor}), 4)) < 0.1
        )


def test_a_rank_asks_only_about_its_own_edges():
    asked = set()

    class AllUp:
        def __contains__(self, edge):
            return not asked.add((pdopt.agents.rank(), edge))

    pdopt.simulate(lambda _: pdopt.agents.Neighbors(links=lambda step: AllUp()), 6)
    assert len(asked) == 12
    assert all(rank in edge for rank, edge in asked)


@pytest.mark.parametrize("down", [1, 2, 3, 4])
def test_a_phase_that_misses_its_first_meeting_still_gets_a_reference(down):
    def agent(resumes, rank):
        torch.manual_seed(0)
        start = torch.randn(4, 512)
        params = [row.clone().requires_grad_() for row in start]
        options = {"interval": 4, "delay": 1, "links": lambda step: [(0, 1)] * (step != down)}
        optimizer = pdopt.PairwiseAdamW(params, 1e-3, weight_decay=0, **options)
        torch.manual_seed(rank + 1)
        for step in range(12):
            if resumes and step == 4:
                state = optimizer.state_dict()
                optimizer = pdopt.PairwiseAdamW(params, 1e-3, sync_init=False, **options)
                optimizer.load_state_dict(state)
            for param in params:
                param.grad = torch.randn(512)
            optimizer.step()
        return (torch.stack(params) - start).abs().max().item()

    moves = pdopt.simulate(partial(agent, False), 2)
    assert max(moves) < 2 * 12 * 1e-3
    assert pdopt.simulate(partial(agent, True), 2) == moves
