"""``delay=``: against a dense statement, where it ends up, what it sends, and how it is saved."""

import math
from functools import partial

import pytest
import torch
import torch.distributed as dist
from support import dense_delayed, wide
from support.dense_delayed import ROW
from support.dense_pairwise import four_bits
from support.launch import processes, simulated_outcomes
from support.problem import AGENTS, GRAPH, flat
from support.table import duals

import torch_pdopt as pdopt
from torch_pdopt._core.pairwise.staleness import DelayedRounds, stable_weight
from torch_pdopt.compress import Cast, Quantize
from torch_pdopt.prox import L1

PHASES = 3
_generator = torch.Generator().manual_seed(0)
STARTS, TARGETS = torch.randn(2, AGENTS, PHASES * ROW, generator=_generator, dtype=torch.float64)
CURVATURES = torch.rand(STARTS.shape, generator=_generator, dtype=torch.float64) + 0.5
RATES = [0.02 * math.sin(math.pi * t / 50) ** 2 for t in range(50)]
SGD = partial(pdopt.PairwiseSGD, lr=0.02, momentum=0.9)
ADAMW = partial(pdopt.PairwiseAdamW, lr=0.01, weight_decay=0, moment_interval=3)
each_topology = pytest.mark.parametrize("topology", ["ring", "all"])


def gradients(x, ranks=slice(None)):
    """Of unequal least-squares problems."""
    return CURVATURES[ranks] * (x - TARGETS[ranks])


def trajectory(method, rank, rates=RATES, **settings):
    params = [part.clone().requires_grad_() for part in STARTS[rank].split(ROW)]
    optimizer, path = method(params, sync_init=False, interval=PHASES, **settings), []
    for lr in rates:
        optimizer.param_groups[0]["lr"] = lr
        for param, part in zip(
            params, gradients(flat(params).detach(), rank).split(ROW), strict=True
        ):
            param.grad = part
        optimizer.step()
        path.append(flat(params).detach())
    optimizer.close()
    return torch.stack(path), duals(optimizer)


CASES = [
    (method, {"topology": topology, "delay": delay, "compressor": compressor})
    for method in (SGD, ADAMW)
    for topology, delay, compressor in [
        ("ring", 1, Quantize(4)),
        ("ring", 2, None),
        (GRAPH, 3, Quantize(4)),
        ("all", 1, Quantize(4)),
        ("all", 2, None),
        ("all", 3, Quantize(4)),
    ]
]


def weight_of_a_round(delay, gain, matchings):
    weight = stable_weight(DelayedRounds(PHASES, delay, 0.9, gain, 0.05, matchings > 1))
    assert delay == 1 or weight < 1
    return weight


def run_cases(cases, rank):
    return [trajectory(method, rank, **settings) for method, settings in cases]


@pytest.mark.slow
@pytest.mark.parametrize(("launch", "cases"), [(pdopt.simulate, CASES), (processes, CASES[::5])])
def test_matches_the_dense_statement_and_the_duals_cancel(launch, cases):
    results = launch(partial(run_cases, cases), AGENTS)
    for (method, settings), *ours in zip(cases, *results, strict=True):
        expected = dense_delayed.iterates(
            *(STARTS, gradients, RATES, settings["topology"]),
            adam=method is ADAMW,
            interval=PHASES,
            delay=settings["delay"],
            compress=settings["compressor"] and four_bits,
            gamma=partial(weight_of_a_round, settings["delay"]),
            period=3,
        )
        paths, mu = (torch.stack(each, dim=-2) for each in zip(*ours, strict=True))
        torch.testing.assert_close(paths, torch.stack(list(expected)), atol=1e-9, rtol=0)
        assert mu.sum(0).abs().max() < 1e-11 * mu.abs().max()


@pytest.mark.slow
@each_topology
def test_four_bits_reach_the_optimum_of_unequal_problems(topology):
    settings = {"topology": topology, "delay": 2, "momentum": 0.5, "dual": 0.5}
    paths = pdopt.simulate(partial(trajectory, SGD, rates=[0.05] * 500, **settings), 4)
    optimum = (CURVATURES * TARGETS)[:4].sum(0) / CURVATURES[:4].sum(0)
    assert max((path[-1] - optimum).norm() for path, _ in paths) < 1e-3


@each_topology
def test_a_prox_finds_the_same_solution_as_without_a_delay(topology):
    settings = {"topology": topology, "momentum": 0.5, "dual": 0.5, "prox": L1(0.3)}
    at_once, delayed = (
        pdopt.simulate(partial(trajectory, SGD, rates=[0.05] * 250, delay=d, **settings), 2)[0][0]
        for d in (0, 2)
    )
    assert 0.2 < (delayed[-1] == 0).double().mean() < 0.8
    torch.testing.assert_close(delayed[-1], at_once[-1], atol=0.02, rtol=0)


@each_topology
def test_a_small_model_spreads_its_traffic_over_the_steps(topology):
    def agent(rank):
        model = torch.nn.Sequential(*(torch.nn.Linear(64, 64) for _ in range(5)))
        optimizer, sent = SGD(model.parameters(), topology=topology, interval=8, delay=1), []
        for _ in range(18):
            optimizer.zero_grad()
            model(torch.randn(64)).square().mean().backward()
            optimizer.step()
            sent.append(optimizer.stats.bytes_sent)
        return torch.tensor(sent[9:]).diff()

    sizes = pdopt.simulate(agent, 2)[0]
    assert sizes.max() < 1.3 * sizes.min()


def build(seed=0, **settings):
    model = wide.network(seed, torch.float32)
    groups = [{"params": [p], "lr": 0.01 / (1 + i % 2)} for i, p in enumerate(model.parameters())]
    return model, ADAMW(groups, **{"interval": 4, "delay": 3, "deflation": 2, **settings})


@pytest.mark.slow
@pytest.mark.filterwarnings("error")
@pytest.mark.usefixtures("nccl_rules")
@pytest.mark.parametrize(
    ("topology", "compressor"),
    [("ring", Quantize(4)), ("ring", None), ("all", Quantize(4)), ("all", Cast())],
    ids=str,
)
def test_a_checkpoint_resumes_exactly_and_changes_nothing(topology, compressor, tmp_path):
    def agent(stops, rank):
        (model, optimizer), done = build(topology=topology, compressor=compressor), 0
        for stop in stops:
            wide.train(model, optimizer, rank, stop - done, done)
            pdopt.save_checkpoint(tmp_path, model, optimizer)
            if stop % 2:
                model, optimizer = build(seed=1, topology=topology, compressor=compressor)
                pdopt.load_checkpoint(tmp_path, model, optimizer)
            done = stop
        return wide.train(model, optimizer, rank, 18 - done, done), optimizer.stats.bytes_sent

    straight, resumed = (pdopt.simulate(partial(agent, s), 3) for s in ([], [1, 4, 5, 11, 12, 13]))
    torch.testing.assert_close(resumed, straight, atol=0, rtol=0)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("topology", "delays"), [("ring", (3, 0)), ("ring", (0, 3)), ("all", (3, 1))]
)
def test_a_run_can_go_on_with_another_delay(topology, delays, tmp_path):
    def agent(rank):
        model, optimizer = build(topology=topology, delay=delays[0])
        wide.train(model, optimizer, rank, 6)
        pdopt.save_checkpoint(tmp_path, model, optimizer)
        model, optimizer = build(topology=topology, delay=delays[1])
        pdopt.load_checkpoint(tmp_path, model, optimizer)
        before = optimizer.consensus_error()
        for group in optimizer.param_groups:
            group["lr"] = 0.0
        wide.train(model, optimizer, rank, 48)
        assert optimizer.consensus_error() < before / 10
        return duals(optimizer)

    mu = torch.stack(pdopt.simulate(agent, 4))
    assert mu.sum(0).abs().max() < 1e-4 * mu.abs().max()


def step_while_the_others_are_away(topology, rank):
    model, optimizer = build(topology=topology, timeout=30, delay=4)
    wide.train(model, optimizer, rank, 8)
    for turn in range(2):  # Each rank steps while the other is held at the barrier.
        if turn == rank:
            wide.train(model, optimizer, rank, 1)
        dist.barrier()
    optimizer.close()
    return optimizer.consensus_error()


@pytest.mark.slow
@each_topology
def test_a_step_does_not_wait_for_its_own_round(topology):
    assert processes(partial(step_while_the_others_are_away, topology), 2)[0] > 0


@pytest.mark.parametrize(
    ("settings", "words"),
    [
        ({"delay": -1}, "delay must be a non-negative integer"),
        ({"delay": 5}, "delay=5 is above interval=4"),
        ({"delay": 2}, "differ in delay"),
        ({"moment_interval": 5}, "differ in moment_interval"),
        ({"rounds": 2}, "drop rounds= or delay="),
        ({"step_in_backward": True}, "drop step_in_backward"),
    ],
)
def test_a_bad_setting_on_one_rank_is_refused_on_all(settings, words):
    for error in simulated_outcomes(lambda rank: build(**(settings if rank else {})), 2):
        assert isinstance(error, ValueError)
        assert words in str(error)


@pytest.mark.slow
@each_topology
@pytest.mark.usefixtures("traced_only")
def test_compiled_code_agrees(topology):
    agent = partial(trajectory, ADAMW, rates=RATES[:12], topology=topology, delay=2)
    eager, compiled = (pdopt.simulate(partial(agent, compile=c), 2) for c in (False, True))
    torch.testing.assert_close(compiled, eager, atol=1e-9, rtol=0)
