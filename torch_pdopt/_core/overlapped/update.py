"""Drives the rule over a bucket, block by block, eagerly or compiled."""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import torch
from torch import Tensor

from torch_pdopt import _device
from torch_pdopt._core.bucket import Bucket, apply_prox
from torch_pdopt._core.gradients import Screening
from torch_pdopt._core.overlapped import rules
from torch_pdopt._core.overlapped.coefficients import Coefficients
from torch_pdopt._flat import FlatGradients
from torch_pdopt.prox import ProxFunction


class Link(NamedTuple):
    """One edge as a bucket sees it in this step."""

    peer: int
    own: Tensor
    theirs: Tensor
    weight: float  # w_ij
    dual_step: rules.Scalar  # a·w_ij
    scales: tuple[Tensor, Tensor] | None = None


@functools.cache
def _compile(kernel: Callable[..., None]) -> Callable[..., None]:
    return torch.compile(kernel, dynamic=True)


class Update:
    """One step of one bucket.

    Args:
        leak: what the previous step asked of this one.
        lookahead: the ``η`` that the parameters were formed with.
        age: the number of this step, counted from when the bucket's parameters joined.
    """

    def __init__(
        self,
        bucket: Bucket,
        links: list[Link],
        now: Coefficients,
        screening: Screening,
        *,
        leak: float = 0.0,
        lookahead: float = 0.0,
        age: int = 1,
        compiled: bool = False,
    ) -> None:
        self.bucket, self._links, self._compiled = bucket, links, compiled
        unit = links[0].weight if links else 0.0
        shared = self._share_one_dual_step(links)
        beta2, eps = now.adam or (0.0, 0.0)
        scalars = rules.Scalars(
            descent=-now.step_size,
            attraction=-now.mixing * unit,
            smoothing=-now.smoothing,
            averaging=now.averaging,
            inertia=now.inertia,
            lookahead=now.lookahead,
            keep=now.keep,
            heavy_ball=now.heavy_ball,
            moment_rate=(1 - beta2) / (1 - beta2**age),
            eps=eps,
            dual_step=links[0].dual_step if shared else None,
            retention=1 - leak if leak else None,
            overshoot=now.inertia - lookahead or None,
            weight_decay=now.weight_decay or None,
            shrinkage=-now.shrinkage or None,
            unscale=screening.unscale,
            skip=screening.skip,
        )
        self._scalars = rules.Scalars(*self._place(*scalars))
        self._edge_scalars = [
            self._place(link.weight / unit, None if shared else link.dual_step) for link in links
        ]

    @staticmethod
    def _share_one_dual_step(links: list[Link]) -> bool:
        """If so, ``μ += a·D`` replaces a pass for each edge."""
        if any(link.scales or isinstance(link.dual_step, Tensor) for link in links):
            return False
        return len({(link.weight, link.dual_step) for link in links}) == 1

    def _place(self, *scalars: Any) -> list[Any]:
        """Compiled code takes floats as tensors, so that new values need no new code."""
        bucket = self.bucket
        placed = [s.to(bucket.device) if isinstance(s, Tensor) else s for s in scalars]
        if self._compiled:
            floats = [i for i, s in enumerate(scalars) if isinstance(s, float | int)]
            values = _device.upload([scalars[i] for i in floats], bucket.dtype, bucket.device)
            for index, value in zip(floats, values.unbind(), strict=True):
                placed[index] = value.detach()
        return placed

    def _states(self) -> list[rules.Vectors]:
        bucket = self.bucket
        flats = [bucket.point, *map(bucket.buffers.get, rules.Vectors._fields[1:])]
        absent = [None] * len(bucket.blocks)
        columns = [absent if flat is None else bucket.split(flat) for flat in flats]
        return list(map(rules.Vectors._make, zip(*columns, strict=True)))

    def _edges(self, block: int) -> list[rules.Edge]:
        split = self.bucket.split
        return [
            rules.Edge(
                split(link.own)[block],
                split(link.theirs)[block],
                weight,
                dual_step,
                link.scales and (split(link.scales[0])[block], split(link.scales[1])[block]),
            )
            for link, (weight, dual_step) in zip(self._links, self._edge_scalars, strict=True)
        ]

    def descend(self, gradients: FlatGradients, finish: bool) -> None:
        kernel: Callable[..., None] = rules.advance if finish else rules.descend
        kernel = _compile(kernel) if self._compiled else kernel
        for index, state in enumerate(self._states()):
            gradient = self.bucket.block_of(gradients, self.bucket.blocks[index])
            if self._compiled:
                kernel(state, self._edges(index), gradient.detach(), self._scalars, (None, None))
            else:
                kernel(
                    state, self._edges(index), gradient, self._scalars, self.bucket.scratch()[index]
                )

    def look_ahead(self) -> None:
        for state in self._states():
            rules.look_ahead(state, self._scalars)


def update_group(
    updates: list[Update],
    gradients: list[FlatGradients],
    prox: ProxFunction | None,
    step_size: float,
) -> None:
    """Step the buckets of one parameter group, which its proximal operator may couple."""
    for update, gradient in zip(updates, gradients, strict=True):
        update.descend(gradient, finish=prox is None)
    if prox is None:
        return
    buckets = [update.bucket for update in updates]
    moving = [bucket for bucket in buckets if "velocity" in bucket.buffers]
    for bucket in moving:
        bucket.point.copy_(bucket.iterate)
    apply_prox(prox, buckets, [bucket.iterate for bucket in buckets], step_size)
    for bucket in moving:  # the velocity includes the operator's own move
        bucket.buffers["velocity"].sub_(bucket.point.sub_(bucket.iterate))
    for update in updates:
        update.look_ahead()
