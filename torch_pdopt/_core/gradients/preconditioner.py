"""From a block's gradient to the ``h`` that a rule follows: weight decay, centering, deflation.

Centering, ``C``, shrinks the mean of each filter's gradient. Inputs that follow a ReLU have a large
mean. So the direction that moves all of a filter's weights alike is both the sharpest and the one
in which skewed labels pull the ranks apart.

An entry whose gradient is exactly zero gets nothing from centering or deflation, so pruning masks
and frozen rows hold.
"""

from typing import Any, NamedTuple

import torch
from torch import Tensor

from torch_pdopt import _device
from torch_pdopt._core.gradients.deflation import Directions
from torch_pdopt._core.gradients.stacks import stacks_of
from torch_pdopt._core.kernels import Scalar, corrected, regularised
from torch_pdopt._core.settings import checked, counted
from torch_pdopt._core.state.bucket import Bucket
from torch_pdopt._flat import Block


class Preconditioning(NamedTuple):
    """What a parameter group asks for."""

    centering: float = 0.0
    deflation: int = 0

    @classmethod
    def of(cls, group: dict[str, Any]) -> "Preconditioning":
        """A proximal operator assumes the plain metric, so it switches both off."""
        centering = checked("centering", group.get("centering", 0.0), "[0, 1)")
        deflation = counted("deflation", group.get("deflation", 0), least=0)
        return cls(centering, deflation) if group["prox"] is None else cls()


class Terms(NamedTuple):
    """What goes into one block's ``h`` besides the gradient. ``None`` is a term that is off."""

    unscale: Scalar | None
    weight_decay: Scalar | None
    centering: float
    dual: Tensor | None
    skip: Tensor | None
    learns: bool


def center(h: Tensor, nonzero: Tensor, share: Scalar, out: Tensor | None) -> None:
    """``C(h)``, in place unless there is an ``out``."""
    sums = h.sum(-1, keepdim=True)
    weight = -share / h.shape[-1]
    torch.addcmul(h, nonzero, sums.mul_(weight), out=h if out is None else out)


def _mask_and_center(h: Tensor, gradient: Tensor | None, *arguments: Any) -> None:
    center(h, (h if gradient is None else gradient) != 0, *arguments)


class Preconditioner:
    """Shapes the blocks of one bucket.

    Attributes:
        directions: if the bucket is deflated. The result then includes ``dual`` and ``skip``,
            which are otherwise left to the rule, whose compiled kernel takes them for free.
    """

    def __init__(self, bucket: Bucket, deflation: int, compiled: bool) -> None:
        self._bucket = bucket
        self._stacks = {block: stacks_of(bucket, block) for block in bucket.blocks}
        self.directions = None
        if deflation and any(bucket.widths):
            self.directions = Directions(bucket, deflation)
        else:
            bucket.adopt("sketch", {})
            bucket.adopt("directions", {})
        self._compiled = compiled and self.directions is None

    def __call__(
        self, block: Block, gradient: Tensor, point: Tensor, k: Terms, out: Tensor, spare: Tensor
    ) -> Tensor:
        """``h``, in ``out``; or ``gradient`` itself, if there is nothing to do."""
        h = regularised(gradient, point, k.unscale, k.weight_decay, out)
        matrices = [stack for stack in self._stacks[block] if stack.width]
        nonzero = gradient
        if matrices and (k.centering or self.directions) and not self._compiled:
            # A CPU is quick only on operands of one dtype, and a GPU on the fewest bytes.
            nonzero = torch.ne(gradient, 0, out=spare if _device.on_host(spare.device) else None)
        if matrices and k.centering:
            h = self._centered(block, h, nonzero, k.centering, out)
        if self.directions is None:
            return h
        h = corrected(h, k.dual, k.skip, out)
        h = out if h is out else out.copy_(h)
        for stack in matrices:
            products = stack.of(self._bucket.stage("gradients", block))
            self.directions.deflate_(stack, stack.of(h), stack.of(nonzero), k.learns, products)
        return h

    def _centered(
        self, block: Block, h: Tensor, nonzero: Tensor, share: float, out: Tensor
    ) -> Tensor:
        for stack in self._stacks[block]:
            source = stack.of(h)
            target = None if h is out else stack.of(out)
            if stack.width and self._compiled:
                tensors = source, None if nonzero is h else stack.of(nonzero), target
                rows, raw, target = (t if t is None else t.flatten(0, 1).detach() for t in tensors)
                _device.compiled(_mask_and_center)(rows, raw, share, target)
            elif stack.width:
                center(source, stack.of(nonzero), share, target)
            elif target is not None:
                target.copy_(source)
        return out
