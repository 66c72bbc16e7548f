"""A parameter belongs to one optimizer at a time, and every rank holds the same part of it."""

import weakref
from collections.abc import Callable, Iterable
from typing import Any, ClassVar

from torch import Tensor

from torch_pdopt import _compat

_PARTITIONING_OPTIMIZERS = {"ZeroRedundancyOptimizer", "OSS"}
_REMEDY = (
    "gives each rank different tensors, which must not be averaged; to shard a model, use "
    "fully_shard inside each node and a pairwise optimizer between the nodes"
)


class Ownership:
    """The shared parameters that one optimizer has stepped since it was last closed.

    A second optimizer may take them over, as when a script moves on to its next phase. If the
    two take turns, though, each corrects the same disagreement and together they overshoot.
    """

    _holders: ClassVar["weakref.WeakValueDictionary[int, Ownership]"] = (
        weakref.WeakValueDictionary()
    )

    def __init__(self) -> None:
        self._held: dict[int, Tensor] = {}  # the references keep the ids from being reused
        self.on_hand_over: Callable[[], None] | None = None

    def hand_over(self) -> None:
        """Another optimizer has been built on some of the same parameters."""
        if self.on_hand_over is not None:
            self.on_hand_over()

    def renew(self, params: Iterable[Tensor]) -> None:
        wanted = {id(param): param for param in params if self._holders.get(id(param)) is not self}
        for key in wanted.keys() & self._held.keys():
            if key in self._holders:
                raise ValueError(
                    f"another optimizer has stepped the parameter of shape "
                    f"{tuple(wanted[key].shape)} since this one did. Two that take turns diverge: "
                    "give each parameter to one optimizer, or close() the other when it is done"
                )
        self._held.update(wanted)
        self._holders.update(dict.fromkeys(wanted, self))

    def release(self) -> None:
        for key in self._held:
            if self._holders.get(key) is self:
                del self._holders[key]
        self._held.clear()


def refuse_flat_shards(params: Iterable[Tensor]) -> None:
    for param in params:
        if _compat.is_flat_shard(param):
            raise ValueError(f"FullyShardedDataParallel {_REMEDY}")
        if hasattr(param, "ds_id"):
            raise ValueError(f"DeepSpeed ZeRO {_REMEDY}")


def refuse_partitioning_caller() -> None:
    """Such a wrapper builds the optimizer on a subset of the parameters, and marks none of them.

    Subsets of equal shapes pass the handshake, so only the call stack can give it away.
    """
    for name in _compat.callers():
        caller = name.partition(".")[0]
        if caller in _PARTITIONING_OPTIMIZERS:
            raise ValueError(f"{caller} {_REMEDY}")


def refuse_swapped_partition(group: dict[str, Any], before: list[Tensor]) -> None:
    """ZeRO's stages 1 and 2 put this rank's slice in place of a group's parameters."""
    now = group["params"]
    if before and len(now) == 1 and now[0].ndim == 1 and id(now[0]) not in map(id, before):
        raise ValueError(
            f"one flat tensor has replaced a group's parameters. A wrapper like ZeRO {_REMEDY}"
        )
