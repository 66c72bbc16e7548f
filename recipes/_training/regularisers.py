"""``--prox``: the operator that a name stands for, and what a run reports about it."""

import math
from collections.abc import Callable, Iterable
from typing import NamedTuple

import torch
from torch import Tensor, nn

import torch_pdopt as pdopt
from torch_pdopt import prox


def _mcp(weights: Tensor, operator: prox.MCP) -> Tensor:
    size = weights.abs().clamp(max=operator.gamma * operator.weight)
    return (operator.weight * size - size**2 / (2 * operator.gamma)).sum()


def _scad(weights: Tensor, operator: prox.SCAD) -> Tensor:
    size = weights.abs().clamp(max=operator.gamma * operator.weight)
    beyond = (size - operator.weight).clamp(min=0)
    return (operator.weight * size - beyond**2 / (2 * (operator.gamma - 1))).sum()


class _Kind(NamedTuple):
    build: Callable[[float], prox.Prox]
    penalty: Callable[..., Tensor] | None = None
    """Of one tensor, given the operator. A constraint has none."""


_KINDS = {
    "l1": _Kind(prox.L1, lambda weights, operator: operator.weight * weights.abs().sum()),
    "group-lasso": _Kind(
        lambda weight: prox.GroupLasso(weight, dim=0),
        lambda weights, operator: operator.weight * weights.flatten(1).norm(dim=1).sum(),
    ),
    "mcp": _Kind(prox.MCP, _mcp),
    "scad": _Kind(prox.SCAD, _scad),
    "box": _Kind(lambda bound: prox.Box(-bound, bound)),
    "l1-ball": _Kind(prox.L1Ball),
    "l2-ball": _Kind(prox.L2Ball),
}
NAMES = ", ".join(_KINDS)


class Regulariser:
    """What ``NAME:VALUE`` asks for. It applies to weights, and not to biases or norms."""

    def __init__(self, text: str) -> None:
        name, _, number = text.lower().partition(":")
        kind = _KINDS.get(name.strip().replace("_", "-"))
        if kind is None:
            raise ValueError(f"--prox {text}: unknown name; use one of {NAMES}, as in l1:1e-4")
        try:
            value = float(number)
        except ValueError:
            raise ValueError(f"--prox {text}: give a number too, as in {name}:1e-4") from None
        if not 0 <= value < math.inf:
            raise ValueError(f"--prox {text}: the value must be zero or positive, and finite")
        self.operator = kind.build(value)
        self._penalty = kind.penalty

    def for_a_sum(self, terms: int) -> Callable[[Tensor, float], Tensor] | prox.Prox:
        """The operator for a method that minimises the sum of the losses, and not their mean."""
        if self._penalty is None:
            return self.operator
        return lambda values, step_size: self.operator(values, terms * step_size)

    @torch.no_grad()
    def penalty(self, model: nn.Module) -> float:
        if self._penalty is None:
            return 0.0
        return sum(float(self._penalty(each, self.operator)) for each in weights_of(model))


def weights_of(model: nn.Module) -> list[Tensor]:
    return [param for param in model.parameters() if param.ndim > 1]


def share_of_zeros(model: nn.Module) -> float:
    weights = weights_of(model)
    return sum(int((each == 0).sum()) for each in weights) / sum(each.numel() for each in weights)


def stationarity_gap(
    model: nn.Module,
    batches: Iterable[tuple[Tensor, Tensor]],
    regulariser: Regulariser | None,
    weight_decay: float,
    loss_weight: float,
) -> float:
    """The papers' ``|x − prox(x − ∇f(x))|²``, for the mean of the ranks' losses on their shares.

    All ranks must call it, and hold the same model.
    """
    params = list(model.parameters())
    gradients = [loss_weight * each for each in _mean_gradients(model, params, batches)]
    pdopt.agents.average_(gradients)
    operator = None if regulariser is None else regulariser.operator
    points = [param.detach() for param in params]
    pairs = [(x, g.add_(x, alpha=weight_decay)) for x, g in zip(points, gradients, strict=True)]
    vectors = [pair for pair in pairs if pair[0].ndim < 2]
    weights = [pair for pair in pairs if pair[0].ndim > 1]
    if operator is not None and operator.scope == "group":
        x, g = (torch.cat([each.flatten() for each in side]) for side in zip(*weights, strict=True))
        weights = [(x, g)]
    gap = pdopt.metrics.proximal_gradient_gap
    return sum(gap(x, g) for x, g in vectors) + sum(gap(x, g, operator) for x, g in weights)


def _mean_gradients(
    model: nn.Module, params: list[nn.Parameter], batches: Iterable[tuple[Tensor, Tensor]]
) -> list[Tensor]:
    """It leaves ``.grad`` alone, on which DDP and the optimizers have hooks."""
    totals = [torch.zeros_like(param) for param in params]
    count = 0
    for inputs, targets in batches:
        scores = model(inputs).flatten(0, -2)
        loss = nn.functional.cross_entropy(scores, targets.flatten(), reduction="sum")
        for total, gradient in zip(totals, torch.autograd.grad(loss, params), strict=True):
            total.add_(gradient)
        count += targets.numel()
    return [total / count for total in totals]
