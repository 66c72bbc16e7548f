"""Working through large tensors in pieces, and keeping copies of them off the device."""

from collections.abc import Iterable, Iterator, Sequence

import torch
from torch import Tensor


def piece_size(tensors: Iterable[Tensor]) -> int:
    """Values to take at a time: a small share of them all, but enough to be worth a collective."""
    return min(max(sum(tensor.numel() for tensor in tensors) // 16, 1 << 14), 1 << 24)


def pieces(tensor: Tensor, size: int) -> Sequence[Tensor]:
    """Views of at most ``size`` values. The cuts depend on the shape alone."""
    if tensor.numel() <= size:
        return [tensor]
    if len(tensor) == 1:
        return pieces(tensor[0], size)
    rows = max(size // (tensor.numel() // len(tensor)), 1)
    return [piece for part in tensor.split(rows) for piece in pieces(part, size)]


class HostCopy:
    """A tensor's values in the host's own memory, outside torch's allocators."""

    def __init__(self, source: Tensor, size: int) -> None:
        self._shape = source.shape
        self._dtype = source.dtype
        self._size = size
        self._memory = bytearray(source.nbytes)
        for live, kept in self.beside(source):
            kept.copy_(live)

    def beside(self, tensor: Tensor) -> Iterator[tuple[Tensor, Tensor]]:
        """Each piece of a tensor of the source's shape, with that piece of the copy."""
        if not self._memory:
            return
        offset = 0
        for piece in pieces(tensor.detach(), self._size):
            count = piece.numel()
            kept = torch.frombuffer(self._memory, dtype=self._dtype, count=count, offset=offset)
            yield piece, kept.view(piece.shape)
            offset += kept.nbytes

    def restore_(self, tensor: Tensor) -> None:
        if tensor.shape != self._shape:  # An observer may have resized its buffer meanwhile.
            tensor.resize_(self._shape)
        for live, kept in self.beside(tensor):
            live.copy_(kept)

    def tensor(self) -> Tensor:
        return torch.frombuffer(self._memory, dtype=self._dtype).view(self._shape)
