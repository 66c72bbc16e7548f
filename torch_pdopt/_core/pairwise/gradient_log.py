"""What ``step_in_backward=True`` has seen of a backward pass."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from torch_pdopt import _device
from torch_pdopt._core.gradients.finite import GradientCheck, is_finite
from torch_pdopt._flat import gradient_of


class _Record(NamedTuple):
    gradient: Tensor
    versions: tuple[int, int]
    checksum: Tensor
    """It notices what is not finite, and an edit through ``.data``, which leaves no other trace."""


def _checksum(gradient: Tensor) -> Tensor:
    return gradient.sum(dtype=torch.promote_types(gradient.dtype, torch.float32))


class GradientLog:
    """The gradients that have arrived since the last step."""

    def __init__(self) -> None:
        self.records: dict[Tensor, _Record] = {}

    def record(self, param: Tensor) -> None:
        if param not in self.records and (gradient := gradient_of(param)) is not None:
            versions = gradient._version, param._version
            self.records[param] = _Record(gradient, versions, _checksum(gradient))

    def has_all(self, params: Sequence[Tensor]) -> bool:
        return all(param in self.records for param in params)

    def check(self, params: Sequence[Tensor]) -> GradientCheck:
        """Drop these gradients if any of them is not finite."""
        if not (records := [self.records[param] for param in params if param in self.records]):
            return GradientCheck()
        gradients, _, checksums = zip(*records, strict=True)
        if _device.on_host(checksums[0].device) and (
            all(map(math.isfinite, checksums)) or is_finite(list(gradients))
        ):
            return GradientCheck()
        return GradientCheck(skip=~torch.stack(checksums).isfinite().all())

    def mark_written(self, params: Sequence[Tensor]) -> None:
        """Tell autograd, so that it objects if it still needs the weights as they were."""
        torch.autograd.graph.increment_version(params)
        for param in params:
            if (record := self.records.get(param)) is not None:
                self.records[param] = record._replace(versions=(record.versions[0], param._version))

    def was_edited(self) -> bool | Tensor:
        """On an accelerator the answer may be a tensor."""
        for param, (gradient, versions, _) in self.records.items():
            if param.grad is not gradient or (gradient._version, param._version) != versions:
                return True
        if not self.records:
            return False
        device = next(iter(self.records)).device
        before = torch.stack([each.checksum.to(device) for each in self.records.values()])
        now = torch.stack([_checksum(each.gradient).to(device) for each in self.records.values()])
        edited = (before.nan_to_num() != now.nan_to_num()).any()
        return bool(edited) if _device.on_host(device) else edited
