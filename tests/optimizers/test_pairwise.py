"""The pairwise rule: against a dense statement, against torch, and where it ends up."""

from functools import partial

import pytest
import torch
from support import dense, dense_pairwise
from support.dense_pairwise import BIASES, SIZE
from support.launch import processes
from support.least_squares import RATES, STARTS, gradients, trajectory
from support.problem import AGENTS, GRAPH, flat
from support.table import Net, step, weights
from torch import nn

import torch_pdopt as pdopt
from torch_pdopt import _device
from torch_pdopt.compress import Cast, Quantize
from torch_pdopt.prox import L1, L2Ball


def ball(points, _):
    return torch.stack([dense.ball(x, 2.0) for x in points])


VARIANTS = {
    "plain": ({}, {}),
    "rounds": ({"rounds": 2}, {}),
    "interval": ({"interval": 3, "rounds": 3, "dual": 0.2}, {}),
    "no dual": ({"dual": 0, "centering": 0.5}, {}),
    "4 bits": ({"rounds": 2, "compressor": Quantize(4)}, {"compress": dense_pairwise.four_bits}),
    "bf16": ({"compressor": Cast()}, {"compress": lambda v: v.bfloat16().double()}),
    "l1": ({"prox": L1(0.2)}, {"prox": lambda x, t: dense.soft(x, 0.2 * t)}),
    "ball": ({"prox": L2Ball(2.0)}, {"prox": ball}),
}
METHODS = {
    "heavy ball": (pdopt.PairwiseSGD, {"momentum": 0.9}, {}),
    "nesterov": (pdopt.PairwiseSGD, {"momentum": 0.97, "nesterov": True}, {}),
    "no momentum": (pdopt.PairwiseSGD, {"momentum": 0}, {}),
    "adamw": (pdopt.PairwiseAdamW, {}, {"adam": True}),
}
CASES = [(method, variant) for method in METHODS for variant in VARIANTS]


def ours(method, variant, rank):
    factory, settings, _ = METHODS[method]
    options = {
        "compressor": None,
        "weight_decay": 0.1,
        "dual": 0.05,
        **settings,
        **VARIANTS[variant][0],
    }
    return trajectory(factory, options, rank)


def assert_matches_dense(method, variant, per_rank, **layout):
    (_, settings, kind), (options, restated) = METHODS[method], VARIANTS[variant]
    stated = {"weight_decay": 0.1, **settings, **kind, **options, **restated, **layout}
    stated.pop("compressor", None)
    expected = list(dense_pairwise.iterates(STARTS, gradients, RATES, GRAPH, **stated))
    torch.testing.assert_close(
        torch.stack(per_rank, dim=1), torch.stack(expected), atol=1e-10, rtol=0
    )


@pytest.mark.parametrize(("method", "variant"), CASES)
def test_matches_the_dense_statement(method, variant):
    assert_matches_dense(method, variant, pdopt.simulate(partial(ours, method, variant), AGENTS))


OVER_GLOO = list(zip([*METHODS] * 2, VARIANTS, strict=True))


def all_cases(rank):
    return [ours(*case, rank) for case in OVER_GLOO]


@pytest.mark.slow
def test_matches_the_dense_statement_over_gloo():
    for case, *per_rank in zip(OVER_GLOO, *processes(all_cases, AGENTS), strict=True):
        assert_matches_dense(*case, per_rank)


@pytest.mark.slow
@pytest.mark.usefixtures("either_transport")
@pytest.mark.parametrize("on_host", [True, False])
@pytest.mark.parametrize("variant", ["rounds", "bf16", "ball"])
@pytest.mark.parametrize("method", ["heavy ball", "adamw"])
def test_matches_the_dense_statement_in_chunks(method, variant, on_host, monkeypatch):
    monkeypatch.setattr(_device, "chunk_size", lambda *_: 20)
    monkeypatch.setattr(_device, "on_host", lambda device: on_host)
    pieces = [(span, span) for span in (slice(0, SIZE - BIASES), slice(SIZE - BIASES, SIZE))]
    per_rank = pdopt.simulate(partial(ours, method, variant), AGENTS)
    assert_matches_dense(method, variant, per_rank, pieces=pieces)


@pytest.mark.parametrize(
    ("name", "arguments"),
    [
        ("SGD", {}),
        ("SGD", {"lr": 0.05, "momentum": 0.9, "weight_decay": 0.01}),
        ("SGD", {"lr": 0.01, "momentum": 0.9, "nesterov": True, "maximize": True, "foreach": True}),
        ("AdamW", {}),
        ("AdamW", {"lr": 0.02, "betas": (0.8, 0.9), "weight_decay": 0.3, "maximize": True}),
    ],
)
def test_one_rank_without_centering_is_torchs_optimizer(name, arguments):
    results = []
    for factory in (
        getattr(torch.optim, name),
        partial(getattr(pdopt, f"Pairwise{name}"), centering=0),
    ):
        model = Net().double()
        optimizer = factory(model.parameters(), **arguments)
        cycles = name == "AdamW" or "momentum" in arguments
        scheduler = torch.optim.lr_scheduler.OneCycleLR(
            optimizer, optimizer.defaults["lr"], 31, cycle_momentum=cycles
        )
        for _ in range(30):
            step(model, optimizer, 0)
            scheduler.step()
        results.append(weights(model))
    torch.testing.assert_close(*results, atol=1e-12, rtol=0)


@pytest.mark.slow
def test_four_bits_and_a_constant_rate_solve_a_lasso_with_unequal_data():
    optimum = torch.zeros(SIZE, dtype=torch.float64)
    for _ in range(2000):
        optimum = dense.soft(
            optimum - 0.1 * gradients(optimum.expand(AGENTS, -1)).mean(dim=0), 0.01
        )
    assert 0 < (optimum == 0).sum() < SIZE

    def distance(dual, steps):
        settings = {"momentum": 0.5, "prox": L1(0.1), "dual": dual}
        run = partial(trajectory, pdopt.PairwiseSGD, settings, rates=[0.03] * steps)
        return max((path[-1] - optimum).norm() for path in pdopt.simulate(run, AGENTS))

    assert distance(0.3, 600) < 1e-3
    assert distance(0, 600) > 1e-2


@pytest.mark.parametrize("method", [partial(pdopt.PairwiseSGD, momentum=0.9), pdopt.PairwiseAdamW])
def test_the_mean_model_stops_at_a_zero_rate(method):
    paths = pdopt.simulate(partial(trajectory, method, {}, rates=[0.02] * 10 + [0.0] * 10), AGENTS)
    mean = torch.stack(paths).mean(dim=0)
    assert (mean[9] - mean[8]).norm() > 0.01
    torch.testing.assert_close(mean[-1], mean[9], atol=1e-12, rtol=0)


@pytest.mark.filterwarnings("ignore:no parameter has had a gradient")
def test_adamw_moves_a_weight_that_one_rank_pulls_on():
    def agent(rank):
        weight = torch.zeros(1, requires_grad=True)
        optimizer = pdopt.PairwiseAdamW([weight], 0.01, weight_decay=0)
        for _ in range(300):
            weight.grad = weight.detach() - 1 if rank == 0 else None
            optimizer.step()
        return weight.item()

    assert pdopt.simulate(agent, 4) == pytest.approx([1] * 4, abs=0.1)


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
@pytest.mark.parametrize("bits", range(3, 9))
def test_the_fused_codec_agrees_with_the_general_one(bits, dtype, monkeypatch):
    class General(Quantize):
        pass

    def agent(compressor, rank):
        torch.manual_seed(rank)
        params = [torch.zeros(size, dtype=dtype, requires_grad=True) for size in (1300, 7, 512)]
        optimizer = pdopt.PairwiseSGD(params, 0.1, 0.9, compressor=compressor)
        for _ in range(5):
            for param in params[:2]:
                param.grad = torch.randn_like(param)
            optimizer.step()
        return flat(params), optimizer.stats.bytes_sent

    monkeypatch.setattr(_device, "_CACHE_BLOCK", 1024)
    fused, general = (pdopt.simulate(partial(agent, kind(bits)), 2) for kind in (Quantize, General))
    torch.testing.assert_close(fused, general, atol=2000 * torch.finfo(dtype).eps, rtol=0)


LAYOUTS = {
    "plain": lambda weight: weight.clone(),
    "channels last": lambda weight: weight.contiguous(memory_format=torch.channels_last),
    "transposed": lambda weight: weight.transpose(0, 1).contiguous().transpose(0, 1),
    "strided": lambda weight: weight.repeat_interleave(2, dim=3)[..., ::2],
}


@pytest.mark.parametrize("path", ["one block", "cut", "accelerator"])
@pytest.mark.parametrize("layout", LAYOUTS)
@pytest.mark.parametrize(
    "method",
    [
        partial(pdopt.PairwiseSGD, compressor=None),
        partial(pdopt.SPPDM, momentum=0),
        pdopt.ProxGPDA,
        pdopt.CompressedPD,
        pdopt.baselines.DSGD,
    ],
)
def test_centering(method, layout, path, monkeypatch):
    for size in ("block_size", "chunk_size"):
        monkeypatch.setattr(_device, size, lambda *_: 40 if path == "cut" else 4096)
    monkeypatch.setattr(_device, "on_host", lambda device: path != "accelerator")
    torch.manual_seed(0)
    starts = [torch.randn(5, 4, 2, 2) + 1, torch.randn(3, 15) + 1, torch.randn(20) + 1]
    params = [
        nn.Parameter(LAYOUTS[layout](starts[0])),
        *(nn.Parameter(s.clone()) for s in starts[1:]),
    ]
    for param in params:
        param.grad = param.detach().square()
    method(params, 0.1, weight_decay=0.5, centering=0.75).step()
    forces = [start.square() + 0.5 * start for start in starts]
    forces[0] -= 0.75 * forces[0].mean(dim=(1, 2, 3), keepdim=True)
    for param, start, force in zip(params, starts, forces, strict=True):
        torch.testing.assert_close(param.detach(), start - 0.1 * force)
        torch.testing.assert_close(param.grad, start.square())
