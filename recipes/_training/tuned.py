"""What ``--tuned`` stands for. ``docs/results.md`` has the runs behind it."""

import argparse

_SHAPED = "--centering 0.95 --deflation 16"
_CONVOLUTIONAL = {
    "pairwise-sgd": "--lr 0.3 --dual 0.02 --deflation 16",
    "sppdm": f"--lr 0.15 --dual 0.02 --mixing 1.5 {_SHAPED}",
    "compressed-pd": f"--lr 0.15 --dual 0.001 --mixing 0.6 --compressor topk:0.09 {_SHAPED}",
    "prox-gpda": f"--lr 0.5 --dual 0.002 --mixing 1.4 {_SHAPED}",
    "ddp": f"--lr 0.2 {_SHAPED}",
    "powersgd": "--lr 0.1 --centering 0.95",
}
_ADAM = "--lr 0.002 --weight-decay 0.01"
_PERCEPTRON = {
    "pairwise-sgd": "--lr 0.1",
    "pairwise-adamw": _ADAM,
    "sppdm": "--lr 0.03",
    "compressed-pd": "--lr 0.1 --mixing 0.6 --compressor topk:0.1",
    "prox-gpda": "--lr 0.3",
    "pd-adam": _ADAM,
    "ddp": "--lr 0.1",
    "ddp-adamw": f"{_ADAM} --centering 0.95",
}


def flags(args: argparse.Namespace) -> list[str]:
    """The best settings found for this recipe, optimizer and partition."""
    table = _PERCEPTRON if args.recipe == "mnist" else _CONVOLUTIONAL
    is_skewed = args.recipe == "cifar" and args.partition != "iid"
    return table.get(args.optimizer, "").split() + ["--norm", "group"] * is_skewed


def covers(args: argparse.Namespace) -> bool:
    return "--lr" in flags(args)
