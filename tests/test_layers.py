"""Imports point downwards only, and the recipes use the public API alone."""

import ast
import re

import networkx as nx
from support.launch import ROOT

PACKAGE = ROOT / "torch_pdopt"
LAYERS = [
    "integrations recipes",
    "checkpoint _output ddp baselines optimizers",
    "theory",
    "_core.handle _core.pairwise _core.overlapped _core.star",
    "_core.base",
    "_core.gradients _core.ranks",
    "_core.state",
    "_core.checks _core.adam_prox",
    "_core.proximal",
    "_core.ambient _core.interrupts _core.kernels _core.schedule _core.settings",
    "data",
    "agents",
    "_exchange",
    "metrics",
    "_transport _flat compress prox topology estimators solvers",
    "_device _host _plain _profiling _rng",
    "_compat _version _warning",
]
DEPTH = {name: depth for depth, layer in enumerate(LAYERS) for name in layer.split()}


def imported(path):
    """The dotted names, below ``torch_pdopt``, of all that a file imports."""
    names = []
    for node in ast.walk(ast.parse(path.read_text())):
        if isinstance(node, ast.Import | ast.ImportFrom):
            assert not getattr(node, "level", 0), f"{path} has a relative import"
            prefix = f"{node.module}." if isinstance(node, ast.ImportFrom) else ""
            names += [prefix + alias.name for alias in node.names]
    return [name.partition(".")[2] for name in names if name.startswith("torch_pdopt.")]


def layer_of(name):
    (layer,) = (layer for layer in DEPTH if f"{name}.".startswith(f"{layer}."))
    return layer


def test_imports_point_downwards():
    for path in set(PACKAGE.rglob("*.py")) - {
        PACKAGE / "__init__.py",
        PACKAGE / "_core/__init__.py",
    }:
        own = layer_of(".".join(path.relative_to(PACKAGE).with_suffix("").parts))
        for other in map(layer_of, imported(path)):
            assert other == own or DEPTH[other] > DEPTH[own], f"{path} imports {other}"


def test_no_modules_import_each_other_in_a_circle():
    """Imports inside functions and under ``TYPE_CHECKING`` count too."""
    paths = {
        ".".join(path.relative_to(PACKAGE).with_suffix("").parts).removesuffix(".__init__"): path
        for path in PACKAGE.rglob("*.py")
    }
    graph = nx.DiGraph()
    for module, path in paths.items():
        for name in imported(path):
            graph.add_edge(module, name if name in paths else name.rpartition(".")[0])
    assert graph.number_of_edges() > len(paths)
    assert list(nx.simple_cycles(graph)) == []


def test_checkpoints_and_integrations_use_only_the_handle():
    for path in [*PACKAGE.glob("checkpoint/*.py"), *PACKAGE.glob("integrations/*.py")]:
        assert "_core.base" not in map(layer_of, imported(path)), path
        assert not re.search(r"\b(optimizer|handle|each)\._[a-z]", path.read_text()), path


def test_recipes_use_public_names_only():
    for path in (ROOT / "recipes").rglob("*.py"):
        assert not [name for name in imported(path) if name.startswith("_")], path
        assert not re.search(r"(pdopt|optimizer)\._[a-z]", path.read_text()), path


def test_private_torch_names_stand_in_one_module():
    private = re.compile(r"\btorch(\.\w+)*\._(?!foreach_|_)|from torch\b\S* import .*\b_")
    for path in set(PACKAGE.rglob("*.py")) - {PACKAGE / "_compat.py"}:
        assert not private.search(path.read_text()), path


def test_lists_are_copied_in_one_place():
    copiers = [path.name for path in PACKAGE.rglob("*.py") if "_foreach_copy_" in path.read_text()]
    assert copiers == ["_device.py"]
