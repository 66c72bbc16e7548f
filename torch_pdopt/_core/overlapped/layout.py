"""Gives an overlapped optimizer's buckets their buffers, and their channels to the neighbours."""

from abc import abstractmethod
from collections.abc import Hashable
from itertools import chain
from typing import Any, ClassVar

from torch import Tensor

from torch_pdopt import _device
from torch_pdopt._core.base.optimizer import DecentralizedOptimizer
from torch_pdopt._core.gradients.preconditioner import Preconditioner, Preconditioning
from torch_pdopt._core.gradients.probing import Prober
from torch_pdopt._core.overlapped import features
from torch_pdopt._core.overlapped.coefficients import Coefficients, Form
from torch_pdopt._core.overlapped.round_plan import RoundPlan
from torch_pdopt._core.overlapped.rounds import RoundChannel, Rounds
from torch_pdopt._core.overlapped.sketches import Sketch
from torch_pdopt._core.state.bucket import Bucket
from torch_pdopt._core.state.layout import Arrangement
from torch_pdopt._exchange.channels import Channel, CompressedChannel, DenseChannel, FusedChannel
from torch_pdopt._exchange.edges import PairMean
from torch_pdopt._exchange.overlapped import OverlappedExchange
from torch_pdopt._flat import Packing
from torch_pdopt.compress import Compressor, Quantize
from torch_pdopt.topology import Topology


class ChanneledOptimizer(DecentralizedOptimizer):
    """Fills in ``BucketedOptimizer``'s hooks. ``GraphOptimizer`` adds the step."""

    _is_plain_rule: ClassVar[bool] = False
    """Whether the method is its coefficients alone, and so acts on each weight by itself."""
    _form: Form
    _topology: Topology
    _one_peer: bool
    _overlap: bool
    _compressor: Compressor | None
    _prober: Prober | None
    _exchange: OverlappedExchange
    _round_plan: RoundPlan | None = None

    # Hooks, in the order of their calls.

    @abstractmethod
    def _coefficients(self) -> list[Coefficients]:
        """Each group's, for the coming step."""

    def _open_channels(self, bucket: Bucket) -> list[Channel]:
        """One for each vector that the neighbours need. The first carries the iterate."""
        if self._round_plan is not None:
            settings = self._compressor, self._compiled
            return [RoundChannel(self._comm, bucket, self._peers(), *settings)]
        return [self._open_channel(bucket, "iterate")]

    # BucketedOptimizer's hooks.

    def _kind_of_group(self, number: int, group: dict[str, Any]) -> Hashable:
        centering, deflation = Preconditioning.of(group)
        return number, bool(centering), deflation

    def _save_extras(self) -> dict[str, Any]:
        layout = self._layout if self._handshake_done else -1
        return {"introduced_layout": layout, "dual_steps": self._exchange.proposals()}

    def _release(self) -> None:
        self._preconditioners: dict[Bucket, Preconditioner] = {}
        self._channels: dict[Bucket, list[Channel]] = {}
        self._sketches: dict[Bucket, Sketch] = {}
        self._rounds: Rounds | None = None
        self._exchange.reset([], 0, 0)

    def _arrange(self) -> Arrangement:
        arrangement = []
        for params in self._split_by_kind(self._trainable):
            is_preconditioned = any(Preconditioning.of(self._group_with(params[0])))
            # An estimator's directions follow the order of the parameters.
            stacked = is_preconditioned and self._prober is None
            limit = _device.block_size(params[0].device)
            arrangement.append((params, Packing(limit, cut=not self._compiled, stacked=stacked)))
        return arrangement

    def _peers(self) -> list[int]:
        return self._exchange.neighbors

    def _allocate(self) -> None:
        for bucket in self._buckets:
            bucket.keep_iterate()
            self._allocate_preconditioner(bucket)
        self._allocate_features(self._coefficients())
        for bucket in self._buckets:
            bucket.keep_unused(features.ALL)
        connected = self._connected_buckets()
        self._channels = {bucket: self._open_channels(bucket) for bucket in connected}
        payloads = [*chain.from_iterable(self._channels.values()), *self._sketches.values()]
        if self._round_plan is not None and self._peers():
            partners = self._topology.partners(self._transport.rank)
            self._rounds = Rounds(self._round_plan, partners, payloads)
        blocks = [(bucket, block) for bucket in connected for block in bucket.blocks]
        self._exchange.reset(payloads, self._digest_messages(blocks), len(self.param_groups))
        # In the other order, or with links, a state has heard other vectors. It then needs a new
        # handshake. Older digests have no number for either.
        variants = []
        if self._overlap != self._form.overlap:
            variants.append(0)
        if self._peer_schedule.has_links:
            variants.append(1)
        self._layout = self._digest_layout(*variants)
        self._handshake_done = False

    def _state_names(self, group: int, like: Tensor) -> list[str]:
        """Those that a stand-in of one value gets."""
        stand_in = like.new_zeros(1)
        state = {stand_in: {"joined": self._steps}}
        bucket = Bucket([stand_in], [group], state, Packing(_device.block_size(like.device)))
        is_connected = bool(self._peers()) and self.param_groups[group]["consensus"]
        bucket.keep_iterate()
        features.allocate(bucket, self._coefficients()[group], is_connected)
        if is_connected:
            self._open_channels(bucket)
        return ["point", *bucket.buffers]

    def _load_extras(self, extras: dict[str, Any] | None) -> None:
        if extras is not None:
            self._exchange.load_proposals(extras["dual_steps"])
            self._handshake_done = extras["introduced_layout"] == self._layout

    # What those hooks use.

    def _connected_buckets(self) -> list[Bucket]:
        return self._shared_buckets() if self._exchange.neighbors else []

    def _allocate_preconditioner(self, bucket: Bucket) -> None:
        group = self.param_groups[bucket.group]
        preconditioner = Preconditioner(bucket, Preconditioning.of(group).deflation, self._compiled)
        self._preconditioners[bucket] = preconditioner
        if preconditioner.directions is not None:
            matched = self._topology.partners(self._transport.rank)
            partners = [peer if group["consensus"] else None for peer in matched]
            bucket.replicas |= {"sketch", "directions"}  # A trade may be in flight.
            directions = preconditioner.directions
            use_bfloat16 = self._compressor is not None
            trade = PairMean(self._comm, directions.sketch, len(directions.sketch), use_bfloat16)
            self._sketches[bucket] = Sketch(directions, trade, partners, bucket.joined)

    def _allocate_features(self, coefficients: list[Coefficients]) -> None:
        """Also runs in each step, because a scheduler can switch a feature on."""
        connected = set(self._connected_buckets())
        for bucket in self._buckets:
            features.allocate(bucket, coefficients[bucket.group], bucket in connected)

    def _open_channel(self, bucket: Bucket, name: str) -> Channel:
        def allocate(suffix: str) -> Tensor:
            return bucket.replica_buffer(f"{name}_{suffix}")

        source = bucket.buffer(name)
        schedule = self._peer_schedule
        if self._compressor is None:
            return DenseChannel(source, allocate, schedule.neighbors, self._one_peer)
        per_edge = self._one_peer or schedule.has_links
        if type(self._compressor) is Quantize and self._decodes_in_update(bucket):
            return FusedChannel(source, allocate, schedule, per_edge, self._compressor)
        compressor = self._compressor.compiled() if self._compiled else self._compressor
        return CompressedChannel(source, allocate, schedule, per_edge, compressor)

    def _decodes_in_update(self, bucket: Bucket) -> bool:
        """That saves a GPU a pass, unless deflation reads the replicas before the update does."""
        is_fused = self._compiled and not _device.on_host(bucket.device)
        return is_fused and self._is_plain_rule and bucket not in self._sketches
