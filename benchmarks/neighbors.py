"""Time ``Neighbors.average_`` on ResNet-18's tensors against a hand-written exchange.

torchrun --nproc-per-node 2 benchmarks/neighbors.py
"""

import statistics
import time
from collections.abc import Callable

import torch
import torch.distributed as dist
import torchvision
from torch import Tensor

import torch_pdopt as pdopt

_REPEATS = 30


def by_hand(tensors: list[Tensor], weights: dict[int, float]) -> Callable[[], None]:
    """One flat buffer, which is allocated once, and one ``batch_isend_irecv``."""
    sizes = [tensor.numel() for tensor in tensors]
    flat = tensors[0].new_zeros(sum(sizes))
    views = [part.view_as(tensor) for part, tensor in zip(flat.split(sizes), tensors, strict=True)]
    incoming = {peer: torch.zeros_like(flat) for peer in weights}

    def average() -> None:
        torch._foreach_copy_(views, tensors)
        operations = [dist.P2POp(dist.irecv, incoming[peer], peer) for peer in weights]
        operations += [dist.P2POp(dist.isend, flat, peer) for peer in weights]
        for work in dist.batch_isend_irecv(operations):
            work.wait()
        flat.mul_(1 - sum(weights.values()))
        for peer, weight in weights.items():
            flat.add_(incoming[peer], alpha=weight)
        torch._foreach_copy_(tensors, views)

    return average


def main() -> None:
    neighbors = pdopt.agents.Neighbors()
    tensors = [param.detach() for param in torchvision.models.resnet18().parameters()]
    ways = {
        "by hand": by_hand(tensors, neighbors.weights),
        "Neighbors.average_": lambda: neighbors.average_(tensors),
    }
    times: dict[str, list[float]] = {name: [] for name in ways}
    for _ in range(_REPEATS):
        for name, way in ways.items():
            dist.barrier()
            started = time.perf_counter()
            way()
            times[name].append(time.perf_counter() - started)
    if pdopt.agents.rank() == 0:
        for name, seconds in times.items():
            print(f"{name}: {1000 * statistics.median(seconds):.1f} ms")


if __name__ == "__main__":
    main()
