"""Run the rows of a table in docs/results.md, and print it. Runs that are done are skipped.

python benchmarks/accuracy.py llama
python benchmarks/accuracy.py cifar --data DIR
"""

import argparse
import importlib
import json
import re
import statistics
import subprocess
import sys
from collections.abc import Callable
from pathlib import Path
from typing import Any, NamedTuple

import diloco
import plots

Record = dict[str, Any]


def _worst_loss(record: Record) -> float:
    return record["worst_test_loss"]


def _worst_accuracy(record: Record) -> float:
    return 100 * record["worst_accuracy"]


class Table(NamedTuple):
    """A cell is the mean over the seeds of a run with the common, row's and column's flags.

    A row with a ``--seed`` of its own has only that run.
    """

    recipe: str
    common: str
    rows: dict[str, str]
    seeds: list[int]
    columns: dict[str, str]
    score: Callable[[Record], float] = _worst_accuracy


_ACCURACY = {"Worst rank, %": ""}
_CIFAR = "--image-size 16 --epochs 10"
_RING = "--optimizer pairwise-sgd --tuned"
_ALL = f"{_RING} --topology all"
_PAPERS = {
    "`SPPDM`": "--optimizer sppdm --tuned",
    "`CompressedPD`": "--optimizer compressed-pd --tuned",
    "`ProxGPDA`": "--optimizer prox-gpda --tuned",
}
_TEXT = "--simulate 8 --steps 600 --eval-every 600 --lr 0.006"
_LLAMA = f"{_TEXT} --model llama --compile-model"
_ADAMW = {"All-reduce AdamW": "--optimizer ddp-adamw"}
_ADAMW_RINGS = {"Ring": "", "Ring, `deflation=8`": "--deflation 8"}
_LOSS = {"Worst rank's loss": ""}
TABLES = {
    "cifar": Table(
        "cifar",
        f"--simulate 8 {_CIFAR} --eval-every 1950",
        {
            "All-reduce, plain": "--optimizer ddp --norm group --seed 1",
            "All-reduce": "--optimizer ddp --tuned",
            "PowerSGD": "--optimizer powersgd --tuned --deflation 16 --seed 1",
            "Ring": f"{_RING} --seed 1",
            '`topology="all"`': _ALL,
            '`topology="all"`, `interval=2`': f"{_ALL} --interval 2",
            **_PAPERS,
        },
        [1, 2],
        _ACCURACY,
    ),
    "cifar-32": Table(
        "cifar",
        f"--simulate 32 --model small {_CIFAR} --eval-every 480",
        {"All-reduce": "--optimizer ddp --tuned", "Ring": _RING, '`topology="all"`': _ALL},
        [1],
        _ACCURACY,
    ),
    "mnist": Table(
        "mnist",
        "--simulate 10 --epochs 4 --eval-every 9999",
        {
            "All-reduce": "--optimizer ddp --tuned",
            "Ring": _RING,
            **_PAPERS,
            "Plain gossip": "--optimizer dsgd",
        },
        [1],
        _ACCURACY,
    ),
    "zone": Table(
        "mnist",
        "--simulate 4 --epochs 4 --eval-every 9999 --tuned",
        {"`ZONEM`": "--optimizer zone-m", "`ZONES`": "--optimizer zone-s"},
        [1],
        _ACCURACY,
    ),
    "llama": Table(
        "language",
        f"{_LLAMA} --partition source",
        {
            **_ADAMW,
            "PowerSGD": "--optimizer powersgd-adamw --seed 1",
            "DiLoCo, every 10 steps": "--optimizer diloco --interval 10 --dual 0.2 --seed 1",
            **_ADAMW_RINGS,
            '`topology="all"`': "--topology all",
        },
        [1, 2, 3],
        _LOSS,
        _worst_loss,
    ),
    "gpt2": Table(
        "language",
        f"{_TEXT} --model gpt2 --partition source",
        _ADAMW | _ADAMW_RINGS,
        [2, 3],  # the first helped to shape the rule
        {f"Loss at lr {lr}": f"--lr {lr}" for lr in (0.003, 0.006)},
        _worst_loss,
    ),
    "llama-32": Table(
        "language",
        f"{_LLAMA} --partition iid",
        {**_ADAMW, "Ring": "--seed 1", '`topology="all"`': "--topology all"},
        [1, 2, 3],
        {"Loss on 8 ranks": "", "Loss on 32 ranks": "--simulate 32 --batch-size 1"},
        _worst_loss,
    ),
    "llama-hundredth": Table(
        "language",
        f"{_LLAMA} --partition iid",
        {
            "DiLoCo, outer rate 0.7": "--optimizer diloco --interval 100",
            "DiLoCo, outer rate 0.3": "--optimizer diloco --interval 100 --dual 0.3",
            "Ring, `interval=25`": "--interval 25",
            '`topology="all"`, `interval=75`': "--topology all --interval 75",
        },
        [1],
        _LOSS,
        _worst_loss,
    ),
}


def merged(flags: str) -> dict[str, str]:
    """The last value of each flag, so that tables can share a run."""
    last = dict(re.findall(r"--([a-z-]+) ?((?!--)\S*)", flags))
    if (last.get("optimizer"), last.get("partition")) == ("ddp-adamw", "iid"):
        # On mixed text, all-reduce is one process with everyone's batch, which is quicker.
        batch = int(last["simulate"]) * int(last.get("batch-size", 4))
        last |= {"simulate": "1", "batch-size": str(batch)}
    return dict(sorted(last.items()))


def run(recipe: str, flags: dict[str, str], data: list[str], metrics: Path) -> None:
    # torch's PowerSGD hook needs real processes.
    ranks = flags.pop("simulate") if "powersgd" in flags.get("optimizer", "") else None
    is_diloco = flags.get("optimizer") == "diloco"
    partial = metrics.with_suffix(".partial")
    argv = [word for name in flags for word in (f"--{name}", flags[name]) if word]
    argv += [*data, "--metrics", str(partial)]
    module = f"torch_pdopt.recipes.{recipe}"
    if ranks:
        launcher = ["torch.distributed.run", "--standalone", "--local-addr", "127.0.0.1"]
        command = [sys.executable, "-m", *launcher, "--nproc-per-node", ranks, "-m", module]
        subprocess.run([*command, *argv], check=True)
    else:
        (diloco if is_diloco else importlib.import_module(module)).main(argv)
    partial.rename(metrics)


def cell(table: Table, flags: str, args: argparse.Namespace) -> list[Record]:
    records = {}
    for seed in args.seeds or table.seeds:
        own = merged(f"--seed {seed} {table.common} {flags}")
        path = args.output / f"{table.recipe} {' '.join(map('='.join, own.items()))}.jsonl"
        if not path.exists() and re.search(args.only, path.name):
            run(table.recipe, own, ["--data", args.data] if args.data else [], path)
        if path.exists():
            records[path] = json.loads(path.read_text().splitlines()[-1])
    return list(records.values())


def tabulate(table: Table, args: argparse.Namespace) -> dict[str, tuple[float, float]]:
    """Print the table, and return each row's megabytes and score in the first column."""
    headings = ["Method", *table.columns, "MB sent per rank", "Seeds"]
    lines, points = [f"| {' | '.join(headings)} |", "|---" * len(headings) + "|"], {}
    digits = 1 if table.score is _worst_accuracy else 2
    for name, row in table.rows.items():
        cells = [cell(table, f"{row} {column}", args) for column in table.columns.values()]
        if not all(cells):
            lines.append(f"| {name} |{' not run |' * (len(headings) - 1)}")
            continue
        scores = [statistics.mean(map(table.score, records)) for records in cells]
        sent = cells[0][0]["bytes_sent"] / 1e6
        texts = [f"{score:.{digits}f}" for score in scores]
        texts.append(f"{sent:,.{int(sent < 100)}f}" if sent else "not counted")
        lines.append(f"| {name} | {' | '.join(texts)} | {min(map(len, cells))} |")
        points[name] = sent, scores[0]
    print("", *lines, sep="\n")
    return points


def main() -> None:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawTextHelpFormatter
    )
    add = parser.add_argument
    add("tables", nargs="+", choices=TABLES, metavar="TABLE", help=", ".join(TABLES))
    add("--data", help="for the recipe")
    add("--seeds", type=int, nargs="+", help="in place of the table's")
    add("--only", default="", metavar="REGEX", help="start only the runs whose file name matches")
    add("--output", type=Path, default="results/accuracy", help="default: results/accuracy")
    args = parser.parse_args()
    for name in args.tables:
        points = tabulate(TABLES[name], args)
        if name == "cifar" and points:
            plots.accuracy_against_bytes(points, args.output / "cifar.png")


if __name__ == "__main__":
    main()
