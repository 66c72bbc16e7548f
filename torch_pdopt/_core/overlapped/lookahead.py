"""Between steps the parameters hold the look-ahead point ``s``; evaluation wants the iterate."""

import weakref

import torch
from torch import Tensor
from torch.optim import Optimizer

from torch_pdopt._core.base.iterates import Iterates
from torch_pdopt._core.state.bucket import Bucket, State
from torch_pdopt._flat import local
from torch_pdopt._host import HostCopy, piece_size, pieces


def _unless_edited(point: Tensor, iterate: Tensor, lead: Tensor) -> Tensor:
    """``x``, except where the user has changed the weights since the last step."""
    rounding = 4 * torch.finfo(iterate.dtype).eps * (iterate.abs() + lead.abs())
    return torch.where((iterate + lead - point).abs_() <= rounding, iterate, point)


@torch.no_grad()
def _restore(param: Tensor, point: Tensor, shown: Tensor) -> None:
    """Go back to ``point``, except where the parameter no longer holds ``shown``."""
    param.copy_(torch.where(param == shown.to(param), point.to(param), param))


class _IterateSwap:
    """Shows each bucket's iterate in its parameters, until ``undo``. It takes no device memory.

    Args:
        lookaheads: the ``η`` that each bucket's parameters were formed with.
    """

    def __init__(self, lookaheads: dict[Bucket, float]) -> None:
        self._saved: dict[Tensor, tuple[HostCopy, HostCopy]] = {}
        for bucket, lookahead in lookaheads.items():
            size = piece_size(bucket.held())
            states = map(bucket.views, (bucket.iterate, bucket.buffers["velocity"]))
            shards = map(local, bucket.params)
            for param, held, *state in zip(shards, bucket.held(), *states, strict=True):
                point = HostCopy(held, size)
                parts = (pieces(each, size) for each in (held, *state))
                for (live, kept), s, x, velocity in zip(point.beside(param), *parts, strict=True):
                    # The master copy stays as it is, since the user may yet undo an edit.
                    s = torch.where(s.to(live.dtype) == live, s, live)
                    kept.copy_(s)
                    live.copy_(_unless_edited(s, x, velocity * lookahead))
                self._saved[param] = point, HostCopy(param, size)

    def point(self, param: Tensor) -> Tensor:
        saved = self._saved.get(local(param))
        return param if saved is None else saved[0].tensor()

    def undo(self) -> None:
        for param, (point, shown) in self._saved.items():
            for (live, s), (_, x) in zip(point.beside(param), shown.beside(param), strict=True):
                _restore(live, s, x)


class Lookahead(Iterates):
    """Finds ``x`` from ``s`` and the velocity.

    Args:
        optimizer: its groups remember the ``η`` that the parameters were formed with.
    """

    def __init__(self, optimizer: Optimizer) -> None:
        self._optimizer = weakref.proxy(optimizer)
        self._swap: _IterateSwap | None = None

    @property
    def shows_iterate(self) -> bool:
        return self._swap is not None

    def _of(self, bucket: Bucket) -> float:
        return self._optimizer.param_groups[bucket.group]["previous"]["lookahead"]

    def show_iterate(self, buckets: list[Bucket]) -> None:
        moving = [bucket for bucket in buckets if "velocity" in bucket.buffers]
        self._swap = _IterateSwap({bucket: self._of(bucket) for bucket in moving})

    def show_point(self) -> None:
        if self._swap is not None:
            self._swap.undo()
            self._swap = None

    def read(self, bucket: Bucket) -> Tensor:
        point = bucket.read()
        if "velocity" not in bucket.buffers:
            return point
        flats = point, bucket.iterate, bucket.buffers["velocity"]
        size = piece_size([point])
        for s, x, velocity in zip(*(flat.split(size) for flat in flats), strict=True):
            s.copy_(_unless_edited(s, x, velocity * self._of(bucket)))
        return point

    def point(self, param: Tensor) -> Tensor:
        return param if self._swap is None else self._swap.point(param)

    def restore_points(self, state: State) -> None:
        for param, entry in state.items():  # The model may have been saved while evaluating.
            if "point" in entry and "iterate" in entry:
                _restore(local(param), entry["point"], entry["iterate"])
