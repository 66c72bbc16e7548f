"""Lays a pairwise optimizer's parameters out in chunks, and saves what depends on them."""

from collections.abc import Hashable, Iterator
from typing import Any

import torch
from torch import Tensor

from torch_pdopt._core.base.optimizer import DecentralizedOptimizer
from torch_pdopt._core.gradients.preconditioner import Preconditioning
from torch_pdopt._core.pairwise import tables
from torch_pdopt._core.pairwise.chunk import Chunk
from torch_pdopt._core.pairwise.context import BucketContext
from torch_pdopt._core.pairwise.exchange import PairwiseExchange
from torch_pdopt._core.pairwise.extras import Extras
from torch_pdopt._core.pairwise.packing import Packer, in_order_of_layers
from torch_pdopt._core.pairwise.rule import Rule
from torch_pdopt._core.pairwise.signal import SignalMeter
from torch_pdopt._core.schedule import RoundSchedule
from torch_pdopt._core.state.bucket import Bucket
from torch_pdopt._core.state.layout import Arrangement
from torch_pdopt._exchange import collectives
from torch_pdopt._flat import local


class ChunkedOptimizer(DecentralizedOptimizer):
    """Fills in ``BucketedOptimizer``'s hooks. ``PairwiseOptimizer`` adds the step."""

    _takes_shards = True
    _rule: Rule
    _schedule: RoundSchedule
    _exchange: PairwiseExchange
    _packer: Packer

    def _kind_of_group(self, number: int, group: dict[str, Any]) -> Hashable:
        """Groups that differ only in their scalars share chunks, so many cost as little as one."""
        stands_alone = group["prox"] is not None or not self._packer.tolerates_padding
        return (
            number if stands_alone else None,
            bool(group["consensus"]),
            bool(group["maximize"]),
            self._buffers(group),
            Preconditioning.of(group),
            group.get("token_table"),
        )

    def _reset_group(self, group: dict[str, Any]) -> None:
        group["lr_peak"] = 0.0

    def _save_extras(self) -> dict[str, Any]:
        extras = Extras(
            layout=self._layout,
            chunking=self._chunking,
            packing=self._packer.version,
            signals=[meter.state() for meter in self._meters()],
            delayed=self._exchange.delayed_state() if self._schedule.delay else None,
        )
        return {**extras.state_dict(), **self._exchange.state_dict()}

    def _release(self) -> None:
        self._contexts: list[BucketContext] = []
        self._chunks: list[Chunk] = []
        self._exchange.release()

    def _arrange(self) -> Arrangement:
        self._tables = self._find_tables()
        ordered = self._trainable
        # Groups, such as those with and without weight decay, need not follow the model.
        if self._model is not None and len(self.param_groups) > 1:
            ordered = in_order_of_layers(ordered, self._model)
        self._places = {param: place for place, param in enumerate(ordered)}
        numel = sum(param.numel() for param in ordered)
        shared_numel = sum(local(param).numel() for param in set(ordered) - self._local_params)
        arrangement = []
        for params in self._split_by_kind(ordered, apart=self._tables):
            first = params[0]
            limit = self._packer.largest_chunk(first, numel, shared_numel)
            packing = self._packer.packing(limit, self._group_with(first), first in self._tables)
            arrangement.append((params, packing))
        return arrangement

    def _peers(self) -> list[int]:
        return self._exchange.header_peers(self._exchange.peers)

    def _allocate(self) -> None:
        self._contexts = [self._context_of(bucket) for bucket in self._buckets]
        for context in self._contexts:
            self._chunks += [Chunk(context, block) for block in context.bucket.blocks]
        self._chunks.sort(key=self._turn_of)
        shared = [chunk for chunk in self._chunks if chunk.context.is_shared]
        self._layout = self._digest_layout(*self._joining_steps())
        self._chunking = self._digest_chunking(shared)
        self._exchange.reset(shared, self._chunking, len(self.param_groups), self._packer.parts)

    def _load_extras(self, extras: dict[str, Any] | None) -> None:
        if extras is None:
            return
        saved = Extras.from_state_dict(extras)
        if saved.packing != self._packer.version:  # A run keeps the chunks that it had.
            self._packer = self._packer._replace(version=saved.packing)
            self._lay_out(self._members)
        same_chunks = saved.chunking == self._chunking
        # Without its rounds in flight, a delayed state's references are of no use.
        loses_rounds = bool(saved.delayed) and not same_chunks
        if saved.layout == self._layout and not loses_rounds:
            self._exchange.load_state_dict(extras)
        if not same_chunks:
            return
        if saved.delayed:
            self._exchange.load_delayed_state(saved.delayed)
        for meter, state in zip(self._meters(), saved.signals, strict=True):
            meter.load_state(state)

    # What those hooks use.

    def _buffers(self, group: dict[str, Any]) -> tuple[str, ...]:
        of_rule = self._rule.buffers_for(group)
        has_dual = group["dual"] and group["consensus"] and self._exchange.peers
        return ("dual", *of_rule) if has_dual else of_rule

    def _find_tables(self) -> tables.Tables:
        if not (self._rule.measures_signal and self._exchange.peers):
            return {}
        shared = [group for group in self.param_groups if group["consensus"]]
        return tables.find_token_tables(shared, self._model)

    def _meters(self) -> list[SignalMeter]:
        return [context.meter for context in self._contexts if context.meter is not None]

    def _context_of(self, bucket: Bucket) -> BucketContext:
        group = self.param_groups[bucket.group]
        for name in self._buffers(group):
            bucket.buffer(name)
        bucket.keep_unused(("dual", *self._rule.buffers))
        is_shared = bool(group["consensus"] and self._exchange.peers)
        deflation = Preconditioning.of(group).deflation
        return BucketContext(bucket, self._rule, is_shared, deflation, self._compiled, self._tables)

    def _turn_of(self, chunk: Chunk) -> tuple[bool, int]:
        """The last layers first, as the backward pass completes them; local chunks at the end."""
        return not chunk.context.is_shared, -min(self._places[param] for param in chunk.params)

    def _joining_steps(self) -> Iterator[int]:
        """One for each shared group, dtype and device, which is how saved states count them."""
        for group, params in zip(self.param_groups, self._members, strict=True):
            if group["consensus"]:
                kinds = dict.fromkeys((p.dtype, p.device, self.state[p]["joined"]) for p in params)
                yield from (joined for _, _, joined in kinds)

    def _digest_chunking(self, shared: list[Chunk]) -> int:
        messages = self._digest_messages([(chunk.bucket, chunk.block) for chunk in shared])
        if not self._schedule.delay:
            return messages
        # Saved messages fit only the same schedule and the same packing.
        facts = messages, self._schedule, self._compiled
        return collectives.digest([repr(facts).encode()])

    def _state_names(self, group: int, like: Tensor) -> list[str]:
        names = list(self._buffers(self.param_groups[group]))
        if like.dtype != torch.promote_types(like.dtype, torch.float32):
            names.append("point")
        if self.param_groups[group]["consensus"]:
            names += self._exchange.reference_names
        return names
