"""What the short examples share: their flags, scikit-learn's digits, and a picture."""

import argparse
import os
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import NamedTuple

import torch
from matplotlib.figure import Figure
from sklearn.datasets import load_digits
from torch import Tensor
from torch_pdopt.recipes._command import Parser, one_line_errors, positive

import torch_pdopt as pdopt


class Digits(NamedTuple):
    """This rank's training images, which show only a few of the ten digits, and the test set."""

    images: Tensor
    labels: Tensor
    test_images: Tensor
    test_labels: Tensor


def digits() -> Digits:
    data = load_digits()
    images = torch.tensor(data.data / 16).float()
    images -= images.mean(0)
    labels = torch.tensor(data.target)
    is_test = torch.arange(len(labels)) % 5 == 0
    shares = pdopt.data.partition(labels[~is_test], pdopt.agents.world_size(), "shards")
    own = shares[pdopt.agents.rank()]
    return Digits(images[~is_test][own], labels[~is_test][own], images[is_test], labels[is_test])


def parser(name: str, description: str | None) -> argparse.ArgumentParser:
    result = Parser(name, description)
    add = result.add_argument
    add("--simulate", type=positive, metavar="N", help="run N ranks in this process")
    add("--seed", type=int, default=0, help="for the weights and all that is random")
    add("--plot", type=Path, metavar="FILE", help="draw the run there")
    return result


def launch(train: Callable[[argparse.Namespace], None], args: argparse.Namespace) -> None:
    with one_line_errors(ValueError, OSError, pdopt.PeerError, FloatingPointError):
        if args.simulate and int(os.environ.get("WORLD_SIZE", 1)) > 1:
            raise ValueError("--simulate runs all ranks in one process; use python, not torchrun")
        if args.simulate:
            pdopt.simulate(lambda _: train(args), args.simulate)
        else:
            train(args)


def draw(path: Path, steps: Sequence[int], panels: dict[str, Sequence[float]]) -> None:
    figure = Figure(figsize=(1 + 3 * len(panels), 2.6), layout="constrained")
    row = figure.subplots(1, len(panels), squeeze=False)[0]
    for axes, (label, values) in zip(row, panels.items(), strict=True):
        axes.plot(steps, values)
        axes.set(xlabel="step", ylabel=label)
        axes.set_ylim(bottom=0)
    path.parent.mkdir(parents=True, exist_ok=True)
    figure.savefig(path, dpi=100)
