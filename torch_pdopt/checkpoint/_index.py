"""Which files the ranks can reach between them, and which step to resume from."""

import contextlib
import warnings
from collections import defaultdict
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path
from typing import NamedTuple

from torch_pdopt._core.ranks.levels import Job
from torch_pdopt._exchange.collectives import raise_on_all_ranks
from torch_pdopt.checkpoint import _files
from torch_pdopt.checkpoint._files import Content, Save


class Copy(NamedTuple):
    """A file that was saved by ``rank`` and that ``holders`` can see."""

    rank: int
    name: str
    holders: list[int]

    @property
    def reader(self) -> int:
        """Its own rank if possible; otherwise the holders share the work."""
        return (
            self.rank if self.rank in self.holders else self.holders[self.rank % len(self.holders)]
        )


@dataclass
class Selection:
    """The sound files of one attempt, by the rank that saved them.

    They are of one step, but for *rescues*: the files that ranks write after losing a peer.
    """

    save: Save
    run_id: str
    rescues: set[int]
    copies: dict[int, Copy]
    contents: dict[int, Content]
    """Of those that this rank read."""
    requested: bool
    """Whether a rank asked for its rescue, and did not just lose a peer in an ordinary save."""

    def pool(self, before: "Selection") -> None:
        """Take in the ranks that stopped a few steps sooner."""
        self.requested |= before.requested
        just_before = self.rescues and before.save.step == self.save.step - 1
        for rank in sorted(before.copies.keys() - self.copies.keys()):
            if rank in before.rescues or just_before:
                self.copies[rank] = before.copies[rank]
                self.rescues.add(rank)
                if rank in before.contents:
                    self.contents[rank] = before.contents[rank]

    def suits(self, world_size: int) -> bool:
        return self.save.world_size == len(self.copies) == world_size and not self.rescues


class CheckpointIndex:
    """All ranks of ``job`` must make the same calls.

    Args:
        check: raises if a sound file does not fit the model.
    """

    def __init__(
        self, directory: Path, job: Job, sharded: bool, check: Callable[[Content, Path], None]
    ) -> None:
        self._directory, self._job, self._check = directory, job, check
        self._damage: list[str] = []
        job.gather(None)  # another rank may still be saving to this rank's disk
        seen = job.transport.gather(self._visible())
        folders = {str(Path(name).parent) for files in seen for name, *_ in files}
        own = _files.folder(job.slot, job.slots)
        self._by_slot = any(job.gather_in_node(own in folders))
        with raise_on_all_ranks(job):
            if folders and sharded and not self._by_slot:
                raise ValueError(
                    f"{directory} was saved with another number of ranks in each node "
                    f"({min(folders)}, not {own}), so its shards do not fit"
                )
        # Unsharded ranks of a node hold the same model, so any one place's files will do.
        source = own if self._by_slot or not folders else min(folders)
        holders: dict[tuple[str, int, int], list[int]] = defaultdict(list)
        for rank, files in enumerate(seen):
            for name, size, written in files:
                holders[name, size, written].append(rank)
        self._saves: dict[Save, list[Copy]] = defaultdict(list)
        for (name, _, _), ranks in sorted(holders.items()):
            if str(Path(name).parent) == source and (found := _files.parse(Path(name).name)):
                self._saves[found[0]].append(Copy(found[1], name, ranks))

    def _visible(self) -> list[tuple[str, int, int]]:
        """Size and time tell two nodes' files of one name from one file on a shared disk."""
        files = []
        for path in _files.listing(self._directory):
            with contextlib.suppress(FileNotFoundError):
                if _files.parse(path.name):
                    status, name = path.stat(), str(path.relative_to(self._directory))
                    files.append((name, status.st_size, status.st_mtime_ns))
        return files

    def choose(self) -> Selection:
        """The newest step with a sound file; if that save was cut short, the whole one before.

        Requested rescues are not passed over. They are pooled, although their steps differ.
        """
        size = self._job.transport.world_size
        saves = {Save(*save) for each in self._job.gather_in_node([*self._saves]) for save in each}
        ordered = sorted(saves, key=lambda save: (save.step, save.world_size == size, save))
        selection = None
        while ordered and selection is None:
            selection = self._inspect(ordered.pop())
        if selection is None:
            if self._damage:
                raise ValueError(f"{self._damage[0]}, and no other file can take its place")
            raise FileNotFoundError(f"{self._directory} holds no checkpoint")
        ordered = [save for save in ordered if save.world_size == selection.save.world_size]
        while ordered and (selection.rescues or len(selection.copies) < selection.save.world_size):
            if (before := self._inspect(ordered.pop(), selection.run_id)) is None:
                break
            if before.suits(size) and not selection.requested:
                selection = before
            elif before.run_id == selection.run_id:
                selection.pool(before)
            if not before.rescues:
                break
        for damage in self._damage:
            warnings.warn(f"{damage}; passing it over", stacklevel=3)
        return selection

    def _inspect(self, save: Save, preferred: str = "") -> Selection | None:
        job, copies = self._job, self._saves[save]
        contents, damage = {}, []
        with raise_on_all_ranks(job):
            for index, copy in enumerate(copies):
                if copy.reader == job.transport.rank:
                    try:
                        contents[index] = _files.read(path := self._directory / copy.name)
                        self._check(contents[index], path)
                    except _files.DamagedError as error:
                        damage.append(f"{error} (as rank {job.rank} sees it)")
        self._damage += [text for each in job.gather(damage) for text in each]
        attempts: dict[str, dict[int, int]] = defaultdict(dict)  # saved rank to index in copies
        rescues = set()
        read = [(i, c["lineage"], c.get("rescue", False)) for i, c in contents.items()]
        for found in job.transport.gather(read):
            for index, run_id, is_rescue in found:
                attempts[run_id].setdefault(copies[index].rank, index)
                rescues |= {(run_id, copies[index].rank)} if is_rescue else set()
        if self._by_slot:  # the ranks of a node must all restart, or none
            rescues = {(a, b) for slot in job.gather_in_node([*rescues]) for a, b in slot}
        asked = [
            c["lineage"] for c in contents.values() if "rescue" in c and "interrupted" not in c
        ]
        requested = {run_id for each in job.gather(asked) for run_id in each}
        if len(attempts) > 1:
            # Each attempt at a step has its own weights and duals.
            warnings.warn(
                f"the files of step {save.step} are from different runs, which are not mixed",
                stacklevel=4,
            )
        sound = {run_id: set(ranks) for run_id, ranks in attempts.items()}
        if self._by_slot:  # a node's model is of use only with all its parts
            slots = job.gather_in_node({run_id: [*ranks] for run_id, ranks in sound.items()})
            for run_id, ranks in sound.items():
                ranks.intersection_update(*(slot.get(run_id, ()) for slot in slots))
        best = max(sorted(sound), key=lambda a: (len(sound[a]), a == preferred), default=None)
        if best is None or not sound[best]:
            return None
        indices = {rank: attempts[best][rank] for rank in sorted(sound[best])}
        return Selection(
            save,
            best,
            {rank for run_id, rank in rescues if run_id == best},
            {rank: copies[index] for rank, index in indices.items()},
            {rank: contents[index] for rank, index in indices.items() if index in contents},
            best in requested,
        )
