"""Ways to reach other ranks: ``torch.distributed``, or threads of one process.

Callers keep to NCCL's rules, which ``Transport`` lists. gloo also lets them post receives early,
and there a helper thread does the waiting, so that signal handlers can run. On NCCL each hop of
``topology="all"`` is one ``all_to_all``, and the constructor connects every edge, since the
watchdog does not time a first connection. The threads of ``simulate`` take turns, and agree with
gloo bit for bit.

A rank that fails writes the cause to the process group's store, where the ranks that time out
read it.
"""

import torch.distributed as dist
from torch.distributed.device_mesh import DeviceMesh

from torch_pdopt._transport import distributed, in_process, launch
from torch_pdopt._transport.base import Message, PeerError, Transfer, Transport

__all__ = ["Group", "Message", "PeerError", "Transfer", "Transport", "alone", "connect"]

Group = dist.ProcessGroup | DeviceMesh | None
_SIMULATED_TIMEOUT = 600.0  # only a stuck GPU can use it up, since a deadlock surfaces at once


def alone() -> Transport:
    """The transport of a process with no one to talk to."""
    return in_process.InProcessTransport(in_process.World(1), 0, _SIMULATED_TIMEOUT)


def connect(group: Group | Transport = None) -> Transport:
    """The transport of the calling rank: simulated, distributed, or alone."""
    if isinstance(group, Transport):
        return group
    if (agent := in_process.current_agent()) is not None:
        if group is not None:
            raise ValueError("process_group= has no meaning under simulate(); leave it out")
        return in_process.InProcessTransport(*agent, _SIMULATED_TIMEOUT)
    if isinstance(group, DeviceMesh):
        if group.ndim != 1:
            raise ValueError(
                "process_group= must be one dimension of the mesh, as in mesh['nodes']"
            )
        group = group.get_group()
    if group is not None or launch.ensure_initialized():
        return distributed.DistributedTransport(group)
    return alone()
