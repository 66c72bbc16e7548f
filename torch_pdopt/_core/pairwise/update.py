"""Drives the pairwise rule over a bucket, in sweeps that finish with a chunk while it is cached."""

from collections.abc import Callable, Sequence
from functools import cached_property, partial
from typing import Any, NamedTuple

import torch
from torch import Tensor

from torch_pdopt import _device
from torch_pdopt._core.gradients.screening import Screening
from torch_pdopt._core.kernels import Scalar, place, regularised
from torch_pdopt._core.pairwise import rules
from torch_pdopt._core.pairwise.coefficients import Coefficients
from torch_pdopt._core.state.bucket import Bucket
from torch_pdopt._exchange import codecs
from torch_pdopt._exchange.meetings import Meeting
from torch_pdopt._flat import FlatGradients
from torch_pdopt.compress import Compressor
from torch_pdopt.prox import Prox

Action = Callable[[int, Tensor], Any]
"""Something to do to the chunk of that index, given its ``x``."""


class Rule(NamedTuple):
    step: Callable[..., None]
    meet: Callable[..., None]


class Chunks:
    """What a bucket needs for its exchanges besides its state, allocated once.

    Args:
        peers: the neighbours; none if the bucket stays local.
        several_rounds: whether a step may have more than one.
    """

    def __init__(
        self,
        bucket: Bucket,
        peers: Sequence[int],
        compressor: Compressor | None,
        several_rounds: bool,
        compiled: bool,
    ) -> None:
        self.bucket, self._compressor = bucket, compressor
        sizes = list(map(len, bucket.blocks))
        workspace = codecs.Workspace(max(sizes), bucket.dtype, bucket.device)
        self._whole: list[codecs.Codec] = [
            codecs.Whole(len(block), workspace, bucket.in_place(block), compressor is not None)
            for block in bucket.blocks
        ]
        self.scratch = [codec.scratch for codec in self._whole]
        self._coded, self._references = self._whole, {}
        if peers and compressor is None:  # one buffer to receive into serves all peers
            self._references = dict.fromkeys(peers, bucket.split(bucket.new_buffer()))
        elif compressor is not None and peers:
            self._references = {p: bucket.split(bucket.mirror(f"reference_{p}")) for p in peers}
            self._coded = [codecs.choose(size, workspace, compressor, compiled) for size in sizes]
        keeps_denominator = several_rounds and peers and "second_moment" in bucket.buffers
        self.denominator = bucket.new_buffer() if keeps_denominator else None

    def edge(self, meeting: Meeting, index: int) -> tuple[codecs.Codec, Tensor]:
        """A chunk's codec and reference in this meeting."""
        codec = (self._whole if meeting.first else self._coded)[index]
        return codec, self._references[meeting.peer][index]

    @cached_property
    def moments(self) -> list[tuple[Tensor, Tensor]]:
        """For each chunk, both ends' ``v`` as it travels: in bfloat16 if ``x`` is compressed."""
        bucket = self.bucket
        if self._compressor is None:
            own, theirs = bucket.buffers["second_moment"], bucket.new_buffer()
        else:
            own, theirs = (_device.zeros(bucket.numel, torch.bfloat16, bucket.device) for _ in "ij")
        return list(zip(bucket.split(own), bucket.split(theirs), strict=True))

    @cached_property
    def spare(self) -> Tensor:
        """Room for the whole vector, for a proximal operator that needs it in one piece."""
        return self.bucket.new_buffer()


class Update:
    """One step of one bucket: the actions that its sweeps are made of."""

    def __init__(self, chunks: Chunks, rule: Rule, now: Coefficients, compiled: bool) -> None:
        self.bucket = bucket = chunks.bucket
        self.chunks, self.now, self._compiled = chunks, now, compiled
        self._rule = Rule(*map(_device.compiled, rule)) if compiled else rule
        self._scalars = rules.Scalars(*place(now.scalars, bucket, compiled))
        self._has_met = False
        absent = [None] * len(bucket.blocks)
        flats = [*map(bucket.buffers.get, rules.Vectors._fields[1:-1]), chunks.denominator]
        self._buffers = list(
            zip(*(absent if f is None else bucket.split(f) for f in flats), strict=True)
        )

    def sweep(self, *actions: Action) -> None:
        for index, block in enumerate(self.bucket.blocks):
            x = self.bucket.open(block)
            for action in actions:
                action(index, x)
            self.bucket.commit(block)

    def descend(
        self, gradients: FlatGradients, screening: Screening, centering: float, maximize: bool
    ) -> Action:
        bucket, unscale = self.bucket, screening.unscale
        sign: Scalar | None = (-1.0 if unscale is None else -unscale) if maximize else unscale
        sign, skip = place((sign, screening.skip), bucket, compiled=False)
        decay = self.now.weight_decay or None

        def action(index: int, x: Tensor) -> None:
            block, scratch = bucket.blocks[index], self.chunks.scratch[index]
            force = bucket.block_of(gradients, block)
            if centering:
                force = bucket.centered(block, force, x, centering, sign, decay, scratch[0])
            else:
                force = regularised(force, x, sign, decay, scratch[0])
            state = rules.Vectors(x, *self._buffers[index])
            if self._compiled:
                self._rule.step(state, force.detach(), skip, self._scalars, (None, None))
            else:
                self._rule.step(state, force, skip, self._scalars, scratch)

        return action

    def expect(self, meeting: Meeting, with_moments: bool) -> None:
        for index in range(len(self.bucket.blocks)):
            codec, reference = self.chunks.edge(meeting, index)
            inbox = [codec.inbox(reference, meeting.side)]
            if with_moments:
                inbox.append(self.chunks.moments[index][1])
            meeting.expect(inbox, is_free=not self._has_met)
        self._has_met = True  # a later round finds this one's messages still unread

    def send(self, meeting: Meeting, with_moments: bool) -> Action:
        def action(index: int, x: Tensor) -> None:
            codec, reference = self.chunks.edge(meeting, index)
            outgoing = [codec.encode(x, reference, meeting.side, meeting.number)]
            if with_moments:
                v = self.bucket.split(self.bucket.buffers["second_moment"])[index]
                outgoing.append(self.chunks.moments[index][0].copy_(v))
            meeting.send(outgoing)

        return action

    def settle(self, meeting: Meeting, with_moments: bool, dual_step: Scalar) -> Action:
        (ascent,) = place([dual_step * (self.now.metric / 2)], self.bucket, self._compiled)

        def action(index: int, x: Tensor) -> None:
            meeting.wait()
            codec, reference = self.chunks.edge(meeting, index)
            moments = self.chunks.moments[index] if with_moments else None
            spare = None if self._compiled else codec.scratch[1]
            state = rules.Vectors(x, *self._buffers[index])
            meet = partial(self._rule.meet, state, moments, ascent, self._scalars, spare)
            codec.decode(x, reference, meeting.side, meeting.number, meet)

        return action

    def shrink(self, prox: Prox) -> Action:
        return lambda _, x: prox.apply_(x, self.now.prox_step)
