"""Which neighbours a rank talks to in a round: all or one in turn, if their link is up."""

from collections.abc import Callable, Iterable
from contextlib import AbstractContextManager
from typing import Any

from torch_pdopt._exchange import calls, collectives
from torch_pdopt._transport import Transport
from torch_pdopt.topology import Links, Topology

_STEPS_AHEAD = 256

Edge = tuple[int, int]


class PeerSchedule:
    """One rank's peers over time.

    If only one end took an edge for down, the other would wait for it. So the ranks compare what
    ``links`` gives for many steps ahead, and then go by what they have compared.

    Args:
        turns: the peers in each of the rounds that repeat.

    Attributes:
        neighbors: every rank that is ever a peer.
        has_links: whether edges can be down.
        share_down: of the edges, in the steps that were last compared.
    """

    def __init__(
        self, turns: list[list[int]], topology: Topology | None = None, links: Links | None = None
    ) -> None:
        if links is not None and not callable(links):
            raise TypeError(f"links must be a function from the step to edges, got {links!r}")
        self.turns = turns
        self.neighbors = sorted({peer for peers in turns for peer in peers})
        self.has_links = links is not None
        self.share_down = 0.0
        self._topology = topology
        self._links = links
        self._up_in: dict[int, set[int]] = {}

    @classmethod
    def on_graph(
        cls, topology: Topology, rank: int, one_peer: bool, links: Links | None
    ) -> "PeerSchedule":
        if not one_peer:
            return cls([topology.neighbors(rank)], topology, links)
        turns = [[] if peer is None else [peer] for peer in topology.partners(rank)]
        return cls(turns, topology, links)

    def in_turn(self, turn: int) -> list[int]:
        return self.turns[turn % len(self.turns)]

    def reachable(self, peers: list[int], step: int) -> list[int]:
        """Those of ``peers`` whose link is up in ``step``. Before the first step all are."""
        if not self.has_links or step == 0:
            return peers
        return [peer for peer in peers if peer in self._up_in[step]]

    def prepare(
        self,
        transport: Transport,
        step: int,
        collective: Callable[[str], AbstractContextManager[None]],
    ) -> None:
        """Make ``reachable`` ready for that step and the one before. All ranks must call it."""
        first = max(step - 1, 1)
        if not self.has_links or (first in self._up_in and step in self._up_in):
            return
        with collective(calls.LINKS):
            with collectives.raise_on_all_ranks(transport):
                edges_in = self._look_ahead(first, last_needed=step)
            digests = {
                f"the links of step {number}": f"{len(edges)} edges, id {_digest(edges):x}"
                for number, edges in edges_in.items()
            }
            collectives.require_agreement(transport, digests)
        rank = transport.rank
        self._up_in = {
            number: {sum(edge) - rank for edge in edges if rank in edge}
            for number, edges in edges_in.items()
        }
        possible = len(edges_in) * len(self._all_edges())
        self.share_down = 1 - sum(map(len, edges_in.values())) / possible if possible else 0.0

    def _all_edges(self) -> set[Edge]:
        assert self._topology is not None
        return {(low, high) for low, high in self._topology.edges.tolist()}

    def _look_ahead(self, first: int, last_needed: int) -> dict[int, set[Edge]]:
        assert self._links is not None
        all_edges = self._all_edges()
        edges_in = {}
        for step in range(first, first + _STEPS_AHEAD):
            try:
                given = self._links(step)
            except Exception:
                if step <= last_needed:
                    raise
                break  # The function may know only the steps of the run.
            edges_in[step] = _edges_up(given, all_edges, step)
        return edges_in


def _edges_up(given: Any, all_edges: set[Edge], step: int) -> set[Edge]:
    if not isinstance(given, Iterable):
        if not hasattr(given, "__contains__"):
            raise TypeError(f"links gave {given!r} for step {step}, and not pairs of ranks")
        return {edge for edge in all_edges if edge in given}
    up = set()
    for pair in getattr(given, "edges", given):  # A networkx graph would list its nodes.
        edge = tuple(sorted(map(int, pair))) if isinstance(pair, Iterable) else pair
        if edge not in all_edges:
            raise ValueError(
                f"links gave {pair!r} for step {step}, which is no edge of the topology"
            )
        up.add(edge)
    return up


def _digest(edges: set[Edge]) -> int:
    return collectives.digest([repr(sorted(edges)).encode()])
