"""``C(g)``: shrink the mean of each filter's gradient.

Inputs that follow a ReLU have a large mean. So the direction that moves all of a filter's weights
alike is both the sharpest and the one in which skewed labels pull the ranks apart. The map is
linear, invertible and the same on every rank, so it moves no stationary point.
"""

import math
from typing import Any

import torch
from torch import Tensor

from torch_pdopt import _device
from torch_pdopt._core.checks.settings import checked
from torch_pdopt._flat import Block, FlatParameters

_NARROWEST_FILTER = 16


def share_of(group: dict[str, Any]) -> float:
    """A proximal operator assumes the plain metric, so it switches centering off."""
    share = checked("centering", group.get("centering", 0.0), "[0, 1)")
    return share if group["prox"] is None else 0.0


class Centering:
    """Knows where the filters lie in each block of a bucket."""

    def __init__(self, bucket: FlatParameters) -> None:
        self._filters: dict[Block, list[tuple[slice, tuple[int, int, int]]]] = {}
        self._segments: dict[Block, tuple[Tensor, Tensor]] = {}
        for block in bucket.blocks:
            # A GPU takes all of a block's filters at once, as segments; MPS has no such operator.
            at_once = not _device.on_host(bucket.device) and bucket.device.type != "mps"
            self._filters[block], lengths, weights, at = [], [], [], 0
            for index, start, stop in block.pieces:
                shape, order, size = bucket.shapes[index], bucket.orders[index], stop - start
                width = math.prod(shape[1:])
                centered = width >= _NARROWEST_FILTER
                outer = math.prod(shape[d] for d in order[: order.index(0)]) if centered else 1
                if centered and at_once and outer == 1:
                    lengths += [width] * (size // width)
                    weights += [1 / width] * (size // width)
                else:
                    lengths.append(size)
                    weights.append(0.0)
                    if centered:
                        filters = (outer, size // width, width // outer)
                        self._filters[block].append((slice(at, at + size), filters))
                at += size
            if any(weights):
                self._segments[block] = (
                    torch.tensor(lengths, device=bucket.device),
                    torch.tensor(weights, dtype=bucket.dtype, device=bucket.device),
                )

    def __call__(self, block: Block, force: Tensor, share: float, out: Tensor) -> Tensor:
        """``C(force)``, in ``out`` unless there is nothing to do. With several pieces, in place."""
        filters = self._filters[block]
        if block in self._segments:
            lengths, weights = self._segments[block]
            means = torch.segment_reduce(force, "sum", lengths=lengths, unsafe=True).mul_(weights)
            spread = means.repeat_interleave(lengths, output_size=len(force))
            force = torch.sub(force, spread, alpha=share, out=out)
        for place, shape in filters:
            values = force[place].view(shape)
            sums = values.sum((0, 2), keepdim=True)
            torch.sub(values, sums, alpha=share / (shape[0] * shape[2]), out=out[place].view(shape))
        return out if filters else force
