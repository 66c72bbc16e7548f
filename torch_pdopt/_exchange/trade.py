"""The messages that carry one tensor in one round."""

from abc import ABC, abstractmethod

from torch import Tensor

from torch_pdopt._exchange.communicator import Communicator
from torch_pdopt._transport import Transfer


class Trade(ABC):
    """A round calls ``expect``, ``send`` and ``wait``, in that order on every rank.

    A trade owns the buffers of its messages, and can serve another round after ``wait``.

    Attributes:
        seed: for the compressor; the same on all ranks, and another in each round.
    """

    seed = 0

    def __init__(self, comm: Communicator) -> None:
        self._comm = comm
        self._transfers: list[Transfer | None] = []

    @abstractmethod
    def expect(self) -> None:
        """Post the receives now if the backend allows it. gloo sends only what is awaited."""

    @abstractmethod
    def send(self, values: Tensor) -> None:
        """Encode ``values`` and post them, without waiting."""

    def wait(self, step: int) -> None:
        """Wait for all that has been posted so far. An error names ``step``."""
        while self._transfers:
            self._comm.wait(self._transfers.pop(0), step)

    @abstractmethod
    def buffers(self) -> list[Tensor]:
        """After ``wait``, a new trade can take this one's place if it is given their values."""


class WeightTrade(Trade):
    """Tells a rank its ``gap``: twice the distance of its weights from the mean."""

    def unpack(self) -> None:
        """After ``wait``, do the part of the decoding that cannot be compiled."""

    @abstractmethod
    def gap(self) -> Tensor:
        """Finish the decoding and move the reference. It is compiled with the code that follows."""


class MeanTrade(Trade):
    """Averages ``values``, which are a second moment or a sketch."""

    values: Tensor

    @abstractmethod
    def mean(self, out: Tensor | None) -> Tensor:
        """The mean of what the ranks sent, with the same bits on each."""

    @abstractmethod
    def apply(self) -> None:
        """Move ``values`` to that mean. They must not have changed since they were sent."""

    @abstractmethod
    def change(self) -> list[tuple[Tensor, float]]:
        """The mean minus what this rank sent, as terms with their factors."""
