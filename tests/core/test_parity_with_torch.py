"""What ``torch.optim`` and DDP's wrapper do without being asked."""

import warnings
from functools import partial

import networkx as nx
import pytest
import torch
from support import wide
from support.table import TABLE, WITH_LR
from support.wide import METHODS
from torch import nn

import torch_pdopt as pdopt
from torch_pdopt import _device

each_family = pytest.mark.parametrize("name", ["PairwiseSGD", "PairwiseAdamW", "SPPDM", "PDAdam"])


@pytest.mark.parametrize("on_host", [True, False])
@each_family
def test_an_entry_whose_gradient_is_masked_stays_put(name, on_host, monkeypatch):
    def agent(rank):
        model = wide.network()
        kept = model[4].weight.detach() > 0
        model[4].weight.detach().mul_(kept)
        model[4].weight.register_hook(kept.mul)
        optimizer = METHODS[name](model.parameters(), centering=0.9, deflation=4, weight_decay=0.1)
        wide.train(model, optimizer, rank, 5)
        assert torch.equal(model[4].weight != 0, kept)

    monkeypatch.setattr(_device, "on_host", lambda device: on_host)
    pdopt.simulate(agent, 3)


@pytest.mark.parametrize("name", [*METHODS, "ProxGPDA"])
def test_only_a_parameter_that_some_rank_uses_decays(name):
    def agent(rank):
        unused, used_by_one = (torch.ones(2, 20, requires_grad=True) for _ in range(2))
        method = METHODS.get(name, partial(pdopt.ProxGPDA, lr=0.1))
        optimizer = method([unused, used_by_one], weight_decay=0.5)
        for _ in range(12):
            used_by_one.grad = None if rank else torch.zeros(2, 20)
            optimizer.step()
        assert unused.eq(1).all()
        assert used_by_one.lt(1).all()

    pdopt.simulate(agent, 2)


@pytest.mark.parametrize("name", [name for name in WITH_LR if TABLE[name].oracle == "gradient"])
def test_before_the_first_step_a_parameter_may_be_resized(name):
    def agent(resize_late, rank):
        param = nn.Parameter(torch.ones(3 if resize_late else 5, 20))
        optimizer = TABLE[name]([param])
        param.data = torch.linspace(0, 1, 100).view(5, 20)
        for _ in range(4):
            param.grad = param.detach().sin() + rank
            optimizer.step()
        return param.detach()

    torch.testing.assert_close(*(pdopt.simulate(partial(agent, late), 2) for late in (True, False)))


@each_family
def test_a_lazy_module_starts_from_rank_0s_weights(name):
    def agent(rank):
        torch.manual_seed(rank)
        model = nn.Sequential(nn.LazyLinear(4), nn.LazyBatchNorm1d())
        optimizer = METHODS[name](model.parameters(), lr=0, model=model)
        model(torch.randn(3, 20)).sum().backward()
        own = model[0].weight.clone()
        optimizer.step()
        return own, model[0].weight

    (first, _), (own, shared) = pdopt.simulate(agent, 2)
    assert torch.equal(shared, first)
    assert not torch.equal(own, first)


@each_family
def test_a_compiled_step_is_the_eager_one(name):
    def weights(compiled):
        model = wide.network()
        optimizer = METHODS[name](model.parameters())
        if compiled:
            optimizer.step = torch.compile(optimizer.step, backend="eager")
        return wide.train(model, optimizer, 0, 3)

    assert torch.equal(weights(True), weights(False))


@pytest.mark.parametrize("trainer", [torch.optim.SGD, pdopt.PairwiseSGD, None])
def test_a_weight_that_a_plain_optimizer_trains_is_named_and_counted(trainer):
    def agent(rank):
        model = wide.network()
        matrix = model[4].weight
        rest = [param for param in model.parameters() if param is not matrix]
        optimizer = pdopt.PairwiseSGD(rest, lr=0, model=model)
        if trainer:
            other = trainer([matrix], lr=0.1)
            optimizer.register_step_pre_hook(lambda *_: other.step())
        wide.train(model, optimizer, rank, 3)
        return optimizer.consensus_error()

    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        error = pdopt.simulate(agent, 2)[0]
    named = any("something else trains 4.weight" in str(each.message) for each in caught)
    assert named == (error > 0) == (trainer is torch.optim.SGD)


def test_what_ddp_is_told_to_ignore_stays_with_its_rank():
    def agent(rank):
        model = nn.Linear(2, 2)
        model.register_buffer("running_own", torch.tensor(float(rank)))
        model._ddp_params_and_buffers_to_ignore = ["running_own", "bias"]
        with pdopt.PairwiseSGD(model.parameters(), model=model).averaged(model):
            return model.running_own.item()

    with pytest.warns(UserWarning, match="DDP would leave bias to each rank"):
        assert pdopt.simulate(agent, 2) == [0, 1]


def test_nodes_that_sort_as_text_get_a_warning():
    with pytest.warns(UserWarning, match="rank 2 is node '10', not '2'"):
        pdopt.topology.Topology(nx.relabel_nodes(nx.cycle_graph(12), str), 12)
    with warnings.catch_warnings(action="error"):
        pdopt.topology.Topology(nx.relabel_nodes(nx.cycle_graph(10), str), 10)
