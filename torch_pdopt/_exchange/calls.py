"""Turns a deadlock between a step and a call that all ranks must make into an immediate error.

Before such a call, a rank trades a *notice* with each neighbour of its optimizers. A notice has the
size of the header that begins a step's exchange, and takes its place in the queue. So a neighbour
that is stepping reads the notice where it expected a header, and the other way round.
"""

import struct
import weakref
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass

import torch

from torch_pdopt._exchange.wire import Wire
from torch_pdopt._transport import Message, PeerError, Transport
from torch_pdopt._transport.base import SilenceError

_MARK = struct.pack("<d", -1.0)  # no header begins with step −1, and no text with these bytes
_CALLS = (
    "an optimizer's constructor",
    "averaged()",
    "consensus_error()",
    "add_param_group()",
    "load_state_dict()",
    "load_checkpoint()",
    "agents.gather()",
    "agents.average_()",
    "a framework's set-up, save, load or evaluation",
)
FRAMEWORK = _CALLS[-1]
_REMEDY = (
    "To avoid a deadlock, all ranks must make that call after equally many steps. Do not put it "
    "under `if rank == 0`, and do not skip step() on a rank's own loss or gradient: to pass over a "
    "bad batch, call zero_grad() and then step()"
)


@dataclass(eq=False)
class Lane:
    """The queues between one optimizer and its neighbours. They outlive the optimizer."""

    stream: int
    peers: Sequence[int]
    header_bytes: int
    wire: "weakref.ref[Wire]"
    busy_between_steps: bool = False
    """Whether a backward pass sends, so that only the optimizer knows when a notice fits in."""
    failed: bool = False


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
    transport.leave_note(text := f"{text}. {_REMEDY}")
    return PeerError(text)


@contextmanager
def collective(transport: Transport, call: str, own: Lane | None = None) -> Iterator[None]:
    """Begin a call that all ranks must make. After a ``PeerError`` no one is waited for again."""
    lanes = [
        lane
        for lane in transport.lanes
        if not lane.failed and (lane is own or not lane.busy_between_steps)
    ]
    try:
        _trade_notices(transport, lanes, call)
        yield
    except PeerError as error:
        for lane in transport.lanes:
            lane.failed = True
            if (wire := lane.wire()) is not None:
                wire.failure = wire.failure or error
        raise


def announce(transport: Transport, call: str) -> Transport:
    with collective(transport, call):
        return transport


def _trade_notices(transport: Transport, lanes: list[Lane], call: str) -> None:
    trades, usual = [], transport.stream
    for lane in lanes:
        text = (_MARK + bytes([_CALLS.index(call)])).ljust(lane.header_bytes, b"\0")
        own = torch.frombuffer(bytearray(text), dtype=torch.uint8).to(transport.control_device)
        transport.use_stream(lane.stream)
        heard = [Message(peer, torch.zeros_like(own)) for peer in lane.peers]
        # Apart if they can be, so that one silent neighbour does not hide what another has said.
        batches = [[each] for each in heard] if transport.can_receive_ahead(own) else [heard]
        trades += [(b, transport.post([Message(p, own) for p, _ in b], b)) for b in batches if b]
    transport.use_stream(usual)
    for heard, transfer in trades:
        try:
            transfer.wait()
        except SilenceError as silence:
            note = next(filter(None, map(transport.read_note, silence.peers)), None)
            raise _error(
                transport,
                f"rank {transport.rank} waited in vain for rank {silence.peers[0]} in {call} "
                f"({note or silence})".replace(f". {_REMEDY}", ""),
            ) from silence.__cause__
        for peer, message in heard:
            if (theirs := _call_in(message.cpu().numpy().tobytes()) or "step()") != call:
                raise _error(
                    transport, f"rank {transport.rank} is in {call}, but rank {peer} is in {theirs}"
                )
