"""Sorts the parameters into buckets, and notices what the user does to them and to their state."""

from collections import defaultdict
from typing import Any

from torch import Tensor

from torch_pdopt._core import inspection, serialization
from torch_pdopt._core.bucket import Bucket, State

Members = list[list[Tensor]]
"""For each group, the parameters that the optimizer trains."""


def trainable_now(groups: list[dict[str, Any]]) -> Members:
    return [inspection.trainable(group) for group in groups]


def same(first: Members, second: Members) -> bool:
    return [list(map(id, params)) for params in first] == [list(map(id, p)) for p in second]


def has_state(params: list[Tensor], state: State) -> list[bool]:
    return ["joined" in state.get(param, ()) for param in params]


def check_replacements(buckets: list[Bucket], state: State) -> None:
    for bucket in buckets:
        for param in bucket.params:
            entry = {k: v for k, v in state.get(param, {}).items() if k in bucket.buffers}
            serialization.require_shapes(entry, param, f"of group {bucket.group}")


def sort_into_buckets(members: Members, state: State, step: int) -> list[tuple[list[Tensor], int]]:
    """Each bucket's parameters and group. A parameter without state joins at ``step``."""
    sorted_params: dict[tuple[Any, ...], list[Tensor]] = defaultdict(list)
    for number, params in enumerate(members):
        for param in params:
            joined = state.setdefault(param, {}).setdefault("joined", step)
            sorted_params[number, param.dtype, param.device, joined].append(param)
    trained = {param for params in members for param in params}
    for param, entry in state.items():
        if param not in trained:  # keep its state for later, but not the old buffers
            entry.update({k: v.clone() for k, v in entry.items() if isinstance(v, Tensor)})
    return [(params, key[0]) for key, params in sorted_params.items()]
