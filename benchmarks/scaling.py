"""Count the messages and bytes that a rank receives, on more and more simulated ranks.

A part of a gather counts as a message, and so does a sum or a broadcast.
"""

import tempfile
from collections import Counter
from collections.abc import Callable
from contextlib import ExitStack
from functools import partial
from typing import Any
from unittest.mock import patch

import torch
from harness.table import markdown

import torch_pdopt as pdopt
from torch_pdopt._transport.in_process import InProcessTransport

RANKS = (16, 64, 256)
_SIZES: dict[str, Callable[..., list[int]]] = {
    "post": lambda result, sends, receives: [message.tensor.nbytes for message in receives],
    "gather_bytes": lambda result, data: [len(part) for part in result],
    "sum_": lambda result, tensor: [tensor.nbytes],
    "broadcast_": lambda result, tensor: [tensor.nbytes],
}


def count(topology: str, world_size: int) -> dict[str, str]:
    """What rank 0 receives in each call."""
    totals: Counter[str] = Counter()
    row = {"Topology": topology, "Ranks": str(world_size)}

    def counting(name: str, real: Callable[..., Any]) -> Callable[..., Any]:
        def run(transport: InProcessTransport, *arguments: Any) -> Any:
            result = real(transport, *arguments)
            sizes = _SIZES[name](result, *arguments)
            if transport.rank == 0:
                totals.update(messages=len(sizes), bytes=sum(sizes))
            return result

        return run

    def agent(directory: str, rank: int) -> None:
        def measure(name: str, call: Callable[[], Any]) -> Any:
            before = totals.copy()
            result = call()
            if rank == 0:
                received = totals - before
                row[name] = f"{received['messages']:,} / {received['bytes'] / 1e3:,.0f}"
            return result

        def enter_and_leave() -> None:
            with optimizer.averaged():
                pass

        model = torch.nn.Linear(256, 256)
        build = partial(pdopt.PairwiseSGD, model.parameters(), topology=topology, model=model)
        optimizer = measure("Constructor", build)
        model(torch.ones(256)).sum().backward()
        for _ in range(3 if topology == "ring" else 2):  # The first rounds send whole weights.
            measure("Step", optimizer.step)
        measure("`averaged()`", enter_and_leave)
        measure("Save", partial(pdopt.save_checkpoint, directory, model, optimizer))
        measure("Load", partial(pdopt.load_checkpoint, directory, model, optimizer))

    with ExitStack() as stack:
        for name in _SIZES:
            counted = counting(name, getattr(InProcessTransport, name))
            stack.enter_context(patch.object(InProcessTransport, name, counted))
        pdopt.simulate(
            partial(agent, stack.enter_context(tempfile.TemporaryDirectory())), world_size
        )
    return row


if __name__ == "__main__":
    print(
        "Messages / kB", markdown([count(t, n) for t in ("ring", "all") for n in RANKS]), sep="\n"
    )
