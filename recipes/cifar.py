"""Train a ResNet on CIFAR-10, CIFAR-100 or a folder of images.

    torchrun --nproc-per-node 8 -m torch_pdopt.recipes.cifar --optimizer sppdm --tuned
    torchrun --nproc-per-node 10 -m torch_pdopt.recipes.cifar --preset compressed-paper

A folder needs train/CLASS/IMAGE and test/CLASS/IMAGE (or val/).
"""

import argparse
from collections.abc import Sequence
from functools import partial

from torch_pdopt.recipes._command import positive
from torch_pdopt.recipes._training import cli, datasets, folders, loop, resnets, settings
from torch_pdopt.recipes._training.feed import ImageFeed, Images, Task

import torch_pdopt as pdopt

PRESETS = {
    # Section 5.2 of the compressed primal-dual paper, for a ring of 10. It prints c = 0.01, p = 5
    # and the batch size. It does not print alpha and beta, so 0.05 for both is our own choice.
    "compressed-paper": {
        "model": "resnet18",
        "norm": "batch",
        "partition": "iid",
        "optimizer": "compressed-pd-paper",
        "compressor": "topk:0.1",
        "lr": 0.01,
        "weight_decay": 0.0,
        "schedule": "constant",
        "warmup_epochs": 0.0,
        "batch_size": 32,
        "epochs": 200,
    }
}


_OVERLAPPED_WITH_A_DUAL = ("sppdm", "prox-gpda", "pprox-pda", "compressed-pd", "pd-adam")


def advice(args: argparse.Namespace) -> list[str]:
    """One line for the combinations that are known to train badly."""
    problems = {}
    if args.norm == "batch" and args.partition != "iid":
        problems["BatchNorm on skewed shares"] = "--norm group"
    if args.model.startswith("resnet"):
        has_one_average = args.optimizer in _OVERLAPPED_WITH_A_DUAL and not args.rounds
        if has_one_average and (args.dual is None or args.dual > 0.1):
            usual = settings.default(args)["dual"]
            problems[f"{args.optimizer}'s fast dual on a ResNet"] = f"--dual {usual}"
        elif args.optimizer.startswith("pairwise") and (args.dual or 0) > 0.1:
            problems["a fast dual on a ResNet"] = "--dual 0.05"
    if not problems or pdopt.agents.world_size() == 1:
        return []
    remedies = " ".join(dict.fromkeys(problems.values()))
    return [f"expect poor accuracy from {' and '.join(problems)}; use {remedies}"]


def _data_set(args: argparse.Namespace) -> str:
    """A folder that is the user's own is never answered with a download."""
    if args.dataset:
        return args.dataset
    is_downloaded = (args.data / datasets.CIFARS["cifar10"].base_folder).exists()
    is_own = (args.data / "train").is_dir() or (
        not is_downloaded and folders.is_users_own(args.data)
    )
    return "folder" if any(datasets.gather(is_own)) else "cifar10"


def build(args: argparse.Namespace) -> Task:
    name = _data_set(args)
    notes = advice(args)
    if name == "folder":
        train, test = datasets.image_folder(args.data, args.image_size)
    else:
        train, test = datasets.cifar(name, args.data, args.image_size)
    model = resnets.MODELS[args.model](train.classes, resnets.NORMS[args.norm])
    mean, std = [0.4914, 0.4822, 0.4465], [0.2470, 0.2435, 0.2616]
    return Task(model, partial(ImageFeed, Images(train, test, mean, std, args.augment)), notes)


def parse(argv: Sequence[str] | None) -> argparse.Namespace:
    parser = cli.image_parser("cifar", __doc__)
    add = parser.add_argument_group("data set and model").add_argument
    add(
        "--dataset",
        choices=[*datasets.CIFARS, "folder"],
        help="by default folder if --data holds images, else cifar10",
    )
    add("--image-size", type=positive, default=32, help="the side that the images get")
    add("--model", choices=resnets.MODELS, default="resnet20", help="the network")
    add(
        "--norm",
        choices=resnets.NORMS,
        default="batch",
        help="a skewed --partition gets group instead",
    )
    add("--augment", action=argparse.BooleanOptionalAction, default=True, help="crop and flip")
    add("--preset", choices=PRESETS, help="a published configuration; other flags override it")
    parser.set_defaults(
        partition="dirichlet", lr=0.1, weight_decay=5e-4, epochs=100, warmup_epochs=1
    )
    preset = PRESETS.get(parser.parse_args(argv).preset, {})
    parser.set_defaults(**preset, from_preset=set(preset))
    return cli.parse(parser, argv)


def main(argv: Sequence[str] | None = None) -> None:
    loop.launch(build, parse(argv))


if __name__ == "__main__":
    main()
