"""Imports point downwards only, and the recipes use the public API alone."""

import re

import pytest
from support.launch import ROOT

LAYERS = [
    ["integrations"],
    ["checkpoint", "_output", "agents", "baselines", "optimizers"],
    ["theory"],
    ["_core"],
    ["_exchange"],
    ["metrics"],
    ["_transport", "_flat", "compress", "prox", "topology", "estimators", "solvers", "data"],
    ["_device", "_host", "_rng"],
]
DEPTH = {name: depth for depth, layer in enumerate(LAYERS) for name in layer}


def imported(path):
    text = path.read_text()
    return re.findall(r"^from torch_pdopt(?:\.| import )(\w+)", text, re.MULTILINE)


@pytest.mark.parametrize("name", DEPTH)
def test_imports_point_downwards(name):
    package = ROOT / "torch_pdopt"
    files = [*package.glob(f"{name}.py"), *package.glob(f"{name}/**/*.py")]
    assert files
    for path in files:
        assert all(other == name or DEPTH[other] > DEPTH[name] for other in imported(path)), path


def test_recipes_use_public_names_only():
    for path in (ROOT / "recipes").rglob("*.py"):
        assert not [name for name in imported(path) if name.startswith("_")], path
        assert not re.search(r"(pdopt|optimizer)\._[a-z]", path.read_text()), path
