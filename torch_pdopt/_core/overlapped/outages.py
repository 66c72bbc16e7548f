"""Whether the links that will be down drive the ranks apart.

While an edge is down, the momentum and the dual go on pushing its ends, and nothing pulls them
back. No formula covers every pattern of ``links``, so the rule is run on the pattern itself, with
one number for each rank and a flat loss.
"""

import warnings
from collections.abc import Iterable
from dataclasses import replace
from functools import partial
from typing import NamedTuple

import numpy as np

from torch_pdopt._core.overlapped import edge_weights
from torch_pdopt._core.overlapped.coefficients import Coefficients
from torch_pdopt._exchange.links import PeerSchedule
from torch_pdopt._warning import PdoptWarning
from torch_pdopt.topology import Topology

_STEPS = 512  # The pattern repeats if it is shorter.
_DIVERGENCE = 5  # Even without any link, a disagreement only doubles in the second half.
_HALVINGS = 8
_NOISE = 1e-3


class Pattern(NamedTuple):
    """The edges, and a row of their weights ``w_ij`` for each step. One that is down has 0."""

    edges: np.ndarray
    weights: np.ndarray

    @classmethod
    def of(
        cls, schedule: PeerSchedule, topology: Topology, one_peer: bool, from_paper: bool
    ) -> "Pattern":
        steps = np.array(schedule.window)
        size = -(-len(steps) // 8)
        columns = []
        for (low, high), mask in schedule.up.items():
            octets = np.frombuffer(mask.to_bytes(size, "little"), np.uint8)
            is_up = np.unpackbits(octets, count=len(steps), bitorder="little")
            if one_peer:
                partners = topology.partners(low)
                is_up = is_up * (steps % len(partners) == partners.index(high))
            columns.append(is_up * edge_weights.at_rank(topology, low, one_peer, from_paper)[high])
        return cls(np.array(list(schedule.up)), np.stack(columns, axis=1).astype(float))


class OutageCheck:
    """Looks at each new stretch of ``links``, until it has warned."""

    def __init__(
        self, schedule: PeerSchedule, topology: Topology, one_peer: bool, from_paper: bool
    ) -> None:
        self._schedule = schedule
        self._pattern = partial(Pattern.of, schedule, topology, one_peer, from_paper)
        self._checked = range(0)
        self._has_warned = False

    @property
    def is_due(self) -> bool:
        is_new = self._schedule.window != self._checked
        return is_new and bool(self._schedule.up) and not self._has_warned

    def run(self, groups: Iterable[Coefficients], overlap: bool) -> None:
        self._checked = self._schedule.window
        pattern = self._pattern()
        unstable = (now for now in dict.fromkeys(groups) if _diverges(now, pattern, overlap))
        if now := next(unstable, None):
            self._has_warned = True
            warnings.warn(
                "while the edges of links= are down, the momentum and the dual resonate, and the "
                f"ranks can diverge; {_remedy(now, pattern, overlap)}",
                PdoptWarning,
                stacklevel=2,
            )


def _remedy(now: Coefficients, pattern: Pattern, overlap: bool) -> str:
    for factor in (2**power for power in range(1, _HALVINGS + 1)):
        dual_step = (now.dual_step or 0.0) / factor
        slower = replace(now, dual_step=dual_step)
        if not _diverges(slower, pattern, overlap):
            return f"divide dual by {factor}"
        # The dual's step is in proportion to the mixing.
        gentler = replace(now, mixing=now.mixing / factor, dual_step=dual_step / factor)
        if not _diverges(gentler, pattern, overlap):
            return f"divide both mixing and dual by {factor}"
    return "lower the momentum"


def _diverges(now: Coefficients, pattern: Pattern, overlap: bool) -> bool:
    low, high = pattern.edges.T
    ranks = high.max() + 1
    rate = now.step_size * (now.dual_step or 0.0) * now.keep
    # A few good steps can remove a disagreement exactly, so a little noise keeps one alive.
    x, *noise = np.random.default_rng(0).standard_normal((1 + _STEPS, ranks))
    velocity, push = np.zeros((2, ranks))  # The push is t·μ.
    peaks = [0.0, 0.0]

    def disagreement(values: np.ndarray, step: int) -> np.ndarray:
        flows = pattern.weights[step % len(pattern.weights)] * (values[low] - values[high])
        return np.bincount(low, flows, ranks) - np.bincount(high, flows, ranks)

    for step in range(_STEPS):
        pulled = disagreement(x if overlap else x + now.inertia * velocity - push, step)
        later_push = (1 - now.leak) * push + rate * pulled
        velocity = now.inertia * velocity - (later_push if overlap else push) - now.mixing * pulled
        x = x + velocity + _NOISE * noise[step]
        push = later_push
        half = 2 * step // _STEPS
        peaks[half] = max(peaks[half], np.abs(x).max())
        if peaks[half] > 1e6:
            return True
    return peaks[1] > _DIVERGENCE * peaks[0]
