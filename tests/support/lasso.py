"""A lasso with unequal data, solved with ``rounds="auto"`` and four bits.

As a script it tries forty graphs, each with three momenta: ``cd tests && python -m support.lasso``.
"""

import itertools
import sys

import networkx as nx
import torch

import torch_pdopt as pdopt
from support.dense import soft

SIZE, WEIGHT, TOLERANCE = 20, 0.1, 1e-6
_NAMED = {
    "ring": (2, 3, 4, 5, 6, 7, 8, 9, 12, 16),
    "path": (3, 4, 6, 9),
    "star": (4, 5, 7, 9),
    "complete": (4, 5, 6, 8),
    "grid": (6, 9, 12),
    "torus": (9, 12, 16),
    "hypercube": (8, 16),
    "exponential": (6, 10),
}
GRAPHS = {
    f"{name} of {size}": pdopt.topology.Topology(name, size)
    for name, sizes in _NAMED.items()
    for size in sizes
}
GRAPHS |= {
    f"random {seed} of {size}": pdopt.topology.Topology(
        nx.connected_watts_strogatz_graph(size, 4, 0.5, seed=seed), size
    )
    for seed, size in itertools.product(range(2), (6, 7, 10, 13))
}


def distance_from_optimum(topology, momentum):
    """The worst rank's, once that is within ``TOLERANCE`` or after 10,000 steps."""
    ranks = topology.world_size
    generator = torch.Generator().manual_seed(ranks)
    features = torch.randn(ranks, 30, SIZE, generator=generator, dtype=torch.float64)
    truths = torch.randn(ranks, SIZE, 1, generator=generator, dtype=torch.float64)
    hessians = features.mT @ features / 30
    linears = (hessians @ truths)[..., 0]
    optimum = torch.zeros(SIZE, dtype=torch.float64)
    for _ in range(500):
        optimum = soft(optimum - 0.2 * (hessians @ optimum - linears).mean(0), 0.2 * WEIGHT)
    assert 0 < optimum.count_nonzero() < SIZE

    def agent(rank):
        x = torch.zeros(SIZE, dtype=torch.float64, requires_grad=True)
        options = {"compressor": pdopt.compress.Quantize(4), "prox": pdopt.prox.L1(WEIGHT)}
        optimizer = pdopt.SPPDM([x], 0.2, momentum, topology=topology, rounds="auto", **options)
        for step in range(1, 10_001):
            x.grad = hessians[rank] @ x.detach() - linears[rank]
            optimizer.step()
            if step % 20 == 0:
                distance = max(pdopt.agents.gather(float((x.detach() - optimum).abs().max())))
                if distance < TOLERANCE:
                    break
        return distance

    return pdopt.simulate(agent, ranks)[0]


if __name__ == "__main__":
    torch.set_num_threads(1)
    distances = []
    for name, topology in GRAPHS.items():
        distances += [distance_from_optimum(topology, momentum) for momentum in (0, 0.9, 0.95)]
        print(name, *(f"{each:.1e}" for each in distances[-3:]), flush=True)
    sys.exit(not all(each < TOLERANCE for each in distances))
