"""The quantised mean of DDP's buckets, with the messages in flight during the backward pass."""

from typing import Any, NamedTuple, Protocol

import torch
import torch.distributed as dist
from torch import Tensor

from torch_pdopt import _compat, _device
from torch_pdopt._device import ROW
from torch_pdopt._exchange import collectives, slices
from torch_pdopt._exchange.communicator import Communicator
from torch_pdopt._exchange.sliced_mean import SlicedMean
from torch_pdopt._flat import Block, FlatLayout, Packing
from torch_pdopt._transport import Group, connect
from torch_pdopt.compress._rows import Dither, RowScratch


class HookState(Protocol):
    process_group: Group
    bits: int
    seed: int
    step: int


class _Chunk(NamedTuple):
    """A block of one bucket's gradients that travels as one message."""

    block: Block
    windows: Tensor
    """Each row's window on the dither, which does not depend on the buckets."""
    codec: slices.Quantized
    mean: SlicedMean
    scratch: RowScratch

    def values(self) -> Tensor:
        """A temporary in the block's shape, which all chunks share."""
        return self.scratch.floats(self.block.shape[0], "values")

    def places_in(self, values: Tensor) -> list[Tensor]:
        flat = values.view(-1)
        return [flat[piece.span] for piece in self.block.pieces]

    def pieces_of(self, gradients: list[Tensor]) -> list[Tensor]:
        return [gradients[index][start:stop] for index, start, stop, _ in self.block.pieces]


class _InFlight(NamedTuple):
    chunks: list[_Chunk]
    gradients: list[Tensor]
    future: torch.futures.Future[Tensor]
    buffer: Tensor


class GradientReducer:
    """Sends each bucket when DDP supplies it, and answers it when DDP supplies the next.

    Every message is posted from the hook itself, as the ranks would run the callbacks of futures in
    different orders. DDP rebuilds its buckets after the first step, also in a resumed run. So a
    value's rounding depends on its parameter alone, and not on its bucket.
    """

    def __init__(self, state: HookState, device: torch.device) -> None:
        transport = connect(state.process_group)
        transport.use_device(device)
        settings = {name: str(getattr(state, name)) for name in ("bits", "seed", "step")}
        self._state = state
        self._comm = Communicator(transport, state)  # type: ignore[arg-type]
        self._device = device
        with self._comm.opening(None, lambda: settings):
            self._scratch = {t: RowScratch(t, device) for t in (torch.float32, torch.float64)}
            self._own_dither = Dither(device)
            self._shared_dither = Dither(device)
        self._first_rows: dict[Tensor, int] = {}
        self._row_count = 0
        self._chunks: dict[tuple[int, ...], list[_Chunk]] = {}
        self._seen_in_step: set[Tensor] = set()
        self._in_flight: list[_InFlight] = []
        self._unanswered: list[_Chunk] = []

    def reduce(self, bucket: dist.GradBucket) -> torch.futures.Future[Tensor]:
        params = bucket.parameters()
        self._count_steps(params)
        filled = zip(params, bucket.gradients(), strict=True)
        gradients = [_flat_and_real(param, gradient) for param, gradient in filled if param.numel()]
        params = [param for param in params if param.numel()]
        chunks = self._chunks_of(params, gradients)
        devices: Any = None if self._device.type == "cpu" else [self._device]
        future: torch.futures.Future[Tensor] = torch.futures.Future(devices=devices)
        self._in_flight.append(_InFlight(chunks, gradients, future, bucket.buffer()))
        self._answer()
        for chunk in chunks:
            self._send(chunk, gradients)
        # DDP waits for the futures in a callback of the present backward pass, and may skip its
        # last bucket. Finishing early is always correct, so finish before that callback can run.
        if _compat.is_in_backward_node() and not bucket.is_last():
            _compat.post_backward_callback(self._finish)
        else:
            self._finish()
        return future

    def _count_steps(self, params: list[Tensor]) -> None:
        """A step begins when a parameter comes again."""
        if not self._seen_in_step or params[0] in self._seen_in_step:
            self._seen_in_step.clear()
            self._state.step += 1
            shared = self._state.seed, self._state.step
            own = *shared, self._comm.transport.rank
            self._own_dither.draw(collectives.digest([repr(own).encode()]))
            self._shared_dither.draw(collectives.digest([repr(shared).encode()]))
        self._seen_in_step.update(params)

    def _chunks_of(self, params: list[Tensor], gradients: list[Tensor]) -> list[_Chunk]:
        key = tuple(map(id, params))
        if key not in self._chunks:
            for outdated in [other for other in self._chunks if not set(key).isdisjoint(other)]:
                del self._chunks[outdated]
            self._chunks[key] = self._new_chunks(params, gradients)
        return self._chunks[key]

    def _new_chunks(self, params: list[Tensor], gradients: list[Tensor]) -> list[_Chunk]:
        for param, gradient in zip(params, gradients, strict=True):
            if param not in self._first_rows:
                self._first_rows[param] = self._row_count
                self._row_count += _rows_for(len(gradient))
        if self._comm.transport.world_size == 1 or not params:
            return []
        dtype = torch.promote_types(gradients[0].dtype, torch.float32)
        scratch = self._scratch[dtype]
        size = _device.chunk_size(self._device, compiled=False)
        packing = Packing(size, whole_rows=True, own_rows=True)
        chunks = []
        for block in FlatLayout(gradients, [0] * len(gradients), packing).blocks:
            codec = slices.Quantized(self._state.bits, dtype, scratch)
            like = scratch.floats(block.shape[0], "values")
            mean = SlicedMean(self._comm, codec, like, block.used)
            chunks.append(_Chunk(block, self._windows_of(block, params), codec, mean, scratch))
        return chunks

    def _windows_of(self, block: Block, params: list[Tensor]) -> Tensor:
        numbers: list[int] = []
        for index, start, stop, _ in block.pieces:
            first = self._first_rows[params[index]]
            numbers += range(first + _rows_for(start), first + _rows_for(stop))
        return Dither.windows_for(_device.upload(numbers, torch.int64, self._device))

    def _send(self, chunk: _Chunk, gradients: list[Tensor]) -> None:
        values = chunk.values()
        if sum(piece.stop - piece.start for piece in chunk.block.pieces) < values.numel():
            values.zero_()
        _device.copy_each(chunk.places_in(values), chunk.pieces_of(gradients))
        chunk.codec.noise = self._own_dither.noise(chunk.windows)
        chunk.mean.expect()
        chunk.mean.send(values)
        self._unanswered.append(chunk)

    def _answer(self) -> None:
        while self._unanswered:
            chunk = self._unanswered.pop(0)
            own_rows = chunk.mean.own.rows
            mean = chunk.mean.average(chunk.values()[own_rows], self._state.step)
            chunk.codec.noise = self._shared_dither.noise(chunk.windows[own_rows])
            chunk.mean.publish(mean)

    def _finish(self) -> None:
        self._answer()
        while self._in_flight:
            chunks, gradients, future, buffer = self._in_flight.pop(0)
            for chunk in chunks:
                chunk.mean.wait(self._state.step)
                values = chunk.mean.decode(chunk.mean.answers, chunk.values())
                _device.copy_each(chunk.pieces_of(gradients), chunk.places_in(values))
            future.set_result(buffer)


def _rows_for(values: int) -> int:
    return -(-values // ROW)


def _flat_and_real(param: Tensor, gradient: Tensor) -> Tensor:
    """A parameter's part of its bucket, in the order of its memory."""
    if gradient.is_complex():
        gradient = torch.view_as_real(gradient)
    # DDP shows a complex bucket as pairs of reals, but counts offsets and lengths in pairs.
    factor = 2 if param.is_complex() and gradient.numel() == param.numel() else 1
    length = factor * gradient.numel()
    return gradient.as_strided((length,), (1,), factor * gradient.storage_offset())
