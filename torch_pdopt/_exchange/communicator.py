"""What every kind of exchange sends through."""

import math
import numbers
import time
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import AbstractContextManager, contextmanager
from dataclasses import dataclass, field
from datetime import timedelta

from torch_pdopt._device import DeferredChecks
from torch_pdopt._exchange import calls, collectives
from torch_pdopt._exchange.links import PeerSchedule
from torch_pdopt._plain import plain_number
from torch_pdopt._profiling import span
from torch_pdopt._transport import Message, PeerError, Transfer, Transport
from torch_pdopt._transport.base import PeerQueues, TransferError

_START_UP_SECONDS = 60.0  # Ranks reach a constructor much further apart than they reach a step.


def _in_seconds(timeout: float | timedelta) -> float:
    seconds = timeout.total_seconds() if isinstance(timeout, timedelta) else plain_number(timeout)
    if not isinstance(seconds, numbers.Real):
        raise TypeError(f"timeout must be a number of seconds or a timedelta, got {timeout!r}")
    if not 0 < float(seconds) < math.inf:
        raise ValueError(f"timeout must be positive and finite, got {timeout}")
    return float(seconds)


@dataclass
class Stats:
    """This rank's traffic since training began, collectives such as ``averaged`` excluded."""

    bytes_sent: int = 0
    wait_seconds: float = 0.0
    """Time that the host spent blocked on other ranks, in this process.

    Over NCCL only the GPU waits for a transfer, and that time is not counted.
    """
    failed_directions: int = field(default=0, repr=False)
    """Those that ``skip_failures=True`` has left out, in this process."""


class Communicator:
    """A transport that counts its traffic and explains its failures.

    Attributes:
        in_use: whether a step is changing the state just now.
        deferred: the checks whose values a GPU has yet to deliver.
    """

    def __init__(self, transport: Transport, stats: Stats) -> None:
        self.transport = transport
        self._stats = stats
        self.in_use = False
        self.step_is_open = False  # A backward pass has begun a step, which step() will end.
        self.queues = PeerQueues()
        self.stamp_checks = DeferredChecks(transport.timeout)

    @contextmanager
    def opening(
        self, timeout: float | timedelta | None, check: Callable[[], Mapping[str, str]]
    ) -> Iterator[None]:
        """Connect to the other ranks, or raise on all of them.

        ``check`` raises if this rank's arguments are bad, and returns what the ranks must have in
        common. The block is the rest of the start-up, and ``timeout`` applies only after it.
        """
        transport = self.transport
        with collectives.raise_on_all_ranks(transport):
            seconds = _in_seconds(transport.timeout if timeout is None else timeout)
            transport.timeout = max(seconds, _START_UP_SECONDS)
            self.deferred = DeferredChecks(seconds)
            facts = check()
        collectives.require_agreement(transport, facts)
        collectives.open_stream(transport)
        self.queues.stream = transport.stream
        yield
        transport.timeout = seconds

    def meet(self, peers: Sequence[int], schedule: PeerSchedule) -> None:
        """From now on, a call of all ranks first makes sure that ``peers`` are not in a step."""
        self.queues.peers = peers
        self.transport.recent_queues.append(self.queues)
        schedule.prepare(self.transport, 1, self.collective)

    def collective(self, call: str) -> AbstractContextManager[None]:
        """Begin a call that all ranks must make."""
        return calls.collective(self.transport, call, self.queues)

    @property
    def is_state_whole(self) -> bool:
        """False in the middle of a step, and after a failure there or in another rank."""
        return self.queues.failure is None and not self.in_use and not self.step_is_open

    def post(
        self, sends: Sequence[Message], receives: Sequence[Message], with_all: bool = False
    ) -> Transfer | None:
        """``with_all`` says that this is one hop of all ranks; see ``Transport.post_all``."""
        for message in sends:
            self._stats.bytes_sent += message.tensor.nbytes
        post = self.transport.post_all if with_all else self.transport.post
        return post(sends, receives) if sends or receives else None

    def wait(self, transfer: Transfer | None, step: int) -> None:
        if transfer is None:
            return
        started = time.perf_counter()
        try:
            with span("wait"):
                transfer.wait()
        except TransferError as failure:
            raise self.transport.explain(failure, step) from failure.__cause__
        finally:
            self._stats.wait_seconds += time.perf_counter() - started

    @contextmanager
    def updating(self, step: int) -> Iterator[None]:
        """If the block fails, the state is half written: refuse to step on it or to save it."""
        was_in_use = self.in_use
        self.in_use = True
        try:
            yield
        except BaseException as error:
            cut_short = RuntimeError(
                f"step {step} was cut short by {error!r}, which left the optimizer's state half "
                "updated; build a new optimizer and resume from the last checkpoint"
            )
            self.queues.failure = error if isinstance(error, PeerError) else cut_short
            raise
        finally:
            self.in_use = was_in_use

    def require_whole_state(self) -> None:
        if self.queues.failure is not None:
            raise self.queues.failure
