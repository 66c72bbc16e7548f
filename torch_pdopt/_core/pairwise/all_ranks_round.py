"""A round with all ranks, ``topology="all"``. They share one reference ``r``::

    every rank:   q_i = C(x_i − r)                                     to the slices' owners
    the owner:    m = mean of the q_i ;  a = C(m + e) ;  e ← e + m − a        to everyone
    every rank:   p = q_i − a ;  r ← r + a

The ``p`` sum to ``N·(m − a)``, so the owner takes that much back from its dual.
"""

from collections.abc import Callable, Iterator, Sequence
from functools import partial
from typing import Any

import torch
from torch import Tensor

from torch_pdopt import _device
from torch_pdopt._core.gradients.deflation import Directions
from torch_pdopt._core.pairwise.chunk import Chunk, DualSteps
from torch_pdopt._core.pairwise.round import Exchange, Plans, Round
from torch_pdopt._exchange import slices
from torch_pdopt._exchange.codecs import Use
from torch_pdopt._exchange.communicator import Communicator
from torch_pdopt._exchange.headers import Headers
from torch_pdopt._exchange.slices import SlicedMean
from torch_pdopt._profiling import span
from torch_pdopt._transport import Transfer
from torch_pdopt.compress import Compressor, Quantize


def _side_codec(compressor: Compressor | None, dtype: torch.dtype) -> slices.Dense:
    """For a traded buffer or a sketch."""
    return slices.Dense(dtype if compressor is None else torch.bfloat16)


def _use_gap(sent: Tensor, answer: Tensor, reference: Tensor | None, use: Use) -> None:
    if reference is not None:
        reference.add_(answer)
    use(sent.sub_(answer).mul_(2))


def _take_mean(buffer: Tensor, mean: Tensor, out: Tensor | None) -> Tensor:
    buffer.copy_(mean)
    return buffer.clone() if out is None else out.copy_(mean)


class _ChunkMean:
    """One chunk's messages, its reference, and the remainder ``e`` of this rank's slice."""

    def __init__(self, comm: Communicator, chunk: Chunk, compressor: Compressor | None) -> None:
        self._chunk, self._world_size = chunk, comm.transport.world_size
        bucket, context = chunk.bucket, chunk.context
        parts = slices.deal(chunk.block.shape, chunk.block.used, self._world_size)
        self.weights = SlicedMean(comm, self._codec(compressor), parts, bucket.device)
        self._own = [each[: self.weights.own.size // _device.ROW] for each in chunk.scratch]
        self.reference, self.remainder = None, self._own[0].new_zeros(0)
        if compressor is not None:
            self.reference = chunk.part(bucket.replica_buffer("reference"))
            self.remainder = torch.zeros_like(self._own[0])
        self._use_gap = _device.compiled(_use_gap, None) if context.compiled else _use_gap
        if context.traded is not None:
            codec, self._buffer = _side_codec(compressor, bucket.dtype), chunk.part(context.traded)
            self._traded = SlicedMean(comm, codec, parts, bucket.device)
            self._mean = self._traded.answers.view(codec.dtype).view_as(self._buffer).detach()

    def _codec(self, compressor: Compressor | None) -> slices.SliceCodec:
        context, dtype = self._chunk.context, self._chunk.bucket.dtype
        if compressor is None:
            return slices.Dense(dtype)
        if type(compressor) is Quantize:
            return slices.Quantized(compressor.bits, dtype, context.workspace, context.compiled)
        return slices.Compressed(compressor.compiled() if context.compiled else compressor, dtype)

    def expect(self, plans: Plans, step: int, number: int) -> None:
        self._plan, self._number = plans[self._chunk.context], number
        self._trades = bool(self._plan.trade_weights.get(number))
        self.weights.expect(step, number)
        if self._trades:
            self._traded.expect(step, number)

    def send(self, x: Tensor) -> None:
        r = self.reference
        self.weights.send(x if r is None else torch.sub(x, r, out=self._chunk.scratch[0]))
        if self._trades:
            self._traded.send(self._buffer)

    def answer(self, dual_steps: DualSteps) -> None:
        mean, spare = self.weights.average(self._own[0]), self._own[1]
        if self.reference is None:
            self.weights.answer(mean)
        else:
            answer = self.weights.answer(spare.copy_(self.remainder.add_(mean)))
            self.remainder.sub_(answer)
            mean.sub_(answer).mul_(-2 * self._world_size)
        traded = self._traded.answer(self._traded.average(spare)) if self._trades else None
        if self.reference is not None:
            rows = self.weights.own.rows
            self._chunk.ascend(self._plan, self._number, dual_steps, rows, mean, traded)

    def meet(self, dual_steps: DualSteps) -> None:
        self.weights.wait()
        if self._trades:
            self._traded.wait()
        average = partial(_take_mean, self._buffer, self._mean) if self._trades else None
        self._chunk.meet(self._plan, self._number, dual_steps, self._decode, average)

    def _decode(self, use: Use) -> None:
        weights, (sent, answer) = self.weights, self._chunk.scratch
        weights.decode(weights.sent, sent), weights.decode(weights.answers, answer)
        self._use_gap(sent, answer, self.reference, use)


class AllRanksRound(Round):
    def __init__(
        self,
        chunks: dict[Chunk, _ChunkMean],
        sketches: list[tuple[Tensor, SlicedMean]],
        read_headers: Callable[[], DualSteps],
    ) -> None:
        self._chunks, self._sketches, self._read_headers = chunks, sketches, read_headers

    def send(self, chunk: Chunk, x: Tensor) -> None:
        with span("encode"):
            self._chunks[chunk].send(x)

    def end_sending(self) -> None:
        for sketch, mean in self._sketches:
            mean.send(sketch)
        self._dual_steps = self._read_headers()

    def receive(self) -> Iterator[Chunk]:
        """One chunk's answer travels while the next is averaged."""
        with span("average"):
            for each in self._chunks.values():
                each.answer(self._dual_steps)
            for sketch, mean in self._sketches:
                mean.answer(mean.average(sketch[mean.own.rows]))
        for chunk, each in self._chunks.items():
            each.meet(self._dual_steps)
            yield chunk
        for sketch, mean in self._sketches:
            mean.wait()
            mean.decode(mean.answers, sketch)


class AllRanksExchange(Exchange):
    matchings = 1

    def __init__(
        self, comm: Communicator, deferred: _device.DeferredChecks, compressor: Compressor | None
    ) -> None:
        self._comm, self._deferred, self._compressor = comm, deferred, compressor
        self.peers = [r for r in range(comm.transport.world_size) if r != comm.transport.rank]
        self._layout: int | None = None

    def release(self) -> None:
        self._chunks: dict[Chunk, _ChunkMean] = {}
        self._sketches: dict[Directions, tuple[Tensor, SlicedMean]] = {}

    def reset(self, chunks: Sequence[Chunk], layout: int, groups: int) -> None:
        if layout != self._layout:
            self._layout, self._checked = layout, False  # whether the ranks' messages fit
        self._met = False  # whether they share a reference
        self._headers = Headers(self._comm, self._deferred, self.peers, layout, groups)
        self._chunks = {chunk: _ChunkMean(self._comm, chunk, self._compressor) for chunk in chunks}
        for directions in filter(None, {c.context.preconditioner.directions for c in chunks}):
            sketch = directions.sketch[:, None]
            parts = slices.deal(sketch.shape, len(sketch), len(self.peers) + 1)
            codec = _side_codec(self._compressor, sketch.dtype)
            self._sketches[directions] = sketch, SlicedMean(self._comm, codec, parts, sketch.device)

    def opens_at_once(self, numbers: range) -> bool:
        return not (numbers and self.peers) or (self._met and self._checked)

    def rounds(
        self, step: int, numbers: range, proposals: list[float], plans: Plans
    ) -> Iterator[Round]:
        for number in numbers if self.peers else ():
            headers = None
            if self.opens_at_once(numbers):
                headers = self._headers.post(self.peers, step, proposals)
            else:
                self._begin(step, proposals)
            for each in self._chunks.values():
                each.expect(plans, step, number)
            learning = (c.preconditioner.directions for c, plan in plans.items() if plan.learns)
            sketches = [self._sketches[each] for each in learning if each in self._sketches]
            for _, mean in sketches:
                mean.expect(step, number)
            yield AllRanksRound(self._chunks, sketches, partial(self._agree, headers, step))

    def _begin(self, step: int, proposals: list[float]) -> None:
        """Check that the messages fit. Each slice of a new reference is its owner's weights."""
        self._headers.handshake(self.peers, step, proposals, values=0, during=step)
        for chunk, each in self._chunks.items():
            if each.reference is not None and not self._met:
                each.weights.share_slices(
                    each.reference.copy_(chunk.bucket.open(chunk.block)), step
                )
        self._met = self._checked = True

    def _agree(self, headers: Transfer | None, step: int) -> DualSteps:
        if headers is not None:
            self._headers.receive(headers, self.peers, step)
        return self._headers.dual_steps(*self.peers)

    def state_dict(self) -> dict[str, Any]:
        remainders = [each.remainder.flatten().cpu() for each in self._chunks.values()]
        remainder = torch.cat([torch.zeros(0, dtype=torch.float32, device="cpu"), *remainders])
        return {"met": self._met, "slices": self._layout, "remainder": remainder}

    def load_state_dict(self, state: dict[str, Any]) -> None:
        self._met = state["met"]
        # Another device or compile= cuts other slices. What is lost then is one rounding error.
        if state["slices"] == self._layout:
            remainders = [each.remainder for each in self._chunks.values()]
            saved = state["remainder"].split([each.numel() for each in remainders])
            for remainder, values in zip(remainders, saved, strict=True):
                remainder.copy_(values.view_as(remainder))
