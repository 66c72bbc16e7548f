"""Takes an optimizer's state, and puts one back."""

import secrets
import warnings
from collections import defaultdict
from contextlib import AbstractContextManager
from typing import Any, ClassVar

from torch import Tensor

from torch_pdopt import _compat
from torch_pdopt._core import ambient
from torch_pdopt._core.base.iterates import Iterates
from torch_pdopt._core.ranks import averaging, levels
from torch_pdopt._core.state import serialization, torch_format
from torch_pdopt._core.state.bucket import State
from torch_pdopt._core.state.layout import BucketedOptimizer
from torch_pdopt._exchange import collectives
from torch_pdopt._exchange.communicator import Communicator, Stats
from torch_pdopt._flat import local
from torch_pdopt._warning import PdoptWarning


class SavingOptimizer(BucketedOptimizer):
    """Adds ``state_dict`` and ``load_state_dict``. The constructor is its subclass's."""

    _counterpart: ClassVar[torch_format.Counterpart | None] = None
    _portable_state: tuple[str, ...] = ()
    """The buffers whose mean still makes sense on another network. A dual's does not."""
    _kept_settings: tuple[str, ...] = ()
    """Those that a load leaves as the optimizer was built."""
    _has_identical_ranks: ClassVar[bool] = False
    """If so, any rank's state resumes a run exactly, on any number of ranks."""
    _copies_state = True
    _averaging = False
    _iterates = Iterates()
    _method: str
    _fixed: dict[str, Any]
    _comm: Communicator
    stats: Stats

    # The one hook. A constructor, a save and a load call it.

    def _network(self) -> dict[str, str]:
        """What the state's meaning depends on. A state from another network forces a restart."""
        return {"world size": str(self._transport.world_size)}

    # The public methods.

    def synchronize(self) -> None:
        """Wait for the exchange in flight, if the method has one; as before reading a clock."""
        self._comm.require_whole_state()

    def train(self) -> None:
        """Undo ``eval()`` or ``close()``, exactly."""

    def state_dict(self) -> dict[str, Any]:
        """A copy of this rank's state. Waits at most for its neighbours to reach the same step."""
        if self._comm.in_use:
            raise RuntimeError(
                "state_dict() was called in the middle of step(), as from a signal handler; set a "
                "flag there, and save after the step"
            )
        self.synchronize()
        self._comm.stamp_checks.collect()
        self._refresh(self._members)
        packed = super().state_dict()
        if self._averaging and self._copies_state:
            self._add_own_weights(packed["state"])
        state_dict = self._pack(packed, self._save_extras())
        if _compat.is_loading_full_state():
            torch_format.widen(state_dict, self._counterpart, self._transport.world_size)
        return state_dict

    def load_state_dict(self, state_dict: dict[str, Any]) -> None:
        """Resume. All ranks must call it, each with the state that it saved.

        If the states do not belong together, as when every rank is given rank 0's, training goes on
        from rank 0's weights with the given momentum and zero duals, and a warning says so. A
        pairwise optimizer also takes the state of its counterpart in ``torch.optim``.
        """
        with self._collective("load_state_dict()"):
            self._load(state_dict, portable_only=False)

    # Shared by the families.

    def _collective(self, call: str) -> AbstractContextManager[None]:
        """Begin a call that all ranks must make."""
        self.synchronize()
        return self._comm.collective(call)

    @property
    def _job(self) -> levels.Job:
        return levels.Job(self._transport, self._all_params)

    def _draw_run_id(self) -> None:
        job = self._job
        self._run_id: tuple[str, int] = job.gather(secrets.token_hex(8))[0], job.slots

    def _add_own_weights(self, state: dict[int, dict[str, Any]]) -> None:
        """Inside ``averaged()``, the weights that the caller saves are the mean."""
        for index, param in enumerate(self._all_params):
            own = averaging.own_value(param)
            if index in state and own is not None:
                state[index] = {**state[index], "own_weights": own}

    def _rescue_state(self) -> dict[str, Any]:
        """The part that a restart can use, however the last step ended. It waits for no one."""
        packed = super().state_dict()
        packed["state"] = {index: self._portable(each) for index, each in packed["state"].items()}
        return self._pack(packed, None)

    def _portable(self, entry: dict[str, Any]) -> dict[str, Any]:
        return {name: entry[name] for name in entry if name in ("joined", *self._portable_state)}

    def _identity(self) -> dict[str, Any]:
        return {"method": self._method, "network": self._network(), "rank": self._transport.rank}

    def _pack(self, packed: dict[str, Any], extras: dict[str, Any] | None) -> dict[str, Any]:
        progress = {"step": self._steps, "bytes_sent": self.stats.bytes_sent}
        record = {**self._identity(), **progress, "extras": extras}
        if self._steps_before_reset:
            record["steps_before_reset"] = self._steps_before_reset
        groups = self.param_groups
        return serialization.pack(packed, groups, self._own_point, record, self._copies_state)

    def _own_point(self, param: Tensor) -> Tensor:
        point = self._iterates.point(param)
        own = averaging.own_value(param) if point is param else None
        return point if own is None else own

    def _unpack(self, state_dict: dict[str, Any]) -> tuple[dict[str, Any], dict[str, Any], State]:
        """``state_dict`` in our format, its record, and its state. Raises if it does not fit."""
        if torch_format.is_foreign(state_dict):
            record = {**self._identity(), "extras": None}
            state_dict = torch_format.from_torch(state_dict, self._counterpart, self._fixed, record)
        groups = self.param_groups
        rank = self._transport.rank
        return state_dict, *serialization.unpack(state_dict, groups, self._method, rank)

    @ambient.neutral()
    def _load(self, state_dict: dict[str, Any], portable_only: bool) -> None:
        """With ``portable_only``, the state may be from any rank of any network."""
        pre_hooks, post_hooks = _compat.load_hooks(self)
        for hook in pre_hooks:
            state_dict = hook(self, state_dict) or state_dict
        with collectives.raise_on_all_ranks(self._transport):
            state_dict = torch_format.unwiden(state_dict, self._counterpart)
            state_dict, record, state = self._unpack(state_dict)
        if self._has_identical_ranks:
            record = {**record, **self._identity()}
        step, why_inexact = serialization.compare_ranks(self._transport, record, self._network())
        is_exact = not (why_inexact or portable_only)
        falls_back = bool(why_inexact) and not portable_only
        if not is_exact:
            state = {param: self._portable(entry) for param, entry in state.items()}
        self.train()
        serialization.load_settings(state_dict, self.param_groups, self._kept_settings)
        self._steps = step
        self.stats.bytes_sent = record["bytes_sent"]
        self._steps_before_reset = record.get("steps_before_reset", 0)
        for param, entry in state.items():
            if "own_weights" in entry:
                local(param).copy_(entry.pop("own_weights"))
        self.state = defaultdict(dict, state)
        self._iterates.restore_points(self.state)
        if falls_back:
            averaging.share_weights(self._transport, self.param_groups)
        self._loaded_extras = record["extras"] if is_exact else None
        self._lay_out(self._trainable_now())
        self._load_extras(self._loaded_extras)
        self._draw_run_id()
        for post_hook in post_hooks:
            post_hook(self)
        if falls_back and self._transport.rank == 0:
            warnings.warn(
                f"cannot resume exactly, since {why_inexact}. Going on at step {self._steps} from "
                "rank 0's weights. The settings and any momentum and moments are kept; the duals "
                "start from zero",
                PdoptWarning,
                stacklevel=4,
            )
