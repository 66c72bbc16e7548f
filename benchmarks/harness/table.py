"""A table of the manual: the runs that it needs, and its text."""

import re
import statistics
from collections.abc import Iterator, Mapping
from typing import NamedTuple

from harness.records import Result


class Run(NamedTuple):
    program: list[str]
    argv: list[str]
    seed: int
    processes: int
    """The ranks that torchrun starts, or 0 if the run is one process."""

    @property
    def command(self) -> str:
        launcher = f"torchrun --nproc-per-node {self.processes}" if self.processes else "python"
        return " ".join([launcher, *self.program, *self.argv])


def _run(program: str, flags: str, in_processes: bool) -> Run:
    """Each flag takes its last value, and they are sorted, so that tables can share a run."""
    last = dict(re.findall(r"--([a-z-]+)((?: +[^-\s]\S*)*)", flags))
    optimizer = last.get("optimizer", "").strip()
    is_hook = optimizer.startswith(("powersgd", "fp16"))  # torch's own need real processes.
    processes = int(last.pop("simulate")) if is_hook or in_processes else 0
    argv = [word for name in sorted(last) for word in (f"--{name}", *last[name].split())]
    return Run(program.split(), argv, int(last["seed"]), processes)


class Table(NamedTuple):
    """A cell is the mean over the seeds of a run with the common, row's and column's flags.

    A row with a ``--seed`` of its own has only that run.
    """

    program: str
    common: str
    rows: dict[str, str]
    seeds: list[int]
    columns: dict[str, str]
    score: str
    """A key of the results. A share is shown in per cent."""
    digits: int = 2
    heading: str = "Method"
    omitted: str = "^$"
    """A pattern for the commands whose cells stay empty."""
    shows_bytes: bool = True
    in_brackets: str | None = None
    """Another key of the results, to show after the score."""
    shows_memory: bool = False
    """Each rank is then a process, since simulated ranks share their memory."""
    resumes: bool = False
    """Whether the runs are long enough to need checkpoints."""

    @property
    def kept(self) -> list[str]:
        """The metrics that a record keeps. Any table that shares the run needs the first three."""
        keys = ["worst_accuracy", "worst_test_loss", "bytes_sent", self.score]
        if self.in_brackets:
            keys.append(self.in_brackets)
        if self.shows_memory:
            keys.append("peak_memory")
        return keys

    def runs_of(self, row: str, column: str) -> list[Run]:
        flags = f"{self.common} {self.rows[row]} {self.columns[column]}"
        runs = (
            _run(self.program, f"--seed {seed} {flags}", self.shows_memory) for seed in self.seeds
        )
        distinct = {run.command: run for run in runs}
        return [run for command, run in distinct.items() if not re.search(self.omitted, command)]

    def runs(self) -> Iterator[Run]:
        for row in self.rows:
            for column in self.columns:
                yield from self.runs_of(row, column)

    def scores(
        self, results: Mapping[str, Result], row: str, column: str, key: str | None = None
    ) -> list[float]:
        key = key or self.score
        factor = 1 if "loss" in key else 100
        return [factor * results[run.command][key] for run in self.runs_of(row, column)]

    def _mean(self, results: Mapping[str, Result], row: str, column: str, key: str) -> str:
        return f"{statistics.mean(self.scores(results, row, column, key)):.{self.digits}f}"

    def _first_runs(self, row: str) -> list[Run]:
        return self.runs_of(row, next(iter(self.columns)))

    def _first_result(self, results: Mapping[str, Result], row: str) -> Result:
        return results.get(self._first_runs(row)[0].command, {})

    def megabytes(self, results: Mapping[str, Result], row: str) -> float | None:
        """What the busiest rank sent in the row's first run, if the program counts that."""
        result = self._first_result(results, row)
        return result["bytes_sent"] / 1e6 if "bytes_sent" in result else None

    def cells(self, results: Mapping[str, Result], row: str) -> dict[str, str]:
        cells = {self.heading: row}
        for column in self.columns:
            runs = self.runs_of(row, column)
            if runs and all(run.command in results for run in runs):
                cells[column] = self._mean(results, row, column, self.score)
                if self.in_brackets:
                    cells[column] += f" ({self._mean(results, row, column, self.in_brackets)})"
            else:
                cells[column] = "not run" if runs else ""
        sent = self.megabytes(results, row)
        if self.shows_bytes and sent is not None:
            cells["MB sent per rank"] = f"{sent:,.{int(sent < 100)}f}"
        peak = self._first_result(results, row).get("peak_memory")
        if self.shows_memory and peak is not None:
            cells["Peak GB per rank"] = f"{peak / 1e9:.1f}"
        return cells

    def markdown(self, results: Mapping[str, Result]) -> str:
        rows = [self.cells(results, row) for row in self.rows]
        seeds = [len(self._first_runs(row)) for row in self.rows]
        if max(seeds) > 1:
            rows = [cells | {"Seeds": str(count)} for cells, count in zip(rows, seeds, strict=True)]
        return markdown(rows)


def markdown(rows: list[dict[str, str]]) -> str:
    headings = [*max(rows, key=lambda row: len(row))]
    lines = [headings, *([row.get(heading, "") for heading in headings] for row in rows)]
    first, *others = (f"| {' | '.join(line)} |" for line in lines)
    return "\n".join([first, "|---" * len(headings) + "|", *others])
