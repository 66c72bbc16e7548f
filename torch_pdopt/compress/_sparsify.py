"""Compressors that send some of the values exactly."""

import math
import random
from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from torch_pdopt import _device
from torch_pdopt._plain import plain_number
from torch_pdopt.compress._base import DifferenceCompressor, change, spans

SEGMENT = 1 << 16  # positions within a segment fit in two bytes
_SAMPLE = 1 << 15


@dataclass(frozen=True)
class _Sparsifier(DifferenceCompressor):
    fraction: float

    def __post_init__(self) -> None:
        object.__setattr__(self, "fraction", plain_number(self.fraction))
        if not 0 < self.fraction <= 1:
            raise ValueError(f"{type(self).__name__} needs 0 < fraction <= 1, got {self.fraction}")

    def _count(self, numel: int) -> int:
        # Rounding first keeps 0.07 * 100 from becoming 8.
        return max(1, math.ceil(round(self.fraction * numel, 6)))


def _largest_on_host(values: Tensor, replica: Tensor | None, count: int) -> tuple[Tensor, Tensor]:
    """The exact top ``count``, by selecting among those that pass a sampled threshold."""
    sample = change(values, replica, slice(None, None, len(values) // _SAMPLE | 1)).abs().numpy()
    expected = count / len(values) * len(sample)
    generous = int(expected + 5 * math.sqrt(expected) + 5)
    guess = np.partition(sample, -generous)[-generous] if generous < len(sample) else 0
    for threshold in (guess, 0):  # a misleading sample costs a second pass, not a wrong answer
        places, found = [], []
        for span in spans(values):
            part = change(values, replica, span).numpy()
            passed = np.flatnonzero(np.abs(part) > threshold)
            places.append((passed + span.start).astype(np.int32 if len(values) < 2**31 else int))
            found.append(part[passed])
        if sum(map(len, places)) >= count or threshold == 0:
            break
    indices, entries = np.concatenate(places), np.concatenate(found)
    if (surplus := len(indices) - count) > 0:
        sizes = np.abs(entries)
        cutoff = np.partition(sizes, surplus)[surplus]
        keep = sizes > cutoff
        keep[np.flatnonzero(sizes == cutoff)[: count - np.count_nonzero(keep)]] = True
        indices, entries = indices[keep], entries[keep]
    elif surplus < 0:  # too few non-zeros: fill up with zeros that are added to the first entry
        indices, entries = np.pad(indices, (-surplus, 0)), np.pad(entries, (-surplus, 0))
    return torch.from_numpy(indices), torch.from_numpy(entries)


def _largest_on_device(values: Tensor, replica: Tensor | None, count: int) -> tuple[Tensor, Tensor]:
    wanted = change(values, replica, slice(None))
    indices = wanted.abs().topk(count, sorted=False).indices.sort().values
    return indices, wanted[indices]


class TopK(_Sparsifier):
    """The ``k = ceil(fraction · n)`` values of largest magnitude, with two bytes for each index.

    It contracts: ``|C(v) − v|² <= (1 − k/n) |v|²``.
    """

    def message_bytes(self, numel: int, dtype: torch.dtype) -> int:
        return self._count(numel) * (dtype.itemsize + 2) + 4 * -(-numel // SEGMENT)

    def _fields(self, message: Tensor, like: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """The values, how many of them each segment holds, and their offsets in the segments."""
        count = self._count(len(like))
        entries, counts, offsets = message.tensor_split(
            [count * like.element_size(), len(message) - 2 * count]
        )
        return entries.view(like.dtype), counts.view(torch.int32), offsets.view(torch.int16)

    def _encode(self, values: Tensor, replica: Tensor | None, message: Tensor, seed: int) -> None:
        entries, counts, offsets = self._fields(message, values)
        select = _largest_on_host if _device.on_host(values.device) else _largest_on_device
        indices, chosen = select(values, replica, len(entries))
        starts = torch.arange(len(counts) + 1, device=values.device) * SEGMENT
        entries.copy_(chosen)
        counts.copy_(torch.searchsorted(indices, starts.clamp(max=len(values)).to(indices)).diff())
        offsets.copy_((indices & (SEGMENT - 1)) - SEGMENT // 2)
        if replica is not None:
            replica.index_add_(0, indices, entries)

    def add_decoded(self, message: Tensor, target: Tensor, seed: int) -> None:
        entries, counts, offsets = self._fields(message, target)
        middles = torch.arange(len(counts), device=target.device) * SEGMENT + SEGMENT // 2
        indices = middles.repeat_interleave(counts, output_size=len(entries)).add_(offsets)
        target.index_add_(0, indices, entries)


class RandomK(_Sparsifier):
    """``k = ceil(fraction · n)`` values at places that follow from the seed; no index is sent.

    The places are a random arithmetic progression modulo ``n``, so each is equally likely and
    it contracts on average: ``E|C(v) − v|² = (1 − k/n) |v|²``.
    """

    def message_bytes(self, numel: int, dtype: torch.dtype) -> int:
        return self._count(numel) * dtype.itemsize

    def _indices(self, like: Tensor, seed: int) -> Tensor:
        numel = len(like)
        generator = random.Random(seed)
        start = generator.randrange(numel)
        stride = generator.randrange(numel)
        while math.gcd(stride, numel) != 1:
            stride += 1
        steps = torch.arange(self._count(numel), device=like.device)
        return steps.mul_(stride).add_(start).remainder_(numel)

    def _encode(self, values: Tensor, replica: Tensor | None, message: Tensor, seed: int) -> None:
        indices = self._indices(values, seed)
        entries = message.view(values.dtype).copy_(change(values, replica, indices))
        if replica is not None:
            replica.index_add_(0, indices, entries)

    def add_decoded(self, message: Tensor, target: Tensor, seed: int) -> None:
        target.index_add_(0, self._indices(target, seed), message.view(target.dtype))
