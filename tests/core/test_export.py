"""Every way to the mean model gives a regulariser's zeros, and keeps its constraints."""

from functools import partial

import pytest
import torch
from support.launch import processes
from torch import nn

import torch_pdopt as pdopt
from torch_pdopt import prox
from torch_pdopt._transport.in_process import InProcessTransport
from torch_pdopt.integrations import _ranks

RANKS = 4
_generator = torch.Generator().manual_seed(0)
TRUTH = torch.zeros(6, 30)
TRUTH[:2, :3] = torch.randn(2, 3, generator=_generator) + 2
INPUTS = torch.randn(60, RANKS, 16, 30, generator=_generator)
TARGETS = INPUTS @ TRUTH.T + 0.3 * torch.randn(60, RANKS, 16, 6, generator=_generator)


def build(operator, method=pdopt.SPPDM):
    torch.manual_seed(0)
    model = nn.Linear(30, 6)
    groups = [{"params": [model.weight], "prox": operator}, {"params": [model.bias]}]
    return model, method(groups, lr=0.05, momentum=0.5, dual=0.1)


def trained(operator, rank, method=pdopt.SPPDM):
    model, optimizer = build(operator, method)
    for inputs, targets in zip(INPUTS[:, rank], TARGETS[:, rank], strict=True):
        optimizer.zero_grad()
        ((model(inputs) - targets).square().sum(1).mean() / 2).backward()
        optimizer.step()
    return model, optimizer


def own_plain_and_exported(operator_of, rank):
    model, optimizer = trained(operator_of(rank), rank)
    optimizer.eval()
    found = [(model.weight.detach().clone(), model.bias.detach().clone())]
    for plain in (True, False):
        with optimizer.averaged(plain=plain):
            found.append((model.weight.detach().clone(), model.bias.detach().clone()))
    assert torch.equal(model.weight, found[0][0])
    return found


def l1(rank):
    return prox.L1(0.1)


def zeros(weight):
    return float((weight == 0).float().mean())


@pytest.mark.parametrize("launch", [pdopt.simulate, processes])
def test_it_is_the_formula_and_leaves_other_groups_at_the_mean(launch):
    own, plain, exported = zip(*launch(partial(own_plain_and_exported, l1), RANKS), strict=True)
    x = torch.stack([weight for weight, _ in own]).double()
    slopes = 0.1 * x.sign()
    step = 10 * (x - x.mean(0)).norm() / slopes.norm()
    expected = nn.functional.softshrink(x.mean(0) + step * slopes.mean(0), float(0.1 * step))
    for (weight, bias), (_, plain_bias) in zip(exported, plain, strict=True):
        torch.testing.assert_close(weight, expected.float())
        assert torch.equal(bias, plain_bias)
    torch.testing.assert_close(plain[0][0], x.mean(0).float())
    assert zeros(exported[0][0]) > zeros(plain[0][0]) + 0.15


def keep_largest(values, step_size):
    return values * (values.abs() >= values.abs().flatten().topk(20).values[-1])


@pytest.mark.parametrize(
    ("operator", "holds"),
    [
        (prox.GroupLasso(0.3, dim=0), lambda w, mean: w.any(1).sum() < mean.any(1).sum()),
        (prox.MCP(0.1), lambda w, mean: zeros(w) > zeros(mean)),
        (prox.SCAD(0.1), lambda w, mean: zeros(w) > zeros(mean)),
        (prox.L1Ball(5.0), lambda w, mean: w.abs().sum() < 5 + 1e-5),
        (prox.Box(0, 1), lambda w, mean: torch.equal(w, mean)),
        (keep_largest, lambda w, mean: w.count_nonzero() == 20 < mean.count_nonzero()),
    ],
)
def test_other_operators(operator, holds):
    agent = partial(own_plain_and_exported, lambda _: operator)
    _, (mean, _), (exported, _) = pdopt.simulate(agent, RANKS)[0]
    assert holds(exported, mean)
    assert (exported - mean).norm() < 0.05 * mean.norm()


@pytest.mark.parametrize(
    "operator_of",
    [
        lambda rank: prox.L1(0.1 + rank / 10),
        lambda rank: None if rank else prox.L1(0.4),
        lambda rank: lambda values, step: nn.functional.softshrink(values, step * (1 + rank) / 20),
    ],
)
def test_operators_that_differ_give_the_plain_mean(operator_of):
    for _, plain, exported in pdopt.simulate(partial(own_plain_and_exported, operator_of), RANKS):
        torch.testing.assert_close(exported, plain, atol=0, rtol=0)


@pytest.mark.filterwarnings("ignore:cannot resume exactly")
@pytest.mark.parametrize("method", [pdopt.SPPDM, pdopt.PairwiseSGD])
@pytest.mark.parametrize("readers", [1, 5])
def test_a_checkpoint_and_a_frameworks_last_model_give_the_same(method, readers, tmp_path):
    def save(rank):
        model, optimizer = trained(l1(rank), rank, method)
        pdopt.save_checkpoint(tmp_path, model, optimizer)
        with optimizer.averaged():
            exported = model.weight.detach().clone()
        _ranks.end_with_mean(model, [optimizer])
        assert torch.equal(model.weight, exported)
        return exported

    def load(rank):
        model, optimizer = build(l1(rank), method)
        pdopt.load_checkpoint(tmp_path, model, optimizer)
        optimizer.eval()
        return model.weight.detach()

    exported = pdopt.simulate(save, RANKS)[0]
    for loaded in pdopt.simulate(load, readers):
        torch.testing.assert_close(loaded, exported)
        assert torch.equal(loaded == 0, exported == 0)


@pytest.mark.parametrize("ranks", [2, 4])
def test_it_sums_twice_the_values_of_the_plain_mean_on_any_number_of_ranks(ranks, monkeypatch):
    summed = []

    def counting(transport, tensor, real=InProcessTransport.sum_):
        summed.extend([tensor.numel()] * (transport.rank == 0))
        real(transport, tensor)

    def agent(rank):
        _, optimizer = trained(l1(rank), rank)
        summed.clear()
        with optimizer.averaged():
            return sum(summed)

    monkeypatch.setattr(InProcessTransport, "sum_", counting)
    assert pdopt.simulate(agent, ranks)[0] == 2 * 180 + 6


def exported_and_mean(operator, rank, freezes=False):
    """Two noisy tensors, of which a second optimizer has the last."""
    torch.manual_seed(rank)
    truth = torch.cat([torch.zeros(20), torch.linspace(0.15, 1, 380)])
    model = nn.ParameterList(truth.clone() for _ in range(3))
    optimizers = [pdopt.PairwiseSGD(p, 0.1, prox=operator) for p in (model[:2], model[2:])]
    for step in range(40):
        model[1].requires_grad_(not freezes or step < 20)
        for param in model:
            param.grad = param.detach() - truth + 0.2 * torch.randn(400)
        for optimizer in optimizers:
            optimizer.step()
    found = []
    for plain in (False, True):
        with optimizers[0].averaged(model, plain=plain):
            found.append(torch.stack(list(model)).detach())
    return found


@pytest.mark.parametrize("penalty", [prox.MCP(0.02), prox.SCAD(0.02)], ids=repr)
def test_a_concave_function_of_ones_own_keeps_the_large_weights(penalty):
    own = partial(exported_and_mean, lambda values, step: penalty(values, step))
    exported, mean = pdopt.simulate(own, RANKS)[0]
    assert exported[:, 20:].all()
    assert (exported - mean).abs().max() < 0.03


def test_it_constrains_what_the_steps_constrain():
    agent = partial(exported_and_mean, prox.L2Ball(10.0), freezes=True)
    exported, mean = pdopt.simulate(agent, RANKS)[0]
    torch.testing.assert_close(exported, mean)  # The frozen tensor is no part of the ball.
    exported, mean = pdopt.simulate(partial(exported_and_mean, prox.L1(0.1)), RANKS)[0]
    assert zeros(exported[2]) > zeros(mean[2])


def test_an_operator_that_throws_the_mean_away_is_named():
    def rounded(values, step):
        return values.round(decimals=2) if values.dtype == torch.float32 else values + 9

    with pytest.warns(UserWarning, match="prox=.* plain mean"):
        exported, mean = pdopt.simulate(partial(exported_and_mean, rounded), RANKS)[0]
    assert torch.equal(exported, mean)
