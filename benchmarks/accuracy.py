"""Run the rows of a table in docs/results.md, and print it. Runs that are done are skipped.

python benchmarks/accuracy.py language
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

Record = dict[str, Any]


class Table(NamedTuple):
    """A cell is the mean over the seeds of a run with the common, row's and column's flags."""

    recipe: str
    common: str
    rows: dict[str, str]
    columns: dict[str, str]
    seeds: list[int]
    score: Callable[[Record], float] = lambda record: record["worst_test_loss"]


def _worst_accuracy(record: Record) -> float:
    return 100 * record["worst_accuracy"]


_TEXT = "--simulate 8 --steps 600 --eval-every 600"
_LLAMA = f"{_TEXT} --model llama --compile-model"
_RATES = {f"lr {lr}": f"--lr {lr}" for lr in (0.003, 0.006)}
_ADAMW = {"AdamW, all-reduce": "--optimizer ddp-adamw"}
_RING = {"Ring": "", "Ring, `deflation=8`": "--deflation 8"}
_SPLITS = {
    f"{split}, {rate}": f"--partition {partition} {flag}"
    for split, partition in (("Mixed", "iid"), ("By source", "source"))
    for rate, flag in _RATES.items()
}
_IMAGES = "--image-size 16 --epochs 10 --eval-every 1950 --tuned"
_ALL = "--optimizer pairwise-sgd --topology all"
TABLES = {
    "gpt2": Table("language", f"{_TEXT} --model gpt2", _ADAMW | _RING, _SPLITS, [1, 2, 3]),
    "llama": Table("language", _LLAMA, _ADAMW | _RING, _SPLITS, [1, 2, 3]),
    "language": Table(
        "language",
        _LLAMA,
        {
            **_ADAMW,
            "The same, deflated": "--optimizer ddp-adamw --centering 0.95 --deflation 8",
            "PowerSGD": "--optimizer powersgd-adamw",
            "DiLoCo, every 10 steps, outer rate 0.7": "--optimizer diloco --interval 10",
            "The same, outer rate 0.2": "--optimizer diloco --interval 10 --dual 0.2",
            **_RING,
            '`topology="all"`': "--topology all",
        },
        {rate: f"--partition source {flag}" for rate, flag in _RATES.items()},
        [1],
    ),
    "language-ranks": Table(
        "language",
        f"{_LLAMA} --partition iid --lr 0.006",
        {**_ADAMW, "Ring": ""},
        {"8 ranks": "", "32 ranks": "--simulate 32 --batch-size 1"},
        [1],
    ),
    "language-long": Table(
        "language",
        f"{_LLAMA} --partition iid --lr 0.006",
        {**_ADAMW, "Ring": ""},
        {"1,800 steps": "--steps 1800 --eval-every 1800"},
        [1],
    ),
    "zone": Table(
        "mnist",
        "--simulate 4 --epochs 4 --eval-every 9999 --tuned",
        {"`ZONEM`": "--optimizer zone-m", "`ZONES`": "--optimizer zone-s"},
        {"Worst rank, %": ""},
        [1],
        _worst_accuracy,
    ),
    "cifar-all": Table(
        "cifar",
        f"--simulate 8 {_IMAGES}",
        {
            "All-reduce, deflated": "--optimizer ddp",
            "PowerSGD, deflated": "--optimizer powersgd --deflation 16",
            '`topology="all"`': _ALL,
            '`topology="all"`, `interval=2`': f"{_ALL} --interval 2",
        },
        {"Seed 1": "--seed 1", "Seed 2": "--seed 2"},
        [1],
        _worst_accuracy,
    ),
    "cifar-32": Table(
        "cifar",
        "--simulate 32 --model small --image-size 16 --epochs 10 --eval-every 480 --tuned",
        {"All-reduce, deflated": "--optimizer ddp", '`topology="all"`': _ALL},
        {"Worst rank, %": ""},
        [1],
        _worst_accuracy,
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
    records = []
    for seed in args.seeds or table.seeds:
        own = merged(f"--seed {seed} {table.common} {flags}")
        path = args.output / f"{table.recipe} {' '.join(map('='.join, own.items()))}.jsonl"
        if not path.exists() and re.search(args.only, path.name):
            run(table.recipe, own, ["--data", args.data] if args.data else [], path)
        if path.exists():
            records.append(json.loads(path.read_text().splitlines()[-1]))
    return records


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
    for table in map(TABLES.__getitem__, args.tables):
        lines = [f"| Method | {' | '.join(table.columns)} | MB sent per rank |"]
        lines.append("|---" * (len(table.columns) + 2) + "|")
        for name, row in table.rows.items():
            cells = [cell(table, f"{row} {column}", args) for column in table.columns.values()]
            digits = 1 if table.score is _worst_accuracy else 2
            texts = [
                f"{statistics.mean(map(table.score, each)):.{digits}f}" if each else "not run"
                for each in cells
            ]
            sent = max((each[0]["bytes_sent"] for each in cells if each), default=0) / 1e6
            texts.append(f"{sent:,.1f}" if sent else "not measured")
            lines.append(f"| {name} | {' | '.join(texts)} |")
        print("", *lines, sep="\n")


if __name__ == "__main__":
    main()
