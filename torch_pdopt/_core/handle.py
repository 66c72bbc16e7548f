"""The one way in which checkpoints and integrations reach an optimizer."""

from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, contextmanager
from typing import Any

from torch import Tensor, nn

from torch_pdopt._core.base import mean_model
from torch_pdopt._core.base.optimizer import DecentralizedOptimizer
from torch_pdopt._core.ranks import averaging
from torch_pdopt._core.ranks.levels import Job
from torch_pdopt._core.state import serialization
from torch_pdopt._exchange import calls
from torch_pdopt._transport import PeerError


def unwrap(optimizer: Any) -> Any:
    """Accelerate and Lightning wrap an optimizer."""
    return getattr(optimizer, "optimizer", optimizer)


class OptimizerHandle:
    """What those need beyond the public methods. It has no state of its own."""

    is_replicated = False
    talks_to_neighbors = True

    def __init__(self, optimizer: DecentralizedOptimizer) -> None:
        self.optimizer = optimizer

    @classmethod
    def of(cls, optimizer: Any) -> "OptimizerHandle | None":
        """``None`` unless the optimizer is one of this library's."""
        optimizer = unwrap(optimizer)
        return cls(optimizer) if isinstance(optimizer, DecentralizedOptimizer) else None

    @classmethod
    def live(cls) -> "list[OptimizerHandle]":
        return list(map(cls, DecentralizedOptimizer._live))

    @property
    def has_identical_ranks(self) -> bool:
        return self.optimizer._has_identical_ranks

    @property
    def job(self) -> Job:
        return self.optimizer._job

    @property
    def steps(self) -> int:
        """Those of the whole run, even if the state was cleared on the way."""
        return self.optimizer._steps_before_reset + self.optimizer._steps

    @property
    def shared_params(self) -> list[Tensor]:
        return self.optimizer._shared_params

    @property
    def regularised(self) -> averaging.Regularised:
        return mean_model.regularised(self.optimizer, (), self.shared_params)

    @property
    def local_params(self) -> set[Tensor]:
        return self.optimizer._local_params

    @property
    def portable_state(self) -> tuple[str, ...]:
        return self.optimizer._portable_state

    @property
    def is_whole(self) -> bool:
        return self.optimizer._comm.is_state_whole

    def run_id(self, job: Job | None = None) -> str:
        """Keeps this attempt's files from being mixed with another's."""
        # The model may have been wrapped in DDP after the constructor.
        if job is not None and job.slots != self.optimizer._run_id[1] and self.is_whole:
            self.optimizer._draw_run_id()
        return self.optimizer._run_id[0]

    def count_from(self, steps: int) -> None:
        """``torch.optim.SGD`` counts no steps, but the next save must be newer than its file."""
        self.optimizer._steps_before_reset = max(steps - self.optimizer._steps, 0)

    def give_up(self, error: PeerError) -> None:
        """The other ranks are lost, so wait for none of them again."""
        self.optimizer._comm.queues.failure = self.optimizer._comm.queues.failure or error
        self.optimizer._transport.publish_error(f"rank {self.optimizer._transport.rank}: {error}")

    @contextmanager
    def before_each_step(self, check: Callable[[], None]) -> Iterator[None]:
        """Have ``check`` run, and perhaps raise, before a step has changed anything."""
        before = self.optimizer._before_step
        self.optimizer._before_step = check
        try:
            yield
        finally:
            self.optimizer._before_step = before

    def collective(self, call: str) -> AbstractContextManager[None]:
        """Begin a call that all ranks must make."""
        return self.optimizer._collective(call)

    def attach(self, model: nn.Module) -> None:
        """Start from rank 0's weights as they are now; it may have loaded some meanwhile."""
        optimizer = self.optimizer
        optimizer._watch(model)
        if optimizer._sync_init and not self.steps:
            with self.collective(calls.FRAMEWORK):
                averaging.share_weights(optimizer._transport, optimizer.param_groups)

    @contextmanager
    def without_copies(self) -> Iterator[None]:
        """Have ``state_dict`` copy nothing, for a caller that writes it out at once."""
        before = self.optimizer._copies_state
        self.optimizer._copies_state = False
        try:
            yield
        finally:
            self.optimizer._copies_state = before

    def rescue_state(self) -> dict[str, Any]:
        """The part that a restart can use, however the last step ended. It waits for no one."""
        with self.without_copies():
            return self.optimizer._rescue_state()

    def require_fit(self, state_dict: dict[str, Any]) -> None:
        self.optimizer._unpack(state_dict)

    def network_changes(self, state_dict: dict[str, Any]) -> list[str]:
        """How the network differs from the one that the state was saved in."""
        _, record, _ = self.optimizer._unpack(state_dict)
        return serialization.changes(record, self.optimizer._network())

    def restart_from(self, state_dict: dict[str, Any]) -> None:
        """Load the portable part of a state from any rank of any network. All ranks must."""
        self.optimizer._load(state_dict, portable_only=True)
