"""Compare the metrics files of training runs.

    python -m torch_pdopt.recipes.plot runs/mnist-ddp.jsonl runs/mnist-pairwise-sgd.jsonl

Solid lines are the mean model, and dotted lines the worst rank.
"""

from collections.abc import Sequence
from pathlib import Path

from matplotlib.figure import Figure
from torch_pdopt.recipes._command import Parser, one_line_errors
from torch_pdopt.recipes._training.report import read_metrics

AXES = {
    "step": ("step", 1),
    "seconds": ("training seconds", 1),
    "bytes_sent": ("MB sent per rank", 1e-6),
}


def main(argv: Sequence[str] | None = None) -> None:
    parser = Parser("plot", __doc__)
    parser.add_argument("files", nargs="+", type=Path, metavar="FILE", help="written by --metrics")
    parser.add_argument("--output", type=Path, default="comparison.png", help="the picture")
    args = parser.parse_args(argv)
    distinct = len({path.stem for path in args.files}) == len(args.files)
    with one_line_errors(ValueError, OSError):
        runs = {path.stem if distinct else str(path): read_metrics(path) for path in args.files}

    figure = Figure(figsize=(10, 7), layout="constrained")
    *accuracy_axes, disagreement_axes = figure.subplots(2, 2).flat
    for number, (name, records) in enumerate(runs.items()):
        column, color = (
            {key: [record[key] for record in records] for key in records[0]},
            f"C{number}",
        )
        for axes, (key, (label, scale)) in zip(accuracy_axes, AXES.items(), strict=True):
            x = [value * scale for value in column[key]]
            axes.plot(x, column["accuracy"], ".-", color=color, label=name)
            axes.plot(x, column["worst_accuracy"], ":", color=color)
            axes.set(xlabel=label, ylabel="test accuracy (dotted: worst rank)")
        if any(column["consensus_error"]):
            disagreement_axes.semilogy(column["step"], column["consensus_error"], ".-", color=color)
        last = records[-1]
        print(
            f"{name}: accuracy {last['accuracy']:.2%}, worst rank {last['worst_accuracy']:.2%}, "
            f"{last['step']:.0f} steps, {last['seconds']:.0f} s, {last['bytes_sent'] / 1e6:.1f} MB"
        )
    disagreement_axes.set(xlabel="step", ylabel="disagreement")
    accuracy_axes[0].legend()
    with one_line_errors(ValueError, OSError):
        args.output.parent.mkdir(parents=True, exist_ok=True)
        figure.savefig(args.output, dpi=90)
    print(f"wrote {args.output}")


if __name__ == "__main__":
    main()
