"""The small message that precedes each round on an edge, and keeps its two ends in step."""

import struct
from collections.abc import Callable
from functools import partial
from itertools import starmap

import torch
from torch import Tensor

from torch_pdopt import _device
from torch_pdopt._exchange import calls, stamps
from torch_pdopt._exchange.communicator import Communicator
from torch_pdopt._transport import Message, PeerError
from torch_pdopt._transport.base import TransferError

# A header holds the step, the layout's digest, the values' digest (in a handshake only),
# and then the dual step that its sender proposes for each parameter group.
_STEP, _LAYOUT, _VALUES, _PROPOSALS = range(4)
_ORDINARY = -1


def least(proposals: Tensor) -> list[float] | Tensor:
    """Each group's least dual step, from a row for each rank. With unequal ones ``Σμ`` drifts."""
    agreed = proposals.amin(0)
    return agreed.tolist() if _device.on_host(agreed.device) else agreed


class HeaderTrade:
    """The headers of one round.

    Attributes:
        headers: by rank, this rank's first.
        own_proposals: this rank's dual steps, as part of its header.
    """

    def __init__(
        self, headers: dict[int, Tensor], receive: Callable[[], None] | None = None
    ) -> None:
        self.headers = headers
        self._receive = receive
        self.peers = list(headers)[1:]
        self.own_proposals = next(iter(headers.values()))[_PROPOSALS:]
        self._agreed: dict[int, list[float] | Tensor] = {}

    def wait(self) -> None:
        """Wait for the peers' headers and check them, unless that has been done."""
        receive = self._receive
        self._receive = None
        if receive is not None:
            receive()

    def dual_steps(self, peer: int) -> list[float] | Tensor:
        """What this rank and ``peer`` agree on."""
        if peer not in self._agreed:
            self.wait()
            both = torch.stack([self.own_proposals, self.headers[peer][_PROPOSALS:]])
            self._agreed[peer] = least(both)
        return self._agreed[peer]

    def differing(self) -> list[int]:
        """After a handshake, the peers whose ``values`` are not this rank's."""
        values = {rank: float(header[_VALUES]) for rank, header in self.headers.items()}
        own = next(iter(values.values()))
        return [rank for rank in values if values[rank] != own]

    def proposals(self) -> dict[str, list[float]]:
        """By rank, for a checkpoint."""
        return {str(rank): header[_PROPOSALS:].tolist() for rank, header in self.headers.items()}


class Headers:
    """Posts and checks the headers of one layout.

    After the parameters have changed, an edge begins with a handshake: headers alone, checked
    before any payload is posted. gloo aborts the process if a payload is larger than expected.
    """

    def __init__(self, comm: Communicator, layout: int, groups: int) -> None:
        self._comm = comm
        self._layout = layout
        self._rank = comm.transport.rank
        comm.queues.header_bytes = self.size(groups)

    @staticmethod
    def size(groups: int) -> int:
        """Of one header, in bytes."""
        return (_PROPOSALS + groups) * torch.float64.itemsize

    def _header(self, step: int, proposals: list[float], values: int) -> Tensor:
        numbers = [step, self._layout, values, *proposals]
        return _device.upload(numbers, torch.float64, self._comm.transport.control_device)

    def post(self, peers: list[int], step: int, proposals: list[float]) -> HeaderTrade:
        """Send this rank's header, and return without waiting for the peers'."""
        return self._post(peers, step, proposals, _ORDINARY, step)

    def handshake(
        self, peers: list[int], step: int, proposals: list[float], values: int, during: int
    ) -> HeaderTrade:
        """Trade headers at once, with a digest ``values``. A timeout names the step ``during``."""
        trade = self._post(peers, step, proposals, values, during)
        trade.wait()
        return trade

    def _post(
        self, peers: list[int], step: int, proposals: list[float], values: int, during: int
    ) -> HeaderTrade:
        own = self._header(step, proposals, values)
        ordinary = values == _ORDINARY
        heard = {peer: torch.zeros_like(own) for peer in peers}
        transfer = self._comm.post(
            [Message(p, own) for p in peers], [*starmap(Message, heard.items())]
        )
        check_stamps = stamps.post(self._comm, peers, during)

        def receive() -> None:
            self._comm.wait(transfer, during)
            for peer, header in heard.items():
                if ordinary and not _device.on_host(header.device):  # The host must not wait.
                    self._comm.deferred.submit(
                        step, header, partial(self._check, peer, step, ordinary)
                    )
                else:
                    self._check(peer, step, ordinary, header.tolist())
            check_stamps()

        return HeaderTrade({self._rank: own, **heard}, receive)

    def restore(self, proposals: dict[str, list[float]]) -> HeaderTrade:
        """The reverse of ``HeaderTrade.proposals``."""
        ranks = sorted(map(int, proposals), key=lambda rank: rank != self._rank)
        return HeaderTrade({r: self._header(0, proposals[str(r)], _ORDINARY) for r in ranks})

    def _check(self, peer: int, step: int, ordinary: bool, header: list[float] | None) -> None:
        if header is None:
            failure = TransferError([peer], "timed out on the device")
            raise self._comm.transport.explain(failure, step)
        if header[_STEP] != step:
            calls.refuse_notice(self._comm.transport, peer, step, struct.pack("<2d", *header[:2]))
            problem = self._out_of_step(peer, step, int(header[_STEP]))
        elif header[_LAYOUT] != self._layout or ordinary != (header[_VALUES] == _ORDINARY):
            problem = self._unlike_layout(peer, step)
        else:
            return
        self._comm.transport.publish_error(problem)  # Other ranks may be waiting for this one.
        raise PeerError(problem)

    def _out_of_step(self, peer: int, step: int, theirs: int) -> str:
        return (
            f"rank {peer} has taken {theirs} steps but rank {self._rank} has taken {step}; every "
            "rank must build and step its optimizers in the same order"
        )

    def _unlike_layout(self, peer: int, step: int) -> str:
        return (
            f"rank {peer} and rank {self._rank} no longer train the same parameters after step "
            f"{step}; freeze, unfreeze, cast, move or reset them, or change their deflation, "
            "at the same step on every rank"
        )
