"""``torch.optim``'s keywords: each is honoured, or refused by name."""

import inspect
from collections.abc import Collection, Mapping
from typing import Any

from torch_pdopt._plain import plain_number

_HINTS = ("foreach", "fused")  # They choose an implementation, and not a result.
_OF_THE_CONNECTION = ("process_group", "timeout", "sync_init")
# Users label their groups with "model", "module" and "form". A misplaced "lr" has its own error.
_NEVER_MISPLACED = ("params", "model", "module", "lr", "form")
_OURS = {"centering": 0, "deflation": 0}
_SHARED = {**_OURS, "maximize": False, "differentiable": False, "weight_decay": 0}
_SGD = {**_SHARED, "momentum": 0, "dampening": 0, "nesterov": False}
_ADAM = {**_SHARED, "amsgrad": False, "capturable": False, "decoupled_weight_decay": True}


def fixed_values(adjustable: Collection[str], overrides: Mapping[str, Any]) -> dict[str, Any]:
    """The keywords of the nearest torch optimizer that a method has no setting for.

    Each maps to the one value that describes what the method does.
    """
    known = {**(_ADAM if "betas" in adjustable else _SGD), **overrides}
    return {name: value for name, value in known.items() if name not in adjustable}


def require_fixed(method: str, settings: Mapping[str, Any], fixed: Mapping[str, Any]) -> None:
    for name in fixed.keys() & settings.keys():
        if settings[name] != fixed[name]:
            remedy = _rate_for_momentum(settings) if name == "momentum" else ""
            raise ValueError(
                f"{method} does not support {name}={settings[name]!r}; it always works as with "
                f"{name}={fixed[name]!r}{remedy}"
            )


def _rate_for_momentum(settings: Mapping[str, Any]) -> str:
    lr, momentum = plain_number(settings.get("lr")), plain_number(settings["momentum"])
    if not (isinstance(lr, float | int) and isinstance(momentum, float) and 0 < momentum < 1):
        return ""
    return (
        f". For steps as long, use lr={lr / (1 - momentum):g}, which is lr / (1 − momentum); "
        "lower it if that diverges"
    )


def accepted_by(optimizer: type) -> frozenset[str]:
    """The keywords of the ``_configure`` methods of a class and of its bases."""
    methods = [vars(cls)["_configure"] for cls in optimizer.__mro__ if "_configure" in vars(cls)]
    return frozenset(name for each in methods for name in inspect.getfullargspec(each).args[1:])


def of_the_whole_optimizer(optimizer: type, of_groups: Collection[str]) -> frozenset[str]:
    """The keywords that the constructor reads once, and that a parameter group cannot have."""
    spec = inspect.getfullargspec(optimizer)
    names = {*spec.args[1:], *spec.kwonlyargs, *accepted_by(optimizer), *_OF_THE_CONNECTION}
    return frozenset(names.difference(of_groups, _NEVER_MISPLACED))


def refuse_in_group(group: Mapping[str, Any], names: frozenset[str]) -> None:
    if misplaced := names.intersection(group):
        raise ValueError(
            f"{min(misplaced)}= is for the whole optimizer, not a parameter group, and cannot "
            "change during a run; give it to the constructor"
        )


def own_options(
    method: str, options: Mapping[str, Any], accepted: Collection[str], fixed: Mapping[str, Any]
) -> dict[str, Any]:
    """``options`` without torch's keywords."""
    own = {name: options[name] for name in options if name not in (*fixed, *_HINTS)}
    for name in own:
        if name not in accepted:
            raise TypeError(f"{method} got an unexpected keyword argument {name!r}")
    return own
