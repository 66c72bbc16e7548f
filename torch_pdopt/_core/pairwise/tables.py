"""Finds the token tables: embeddings and output layers, whose rows each rank meets by itself."""

from typing import Any

from torch import Tensor, nn
from torch.nn.parameter import is_lazy

_FEWEST_TOKENS = 512
_TOKENS_PER_COLUMN = 3


def find_token_tables(groups: list[dict[str, Any]], model: nn.Module | None) -> set[Tensor]:
    """The one or two matrices that have a row for each token. If in doubt, none.

    A dense layer or a table of positions that is taken for one would train much too fast.
    """
    by_group = [[p for p in group["params"] if not is_lazy(p) and p.ndim == 2] for group in groups]
    matrices = {matrix for each in by_group for matrix in each}
    sizes = {len(each[0]) for each in by_group if each and _looks_like_one(each[0], matrices)}
    if model is not None:
        modules = list(model.modules())
        outputs = {each.out_features for each in modules if isinstance(each, nn.Linear)}
        sizes |= outputs & {m.num_embeddings for m in modules if isinstance(m, nn.Embedding)}
    tables: set[Tensor] = set()
    for size in sizes - {matrix.shape[1] for matrix in matrices}:  # those are hidden widths
        alike = {matrix for matrix in matrices if len(matrix) == size}
        tables |= alike if size >= _FEWEST_TOKENS and len(alike) <= 2 else set()
    return tables


def _looks_like_one(first: Tensor, matrices: set[Tensor]) -> bool:
    """A model's embedding comes first, is its tallest matrix, and has the width of the others."""
    rows, columns = first.shape
    others = [matrix.shape for matrix in matrices if matrix is not first]
    fits = not others or any(columns in shape for shape in others)
    return fits and rows >= _TOKENS_PER_COLUMN * columns and all(rows >= n for n, _ in others)
