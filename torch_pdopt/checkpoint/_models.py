"""A model's tensors as one rank holds them, whatever the model is wrapped in."""

import copy
from collections.abc import Collection, Mapping
from typing import Any

import torch
from torch import Tensor, nn
from torch.nn.parallel import DistributedDataParallel

from torch_pdopt import _compat
from torch_pdopt._core.checks.inspection import loads_other_shapes
from torch_pdopt._core.ranks import averaging
from torch_pdopt._exchange.collectives import digest
from torch_pdopt._flat import is_sharded, local, shard_like

_LARGE_BUFFER = 1 << 16


def unwrap(model: nn.Module) -> nn.Module:
    """So that the keys do not depend on whether the model was compiled."""
    model = _compat.uncompiled(model)
    return unwrap(model.module) if isinstance(model, DistributedDataParallel) else model


def weights_of(model: nn.Module) -> dict[str, Any]:
    weights = model.state_dict()
    weights.update({key: local(value) for key, value in weights.items()})
    return weights


def own_weights_of(model: nn.Module) -> dict[str, Any]:
    """The same, but inside ``averaged`` this rank's values in place of the mean."""
    weights = weights_of(model)
    owns: dict[Tensor, Tensor] = {}
    for key, live in model.state_dict(keep_vars=True).items():
        own = averaging.own_value(live) if isinstance(live, Tensor) else None
        if own is not None:
            weights[key] = owns.setdefault(live, own)  # tied weights stay tied
    return weights


def frozen_keys(model: nn.Module, own: Collection[Tensor]) -> list[str]:
    """The entries of the state that training leaves alone: frozen or quantised weights.

    Quantised layers add entries that are neither parameters nor buffers, or large integer buffers.
    """
    buffers = set(model.buffers())

    def is_frozen(key: str, value: Any) -> bool:
        if not isinstance(value, Tensor) or value.layout != torch.strided:
            return False
        if value in buffers:
            return not value.is_floating_point() and value.nbytes >= _LARGE_BUFFER
        return not (value.requires_grad or value in own or key.endswith("_extra_state"))

    return [key for key, value in model.state_dict(keep_vars=True).items() if is_frozen(key, value)]


def digest_of(weights: Mapping[str, Tensor]) -> int:
    labels = (
        f"{key} {value.dtype} {tuple(value.shape)}".encode() for key, value in weights.items()
    )
    return digest([*labels, *weights.values()])


def on_host(weights: Mapping[str, Any], keys: Collection[str]) -> dict[str, Any]:
    """The same state, with copies on the host for these keys. Tied entries stay tied."""
    copies: dict[Any, Tensor] = {}
    result = copy.copy(weights)  # which keeps the modules' versions
    for key in keys:
        value = weights[key]
        if isinstance(value, Tensor):
            place = (local(value).data_ptr(), value.shape) if value.layout == torch.strided else key
            if place not in copies:
                copies[place] = value.detach().to("cpu", copy=True)
            result[key] = copies[place]  # type: ignore[index]
    return result  # type: ignore[return-value]


def changes(model: nn.Module, weights: dict[str, Any]) -> dict[str, Any]:
    """``weights`` without the frozen entries that the model holds already.

    A quantised layer cannot load what its own ``state_dict`` gives.
    """
    live = weights_of(model)
    changed = copy.copy(weights)
    for key in weights.keys() & frozen_keys(model, ()):
        if digest_of({key: live[key]}) == digest_of({key: weights[key]}):
            del changed[key]
    return changed


def load_weights(model: nn.Module, weights: dict[str, Any]) -> None:
    """``weights`` must have passed ``require_fit``."""
    for key, live in model.state_dict().items():
        if is_sharded(live) and key in weights:
            weights[key] = shard_like(live, weights[key].to(live.device))
    model.load_state_dict(weights, strict=False)


def require_fit(content: dict[str, Any], model: nn.Module, path: object) -> None:
    def shapes(state: dict[str, Any]) -> dict[str, Any]:
        return {key: tuple(getattr(value, "shape", ())) for key, value in state.items()}

    theirs = {**shapes(content["model"]), **content.get("left_out", {})}
    ours = shapes(weights_of(model))
    for key in (*theirs, *ours):
        if theirs.get(key) != ours.get(key) and not (
            key in theirs and loads_other_shapes(model, key)
        ):
            raise ValueError(
                f"{path} is for another model: {key} is {theirs.get(key, 'absent')} there and "
                f"{ours.get(key, 'absent')} here"
            )


def leaving_out(weights: dict[str, Any], keys: Collection[str]) -> dict[str, Any]:
    """A file's ``model`` without these entries, and their shapes as its ``left_out``."""
    kept = copy.copy(weights)
    return {"left_out": {key: tuple(kept.pop(key).shape) for key in keys}, "model": kept}
