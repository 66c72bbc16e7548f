"""Flat parameters together with their optimizer state."""

from collections.abc import Callable, Iterable
from functools import cached_property
from typing import Any, TypeGuard

import torch
from torch import Tensor

from torch_pdopt import _device
from torch_pdopt._core.gradients.centering import Centering
from torch_pdopt._core.kernels import Scalar, regularised
from torch_pdopt._flat import Block, FlatParameters
from torch_pdopt.prox import Prox, ProxFunction

State = dict[Tensor, dict[str, Any]]


class Bucket(FlatParameters):
    """The parameters of one group that share a dtype, a device and the step they joined at.

    Each named buffer appears in ``optimizer.state`` as one view per parameter. Whatever that
    state already holds is carried into the new buffers, which is how state survives a load, a
    move, a replaced tensor or a change to the set of trainable parameters.
    """

    def __init__(
        self,
        params: list[Tensor],
        group: int,
        state: State,
        limit: int,
        cut_parameters: bool = True,
    ) -> None:
        super().__init__(params, limit, cut_parameters)
        self.group = group
        self.joined: int = state[params[0]]["joined"]
        self.buffers: dict[str, Tensor] = {}
        self._entries = [state[param] for param in params]
        self._shown: list[dict[str, tuple[Tensor, int]]] = [{} for _ in params]
        self._mirrors: set[str] = set()
        self._splits: dict[Tensor, list[Tensor]] = {}
        self._scratch: list[tuple[Tensor, Tensor]] = []
        if self.master is not None:
            self._adopt("point", self.master)
            return
        for entry in self._entries:
            entry.pop("point", None)

    @property
    def iterate(self) -> Tensor:
        return self.buffers["iterate"]

    @cached_property
    def _centering(self) -> Centering:
        return Centering(self)

    def centered(
        self,
        block: Block,
        gradient: Tensor,
        point: Tensor,
        share: float,
        unscale: Scalar | None,
        weight_decay: Scalar | None,
        out: Tensor,
    ) -> Tensor:
        """``C(unscale·g + weight_decay·x)`` over a block, from the result of ``block_of``."""
        out = gradient if len(block.pieces) > 1 else out  # a gathered gradient is a copy already
        return self._centering(
            block, regularised(gradient, point, unscale, weight_decay, out), share, out
        )

    def keep_iterate(self) -> None:
        """Hold a flat copy of the iterate, and have ``state_dict`` save the weights as well."""
        self.buffer("iterate", initial=self.read)
        for entry in self._entries:
            entry.setdefault("point", None)

    def buffer(self, name: str, initial: Callable[[Tensor], Any] | None = None) -> Tensor:
        """The buffer of that name. A new one starts from zero, or as ``initial`` fills it."""
        if name not in self.buffers:
            self.buffers[name] = flat = self.new_buffer()
            if initial is not None:
                initial(flat)
            self._adopt(name, flat)
        return self.buffers[name]

    def mirror(self, name: str, initial: Callable[[Tensor], Any] | None = None) -> Tensor:
        """A buffer that a neighbour holds too, and that one rank therefore cannot replace."""
        self._mirrors.add(name)
        return self.buffer(name, initial)

    def carry_the_rest(self, names: Iterable[str]) -> None:
        """Keep the buffers of features that are switched off for now."""
        for name in names:
            if any(name in entry for entry in self._entries):
                self.buffer(name)

    def _adopt(self, name: str, flat: Tensor) -> None:
        for entry, shown, view in zip(self._entries, self._shown, self.views(flat), strict=True):
            if entry.get(name) is not None:
                view.copy_(entry[name])
            entry[name], shown[name] = view, (view.data, view.data_ptr())

    def matches(self, state: State) -> bool:
        """Whether ``state`` still shows these buffers, and nothing in their place."""
        for param, entry, shown in zip(self.params, self._entries, self._shown, strict=True):
            if state.get(param) is not entry or entry.get("joined") != self.joined:
                return False
            for name, (_, address) in shown.items():
                if not isinstance(held := entry.get(name), Tensor) or held.data_ptr() != address:
                    return False
        return True

    def reinstate_mirrors(self, state: State) -> None:
        for param, shown in zip(self.params, self._shown, strict=True):
            if "joined" in state.get(param, ()):
                state[param].update({name: shown[name][0] for name in self._mirrors})

    def split(self, flat: Tensor) -> list[Tensor]:
        """One of this bucket's own buffers, block by block."""
        if flat not in self._splits:
            # Detached, so that torch.compile sees plain tensors rather than views of a base.
            self._splits[flat] = [flat[b.start : b.stop].detach() for b in self.blocks]
        return self._splits[flat]

    def scratch(self) -> list[tuple[Tensor, Tensor]]:
        """Two temporaries for each block, all sharing the memory of the largest."""
        if not self._scratch:
            sizes = list(map(len, self.blocks))
            a, b = torch.empty(2, max(sizes), dtype=self.dtype, device=self.device)
            self._scratch = [(a[:n].detach(), b[:n].detach()) for n in sizes]
        return self._scratch


def is_elementwise(prox: ProxFunction | None) -> TypeGuard[Prox]:
    return isinstance(prox, Prox) and prox.scope == "element"


def apply_prox(
    prox: ProxFunction | None, buckets: list[Bucket], flats: list[Tensor], step_size: float
) -> None:
    """Apply a group's proximal operator to ``flats``, one for each of its buckets, in place."""
    if prox is None or not buckets:
        return
    if isinstance(prox, Prox) and prox.scope == "group":
        if len(flats) == 1:
            prox.apply_(flats[0], step_size)
            return
        whole = prox.apply_(torch.cat([flat.to(flats[0].device) for flat in flats]), step_size)
        for flat, part in zip(flats, whole.split([len(flat) for flat in flats]), strict=True):
            flat.copy_(part)
        return
    for bucket, flat in zip(buckets, flats, strict=True):
        size = _device.block_size(flat.device)
        for part in flat.split(size) if is_elementwise(prox) else bucket.views(flat):
            if isinstance(prox, Prox):
                prox.apply_(part, step_size)
                continue
            result = prox(part, step_size)
            if not isinstance(result, Tensor) or result.shape != part.shape:
                raise ValueError(
                    f"prox must return a tensor of its input's shape {tuple(part.shape)}"
                )
            part.copy_(result)
