"""Image data sets as uint8 tensors. Every problem with them is a ``ValueError`` with a remedy."""

import contextlib
import functools
import io
import os
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path
from typing import Any, TypeVar

import numpy as np
import torch
from PIL import Image, ImageOps
from torch import Tensor
from torch_pdopt.recipes._training import folders
from torch_pdopt.recipes._training.pictures import Pictures, deep_range
from torchvision import datasets

import torch_pdopt as pdopt

MNISTS = {"mnist": datasets.MNIST, "fashion-mnist": datasets.FashionMNIST}
CIFARS = {"cifar10": datasets.CIFAR10, "cifar100": datasets.CIFAR100}

Value = TypeVar("Value")


@dataclass(frozen=True)
class Split:
    labels: Tensor
    classes: int
    images: Callable[[Tensor], Tensor]
    """Loads the given samples as ``(N, C, H, W)``, so that a rank holds only its own share."""


def gather(value: Value) -> list[Value]:
    return pdopt.agents.gather(value, data_only=True)


def on_all_ranks(load: Callable[[], Value]) -> Value:
    """The result of ``load``; if it finds bad data on one rank, all raise."""
    try:
        result = load()
        problem = None
    except (ValueError, OSError) as error:
        problem = str(error)
    problem = next(filter(None, gather(problem)), None)
    if problem:
        raise ValueError(problem)
    return result


@functools.cache
def _open(kind: Any, root: Path) -> tuple[Any, Any]:
    try:
        splits = kind(root, train=True), kind(root, train=False)
        if any(len(split.data) != len(split.targets) for split in splits):
            raise ValueError("the numbers of images and labels differ")
    except Exception as error:
        raise ValueError(
            f"{kind.__name__} in {root} is truncated or damaged; delete it there and run again to "
            "download it"
        ) from error
    return splits


def _download_if_absent(kind: Any, root: Path, marker: Path) -> None:
    if marker.exists() or os.environ.get("LOCAL_RANK", "0") != "0":
        return
    try:
        with contextlib.redirect_stdout(io.StringIO()):
            kind(root, download=True)
    except Exception as error:
        reason = str(error).strip().splitlines()[-1] if str(error).strip() else repr(error)
        raise ValueError(
            f"{kind.__name__} is not in {root} and could not be downloaded ({reason}); point "
            f"--data at a directory that holds {marker.relative_to(root)}"
        ) from error


def _fetch(kind: Any, root: Path, marker: Path) -> tuple[Any, Any]:
    """Rank 0 downloads first, so that other nodes do so only if they do not share its disk."""
    is_first = pdopt.agents.rank() == 0
    on_all_ranks(lambda: _download_if_absent(kind, root, marker) if is_first else None)
    on_all_ranks(lambda: _download_if_absent(kind, root, marker))
    return on_all_ranks(lambda: _open(kind, root))


def _in_memory(images: Tensor, dataset: Any) -> Split:
    return Split(torch.as_tensor(dataset.targets), len(dataset.classes), images.__getitem__)


def mnist(name: str, root: Path, spare_own_folder: bool) -> list[Split]:
    kind = MNISTS[name]
    marker = root / kind.__name__ / "raw" / "t10k-labels-idx1-ubyte"
    if any(gather(spare_own_folder and not marker.exists() and folders.is_users_own(root))):
        raise ValueError(
            f"{root} holds images of your own, which the cifar recipe reads; to download "
            f"{kind.__name__} there, add --dataset {name}"
        )
    splits = _fetch(kind, root, marker)
    return [_in_memory(split.data[:, None], split) for split in splits]


@functools.lru_cache(maxsize=2)  # Simulated ranks share the two splits.
def _resized(split: Any, size: int) -> Tensor:
    """With the filter that a folder's images get, so that both sources give the same pixels."""
    images = split.data
    if images.shape[1] != size:
        fitted = (ImageOps.fit(Image.fromarray(each), (size, size)) for each in images)
        images = np.stack([np.asarray(each) for each in fitted])
    return torch.from_numpy(images).permute(0, 3, 1, 2)


def cifar(name: str, root: Path, size: int) -> list[Split]:
    kind = CIFARS[name]
    splits = _fetch(kind, root, root / kind.base_folder)
    return [_in_memory(_resized(split, size), split) for split in splits]


@functools.cache  # simulated ranks share it
def _list_folder(root: Path, size: int) -> list[tuple[str, Tensor, int, Pictures]]:
    train, test = folders.splits(root)
    numbers = {name: number for number, name in enumerate(train.classes)}
    span = deep_range([path for paths in train.classes.values() for path in paths])
    remark = f"; 16-bit and float images range from {span[0]:g} to {span[1]:g}" if span else ""
    listed = []
    for listing in (train, test):
        paths = [path for paths in listing.classes.values() for path in paths]
        labels = [numbers[name] for name, paths in listing.classes.items() for _ in paths]
        pictures = Pictures(listing.directory, paths, size, span)
        listed.append((listing.summary() + remark, torch.tensor(labels), len(numbers), pictures))
    return listed


def image_folder(root: Path, size: int) -> list[Split]:
    _list_folder.cache_clear()  # the files may have changed since an earlier run of this process
    gather(None)
    is_first = pdopt.agents.rank() == 0
    splits = []
    for summary, labels, classes, pictures in on_all_ranks(lambda: _list_folder(root, size)):
        if is_first:
            print(summary, flush=True)
        splits.append(
            Split(labels, classes, functools.partial(pictures.load, show_progress=is_first))
        )
    return splits
