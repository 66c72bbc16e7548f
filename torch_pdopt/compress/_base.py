"""The compressor protocol, and its simplest implementation."""

from abc import ABC, abstractmethod
from dataclasses import dataclass

import torch
from torch import Tensor

from torch_pdopt import _device

COARSE = 0.85
"""A fidelity below this loses more than three-bit quantisation does."""


class Compressor(ABC):
    """Subclass this for your own compressor: three methods, and no state.

    ``seed`` changes with every message and is the same at the sender and the receivers. Give
    the class a ``repr`` that shows its settings (a dataclass will do): ranks compare it.
    """

    @abstractmethod
    def message_bytes(self, numel: int, dtype: torch.dtype) -> int:
        """The size of the message for ``numel`` values of ``dtype``."""

    @abstractmethod
    def encode(self, values: Tensor, message: Tensor, seed: int) -> None:
        """Pack the flat ``values`` into the uint8 tensor ``message``."""

    @abstractmethod
    def add_decoded(self, message: Tensor, target: Tensor, seed: int) -> None:
        """Add what ``message`` stands for to ``target``, with identical rounding on all ranks."""

    def encode_change(self, values: Tensor, replica: Tensor, message: Tensor, seed: int) -> None:
        """Encode ``values − replica`` and add the decoded result to ``replica``.

        This is what a sender calls. Override it to do without the temporary difference.
        """
        self.encode(values - replica, message, seed)
        self.add_decoded(message, replica, seed)

    def compiled(self) -> "Compressor":
        """The version to use under ``compile=True``."""
        return self

    def __call__(self, values: Tensor, seed: int = 0) -> Tensor:
        """``C(values)``: what a receiver would decode."""
        flat = values.detach().reshape(-1)
        size = self.message_bytes(flat.numel(), flat.dtype)
        message = flat.new_zeros(size, dtype=torch.uint8)
        decoded = torch.zeros_like(flat)
        self.encode(flat, message, seed)
        self.add_decoded(message, decoded, seed)
        return decoded.view(values.shape)

    def __repr__(self) -> str:
        return f"{type(self).__name__}()"

    def fidelity(self) -> float:
        """``1 − |C(v) − v|² / |v|²`` for a typical ``v``; defaults and warnings follow from it."""
        quantiles = (torch.arange(1 << 14, dtype=torch.float64, device="cpu") + 0.5) / (1 << 14)
        shuffle = torch.randperm(1 << 14, generator=torch.Generator().manual_seed(0), device="cpu")
        sample = torch.special.ndtri(quantiles)[shuffle].float()
        kept = 1 - (self(sample) - sample).square().sum() / sample.square().sum()
        return float(f"{kept:.2g}")


def require_compressor(compressor: Compressor | None) -> Compressor | None:
    if not isinstance(compressor, Compressor | None):
        raise TypeError(f"compressor must be a compress.Compressor instance, got {compressor!r}")
    return compressor


def fidelity(compressor: Compressor | None) -> float:
    """1 without compression. A bad argument is left for the hand-shake to report on all ranks."""
    return compressor.fidelity() if isinstance(compressor, Compressor) else 1.0


def spike_fidelity(compressor: Compressor) -> float:
    """The share of a lone large value that one message delivers."""
    spike = torch.zeros(1 << 14, dtype=torch.float32, device="cpu")
    spike[0] = 1
    return float(compressor(spike)[0])


def is_coarse(compressor: Compressor | None) -> bool:
    return fidelity(compressor) < COARSE


class DifferenceCompressor(Compressor):
    """A compressor that forms ``values − replica`` piece by piece, as it encodes."""

    @abstractmethod
    def _encode(self, values: Tensor, replica: Tensor | None, message: Tensor, seed: int) -> None:
        """``encode`` if there is no replica, else ``encode_change``."""

    def encode(self, values: Tensor, message: Tensor, seed: int) -> None:
        self._encode(values, None, message, seed)

    def encode_change(self, values: Tensor, replica: Tensor, message: Tensor, seed: int) -> None:
        self._encode(values, replica, message, seed)


def spans(values: Tensor) -> list[slice]:
    """Cache-sized slices that cover ``values``."""
    size = _device.block_size(values.device)
    return [slice(at, min(at + size, len(values))) for at in range(0, len(values), size)]


def change(values: Tensor, replica: Tensor | None, where: slice | Tensor) -> Tensor:
    return values[where] if replica is None else values[where] - replica[where]


@dataclass(frozen=True)
class Cast(DifferenceCompressor):
    """Round to a narrower float, saturating at its largest value.

    The error is at most ``eps/2 · |v|`` for values in the normal range of ``dtype``.
    """

    dtype: torch.dtype = torch.bfloat16

    def __post_init__(self) -> None:
        if self.dtype not in (torch.bfloat16, torch.float16, torch.float32):
            raise ValueError(f"Cast needs torch.bfloat16, float16 or float32, got {self.dtype!r}")

    def message_bytes(self, numel: int, dtype: torch.dtype) -> int:
        return numel * self.dtype.itemsize

    def _encode(self, values: Tensor, replica: Tensor | None, message: Tensor, seed: int) -> None:
        narrow = message.view(self.dtype)
        largest = torch.finfo(self.dtype).max
        for span in spans(values):
            narrow[span] = change(values, replica, span).clamp(-largest, largest)
        if replica is not None:
            self.add_decoded(message, replica, seed)

    def add_decoded(self, message: Tensor, target: Tensor, seed: int) -> None:
        narrow = message.view(self.dtype)
        for span in spans(target):
            target[span].add_(narrow[span])
