"""The ``torch.optim.Optimizer`` that every method extends."""

import warnings
import weakref
from abc import abstractmethod
from collections.abc import Callable, Collection, Iterator, Mapping
from contextlib import ExitStack, contextmanager
from datetime import timedelta
from typing import Any, ClassVar, NoReturn, TypedDict

import torch
from torch import Tensor, nn
from torch.nn.parameter import is_lazy
from torch.optim.optimizer import ParamsT

from torch_pdopt import _compat
from torch_pdopt._core import ambient, interrupts
from torch_pdopt._core.base import mean_model
from torch_pdopt._core.base.saving import SavingOptimizer
from torch_pdopt._core.checks import inspection, keywords, ownership, unmanaged
from torch_pdopt._core.gradients.finite import GradientCheck, check_gradients
from torch_pdopt._core.gradients.objective import Closure
from torch_pdopt._core.ranks import averaging, levels
from torch_pdopt._core.state import serialization
from torch_pdopt._exchange import calls, collectives
from torch_pdopt._exchange.communicator import Communicator, Stats
from torch_pdopt._exchange.links import PeerSchedule
from torch_pdopt._flat import Gradients, is_sharded
from torch_pdopt._transport import Group, PeerError, Transport, connect
from torch_pdopt._warning import PdoptWarning
from torch_pdopt.prox import ProxFunction

_IDLE_STEPS_BEFORE_WARNING = 20


class DecentralizedOptions(TypedDict, total=False):
    """The keywords of every optimizer that has other ranks to talk to."""

    model: nn.Module | None
    process_group: Group
    timeout: float | timedelta | None
    sync_init: bool


class DecentralizedOptimizer(SavingOptimizer):
    """Owns the handshake, the groups and the public methods. Subclasses supply ``_step``.

    Attributes:
        stats: this rank's ``bytes_sent`` and ``wait_seconds``.
    """

    # Otherwise GradScaler skips step() on a local overflow, and the neighbours wait for ever.
    _step_supports_amp_scaling = True
    _local_settings: ClassVar[tuple[str, ...]] = ("prox", "consensus", "weight_decay")
    """The settings in which ranks may differ."""
    _optional_settings: tuple[str, ...] = ()
    """Those that a group may have although ``defaults`` lacks them."""
    _torch_equivalents: ClassVar[Mapping[str, Any]] = {}
    """Where the method behaves unlike the default of a torch keyword that it does not take."""
    _live: ClassVar["weakref.WeakSet[DecentralizedOptimizer]"] = weakref.WeakSet()
    _compiled = False
    _constructed = False
    _published_error = False
    _idle_steps = 0
    _before_step: Callable[[], None] | None = None
    _error_after_step: Exception | None = None
    _peer_schedule = PeerSchedule([[]])
    _unmanaged: unmanaged.UnmanagedWeights | None = None

    def __init__(
        self,
        params: ParamsT,
        defaults: dict[str, Any],
        *,
        prox: ProxFunction | None = None,
        model: nn.Module | None = None,
        process_group: Group | Transport = None,
        timeout: float | timedelta | None = None,
        sync_init: bool = True,
        **options: Any,
    ) -> None:
        self._transport = calls.announce(connect(process_group), "an optimizer's constructor")
        self._method = type(self).__name__
        self._sync_init = sync_init
        self._model = model
        self._ownership = ownership.Ownership()
        self._watched_models: list[nn.Module] = []
        self.stats = Stats()
        self._comm = Communicator(self._transport, self.stats)
        defaults = {**defaults, "prox": prox, "consensus": True}
        with self._comm.opening(timeout, lambda: self._take_arguments(params, defaults, options)):
            self._start_together()
        self._constructed = True
        self._join_live_optimizers()

    def _take_arguments(
        self, params: ParamsT, defaults: dict[str, Any], options: dict[str, Any]
    ) -> dict[str, str]:
        """Returns what the ranks must have in common."""
        super().__init__(params, defaults)
        self._check_arguments(options)
        return {**self._must_match(), "whether model= is given": str(self._model is not None)}

    def _check_arguments(self, options: dict[str, Any]) -> None:
        self._transport.use_device(self._all_params[0].device if self._all_params else None)
        if not isinstance(self._model, nn.Module | None):
            raise TypeError(f"model must be a torch.nn.Module, got {type(self._model).__name__}")
        if self._transport.world_size > 1:
            ownership.refuse_partitioning_caller()
        self._fixed = keywords.fixed_values(self._adjustable(), self._torch_equivalents)
        of_groups = {*self._adjustable(), *self._fixed}
        self._not_for_groups = keywords.of_the_whole_optimizer(type(self), of_groups)
        keywords.require_fixed(self._method, {**self.defaults, **options}, self._fixed)
        accepted = keywords.accepted_by(type(self))
        self._configure(**keywords.own_options(self._method, options, accepted, self._fixed))
        self._check_groups(self.param_groups)

    def _start_together(self) -> None:
        """Share rank 0's weights, and allocate the state."""
        self._draw_run_id()
        if self._sync_init and self._model is not None:
            averaging.share_constants(self._transport, self._model, self._local_params)
        if self._sync_init:
            averaging.share_weights(self._transport, self.param_groups)
        self._lazy = [p for p in self._all_params if self._sync_init and is_lazy(p)]
        # torch.distributed.checkpoint unflattens only the keys that the live group has.
        self.param_groups[0][serialization.KEY] = None
        self._lay_out(self._trainable_now())
        self._comm.meet(self._peers(), self._peer_schedule)

    def _join_live_optimizers(self) -> None:
        for older in self._live:
            if not set(older._all_params).isdisjoint(self._all_params):
                older._ownership.hand_over()
        self._live.add(self)
        if self._model is not None:
            self._watch(self._model)

    # Hooks, in the order of their calls. The constructor calls the first three, then
    # BucketedOptimizer's. A step calls the last two.

    def _configure(self) -> None:
        """Check and store the constructor's other keywords. Must not communicate."""

    def _check_group(self, group: dict[str, Any]) -> None:
        """Raise if the group's settings are impossible."""

    def _must_match(self, first_new_group: int = 0) -> dict[str, str]:
        """What all ranks must have in common. Schedulers may have moved the older groups."""
        shared = [name for name in self._adjustable() if name not in self._local_settings]
        return {
            "method": self._method,
            **self._network(),
            "sync_init": str(bool(self._sync_init)),
            "whether links= is given": str(self._peer_schedule.has_links),
            "compile": str(self._compiled),
            **inspection.describe_parameters(self.param_groups, self._trainable_now()),
            **inspection.describe_settings(self.param_groups[first_new_group:], shared),
        }

    def _prepare_step(self) -> None:
        """Catch up with what the user has done since the last step. It may run in a backward."""
        if self._before_step is not None:
            self._before_step()
        if self._averaging:
            raise RuntimeError("step() was called inside averaged(), which would undo it on exit")
        self._refuse_edits_without_effect()
        self._comm.require_whole_state()
        self._comm.deferred.collect(self._steps)
        self._share_lazy_weights()
        self._refresh(self._trainable_now())
        self._peer_schedule.prepare(self._transport, self._steps + 1, self._collective)
        if self._transport.world_size > 1:
            self._ownership.renew(self._shared_params)
        self._loaded_extras = None
        for bucket in self._buckets:
            bucket.pull()

    @abstractmethod
    def _step(self, closure: Closure | None) -> Any:
        """Take step ``self._steps + 1``, or raise before changing anything."""

    # The public methods.

    @_compat.never_compiled  # torch.compile(optimizer.step) runs it as it is.
    @interrupts.deferred()
    def step(self, closure: Closure | None = None) -> Any:
        """Take one step and return the closure's loss. Every rank must call it equally often."""
        if closure is not None:
            closure = ambient.as_caller(closure, {"cpu", *(b.device.type for b in self._buckets)})
        with ambient.neutral():
            return self._step_and_count(closure)

    def _step_and_count(self, closure: Closure | None) -> Any:
        try:
            self._prepare_step()
            loss = self._step(closure)
        except BaseException as error:
            self._abandon_step(error)
            raise
        if self._published_error:
            self._transport.publish_error("")
            self._published_error = False
        self._steps += 1
        for bucket in self._buckets:
            bucket.push()
        if self._steps == 1:
            levels.warn_if_wrapped_in_ddp(self._shared_params, self._transport)
        if self._unmanaged is not None:
            self._unmanaged.after_step()
        error_after_step = self._error_after_step
        self._error_after_step = None
        if error_after_step is not None:
            raise error_after_step
        return loss

    def _abandon_step(self, error: BaseException) -> None:
        # GradScaler removes these only after a success, and would fold them into the next.
        vars(self).pop("grad_scale", None)
        vars(self).pop("found_inf", None)
        if self._transport.world_size > 1 and not isinstance(error, PeerError):
            rank = self._transport.rank
            self._transport.publish_error(
                f"rank {rank} raised in step {self._steps + 1}: {error!r}"
            )
            self._published_error = True

    @contextmanager
    def no_sync(self) -> Iterator[None]:
        """Stands in for DDP's. Only ``step_in_backward=True`` makes a backward pass communicate."""
        yield

    def eval(self) -> None:
        """Put the iterate in the parameters. Only the methods with a look-ahead point need it."""

    def close(self) -> None:
        """Finish the last exchange, and leave the iterate in the parameters."""
        try:
            self.synchronize()
            self._comm.stamp_checks.collect()
            self._comm.deferred.collect()
        finally:
            self._ownership.release()
            self.eval()

    @contextmanager
    def averaged(self, model: nn.Module | None = None, *, plain: bool = False) -> Iterator[None]:
        """Hold the network-wide mean of the iterates, and of ``model``'s running statistics.

        All ranks must enter it. ``model`` is by default the constructor's. Other buffers that
        differ take rank 0's values, with a warning. ``consensus=False`` parameters stay as they
        are, and so do the buffers of a layer that has no others, and frozen parameters. Everything
        is put back on exit, and a save inside is exact.

        In a group with a ``prox``, the mean is moved slightly, so that it has the regulariser's
        zeros and keeps its constraints. ``plain=True`` leaves that out, and so do operators that
        differ between ranks.
        """
        was_averaging = self._averaging
        model = self._model if model is None else model
        with self._collective("averaged()"), ExitStack() as stack:
            if model is not None:
                levels.reshard(model)
                stack.callback(levels.reshard, model)
            params = mean_model.to_average(self, self._live, model)
            regularised = [] if plain else mean_model.regularised(self, self._live, params)
            own = mean_model.kept_local(self._live, model)
            means = averaging.holding_means(self._transport, params, model, regularised, own)
            stack.enter_context(means)
            untouched = mean_model.left_as_they_are(self, self._live, model)
            averaging.warn_if_different(self._transport, untouched)
            self._averaging = True
            stack.callback(setattr, self, "_averaging", was_averaging)
            yield

    @torch.no_grad()
    def consensus_error(self) -> float:
        """The mean over ranks of ``|x_i − x̄|²``. All ranks must call it."""
        with self._collective("consensus_error()"):
            self._refresh(self._members)
            iterates = [self._iterates.read(bucket) for bucket in self._shared_buckets()]
            others = {} if self._unmanaged is None else self._unmanaged.named()
            error = averaging.disagreement(self._transport, iterates, others)
            sharded = any(map(is_sharded, self._all_params))
            return sum(self._job.gather_in_node(error)) if sharded else error

    def add_param_group(self, param_group: dict[str, Any]) -> None:
        """Add a group, on all ranks at the same step."""
        if not self._constructed:
            super().add_param_group(param_group)
            return
        self.train()
        with self._collective("add_param_group()"):
            self._add_group_together(param_group)

    def __getstate__(self) -> NoReturn:
        raise TypeError(
            f"{self._method} is connected to other ranks and cannot be copied or pickled; "
            "use state_dict() or save_checkpoint()"
        )

    # Shared by the families.

    def _add_group_together(self, param_group: dict[str, Any]) -> None:
        self._refresh(self._members)
        count = len(self.param_groups)
        try:
            with collectives.raise_on_all_ranks(self._transport):
                super().add_param_group(param_group)
                self._check_groups(self.param_groups[count:])
                facts = self._must_match(first_new_group=count)
            collectives.require_agreement(self._transport, facts)
        except Exception:
            del self.param_groups[count:]
            raise
        if self._sync_init:
            averaging.share_weights(self._transport, self.param_groups[count:])
        self._loaded_extras = None
        self._finish_rounds(leaving=())
        self._lay_out(self._members + self._trainable_now()[count:])

    def _adjustable(self) -> Collection[str]:
        """The settings that a parameter group may have."""
        return dict.fromkeys([*self.defaults, *self._optional_settings])

    @classmethod
    def _params_of_all(cls) -> set[Tensor]:
        return {param for each in cls._live for param in each._all_params}

    def _watch(self, model: nn.Module) -> None:
        """Warn of the weights of ``model`` that are treated otherwise than DDP would."""
        if model not in self._watched_models:
            self._watched_models.append(model)
        if self._transport.world_size > 1:
            unmanaged.warn_if_averaging_ignored(model, self._shared_params)
            self._unmanaged = self._unmanaged or unmanaged.UnmanagedWeights(
                DecentralizedOptimizer._params_of_all
            )
            self._unmanaged.watch(model)

    def _share_lazy_weights(self) -> None:
        """They start from rank 0's too, once a forward pass has made all of them."""
        if not self._lazy or any(map(is_lazy, self._lazy)):
            return
        shared = [param for param in self._lazy if param not in self._local_params]
        self._lazy = []
        collectives.broadcast_(self._transport, shared)

    def _refuse_edits_without_effect(self) -> None:
        if "lr" not in self.defaults and any("lr" in group for group in self.param_groups):
            raise ValueError(inspection.NO_LEARNING_RATE)
        for group, consensus in zip(self.param_groups, self._consensus, strict=False):
            keywords.require_fixed(self._method, group, self._fixed)
            keywords.refuse_in_group(group, self._not_for_groups)
            if bool(group["consensus"]) != consensus:
                raise ValueError("consensus= cannot change during a run; build a new optimizer")

    def _check_gradients(self, gradients: list[Gradients]) -> GradientCheck:
        idle = all(gradient is None for bucket in gradients for gradient in bucket)
        self._idle_steps = self._idle_steps + 1 if idle else 0
        if self._idle_steps == _IDLE_STEPS_BEFORE_WARNING:
            warnings.warn(
                f"no parameter has had a gradient for {self._idle_steps} steps. If the model's "
                "parameters were replaced, as by assign=True when loading, build a new optimizer",
                PdoptWarning,
                stacklevel=2,
            )
        scale = getattr(self, "grad_scale", None)
        found_inf = getattr(self, "found_inf", 0)
        return check_gradients(gradients, self._steps + 1, self._comm.deferred, scale, found_inf)

    def _check_groups(self, groups: list[dict[str, Any]]) -> None:
        inspection.check_parameters(self.param_groups, self._takes_shards)
        levels.check_shards(self._all_params, self._transport)
        for group in groups:
            keywords.require_fixed(self._method, group, self._fixed)
            keywords.refuse_in_group(group, self._not_for_groups)
            inspection.check_prox(group)
            self._reset_group(group)
            self._check_group(group)
        if "lr" not in self.defaults:
            self.param_groups[-len(groups) :] = map(inspection.GroupWithoutRate, groups)
