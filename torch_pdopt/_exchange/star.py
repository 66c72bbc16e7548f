"""One round on a star: some ranks report to rank 0, which answers everyone."""

from collections.abc import Callable, Sequence

import torch
from torch import Tensor

from torch_pdopt import _device
from torch_pdopt._exchange import calls
from torch_pdopt._exchange.collectives import describe_error, rebuild_error
from torch_pdopt._exchange.communicator import Communicator
from torch_pdopt._transport import Message

_STATUS_BYTES = 256


class StarExchange:
    """Every message carries a status, so an error on one rank is raised on all in that step.

    Attributes:
        report: what this rank tells the centre.
        total: on the centre, the sum of the reports.
        answer: what the centre tells everyone.
    """

    def __init__(self, comm: Communicator, report: list[Tensor], answer: list[Tensor]) -> None:
        self._comm = comm
        self._transport = comm.transport
        self.report = report
        self.answer = answer
        at_center = report if self._transport.rank == 0 else []
        self.total = [_device.zeros_like(flat) for flat in at_center]
        self._incoming = [_device.zeros_like(flat) for flat in at_center]
        device = self._transport.control_device
        self._status = torch.zeros(_STATUS_BYTES, dtype=torch.uint8, device=device)
        comm.queues.header_bytes = _STATUS_BYTES

    def round(
        self,
        step: int,
        reporters: Sequence[int],
        write_report: Callable[[], None],
        write_answer: Callable[[], None],
    ) -> None:
        """Neither function may change the optimizer's state, since the round may yet fail."""
        rank = self._transport.rank
        error = _attempt(write_report) if rank in reporters else None
        status = "" if error is None else describe_error(error, rank)
        if rank != 0:
            if rank in reporters:
                self._send([0], status, self.report, step)
            status = self._receive(0, self.answer, step)
        else:
            for total in self.total:
                total.zero_()
            for peer in reporters:
                if peer != 0:
                    status = self._receive(peer, self._incoming, step) or status
                report = self._incoming if peer else self.report
                for total, part in zip(self.total, report, strict=True):
                    total.add_(part)
            if not status:
                error = _attempt(write_answer)
                status = "" if error is None else describe_error(error, rank)
            self._send(range(1, self._transport.world_size), status, self.answer, step)
        if status:
            raise error or rebuild_error(status)

    def _send(self, peers: Sequence[int], status: str, flats: list[Tensor], step: int) -> None:
        text = bytearray(status.encode()[:_STATUS_BYTES].ljust(_STATUS_BYTES))
        self._status.copy_(torch.frombuffer(text, dtype=torch.uint8))
        batches = [[Message(p, flat) for p in peers for flat in b] for b in ([self._status], flats)]
        for transfer in [self._comm.post(sends, []) for sends in batches]:
            self._comm.wait(transfer, step)

    def _receive(self, peer: int, flats: list[Tensor], step: int) -> str:
        header = self._comm.post([], [Message(peer, self._status)])
        payload = self._comm.post([], [Message(peer, flat) for flat in flats])
        self._comm.wait(header, step)
        status = self._status.cpu().numpy().tobytes()
        calls.refuse_notice(self._transport, peer, step, status)
        self._comm.wait(payload, step)
        return status.decode(errors="ignore").strip()


def _attempt(action: Callable[[], None]) -> Exception | None:
    try:
        action()
    except Exception as error:
        return error
    return None
