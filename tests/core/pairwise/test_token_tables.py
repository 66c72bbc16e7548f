"""AdamW's rule for token tables: which weights get it, and what it does."""

import copy
import re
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


@pytest.mark.slow
@pytest.mark.parametrize("launch", [pdopt.simulate, processes])
def test_matches_the_dense_statement(launch):
    ours = torch.stack(launch(path_of_a_table, AGENTS), dim=1)
    vector = dense_path(pieces=[(slice(None), slice(None))])
    expected = torch.stack([dense_path(table=True), vector], dim=2)
    torch.testing.assert_close(ours, expected, atol=1e-9, rtol=0)


@pytest.mark.slow
@pytest.mark.usefixtures("traced_only")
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
@pytest.mark.parametrize("shape", [(TOKENS, 4), (40,)], ids=["table", "dense"])
def test_zero_tiny_missing_and_overflowed_gradients_leave_the_state_finite(shape, topology):
    def agent(rank):
        table = torch.zeros(shape, requires_grad=True)
        optimizer = pdopt.PairwiseAdamW([table], eps=1e-30, topology=topology)
        for value in (0.0, None, 1e-25, torch.inf, 1e15, 0.0):
            table.grad = None if value is None else torch.full_like(table, value * (rank + 1))
            optimizer.found_inf = torch.tensor(float(value == torch.inf))  # as GradScaler does
            optimizer.step()
        state = filter(torch.is_tensor, optimizer.state[table].values())
        (meter,) = optimizer._chunk_layout.meters()
        assert all(tensor.isfinite().all() for tensor in (table, *state, *meter.state()))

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
    assert find_token_tables([{"params": params}], None).keys() == {
        params[index] for index in expected
    }


def language_model(vocabulary, width, context=8, tied=False):
    embeddings = {"tokens": nn.Embedding(vocabulary, width), "places": nn.Embedding(context, width)}
    body = nn.Sequential(nn.Linear(width, 4 * width), nn.Linear(4 * width, width))
    model = nn.ModuleDict({**embeddings, "body": body, "head": nn.Linear(width, vocabulary)})
    if tied:
        model.head.weight = model.tokens.weight
    return model


def with_frozen_copy(model):
    return nn.ModuleDict({"student": model, "teacher": copy.deepcopy(model).requires_grad_(False)})


def named(**modules):
    return nn.ModuleDict(modules)


STRUCTURES = {
    "few tokens": (lambda: language_model(50, 64), "tokens head"),
    "tied": (lambda: language_model(50, 16, tied=True), "tokens"),
    "as many tokens as features": (lambda: language_model(32, 32), "tokens head"),
    "as many places as features": (lambda: language_model(99, 8), "tokens head"),
    "a frozen copy": (
        lambda: with_frozen_copy(language_model(32, 32)),
        "student.tokens student.head",
    ),
    "a recommender": (lambda: named(a=nn.Embedding(30, 4), b=nn.EmbeddingBag(20, 4)), "a b"),
    "a tall dense layer": (lambda: named(decoder=nn.Linear(16, 784)), "none"),
    "two classes": (
        lambda: named(tokens=nn.Embedding(99, 8), places=nn.Embedding(2, 8), head=nn.Linear(8, 2)),
        "tokens",
    ),
}


def tables_after_a_step(model, groups=None):
    """A batch meets every row of ``places``, and half the rows of any other embedding."""
    optimizer = pdopt.PairwiseAdamW(groups or model.parameters(), model=model)
    for name, module in model.named_modules():
        for param in module.parameters(recurse=False):
            param.grad = torch.ones_like(param)
            if isinstance(module, nn.Embedding | nn.EmbeddingBag) and "places" not in name:
                param.grad[::2] = 0
    optimizer.step()
    return re.search("Token tables: (.*)", repr(optimizer))[1].replace(".weight", "").split(", ")


@pytest.mark.parametrize("name", STRUCTURES)
def test_the_model_tells_which_weights_are_tables(name):
    build, expected = STRUCTURES[name]
    assert pdopt.simulate(lambda _: tables_after_a_step(build()), 2) == [expected.split()] * 2


def test_a_group_overrides_what_is_found():
    def agent(rank):
        model = language_model(50, 16)
        told = {model.body[0].weight: True, model.head.weight: False}
        groups = [{"params": [p], "token_table": told.get(p)} for p in model.parameters()]
        return tables_after_a_step(model, groups)

    assert pdopt.simulate(agent, 2)[0] == ["tokens", "body.0"]


def test_only_a_matrix_can_be_a_table():
    with pytest.raises(ValueError, match=r"token_table=True needs a matrix.*shape \(4,\)"):
        pdopt.PairwiseAdamW([{"params": nn.Linear(3, 4).parameters(), "token_table": True}])


def test_positions_train_like_any_dense_weight_after_the_first_step():
    def movement(kind, rank):
        torch.manual_seed(0)
        model = nn.ModuleList([nn.Embedding(50, 4), kind(8, 8)])
        optimizer = pdopt.PairwiseAdamW(model.parameters(), 0.0, weight_decay=0, model=model)
        start = model[1].weight.detach().clone()
        for _ in range(40):
            model[1].weight.grad = torch.ones(8, 8) * (-1) ** torch.arange(8)
            optimizer.step()
            optimizer.param_groups[0]["lr"] = 0.01
        return float((model[1].weight.detach() - start).norm())

    embedding, dense = (
        pdopt.simulate(partial(movement, k), 4)[0] for k in (nn.Embedding, nn.Linear)
    )
    assert embedding == pytest.approx(dense, rel=0.1)  # As a table it would move twice as far.


@pytest.mark.parametrize(("unused_rows", "found"), [(0, "none"), (1, "weight")])
def test_dropout_does_not_make_a_table_sparse(unused_rows, found):
    def agent(rank):
        model = nn.Embedding(200, 48)
        optimizer = pdopt.PairwiseAdamW(model.parameters(), model=model)
        torch.manual_seed(rank)
        nn.functional.dropout(model(torch.arange(unused_rows, 200)), 0.5).sum().backward()
        optimizer.step()
        return repr(optimizer)

    assert f"Token tables: {found}" in pdopt.simulate(agent, 2)[0]


def test_the_search_runs_no_parametrization():
    def agent(rank):
        layers = nn.Embedding(50, 32), nn.Linear(32, 50)
        model = nn.Sequential(*map(nn.utils.parametrizations.spectral_norm, layers))
        for param in model.parameters():
            param.data.add_(torch.randn_like(param))
        before = [buffer.clone() for buffer in model.buffers()]
        pdopt.PairwiseAdamW(model.parameters(), model=model, sync_init=False).step()
        return all(map(torch.equal, before, model.buffers()))

    assert all(pdopt.simulate(agent, 2))


@pytest.mark.parametrize("topology", ["ring", "all"])
def test_signs_and_two_tables_resume_exactly(topology):
    def run(resumes, rank):
        torch.manual_seed(0)
        model = nn.Sequential(nn.Embedding(101, 20), nn.Tanh(), nn.Linear(20, 101))
        settings = {"compressor": pdopt.compress.Sign(), "interval": 2, "topology": topology}
        build = partial(pdopt.PairwiseAdamW, list(model.parameters()), model=model, **settings)
        optimizer = build()
        for step, tokens in enumerate(torch.randint(101, (16, 2, 16))[:, rank]):
            if step == 9 and resumes:
                state, optimizer = optimizer.state_dict(), build(sync_init=False)
                optimizer.load_state_dict(state)
            optimizer.zero_grad()
            nn.functional.cross_entropy(model(tokens), tokens).backward()
            optimizer.step()
        return list(model.parameters())

    resumed, straight = (pdopt.simulate(partial(run, each), 2) for each in (True, False))
    torch.testing.assert_close(resumed, straight, atol=0, rtol=0)
