"""Rounds with one neighbour at a time."""

from collections import Counter
from functools import partial
from typing import Any

from torch import Tensor

from torch_pdopt._core.pairwise.chunk import Chunk
from torch_pdopt._core.pairwise.context import Plans
from torch_pdopt._core.pairwise.exchange import PairwiseExchange
from torch_pdopt._core.pairwise.round import Round
from torch_pdopt._core.pairwise.scalars import DualSteps
from torch_pdopt._exchange import edges
from torch_pdopt._exchange.trade import MeanTrade, WeightTrade
from torch_pdopt.compress import Quantize


class NeighborRound(Round[WeightTrade, MeanTrade]):
    """One hop in each direction along an edge."""

    def answer(self, plans: Plans) -> None:
        """An edge has no second hop."""

    def _dual_steps(self) -> DualSteps:
        (peer,) = self._header.peers
        return self._header.dual_steps(peer)


class NeighborExchange(PairwiseExchange):
    """Takes the graph's matchings in turn. With a compressor, each edge has its own reference."""

    _round_class = NeighborRound

    @property
    def reference_names(self) -> list[str]:
        return [f"reference_{peer}" for peer in self.peers if self._compressor]

    def _weight_trade(self, chunk: Chunk, peers: list[int], is_first: bool) -> WeightTrade:
        (peer,) = peers
        reference = None
        if self._compressor is not None:
            reference = chunk.part(chunk.bucket.buffers[f"reference_{peer}"])
        trade: edges.EdgeWeightTrade
        if is_first and reference is not None:  # The ends have nothing to compress against yet.
            trade = self._uncompressed(chunk, reference)
        else:
            trade = self._reused(chunk, partial(self._new_weight_trade, chunk))
        trade.connect(peer, reference)
        return trade

    def _uncompressed(self, chunk: Chunk, reference: Tensor | None) -> edges.Uncompressed:
        copies = bool(self.schedule.delay) or not chunk.in_place
        return edges.Uncompressed(self._comm, chunk.scratch[0], chunk.block.used, copies, reference)

    def _new_weight_trade(self, chunk: Chunk) -> edges.EdgeWeightTrade:
        compressor = self._compressor
        context = chunk.context
        if compressor is None:
            return self._uncompressed(chunk, None)
        if type(compressor) is Quantize:
            scratch = None if context.compiled else context.row_scratch
            return edges.Quantized(self._comm, chunk.scratch, compressor.bits, scratch)
        compressor = compressor.compiled() if context.compiled else compressor
        return edges.Compressed(self._comm, chunk.scratch, chunk.block.used, compressor)

    def _mean_trade(self, values: Tensor, chunk: Chunk | None, peers: list[int]) -> MeanTrade:
        used = chunk.block.used if chunk else len(values)
        use_bfloat16 = self._compressor is not None
        copies = bool(self.schedule.delay)
        build = partial(edges.PairMean, self._comm, values, used, use_bfloat16, copies)
        trade = self._reused(values, build)
        trade.connect(peers[0])
        return trade

    def state_dict(self) -> dict[str, Any]:
        return {"met": sorted(self._met)}

    def load_state_dict(self, state: dict[str, Any]) -> None:
        self._met = Counter(peer for peer in state["met"] if peer in self.peers)
