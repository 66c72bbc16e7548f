"""How a pairwise optimizer cuts its parameters into chunks."""

from collections.abc import Collection, Hashable
from dataclasses import dataclass, field
from typing import Any

from torch import Tensor, nn

from torch_pdopt import _device
from torch_pdopt._core.gradients.preconditioner import Preconditioning
from torch_pdopt._core.pairwise import tables
from torch_pdopt._core.pairwise.chunk import Chunk
from torch_pdopt._core.pairwise.context import BucketContext
from torch_pdopt._core.pairwise.rule import Rule
from torch_pdopt._core.pairwise.signal import SignalMeter
from torch_pdopt._core.state.bucket import Bucket
from torch_pdopt._flat import Packing, local
from torch_pdopt.compress import Compressor, Quantize

VERSION = 2
"""Version 1 had a part for each phase, and padded token tables under every compressor."""
_SMALLEST_CHUNK = 1 << 20
_SMALLEST_DELAYED_CHUNK = 1 << 16
_MOST_PARTS = 16  # Every step updates every chunk, so their number must not grow with the interval.


@dataclass
class ChunkLayout:
    """The chunks, and the settings on which they depend.

    A new layout calls ``release``, ``order``, ``packing`` for each bucket, and then ``cut``.
    """

    rule: Rule
    model: nn.Module | None
    compressor: Compressor | None
    phases: int
    has_peers: bool
    compiled: bool
    in_backward: bool
    version: int = VERSION
    token_tables: tables.Tables = field(default_factory=dict)
    contexts: list[BucketContext] = field(default_factory=list)
    chunks: list[Chunk] = field(default_factory=list)
    """In the order in which a step takes them."""

    @property
    def tolerates_padding(self) -> bool:
        """Only these leave the zeros between two tensors at zero, and are not swayed by them."""
        return self.compressor is None or type(self.compressor) is Quantize

    @property
    def parts(self) -> int:
        """In how many of an interval's steps a share of the model leaves."""
        return self.phases if self.version == 1 else min(self.phases, _MOST_PARTS)

    def kind_of_group(self, number: int, group: dict[str, Any]) -> Hashable:
        """Groups that differ only in their scalars share chunks, so many cost as little as one."""
        stands_alone = group["prox"] is not None or not self.tolerates_padding
        return (
            number if stands_alone else None,
            bool(group["consensus"]),
            bool(group["maximize"]),
            self.buffers(group),
            Preconditioning.of(group),
            group.get("token_table"),
        )

    def buffers(self, group: dict[str, Any]) -> tuple[str, ...]:
        of_rule = self.rule.buffers_for(group)
        has_dual = group["dual"] and group["consensus"] and self.has_peers
        return ("dual", *of_rule) if has_dual else of_rule

    def find_tables(self, groups: list[dict[str, Any]]) -> tables.Tables:
        if not (self.rule.measures_signal and self.has_peers):
            return {}
        shared = [group for group in groups if group["consensus"]]
        return tables.find_token_tables(shared, self.model)

    def meters(self) -> list[SignalMeter]:
        return [context.meter for context in self.contexts if context.meter is not None]

    def release(self) -> None:
        self.contexts = []
        self.chunks = []

    def order(
        self, params: list[Tensor], groups: list[dict[str, Any]], kept_local: Collection[Tensor]
    ) -> list[Tensor]:
        """Take note of the trainable parameters, and return them in the order of the layers."""
        self.token_tables = self.find_tables(groups)
        # Groups, such as those with and without weight decay, need not follow the model.
        if self.model is not None and len(groups) > 1:
            params = _in_order_of_layers(params, self.model)
        self._places = {param: place for place, param in enumerate(params)}
        self._numel = sum(param.numel() for param in params)
        self._shared_numel = sum(
            local(param).numel() for param in params if param not in kept_local
        )
        return params

    def packing(self, first: Tensor, group: dict[str, Any]) -> Packing:
        """For the bucket that begins with ``first``."""
        stacked = any(Preconditioning.of(group))
        may_pad = self.tolerates_padding or self.version == 1
        own_rows = may_pad and first in self.token_tables
        return Packing(
            self._largest_chunk(first), whole_rows=True, stacked=stacked, own_rows=own_rows
        )

    def cut(self, buckets: list[Bucket], groups: list[dict[str, Any]]) -> None:
        """Give the buckets their buffers, and make a chunk of each block."""
        self.contexts = [self._context_of(bucket, groups[bucket.group]) for bucket in buckets]
        chunks = [Chunk(each, block) for each in self.contexts for block in each.bucket.blocks]
        self.chunks = sorted(chunks, key=self._turn_of)

    def _context_of(self, bucket: Bucket, group: dict[str, Any]) -> BucketContext:
        for name in self.buffers(group):
            bucket.buffer(name)
        bucket.keep_unused(("dual", *self.rule.buffers))
        is_shared = bool(group["consensus"] and self.has_peers)
        deflation = Preconditioning.of(group).deflation
        return BucketContext(
            bucket, self.rule, is_shared, deflation, self.compiled, self.token_tables
        )

    def _turn_of(self, chunk: Chunk) -> tuple[bool, int]:
        """The last layers first, as the backward pass completes them; local chunks at the end."""
        return not chunk.context.is_shared, -min(self._places[param] for param in chunk.params)

    def _largest_chunk(self, first: Tensor) -> int:
        limit = _device.chunk_size(first.device, self.compiled)
        if self.in_backward:  # The last chunk leaves after the backward pass, so keep it small.
            limit = min(limit, max(self._numel // 8, _SMALLEST_CHUNK))
        if self.phases > 1 and self.has_peers:
            # Eight chunks to a part spread the traffic well. A small model makes do with two.
            per_part = self._shared_numel // self.parts
            wanted = min(max(per_part // 8, _SMALLEST_DELAYED_CHUNK), per_part // 2)
            limit = min(limit, max(wanted, _device.ROW))
        return limit


def _in_order_of_layers(params: list[Tensor], model: nn.Module) -> list[Tensor]:
    places: dict[Tensor, int] = {param: place for place, param in enumerate(model.parameters())}
    return sorted(params, key=lambda param: places.get(param, -1))
