"""``decoupled_prox``: whether a proximal step under Adam is taken in Adam's own metric."""

import warnings
from typing import Any

import torch
from torch import Tensor

from torch_pdopt._core.proximal import is_elementwise
from torch_pdopt._device import block_size
from torch_pdopt._warning import PdoptWarning
from torch_pdopt.prox import Box, ProxFunction


class AdamProx:
    """The user's choice, and what it asks of each group's operator."""

    def __init__(self, method: str, decoupled: Any) -> None:
        self._method = method
        self._decoupled = decoupled
        self._checked: dict[int, ProxFunction] = {}

    @property
    def in_metric(self) -> bool:
        return self._decoupled is False

    def check(self, group: dict[str, Any]) -> None:
        """It is cheap for an operator that the group has had before."""
        if not isinstance(self._decoupled, bool | None):
            raise TypeError(f"decoupled_prox must be True, False or None, got {self._decoupled!r}")
        prox = group["prox"]
        if prox is None or self._decoupled or self._checked.get(id(group)) is prox:
            return
        device = group["params"][0].device if group["params"] else torch.device("cpu")
        if self.in_metric and not _takes_a_step_for_each(prox, device):
            raise ValueError(
                f"{self._method} cannot take prox={prox!r} in Adam's metric, which needs a Prox "
                "that acts on each element and accepts a tensor of steps; use decoupled_prox=True"
            )
        if not self.in_metric and not _is_a_box(prox, device):
            warnings.warn(
                f"{self._method} applies prox={prox!r} outside Adam's metric, like AdamW's weight "
                "decay, and so does not minimise the loss plus that term. Pass "
                "decoupled_prox=False for the true metric, or True to keep this",
                PdoptWarning,
                stacklevel=2,
            )
        self._checked[id(group)] = prox


def apply_in_metric(prox: Any, values: Tensor, moment: Tensor, lr: float, eps: float) -> None:
    """Give each of the flat ``values`` the step ``lr / (√moment + eps)``."""
    size = block_size(values.device)
    for part, own_moment in zip(values.split(size), moment.split(size), strict=True):
        prox.apply_(part, own_moment.sqrt().add_(eps).reciprocal_().mul_(lr))


def _sample(device: torch.device) -> Tensor:
    """Values of many sizes and both signs."""
    sizes = torch.logspace(-6, 6, 13, dtype=torch.float32, device=device)
    return torch.cat([sizes, -sizes])


def _takes_a_step_for_each(prox: ProxFunction, device: torch.device) -> bool:
    if not is_elementwise(prox):
        return False
    values = _sample(device)
    expected = torch.cat([prox(values, 0.5), prox(values, 8.0)])
    steps = torch.cat([torch.full_like(values, 0.5), torch.full_like(values, 8.0)])
    try:
        return torch.allclose(prox(values.repeat(2), steps), expected)  # type: ignore[arg-type]
    except (TypeError, ValueError, RuntimeError):
        return False


def _is_a_box(prox: ProxFunction, device: torch.device) -> bool:
    """A constraint on each element ignores the step, and so is the same in every metric."""
    if not is_elementwise(prox):
        return isinstance(prox, Box)
    return torch.equal(prox(_sample(device), 0.5), prox(_sample(device), 8.0))
