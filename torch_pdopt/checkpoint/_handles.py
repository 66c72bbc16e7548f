"""Lets the checkpoint code treat an optimizer of ``torch.optim`` like one of this library's."""

from contextlib import AbstractContextManager, nullcontext
from typing import Any

from torch import Tensor
from torch.optim import Optimizer

from torch_pdopt._core.handle import OptimizerHandle, unwrap
from torch_pdopt._core.ranks.levels import Job
from torch_pdopt._core.state import serialization
from torch_pdopt._exchange import calls
from torch_pdopt._transport import connect


class PlainHandle:
    """The part of ``OptimizerHandle`` that saving and loading use.

    All ranks of such an optimizer hold the same state, so any rank's file resumes it exactly.
    """

    is_whole = is_replicated = True
    local_params: frozenset[Tensor] = frozenset()
    portable_state = ()

    def __init__(self, optimizer: Optimizer, extra: dict[str, Any]) -> None:
        self.optimizer = optimizer
        self.job = Job(connect(), [])
        self._extra = extra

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

    def network_changes(self, state_dict: dict[str, Any]) -> list[str]:
        return []

    def restart_from(self, state_dict: dict[str, Any]) -> None:
        self.optimizer.load_state_dict(state_dict)


Handle = OptimizerHandle | PlainHandle


def handle_of(optimizer: Optimizer, extra: dict[str, Any]) -> Handle:
    """``extra`` are the user's keywords for a save."""
    return OptimizerHandle.of(optimizer) or PlainHandle(unwrap(optimizer), extra)
