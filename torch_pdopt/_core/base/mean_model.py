"""Which tensors ``averaged`` takes the mean of, and which it only compares."""

from typing import TYPE_CHECKING

from torch import Tensor, nn
from torch.nn.parameter import is_lazy

from torch_pdopt._core.checks import unmanaged
from torch_pdopt._core.ranks import averaging

if TYPE_CHECKING:
    from torch_pdopt._core.base.optimizer import DecentralizedOptimizer


def _kept_local(optimizer: "DecentralizedOptimizer", model: nn.Module | None) -> set[Tensor]:
    ignored = set() if model is None else unmanaged.ignored_by_ddp(model)
    return ignored.union(*(each._local_params for each in optimizer._live))


def to_average(optimizer: "DecentralizedOptimizer", model: nn.Module | None) -> list[Tensor]:
    """Also what was trained and then frozen, and what other optimizers train in ``model``."""
    spared = {*optimizer._trainable, *_kept_local(optimizer, model)}
    others = dict.fromkeys([*optimizer._all_params, *(() if model is None else model.parameters())])
    trained = {param for each in optimizer._live for param, entry in each.state.items() if entry}
    return optimizer._shared_params + [
        param
        for param in others
        if param not in spared and not is_lazy(param) and (param.requires_grad or param in trained)
    ]


def left_as_they_are(
    optimizer: "DecentralizedOptimizer", model: nn.Module | None
) -> dict[str, Tensor]:
    """What ``averaged`` does not make equal, although the user has not asked for that."""
    named = {p: f"parameter {index}" for index, p in enumerate(optimizer._all_params)}
    if model is not None:
        named.update({t: name for name, t in (*model.named_parameters(), *model.named_buffers())})
    spared = _kept_local(optimizer, model)
    return {
        name: tensor
        for tensor, name in named.items()
        if not (tensor in spared or is_lazy(tensor) or averaging.holds_mean(tensor))
    }
