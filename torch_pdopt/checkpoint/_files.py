"""One rank's file: its name, and how it is written and read.

A file is named ``step-<step>-rank-<rank>-of-<world size>.pt``. It is written as ``.partial`` and
then renamed. With two levels, ``<rank>`` is the node's number, and the files are in subdirectories
``slot-<local rank>-of-<ranks per node>``. Its keys are::

    torch_pdopt_checkpoint, name, lineage    the format, the file's name, which attempt wrote it
    model, optimizer, random_state, extra    the state, and the caller's keywords

Format 2 adds::

    rescue, interrupted    whether a peer was lost, and whether that was during an ordinary save
    not_finite             present if the weights or the state were not finite; for pruning
    base, left_out         the name of the frozen weights' file, and their shapes
    version                of the library that wrote it; absent before 0.7.0
"""

import contextlib
import enum
import os
import pickle
import re
import secrets
import zipfile
from collections.abc import Mapping
from pathlib import Path
from typing import Any, NamedTuple

import torch

from torch_pdopt._core import interrupts
from torch_pdopt._plain import dumps as dumps
from torch_pdopt._plain import loads as loads
from torch_pdopt._plain import plain
from torch_pdopt._version import __version__, too_new

FORMAT = 2
_FORMAT_KEY = "torch_pdopt_checkpoint"
_NAME = re.compile(r"step-(\d+)-rank-(\d+)-of-(\d+)\.pt")
PARTIAL = ".partial"

Content = dict[str, Any]

being_written: list[Path] = []
"""SIGTERM interrupts nothing while this has an entry."""


class DamagedError(ValueError):
    """The file is of no use, but the others may be."""


class Save(NamedTuple):
    step: int
    world_size: int

    @property
    def prefix(self) -> str:
        return f"step-{self.step:09d}-"

    def name(self, rank: int) -> str:
        return f"{self.prefix}rank-{rank}-of-{self.world_size}.pt"


def parse(name: str) -> tuple[Save, int] | None:
    """The save and the rank that a file's name stands for."""
    match = _NAME.fullmatch(name)
    return match and (Save(int(match[1]), int(match[3])), int(match[2]))


def folder(slot: int, slots: int) -> str:
    """With two levels, each place in a node has a subdirectory."""
    return f"slot-{slot}-of-{slots}" if slots > 1 else "."


def listing(directory: Path) -> list[Path]:
    return sorted([*directory.glob("step-*"), *directory.glob("slot-*-of-*/step-*")])


def loadable(values: Mapping[str, Any]) -> dict[str, Any]:
    """The values, made plain if need be. One that ``weights_only=True`` would refuse is named."""
    result = {}
    for name, value in values.items():
        if _loads_again(value):
            result[name] = value
            continue
        result[name] = plain(value)
        if not _loads_again(result[name]):
            raise TypeError(
                f"{name}= could not be loaded again with weights_only=True; pass tensors, numbers, "
                "strings, lists and dicts, such as the object's state_dict()"
            )
    return result


def _loads_again(value: Any) -> bool:
    try:
        loads(dumps(value))
    except (pickle.PickleError, AttributeError, TypeError):
        return False
    return True


@interrupts.deferred()
def write(path: Path, content: Content, shared: bool = False) -> Path:
    """Atomically: a file that has its final name is whole, and a failure leaves nothing behind.

    A ``shared`` file may have several writers.
    """
    partial = path.with_suffix(f".{secrets.token_hex(4)}{PARTIAL}" if shared else PARTIAL)
    being_written.append(path)
    try:
        path.parent.mkdir(parents=True, exist_ok=True)
        with partial.open("wb") as file:
            header = {_FORMAT_KEY: FORMAT, "version": __version__, "name": path.name}
            torch.save({**header, **content}, file)
            file.flush()
            os.fsync(file.fileno())
        if unsafe := torch.serialization.get_unsafe_globals_in_checkpoint(partial):
            raise TypeError(
                f"{path} could not be loaded again with weights_only=True, as a state holds a "
                f"{unsafe[0]}; keep only tensors, numbers, strings, lists and dicts there"
            )
        return partial.replace(path)
    except BaseException as error:
        with contextlib.suppress(OSError):
            partial.unlink()
        # torch.save hides the system's error behind one of its own, about positions in the archive.
        cause: BaseException | None = error
        while isinstance(cause, RuntimeError):
            cause = cause.__context__
        if isinstance(cause, OSError):
            raise OSError(cause.errno, cause.strerror or str(cause), str(path)) from error
        raise
    finally:
        being_written.remove(path)


def read(path: Path) -> Content:
    try:
        content = torch.load(path, map_location="cpu", weights_only=True)
        with zipfile.ZipFile(path) as archive:  # torch.load does not verify the checksums
            if torch.serialization.get_crc32_options() and archive.testzip():
                raise zipfile.BadZipFile
    except (PermissionError, MemoryError):
        raise
    except Exception as error:
        raise DamagedError(f"{path} is truncated, damaged or not a checkpoint") from error
    if not isinstance(content, dict) or _FORMAT_KEY not in content:
        raise DamagedError(f"{path} was not written by save_checkpoint")
    require_readable(content[_FORMAT_KEY], path, content.get("version"))
    return content


class Worth(enum.IntEnum):
    """A file is never overwritten by, nor deleted because of, one that is worth less."""

    UNSOUND = 0
    RESCUE = 1
    WHOLE = 2

    @classmethod
    def of(cls, content: Content) -> "Worth":
        if "not_finite" in content:
            return cls.UNSOUND
        return cls.RESCUE if "rescue" in content else cls.WHOLE


def worth(path: Path) -> Worth:
    """It reads no tensor. A file that is absent or damaged counts as unsound."""
    with contextlib.suppress(OSError, RuntimeError, ValueError, pickle.PickleError):
        return Worth.of(torch.load(path, "cpu", weights_only=True, mmap=True))
    return Worth.UNSOUND


def require_readable(found: int, source: object, written_by: str | None) -> None:
    if found > FORMAT:
        raise too_new(source, found, FORMAT, written_by)


def base_name(digest: int) -> str:
    return f"frozen-{digest:013x}.pt"
