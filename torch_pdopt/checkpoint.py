"""Checkpoints as one file per rank, named ``step-<step>-rank-<rank>-of-<world size>.pt``."""

import copy
import io
import os
import pickle
import re
import warnings
import zipfile
from collections import defaultdict
from pathlib import Path
from typing import Any, NamedTuple

import torch
from torch import nn
from torch.nn.parallel import DistributedDataParallel
from torch.optim import Optimizer

from torch_pdopt import _rng
from torch_pdopt._core.shell import Shell
from torch_pdopt._exchange.collectives import together
from torch_pdopt._transport import Transport, connect

__all__ = ["load_checkpoint", "prune_checkpoints", "save_checkpoint"]

FORMAT = 1
_FORMAT_KEY = "torch_pdopt_checkpoint"
_NAME = re.compile(r"step-(\d+)-rank-(\d+)-of-(\d+)\.pt")
_PARTIAL = ".partial"


class _Save(NamedTuple):
    step: int
    world_size: int

    def name(self, rank: int) -> str:
        return f"step-{self.step:09d}-rank-{rank}-of-{self.world_size}.pt"


def _saves(names: set[str]) -> dict[_Save, set[int]]:
    """The ranks that have finished each save."""
    found = defaultdict(set)
    for match in filter(None, map(_NAME.fullmatch, names)):
        step, rank, world_size = map(int, match.groups())
        found[_Save(step, world_size)].add(rank)
    return found


def _complete(saves: dict[_Save, set[int]]) -> list[_Save]:
    return [save for save, ranks in saves.items() if ranks >= set(range(save.world_size))]


def _transport(optimizer: Optimizer) -> Transport:
    return optimizer._transport if isinstance(optimizer, Shell) else connect()


def _unwrap(model: nn.Module) -> nn.Module:
    """So that the keys do not depend on whether the model was compiled."""
    model = getattr(model, "_orig_mod", model)
    return _unwrap(model.module) if isinstance(model, DistributedDataParallel) else model


def _require_loadable(extra: dict[str, Any]) -> None:
    for name, value in extra.items():
        try:
            torch.save(value, buffer := io.BytesIO())
            torch.load(io.BytesIO(buffer.getvalue()), weights_only=True)
        except (pickle.PickleError, AttributeError, TypeError) as error:
            raise TypeError(
                f"{name}= could not be loaded again with weights_only=True; pass tensors, numbers, "
                "strings, lists and dicts, such as the object's state_dict()"
            ) from error


def save_checkpoint(
    directory: str | os.PathLike[str], model: nn.Module, optimizer: Optimizer, **extra: Any
) -> Path:
    """Atomically write this rank's model, optimizer, random state and ``extra``.

    Call it on every rank after the same step; it waits only for the neighbours to get there.
    It also takes a plain ``torch.optim`` optimizer, if ``extra`` includes ``step``.

    Returns:
        The path of the file.
    """
    _require_loadable(extra)
    optimizer = getattr(optimizer, "optimizer", optimizer)  # as wrapped by Accelerate or Lightning
    transport = _transport(optimizer)
    if isinstance(optimizer, Shell):
        step, lineage = optimizer._steps, optimizer._lineage
    elif "step" in extra:
        step, lineage = extra["step"], ""
    else:
        raise TypeError(f"{type(optimizer).__name__} does not count its steps; pass step=")
    path = Path(directory) / _Save(step, transport.world_size).name(transport.rank)
    path.parent.mkdir(parents=True, exist_ok=True)
    partial = path.with_suffix(_PARTIAL)
    with partial.open("wb") as file:
        content = {
            _FORMAT_KEY: FORMAT,
            "name": path.name,
            "lineage": lineage,
            "model": _unwrap(model).state_dict(),
            "optimizer": optimizer.state_dict(),
            "random_state": _rng.snapshot(),
            "extra": extra,
        }
        torch.save(content, file)
        file.flush()
        os.fsync(file.fileno())
    return partial.replace(path)


def _read(path: Path) -> dict[str, Any]:
    if not path.exists():
        raise OSError(f"{path} exists on another node only; copy it to this one")
    try:
        content = torch.load(path, map_location="cpu", weights_only=True)
        with zipfile.ZipFile(path) as archive:  # torch.load does not verify the checksums
            if torch.serialization.get_crc32_options() and archive.testzip():
                raise zipfile.BadZipFile
    except PermissionError:
        raise
    except Exception as error:
        raise ValueError(
            f"{path} is truncated, damaged or not a checkpoint; remove it to resume from an "
            "earlier step"
        ) from error
    if not isinstance(content, dict) or _FORMAT_KEY not in content:
        raise ValueError(f"{path} was not written by save_checkpoint; move it elsewhere")
    if content[_FORMAT_KEY] > FORMAT:
        raise ValueError(
            f"{path} has format {content[_FORMAT_KEY]}, but this version of torch_pdopt reads up "
            f"to {FORMAT}; upgrade it"
        )
    return content


def _candidates(names: set[str], world_size: int) -> list[tuple[_Save, bool]]:
    """The usable saves, best first, and for each whether every rank has a file of its own."""
    saves = _saves(names)
    if complete := _complete(saves):
        complete.sort(key=lambda save: (save.step, save.world_size == world_size), reverse=True)
        return [(save, save.world_size == world_size) for save in complete]
    # Rank 0's files alone were put there on purpose; beside others' they are a broken first save.
    interrupted = any(name.endswith(_PARTIAL) for name in names)
    if not interrupted and all(ranks == {0} for ranks in saves.values()):
        return [(save, False) for save in sorted(saves, reverse=True)]
    return []


def load_checkpoint(
    directory: str | os.PathLike[str], model: nn.Module, optimizer: Optimizer
) -> dict[str, Any]:
    """Resume from the newest step that all ranks saved, and return its ``extra``.

    All ranks must call it. If the world size or the graph has changed, or only rank 0's file is
    there, training restarts from rank 0's weights with zero duals, and a warning says so.

    Raises:
        FileNotFoundError: there is no complete checkpoint.
        ValueError: a file is damaged or does not fit. The model and optimizer are unchanged.
    """
    optimizer = getattr(optimizer, "optimizer", optimizer)
    directory, model, transport = Path(directory), _unwrap(model), _transport(optimizer)
    names = set().union(*transport.gather([path.name for path in directory.glob("step-*")]))
    for save, own_file in _candidates(names, transport.world_size):
        path = directory / save.name(transport.rank if own_file else 0)
        with together(transport):
            content = _read(path)
            _require_fit(content["model"], model, path)
        if len(set(transport.gather(content["lineage"]))) > 1:
            # Each attempt at a step has its own duals, and a mixture would not sum to zero.
            warnings.warn(
                f"skipping step {save.step}: its files are from different runs", stacklevel=2
            )
            continue
        weights = copy.deepcopy(model.state_dict())
        model.load_state_dict(content["model"])
        try:
            optimizer.load_state_dict(content["optimizer"])
        except ValueError as error:
            model.load_state_dict(weights)
            raise ValueError(f"{path} does not fit this optimizer: {error}") from error
        if content["name"] == _Save(save.step, transport.world_size).name(transport.rank):
            _rng.restore(content["random_state"])
        return content["extra"]
    raise FileNotFoundError(f"{directory} holds no checkpoint that all ranks completed")


def _require_fit(saved: dict[str, Any], model: nn.Module, path: Path) -> None:
    def shapes(state: dict[str, Any]) -> dict[str, Any]:
        return {key: tuple(getattr(value, "shape", ())) for key, value in state.items()}

    theirs, ours = shapes(saved), shapes(model.state_dict())
    for key in (*theirs, *ours):
        if theirs.get(key) != ours.get(key):
            raise ValueError(
                f"{path} is for another model: {key} is {theirs.get(key, 'absent')} there and "
                f"{ours.get(key, 'absent')} here"
            )


def prune_checkpoints(directory: str | os.PathLike[str], keep: int = 2) -> None:
    """Delete the files older than the ``keep`` newest complete checkpoints in ``directory``.

    Any rank may call it at any time. It deletes nothing unless it can see every rank's files.
    """
    if keep < 1:
        raise ValueError(f"keep must be at least 1, got {keep}")
    paths = list(Path(directory).glob("step-*"))
    kept = sorted(_complete(_saves({path.name for path in paths})))[-keep:]
    for path in paths if kept else ():
        match = _NAME.fullmatch(path.name.replace(_PARTIAL, ".pt"))
        if match and int(match[1]) < kept[0].step:
            path.unlink(missing_ok=True)
