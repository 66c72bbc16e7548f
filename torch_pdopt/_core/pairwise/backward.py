"""What ``step_in_backward=True`` sees of a backward pass, and what it refuses."""

import math
import weakref
from collections.abc import Callable, Iterable, Sequence
from typing import NamedTuple

import torch
from torch import Tensor
from torch.utils.hooks import RemovableHandle

from torch_pdopt import _device
from torch_pdopt._core.gradients.finite import GradientCheck, is_finite
from torch_pdopt._flat import gradient_of

_WHY = "step_in_backward=True applies each gradient as soon as it is complete, so"
SCALER = f"{_WHY} GradScaler cannot unscale it first; use bfloat16, or drop step_in_backward"
SETTINGS = (
    f"{_WHY} lr and the other settings cannot change between backward() and step(); change them "
    "after step()"
)
EDIT = (
    f"{_WHY} gradients and weights cannot be clipped, scaled, zeroed or otherwise edited between "
    "backward() and step(); edit a gradient in a hook from param.register_hook, or drop "
    "step_in_backward"
)
SECOND_PASS = (
    f"{_WHY} a second backward pass before step() comes too late; run all but the last inside "
    "optimizer.no_sync(). Checkpointed segments that share a weight need use_reentrant=False"
)
UNDER_WAY = f"{_WHY} the backward pass has begun a step; call step() first"


class _Sighting(NamedTuple):
    gradient: Tensor
    versions: tuple[int, int]
    checksum: Tensor
    """It notices what is not finite, and an edit through ``.data``, which leaves no other trace."""


def _checksum(gradient: Tensor) -> Tensor:
    return gradient.sum(dtype=torch.promote_types(gradient.dtype, torch.float32))


def _remove(handles: dict[Tensor, RemovableHandle]) -> None:
    while handles:
        handles.popitem()[1].remove()


class BackwardPass:
    """The gradients that have arrived since the last step.

    Args:
        arrived: a bound method, to be called after each. The hooks do not keep its object alive.

    Attributes:
        accumulating: whether the user is inside ``no_sync()``.
    """

    def __init__(self, arrived: Callable[[], None]) -> None:
        self._arrived = weakref.WeakMethod(arrived)
        self._handles: dict[Tensor, RemovableHandle] = {}
        self.seen: dict[Tensor, _Sighting] = {}
        self.accumulating = False
        weakref.finalize(arrived.__self__, _remove, self._handles)  # type: ignore[attr-defined]

    def watch(self, params: Iterable[Tensor]) -> None:
        for param in params:
            if param not in self._handles and param.requires_grad:
                self._handles[param] = param.register_post_accumulate_grad_hook(self._hook)

    def stop(self) -> None:
        _remove(self._handles)

    @torch._disable_dynamo
    @torch.no_grad()
    def _hook(self, param: Tensor) -> None:
        if param in self.seen:
            raise RuntimeError(SECOND_PASS)
        if not self.accumulating and (arrived := self._arrived()) is not None:
            self.see(param)
            arrived()

    def see(self, param: Tensor) -> None:
        if param not in self.seen and (gradient := gradient_of(param)) is not None:
            versions = gradient._version, param._version
            self.seen[param] = _Sighting(gradient, versions, _checksum(gradient))

    def has_all(self, params: Sequence[Tensor]) -> bool:
        return all(param in self.seen for param in params)

    def check_gradients(self, params: Sequence[Tensor]) -> GradientCheck:
        """Drop these gradients if any of them is not finite."""
        if not (seen := [self.seen[param] for param in params if param in self.seen]):
            return GradientCheck()
        gradients, _, checksums = zip(*seen, strict=True)
        if _device.on_host(checksums[0].device) and (
            all(map(math.isfinite, checksums)) or is_finite(list(gradients))
        ):
            return GradientCheck()
        return GradientCheck(skip=~torch.stack(checksums).isfinite().all())

    def written(self, params: Sequence[Tensor]) -> None:
        """Tell autograd, so that it objects if it still needs the weights as they were."""
        torch.autograd.graph.increment_version(params)
        for param in params:
            if (seen := self.seen.get(param)) is not None:
                self.seen[param] = seen._replace(versions=(seen.versions[0], param._version))

    def was_edited(self) -> bool | Tensor:
        """On an accelerator the answer may be a tensor."""
        for param, (gradient, versions, _) in self.seen.items():
            if param.grad is not gradient or (gradient._version, param._version) != versions:
                return True
        if not self.seen:
            return False
        device = next(iter(self.seen)).device
        before = torch.stack([each.checksum.to(device) for each in self.seen.values()])
        now = torch.stack([_checksum(each.gradient).to(device) for each in self.seen.values()])
        edited = (before.nan_to_num() != now.nan_to_num()).any()
        return bool(edited) if _device.on_host(device) else edited
