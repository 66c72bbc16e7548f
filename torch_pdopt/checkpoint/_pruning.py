"""Deletes the saves that newer ones have made needless."""

import contextlib
import os
import pickle
from collections import defaultdict
from pathlib import Path

import torch

from torch_pdopt.checkpoint import _files
from torch_pdopt.checkpoint._files import Save, Worth

_RECENT_SAVES = 16


def prune_checkpoints(directory: str | os.PathLike[str], keep: int = 2) -> None:
    """Delete the files older than the ``keep`` newest finished checkpoints in ``directory``.

    A rescue never displaces a periodic save, and a save that is not finite never displaces one that
    is. Any rank may call it at any time. A disk that holds only some ranks' files cannot tell
    whether the others have finished its newest step, so there it keeps at least two.
    """
    if keep < 1:
        raise ValueError(f"keep must be at least 1, got {keep}")
    paths = _files.listing(Path(directory))
    files: dict[Save, list[Path]] = defaultdict(list)
    for path in paths:
        if found := _files.parse(path.name):
            files[found[0]].append(path)
    worths = {save: min(map(_files.worth, files[save])) for save in files}
    slots = len({path.parent for path in paths})
    oldest_kept = {}
    for worth in Worth:
        sizes = {save: len(files[save]) for save in files if worths[save] >= worth}
        oldest_kept[worth] = _oldest_step_to_keep(sizes, slots, keep)
    for path in paths:
        found = _files.parse(path.name.replace(_files.PARTIAL, ".pt"))
        if found and found[0].step < oldest_kept[worths.get(found[0], Worth.UNSOUND)]:
            path.unlink(missing_ok=True)
    _prune_bases(Path(directory))


def _oldest_step_to_keep(sizes: dict[Save, int], slots: int, keep: int) -> int:
    """``sizes`` are the numbers of each save's files on this disk."""
    # The fullest recent save of a world size shows how many files this disk gets. An older one may
    # have more, if two attempts wrote it under different ranks.
    recent = sorted(sizes)[-_RECENT_SAVES:]
    full = {n: max(sizes[save] for save in recent if save.world_size == n) for _, n in recent}
    finished = sorted(save for save in sizes if sizes[save] >= full.get(save.world_size, 0))
    if not finished:
        return 0
    newest = finished[-1]
    if sizes[newest] < newest.world_size * slots:
        keep = max(keep, 2)
    return finished[-keep:][0].step


def _prune_bases(directory: Path) -> None:
    """A frozen base is touched by each save that uses it, so an unused one is an old one."""
    bases = [*directory.glob("frozen-*.*"), *directory.glob("slot-*/frozen-*.*")]
    if not bases:
        return
    with contextlib.suppress(OSError, RuntimeError, pickle.PickleError):  # if in doubt, keep them
        kept = [path for path in _files.listing(directory) if _files.parse(path.name)]
        oldest = min((path.stat().st_mtime_ns for path in kept), default=0)
        stale = [base for base in bases if base.stat().st_mtime_ns < oldest]
        if stale:
            contents = (torch.load(p, "cpu", weights_only=True, mmap=True) for p in kept)
            used = {content.get("base") for content in contents}
            for base in stale:
                if base.name not in used:
                    base.unlink(missing_ok=True)
