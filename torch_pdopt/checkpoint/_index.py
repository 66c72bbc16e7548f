"""Which files the ranks can reach between them, and what those files hold."""

import contextlib
import warnings
from collections import defaultdict
from collections.abc import Callable
from pathlib import Path
from typing import NamedTuple

from torch_pdopt._core.ranks.levels import Job
from torch_pdopt._exchange.collectives import gather_distinct, raise_on_all_ranks
from torch_pdopt._warning import PdoptWarning
from torch_pdopt.checkpoint import _choice, _files
from torch_pdopt.checkpoint._choice import Copy, File, State
from torch_pdopt.checkpoint._files import Content, Save
from torch_pdopt.checkpoint._soundness import Soundness


class _Report(NamedTuple):
    """What the rank that read a file tells the others. Most fields are those of ``File``."""

    rank: int
    position: int
    """Among the copies of its save."""
    run_id: str
    is_rescue: bool
    is_requested: bool
    is_finite: bool
    peak: float


class MisfitError(ValueError):
    """The file is for another model or optimizer, but the others may not be."""


class CheckpointIndex:
    """All ranks of ``job`` must make the same calls.

    Args:
        examine: measures a file, or raises ``ValueError`` if it does not fit.
    """

    def __init__(
        self,
        directory: Path,
        job: Job,
        sharded: bool,
        examine: Callable[[Content, Path], Soundness],
    ) -> None:
        self._directory = directory
        self._job = job
        self._examine = examine
        self._unusable: list[str] = []
        self._contents: dict[str, Content] = {}
        job.gather(None)  # Another rank may still be saving to this rank's disk.
        disks = gather_distinct(job.transport, self._visible())
        folders = {str(Path(name).parent) for files, _ in disks for name, *_ in files}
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
        for files, ranks in disks:
            for name, size, written in files:
                holders[name, size, written] += ranks
        self._saves: dict[Save, list[Copy]] = defaultdict(list)
        for (name, _, _), ranks in sorted(holders.items()):
            found = _files.parse(Path(name).name)
            if found and str(Path(name).parent) == source:
                save, rank = found
                self._saves[save].append(Copy(rank, name, sorted(ranks)))

    def _visible(self) -> list[tuple[str, int, int]]:
        """Size and time tell two nodes' files of one name from one file on a shared disk."""
        files = []
        for path in _files.listing(self._directory):
            with contextlib.suppress(FileNotFoundError):
                if _files.parse(path.name):
                    status = path.stat()
                    name = str(path.relative_to(self._directory))
                    files.append((name, status.st_size, status.st_mtime_ns))
        return files

    def choose(self, step: int | None) -> tuple[State, dict[int, Content]]:
        """The files to resume from, and by rank the contents of those that this rank has read."""
        transport = self._job.transport
        choice = _choice.choose(map(self._list, self._newest_first(step)), transport.world_size)
        reasons = [*dict.fromkeys(self._unusable), *choice.passed_over]
        if choice.state is None:
            reasons = reasons or [f"no node has all its parts of a save in {self._directory}"]
            raise ValueError(f"{reasons[0]}, and no other file can take its place")
        for reason in reasons:
            warnings.warn(f"{reason}; passing it over", PdoptWarning, stacklevel=4)
        read = [copy for copy in choice.state.copies.values() if copy.reader == transport.rank]
        return choice.state, {copy.rank: self._contents[copy.name] for copy in read}

    def _newest_first(self, step: int | None) -> list[Save]:
        """All the saves, or those of that step."""
        size = self._job.transport.world_size
        saves = {Save(*save) for each in self._job.gather_in_node([*self._saves]) for save in each}
        if not saves:
            raise FileNotFoundError(f"{self._directory} holds no checkpoint")
        steps = sorted({save.step for save in saves})
        if step is not None and step not in steps:
            raise ValueError(f"{self._directory} holds no step {step}, but only {steps}")
        if step is not None and step < steps[-1]:
            warnings.warn(
                f"{self._directory} also holds step {steps[-1]}. Save to another directory, or "
                "delete the later steps, since loading and pruning prefer the newest",
                PdoptWarning,
                stacklevel=5,
            )
        wanted = [save for save in saves if step in (None, save.step)]
        return sorted(wanted, key=lambda s: (s.step, s.world_size == size, s), reverse=True)

    def _list(self, save: Save) -> list[File]:
        """Have each file of the save read by one rank, and share what was found."""
        job = self._job
        copies = self._saves[save]
        reports = []
        problems = []
        with raise_on_all_ranks(job):
            for position, copy in enumerate(copies):
                if copy.reader != job.transport.rank:
                    continue
                try:
                    reports.append(self._read(position, copy))
                except _files.DamagedError as error:
                    problems.append(f"{error} (as rank {job.rank} sees it)")
                except MisfitError as error:
                    problems.append(str(error))
        self._unusable += [text for each in job.gather(problems) for text in each]
        own = [_Report(*report) for each in job.transport.gather(reports) for report in each]
        if len({report.run_id for report in own}) > 1:
            warnings.warn(
                f"the files of step {save.step} are from different runs, which are not mixed",
                PdoptWarning,
                stacklevel=2,
            )
        slots = [own]
        if self._by_slot:
            slots = [[_Report(*report) for report in slot] for slot in job.gather_in_node(own)]
        files = (_file_of_node(report, copies[report.position], save, slots) for report in own)
        return [file for file in files if file is not None]

    def _read(self, position: int, copy: Copy) -> _Report:
        path = self._directory / copy.name
        content = _files.read(path)
        try:
            soundness = self._examine(content, path)
        except ValueError as error:
            raise MisfitError(str(error)) from error
        self._contents[copy.name] = content
        is_rescue = "rescue" in content
        is_requested = is_rescue and "interrupted" not in content
        return _Report(copy.rank, position, content["lineage"], is_rescue, is_requested, *soundness)


def _file_of_node(own: _Report, copy: Copy, save: Save, slots: list[list[_Report]]) -> File | None:
    """A node's model is of use only with all its parts, and its ranks must all choose alike."""
    parts = []
    for slot in slots:
        found = [each for each in slot if (each.run_id, each.rank) == (own.run_id, own.rank)]
        if not found:
            return None
        parts += found
    return File(
        copy,
        save,
        own.run_id,
        is_rescue=any(part.is_rescue for part in parts),
        is_requested=any(part.is_requested for part in parts),
        is_finite=all(part.is_finite for part in parts),
        peak=max(part.peak for part in parts),
    )
