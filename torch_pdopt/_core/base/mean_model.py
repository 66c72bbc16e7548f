"""Which tensors ``averaged`` takes the mean of, and which it only compares."""

from collections.abc import Collection

from torch import Tensor, nn
from torch.nn.parameter import is_lazy

from torch_pdopt._core.checks import unmanaged
from torch_pdopt._core.ranks import averaging
from torch_pdopt._core.state.layout import BucketedOptimizer

Live = Collection[BucketedOptimizer]
"""All of this library's optimizers in the process."""


def kept_local(live: Live, model: nn.Module | None) -> set[Tensor]:
    """The parameters and buffers that belong to this rank."""
    params = set().union(*(each._local_params for each in live))
    return params if model is None else params | unmanaged.left_to_each_rank(model, params)


def to_average(optimizer: BucketedOptimizer, live: Live, model: nn.Module | None) -> list[Tensor]:
    """Also what was trained and then frozen, and what other optimizers train in ``model``."""
    spared = {*optimizer._trainable, *kept_local(live, model)}
    others = dict.fromkeys([*optimizer._all_params, *(() if model is None else model.parameters())])
    trained = {param for each in live for param, entry in each.state.items() if entry}
    return optimizer._shared_params + [
        param
        for param in others
        if param not in spared and not is_lazy(param) and (param.requires_grad or param in trained)
    ]


def regularised(
    optimizer: BucketedOptimizer, live: Live, params: list[Tensor]
) -> averaging.Regularised:
    """Those of ``params`` that a step gives to an operator, by group and in their own order.

    A group without an operator is listed too, since it may have one on another rank.
    """
    place = {param: number for number, param in enumerate(params)}
    others = [each for each in live if set(each._trainable).isdisjoint(optimizer._trainable)]
    groups = {}
    # A newer optimizer has a later stream, and has taken over from an older one.
    for each in sorted([optimizer, *others], key=lambda each: each._transport.stream):
        for group, trained in zip(each.param_groups, each._members, strict=False):
            members = [param for param in trained if param in place]
            if members and group["consensus"]:
                groups[place[members[0]]] = group["prox"], members
    return [groups[first] for first in sorted(groups)]


def left_as_they_are(
    optimizer: BucketedOptimizer, live: Live, model: nn.Module | None
) -> dict[str, Tensor]:
    """What ``averaged`` does not make equal, although the user has not asked for that."""
    named = {p: f"parameter {index}" for index, p in enumerate(optimizer._all_params)}
    if model is not None:
        named.update({t: name for name, t in (*model.named_parameters(), *model.named_buffers())})
    spared = kept_local(live, model)
    return {
        name: tensor
        for tensor, name in named.items()
        if not (tensor in spared or is_lazy(tensor) or averaging.holds_mean(tensor))
    }
