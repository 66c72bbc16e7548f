"""Sorts the parameters into buckets, and notices what the user does to them and to their state."""

from abc import ABC, abstractmethod
from collections import defaultdict
from collections.abc import Collection, Hashable, Iterable
from typing import Any

import torch
from torch import Tensor
from torch.optim import Optimizer

from torch_pdopt import _device
from torch_pdopt._core import ambient
from torch_pdopt._core.checks import inspection, ownership
from torch_pdopt._core.state import serialization
from torch_pdopt._core.state.bucket import Bucket
from torch_pdopt._exchange.collectives import digest
from torch_pdopt._flat import Block, Packing, is_sharded, local
from torch_pdopt._transport import Transport

Members = list[list[Tensor]]
"""For each group, the parameters that the optimizer trains."""
Arrangement = list[tuple[list[Tensor], Packing]]
"""For each bucket, its parameters and how they are cut into blocks."""


def _same(first: Members, second: Members) -> bool:
    return [list(map(id, params)) for params in first] == [list(map(id, p)) for p in second]


class BucketedOptimizer(Optimizer, ABC):
    """Keeps the buckets true to ``param_groups`` and ``state``, which are the user's to change.

    Only a step looks at ``requires_grad``. Everything else goes by the members that it last saw.
    """

    _takes_shards = False
    _transport: Transport
    _steps = 0
    _steps_before_reset = 0
    _loaded_extras: dict[str, Any] | None = None
    """Kept until the next step, in case the state was loaded while some parameters were frozen."""

    # Hooks, in the order in which a step calls them when it finds that something has changed.

    def _kind_of_group(self, number: int, group: dict[str, Any]) -> Hashable:
        """Groups of one kind share buckets. If a group's kind changes, they are laid out anew."""
        return number

    @abstractmethod
    def synchronize(self) -> None:
        """Wait for the messages in flight."""

    def _finish_rounds(self, leaving: Collection[Tensor]) -> None:
        """All ranks are about to change what they train. ``leaving`` must keep their values."""

    def _reset_group(self, group: dict[str, Any]) -> None:
        """Forget what the group remembers of past steps."""

    @abstractmethod
    def _save_extras(self) -> dict[str, Any]:
        """State that belongs to no parameter."""

    def _release(self) -> None:
        """Let go of the old buckets, so that a load does not hold two states on the device."""

    def _arrange(self) -> Arrangement:
        """Divide the trainable parameters among the new buckets."""
        return [
            (params, Packing(_device.block_size(params[0].device)))
            for params in self._split_by_kind(self._trainable)
        ]

    def _peers(self) -> list[int]:
        """The ranks that this one's steps talk to."""
        return []

    @abstractmethod
    def _allocate(self) -> None:
        """Set up buffers for the new buckets."""

    def _state_names(self, group: int, like: Tensor) -> Collection[str]:
        """The buffers that a shard of that kind has in that group."""
        raise NotImplementedError

    @abstractmethod
    def _load_extras(self, extras: dict[str, Any] | None) -> None:
        """The reverse of ``_save_extras``; ``None`` on a restart."""

    # Shared by the families.

    @property
    def _all_params(self) -> list[Tensor]:
        return [param for group in self.param_groups for param in group["params"]]

    @property
    def _local_params(self) -> set[Tensor]:
        return {p for group in self.param_groups if not group["consensus"] for p in group["params"]}

    @property
    def _shared_params(self) -> list[Tensor]:
        return [param for bucket in self._shared_buckets() for param in bucket.params]

    def _shared_buckets(self) -> list[Bucket]:
        return [b for b in self._buckets if self.param_groups[b.group]["consensus"]]

    def _buckets_of(self, group: int) -> list[Bucket]:
        return [bucket for bucket in self._buckets if bucket.group == group]

    def _trainable_now(self) -> Members:
        return [inspection.trainable(group) for group in self.param_groups]

    def _digest_layout(self, *more: int) -> int:
        return digest([repr(self._description).encode(), *(b"%d," % number for number in more)])

    def _digest_messages(self, blocks: Iterable[tuple[Bucket, Block]]) -> int:
        """Also covers how these blocks are arranged, on which a saved state does not depend."""
        shared = {p: i for i, p in enumerate(self._shared_params)}
        numbers = []
        for bucket, block in blocks:
            numbers += [bucket.joined, self.param_groups[bucket.group].get("deflation", 0)]
            for index, _, _, span in block.pieces:
                numbers += [shared[bucket.params[index]], bucket.groups[index], span.stop]
        return self._digest_layout(*numbers)

    def _kinds_of_groups(self) -> list[Hashable]:
        return [self._kind_of_group(*each) for each in enumerate(self.param_groups)]

    def _refresh(self, members: Members) -> None:
        """Catch up with what the user has done to the parameters and to ``self.state``."""
        same_members = _same(members, self._members)
        unchanged = same_members and self._kinds == self._kinds_of_groups()
        is_intact = all(b.refresh() and b.matches(self.state) for b in self._buckets)
        if unchanged and is_intact:
            return
        self._check_changes()
        self.synchronize()
        if is_intact and not same_members:
            self._finish_rounds(set(self._trainable).difference(*members))
        for bucket in self._buckets:
            bucket.restore_replicas(self.state)
        was_cleared = self._restart_cleared_state()
        description = self._description
        extras = self._save_extras()
        self._lay_out(members)
        if was_cleared:
            return
        neighbors_see_no_change = same_members and description == self._description
        if neighbors_see_no_change:
            self._load_extras(extras)
        elif self._loaded_extras is not None:
            self._load_extras(self._loaded_extras)

    def _restart_cleared_state(self) -> bool:
        """Start afresh wherever the user has emptied ``self.state``. Returns whether they have."""
        cleared = {p for p in self._trainable if "joined" not in self.state.get(p, ())}
        if not cleared:
            return False
        if len(cleared) == len(self._trainable):
            self._steps_before_reset += self._steps
            self._steps = 0
        for group, params in zip(self.param_groups, self._members, strict=False):
            if params and cleared.issuperset(params):
                self._reset_group(group)
        return True

    def _check_changes(self) -> None:
        inspection.check_parameters(self.param_groups, self._takes_shards)
        for group, before in zip(self.param_groups, self._members, strict=False):
            ownership.refuse_swapped_partition(group, before)
        for bucket in self._buckets:
            for param, shape in zip(bucket.params, bucket.shapes, strict=True):
                if bucket.joined == self._steps and local(param).shape != shape:
                    continue  # as in torch.optim, anything may be done before the first step
                entry = {k: v for k, v in self.state.get(param, {}).items() if k in bucket.buffers}
                serialization.require_shapes(entry, param, f"of group {bucket.group}")

    @ambient.neutral()  # an evaluation may get here first
    def _lay_out(self, members: Members) -> None:
        """Sort ``members`` into buckets, carrying over the state they have."""
        self._members = members
        self._consensus = [bool(group["consensus"]) for group in self.param_groups]
        self._trainable = [param for params in members for param in params]
        self._description = inspection.describe_parameters(self.param_groups, members)
        self._kinds = self._kinds_of_groups()
        self._group_of = {param: number for number, each in enumerate(members) for param in each}
        for param in self._trainable:
            self.state.setdefault(param, {}).setdefault("joined", self._steps)
        for param in self.state.keys() - set(self._trainable):
            entry = self.state[param]  # Keep it for later, but not the old buffers that it views.
            entry.update({k: v.clone() for k, v in entry.items() if isinstance(v, Tensor)})
        self._buckets: list[Bucket] = []
        self._release()
        for params, packing in self._arrange():
            groups = [self._group_of[param] for param in params]
            self._buckets.append(Bucket(params, groups, self.state, packing))
        for bucket in self._shared_buckets():
            self._transport.prepare(bucket.device, self._peers())
        self._allocate()
        self._mirror_empty_shards()

    def _mirror_empty_shards(self) -> None:
        """Gathering a full state waits for every shard of every entry, even for an empty one."""
        for number, group in enumerate(self.param_groups):
            for param in filter(is_sharded, group["params"]):
                shard = local(param)
                if param.requires_grad and not shard.numel():
                    dtype = torch.promote_types(shard.dtype, torch.float32)
                    entry = self.state.setdefault(param, {})
                    entry.setdefault("joined", self._steps)
                    for name in self._state_names(number, shard):
                        entry[name] = torch.empty_like(shard, dtype=dtype)

    def _split_by_kind(
        self, params: list[Tensor], apart: Collection[Tensor] = ()
    ) -> list[list[Tensor]]:
        """The parameters that can share a bucket. Those in ``apart`` share with no others."""
        by_kind: dict[Hashable, list[Tensor]] = defaultdict(list)
        for param in params:
            kind_of_group = self._kinds[self._group_of[param]]
            joined = self.state[param]["joined"]
            by_kind[kind_of_group, param in apart, param.dtype, param.device, joined].append(param)
        return list(by_kind.values())

    def _group_with(self, param: Tensor) -> dict[str, Any]:
        return self.param_groups[self._group_of[param]]
