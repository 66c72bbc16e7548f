"""Each recipe's settings for each optimizer: those that it gets by default, and the tuned ones."""

import argparse
from collections.abc import Iterator
from typing import Any, NamedTuple

from torch_pdopt.recipes._training import single_average
from torch_pdopt.recipes._training.optimizers import ALL_REDUCE, is_adam

Flags = dict[str, Any]
"""Values by the names that they have in the parsed arguments."""


class Row(NamedTuple):
    default: Flags
    """What the optimizer needs in order to train, beyond the recipe's own defaults."""
    tuned: Flags | None = None
    """What ``--tuned`` adds to that."""


_ROUNDS = {"rounds": "auto", "compressor": "quantize:4"}
_COMPRESSED_PD = {**_ROUNDS, "dual": 0.5}  # Its own default is meant for one average.
_STEP_FIRST = {"overlap": False}  # The mixing then follows from the graph.
_ADAM = {"lr": 0.002}
_TUNED_ADAM = {"lr": 0.002, "weight_decay": 0.01}
_ESTIMATE = {"mu": 0.001, "samples": 16}
_SCALAR_ZONE_ON_A_LARGE_MODEL = {"lr": 2e-6, "samples": 1}
_CENTERED = {"centering": 0.95}
_SHAPED_MORE = {"centering": 0.98, "deflation": 16}
_TUNED_DDP_ON_CIFAR = {"lr": 0.8, "bias_lr_factor": 0.05, **_SHAPED_MORE}

# An estimate's noise grows with the number of weights, so the ZONE methods get a narrow network.
_MNIST = {
    "sppdm": Row(_ROUNDS, {"lr": 0.1}),
    "compressed-pd": Row(_COMPRESSED_PD, {"lr": 0.1}),
    "compressed-pd-paper": Row({"lr": 0.1}),
    "prox-gpda": Row({"lr": 0.2, **_ROUNDS}, {"lr": 0.4, "deflation": 8, **_CENTERED}),
    "pprox-pda": Row({"lr": 0.2}),
    "pd-adam": Row(_ADAM, _TUNED_ADAM),
    "zone-m": Row({"lr": 0.01, "dual": 0.1, "hidden": [16], **_STEP_FIRST, **_ESTIMATE}, {}),
    "zone-s": Row({"lr": 0.002, "hidden": [16], **_ESTIMATE, "samples": 32}, {}),
    "scalar-zone": Row({"lr": 0.01, "hidden": [16], **_ESTIMATE}),
    "nestt-g": Row({"lr": 0.05}),
    "pairwise-sgd": Row({}, {"lr": 0.1}),
    "pairwise-adamw": Row(_ADAM, _TUNED_ADAM),
    "ddp": Row({}, {"lr": 0.1}),
    "ddp-adamw": Row(_ADAM, {**_TUNED_ADAM, **_CENTERED}),
}

_CIFAR = {
    "sppdm": Row(_ROUNDS, _TUNED_DDP_ON_CIFAR),
    "compressed-pd": Row(_COMPRESSED_PD, _TUNED_DDP_ON_CIFAR),
    "compressed-pd-paper": Row({}),
    "prox-gpda": Row({"lr": 0.4, **_ROUNDS}, {"lr": 6.0, "bias_lr_factor": 0.03, **_SHAPED_MORE}),
    "pprox-pda": Row({"lr": 0.4, "dual": 0.002, **_CENTERED}),
    "pd-adam": Row({"dual": 0.005, **_ADAM, **_CENTERED}),
    "zone-m": Row({"lr": 0.05, "dual": 0.1, "model": "small", **_STEP_FIRST, **_ESTIMATE}),
    "zone-s": Row({"lr": 0.005, "model": "small", **_ESTIMATE, "samples": 32}),
    "scalar-zone": Row({"lr": 0.01, "model": "small", **_ESTIMATE}),
    "nestt-g": Row({"lr": 0.05}),
    "pairwise-sgd": Row({}, {"lr": 0.3, "dual": 0.02, "deflation": 16}),
    "pairwise-adamw": Row(_ADAM),
    "ddp": Row({}, _TUNED_DDP_ON_CIFAR),
    "ddp-adamw": Row(_ADAM),
    "powersgd": Row({}, {"lr": 0.2, **_CENTERED}),
    "torch_pdopt.recipes.quasi_global:QuasiGlobalMomentum": Row({}, {"lr": 0.2}),
}

_SGD_ON_TEXT = {"lr": 0.2, "weight_decay": 0.0}
_LANGUAGE = {
    "sppdm": Row({**_SGD_ON_TEXT, **_ROUNDS}),
    "compressed-pd": Row({**_SGD_ON_TEXT, **_COMPRESSED_PD}),
    "compressed-pd-paper": Row({"lr": 0.2}),
    "prox-gpda": Row({**_SGD_ON_TEXT, "lr": 0.7, **_ROUNDS}),
    "pprox-pda": Row({**_SGD_ON_TEXT, "lr": 0.5, "dual": 0.02}),
    "zone-m": Row({**_SGD_ON_TEXT, "lr": 0.1, "dual": 0.1, **_STEP_FIRST, **_ESTIMATE}),
    "zone-s": Row({"lr": 0.01, **_ESTIMATE}),
    "scalar-zone": Row({"lr": 0.05, "weight_decay": 0.0, **_ESTIMATE}),
    "nestt-g": Row({"lr": 0.3}),
    "pairwise-sgd": Row(_SGD_ON_TEXT),
    "pairwise-adamw": Row({}, {"lr": 0.006, "deflation": 8}),
    "dsgd": Row(_SGD_ON_TEXT),
    "d2": Row(_SGD_ON_TEXT),
    "gradient-tracking": Row(_SGD_ON_TEXT),
    "ddp": Row(_SGD_ON_TEXT),
    "ddp-adamw": Row({}, {"lr": 0.006, "centering": 0.95, "deflation": 8}),
}

TABLE = {"mnist": _MNIST, "cifar": _CIFAR, "language": _LANGUAGE}

# What --tuned changes for a kind of model or of exchange.
_TUNED_FOR_A_CASE: dict[tuple[str, ...], Flags] = {
    ("cifar", "prox-gpda", "resnet"): {"lr": 1.5, "bias_lr_factor": 0.2},
    ("cifar", "pairwise-sgd", "all"): {**_TUNED_DDP_ON_CIFAR, "dual": 0.05},
}


def _row(args: argparse.Namespace) -> Row:
    """DDP's hooks have its defaults, unless they have a row of their own."""
    if args.has_one_average:
        tuned = single_average.TUNED.get((args.recipe, args.optimizer))
        return Row(single_average.default(args), tuned)
    table = TABLE[args.recipe]
    if args.optimizer in table or args.optimizer not in ALL_REDUCE:
        return table.get(args.optimizer, Row({}))
    plain = "ddp-adamw" if args.optimizer.endswith("-adamw") else "ddp"
    return Row(table[plain].default)


def _is_fine_tuning(args: argparse.Namespace) -> bool:
    return bool(getattr(args, "pretrained", None))


def default(args: argparse.Namespace) -> Flags:
    flags = dict(_row(args).default)
    # Each rank's BatchNorm would learn the statistics of its own few classes.
    if args.recipe == "cifar" and args.partition != "iid":
        flags["norm"] = "group"
    if _is_fine_tuning(args):  # A rate for a new model would undo what this one has learnt.
        flags["lr"] = 1e-4 if is_adam(args.optimizer) else flags.get("lr", 0.2) / 200
    if _is_fine_tuning(args) and args.optimizer == "scalar-zone":
        flags |= _SCALAR_ZONE_ON_A_LARGE_MODEL
    return flags


def _cases(args: argparse.Namespace) -> Iterator[str]:
    """A later one's settings win."""
    if getattr(args, "model", "").startswith("resnet"):
        yield "resnet"
    yield args.topology
    if args.compressor not in (None, "none"):
        yield "compressed"


def tuned(args: argparse.Namespace) -> Flags:
    if not is_tuned(args):
        return {}
    flags = dict(_row(args).tuned or {})
    by_case = single_average.TUNED if args.has_one_average else _TUNED_FOR_A_CASE
    for case in _cases(args):
        flags |= by_case.get((args.recipe, args.optimizer, case), {})
    if not args.given.isdisjoint({"compressor", "one_peer"}):
        flags.pop("mixing", None)  # It was found for another exchange.
    return flags


def is_tuned(args: argparse.Namespace) -> bool:
    return _row(args).tuned is not None and not _is_fine_tuning(args)
