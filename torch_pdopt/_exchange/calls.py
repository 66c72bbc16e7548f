"""Turns a deadlock between a step and a call that all ranks must make into an immediate error.

Before such a call, a rank trades a *notice* with each neighbour of its optimizers. A notice has the
size of the header that begins a step's exchange, and takes its place in the queue. So a neighbour
that is stepping reads the notice where it expected a header, and the other way round.
"""

import struct
from collections.abc import Iterator
from contextlib import contextmanager

import torch

from torch_pdopt._transport import Message, PeerError, Transport
from torch_pdopt._transport.base import PeerQueues, TransferError

_MARK = struct.pack("<d", -1.0)  # No header begins with step −1, and no text with these bytes.
_CALLS = (
    "an optimizer's constructor",
    "averaged()",
    "consensus_error()",
    "add_param_group()",
    "load_state_dict()",
    "load_checkpoint()",
    "torch_state_dict()",
    "agents.gather()",
    "agents.average_()",
    "a step of ScalarZONE",
    "a step of ScalarZONE that compares the trainable weights",
    "the constructor of Neighbors",
    "a step that compares the ranks' links",
    "a framework's set-up, save, load or evaluation",
)
STEP, WEIGHTS, NEIGHBORS, LINKS, FRAMEWORK = _CALLS[-5:]
_REMEDY = (
    "To avoid a deadlock, all ranks must make that call after equally many steps. Do not put it "
    "under `if rank == 0`, and do not skip step() on a rank's own loss or gradient: to pass over a "
    "bad batch, call zero_grad() and then step()"
)


def _call_in(message: bytes) -> str | None:
    return _CALLS[message[len(_MARK)]] if message.startswith(_MARK) else None


def refuse_notice(transport: Transport, peer: int, step: int, header: bytes) -> None:
    """Raise if what ``peer`` sent as the header of ``step`` is a notice."""
    if call := _call_in(header):
        raise _error(
            transport,
            f"rank {peer} did not complete the exchange of step {step} with rank {transport.rank}, "
            f"but is waiting in {call}",
        )


def _error(transport: Transport, text: str) -> PeerError:
    text = f"{text}. {_REMEDY}"
    transport.publish_error(text)
    return PeerError(text)


@contextmanager
def collective(transport: Transport, call: str, own: PeerQueues | None = None) -> Iterator[None]:
    """Begin a call that all ranks must make. After a ``PeerError`` no one is waited for again."""
    recent = [
        queues
        for queues in transport.recent_queues
        if queues.failure is None and (queues is own or not queues.busy_between_steps)
    ]
    try:
        _trade_notices(transport, recent, call)
        yield
    except PeerError as error:
        for queues in transport.recent_queues:
            queues.failure = queues.failure or error
        raise


def announce(transport: Transport, call: str) -> Transport:
    with collective(transport, call):
        return transport


def _trade_notices(transport: Transport, recent: list[PeerQueues], call: str) -> None:
    trades = []
    usual = transport.stream
    for queues in recent:
        text = (_MARK + bytes([_CALLS.index(call)])).ljust(queues.header_bytes, b"\0")
        own = torch.frombuffer(bytearray(text), dtype=torch.uint8).to(transport.control_device)
        transport.use_stream(queues.stream)
        heard = [Message(peer, torch.zeros_like(own)) for peer in queues.peers]
        # Apart if they can be, so that one silent neighbour does not hide what another has said.
        batches = [[each] for each in heard] if transport.can_receive_ahead(own) else [heard]
        trades += [(b, transport.post([Message(p, own) for p, _ in b], b)) for b in batches if b]
    transport.use_stream(usual)
    for heard, transfer in trades:
        try:
            transfer.wait()
        except TransferError as failure:
            note = next(filter(None, map(transport.read_error, failure.peers)), None)
            raise _error(
                transport,
                f"rank {transport.rank} waited in vain for rank {failure.peers[0]} in {call} "
                f"({note or failure})".replace(f". {_REMEDY}", ""),
            ) from failure.__cause__
        for peer, message in heard:
            theirs = _call_in(message.cpu().numpy().tobytes()) or "step()"
            if theirs != call:
                raise _error(
                    transport, f"rank {transport.rank} is in {call}, but rank {peer} is in {theirs}"
                )
