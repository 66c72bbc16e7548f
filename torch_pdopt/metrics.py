"""The papers' measures of optimality.

``points`` and ``gradients`` have one row per rank: its iterate, and its own gradient there.
``agents.gather`` collects them. For an optimizer in training, see also ``consensus_error()``.
"""

import torch
from torch import Tensor

from torch_pdopt.prox import ProxFunction
from torch_pdopt.topology import Topology

__all__ = ["constraint_violation", "disagreement", "optimality_gap", "proximal_gradient_gap"]


def disagreement(points: Tensor) -> float:
    """``(1/N) Σ |x_i − x̄|²``: the consensus error of the SPPDM and compressed papers."""
    return float((points - points.mean(dim=0)).square().sum()) / len(points)


def constraint_violation(points: Tensor, topology: Topology) -> float:
    """``|Ax|²``, the sum of ``|x_i − x_j|²`` over the edges, each times its weight."""
    if len(points) != topology.world_size:
        raise ValueError(f"got {len(points)} points for a graph of {topology.world_size} ranks")
    low, high = torch.from_numpy(topology.edges).T
    squares = (points[low] - points[high]).square().reshape(len(low), points[0].numel()).sum(dim=1)
    return float(squares.cpu().double() @ torch.from_numpy(topology.edge_weights))


def optimality_gap(points: Tensor, gradients: Tensor, topology: Topology) -> float:
    """``|Σ ∇f_i(x_i)|² + |Ax|²``: the gap that Prox-PDA and ZONE-M report."""
    return float(gradients.sum(dim=0).square().sum()) + constraint_violation(points, topology)


def proximal_gradient_gap(
    point: Tensor, gradient: Tensor, prox: ProxFunction | None = None, step_size: float = 1.0
) -> float:
    """``|x − prox_t(x − t∇f(x))|² / t²`` at one point, for the gradient of the whole objective.

    With ``t = β`` it is the gap of NESTT and ZONE-S; with ``t = 1`` and the mean iterate, that of
    SPPDM, PProx-PDA and the compressed method.
    """
    moved = point - step_size * gradient
    moved = moved if prox is None else prox(moved, step_size)
    return float((point - moved).square().sum()) / step_size**2
