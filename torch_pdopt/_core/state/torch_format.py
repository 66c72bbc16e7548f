"""Between our ``state_dict`` and that of the ``torch.optim`` optimizer that a method mirrors."""

from collections.abc import Mapping
from typing import Any, NamedTuple

import torch
from torch import Tensor

from torch_pdopt import _compat
from torch_pdopt._core.checks import keywords
from torch_pdopt._core.state import serialization
from torch_pdopt._flat import is_sharded, local, shard_like
from torch_pdopt._plain import plain

_OURS = (
    *("dual", "centering", "deflation", "prox", "consensus", "token_table", "lr_peak"),
    serialization.KEY,
)
_IMPLEMENTATION = ("foreach", "fused", "capturable", "differentiable")
_ABSENT = "absent"
_MOST_NEIGHBORS = 64


class Counterpart(NamedTuple):
    optimizer: type[torch.optim.Optimizer]
    keys: Mapping[str, str]
    """Its name for each of our buffers."""
    counts_steps: bool
    mark: str
    """A setting that tells its groups from those of torch's other optimizers."""


def widen(state_dict: dict[str, Any], counterpart: Counterpart | None, world_size: int) -> None:
    """Add every key that a saved state may have, be it torch's or that of another rank.

    torch loads a full state into the live one as a template, and fails on a key that this lacks.
    """
    record = state_dict["param_groups"][0][serialization.KEY]
    record.setdefault("steps_before_reset", 0)
    extras = record["extras"]
    if isinstance(extras.get("met"), list):
        extras["met"] = [-1] * max(world_size, _MOST_NEIGHBORS)
    if "dual_steps" in extras:
        own = extras["dual_steps"][str(record["rank"])]
        extras["dual_steps"] = dict.fromkeys(map(str, range(world_size)), own)
    if counterpart is None:
        return
    settings = counterpart.optimizer([torch.zeros(0)]).defaults  # type: ignore[call-arg]
    for group in state_dict["param_groups"]:
        group.update({name: _ABSENT for name in settings if name not in group})
    if counterpart.counts_steps:
        for entry in state_dict["state"].values():
            entry["step"] = _ABSENT
            entry.update({key: entry[ours].clone() for ours, key in counterpart.keys.items()})


def unwiden(state_dict: Any, counterpart: Counterpart | None) -> dict[str, Any]:
    """Leave out what ``widen`` has added and the saved state has not filled in."""

    def is_absent(value: Any) -> bool:
        return isinstance(value, str) and value == _ABSENT

    if counterpart is None or not _compat.is_loading_full_state():
        return state_dict
    theirs = {"step", *counterpart.keys.values()} - counterpart.keys.keys()
    state = {
        index: {
            k: v for k, v in entry.items() if not (k in theirs and is_absent(entry.get("step")))
        }
        for index, entry in state_dict["state"].items()
    }
    groups = [{k: v for k, v in g.items() if not is_absent(v)} for g in state_dict["param_groups"]]
    return {"state": state, "param_groups": groups}


def is_foreign(state_dict: Any) -> bool:
    """After ``widen``, a state of torch's has our record too."""
    try:
        counts_steps = any("step" in entry for entry in state_dict["state"].values())
        return counts_steps or serialization.KEY not in state_dict["param_groups"][0]
    except (KeyError, IndexError, TypeError, AttributeError):
        return False


def from_torch(
    state_dict: dict[str, Any],
    counterpart: Counterpart | None,
    fixed: Mapping[str, Any],
    record: dict[str, Any],
) -> dict[str, Any]:
    """The state that this rank would have saved, with a zero dual and no exchange behind it."""
    method = record["method"]
    groups = state_dict["param_groups"]
    if counterpart is None or any(counterpart.mark not in group for group in groups):
        raise ValueError(
            f"this is not the state_dict of a torch_pdopt optimizer, or of one that {method} can "
            "continue. PairwiseSGD takes torch.optim.SGD's, and PairwiseAdamW takes AdamW's; "
            "otherwise load only the model's weights, and let the optimizer start afresh"
        )
    saved = state_dict["state"]
    ages = {index: int(entry.get("step", 0)) for index, entry in saved.items()}
    step = max(ages.values(), default=0)
    names = counterpart.keys.items()
    state = {
        index: {
            "joined": step - ages[index],
            **{ours: local(entry[key]) for ours, key in names if entry.get(key) is not None},
        }
        for index, entry in saved.items()
    }
    settings = [_our_settings(group, method, fixed) for group in groups]
    entries = sum(map(len, state.values()))
    settings[0][serialization.KEY] = {
        **record,
        "format": serialization.FORMAT,
        "entries": entries,
        "step": step,
        "bytes_sent": 0,
    }
    return {"state": state, "param_groups": settings}


def _our_settings(group: dict[str, Any], method: str, fixed: Mapping[str, Any]) -> dict[str, Any]:
    own = {name: value for name, value in group.items() if name not in _IMPLEMENTATION}
    if not own["weight_decay"]:  # Adam without it is AdamW
        own.pop("decoupled_weight_decay", None)
    keywords.require_fixed(method, own, fixed)
    # A schedule's initial_lr may be a mere factor, as in Noam's, and so says nothing of the peak.
    own["lr_peak"] = float(own["lr"])
    return {name: value for name, value in own.items() if name not in fixed}


def to_torch(
    groups: list[dict[str, Any]],
    state: Mapping[Tensor, dict[str, Any]],
    step: int,
    counterpart: Counterpart,
) -> torch.optim.Optimizer:
    """That optimizer, with the same settings and with copies of the buffers."""
    theirs = counterpart.optimizer(  # type: ignore[call-arg]
        [
            {k: v if k == "params" else plain(v) for k, v in group.items() if k not in _OURS}
            for group in groups
        ]
    )
    for param, entry in state.items():
        if "joined" in entry:
            for ours in entry.keys() & counterpart.keys.keys():
                copy = entry[ours].clone()
                copy = shard_like(param, copy) if is_sharded(param) else copy
                theirs.state[param][counterpart.keys[ours]] = copy
            if counterpart.counts_steps:
                age = torch.tensor(step - entry["joined"], dtype=torch.float32, device="cpu")
                theirs.state[param]["step"] = age
    return theirs
