"""Saves and restores an optimizer's state."""

import secrets
import warnings
from collections import defaultdict
from collections.abc import Iterator
from contextlib import AbstractContextManager, contextmanager
from typing import Any, ClassVar, NoReturn

import torch
from torch import Tensor

from torch_pdopt._core.ranks import averaging, levels
from torch_pdopt._core.state import serialization
from torch_pdopt._core.state.bucket import State
from torch_pdopt._core.state.layout import BucketedOptimizer
from torch_pdopt._exchange import calls, collectives
from torch_pdopt._exchange.communicator import Communicator, Stats


class SavingOptimizer(BucketedOptimizer):
    """Adds ``state_dict`` and ``load_state_dict``, and what checkpoints need beyond them."""

    _portable_state: ClassVar[tuple[str, ...]] = ()
    """The buffers whose mean still makes sense on another network. A dual's does not."""
    _method: str
    _comm: Communicator
    stats: Stats
    _skips_copy = False

    def train(self) -> None:
        """Undo ``eval()`` or ``close()``, exactly."""

    # What a family of methods fills in.

    def _network(self) -> dict[str, str]:
        """What the state's meaning depends on. A state from another network forces a restart."""
        return {"world size": str(self._transport.world_size)}

    def _is_whole(self) -> bool:
        """False in the middle of a step, and after a failure there or in another rank."""
        return self._comm.failure is None and not self._comm.in_use

    def _point(self, param: Tensor) -> Tensor:
        """What the parameter holds while training."""
        return param

    def _prepare_loaded(self, state: State) -> None:
        """Act on a state that is about to be laid out."""

    # The public methods.

    def state_dict(self) -> dict[str, Any]:
        """A copy of this rank's state. Waits at most for its neighbours to reach the same step."""
        if self._comm.in_use:
            raise RuntimeError(
                "state_dict() was called in the middle of step(), as from a signal handler; set a "
                "flag there, and save after the step"
            )
        self.synchronize()
        self._refresh(self._members)
        return self._pack(super().state_dict(), self._save_extras())

    def load_state_dict(self, state_dict: dict[str, Any]) -> None:
        """Resume. All ranks must call it, each with the state that it saved.

        If the states do not belong together, as when every rank is given rank 0's, training
        restarts from rank 0's weights with zero duals, and a warning says so.
        """
        with self._collective("load_state_dict()"):
            self._load(state_dict, portable_only=False)

    def __getstate__(self) -> NoReturn:
        raise TypeError(
            f"{self._method} is connected to other ranks and cannot be copied or pickled; "
            "use state_dict() or save_checkpoint()"
        )

    # For checkpoints and the frameworks.

    @contextmanager
    def _state_without_copy(self) -> Iterator[None]:
        """Have ``state_dict`` copy nothing, for a caller that writes it out at once."""
        was_skipping, self._skips_copy = self._skips_copy, True
        try:
            yield
        finally:
            self._skips_copy = was_skipping

    def _rescue_state(self) -> dict[str, Any]:
        """The part that a restart can use, however the last step ended. It waits for no one."""
        packed = super().state_dict()
        packed["state"] = {index: self._portable(each) for index, each in packed["state"].items()}
        with self._state_without_copy():
            return self._pack(packed, None)

    def _portable(self, entry: dict[str, Any]) -> dict[str, Any]:
        return {name: entry[name] for name in ("joined", *self._portable_state) if name in entry}

    def _pack(self, packed: dict[str, Any], extras: dict[str, Any] | None) -> dict[str, Any]:
        record = {
            "method": self._method,
            "network": self._network(),
            "rank": self._transport.rank,
            "step": self._steps,
            "bytes_sent": self.stats.bytes_sent,
            "extras": extras,
        }
        if self._steps_before_reset:
            record["steps_before_reset"] = self._steps_before_reset
        return serialization.pack(
            packed, self.param_groups, self._point, record, copied=not self._skips_copy
        )

    @torch.no_grad()
    def _load(self, state_dict: dict[str, Any], portable_only: bool) -> None:
        """With ``portable_only``, the state may be from any rank of any network."""
        for hook in self._optimizer_load_state_dict_pre_hooks.values():
            state_dict = hook(self, state_dict) or state_dict
        with collectives.raise_on_all_ranks(self._transport):
            record, state = serialization.unpack(state_dict, self.param_groups, self._method)
        step, why_inexact = serialization.compare_ranks(self._transport, record, self._network())
        if portable_only:
            state, why_inexact = {p: self._portable(entry) for p, entry in state.items()}, None
        self.train()
        serialization.load_settings(state_dict, self.param_groups)
        self._steps, self.stats.bytes_sent = step, record["bytes_sent"]
        self._steps_before_reset = record.get("steps_before_reset", 0)
        self.state = defaultdict(dict, {} if why_inexact else state)
        if why_inexact:
            averaging.share_weights(self._transport, self.param_groups)
        self._prepare_loaded(self.state)
        self._loaded_extras = None if why_inexact or portable_only else record["extras"]
        self._lay_out(self._trainable_now())
        self._load_extras(self._loaded_extras)
        self._draw_run_id()
        for post_hook in self._optimizer_load_state_dict_post_hooks.values():
            post_hook(self)
        if why_inexact:
            warnings.warn(
                f"cannot resume exactly, since {why_inexact}. Restarting at step {self._steps} "
                "from rank 0's weights, with zero duals and momentum",
                stacklevel=4,
            )

    def _collective(self, call: str) -> AbstractContextManager[None]:
        """Begin a call that all ranks must make."""
        self.synchronize()
        return calls.collective(self._transport, call, self._comm.queues)

    @property
    def _job(self) -> levels.Job:
        return levels.Job(self._transport, self._all_params)

    def _draw_run_id(self) -> None:
        """Name this run, so that its checkpoint files are not mixed with another attempt's."""
        job = self._job
        self._run_id: tuple[str, int] = job.gather(secrets.token_hex(8))[0], job.slots

    def _run_id_in(self, job: levels.Job) -> str:
        # The model may have been wrapped in DDP after the constructor.
        if job.slots != self._run_id[1] and self._is_whole():
            self._draw_run_id()
        return self._run_id[0]
