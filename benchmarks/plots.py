"""Pictures of what the benchmarks measured."""

import json
import statistics
from pathlib import Path

from matplotlib.figure import Figure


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


def accuracy_against_bytes(points: dict[str, tuple[float, float]], path: Path) -> None:
    figure = Figure(figsize=(7.5, 4.2), layout="constrained")
    axes = figure.subplots()
    sent = [megabytes for megabytes, _ in points.values()]
    for name, point in points.items():
        is_baseline = name.startswith(("All-reduce", "PowerSGD"))
        axes.plot(*point, "s" if is_baseline else "o", color="gray" if is_baseline else "C0")
        is_crowded = any(1 < other / point[0] < 1.3 for other in sent)  # on its right
        axes.annotate(
            name.replace("`", ""),
            point,
            (-7 if is_crowded else 7, 0),
            textcoords="offset points",
            ha="right" if is_crowded else "left",
            va="center",
            size="small",
        )
    axes.set(xscale="log", xlabel="MB sent per rank", ylabel="worst rank's test accuracy, %")
    axes.set_xticks(ticks := [100, 300, 1000, 3000, 10_000], [f"{tick:,}" for tick in ticks])
    axes.set_xlim(min(sent) / 4.5, 12_000)
    axes.minorticks_off()
    axes.set_title("ResNet-20 on CIFAR-10 with skewed labels, 8 ranks", fontsize="medium")
    figure.savefig(path, dpi=100)
