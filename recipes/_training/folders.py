"""A folder of the user's own images: ``DIR/train/CLASS/IMAGE``, and the same for the test set."""

import re
from collections import Counter
from dataclasses import dataclass, field
from pathlib import Path

from torch_pdopt.recipes._training import pictures
from torch_pdopt.recipes._training.walk import files_under, is_visible

_TRAINING = ("train", "training")
_HELD_OUT = ("test", "val", "testing", "valid", "validation", "eval", "evaluation", "dev")
_DEPTH_OF_A_GLANCE = 4


@dataclass
class Listing:
    """The images of one split by class, and the files that were passed over."""

    directory: Path
    classes: dict[str, list[Path]] = field(default_factory=dict)
    skipped: list[Path] = field(default_factory=list)

    def summary(self) -> str:
        images = sum(map(len, self.classes.values()))
        text = f"{self.directory}: {len(self.classes)} classes, {images} images, "
        text += f"{len(self.skipped)} files skipped"
        endings = Counter(path.suffix.lower() or "no ending" for path in self.skipped)
        if endings:
            text += f" ({', '.join(f'{n} {ending}' for ending, n in endings.most_common(5))})"
        places = (path.relative_to(self.directory).parts for path in self.skipped)
        emptied = sorted({parts[0] for parts in places if len(parts) > 1} - {*self.classes})
        if emptied:
            text += f"; no readable image in {', '.join(emptied)}"
        return text


def _find(root: Path, spellings: tuple[str, ...]) -> list[Path]:
    """In any case, and then also as one word of a name such as ``seg_train``."""
    folders = sorted(path for path in root.glob("*") if path.is_dir() and is_visible(path.name))
    exact = [path for word in spellings for path in folders if path.name.lower() == word]
    return exact + [
        path
        for word in spellings
        for path in folders
        if {word, f"{word}set"} & {*re.findall("[a-z]+", path.name.lower())}
    ]


def is_users_own(root: Path) -> bool:
    """Whether ``root`` has a split's folder or images, so that no download belongs there."""
    if _find(root, _TRAINING + _HELD_OUT):
        return True
    patterns = ("/".join(["[!.]*"] * depth) for depth in range(1, _DEPTH_OF_A_GLANCE + 1))
    return any(pictures.is_named_as_one(path) for each in patterns for path in root.glob(each))


def _list(directory: Path) -> Listing:
    listing = Listing(directory)
    for entry in sorted(path for path in directory.iterdir() if is_visible(path.name)):
        for path in files_under(entry) if entry.is_dir() else [entry]:
            if path != entry and pictures.is_image(path):
                listing.classes.setdefault(entry.name, []).append(path)
            else:
                listing.skipped.append(path)
    if not listing.classes:
        raise ValueError(f"{directory} has no images in class folders; use {directory}/CLASS/IMAGE")
    return listing


def splits(root: Path) -> tuple[Listing, Listing]:
    """The training set, and the first held-out set that has labels."""
    training = _find(root, _TRAINING)[:1]
    held_out = [path for path in _find(root, _HELD_OUT) if path not in training]
    if not (training and held_out):
        cause = "needs train/ and test/ (or val/)" if root.is_dir() else "does not exist"
        raise ValueError(
            f"{root} {cause}; point --data at DIR with DIR/train/CLASS/IMAGE and DIR/test, or "
            "name a data set to download with --dataset"
        )
    train = _list(training[0])
    labelled = (path for path in held_out if any((path / name).is_dir() for name in train.classes))
    test = _list(next(labelled, held_out[0]))
    unknown = sorted(test.classes.keys() - train.classes.keys())
    if unknown:
        raise ValueError(
            f"{test.directory / unknown[0]} has no class in {train.directory}; add or remove it"
        )
    if len(train.classes) == 1:
        raise ValueError(f"there is only one class to learn. {train.summary()}")
    return train, test
