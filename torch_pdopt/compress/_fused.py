"""``Quantize``'s messages, in the forms that a GPU's compiler fuses with the code around them.

A GPU may round a product and a sum as one operation, and need not do so in every kernel. But the
two ends of an edge must decode alike. So the scales are shortened until every product is exact.
"""

import functools

import torch
from torch import Tensor

from torch_pdopt._device import ROW
from torch_pdopt.compress import _rows
from torch_pdopt.compress._rows import Fields

_SPARE_BITS = 0xFF  # No level has more.


def _shortened(scales: Tensor) -> Tensor:
    """Rounded up, so that no value lies above the top level."""
    words = scales.view(torch.int32 if scales.dtype == torch.float32 else torch.int64)
    return ((words + _SPARE_BITS) & ~_SPARE_BITS).view(scales.dtype)


def encode(rows: Tensor, reference: Tensor, message: Fields, bits: int) -> None:
    """Write ``rows − reference``."""
    change = rows - reference
    # A reduction over the codes of each byte first leaves the packing's shape, and so one kernel.
    sharing_a_byte = change.abs().chunk(2 if bits < 8 else 1, dim=1)
    peaks = functools.reduce(torch.maximum, sharing_a_byte).amax(1, keepdim=True)
    scales = _shortened(peaks / _rows.top_level(bits))
    message.scales.copy_(scales)
    _rows.pack(_rows.nearest_codes(change, scales, None), message.packed, bits)


def decoded(message: Fields, bits: int) -> Tensor:
    packed = message.packed.view(-1, ROW * bits // 8)  # The compiler then knows a row's length.
    return _rows.raised_levels(packed, bits, None) * (message.scales * 2.0 ** (bits - 8))
