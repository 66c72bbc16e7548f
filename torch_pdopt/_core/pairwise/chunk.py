"""One block of a bucket, on its way from gradient to wire and back."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from functools import cached_property, partial
from typing import Any

import torch
from torch import Tensor

from torch_pdopt import _device
from torch_pdopt._core.gradients.finite import GradientCheck
from torch_pdopt._core.gradients.preconditioner import Preconditioner, Terms
from torch_pdopt._core.kernels import Scalar, place
from torch_pdopt._core.pairwise.coefficients import Coefficients
from torch_pdopt._core.pairwise.rules import Rule, Scalars, Vectors
from torch_pdopt._core.state.bucket import Bucket
from torch_pdopt._exchange import codecs
from torch_pdopt._exchange.pairwise import Round
from torch_pdopt._flat import FlatLayout, Gradients, Packing
from torch_pdopt.compress import Compressor


@dataclass
class StepPlan:
    """What one step asks of one bucket."""

    coefficients: Mapping[int, Coefficients]  # by parameter group
    centering: float
    maximize: bool
    learns: bool
    moment_weights: Mapping[int, int]
    """For Adam, each round's ``n``, which is 0 unless the round carries ``v``."""
    placed: dict[Any, list[Any]] = field(default_factory=dict, compare=False)


class BucketContext:
    """What the chunks of a bucket share besides its state, allocated once.

    Args:
        peers: the neighbours; none if the bucket stays local.
        several_rounds: whether a step may have more than one.
    """

    def __init__(
        self,
        bucket: Bucket,
        rule: Rule,
        peers: Sequence[int],
        compressor: Compressor | None,
        *,
        deflation: int,
        several_rounds: bool,
        compiled: bool,
    ) -> None:
        self.bucket, self.compressor, self.compiled = bucket, compressor, compiled
        self.rule = Rule(*(_device.compiled(part, None) for part in rule)) if compiled else rule
        self.preconditioner = Preconditioner(bucket, deflation, compiled)
        self.workspace = codecs.Workspace(bucket)
        if compressor is not None:
            self.references = {peer: bucket.replica_buffer(f"reference_{peer}") for peer in peers}
        else:  # one buffer to receive into serves all peers
            self.references = dict.fromkeys(peers, bucket.new_buffer()) if peers else {}
        shares_moments = peers and "second_moment" in bucket.buffers
        self.denominator = bucket.new_buffer() if shares_moments and several_rounds else None
        self.moment_room = bucket.new_buffer() if shares_moments else None

    @cached_property
    def unpadded(self) -> tuple[FlatLayout, Tensor]:
        """Room for the whole vector, for a proximal operator that needs it in one piece."""
        bucket = self.bucket
        layout = FlatLayout(bucket.held(), bucket.groups, Packing(bucket.numel, cut=False))
        return layout, _device.zeros(layout.numel, bucket.dtype, bucket.device)


def _move_and_meet(x: Tensor, meet: codecs.Use, gap: Tensor) -> None:
    x.sub_(gap, alpha=0.5)
    meet(gap)


def _keep_and_meet(stage: Tensor, meet: codecs.Use, gap: Tensor) -> None:
    stage.copy_(gap)  # only compiled code has formed it elsewhere
    meet(gap)


class Chunk:
    """A step calls ``descend``, and for each round ``expect``, ``send`` and ``settle``.

    An ``x`` is the block as ``bucket.open`` gives it.
    """

    def __init__(self, kit: BucketContext, index: int) -> None:
        self.kit, self._index, self.bucket = kit, index, kit.bucket
        bucket, compressor = kit.bucket, kit.compressor
        self.block = block = bucket.blocks[index]
        self.params = [bucket.params[piece.param] for piece in block.pieces]
        self._scratch = kit.workspace.floats(block)
        flats = [*map(bucket.buffers.get, Vectors._fields[:-1]), kit.denominator]
        self._state = Vectors(*(flat if flat is None else self._part(flat) for flat in flats))
        self._moment_room = None if kit.moment_room is None else self._part(kit.moment_room)
        self._in_place = bucket.in_place(block)
        self._whole = codecs.Whole(
            block, kit.workspace, self._in_place, keeps_reference=compressor is not None
        )
        self._coded: codecs.Codec = self._whole
        if compressor is not None and kit.references:
            self._coded = codecs.choose(block, kit.workspace, compressor, kit.compiled)
        self._groups = sorted({bucket.groups[piece.param] for piece in block.pieces})
        self._owner_of_row = self._find_owners() if len(self._groups) > 1 else None

    def descend(
        self, x: Tensor, orders: StepPlan, gradients: Gradients, check: GradientCheck
    ) -> None:
        """The rank's own step."""
        bucket, block, preconditioner, k = (
            self.bucket,
            self.block,
            self.kit.preconditioner,
            self._scalars(orders),
        )
        unscale: Scalar | None = check.unscale
        if orders.maximize:
            unscale = -1.0 if unscale is None else -unscale
        unscale, skip = place((unscale, check.skip), bucket, compiled=False)
        state = self._vectors(orders)
        decay = bucket.masked_decay(k.weight_decay, gradients, block)
        k = k._replace(shrinkage=bucket.masked_decay(k.shrinkage, gradients, block))
        terms = Terms(unscale, decay, orders.centering, state.dual, skip, orders.learns)
        force = preconditioner(block, bucket.block_of(gradients, block), x, terms, *self._scratch)
        if preconditioner.directions is not None:
            state, skip = state._replace(dual=None), None
        scratch = (None, None) if self.kit.compiled else self._scratch
        self.kit.rule.step(x, state, force, skip, k, scratch)

    def expect(self, orders: StepPlan, meeting: Round, is_free: bool) -> None:
        """Name where the peer's message is to arrive."""
        codec, reference = self._edge(meeting)
        inbox = [codec.inbox(reference, meeting.side)]
        if moments := self._moments(orders, meeting):
            moments[1].view(-1)[self.block.used :].zero_()  # a denominator has been there
            inbox.append(codec.unpadded(moments[1]))
        meeting.expect(inbox, is_free)

    def send(self, x: Tensor, orders: StepPlan, meeting: Round) -> None:
        codec, reference = self._edge(meeting)
        outgoing = [codec.encode(x, reference, meeting.side, meeting.number)]
        if moments := self._moments(orders, meeting):
            v = self._part(self.bucket.buffers["second_moment"])
            outgoing.append(codec.unpadded(moments[0].copy_(v)))
        meeting.send(outgoing)

    def settle(self, orders: StepPlan, meeting: Round) -> None:
        """Move towards the peer, whose message has arrived."""
        codec, reference = self._edge(meeting)
        meet = partial(
            self.kit.rule.meet,
            self._vectors(orders),
            self._moments(orders, meeting),
            self._ascent(orders, meeting),
            self._scalars(orders),
            None if self.kit.compiled else self._scratch[1],
        )
        if self._in_place:
            use = partial(_move_and_meet, self.bucket.open(self.block), meet)
        else:
            use = partial(_keep_and_meet, self._scratch[0], meet)
        codec.decode(reference, meeting.side, meeting.number, use)
        if not self._in_place:
            self.bucket.add_staged(self.block, "gap", -0.5)

    def _part(self, flat: Tensor) -> Tensor:
        return self.bucket.split(flat)[self._index]

    def _edge(self, meeting: Round) -> tuple[codecs.Codec, Tensor]:
        codec = self._whole if meeting.first else self._coded
        return codec, self._part(self.kit.references[meeting.peer])

    def _moments(self, orders: StepPlan, meeting: Round) -> tuple[Tensor, ...] | None:
        """Both ends' ``v`` as it travels, if it does: in bfloat16 if ``x`` is compressed."""
        room, v = self._moment_room, self._state.second_moment
        if room is None or v is None or not orders.moment_weights[meeting.number]:
            return None
        if self.kit.compressor is None:
            return v, room
        return tuple(half.detach() for half in room.view(torch.bfloat16).view(-1, *room.shape)[:2])

    def _vectors(self, orders: StepPlan) -> Vectors:
        """While ``v`` stays at home its room holds the denominator, which saves two passes."""
        if self.kit.compiled or list(orders.moment_weights.values()) != [0]:
            return self._state
        return self._state._replace(denominator=self._moment_room)

    # A chunk of one parameter group takes its scalars as they are. Any other takes one per row.

    def _scalars(self, orders: StepPlan) -> Scalars:
        by_group = (orders.coefficients[group].scalars for group in self._groups)
        return Scalars(*self._placed(orders, "scalars", by_group))

    def _ascent(self, orders: StepPlan, meeting: Round) -> Scalar:
        """The coefficient of the gap in ``μ``, on which the two ends have agreed."""
        agreed, share = meeting.dual_steps, orders.moment_weights.get(meeting.number, 1) / 2
        if not isinstance(agreed, Tensor):
            by_group = ([share * agreed[group]] for group in self._groups)
            return self._placed(orders, meeting.number, by_group)[0]
        agreed = (share * agreed).to(self.bucket.device, self.bucket.dtype)
        if self._owner_of_row is None:
            return agreed[self._groups[0]].detach()
        return agreed[self._owner_of_row[0], None]

    def _placed(self, orders: StepPlan, name: Any, by_group: Any) -> list[Any]:
        key = name, self._groups[0] if self._owner_of_row is None else self
        if key not in orders.placed:
            orders.placed[key] = self._place(list(by_group))
        return orders.placed[key]

    def _place(self, by_group: list[Sequence[float | None]]) -> list[Any]:
        compiled = self.kit.compiled
        if self._owner_of_row is None:
            return place(by_group[0], self.bucket, compiled)
        columns, placed = list(zip(*by_group, strict=True)), list[Any](by_group[0])
        # Compiled code takes only tensors, and would be compiled anew if their shapes changed.
        spread = [
            index
            for index, column in enumerate(columns)
            if len(set(column)) > 1 or (compiled and column[0] is not None)
        ]
        if spread:
            table = [[value or 0.0 for value in columns[index]] for index in spread]
            uploaded = _device.upload(table, self.bucket.dtype, self.bucket.device)
            for index, rows in zip(spread, uploaded[:, self._owner_of_row[1], None], strict=True):
                placed[index] = rows.detach()
        return placed

    def _find_owners(self) -> Tensor:
        """Each row's group: by its number, and by its place among this chunk's groups."""
        owners = torch.empty(self.block.shape[0], dtype=torch.int64, device="cpu")
        for piece in self.block.pieces:
            owners[piece.span.start // _device.ROW :] = self.bucket.groups[piece.param]
        places = torch.searchsorted(owners.new_tensor(self._groups), owners)
        return torch.stack([owners, places]).to(self.bucket.device)
