"""One exchange of some chunks, with one neighbour or with all ranks."""

from typing import Any, NamedTuple

from torch import Tensor

from torch_pdopt._core.pairwise.chunk import Chunk
from torch_pdopt._core.pairwise.context import Plans
from torch_pdopt._core.pairwise.scalars import DualSteps
from torch_pdopt._exchange.headers import HeaderTrade, least
from torch_pdopt._exchange.sliced_mean import DenseMean, WeightMean
from torch_pdopt._exchange.trade import MeanTrade, Trade, WeightTrade
from torch_pdopt._profiling import span


class ChunkTrades(NamedTuple):
    weights: WeightTrade
    traded: MeanTrade | None
    """For the rule's traded buffer, in the rounds that carry it."""
    dual_weight: int


class Round:
    """Every rank calls the methods in the order below, and takes the chunks in the same order.

    Args:
        step: the step in which the round is sent.
        number: counts the rounds of the run from 1, and seeds the compressor.
        is_first: whether these chunks travel between these ranks for the first time.
        is_delayed: whether the round is applied in a later step.
    """

    def __init__(
        self,
        step: int,
        number: int,
        is_first: bool,
        is_delayed: bool,
        header: HeaderTrade,
        chunks: dict[Chunk, ChunkTrades],
        sketches: list[MeanTrade],
    ) -> None:
        self.step = step
        self._number = number
        self._is_first = is_first
        self._is_delayed = is_delayed
        self._header = header
        self.chunks = chunks
        self._sketches = sketches
        self._least_of_all: DualSteps | None = None
        of_chunks = [t for each in chunks.values() for t in (each.weights, each.traded) if t]
        self._trades: list[Trade] = [*of_chunks, *sketches]
        for trade in self._trades:
            trade.seed = number
        if chunks and isinstance(first := self._trades[0], WeightMean):
            first.attach(header.own_proposals.to(first.sent.device, non_blocking=True))

    def _dual_steps(self) -> DualSteps:
        """With all ranks, they are known once the first chunk has been answered."""
        if not (isinstance(first := self._trades[0], WeightMean) and first.notes is not None):
            return self._header.dual_steps(list(self._header.headers)[1])
        if self._least_of_all is None:
            self._least_of_all = least(first.notes)
        return self._least_of_all

    def expect(self) -> None:
        for trade in self._trades:
            trade.expect()

    def send(self, chunk: Chunk, x: Tensor) -> None:
        """Post the next chunk. It travels while the one after it is prepared."""
        weights, traded, _ = self.chunks[chunk]
        with span("encode"):
            weights.send(x)
            if traded is not None:
                traded.send(traded.values)

    def send_sketches(self) -> None:
        for sketch in self._sketches:
            sketch.send(sketch.values)

    def answer(self, plans: Plans) -> None:
        """With all ranks, average this rank's slices and post them. An edge has no second hop."""
        for chunk, (weights, traded, _) in self.chunks.items():
            if isinstance(weights, WeightMean):
                self._header.wait()
                with span("average"):
                    weights.answer(self.step)
                    if traded is not None:
                        traded.answer(self.step)
                    if not self._is_delayed:  # The next chunk would overwrite the excess.
                        self._cancel_excess(chunk, plans)
        for sketch in self._sketches:
            sketch.answer(self.step)

    def apply(self, chunk: Chunk, plans: Plans) -> None:
        """Wait for the next chunk, and move its weights, momentum and dual."""
        weights, traded, dual_weight = self.chunks[chunk]
        dual_steps = self._dual_steps()
        weights.wait(self.step)
        if traded is not None:
            traded.wait(self.step)
        with span("decode"):
            if self._is_delayed:
                self._cancel_excess(chunk, plans)
            chunk.apply_average(plans[chunk.context], weights, traded, dual_steps, dual_weight)

    def finish(self) -> None:
        """Apply the sketches. A round without chunks has yet to check its header, too."""
        self._header.wait()
        for sketch in self._sketches:
            sketch.wait(self.step)
            if self._is_delayed:
                for term, factor in sketch.change():
                    sketch.values.add_(term, alpha=factor)
            else:
                sketch.apply()

    def _cancel_excess(self, chunk: Chunk, plans: Plans) -> None:
        weights, traded, dual_weight = self.chunks[chunk]
        if isinstance(weights, WeightMean) and weights.is_compressed:
            mean = None
            dual_steps = self._dual_steps()
            if isinstance(traded, DenseMean):
                mean = traded.decode_own_answer(chunk.scratch[1][traded.own.rows])
            chunk.cancel_excess(plans[chunk.context], weights, mean, dual_steps, dual_weight)

    # A delayed round can be saved between two steps.

    def wait(self) -> None:
        """Wait for all that has been posted. That changes no result."""
        self._header.wait()
        for trade in self._trades:
            trade.wait(self.step)

    def buffers(self) -> list[Tensor]:
        return [buffer for trade in self._trades for buffer in trade.buffers()]

    def state_dict(self) -> dict[str, Any]:
        """Call ``wait`` first."""
        return {
            "step": self.step,
            "number": self._number,
            "is_first": self._is_first,
            "proposals": self._header.proposals(),
            "buffers": [buffer.to("cpu", copy=True) for buffer in self.buffers()],
        }
