"""Connects a graph optimizer's buckets to the neighbours'."""

from itertools import chain

from torch import Tensor

from torch_pdopt import _device
from torch_pdopt._core.gradients.deflation import Directions
from torch_pdopt._core.overlapped import edge_weights
from torch_pdopt._core.overlapped.rounds import RoundChannel, Rounds
from torch_pdopt._core.overlapped.rules import Pull
from torch_pdopt._core.overlapped.scheme import Scheme
from torch_pdopt._core.overlapped.sketches import Sketch
from torch_pdopt._core.state.bucket import Bucket
from torch_pdopt._exchange.channels import Channel, CompressedChannel, DenseChannel, FusedChannel
from torch_pdopt._exchange.communicator import Communicator
from torch_pdopt._exchange.edges import PairMean
from torch_pdopt._exchange.links import PeerSchedule
from torch_pdopt._exchange.overlapped import OverlappedExchange
from torch_pdopt.compress import Quantize


class Wiring:
    """What travels for each bucket, and the exchange that carries it.

    Args:
        is_plain_rule: whether the update is the only reader of the neighbours' replicas.

    Attributes:
        channels: for each bucket that has neighbours, one for each vector that they need. The
            first carries the iterate.
        sketches: for each bucket with deflation.
        rounds: their trades, if the scheme has any.
    """

    def __init__(
        self,
        comm: Communicator,
        scheme: Scheme,
        schedule: PeerSchedule,
        compiled: bool,
        is_plain_rule: bool,
    ) -> None:
        self._comm = comm
        self._scheme = scheme
        self._compiled = compiled
        self._is_plain_rule = is_plain_rule
        rank = comm.transport.rank
        topology = scheme.topology
        self._weights = edge_weights.at_rank(
            topology, rank, scheme.one_peer, scheme.form.from_paper
        )
        self.exchange = OverlappedExchange(comm, schedule)
        self.channels: dict[Bucket, list[Channel]] = {}
        self.sketches: dict[Bucket, Sketch] = {}
        self.rounds: Rounds | None = None

    def release(self) -> None:
        self.channels = {}
        self.sketches = {}
        self.rounds = None
        self.exchange.reset([], 0, 0)

    def add_sketch(self, bucket: Bucket, directions: Directions, is_shared: bool) -> None:
        partners = [peer if is_shared else None for peer in self._partners()]
        bucket.replicas |= {"sketch", "directions"}  # A trade may be in flight.
        use_bfloat16 = self._scheme.compressor is not None
        trade = PairMean(self._comm, directions.sketch, len(directions.sketch), use_bfloat16)
        self.sketches[bucket] = Sketch(directions, trade, partners, bucket.joined)

    def open_channel(self, bucket: Bucket, name: str) -> Channel:
        """For the bucket's buffer of that name."""

        def allocate(suffix: str) -> Tensor:
            return bucket.replica_buffer(f"{name}_{suffix}")

        compressor = self._scheme.compressor
        one_peer = self._scheme.one_peer
        schedule = self.exchange.schedule
        if self._scheme.plan is not None:
            return RoundChannel(self._comm, bucket, schedule.neighbors, compressor, self._compiled)
        source = bucket.buffer(name)
        if compressor is None:
            return DenseChannel(source, allocate, schedule.neighbors, one_peer)
        per_edge = one_peer or schedule.has_links
        if type(compressor) is Quantize and self._decodes_in_update(bucket):
            return FusedChannel(source, allocate, schedule, per_edge, compressor)
        if self._compiled:
            compressor = compressor.compiled()
        return CompressedChannel(source, allocate, schedule, per_edge, compressor)

    def connect(self, channels: dict[Bucket, list[Channel]], digest: int, groups: int) -> None:
        """Have the exchange carry these channels, and the sketches."""
        self.channels = channels
        payloads = [*chain.from_iterable(channels.values()), *self.sketches.values()]
        if self._scheme.plan is not None and self.exchange.neighbors:
            self.rounds = Rounds(self._scheme.plan, self._partners(), payloads)
        self.exchange.reset(payloads, digest, groups)

    def pulls(self, bucket: Bucket, step: int) -> list[Pull]:
        """Those of the edges that were active in the round that followed ``step``."""
        channel = self.channels[bucket][0]
        pulls = []
        for peer in self.exchange.active(step):
            own, theirs = channel.pair(peer)
            weight = self._weights[peer]
            dual_step = self.exchange.heard.dual_steps(peer)[bucket.group]
            pulls.append(Pull(peer, own, theirs, weight, weight * dual_step))
        return pulls

    def _partners(self) -> list[int | None]:
        return self._scheme.topology.partners(self._comm.transport.rank)

    def _decodes_in_update(self, bucket: Bucket) -> bool:
        """That saves a GPU a pass, unless deflation reads the replicas before the update does."""
        is_fused = self._compiled and not _device.on_host(bucket.device)
        return is_fused and self._is_plain_rule and bucket not in self.sketches
