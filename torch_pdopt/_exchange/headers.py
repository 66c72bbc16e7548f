"""The small message that precedes each round on an edge, and keeps its two ends in step."""

import struct
from collections.abc import Sequence
from functools import partial

import torch
from torch import Tensor

from torch_pdopt import _device
from torch_pdopt._exchange import calls
from torch_pdopt._exchange.communicator import Communicator
from torch_pdopt._transport import Message, PeerError, Transfer
from torch_pdopt._transport.base import TransferError

# A header holds the step, the layout's digest, the values' digest (in an introduction only),
# and then the dual step that its sender proposes for each parameter group.
_STEP, _LAYOUT, _VALUES, _PROPOSALS = range(4)
_ORDINARY = -1


class Headers:
    """This rank's header, and the last one heard from each neighbour.

    After the parameters have changed, an edge begins with an introduction: headers alone, checked
    before any payload is posted. gloo aborts the process if a payload is larger than expected.
    """

    def __init__(
        self,
        comm: Communicator,
        deferred: _device.DeferredChecks,
        peers: Sequence[int],
        layout: int,
        groups: int,
    ) -> None:
        self._comm, self._deferred, self._layout = comm, deferred, layout
        self._rank, device = comm.transport.rank, comm.transport.control_device
        self._headers = {
            rank: torch.zeros(_PROPOSALS + groups, dtype=torch.float64, device=device)
            for rank in (self._rank, *peers)
        }
        self._agreed: dict[tuple[int, ...], list[float] | Tensor] = {}
        comm.queues.header_bytes = self._headers[self._rank].nbytes

    def handshake(
        self, peers: list[int], step: int, proposals: list[float], values: int, during: int
    ) -> list[int]:
        """Trade headers at once. Returns the peers whose ``values`` differ from this rank's."""
        self._comm.wait(self.post(peers, step, proposals, values), during)
        heard = {peer: self._headers[peer].tolist() for peer in peers}
        for peer in peers:
            self._check(peer, step, False, heard[peer])
        return [peer for peer in peers if heard[peer][_VALUES] != values]

    def post(
        self, peers: list[int], step: int, proposals: list[float], values: int = _ORDINARY
    ) -> Transfer | None:
        self._agreed.clear()
        own = self._headers[self._rank]
        own.copy_(_device.upload([step, self._layout, values, *proposals], own.dtype, own.device))
        sends = [Message(peer, own) for peer in peers]
        return self._comm.post(sends, [Message(peer, self._headers[peer]) for peer in peers])

    def receive(self, transfer: Transfer | None, peers: list[int], step: int) -> None:
        """Finish ``post``. Headers on a GPU are checked a few steps late."""
        self._comm.wait(transfer, step)
        for peer in peers:
            header, check = self._headers[peer], partial(self._check, peer, step, True)
            if _device.on_host(header.device):
                check(header.tolist())
            else:
                self._deferred.submit(step, header, check)

    def dual_steps(self, *peers: int) -> list[float] | Tensor:
        """The least of this rank's and their proposals. With unequal ones ``Σμ`` would drift."""
        if peers not in self._agreed:  # every group asks
            least = torch.stack([self._headers[r] for r in (self._rank, *peers)]).amin(0)[
                _PROPOSALS:
            ]
            self._agreed[peers] = least.tolist() if _device.on_host(least.device) else least
        return self._agreed[peers]

    def proposals(self) -> dict[str, list[float]]:
        """The proposals last heard, for a checkpoint."""
        return {str(rank): header[_PROPOSALS:].tolist() for rank, header in self._headers.items()}

    def load_proposals(self, proposals: dict[str, list[float]]) -> None:
        self._agreed.clear()
        for rank, header in self._headers.items():
            header[_PROPOSALS:] = header.new_tensor(proposals[str(rank)])

    def _check(self, peer: int, step: int, ordinary: bool, header: list[float] | None) -> None:
        if header is None:
            failure = TransferError([peer], "timed out on the device")
            raise self._comm.transport.explain(failure, step)
        calls.refuse_notice(self._comm.transport, peer, step, struct.pack("<2d", *header[:2]))
        if header[_STEP] != step:
            raise PeerError(
                f"rank {peer} has taken {header[_STEP]:.0f} steps but rank {self._rank} has taken "
                f"{step}; every rank must build and step its optimizers in the same order"
            )
        if header[_LAYOUT] != self._layout or ordinary != (header[_VALUES] == _ORDINARY):
            raise PeerError(
                f"rank {peer} and rank {self._rank} no longer train the same parameters after step "
                f"{step}; freeze, unfreeze, cast, move or reset them, or change their deflation, "
                "at the same step on every rank"
            )
