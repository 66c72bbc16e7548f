"""``--topology``: a graph's name, a random graph, or a file of edges."""

import argparse
import contextlib
import itertools
import random
import re
from collections.abc import Callable
from pathlib import Path

import networkx as nx
from torch_pdopt.recipes._training import texts

import torch_pdopt as pdopt

_RANDOM: dict[str, Callable[..., nx.Graph]] = {
    "erdos-renyi": nx.erdos_renyi_graph,
    "geometric": nx.random_geometric_graph,
}
CHOICES = f"{', '.join(pdopt.topology.NAMES)}, all, erdos-renyi:P, geometric:R or a file of edges"
_DRAWS = 1000
_LONGEST_HEADER = 20
_LINES_AHEAD = 10_000
# networkx writes an edge's data in braces. A spreadsheet's "#REF!" is no comment.
_COMMENT = re.compile(r"#(?!N/A|[A-Z/0]+[!?]).*|%.*|//.*|\{.*")
_COLUMNS = [("source", "target"), ("from", "to"), ("src", "dst"), ("u", "v")]


def build(args: argparse.Namespace) -> "str | pdopt.topology.Topology":
    """What the optimizers take as ``topology=``."""
    text = args.topology
    size = pdopt.agents.world_size()
    if text == "all":
        return text
    kind, _, value = text.lower().replace("_", "-").partition(":")
    try:
        if text in pdopt.topology.NAMES:
            return pdopt.topology.Topology(text, size)
        if kind in _RANDOM:
            return pdopt.topology.Topology(_draw(kind, value, size, args.seed), size)
        if not Path(text).is_file():
            raise ValueError(f"there is no such name or file; use {CHOICES}")
        return pdopt.topology.Topology(read_edges(Path(text), size), size)
    except ValueError as error:
        raise ValueError(f"--topology {text}: {error}") from None


def describe(graph: pdopt.topology.Topology) -> str:
    fewest, most = min(graph.degrees), max(graph.degrees)
    degree = f"{most}" if fewest == most else f"{fewest} to {most}"
    gap = graph.mixing_eigenvalues[1]
    return f"the graph has {len(graph.edges)} edges, degree {degree} and spectral gap {gap:.3g}"


def _draw(kind: str, value: str, size: int, seed: int) -> nx.Graph:
    try:
        number = float(value)
    except ValueError:
        raise ValueError(f"give a number too, as in {kind}:0.5") from None
    if not 0 < number <= (1 if kind == "erdos-renyi" else float("inf")):
        raise ValueError("the number must be positive, and a probability at most 1")
    chance = random.Random(seed)
    for _ in range(_DRAWS):
        graph = _RANDOM[kind](size, number, seed=chance)
        if nx.is_connected(graph):
            return graph
    raise ValueError(f"none of {_DRAWS} draws connected all {size} ranks; use a larger number")


def read_edges(path: Path, size: int) -> nx.Graph:
    """Two nodes on each line. They map to ranks in sorted order, so they may count from 1."""
    text, remark = texts.decode(path.read_bytes())
    lines = enumerate(map(_cells, text.splitlines()), start=1)
    rows = ((number, cells) for number, cells in lines if any(cells))
    first = dict(itertools.islice(rows, _LINES_AHEAD))
    if not first:
        raise ValueError(f"the file has no edges ({remark or 'only comments'})")
    columns = _take_header(first)
    graph = nx.Graph()
    for number, cells in itertools.chain(first.items(), rows):
        ends = [_node(cell) for column in columns for cell in cells[column : column + 1]]
        if len(ends) < 2 or not all(re.search(r"\w", str(end)) for end in ends):
            raise ValueError(f"line {number} needs two nodes, but has {' '.join(cells)!r}")
        if {type(node) for node in (*ends, next(iter(graph), ends[0]))} == {int, str}:
            raise ValueError(f"line {number} mixes names and numbers: {' '.join(cells)!r}")
        graph.add_edge(*ends)
        if len(graph) > size:
            raise ValueError(f"line {number} brings more nodes than the world size, {size}")
    if _is_adjacency_list([[*map(_node, filter(None, cells))] for cells in first.values()]):
        raise ValueError("the lines may list each node's neighbours; give one edge on each line")
    return graph


def _cells(line: str) -> list[str]:
    line = _COMMENT.sub("", line)
    is_delimited = re.search("[,;|\t]", line)
    cells = re.split("[,;|\t]", line) if is_delimited else line.split()
    return [cell.strip().strip("\"'()[]").strip() for cell in cells]


def _node(cell: str) -> int | str:
    """NumPy writes whole numbers as ``1.0e+00``."""
    with contextlib.suppress(ValueError):
        if float(cell).is_integer():
            return int(float(cell))
    return cell


def _take_header(rows: dict[int, list[str]]) -> tuple[int, int]:
    """Remove the lines before the first edge, and return the two columns that hold nodes."""
    columns = (0, 1)
    for number, cells in list(rows.items())[:-1][:_LONGEST_HEADER]:
        later_nodes = {cell for n, row in rows.items() if n > number for cell in row[:2] if cell}
        has_number = any(isinstance(_node(cell), int) for cell in cells[:2])
        is_count = [*filter(None, cells)] in ([str(len(later_nodes))], [str(len(rows) - 1)])
        if not is_count and (has_number or not later_nodes.isdisjoint(cells[:2])):
            break
        names = [cell.lower() for cell in cells]
        if pair := next((pair for pair in _COLUMNS if {*pair} <= {*names}), None):
            columns = (names.index(pair[0]), names.index(pair[1]))
        elif not cells[0]:  # A table's row numbers have no heading.
            columns = (1, 2)
        del rows[number]
    return columns


def _is_adjacency_list(rows: list[list[int | str]]) -> bool:
    """Further columns that name nodes are neighbours, if they vary in number or are mutual."""
    listed = {(node, other) for node, *others in rows for other in others}
    nodes = {node for row in rows for node in row[:2]}
    is_mutual = all((other, node) in listed for node, other in listed)
    has_distinct_nodes = all(len(nodes.intersection(row)) == len(row) for row in rows)
    widths = set(map(len, rows))
    return max(widths) > 2 and has_distinct_nodes and (len(widths) > 1 or is_mutual)
