"""The rank, two collectives and the neighbours, under ``torchrun``, ``simulate`` or ``python``.

The collectives are for setting up and for metrics. Under ``torchrun`` the first call joins the job
if there is no process group: with NCCL if each rank has its own GPU, and with gloo otherwise.
"""

from collections.abc import Sequence
from typing import TypeVar

from torch import Tensor

from torch_pdopt._exchange import calls, collectives
from torch_pdopt._exchange.neighbors import Neighbors
from torch_pdopt._transport import connect
from torch_pdopt._transport.launch import place_of_loader_worker

__all__ = ["Neighbors", "average_", "gather", "rank", "world_size"]

Value = TypeVar("Value")


def rank() -> int:
    """The rank of the calling process, or simulated process."""
    place = place_of_loader_worker()
    return place[0] if place else connect().rank


def world_size() -> int:
    """The number of ranks."""
    place = place_of_loader_worker()
    return place[1] if place else connect().world_size


def gather(value: Value, *, data_only: bool = False) -> list[Value]:
    """Every rank's picklable ``value``, by rank. All ranks must call it.

    Unpickling runs whatever code a peer sends. With ``data_only`` the value travels as JSON
    instead, so it may hold only numbers, strings, lists and dicts, and tuples arrive as lists.
    """
    transport = connect()
    with calls.collective(transport, "agents.gather()"):
        return transport.gather(value) if data_only else transport.gather_objects(value)


def average_(tensors: Sequence[Tensor]) -> None:
    """Replace each tensor by its mean over the ranks. All ranks must call it."""
    transport = connect()
    with calls.collective(transport, "agents.average_()"):
        collectives.average_(transport, tensors)
