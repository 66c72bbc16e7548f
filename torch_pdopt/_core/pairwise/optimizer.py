"""The base class of the methods that step, and then average with one rank or with all."""

import math
import warnings
from collections.abc import Collection, Hashable, Iterator
from contextlib import contextmanager
from typing import Any, ClassVar

import networkx as nx
import torch
from torch import Tensor

from torch_pdopt._core.base.optimizer import DecentralizedOptimizer, DecentralizedOptions
from torch_pdopt._core.checks import inspection
from torch_pdopt._core.gradients.objective import Closure
from torch_pdopt._core.gradients.preconditioner import Preconditioning
from torch_pdopt._core.pairwise import backward, tables
from torch_pdopt._core.pairwise.all_ranks import AllRanksExchange
from torch_pdopt._core.pairwise.chunk import Chunk
from torch_pdopt._core.pairwise.context import Plans
from torch_pdopt._core.pairwise.exchange import PairwiseExchange
from torch_pdopt._core.pairwise.extras import Extras
from torch_pdopt._core.pairwise.layout import ChunkLayout
from torch_pdopt._core.pairwise.neighbors import NeighborExchange
from torch_pdopt._core.pairwise.rule import Rule
from torch_pdopt._core.pairwise.step import ProxStep, Step, apply_early, prox_without_padding
from torch_pdopt._core.schedule import SHORTEST_PERIOD, RoundSchedule
from torch_pdopt._core.settings import Settings, counted
from torch_pdopt._core.state.layout import Arrangement
from torch_pdopt._core.state.torch_format import to_torch
from torch_pdopt._exchange import collectives
from torch_pdopt._exchange.links import PeerSchedule
from torch_pdopt._flat import is_sharded, local
from torch_pdopt._warning import PdoptWarning
from torch_pdopt.compress import Compressor, Quantize, Sign
from torch_pdopt.compress._base import is_coarse, require_compressor
from torch_pdopt.prox import ProxFunction
from torch_pdopt.topology import Links, Topology

_FOUR_BITS = Quantize(4)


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
    """Steps chunk by chunk. A subclass supplies the ``Rule``, which has all the arithmetic."""

    _takes_shards = True
    _rule_class: ClassVar[type[Rule]]
    _moment_interval = SHORTEST_PERIOD
    """The rounds between two trades of the rule's traded buffer."""
    _take_prox_step: ProxStep = staticmethod(prox_without_padding)
    _last_change = -math.inf
    """The step after which parameters were last frozen or unfrozen."""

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
            keys = self._counterpart.keys.values()
            entries = [theirs.state[param] for param in self._shared_params]
            moments = [local(entry[key]) for entry in entries for key in keys if key in entry]
            collectives.average_(self._transport, moments)
        return theirs.state_dict()

    def __repr__(self) -> str:
        """Also names the token tables, if the method has a rule for them."""
        if not (self._rule.measures_signal and self._exchange.peers):
            return super().__repr__()
        names = {p: f"parameter {i} {tuple(p.shape)}" for i, p in enumerate(self._all_params)}
        if self._model is not None:
            names.update({param: name for name, param in self._model.named_parameters()})
        in_effect = {param for meter in self._chunk_layout.meters() for param in meter.tables()}
        found = ", ".join(name for param, name in names.items() if param in in_effect)
        return f"{super().__repr__().removesuffix(')')}Token tables: {found or 'none'}\n)"

    # The constructor's part.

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
        kind: type[PairwiseExchange] = AllRanksExchange if with_all else NeighborExchange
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
            counted("moment_interval", self._moment_interval),
        )
        if delay and step_in_backward:
            raise ValueError("delay= already hides the exchange; drop step_in_backward=True")
        self._exchange = kind(self._comm, compressor, self._peer_schedule, self._schedule)
        self._rule = self._rule_class(self._schedule, self._transport.world_size)
        self._portable_state = ("point", *self._rule.buffers, "sketch")
        self._in_backward = bool(step_in_backward)
        self._backward = backward.BackwardStepper(self, self._comm)
        self._ownership.on_hand_over = self._backward.stop_unless_under_way
        self._chunk_layout = ChunkLayout(
            self._rule,
            self._model,
            compressor,
            self._schedule.phases,
            has_peers=bool(self._exchange.peers),
            compiled=self._compiled,
            in_backward=self._in_backward,
        )
        self._warn_if_coarse(compressor)

    def _warn_if_coarse(self, compressor: Compressor | None) -> None:
        # Adam moves all weights about equally far, so over an interval their signs say enough.
        takes_signs = self._rule.traded and type(compressor) is Sign and self._schedule.interval > 1
        if is_coarse(compressor) and not takes_signs:
            warnings.warn(
                f"{self._method} loses accuracy, and can diverge, with a compressor as coarse as "
                f"{compressor}; use Quantize with 3 bits or more, and interval= to send less",
                PdoptWarning,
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

    def _check_group(self, group: dict[str, Any]) -> None:
        Preconditioning.of(group)
        tables.check_override(group)
        self._rule.rates(Settings(group, 1))
        if self._in_backward and any(map(is_sharded, group["params"])):
            raise ValueError("step_in_backward=True does not work on sharded (DTensor) parameters")

    def _must_match(self, first_new_group: int = 0) -> dict[str, str]:
        found = self._chunk_layout.find_tables(self.param_groups)
        places = [place for place, param in enumerate(self._all_params) if param in found]
        return {
            **super()._must_match(first_new_group),
            **inspection.describe_proxes(self.param_groups),
            "step_in_backward": str(self._in_backward),
            "delay": str(self._schedule.delay),
            "moment_interval": str(self._schedule.trade_interval),
            "which parameters are token tables": str(places),
        }

    def _network(self) -> dict[str, str]:
        return {
            **super()._network(),
            "topology": self._topology,
            "compressor": repr(self._compressor),
            "number of rounds": str(self._schedule.rounds),
            "interval": str(self._schedule.interval),
        }

    # BucketedOptimizer's hooks, which lay out the state.

    def _kind_of_group(self, number: int, group: dict[str, Any]) -> Hashable:
        return self._chunk_layout.kind_of_group(number, group)

    @torch.no_grad()
    def _finish_rounds(self, leaving: Collection[Tensor]) -> None:
        if not self._exchange.in_flight:
            return
        if self._steps - self._last_change < self._schedule.interval:
            warnings.warn(
                "with delay=, parameters are being frozen or unfrozen more than once in an "
                "interval, so some weights may never be averaged; use a shorter interval",
                PdoptWarning,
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

    def _reset_group(self, group: dict[str, Any]) -> None:
        group["lr_peak"] = 0.0

    def _save_extras(self) -> dict[str, Any]:
        extras = Extras(
            layout=self._layout,
            chunking=self._chunking,
            packing=self._chunk_layout.version,
            signals=[meter.state() for meter in self._chunk_layout.meters()],
            delayed=self._exchange.delayed_state() if self._schedule.delay else None,
        )
        return {**extras.state_dict(), **self._exchange.state_dict()}

    def _release(self) -> None:
        self._chunk_layout.release()
        self._exchange.release()

    def _arrange(self) -> Arrangement:
        layout = self._chunk_layout
        ordered = layout.order(self._trainable, self.param_groups, self._local_params)
        return [
            (params, layout.packing(params[0], self._group_with(params[0])))
            for params in self._split_by_kind(ordered, apart=layout.token_tables)
        ]

    def _peers(self) -> list[int]:
        return self._exchange.header_peers(self._exchange.peers)

    def _allocate(self) -> None:
        layout = self._chunk_layout
        layout.cut(self._buckets, self.param_groups)
        shared = [chunk for chunk in layout.chunks if chunk.context.is_shared]
        self._layout = self._digest_layout(*self._joining_steps())
        self._chunking = self._digest_chunking(shared)
        self._exchange.reset(shared, self._chunking, len(self.param_groups), layout.parts)
        self._comm.queues.busy_between_steps = self._in_backward
        if self._in_backward:
            self._backward.watch(self._trainable)

    def _state_names(self, group: int, like: Tensor) -> list[str]:
        names = list(self._chunk_layout.buffers(self.param_groups[group]))
        if like.dtype != torch.promote_types(like.dtype, torch.float32):
            names.append("point")
        if self.param_groups[group]["consensus"]:
            names += self._exchange.reference_names
        return names

    def _load_extras(self, extras: dict[str, Any] | None) -> None:
        if extras is None:
            return
        saved = Extras.from_state_dict(extras)
        if saved.packing != self._chunk_layout.version:  # A run keeps the chunks that it had.
            self._chunk_layout.version = saved.packing
            self._lay_out(self._members)
        same_chunks = saved.chunking == self._chunking
        # Without its rounds in flight, a delayed state's references are of no use.
        loses_rounds = bool(saved.delayed) and not same_chunks
        if saved.layout == self._layout and not loses_rounds:
            self._exchange.load_state_dict(extras)
        if not same_chunks:
            return
        if saved.delayed:
            self._exchange.load_delayed_state(saved.delayed)
        for meter, state in zip(self._chunk_layout.meters(), saved.signals, strict=True):
            meter.load_state(state)

    def _joining_steps(self) -> Iterator[int]:
        """One for each shared group, dtype and device, which is how saved states count them."""
        for group, params in zip(self.param_groups, self._members, strict=True):
            if group["consensus"]:
                kinds = dict.fromkeys((p.dtype, p.device, self.state[p]["joined"]) for p in params)
                yield from (joined for _, _, joined in kinds)

    def _digest_chunking(self, shared: list[Chunk]) -> int:
        messages = self._digest_messages([(chunk.bucket, chunk.block) for chunk in shared])
        if not self._schedule.delay:
            return messages
        # Saved messages fit only the same schedule and the same packing.
        facts = messages, self._schedule, self._compiled
        return collectives.digest([repr(facts).encode()])

    # A step. With step_in_backward=True, the backward pass calls some of these.

    def _prepare_step(self) -> None:
        self._comm.require_whole_state()
        if self._backward.under_way is None:
            super()._prepare_step()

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
            for chunk in self._chunk_layout.chunks:
                step.advance(gradients[chunk.bucket], check)
            step.finish()

    def _plan(self) -> Plans:
        step = self._steps + 1
        return {each: each.plan(self.param_groups, step) for each in self._chunk_layout.contexts}

    def _can_begin_at_once(self) -> bool:
        rounds = self._schedule.rounds_after(self._steps + 1)
        return not any(map(self._exchange.needs_handshake, rounds))

    def _begin(self, plans: Plans) -> Step:
        number = self._steps + 1
        return Step(
            number,
            self._chunk_layout.chunks,
            self.param_groups,
            plans,
            self._exchange,
            self._take_prox_step,
        )
