"""The base class of the methods whose exchange overlaps the next forward and backward pass."""

import warnings
from collections.abc import Hashable, Iterator
from contextlib import contextmanager
from functools import partial
from itertools import chain
from typing import Any, ClassVar, Self

import networkx as nx
import torch
from torch import Tensor, nn
from torch.optim.optimizer import ParamsT

from torch_pdopt import _device
from torch_pdopt._core.base.optimizer import DecentralizedOptimizer, DecentralizedOptions
from torch_pdopt._core.checks import inspection
from torch_pdopt._core.gradients.finite import GradientCheck
from torch_pdopt._core.gradients.objective import Closure, Objective, require_closure
from torch_pdopt._core.gradients.preconditioner import Preconditioner, Preconditioning
from torch_pdopt._core.gradients.probing import Prober
from torch_pdopt._core.overlapped import features, stability
from torch_pdopt._core.overlapped.coefficients import Coefficients, Form
from torch_pdopt._core.overlapped.lookahead import Lookahead
from torch_pdopt._core.overlapped.outages import OutageCheck
from torch_pdopt._core.overlapped.rounds import Rounds, describe_rounds
from torch_pdopt._core.overlapped.rules import Pull
from torch_pdopt._core.overlapped.scheme import Scheme
from torch_pdopt._core.overlapped.update import Shaping, Update, finish_with, scalars_of
from torch_pdopt._core.overlapped.wiring import Wiring
from torch_pdopt._core.proximal import apply_prox
from torch_pdopt._core.ranks import levels
from torch_pdopt._core.settings import Settings
from torch_pdopt._core.state.bucket import Bucket
from torch_pdopt._core.state.layout import Arrangement
from torch_pdopt._exchange.channels import Channel
from torch_pdopt._exchange.links import PeerSchedule
from torch_pdopt._flat import Gradients, Packing
from torch_pdopt._warning import PdoptWarning
from torch_pdopt.compress import Compressor
from torch_pdopt.compress._base import is_coarse, require_compressor
from torch_pdopt.estimators import Estimator
from torch_pdopt.prox import ProxFunction
from torch_pdopt.topology import Links, Topology


class GraphOptions(DecentralizedOptions, total=False):
    """The keywords of every graph optimizer; see ``GraphOptimizer``."""

    topology: "str | nx.Graph | Topology"
    links: Links | None
    edge_weight: str | None
    one_peer: bool
    compressor: Compressor | None
    estimator: Estimator | None
    prox: ProxFunction | None
    compile: bool


class GraphOptimizer(DecentralizedOptimizer):
    """The base class of the optimizers whose exchange runs behind the next forward and backward.

    Keyword Args:
        topology: one of ``topology.NAMES`` (default ``"ring"``), a ``topology.Topology``, or a
            ``networkx.Graph`` whose nodes map to ranks in sorted order.
        links: a function from the step, which counts from 1, to the edges that carry that step's
            messages. All ranks need the same, such as ``topology.FailingLinks``.
        edge_weight: the attribute of that graph's edges which says how strongly each one pulls.
        one_peer: talk to one neighbour per step, taking them in turn.
        compressor: one of ``compress``, to send compressed changes instead of whole models.
        estimator: one of ``estimators``, to work from loss values instead of gradients.
        prox: one of ``prox``, or a callable: this rank's regulariser or constraint.
        compile: run the update and the quantisers through ``torch.compile``.
        model: the model, so that its buffers and frozen parameters start from rank 0's too.
        process_group: the ranks to train with; by default, all.
        timeout: how long to wait for another rank, in seconds or as a ``timedelta``; by
            default as long as the process group does.
        sync_init: start from rank 0's weights (the default).

    A parameter group may set ``prox``, any of the method's own settings, and
    ``consensus=False``, which keeps its parameters local to the rank.
    """

    _portable_state = ("point", "iterate", "sketch", *features.PORTABLE)
    _is_plain_rule: ClassVar[bool] = False
    """Whether the method is its coefficients alone, and so acts on each weight by itself."""

    def __init__(
        self, params: ParamsT, defaults: dict[str, Any], form: Form, **options: Any
    ) -> None:
        self._iterates: Lookahead = Lookahead(self)
        if "lr" in defaults:
            self._optional_settings = ("centering",)
        if defaults.get("centering") == 0:  # States that were saved without the key must still fit.
            del defaults["centering"]
        super().__init__(params, defaults, form=form, **options)
        self._sharded_modules = levels.sharded_modules(self._all_params)
        self._warn_of_outages()

    @classmethod
    def _from_paper(
        cls, params: ParamsT, defaults: dict[str, Any], form: Form, options: Any
    ) -> Self:
        # A second public constructor: cls.__init__ takes lr, and its signature has no place for
        # the paper's symbols. So it is passed over, and must do nothing but collect its defaults.
        optimizer = cls.__new__(cls)
        GraphOptimizer.__init__(optimizer, params, defaults, form, **options)
        return optimizer

    def synchronize(self) -> None:
        """Wait for the exchange that the last step posted; as before reading a clock."""
        self._wiring.exchange.finish()
        self._wiring.exchange.decode()

    @torch.no_grad()
    def eval(self) -> None:
        """Put the iterate ``x`` in the parameters, in place of the look-ahead point."""
        if not self._iterates.shows_iterate and not self._averaging:
            self._reshard()
            self._refresh(self._members)
            self._iterates.show_iterate(self._buckets)

    def train(self) -> None:
        """Undo ``eval()`` or ``close()``, exactly."""
        if self._iterates.shows_iterate and not self._averaging:
            self._reshard()
            self._iterates.show_point()

    def _reshard(self) -> None:
        """Otherwise FSDP2 would go on with the weights that it has gathered."""
        for module in self._sharded_modules:
            levels.reshard(module)

    @contextmanager
    def averaged(self, model: nn.Module | None = None, *, plain: bool = False) -> Iterator[None]:
        was_training = not self._iterates.shows_iterate
        self.eval()
        try:
            with super().averaged(model, plain=plain):
                yield
        finally:
            if was_training:
                self.train()

    averaged.__doc__ = DecentralizedOptimizer.averaged.__doc__

    def __repr__(self) -> str:
        scheme = self._scheme
        if scheme.plan is None or not scheme.plan.matchings:
            return super().__repr__()
        buckets = self._shared_buckets()
        exchange = describe_rounds(scheme.plan, buckets, scheme.compressor, scheme.topology)
        return f"{super().__repr__().removesuffix(')')}{exchange})"

    # The constructor's part.

    def _configure(  # type: ignore[override]
        self,
        form: Form,
        topology: "str | nx.Graph | Topology" = "ring",
        links: Links | None = None,
        edge_weight: str | None = None,
        one_peer: bool = False,
        compressor: Compressor | None = None,
        estimator: Estimator | None = None,
        compile: bool = False,
        overlap: bool | None = None,
        rounds: int | str | None = None,
    ) -> None:
        if form.from_paper:
            self._method += ".from_paper"
        graph = Topology.of(topology, self._transport.world_size, edge_weight)
        one_peer = bool(one_peer)
        overlap = form.overlap if overlap is None else bool(overlap)
        self._scheme = Scheme(form, graph, one_peer, require_compressor(compressor), overlap)
        self._compiled = bool(compile)
        self._prober = None if estimator is None else Prober(estimator, self._model, self.stats)
        self._takes_shards = self._is_plain_rule and estimator is None
        schedule = PeerSchedule.on_graph(graph, self._transport.rank, one_peer, links)
        self._peer_schedule = schedule
        self._outages = OutageCheck(schedule, graph, one_peer, form.from_paper)
        self._wiring = Wiring(
            self._comm, self._scheme, schedule, self._compiled, self._is_plain_rule
        )
        if rounds is not None:
            self._scheme.use_rounds(
                rounds, self._method, schedule.has_links, edge_weight is not None
            )
            self._kept_settings = ("mixing",)
        elif self._scheme.is_reordered:
            self._scheme.require_choice_of_order(self._method)
        if not form.suits_coarse_compression and is_coarse(compressor):
            stability.warn_of_coarse_compressor(self._method, compressor)
        if one_peer and any(group.get("mixing", 1) > 1 for group in self.param_groups):
            warnings.warn(
                "mixing > 1 can diverge with one_peer=True; use mixing=1",
                PdoptWarning,
                stacklevel=2,
            )

    def _start_together(self) -> None:
        self._scheme.share_plan(self._transport)
        super()._start_together()

    def _warn_of_outages(self) -> None:
        if self._transport.rank == 0 and self._outages.is_due:
            groups = zip(self.param_groups, self._coefficients(), strict=True)
            shared = (now for group, now in groups if group["consensus"])
            self._outages.run(shared, self._scheme.overlap)

    def _check_group(self, group: dict[str, Any]) -> None:
        now = self._coefficients_of(group)
        deflates = Preconditioning.of(group).deflation and group["consensus"] and self._peers()
        if deflates and (now.heavy_ball or now.dual_step is None):
            stability.warn_of_biased_deflation(self._method)

    def _reset_group(self, group: dict[str, Any]) -> None:
        if "lr" in self.defaults:
            group["lr_peak"] = 0.0
        first = self._coefficients_of(group)
        group["previous"] = {"dual_step": 0.0, "leak": 0.0, "lookahead": first.inertia}

    def _must_match(self, first_new_group: int = 0) -> dict[str, str]:
        order = {"rounds": str(self._scheme.rounds), "overlap": str(self._scheme.overlap)}
        facts = {**order, **super()._must_match(first_new_group)}
        if not self._scheme.overlap:
            facts.update(inspection.describe_proxes(self.param_groups))
        return facts

    def _network(self) -> dict[str, str]:
        return {**super()._network(), **self._scheme.describe()}

    # BucketedOptimizer's hooks, which lay out the state.

    def _kind_of_group(self, number: int, group: dict[str, Any]) -> Hashable:
        centering, deflation = Preconditioning.of(group)
        return number, bool(centering), deflation

    def _save_extras(self) -> dict[str, Any]:
        layout = self._layout if self._handshake_done else -1
        return {"introduced_layout": layout, "dual_steps": self._wiring.exchange.proposals()}

    def _release(self) -> None:
        self._preconditioners: dict[Bucket, Preconditioner] = {}
        self._wiring.release()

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
        return self._peer_schedule.neighbors

    def _allocate(self) -> None:
        for bucket in self._buckets:
            bucket.keep_iterate()
            self._allocate_preconditioner(bucket)
        self._allocate_features(self._coefficients())
        for bucket in self._buckets:
            bucket.keep_unused(features.ALL)
        connected = self._connected_buckets()
        channels = {bucket: self._open_channels(bucket) for bucket in connected}
        blocks = [(bucket, block) for bucket in connected for block in bucket.blocks]
        self._wiring.connect(channels, self._digest_messages(blocks), len(self.param_groups))
        # In the other order, or with links, a state has heard other vectors. It then needs a new
        # handshake. Older digests have no number for either.
        variants = []
        if self._scheme.is_reordered:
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
            self._wiring.exchange.load_proposals(extras["dual_steps"])
            self._handshake_done = extras["introduced_layout"] == self._layout

    def _connected_buckets(self) -> list[Bucket]:
        return self._shared_buckets() if self._peers() else []

    def _allocate_preconditioner(self, bucket: Bucket) -> None:
        group = self.param_groups[bucket.group]
        preconditioner = Preconditioner(bucket, Preconditioning.of(group).deflation, self._compiled)
        self._preconditioners[bucket] = preconditioner
        if preconditioner.directions is not None:
            self._wiring.add_sketch(bucket, preconditioner.directions, group["consensus"])

    def _allocate_features(self, coefficients: list[Coefficients]) -> None:
        """Also runs in each step, because a scheduler can switch a feature on."""
        connected = set(self._connected_buckets())
        for bucket in self._buckets:
            features.allocate(bucket, coefficients[bucket.group], bucket in connected)

    # A step.

    def _prepare_step(self) -> None:
        if self._iterates.shows_iterate:
            raise RuntimeError(
                "step() was called after eval() or close(), or inside averaged(); call "
                "optimizer.train() before the forward pass"
            )
        super()._prepare_step()
        self._warn_of_outages()

    def _step(self, closure: Closure | None) -> Any:
        coefficients = self._coefficients()
        loss, gradients = self._evaluate(closure, coefficients)
        check = self._check_gradients(gradients)
        self._await_neighbors(coefficients)
        self._allocate_features(coefficients)
        by_bucket = dict(zip(self._buckets, gradients, strict=True))
        with self._comm.updating(self._steps + 1):
            if self._wiring.rounds is not None:
                self._step_then_trade(self._wiring.rounds, coefficients, by_bucket, check)
            elif self._scheme.overlap:
                self._update_then_post(coefficients, by_bucket, check)
            else:
                self._step_then_mix(coefficients, by_bucket, check)
        for group, now in zip(self.param_groups, coefficients, strict=True):
            self._remember(group, now)
        return loss

    def _coefficients(self) -> list[Coefficients]:
        return [self._coefficients_of(group) for group in self.param_groups]

    def _coefficients_of(self, group: dict[str, Any]) -> Coefficients:
        return self._scheme.coefficients(self._settings(group), group["consensus"])

    def _await_neighbors(self, coefficients: list[Coefficients]) -> None:
        """Finish the round in flight; or hold the first, late enough to see loaded weights."""
        self._wiring.exchange.finish()
        if not self._handshake_done:
            self._handshake(coefficients)

    def _handshake(self, coefficients: list[Coefficients]) -> None:
        for bucket in self._buckets:
            if "velocity" in bucket.buffers:
                bucket.iterate.copy_(self._iterates.read(bucket))
            else:
                bucket.read(out=bucket.iterate)
            if bucket.joined == self._steps and "anchor" in bucket.buffers:
                bucket.buffers["anchor"].copy_(bucket.iterate)
        proposals = [group["previous"]["dual_step"] for group in self.param_groups]
        if self._steps == 0 and self._scheme.form.ascends_first:
            proposals = [now.dual_step or 0.0 for now in coefficients]
        self._wiring.exchange.handshake(self._steps, proposals)
        self._handshake_done = True

    def _update_then_post(
        self,
        coefficients: list[Coefficients],
        gradients: dict[Bucket, Gradients],
        check: GradientCheck,
    ) -> None:
        """Use the round that the last step posted, and leave the next one in flight."""
        edges = self._all_pulls(coefficients, self._steps)
        for number, group in enumerate(self.param_groups):
            updates = self._updates(number, coefficients[number], edges, check)
            for update in updates:
                update.descend(gradients[update.bucket], finish=group["prox"] is None)
            self._finish_with_prox(updates, group, coefficients[number])
        self._start_exchange(coefficients)

    def _step_then_mix(
        self,
        coefficients: list[Coefficients],
        gradients: dict[Bucket, Gradients],
        check: GradientCheck,
    ) -> None:
        """Take the gradient step alone, exchange its result, and mix before the step ends."""
        for number, now in enumerate(coefficients):
            for update in self._updates(number, now, {}, check):
                update.descend(gradients[update.bucket], finish=False)
        self._start_exchange(coefficients)
        self._wiring.exchange.finish()
        edges = self._all_pulls(coefficients, self._steps + 1)
        for number, group in enumerate(self.param_groups):
            updates = self._updates(number, coefficients[number], edges, check)
            for update in updates:
                update.mix(finish=group["prox"] is None)
            self._finish_with_prox(updates, group, coefficients[number])

    def _step_then_trade(
        self,
        rounds: Rounds,
        coefficients: list[Coefficients],
        gradients: dict[Bucket, Gradients],
        check: GradientCheck,
    ) -> None:
        """Take the gradient step alone, and then average with one neighbour after another."""
        step = self._steps + 1
        by_group = [self._updates(n, now, {}, check) for n, now in enumerate(coefficients)]
        for update in chain.from_iterable(by_group):
            update.propose(gradients[update.bucket])
        self._start_exchange(coefficients)  # The headers travel beside the first round.
        rounds.begin(step)
        self._wiring.exchange.finish()
        rounds.complete(
            step, self._wiring.exchange.heard, [now.dual_step or 0.0 for now in coefficients]
        )
        for group, now, updates in zip(self.param_groups, coefficients, by_group, strict=True):
            for update in updates:
                update.settle(finish=group["prox"] is None)
            self._finish_with_prox(updates, group, now)

    def _updates(
        self, group: int, now: Coefficients, edges: dict[Bucket, list[Pull]], check: GradientCheck
    ) -> list[Update]:
        """One for each bucket of that group."""
        step = self._steps + 1
        previous = self.param_groups[group]["previous"]
        updates = []
        for bucket in self._buckets_of(group):
            age = step - bucket.joined
            scalars = scalars_of(now, check, previous["leak"], previous["lookahead"], age)
            sketch = self._wiring.sketches.get(bucket)
            learns = sketch is not None and sketch.learns(step)
            shaping = Shaping(self._preconditioners[bucket], now.centering, learns)
            undecoded = self._wiring.channels[bucket][0].take_undecoded() if bucket in edges else []
            own_edges = edges.get(bucket, [])
            updates.append(Update(bucket, own_edges, scalars, shaping, self._compiled, undecoded))
        return updates

    def _finish_with_prox(
        self, updates: list[Update], group: dict[str, Any], now: Coefficients
    ) -> None:
        """Without an operator there is nothing to do, since the updates have finished."""
        if group["prox"] is not None:
            finish_with(updates, partial(self._apply_prox, group["prox"], now=now))

    def _remember(self, group: dict[str, Any], now: Coefficients) -> None:
        """Note what the next step needs to know of this one."""
        if "lr_peak" in group:
            group["lr_peak"] = self._settings(group).lr_peak
        group["previous"] = {
            "dual_step": now.dual_step or 0.0,
            "leak": now.leak,
            "lookahead": now.lookahead,
        }

    # Hooks for a method that needs more than its coefficients, in the order of a step.

    def _open_channels(self, bucket: Bucket) -> list[Channel]:
        return [self._wiring.open_channel(bucket, "iterate")]

    def _settings(self, group: dict[str, Any]) -> Settings:
        # A lone rank takes the steps of one with a single neighbour, not infinite ones.
        degree = self._scheme.topology.strengths[self._transport.rank] or 1
        return Settings(group, self._steps + 1, degree, self._scheme.one_peer)

    def _evaluate(
        self, closure: Closure | None, coefficients: list[Coefficients]
    ) -> tuple[Any, list[Gradients]]:
        """The loss, and each bucket's gradients."""
        if self._prober is not None:
            closure = require_closure(closure, self._method)
            rank = self._transport.rank
            with Objective(self._buckets, closure) as objective:
                gradient = self._prober.gradient(
                    objective, self.param_groups, rank, self._steps + 1
                )
            return objective.first_loss, objective.as_gradients(gradient)
        with torch.enable_grad():
            loss = None if closure is None else closure()
        return loss, [bucket.gradients() for bucket in self._buckets]

    def _all_pulls(self, coefficients: list[Coefficients], step: int) -> dict[Bucket, list[Pull]]:
        return {bucket: self._pulls(bucket, step) for bucket in self._wiring.channels}

    def _pulls(self, bucket: Bucket, step: int) -> list[Pull]:
        return self._wiring.pulls(bucket, step)

    def _apply_prox(self, prox: ProxFunction, buckets: list[Bucket], now: Coefficients) -> None:
        apply_prox(prox, buckets, [bucket.iterate for bucket in buckets], now.prox_step)

    def _start_exchange(self, coefficients: list[Coefficients]) -> None:
        self._wiring.exchange.start(self._steps + 1, [now.dual_step or 0.0 for now in coefficients])
