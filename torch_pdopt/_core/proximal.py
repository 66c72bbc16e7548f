"""Applies a parameter group's proximal operator to flat vectors."""

from collections.abc import Sequence
from typing import TypeGuard

import torch
from torch import Tensor

from torch_pdopt import _device
from torch_pdopt._flat import FlatLayout, FlatParameters
from torch_pdopt.prox import Prox, ProxFunction


def is_elementwise(prox: ProxFunction | None) -> TypeGuard[Prox]:
    return isinstance(prox, Prox) and prox.scope == "element"


def apply_prox(
    prox: ProxFunction | None, layouts: Sequence[FlatLayout], flats: list[Tensor], step_size: float
) -> None:
    """Apply a group's proximal operator in place to ``flats``, which have no padding."""
    if prox is None or not layouts:
        return
    if isinstance(prox, Prox) and prox.scope == "group":
        if len(flats) == 1:
            prox.apply_(flats[0], step_size)
            return
        whole = prox.apply_(torch.cat([flat.to(flats[0].device) for flat in flats]), step_size)
        for flat, part in zip(flats, whole.split([len(flat) for flat in flats]), strict=True):
            flat.copy_(part)
        return
    for layout, flat in zip(layouts, flats, strict=True):
        size = _device.block_size(flat.device)
        for part in flat.split(size) if is_elementwise(prox) else layout.views(flat):
            _apply_to(prox, part, step_size)


def apply_prox_to_parameters(
    prox: ProxFunction | None, buckets: Sequence[FlatParameters], step_size: float
) -> None:
    """The same on the parameters' own values. Only an operator on the group needs a copy."""
    if prox is None:
        return
    if isinstance(prox, Prox) and prox.scope == "group":
        flats = [bucket.read() if bucket.master is None else bucket.master for bucket in buckets]
        apply_prox(prox, buckets, flats, step_size)
        for bucket, flat in zip(buckets, flats, strict=True):
            bucket.write(flat)
        return
    for bucket in buckets:
        for values in bucket.held():
            _apply_to(prox, values, step_size)


def _apply_to(prox: ProxFunction, values: Tensor, step_size: float) -> None:
    if isinstance(prox, Prox):
        prox.apply_(values, step_size)
        return
    result = prox(values, step_size)
    if not isinstance(result, Tensor) or result.shape != values.shape:
        raise ValueError(f"prox must return a tensor of its input's shape {tuple(values.shape)}")
    values.copy_(result)
