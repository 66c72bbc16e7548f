"""Reproduce the papers' experiments; write the numbers as JSON and the curves as PNG.

python -m torch_pdopt.recipes.reproduce zone-m subspace
python -m torch_pdopt.recipes.reproduce all --paper-size
"""

import argparse
import json
import time
from collections.abc import Sequence
from dataclasses import asdict
from importlib import import_module
from pathlib import Path

import torch
from matplotlib.figure import Figure
from torch_pdopt.recipes._command import Parser, one_line_errors
from torch_pdopt.recipes._experiments.harness import Result

NAMES = (
    "truncated-regression",
    "compressed-least-squares",
    "graph-constants",
    "logistic",
    "dictionary",
    "noisy-covariates",
    "sparse-pca",
    "subspace",
    "partial-consensus",
    "zone-m",
    "zone-s",
    "mnist-network",
    "resnet18",
)
EXPERIMENTS = {
    name: import_module(f"torch_pdopt.recipes._experiments.{name.replace('-', '_')}")
    for name in NAMES
}


def is_count(values: list[float]) -> bool:
    """Whether there are zeros, which a logarithmic axis would hide, and no need for one."""
    smallest = min(filter(None, values), default=1)
    return 0 in values and max(values) < 1e4 * smallest


def draw(result: Result, path: Path) -> None:
    """One column for each setting, and one row for each metric."""
    first = next(iter(next(iter(result.panels.values())).values()))
    metrics = [name for name in first if name != "step"]
    rows, columns = len(metrics), len(result.panels)
    shape = (rows, columns) if columns > 1 else (1, rows)
    figure = Figure(figsize=(4.6 * shape[1], 3.3 * shape[0]), layout="constrained")
    grid = figure.subplots(*shape, squeeze=False).reshape(rows, columns)
    for column, (title, methods) in enumerate(result.panels.items()):
        for axes, metric in zip(grid[:, column], metrics, strict=True):
            for method, curves in methods.items():
                axes.plot(curves["step"], curves[metric], label=method)
            values = [value for curves in methods.values() for value in curves[metric]]
            axes.set(title=title, xlabel=result.x_label, ylabel=metric)
            axes.set_yscale("linear" if is_count(values) else "log")
        grid[0, column].legend(fontsize="small")
    figure.savefig(path, dpi=90)


def reproduce(name: str, args: argparse.Namespace) -> None:
    print(f"\n{name}: {summary(name)}", flush=True)
    torch.manual_seed(args.seed)
    started = time.perf_counter()
    result: Result = EXPERIMENTS[name].run(args)
    seconds = time.perf_counter() - started
    for row, figures in result.table.items():
        print(
            f"  {row}: " + ", ".join(f"{metric} {value:.6g}" for metric, value in figures.items())
        )
    numbers = {
        "paper_size": args.paper_size,
        "seed": args.seed,
        "seconds": seconds,
        **asdict(result),
    }
    (args.output / f"{name}.json").write_text(json.dumps(numbers))
    if result.panels:
        draw(result, args.output / f"{name}.png")
    print(f"  took {seconds:.0f} s; wrote {args.output / name}.*", flush=True)


def summary(name: str) -> str:
    return (EXPERIMENTS[name].__doc__ or "").splitlines()[0]


def main(argv: Sequence[str] | None = None) -> None:
    listing = "\n".join(f"  {name:26}{summary(name)}" for name in NAMES)
    parser = Parser("reproduce", f"{__doc__}\nexperiments:\n{listing}")
    add = parser.add_argument
    add("names", nargs="+", choices=[*NAMES, "all"], metavar="NAME", help="an experiment, or all")
    add("--paper-size", action="store_true", help="minutes each; without it, a quick small run")
    add(
        "--data",
        type=Path,
        default="data",
        metavar="DIR",
        help="where MNIST or CIFAR-10 is or will go",
    )
    add("--output", type=Path, default="results", metavar="DIR", help="where to write")
    add("--seed", type=int, default=0, help="for the generated problems")
    args = parser.parse_args(argv)
    names = list(args.names)
    if "all" in names:
        names = [name for name in NAMES if name != "resnet18" or torch.cuda.is_available()]
        if "resnet18" not in names:
            print("leaving out resnet18, as there is no GPU; name it to run it all the same")
    with one_line_errors(OSError):
        args.output.mkdir(parents=True, exist_ok=True)
        for name in names:
            reproduce(name, args)


if __name__ == "__main__":
    main()
