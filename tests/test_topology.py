import networkx as nx
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from torch_pdopt.topology import NAMES, Topology


@st.composite
def topologies(draw):
    size, name = draw(st.integers(1, 19)), draw(st.sampled_from([*NAMES, "random", "random"]))
    if name != "random":
        return Topology(name, 2 ** (size % 5) if name == "hypercube" else size)
    seed = draw(st.integers(0, 999))
    graph = nx.gnp_random_graph(size, draw(st.floats(0, 1)), seed=seed)
    return Topology(
        nx.compose(graph, nx.path_graph(np.random.default_rng(seed).permutation(size))), size
    )


@given(topologies())
def test_neighbours_weights_and_matchings(topology):
    ranks = range(topology.world_size)
    assert nx.is_connected(nx.Graph({rank: topology.neighbors(rank) for rank in ranks}))
    for rank in ranks:
        neighbors, partners = topology.neighbors(rank), topology.partners(rank)
        assert rank not in neighbors
        assert len(neighbors) == topology.degrees[rank]
        assert sum(topology.weight(rank, peer) for peer in neighbors) <= 0.5 + 1e-12
        assert sorted(peer for peer in partners if peer is not None) == neighbors
        for turn, peer in enumerate(partners):
            assert peer is None or topology.partners(peer)[turn] == rank


def growth_per_cycle(topology, momentum, dual, weight):
    """The spectral radius of one-peer disagreement dynamics, with no gradients."""
    size = topology.world_size
    eye, zero = np.eye(size), np.zeros((size, size))
    center = np.kron(np.eye(3), eye - 1 / size)
    cycle, rate = center, dual * (1 - momentum)
    for matching in zip(*map(topology.partners, range(size)), strict=True):
        pull = weight * (
            eye - eye[[r if peer is None else peer for r, peer in enumerate(matching)]]
        )
        first_row = [(1 + momentum) * eye - (1 + rate) * pull, -momentum * eye, -eye]
        cycle = center @ np.block([first_row, [eye, zero, zero], [rate * pull, zero, eye]]) @ cycle
    return np.abs(np.linalg.eigvals(cycle)).max()


@pytest.mark.parametrize(("momentum", "dual"), [(0, 0.5), (0.5, 0.5), (0.9, 0.5), (0.99, 0.5)])
@given(topology=topologies())
def test_the_one_peer_weight_is_stable(topology, momentum, dual):
    assert growth_per_cycle(topology, momentum, dual, topology.one_peer_weight) < 1


def growth_when_stepping_first(topology, momentum, dual, mixing):
    """How fast the ranks' disagreement grows in a step with ``overlap=False``, on a flat loss."""
    size = topology.world_size
    pull = np.zeros((size, size))
    for rank in range(size):
        for peer in topology.weights_at(rank):
            pull[rank, peer] -= mixing * topology.weight(rank, peer)
            pull[rank, rank] += mixing * topology.weight(rank, peer)
    eye, zero = np.eye(size), np.zeros((size, size))
    stepped = np.hstack([(1 + momentum) * eye, -momentum * eye, -eye])
    rows = [
        (eye - pull) @ stepped,
        np.hstack([eye, zero, zero]),
        np.hstack([zero, zero, eye]) + dual * (1 - momentum) * pull @ stepped,
    ]
    center = np.kron(np.eye(3), eye - 1 / size)
    return np.abs(np.linalg.eigvals(center @ np.vstack(rows) @ center)).max()


@pytest.mark.parametrize(("momentum", "dual"), [(0, 1), (0, 0.02), (0.9, 0.5), (0.99, 1)])
@given(topology=topologies())
def test_stepping_first_is_stable_up_to_the_mixing_that_it_accepts(topology, momentum, dual):
    largest = min(2, 4 / 3 / max(topology.mixing_eigenvalues[-1], 0.5))
    for mixing in (0.5, 1, 0.999 * largest):
        assert growth_when_stepping_first(topology, momentum, dual, mixing) < 1


def test_a_larger_mixing_would_not_be():
    assert growth_when_stepping_first(Topology("ring", 6), 0, 1, 1.34) > 1
    assert growth_when_stepping_first(Topology("ring", 6), 0.9, 0.5, 1.36) > 1


def test_larger_weights_and_dual_steps_would_not_be():
    assert growth_per_cycle(Topology("path", 3), 0, 1, 0.5) == pytest.approx(1)
    assert growth_per_cycle(Topology("ring", 5), 0.9, 0.5, 0.5) > 1


@pytest.mark.parametrize(
    ("name", "size", "smooth", "non_smooth"),
    [
        ("ring", 10, 10.4721, 40.8635),
        ("grid", 9, 6, 33.9973),
        ("complete", 10, 1, 10),
        ("star", 10, 10, 10),
    ],
)
def test_graph_constants(name, size, smooth, non_smooth):
    topology = Topology(name, size)
    assert topology.condition_number == pytest.approx(smooth, abs=1e-4)
    assert topology.grounded_condition_number == pytest.approx(non_smooth, abs=1e-4)


@pytest.mark.parametrize(
    ("name", "degree", "matchings"),
    [
        ("ring", 2, 2),
        ("torus", 4, 4),
        ("hypercube", 10, 10),
        ("exponential", 19, None),
        ("complete", 1023, 1023),
    ],
)
def test_a_thousand_ranks(name, degree, matchings):
    topology = Topology(name, 1024)
    assert set(topology.degrees) == {degree}
    assert matchings in (None, len(topology.partners(500)))


def test_nodes_map_to_ranks_in_sorted_order():
    graph = nx.MultiGraph([("c", "a"), ("a", "c"), ("b", "c"), ("b", "b")])
    assert Topology(graph, 3).edges.tolist() == [[0, 2], [1, 2]]
