"""Run what a table of the manual lacks in records.jsonl, and print the table.

python benchmarks/accuracy.py llama
python benchmarks/accuracy.py cifar --data DIR
python benchmarks/accuracy.py models --records mine.jsonl    # run it all anew

Several of these commands can work on one table at the same time. A long run that was interrupted
continues from its checkpoint in --output.
"""

import argparse
import fcntl
import hashlib
import importlib
import json
import re
import shutil
import subprocess
import sys
import tempfile
from collections.abc import Callable
from functools import partial
from pathlib import Path

import torch
from harness import plots, records
from harness.accuracy_rows import TABLES
from harness.table import Run, Table
from harness.timing_rows import accuracy_markdown

_OF_A_CURVE = ("step", "bytes_sent", "worst_accuracy")
_PICTURES: dict[str, Callable[..., None]] = {
    "cifar": plots.accuracy_against_bytes,
    "mnist": partial(
        plots.learning_curves,
        title="MNIST on a ring of 10 ranks, with about two digits each",
        span=(50, 100),
        baseline="All-reduce",
    ),
    "resnet": plots.time_to_accuracy,
}


def execute(run: Run, flags: list[str], metrics: Path, kept: list[str]) -> records.Result:
    """Start a run in this process if possible, which saves importing and tokenizing again."""
    argv = [*flags, *run.argv, "--metrics", str(metrics)]
    if run.processes:
        launcher = ["torch.distributed.run", "--standalone", "--local-addr", "127.0.0.1"]
        ranks = ["--nproc-per-node", str(run.processes)]
        subprocess.run([sys.executable, "-m", *launcher, *ranks, *run.program, *argv], check=True)
    else:
        name = run.program[-1] if run.program[0] == "-m" else Path(run.program[0]).stem
        importlib.import_module(name).main(argv)
    *earlier, last = map(json.loads, metrics.read_text().splitlines())
    result = {name: round(last[name], 4) for name in kept if name in last}
    if earlier:
        result["curve"] = [[line[name] for name in _OF_A_CURVE] for line in (*earlier, last)]
    return result


def execute_once(table: Table, run: Run, args: argparse.Namespace) -> None:
    """Skip a run that has a record, or that another process is working on."""
    name = hashlib.sha256(f"{args.records.resolve()} {run.command}".encode()).hexdigest()
    with Path(tempfile.gettempdir(), f"pdopt-{name}.lock").open("w") as lock:
        try:
            fcntl.flock(lock, fcntl.LOCK_EX | fcntl.LOCK_NB)
        except BlockingIOError:
            return
        if run.command in records.read(args.records):
            return
        print(run.command, flush=True)
        flags = ["--data", args.data] if args.data else []
        checkpoints = args.output / "checkpoints" / name[:16]
        if table.resumes:
            flags += ["--checkpoint-dir", str(checkpoints)]
        with tempfile.TemporaryDirectory() as folder:
            result = execute(run, flags, Path(folder, "metrics.jsonl"), table.kept)
        records.append(run.command, run.seed, result, args.records)
        shutil.rmtree(checkpoints, ignore_errors=True)  # Or a rerun would start at the end.


def main() -> None:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawTextHelpFormatter
    )
    add = parser.add_argument
    add("tables", nargs="+", choices=TABLES, metavar="TABLE", help=", ".join(TABLES))
    add("--data", help="for the recipe")
    add("--seeds", type=int, nargs="+", help="in place of the table's")
    add("--only", default="", metavar="REGEX", help="start only the runs whose command matches")
    add("--records", type=Path, default=records.PATH, help="default: benchmarks/records.jsonl")
    add("--output", type=Path, default="results/accuracy", help="default: results/accuracy")
    args = parser.parse_args()
    torch.set_num_threads(1)  # Sums, and so whole runs, depend on the number of threads.
    for name in args.tables:
        table = TABLES[name]._replace(seeds=args.seeds or TABLES[name].seeds)
        for run in table.runs():
            if re.search(args.only, run.command):
                execute_once(table, run, args)
        results = records.read(args.records)
        print(f"\n{accuracy_markdown(name, table, results)}")
        if name in _PICTURES and all(run.command in results for run in table.runs()):
            _PICTURES[name](table, results, args.output / f"{name}.png")


if __name__ == "__main__":
    main()
