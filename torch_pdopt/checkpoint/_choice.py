"""Which state to resume from: the newest that is complete, sound and fits.

``choose`` is a pure function of the directory's listing. It neither communicates nor reads a file.
"""

import itertools
from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from typing import NamedTuple

from torch_pdopt.checkpoint._files import Save

_EXPLOSION = 100  # Training does not grow the weights by this factor between two saves.


class Copy(NamedTuple):
    """A file that was saved by ``rank`` and that ``holders`` can see."""

    rank: int
    name: str
    holders: list[int]

    @property
    def reader(self) -> int:
        """Its own rank if possible; otherwise the holders share the work."""
        is_held = self.rank in self.holders
        return self.rank if is_held else self.holders[self.rank % len(self.holders)]


class File(NamedTuple):
    """An entry of the listing. Files that are damaged or do not fit have none."""

    copy: Copy
    save: Save
    run_id: str
    is_rescue: bool = False
    """Whether it was written after a failure."""
    is_requested: bool = False
    """Whether its rank asked for that rescue, and did not just lose a peer in an ordinary save."""
    is_finite: bool = True
    peak: float = 0.0
    """The largest magnitude among its weights."""


Listing = Iterable[list[File]]
"""The files of each save, newest first. It is read only as far as needed."""


@dataclass(frozen=True)
class State:
    """Files of one run, at most one for each rank. The first is of the newest step."""

    files: tuple[File, ...]

    @property
    def save(self) -> Save:
        return self.files[0].save

    @property
    def run_id(self) -> str:
        return self.files[0].run_id

    @property
    def copies(self) -> dict[int, Copy]:
        return {file.copy.rank: file.copy for file in self.files}

    @property
    def has_rescues(self) -> bool:
        return any(file.is_rescue for file in self.files)

    @property
    def is_whole(self) -> bool:
        """Whether it can continue the run exactly."""
        return len(self.files) == self.save.world_size and not self.has_rescues

    @property
    def is_complete(self) -> bool:
        """A rescue is, since the ranks that it lacks have failed."""
        return self.is_whole or any(file.is_requested for file in self.files)

    @property
    def is_finite(self) -> bool:
        return all(file.is_finite for file in self.files)

    @property
    def peak(self) -> float:
        return max(file.peak for file in self.files)


class Choice(NamedTuple):
    state: State | None
    passed_over: list[str]
    """Why each newer state was not taken."""


def choose(listing: Listing, world_size: int) -> Choice:
    """The first state that there is no reason to pass over."""
    states = _states(listing)
    passed_over: list[str] = []
    last_resort = None
    while (newest := next(states, None)) is not None:
        states, for_stragglers, for_comparison = itertools.tee(states, 3)
        state = _with_stragglers(newest, for_stragglers)
        reason = _reason_to_pass_over(state, for_comparison, world_size)
        if reason is None:
            return Choice(state, passed_over)
        passed_over.append(f"step {state.save.step} {reason}")
        finite = tuple(file for file in state.files if file.is_finite)
        if finite and last_resort is None:
            last_resort = State(finite)
    return Choice(last_resort, passed_over)


def _states(listing: Listing) -> Iterator[State]:
    """Runs are never mixed. Within a step, the fullest state comes first."""
    for files in listing:
        by_run: dict[str, dict[int, File]] = {}
        for file in sorted(files):
            by_run.setdefault(file.run_id, {}).setdefault(file.copy.rank, file)
        states = [State(tuple(by_run[run_id].values())) for run_id in sorted(by_run)]
        yield from sorted(states, key=lambda state: (not state.is_whole, -len(state.files)))


def _reason_to_pass_over(state: State, earlier: Iterator[State], world_size: int) -> str | None:
    if not state.is_finite:
        return "holds values that are not finite"
    if state.is_whole:
        return None
    before = next((each for each in earlier if _is_periodic_save_before(each, state)), None)
    if before is None:
        return None
    if state.has_rescues and state.peak > _EXPLOSION * before.peak > 0:
        return f"has exploded: its weights reach {state.peak:.2g}, after {before.peak:.2g}"
    # If the save before cannot continue exactly either, going back would gain nothing.
    if not state.is_complete and before.is_whole and before.save.world_size == world_size:
        return "was not saved whole by every rank"
    return None


def _is_periodic_save_before(other: State, state: State) -> bool:
    is_comparable = other.save.world_size == state.save.world_size and other.save != state.save
    return is_comparable and other.is_finite and not other.has_rescues


def _with_stragglers(state: State, earlier: Iterator[State]) -> State:
    """After a failure the ranks stop at different steps. Take in those that stopped sooner."""
    while not state.is_whole:
        before = next(earlier, None)
        if before is None:
            break
        if (before.run_id, before.save.world_size) != (state.run_id, state.save.world_size):
            if _is_periodic_save_before(before, state):
                break
            continue
        is_just_before = state.has_rescues and before.save.step == state.save.step - 1
        missing = [file for file in before.files if file.copy.rank not in state.copies]
        stragglers = [file for file in missing if file.is_rescue or is_just_before]
        state = State((*state.files, *stragglers))
        if not before.has_rescues:
            break
    return state
