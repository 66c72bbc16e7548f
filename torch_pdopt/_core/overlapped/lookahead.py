"""Between steps the parameters hold the look-ahead point ``s``; evaluation wants the iterate."""

import torch
from torch import Tensor

from torch_pdopt._core.state.bucket import Bucket


def iterate(bucket: Bucket, lookahead: float) -> Tensor:
    """A copy of ``x``, except where the user has changed the weights since the last step."""
    point = bucket.read()
    if "velocity" not in bucket.buffers:
        return point
    lead = bucket.buffers["velocity"] * lookahead
    rounding = 4 * torch.finfo(bucket.dtype).eps * (bucket.iterate.abs() + lead.abs())
    untouched = (bucket.iterate + lead - point).abs_() <= rounding
    return torch.where(untouched, bucket.iterate, point, out=point)


@torch.no_grad()
def restore(param: Tensor, point: Tensor, shown: Tensor) -> None:
    """Go back to ``point``, except where the parameter no longer holds ``shown``."""
    param.copy_(torch.where(param == shown.to(param), point.to(param), param))


class Swap:
    """Shows each bucket's iterate in its parameters, until ``undo``."""

    def __init__(self, iterates: dict[Bucket, Tensor]) -> None:
        self._saved: dict[Tensor, tuple[Tensor, Tensor]] = {}
        for bucket, shown in iterates.items():
            pairs = zip(bucket.views(bucket.read()), bucket.views(shown), strict=True)
            self._saved.update(zip(bucket.params, pairs, strict=True))
            bucket.show(shown)

    def point(self, param: Tensor) -> Tensor:
        return self._saved[param][0] if param in self._saved else param

    def undo(self) -> None:
        for param, (point, shown) in self._saved.items():
            restore(param, point, shown)
