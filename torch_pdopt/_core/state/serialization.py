"""The format of an optimizer's ``state_dict``.

It has torch's usual two keys. ``state`` holds ``dual``, ``momentum_buffer`` and the like, shaped
like the parameter. For a sharded parameter they are ``DTensor``s, or in our files its local shard.
Deflation's ``directions`` and ``sketch`` have fewer rows. A state taken inside ``averaged()`` also
has the rank's ``own_weights``. An empty dict stands in for each function and for ``deflation``.

All else is plain data under ``param_groups[0]["pdopt"]``, because tools drop or reject other
top-level keys. That holds the version, method, graph, rank and step. It also holds what depends on
the chunks: the rounding errors that ``topology="all"`` has yet to send, AdamW's ``ρ``, and a
``delay``'s messages in flight. Those start afresh if ``delay`` or the chunks have changed, as
``compile=`` may make them. Older versions lack some of these, and load as they are.
"""

import copy
from collections.abc import Callable, Collection
from typing import Any

from torch import Tensor

from torch_pdopt._flat import is_sharded, local, own_shard, shard_like
from torch_pdopt._plain import plain
from torch_pdopt._transport import Transport
from torch_pdopt._version import too_new

FORMAT = 5
KEY = "pdopt"
_UNSAVED = ("prox", "deflation")  # they stay as the live optimizer was built
_OWN_SHAPE = ("directions", "sketch")  # a weight's, but with fewer outputs


def pack(
    packed: dict[str, Any],
    live_groups: list[dict[str, Any]],
    point_of: Callable[[Tensor], Tensor],
    record: dict[str, Any],
    copied: bool,
) -> dict[str, Any]:
    """Turn torch's ``state_dict`` into something that loads under ``weights_only=True``."""
    state = {index: dict(entry) for index, entry in packed["state"].items() if entry}
    for saved, group in zip(packed["param_groups"], live_groups, strict=True):
        for index, param in zip(saved["params"], group["params"], strict=True):
            if state.get(index, {}).get("point", ...) is None:
                state[index]["point"] = local(point_of(param)).detach()
    if copied:
        for entry in state.values():
            entry.update({k: v.clone() for k, v in entry.items() if isinstance(v, Tensor)})
        # Our own files hold shards, but torch's tools must see what is a shard.
        params = [param for group in live_groups for param in group["params"]]
        state = {index: _as_shards(params[index], state[index]) for index in sorted(state)}
    # Functions, and so prox and schedules, stay with the live optimizer. An empty dict stands in:
    # torch.distributed.checkpoint wants every live key when flattening, and stores nothing for it.
    groups: list[dict[str, Any]] = [
        {k: {} if k in _UNSAVED or callable(v) else plain(v) for k, v in group.items()}
        for group in packed["param_groups"]
    ]
    groups[0][KEY] = {"format": FORMAT, "entries": _count_entries(state), **record}
    return {"state": state, "param_groups": groups}


def _is_like_param(name: str, value: Any) -> bool:
    return isinstance(value, Tensor) and name not in _OWN_SHAPE


def _as_shards(param: Tensor, entry: dict[str, Any]) -> dict[str, Any]:
    """All ranks must gather the entries in one order, so it sorts them."""
    if not is_sharded(param):
        return entry
    return {
        name: shard_like(param, value.to(param.device)) if _is_like_param(name, value) else value
        for name, value in sorted(entry.items())
    }


def _count_entries(state: dict[Any, dict[str, Any]]) -> int:
    return sum(map(len, state.values()))


def unpack(
    state_dict: dict[str, Any], groups: list[dict[str, Any]], method: str, rank: int
) -> tuple[dict[str, Any], dict[Tensor, dict[str, Any]]]:
    """Check a ``state_dict`` against the live groups; return its record and per-parameter state."""
    try:
        saved_groups = state_dict["param_groups"]
        saved_state = state_dict["state"]
        record = saved_groups[0][KEY]
    except (KeyError, IndexError, TypeError):
        raise ValueError("this is not the state_dict of a torch_pdopt optimizer") from None
    if record["format"] > FORMAT:
        raise too_new("the optimizer state", record["format"], FORMAT)
    if record["method"] != method:
        raise ValueError(f"the state was saved by {record['method']}, not by {method}")
    sizes = [[len(group["params"]) for group in side] for side in (saved_groups, groups)]
    if sizes[0] != sizes[1]:
        raise ValueError(f"the state has groups of {sizes[0]} parameters, the optimizer {sizes[1]}")
    # Unflattening puts an empty dict wherever the live state has an entry that was not saved.
    saved_state = {
        index: {k: v for k, v in entry.items() if not (isinstance(v, dict) and not v)}
        for index, entry in saved_state.items()
    }
    # torch merges a full state with the live one, which names other neighbours on another rank.
    if record["rank"] == rank and record["entries"] > _count_entries(saved_state):
        raise ValueError(
            "part of the optimizer state is missing; load it into an optimizer that was built "
            "with the same settings"
        )
    state = {}
    for saved_group, group in zip(saved_groups, groups, strict=True):
        for index, param in zip(saved_group["params"], group["params"], strict=True):
            state[param] = {
                name: own_shard(param, value) if _is_like_param(name, value) else value
                for name, value in saved_state.get(index, {}).items()
            }
            require_shapes(state[param], param, str(index))
    return record, state


def require_shapes(entry: dict[str, Any], param: Tensor, label: str) -> None:
    shape = local(param).shape
    for name, value in entry.items():
        if _is_like_param(name, value) and value.shape != shape:
            raise ValueError(
                f"the state of parameter {label} has shape {tuple(value.shape)} under {name!r}, "
                f"but the parameter has shape {tuple(shape)}"
            )


def changes(record: dict[str, Any], network: dict[str, str]) -> list[str]:
    """How the network differs from the one that the state was saved in."""
    saved = record["network"]
    return [
        f"the {name} has changed from {saved.get(name)} to {network.get(name)}"
        for name in network | saved
        if saved.get(name) != network.get(name)
    ]


def compare_ranks(
    transport: Transport, record: dict[str, Any], network: dict[str, str]
) -> tuple[int, str | None]:
    """Rank 0's step, and why the ranks' states cannot resume together, if they cannot."""
    own = changes(record, network)
    if record["rank"] != transport.rank:
        own.append(f"rank {transport.rank} was given the state of rank {record['rank']}")
    steps, per_rank = zip(*transport.gather((record["step"], own)), strict=True)
    reasons = [reason for each in per_rank for reason in each]
    if len(set(steps)) > 1:
        reasons.append(f"the ranks' states come from steps {min(steps)} to {max(steps)}")
    return steps[0], reasons[0] if reasons else None


def load_settings(
    state_dict: dict[str, Any], groups: list[dict[str, Any]], kept: Collection[str]
) -> None:
    """Update the groups in place, as schedulers and wrappers hold references to them."""
    for saved, group in zip(state_dict["param_groups"], groups, strict=True):
        structural = ("params", "param_names", "consensus", KEY, *kept)
        for name, value in saved.items():
            if name not in structural and not (isinstance(value, dict) and not value):
                group[name] = copy.deepcopy(value)
