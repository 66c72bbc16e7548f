"""What ``step_in_backward=True`` has seen of a backward pass."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from torch_pdopt import _compat, _device
from torch_pdopt._core.gradients.finite import GradientCheck, is_finite
from torch_pdopt._flat import gradient_of


class _Record(NamedTuple):
    gradient: Tensor
    gradient_version: int
    param_version: int


def _checksums(gradients: list[Tensor]) -> Tensor:
    """They show what is not finite, and an edit through ``.data``, which leaves no other trace."""
    dtype = torch.promote_types(gradients[0].dtype, torch.float32)
    if _device.on_host(gradients[0].device):  # the quickest pass there
        return torch.stack([gradient.sum(dtype=dtype) for gradient in gradients])
    return torch.stack(torch._foreach_norm(gradients, 1, dtype=dtype))


class GradientLog:
    """The gradients that have arrived since the last step."""

    def __init__(self) -> None:
        self.records: dict[Tensor, _Record] = {}
        self._sums: list[tuple[list[Tensor], Tensor]] = []

    def record(self, param: Tensor) -> None:
        if param in self.records:
            return
        gradient = gradient_of(param)
        if gradient is not None:
            self.records[param] = _Record(gradient, *map(_compat.version_of, (gradient, param)))

    def has_all(self, params: Sequence[Tensor]) -> bool:
        return all(param in self.records for param in params)

    def check(self, params: Sequence[Tensor]) -> GradientCheck:
        """Take the checksums of these gradients, and drop them if any is not finite."""
        gradients = [self.records[p].gradient for p in params if p in self.records]
        if not gradients:
            return GradientCheck()
        sums = _checksums(gradients)
        self._sums.append((gradients, sums))
        on_host = _device.on_host(sums.device)
        if on_host and (all(map(math.isfinite, sums.tolist())) or is_finite(gradients)):
            return GradientCheck()
        return GradientCheck(skip=~(sums.abs().max() < math.inf))

    def sum_the_rest(self) -> None:
        """Take the checksums that no chunk has asked for, once a backward pass is over."""
        summed = {gradient for gradients, _ in self._sums for gradient in gradients}
        kinds: dict[object, list[Tensor]] = {}
        for gradient, _, _ in self.records.values():
            if gradient not in summed:
                kinds.setdefault((gradient.dtype, gradient.device), []).append(gradient)
        self._sums += [(gradients, _checksums(gradients)) for gradients in kinds.values()]

    def mark_written(self, params: Sequence[Tensor]) -> None:
        """Tell autograd, so that it objects if it still needs the weights as they were."""
        torch.autograd.graph.increment_version(params)
        for param in params:
            record = self.records.get(param)
            if record is not None:
                self.records[param] = record._replace(param_version=_compat.version_of(param))

    def was_edited(self) -> bool | Tensor:
        """On an accelerator the answer may be a tensor."""
        for param, (gradient, *versions) in self.records.items():
            if (
                param.grad is not gradient
                or [*map(_compat.version_of, (gradient, param))] != versions
            ):
                return True
        if not self._sums:
            return False
        device = self._sums[0][1].device
        before = torch.cat([sums.to(device) for _, sums in self._sums])
        now = torch.cat([_checksums(gradients).to(device) for gradients, _ in self._sums])
        edited = (before.nan_to_num() != now.nan_to_num()).any()
        return bool(edited) if _device.on_host(device) else edited
