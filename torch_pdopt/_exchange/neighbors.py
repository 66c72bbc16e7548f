"""The exchange with a rank's neighbours, for methods that users write themselves."""

import itertools
from collections.abc import Callable, Iterable
from datetime import timedelta
from typing import Literal, NamedTuple, overload

import networkx as nx
import torch
from torch import Tensor

from torch_pdopt import _device
from torch_pdopt._exchange import calls, collectives
from torch_pdopt._exchange.communicator import Communicator, Stats
from torch_pdopt._exchange.headers import Headers
from torch_pdopt._exchange.links import PeerSchedule
from torch_pdopt._transport import Group, Message, connect
from torch_pdopt.topology import Links, Topology

Received = dict[int, list[Tensor]]
_KINDS_SHOWN = 4


class _Message(NamedTuple):
    data: Tensor
    places: list[Tensor]
    """Views of those bytes in the tensors' shapes."""
    runs: list[Tensor]
    """Flat views, each of adjacent tensors with one dtype."""


class _MessageLayout:
    """Where each of some tensors lies in one message."""

    def __init__(self, tensors: list[Tensor]) -> None:
        self.kinds = _kinds_of(tensors)
        self.device = tensors[0].device
        self.digest = collectives.digest([repr([kind[:2] for kind in self.kinds]).encode()])
        self._spans = []
        self._size = 0
        for tensor in tensors:
            start = self._size + -self._size % tensor.itemsize
            self._size = start + tensor.nbytes
            self._spans.append(slice(start, self._size))

    @torch.inference_mode(False)  # An evaluation may come first, and later steps write to it.
    def new_message(self) -> _Message:
        message = torch.empty(self._size, dtype=torch.uint8, device=self.device)
        places = []
        runs = []
        kinds = zip(self._spans, self.kinds, strict=True)
        for dtype, group in itertools.groupby(kinds, key=lambda each: each[1][1]):
            run = list(group)
            places += [message[span].view(dtype).view(shape) for span, (shape, _, _) in run]
            runs.append(message[run[0][0].start : run[-1][0].stop].view(dtype))
        return _Message(message, places, runs)

    def __str__(self) -> str:
        shown = [f"{dtype} {shape}" for shape, dtype, _ in self.kinds[:_KINDS_SHOWN]]
        rest = len(self.kinds) - len(shown)
        return ", ".join(shown) + (f" and {rest} more" if rest else "")


def _kinds_of(tensors: list[Tensor]) -> list[tuple[tuple[int, ...], torch.dtype, torch.device]]:
    return [(tuple(tensor.shape), tensor.dtype, tensor.device) for tensor in tensors]


class _TensorHeaders(Headers):
    def __init__(self, comm: Communicator, layout: _MessageLayout) -> None:
        super().__init__(comm, layout.digest, groups=0)
        self._message_layout = layout

    def _out_of_step(self, peer: int, step: int, theirs: int) -> str:
        return (
            f"rank {peer} is in exchange {theirs} but rank {self._rank} is in {step}; every rank "
            "must exchange equally often"
        )

    def _unlike_layout(self, peer: int, step: int) -> str:
        return (
            f"the tensors of rank {peer} and rank {self._rank} differ in shape or dtype in "
            f"exchange {step}; rank {self._rank} has {self._message_layout}"
        )


class Work:
    """An exchange in flight."""

    def __init__(self, finish: Callable[[], Received]) -> None:
        self._finish: Callable[[], Received] | None = finish
        self._received: Received = {}

    def wait(self) -> Received:
        """Each neighbour's tensors, by rank."""
        if self._finish is not None:
            self._received = self._finish()
            self._finish = None
        return self._received


class Neighbors:
    """Sends tensors to this rank's neighbours, for a method of your own.

    All ranks must build it together, and then exchange equally often. The tensors of one call
    travel as one message. A silent peer raises ``PeerError``, and so does one whose tensors differ
    in shape or dtype.

    Args:
        topology, links, process_group, timeout: see ``GraphOptimizer``.

    Attributes:
        ranks: the neighbours, in increasing order.
        weights: each neighbour's share in ``average_``. The rest is this rank's own.
        stats: this rank's ``bytes_sent`` and ``wait_seconds``.
        step: the exchanges so far, which ``links`` goes by. Restore it when you resume.

    Example::

        neighbors = Neighbors("ring")
        neighbors.average_(model.parameters())
    """

    def __init__(
        self,
        topology: "str | nx.Graph | Topology" = "ring",
        *,
        links: Links | None = None,
        process_group: Group = None,
        timeout: float | timedelta | None = None,
    ) -> None:
        self.stats = Stats()
        self.step = 0
        self._transport = calls.announce(connect(process_group), calls.NEIGHBORS)
        self._comm = Communicator(self._transport, self.stats)
        with self._comm.opening(timeout, lambda: self._take_graph(topology, links)):
            self._comm.queues.header_bytes = Headers.size(groups=0)
            self._transport.prepare(self._transport.control_device, self.ranks)
            self._comm.meet(self._schedule.neighbors, self._schedule)
        self._message_layout: _MessageLayout | None = None
        self._agreed_with: dict[int, int] = {}
        self._in_flight: Work | None = None
        self._reused: dict[int | None, _Message] = {}

    def _take_graph(
        self, topology: "str | nx.Graph | Topology", links: Links | None
    ) -> dict[str, str]:
        """Returns what the ranks must have in common."""
        rank = self._transport.rank
        graph = Topology.of(topology, self._transport.world_size)
        self._schedule = PeerSchedule.on_graph(graph, rank, False, links)
        self.ranks = list(self._schedule.neighbors)
        self.weights = {peer: graph.weight(rank, peer) for peer in self.ranks}
        return {"topology": repr(graph), "whether links= is given": str(links is not None)}

    @overload
    def exchange(self, tensors: Iterable[Tensor], async_op: Literal[False] = False) -> Received: ...

    @overload
    def exchange(self, tensors: Iterable[Tensor], async_op: Literal[True]) -> Work: ...

    def exchange(self, tensors: Iterable[Tensor], async_op: bool = False) -> Received | Work:
        """Send ``tensors`` to each neighbour whose link is up, and return theirs by rank.

        With ``async_op`` it returns a handle, whose ``wait()`` gives the same. You may change
        ``tensors`` meanwhile. The call itself waits only for an earlier exchange, and once for the
        neighbours whenever the shapes are new.
        """
        finish = self._start(_listed(tensors))

        def copies() -> Received:
            return {peer: [*map(torch.clone, each.places)] for peer, each in finish().items()}

        self._in_flight = Work(copies)
        return self._in_flight if async_op else self._in_flight.wait()

    @torch.no_grad()
    def average_(self, tensors: Iterable[Tensor]) -> None:
        """``x ← x + Σ_j weights[j]·(x_j − x)``, over the neighbours whose link is up."""
        tensors = _listed(tensors)
        if not all(tensor.is_floating_point() or tensor.is_complex() for tensor in tensors):
            raise TypeError("average_ needs floating-point tensors; exchange() takes any")
        received = self._start(tensors)()
        if not received:
            return
        # The tensors may share memory, as tied weights do. So the mean is formed beside them.
        own, mean = map(self._message_of, (self._transport.rank, None))
        weights = [self.weights[peer] for peer in received]
        for out, *runs in zip(
            *(each.runs for each in (mean, own, *received.values())), strict=True
        ):
            _weighted_mean(runs, weights, out)
        _device.copy_each(tensors, mean.places)

    @torch.no_grad()
    def _start(self, tensors: list[Tensor]) -> Callable[[], dict[int, _Message]]:
        """Returns what waits for the neighbours' messages. The next exchange overwrites those."""
        self._comm.require_whole_state()
        if self._in_flight is not None:
            self._in_flight.wait()
        self._comm.deferred.collect(self.step)
        self._schedule.prepare(self._transport, self.step + 1, self._comm.collective)
        layout = self._layout_for(tensors)
        self.step += 1
        step = self.step
        peers = self._schedule.reachable(self._schedule.neighbors, step)
        own, places, _ = self._message_of(self._transport.rank)
        _device.copy_each(places, tensors)
        incoming = {peer: self._message_of(peer) for peer in peers}
        with self._comm.updating(step):
            self._agree_on(layout, peers)
            headers = self._headers.post(peers, step, [])
            sends = [Message(peer, own) for peer in peers]
            receives = [Message(peer, message.data) for peer, message in incoming.items()]
            transfer = self._comm.post(sends, receives) if own.numel() else None
        comm = self._comm

        def finish() -> dict[int, _Message]:
            comm.require_whole_state()
            with comm.updating(step):
                headers.wait()
                comm.wait(transfer, step)
            return incoming

        return finish

    def _layout_for(self, tensors: list[Tensor]) -> _MessageLayout:
        if self._message_layout is None or self._message_layout.kinds != _kinds_of(tensors):
            self._message_layout = _MessageLayout(tensors)
            self._transport.prepare(self._message_layout.device, self.ranks)
            self._headers = _TensorHeaders(self._comm, self._message_layout)
            self._reused.clear()
        return self._message_layout

    def _message_of(self, rank: int | None) -> _Message:
        assert self._message_layout is not None
        if rank not in self._reused:
            self._reused[rank] = self._message_layout.new_message()
        return self._reused[rank]

    def _agree_on(self, layout: _MessageLayout, peers: list[int]) -> None:
        """A message of an unexpected size would abort the process, so compare new shapes first."""
        unchecked = [peer for peer in peers if self._agreed_with.get(peer) != layout.digest]
        self._headers.handshake(unchecked, self.step, [], values=0, during=self.step)
        self._agreed_with.update(dict.fromkeys(unchecked, layout.digest))


def _weighted_mean(runs: list[Tensor], weights: list[float], out: Tensor) -> None:
    """The first run has the weight that the others leave. They join a running mean one by one."""
    mean, *others = runs
    share = 1 - sum(weights)
    for theirs, weight in zip(others, weights, strict=True):
        share += weight
        mean = torch.lerp(mean, theirs, weight / share, out=out)
    # A lerp keeps equal values exactly, but turns infinite ones, as in a mask, into NaN.
    if not _device.on_host(out.device) or out.sum().isnan():
        torch.where(out.isnan(), sum(others, runs[0]), out, out=out)


def _listed(tensors: Iterable[Tensor]) -> list[Tensor]:
    if isinstance(tensors, Tensor):
        raise TypeError("give a list of tensors, such as [tensor], and not a tensor itself")
    listed = list(tensors)
    if not listed or not all(isinstance(each, Tensor) for each in listed):
        raise TypeError("give at least one tensor, and nothing but tensors")
    if len({tensor.device for tensor in listed}) > 1:
        raise ValueError("the tensors of one exchange must be on one device")
    return listed
