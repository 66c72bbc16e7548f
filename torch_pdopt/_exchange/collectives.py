"""The collectives used outside a step, chiefly so that all ranks go on together or all raise."""

import hashlib
import itertools
from collections import defaultdict
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from typing import Any, Protocol

import torch
from torch import Tensor

from torch_pdopt._host import piece_size, pieces
from torch_pdopt._transport import Message, PeerError, Transport
from torch_pdopt._transport.base import TransferError

_PIECE_BYTES = 1 << 22
_streams = itertools.count()
_ERRORS = {kind.__name__: kind for kind in (ValueError, TypeError, OSError, RuntimeError)}


class Ranks(Protocol):
    rank: int

    def gather(self, value: Any) -> list[Any]: ...


def describe_error(error: Exception, rank: int) -> str:
    name = next((name for name, kind in _ERRORS.items() if isinstance(error, kind)), "RuntimeError")
    return f"{name} rank {rank}: {str(error) or repr(error)}"


def rebuild_error(description: str) -> Exception:
    """Another rank's error, of the same broad kind, so that all ranks take the same branch."""
    name, _, text = description.partition(" ")
    return _ERRORS[name](text)


@contextmanager
def raise_on_all_ranks(transport: Ranks) -> Iterator[None]:
    """Run a block on every rank. If it raises on one, it raises on all."""
    try:
        yield
    except Exception as error:
        transport.gather(describe_error(error, transport.rank))
        raise
    failure = next(filter(None, transport.gather(None)), None)
    if failure:
        raise rebuild_error(failure)


def first_difference(transport: Transport, facts: Mapping[str, str]) -> str | None:
    """Words for the first fact on which two ranks differ, the same on every rank."""
    # Digests first: the facts of a large model from a thousand ranks would be bulky.
    digests = transport.gather(digest([repr(list(facts.items())).encode()]))
    other = next((rank for rank, value in enumerate(digests) if value != digests[0]), None)
    if other is None:
        return None
    everyone = transport.gather(dict(facts) if transport.rank in (0, other) else None)
    first, second = everyone[0], everyone[other]
    name = next(name for name in (*first, *second) if first.get(name) != second.get(name))
    return (
        f"{name}: rank 0 has {first.get(name, 'none')}, rank {other} has {second.get(name, 'none')}"
    )


def differing_keys(transport: Transport, facts: Mapping[str, Any]) -> list[str]:
    """The keys that some rank lacks or has another value for, the same on every rank."""
    if len(set(transport.gather(digest([repr(sorted(facts.items())).encode()])))) == 1:
        return []
    everyone = transport.gather(dict(facts))
    keys = sorted(set().union(*everyone))
    return [key for key in keys if len({each.get(key) for each in everyone}) > 1]


def gather_distinct(transport: Transport, value: Any) -> list[tuple[Any, list[int]]]:
    """Each distinct value, with the ranks that have it. Only one of those sends it."""
    holders: dict[int, list[int]] = defaultdict(list)
    for rank, key in enumerate(transport.gather(digest([repr(value).encode()]))):
        holders[key].append(rank)
    is_sender = any(ranks[0] == transport.rank for ranks in holders.values())
    values = transport.gather(value if is_sender else None)
    return [(values[ranks[0]], ranks) for ranks in holders.values()]


def require_agreement(transport: Transport, facts: Mapping[str, str]) -> None:
    if difference := first_difference(transport, facts):
        raise ValueError(f"the ranks differ in {difference}")


def open_stream(transport: Transport) -> None:
    """Agree on a stream that no other optimizer of these ranks uses."""
    transport.use_stream(max(transport.gather(next(_streams))))


def digest(parts: Iterable[bytes | Tensor]) -> int:
    """A 52-bit hash, which a float64 holds exactly."""
    hasher = hashlib.sha256()
    for part in parts:
        if isinstance(part, Tensor):
            for piece in pieces(part.detach(), _PIECE_BYTES):
                # A copy, since a tensor that NumPy has seen can never be resized again.
                copy = piece.to("cpu", copy=True, memory_format=torch.contiguous_format)
                hasher.update(copy.view(-1).view(torch.uint8).numpy().data)
        else:
            hasher.update(part)
    return int(hasher.hexdigest()[:13], 16)


def _batches(tensors: Sequence[Tensor]) -> Iterator[tuple[list[Tensor], Tensor]]:
    """Parts of the tensors and a flat copy of them: few collectives, in a fraction of the room."""
    size = piece_size(tensors)
    kinds: dict[tuple[torch.dtype, torch.device], list[Tensor]] = defaultdict(list)
    for tensor in tensors:
        kinds[tensor.dtype, tensor.device] += pieces(tensor.detach(), size)
    for parts in kinds.values():
        starts = itertools.accumulate((part.numel() for part in parts), initial=0)
        numbered = zip(starts, parts, strict=False)
        for _, batch in itertools.groupby(numbered, key=lambda each: each[0] // size):
            members = [part for _, part in batch if part.numel()]
            if members:
                yield members, torch.cat([part.reshape(-1) for part in members])


def _scatter(flat: Tensor, parts: list[Tensor]) -> None:
    for part, values in zip(parts, flat.split([part.numel() for part in parts]), strict=True):
        part.copy_(values.view(part.shape))


def _mean(transport: Transport, flat: Tensor) -> Tensor:
    total = flat.to(torch.promote_types(flat.dtype, torch.float32), copy=True)
    transport.sum_(total)
    return total.div_(transport.world_size)


def broadcast_(transport: Transport, tensors: Sequence[Tensor]) -> None:
    """Overwrite ``tensors`` with rank 0's."""
    for parts, flat in _batches(tensors):
        transport.broadcast_(flat.view(torch.uint8))
        _scatter(flat, parts)


def average_(transport: Transport, tensors: Sequence[Tensor]) -> None:
    """Overwrite ``tensors`` with their means over the ranks, formed in at least float32."""
    for parts, flat in _batches(tensors):
        _scatter(_mean(transport, flat), parts)


def distance_from_mean(transport: Transport, tensors: Sequence[Tensor]) -> float:
    """This rank's, squared."""
    return sum(float((_mean(transport, f) - f).square().sum()) for _, f in _batches(tensors))


def deliver(
    transport: Transport, routes: Sequence[tuple[int, int]], read: Callable[[int], bytes]
) -> dict[int, bytearray]:
    """For each ``(source, target)`` in turn, carry the source's ``read(position)`` to the target.

    All ranks must call it with the same routes. Each gets what was sent to it, by position.
    """
    received = {}
    device = transport.control_device
    for position, (source, target) in enumerate(routes):
        if transport.rank == source == target:
            received[position] = bytearray(read(position))
        elif transport.rank == source:
            data = bytearray(read(position))
            for piece in itertools.chain([torch.tensor([len(data)], device="cpu")], _windows(data)):
                _transfer(transport, [Message(target, piece.to(device))], [])
        elif transport.rank == target:
            size = torch.zeros(1, dtype=torch.int64, device=device)
            _transfer(transport, [], [Message(source, size)])
            data = bytearray(int(size))
            received[position] = data
            for piece in _windows(data):
                arrival = piece.to(device)
                _transfer(transport, [], [Message(source, arrival)])
                piece.copy_(arrival)
    return received


def _windows(data: bytearray) -> Iterator[Tensor]:
    size = min(max(len(data) // 64, 1 << 16), 4 * _PIECE_BYTES)
    for at in range(0, len(data), size):
        yield torch.frombuffer(data, dtype=torch.uint8, count=min(size, len(data) - at), offset=at)


def _transfer(transport: Transport, sends: list[Message], receives: list[Message]) -> None:
    try:
        transport.post(sends, receives).wait()
    except TransferError as failure:
        raise PeerError(
            f"rank {transport.rank} and rank {failure.peers[0]} could not pass a checkpoint "
            f"between them ({failure})"
        ) from failure
