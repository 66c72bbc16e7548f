"""Flat parameters together with their optimizer state."""

from collections.abc import Callable, Iterable, Mapping, Sequence
from typing import Any

import torch
from torch import Tensor

from torch_pdopt._core.kernels import Scalar
from torch_pdopt._flat import Block, FlatParameters, Gradients, Packing

State = dict[Tensor, dict[str, Any]]


class Bucket(FlatParameters):
    """Parameters of one kind that share a dtype, a device and the step they joined at.

    Each named buffer appears in ``optimizer.state`` as one view per parameter. Whatever that
    state already holds is carried into the new buffers, which is how state survives a load, a
    move, a replaced tensor or a change to the set of trainable parameters.

    Attributes:
        group: that of its first parameter. Only the pairwise family has buckets that span groups.
        replicas: the names of the buffers that the exchange owns. The user cannot replace those.
    """

    def __init__(
        self, params: list[Tensor], groups: Sequence[int], state: State, packing: Packing
    ) -> None:
        super().__init__(params, groups, packing)
        self.group = groups[0]
        self.joined: int = state[params[0]]["joined"]
        self.buffers: dict[str, Tensor] = {}
        self._entries = [state[param] for param in params]
        self._shown: list[dict[str, tuple[Tensor, int]]] = [{} for _ in params]
        self.replicas: set[str] = set()
        self._splits: dict[Tensor, dict[Block, Tensor]] = {}
        self.adopt("point", {} if self.master is None else dict(enumerate(self.views(self.master))))

    @property
    def iterate(self) -> Tensor:
        return self.buffers["iterate"]

    def keep_iterate(self) -> None:
        """Hold a flat copy of the iterate, and have ``state_dict`` save the weights as well."""
        self.buffer("iterate", initial=self.read)
        for entry in self._entries:
            entry.setdefault("point", None)

    def buffer(self, name: str, initial: Callable[[Tensor], Any] | None = None) -> Tensor:
        """The buffer of that name. A new one starts from zero, or as ``initial`` fills it."""
        if name not in self.buffers:
            flat = self.new_buffer()
            self.buffers[name] = flat
            if initial is not None:
                initial(flat)
            self.adopt(name, dict(enumerate(self.views(flat))))
        return self.buffers[name]

    def replica_buffer(self, name: str, initial: Callable[[Tensor], Any] | None = None) -> Tensor:
        """A buffer that a neighbour holds too, and that one rank therefore cannot replace."""
        self.replicas.add(name)
        return self.buffer(name, initial)

    def keep_unused(self, names: Iterable[str]) -> None:
        """Keep the buffers of features that are switched off for now."""
        for name in names:
            if any(name in entry for entry in self._entries):
                self.buffer(name)

    def adopt(self, name: str, views: Mapping[int, Tensor]) -> set[int]:
        """Make ``views`` the state of that name. Returns those that took over earlier values."""
        carried = set()
        for index, (entry, shown) in enumerate(zip(self._entries, self._shown, strict=True)):
            view = views.get(index)
            if view is None:
                entry.pop(name, None)
                continue
            earlier = entry.get(name)
            if earlier is not None and earlier.shape == view.shape:
                view.copy_(earlier)
                carried.add(index)
            entry[name] = view
            shown[name] = (view.data, view.data_ptr())
        return carried

    def keep_first_rows(self, index: int, names: Iterable[str], count: int) -> None:
        """Cut down what the state holds for one parameter, so that ``adopt`` finds it fitting."""
        entry = self._entries[index]
        entry.update({name: entry[name][:count] for name in names if name in entry})

    def matches(self, state: State) -> bool:
        """Whether ``state`` still shows these buffers, and nothing in their place."""
        for param, entry, shown in zip(self.params, self._entries, self._shown, strict=True):
            if state.get(param) is not entry or entry.get("joined") != self.joined:
                return False
            for name, (_, address) in shown.items():
                held = entry.get(name)
                if not isinstance(held, Tensor) or held.data_ptr() != address:
                    return False
        return True

    def restore_replicas(self, state: State) -> None:
        for param, shown in zip(self.params, self._shown, strict=True):
            if "joined" in state.get(param, ()):
                state[param].update({name: shown[name][0] for name in self.replicas & shown.keys()})

    def split(self, flat: Tensor) -> dict[Block, Tensor]:
        """One of this bucket's own buffers, block by block."""
        if flat not in self._splits:
            self._splits[flat] = {block: block.of(flat) for block in self.blocks}
        return self._splits[flat]

    def masked_decay(
        self, decay: Scalar | None, gradients: Gradients, block: Block, history: Iterable[str]
    ) -> Scalar | None:
        """``decay``, but zero where there is no gradient and ``history`` and the dual are zero.

        So a parameter that no rank uses is left alone, as in ``torch.optim``. One that only other
        ranks use decays here too, as under DDP, once their steps have been heard of.
        """
        idle = [piece.span for piece in block.pieces if gradients[piece.param] is None]
        if decay is None or not idle:
            return decay
        in_use = self.stage("in use", block).fill_(1)
        torch._foreach_zero_([in_use.view(-1)[span] for span in idle])
        for name in self.buffers.keys() & {"dual", *history}:
            torch.logical_or(in_use, block.of(self.buffers[name]), out=in_use)
        return in_use * decay
