"""The weights ``w_ij`` with which a rank compares itself to its neighbours."""

from torch_pdopt.topology import Topology


def at_rank(topology: Topology, rank: int, one_peer: bool, from_paper: bool) -> dict[int, float]:
    """By neighbour. The papers take the graph's own weights, and the constructors scale them."""
    given = topology.weights_at(rank)
    if one_peer:
        largest = float(topology.edge_weights.max(initial=0))
        return {peer: topology.one_peer_weight * (given[peer] / largest) for peer in given}
    if from_paper:
        return given
    return {peer: topology.weight(rank, peer) for peer in given}
