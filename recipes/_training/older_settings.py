"""What ``--tuned`` stood for when checkpoints did not yet record their settings.

A run that began then resumes with these, and without any default of its optimizer. Never edit them.
"""

import argparse

from torch_pdopt.recipes._training.settings import Flags

_SHAPED = {"centering": 0.95, "deflation": 16}
_SHAPED_MORE = {"centering": 0.98, "deflation": 16}
_ADAM = {"lr": 0.002, "weight_decay": 0.01}
_ZONE = {"mu": 0.001, "samples": 16, "hidden": [16]}
_TUNED: dict[str, dict[str, Flags]] = {
    "cifar": {
        "pairwise-sgd": {"lr": 0.3, "dual": 0.02, "deflation": 16},
        "sppdm": {"lr": 0.2, "bias_lr_factor": 0.15, "dual": 0.02, "mixing": 1.4, **_SHAPED_MORE},
        "compressed-pd": {
            "lr": 0.05,
            "momentum": 0.97,
            "dual": 0.0005,
            "one_peer": True,
            "compressor": "quantize:4",
            **_SHAPED,
        },
        "prox-gpda": {
            "lr": 1.5,
            "bias_lr_factor": 0.1,
            "dual": 0.002,
            "mixing": 1.4,
            **_SHAPED_MORE,
        },
        "ddp": {"lr": 0.2, **_SHAPED},
        "powersgd": {"lr": 0.2, "centering": 0.95},
    },
    "mnist": {
        "pairwise-sgd": {"lr": 0.1},
        "pairwise-adamw": _ADAM,
        "sppdm": {"lr": 0.03},
        "compressed-pd": {"lr": 0.1, "mixing": 0.6, "compressor": "topk:0.1"},
        "prox-gpda": {
            "lr": 0.4,
            "warmup_epochs": 1.0,
            "dual": 0.1,
            "centering": 0.95,
            "deflation": 8,
        },
        "pd-adam": _ADAM,
        "zone-m": {"lr": 0.005, "dual": 0.1, **_ZONE},
        "zone-s": {"lr": 0.001, **_ZONE},
        "ddp": {"lr": 0.1},
        "ddp-adamw": {**_ADAM, "centering": 0.95},
    },
    "language": {
        "pairwise-adamw": {"lr": 0.006, "deflation": 8},
        "ddp-adamw": {"lr": 0.006, "centering": 0.95, "deflation": 8},
    },
}
_CIFAR_ALL = {"lr": 0.3, "bias_lr_factor": 0.2, "dual": 0.05, **_SHAPED_MORE}
_CIFAR_IID: dict[str, Flags] = {"prox-gpda": {"mixing": 0.7}, "compressed-pd": {"dual": 0.002}}


def tuned(args: argparse.Namespace) -> Flags:
    flags = _TUNED[args.recipe].get(args.optimizer, {})
    if args.recipe != "cifar":
        return flags
    if (args.optimizer, args.topology) == ("pairwise-sgd", "all"):
        flags = _CIFAR_ALL
    if args.partition == "iid":
        return flags | _CIFAR_IID.get(args.optimizer, {})
    return flags | {"norm": "group"}
