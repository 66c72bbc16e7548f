"""Pictures of what the benchmarks measured."""

import json
import statistics
from collections.abc import Mapping
from pathlib import Path

from matplotlib import colormaps
from matplotlib.figure import Figure
from matplotlib.ticker import LogLocator

from harness.records import Result
from harness.table import Table
from harness.timing_rows import on_first_link


def step_times(directory: Path, links: list[str]) -> None:
    figure = Figure(figsize=(3 + 2.8 * len(links), 4), layout="constrained")
    for link, axes in zip(
        links, figure.subplots(1, len(links), sharey=True, squeeze=False)[0], strict=True
    ):
        rows = json.loads((directory / f"network-{link}.json").read_text())["steps"]
        medians = [statistics.median(row["ms"]) for row in rows.values()]
        spread = [
            (m - min(r["ms"]), max(r["ms"]) - m)
            for m, r in zip(medians, rows.values(), strict=True)
        ]
        colors = ["tab:blue" if "counted_mb" in row else "tab:gray" for row in rows.values()]
        bars = axes.barh(list(rows), medians, xerr=list(zip(*spread, strict=True)), color=colors)
        axes.bar_label(bars, fmt="%.0f", padding=3)
        axes.set(title=link, xlabel="ms per step")
        axes.margins(x=0.18)
    figure.axes[0].invert_yaxis()
    figure.savefig(directory / "network.png", dpi=100)


def race(directory: Path) -> None:
    figure = Figure(figsize=(7, 2.9), layout="constrained")
    axes = figure.subplots()
    rows = json.loads((directory / "network-100mbit.json").read_text())["race"]
    families = ["PairwiseSGD", "DDP, PowerSGD rank 4", "DDP"]
    for color, family in enumerate(families):
        for name, style in ((family, "-"), (f"{family}, centering", ":")):
            if name in rows:
                seconds, accuracies = zip(*rows[name]["curve"], strict=True)
                label = f"{name}: {seconds[-1]:.1f} s"
                axes.plot(
                    seconds, [100 * a for a in accuracies], style, color=f"C{color}", label=label
                )
    axes.axhline(97, color="gray", linewidth=0.5)
    axes.set(xlabel="seconds of training", ylabel="worst rank's test accuracy, %", ylim=(88, 98))
    axes.set_title("Label-skewed MNIST on four CPU ranks at 100 Mbit/s", fontsize="medium")
    axes.set_xlim(left=0)
    axes.legend(fontsize="small", loc="lower right", title="Time to 97 %")
    figure.savefig(directory / "race.png", dpi=100)


def _save_with_legend(figure: Figure, path: Path) -> None:
    figure.legend(loc="outside right center", fontsize="small")
    path.parent.mkdir(parents=True, exist_ok=True)
    figure.savefig(path, dpi=100)


def accuracy_against_bytes(table: Table, results: Mapping[str, Result], path: Path) -> None:
    """A point is a row's mean, and its bar spans the seeds."""
    figure = Figure(figsize=(8.5, 4), layout="constrained")
    axes = figure.subplots()
    (column,) = table.columns
    for number, row in enumerate(table.rows):
        scores = table.scores(results, row, column)
        mean = statistics.mean(scores)
        sent = table.megabytes(results, row)
        spread = [[mean - min(scores)], [max(scores) - mean]]
        style = ("s" if row.startswith("DDP") else "o", colormaps["tab20"](number))
        label = row.replace("`", "")
        axes.errorbar([sent or 0], [mean], spread, fmt=style[0], c=style[1], capsize=3, label=label)
    axes.set(xscale="log", xlabel="MB sent per rank", ylabel="worst rank's test accuracy, %")
    axes.set_xticks([20, 50, 100, 200], ["20", "50", "100", "200"])
    axes.minorticks_off()
    axes.set_title("Skewed CIFAR-10 on 4 ranks; a bar spans two seeds", fontsize="medium")
    _save_with_legend(figure, path)


def learning_curves(
    table: Table,
    results: Mapping[str, Result],
    path: Path,
    title: str,
    span: tuple[int, int],
    baseline: str,
) -> None:
    """Each row's accuracy within ``span``, against steps and bytes. ``baseline`` is dashed."""
    figure = Figure(figsize=(8.5, 3.2), layout="constrained")
    by_steps, by_bytes = figure.subplots(1, 2, sharey=True)
    (column,) = table.columns
    for row in table.rows:
        (run,) = table.runs_of(row, column)
        steps, sent, accuracies = zip(*results[run.command]["curve"], strict=True)
        percent = [100 * accuracy for accuracy in accuracies]
        style = "k--" if row == baseline else "-"
        by_steps.plot(steps, percent, style, label=row.replace("`", ""))
        by_bytes.plot([count / 1e6 for count in sent], percent, style)
    by_steps.set(xlabel="step", ylabel="worst rank's test accuracy, %", ylim=span)
    by_bytes.set(xlabel="MB sent per rank", xscale="log")
    by_bytes.xaxis.set_major_locator(LogLocator(subs=(1, 3)))
    by_bytes.xaxis.set_major_formatter("{x:g}")
    by_bytes.minorticks_off()
    figure.suptitle(title, fontsize="medium")
    _save_with_legend(figure, path)


def time_to_accuracy(table: Table, results: Mapping[str, Result], path: Path) -> None:
    """Each row's curve, with its steps multiplied by their measured time. DDP is dashed."""
    timed = on_first_link("resnet", results)
    figure = Figure(figsize=(8.5, 3.6), layout="constrained")
    axes = figure.subplots()
    (column,) = table.columns
    for number, row in enumerate(row for row in table.rows if row in timed):
        seconds = timed[row]["ms"] / 1e3
        (run,) = table.runs_of(row, column)
        steps, _, accuracies = zip(*results[run.command]["curve"], strict=True)
        axes.plot(
            [step * seconds / 60 for step in steps],
            [100 * accuracy for accuracy in accuracies],
            "--" if row.startswith("DDP") else "-",
            color=colormaps["tab20"](2 * number % 19),
            label=row.replace("`", ""),
        )
    axes.set(xlabel="minutes of training", ylabel="worst rank's test accuracy, %")
    axes.set_xlim(left=0)
    axes.set_title("ResNet-20 on CIFAR-10, with 8 CPU ranks at 10 Mbit/s", fontsize="medium")
    _save_with_legend(figure, path)
