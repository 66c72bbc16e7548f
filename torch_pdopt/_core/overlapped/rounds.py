"""The rounds that follow a step with ``rounds=``. Each is a trade with one neighbour.

While they run, a bucket's ``iterate`` holds the ``x`` that the step began from, and its
``velocity`` the move so far. A round trades their sum ``u``, and changes only the move::

    velocity ← velocity − ω (u_i − u_j) / 2

A move is far smaller than the weights, so its rounding errors are too small to disturb ``Σμ = 0``.
A bucket travels in chunks, and a chunk's next round is posted as soon as its last is applied.
"""

from collections.abc import Callable, Iterable, Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from torch_pdopt import _device
from torch_pdopt._core.kernels import Scalar, add, place
from torch_pdopt._core.overlapped import native
from torch_pdopt._core.overlapped.round_plan import RoundPlan
from torch_pdopt._core.state.bucket import Bucket
from torch_pdopt._device import ROW
from torch_pdopt._exchange import edges
from torch_pdopt._exchange.channels import Channel, Payload
from torch_pdopt._exchange.communicator import Communicator
from torch_pdopt._exchange.headers import HeaderTrade
from torch_pdopt._flat import as_rows
from torch_pdopt._profiling import span
from torch_pdopt._transport import Message
from torch_pdopt.compress import Compressor, Quantize
from torch_pdopt.compress._rows import RowScratch
from torch_pdopt.topology import Topology


class _Meeting(NamedTuple):
    """A round that this rank takes part in."""

    number: int
    peer: int
    weight: float


def _apply(
    trade: edges.EdgeWeightTrade,
    velocity: Tensor,
    dual: Tensor | None,
    pull: Scalar,
    dual_pull: Scalar,
) -> None:
    gap = trade.gap()
    add(velocity, gap, pull, velocity)
    if dual is not None:
        add(dual, gap, dual_pull, dual)


def _encode(
    trade: edges.EdgeWeightTrade, iterate: Tensor, velocity: Tensor, out: Tensor | None
) -> None:
    trade.encode(torch.add(iterate, velocity, out=out))


class _Chunk:
    """Some rows of a bucket. Its two trades take turns, so that a receive can be posted ahead."""

    def __init__(
        self,
        comm: Communicator,
        bucket: Bucket,
        rows: slice,
        references: dict[int, Tensor],
        compressor: Compressor | None,
        row_scratch: RowScratch | None,
    ) -> None:
        self.bucket = bucket
        self._rows = rows
        self._iterate = self._part(bucket.iterate)
        self._velocity = self._part(bucket.buffers["velocity"])
        self.references = {peer: self._part(flat) for peer, flat in references.items()}
        self._is_traced = False
        self._native: Callable[..., None] | None = None
        self._out: Tensor | None = None
        self.trades = self._new_trades(comm, compressor, row_scratch)

    def _part(self, flat: Tensor) -> Tensor:
        return as_rows(flat)[self._rows].detach()

    def _new_trades(
        self, comm: Communicator, compressor: Compressor | None, row_scratch: RowScratch | None
    ) -> list[edges.EdgeWeightTrade]:
        like = self._iterate
        if type(compressor) is Quantize and row_scratch is None:
            bits = compressor.bits
            self._is_traced = not _device.on_host(like.device)
            self._native = None if self._is_traced else native.relay(bits, like.dtype)
            return [edges.FusedQuantized(comm, like, bits) for _ in range(2)]
        first, second = (self.bucket.stage_rows(name)[: len(like)] for name in ("first", "second"))
        used = min(like.numel(), self.bucket.numel - self._rows.start * ROW)
        if compressor is None:
            self._out = torch.zeros_like(like)
            return [edges.Uncompressed(comm, first, used, False, None) for _ in range(2)]
        self._out = second
        if type(compressor) is Quantize:
            bits = compressor.bits
            return [edges.Quantized(comm, (first, second), bits, row_scratch) for _ in range(2)]
        return [edges.Compressed(comm, (first, second), used, compressor) for _ in range(2)]

    def relay(
        self,
        heard: edges.EdgeWeightTrade | None,
        told: edges.EdgeWeightTrade | None,
        weight: float = 0.0,
        excess: Scalar | None = None,
    ) -> None:
        """Apply the round that has arrived, and encode the next one.

        ``excess`` is the edge's dual step less this rank's own, which the rule applies.
        """
        flat = None if excess is None else self.bucket.buffers.get("dual")
        dual = None if flat is None else self._part(flat)
        dual_pull = 0.0 if excess is None else excess * (weight / 2)
        pulls = place((-weight / 2, dual_pull), self.bucket, self._is_traced)
        if self._native is not None:
            self._native(heard, told, self._iterate, self._velocity, dual, *pulls)
            return
        if heard is not None:
            self._kernel(_apply)(heard, self._velocity, dual, *pulls)
        if told is not None:
            self._kernel(_encode)(told, self._iterate, self._velocity, self._out)

    def _kernel(self, function: Callable[..., None]) -> Callable[..., None]:
        return _device.compiled(function, None) if self._is_traced else function


class RoundChannel(Channel):
    """A bucket's chunks. A handshake starts each edge's reference at the mean of its two ends."""

    def __init__(
        self,
        comm: Communicator,
        bucket: Bucket,
        peers: Sequence[int],
        compressor: Compressor | None,
        compiled: bool,
    ) -> None:
        self.source = bucket.iterate
        self._references = {p: bucket.replica_buffer(f"reference_{p}") for p in peers if compressor}
        height = _device.chunk_size(bucket.device, compiled) // ROW
        row_scratch = None
        if not (compiled and type(compressor) is Quantize):
            height = min(height, len(bucket.stage_rows("first")))
            row_scratch = RowScratch(bucket.dtype, bucket.device)
        self.chunks = [
            _Chunk(
                comm, bucket, slice(top, top + height), self._references, compressor, row_scratch
            )
            for top in range(0, len(as_rows(bucket.iterate)), height)
        ]

    def pair(self, peer: int) -> tuple[Tensor, Tensor]:
        return self.source, self._references[peer]

    def remembered(self, active: Sequence[int]) -> Sequence[int]:
        return list(self._references)

    def introduced(self) -> None:
        for theirs in self._references.values():
            theirs.add_(self.source).mul_(0.5)

    def messages(self, active: Sequence[int], step: int) -> tuple[list[Message], list[Message]]:
        """There are none, as ``Rounds`` posts the trades."""
        return [], []


class Rounds:
    """One rank's part in the rounds of a step. Call ``begin`` and then ``complete``.

    Args:
        partners: this rank's neighbour in each matching, if it has one.
    """

    def __init__(
        self, plan: RoundPlan, partners: Sequence[int | None], payloads: Iterable[Payload]
    ) -> None:
        self._count = len(plan.matchings)
        self._meetings = [
            _Meeting(number, peer, plan.weights[number])
            for number, matching in enumerate(plan.matchings)
            if (peer := partners[matching]) is not None
        ]
        self._chunks = [
            chunk for each in payloads if isinstance(each, RoundChannel) for chunk in each.chunks
        ]

    def begin(self, step: int) -> None:
        """Post the first round, without waiting."""
        for turn in range(2):
            for chunk in self._chunks:
                self._expect(chunk, turn, step)
        for chunk in self._chunks:
            with span("encode"):
                chunk.relay(None, chunk.trades[0])
            chunk.trades[0].post()

    def complete(self, step: int, headers: HeaderTrade, own_dual_steps: list[float]) -> None:
        """Make all the rounds. Each edge has the smaller of its ends' dual steps."""
        for turn, (_, peer, weight) in enumerate(self._meetings):
            is_last = turn + 1 == len(self._meetings)
            for chunk in self._chunks:
                heard = chunk.trades[turn % 2]
                told = None if is_last else chunk.trades[(turn + 1) % 2]
                group = chunk.bucket.group
                excess = headers.dual_steps(peer)[group] - own_dual_steps[group]
                differs = isinstance(excess, Tensor) or excess != 0
                heard.wait(step)
                with span("decode"):
                    heard.unpack()
                    chunk.relay(heard, told, weight, excess if differs else None)
                self._expect(chunk, turn + 2, step)
                if told is not None:
                    told.post()

    def _expect(self, chunk: _Chunk, turn: int, step: int) -> None:
        if turn >= len(self._meetings):
            return
        number, peer, _ = self._meetings[turn]
        trade = chunk.trades[turn % 2]
        trade.seed = step * self._count + number
        trade.connect(peer, chunk.references.get(peer))
        trade.expect()


def describe_rounds(
    plan: RoundPlan, buckets: list[Bucket], compressor: Compressor | None, topology: Topology
) -> str:
    """The bytes are those of the busiest rank, against those of a ring all-reduce."""
    sent = sum(
        bucket.numel * bucket.dtype.itemsize
        if compressor is None
        else compressor.message_bytes(bucket.numel, bucket.dtype)
        for bucket in buckets
    )
    model = sum(bucket.numel * bucket.params[0].itemsize for bucket in buckets)
    ranks = topology.world_size
    share = plan.messages * sent / (model * 2 * (ranks - 1) / ranks) if model else 0.0
    return (
        "Exchange\n"
        f"    rounds: {len(plan.matchings)}\n"
        f"    gap: {plan.gap:.2f}\n"
        f"    bytes: {share:.0%} of all-reduce's\n"
    )
