"""Image data sets as uint8 tensors. Every problem with them is a ``ValueError`` with a remedy."""

import contextlib
import functools
import io
import os
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path
from typing import Any, TypeVar

import torch
from PIL import Image, ImageOps
from torch import Tensor
from torchvision import datasets
from torchvision.transforms.functional import pil_to_tensor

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
        result, problem = load(), None
    except (ValueError, OSError) as error:
        problem = str(error)
    if problem := next(filter(None, gather(problem)), None):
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


def mnist(name: str, root: Path) -> list[Split]:
    kind = MNISTS[name]
    splits = _fetch(kind, root, root / kind.__name__ / "raw" / "t10k-labels-idx1-ubyte")
    return [_in_memory(split.data[:, None], split) for split in splits]


def cifar(name: str, root: Path) -> list[Split]:
    kind = CIFARS[name]
    splits = _fetch(kind, root, root / kind.base_folder)
    return [_in_memory(torch.from_numpy(split.data).permute(0, 3, 1, 2), split) for split in splits]


def _is_visible(path: Path) -> bool:
    return not path.name.startswith((".", "__MACOSX"))


def _list_images(directory: Path) -> dict[str, list[Path]]:
    """Unlike ``ImageFolder``, this passes over hidden files and directories without images."""
    found = {
        folder.name: [
            path
            for path in sorted(folder.rglob("*"))
            if datasets.folder.is_image_file(path.name)
            and path.is_file()
            and all(map(_is_visible, map(Path, path.relative_to(folder).parts)))
        ]
        for folder in sorted(filter(_is_visible, directory.iterdir()))
        if folder.is_dir()
    }
    if not any(found.values()):
        raise ValueError(f"{directory} has no images in class folders; use {directory}/CLASS/IMAGE")
    return {name: paths for name, paths in found.items() if paths}


def _decode(path: Path, size: int) -> Tensor:
    try:
        with Image.open(path) as image:
            upright = ImageOps.exif_transpose(image)
            if upright.mode.startswith("I"):  # 16-bit grey, which convert() would clip to white
                upright = upright.point(lambda value: value / 256)
            return pil_to_tensor(ImageOps.fit(upright.convert("RGB"), (size, size)))
    except (OSError, SyntaxError, Image.DecompressionBombError) as error:
        raise ValueError(f"{path} is truncated or is not an image; replace or remove it") from error


@functools.cache
def _folder_splits(root: Path, size: int) -> list[Split]:
    held_out = next((root / name for name in ("test", "val") if (root / name).is_dir()), None)
    if not (root / "train").is_dir() or held_out is None:
        cause = "needs train/ and test/ (or val/)" if root.is_dir() else "does not exist"
        raise ValueError(
            f"{root} {cause}; point --data at DIR with DIR/train/CLASS/IMAGE and DIR/test"
        )
    train, test = _list_images(root / "train"), _list_images(held_out)
    if unknown := sorted(test.keys() - train.keys()):
        raise ValueError(
            f"{held_out / unknown[0]} has no class in {root / 'train'}; add or remove it"
        )

    def split(files: dict[str, list[Path]]) -> Split:
        paths = [path for name in files for path in files[name]]
        labels = [list(train).index(name) for name in files for _ in files[name]]

        @functools.lru_cache(maxsize=1)  # simulated agents all ask for the same test set
        def decode(indices: tuple[int, ...]) -> Tensor:
            return torch.stack([_decode(paths[index], size) for index in indices])

        return Split(torch.tensor(labels), len(train), lambda which: decode(tuple(which.tolist())))

    return [split(train), split(test)]


def image_folder(root: Path, size: int) -> list[Split]:
    return on_all_ranks(lambda: _folder_splits(root, size))
