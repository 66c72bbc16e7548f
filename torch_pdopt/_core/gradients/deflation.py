"""Deflation: learn the sharpest directions of each matrix's inputs, and shrink the step along them.

With ``H`` a matrix's gradient, outputs by ``n`` inputs, and ``U`` and ``S`` of size ``n × k``::

    c = H U
    S ← S + Hᵀc / ‖Hᵀc‖                  in a learning step
    h = H − 0.85·c Uᵀ                    but nothing for an entry whose gradient is zero

    S ← S − (S_i − S_j)/2                in each round of a learning step
    S ← 0.8·S ;  U ← Q of S = QR         after them

That is a power iteration on ``HᵀH``, averaged over time and by gossip. The ranks must roughly agree
on ``U``: with private directions skewed data loses most of the gain. Both are stored transposed,
so that the state shows them as a weight with ``k`` outputs.

A large weight keeps no more directions than it has rows. A stack of matrices, such as experts in
one 3-D weight or a ``(1, tokens, width)`` table, has directions for each matrix.

The learning steps are those of the first ten rounds, and then about one in nine. With an
``interval`` of 8 or more, every step that has a round learns. ``S`` travels in bfloat16 if there
is a compressor.
"""

import math

import torch
from torch import Tensor

from torch_pdopt._core.gradients.stacks import Stack, stacks_of
from torch_pdopt._core.state.bucket import Bucket

_SHRINKAGE = 0.85
_MEMORY = 0.8
_SMALL_SKETCH = 1024  # values, which cost nothing to keep


class Directions:
    """``U`` and ``S`` for all the matrices of a bucket.

    Attributes:
        basis, sketch: all the ``Uᵀ`` and all the ``Sᵀ``, each as one flat tensor.
    """

    def __init__(self, bucket: Bucket, count: int) -> None:
        self._sizes = bucket.sizes
        self._inner = bucket.inner
        stacks = (stack for block in bucket.blocks for stack in stacks_of(bucket, block))
        # A matrix that is cut into several blocks has one set of directions.
        matrices = list({stack.params[0]: stack for stack in stacks if stack.width}.values())
        shapes = [self._shape(stack, count) for stack in matrices]
        lengths = [number * k * n for number, k, n in shapes]
        self.basis, self.sketch = (
            torch.zeros(sum(lengths), dtype=bucket.dtype, device=bucket.device) for _ in "US"
        )
        self._of = {
            stack.params[0]: (basis.view(shape), sketch.view(shape))
            for stack, shape, basis, sketch in zip(
                matrices, shapes, self.basis.split(lengths), self.sketch.split(lengths), strict=True
            )
        }
        self._unfinished: tuple[Tensor, int] | None = None
        self._load_state(bucket, matrices)

    def _shape(self, stack: Stack, count: int) -> tuple[int, int, int]:
        """The matrices, ``k`` and ``n``. A gradient has no more directions than it has rows."""
        size = self._sizes[stack.params[0]]
        rows, n = self._inner[stack.params[0]] or (size // stack.width, stack.width)
        k = min(count, n // 3, max(rows, _SMALL_SKETCH // n))
        return len(stack.params) * size // (rows * n), k, n

    def _load_state(self, bucket: Bucket, matrices: list[Stack]) -> None:
        """Continue with what the optimizer's state holds, or else start alike on all ranks."""
        bases = {}
        sketches = {}
        for stack in matrices:
            basis, sketch = self._of[stack.params[0]]
            first = _first_basis(*basis.shape[1:])
            for index, *own in zip(
                stack.params,
                *(each.chunk(len(stack.params)) for each in (basis, sketch)),
                strict=True,
            ):
                if not self._inner[index]:
                    own = [bucket.shaped(each.view(-1), index) for each in own]
                    bucket.keep_first_rows(index, ("sketch", "directions"), len(first))
                bases[index], sketches[index] = own
                bases[index].copy_(first if self._inner[index] else first.view(own[0].shape))
        # The mean of several ranks' S means something, but that of their U does not.
        if bucket.adopt("sketch", sketches) - bucket.adopt("directions", bases):
            self._factorise()

    def deflate_(
        self, stack: Stack, h: Tensor, nonzero: Tensor, learns: bool, spare: Tensor
    ) -> None:
        """Turn ``H`` into ``h``. The three tensors are that stack's part of a block."""
        basis, sketch = self._of[stack.params[0]]
        size = self._sizes[stack.params[0]]
        if inner := self._inner[stack.params[0]]:  # a block holds only whole matrices of these
            h, nonzero, spare = (each.view(-1, *inner) for each in (h, nonzero, spare))
            size = math.prod(inner)
            basis, sketch = (t.narrow(0, stack.start // size, len(h)) for t in (basis, sketch))
        coordinates = basis @ h.mT  # cᵀ, which a CPU forms twice as fast as c
        if learns:
            self._learn(sketch, coordinates @ h, size, h[0])
        h.addcmul_(nonzero, torch.bmm(coordinates.mT, basis, out=spare), value=-_SHRINKAGE)

    def _learn(self, sketch: Tensor, product: Tensor, size: int, part: Tensor) -> None:
        """The blocks of one matrix come in a row, and their products add up."""
        earlier, seen = self._unfinished or (0, 0)
        self._unfinished = product.add_(earlier), seen + part.numel()
        if self._unfinished[1] == size:
            self._unfinished = None
            product /= product.abs().amax((1, 2), keepdim=True)  # or its square may not fit a float
            product /= torch.linalg.matrix_norm(product, keepdim=True)
            sketch += product.nan_to_num_(0, 0, 0)

    def renew(self) -> None:
        """End a learning step."""
        self.sketch.mul_(_MEMORY)
        self._factorise()

    def _factorise(self) -> None:
        for basis, sketch in self._of.values():
            basis.copy_(_orthonormal(sketch))


def _orthonormal(rows: Tensor) -> Tensor:
    """Householder's ``Q`` is orthonormal at any rank. Without the signs, ranks' columns cancel."""
    reflectors, scales = torch.geqrf(rows.mT)
    signs = torch.where(reflectors.diagonal(dim1=-2, dim2=-1) < 0, -1, 1)
    return torch.linalg.householder_product(reflectors, scales).mT * signs[..., None]


def _first_basis(count: int, width: int) -> Tensor:
    generator = torch.Generator().manual_seed(0)
    rows = torch.randn(count, width, generator=generator, dtype=torch.float64, device="cpu")
    return _orthonormal(rows).contiguous()
