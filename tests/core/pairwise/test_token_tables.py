"""AdamW's rule for token tables: which weights get it, and what it does."""

import math
from functools import partial

import pytest
import torch
from support import dense_pairwise
from support.launch import processes
from support.least_squares import RATES
from support.problem import AGENTS, GRAPH
from torch import nn

import torch_pdopt as pdopt
from torch_pdopt import _device
from torch_pdopt._core.pairwise.tables import find_token_tables

TOKENS = 512
_generator = torch.Generator().manual_seed(0)
TARGETS = torch.randn(AGENTS, TOKENS, generator=_generator, dtype=torch.float64)
SEEN = (
    torch.rand(len(RATES), AGENTS, TOKENS, generator=_generator) < torch.linspace(0, 1, TOKENS) ** 4
)


def path_of_a_table(rank, **options):
    """Beside it is a vector with the same gradients."""
    params = [
        torch.zeros(s, dtype=torch.float64, requires_grad=True) for s in ((TOKENS, 1), TOKENS)
    ]
    options = {"topology": GRAPH, "compressor": None, "weight_decay": 0.1, **options}
    optimizer, path = pdopt.PairwiseAdamW(params, **options), []
    for lr, seen in zip(RATES, SEEN[:, rank], strict=True):
        optimizer.param_groups[0]["lr"] = lr
        for param in params:
            param.grad = (seen * (param.detach().flatten() - TARGETS[rank])).view_as(param)
        optimizer.step()
        path.append(torch.stack([param.detach().flatten() for param in params]))
    return torch.stack(path)


def dense_path(**kind):
    masks, stated = iter(SEEN), {"adam": True, "weight_decay": 0.1, "centering": 0, **kind}
    path = dense_pairwise.iterates(
        0 * TARGETS, lambda x: next(masks) * (x - TARGETS), RATES, GRAPH, **stated
    )
    return torch.stack(list(path))


@pytest.mark.parametrize("launch", [pdopt.simulate, processes])
@pytest.mark.parametrize(
    ("deflation", "common"), [(0, lambda t: math.exp(-t / 100)), (2, lambda t: 0.1)]
)
def test_matches_the_dense_statement(launch, deflation, common):
    ours = torch.stack(launch(partial(path_of_a_table, deflation=deflation), AGENTS), dim=1)
    expected = torch.stack([dense_path(table=True), dense_path(common=common)], dim=2)
    torch.testing.assert_close(ours, expected, atol=1e-9, rtol=0)


def test_the_path_of_compiled_code_on_a_gpu_agrees(monkeypatch):
    expected = pdopt.simulate(partial(path_of_a_table, topology="ring"), 2)
    monkeypatch.setattr(_device, "on_host", lambda device: False)
    compiled = pdopt.simulate(partial(path_of_a_table, topology="ring", compile=True), 2)
    torch.testing.assert_close(compiled, expected, atol=1e-9, rtol=0)


def test_rare_rows_learn_as_fast_as_under_all_reduce():
    wanted = torch.randn(TOKENS, 4, generator=torch.Generator().manual_seed(0))
    batches = torch.randint(TOKENS, (100, 8, 4), generator=torch.Generator().manual_seed(0))

    def progress(method, tokens_by_step):
        table = torch.zeros(TOKENS, 4, requires_grad=True)
        optimizer = method([table], lr=3e-3)
        for tokens in tokens_by_step:
            optimizer.zero_grad()
            (table[tokens] - wanted[tokens]).square().mean().backward()
            optimizer.step()
        return float((table.detach() * wanted).sum())

    apart = pdopt.simulate(lambda rank: progress(pdopt.PairwiseAdamW, batches[:, rank]), 8)
    assert 0.8 < sum(apart) / 8 / progress(torch.optim.AdamW, batches) < 1.25


@pytest.mark.parametrize("topology", ["ring", "all"])
def test_zero_tiny_missing_and_overflowed_gradients_leave_the_state_finite(topology):
    def agent(rank):
        table = torch.zeros(TOKENS, 4, requires_grad=True)
        optimizer = pdopt.PairwiseAdamW([table], eps=1e-30, topology=topology)
        for value in (0.0, None, 1e-25, torch.inf, 1e15, 0.0):
            table.grad = None if value is None else torch.full_like(table, value * (rank + 1))
            optimizer.found_inf = torch.tensor(float(value == torch.inf))  # as GradScaler does
            optimizer.step()
        state = filter(torch.is_tensor, optimizer.state[table].values())
        assert all(tensor.isfinite().all() for tensor in (table, *state))

    pdopt.simulate(agent, 3)


def layers(*shapes):
    return [torch.empty(shape, device="meta") for shape in shapes]


MODELS = {
    "tied": ([(1000, 32), (128, 32), (96, 32)], [0]),
    "untied": ([(1000, 32), (96, 32), (1000, 32)], [0, 2]),
    "bytes and many positions": ([(256, 32), (2048, 32), (96, 32)], []),
    "a perceptron": ([(2048, 16), (10, 2048)], []),
    "a generator": ([(8192, 100), (256, 512, 4, 4), (1, 300)], []),
    "low-rank adapters": ([(8, 768), (2304, 8)] * 3, []),
}


@pytest.mark.parametrize("name", MODELS)
def test_tables_are_told_by_their_shapes(name):
    params, expected = layers(*MODELS[name][0]), MODELS[name][1]
    assert find_token_tables([{"params": params}], None) == {params[index] for index in expected}


def test_the_model_names_a_table_that_its_shape_does_not():
    model = nn.ModuleList([nn.Linear(8, 300), nn.Embedding(600, 300), nn.Linear(300, 600)])
    groups = [{"params": list(model.parameters())}]
    assert find_token_tables(groups, None) == set()
    assert find_token_tables(groups, model) == {model[1].weight, model[2].weight}
