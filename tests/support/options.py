"""Every optimizer's options, each with a value that makes it act, and what users do in mid-run.

``support.pairs`` takes them two at a time. A keyword that is in neither ``options`` nor ``FIXED``
fails a test.
"""

from typing import NamedTuple

import networkx as nx

import torch_pdopt as pdopt
from torch_pdopt import baselines
from torch_pdopt.compress import Quantize, TopK
from torch_pdopt.estimators import Coordinate, Gaussian
from torch_pdopt.solvers import LBFGS, ProximalGradient
from torch_pdopt.topology import FailingLinks

AT_THE_OPTIMUM = object()
"""Stands for a function whose minimum is the problem's."""
_MCP = pdopt.prox.MCP(0.05)


class ByRanks:
    """A value that depends on the number of ranks."""

    def __init__(self, function):
        self.of = function


def _weighted_ring(ranks):
    ring = nx.cycle_graph(ranks)
    nx.set_edge_attributes(ring, {edge: 1 + min(edge) / 2 for edge in ring.edges}, "speed")
    return ring


class FailingEarly(FailingLinks):
    """Under a delay, an edge of the ring of three is down for the model's first two rounds."""

    def __call__(self, step):
        if step > 13:
            return super().__call__(step)
        return [] if step in (1, 7) else FailingLinks(0)(step)


def concave(values, step_size):
    return _MCP(values, step_size)


class Method(NamedTuple):
    """``options`` maps a name to the keywords that it stands for. The first is its first word."""

    kind: type
    base: dict
    options: dict
    oracle: str = "gradient"  # or "closure", or "value"
    decays: bool = False
    """Whether it needs a falling rate to settle."""


FIXED = {
    *("params", "lr", "model", "module", "timeout"),  # Every run has these.
    *("process_group", "foreach", "fused"),  # They choose no arithmetic.
    *("mu", "samples", "seed"),  # They only build an estimator, or choose among random draws.
    *("dampening", "differentiable", "amsgrad", "capturable"),  # They are refused by themselves.
}
EVENTS = ("freezing", "adding a group", "resuming on other ranks")


def _each(**values):
    return {name: {name: value} for name, value in values.items()}


_ANY = {
    **_each(prox=pdopt.prox.L1(0.05), sync_init=False),
    "prox of one's own": {"prox": concave},
    **{event: {} for event in EVENTS},
}
_ON_A_GRAPH = {
    **_ANY,
    **_each(topology="path", links=FailingEarly(0.15), compressor=Quantize(4), compile=True),
    "consensus": {},
}
_WITH_A_RATE = _each(weight_decay=1e-3, centering=0.5, deflation=1)
_EXACT_SLOPES = Coordinate(1e-3, central=True, batch=64)
_OVERLAPPED = {
    **_ON_A_GRAPH,
    **_each(one_peer=True, estimator=_EXACT_SLOPES, overlap=False, rounds="auto"),
    "edge_weight": {"edge_weight": "speed", "topology": ByRanks(_weighted_ring)},
}
_GOSSIP = {**_OVERLAPPED, **_WITH_A_RATE, **_each(mixing=0.6)}
_DUAL = {**_GOSSIP, **_each(dual=0.2)}
_SMOOTHED = {**_DUAL, **_each(momentum=0.7, smoothing=0.2), "averaging": {"averaging": 0.5}}
_BASELINE = {**_GOSSIP, **_each(momentum=0.4)}
_PAIRWISE = {
    **_ON_A_GRAPH,
    **_WITH_A_RATE,
    **_each(compressor=None, rounds=2, interval=3, step_in_backward=True, maximize=True, dual=0.4),
    "topology of all": {"topology": "all"},
    "delay": {"delay": 1, "interval": 2},
}
_STAR = {
    **_ANY,
    **_each(pick="cyclic", lipschitz=1.5, g0=AT_THE_OPTIMUM),
    "probabilities": {
        "probabilities": ByRanks(lambda n: [(2 + (r == 0)) / (2 * n + 1) for r in range(n)])
    },
}
_ADAM = {
    **_each(betas=(0.7, 0.9999), eps=0.4, weight_decay=1e-5),
    # A decoupled penalty has no known optimum, but a box has the same in every metric.
    "prox that is decoupled": {"prox": pdopt.prox.Box(-700, 1000), "decoupled_prox": True},
}
_ADAMS_BASE = {"lr": 0.1, "betas": (0.5, 0.999), "weight_decay": 0, "decoupled_prox": False}
# A Gaussian estimate is slow and noisy, so the other pairs of the ZONE methods get exact slopes.
_ZONES_BASE = {"estimator": _EXACT_SLOPES}
_ZONE = _each(estimator=Gaussian(1e-4, 512, batch=512), skip_failures=True)

METHODS = {
    "SPPDM": Method(pdopt.SPPDM, {"lr": 0.15, "momentum": 0.5}, _SMOOTHED),
    "CompressedPD": Method(
        pdopt.CompressedPD,
        {"lr": 0.1, "momentum": 0.5},
        {**_SMOOTHED, "compressor that is coarse": {"compressor": TopK(0.4)}},
    ),
    "ProxGPDA": Method(pdopt.ProxGPDA, {"lr": 0.25}, _DUAL),
    "ZONEM": Method(
        pdopt.ZONEM, {"lr": 0.25, "dual": 0.5, **_ZONES_BASE}, {**_DUAL, **_ZONE}, "value", True
    ),
    "PProxPDA": Method(pdopt.PProxPDA, {"lr": 0.25}, {**_DUAL, **_each(leak=1e-3, tolerance=1e-5)}),
    "PDAdam": Method(pdopt.PDAdam, {**_ADAMS_BASE, "eps": 0.3}, {**_DUAL, **_ADAM}),
    "ProxPDA": Method(
        pdopt.ProxPDA,
        {"beta": 1.0, "solver": ProximalGradient(max_iter=3)},
        {**_OVERLAPPED, **_each(beta=2.0, solver=LBFGS(max_iter=3))},
        "closure",
    ),
    "DSGD": Method(baselines.DSGD, {"lr": 0.1}, _BASELINE, decays=True),
    "D2": Method(baselines.D2, {"lr": 0.2}, _BASELINE),
    "GradientTracking": Method(baselines.GradientTracking, {"lr": 0.1}, _BASELINE),
    "PairwiseSGD": Method(
        pdopt.PairwiseSGD,
        {"lr": 0.1, "momentum": 0.3, "centering": 0, "dual": 0.3},
        {**_PAIRWISE, **_each(momentum=0.6, nesterov=True)},
    ),
    "PairwiseAdamW": Method(
        pdopt.PairwiseAdamW,
        {**_ADAMS_BASE, "centering": 0, "dual": 0.3},
        {**_PAIRWISE, **_ADAM, **_each(moment_interval=3)},
        decays=True,
    ),
    "ScalarZONE": Method(
        pdopt.ScalarZONE,
        {"lr": 0.05, "samples": 2},
        # The loss's slope at the optimum cancels the decay, and the estimate's noise grows with it.
        {**_ANY, **_each(weight_decay=1e-4), "consensus": {}},
        "value",
        decays=True,
    ),
    "NESTTG": Method(pdopt.NESTTG, {"lr": 0.15}, {**_STAR, **_each(alpha=1.0)}, "closure"),
    "NESTTE": Method(
        pdopt.NESTTE,
        {"lr": 0.3, "solver": LBFGS(max_iter=2)},
        {**_STAR, **_each(alpha=2.0, eta=1.5, solver=ProximalGradient(max_iter=3))},
        "closure",
    ),
    "ZONES": Method(
        pdopt.ZONES,
        {"lr": 0.15, **_ZONES_BASE},
        {
            **_STAR,
            **_ZONE,
            **_each(alpha=1.0),
            "rho": {"rho": 3.0, "lr": None},
        },
        "value",
        decays=True,
    ),
}
