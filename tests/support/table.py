"""One table of every optimizer, and a small network for them to train."""

from dataclasses import dataclass, field

import torch
from torch import nn

import torch_pdopt as pdopt
from torch_pdopt import baselines
from torch_pdopt.compress import Quantize, RandomK, Sign, TopK
from torch_pdopt.solvers import LBFGS

WORLD = 3


def constrained(params, **options):
    groups = params if isinstance(params[0], dict) else [{"params": params}]
    last = groups[0]["params"][-1]
    last = last[1] if isinstance(last, tuple) else last
    return pdopt.ConstrainedPDA(groups, lambda: last.sum(), 1.0, 0.01, lipschitz=8)


@dataclass(frozen=True)
class Entry:
    factory: object
    settings: dict = field(default_factory=dict)
    oracle: str = "gradient"  # or "closure", or "value"
    network: str = "graph"  # or "star", or "all", or "none"

    def __call__(self, params, **options):
        return self.factory(list(params), **{**self.settings, **options})


TABLE = {
    "PairwiseSGD": Entry(pdopt.PairwiseSGD, {"lr": 0.03, "momentum": 0.9}),
    "PairwiseSGD-whole-interval-2": Entry(
        pdopt.PairwiseSGD,
        {"lr": 0.05, "momentum": 0.5, "nesterov": True, "compressor": None, "interval": 2},
    ),
    "PairwiseAdamW": Entry(pdopt.PairwiseAdamW, {"lr": 0.02, "rounds": 2}),
    "PairwiseSGD-deflated": Entry(pdopt.PairwiseSGD, {"lr": 0.05, "momentum": 0.9, "deflation": 2}),
    "PairwiseAdamW-all": Entry(
        pdopt.PairwiseAdamW, {"lr": 0.02, "topology": "all", "deflation": 2}
    ),
    "PairwiseSGD-delayed": Entry(
        pdopt.PairwiseSGD, {"lr": 0.03, "momentum": 0.9, "interval": 2, "delay": 2}
    ),
    "PairwiseAdamW-all-delayed": Entry(
        pdopt.PairwiseAdamW,
        {"lr": 0.01, "topology": "all", "deflation": 2, "interval": 2, "delay": 2},
    ),
    "SPPDM": Entry(pdopt.SPPDM, {"lr": 0.03}),
    "SPPDM-one-peer-4-bits": Entry(
        pdopt.SPPDM, {"lr": 0.03, "one_peer": True, "compressor": Quantize(4)}
    ),
    "SPPDM-step-first": Entry(
        pdopt.SPPDM, {"lr": 0.03, "overlap": False, "compressor": Quantize(4), "deflation": 2}
    ),
    "SPPDM-rounds": Entry(
        pdopt.SPPDM, {"lr": 0.03, "rounds": "auto", "compressor": Quantize(4), "deflation": 2}
    ),
    "CompressedPD-rounds": Entry(pdopt.CompressedPD, {"lr": 0.03, "rounds": "auto"}),
    "SPPDM-paper": Entry(
        pdopt.SPPDM.from_paper,
        {"alpha": 1, "beta": 0.9, "gamma": 4, "c": 1, "kappa": 1, "eta": "nesterov"},
    ),
    "ProxGPDA-one-peer": Entry(
        pdopt.ProxGPDA, {"lr": 0.1, "one_peer": True, "centering": 0.5, "deflation": 2}
    ),
    "CompressedPD-top-k": Entry(pdopt.CompressedPD, {"lr": 0.02, "compressor": TopK(0.3)}),
    "CompressedPD-random-k": Entry(pdopt.CompressedPD, {"lr": 0.02, "compressor": RandomK(0.5)}),
    "PProxPDA": Entry(pdopt.PProxPDA, {"lr": 0.1, "tolerance": 1e-4}),
    "PDAdam": Entry(pdopt.PDAdam, {"lr": 0.02}),
    "CHOCO": Entry(baselines.DSGD, {"lr": 0.1, "compressor": Sign()}),
    "D2": Entry(baselines.D2, {"lr": 0.05, "momentum": 0.5}),
    "GradientTracking": Entry(baselines.GradientTracking, {"lr": 0.1}),
    "ProxPDA": Entry(pdopt.ProxPDA, {"beta": 2.0, "solver": LBFGS(max_iter=2)}, "closure"),
    "ZONEM": Entry(pdopt.ZONEM, {"lr": 0.04, "samples": 6}, "value"),
    "NESTTG": Entry(pdopt.NESTTG, {"lr": 0.1}, "closure", "star"),
    "NESTTE": Entry(pdopt.NESTTE, {"lr": 0.2, "solver": LBFGS(max_iter=2)}, "closure", "star"),
    "ZONES": Entry(pdopt.ZONES, {"lr": 0.008, "samples": 12}, "value", "star"),
    "ScalarZONE": Entry(pdopt.ScalarZONE, {"lr": 0.03, "samples": 4}, "value", "all"),
    "ConstrainedPDA": Entry(constrained, network="none"),
}


def names(condition=lambda entry: True):
    return [name for name, entry in TABLE.items() if condition(entry)]


ALL = names()
CONNECTED = names(lambda entry: entry.network != "none")
WITH_OWN_MODELS = names(lambda entry: entry.network in ("graph", "star"))
ON_GRAPHS = names(lambda entry: entry.network == "graph")
WITH_DUALS = [name for name in ON_GRAPHS if name != "CHOCO"]
WITH_GRADIENTS = names(lambda entry: entry.oracle == "gradient")
WITH_LR = names(lambda entry: "lr" in entry.settings)
NEED_CLOSURE = names(lambda entry: entry.oracle != "gradient")
_ONE_OF_EACH_KIND = {"PairwiseSGD", "PairwiseAdamW-all", "SPPDM-one-peer-4-bits", "NESTTG"}
_IN_EVERY_TURN = {*_ONE_OF_EACH_KIND, "SPPDM-rounds", "ScalarZONE"}


def with_variants(optimizers, variants):
    """One optimizer of each kind gets every variant. The rest, which share its code, get one."""
    return [
        (name, variant)
        for index, name in enumerate(optimizers)
        for number, variant in enumerate(variants)
        if name in _ONE_OF_EACH_KIND or number == index % len(variants)
    ]


def in_turn(optimizers, turn):
    """For a costly test: one of each kind, and a third of the rest.

    The entries of a kind share the code that such a test is about. Give neighbouring tests
    different turns, from 0 to 2, so that every entry meets some of them.
    """
    return [
        name for index, name in enumerate(optimizers) if name in _IN_EVERY_TURN or index % 3 == turn
    ]


class Net(nn.Module):
    """Both layers are wide enough for centering and deflation, unless it is ``narrow``."""

    def __init__(self, seed=0, dropout=0.0, narrow=False):
        super().__init__()
        torch.manual_seed(seed)
        channels, width = (2, 3) if narrow else (4, 16)
        self.body = nn.Conv2d(channels, width, 2)
        self.dropout = nn.Dropout(dropout)
        self.head = nn.Linear(width, 2)

    def forward(self, inputs):
        inputs = torch.cat([inputs, inputs.sin()], dim=1)[:, : self.body.in_channels]
        hidden = self.body(inputs.to(self.body.weight)).tanh().flatten(1)
        return self.head(self.dropout(hidden).to(self.head.weight))


def batch(rank):
    """The ranks share a teacher, but see different parts of its domain."""
    inputs = (
        torch.randn(16, 2, 2, 2, generator=torch.Generator().manual_seed(rank)) + rank / 2 - 0.5
    )
    return inputs, inputs.flatten(1)[:, :2].tanh()


def loss_of(model, rank, rows=slice(None)):
    inputs, targets = batch(rank)
    outputs = model(inputs[rows])
    return (
        (outputs.to(torch.promote_types(outputs.dtype, torch.float32)).cpu() - targets[rows])
        .square()
        .mean()
    )


def step(model, optimizer, rank, loss=loss_of):
    def closure():
        value = loss(model, rank)
        if torch.is_grad_enabled():
            optimizer.zero_grad()
            value.backward()
        return value

    return optimizer.step(closure)


def train(model, optimizer, rank, steps, loss=loss_of):
    for _ in range(steps):
        step(model, optimizer, rank, loss)


def weights(model):
    return torch.cat([param.detach().cpu().flatten().double() for param in model.parameters()])


def short_run(name, rank, device="cpu", **options):
    model = Net().to(device)
    optimizer = TABLE[name](model.parameters(), **options)
    train(model, optimizer, rank, 6)
    optimizer.close()
    return weights(model)


@torch.no_grad()
def total_loss(model):
    return sum(float(loss_of(model, rank)) for rank in range(WORLD)) / WORLD


def duals(optimizer):
    entries = [entry["dual"] for entry in optimizer.state.values() if "dual" in entry]
    return torch.cat([torch.zeros(1), *(dual.flatten().cpu() for dual in entries)])


def assert_duals_cancel(per_rank):
    stacked = torch.stack(list(per_rank))
    assert stacked.abs().max() > 0
    assert stacked.sum(dim=0).abs().max() <= 1e-4 * stacked.abs().max()
