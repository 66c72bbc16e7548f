"""What the two kinds of exchange share: the layout check, the headers and the rounds in flight."""

from abc import ABC, abstractmethod
from collections import Counter, deque
from collections.abc import Callable, Sequence
from typing import Any, ClassVar, TypeVar

from torch import Tensor

from torch_pdopt._core.pairwise.chunk import Chunk
from torch_pdopt._core.pairwise.round import ChunkTrades, Round
from torch_pdopt._core.schedule import RoundSchedule
from torch_pdopt._exchange.communicator import Communicator
from torch_pdopt._exchange.headers import Headers, HeaderTrade
from torch_pdopt._exchange.links import PeerSchedule
from torch_pdopt._exchange.trade import MeanTrade, Trade, WeightTrade
from torch_pdopt.compress import Compressor

SomeTrade = TypeVar("SomeTrade", bound=Trade)


def _split_into_phases(chunks: Sequence[Chunk], parts: int, phases: int) -> list[dict[Chunk, int]]:
    """The chunks of each phase, in order and with their positions.

    The parts come out alike in size, and are evenly spaced over the phases.
    """
    sizes = [0] * parts
    phase_of = {}
    for chunk in sorted(chunks, key=lambda chunk: -len(chunk.block)):
        smallest = sizes.index(min(sizes))
        sizes[smallest] += len(chunk.block)
        phase_of[chunk] = smallest * phases // parts
    by_phase: list[dict[Chunk, int]] = [{} for _ in range(phases)]
    for position, chunk in enumerate(chunks):
        by_phase[phase_of[chunk]][chunk] = position
    return by_phase


class PairwiseExchange(ABC):
    """Opens rounds, and holds what lasts from one to the next. A subclass supplies the trades.

    Args:
        partners: this rank's peers in each matching, and their links.

    Attributes:
        peers: all the ranks that this one talks to.
        in_flight: the delayed rounds that have been sent and not yet applied, oldest first.
    """

    _round_class: ClassVar[type[Round]]

    def __init__(
        self,
        comm: Communicator,
        compressor: Compressor | None,
        partners: PeerSchedule,
        schedule: RoundSchedule,
    ) -> None:
        self._comm = comm
        self._compressor = compressor
        self._partners = partners
        self.schedule = schedule
        self.peers = partners.neighbors
        self._layout: int | None = None
        self.release()

    def release(self) -> None:
        """Let go of the chunks, and of any rounds that are still in flight."""
        self._phases: list[dict[Chunk, int]] = []
        self._trades: dict[Chunk | Tensor, Any] = {}
        self.in_flight: deque[Round] = deque()

    def reset(self, chunks: Sequence[Chunk], layout: int, groups: int, parts: int) -> None:
        """Start afresh with these shared chunks, whose arrangement has the digest ``layout``."""
        if layout != self._layout:
            self._layout = layout
            self._checked: set[int] = set()  # These peers are known to have the same layout.
        # For each peer, how many of the phases share a reference with it.
        self._met: Counter[int] = Counter()
        # That count goes on while a link is down. Each such peer and phase then has none.
        self._missed: set[tuple[int, int]] = set()
        for chunk in chunks:
            for name in self.reference_names:
                chunk.bucket.replica_buffer(name)
        self._phases = _split_into_phases(chunks, parts, self.schedule.phases)
        self._contexts = list(dict.fromkeys(chunk.context for chunk in chunks))
        self._headers = Headers(self._comm, layout, groups)

    def header_peers(self, peers: list[int]) -> list[int]:
        """Those of ``peers`` with which this rank trades headers, which keep the ranks in step."""
        return peers

    def _handshake(self, peers: list[int], step: int, proposals: list[float]) -> HeaderTrade:
        return self._headers.handshake(peers, step, proposals, values=0, during=step)

    def _peers_in(self, number: int) -> list[int]:
        return self._partners.in_turn(number - 1)

    def needs_handshake(self, number: int) -> bool:
        """Whether opening that round waits for the peers."""
        peers = self._peers_in(number)
        return bool(peers) and not (peers[0] in self._checked and self._met[peers[0]])

    def open(self, step: int, number: int, proposals: list[float]) -> Round | None:
        """Begin a round, unless this rank sits it out. ``proposals`` are its dual steps."""
        peers = self._partners.reachable(self._peers_in(number), step)
        phase = (step - 1) % self.schedule.phases
        if not peers:
            self._miss(self._peers_in(number), phase)
            return None
        if self.needs_handshake(number):
            header = self._handshake(self.header_peers(peers), step, proposals)
            self._checked.update(peers)
        else:
            header = self._headers.post(self.header_peers(peers), step, proposals)
        if not self._met[peers[0]]:
            self._start_references(step)
        is_first = self._met[peers[0]] < self.schedule.phases
        if is_first:
            self._met.update(peers)
        if (peers[0], phase) in self._missed:
            self._missed.remove((peers[0], phase))
            is_first = True
        opened = self._new_round(step, number, is_first, header)
        opened.expect()
        return opened

    def _miss(self, peers: list[int], phase: int) -> None:
        for peer in peers:
            if 0 < self._met[peer] < self.schedule.phases:
                self._met[peer] += 1
                self._missed.add((peer, phase))

    def _new_round(self, step: int, number: int, is_first: bool, header: HeaderTrade) -> Round:
        peers = self._peers_in(number)
        chunks = {}
        for chunk, position in self._phases[(step - 1) % len(self._phases)].items():
            weights = self._weight_trade(chunk, peers, is_first)
            traded = None
            dual_weight = chunk.context.dual_weight(number, position)
            if chunk.context.traded is not None and dual_weight:
                traded = self._mean_trade(chunk.part(chunk.context.traded), chunk, peers)
            chunks[chunk] = ChunkTrades(weights, traded, dual_weight)
        sketches = []
        for context in self._contexts:
            directions = context.preconditioner.directions
            if directions and context.learns(step):
                sketches.append(self._mean_trade(directions.sketch, None, peers))
        is_delayed = bool(self.schedule.delay)
        return self._round_class(step, number, is_first, is_delayed, header, chunks, sketches)

    def _reused(self, key: Chunk | Tensor, build: Callable[[], SomeTrade]) -> SomeTrade:
        """Without a delay, a trade serves every round. With one, it is freed once it is applied."""
        if self.schedule.delay:
            return build()
        if key not in self._trades:
            self._trades[key] = build()
        return self._trades[key]

    def delayed_state(self) -> dict[str, Any]:
        """What a delay adds to ``state_dict``. Wait for the rounds in flight first."""
        rounds = [sent.state_dict() for sent in self.in_flight]
        return {"met": dict(self._met), "missed": sorted(self._missed), "rounds": rounds}

    def load_delayed_state(self, saved: dict[str, Any]) -> None:
        """It needs no communication, since all the messages so far had arrived."""
        self._met = Counter(saved["met"])
        self._missed = set(map(tuple, saved.get("missed", ())))
        for state in saved["rounds"]:
            header = self._headers.restore(state["proposals"])
            restored = self._new_round(state["step"], state["number"], state["is_first"], header)
            for buffer, values in zip(restored.buffers(), state["buffers"], strict=True):
                buffer.copy_(values)
            self.in_flight.append(restored)

    def _start_references(self, step: int) -> None:  # noqa: B027
        """Act before the first round with some peers."""

    @property
    @abstractmethod
    def reference_names(self) -> list[str]:
        """The keys of the references in a shared parameter's state."""

    @abstractmethod
    def _weight_trade(self, chunk: Chunk, peers: list[int], is_first: bool) -> WeightTrade:
        """The trade of a chunk's ``x``. ``is_first`` says that these peers are new."""

    @abstractmethod
    def _mean_trade(self, values: Tensor, chunk: Chunk | None, peers: list[int]) -> MeanTrade:
        """The trade of a chunk's traded buffer, or else of a sketch."""

    @abstractmethod
    def state_dict(self) -> dict[str, Any]:
        """What is not in the parameters' own state."""

    @abstractmethod
    def load_state_dict(self, state: dict[str, Any]) -> None: ...
