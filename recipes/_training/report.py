"""Rank 0's output: a progress bar, JSON lines and, if asked, TensorBoard."""

import argparse
import importlib
import json
import os
import sys
from pathlib import Path
from typing import Any

from tqdm import tqdm

FIELDS = ("step", "seconds", "bytes_sent", "loss", "accuracy", "worst_accuracy", "consensus_error")


def read_metrics(path: Path) -> list[dict[str, Any]]:
    """The records of a metrics file, which may still be being written."""
    data = path.read_bytes()
    *lines, unfinished = data.decode(json.detect_encoding(data), errors="replace").split("\n")
    if unfinished.rstrip().endswith("}"):
        lines.append(unfinished)
    records = []
    for number, line in enumerate(lines, start=1):
        try:
            if line.strip():
                record = json.loads(line)
                records.append({**record, **{name: float(record[name]) for name in FIELDS}})
        except (ValueError, KeyError, TypeError):
            raise ValueError(
                f"{path}, line {number}, is not a metrics record; give a file written by --metrics"
            ) from None
    if not records:
        raise ValueError(f"{path} holds no records; give a file written by --metrics")
    return records


def _metrics_path(args: argparse.Namespace) -> Path:
    optimizer = args.optimizer.rpartition(":")[2]
    return args.metrics or Path("runs") / f"{args.recipe}-{optimizer}.jsonl"


def require_writable(directory: Path, flag: str) -> None:
    existing = next(path for path in (directory, *directory.absolute().parents) if path.exists())
    if not existing.is_dir() or not os.access(existing, os.W_OK):
        raise ValueError(f"{flag}: {existing} is not a directory that can be written to")


def check(args: argparse.Namespace) -> None:
    """Refuse what would fail later, without touching anything."""
    path = _metrics_path(args)
    if path.exists():
        path.open("a").close()
    else:
        require_writable(path.parent, "--metrics")
    if args.tensorboard:
        require_writable(args.tensorboard, "--tensorboard")
        try:
            importlib.import_module("torch.utils.tensorboard")
        except ImportError:
            raise ValueError("--tensorboard needs it installed: pip install tensorboard") from None


class Report:
    """``history`` holds the records up to the step that the run resumes from.

    An earlier run's metrics file stays until this run has a record to put in its place.
    """

    def __init__(
        self, args: argparse.Namespace, start: int, total: int, history: list[dict[str, Any]]
    ) -> None:
        self._path = _metrics_path(args)
        self._is_ours = False
        if history:
            self._add(history)
        elif self._path.is_file() and self._path.stat().st_size:
            print(f"this run will replace {self._path}", file=sys.stderr, flush=True)
        self._board = None
        if args.tensorboard:
            from torch.utils.tensorboard import SummaryWriter

            self._board = SummaryWriter(args.tensorboard, purge_step=start + 1)
        self._bar = tqdm(total=total, initial=start, unit="step", disable=None)

    def tick(self) -> None:
        self._bar.update()

    def _add(self, records: list[dict[str, Any]]) -> None:
        self._path.parent.mkdir(parents=True, exist_ok=True)
        with self._path.open("a" if self._is_ours else "w") as file:
            file.writelines(json.dumps(record) + "\n" for record in records)
        self._is_ours = True

    def write(self, record: dict[str, Any]) -> None:
        self._add([record])
        since = record["steps_since_round"]
        between = (
            f"; the ranks' own models are {since} steps past their last round" if since else ""
        )
        regularity = ""
        if record["penalty"]:
            regularity = f"objective {record['objective']:.4f}, {record['zeros']:.1%} zeros, "
        if "stationarity" in record:
            regularity += f"gap {record['stationarity']:.2g}, "
        self._bar.write(
            f"step {record['step']}: loss {record['loss']:.4f}, accuracy {record['accuracy']:.2%} "
            f"(worst rank {record['worst_accuracy']:.2%}), "
            f"test loss {record['test_loss']:.3f} (worst {record['worst_test_loss']:.3f}), "
            f"{regularity}{record['bytes_sent'] / 1e6:.1f} MB sent{between}"
        )
        if self._board is not None:
            for name in record.keys() - {"step", "seed", "run"}:
                self._board.add_scalar(name, record[name], record["step"])

    def close(self) -> None:
        self._bar.close()
        if self._board is not None:
            self._board.close()
