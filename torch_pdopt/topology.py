"""Who talks to whom: named graphs, their matchings and their spectral constants."""

import hashlib
import math
import numbers
import re
import warnings
from collections.abc import Callable, Container, Iterable
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import networkx as nx
import numpy as np
import torch

from torch_pdopt._warning import PdoptWarning

__all__ = ["NAMES", "FailingLinks", "Links", "Topology"]

Links = Callable[[int], Container[tuple[int, int]] | Iterable[tuple[int, int]]]
"""From a step, which counts from 1, to the pairs of ranks whose edge is up in that step."""


def _lattice(size: int, periodic: bool) -> nx.Graph:
    rows = max(d for d in range(1, math.isqrt(size) + 1) if size % d == 0)
    return nx.grid_2d_graph(rows, size // rows, periodic=periodic)


def _hypercube(size: int) -> nx.Graph:
    if size & (size - 1):
        raise ValueError(
            f"the hypercube topology needs a world size that is a power of two, got {size}; "
            "'exponential' is the nearest graph for any size"
        )
    return nx.hypercube_graph(size.bit_length() - 1)


def _exponential(size: int) -> nx.Graph:
    return nx.circulant_graph(size, [2**i for i in range((size // 2).bit_length())])


_GENERATORS: dict[str, Callable[[int], nx.Graph]] = {
    "ring": nx.cycle_graph,
    "path": nx.path_graph,
    "grid": lambda size: _lattice(size, periodic=False),
    "torus": lambda size: _lattice(size, periodic=True),
    "star": lambda size: nx.star_graph(size - 1),
    "hypercube": _hypercube,
    "exponential": _exponential,
}
NAMES = (*_GENERATORS, "complete")


def _named_edges(name: str, size: int) -> np.ndarray:
    if name == "all":
        raise ValueError(
            "topology='all' is no graph, and only PairwiseSGD and PairwiseAdamW take it; "
            "'complete' joins every pair of ranks"
        )
    if name not in NAMES:
        raise ValueError(f"unknown topology {name!r}; use a networkx.Graph or one of {NAMES}")
    if name == "complete" or size == 1:
        # networkx would take seconds over the half million edges of 1,024 ranks.
        return np.stack(np.triu_indices(size, 1), axis=1)
    return _graph_edges(_GENERATORS[name](size), size)


def _ranks(graph: nx.Graph) -> dict[Any, int]:
    try:
        return {node: rank for rank, node in enumerate(sorted(graph))}
    except TypeError as error:
        raise ValueError("the topology's nodes must be sortable, to map them to ranks") from error


def _warn_if_numbers_sort_as_text(graph: nx.Graph) -> None:
    def as_read(name: str) -> list[int | str]:
        return [int(part) if part.isdecimal() else part for part in re.split(r"(\d+)", name)]

    if all(isinstance(node, str) for node in graph):
        for rank, (ours, read) in enumerate(
            zip(sorted(graph), sorted(graph, key=as_read), strict=True)
        ):
            if ours != read:
                warnings.warn(
                    f"the topology's nodes are strings and sort as text, so rank {rank} is node "
                    f"{ours!r}, not {read!r}; use integers, as from "
                    "nx.read_edgelist(path, nodetype=int)",
                    PdoptWarning,
                    stacklevel=4,
                )
                return


def _edge_weights(graph: str | nx.Graph, edges: np.ndarray, attribute: str) -> np.ndarray:
    if isinstance(graph, str) or graph.is_multigraph():
        raise ValueError(
            "edge_weight= needs a networkx.Graph, without parallel edges, as the topology"
        )
    nodes = list(_ranks(graph))
    weights = [graph.edges[nodes[low], nodes[high]].get(attribute) for low, high in edges]
    for (low, high), weight in zip(edges, weights, strict=True):
        if not isinstance(weight, numbers.Real) or not 0 < float(weight) < math.inf:
            raise ValueError(
                f"the edge from {nodes[low]!r} to {nodes[high]!r} has {attribute}={weight!r}; "
                "every edge needs a positive number there"
            )
    return np.array(weights, dtype=np.float64)


def _has_unequal_weights(graph: str | nx.Graph) -> bool:
    """Whether the user's graph carries weights that would matter if they were used."""
    return (
        not isinstance(graph, str)
        and len({str(w) for *_, w in graph.edges(data="weight", default=1)}) > 1
    )


def _graph_edges(graph: nx.Graph, size: int) -> np.ndarray:
    if not isinstance(graph, nx.Graph):
        raise TypeError(
            f"topology must be a name, a networkx.Graph or a Topology, got {type(graph).__name__}"
        )
    if graph.is_directed():
        raise ValueError("the topology is directed; pass graph.to_undirected()")
    if len(graph) != size:
        raise ValueError(f"the topology has {len(graph)} nodes but the world size is {size}")
    if not nx.is_connected(graph):
        parts = nx.number_connected_components(graph)
        raise ValueError(f"the topology is disconnected: its {parts} components could never agree")
    _warn_if_numbers_sort_as_text(graph)
    rank_of = _ranks(graph)
    ends = np.array([rank_of[node] for edge in graph.edges() for node in edge], dtype=np.int64)
    low, high = ends.reshape(-1, 2).min(axis=1), ends.reshape(-1, 2).max(axis=1)
    return np.stack(np.divmod(np.unique((low * size + high)[low != high]), size), axis=1)


class Topology:
    """A connected, undirected graph on the ranks ``0 .. world_size - 1``.

    Args:
        graph: one of ``NAMES``, or a ``networkx.Graph`` whose nodes map to ranks in sorted
            order. Self-loops and parallel edges are ignored.
        world_size: the number of ranks.
        edge_weight: the edge attribute that says how strongly an edge pulls; by default all are 1.

    Attributes:
        edges: an ``(E, 2)`` array of rank pairs, the lower rank first.
        degrees: the number of neighbours of each rank.
        edge_weights: the weight ``a_ij`` of each edge.
        strengths: the sum of the weights at each rank; without weights, its degree.
    """

    def __init__(
        self, graph: str | nx.Graph, world_size: int, edge_weight: str | None = None
    ) -> None:
        if world_size < 1:
            raise ValueError(f"world_size must be at least 1, got {world_size}")
        self.world_size = world_size
        if isinstance(graph, str):
            self.edges = _named_edges(graph, world_size)
        else:
            self.edges = _graph_edges(graph, world_size)
        self.degrees: list[int] = np.bincount(self.edges.ravel(), minlength=world_size).tolist()
        self.edge_weights = np.ones(len(self.edges))
        if edge_weight is not None:
            self.edge_weights = _edge_weights(graph, self.edges, edge_weight)
        elif _has_unequal_weights(graph):
            warnings.warn(
                "the topology's edge weights are ignored; to use them, pass edge_weight='weight' "
                "(the pairwise optimizers always meet half way, and take none)",
                PdoptWarning,
                stacklevel=2,
            )
        self._weights_at: dict[int, dict[int, float]] = {}
        ends = self.edges.ravel()
        self.strengths: list[float] = np.bincount(
            ends, self.edge_weights.repeat(2), world_size
        ).tolist()

    @classmethod
    def of(
        cls, graph: "str | nx.Graph | Topology", world_size: int, edge_weight: str | None = None
    ) -> "Topology":
        """Whatever a ``topology=`` argument may be, as a ``Topology`` of that size."""
        if not isinstance(graph, Topology):
            return cls(graph, world_size, edge_weight)
        if graph.world_size != world_size:
            raise ValueError(
                f"the topology has {graph.world_size} nodes but the world size is {world_size}"
            )
        if edge_weight is not None:
            raise ValueError("a Topology has its weights already; give edge_weight= to that")
        return graph

    def __repr__(self) -> str:
        weights = (
            self.edge_weights.astype("<f8").tobytes() if (self.edge_weights != 1).any() else b""
        )
        digest = hashlib.sha256(self.edges.astype("<i8").tobytes() + weights).hexdigest()[:8]
        return f"Topology({self.world_size} ranks, {len(self.edges)} edges, id {digest})"

    def neighbors(self, rank: int) -> list[int]:
        """The ranks joined to ``rank``, in increasing order."""
        return sorted(self.weights_at(rank))

    def weight(self, rank: int, neighbor: int) -> float:
        """The mixing weight ``a_ij / (2 max(d_i, d_j))`` of an edge, ``d`` being the strengths."""
        strongest = max(self.strengths[rank], self.strengths[neighbor])
        return self.weights_at(rank).get(neighbor, 1.0) / (2 * strongest)

    def weights_at(self, rank: int) -> dict[int, float]:
        """``a_ij`` for each neighbour of ``rank``."""
        if rank not in self._weights_at:  # a search through all the edges, so only once
            touching = (self.edges == rank).any(axis=1)
            neighbors = (self.edges[touching].sum(axis=1) - rank).tolist()
            weights = self.edge_weights[touching].tolist()
            self._weights_at[rank] = dict(zip(neighbors, weights, strict=True))
        return dict(self._weights_at[rank])

    def partners(self, rank: int) -> list[int | None]:
        """The neighbour that ``rank`` meets in each matching, or ``None`` where it sits out."""
        partners: list[int | None] = [None] * self._matching_count
        touching = (self.edges == rank).any(axis=1)
        for (low, high), color in zip(self.edges[touching], self._colors[touching], strict=True):
            partners[color] = int(low + high - rank)
        return partners

    @property
    def one_peer_weight(self) -> float:
        """The edge weight ``min(1/2, 2/P²)`` when each step uses one of ``P`` matchings."""
        return min(1 / 2, 2 / self._matching_count**2)

    @cached_property
    def _matching_count(self) -> int:
        return int(self._colors.max(initial=0)) + 1

    @cached_property
    def _colors(self) -> np.ndarray:
        """The matching of each edge: a round robin if the graph is complete, else greedy."""
        size = self.world_size
        if len(self.edges) == size * (size - 1) // 2:
            rounds = size if size % 2 else size - 1
            low, high = self.edges.T
            return np.where(high == rounds, 2 * low, low + high) % rounds
        taken = [0] * size  # one bit per matching
        colors = []
        for low, high in self.edges.tolist():
            either = taken[low] | taken[high]
            lowest_free = ~either & (either + 1)
            taken[low] |= lowest_free
            taken[high] |= lowest_free
            colors.append(lowest_free.bit_length() - 1)
        return np.array(colors)

    def laplacian(self) -> torch.Tensor:
        """``AᵀA`` in float64, for the incidence matrix ``A`` with each row scaled by ``√a_ij``."""
        matrix = np.diag(self.strengths).astype(np.float64)
        low, high = self.edges.T
        matrix[low, high] = matrix[high, low] = -self.edge_weights
        return torch.from_numpy(matrix)

    @cached_property
    def mixing_eigenvalues(self) -> list[float]:
        """Those of the Laplacian whose edges have their ``weight``, from 0 up to at most 1."""
        low, high = self.edges.T
        strengths = np.array(self.strengths)
        weights = self.edge_weights / (2 * np.maximum(strengths[low], strengths[high]))
        matrix = np.zeros((self.world_size, self.world_size))
        matrix[low, high] = matrix[high, low] = weights
        return np.linalg.eigvalsh(np.diag(matrix.sum(axis=1)) - matrix).tolist()

    @cached_property
    def _spectrum(self) -> list[float]:
        if self.world_size == 1:
            raise ValueError("a graph of one rank has no spectral constants")
        return torch.linalg.eigvalsh(self.laplacian()).tolist()

    @property
    def largest_eigenvalue(self) -> float:
        """The Laplacian's largest eigenvalue."""
        return self._spectrum[-1]

    @property
    def algebraic_connectivity(self) -> float:
        """The Laplacian's smallest non-zero eigenvalue."""
        return self._spectrum[1]

    @property
    def condition_number(self) -> float:
        """``largest_eigenvalue / algebraic_connectivity``, the constant of smooth problems."""
        return self.largest_eigenvalue / self.algebraic_connectivity

    @cached_property
    def grounded_condition_number(self) -> float:
        """The constant of non-smooth problems, whose divisor omits rank 0's row and column."""
        return self.largest_eigenvalue / float(torch.linalg.eigvalsh(self.laplacian()[1:, 1:])[0])

    @cached_property
    def signless_norm(self) -> float:
        """The largest eigenvalue of the signless Laplacian ``BᵀB``, where ``B = |A|``."""
        return float(torch.linalg.eigvalsh(self.laplacian().abs())[-1])


@dataclass(frozen=True)
class FailingLinks:
    """For ``links=``: in each step, each edge is down with that probability, independently.

    All ranks know which edges are down, so this is for studying unreliable links. It does not
    survive a real outage.

    Example::

        optimizer = SPPDM(model.parameters(), lr=0.03, links=FailingLinks(0.2))
        (0, 1) in FailingLinks(0.2)(step=7)  # whether that edge is up
    """

    probability: float
    seed: int = 0

    def __post_init__(self) -> None:
        if not 0 <= self.probability < 1:
            raise ValueError(f"FailingLinks needs a probability in [0, 1), got {self.probability}")

    def __call__(self, step: int) -> Container[tuple[int, int]]:
        return _EdgesUp(self, step)


@dataclass(frozen=True)
class _EdgesUp:
    """It can answer for any edge, and so needs no graph."""

    links: FailingLinks
    step: int

    def __contains__(self, edge: Any) -> bool:
        key = f"{self.links.seed} {self.step} {min(edge)} {max(edge)}"
        draw = int.from_bytes(hashlib.blake2b(key.encode(), digest_size=8).digest()) / 2**64
        return draw >= self.links.probability
