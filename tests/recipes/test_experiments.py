"""The papers' experiments, at their quick size."""

import json
from pathlib import Path

import numpy as np
import pytest
from PIL import Image
from torch_pdopt.recipes._training import resnets
from torch_pdopt.recipes._training.report import read_metrics

from torch_pdopt._core.overlapped import rules
from torch_pdopt.recipes import reproduce

pytestmark = [pytest.mark.slow, pytest.mark.usefixtures("sandbox")]


def table_of(name, *flags):
    """Each row's first figure."""
    reproduce.main([name, *flags])
    assert name == "graph-constants" or Image.open(f"results/{name}.png").width > 300
    table = json.loads(Path(f"results/{name}.json").read_text())["table"]
    assert all(np.isfinite(value) for row in table.values() for value in row.values())
    return {
        row.split(": ")[-1]: next(iter(figures.values()))
        for row, figures in reversed(table.items())
    }


def disagreement(name, label):
    table = json.loads(Path(f"results/{name}.json").read_text())["table"]
    (figures,) = (table[row] for row in table if row.endswith(label))
    return figures["disagreement"]


CLAIMS = {
    "truncated-regression": lambda t: (
        t["with momentum"] < t["without momentum"] < t["Prox-DGD"] < 5e-4
    ),
    "compressed-least-squares": lambda t: t["Algorithm 1"] < t["Algorithm 2"] < t["CHOCO"],
    "graph-constants": lambda t: t["grid of 9"] == pytest.approx(6),
    "logistic": lambda t: t["Prox-GPDA-IP"] < t["subgradient"] / 100,
    "dictionary": lambda t: t["β = 0.3 r"] < 1 and disagreement("dictionary", "β = 0.3 r") < 0.01,
    "noisy-covariates": lambda t: t["NESTT-E"] < t["SAGA"],
    "sparse-pca": lambda t: t["PProx-PDA-IA"] < 1e-2,
    "subspace": lambda t: max(t.values()) < 0.1,
    "partial-consensus": lambda t: t["tolerance 0.01"] == pytest.approx(0.01, rel=0.1),
    "zone-m": lambda t: t["ZONE-M, ρ = √r"] < t["RGF"] / 10,
    "zone-s": lambda t: t["ZONE-S, ρ = √r"] < t["ZO-GD"],
}


@pytest.mark.parametrize(
    "name", [name for name in reproduce.NAMES if name not in ("mnist-network", "resnet18")]
)
def test_experiment(name):
    assert CLAIMS[name](table_of(name))


@pytest.mark.usefixtures("idx")
def test_mnist_experiment():
    assert max(table_of("mnist-network").values()) < np.log(10)
    skewed = [read_metrics(path)[-1] for path in Path("results").glob("mnist-shards-*.jsonl")]
    assert len(skewed) == 3
    # A rank by itself knows at most four of the digits.
    assert min(record["worst_accuracy"] for record in skewed) > 0.5


def test_resnet18_experiment(folder, monkeypatch):
    def disagreements():
        assert len(table_of("resnet18", "--data", str(folder))) == 2
        files = sorted(Path("results").glob("resnet18-*.jsonl"))
        return np.array([read_metrics(path)[-1]["consensus_error"] for path in files])

    monkeypatch.setitem(resnets.MODELS, "resnet18", resnets.MODELS["small"])
    with_the_rule = disagreements()
    monkeypatch.setattr(rules, "update_dual", lambda *_: None)
    assert (with_the_rule < disagreements()).tolist() == [True, True]
