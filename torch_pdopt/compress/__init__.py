"""Compressors. Pass one as ``compressor=`` to a graph optimizer or a pairwise one.

Each packs a flat vector into a message whose size is known in advance. A graph optimizer hands it
all the parameters of a group that share a dtype and a device, and a pairwise optimizer one chunk.
"""

from torch_pdopt.compress._base import Cast, Compressor
from torch_pdopt.compress._quantize import Quantize, Sign, Ternary
from torch_pdopt.compress._sparsify import RandomK, TopK

__all__ = ["Cast", "Compressor", "Quantize", "RandomK", "Sign", "Ternary", "TopK"]
