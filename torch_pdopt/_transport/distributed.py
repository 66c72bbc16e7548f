"""The transport over ``torch.distributed``."""

import atexit
import contextlib
import os
import sys
import threading
import time
import weakref
from collections import deque
from collections.abc import Callable, Iterator, Sequence
from datetime import timedelta
from functools import partial
from typing import Any

import torch
import torch.distributed as dist
from torch import Tensor

from torch_pdopt import _compat
from torch_pdopt._transport.base import (
    REMEMBERED_OPTIMIZERS,
    Message,
    PeerError,
    PeerQueues,
    Transfer,
    TransferError,
    Transport,
)
from torch_pdopt._transport.waiting import interruptibly

_FIRST_TAG = 0x7D00  # clear of the small tags that users pick
_STORE_TIMEOUT = 1.0  # seconds that a failing rank may spend on the store
_TIMEOUT_AFTER_FAILURE = 5.0

_failed: set[int] = set()
"""The tags of the transports whose last step or collective went wrong."""

_queues_by_group: weakref.WeakKeyDictionary[Any, deque[PeerQueues]] = weakref.WeakKeyDictionary()
"""By process group."""

_model_devices: weakref.WeakKeyDictionary[Any, torch.device] = weakref.WeakKeyDictionary()
"""NCCL would open a second communicator for the current device, if the model is on another."""

_aliases: weakref.WeakValueDictionary[int, Tensor] = weakref.WeakValueDictionary()


def _tracked_alias(tensor: Tensor) -> Tensor:
    """An alias for a collective to use, which dies when the backend lets go of it."""
    alias = tensor.detach()
    if alias.is_cpu:
        _aliases[id(alias)] = alias
    return alias


@atexit.register
def _await_aliases() -> None:
    """A gloo thread frees them after ``wait`` returns, and aborts if Python is exiting."""
    deadline = time.monotonic() + 2
    while _aliases and time.monotonic() < deadline:
        time.sleep(0.001)


class _InFlight:
    """What a transport has in flight. It outlives the transport, so that this can be finished."""

    def __init__(self) -> None:
        self.batches: list[_Batch] = []
        self._owner = os.getpid()

    def drain(self) -> None:
        """Finish what was posted: dropping a send would break the neighbour that awaits it."""
        if os.getpid() != self._owner:  # a forked data-loader worker
            return
        failed = crashing()
        deadline = time.monotonic() + _TIMEOUT_AFTER_FAILURE
        with contextlib.suppress(TransferError):
            while self.batches:
                if failed:
                    self.batches[0].timeout = deadline - time.monotonic()
                self.batches[0].wait()


def crashing() -> bool:
    """Whether an exception is ending this process, or a transport has reported a failure."""
    uncaught = hasattr(sys, "last_value") and not hasattr(sys, "ps1")
    return uncaught or bool(_failed)


def longest_timeout() -> float:
    """The longest that any live transport would wait; without one, what the job's group would."""
    return max(transport.timeout for transport in [*_TRANSPORTS] or [DistributedTransport(None)])


def drain_all() -> None:
    for transport in list(_TRANSPORTS):
        transport._in_flight.drain()


class _Batch(Transfer):
    def __init__(self, in_flight: list["_Batch"], timeout: float) -> None:
        self.works: list[tuple[list[int], Any, bool]] = []  # peers, handle, whether it blocks
        self.staged: list[tuple[Tensor, Tensor]] = []  # device tensor, host copy
        self.failure: TransferError | None = None
        self.timeout = timeout
        self._in_flight = in_flight
        in_flight.append(self)

    def wait(self) -> None:
        if self not in self._in_flight:  # drained already; gloo would block on a second wait
            return
        self._in_flight.remove(self)
        if any(blocks for _, _, blocks in self.works):
            _wait_on_host(self._wait_for_works)
        else:
            self._wait_for_works()
        for tensor, host in self.staged:
            tensor.copy_(host)
        self.staged.clear()
        self.works.clear()

    def _wait_for_works(self) -> None:
        deadline = time.monotonic() + self.timeout
        for peers, work, blocks in self.works:
            try:
                if blocks:
                    work.wait(timedelta(seconds=max(deadline - time.monotonic(), 0.01)))
                else:
                    work.wait()  # NCCL: a timeout here would block the host
            except RuntimeError as error:
                timed_out = time.monotonic() >= deadline - 0.01
                reason = f"timed out after {self.timeout:g} s" if timed_out else _lost(error)
                raise TransferError(peers, reason) from error
        if self.failure is not None:
            raise self.failure


def _in_brief(error: Exception) -> str:
    """The backend's own words, on one line and without its C++ stack."""
    return " ".join(str(error).partition("\nException raised from")[0].split())


def _lost(error: Exception) -> str:
    return f"connection lost: {_in_brief(error)}"


def _wait_on_host(wait: Callable[[], Any]) -> None:
    try:
        interruptibly(wait)
    except (KeyboardInterrupt, SystemExit, PeerError):  # from a signal handler
        _failed.add(0)  # so that the exit does not wait for the same rank again
        raise


class DistributedTransport(Transport):
    """gloo or NCCL. A tensor on a device that the backend cannot reach is staged."""

    def __init__(self, group: "dist.ProcessGroup | None") -> None:
        if dist.get_rank(group) < 0:
            raise ValueError(f"rank {dist.get_rank()} is not a member of the given process_group")
        self._group: Any = group or dist.group.WORLD
        self.rank = dist.get_rank(group)
        self.world_size = dist.get_world_size(group)
        self.members = dist.get_process_group_ranks(self._group)
        config = str(dist.get_backend_config(group))
        self._backends = dict(entry.split(":") for entry in config.split(","))
        if "cpu" not in self._backends:
            current = torch.device("cuda", torch.cuda.current_device())
            self.control_device = _model_devices.get(self._group, current)
        self.timeout = _compat.timeout_of(self._backend(self.control_device.type)).total_seconds()
        self._nccl = self._backend("cuda") if self._backends.get("cuda") == "nccl" else None
        self.recent_queues = _queues_by_group.setdefault(
            self._group, deque(maxlen=REMEMBERED_OPTIMIZERS)
        )
        self._prepared: set[str] = set()
        self._in_flight = _InFlight()
        _TRANSPORTS.add(self)
        weakref.finalize(self, self._in_flight.drain)

    @property
    def _tag(self) -> int:
        return _FIRST_TAG + self.stream

    def use_device(self, device: torch.device | None) -> None:
        if device is not None and device.type == self.control_device.type:
            self.control_device = _model_devices[self._group] = device

    def _backend(self, device_type: str) -> Any:
        return _compat.backend_of(self._group, device_type)

    @contextlib.contextmanager
    def _watched(self) -> Iterator[None]:
        """NCCL's watchdog gives an operation the timeout that the group has when it is queued."""
        if self._nccl is None:
            yield
            return
        usual = _compat.timeout_of(self._nccl)
        _compat.set_timeout(self._nccl, timedelta(seconds=self.timeout))
        try:
            yield
        finally:
            _compat.set_timeout(self._nccl, usual)

    def prepare(self, device: torch.device, peers: Sequence[int]) -> None:
        """NCCL connects on first use, in a host call that its watchdog does not time."""
        for each in (self.control_device, device):
            if self._backends.get(each.type, "gloo") == "gloo" or each.type in self._prepared:
                continue
            self._prepared.add(each.type)
            if each.type != self.control_device.type:
                self.untagged_device = each
            self.sum_(torch.zeros(1, device=each))  # the first call on a group needs every rank
            if peers:
                sent, *heard = torch.zeros(1 + len(peers), 1, device=each)
                self.post([Message(p, sent) for p in peers], [*map(Message, peers, heard)]).wait()

    def _wire_device(self, tensor: Tensor) -> torch.device:
        """Where ``tensor`` must be to travel. gloo sends and receives on the CPU only."""
        backend = self._backends.get(tensor.device.type)
        reachable = backend is not None and (backend != "gloo" or tensor.device.type == "cpu")
        return tensor.device if reachable else self.control_device

    def can_receive_ahead(self, tensor: Tensor) -> bool:
        return self._backends[self._wire_device(tensor).type] == "gloo"

    def _stage(self, tensor: Tensor) -> Tensor:
        """It lives as long as its batch. torch's allocator of pinned memory reuses it then."""
        return torch.empty_like(tensor, device=self._wire_device(tensor), pin_memory=tensor.is_cuda)

    def post(self, sends: Sequence[Message], receives: Sequence[Message]) -> Transfer:
        batch = _Batch(self._in_flight.batches, self.timeout)
        by_device: dict[torch.device, list[tuple[Message, bool]]] = {}
        staged_sends: dict[tuple[int, int], Tensor] = {}
        for sending, messages in ((True, sends), (False, receives)):
            for peer, tensor in messages:
                wire = tensor = tensor.view(torch.uint8)  # NCCL lacks some dtypes
                is_reachable = self._wire_device(tensor) == tensor.device
                if not is_reachable and sending:
                    key = tensor.data_ptr(), tensor.numel()  # One copy serves all the peers.
                    if key not in staged_sends:
                        staged_sends[key] = self._stage(tensor).copy_(tensor)
                    wire = staged_sends[key]
                elif not is_reachable:
                    wire = self._stage(tensor)
                    batch.staged.append((tensor, wire))
                by_device.setdefault(wire.device, []).append((Message(peer, wire), sending))
        for device, operations in by_device.items():
            gloo = self._backends[device.type] == "gloo"
            (self._post_each if gloo else self._post_together)(operations, batch)
        return batch

    def post_all(self, sends: Sequence[Message], receives: Sequence[Message]) -> Transfer:
        """On NCCL it is one collective, however many ranks there are."""
        like = next(iter((*sends, *receives))).tensor
        if self._backends.get(like.device.type) != "nccl":
            return self.post(sends, receives)
        nothing = like.new_empty(0, dtype=torch.uint8)
        inputs, outputs = (
            [by_peer.get(peer, nothing).view(torch.uint8) for peer in range(self.world_size)]
            for by_peer in (dict(sends), dict(receives))
        )
        with self._watched():
            work = dist.all_to_all(outputs, inputs, self._group, async_op=True)
        batch = _Batch(self._in_flight.batches, self.timeout)
        batch.works.append((sorted({peer for peer, _ in (*sends, *receives)}), work, False))
        return batch

    def _post_together(self, operations: list[tuple[Message, bool]], batch: _Batch) -> None:
        start = partial(dist.P2POp, group=self._group, tag=self._tag)
        batched = [
            start(dist.isend if sending else dist.irecv, tensor, group_peer=peer)
            for (peer, tensor), sending in operations
        ]
        with self._watched():
            works = dist.batch_isend_irecv(batched)
        peers = sorted({message.peer for message, _ in operations})
        batch.works += [(peers, work, False) for work in works]

    def _post_each(self, operations: list[tuple[Message, bool]], batch: _Batch) -> None:
        """Post one by one, so that a broken connection is known by its rank.

        Receives go first: gloo's notice that one is ready would otherwise queue behind this
        rank's own payload, and the two directions of a link would take turns.
        """
        for (peer, tensor), sending in sorted(operations, key=lambda operation: operation[1]):
            start = self._group.send if sending else self._group.recv
            try:
                work = start([tensor], peer, self._tag)
            except RuntimeError as error:
                batch.failure = TransferError([peer], _lost(error))
            else:
                batch.works.append(([peer], work, True))

    def _collective(self, run: Callable[..., Any], options: Any, *tensors: Any) -> None:
        options.timeout = timedelta(seconds=self.timeout)
        deadline = time.monotonic() + self.timeout
        try:
            with self._watched():
                work = run(*tensors, options)
            if tensors[-1][0].is_cpu:
                _wait_on_host(work.wait)
            else:
                work.wait()  # this orders the calling thread's stream
        except RuntimeError as error:
            _failed.add(self._tag)
            if time.monotonic() < deadline - 0.01:
                raise PeerError(
                    f"rank {self.rank} could not reach the others: {_in_brief(error)}"
                ) from error
            raise PeerError(
                f"rank {self.rank} waited in vain for the others (timeout {self.timeout:g} s). One "
                "has died, stalled or taken a different number of steps, or only some ranks made "
                "a call that all must make: the constructor, averaged(), consensus_error(), "
                "add_param_group(), load_state_dict() or load_checkpoint()"
            ) from error

    @torch.inference_mode(False)  # gloo fills the results from a thread that is outside that mode
    def _gather_tensor(self, tensor: Tensor) -> list[Tensor]:
        tensor = tensor.to(self.control_device)
        gathered = [torch.empty_like(tensor) for _ in range(self.world_size)]
        self._collective(
            self._group.allgather,
            _compat.AllgatherOptions(),
            [list(map(_tracked_alias, gathered))],
            [_tracked_alias(tensor)],
        )
        return [part.cpu() for part in gathered]

    def gather_bytes(self, data: bytes) -> list[bytes]:
        # dist.all_gather_object has no timeout of its own, and unpickles.
        sizes = list(map(int, self._gather_tensor(torch.tensor([len(data)], device="cpu"))))
        padded = torch.frombuffer(bytearray(data.ljust(max(sizes))), dtype=torch.uint8)
        parts = zip(self._gather_tensor(padded), sizes, strict=True)
        return [part[:size].numpy().tobytes() for part, size in parts]

    def _in_place(self, run: Callable[..., Any], options: Any, tensor: Tensor) -> None:
        wire = tensor.to(self._wire_device(tensor))
        self._collective(run, options, [_tracked_alias(wire)])
        if wire is not tensor:
            tensor.copy_(wire)

    def sum_(self, tensor: Tensor) -> None:
        self._in_place(self._group.allreduce, dist.AllreduceOptions(), tensor)

    def broadcast_(self, tensor: Tensor) -> None:
        options = dist.BroadcastOptions()
        options.rootRank = 0
        self._in_place(self._group.broadcast, options, tensor)

    def _with_store(self, action: Callable[[Any], str | None]) -> str:
        """Best effort, and bounded: the store may live in the very process that has stopped."""
        result = [""]

        def run() -> None:
            with contextlib.suppress(RuntimeError):
                result.append(action(self._group.get_group_store()) or "")

        thread = threading.Thread(target=run, daemon=True)
        thread.start()
        thread.join(_STORE_TIMEOUT)
        return result[-1]

    def publish_error(self, text: str) -> None:
        (_failed.add if text else _failed.discard)(self._tag)
        self._with_store(lambda store: store.set(f"pdopt-note-{self.rank}", text))

    def read_error(self, peer: int) -> str:
        def poll(store: Any) -> str | None:
            # A rank that times out drops its connections just before it leaves its note.
            key = f"pdopt-note-{peer}"
            deadline = time.monotonic() + _STORE_TIMEOUT / 2
            while time.monotonic() < deadline:
                if store.check([key]):
                    return store.get(key).decode()
                time.sleep(0.05)
            return None

        return self._with_store(poll)


_TRANSPORTS: weakref.WeakSet[DistributedTransport] = weakref.WeakSet()
