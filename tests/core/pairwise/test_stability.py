"""Without curvature the pairwise rule is linear, and every disagreement must die away."""

import networkx as nx
import numpy as np
import pytest

from torch_pdopt._core.pairwise import rule
from torch_pdopt._core.schedule import RoundSchedule
from torch_pdopt._core.settings import Settings
from torch_pdopt.optimizers.pairwise_sgd import _SGDRule
from torch_pdopt.topology import Topology

NAMED = ("ring", "path", "star", "grid", "torus", "exponential", "complete")
SMALL = [
    *(Topology(name, size) for name in NAMED for size in (2, 3, 5, 8, 16)),
    *(Topology("hypercube", size) for size in (4, 8, 16)),
    *(Topology(nx.connected_watts_strogatz_graph(12, 4, 0.5, seed=s), 12) for s in range(10)),
]
LARGE = [
    *(Topology(name, size) for name in NAMED for size in (9, 13, 24, 33, 64)),
    *(Topology("hypercube", size) for size in (32, 64)),
    *(Topology(nx.barabasi_albert_graph(30, 1 + s % 3, seed=s), 30) for s in range(5)),
]


def growth(topology, momentum, dual, rounds=1, interval=1, nesterov=False, lr=1.0, delay=0):
    """The spectral radius of one cycle through the matchings, with the mean projected out."""
    size = topology.world_size
    matchings = list(zip(*map(topology.partners, range(size)), strict=True))
    group = {
        "lr": lr,
        "lr_peak": 1.0,
        "momentum": momentum,
        "nesterov": nesterov,
        "dual": dual,
        "weight_decay": 0,
        "consensus": True,
    }
    schedule = RoundSchedule(len(matchings), rounds, interval, delay=delay)
    now = _SGDRule(schedule, size).rates(Settings(group, 1))
    # With a delay, the gap that is in flight is a fourth part of the state.
    parts = 4 if delay else 3
    x, b, mu, *in_flight = np.eye(parts * size).reshape(parts, size, -1)

    def after_round(gap):
        weighted = now.round_weight * gap
        return x - weighted / 2, b + now.scalars.damping * weighted, mu + now.dual_step * gap / 2

    for number in range(len(matchings) * rounds):
        for step in range(1, interval + 1) if number % rounds == 0 else ():
            b = momentum * b + mu
            x = x - lr * (mu + momentum * b if nesterov else b)
            if step == delay:
                x, b, mu = after_round(in_flight.pop())
        partners = [i if j is None else j for i, j in enumerate(matchings[number % len(matchings)])]
        in_flight.append(x - x[partners])
        if not delay:
            x, b, mu = after_round(in_flight.pop())
    state = np.concatenate([v - v.mean(axis=0) for v in (x, b, mu, *in_flight)])
    return np.abs(np.linalg.eigvals(state)).max()


@pytest.mark.slow
@pytest.mark.parametrize("dual", [0.02, 0.1, 0.5])
@pytest.mark.parametrize("momentum", [0, 0.9, 0.95, 0.99])
def test_the_gain_damps_every_graph(momentum, dual):
    assert [t for t in SMALL + LARGE if growth(t, momentum, dual) >= 1] == []


@pytest.mark.parametrize(
    "settings",
    [
        {"rounds": 2},
        {"interval": 4},
        {"interval": 32},
        {"delay": 1},
        {"interval": 8, "delay": 2},
        {"interval": 8, "delay": 8},
        {"nesterov": True},
        {"lr": 0.1},
        {"lr": 0.01},
    ],
    ids=str,
)
def test_other_settings_stay_damped(settings):
    for momentum, dual in [(0, 0.5), (0.9, 0.05), (0.95, 0.5)]:
        assert [t for t in SMALL if growth(t, momentum, dual, **settings) >= 1] == []


def test_both_limits_are_needed(monkeypatch):
    monkeypatch.setattr(rule, "_DUAL_BUDGET", 99)
    assert growth(Topology("star", 24), 0.9, 0.5) > 1
    monkeypatch.setattr(rule.Rule, "gain", lambda *_: 0.5)
    assert growth(Topology("hypercube", 32), 0.9, 0.05) > 1
