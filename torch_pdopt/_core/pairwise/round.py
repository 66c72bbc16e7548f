"""One exchange of some chunks. ``neighbors.py`` and ``all_ranks.py`` each have a kind of it."""

from abc import ABC, abstractmethod
from typing import Any, Generic, NamedTuple, TypeVar

from torch import Tensor

from torch_pdopt._core.pairwise.chunk import Chunk
from torch_pdopt._core.pairwise.context import Plans
from torch_pdopt._core.pairwise.scalars import DualSteps
from torch_pdopt._exchange.headers import HeaderTrade
from torch_pdopt._exchange.trade import MeanTrade, Trade, WeightTrade
from torch_pdopt._profiling import span

Weights = TypeVar("Weights", bound=WeightTrade)
Mean = TypeVar("Mean", bound=MeanTrade)


class ChunkTrades(NamedTuple, Generic[Weights, Mean]):
    weights: Weights
    traded: Mean | None
    """For the rule's traded buffer, in the rounds that carry it."""
    dual_weight: int


class Round(ABC, Generic[Weights, Mean]):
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
        chunks: dict[Chunk, ChunkTrades[Weights, Mean]],
        sketches: list[Mean],
    ) -> None:
        self.step = step
        self._number = number
        self._is_first = is_first
        self._is_delayed = is_delayed
        self._header = header
        self.chunks = chunks
        self._sketches = sketches
        self._trades: list[Trade] = []
        for weights, traded, _ in chunks.values():
            self._trades.append(weights)
            if traded is not None:
                self._trades.append(traded)
        self._trades.extend(sketches)
        for trade in self._trades:
            trade.seed = number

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

    @abstractmethod
    def answer(self, plans: Plans) -> None:
        """Post the second hop, if this kind of round has one."""

    @abstractmethod
    def _dual_steps(self) -> DualSteps:
        """What the ranks of this round have agreed on."""

    def apply(self, chunk: Chunk, plans: Plans) -> None:
        """Wait for the next chunk, and move its weights, momentum and dual."""
        weights, traded, dual_weight = self.chunks[chunk]
        dual_steps = self._dual_steps()
        weights.wait(self.step)
        if traded is not None:
            traded.wait(self.step)
        with span("decode"):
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
