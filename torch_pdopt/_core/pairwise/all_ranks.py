"""Rounds with all ranks, for ``topology="all"``."""

from collections import Counter
from collections.abc import Sequence
from functools import partial
from typing import Any

import torch
from torch import Tensor

from torch_pdopt._core.pairwise.chunk import Chunk
from torch_pdopt._core.pairwise.context import Plans
from torch_pdopt._core.pairwise.exchange import PairwiseExchange
from torch_pdopt._core.pairwise.round import Round
from torch_pdopt._core.pairwise.scalars import DualSteps
from torch_pdopt._exchange import slices
from torch_pdopt._exchange.headers import HeaderTrade, least
from torch_pdopt._exchange.sliced_mean import DenseMean, WeightMean, share_slices
from torch_pdopt._exchange.trade import MeanTrade, WeightTrade
from torch_pdopt._profiling import span
from torch_pdopt.compress import Quantize


class AllRanksRound(Round[WeightMean, DenseMean]):
    """Two hops: each slice goes to its owner, who answers everyone with its mean.

    The ranks' proposals for the dual steps travel inside the first hop of the first chunk.
    """

    def __init__(self, *args: Any) -> None:
        super().__init__(*args)
        if self.chunks:
            proposals = self._header.own_proposals
            self._first.attach(proposals.to(self._first.sent.device, non_blocking=True))
        self._agreed: DualSteps | None = None

    @property
    def _first(self) -> WeightMean:
        return next(iter(self.chunks.values())).weights

    def answer(self, plans: Plans) -> None:
        """Average this rank's slices, and post them."""
        for chunk, (weights, traded, _) in self.chunks.items():
            self._header.wait()
            with span("average"):
                weights.answer(self.step)
                if traded is not None:
                    traded.answer(self.step)
                if not self._is_delayed:  # The next chunk would overwrite the excess.
                    self._cancel_excess(chunk, plans)
        for sketch in self._sketches:
            sketch.answer(self.step)

    def _dual_steps(self) -> DualSteps:
        """They are known once the first chunk has been answered."""
        if self._agreed is None:
            assert self._first.notes is not None
            self._agreed = least(self._first.notes)
        return self._agreed

    def apply(self, chunk: Chunk, plans: Plans) -> None:
        if self._is_delayed:
            with span("decode"):
                self._cancel_excess(chunk, plans)
        super().apply(chunk, plans)

    def _cancel_excess(self, chunk: Chunk, plans: Plans) -> None:
        weights, traded, dual_weight = self.chunks[chunk]
        if not weights.is_compressed:
            return
        mean = None
        if traded is not None:
            mean = traded.decode_own_answer(chunk.scratch[1][traded.own.rows])
        chunk.cancel_excess(plans[chunk.context], weights, mean, self._dual_steps(), dual_weight)


class AllRanksExchange(PairwiseExchange):
    """With a compressor, the ranks share one reference, and each has a remainder for its slices."""

    _round_class = AllRanksRound

    @property
    def reference_names(self) -> list[str]:
        return ["reference"] if self._compressor and self.peers else []

    def release(self) -> None:
        super().release()
        self._references: dict[Chunk, Tensor] = {}
        self._remainders: dict[Chunk, Tensor] = {}

    def reset(self, chunks: Sequence[Chunk], layout: int, groups: int, parts: int) -> None:
        super().reset(chunks, layout, groups, parts)
        if self._compressor is None:
            return
        transport = self._comm.transport
        for chunk in chunks:
            reference = chunk.part(chunk.bucket.buffers["reference"])
            self._references[chunk] = reference
            owned = slices.split_rows(chunk.block.shape, chunk.block.used, transport.world_size)
            self._remainders[chunk] = torch.zeros_like(reference[owned[transport.rank].rows])

    def header_peers(self, peers: list[int]) -> list[int]:
        """Two neighbours in a ring suffice. The dual steps travel inside the first hop."""
        rank, size = self._comm.transport.rank, self._comm.transport.world_size
        return sorted({(rank - 1) % size, (rank + 1) % size} - {rank})

    def _handshake(self, peers: list[int], step: int, proposals: list[float]) -> HeaderTrade:
        header = super()._handshake(peers, step, proposals)
        self._comm.transport.gather(None)  # It returns only if the whole ring has agreed.
        return header

    def _start_references(self, step: int) -> None:
        """Each slice of a new reference is its owner's weights."""
        for chunk, reference in self._references.items():
            share_slices(self._comm, reference.copy_(chunk.bucket.open(chunk.block)), step)

    def _weight_trade(self, chunk: Chunk, peers: list[int], is_first: bool) -> WeightTrade:
        return self._reused(chunk, partial(self._new_weight_trade, chunk))

    def _new_weight_trade(self, chunk: Chunk) -> WeightTrade:
        return WeightMean(
            self._comm,
            self._codec(chunk),
            chunk.scratch,
            chunk.block.used,
            self._references.get(chunk),
            self._remainders.get(chunk),
            keeps_excess=bool(self.schedule.delay),
        )

    def _codec(self, chunk: Chunk) -> slices.SliceCodec:
        compressor = self._compressor
        context = chunk.context
        dtype = chunk.bucket.dtype
        if compressor is None:
            return slices.Dense(dtype)
        if type(compressor) is Quantize:
            return slices.Quantized(compressor.bits, dtype, context.row_scratch, context.compiled)
        return slices.Compressed(compressor.compiled() if context.compiled else compressor, dtype)

    def _mean_trade(self, values: Tensor, chunk: Chunk | None, peers: list[int]) -> MeanTrade:
        def build() -> DenseMean:
            matrix = values if chunk else values[:, None]
            scratch = chunk.scratch[1] if chunk else torch.empty_like(matrix)
            return DenseMean(self._comm, matrix, scratch, self._compressor is not None)

        return self._reused(values, build)

    def state_dict(self) -> dict[str, Any]:
        # torch loads a full state only if all its tensors are on one device.
        device = self._contexts[0].bucket.device if self._contexts else "cpu"
        remainders = [each.flatten().to(device) for each in self._remainders.values()]
        remainder = torch.cat([torch.zeros(0, dtype=torch.float32, device=device), *remainders])
        return {"met": bool(self._met), "slices": self._layout, "remainder": remainder}

    def load_state_dict(self, state: dict[str, Any]) -> None:
        self._met = Counter(self.peers if state["met"] else ())
        # Another device or compile= cuts other slices. What is lost then is one rounding error.
        if state["slices"] == self._layout:
            saved = state["remainder"].split([each.numel() for each in self._remainders.values()])
            for remainder, values in zip(self._remainders.values(), saved, strict=True):
                remainder.copy_(values.view_as(remainder))
