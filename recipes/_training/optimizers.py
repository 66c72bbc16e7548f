"""From flags to an optimizer."""

import argparse
import inspect
from collections.abc import Callable, Collection
from typing import Any, NamedTuple

import torch
from torch import nn
from torch_pdopt.recipes._training.all_reduce import AllReduce, replicated

import torch_pdopt as pdopt
from torch_pdopt import baselines, compress


class Method(NamedTuple):
    forward: Callable[..., torch.Tensor]
    optimizer: torch.optim.Optimizer
    ranks: Any
    """Has ``averaged``, ``stats`` and the like: the optimizer itself, or an ``AllReduce``."""


def _compressed_paper(params: Any, lr: float, dual: float = 0.5, **options: Any) -> Any:
    """The paper's own iteration, with ``c = lr``, its ``p = 5``, and ``alpha = dual``."""
    return pdopt.CompressedPD.from_paper(params, c=lr, alpha=dual, beta=0.5, p=5.0, **options)


_DECENTRALISED: dict[str, Callable[..., torch.optim.Optimizer]] = {
    "pairwise-sgd": pdopt.PairwiseSGD,
    "pairwise-adamw": pdopt.PairwiseAdamW,
    "sppdm": pdopt.SPPDM,
    "prox-gpda": pdopt.ProxGPDA,
    "pprox-pda": pdopt.PProxPDA,
    "compressed-pd": pdopt.CompressedPD,
    "compressed-pd-paper": _compressed_paper,
    "pd-adam": pdopt.PDAdam,
    "dsgd": baselines.DSGD,
    "d2": baselines.D2,
    "gradient-tracking": baselines.GradientTracking,
}
ALL_REDUCE = ("ddp", "ddp-adamw", "powersgd")
NAMES = [*_DECENTRALISED, *ALL_REDUCE]

_COMPRESSORS: dict[str, Callable[[str], compress.Compressor | None]] = {
    "none": lambda _: None,
    "quantize": lambda bits: compress.Quantize(int(bits or 4)),
    "topk": lambda fraction: compress.TopK(float(fraction or 0.1)),
    "randomk": lambda fraction: compress.RandomK(float(fraction or 0.1)),
    "ternary": lambda _: compress.Ternary(),
    "sign": lambda _: compress.Sign(),
    "bf16": lambda _: compress.Cast(torch.bfloat16),
    "fp16": lambda _: compress.Cast(torch.float16),
}
COMPRESSOR_EXAMPLES = "quantize:4, topk:0.1, randomk:0.1, ternary, sign, bf16, fp16 or none"


def parse_compressor(text: str) -> compress.Compressor | None:
    name, _, value = text.lower().partition(":")
    try:
        return _COMPRESSORS[name](value)
    except (KeyError, ValueError) as error:
        cause = "unknown name" if isinstance(error, KeyError) else error
        raise ValueError(f"--compressor {text}: {cause}; use {COMPRESSOR_EXAMPLES}") from None


def _chosen(args: argparse.Namespace) -> dict[str, Any]:
    """The flags that were given and that only some optimizers have, as their keywords."""
    names = ("mixing", "dual", "centering", "deflation", "rounds", "interval", "compressor")
    chosen = {name: value for name in names if (value := getattr(args, name)) is not None}
    if "compressor" in chosen:
        chosen["compressor"] = parse_compressor(args.compressor)
    return {**chosen, "one_peer": True} if args.one_peer else chosen


def _refuse_others(args: argparse.Namespace, accepted: Collection[str]) -> None:
    for name in _chosen(args):
        if name not in accepted:
            raise ValueError(f"{args.optimizer} has no --{name.replace('_', '-')}; drop it")


def _build_all_reduce(args: argparse.Namespace, model: nn.Module) -> Method:
    _refuse_others(args, ["centering", "deflation"])
    if args.optimizer == "powersgd" and (args.simulate or 1) > 1:
        raise ValueError("torch's PowerSGD hook needs real processes; use torchrun, not --simulate")
    settings = {"lr": args.lr, "weight_decay": args.weight_decay}
    if args.optimizer == "ddp-adamw":
        method, settings["betas"] = "AdamW", (args.momentum, 0.999)
    else:
        method, settings["momentum"] = "SGD", args.momentum
    optimizer = replicated(method, model, args.centering or 0.0, args.deflation or 0, **settings)
    ranks = AllReduce(model, optimizer, bool(args.simulate), args.optimizer == "powersgd")
    return Method(ranks.forward, optimizer, ranks)


def build(args: argparse.Namespace, model: nn.Module) -> Method:
    if args.optimizer in ALL_REDUCE:
        return _build_all_reduce(args, model)
    factory = _DECENTRALISED[args.optimizer]
    accepted = inspect.signature(factory).parameters
    family = ["rounds", "interval"] if args.optimizer.startswith("pairwise") else ["one_peer"]
    _refuse_others(args, [*accepted, *family, "compressor"])
    offered = {
        "momentum": args.momentum,
        "betas": (args.momentum, 0.999),
        "weight_decay": args.weight_decay,
    }
    optimizer = factory(
        model.parameters(),
        args.lr,
        **{name: value for name, value in offered.items() if name in accepted},
        **_chosen(args),
        model=model,
        topology=args.topology,
        compile=args.compile,
        timeout=args.timeout,
    )
    return Method(model, optimizer, optimizer)
