"""Many ranks in one process: threads that take turns, and the transport between them."""

import copy
import threading
from collections import defaultdict, deque
from collections.abc import Callable, Sequence
from typing import Any, TypeVar

import torch
from torch import Tensor

from torch_pdopt import _compat, _rng
from torch_pdopt._transport.base import (
    REMEMBERED_OPTIMIZERS,
    Message,
    PeerError,
    PeerQueues,
    Transfer,
    TransferError,
    Transport,
)

Result = TypeVar("Result")
_local = threading.local()


def current_agent() -> tuple["World", int] | None:
    return getattr(_local, "agent", None)


class _Cancelled(BaseException):
    """Unwinds a rank after another has failed."""


class World:
    """Runs one rank at a time, and passes the turn on whenever that rank must wait."""

    def __init__(self, size: int) -> None:
        self.size = size
        self.recent_queues: list[deque[PeerQueues]] = [
            deque(maxlen=REMEMBERED_OPTIMIZERS) for _ in range(size)
        ]
        self.errors = [""] * size
        self.unmatched: dict[tuple[Any, ...], deque[_Operation]] = defaultdict(deque)
        self._gathers: dict[int, dict[int, Any]] = defaultdict(dict)
        self._gathers_entered = [0] * size
        self._turns = [threading.Semaphore(0) for _ in range(size)]
        # For each rank that is still running: the ranks that it is waiting for.
        self._awaited: dict[int, Callable[[], list[int]]] = dict.fromkeys(range(size), list)
        self._failure: BaseException | None = None

    def run(self, fn: Callable[[int], Result]) -> list[Result]:
        results: dict[int, Result] = {}
        if torch.cuda.is_available():  # Its generator must exist for each rank to get a copy.
            torch.cuda.init()
        else:
            _compat.keep_device_guard_in_this_thread()
        random_state = _rng.snapshot()
        threads = torch.get_num_threads()

        def agent(rank: int) -> None:
            _local.agent = (self, rank)
            self._turns[rank].acquire()
            try:
                if self._failure is None:
                    torch.set_num_threads(threads)
                    _rng.restore(random_state)
                    # A GPU has one thread for all backward passes, where a hook must not wait.
                    with torch.autograd.set_multithreading_enabled(False):
                        results[rank] = fn(rank)
            except BaseException as error:
                if self._failure is None:
                    error.add_note(f"(raised by simulated rank {rank})")
                    self._failure = error
            del self._awaited[rank]
            self._pass_turn(rank)

        agents = [threading.Thread(target=agent, args=(r,), daemon=True) for r in range(self.size)]
        for thread in agents:
            thread.start()
        self._turns[0].release()
        try:
            for thread in agents:
                thread.join()
        except KeyboardInterrupt as interrupt:
            self._failure = interrupt
            for thread in agents:
                thread.join()
        _rng.restore(random_state)
        if self._failure is not None:
            raise self._failure
        return [results[rank] for rank in range(self.size)]

    def _pass_turn(self, rank: int) -> None:
        order = [r for r in (*range(rank + 1, self.size), *range(rank + 1)) if r in self._awaited]
        if not order:
            return
        following = next((r for r in order if not self._awaited[r]()), None)
        if following is None:  # a deadlock; wake first whoever waits for a finished rank
            following = max(order, key=lambda r: not set(self._awaited[r]()) <= set(order))
        self._turns[following].release()

    def wait(self, rank: int, awaited: Callable[[], list[int]]) -> None:
        """Let the others run until ``awaited()`` is empty; raise if it never can be."""
        if self._failure is None and awaited():
            random_state = _rng.snapshot()
            self._awaited[rank] = awaited
            self._pass_turn(rank)
            self._turns[rank].acquire()
            self._awaited[rank] = list
            _rng.restore(random_state)
        if self._failure is not None:
            raise _Cancelled
        if peers := awaited():
            finished = [peer for peer in peers if peer not in self._awaited]
            raise TransferError(finished or peers, "it has finished" if finished else "a deadlock")

    def all_gather(self, rank: int, value: Any) -> list[Any]:
        """Everyone's ``value``. The caller must not change its own afterwards."""
        number = self._gathers_entered[rank]
        self._gathers_entered[rank] += 1
        values = self._gathers[number]
        values[rank] = value
        if len(values) == self.size:
            del self._gathers[number]
        try:
            self.wait(rank, lambda: [r for r in range(self.size) if r not in values])
        except TransferError as failure:
            absent = failure.peers[0]
            raise PeerError(
                f"rank {rank} waits for rank {absent} in a call that all ranks must make "
                f"({self.errors[absent] or failure}). Did they take different numbers of steps?"
            ) from None
        return [values[r] for r in range(self.size)]


class _Operation:
    def __init__(self, message: Message) -> None:
        self.peer, self.tensor = message
        self.done = False


class _Batch(Transfer):
    def __init__(self, world: World, rank: int, operations: list[_Operation]) -> None:
        self._world = world
        self._rank = rank
        self._operations = operations

    def wait(self) -> None:
        self._world.wait(
            self._rank, lambda: sorted({o.peer for o in self._operations if not o.done})
        )


class InProcessTransport(Transport):
    """As on gloo, a message is read only when its receive is posted, and sizes must agree."""

    untagged_device = torch.device("cpu")  # A simulation makes the checks that a GPU job makes.

    def __init__(self, world: World, rank: int, timeout: float) -> None:
        self._world = world
        self.recent_queues = world.recent_queues[rank]
        self.rank = rank
        self.world_size = world.size
        self.timeout = timeout

    def post(self, sends: Sequence[Message], receives: Sequence[Message]) -> Transfer:
        operations = [self._match(message, sending=True) for message in sends]
        operations += [self._match(message, sending=False) for message in receives]
        return _Batch(self._world, self.rank, operations)

    def _match(self, message: Message, sending: bool) -> _Operation:
        mine = _Operation(message)
        waiting = self._world.unmatched[mine.peer, self.rank, self.stream, not sending]
        if not waiting:
            self._world.unmatched[self.rank, mine.peer, self.stream, sending].append(mine)
            return mine
        theirs = waiting.popleft()
        source, target = (mine.tensor, theirs.tensor) if sending else (theirs.tensor, mine.tensor)
        if source.nbytes != target.nbytes:
            raise PeerError(
                f"rank {self.rank} and rank {mine.peer} are out of step: a message of "
                f"{source.nbytes} bytes met a buffer of {target.nbytes}"
            )
        target.copy_(source.view(target.dtype))
        mine.done = theirs.done = True
        return mine

    def gather_bytes(self, data: bytes) -> list[bytes]:
        return self._world.all_gather(self.rank, data)

    def gather_objects(self, value: Any) -> list[Any]:
        return self._world.all_gather(self.rank, copy.deepcopy(value))

    def _collect_at_root(self, tensor: Tensor, add: bool) -> None:
        tensors = self._world.all_gather(self.rank, tensor)
        if self.rank == 0:
            if add:
                for other in tensors[1:]:
                    tensor.add_(other.to(tensor.device))
            for other in tensors[1:]:
                other.copy_(tensor)
        self._world.all_gather(self.rank, None)

    def sum_(self, tensor: Tensor) -> None:
        self._collect_at_root(tensor, add=True)

    def broadcast_(self, tensor: Tensor) -> None:
        self._collect_at_root(tensor, add=False)

    def publish_error(self, text: str) -> None:
        self._world.errors[self.rank] = text

    def read_error(self, peer: int) -> str:
        return self._world.errors[peer]


def simulate(fn: Callable[[int], Result], world_size: int) -> list[Result]:
    """Call ``fn(rank)`` once per rank, all in this process, and return the results by rank.

    Optimizers built inside ``fn`` connect to each other as they would under ``torchrun``. One
    rank runs at a time, with its own torch random state (at first a copy of the caller's), so a
    run repeats exactly. The first exception, or a deadlock, is raised here at once.

    Python's and NumPy's global generators are shared between the ranks, like any global.
    """
    if not isinstance(world_size, int) or world_size < 1:
        raise ValueError(f"world_size must be a positive integer, got {world_size!r}")
    return World(world_size).run(fn)
