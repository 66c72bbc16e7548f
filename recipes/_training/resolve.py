"""Fills in the flags that the user left out, and says what a run then uses.

Each of these wins over the one before: the recipe's defaults, the optimizer's, a preset, the tuned
settings, and the flags that were given.
"""

import argparse
import contextlib
import copy
import pickle
from pathlib import Path
from typing import Any

import torch
from torch_pdopt.recipes._command import flag
from torch_pdopt.recipes._training import older_settings, optimizers, settings, single_average
from torch_pdopt.recipes._training.datasets import gather

_NO_PART_OF_A_RESULT = {
    *("seed", "simulate", "timeout", "metrics", "tensorboard", "save_pretrained"),
    *("checkpoint_dir", "checkpoint_every", "checkpoint_minutes"),
}


def resolve(given: argparse.Namespace) -> argparse.Namespace:
    """The complete arguments. All ranks must call it.

    Its ``from_table`` goes into the checkpoints. So a run resumes with the settings that it began
    with, whatever the table says by then.
    """
    args = copy.copy(given)
    args.from_table = {**_from_checkpoint(args), "optimizer": args.optimizer}
    began_with = args.from_table.get("default")
    args.has_one_average = single_average.is_in_force(args, began_with)
    if "default" not in args.from_table:
        args.from_table["default"] = settings.default(args)
    if args.tuned and "tuned" not in args.from_table:
        args.from_table["tuned"] = settings.tuned(args)
    default = {k: v for k, v in args.from_table["default"].items() if k not in args.from_preset}
    tuned = args.from_table["tuned"] if args.tuned else {}
    added = {k: v for k, v in (default | tuned).items() if k not in args.given}
    vars(args).update(added)
    args.added = set(added)
    args.asked_for = args.given | tuned.keys()
    single_average.fit_order_and_mixing(args)
    return args


def _from_checkpoint(args: argparse.Namespace) -> dict[str, Any]:
    """What the table gave this run when it began; nothing if it begins now."""
    if args.checkpoint_dir is None:
        return {}
    found = [extra for extra in gather(_newest_extra(args.checkpoint_dir)) if extra is not None]
    if not found:
        return {}
    recorded = max(found, key=lambda extra: extra["step"])["from_table"]
    if recorded is None:
        tuned = {"tuned": older_settings.tuned(args)} if args.tuned else {}
        return {"default": {}, **tuned}
    return recorded if recorded["optimizer"] == args.optimizer else {}


def _newest_extra(directory: Path) -> dict[str, Any] | None:
    for path in sorted(directory.glob("step-*.pt"), reverse=True):
        # load_checkpoint will name a damaged file.
        with contextlib.suppress(OSError, RuntimeError, EOFError, KeyError, pickle.PickleError):
            extra = torch.load(path, "cpu", weights_only=True, mmap=True)["extra"]
            return {"step": extra["step"], "from_table": extra.get("from_table")}
    return None


def _as_typed(name: str, value: Any) -> str:
    if isinstance(value, bool):
        return flag(name if value else f"no_{name}")
    words = value if isinstance(value, list) else [value]
    return " ".join([flag(name), *map(str, words)])


def describe(args: argparse.Namespace, group: dict[str, Any]) -> str:
    """The flags that repeat this run's optimizer. ``group`` has the class's own defaults."""
    used = optimizers.in_use(args, group)
    used |= {name: getattr(args, name) for name in sorted(args.added) if name not in used}
    typed = (_as_typed(name, value) for name, value in used.items() if value is not None)
    return f"using {' '.join(typed)}"


def identity(args: argparse.Namespace) -> dict[str, str]:
    """What tells this run from others, apart from its seed."""
    names = {"recipe", "optimizer", *args.given, *args.added} - _NO_PART_OF_A_RESULT
    return {name: str(getattr(args, name)) for name in sorted(names)}
