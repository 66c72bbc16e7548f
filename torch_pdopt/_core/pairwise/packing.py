"""How a pairwise optimizer cuts its parameters into chunks."""

from typing import Any, NamedTuple

from torch import Tensor, nn

from torch_pdopt import _device
from torch_pdopt._core.gradients.preconditioner import Preconditioning
from torch_pdopt._flat import Packing
from torch_pdopt.compress import Compressor, Quantize

VERSION = 2
"""Version 1 had a part for each phase, and padded token tables under every compressor."""
_SMALLEST_CHUNK = 1 << 20
_SMALLEST_DELAYED_CHUNK = 1 << 16
_MOST_PARTS = 16  # Every step updates every chunk, so their number must not grow with the interval.


class Packer(NamedTuple):
    """The settings on which the chunks depend."""

    compressor: Compressor | None
    phases: int
    has_peers: bool
    compiled: bool
    in_backward: bool
    version: int = VERSION

    @property
    def tolerates_padding(self) -> bool:
        """Only these leave the zeros between two tensors at zero, and are not swayed by them."""
        return self.compressor is None or type(self.compressor) is Quantize

    @property
    def parts(self) -> int:
        """In how many of an interval's steps a share of the model leaves."""
        return self.phases if self.version == 1 else min(self.phases, _MOST_PARTS)

    def largest_chunk(self, first: Tensor, numel: int, shared_numel: int) -> int:
        """For the bucket that begins with ``first``. The two sizes are those of the whole model."""
        limit = _device.chunk_size(first.device, self.compiled)
        if self.in_backward:  # The last chunk leaves after the backward pass, so keep it small.
            limit = min(limit, max(numel // 8, _SMALLEST_CHUNK))
        if self.phases > 1 and self.has_peers:
            # Eight chunks to a part spread the traffic well. A small model makes do with two.
            per_part = shared_numel // self.parts
            wanted = min(max(per_part // 8, _SMALLEST_DELAYED_CHUNK), per_part // 2)
            limit = min(limit, max(wanted, _device.ROW))
        return limit

    def packing(self, limit: int, group: dict[str, Any], holds_tables: bool) -> Packing:
        stacked = any(Preconditioning.of(group))
        may_pad = self.tolerates_padding or self.version == 1
        return Packing(limit, whole_rows=True, stacked=stacked, own_rows=may_pad and holds_tables)


def in_order_of_layers(params: list[Tensor], model: nn.Module) -> list[Tensor]:
    places: dict[Tensor, int] = {param: place for place, param in enumerate(model.parameters())}
    return sorted(params, key=lambda param: places.get(param, -1))
