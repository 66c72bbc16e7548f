"""``topology="all"``: against a dense statement, against all-reduce, and beside the features."""

from functools import partial

import pytest
import torch
from support import dense_all_ranks, dense_pairwise, wide
from support.dense_deflation import Deflation
from support.dense_pairwise import BIASES, ROWS, SIZE, WIDTH
from support.launch import processes, simulated_outcomes
from support.least_squares import RATES
from support.memory import Recorder
from support.problem import flat
from support.table import duals

import torch_pdopt as pdopt
from torch_pdopt import _device
from torch_pdopt._core.pairwise import signal
from torch_pdopt.compress import Cast, Quantize, TopK

RANKS = 7
_generator = torch.Generator().manual_seed(1)
FEATURES = torch.randn(RANKS, 50, SIZE, generator=_generator, dtype=torch.float64) + 0.3
TARGETS = torch.randn(RANKS, 50, 1, generator=_generator, dtype=torch.float64) * 2
STARTS = torch.randn(RANKS, SIZE, generator=_generator, dtype=torch.float64)
SGD = partial(pdopt.PairwiseSGD, lr=0.05, momentum=0.9, topology="all")
ADAMW = partial(pdopt.PairwiseAdamW, lr=0.01, weight_decay=0, topology="all")
each_method = pytest.mark.parametrize("method", [SGD, ADAMW], ids=["sgd", "adamw"])


def gradients(x, ranks=slice(None)):
    return (FEATURES[ranks].mT @ (FEATURES[ranks] @ x[..., None] - TARGETS[ranks]))[..., 0] / 50


def trajectory(method, rank, rates=RATES, **settings):
    matrix, biases = STARTS[rank].split([ROWS * WIDTH, BIASES])
    params = [matrix.view(ROWS, WIDTH).clone().requires_grad_(), biases.clone().requires_grad_()]
    optimizer, path = method(params, sync_init=False, **settings), []
    for lr in rates:
        optimizer.param_groups[0]["lr"] = lr
        parts = gradients(flat(params).detach(), rank).split([ROWS * WIDTH, BIASES])
        for param, part in zip(params, parts, strict=True):
            param.grad = part.view_as(param)
        optimizer.step()
        path.append(flat(params).detach())
    return torch.stack(path), duals(optimizer)


VARIANTS = [
    ({"compressor": None}, None),
    ({"compressor": None, "deflation": 2, "interval": 3}, None),
    ({"deflation": 2}, dense_pairwise.four_bits),
    ({"compressor": Cast(), "interval": 2}, lambda v: v.bfloat16().double()),
]
CASES = [(method, *variant) for method in (SGD, ADAMW) for variant in VARIANTS]


def run_cases(cases, rank):
    return [trajectory(method, rank, **settings) for method, settings in cases]


@pytest.mark.slow
@pytest.mark.parametrize(("launch", "cases"), [(pdopt.simulate, CASES), (processes, CASES[1::5])])
def test_matches_the_dense_statement_and_the_duals_cancel(launch, cases):
    weight = torch.zeros(ROWS, WIDTH, dtype=torch.float64, requires_grad=True)
    start = pdopt.PairwiseSGD([weight], deflation=2).state[weight]["directions"].T
    results = launch(partial(run_cases, [case[:2] for case in cases]), RANKS)
    for (method, settings, compress), *ours in zip(cases, *results, strict=True):
        interval = settings.get("interval", 1)
        deflation = settings.get("deflation") and Deflation(start, RANKS, 1, interval=interval)
        stated = {"interval": interval, "compress": compress, "deflation": deflation}
        expected = dense_all_ranks.iterates(
            STARTS, gradients, RATES, adam=method is ADAMW, dual=0.05, **stated
        )
        paths, mu = (torch.stack(each, dim=-2) for each in zip(*ours, strict=True))
        torch.testing.assert_close(paths, torch.stack(list(expected)), atol=1e-9, rtol=0)
        assert mu.sum(0).abs().max() < 1e-11 * mu.abs().max()


def test_without_a_compressor_and_a_dual_it_is_all_reduce():
    def agent(rank):
        model = wide.network()
        ours = SGD(model.parameters(), dual=0, centering=0, compressor=None, weight_decay=0.01)
        return wide.train(model, ours, rank, 20)

    model = wide.network()
    central = torch.optim.SGD(model.parameters(), 0.05, 0.9, weight_decay=0.01)
    for step in range(20):
        central.zero_grad()
        (sum(wide.loss(model, rank, step) for rank in range(RANKS)) / RANKS).backward()
        central.step()
    expected = [wide.train(model, None, 0, 0)] * RANKS
    torch.testing.assert_close(pdopt.simulate(agent, RANKS), expected, atol=1e-10, rtol=0)


@pytest.mark.slow
def test_four_bits_every_fourth_step_reach_the_optimum_of_unequal_problems():
    optimum = torch.linalg.lstsq(FEATURES.flatten(0, 1), TARGETS.flatten(0, 1)).solution[:, 0]

    def distance(dual, steps):
        settings = {"momentum": 0, "centering": 0, "interval": 4, "dual": dual}
        run = partial(trajectory, SGD, rates=[0.1] * steps, **settings)
        return max((path[-1] - optimum).norm() for path, _ in pdopt.simulate(run, RANKS))

    assert distance(0.5, 600) < 1e-7
    assert distance(0, 100) > 1e-2


def grouped(method, rank, steps=12, **options):
    """Groups with their own rates share chunks, whose rows are dealt among the ranks."""
    model = wide.network()
    groups = [{"params": [p], "lr": 0.02 / (1 + i)} for i, p in enumerate(model.parameters())]
    optimizer = method(groups, **options)
    return wide.train(model, optimizer, rank, steps), duals(optimizer)


@pytest.mark.slow
@pytest.mark.usefixtures("nccl_rules")
@pytest.mark.parametrize("size", [2, 5])
@each_method
def test_chunks_the_backward_pass_and_the_gpu_path_change_nothing(method, size, monkeypatch):
    monkeypatch.setattr(signal.SignalMeter, "update", lambda *_: None)  # ρ is for each chunk.

    def run(**options):
        return pdopt.simulate(partial(grouped, method, deflation=4, **options), size)

    whole = run(compressor=None)
    monkeypatch.setattr(_device, "chunk_size", lambda *_: 1024)  # fewer rows than ranks
    torch.testing.assert_close(run(compressor=None), whole, atol=1e-9, rtol=0)
    expected = run()
    assert sum(mu for _, mu in expected).abs().max() < 1e-12
    monkeypatch.setattr(_device, "on_host", lambda device: False)
    torch.testing.assert_close(run(step_in_backward=True), expected, atol=1e-9, rtol=0)


@pytest.mark.slow
@pytest.mark.usefixtures("traced_only")
def test_the_quantiser_agrees_with_the_general_codec_and_compiled():
    class General(Quantize):
        pass

    def run(**options):
        def agent(rank):
            param = torch.zeros(1300, dtype=torch.float64, requires_grad=True)
            optimizer = SGD([param], **options)
            for _ in range(4):
                param.grad = (torch.arange(1300) * (rank + 1) + param.detach()).sin()
                optimizer.step()
            return param.detach()

        return pdopt.simulate(agent, 2)

    torch.testing.assert_close(run(compressor=General(3)), run(compressor=Quantize(3)))
    torch.testing.assert_close(run(compile=True), run())


@pytest.mark.filterwarnings("ignore:.*as coarse as")
def test_the_duals_cancel_with_a_sparsifier():
    results = pdopt.simulate(partial(grouped, SGD, compressor=TopK(0.5)), 3)
    assert sum(mu for _, mu in results).abs().max() < 1e-12


def steady_step(rank):
    (param := torch.zeros(64, 256, requires_grad=True)).grad = torch.randn(64, 256)
    (optimizer := SGD([param])).step()
    before, optimizer._transport.post = optimizer.stats.bytes_sent, lambda *batch: None
    optimizer._comm.wait = optimizer._exchange._headers._check = lambda *_: None
    with Recorder() as recorder:
        optimizer.step()
    return optimizer.stats.bytes_sent - before, recorder.calls.total()


def test_the_bytes_are_counted_and_the_operators_do_not_grow_with_the_ranks():
    (sent, few), (_, many) = (pdopt.simulate(steady_step, size)[0] for size in (4, 16))
    assert sent == 2 * 4 * 8 + 3 * 8 + 2 * 48 * (128 + 4)  # headers, dual steps and two hops
    assert few == many


def test_outside_its_hops_a_step_talks_to_two_ranks_only():
    def agent(rank):
        (param := torch.zeros(64, 256, requires_grad=True)).grad = torch.randn(64, 256)
        (optimizer := SGD([param])).step()
        transport, peers = optimizer._transport, set()
        real = transport.post_all = transport.post
        transport.post = lambda *batch: peers.update(p for b in batch for p, _ in b) or real(*batch)
        optimizer.step()
        return peers

    assert pdopt.simulate(agent, 9)[0] == {1, 8}


def test_the_duals_cancel_when_a_distant_rank_proposes_a_smaller_step():
    rates = [[0.01 * (1 + (rank == 3))] * 9 for rank in range(RANKS)]
    results = pdopt.simulate(lambda rank: trajectory(SGD, rank, rates[rank]), RANKS)
    mu = torch.stack([each for _, each in results])
    assert mu.sum(0).abs().max() < 1e-11 * mu.abs().max()


def test_one_rank_is_any_other_topology():
    assert torch.equal(grouped(ADAMW, 0)[0], grouped(ADAMW, 0, topology="ring")[0])


@pytest.mark.parametrize(
    ("method", "words"),
    [
        (partial(SGD, rounds=2), "drop rounds="),
        (partial(pdopt.SPPDM, lr=1, topology="all"), "'complete'"),
    ],
)
def test_what_makes_no_sense_is_refused(method, words):
    errors = simulated_outcomes(lambda rank: method(wide.network().parameters()), 2)
    assert all(words in str(error) for error in errors)
