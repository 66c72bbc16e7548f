"""What the exchange needs from a network."""

import json
import pickle
from abc import ABC, abstractmethod
from collections import deque
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import torch
from torch import Tensor

REMEMBERED_OPTIMIZERS = 4  # Older optimizers are forgotten, on all ranks alike.


class PeerError(RuntimeError):
    """Another rank died, stalled, finished early or fell out of step."""


class TransferError(Exception):
    """A transfer did not complete. The exchange words this as a ``PeerError``."""

    def __init__(self, peers: Sequence[int], reason: str) -> None:
        super().__init__(reason)
        self.peers = peers


class Message(NamedTuple):
    peer: int
    tensor: Tensor  # flat and contiguous


class Transfer(ABC):
    """A batch in flight. Its tensors must not be written until ``wait`` returns."""

    @abstractmethod
    def wait(self) -> None:
        """Finish the batch or raise ``TransferError``. Call it once."""


@dataclass(eq=False)
class PeerQueues:
    """The message queues between one optimizer and its neighbours. They outlive the optimizer."""

    stream: int = 0
    peers: Sequence[int] = ()
    header_bytes: int = 0
    busy_between_steps: bool = False
    """Whether a backward pass sends, so that only the optimizer knows when a notice fits in."""
    failure: RuntimeError | None = None
    """After a failure the queues are out of step, and nothing may wait on them again."""


class Transport(ABC):
    """Point-to-point batches, and the few collectives used outside a step.

    Callers keep to NCCL's rules, the strictest: both ends post the messages of a pair in the
    same order, with the same sizes, and a round's sends and receives share a batch, unless
    ``can_receive_ahead`` says that they need not.
    """

    rank: int
    world_size: int
    timeout: float
    control_device = torch.device("cpu")
    """Where small bookkeeping messages must live."""
    untagged_device: torch.device | None = None
    """Where payloads live that have no tags although their headers do, as with gloo and NCCL."""
    members: Sequence[int] = ()
    """The ranks' numbers in ``torch.distributed``, if that is what connects them."""
    stream = 0
    recent_queues: deque[PeerQueues]
    """Those of this rank's latest optimizers, whichever transport to these ranks they use."""

    @abstractmethod
    def post(self, sends: Sequence[Message], receives: Sequence[Message]) -> Transfer: ...

    def post_all(self, sends: Sequence[Message], receives: Sequence[Message]) -> Transfer:
        """A batch that all ranks post at the same point, with one message per peer at most."""
        return self.post(sends, receives)

    def can_receive_ahead(self, tensor: Tensor) -> bool:
        """Whether a pending receive into ``tensor`` lets later batches pass; not on NCCL."""
        return True

    @abstractmethod
    def gather_bytes(self, data: bytes) -> list[bytes]:
        """Every rank's ``data``, on every rank."""

    def gather(self, value: Any) -> list[Any]:
        """Every rank's ``value``. It travels as JSON, so a peer cannot make this rank run code."""
        return [json.loads(data) for data in self.gather_bytes(json.dumps(value).encode())]

    def gather_objects(self, value: Any) -> list[Any]:
        """Every rank's picklable ``value``. Only for callers who trust their peers."""
        return [pickle.loads(data) for data in self.gather_bytes(pickle.dumps(value))]

    @abstractmethod
    def sum_(self, tensor: Tensor) -> None: ...

    @abstractmethod
    def broadcast_(self, tensor: Tensor) -> None:
        """Overwrite ``tensor`` with rank 0's."""

    @abstractmethod
    def publish_error(self, text: str) -> None:
        """Say why this rank stopped, for those who will wait for it. ``""`` withdraws that."""

    @abstractmethod
    def read_error(self, peer: int) -> str: ...

    def use_stream(self, stream: int) -> None:
        """Keep messages apart from those of other optimizers, where the network has tags."""
        self.stream = stream

    def use_device(self, device: torch.device | None) -> None:  # noqa: B027
        """Say where the model is, which need not be the current device."""

    def prepare(self, device: torch.device, peers: Sequence[int]) -> None:  # noqa: B027
        """Get ready to carry tensors on ``device`` to these peers. All ranks must call it."""

    def explain(self, failure: TransferError, step: int) -> PeerError:
        """Name the silent rank and the step, and the root cause if that rank left one."""
        who = " or ".join(f"rank {peer}" for peer in failure.peers)
        text = f"{who} did not complete the exchange of step {step} with rank {self.rank}"
        note = next(filter(None, map(self.read_error, failure.peers)), None)
        if note:
            # Keep the root of a long chain, which is the part that helps.
            text += f". It had stopped: {note.rpartition('. It had stopped: ')[2]}"
        else:
            text += (
                f" ({failure}). It has died, stalled or run out of batches; every rank must "
                "call step() equally often"
            )
        self.publish_error(text)
        return PeerError(text)
