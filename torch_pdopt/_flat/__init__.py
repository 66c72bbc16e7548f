"""Many parameters, read and written as one flat vector while each keeps its own storage.

Small parameters are copied into a block and back with one ``foreach`` operator each way. Matrices
of one shape lie side by side, so centering and deflation take one batched operator for each shape.
The exception is deflation's occasional QR factorisation, which CUDA runs matrix by matrix.

A pairwise optimizer's block is padded to rows of 256 values, and each row belongs to one parameter
group. So one block can serve many groups, with one scalar per row.
"""

from torch_pdopt._flat.layout import (
    Block,
    FlatLayout,
    Packing,
    is_sharded,
    local,
    memory_order,
    own_shard,
    shard_like,
)
from torch_pdopt._flat.parameters import FlatParameters, Gradients, as_rows, gradient_of

__all__ = [
    "Block",
    "FlatLayout",
    "FlatParameters",
    "Gradients",
    "Packing",
    "as_rows",
    "gradient_of",
    "is_sharded",
    "local",
    "memory_order",
    "own_shard",
    "shard_like",
]
