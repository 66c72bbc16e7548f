"""Probes that are added to the weights themselves, so that no direction is ever whole in memory."""

import math
from collections.abc import Iterator
from functools import partial
from typing import Any

import torch
from torch import Tensor

from torch_pdopt._core.gradients.objective import Closure, as_number, is_bounds
from torch_pdopt._core.proximal import apply_prox
from torch_pdopt._core.state.bucket import Bucket
from torch_pdopt._exchange.collectives import digest
from torch_pdopt._flat import Block
from torch_pdopt.estimators import Gaussian, _Differences


class InPlaceProbes:
    """The directions of one step, which are the same on all ranks.

    Adding a probe and taking it off again rounds the weights. All ranks round alike, since each
    makes every move, even if its closure has failed.
    """

    def __init__(
        self, buckets: list[Bucket], groups: list[dict[str, Any]], estimator: Gaussian, step: int
    ) -> None:
        self._buckets = buckets
        self._estimator = estimator
        self._step = step
        self._bounds = {b: prox for b in buckets if is_bounds(prox := groups[b.group]["prox"])}
        self._length = 0.0  # How far along a direction the weights now lie.
        self._losses: list[Any] = []  # the first two
        self._error: Exception | None = None

    def _direction(self, number: int, bucket: Bucket) -> Iterator[tuple[Block, Tensor]]:
        key = self._step, number, self._buckets.index(bucket)
        generator = self._estimator._generator(bucket.device, *key)
        for block in bucket.blocks:
            yield block, bucket.stage("direction", block).normal_(generator=generator)

    def digests(self) -> dict[str, str]:
        """A seed gives other numbers on another kind of device."""
        parts = (next(self._direction(0, bucket))[1] for bucket in self._buckets)
        weights = (bucket.open(block) for bucket in self._buckets for block in bucket.blocks)
        return {
            "the directions that their devices draw": f"{digest(parts):x}",
            f"their weights before step {self._step}": f"{digest(weights):x}",
        }

    def slopes(self, closure: Closure) -> tuple[Any, list[float], Exception | None]:
        """The loss, each direction's slope, and what the closure has raised."""
        held = [each for bucket in self._buckets for each in bucket.held()]
        eps = max(torch.finfo(bucket.params[0].dtype).eps for bucket in self._buckets)
        # Bounds cannot be undone, and 16 bits would round too much, so these start from a copy.
        copies = {b: b.master for b in self._buckets if b.master is not None}
        copies |= {bucket: bucket.read() for bucket in self._bounds if bucket not in copies}
        slopes = []
        with _Differences(self._estimator, None, held[0].device, eps, self._step, held) as pairs:
            for number in range(self._estimator.samples):
                try:
                    rise = pairs.rises(partial(self._value_at, closure, copies, number))
                finally:
                    self._move(copies, number, 0.0)
                slopes.append(float(rise) / pairs.mu)
        return sum(self._losses) / 2, slopes, self._error

    def _value_at(
        self, closure: Closure, copies: dict[Bucket, Tensor], number: int, length: float
    ) -> Tensor:
        self._move(copies, number, length)
        value = math.nan
        if self._error is None:
            try:
                loss = closure()
                value = as_number(loss)
                self._losses = [*self._losses, loss][:2]
            except Exception as error:
                self._error = error
        return torch.tensor(value, dtype=torch.float64, device="cpu")

    def _move(self, copies: dict[Bucket, Tensor], number: int, length: float) -> None:
        for bucket in self._buckets:
            if bucket in copies and not length:
                bucket.show(copies[bucket])
            elif bucket in self._bounds:
                bucket.show(self._within_bounds(bucket, copies[bucket], number, length))
            else:
                self._add(bucket, number, length)
        self._length = length
        torch.clear_autocast_cache()  # The caller's autocast would keep the old weights.

    def _add(self, bucket: Bucket, number: int, length: float) -> None:
        for block, direction in self._direction(number, bucket):
            x = bucket.open(block)
            if bucket.master is None:
                x.add_(direction, alpha=length - self._length)
                bucket.commit(block)
            else:
                bucket.show_block(block, torch.add(x, direction, alpha=length, out=direction))

    def _within_bounds(self, bucket: Bucket, start: Tensor, number: int, length: float) -> Tensor:
        probe = bucket.new_buffer()
        for block, direction in self._direction(number, bucket):
            torch.add(block.of(start), direction, alpha=length, out=block.of(probe))
        apply_prox(self._bounds[bucket], [bucket], [probe], 0.0)
        return probe

    def descend(self, slopes: list[float], rates: list[tuple[float, float]]) -> None:
        """``rates`` are each group's learning rate and weight decay."""
        for bucket in self._buckets:
            lr, weight_decay = rates[bucket.group]
            for number, slope in enumerate(slopes):
                for block, direction in self._direction(number, bucket):
                    x = bucket.open(block)
                    if weight_decay and not number:
                        x.mul_(1 - lr * weight_decay)
                    x.add_(direction, alpha=-lr * slope / len(slopes))
                    bucket.commit(block)
