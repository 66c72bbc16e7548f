"""The manual's tables are what ``benchmarks/records.jsonl`` gives."""

import argparse
import importlib
from pathlib import Path

import pytest
from support.launch import ROOT
from torch_pdopt.recipes._training.loop import Run


@pytest.fixture
def benchmarks(monkeypatch):
    monkeypatch.syspath_prepend(ROOT / "benchmarks")
    records, timings = map(importlib.import_module, ("harness.records", "harness.timing_rows"))
    return records.read(), timings


def test_every_table_of_measurements_agrees_with_the_records(benchmarks):
    results, timings = benchmarks
    alone = timings.TIMINGS.keys() - timings.BESIDE_ACCURACY
    tables = {f"{name} times": timings.timing_markdown(name, results) for name in alone}
    for name, table in timings.TABLES.items():
        tables[name] = timings.accuracy_markdown(name, table, results)
    for name, table in tables.items():
        assert "not run" not in table, name
        page = ROOT / ("README.md" if name == "resnet" else "docs/results.md")
        assert name.endswith("-tuning") or f"\n{table}\n\n" in page.read_text(), name


@pytest.mark.slow
@pytest.mark.usefixtures("benchmarks", "sandbox", "idx")
def test_an_interrupted_run_continues_to_the_same_record(monkeypatch):
    accuracy = importlib.import_module("accuracy")
    flags = "--simulate 2 --hidden 8 4 --steps 9 --eval-every 3 --checkpoint-every 3"
    columns = {"Score": ""}
    table = accuracy.Table("-m torch_pdopt.recipes.mnist", flags, {"A": ""}, [1], columns, "loss")
    (run,) = table.runs()
    train_step = Run.train_step
    steps = []

    def record_in(name, fails_at=None):
        def counted(self):
            if self.schedule.step == fails_at:
                raise MemoryError
            steps.append(self.schedule.step)
            train_step(self)

        steps.clear()
        monkeypatch.setattr(Run, "train_step", counted)
        args = argparse.Namespace(records=Path(name), data=None, output=Path("output"))
        accuracy.execute_once(table._replace(resumes=True), run, args)
        return accuracy.records.read(args.records)[run.command]

    straight = record_in("straight.jsonl")
    with pytest.raises(MemoryError):
        record_in("resumed.jsonl", fails_at=8)
    assert record_in("resumed.jsonl") == straight
    assert set(steps) == {6, 7, 8}
    assert not list(Path("output/checkpoints").iterdir())
