"""The weight ``γ`` of a delayed round, which resonates with the momentum if it counts in full.

On a quadratic, the disagreement between ranks follows a linear map from one round to the next. Its
state is ``x``, ``−lr·b``, ``−lr·μ`` and the ``p`` in flight. ``γ`` is the largest weight for which
that map contracts at every curvature up to a little over a quarter of what SGD can bear.
"""

import functools
import math
import warnings
from typing import NamedTuple

import numpy as np

from torch_pdopt._warning import PdoptWarning

_WEIGHTS = [2 ** (-half / 2) for half in range(9)]  # Below 1/16 the ranks would hardly average.
_SHARE_OF_SGDS_RANGE = 0.3
_CURVATURES = 1024  # At a momentum of 0.95 a resonance is narrow, and fewer would step over it.
_ANGLES = (0.4, 0.8, 1.2)


class DelayedRounds(NamedTuple):
    interval: int
    delay: int
    momentum: float
    gain: float
    dual: float
    takes_turns: bool
    """Whether the rounds alternate between matchings."""


@functools.cache
def stable_weight(rounds: DelayedRounds) -> float:
    """It warns if there is none."""
    for weight in _WEIGHTS:
        if _growth(rounds, weight) <= 1 + 1e-9:
            return weight
    warnings.warn(
        f"delay={rounds.delay} with interval={rounds.interval} can diverge at a momentum of "
        f"{rounds.momentum:g}; use a shorter delay, a longer interval or less momentum",
        PdoptWarning,
        stacklevel=2,
    )
    return _WEIGHTS[-1]


def _growth(rounds: DelayedRounds, weight: float) -> float:
    """The largest spectral radius of a cycle of rounds."""
    step = _one_step(rounds.momentum)
    apply = np.eye(4)
    dual_step = rounds.dual * (1 - rounds.momentum) * rounds.gain
    apply[:3, 3] = -weight * np.array([1, rounds.gain, dual_step])
    until_applied = np.linalg.matrix_power(step, rounds.delay)
    until_next = np.linalg.matrix_power(step, rounds.interval - rounds.delay)
    send = np.eye(4)[[0, 1, 2, 0]]
    with_round = until_next @ apply @ until_applied @ send
    cycles = [with_round]
    if rounds.takes_turns:
        # Two matchings act on planes, in which each averages along one line.
        without_round = until_next @ until_applied @ np.diag([1.0, 1, 1, 0])
        first = _along(0, with_round, without_round)
        cycles += [_along(angle, with_round, without_round) @ first for angle in _ANGLES]
    return max(float(np.abs(np.linalg.eigvals(cycle)).max()) for cycle in cycles)


def _one_step(momentum: float) -> np.ndarray:
    """A matrix for each ``lr·curvature``. They are evenly spaced in the frequency of ``x``."""
    largest = _SHARE_OF_SGDS_RANGE * 2 * (1 + momentum)
    curvatures = np.linspace(0, math.sqrt(largest), _CURVATURES + 1)[1:] ** 2
    step = np.tile(np.eye(4), (_CURVATURES, 1, 1))
    step[:, 1, :3] = 0, momentum, 1
    step[:, 1, 0] = -curvatures
    step[:, 0] += step[:, 1]
    return step


def _along(angle: float, on_line: np.ndarray, across: np.ndarray) -> np.ndarray:
    """The map of a plane that acts with one matrix along a line, and with the other across it."""
    line = np.array([math.cos(angle), math.sin(angle)])
    projection = np.outer(line, line)[None]
    return np.kron(on_line, projection) + np.kron(across, np.eye(2) - projection)
