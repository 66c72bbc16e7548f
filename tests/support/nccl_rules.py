"""In-process transports as strict as NCCL, alone and beside gloo.

There are no tags. Sizes must match. A batch has one handle, and starts only when the rank's earlier
batches are done; collectives queue behind them too. A buffer may not change while it is queued.
"""

from collections import defaultdict, deque

import torch

from torch_pdopt._exchange import calls
from torch_pdopt._transport.base import Transfer
from torch_pdopt._transport.in_process import InProcessTransport


class _QueuedBatch(Transfer):
    def __init__(self, transport, sends, receives):
        self.transport, self.sends, self.receives = transport, sends, receives
        self.as_posted = [message.tensor.view(torch.uint8).clone() for message in sends]
        self.operations = None
        self.waited = False

    def awaited(self):
        if self.operations is None:
            return sorted({message.peer for message in (*self.sends, *self.receives)})
        return sorted({operation.peer for operation in self.operations if not operation.done})

    def wait(self):
        assert not self.waited, "a handle was waited for twice"
        self.waited = True
        self.transport._world.wait(self.transport.rank, self.awaited)
        for message, as_posted in zip(self.sends, self.as_posted, strict=True):
            unchanged = torch.equal(message.tensor.view(torch.uint8), as_posted)
            assert unchanged, "a buffer was overwritten while being sent"


class NcclRulesTransport(InProcessTransport):
    untagged_device = None  # The headers have no tags either.

    @property
    def _queues(self):
        return vars(self._world).setdefault("queues", defaultdict(deque))

    def use_stream(self, stream):
        """NCCL has no tags."""

    def can_receive_ahead(self, tensor):
        return False

    def post(self, sends, receives):
        assert sends or receives, "an empty batch"
        for peer, tensor in (*sends, *receives):
            assert peer != self.rank
            assert tensor.is_contiguous()
        self._queues[self.rank].append(batch := _QueuedBatch(self, sends, receives))
        while any([self._advance(queue) for queue in self._queues.values()]):  # noqa: C419
            pass
        return batch

    @staticmethod
    def _advance(queue):
        if queue and (head := queue[0]).operations is None:
            started = InProcessTransport.post(head.transport, head.sends, head.receives)
            head.operations = started._operations
            return True
        return bool(queue and not queue[0].awaited() and queue.popleft())

    def _await_own_batches(self):
        queue = self._queues[self.rank]
        self._world.wait(self.rank, lambda: queue[0].awaited() if queue else [])

    def gather_bytes(self, data):
        self._await_own_batches()
        return super().gather_bytes(data)

    def gather_objects(self, value):
        self._await_own_batches()
        return super().gather_objects(value)

    def _collect_at_root(self, tensor, add):
        self._await_own_batches()
        super()._collect_at_root(tensor, add)


class MixedRulesTransport(InProcessTransport):
    """``"cpu:gloo,cuda:nccl"``. Headers and notices go by gloo, and all else by NCCL.

    The first use of NCCL blocks a rank until every rank has come to its own.
    """

    def __init__(self, *arguments):
        super().__init__(*arguments)
        self._nccl = NcclRulesTransport(*arguments)
        self._nccl.stream = -1

    def _connect(self):
        connected = vars(self._world).setdefault("connected", set())
        connected.add(self.rank)
        self._world.wait(self.rank, lambda: sorted(set(range(self.world_size)) - connected))

    def prepare(self, device, peers):
        if device is not self.control_device:  # A payload's device is an equal, but another.
            self._connect()

    def can_receive_ahead(self, tensor):
        return False

    def post(self, sends, receives):
        first = (*sends, *receives)[0].tensor
        is_notice = first.view(torch.uint8).numpy().tobytes().startswith(calls._MARK)
        if first.dtype == torch.float64 or is_notice:
            return super().post(sends, receives)
        self._connect()
        return self._nccl.post(sends, receives)
