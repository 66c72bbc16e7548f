"""The collectives used outside a step, chiefly so that all ranks go on together or all raise."""

import hashlib
import itertools
from collections import defaultdict
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from typing import Any, Protocol

import torch
from torch import Tensor

from torch_pdopt._transport import Message, PeerError, Transport
from torch_pdopt._transport.base import SilenceError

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
def together(transport: Ranks) -> Iterator[None]:
    """Run a block on every rank. If it raises on one, it raises on all."""
    try:
        yield
    except Exception as error:
        transport.gather(describe_error(error, transport.rank))
        raise
    if failure := next(filter(None, transport.gather(None)), None):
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
            hasher.update(part.detach().contiguous().view(-1).view(torch.uint8).cpu().numpy().data)
        else:
            hasher.update(part)
    return int(hasher.hexdigest()[:13], 16)


def _flattened(tensors: Sequence[Tensor], widen: bool) -> Iterator[tuple[list[int], Tensor]]:
    """One new vector for each dtype and device, so that a model takes a few collectives."""
    kinds: dict[tuple[torch.dtype, torch.device], list[int]] = defaultdict(list)
    for index, tensor in enumerate(tensors):
        kinds[tensor.dtype, tensor.device].append(index)
    for (dtype, _), members in kinds.items():
        flat = torch.cat([tensors[index].detach().reshape(-1) for index in members])
        yield members, flat.to(torch.promote_types(dtype, torch.float32)) if widen else flat


def broadcast_(transport: Transport, tensors: Sequence[Tensor]) -> None:
    """Overwrite ``tensors`` with rank 0's."""
    for members, flat in _flattened(tensors, widen=False):
        transport.broadcast_(flat.view(torch.uint8))
        for index, part in zip(
            members, flat.split([tensors[i].numel() for i in members]), strict=True
        ):
            tensors[index].detach().copy_(part.view_as(tensors[index]))


def means(transport: Transport, tensors: Sequence[Tensor]) -> list[Tensor]:
    """The mean of each tensor over the ranks, in at least float32."""
    result = list(tensors)
    for members, flat in _flattened(tensors, widen=True):
        transport.sum_(flat)
        parts = flat.div_(transport.world_size).split([tensors[i].numel() for i in members])
        for index, part in zip(members, parts, strict=True):
            result[index] = part.view(tensors[index].shape)
    return result


def deliver(
    transport: Transport, routes: Sequence[tuple[int, int]], read: Callable[[int], bytes]
) -> dict[int, bytes]:
    """For each ``(source, target)`` in turn, carry the source's ``read(position)`` to the target.

    All ranks must call it with the same routes. Each gets what was sent to it, by position.
    """
    received = {}
    for position, (source, target) in enumerate(routes):
        if transport.rank == source == target:
            received[position] = read(position)
        elif transport.rank == source:
            data = torch.frombuffer(bytearray(read(position)), dtype=torch.uint8)
            for tensor in (torch.tensor([len(data)]), data):
                _transfer(transport, [Message(target, tensor.to(transport.control_device))], [])
        elif transport.rank == target:
            size = torch.zeros(1, dtype=torch.int64, device=transport.control_device)
            _transfer(transport, [], [Message(source, size)])
            data = size.new_empty(int(size), dtype=torch.uint8)
            _transfer(transport, [], [Message(source, data)])
            received[position] = data.cpu().numpy().tobytes()
    return received


def _transfer(transport: Transport, sends: list[Message], receives: list[Message]) -> None:
    try:
        transport.post(sends, receives).wait()
    except SilenceError as silence:
        raise PeerError(
            f"rank {transport.rank} and rank {silence.peers[0]} could not pass a checkpoint "
            f"between them ({silence})"
        ) from silence
