"""``step_in_backward=True``: the same step, begun by the backward pass and ended by ``step()``."""

import threading
import warnings
import weakref
from collections.abc import Iterable
from functools import partial
from typing import Protocol

import torch
from torch import Tensor, nn
from torch.utils.hooks import RemovableHandle

from torch_pdopt import _compat, _device
from torch_pdopt._core import ambient, interrupts
from torch_pdopt._core.gradients.finite import not_finite
from torch_pdopt._core.pairwise.context import Plans
from torch_pdopt._core.pairwise.gradient_log import GradientLog
from torch_pdopt._core.pairwise.step import Step
from torch_pdopt._exchange.communicator import Communicator
from torch_pdopt._warning import PdoptWarning

_WHY = "step_in_backward=True applies each gradient as soon as it is complete, so"
SCALER = f"{_WHY} GradScaler cannot unscale it first; use bfloat16, or drop step_in_backward"
SETTINGS = (
    f"{_WHY} lr and the other settings cannot change between backward() and step(); change them "
    "after step()"
)
EDIT = (
    f"{_WHY} gradients and weights cannot be clipped, scaled, zeroed or otherwise edited between "
    "backward() and step(); edit a gradient in a hook from param.register_hook, or drop "
    "step_in_backward"
)
SECOND_PASS = (
    f"{_WHY} a second backward pass before step() comes too late; run all but the last inside "
    "optimizer.no_sync(). Checkpointed segments that share a weight need use_reentrant=False. "
    "After a backward pass that was cut short, call optimizer.zero_grad()"
)
UNDER_WAY = (
    f"{_WHY} the backward pass has begun a step; call step() first. A backward pass that is not "
    "for training belongs inside optimizer.no_sync()"
)
CUT_SHORT = (
    f"{_WHY} a backward pass that was cut short has already stepped the last layers. They keep "
    "that step, and the other layers take the gradients that come next"
)


class Stepper(Protocol):
    """The parts of the optimizer's own step."""

    _steps: int
    _averaging: bool
    _watched_models: list[nn.Module]

    def _prepare_step(self) -> None: ...
    def _plan(self) -> Plans: ...
    def _can_begin_at_once(self) -> bool: ...
    def _begin(self, plans: Plans) -> Step: ...
    def _step_at_once(self) -> None: ...


def _remove(handles: dict[Tensor, RemovableHandle]) -> None:
    while handles:
        handles.popitem()[1].remove()


class BackwardStepper:
    """Sends each chunk on its way as soon as it and the chunks before it have their gradients.

    The first step only watches the backward pass. So a loop that cannot work, such as one that
    clips, is refused before anything has changed.

    A hook that does nothing is always safe, as ``step()`` then takes the whole step. So the hooks
    rest whenever a backward pass may serve something else, and leave their errors to ``step()``.

    Attributes:
        accumulating: whether the user is inside ``no_sync()``.
        under_way: the step that a backward pass has begun.
    """

    def __init__(self, optimizer: Stepper, comm: Communicator) -> None:
        self._optimizer: Stepper = weakref.proxy(optimizer)  # hooks must not keep it alive
        self._comm = comm
        self._log = GradientLog()
        self._handles: dict[Tensor, RemovableHandle] = {}
        self._plans: Plans | None = None
        self._skips: list[Tensor] = []
        self.accumulating = False
        self._loop_is_checked = False
        self.under_way: Step | None = None
        self._modes: list[bool] = []  # as they were in the last step
        self._open_passes: set[int] = set()
        self._error: Exception | None = None
        self._lock = threading.RLock()  # autograd has a thread for each device
        weakref.finalize(optimizer, _remove, self._handles)

    def watch(self, params: Iterable[Tensor]) -> None:
        """Call it after each step and each new layout."""
        self._plans = None
        for param in params:
            if param not in self._handles and param.requires_grad:
                self._handles[param] = param.register_post_accumulate_grad_hook(self._on_gradient)

    def stop(self) -> None:
        _remove(self._handles)

    def stop_unless_under_way(self) -> None:
        """The optimizer's next step registers the hooks again."""
        if self.under_way is None:
            self.stop()

    def _training_flags(self) -> list[bool]:
        return [model.training for model in self._optimizer._watched_models]

    def _is_resting(self) -> bool:
        is_evaluating = bool(self._modes) and self._modes != self._training_flags()
        return self.accumulating or self._optimizer._averaging or is_evaluating

    def recover(self) -> None:
        """Forget a backward pass that an exception has cut short, if there was one."""
        with self._lock:
            if self._open_passes and _compat.backward_pass_id() < 0:
                self._open_passes.clear()
                self._log = GradientLog()
                if self.under_way is None:
                    self._plans = None
                elif self.under_way.has_advanced:
                    warnings.warn(CUT_SHORT, PdoptWarning, stacklevel=3)

    @_compat.never_compiled
    def _on_gradient(self, param: Tensor) -> None:
        with self._lock, ambient.neutral():
            if param in self._log.records:
                raise RuntimeError(SECOND_PASS)
            if self._is_resting() or self._error is not None:
                return
            number = _compat.backward_pass_id()
            if number >= 0 and number not in self._open_passes:
                self._open_passes.add(number)
                _compat.post_backward_callback(partial(self._on_end, number))
            try:
                self._log.record(param)
                self._advance_all_ready()
            except Exception as error:
                self._error = error

    def _on_end(self, number: int) -> None:
        with self._lock, ambient.neutral():
            self._open_passes.discard(number)
            if not self._open_passes:
                self._log.sum_the_rest()

    def _advance_all_ready(self) -> None:
        optimizer = self._optimizer
        if self._plans is None:
            optimizer._prepare_step()
            self._plans = optimizer._plan()
        if self.under_way is None:
            # The backward pass should never wait, which a handshake does.
            if not (self._loop_is_checked and optimizer._can_begin_at_once()):
                return
            with self._comm.updating(optimizer._steps + 1):
                self.under_way = optimizer._begin(self._plans)
                self._comm.step_is_open = True
        step = self.under_way
        while step.waiting and self._log.has_all(step.waiting[0].params):
            with interrupts.deferred(), self._comm.updating(optimizer._steps + 1):
                self._advance(step)

    def _advance(self, step: Step) -> None:
        chunk = step.waiting[0]
        gradients: list[Tensor | None] = [None] * len(chunk.bucket.params)
        for piece, param in zip(chunk.block.pieces, chunk.params, strict=True):
            self._log.record(param)
            gradients[piece.param] = param.grad
        check = self._log.check(chunk.params)
        if check.skip is not None:
            self._skips.append(check.skip)
        step.advance(gradients, check)
        self._log.mark_written(chunk.params)

    def finish(self) -> Exception | None:
        """End the step. If part of it has left already, an error is returned, to raise later."""
        self.recover()
        try:
            if self._error is not None:
                raise self._error
            error = self._usage_error()
            if self.under_way is not None:
                error = self._complete(self.under_way, error)
            elif error is not None:
                raise error
            else:
                self._optimizer._step_at_once()
            self._loop_is_checked |= bool(self._log.records)
        finally:
            self._log = GradientLog()
            self._plans = None
            self._error = None
            self._modes = self._training_flags()
        return error

    def _usage_error(self) -> Exception | None:
        if hasattr(self._optimizer, "found_inf"):
            return RuntimeError(SCALER)
        if self._plans is not None and self._plans != self._optimizer._plan():
            return RuntimeError(SETTINGS)
        edited = self._log.was_edited()
        if isinstance(edited, Tensor) and self._loop_is_checked:
            self._comm.deferred.raise_if(self._optimizer._steps + 1, edited, RuntimeError(EDIT))
            return None
        return RuntimeError(EDIT) if edited else None

    def _complete(self, step: Step, error: Exception | None) -> Exception | None:
        number = self._optimizer._steps + 1
        with self._comm.updating(number):
            while step.waiting:
                self._advance(step)
            step.finish()
        skips = self._skips
        self._skips = []
        self.under_way = None
        self._comm.step_is_open = False
        if skips:
            skipped = torch.stack([skip.to(skips[0].device) for skip in skips]).any()
            dropped = not_finite(number, "; step_in_backward=True took the step without that part")
            if _device.on_host(skipped.device):
                return error or dropped
            self._comm.deferred.raise_if(number, skipped, dropped)
        return error
