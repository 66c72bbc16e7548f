"""Two levels: FSDP2 or DDP inside a node, and an optimizer's own ranks between the nodes."""

import gc
import warnings
import weakref
from collections.abc import Iterable
from typing import Any

import torch.distributed as dist
from torch import Tensor, nn
from torch.nn.parallel import DistributedDataParallel

from torch_pdopt import _compat
from torch_pdopt._flat import is_sharded
from torch_pdopt._transport import Transport, connect
from torch_pdopt._warning import PdoptWarning


def _ddp_group(params: Iterable[Tensor]) -> Any:
    """Looks for the wrapper among the live objects, as there is no plainer way to it.

    DDP marks neither the parameters nor the module that it wraps, and keeps no list of itself.
    """
    ours = set(map(id, params))
    for wrapper in gc.get_objects():
        is_ddp = issubclass(type(wrapper), DistributedDataParallel)
        if is_ddp and not ours.isdisjoint(map(id, wrapper.parameters())):
            return wrapper.process_group
    return None


def _crosses(group: Any, transport: Transport) -> bool:
    """Whether ``group`` holds one of the optimizer's other ranks."""
    return len(set(dist.get_process_group_ranks(group)) & set(transport.members)) > 1


def warn_if_wrapped_in_ddp(params: list[Tensor], transport: Transport) -> None:
    if len(transport.members) <= 1:
        return
    group = _ddp_group(params)
    if group and _crosses(group, transport):
        warnings.warn(
            "the model is also wrapped in DistributedDataParallel, so every step pays for an "
            "all-reduce as well as the neighbour exchange; remove the wrapper",
            PdoptWarning,
            stacklevel=2,
        )


def _mesh_groups(params: Iterable[Any]) -> list[Any]:
    meshes = [param.device_mesh for param in params if is_sharded(param)]
    return max(meshes, key=lambda mesh: mesh.size()).get_all_groups() if meshes else []


def check_shards(params: list[Tensor], transport: Transport) -> None:
    if any(_crosses(group, transport) for group in _mesh_groups(params)):
        raise ValueError(
            "the parameters are sharded over ranks that the optimizer would average; pass the "
            "mesh dimension that runs between the nodes, as in process_group=mesh['nodes']"
        )


def sharded_modules(params: list[Tensor]) -> weakref.WeakSet[nn.Module]:
    """Those of FSDP2 that hold any of ``params``. It keeps no list of itself either."""
    ours = {id(param) for param in params if is_sharded(param)}
    return weakref.WeakSet(
        module
        for module in (gc.get_objects() if ours else ())
        if issubclass(type(module), nn.Module)
        and _compat.is_fully_sharded(module)
        and not ours.isdisjoint(map(id, module.parameters()))
    )


def reshard(model: nn.Module) -> None:
    """FSDP2 keeps the root's gathered weights after a forward pass, and would reuse them."""
    for module in model.modules():
        if _compat.is_fully_sharded(module):
            module.reshard()  # type: ignore[operator]


class Job:
    """An optimizer's ranks, together with the ranks that share their nodes.

    Attributes:
        slot, slots: this rank's place in its node, and the node's size; 0 and 1 with one level.
    """

    def __init__(self, transport: Transport, params: list[Tensor]) -> None:
        self.transport = transport
        groups = _mesh_groups(params)
        if params and not groups and 0 < len(transport.members) < dist.get_world_size():
            group = _ddp_group(params)
            groups = [group] if group else []
        self.inner = [connect(group) for group in groups if not _crosses(group, transport)]
        self.slot, self.slots = 0, 1
        for level in self.inner:
            level.timeout = transport.timeout
            level.use_device(params[0].device)
            self.slot, self.slots = (
                self.slot * level.world_size + level.rank,
                self.slots * level.world_size,
            )
        self.rank = transport.rank * self.slots + self.slot

    def gather_in_node(self, value: Any) -> list[Any]:
        values = [value]
        for level in self.inner:
            values = [each for part in level.gather(values) for each in part]
        return values

    def gather(self, value: Any) -> list[Any]:
        return [each for node in self.transport.gather(self.gather_in_node(value)) for each in node]
