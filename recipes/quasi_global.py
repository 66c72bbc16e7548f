"""A method on public names alone, which the training recipes can run:

    --optimizer torch_pdopt.recipes.quasi_global:QuasiGlobalMomentum

It is from Lin, Karimireddy, Stich and Jaggi, "Quasi-Global Momentum: Accelerating Decentralized
Deep Learning on Heterogeneous Data", ICML 2021.
"""

from typing import Any

import torch

import torch_pdopt as pdopt


class QuasiGlobalMomentum(torch.optim.Optimizer):
    """Gossip whose momentum follows the way that the weights have moved, averaging included."""

    def __init__(
        self, params: Any, lr: float, momentum: float = 0.9, weight_decay: float = 0.0, **graph: Any
    ) -> None:
        super().__init__(params, {"lr": lr, "momentum": momentum, "weight_decay": weight_decay})
        self.neighbors = pdopt.agents.Neighbors(**graph)

    @torch.no_grad()
    def step(self, closure: Any = None) -> Any:
        loss = None if closure is None else torch.enable_grad()(closure)()
        members = [(param, group) for group in self.param_groups for param in group["params"]]
        before = [param.clone() for param, _ in members]
        for param, group in members:
            direction = self.state[param].setdefault("direction", torch.zeros_like(param))
            move = group["momentum"] * direction + group["weight_decay"] * param
            param -= group["lr"] * (move if param.grad is None else move + param.grad)
        self.neighbors.average_([param for param, _ in members])
        for (param, group), old in zip(members, before, strict=True):
            if group["lr"] > 0:
                moved = (old - param) / group["lr"]
                self.state[param]["direction"].lerp_(moved, 1 - group["momentum"])
        return loss
