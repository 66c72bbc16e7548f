"""Splitting a data set between ranks, and stepping through unequal shares in lockstep."""

import math
from collections.abc import Iterable, Iterator, Sequence
from typing import Any, Generic, TypeVar

import numpy as np
import torch
from torch import Tensor
from torch.utils.data import DataLoader, IterableDataset, Sampler

from torch_pdopt import agents

__all__ = ["SCHEMES", "EqualSteps", "ShareSampler", "partition"]

SCHEMES = ("iid", "shards", "dirichlet")
_DIRICHLET_DRAWS = 200

Batch = TypeVar("Batch")


def partition(
    labels: Tensor | np.ndarray | Sequence[int],
    world_size: int,
    scheme: str = "iid",
    seed: int = 0,
    *,
    shards: int = 2,
    alpha: float = 0.1,
    min_size: int = 1,
) -> list[Tensor]:
    """Deal every sample to exactly one rank; return the indices of each rank's share.

    Args:
        scheme: ``"iid"`` shuffles. ``"shards"`` sorts by label, cuts ``shards`` pieces per rank
            and deals them at random. ``"dirichlet"`` divides each class in proportions drawn
            from Dirichlet(``alpha``); a smaller ``alpha`` is more skewed.
        seed: use the same on every rank.
        min_size: the fewest samples that a rank may get.
    """
    classes = labels.cpu().numpy() if isinstance(labels, Tensor) else np.asarray(labels)
    if scheme not in SCHEMES:
        raise ValueError(f"unknown partition scheme {scheme!r}; choose from {SCHEMES}")
    if classes.ndim != 1:
        raise ValueError(f"labels must be one-dimensional, got shape {classes.shape}")
    if min(world_size, shards, min_size) < 1 or not 0 < alpha < math.inf:
        raise ValueError("world_size, shards, min_size and alpha must all be positive")
    each = shards * math.ceil(min_size / shards) if scheme == "shards" else min_size
    if len(classes) < world_size * each:
        raise ValueError(
            f"{len(classes)} samples cannot give {world_size} ranks {each} each; "
            f"use at most {len(classes) // each} ranks"
        )
    generator = np.random.default_rng(seed)
    order = generator.permutation(len(classes))
    if scheme == "iid":
        shares = np.array_split(order, world_size)
    elif scheme == "shards":
        by_label = order[np.argsort(classes[order], kind="stable")]
        pieces = np.array_split(by_label, world_size * shards)
        hands = generator.permutation(len(pieces)).reshape(world_size, shards)
        shares = [np.concatenate([pieces[piece] for piece in hand]) for hand in hands]
    else:
        shares = _dirichlet(classes, order, world_size, alpha, min_size, generator)
    return [torch.from_numpy(np.sort(share)) for share in shares]


def _dirichlet(
    classes: np.ndarray,
    order: np.ndarray,
    world_size: int,
    alpha: float,
    min_size: int,
    generator: np.random.Generator,
) -> list[np.ndarray]:
    members = [order[classes[order] == label] for label in np.unique(classes)]
    for _ in range(_DIRICHLET_DRAWS):
        owners = np.empty(len(classes), dtype=np.int64)
        for indices in members:
            counts = generator.multinomial(len(indices), generator.dirichlet([alpha] * world_size))
            owners[indices] = np.repeat(np.arange(world_size), counts)
        sizes = np.bincount(owners, minlength=world_size)
        if sizes.min() >= min_size:
            return np.split(np.argsort(owners, kind="stable"), sizes.cumsum()[:-1])
    raise ValueError(
        f"Dirichlet({alpha}) left one of {world_size} ranks with fewer than {min_size} samples in "
        f"each of {_DIRICHLET_DRAWS} draws; raise alpha or use fewer ranks"
    )


class ShareSampler(Sampler[list[int]]):
    """A batch sampler that gives every rank the same number of full batches per epoch.

    An epoch is as long as the mean share. Each rank runs through its own share in a fresh order
    again and again, so a small share repeats within an epoch and a large one spans several.

    Args:
        shares: the result of ``partition``.

    Attributes:
        loss_weight: ``N·n_i/Σn``. The optimizers minimise the mean of the ranks' losses. Multiply
            this rank's loss by it to minimise the loss of the pooled data instead.

    Example::

        loader = DataLoader(dataset, batch_sampler=ShareSampler(shares, rank, batch_size=32))
    """

    def __init__(self, shares: Sequence[Tensor], rank: int, batch_size: int, seed: int = 0) -> None:
        if not 0 <= rank < len(shares):
            raise ValueError(f"rank {rank} has no share: there are {len(shares)}")
        if batch_size < 1:
            raise ValueError(f"batch_size must be at least 1, got {batch_size}")
        empty = [owner for owner, share in enumerate(shares) if len(share) == 0]
        if empty:
            raise ValueError(f"the share of rank {empty[0]} is empty; use fewer ranks")
        self._share = np.asarray(shares[rank])
        self._seed = (seed, rank)
        self._batch_size = batch_size
        self._length = max(1, sum(map(len, shares)) // (len(shares) * batch_size))
        self.loss_weight = len(shares) * len(self._share) / sum(map(len, shares))
        self._epoch = 0
        self._shuffled = (-1, self._share)

    def __len__(self) -> int:
        return self._length

    def __iter__(self) -> Iterator[list[int]]:
        first = self._epoch * self._length
        self._epoch += 1
        yield from map(self.batch, range(first, first + self._length))

    def set_epoch(self, epoch: int) -> None:
        """Choose the next epoch. Only needed to resume: each pass moves on by itself."""
        self._epoch = epoch

    def batch(self, step: int) -> list[int]:
        """The indices for ``step``, counted from 0 across all epochs."""
        indices: list[int] = []
        while (missing := self._batch_size - len(indices)) > 0:
            lap, offset = divmod(step * self._batch_size + len(indices), len(self._share))
            if self._shuffled[0] != lap:
                order = np.random.default_rng((*self._seed, lap)).permutation(self._share)
                self._shuffled = (lap, order)
            indices += self._shuffled[1][offset : offset + missing].tolist()
        return indices


class EqualSteps(Generic[Batch]):
    """Gives every rank the same number of batches per epoch, from a loader of its own data.

    An epoch is as long as the mean of the ranks' loaders. Each rank runs through its own again and
    again, so a short loader repeats within an epoch and a long one spans several. The place in the
    loader is not saved, so a resumed run begins a new pass. All ranks must call the constructor.

    Args:
        loader: anything that has a length and can be iterated again, such as a ``DataLoader``.

    Attributes:
        loss_weight: as in ``ShareSampler``. It counts samples if every rank has a ``DataLoader``
            with a ``batch_size``, and otherwise batches.

    Example::

        loader = EqualSteps(DataLoader(own_dataset, batch_size=32, shuffle=True))
    """

    def __init__(self, loader: Iterable[Batch]) -> None:
        sizes = agents.gather(_measure(loader), data_only=True)
        for rank, size in enumerate(sizes):
            if "fault" in size:
                raise ValueError(f"the loader of rank {rank} {size['fault']}")
        unit = "samples" if all("samples" in size for size in sizes) else "batches"
        counts = [size[unit] for size in sizes]
        self.loss_weight: float = len(counts) * counts[agents.rank()] / sum(counts)
        self._length: int = sum(size["batches"] for size in sizes) // len(sizes)
        self._loader = loader
        self._batches: Iterator[Batch] = iter(())

    def __len__(self) -> int:
        return self._length

    def __iter__(self) -> Iterator[Batch]:
        for _ in range(self._length):
            yield self._next_batch()

    def _next_batch(self) -> Batch:
        try:
            return next(self._batches)
        except StopIteration:
            self._batches = iter(self._loader)
        try:
            return next(self._batches)
        except StopIteration:
            raise ValueError("this rank's loader has a length, but gave no batch") from None


def _measure(loader: Any) -> dict[str, Any]:
    """The loader's batches and, if they are known, its samples; or else its fault."""
    try:
        batches = len(loader)
    except (TypeError, NotImplementedError):
        return {"fault": "has no length; give its data set a __len__"}
    if batches == 0:
        return {"fault": "is empty; with drop_last=True it needs at least one whole batch"}
    if isinstance(loader, Iterator):
        return {"fault": "is an iterator, which can be read only once; pass the loader itself"}
    if not isinstance(loader, DataLoader) or loader.batch_size is None:
        return {"batches": batches}
    source: Any = loader.dataset if isinstance(loader.dataset, IterableDataset) else loader.sampler
    return {"batches": batches, "samples": len(source)}
