"""The mean of all ranks in two hops: each rank averages one slice, and tells the others."""

from collections.abc import Sequence

import torch
from torch import Tensor

from torch_pdopt._exchange import slices
from torch_pdopt._exchange.communicator import Communicator
from torch_pdopt._exchange.trade import MeanTrade, Trade, WeightTrade
from torch_pdopt._transport import Message


class SlicedMean(Trade):
    """The messages for a matrix of the shape of ``like``, of which ``used`` values are no padding.

    Each subclass has an ``answer``, which a round calls between ``send`` and ``wait``.

    Attributes:
        own: the slice that this rank averages.
        sent: the encoded values of this rank.
        answers: the encoded means. They overwrite the other ranks' versions of ``own``.
        notes: after ``average``, what each rank has attached.
    """

    def __init__(
        self, comm: Communicator, codec: slices.SliceCodec, like: Tensor, used: int
    ) -> None:
        super().__init__(comm)
        self._rank = comm.transport.rank
        count = comm.transport.world_size
        self._codec = codec
        self._parts = slices.split_rows(like.shape, used, count)
        self.own = self._parts[self._rank]
        sizes = [codec.message_bytes(part) for part in self._parts]
        own_size = sizes[self._rank]
        self.sent = like.new_zeros(sum(sizes), dtype=torch.uint8)
        self._inbox = self.sent.new_zeros(max(sum(sizes), count * own_size))
        self.answers = self._inbox[: sum(sizes)]
        self._versions = self._inbox[: count * own_size]
        self._sent_by_owner = self.sent.split(sizes)
        self._answers_by_owner = self.answers.split(sizes)
        # These are the first hop's messages, by peer. With a note they need memory of their own.
        self._outgoing = self._sent_by_owner
        self._incoming = self._versions.split([own_size] * count)
        self._envelopes: Tensor | None = None
        self.notes: Tensor | None = None

    def _with_peers(self, by_rank: Sequence[Tensor]) -> list[Message]:
        return [Message(p, t) for p, t in enumerate(by_rank) if p != self._rank and t.numel()]

    def _post(self, outgoing: Sequence[Tensor], incoming: Sequence[Tensor]) -> None:
        sends, receives = self._with_peers(outgoing), self._with_peers(incoming)
        self._transfers.append(self._comm.post(sends, receives, with_all=True))

    def attach(self, note: Tensor) -> None:
        """Send a small tensor to all ranks inside the first hop. Call it before ``expect``."""
        self._note = note.view(torch.uint8)
        count = len(self._parts)
        if self._envelopes is None:
            self._envelopes = self.sent.new_zeros(count, len(self._incoming[0]) + note.nbytes)
            self._incoming = self._envelopes.unbind()
            self._outbox = self.sent.new_zeros(len(self.sent) + count * note.nbytes)
            self._outgoing = self._outbox.split([len(t) + note.nbytes for t in self._sent_by_owner])
            self.notes = note.new_zeros(count, len(note))

    def expect(self) -> None:
        if self._comm.transport.can_receive_ahead(self.sent):
            self._post([], self._incoming)

    def send(self, values: Tensor) -> None:
        """Send each slice to its owner. It may overwrite ``values``, as ``encode`` does."""
        self._codec.encode(values, self.sent, self._parts, self.seed)
        if self._envelopes is not None:
            parts = [part for own in self._sent_by_owner for part in (own, self._note)]
            torch.cat(parts, out=self._outbox)
        self._incoming[self._rank].copy_(self._outgoing[self._rank])
        self._post(self._outgoing, [] if self._transfers else self._incoming)

    def average(self, out: Tensor, step: int) -> Tensor:
        """Wait for the first hop, and write the mean of this rank's slice."""
        self.wait(step)
        if self._envelopes is not None and self.notes is not None:
            versions, notes = self._envelopes.tensor_split([-len(self._note)], dim=1)
            self._versions.view_as(versions).copy_(versions)
            self.notes.view(torch.uint8).copy_(notes)
        if self.own.size:
            self._codec.sum(self._versions, out, [self.own] * len(self._parts), self.seed)
        return out.div_(len(self._parts))

    def publish(self, values: Tensor) -> None:
        """Send everyone ``values`` for this rank's slice. It may overwrite them."""
        message = self._answers_by_owner[self._rank]
        if self.own.size:
            self._codec.encode(values, message, [self.own], self.seed)
        self._post([message] * len(self._parts), self._answers_by_owner)

    def decode_own_answer(self, out: Tensor) -> Tensor:
        """What everyone will make of the values that this rank has published."""
        if self.own.size:
            self._codec.decode(self._answers_by_owner[self._rank], out, [self.own], self.seed)
        return out

    def decode(self, message: Tensor, out: Tensor) -> Tensor:
        """``message`` is ``sent`` or ``answers``."""
        return self._codec.decode(message, out, self._parts, self.seed)

    def buffers(self) -> list[Tensor]:
        return [t for t in (self.sent, self._inbox, self._envelopes, self.notes) if t is not None]


def share_slices(comm: Communicator, values: Tensor, step: int) -> None:
    """Overwrite each slice of the matrix ``values`` with its owner's, exactly."""
    rank, count = comm.transport.rank, comm.transport.world_size
    parts = slices.split_rows(values.shape, values.numel(), count)
    rows = {peer: values[part.rows].view(-1) for peer, part in enumerate(parts) if part.size}
    sends = [Message(peer, rows[rank]) for peer in range(count) if peer != rank and rank in rows]
    receives = [Message(peer, theirs) for peer, theirs in rows.items() if peer != rank]
    comm.wait(comm.post(sends, receives, with_all=True), step)


class DenseMean(SlicedMean, MeanTrade):
    """Replaces ``values`` by the mean of all ranks. ``scratch`` has their shape."""

    def __init__(
        self, comm: Communicator, values: Tensor, scratch: Tensor, use_bfloat16: bool
    ) -> None:
        dtype = torch.bfloat16 if use_bfloat16 else values.dtype
        super().__init__(comm, slices.Dense(dtype), values, values.numel())
        self.values = values
        self._own_rows = scratch[self.own.rows]
        self._sent = self.sent.view(dtype).view_as(values).detach()
        self._mean = self.answers.view(dtype).view_as(values).detach()

    def answer(self, step: int) -> None:
        self.publish(self.average(self._own_rows, step))

    def mean(self, out: Tensor | None) -> Tensor:
        return self._mean.to(self.values.dtype, copy=True) if out is None else out.copy_(self._mean)

    def apply(self) -> None:
        self.values.copy_(self._mean)

    def change(self) -> list[tuple[Tensor, float]]:
        return [(self._mean, 1.0), (self._sent, -1.0)]


class WeightMean(SlicedMean, WeightTrade):
    """The mean of the weights. With a compressor, all ranks share one reference ``r``::

        every rank:   q_i = C(x_i − r)                                     to the slices' owners
        the owner:    m = mean of the q_i ;  a = C(m + e) ;  e ← e + m − a        to everyone
        every rank:   gap = 2·(q_i − a) ;  r ← r + a

    Args:
        remainder: ``e``, for this rank's slice.
        keeps_excess: whether ``excess`` needs memory of its own, as it is not used at once.

    Attributes:
        excess: ``−2N·(m − a)``, which is minus the sum of all ranks' gaps on this rank's slice.
    """

    def __init__(
        self,
        comm: Communicator,
        codec: slices.SliceCodec,
        scratch: tuple[Tensor, Tensor],
        used: int,
        reference: Tensor | None,
        remainder: Tensor | None,
        keeps_excess: bool,
    ) -> None:
        super().__init__(comm, codec, scratch[0], used)
        self._scratch = scratch
        self._reference = reference
        self._remainder = remainder
        self.is_compressed = reference is not None
        self.excess, self._spare = (each[self.own.rows] for each in scratch)
        if keeps_excess and self.is_compressed:
            self.excess = torch.zeros_like(self.excess)

    def buffers(self) -> list[Tensor]:
        return [*super().buffers(), *([self.excess] if self.is_compressed else [])]

    def send(self, values: Tensor) -> None:
        if self._reference is not None:
            values = torch.sub(values, self._reference, out=self._scratch[0])
        super().send(values)

    def answer(self, step: int) -> None:
        mean = self.average(self.excess, step)
        if self._remainder is None:
            self.publish(mean)
            return
        self._remainder.add_(mean)
        self.publish(self._spare.copy_(self._remainder))
        answer = self.decode_own_answer(self._spare)
        self._remainder.sub_(answer)
        mean.sub_(answer).mul_(-2 * len(self._parts))

    def unpack(self) -> None:
        self.decode(self.sent, self._scratch[0])
        self.decode(self.answers, self._scratch[1])

    def gap(self) -> Tensor:
        sent, answer = self._scratch
        if self._reference is not None:
            self._reference.add_(answer)
        return sent.sub_(answer).mul_(2)
