"""A new pairwise method needs nothing but its own rule."""

from typing import NamedTuple

import torch
from support import dense_pairwise
from support.least_squares import RATES, STARTS, gradients, trajectory
from support.problem import AGENTS, GRAPH

import torch_pdopt as pdopt
from torch_pdopt._core.kernels import add
from torch_pdopt._core.pairwise.optimizer import PairwiseOptimizer
from torch_pdopt._core.pairwise.rule import Rates, Rule


class Scalars(NamedTuple):
    descent: float
    beta1: float
    beta2: float
    damping: float


class LionRule(Rule):
    buffers = ("exp_avg",)

    def rates(self, settings):
        lr, (beta1, beta2) = settings.lr, settings.betas
        damping, dual_step, _ = self.coupling(settings, lr, beta1)
        shrinkage = -lr * settings.read("weight_decay", "[0, inf)")
        scalars = Scalars(-lr, beta1, beta2, damping / 2)
        return Rates(scalars, lr, dual_step, prox_step=lr, shrinkage=shrinkage)

    @staticmethod
    def step(x, state, h, k, scratch):
        add(x, torch.lerp(h, state["exp_avg"], k.beta1, out=scratch[1]).sign_(), k.descent, x)
        state["exp_avg"].lerp_(h, 1 - k.beta2)

    @staticmethod
    def damp(state, gap, k, spare):
        add(state["exp_avg"], gap, k.damping, state["exp_avg"])


class Lion(PairwiseOptimizer):
    _rule_class = LionRule

    def __init__(self, params, lr, **options):
        own = {"lr": lr, "betas": (0.9, 0.99), "weight_decay": 0.1}
        super().__init__(params, {**own, "maximize": False, "dual": 0.05}, **options)


def dense_lion():
    partners = dense_pairwise.matchings(GRAPH, AGENTS)
    beta = min(1 / 2, 1 / len(partners), 4 / len(partners) ** 2)
    x, b, mu, peak = STARTS, torch.zeros_like(STARTS), torch.zeros_like(STARTS), 0
    for t, lr in enumerate(RATES[1:]):
        h, peak = gradients(x) + mu, max(peak, lr)
        x, b = (1 - 0.1 * lr) * x - lr * (0.9 * b + 0.1 * h).sign(), 0.99 * b + 0.01 * h
        p = (x - x[partners[t % len(partners)]]) / 2
        x, b, mu = x - p, b + beta / max(lr, peak / 10) * p, mu + 0.05 * beta / peak * p
        yield x


def test_lion_matches_its_dense_statement():
    ours = pdopt.simulate(lambda r: trajectory(Lion, {"compressor": None}, r, RATES[1:]), AGENTS)
    expected = torch.stack(list(dense_lion()))
    torch.testing.assert_close(torch.stack(ours, dim=1), expected, atol=1e-10, rtol=0)
