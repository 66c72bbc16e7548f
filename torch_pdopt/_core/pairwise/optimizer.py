"""The base class of the methods that step, and then average with one rank or with all."""

import math
import warnings
from collections.abc import Collection, Hashable, Iterator
from contextlib import contextmanager
from typing import Any, ClassVar

import networkx as nx
import torch
from torch import Tensor, nn

from torch_pdopt import _device
from torch_pdopt._core.base.optimizer import DecentralizedOptimizer, DecentralizedOptions
from torch_pdopt._core.checks import inspection
from torch_pdopt._core.gradients.objective import Closure
from torch_pdopt._core.gradients.preconditioner import Preconditioning
from torch_pdopt._core.pairwise import backward, tables
from torch_pdopt._core.pairwise.all_ranks import AllRanksExchange
from torch_pdopt._core.pairwise.chunk import Chunk
from torch_pdopt._core.pairwise.context import BucketContext, Plans, StepPlan
from torch_pdopt._core.pairwise.exchange import Exchange
from torch_pdopt._core.pairwise.neighbors import NeighborExchange
from torch_pdopt._core.pairwise.rule import Coefficients, Rule
from torch_pdopt._core.pairwise.signal import SignalMeter
from torch_pdopt._core.pairwise.step import Step, apply_early, prox_without_padding
from torch_pdopt._core.schedule import SHORTEST_PERIOD, RoundSchedule
from torch_pdopt._core.settings import Settings, counted
from torch_pdopt._core.state.bucket import Bucket
from torch_pdopt._core.state.torch_format import to_torch
from torch_pdopt._exchange import collectives
from torch_pdopt._exchange.links import PeerSchedule
from torch_pdopt._flat import Packing, is_sharded, local
from torch_pdopt._plain import dumps, loads
from torch_pdopt.compress import Compressor, Quantize, Sign
from torch_pdopt.compress._base import is_coarse, require_compressor
from torch_pdopt.prox import ProxFunction
from torch_pdopt.topology import Links, Topology

_FOUR_BITS = Quantize(4)
_SMALLEST_CHUNK = 1 << 20
_SMALLEST_DELAYED_CHUNK = 1 << 16
_MOST_PARTS = 16  # Every step updates every chunk, so their number must not grow with the interval.
_PACKING_VERSION = 2
"""Version 1 had a part for each phase, and padded token tables under every compressor."""


class PairwiseOptions(DecentralizedOptions, total=False):
    """The keywords of both pairwise optimizers; see ``PairwiseSGD``."""

    rounds: int
    interval: int
    delay: int
    compressor: Compressor | None
    topology: "str | nx.Graph | Topology"
    links: Links | None
    prox: ProxFunction | None
    compile: bool
    step_in_backward: bool


class PairwiseOptimizer(DecentralizedOptimizer):
    """Lays the parameters out in chunks. A subclass supplies the ``Rule``."""

    _takes_shards = True
    _rule_class: ClassVar[type[Rule]]
    _last_change = -math.inf
    """The step after which parameters were last frozen or unfrozen."""
    _packing_version = _PACKING_VERSION

    @contextmanager
    def no_sync(self) -> Iterator[None]:
        """Only accumulate the gradients of the backward passes inside, as under DDP."""
        was_accumulating = self._backward.accumulating
        self._backward.accumulating = True
        try:
            yield
        finally:
            self._backward.accumulating = was_accumulating

    def zero_grad(self, set_to_none: bool = True) -> None:
        self._backward.recover()
        super().zero_grad(set_to_none)

    def synchronize(self) -> None:
        """Wait for the messages that a ``delay`` has left in flight. That changes no result."""
        super().synchronize()
        if self._backward.under_way is not None:
            raise RuntimeError(backward.UNDER_WAY)
        for sent in self._exchange.in_flight:
            with self._comm.updating(sent.step):
                sent.wait()

    def close(self) -> None:
        """Stop watching the backward pass, and report what a GPU has yet to."""
        self._backward.stop()
        super().close()

    @torch.no_grad()
    def torch_state_dict(self) -> dict[str, Any]:
        """A state for ``torch.optim.SGD`` or ``AdamW``, with the mean of the ranks' moments.

        All ranks must call it. It goes with the weights that ``averaged()`` shows.
        """
        assert self._counterpart is not None
        with self._collective("torch_state_dict()"):
            self._refresh(self._members)
            theirs = to_torch(self.param_groups, self.state, self._steps, self._counterpart)
            entries = map(theirs.state.__getitem__, self._shared_params)
            keys = self._counterpart.keys
            moments = [local(entry[k]) for entry in entries for k in keys.values() if k in entry]
            collectives.average_(self._transport, moments)
        return theirs.state_dict()

    def __repr__(self) -> str:
        """Also names the token tables, if the method has a rule for them."""
        if not (self._rule.measures_signal and self._exchange.peers):
            return super().__repr__()
        names = {p: f"parameter {i} {tuple(p.shape)}" for i, p in enumerate(self._all_params)}
        if self._model is not None:
            names.update({param: name for name, param in self._model.named_parameters()})
        in_effect = {param for meter in self._meters() for param in meter.tables()}
        found = ", ".join(name for param, name in names.items() if param in in_effect)
        return f"{super().__repr__().removesuffix(')')}Token tables: {found or 'none'}\n)"

    def _configure(
        self,
        rounds: int = 1,
        interval: int = 1,
        delay: int = 0,
        compressor: Compressor | None = _FOUR_BITS,
        topology: "str | nx.Graph | Topology" = "ring",
        links: Links | None = None,
        compile: bool = False,
        step_in_backward: bool = False,
    ) -> None:
        self._compressor = require_compressor(compressor)
        self._compiled = bool(compile)
        with_all = isinstance(topology, str) and topology == "all"
        kind: type[Exchange] = AllRanksExchange if with_all else NeighborExchange
        if with_all:
            self._meet_all(links)
        else:
            self._meet_in_turn(topology, links)
        self._schedule = RoundSchedule(
            len(self._peer_schedule.turns),
            counted("rounds", rounds),
            counted("interval", interval),
            with_all,
            counted("delay", delay, least=0),
            self._trade_interval(),
        )
        if delay and step_in_backward:
            raise ValueError("delay= already hides the exchange; drop step_in_backward=True")
        self._exchange = kind(
            self._comm, self._deferred, compressor, self._peer_schedule, self._schedule
        )
        self._rule = self._rule_class(self._schedule, self._transport.world_size)
        self._portable_state = ("point", *self._rule.buffers, "sketch")
        self._in_backward = bool(step_in_backward)
        self._backward = backward.BackwardStepper(self, self._comm, self._deferred)
        # Adam moves all weights about equally far, so over an interval their signs say enough.
        takes_signs = self._rule.traded and type(compressor) is Sign and interval > 1
        if is_coarse(compressor) and not takes_signs:
            warnings.warn(
                f"{self._method} loses accuracy, and can diverge, with a compressor as coarse as "
                f"{compressor}; use Quantize with 3 bits or more, and interval= to send less",
                stacklevel=2,
            )

    def _meet_all(self, links: Links | None) -> None:
        if links is not None:
            raise ValueError("topology='all' is no graph, and has no links= to fail")
        others = [r for r in range(self._transport.world_size) if r != self._transport.rank]
        self._topology = "all"
        self._peer_schedule = PeerSchedule([others])

    def _meet_in_turn(self, topology: "str | nx.Graph | Topology", links: Links | None) -> None:
        graph = Topology.of(topology, self._transport.world_size)
        if (graph.edge_weights != 1).any():
            raise ValueError(f"{self._method} always meets half way, and takes no edge weights")
        self._topology = repr(graph)
        self._peer_schedule = PeerSchedule.on_graph(graph, self._transport.rank, True, links)

    def _trade_interval(self) -> int:
        """The rounds between two trades of the rule's traded buffer."""
        return SHORTEST_PERIOD

    def _reset_group(self, group: dict[str, Any]) -> None:
        group["lr_peak"] = 0.0

    def _check_group(self, group: dict[str, Any]) -> None:
        Preconditioning.of(group)
        tables.check_override(group)
        self._rule.coefficients(Settings(group, 1))
        if self._in_backward and any(map(is_sharded, group["params"])):
            raise ValueError("step_in_backward=True does not work on sharded (DTensor) parameters")

    def _must_match(self, first_new_group: int = 0) -> dict[str, str]:
        found = self._find_tables()
        places = enumerate(self._all_params)
        return {
            **super()._must_match(first_new_group),
            **inspection.describe_proxes(self.param_groups),
            "step_in_backward": str(self._in_backward),
            "delay": str(self._schedule.delay),
            "moment_interval": str(self._schedule.trade_interval),
            "which parameters are token tables": str([i for i, p in places if p in found]),
        }

    def _network(self) -> dict[str, str]:
        return {
            **super()._network(),
            "topology": self._topology,
            "compressor": repr(self._compressor),
            "number of rounds": str(self._schedule.rounds),
            "interval": str(self._schedule.interval),
        }

    def _kind_of_group(self, number: int, group: dict[str, Any]) -> Hashable:
        """Groups that differ only in their scalars share chunks, so many cost as little as one."""
        alone = group["prox"] is not None or not self._tolerates_padding()
        features = bool(group["consensus"]), bool(group["maximize"]), self._buffers(group)
        return alone and (number,), *features, Preconditioning.of(group), group.get("token_table")

    def _tolerates_padding(self) -> bool:
        """Only these leave the zeros between two tensors at zero, and are not swayed by them."""
        return self._compressor is None or type(self._compressor) is Quantize

    def _parts(self) -> int:
        """In how many of an interval's steps a share of the model leaves."""
        phases = self._schedule.phases
        return phases if self._packing_version == 1 else min(phases, _MOST_PARTS)

    def _buffers(self, group: dict[str, Any]) -> tuple[str, ...]:
        has_dual = group["dual"] and group["consensus"] and self._exchange.peers
        return *(["dual"] if has_dual else []), *self._rule.buffers_for(group)

    def _find_tables(self) -> tables.Tables:
        if not (self._rule.measures_signal and self._exchange.peers):
            return {}
        shared = [group for group in self.param_groups if group["consensus"]]
        return tables.find_token_tables(shared, self._model)

    def _set_apart(self) -> Collection[Tensor]:
        self._tables = self._find_tables()
        return self._tables

    def _packing(self, params: list[Tensor], group: dict[str, Any]) -> Packing:
        limit = _device.chunk_size(params[0].device, self._compiled)
        if self._in_backward:  # The last chunk leaves after the backward pass, so keep it small.
            limit = min(limit, max(sum(p.numel() for p in self._trainable) // 8, _SMALLEST_CHUNK))
        if self._schedule.phases > 1 and self._exchange.peers:
            # Eight chunks to a part spread the traffic well. A small model makes do with two.
            shared = set(self._trainable) - self._local_params
            per_part = sum(local(param).numel() for param in shared) // self._parts()
            wanted = min(max(per_part // 8, _SMALLEST_DELAYED_CHUNK), per_part // 2)
            limit = min(limit, max(wanted, _device.ROW))
        stacked = any(Preconditioning.of(group))
        may_pad = self._tolerates_padding() or self._packing_version == 1
        own_rows = may_pad and params[0] in self._tables
        return Packing(limit, whole_rows=True, stacked=stacked, own_rows=own_rows)

    def _in_order_of_layers(self, params: list[Tensor]) -> list[Tensor]:
        """Groups, such as those with and without weight decay, need not follow the model."""
        if self._model is None or len(self.param_groups) == 1:
            return params
        places: dict[Tensor, int] = {p: at for at, p in enumerate(self._model.parameters())}
        return sorted(params, key=lambda param: places.get(param, -1))

    def _peers(self) -> list[int]:
        return self._exchange.header_peers(self._exchange.peers)

    @torch.no_grad()
    def _finish_rounds(self, leaving: Collection[Tensor]) -> None:
        if not self._exchange.in_flight:
            return
        if self._steps - self._last_change < self._schedule.interval:
            warnings.warn(
                "with delay=, parameters are being frozen or unfrozen more than once in an "
                "interval, so some weights may never be averaged; use a shorter interval",
                stacklevel=2,
            )
        self._last_change = self._steps
        frozen = {param: local(param).clone() for param in leaving}
        with self._comm.updating(self._steps + 1):
            for bucket in self._buckets:
                bucket.pull()
            apply_early(self._exchange, self._plan(), self._steps)
            for bucket in self._buckets:
                bucket.push()
        for param, values in frozen.items():
            local(param).copy_(values)

    def _release(self) -> None:
        self._contexts: list[BucketContext] = []
        self._chunks: list[Chunk] = []
        self._exchange.release()

    def _allocate(self) -> None:
        self._contexts = list(map(self._context_of, self._buckets))
        chunks = (Chunk(c, block) for c in self._contexts for block in c.bucket.blocks)
        self._chunks = sorted(chunks, key=self._turn_of)
        self._layout = self._digest_layout(*self._joining_steps())
        shared = [chunk for chunk in self._chunks if chunk.context.is_shared]
        self._chunking = self._digest_messages([(chunk.bucket, chunk.block) for chunk in shared])
        if self._schedule.delay:  # Saved messages fit only the same schedule and the same packing.
            facts = self._chunking, self._schedule, self._compiled
            self._chunking = collectives.digest([repr(facts).encode()])
        self._exchange.reset(shared, self._chunking, len(self.param_groups), self._parts())
        self._mirror_empty_shards()
        self._comm.queues.busy_between_steps = self._in_backward
        if self._in_backward:
            self._backward.watch(self._trainable)

    def _mirror_empty_shards(self) -> None:
        """Gathering a full state waits for every shard of every entry, even for an empty one."""
        for group in self.param_groups:
            for param in filter(is_sharded, group["params"]):
                shard = local(param)
                if param.requires_grad and not shard.numel():
                    dtype = torch.promote_types(shard.dtype, torch.float32)
                    names = [*self._buffers(group), *(["point"] if dtype != shard.dtype else [])]
                    names += self._exchange.reference_names if group["consensus"] else []
                    entry = self.state.setdefault(param, {})
                    entry.setdefault("joined", self._steps)
                    entry.update({name: torch.empty_like(shard, dtype=dtype) for name in names})

    def _turn_of(self, chunk: Chunk) -> tuple[bool, int]:
        """The last layers first, as the backward pass completes them; local chunks at the end."""
        return not chunk.context.is_shared, -min(self._places[param] for param in chunk.params)

    def _context_of(self, bucket: Bucket) -> BucketContext:
        group = self.param_groups[bucket.group]
        for name in self._buffers(group):
            bucket.buffer(name)
        bucket.keep_unused(("dual", *self._rule.buffers))
        is_shared = bool(group["consensus"] and self._exchange.peers)
        deflation = Preconditioning.of(group).deflation
        return BucketContext(bucket, self._rule, is_shared, deflation, self._compiled, self._tables)

    def _joining_steps(self) -> Iterator[int]:
        """One for each shared group, dtype and device, which is how saved states count them."""
        for group, params in zip(self.param_groups, self._members, strict=True):
            if group["consensus"]:
                kinds = dict.fromkeys((p.dtype, p.device, self.state[p]["joined"]) for p in params)
                yield from (joined for _, _, joined in kinds)

    def _watch(self, model: nn.Module) -> None:
        super()._watch(model)
        self._backward.models += [] if model in self._backward.models else [model]

    def _yield_to_newer(self) -> None:
        if self._backward.under_way is None:
            self._backward.stop()  # This optimizer's next step registers the hooks again.

    def _is_whole(self) -> bool:
        return self._backward.under_way is None and super()._is_whole()

    def _prepare_step(self) -> None:
        self._comm.require_whole_state()
        if self._backward.under_way is None:
            super()._prepare_step()

    def _plan(self) -> Plans:
        step = self._steps + 1
        plans = {}
        for context in self._contexts:
            bucket = context.bucket
            group = self.param_groups[context.bucket.group]
            coefficients = {}
            for number in dict.fromkeys(bucket.groups):
                settings = Settings(self.param_groups[number], step - bucket.joined)
                coefficients[number] = self._rule.coefficients(settings)
            centering = Preconditioning.of(group).centering
            learns = context.learns(step)
            plans[context] = StepPlan(coefficients, centering, group["maximize"], learns)
        return plans

    def _can_begin_at_once(self) -> bool:
        rounds = self._schedule.rounds_after(self._steps + 1)
        return not any(map(self._exchange.needs_handshake, rounds))

    def _begin(self, plans: Plans) -> Step:
        number = self._steps + 1
        rounds = self._schedule.rounds_after(number)
        return Step(
            number, rounds, self._chunks, self.param_groups, plans, self._exchange, self._apply_prox
        )

    def _apply_prox(
        self, prox: ProxFunction, contexts: list[BucketContext], now: Coefficients
    ) -> None:
        prox_without_padding(prox, contexts, now.prox_step)

    def _step(self, closure: Closure | None) -> Any:
        with torch.enable_grad():
            loss = None if closure is None else closure()
        if self._in_backward:
            self._error_after_step = self._backward.finish()
            self._backward.watch(self._trainable)
        else:
            self._step_at_once()
        return loss

    def _step_at_once(self) -> None:
        gradients = {bucket: bucket.gradients() for bucket in self._buckets}
        check = self._check_gradients(list(gradients.values()))
        plans = self._plan()
        with self._comm.updating(self._steps + 1):
            step = self._begin(plans)
            while step.waiting:
                step.advance(gradients[step.waiting[0].bucket], check)
            step.finish()

    def _meters(self) -> list[SignalMeter]:
        return [context.meter for context in self._contexts if context.meter is not None]

    def _save_extras(self) -> dict[str, Any]:
        added = {
            "layout": self._layout,
            "chunking": self._chunking,
            "packing": self._packing_version,
            "signals": [meter.state() for meter in self._meters()],
            "delayed": self._exchange.delayed_state() if self._schedule.delay else None,
        }
        # torch.distributed.checkpoint refuses a key that an older checkpoint lacks. So what format
        # 4 has added is one opaque value, under a key that used to hold the layout's digest alone.
        return {"layout": dumps(added), **self._exchange.state_dict()}

    def _load_extras(self, extras: dict[str, Any] | None) -> None:
        if extras is None:
            return
        added = loads(extras["layout"]) if isinstance(extras["layout"], bytes) else extras
        if added.get("packing", 1) != self._packing_version:  # A run keeps the chunks that it had.
            self._packing_version = added.get("packing", 1)
            self._lay_out(self._members)
        same_chunks = added.get("chunking") == self._chunking
        delayed = added.get("delayed")
        # Without its rounds in flight, a delayed state's references are of no use.
        if added["layout"] == self._layout and (same_chunks or not delayed):
            self._exchange.load_state_dict(extras)
        if same_chunks and delayed:
            self._exchange.load_delayed_state(delayed)
        if same_chunks:
            for meter, state in zip(self._meters(), added["signals"], strict=True):
                meter.load_state(state)
