"""Measures whether the numbers in a file are fit to go on from."""

import math
from collections.abc import Iterable
from typing import NamedTuple

import torch
from torch import Tensor, nn

from torch_pdopt._core.ranks.averaging import is_running_statistic
from torch_pdopt._flat import local
from torch_pdopt.checkpoint._files import Content


class Soundness(NamedTuple):
    is_finite: bool
    peak: float
    """The largest magnitude among the weights that train."""


def measure(content: Content, model: nn.Module, allows_masks: bool) -> Soundness:
    """Other buffers and frozen weights may hold anything.

    With ``allows_masks`` a weight may be ``−inf``, which ``torch.optim`` can train around.
    """
    weights = []
    statistics = []
    for key, live in model.state_dict(keep_vars=True).items():
        if not isinstance(live, Tensor) or key not in content["model"]:
            continue
        if live.requires_grad:
            weights.append(content["model"][key])
        elif is_running_statistic(key, live):
            statistics.append(content["model"][key])
    if allows_masks:
        weights = [weight.nan_to_num(math.nan, math.inf, 0) for weight in _floats(weights)]
    state = [value for entry in content["optimizer"]["state"].values() for value in entry.values()]
    peak = _peak(weights)
    return Soundness(math.isfinite(peak + _peak([*statistics, *state])), peak)


def _floats(values: Iterable[object]) -> list[Tensor]:
    tensors = [local(value).detach() for value in values if isinstance(value, Tensor)]
    dense = [tensor for tensor in tensors if tensor.layout == torch.strided and tensor.numel()]
    real = [torch.view_as_real(tensor) if tensor.is_complex() else tensor for tensor in dense]
    return [tensor for tensor in real if tensor.is_floating_point() and tensor.itemsize > 1]


def _peak(values: Iterable[object]) -> float:
    """It is infinite if any value is not finite."""
    extremes = [abs(float(end)) for tensor in _floats(values) for end in tensor.aminmax()]
    return math.inf if any(map(math.isnan, extremes)) else max(extremes, default=0.0)
