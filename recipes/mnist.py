"""Train a perceptron with one hidden layer on MNIST or Fashion-MNIST.

torchrun --nproc-per-node 4 -m torch_pdopt.recipes.mnist --optimizer sppdm
python -m torch_pdopt.recipes.mnist --simulate 10 --optimizer compressed-pd --tuned
"""

import argparse
from collections.abc import Sequence
from functools import partial

from torch import nn
from torch_pdopt.recipes._command import positive
from torch_pdopt.recipes._training import cli, datasets, loop
from torch_pdopt.recipes._training.feed import ImageFeed, Images, Task


def build(args: argparse.Namespace) -> Task:
    train, test = datasets.mnist(
        args.dataset, args.data, args.given & {"data", "dataset"} == {"data"}
    )
    layers: list[nn.Module] = [nn.Flatten()]
    for inputs, outputs in zip([784, *args.hidden], args.hidden, strict=False):
        layers += [nn.Linear(inputs, outputs), nn.ReLU()]
    model = nn.Sequential(*layers, nn.Linear(args.hidden[-1], 10))
    return Task(model, partial(ImageFeed, Images(train, test, mean=[0.1307], std=[0.3081])))


def main(argv: Sequence[str] | None = None) -> None:
    parser = cli.image_parser("mnist", __doc__)
    group = parser.add_argument_group("data set and model")
    group.add_argument("--dataset", choices=datasets.MNISTS, default="mnist", help="which data set")
    group.add_argument(
        "--hidden", type=positive, nargs="+", default=[500], help="the hidden layers' widths"
    )
    parser.set_defaults(partition="shards", lr=0.03, epochs=8)
    loop.launch(build, cli.parse(parser, argv))


if __name__ == "__main__":
    main()
