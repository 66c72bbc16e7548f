"""Which tensors ``averaged`` takes the mean of, and which it only compares."""

from collections.abc import Collection

from torch import Tensor, nn
from torch.nn.parameter import is_lazy

from torch_pdopt._core.checks import unmanaged
from torch_pdopt._core.ranks import averaging
from torch_pdopt._core.state.layout import BucketedOptimizer

Live = Collection[BucketedOptimizer]
"""All of this library's optimizers in the process."""


def _kept_local(live: Live, model: nn.Module | None) -> set[Tensor]:
    ignored = set() if model is None else unmanaged.ignored_by_ddp(model)
    return ignored.union(*(each._local_params for each in live))


def to_average(optimizer: BucketedOptimizer, live: Live, model: nn.Module | None) -> list[Tensor]:
    """Also what was trained and then frozen, and what other optimizers train in ``model``."""
    spared = {*optimizer._trainable, *_kept_local(live, model)}
    others = dict.fromkeys([*optimizer._all_params, *(() if model is None else model.parameters())])
    trained = {param for each in live for param, entry in each.state.items() if entry}
    return optimizer._shared_params + [
        param
        for param in others
        if param not in spared and not is_lazy(param) and (param.requires_grad or param in trained)
    ]


def regularised(optimizer: BucketedOptimizer, params: list[Tensor]) -> averaging.Regularised:
    """``params`` by the shared groups that they are in, with each group's operator."""
    wanted = set(params)
    return [
        (group["prox"], [param for param in group["params"] if param in wanted])
        for group in optimizer.param_groups
        if group["consensus"]
    ]


def left_as_they_are(
    optimizer: BucketedOptimizer, live: Live, model: nn.Module | None
) -> dict[str, Tensor]:
    """What ``averaged`` does not make equal, although the user has not asked for that."""
    named = {p: f"parameter {index}" for index, p in enumerate(optimizer._all_params)}
    if model is not None:
        named.update({t: name for name, t in (*model.named_parameters(), *model.named_buffers())})
    spared = _kept_local(live, model)
    return {
        name: tensor
        for tensor, name in named.items()
        if not (tensor in spared or is_lazy(tensor) or averaging.holds_mean(tensor))
    }
