"""Which neighbours a rank talks to in a round: all or one in turn, if their link is up."""

from collections.abc import Callable, Container, Iterable
from contextlib import AbstractContextManager
from functools import cached_property
from typing import Any

from torch_pdopt._exchange import calls, collectives
from torch_pdopt._transport import Transport
from torch_pdopt.topology import Links, Topology

_STEPS_AHEAD = 256

Edge = tuple[int, int]


class PeerSchedule:
    """One rank's peers over time.

    If only one end took an edge for down, the other would wait for it. So each rank asks ``links``
    about its own edges for many steps ahead, and the ranks go by what they have compared.

    Args:
        turns: the peers in each of the rounds that repeat.

    Attributes:
        neighbors: every rank that is ever a peer.
        has_links: whether edges can be down.
        window: the steps that were last compared.
        up: for each edge of the graph, a bit for each of those steps, from the lowest up.
    """

    def __init__(
        self, turns: list[list[int]], topology: Topology | None = None, links: Links | None = None
    ) -> None:
        if links is not None and not callable(links):
            raise TypeError(f"links must be a function from the step to edges, got {links!r}")
        self.turns = turns
        self.neighbors = sorted({peer for peers in turns for peer in peers})
        self.has_links = links is not None
        self.window = range(0)
        self.up: dict[Edge, int] = {}
        self._topology = topology
        self._links = links
        self._own_up: dict[int, int] = {}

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
        place = self.window.index(step)
        return [peer for peer in peers if self._own_up[peer] >> place & 1]

    def prepare(
        self,
        transport: Transport,
        step: int,
        collective: Callable[[str], AbstractContextManager[None]],
    ) -> None:
        """Make ``reachable`` ready for that step and the one before. All ranks must call it."""
        first = max(step - 1, 1)
        if not self.has_links or (first in self.window and step in self.window):
            return
        with collective(calls.LINKS):
            with collectives.raise_on_all_ranks(transport):
                count, own = self._look_ahead(transport.rank, first, last_needed=step)
            counts, masks = zip(*transport.gather((count, list(own.items()))), strict=True)
        window = range(first, first + min(counts))
        self.up = _agreed(list(map(dict, masks)), window)
        self.window = window
        self._own_up = own

    def _look_ahead(self, rank: int, first: int, last_needed: int) -> tuple[int, dict[int, int]]:
        """How many steps are known, and for each neighbour the bits of those in which it is up."""
        assert self._links is not None
        masks = dict.fromkeys(self.neighbors, 0)
        for place, step in enumerate(range(first, first + _STEPS_AHEAD)):
            try:
                given = self._links(step)
            except Exception:
                if step <= last_needed:
                    raise
                return place, masks  # The function may know only the steps of the run.
            edges_up = self._as_container(given, step)
            for peer in masks:
                masks[peer] |= ((min(rank, peer), max(rank, peer)) in edges_up) << place
        return _STEPS_AHEAD, masks

    @cached_property
    def _all_edges(self) -> set[Edge]:
        assert self._topology is not None
        return {(low, high) for low, high in self._topology.edges.tolist()}

    def _as_container(self, given: Any, step: int) -> Container[Edge]:
        if not isinstance(given, Iterable):
            if not isinstance(given, Container):
                raise TypeError(f"links gave {given!r} for step {step}, and not pairs of ranks")
            return given
        up = set()
        for pair in getattr(given, "edges", given):  # A networkx graph would list its nodes.
            edge = tuple(sorted(map(int, pair))) if isinstance(pair, Iterable) else pair
            if edge not in self._all_edges:
                raise ValueError(
                    f"links gave {pair!r} for step {step}, which is no edge of the topology"
                )
            up.add(edge)
        return up


def _agreed(masks: list[dict[int, int]], window: range) -> dict[Edge, int]:
    """Each edge's bits, from those of each rank. Its two ends must have the same."""
    known = (1 << len(window)) - 1
    up = {}
    for rank, own in enumerate(masks):
        for peer in (peer for peer in own if peer > rank):
            up[rank, peer] = own[peer] & known
            if differing := (own[peer] ^ masks[peer][rank]) & known:
                step = window[(differing & -differing).bit_length() - 1]
                raise ValueError(
                    f"the ranks differ in the links of step {step}: only one of rank {rank} and "
                    f"rank {peer} takes their edge for up"
                )
    return up
