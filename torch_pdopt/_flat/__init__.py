"""Many parameters, read and written as one flat vector while each keeps its own storage."""

from torch_pdopt._flat.parameters import FlatParameters, Gradients, gradient_of
from torch_pdopt._flat.plan import Block, Packing, Plan, is_sharded, local, memory_order

__all__ = [
    "Block",
    "FlatParameters",
    "Gradients",
    "Packing",
    "Plan",
    "gradient_of",
    "is_sharded",
    "local",
    "memory_order",
]
