"""Finds the token tables: embeddings and output layers, of whose rows a batch uses only a few.

The first of these that is given decides:

1. A group's ``token_table``: all of its matrices, or none of them.
2. The model: each ``nn.Embedding`` and ``nn.EmbeddingBag`` while its gradient has rows of zeros,
   and each ``nn.Linear`` that ends a network and scores such a vocabulary.
3. The shapes: a group's first matrix and one of its height, if it is the tallest, and has at least
   512 rows and three times as many as columns.
"""

import enum
from typing import Any

from torch import Tensor, nn
from torch.nn.parameter import is_lazy

_FEWEST_TOKENS = 512
_TOKENS_PER_COLUMN = 3
_EMBEDDINGS = (nn.Embedding, nn.EmbeddingBag)


class IsTable(enum.Enum):
    """When a weight counts as a token table."""

    ALWAYS = enum.auto()
    IF_SPARSE = enum.auto()
    """While its gradient has rows of zeros, unlike that of a table of positions."""


Tables = dict[Tensor, IsTable]


def check_override(group: dict[str, Any]) -> None:
    """Raise if a group's ``token_table`` is impossible."""
    choice = group.get("token_table")
    if not isinstance(choice, bool | None):
        raise TypeError(f"token_table must be True, False or None, got {choice!r}")
    if not choice:
        return
    for param in group["params"]:
        if not is_lazy(param) and param.ndim != 2:
            raise ValueError(
                f"token_table=True needs a matrix with a row for each token, but its group has a "
                f"parameter of shape {tuple(param.shape)}"
            )


def find_token_tables(groups: list[dict[str, Any]], model: nn.Module | None) -> Tables:
    found = _guess_from_shapes(groups) if model is None else _find_in_model(model)
    tables: Tables = {}
    for group in groups:
        if group.get("token_table"):
            tables.update(dict.fromkeys(group["params"], IsTable.ALWAYS))
        elif group.get("token_table") is None:
            tables.update({param: found[param] for param in group["params"] if param in found})
    return tables


def _find_in_model(model: nn.Module) -> Tables:
    """Every embedding, and every output layer that scores the tokens of one."""
    embeddings = [module for module in model.modules() if isinstance(module, _EMBEDDINGS)]
    vocabularies = {embedding.num_embeddings for embedding in embeddings}
    tables: Tables = {
        weight: IsTable.IF_SPARSE for embedding in embeddings for weight in _own_weight(embedding)
    }
    # A layer is hidden if a later one takes as many features as it gives.
    hidden_widths: set[int] = set()
    for module in reversed(list(model.modules())):
        if isinstance(module, _EMBEDDINGS):  # The modules before it belong to another network.
            hidden_widths.discard(module.num_embeddings)
        elif isinstance(module, nn.Linear):
            size = module.out_features
            # A classifier with two classes is unrelated to an embedding of two kinds of token.
            scores_tokens = size in vocabularies and (
                size >= module.in_features or size == max(vocabularies)
            )
            for weight in _own_weight(module):
                if weight in tables or (scores_tokens and size not in hidden_widths):
                    tables[weight] = IsTable.ALWAYS
            hidden_widths.add(module.in_features)
    return tables


def _own_weight(module: nn.Module) -> list[Tensor]:
    """Reading ``module.weight`` would run a parametrization, such as ``spectral_norm``."""
    return [param for name, param in module.named_parameters(recurse=False) if name == "weight"]


def _guess_from_shapes(groups: list[dict[str, Any]]) -> Tables:
    """The one or two matrices that seem to have a row for each token. If in doubt, none."""
    by_group = [[p for p in group["params"] if not is_lazy(p) and p.ndim == 2] for group in groups]
    matrices = {matrix for each in by_group for matrix in each}
    sizes = {len(each[0]) for each in by_group if each and _looks_like_one(each[0], matrices)}
    tables: Tables = {}
    for size in sizes - {matrix.shape[1] for matrix in matrices}:  # Those are hidden widths.
        alike = [matrix for matrix in matrices if len(matrix) == size]
        if size >= _FEWEST_TOKENS and len(alike) <= 2:
            tables.update(dict.fromkeys(alike, IsTable.ALWAYS))
    return tables


def _looks_like_one(first: Tensor, matrices: set[Tensor]) -> bool:
    """A model's embedding comes first, is its tallest matrix, and has the width of the others."""
    rows, columns = first.shape
    others = [matrix.shape for matrix in matrices if matrix is not first]
    fits = not others or any(columns in shape for shape in others)
    return fits and rows >= _TOKENS_PER_COLUMN * columns and all(rows >= n for n, _ in others)
