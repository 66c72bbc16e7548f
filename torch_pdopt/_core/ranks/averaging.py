"""The network-wide operations on a model: sharing rank 0's values, and taking the mean."""

import warnings
from collections.abc import Collection, Iterator, Mapping, Sequence
from contextlib import contextmanager
from typing import Any

import torch
from torch import Tensor, nn
from torch.nn.parameter import is_lazy

from torch_pdopt import _compat
from torch_pdopt._core.checks.inspection import loads_other_shapes, trainable
from torch_pdopt._core.checks.unmanaged import left_to_each_rank, listed
from torch_pdopt._core.ranks.export import export_
from torch_pdopt._exchange import collectives
from torch_pdopt._flat import local
from torch_pdopt._host import HostCopy, piece_size, pieces
from torch_pdopt._transport import Transport
from torch_pdopt._warning import PdoptWarning
from torch_pdopt.prox import ProxFunction

Regularised = Sequence[tuple[ProxFunction | None, list[Tensor]]]
"""The operator and the trained parameters of each group whose mean is to be an export."""

_own_values: dict[Tensor, HostCopy] = {}
"""This rank's values of the tensors that hold a mean just now."""


def share_weights(transport: Transport, groups: list[dict[str, Any]]) -> None:
    """Give every rank the values that rank 0 has for the shared, trainable parameters."""
    if transport.world_size == 1:
        return
    shared = [group for group in groups if group["consensus"]]
    collectives.broadcast_(transport, [local(p) for group in shared for p in trainable(group)])
    frozen = [
        local(p)
        for group in shared
        for p in group["params"]
        if not p.requires_grad and not is_lazy(p)
    ]
    if len(set(transport.gather(collectives.digest(frozen)))) > 1:
        warnings.warn(
            "frozen parameters differ between ranks and are left alone, so the ranks train "
            "different models; pass model= to start them from rank 0's",
            PdoptWarning,
            stacklevel=2,
        )


def share_constants(
    transport: Transport,
    model: nn.Module,
    own: Collection[Tensor],
    trained: Collection[Tensor] = (),
) -> None:
    """Give every rank the buffers and frozen parameters of rank 0.

    That spares any rank's local parameters ``own``, with their layers' buffers, and those that were
    ``trained`` before they were frozen.
    """
    if transport.world_size == 1:
        return
    frozen = {name: param for name, param in model.named_parameters() if not param.requires_grad}
    kept = [name for name, param in frozen.items() if param in own or param in trained]
    spared = set().union(*transport.gather(kept))
    frozen = {name: frozen[name] for name in frozen.keys() - spared}
    tensors = _alike_everywhere(transport, model, {**frozen, **dict(model.named_buffers())}, own)
    collectives.broadcast_(transport, list(tensors.values()))


def is_running_statistic(name: str, buffer: Tensor) -> bool:
    last = name.rpartition(".")[2]
    return buffer.is_floating_point() and last.lstrip("_").startswith(("running_", "moving_"))


def _alike_everywhere(
    transport: Transport, model: nn.Module, tensors: dict[str, Tensor], own: Collection[Tensor]
) -> dict[str, Tensor]:
    """Those that have one shape on all ranks. Only a cache or an observer may differ."""
    ignored = left_to_each_rank(model, own)
    tensors = {
        name: local(tensor)
        for name, tensor in tensors.items()
        if tensor not in ignored and not is_lazy(tensor) and tensor.layout == torch.strided
    }
    kinds = {name: f"{t.dtype} {tuple(t.shape)}" for name, t in tensors.items()}
    unlike = collectives.differing_keys(transport, kinds)
    caches = {
        f"{prefix}.{name}".lstrip(".")
        for prefix, module in model.named_modules()
        for name in _compat.non_persistent_buffers(module)
    }
    rigid = [name for name in unlike if not (name in caches or loads_other_shapes(model, name))]
    collectives.require_agreement(transport, {name: kinds[name] for name in rigid if name in kinds})
    return {name: tensors[name] for name in sorted(tensors) if name not in unlike}


def _sort_buffers(
    transport: Transport, model: nn.Module, own: Collection[Tensor]
) -> tuple[list[Tensor], list[Tensor]]:
    """The running statistics, and the other buffers on which the ranks disagree."""
    buffers = _alike_everywhere(transport, model, dict(model.named_buffers()), own)
    statistics = [name for name in buffers if is_running_statistic(name, buffers[name])]
    digests = {n: collectives.digest([b]) for n, b in buffers.items() if n not in statistics}
    differing = collectives.differing_keys(transport, digests)
    named = [name for name in differing if not name.endswith("num_batches_tracked")]
    if named:
        warnings.warn(
            f"the buffers {', '.join(named)} differ between ranks and are not running statistics, "
            "so the mean model takes rank 0's. If they should be equal, pass model= to the "
            "optimizer; to have one averaged, begin its name with running_",
            PdoptWarning,
            stacklevel=2,
        )
    return [buffers[name] for name in statistics], [buffers[name] for name in differing]


def _to_unify(
    transport: Transport, params: list[Tensor], model: nn.Module | None, own: Collection[Tensor]
) -> tuple[list[Tensor], list[Tensor]]:
    """The tensors that take the mean, and those that take rank 0's values."""
    statistics, others = ([], []) if model is None else _sort_buffers(transport, model, own)
    averaged = [*map(local, params), *statistics]
    shapes = str([tuple(tensor.shape) for tensor in averaged])
    collectives.require_agreement(transport, {"the shapes to be averaged": shapes})
    return averaged, others


def unify(
    transport: Transport,
    params: list[Tensor],
    model: nn.Module | None,
    regularised: Regularised,
    own: Collection[Tensor],
) -> None:
    """Make the ranks' models one and the same, for good. ``own`` are the local parameters."""
    averaged, others = _to_unify(transport, params, model, own)
    tensors = [local(p) for prox, members in regularised if prox is not None for p in members]
    originals = {tensor: HostCopy(tensor, piece_size(tensors)) for tensor in tensors}
    collectives.average_(transport, averaged)
    collectives.broadcast_(transport, others)
    _export(transport, regularised, originals)


def _export(
    transport: Transport, regularised: Regularised, originals: Mapping[Tensor, HostCopy]
) -> None:
    # A rank without any operator must take part too, since another may have one.
    if not any(transport.gather(any(prox is not None for prox, _ in regularised))):
        return
    for prox, members in regularised:
        means = [tensor for tensor in map(local, members) if tensor.numel()]
        own = [originals[tensor].tensor() for tensor in means] if prox is not None else []
        export_(transport, prox, means, [own])


@contextmanager
def holding_means(
    transport: Transport,
    params: list[Tensor],
    model: nn.Module | None,
    regularised: Regularised,
    own: Collection[Tensor],
) -> Iterator[None]:
    """Make the ranks' models one and the same, and put everything back on exit."""
    averaged, others = _to_unify(transport, params, model, own)
    tensors = averaged + others
    size = piece_size(tensors)
    originals = [HostCopy(tensor, size) for tensor in tensors]
    outermost = {
        t: kept for t, kept in zip(tensors, originals, strict=True) if t not in _own_values
    }
    _own_values.update(outermost)
    try:
        collectives.average_(transport, averaged)
        collectives.broadcast_(transport, others)
        _export(transport, regularised, dict(zip(tensors, originals, strict=True)))
        yield
    finally:
        for tensor, original in zip(tensors, originals, strict=True):
            original.restore_(tensor)
        for tensor in outermost:
            del _own_values[tensor]


def holds_mean(tensor: Tensor) -> bool:
    return local(tensor) in _own_values


def own_value(tensor: Tensor) -> Tensor | None:
    """What ``tensor`` will hold again after ``holding_means``, on the host; if it is inside one."""
    kept = _own_values.get(local(tensor))
    return None if kept is None or not tensor.numel() else kept.tensor()


def warn_if_different(transport: Transport, tensors: Mapping[str, Tensor]) -> None:
    """Compares sums of bytes, as hashing a large frozen model on the host would take too long."""
    if transport.world_size == 1:
        return
    facts = {}
    for name, tensor in tensors.items():
        values = local(tensor).detach()
        is_plain = type(values) is Tensor and values.layout == torch.strided
        if is_plain and values.numel() and not (values.is_meta or values.is_quantized):
            parts = (part.contiguous().view(-1) for part in pieces(values, 1 << 20))
            facts[name] = f"{values.shape} {int(sum(p.view(torch.uint8).sum() for p in parts))}"
    if names := collectives.differing_keys(transport, facts):
        warnings.warn(
            f"averaged() leaves {listed(names)} different on each rank. If they should be equal, "
            "pass model= to the optimizer; if not, put them in a group with consensus=False, or "
            "list them in the model's _ddp_params_and_buffers_to_ignore",
            PdoptWarning,
            stacklevel=2,
        )


def disagreement(
    transport: Transport, iterates: list[Tensor], unmanaged: Mapping[str, Tensor]
) -> float:
    """The mean squared distance from the mean. ``unmanaged`` counts where its shapes agree."""
    shapes = str([tuple(tensor.shape) for tensor in iterates])
    collectives.require_agreement(transport, {"the shapes to be averaged": shapes})
    kinds = {name: f"{t.dtype} {tuple(t.shape)}" for name, t in unmanaged.items()}
    alike = sorted(unmanaged.keys() - collectives.differing_keys(transport, kinds))
    distance = collectives.distance_from_mean(transport, iterates + [unmanaged[n] for n in alike])
    return sum(transport.gather(distance)) / transport.world_size
