"""Which rounds a step makes for ``rounds=``, and how well they mix.

A round averages along one of the graph's ``P`` matchings, and round ``k`` takes matching
``k mod P``. Their product ``W`` need not be symmetric, and its complex eigenvalues can resonate
with momentum. Going forth and back, in ``2P − 1`` rounds, makes ``W`` symmetric and so stable.
"""

import functools
import itertools
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from torch_pdopt._plain import plain_number
from torch_pdopt.topology import Topology

_OVERSHOOT = 1.25  # At 4/3, the rounding of four bits makes some graphs diverge.
_WANTED_GAP = 0.85
_MOST_MESSAGES = 4
_MOMENTA = (0.0, 0.9, 0.99)
_DUALS = (0.5, 1.0)
_ROUNDING = 1e-6

Partners = tuple[tuple[int, ...], ...]
"""For each matching, each rank's partner. A rank that sits out is its own."""
Matchings = Sequence[int]


class RoundPlan(NamedTuple):
    matchings: Matchings
    """The one that each round takes."""
    weights: list[float]
    """Each round's ``ω``. With 1, the two ends of an edge meet half way."""
    gap: float
    """One less the largest modulus among the eigenvalues of ``W``, apart from the mean's."""
    messages: int
    """The rounds that the busiest rank takes part in."""


def checked_rounds(rounds: Any) -> int | str:
    rounds = plain_number(rounds)
    is_count = type(rounds) is int and rounds > 0
    if not (is_count or (isinstance(rounds, str) and rounds == "auto")):
        raise ValueError(f"rounds must be a positive integer, 'auto' or None, got {rounds!r}")
    return rounds


def plan_rounds(topology: Topology, rounds: int | str) -> RoundPlan:
    """Raises if that number of rounds leaves an edge out, or is unstable."""
    if topology.world_size == 1:
        return RoundPlan([], [], gap=1.0, messages=0)
    partners = _partners_of(topology)
    if isinstance(rounds, str):
        return _automatic(partners)
    if rounds < len(partners):
        raise ValueError(
            f"rounds={rounds} would leave edges out, as this graph has {len(partners)} matchings; "
            f"use rounds={_fewest_stable(partners, len(partners))} or 'auto'"
        )
    plan = _stable_plan(partners, rounds)
    if plan is None:
        raise ValueError(
            f"rounds={rounds} is unstable on this graph; use "
            f"rounds={_fewest_stable(partners, rounds)} or 'auto'"
        )
    return plan


def _partners_of(topology: Topology) -> Partners:
    by_rank = [
        [rank if peer is None else peer for peer in topology.partners(rank)]
        for rank in range(topology.world_size)
    ]
    return tuple(zip(*by_rank, strict=True))


def _automatic(partners: Partners) -> RoundPlan:
    """The fewest rounds with the wanted gap; or else the best gap that few messages can give."""
    count = len(partners)
    plans = []
    for rounds in itertools.count(count):
        if rounds > count and _messages(partners, _in_turn(count, rounds)) > _MOST_MESSAGES:
            break
        plan = _stable_plan(partners, rounds)
        if plan is not None and plan.gap >= _WANTED_GAP:
            return plan
        plans.append(plan)
    return _best(plans) or _forth_and_back(partners)


def _fewest_stable(partners: Partners, at_least: int) -> int:
    return next(rounds for rounds in itertools.count(at_least) if _stable_plan(partners, rounds))


def _in_turn(count: int, rounds: int) -> Matchings:
    return tuple(k % count for k in range(rounds))


def _stable_plan(partners: Partners, rounds: int) -> RoundPlan | None:
    count = len(partners)
    plan = _with_best_weight(partners, _in_turn(count, rounds))
    return _forth_and_back(partners) if plan is None and rounds == 2 * count - 1 else plan


def _forth_and_back(partners: Partners) -> RoundPlan:
    count = len(partners)
    plan = _with_best_weight(partners, (*range(count), *reversed(range(count - 1))))
    assert plan is not None
    return plan


@functools.lru_cache(maxsize=32)  # Simulated ranks all ask for the same.
def _with_best_weight(partners: Partners, matchings: Matchings) -> RoundPlan | None:
    plans: list[RoundPlan | None] = []
    for inner in (1.0, _OVERSHOOT):
        weights = [inner] * len(matchings)
        weights[0] = weights[-1] = 1.0
        eigenvalues = _eigenvalues(partners, matchings, weights)
        gap = 1 - float(np.abs(eigenvalues).max())
        if _is_stable(eigenvalues, gap):
            plans.append(RoundPlan(matchings, weights, gap, _messages(partners, matchings)))
    return _best(plans)


def _best(plans: list[RoundPlan | None]) -> RoundPlan | None:
    """The one with the largest gap. Of those that tie, it is the first."""
    stable = [plan for plan in plans if plan is not None]
    largest = max((plan.gap for plan in stable), default=0.0)
    return next((plan for plan in stable if plan.gap >= largest * (1 - _ROUNDING)), None)


def _messages(partners: Partners, matchings: Matchings) -> int:
    takes_part = np.array(partners) != np.arange(len(partners[0]))
    return int(takes_part[list(matchings)].sum(axis=0).max())


def _eigenvalues(partners: Partners, matchings: Matchings, weights: list[float]) -> np.ndarray:
    """Those of ``W``, with 0 in place of the mean's."""
    size = len(partners[0])
    product = np.eye(size)
    for matching, weight in zip(matchings, weights, strict=True):
        product -= weight / 2 * (product - product[list(partners[matching])])
    return np.linalg.eigvals(product - 1 / size)


def _is_stable(eigenvalues: np.ndarray, gap: float) -> bool:
    """Whether a disagreement along each eigenvector dies out where the loss is flat."""
    kept = eigenvalues[:, None]
    for momentum, dual in itertools.product(_MOMENTA, _DUALS):
        # The recursion's state is x, x_prev and lr·μ, and each row is one of them a step later.
        y = np.array([1 + momentum, -momentum, -1])
        next_x = kept * y
        next_previous = np.broadcast_to([1, 0, 0], next_x.shape)
        next_dual = np.array([0, 0, 1]) + dual * gap * (1 - momentum) * (1 - kept) * y
        recursions = np.stack([next_x, next_previous, next_dual], axis=1)
        if np.abs(np.linalg.eigvals(recursions)).max() > 1 + _ROUNDING:
            return False
    return True
