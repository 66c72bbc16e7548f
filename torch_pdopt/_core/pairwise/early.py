"""``step_in_backward=True``: the same step, begun by the backward pass and ended by ``step()``."""

from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import torch
from torch import Tensor

from torch_pdopt import _device
from torch_pdopt._core.gradients.finite import not_finite
from torch_pdopt._core.gradients.objective import Closure
from torch_pdopt._core.pairwise import backward
from torch_pdopt._core.pairwise.chunk import BucketContext, Chunk, StepPlan
from torch_pdopt._core.pairwise.optimizer import PairwiseOptimizer
from torch_pdopt._core.pairwise.step import Step
from torch_pdopt._flat import is_sharded


class EarlyStepping(PairwiseOptimizer):
    """Sends each chunk on its way as soon as it and the chunks before it have their gradients.

    The first step only watches the backward pass. So a loop that cannot work, such as one that
    clips, is refused before anything has changed.
    """

    _keywords = (*PairwiseOptimizer._keywords, "step_in_backward")

    @contextmanager
    def no_sync(self) -> Iterator[None]:
        """Only accumulate the gradients of the backward passes inside, as under DDP."""
        was_accumulating, self._pass.accumulating = self._pass.accumulating, True
        try:
            yield
        finally:
            self._pass.accumulating = was_accumulating

    def synchronize(self) -> None:
        """Check that no step is under way. Between steps nothing is in flight."""
        super().synchronize()
        if self._under_way is not None:
            raise RuntimeError(backward.UNDER_WAY)

    def close(self) -> None:
        """Stop watching the backward pass, and report what a GPU has yet to."""
        self._pass.stop()
        super().close()

    def _configure(self, step_in_backward: bool = False, **options: Any) -> None:  # type: ignore[override]
        super()._configure(**options)
        self._in_backward, self._rehearsed = bool(step_in_backward), False
        self._pass = backward.BackwardPass(self._on_gradient)
        self._under_way: Step | None = None
        self._first_orders: dict[BucketContext, StepPlan] | None = None
        self._skips: list[Tensor] = []

    def _check_group(self, group: dict[str, Any]) -> None:
        super()._check_group(group)
        if self._in_backward and any(map(is_sharded, group["params"])):
            raise ValueError("step_in_backward=True does not work on sharded (DTensor) parameters")

    def _must_match(self, first_new_group: int = 0) -> dict[str, str]:
        return {**super()._must_match(first_new_group), "step_in_backward": str(self._in_backward)}

    def _allocate(self) -> None:
        super()._allocate()
        self._first_orders, self._comm.queues.busy_between_steps = None, self._in_backward
        if self._in_backward:
            self._pass.watch(self._trainable)

    def _is_whole(self) -> bool:
        return self._under_way is None and super()._is_whole()

    def _prepare_step(self) -> None:
        if self._under_way is None:
            super()._prepare_step()

    def _on_gradient(self) -> None:
        if self._first_orders is None:
            self._prepare_step()
            self._first_orders = self._orders()
        if self._under_way is None and not (self._rehearsed and self._can_begin()):
            return
        with self._comm.updating(self._steps + 1):
            step = self._under_way = self._under_way or self._begin(self._first_orders)
            while step.waiting and self._pass.has_all(step.waiting[0].params):
                self._advance(step, step.waiting[0])

    def _can_begin(self) -> bool:
        """The backward pass should never wait, which a first meeting does."""
        partners = map(self._neighbors.partner, self._round_schedule.rounds_after(self._steps + 1))
        return all(peer is None or self._neighbors.knows(peer) for peer in partners)

    def _advance(self, step: Step, chunk: Chunk) -> None:
        gradients: list[Tensor | None] = [None] * len(chunk.bucket.params)
        for piece, param in zip(chunk.block.pieces, chunk.params, strict=True):
            self._pass.see(param)
            gradients[piece.param] = param.grad
        check = self._pass.check_gradients(chunk.params)
        self._skips += [] if check.skip is None else [check.skip]
        step.advance(gradients, check)
        self._pass.written(chunk.params)

    def _step(self, closure: Closure | None) -> Any:
        if not self._in_backward:
            return super()._step(closure)
        try:
            with torch.enable_grad():
                loss = None if closure is None else closure()
            objection = self._objection()
            if (step := self._under_way) is not None:
                self._complete(step, objection)
            elif objection is not None:
                raise objection
            else:
                super()._step(None)
            self._rehearsed |= bool(self._pass.seen)
        finally:
            self._pass.seen.clear()
            self._first_orders = None
        self._pass.watch(self._trainable)
        return loss

    def _objection(self) -> Exception | None:
        if hasattr(self, "found_inf"):
            return RuntimeError(backward.SCALER)
        if self._first_orders is not None and self._first_orders != self._orders():
            return RuntimeError(backward.SETTINGS)
        edited = self._pass.was_edited()
        if isinstance(edited, Tensor) and self._rehearsed:
            self._deferred.raise_if(self._steps + 1, edited, RuntimeError(backward.EDIT))
            return None
        return RuntimeError(backward.EDIT) if edited else None

    def _complete(self, step: Step, objection: Exception | None) -> None:
        """Part of the step has reached a neighbour, so an error must wait until it is whole."""
        number = self._steps + 1
        with self._comm.updating(number):
            while step.waiting:
                self._advance(step, step.waiting[0])
            self._end(step)
        skips, self._skips, self._under_way = self._skips, [], None
        if skips:
            skipped = torch.stack([skip.to(skips[0].device) for skip in skips]).any()
            error = not_finite(number, "; step_in_backward=True took the step without that part")
            if _device.on_host(skipped.device):
                objection = objection or error
            else:
                self._deferred.raise_if(number, skipped, error)
        self._error_after_step = objection
