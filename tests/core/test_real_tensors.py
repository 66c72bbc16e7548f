"""Each proximal operator on the tensors of a real model, and the schedulers that move momentum."""

import pytest
import torch
from support.table import TABLE, Net, train, weights
from torch import nn

import torch_pdopt as pdopt
from torch_pdopt import prox

OPERATORS = [
    *(prox.L1(0.1), prox.ElasticNet(0.1, 0.1), prox.MCP(0.1), prox.SCAD(0.1)),
    *(prox.NonNegative(), prox.Box(-0.1, 0.1), prox.L1Ball(1), prox.L2Ball(1)),
    *(prox.GroupLasso(0.1), prox.GroupLasso(0.1, dim=0), prox.GroupLasso(0.1, dim=-1)),
]
KINDS = ["SPPDM-rounds", "PairwiseSGD"]
EACH = torch.tensor([0.0, 0.1, 1.0])


def real_model():
    """It has a filter in ``channels_last``, vectors, a scalar and an empty tensor."""
    model = Net().to(memory_format=torch.channels_last)
    model.scale, model.dummy = nn.Parameter(torch.tensor(-3.0)), nn.Parameter(torch.zeros(0))
    return model


@pytest.mark.parametrize("name", KINDS)
@pytest.mark.parametrize("operator", OPERATORS, ids=repr)
def test_an_operator_acts_on_every_kind_of_tensor(name, operator):
    def agent(rank):
        model = real_model()
        optimizer = TABLE[name](model.parameters(), prox=operator)
        train(model, optimizer, rank, 3)
        with optimizer.averaged():
            return weights(model), model.scale.item()

    exported, scale = pdopt.simulate(agent, 2)[0]
    assert exported.isfinite().all()
    assert scale > -3 or isinstance(operator, prox.MCP | prox.SCAD)  # Those spare large weights.


@pytest.mark.parametrize(
    "operator", [prox.GroupLasso(0.1, dim=1), prox.Fantope(1), prox.L1(EACH), prox.Box(-EACH, 1)]
)
def test_an_operator_that_does_not_fit_a_tensor_is_named_at_once(operator):
    with pytest.raises(ValueError, match=rf"{type(operator).__name__}.* shape"):
        pdopt.SPPDM(real_model().parameters(), 0.1, prox=operator)


@pytest.mark.parametrize("name", KINDS)
@pytest.mark.parametrize(
    ("operator", "solution"),
    [(prox.L1(EACH), [0.5, 0.4, 0]), (prox.Box(-1, EACH.numpy()), [0, 0.1, 0.5])],
)
def test_a_value_for_each_weight(name, operator, solution):
    def agent(rank):
        x = torch.zeros(2, 3, requires_grad=True)
        optimizer = TABLE[name]([x], lr=0.2, momentum=0, prox=operator)
        for _ in range(80):
            x.grad = x.detach() - rank
            optimizer.step()
        with optimizer.averaged():
            return x.tolist()

    assert pdopt.simulate(agent, 2)[0] == [pytest.approx(solution, abs=1e-3)] * 2


def test_ranks_see_a_difference_in_one_value_and_other_operators_take_one_number():
    weight = torch.ones(5000)
    assert repr(prox.L1(weight)) != repr(prox.L1(weight.index_fill(0, torch.tensor(2500), 0)))
    assert repr(prox.Box(0, 1.5)) == "Box(low=0, high=1.5)"
    with pytest.raises(ValueError, match="MCP needs one number as weight"):
        prox.MCP(EACH)


def test_one_cycle_works_without_a_momentum_to_cycle():
    optimizer = pdopt.ProxGPDA((model := Net()).parameters(), 0.1)
    scheduler = torch.optim.lr_scheduler.OneCycleLR(optimizer, 0.5, 9, cycle_momentum=False)
    train(model, optimizer, 0, 1)
    scheduler.step()
    assert optimizer.param_groups[0]["lr"] > 0.1
