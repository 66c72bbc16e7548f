"""Keeps the payloads of two optimizers from crossing unnoticed.

With ``"cpu:gloo,cuda:nccl"`` the headers find their optimizer by a tag, but the payloads are
matched by their order alone. So where ranks have several optimizers, a *stamp* with the optimizer's
stream travels ahead of the payloads, on their path.
"""

from collections.abc import Callable
from functools import partial

import torch

from torch_pdopt import _device
from torch_pdopt._exchange.communicator import Communicator
from torch_pdopt._transport import Message, PeerError
from torch_pdopt._transport.base import TransferError


def post(comm: Communicator, peers: list[int], step: int) -> Callable[[], None]:
    """Returns what waits for the peers' stamps and checks them; on a GPU, a few steps later."""
    transport = comm.transport
    device = transport.untagged_device
    if device is None or len(transport.recent_queues) < 2 or not peers:
        return lambda: None
    own = torch.full((1,), transport.stream, dtype=torch.float32, device=device)
    heard = own.new_zeros(len(peers), 1)
    transfer = transport.post([Message(peer, own) for peer in peers], [*map(Message, peers, heard)])

    def receive() -> None:
        comm.wait(transfer, step)
        check = partial(_check, comm, peers, step)
        if _device.on_host(device):
            check(heard.tolist())
        else:
            comm.stamp_checks.submit(step, heard, check)
            comm.stamp_checks.collect(step)

    return receive


def _check(
    comm: Communicator, peers: list[int], step: int, heard: list[list[float]] | None
) -> None:
    transport = comm.transport
    if heard is None:
        raise transport.explain(TransferError(peers, "timed out on the device"), step)
    for peer, (stream,) in zip(peers, heard, strict=True):
        if stream != transport.stream:
            problem = (
                f"rank {peer} and rank {transport.rank} stepped their optimizers in different "
                f"orders in step {step}, and NCCL has mixed up their weights; every rank must step "
                "its optimizers in the same order"
            )
            transport.publish_error(problem)
            comm.queues.failure = PeerError(problem)
            raise comm.queues.failure
