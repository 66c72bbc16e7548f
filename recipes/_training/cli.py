"""The flags of the training recipes."""

import argparse
import math
from collections.abc import Sequence
from pathlib import Path

from torch_pdopt.recipes._command import Parser, non_negative_number, positive, positive_number
from torch_pdopt.recipes._training import graphs, optimizers, own_method, regularisers

import torch_pdopt as pdopt

_OWN_DEFAULTS = "Some optimizers have defaults of their own. A run prints the ones that it uses."


def _optimizer(text: str) -> str:
    if text not in optimizers.NAMES and not own_method.is_named_by(text):
        names = ", ".join(optimizers.NAMES)
        raise argparse.ArgumentTypeError(f"invalid choice: {text!r} (use {names} or MODULE:NAME)")
    return text


def _rounds(text: str) -> int | str:
    return text if text == "auto" else positive(text)


def training_parser(name: str, description: str | None) -> argparse.ArgumentParser:
    parser = Parser(name, description)
    parser.set_defaults(recipe=name, from_preset=set())

    add = parser.add_argument_group("ranks").add_argument
    add("--simulate", type=positive, metavar="N", help="run N ranks in this process")
    add("--seed", type=int, default=0, help="for the weights, the partition and the batches")

    add = parser.add_argument_group("optimizer", _OWN_DEFAULTS).add_argument
    add(
        "--optimizer",
        type=_optimizer,
        default="sppdm",
        metavar="NAME",
        help=f"{', '.join(optimizers.NAMES)}; or your own, as MODULE:NAME",
    )
    add("--tuned", action="store_true", help="use the best settings found; other flags win")
    add("--lr", type=float, help="the peak learning rate")
    add(
        "--bias-lr-factor",
        type=positive_number,
        default=1.0,
        metavar="F",
        help="biases and the gains of norms get F times --lr",
    )
    add("--momentum", type=float, default=0.9, help="where the method has one; Adam's beta1")
    add("--weight-decay", type=float, default=0.0, help="decoupled for the Adams")
    add("--prox", metavar="NAME:VALUE", help=f"on the weights, as l1:1e-4; {regularisers.NAMES}")
    add("--mixing", type=float, help="the pull towards the neighbours; by default the method's")
    add("--dual", type=float, help="the dual step; by default the method's")
    add("--centering", type=float, help="by default 0.95 for the pairwise optimizers, else 0")
    add("--deflation", type=int, metavar="K", help="sharp directions to shrink in each layer")
    add(
        "--rounds",
        type=_rounds,
        metavar="N|auto",
        help="exchanges after a step. sppdm, compressed-pd and prox-gpda get auto and four bits, "
        "unless a flag asks for another exchange",
    )
    add("--interval", type=positive, help="pairwise: steps between exchanges; by default 1")
    add("--delay", type=int, help="pairwise: steps for which an exchange travels; by default 0")
    add("--moment-interval", type=positive, help="pairwise-adamw: exchanges between trades of v")
    add("--topology", default="ring", metavar="GRAPH", help=graphs.CHOICES)
    add(
        "--link-failure",
        type=non_negative_number,
        metavar="P",
        help="in each step, each edge is down with that probability",
    )
    add(
        "--one-peer",
        action=argparse.BooleanOptionalAction,
        default=False,
        help="talk to one neighbour per step",
    )
    add(
        "--overlap",
        action=argparse.BooleanOptionalAction,
        help="sppdm, prox-gpda, zone-m: --no-overlap steps first and then waits for the average",
    )
    add("--compressor", metavar="NAME[:VALUE]", help=optimizers.COMPRESSOR_EXAMPLES)
    add("--mu", type=positive_number, help="zone: the length of a finite difference")
    add("--samples", type=positive, help="zone: directions per step")
    add("--step-in-backward", action="store_true", help="pairwise: exchange during backward")
    add("--compile", action="store_true", help="torch.compile the optimizer's update")
    add("--timeout", type=float, metavar="SECONDS", help="how long to wait for a neighbour")

    add = parser.add_argument_group("training").add_argument
    add("--epochs", type=positive, help="passes over the training set")
    add("--steps", type=positive, help="train for this many steps instead, whatever the world size")
    add("--batch-size", type=positive, default=32, help="for each rank")
    add("--weight-by-size", action="store_true", help="minimise the loss of the pooled data")
    add("--schedule", choices=["cosine", "constant"], default="cosine", help="of the learning rate")
    add("--warmup-epochs", type=non_negative_number, default=0.0, help="of linear warm-up")
    add("--amp", choices=["off", "bf16", "fp16"], default="off", help="mixed precision")
    add("--compile-model", action="store_true", help="torch.compile the model")

    add = parser.add_argument_group("output").add_argument
    add("--eval-every", type=positive, metavar="STEPS", help="by default, each epoch")
    add("--eval-samples", type=positive, metavar="N", help="test on N samples until the last step")
    add("--stationarity", action="store_true", help="also log the papers' gap; it takes an epoch")
    add("--metrics", type=Path, metavar="FILE", help="by default runs/RECIPE-OPTIMIZER.jsonl")
    add("--tensorboard", type=Path, metavar="DIR", help="also log there")
    add("--checkpoint-dir", type=Path, metavar="DIR", help="save there, and resume from there")
    add("--checkpoint-every", type=positive, metavar="STEPS", help="by default, each epoch")
    add(
        "--checkpoint-minutes",
        type=positive_number,
        default=math.inf,
        metavar="MINUTES",
        help="also save whenever this long has passed",
    )
    return parser


def image_parser(name: str, description: str | None) -> argparse.ArgumentParser:
    parser = training_parser(name, description)
    add = parser.add_argument_group("the ranks' data").add_argument
    add("--data", type=Path, default="data", metavar="DIR", help="where the data is or will go")
    add("--partition", choices=pdopt.data.SCHEMES, help="how to divide the training set")
    add("--shards", type=positive, default=2, help="label shards per rank")
    add("--alpha", type=float, default=0.1, help="Dirichlet concentration; smaller is more skewed")
    return parser


def _given(parser: argparse.ArgumentParser, argv: Sequence[str] | None) -> set[str]:
    absent = object()
    blank = argparse.Namespace(**dict.fromkeys(vars(parser.parse_args([])), absent))
    typed = vars(parser.parse_args(argv, blank))
    return {name for name, value in typed.items() if value is not absent}


def parse(parser: argparse.ArgumentParser, argv: Sequence[str] | None) -> argparse.Namespace:
    """Also notes which flags were ``given``. ``resolve`` fills in the optimizer's own defaults."""
    args = parser.parse_args(argv)
    args.given = _given(parser, argv)
    return args
