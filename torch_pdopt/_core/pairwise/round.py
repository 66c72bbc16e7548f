"""What a step needs from a kind of round."""

from abc import ABC, abstractmethod
from collections.abc import Iterator, Mapping, Sequence
from typing import Any

from torch import Tensor

from torch_pdopt._core.pairwise.chunk import BucketContext, Chunk, StepPlan

Plans = Mapping[BucketContext, StepPlan]


class Round(ABC):
    """One exchange of all the shared chunks, which every rank takes in the same order."""

    def idle_memory(self, chunk: Chunk) -> Tensor | None:
        """A tensor of the chunk's size that this round will not use, if it has one."""
        return None

    @abstractmethod
    def send(self, chunk: Chunk, x: Tensor) -> None:
        """Post the next chunk. It travels while the one after it is prepared."""

    @abstractmethod
    def end_sending(self) -> None:
        """Post what follows the last chunk, and read the headers. Another round may then begin."""

    @abstractmethod
    def receive(self) -> Iterator[Chunk]:
        """Apply the round, and yield each chunk as soon as it is done."""


class Exchange(ABC):
    """Opens one kind of round, and holds what that kind keeps from one to the next.

    Attributes:
        peers: the ranks that this one talks to.
        matchings: after how many rounds it has met them all.
    """

    peers: list[int]
    matchings: int

    @abstractmethod
    def reset(self, chunks: Sequence[Chunk], layout: int, groups: int) -> None:
        """Start afresh with these shared chunks, whose arrangement has the digest ``layout``."""

    @abstractmethod
    def release(self) -> None:
        """Let go of the chunks."""

    @abstractmethod
    def opens_at_once(self, numbers: range) -> bool:
        """Whether these rounds can begin without waiting for a handshake."""

    @abstractmethod
    def rounds(
        self, step: int, numbers: range, proposals: list[float], plans: Plans
    ) -> Iterator[Round]:
        """Open them one at a time. ``proposals`` are this rank's dual steps, by group."""

    @abstractmethod
    def state_dict(self) -> dict[str, Any]:
        """What is not in the parameters' own state."""

    @abstractmethod
    def load_state_dict(self, state: dict[str, Any]) -> None: ...
