"""Lets the checkpoint code treat an optimizer of ``torch.optim`` like one of this library's."""

from collections import defaultdict
from contextlib import AbstractContextManager, nullcontext, suppress
from typing import Any

from torch import Tensor
from torch.optim import Optimizer

from torch_pdopt._core.handle import OptimizerHandle, unwrap
from torch_pdopt._core.ranks.levels import Job
from torch_pdopt._core.state import serialization
from torch_pdopt._exchange import calls
from torch_pdopt._exchange.neighbors import Neighbors
from torch_pdopt._transport import connect


class PlainHandle:
    """The part of ``OptimizerHandle`` that saving and loading use.

    Under DDP all ranks hold the same state, so any rank's file resumes it exactly. A user's own
    method has a state for each rank, and restarts from their mean.
    """

    is_whole = is_replicated = True
    has_identical_ranks = False  # Only its files can tell.
    local_params: frozenset[Tensor] = frozenset()
    portable_state = ()

    def __init__(self, optimizer: Optimizer, extra: dict[str, Any]) -> None:
        self.optimizer = optimizer
        self.job = Job(connect(), [])
        self._extra = extra
        attributes = vars(optimizer).values()
        self.talks_to_neighbors = any(isinstance(each, Neighbors) for each in attributes)

    @property
    def steps(self) -> int:
        if "step" not in self._extra:
            raise TypeError(f"{type(self.optimizer).__name__} does not count its steps; pass step=")
        return self._extra["step"]

    def run_id(self, job: Job) -> str:
        return ""

    def count_from(self, steps: int) -> None:
        """The caller counts them."""

    def collective(self, call: str) -> AbstractContextManager[None]:
        return calls.collective(self.job.transport, call)

    def without_copies(self) -> AbstractContextManager[None]:
        return nullcontext()

    def rescue_state(self) -> dict[str, Any]:
        return self.optimizer.state_dict()

    def require_fit(self, state_dict: dict[str, Any]) -> None:
        if serialization.KEY in state_dict["param_groups"][0]:
            raise ValueError(
                f"it is for a torch_pdopt optimizer, not {type(self.optimizer).__name__}; load it "
                "into that one, and convert it with its torch_state_dict()"
            )
        saved, live = (
            [len(group["params"]) for group in groups]
            for groups in (state_dict["param_groups"], self.optimizer.param_groups)
        )
        if saved != live:
            raise ValueError(f"its parameter groups have the sizes {saved}, and not {live}")
        if lacking := self._settings_lacking_in(state_dict["param_groups"][0]):
            raise ValueError(
                f"it was saved by another optimizer than {type(self.optimizer).__name__}, which "
                f"needs the setting {min(lacking)!r}"
            )

    def _settings_lacking_in(self, group: dict[str, Any]) -> set[str]:
        """An optimizer may fill in the settings that its older versions lacked."""
        trial = object.__new__(type(self.optimizer))
        filled = {**group, "params": []}
        blank = {"defaults": {}, "state": defaultdict(dict), "param_groups": [filled]}
        with suppress(KeyError, AttributeError):
            trial.__setstate__({**vars(self.optimizer), **blank})
        return self.optimizer.defaults.keys() - filled.keys() - {"differentiable"}

    def network_changes(self, state_dict: dict[str, Any]) -> list[str]:
        return []

    def restart_from(self, state_dict: dict[str, Any]) -> None:
        self.optimizer.load_state_dict(state_dict)


Handle = OptimizerHandle | PlainHandle


def handle_of(optimizer: Optimizer, extra: dict[str, Any]) -> Handle:
    """``extra`` are the user's keywords for a save."""
    return OptimizerHandle.of(optimizer) or PlainHandle(unwrap(optimizer), extra)
