"""Bad input names its cause, on every rank, and changes nothing."""

import copy
import re
from functools import partial

import networkx as nx
import pytest
import torch
from support.launch import outcomes, simulated_outcomes
from support.table import (
    NEED_CLOSURE,
    TABLE,
    WITH_GRADIENTS,
    WITH_LR,
    WORLD,
    Net,
    loss_of,
    step,
    train,
    weights,
)
from torch import nn

import torch_pdopt as pdopt
from torch_pdopt.compress import Quantize, Sign
from torch_pdopt.prox import Fantope

SPPDM = partial(pdopt.SPPDM, lr=0.1)


def on_rank_one(**options):
    return lambda params, rank: SPPDM(params, **options) if rank == 1 else SPPDM(params)


def pairwise_on_rank_one(**options):
    return lambda params, rank: pdopt.PairwiseSGD(params, **(options if rank == 1 else {}))


def with_model(change):
    return lambda params, rank: SPPDM((change(Net()) if rank == 1 else Net()).parameters())


def everywhere(factory, *args, **options):
    return lambda params, rank: factory(params, *args, **options)


def sharing_memory(params, rank):
    return SPPDM([params[0], nn.Parameter(params[0].data)])


CONSTRUCTIONS = {
    r"lr must lie in \[0, inf\), got -1": on_rank_one(lr=-1),
    "lr must lie.*nan": on_rank_one(lr=float("nan")),
    "lr must be a number": on_rank_one(lr="fast"),
    r"momentum must lie in \[0, 1\)": on_rank_one(momentum=1.0),
    "dual must lie": on_rank_one(dual=1.5),
    "mixing must lie": on_rank_one(mixing=0),
    "timeout must be positive": on_rank_one(timeout=0),
    "topologie": on_rank_one(topologie="ring"),
    "unknown topology 'rign'": on_rank_one(topology="rign"),
    "disconnected": on_rank_one(topology=nx.empty_graph(3)),
    "directed": on_rank_one(topology=nx.cycle_graph(3, nx.DiGraph)),
    "4 nodes but the world size is 3": on_rank_one(topology=nx.cycle_graph(4)),
    "power of two": everywhere(SPPDM, topology="hypercube"),
    "compressor must be": on_rank_one(compressor=Quantize),
    "prox must be": on_rank_one(prox=0.1),
    "needs a square matrix": on_rank_one(prox=Fantope(1)),
    "empty parameter list": lambda params, rank: SPPDM(params[: rank != 1]),
    "share their memory": sharing_memory,
    "differ in topology": on_rank_one(topology="path"),
    "differ in compressor.*None.*Quantize": on_rank_one(compressor=Quantize(4)),
    "differ in one_peer": on_rank_one(one_peer=True),
    "differ in sync_init": on_rank_one(sync_init=False),
    "differ in momentum.*0.9.*0.5": on_rank_one(momentum=0.5),
    "differ in method": lambda params, rank: (pdopt.ProxGPDA if rank else pdopt.SPPDM)(params, 0.1),
    "differ in the dtype": with_model(nn.Module.double),
    "differ in the memory format": with_model(
        lambda net: net.to(memory_format=torch.channels_last)
    ),
    "differ in the number of trainable": with_model(lambda net: net.head),
    "differ in the shape": lambda params, rank: SPPDM(nn.Linear(2 + rank, 3).parameters()),
    "beta at step 1 must lie": everywhere(pdopt.ProxPDA, lambda step: 0),
    r"rho \* gamma must lie in \(0, 1\)": everywhere(pdopt.PProxPDA.from_paper, 2, 0.5),
    "tolerance must lie": everywhere(pdopt.PProxPDA, 0.1, tolerance=-1),
    "eta must be a number": everywhere(pdopt.SPPDM.from_paper, 1, 1, 1, 1, 1, "polyak"),
    r"betas\[1\] must lie": everywhere(pdopt.PDAdam, betas=(0.9, 1.0)),
    "samples must be": lambda params, rank: pdopt.ZONEM(params, 0.1, samples=rank),
    "needs lr= or lipschitz=": everywhere(pdopt.NESTTG),
    "lipschitz must lie": lambda params, rank: pdopt.NESTTG(params, lipschitz=rank),
    "lipschitz has 2 values": everywhere(pdopt.NESTTE, lipschitz=[1, 2]),
    "must sum to 1": everywhere(pdopt.NESTTG, 0.1, probabilities=[0.5, 0.5, 0.5]),
    "probabilities must lie": everywhere(pdopt.ZONES, 0.1, probabilities=[1.0, 0.0, 0.0]),
    "differ in seed": lambda params, rank: pdopt.NESTTG(params, 0.1, seed=rank),
    r"dual must lie in \[0, 0.5\]": pairwise_on_rank_one(dual=0.6),
    r"centering must lie in \[0, 1\)": pairwise_on_rank_one(centering=1),
    "rounds must be a positive integer": pairwise_on_rank_one(rounds=0),
    "interval must be a positive integer": pairwise_on_rank_one(interval=1.5),
    "nesterov=True needs a momentum": pairwise_on_rank_one(nesterov=True),
    "does not support dampening=0.5": pairwise_on_rank_one(dampening=0.5),
    "unexpected keyword argument 'one_peer'": pairwise_on_rank_one(one_peer=True),
    "model must be a torch.nn.Module": pairwise_on_rank_one(model="mine"),
    "differ in whether model= is given": pairwise_on_rank_one(model=nn.Identity()),
    "differ in interval": pairwise_on_rank_one(interval=2),
    "differ in prox": pairwise_on_rank_one(prox=pdopt.prox.L1(0.1)),
    "differ in overlap": on_rank_one(overlap=False),
    "differ in prox= of group 0": lambda params, rank: pdopt.ProxGPDA(
        params, 0.1, overlap=False, prox=pdopt.prox.L1(1 + rank)
    ),
    "overlap=False diverges with a compressor": everywhere(
        pdopt.SPPDM, 0.1, overlap=False, compressor=pdopt.compress.Sign()
    ),
    "mixing=1.9 on this graph; use at most 1.777": everywhere(
        pdopt.SPPDM, 0.1, overlap=False, mixing=1.9
    ),
    "mixing=1.5 with a compressor on this graph; use at most 1.333": everywhere(
        pdopt.SPPDM, 0.1, overlap=False, mixing=1.5, compressor=pdopt.compress.Quantize(4)
    ),
    "CompressedPD does not support overlap=False": everywhere(
        pdopt.CompressedPD, 0.1, overlap=False
    ),
    "from_paper does not support overlap=False": everywhere(
        pdopt.ProxGPDA.from_paper, 1.0, overlap=False
    ),
    "differ in centering": on_rank_one(centering=0.5),
    "does not support amsgrad=True": lambda params, rank: pdopt.PairwiseAdamW(
        params, amsgrad=rank == 1
    ),
    "rounds= is for the whole optimizer": lambda params, rank: pdopt.PairwiseSGD(
        [{"params": params, "rounds": 2}]
    ),
    "does not depend": lambda params, rank: pdopt.ConstrainedPDA(
        params, lambda: 0 * params[0], 1, 0.1
    ),
}


def construct(cause, rank):
    try:
        CONSTRUCTIONS[cause](list(Net().parameters()), rank)
    except (ValueError, TypeError) as error:
        return str(error)
    return "no error"


@pytest.mark.parametrize("cause", CONSTRUCTIONS)
def test_construction(cause):
    for message in pdopt.simulate(partial(construct, cause), WORLD):
        assert re.search(cause, message)


def construct_all(rank):
    return [construct(cause, rank) for cause in CONSTRUCTIONS]


def test_construction_across_processes():
    for messages in outcomes(construct_all, WORLD):
        for cause, message in zip(CONSTRUCTIONS, messages, strict=True):
            assert re.search(cause, message)


def sparse_gradient_on_rank_one(rank):
    table = nn.Embedding(4, 2, sparse=rank == 1)
    optimizer = SPPDM(table.parameters(), topology="path", timeout=20)
    for _ in range(6):
        table(torch.tensor([0])).sum().backward()
        optimizer.step()


@pytest.mark.parametrize("launch", [simulated_outcomes, outcomes])
def test_a_sparse_gradient_on_one_rank_is_named_on_all(launch):
    assert all("sparse=False" in str(error) for error in launch(sparse_gradient_on_rank_one, 4))


def poisoned(model, rank):
    return loss_of(model, rank) * torch.nan


def assert_same_weights(name, first, second):
    rounding = 1e-4 if name == "ScalarZONE" else 0  # It probes in place.
    torch.testing.assert_close(first, second, atol=rounding, rtol=0)


def run_with_mishap(name, mishap, rank):
    model = Net()
    optimizer = TABLE[name](model.parameters())
    for index in range(6):
        if mishap is not None and index in (0, 3):
            before = weights(model)
            mishap(model, optimizer, rank)
            assert_same_weights(name, weights(model), before)
        step(model, optimizer, rank)
    optimizer.close()
    return weights(model)


def assert_loses_nothing(name, mishap):
    disturbed, calm = (
        pdopt.simulate(partial(run_with_mishap, name, m), WORLD) for m in (mishap, None)
    )
    assert_same_weights(name, disturbed, calm)


@pytest.mark.slow
@pytest.mark.parametrize("name", WITH_GRADIENTS)
def test_a_non_finite_gradient_raises_and_can_be_retried(name):
    def mishap(model, optimizer, rank):
        if rank == 1:
            with pytest.raises(RuntimeError, match="not finite"):
                step(model, optimizer, rank, poisoned)

    assert_loses_nothing(name, mishap)


@pytest.mark.parametrize("name", NEED_CLOSURE)
def test_a_missing_or_non_finite_closure(name):
    def mishap(model, optimizer, rank):
        with pytest.raises(ValueError, match=r"call step\(closure\)"):
            optimizer.step()
        with pytest.raises(RuntimeError, match="non-finite value"):
            step(model, optimizer, rank, poisoned)
        with pytest.raises(TypeError, match="must return the loss"):
            optimizer.step(lambda: None)

    assert_loses_nothing(name, mishap)


@pytest.mark.parametrize("name", ["ProxPDA", "NESTTE"])
@pytest.mark.parametrize(
    "solver",
    [
        lambda problem: problem.start / 0,
        pdopt.solvers.ProximalGradient(max_iter=5),
        pdopt.solvers.LBFGS(3),
    ],
)
def test_a_failing_inner_solver(name, solver):
    def agent(rank):
        model = Net().double()
        optimizer = TABLE[name](model.parameters(), solver=solver)
        with pytest.raises(RuntimeError, match="inner solver"):
            optimizer.step(lambda: unbounded(model))
        return weights(model)

    def unbounded(model):
        (value := -100 * model.head.weight.square().sum()).backward()
        return value

    assert all(torch.equal(result, weights(Net())) for result in pdopt.simulate(agent, WORLD))


def test_a_pick_out_of_range():
    def agent(rank):
        model = Net()
        train(model, pdopt.NESTTG(model.parameters(), 0.1, pick=lambda step: step), rank, 4)

    assert all("pick(3) must be a rank" in str(error) for error in simulated_outcomes(agent, WORLD))


def test_a_rejected_group_is_not_added():
    def agent(rank):
        optimizer = SPPDM(Net().parameters())
        with pytest.raises(ValueError, match="differ in the shape"):
            optimizer.add_param_group({"params": [nn.Parameter(torch.ones(1 + rank))]})
        return len(optimizer.param_groups)

    assert pdopt.simulate(agent, WORLD) == [1] * WORLD


def test_a_coarse_compressor_gets_a_warning_with_the_remedy():
    with pytest.warns(UserWarning, match="use CompressedPD"):
        SPPDM(Net().parameters(), compressor=Sign())
    with pytest.warns(UserWarning, match="use Quantize with 3 bits"):
        pdopt.PairwiseSGD(Net().parameters(), compressor=Sign())


@pytest.mark.parametrize("method", [SPPDM, pdopt.PairwiseSGD])
def test_a_state_torn_by_a_failing_prox_is_never_saved(method):
    optimizer = method(Net().parameters(), prox=lambda tensor, step_size: tensor.sum())
    with pytest.raises(ValueError, match="prox must return a tensor of its input's shape"):
        optimizer.step()
    with pytest.raises(RuntimeError, match="step 1 was cut short"):
        optimizer.state_dict()


@pytest.mark.parametrize("name", sorted(set(TABLE) - set(WITH_LR)))
def test_scheduling_a_method_without_a_learning_rate(name):
    optimizer = TABLE[name]((model := Net()).parameters())
    with pytest.raises(KeyError, match="has no lr"):
        torch.optim.lr_scheduler.StepLR(optimizer, 10)
    optimizer.param_groups[0]["lr"] = 0.1
    with pytest.raises(ValueError, match="has no lr"):
        step(model, optimizer, 0)


def test_copying_an_optimizer_is_refused():
    with pytest.raises(TypeError, match="state_dict"):
        copy.deepcopy(SPPDM(Net().parameters()))


def test_a_launch_without_a_rendezvous_does_not_train_alone(monkeypatch):
    monkeypatch.setenv("WORLD_SIZE", "4")
    with pytest.raises(RuntimeError, match="init_process_group"):
        SPPDM(Net().parameters())
