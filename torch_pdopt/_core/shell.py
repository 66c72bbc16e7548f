"""The ``torch.optim.Optimizer`` that every method extends."""

import secrets
import warnings
from collections import defaultdict
from collections.abc import Iterator
from contextlib import contextmanager
from datetime import timedelta
from typing import Any, ClassVar, NoReturn

import torch
from torch import Tensor, nn
from torch.optim.optimizer import Optimizer, ParamsT

from torch_pdopt import _device
from torch_pdopt._core import averaging, inspection, serialization
from torch_pdopt._core.bucket import Bucket
from torch_pdopt._core.gradients import Screening, screen
from torch_pdopt._core.objective import Closure
from torch_pdopt._core.settings import checked
from torch_pdopt._exchange import collectives
from torch_pdopt._exchange.wire import Stats, Wire
from torch_pdopt._flat import FlatGradients
from torch_pdopt._transport import PeerError, Transport, connect
from torch_pdopt.prox import ProxFunction

_IDLE_STEPS_BEFORE_WARNING = 20
_START_UP_SECONDS = 60.0  # ranks reach the constructor much further apart than they reach a step


class Shell(Optimizer):
    """Owns the groups, the flat buffers and their life cycle. Subclasses supply ``_step``.

    Attributes:
        stats: this rank's ``bytes_sent`` and ``wait_seconds``.
    """

    # Otherwise GradScaler skips step() on a local overflow, and the neighbours wait for ever.
    _step_supports_amp_scaling = True
    _local_settings: ClassVar[tuple[str, ...]] = ("prox", "consensus", "weight_decay")
    """The settings in which ranks may differ."""

    def __init__(
        self,
        params: ParamsT,
        defaults: dict[str, Any],
        *,
        prox: ProxFunction | None = None,
        process_group: "torch.distributed.ProcessGroup | None" = None,
        timeout: float | timedelta | None = None,
        sync_init: bool = True,
        **options: Any,
    ) -> None:
        self._transport = self._connect(process_group)
        self._sync_init = sync_init
        self._steps = self._idle_steps = 0
        self._buckets: list[Bucket] = []
        self._lookahead_points: list[Tensor | None] | None = None  # set while evaluating
        self._compiled = self._constructed = self._left_note = False
        self._method = type(self).__name__
        self.stats = Stats()
        self._wire = Wire(self._transport, self.stats)
        with collectives.together(self._transport):
            timeout = self._transport.timeout if timeout is None else timeout
            seconds = timeout.total_seconds() if isinstance(timeout, timedelta) else timeout
            seconds = checked("timeout", seconds, "(0, inf)")
            self._transport.timeout = max(seconds, _START_UP_SECONDS)
            self._late = _device.LateReader(seconds)
            super().__init__(params, {**defaults, "prox": prox, "consensus": True})
            self._configure(**options)
            self._check_groups(self.param_groups)
            facts = self._facts()
        collectives.require_agreement(self._transport, facts)
        collectives.open_stream(self._transport)
        self._start_lineage()
        if sync_init:
            averaging.share_weights(self._transport, self.param_groups)
        self._lay_out()
        self._transport.timeout, self._constructed = seconds, True

    # What a family of methods fills in.

    def _connect(self, process_group: Any) -> Transport:
        return connect(process_group)

    def _configure(self) -> None:
        """Check and store the constructor's other keywords. Must not communicate."""

    def _check_group(self, group: dict[str, Any]) -> None:
        """Raise if the group's settings are impossible."""

    def _network(self) -> dict[str, str]:
        """What the state's meaning depends on. A state from another network forces a restart."""
        return {"world size": str(self._transport.world_size)}

    def _allocate(self) -> None:
        """Set up buffers for new buckets."""

    def _step(self, closure: Closure | None) -> Any:
        """Take step ``self._steps + 1``, or raise before changing anything."""
        raise NotImplementedError

    def _finish_exchange(self) -> None:
        """Wait for whatever is in flight."""

    def _current_iterate(self, bucket: Bucket) -> Tensor:
        return bucket.point

    def _save_extras(self) -> dict[str, Any]:
        """State that belongs to no parameter."""
        return {}

    def _load_extras(self, extras: dict[str, Any] | None) -> None:
        """The reverse of ``_save_extras``; ``None`` on a restart."""

    # The public methods.

    @torch.no_grad()
    def step(self, closure: Closure | None = None) -> Any:
        """Take one step and return the closure's loss. Every rank must call it equally often."""
        try:
            if self._lookahead_points is not None:
                raise RuntimeError(
                    "step() was called after eval() or close(), or inside averaged(); call "
                    "optimizer.train() before the forward pass"
                )
            if "lr" not in self.defaults and any("lr" in group for group in self.param_groups):
                raise ValueError(inspection.NO_LEARNING_RATE)
            self._late.collect(self._steps)
            self._follow_parameters()
            loss = self._step(closure)
        except Exception as error:
            if not isinstance(error, PeerError) and self._transport.world_size > 1:
                rank, step = self._transport.rank, self._steps + 1
                self._transport.leave_note(f"rank {rank} raised in step {step}: {error!r}")
                self._left_note = True
            raise
        if self._left_note:
            self._transport.leave_note("")
            self._left_note = False
        self._steps += 1
        for bucket in self._buckets:
            bucket.push()
        if self._steps == 1 and len(self._transport.members) > 1:
            inspection.warn_if_wrapped_in_ddp(self._trainable)
        return loss

    @torch.no_grad()
    def eval(self) -> None:
        """Put the iterate ``x`` in the parameters, in place of the look-ahead point."""
        if self._lookahead_points is not None:
            return
        self._follow_parameters()
        self._lookahead_points = []
        for bucket in self._buckets:
            iterate = self._current_iterate(bucket)
            self._lookahead_points.append(None if iterate is bucket.point else bucket.point.clone())
            bucket.point.copy_(iterate)
            bucket.push()

    @torch.no_grad()
    def train(self) -> None:
        """Undo ``eval()`` or ``close()``, exactly."""
        points, self._lookahead_points = self._lookahead_points, None
        if points is not None:
            for bucket, point in zip(self._buckets, points, strict=True):
                if point is not None:
                    bucket.restore(point, bucket.iterate)

    def close(self) -> None:
        """Finish the last exchange, and leave the iterate ``x`` in the parameters."""
        try:
            self._finish_exchange()
            self._late.collect()
        finally:
            self.eval()

    @contextmanager
    def averaged(self, model: nn.Module | None = None) -> Iterator[None]:
        """Hold the network-wide mean of the iterates and of ``model``'s floating-point buffers.

        All ranks must enter it. Frozen and ``consensus=False`` parameters stay as they are.
        Everything is put back on exit.
        """
        with self._evaluating():
            tensors = [param for bucket in self._shared_buckets() for param in bucket.params]
            if model is not None:
                ours = set(self._trainable)
                tensors += [p for p in model.parameters() if p.requires_grad and p not in ours]
                tensors += [b for b in model.buffers() if b.is_floating_point()]
            with averaging.holding_means(self._transport, tensors):
                yield

    @torch.no_grad()
    def consensus_error(self) -> float:
        """The mean over ranks of ``|x_i − x̄|²``. All ranks must call it."""
        with self._evaluating():
            iterates = [bucket.point for bucket in self._shared_buckets()]
            return averaging.disagreement(self._transport, iterates)

    def add_param_group(self, param_group: dict[str, Any]) -> None:
        """Add a group, on all ranks at the same step."""
        if not self._constructed:
            super().add_param_group(param_group)
            return
        self.train()
        self._finish_exchange()
        count = len(self.param_groups)
        try:
            with collectives.together(self._transport):
                super().add_param_group(param_group)
                self._check_groups(self.param_groups[count:])
                facts = self._facts(first_new_group=count)
            collectives.require_agreement(self._transport, facts)
        except Exception:
            del self.param_groups[count:]
            raise
        if self._sync_init:
            averaging.share_weights(self._transport, self.param_groups[count:])
        self._lay_out()

    def state_dict(self) -> dict[str, Any]:
        """A copy of this rank's state. Waits only for its neighbours to reach the same step."""
        self._finish_exchange()
        record = {
            "method": self._method,
            "network": self._network(),
            "rank": self._transport.rank,
            "step": self._steps,
            "bytes_sent": self.stats.bytes_sent,
            "extras": self._save_extras(),
        }
        points: dict[Tensor, Tensor] = {}  # while evaluating, the state shows x in place of s
        for bucket, point in zip(self._buckets, self._lookahead_points or [], strict=False):
            if point is not None:
                points.update(zip(bucket.params, bucket.views(point), strict=True))
        return serialization.pack(super().state_dict(), self.param_groups, points, record)

    @torch.no_grad()
    def load_state_dict(self, state_dict: dict[str, Any]) -> None:
        """Resume. All ranks must call it, each with the state that it saved.

        If the states do not belong together, as when every rank is given rank 0's, training
        restarts from rank 0's weights with zero duals, and a warning says so.
        """
        self._finish_exchange()
        for hook in self._optimizer_load_state_dict_pre_hooks.values():
            state_dict = hook(self, state_dict) or state_dict
        with collectives.together(self._transport):
            record, state = serialization.unpack(state_dict, self.param_groups, self._method)
        step, obstacle = serialization.compare_ranks(self._transport, record, self._network())
        self.train()
        serialization.load_settings(state_dict, self.param_groups)
        self._steps, self.stats.bytes_sent = step, record["bytes_sent"]
        self.state = defaultdict(dict, {} if obstacle else state)
        if obstacle:
            averaging.share_weights(self._transport, self.param_groups)
        self._lay_out()
        self._load_extras(None if obstacle else record["extras"])
        self._start_lineage()
        for post_hook in self._optimizer_load_state_dict_post_hooks.values():
            post_hook(self)
        if obstacle:
            warnings.warn(
                f"cannot resume exactly, since {obstacle}. Restarting at step {self._steps} from "
                "rank 0's weights, with zero duals and momentum",
                stacklevel=3,
            )

    def __getstate__(self) -> NoReturn:
        raise TypeError(
            f"{self._method} is connected to other ranks and cannot be copied or pickled; "
            "use state_dict() or save_checkpoint()"
        )

    # Shared by the families.

    def _screen(self, gradients: list[FlatGradients]) -> Screening:
        idle = all(gradient is None for bucket in gradients for gradient in bucket)
        self._idle_steps = self._idle_steps + 1 if idle else 0
        if self._idle_steps == _IDLE_STEPS_BEFORE_WARNING:
            warnings.warn(
                f"no parameter has had a gradient for {self._idle_steps} steps. If the model's "
                "parameters were replaced, as by assign=True when loading, build a new optimizer",
                stacklevel=2,
            )
        scale, found_inf = getattr(self, "grad_scale", None), getattr(self, "found_inf", 0)
        return screen(gradients, self._steps + 1, self._late, scale, found_inf)

    def _shared_buckets(self) -> list[Bucket]:
        return [b for b in self._buckets if self.param_groups[b.group]["consensus"]]

    def _buckets_of(self, group: int) -> list[Bucket]:
        return [bucket for bucket in self._buckets if bucket.group == group]

    def _check_groups(self, groups: list[dict[str, Any]]) -> None:
        inspection.check_parameters(self.param_groups)
        for group in groups:
            inspection.check_prox(group)
            self._check_group(group)
        if "lr" not in self.defaults:
            self.param_groups[-len(groups) :] = map(inspection.GroupWithoutRate, groups)

    def _facts(self, first_new_group: int = 0) -> dict[str, str]:
        """What all ranks must have in common. Schedulers may have moved the older groups."""
        shared = [name for name in self.defaults if name not in self._local_settings]
        return {
            "method": self._method,
            **self._network(),
            "sync_init": str(bool(self._sync_init)),
            "compile": str(self._compiled),
            **inspection.describe_parameters(self.param_groups),
            **inspection.describe_settings(self.param_groups[first_new_group:], shared),
        }

    def _start_lineage(self) -> None:
        """Name this run, so that its checkpoint files are not mixed with another attempt's."""
        self._lineage: str = self._transport.gather(secrets.token_hex(8))[0]

    @contextmanager
    def _evaluating(self) -> Iterator[None]:
        self._finish_exchange()
        was_training = self._lookahead_points is None
        self.eval()
        try:
            yield
        finally:
            if was_training:
                self.train()

    def _follow_parameters(self) -> None:
        """Catch up with what the user has done to the model since the last step."""
        trainable = [param for group in self.param_groups for param in inspection.trainable(group)]
        detached = [bucket for bucket in self._buckets if not bucket.is_attached()]
        unchanged = list(map(id, trainable)) == list(map(id, self._trainable))
        if unchanged and all(bucket.can_adopt() for bucket in detached):
            for bucket in detached:
                bucket.adopt()
        else:
            inspection.check_parameters(self.param_groups)
            self._finish_exchange()
            self._lay_out()
        for bucket in self._buckets:
            bucket.pull()

    @torch.no_grad()
    def _lay_out(self) -> None:
        """Sort the trainable parameters into buckets, carrying over the state they have."""
        members: dict[tuple[Any, ...], list[Tensor]] = defaultdict(list)
        self._trainable: list[Tensor] = []
        for number, group in enumerate(self.param_groups):
            for param in inspection.trainable(group):
                joined = self.state[param].setdefault("joined", self._steps)
                members[number, param.dtype, param.device, joined].append(param)
                self._trainable.append(param)
        for param, entry in self.state.items():
            if not param.requires_grad:  # keep its state for later, but not the old buffers
                entry.update({k: v.clone() for k, v in entry.items() if isinstance(v, Tensor)})
        self._buckets = [
            Bucket(params, key[0], self.state, self._compiled) for key, params in members.items()
        ]
        for bucket in self._shared_buckets():
            self._transport.prepare(bucket.device)
        self._allocate()
