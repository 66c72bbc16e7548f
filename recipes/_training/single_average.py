"""The settings of ``sppdm``, ``compressed-pd`` and ``prox-gpda`` with one average per step.

They have rounds, unless a flag asks for another exchange. One average mixes little, and these
settings make up for that.
"""

import argparse
from typing import Any

from torch_pdopt.recipes._training import graphs, optimizers
from torch_pdopt.recipes._training.datasets import on_all_ranks

import torch_pdopt as pdopt
from torch_pdopt.compress import RandomK, TopK

_OF_THE_EXCHANGE = {"compressor", "overlap", "one_peer", "mixing", "link_failure"}
_MARGIN = 0.9975  # At the limit itself, an uncompressed disagreement would never die out.
_FOUR_BITS = {"compressor": "quantize:4"}
_STEP_FIRST = {"overlap": False}
_CENTERED = {"centering": 0.95}
_SHAPED = {"centering": 0.98, "deflation": 16}
_ON_TEXT = {"lr": 0.2, "weight_decay": 0.0, "dual": 0.02}

_DEFAULT: dict[tuple[str, str], dict[str, Any]] = {
    ("mnist", "sppdm"): {},
    ("mnist", "compressed-pd"): _FOUR_BITS,
    ("mnist", "prox-gpda"): {"lr": 0.2, **_STEP_FIRST},
    ("cifar", "sppdm"): {"dual": 0.005, **_STEP_FIRST, **_CENTERED},
    ("cifar", "compressed-pd"): {"dual": 0.002, **_FOUR_BITS, **_CENTERED},
    ("cifar", "prox-gpda"): {"lr": 0.7, "dual": 0.002, **_STEP_FIRST, **_CENTERED},
    ("language", "sppdm"): {**_ON_TEXT, **_STEP_FIRST},
    ("language", "compressed-pd"): {**_ON_TEXT, **_FOUR_BITS},
    ("language", "prox-gpda"): {**_ON_TEXT, "lr": 0.7, **_STEP_FIRST},
}
TUNED: dict[tuple[str, ...], dict[str, Any]] = {
    ("mnist", "sppdm"): {"lr": 0.1, "dual": 0.2, **_STEP_FIRST, **_CENTERED},
    ("mnist", "compressed-pd"): {"lr": 0.05, **_CENTERED},
    ("mnist", "prox-gpda"): {"lr": 0.4, "dual": 0.1, "deflation": 8, **_CENTERED},
    ("cifar", "sppdm"): {"lr": 0.8, "bias_lr_factor": 0.05, **_SHAPED},
    ("cifar", "sppdm", "resnet"): {"dual": 0.03},
    ("cifar", "sppdm", "complete"): {"bias_lr_factor": 0.1},
    ("cifar", "sppdm", "compressed"): {"lr": 0.4, "bias_lr_factor": 0.1},
    ("cifar", "compressed-pd"): {
        "lr": 0.4,
        "momentum": 0.95,
        "mixing": 1.3,
        "bias_lr_factor": 0.05,
        **_SHAPED,
    },
    ("cifar", "compressed-pd", "resnet"): {"lr": 0.2},
    ("cifar", "prox-gpda"): {"lr": 6.0, "dual": 0.0006, "bias_lr_factor": 0.03, **_SHAPED},
    ("cifar", "prox-gpda", "resnet"): {"lr": 1.5, "dual": 0.005, "bias_lr_factor": 0.2},
}
"""By recipe and optimizer, and then what changes for a kind of model or of exchange."""


def is_in_force(args: argparse.Namespace, began_with: dict[str, Any] | None) -> bool:
    """``began_with`` are the defaults in the run's checkpoint, if it has one."""
    chosen = args.given | args.from_preset
    if (args.recipe, args.optimizer) not in _DEFAULT or "rounds" in chosen:
        return False
    if began_with is not None:
        return "rounds" not in began_with
    return not chosen.isdisjoint(_OF_THE_EXCHANGE)


def default(args: argparse.Namespace) -> dict[str, Any]:
    return _DEFAULT[args.recipe, args.optimizer]


def fit_order_and_mixing(args: argparse.Namespace) -> None:
    """Stepping first has limits. If the user's flags break them, do not choose that order."""
    if args.overlap is not False or args.rounds or args.topology == "all":
        return
    mixing, limit = _mixing_when_stepping_first(args)
    is_possible = limit > 0 and (args.mixing or 0) <= limit + 1e-6
    if not is_possible and "overlap" not in args.given:
        args.overlap = None
    elif args.mixing is None:
        args.mixing = mixing
        args.asked_for.add("mixing")  # A checkpoint's may be for another number of ranks.


def _mixing_when_stepping_first(args: argparse.Namespace) -> tuple[float, float]:
    """The one that averages fastest on this graph, and the largest that is stable."""
    size = pdopt.agents.world_size()
    graph = on_all_ranks(lambda: graphs.build(args)) if size > 1 else "ring"
    topology = pdopt.topology.Topology.of(graph, size)
    compressor = optimizers.parse_compressor(args.compressor or "none")
    edges_vary = bool(args.one_peer or args.link_failure)
    limit = pdopt.theory.mixing_limit(topology, compressor, one_peer=edges_vary)
    if isinstance(compressor, TopK | RandomK):  # Released commands with these never stepped first.
        limit = 0.0
    if size == 1 or edges_vary or not limit:
        return 1.0, limit
    if compressor is None:
        limit *= _MARGIN
    eigenvalues = topology.mixing_eigenvalues
    fastest = min(2 / (eigenvalues[1] + eigenvalues[-1]), limit, 2)
    return int(100 * fastest + 1e-6) / 100, limit
