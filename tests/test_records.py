"""The manual's tables are what ``benchmarks/records.jsonl`` gives."""

import importlib

import pytest
from support.launch import ROOT


@pytest.fixture
def benchmarks(monkeypatch):
    monkeypatch.syspath_prepend(ROOT / "benchmarks")
    records, timings = map(importlib.import_module, ("harness.records", "harness.timing_rows"))
    return records.read(), timings


def test_the_front_page_agrees_with_the_records(benchmarks):
    results, timings = benchmarks
    assert "not run" not in (table := timings.front_page(results))
    assert f"\n{table}\n\n" in (ROOT / "README.md").read_text()


def test_every_table_of_measurements_agrees_with_the_records(benchmarks):
    results, timings = benchmarks
    tables = {name: table.markdown(results) for name, table in timings.TABLES.items()}
    tables |= {f"{name} times": timings.timing_markdown(name, results) for name in timings.TIMINGS}
    page = (ROOT / "docs/results.md").read_text()
    for name, table in tables.items():
        assert "not run" not in table, name
        is_elsewhere = name in ("cifar", "cifar times") or name.endswith("-tuning")
        assert is_elsewhere or f"\n{table}\n" in page, name
