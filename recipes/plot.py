"""Compare the metrics files of training runs.

    python -m torch_pdopt.recipes.plot runs/*.jsonl
    python -m torch_pdopt.recipes.plot runs/*.jsonl --metric loss accuracy --against bytes

Runs that differ only in --seed are drawn as their mean, with a band from the least to the largest.
"""

import itertools
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from torch_pdopt.recipes._command import Parser, flag, one_line_errors
from torch_pdopt.recipes._training.report import read_metrics

AXES = {
    "steps": ("step", "step", 1),
    "seconds": ("seconds", "training seconds", 1),
    "bytes": ("bytes_sent", "MB sent per rank", 1e-6),
}
_USUAL_PANELS = [*(("accuracy", axis) for axis in AXES), ("consensus_error", "steps")]
_LOGARITHMIC = ("consensus_error", "stationarity")

Run = list[dict[str, Any]]


def group_by_settings(runs: dict[str, Run]) -> dict[str, list[Run]]:
    """By a label for each group. A file that does not record its settings stays by itself."""
    groups: list[dict[str, Run]] = []
    for name, run in runs.items():
        group = next((each for each in groups if _belongs(run, list(each.values()))), None)
        if group is None:
            groups.append({name: run})
        else:
            group[name] = run
    settings = [_settings(next(iter(group.values()))) for group in groups]
    labelled = {}
    for group, own in zip(groups, settings, strict=True):
        label = _label(own, settings) if len(group) > 1 else ""
        if not label or label in labelled or label in runs.keys() - group.keys():
            label = next(iter(group))  # The runs' names differ, and no other label takes one.
        labelled[label] = list(group.values())
    return labelled


def _settings(run: Run) -> dict[str, str]:
    last = run[-1]
    return {**last["run"], "ranks": str(last["world_size"])} if "run" in last else {}


def _belongs(run: Run, group: list[Run]) -> bool:
    if not _settings(run) or _settings(run) != _settings(group[0]):
        return False
    return all(other[-1]["seed"] != run[-1]["seed"] for other in group)


def _label(own: dict[str, str], everyones: list[dict[str, str]]) -> str:
    """The optimizer, and what sets the group apart from others with that optimizer."""
    alike = [other for other in everyones if other.get("optimizer") == own["optimizer"]]
    differing = [name for name in own if any(other.get(name) != own[name] for other in alike)]
    flags = (f"{flag(name)} {own[name]}" for name in differing)
    return " ".join([own["optimizer"].rpartition(":")[2], *flags])


def columns(group: list[Run], name: str) -> np.ndarray:
    """A row for each run, at the steps that all of them have reached."""
    steps = set.intersection(*({record["step"] for record in run} for run in group))
    return np.array([[r.get(name, np.nan) for r in run if r["step"] in steps] for run in group])


def draw(axes: Axes, groups: dict[str, list[Run]], metric: str, axis: str) -> None:
    key, axis_label, scale = AXES[axis]
    for number, (label, group) in enumerate(groups.items()):
        x = scale * columns(group, key).mean(0)
        values = columns(group, metric)
        axes.plot(x, values.mean(0), ".-", color=f"C{number}", label=label)
        axes.fill_between(x, values.min(0), values.max(0), color=f"C{number}", alpha=0.2, lw=0)
    axes.set(xlabel=axis_label, ylabel=metric.replace("_", " "))
    has_positive = any((columns(group, metric) > 0).any() for group in groups.values())
    if metric in _LOGARITHMIC and has_positive:
        axes.set_yscale("log", nonpositive="mask")


def draw_worst_rank(axes: Axes, groups: dict[str, list[Run]], axis: str) -> None:
    key, _, scale = AXES[axis]
    for number, group in enumerate(groups.values()):
        worst = columns(group, "worst_accuracy").mean(0)
        axes.plot(scale * columns(group, key).mean(0), worst, ":", color=f"C{number}")
    axes.set(ylabel="test accuracy (dotted: worst rank)")


def table(groups: dict[str, list[Run]], metrics: list[str]) -> str:
    """The final values: their mean, and in brackets their range over the seeds."""

    def cell(group: list[Run], name: str, scale: float = 1) -> str:
        final = scale * columns(group, name)[:, -1]
        spread = f" ({final.min():.4g} to {final.max():.4g})" if np.ptp(final) > 0 else ""
        return f"{final.mean():.4g}{spread}"

    rows = [["run", "seeds", *metrics, "steps", "seconds", "MB sent"]]
    for label, group in groups.items():
        costs = (cell(group, key, scale) for key, _, scale in AXES.values())
        rows.append([label, str(len(group)), *(cell(group, name) for name in metrics), *costs])
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    return "\n".join("  ".join(map(str.ljust, row, widths)).rstrip() for row in rows)


def _read(paths: list[Path], metrics: list[str]) -> dict[str, list[Run]]:
    are_stems_distinct = len({path.stem for path in paths}) == len(paths)
    runs = {path.stem if are_stems_distinct else str(path): read_metrics(path) for path in paths}
    records = [run[-1] for run in runs.values()]
    known = {name for r in records for name, value in r.items() if isinstance(value, int | float)}
    for name in metrics:
        if name not in known:
            raise ValueError(f"no file has the metric {name}; they have {', '.join(sorted(known))}")
    groups = group_by_settings(runs)
    for label, group in groups.items():
        if not columns(group, "step").size:
            raise ValueError(f"the runs of {label} have no evaluated step in common")
    return groups


def main(argv: Sequence[str] | None = None) -> None:
    parser = Parser("plot", __doc__)
    add = parser.add_argument
    add("files", nargs="+", type=Path, metavar="FILE", help="written by --metrics")
    add("--metric", nargs="+", metavar="NAME", help="any fields of the files, such as loss")
    add("--against", nargs="+", choices=AXES, help="the horizontal axes; with --metric, steps")
    add("--output", type=Path, default="comparison.png", help="the picture")
    args = parser.parse_args(argv)
    panels = _USUAL_PANELS
    if args.metric or args.against:
        panels = list(itertools.product(args.metric or ["accuracy"], args.against or ["steps"]))
    metrics = args.metric or ["accuracy", "worst_accuracy"]
    with one_line_errors(ValueError, OSError):
        groups = _read(args.files, metrics)

    width = min(len(panels), 2)
    height = -(-len(panels) // width)
    figure = Figure(figsize=(5 * width, 3.5 * height), layout="constrained")
    for place, (metric, axis) in enumerate(panels, start=1):
        axes = figure.add_subplot(height, width, place)
        draw(axes, groups, metric, axis)
        if metric == "accuracy" and not args.metric:
            draw_worst_rank(axes, groups, axis)
    figure.axes[0].legend()
    print(table(groups, metrics))
    with one_line_errors(ValueError, OSError):
        args.output.parent.mkdir(parents=True, exist_ok=True)
        figure.savefig(args.output, dpi=90)
    print(f"wrote {args.output}")


if __name__ == "__main__":
    main()
