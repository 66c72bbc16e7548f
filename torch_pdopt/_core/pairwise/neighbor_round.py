"""A round with one neighbour: the two ends trade each chunk, and meet half way."""

from collections.abc import Iterator, Sequence
from functools import partial
from typing import Any

import torch
from torch import Tensor

from torch_pdopt import _device
from torch_pdopt._core.gradients.deflation import SketchTrade
from torch_pdopt._core.pairwise.chunk import BucketContext, Chunk
from torch_pdopt._core.pairwise.round import Exchange, Plans, Round
from torch_pdopt._exchange import codecs
from torch_pdopt._exchange.communicator import Communicator
from torch_pdopt._exchange.headers import Headers
from torch_pdopt._exchange.pairwise import PeerStream
from torch_pdopt._profiling import span
from torch_pdopt.compress import Compressor
from torch_pdopt.topology import Topology


class _Edges:
    """A chunk's codecs, its reference on each edge, and room for its traded buffer's messages."""

    def __init__(
        self,
        chunk: Chunk,
        compressor: Compressor | None,
        references: dict[int, Tensor],
        room: Tensor | None,
    ) -> None:
        block, context = chunk.block, chunk.context
        self.references = {peer: chunk.part(flat) for peer, flat in references.items()}
        self.whole = codecs.Whole(block, context.workspace, chunk.in_place, compressor is not None)
        self.coded: codecs.Codec = self.whole
        if compressor is not None:
            self.coded = codecs.choose(block, context.workspace, compressor, context.compiled)
        self.room = None if room is None else chunk.part(room)
        # The traded buffer, and both ends' copies as they travel: in bfloat16 if x is compressed.
        self.traded: tuple[Tensor, ...] = ()
        if context.traded is not None and self.room is not None:
            ends = [own := chunk.part(context.traded), self.room]
            if compressor is not None:
                ends = [*self.room.view(torch.bfloat16).view(-1, *block.shape)[:2]]
            self.traded = own, *(end.detach() for end in ends)


def _average(buffer: Tensor, own: Tensor, theirs: Tensor, out: Tensor | None) -> Tensor:
    mean = torch.add(own.to(buffer.dtype), theirs, out=out).mul_(0.5)
    buffer.sub_(own, alpha=0.5).add_(theirs, alpha=0.5)
    return mean


class NeighborRound(Round):
    """``first``: the edge is new, and its ends have nothing in common to compress against."""

    def __init__(
        self,
        stream: PeerStream,
        edges: dict[Chunk, _Edges],
        plans: Plans,
        number: int,
        *,
        first: bool,
        narrow: bool,
        is_free: bool,
    ) -> None:
        self._stream, self._edges, self._plans, self._number = stream, edges, plans, number
        self._first, self._narrow = first, narrow
        for chunk in edges:
            codec, reference, traded = self._parts(chunk)
            inbox = [codec.inbox(reference, stream.side)]
            if traded:
                traded[2].view(-1)[chunk.block.used :].zero_()  # a memo has been there
                inbox.append(codec.unpadded(traded[2]))
            stream.expect(inbox, is_free)

    def _parts(self, chunk: Chunk) -> tuple[codecs.Codec, Tensor, tuple[Tensor, ...]]:
        edges, trades = self._edges[chunk], self._plans[chunk.context].trade_weights
        codec = edges.whole if self._first else edges.coded
        traded = edges.traded if trades.get(self._number) else ()
        return codec, edges.references[self._stream.peer], traded

    def idle_memory(self, chunk: Chunk) -> Tensor | None:
        return None if self._parts(chunk)[2] else self._edges[chunk].room

    def send(self, chunk: Chunk, x: Tensor) -> None:
        codec, reference, traded = self._parts(chunk)
        with span("encode"):
            outgoing = [codec.encode(x, reference, self._stream.side, self._number)]
            if traded:
                outgoing.append(codec.unpadded(traded[1].copy_(traded[0])))
        self._stream.send(outgoing)

    def end_sending(self) -> None:
        self._sketches = []
        for context, plan in self._plans.items():
            directions = context.preconditioner.directions
            if directions and plan.learns and context.is_shared:
                # U is about to be made anew, so until then its memory can hold the messages.
                self._sketches.append(SketchTrade(directions, directions.basis, self._narrow))
        for trade in self._sketches:
            self._stream.expect([trade.theirs], is_free=False)
            self._stream.send([trade.own])
        self._dual_steps = self._stream.read_header()

    def receive(self) -> Iterator[Chunk]:
        for chunk in self._edges:
            self._stream.wait()
            codec, reference, traded = self._parts(chunk)
            decode = partial(codec.decode, reference, self._stream.side, self._number)
            average = partial(_average, *traded) if traded else None
            chunk.meet(self._plans[chunk.context], self._number, self._dual_steps, decode, average)
            yield chunk
        for trade in self._sketches:
            self._stream.wait()
            trade.finish()


class NeighborExchange(Exchange):
    """Takes the graph's matchings in turn. A rank that sits one out has no round then."""

    def __init__(
        self,
        comm: Communicator,
        deferred: _device.DeferredChecks,
        topology: Topology,
        compressor: Compressor | None,
    ) -> None:
        self._comm, self._deferred, self._compressor = comm, deferred, compressor
        self._partners = topology.partners(comm.transport.rank)
        self.peers, self.matchings = topology.neighbors(comm.transport.rank), len(self._partners)
        self._layout: int | None = None

    def release(self) -> None:
        self._edges: dict[Chunk, _Edges] = {}

    def reset(self, chunks: Sequence[Chunk], layout: int, groups: int) -> None:
        if layout != self._layout:
            self._layout, self._checked = layout, set[int]()  # the peers whose messages fit
        self._met: set[int] = set()  # those with which this rank shares a reference
        self._headers = Headers(self._comm, self._deferred, self.peers, layout, groups)
        flats = {c: self._allocate(c) for c in dict.fromkeys(chunk.context for chunk in chunks)}
        self._edges = {c: _Edges(c, self._compressor, *flats[c.context]) for c in chunks}

    def _allocate(self, context: BucketContext) -> tuple[dict[int, Tensor], Tensor | None]:
        bucket = context.bucket
        if self._compressor is None:  # one buffer to receive into serves all peers
            references = dict.fromkeys(self.peers, bucket.new_buffer())
        else:
            references = {peer: bucket.replica_buffer(f"reference_{peer}") for peer in self.peers}
        return references, None if context.traded is None else bucket.new_buffer()

    def _peers_in(self, numbers: range) -> dict[int, int]:
        partners = {number: self._partners[(number - 1) % self.matchings] for number in numbers}
        return {number: peer for number, peer in partners.items() if peer is not None}

    def opens_at_once(self, numbers: range) -> bool:
        return set(self._peers_in(numbers).values()) <= self._met & self._checked

    def rounds(
        self, step: int, numbers: range, proposals: list[float], plans: Plans
    ) -> Iterator[Round]:
        for index, (number, peer) in enumerate(self._peers_in(numbers).items()):
            first, handshake = peer not in self._met, peer not in self._met & self._checked
            self._met.add(peer)
            self._checked.add(peer)
            yield NeighborRound(
                PeerStream(self._comm, self._headers, peer, step, proposals, handshake),
                self._edges,
                plans,
                number,
                first=first,
                narrow=self._compressor is not None,
                is_free=index == 0,  # a later round finds the messages of the one before unread
            )

    def state_dict(self) -> dict[str, Any]:
        return {"met": sorted(self._met)}

    def load_state_dict(self, state: dict[str, Any]) -> None:
        self._met = set(state["met"])
