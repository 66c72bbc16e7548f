"""What lets one statement of a rule run both eagerly and under ``torch.compile``.

Eagerly a rule gets floats for its scalars and ``out=`` buffers for its temporaries. Compiled, it
gets 0-d tensors, so that new values need no new code, and ``None``.
"""

from collections.abc import Iterable
from typing import Any

import torch
from torch import Tensor

from torch_pdopt import _device
from torch_pdopt._flat import FlatParameters

Scalar = float | Tensor
Scratch = tuple[Tensor | None, Tensor | None]


def add(base: Tensor, term: Tensor, scale: Scalar, out: Tensor | None) -> Tensor:
    """``base + scale·term``, in one pass."""
    if isinstance(scale, Tensor):
        return torch.addcmul(base, term, scale, out=out)
    return torch.add(base, term, alpha=scale, out=out)


def _as_number_if_free(scale: Scalar) -> Scalar:
    """A number saves an eager kernel one pass, and a CPU can read it without waiting."""
    if not isinstance(scale, Tensor) or torch.compiler.is_compiling():
        return scale
    return scale.item() if scale.numel() == 1 and _device.on_host(scale.device) else scale


def add_product(
    target: Tensor, first: Tensor, second: Tensor, scale: Scalar, spare: Tensor | None
) -> Tensor:
    """``target += scale·first·second``. ``spare`` may be ``first``."""
    scale = _as_number_if_free(scale)
    if isinstance(scale, Tensor):
        return target.addcmul_(torch.mul(first, scale, out=spare), second)
    return target.addcmul_(first, second, value=scale)


def add_quotient(
    target: Tensor, first: Tensor, second: Tensor, scale: Scalar, spare: Tensor | None
) -> Tensor:
    """``target += scale·first/second``. ``spare`` may be ``second``."""
    if isinstance(scale, Tensor):
        return target.addcmul_(torch.div(first, second, out=spare), scale)
    return target.addcdiv_(first, second, value=scale)


def drop(h: Tensor, skip: Tensor | None, out: Tensor | None) -> Tensor:
    """Zero if ``skip`` is true, whatever ``h`` holds."""
    return h if skip is None else torch.where(skip, h.new_zeros(()), h, out=out)


def corrected(h: Tensor, dual: Tensor | None, skip: Tensor | None, out: Tensor | None) -> Tensor:
    """``h + μ``, or zero after an overflow."""
    return drop(h if dual is None else torch.add(h, dual, out=out), skip, out)


def regularised(
    gradient: Tensor,
    point: Tensor,
    unscale: Scalar | None,
    weight_decay: Scalar | None,
    out: Tensor | None,
) -> Tensor:
    """``unscale·g + weight_decay·x``; the gradient itself if there is neither."""
    h = gradient if unscale is None else torch.mul(gradient, unscale, out=out)
    return h if weight_decay is None else add(h, point, weight_decay, out)


def place(scalars: Iterable[Any], bucket: FlatParameters, compiled: bool) -> list[Any]:
    """The scalars as a rule takes them for this bucket."""
    placed: list[Any] = [s.to(bucket.device) if isinstance(s, Tensor) else s for s in scalars]
    if compiled:
        floats = [i for i, s in enumerate(placed) if isinstance(s, float | int)]
        values = _device.upload([placed[i] for i in floats], bucket.dtype, bucket.device)
        for index, value in zip(floats, values.unbind(), strict=True):
            placed[index] = value.detach()
    return placed
