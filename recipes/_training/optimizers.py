"""From flags to an optimizer."""

import argparse
import inspect
import typing
from collections.abc import Callable, Collection
from typing import Any, NamedTuple

import torch
from torch import nn
from torch_pdopt.recipes._command import flag
from torch_pdopt.recipes._training import graphs, own_method
from torch_pdopt.recipes._training.all_reduce import AllReduce, replicated
from torch_pdopt.recipes._training.regularisers import Regulariser

import torch_pdopt as pdopt
from torch_pdopt import baselines, compress


class Method(NamedTuple):
    forward: Callable[..., torch.Tensor]
    optimizer: torch.optim.Optimizer
    consensus: Any
    """Has ``averaged``, ``stats`` and the like: the optimizer itself, or an ``AllReduce``."""


def _compressed_paper(params: Any, lr: float, dual: float = 0.05, **options: Any) -> Any:
    """The paper's own iteration, with ``c = lr`` and its ``p = 5``.

    The paper prints neither ``alpha`` nor ``beta``, so ``alpha = dual`` and ``beta`` are ours. A
    compressor delays what the dual sees. Where the loss is flat, the ranks then swing ever further
    apart, unless a slow anchor damps that.
    """
    beta = 0.5 if options.get("compressor") is None else 0.05
    return pdopt.CompressedPD.from_paper(params, c=lr, alpha=dual, beta=beta, p=5.0, **options)


_DECENTRALISED: dict[str, Callable[..., torch.optim.Optimizer]] = {
    "pairwise-sgd": pdopt.PairwiseSGD,
    "pairwise-adamw": pdopt.PairwiseAdamW,
    "sppdm": pdopt.SPPDM,
    "prox-gpda": pdopt.ProxGPDA,
    "pprox-pda": pdopt.PProxPDA,
    "compressed-pd": pdopt.CompressedPD,
    "compressed-pd-paper": _compressed_paper,
    "pd-adam": pdopt.PDAdam,
    "zone-m": pdopt.ZONEM,
    "zone-s": pdopt.ZONES,
    "scalar-zone": pdopt.ScalarZONE,
    "nestt-g": pdopt.NESTTG,
    "dsgd": baselines.DSGD,
    "d2": baselines.D2,
    "gradient-tracking": baselines.GradientTracking,
}
ALL_REDUCE = tuple(
    hook + method for hook in ("ddp", "fp16", "powersgd", "quantized") for method in ("", "-adamw")
)
_WITH_OUR_HOOK = ("quantized", "quantized-adamw")
FROM_VALUES = ("zone-m", "zone-s", "scalar-zone")
WITH_CLOSURE = (*FROM_VALUES, "nestt-g")
NAMES = [*_DECENTRALISED, *ALL_REDUCE]

_FLAG_OF_KEYWORD = {"links": "link_failure"}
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
    names = (
        "mixing",
        "dual",
        "centering",
        "deflation",
        "rounds",
        "interval",
        "delay",
        "moment_interval",
        "compressor",
        "overlap",
        "mu",
        "samples",
    )
    given = vars(args)
    chosen = {name: given[name] for name in names if given[name] is not None}
    if "compressor" in chosen:
        chosen["compressor"] = parse_compressor(args.compressor)
    if args.link_failure:
        chosen["links"] = pdopt.topology.FailingLinks(args.link_failure, args.seed)
    return chosen | {name: True for name in ("one_peer", "step_in_backward") if getattr(args, name)}


def _keywords(optimizer: str) -> Collection[str]:
    if optimizer in ALL_REDUCE:
        of_hook = ["compressor"] if optimizer in _WITH_OUR_HOOK else []
        return "momentum", "weight_decay", "centering", "deflation", *of_hook
    if own_method.is_named_by(optimizer):
        return own_method.keywords(optimizer)
    if optimizer == "compressed-pd-paper":
        return "dual", *_parameters(pdopt.CompressedPD.from_paper)
    return _parameters(_DECENTRALISED[optimizer])


def _parameters(constructor: Callable[..., Any]) -> list[str]:
    """Its own, and those in the ``TypedDict`` that its ``**options`` unpack."""
    names: list[str] = []
    for name, parameter in inspect.signature(constructor).parameters.items():
        if parameter.kind is parameter.VAR_KEYWORD:
            (options,) = typing.get_args(parameter.annotation)
            names += options.__annotations__
        else:
            names.append(name)
    return names


def ignored(optimizer: str) -> list[str]:
    """The flags that every optimizer accepts, but that this one has no use for."""
    used = {"momentum" if name == "betas" else name for name in _keywords(optimizer)}
    return [
        n for n in ("momentum", "weight_decay", "topology", "compile", "timeout") if n not in used
    ]


def can_be_rescued(optimizer: str) -> bool:
    """Whether it can save by itself after a peer is lost."""
    return optimizer in _DECENTRALISED


def is_adam(optimizer: str) -> bool:
    return optimizer in NAMES and "adam" in optimizer


def has_dual(optimizer: str) -> bool:
    return "dual" in _keywords(optimizer)


def in_use(args: argparse.Namespace, group: dict[str, Any]) -> dict[str, Any]:
    """The optimizer's flags. Where ``group`` has a setting, that is the one in force."""
    unused = set(ignored(args.optimizer))
    if not has_dual(args.optimizer):
        unused.add("dual")
    common = ("optimizer", "lr", "momentum", "weight_decay", "topology")
    chosen = (_FLAG_OF_KEYWORD.get(name, name) for name in _chosen(args))
    flags = {name: getattr(args, name) for name in (*common, *chosen) if name not in unused}
    for setting, name in _FLAG_OF_SETTING.items():
        if setting in group and name not in unused:
            flags[name] = group[setting][0] if setting == "betas" else group[setting]
    flags["prox"] = args.prox
    if args.bias_lr_factor != 1:
        flags["bias_lr_factor"] = args.bias_lr_factor
    return flags


def ignored_value(compressor: str) -> str:
    name, _, value = compressor.lower().partition(":")
    return "" if name in ("quantize", "topk", "randomk") else value


def _hook(args: argparse.Namespace) -> str | pdopt.ddp.QuantizedState:
    if args.optimizer not in _WITH_OUR_HOOK:
        return str(args.optimizer).removesuffix("-adamw")
    compressor = parse_compressor(args.compressor or "quantize")
    if not isinstance(compressor, compress.Quantize):
        raise ValueError(f"{args.optimizer} can only quantize; use --compressor quantize:BITS")
    return pdopt.ddp.QuantizedState(bits=compressor.bits, seed=args.seed)


def check(args: argparse.Namespace) -> None:
    """Refuse what can be refused without a model."""
    for name in _chosen(args):
        if name not in _keywords(args.optimizer):
            refused = flag(_FLAG_OF_KEYWORD.get(name, name))
            raise ValueError(f"{args.optimizer} has no {refused}; drop it")
    if args.optimizer.startswith(("fp16", "powersgd")) and (args.simulate or 1) > 1:
        hook = "PowerSGD" if "powersgd" in args.optimizer else "fp16"
        raise ValueError(f"torch's {hook} hook needs real processes; use torchrun, not --simulate")
    if args.optimizer in FROM_VALUES and args.amp == "fp16":
        raise ValueError(f"{args.optimizer} has no gradients for --amp fp16 to scale; use bf16")
    cannot_unscale = args.optimizer == "nestt-g" or own_method.is_named_by(args.optimizer)
    if cannot_unscale and args.amp == "fp16":
        raise ValueError(f"{args.optimizer} cannot unscale the gradients of --amp fp16; use bf16")
    if args.optimizer in _WITH_OUR_HOOK:
        _hook(args)
    if args.prox:
        Regulariser(args.prox)
    if args.step_in_backward and args.amp == "fp16":
        raise ValueError("--step-in-backward cannot unscale the gradients of --amp fp16; use bf16")


def _groups(args: argparse.Namespace, model: nn.Module) -> list[dict[str, Any]]:
    """Centering, deflation and ``--prox`` leave vectors alone, and those may get a smaller rate."""
    params = list(model.parameters())
    if args.bias_lr_factor == 1 and not args.prox:
        return [{"params": params}]
    weights: dict[str, Any] = {"params": [param for param in params if param.ndim > 1]}
    if args.prox and args.optimizer == "zone-s":
        weights["prox"] = Regulariser(args.prox).for_a_sum(pdopt.agents.world_size())
    elif args.prox:
        weights["prox"] = Regulariser(args.prox).operator
    return [weights, {"params": [param for param in params if param.ndim < 2]}]


def _for_adams_prox(args: argparse.Namespace) -> dict[str, bool]:
    """Adam's true metric, if the operator has a form for it."""
    if not (args.prox and is_adam(args.optimizer)):
        return {}
    return {"decoupled_prox": Regulariser(args.prox).operator.scope != "element"}


def set_rate(args: argparse.Namespace, optimizer: torch.optim.Optimizer, lr: float) -> None:
    for group, factor in zip(optimizer.param_groups, (1, args.bias_lr_factor), strict=False):
        group["lr" if "lr" in group else "c"] = factor * lr


def _build_all_reduce(args: argparse.Namespace, model: nn.Module) -> Method:
    settings = {"lr": args.lr, "weight_decay": args.weight_decay, **_for_adams_prox(args)}
    if "adamw" in args.optimizer:
        method = "AdamW"
        settings["betas"] = (args.momentum, 0.999)
    else:
        method = "SGD"
        settings["momentum"] = args.momentum
    shaping = args.centering or 0.0, args.deflation or 0
    optimizer = replicated(method, _groups(args, model), *shaping, **settings)
    all_reduce = AllReduce(model, optimizer, _hook(args), bool(args.simulate))
    return Method(all_reduce.forward, optimizer, all_reduce)


def build(args: argparse.Namespace, model: nn.Module) -> Method:
    if args.optimizer in ALL_REDUCE:
        return _build_all_reduce(args, model)
    is_own = own_method.is_named_by(args.optimizer)
    factory = own_method.factory(args.optimizer) if is_own else _DECENTRALISED[args.optimizer]
    accepted = _keywords(args.optimizer)
    offered = {
        "momentum": args.momentum,
        "betas": (args.momentum, 0.999),
        "weight_decay": args.weight_decay,
        "compile": args.compile,
        "seed": args.seed,
        "module": model,
        "model": model,
        "timeout": args.timeout,
    }
    if "topology" in accepted:
        offered["topology"] = graphs.build(args)
    settings = {name: value for name, value in offered.items() if name in accepted}
    settings |= _chosen(args) | _for_adams_prox(args)
    optimizer = factory(_groups(args, model), lr=args.lr, **settings)
    if not isinstance(optimizer, torch.optim.Optimizer):
        raise ValueError(f"--optimizer {args.optimizer} gave no torch.optim.Optimizer")
    if args.prox and "prox" not in optimizer.defaults:
        raise ValueError(f"{args.optimizer} has no --prox; drop it")
    is_ours = hasattr(optimizer, "averaged")
    consensus = optimizer if is_ours else own_method.OwnConsensus(model, optimizer)
    return Method(model, optimizer, consensus)


_FLAG_OF_SETTING = {
    **{name: name for name in ("momentum", "weight_decay", "mixing", "dual", "centering")},
    "betas": "momentum",
    "alpha": "dual",
}


def reconcile(
    args: argparse.Namespace, built: dict[str, Any], groups: list[dict[str, Any]]
) -> list[str]:
    """A load has put its settings in ``groups``. Let the flags win, and say what differs."""
    if ("betas" in built) != ("betas" in groups[0]):
        raise ValueError(f"{args.checkpoint_dir} was not saved by {args.optimizer}")
    differences = []
    for setting, name in _FLAG_OF_SETTING.items():
        wanted = built.get(setting, 0)
        saved = groups[0].get(setting, 0)
        if wanted != saved:
            if name in args.asked_for:
                for group in groups:
                    group[setting] = wanted
                differences.append(f"{flag(name)} is now {wanted}; the checkpoint had {saved}")
            else:
                differences.append(f"{flag(name)} stays at the checkpoint's {saved}")
    return differences
