"""Keeps non-finite gradients out of the state, with or without a ``GradScaler``."""

from typing import NamedTuple

import torch
from torch import Tensor

from torch_pdopt import _device
from torch_pdopt._flat import Gradients


class GradientCheck(NamedTuple):
    unscale: Tensor | None = None
    """What to multiply the gradients by."""
    skip: Tensor | None = None
    """A 0-d boolean: drop ``g + μ`` in this step."""


class NotFiniteError(RuntimeError, FloatingPointError):
    """A loss or a gradient was NaN or infinite."""


def not_finite(step: int, detail: str = "") -> NotFiniteError:
    return NotFiniteError(
        f"the gradient of step {step} is not finite (NaN or inf) and was not applied{detail}; "
        "lower the learning rate, check the data, or use torch.amp.GradScaler with float16"
    )


def is_finite(tensors: list[Tensor]) -> bool:
    # A sum is the cheapest pass that notices; but it may overflow by itself.
    finite_sums = torch.stack([tensor.sum() for tensor in tensors]).isfinite().all()
    return bool(finite_sums) or all(tensor.isfinite().all() for tensor in tensors)


def check_gradients(
    gradients: list[Gradients],
    step: int,
    deferred: _device.DeferredChecks,
    grad_scale: Tensor | None = None,
    found_inf: Tensor | int = 0,
) -> GradientCheck:
    """Decide whether to use the gradients. ``GradScaler`` supplies the last two arguments."""
    unscale = None if grad_scale is None else grad_scale.reshape(()).reciprocal()
    present = [[g for g in bucket if g is not None] for bucket in gradients]
    present = [bucket for bucket in present if bucket]
    if not present:
        return GradientCheck(unscale)
    if all(_device.on_host(bucket[0].device) for bucket in present):
        if found_inf:
            return GradientCheck(unscale, torch.tensor(True, device="cpu"))
        if not all(map(is_finite, present)):
            raise not_finite(step)
        return GradientCheck(unscale)

    device = next(b[0].device for b in present if not _device.on_host(b[0].device))
    peaks = [torch.stack(torch._foreach_norm(bucket, torch.inf)).max() for bucket in present]
    skip = ~torch.stack([peak.isfinite().to(device) for peak in peaks]).all()
    unexpected = skip
    if isinstance(found_inf, Tensor):
        overflowed = found_inf.reshape(()).to(device) > 0
        unexpected = skip & ~overflowed
        skip = skip | overflowed
    deferred.raise_if(step, unexpected, not_finite(step))
    return GradientCheck(unscale, skip)
