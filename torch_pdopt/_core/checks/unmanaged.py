"""The weights of a model that DDP would have kept together, but that no optimizer here does."""

import warnings
from collections.abc import Callable, Collection

import torch
from torch import Tensor, nn
from torch.nn.parameter import is_lazy

from torch_pdopt import _compat
from torch_pdopt._flat import local
from torch_pdopt._warning import PdoptWarning


def ignored_by_ddp(model: nn.Module) -> set[Tensor]:
    """The parameters and buffers that the model asks DDP to leave to each rank."""
    ignored: set[Tensor] = set()
    for module in model.modules():  # a framework may have wrapped the model that holds the list
        if names := _compat.names_ignored_by_ddp(module):
            tensors = (*module.named_parameters(), *module.named_buffers())
            ignored.update(tensor for name, tensor in tensors if name in names)
    everything = (*model.parameters(), *model.buffers())
    return ignored | set(filter(_compat.is_ignored_by_ddp, everything))


def left_to_each_rank(model: nn.Module, local_params: Collection[Tensor]) -> set[Tensor]:
    """What DDP would ignore, and the buffers of the layers whose parameters are all local."""
    own = ignored_by_ddp(model)
    for module in model.modules():
        params = list(module.parameters(recurse=False))
        if params and all(param in local_params for param in params):
            own.update(module.buffers(recurse=False))
    return own


def listed(names: list[str]) -> str:
    return ", ".join(names[:3]) + (f" and {len(names) - 3} more" if len(names) > 3 else "")


def warn_if_averaging_ignored(model: nn.Module, shared: Collection[Tensor]) -> None:
    averaged = ignored_by_ddp(model).intersection(shared)
    names = [name for name, param in model.named_parameters() if param in averaged]
    if names:
        warnings.warn(
            f"DDP would leave {listed(names)} to each rank, but the optimizer averages them; put "
            "them in a parameter group with consensus=False",
            PdoptWarning,
            stacklevel=2,
        )


class UnmanagedWeights:
    """Watches some models' trainable weights that are in none of this library's optimizers.

    Args:
        managed: gives those that are in one.
    """

    def __init__(self, managed: Callable[[], Collection[Tensor]]) -> None:
        self._models: list[nn.Module] = []
        self._managed = managed
        self._sums: dict[str, float] = {}
        self._steps = 0
        self._warned = False

    def watch(self, model: nn.Module) -> None:
        if model not in self._models:
            self._models.append(model)

    def named(self) -> dict[str, Tensor]:
        spared = {*self._managed()}.union(*map(ignored_by_ddp, self._models))
        names = {p: name for model in self._models for name, p in model.named_parameters()}
        return {
            name: local(param)
            for param, name in names.items()
            if param.requires_grad and param not in spared and not is_lazy(param)
        }

    def after_step(self) -> None:
        """Look for motion over steps 1 to 2, 4 to 5, 8 to 9 and so on, as it stalls a GPU."""
        self._steps += 1
        before = self._sums
        self._sums = {}
        if self._warned or not (before or self._steps.bit_count() == 1):
            return
        sums = {
            name: float(torch.linalg.vector_norm(param.detach().float(), 1).nan_to_num())
            for name, param in self.named().items()
        }
        self._sums = sums if self._steps.bit_count() == 1 else {}
        moving = [name for name in sums if sums[name] != before.get(name, sums[name])]
        if moving:
            self._warned = True
            warnings.warn(
                f"something else trains {listed(moving)}, so nothing keeps these weights together "
                "across the ranks, as DDP would. Give them to a torch_pdopt optimizer; to let each "
                "rank keep its own, use a group with consensus=False",
                PdoptWarning,
                stacklevel=2,
            )
