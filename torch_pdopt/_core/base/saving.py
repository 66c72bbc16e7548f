"""Takes an optimizer's state, and puts one back."""

import warnings
from collections import defaultdict
from functools import partial
from typing import TYPE_CHECKING, Any

from torch import Tensor
from torch.optim import Optimizer

from torch_pdopt import _compat
from torch_pdopt._core import ambient
from torch_pdopt._core.ranks import averaging
from torch_pdopt._core.state import serialization, torch_format
from torch_pdopt._exchange import collectives
from torch_pdopt._flat import local

if TYPE_CHECKING:
    from torch_pdopt._core.base.optimizer import DecentralizedOptimizer


def whole_state(optimizer: "DecentralizedOptimizer") -> dict[str, Any]:
    packed = Optimizer.state_dict(optimizer)
    if optimizer._averaging and optimizer._copies_state:  # the caller's weights are the mean
        for index, param in enumerate(optimizer._all_params):
            if index in packed["state"] and (own := averaging.own_value(param)) is not None:
                packed["state"][index] = {**packed["state"][index], "own_weights": own}
    return _pack(optimizer, packed, optimizer._save_extras())


def rescue_state(optimizer: "DecentralizedOptimizer") -> dict[str, Any]:
    packed = Optimizer.state_dict(optimizer)
    packed["state"] = {index: _portable(optimizer, each) for index, each in packed["state"].items()}
    return _pack(optimizer, packed, None)


def _portable(optimizer: "DecentralizedOptimizer", entry: dict[str, Any]) -> dict[str, Any]:
    return {name: entry[name] for name in entry if name in ("joined", *optimizer._portable_state)}


def _identity(optimizer: "DecentralizedOptimizer") -> dict[str, Any]:
    return {
        "method": optimizer._method,
        "network": optimizer._network(),
        "rank": optimizer._transport.rank,
    }


def in_own_format(
    optimizer: "DecentralizedOptimizer", state_dict: dict[str, Any]
) -> dict[str, Any]:
    if not torch_format.is_foreign(state_dict):
        return state_dict
    record = {**_identity(optimizer), "extras": None}
    return torch_format.from_torch(state_dict, optimizer._counterpart, optimizer._fixed, record)


def _pack(
    optimizer: "DecentralizedOptimizer", packed: dict[str, Any], extras: dict[str, Any] | None
) -> dict[str, Any]:
    record = {
        **_identity(optimizer),
        "step": optimizer._steps,
        "bytes_sent": optimizer.stats.bytes_sent,
        "extras": extras,
    }
    if optimizer._steps_before_reset:
        record["steps_before_reset"] = optimizer._steps_before_reset
    return serialization.pack(
        packed,
        optimizer.param_groups,
        partial(_own_point, optimizer),
        record,
        optimizer._copies_state,
    )


def _own_point(optimizer: "DecentralizedOptimizer", param: Tensor) -> Tensor:
    point = optimizer._point(param)
    own = averaging.own_value(param) if point is param else None
    return point if own is None else own


@ambient.neutral()
def load(
    optimizer: "DecentralizedOptimizer", state_dict: dict[str, Any], portable_only: bool
) -> None:
    """With ``portable_only``, the state may be from any rank of any network."""
    pre_hooks, post_hooks = _compat.load_hooks(optimizer)
    for hook in pre_hooks:
        state_dict = hook(optimizer, state_dict) or state_dict
    with collectives.raise_on_all_ranks(optimizer._transport):
        state_dict = in_own_format(optimizer, state_dict)
        record, state = serialization.unpack(state_dict, optimizer.param_groups, optimizer._method)
    step, why_inexact = serialization.compare_ranks(
        optimizer._transport, record, optimizer._network()
    )
    if why_inexact or portable_only:
        state = {param: _portable(optimizer, entry) for param, entry in state.items()}
    optimizer.train()
    serialization.load_settings(state_dict, optimizer.param_groups)
    optimizer._steps, optimizer.stats.bytes_sent = step, record["bytes_sent"]
    optimizer._steps_before_reset = record.get("steps_before_reset", 0)
    for param, entry in state.items():
        if "own_weights" in entry:
            local(param).copy_(entry.pop("own_weights"))
    optimizer.state = defaultdict(dict, state)
    optimizer._prepare_loaded(optimizer.state)
    if why_inexact and not portable_only:
        averaging.share_weights(optimizer._transport, optimizer.param_groups)
    optimizer._loaded_extras = None if why_inexact or portable_only else record["extras"]
    optimizer._lay_out(optimizer._trainable_now())
    optimizer._load_extras(optimizer._loaded_extras)
    optimizer._draw_run_id()
    for post_hook in post_hooks:
        post_hook(optimizer)
    if why_inexact and not portable_only and optimizer._transport.rank == 0:
        warnings.warn(
            f"cannot resume exactly, since {why_inexact}. Going on at step {optimizer._steps} from "
            "rank 0's weights. The settings and any momentum and moments are kept; the duals "
            "start from zero",
            stacklevel=4,
        )
