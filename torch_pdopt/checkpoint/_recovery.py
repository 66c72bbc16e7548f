"""Gives every rank a file to start from, and averages them where the run cannot go on exactly."""

from collections import defaultdict
from collections.abc import Collection
from pathlib import Path

import torch
from torch import Tensor, nn

from torch_pdopt._core.checks.unmanaged import left_to_each_rank
from torch_pdopt._core.ranks.averaging import is_running_statistic
from torch_pdopt._core.ranks.export import export_
from torch_pdopt._core.state import serialization
from torch_pdopt._exchange import collectives
from torch_pdopt._host import piece_size, pieces
from torch_pdopt._transport import Transport
from torch_pdopt.checkpoint import _files
from torch_pdopt.checkpoint._choice import State
from torch_pdopt.checkpoint._files import Content
from torch_pdopt.checkpoint._handles import Handle

Contents = dict[int, Content]
"""Those of the selected files that this rank has read, by the rank that saved them."""


def distribute(
    state: State, contents: Contents, directory: Path, transport: Transport
) -> tuple[Content, Path]:
    """This rank's own file, wherever it lies; or the first survivor's, if its own is lost."""
    first = next(iter(state.copies.values()))
    wanted = [state.copies.get(rank, first) for rank in range(transport.world_size)]
    remote = [rank for rank, copy in enumerate(wanted) if rank not in copy.holders]
    received = collectives.deliver(
        transport,
        [(wanted[rank].reader, rank) for rank in remote],
        lambda position: (directory / wanted[remote[position]].name).read_bytes(),
    )
    copy = wanted[transport.rank]
    path = directory / copy.name
    with collectives.raise_on_all_ranks(transport):
        if received:
            content = _files.loads(received.popitem()[1])
        else:
            content = contents.get(copy.rank) or _files.read(path)
    return content, path


def catch_up(content: Content, state: State, contents: Contents, transport: Transport) -> None:
    """Give a file of an earlier step the newest one's step, settings and ``extra``."""
    newest = next(iter(state.copies.values()))
    is_behind = not content["name"].startswith(state.save.prefix)

    def progress(_: int) -> bytes:
        source = contents[newest.rank]
        return _files.dumps((source["extra"], source["optimizer"]["param_groups"]))

    behind = [rank for rank, flag in enumerate(transport.gather(is_behind)) if flag]
    for data in collectives.deliver(
        transport, [(newest.reader, r) for r in behind], progress
    ).values():
        content["extra"], groups = _files.loads(data)
        own = content["optimizer"]["param_groups"][0][serialization.KEY]
        groups[0][serialization.KEY].update(entries=own["entries"])
        content["optimizer"]["param_groups"] = groups


def take_means(
    content: Content,
    state: State,
    contents: Contents,
    transport: Transport,
    model: nn.Module,
    handle: Handle,
) -> None:
    """Overwrite ``content``'s weights, statistics and portable state with the survivors' mean.

    Parameters that belong to one rank keep what its file has. A group with a ``prox`` gets the
    export that ``averaged`` would give.
    """
    own = {*handle.local_params, *left_to_each_rank(model, handle.local_params)}
    portable = handle.portable_state
    keys = [
        key
        for key, live in model.state_dict(keep_vars=True).items()
        if isinstance(live, Tensor)
        and key in content["model"]
        and live not in own
        and (isinstance(live, nn.Parameter) or is_running_statistic(key, live))
        and live.is_floating_point()
    ]

    files = [content, *contents.values()]
    if handle.is_replicated:
        places = _floats_that_all_have(files, transport)
    else:
        _drop_state_that_some_lack(files, portable, transport)
        saved = content["optimizer"]
        shared = [i for g in saved["param_groups"] if g["consensus"] for i in g["params"]]
        places = [
            (i, name) for i in shared for name in portable if name in saved["state"].get(i, ())
        ]

    def tensors(source: Content) -> list[Tensor]:
        buffers = [source["optimizer"]["state"][index][name] for index, name in places]
        return [*(source["model"][key] for key in keys), *buffers]

    targets = tensors(content)
    sources = list(map(tensors, contents.values()))
    shapes = {str([tuple(t.shape) for t in each]) for each in (targets, *sources)}
    collectives.require_agreement(transport, {"the shapes that were saved": str(sorted(shapes))})
    # In float64, so that the mean of equal values, such as frozen weights, is that very value.
    means = [torch.empty_like(target) for target in targets]
    size = piece_size(targets)
    for mean, *copies in zip(means, *sources, strict=True):
        for place, *parts in zip(*(pieces(each, size) for each in (mean, *copies)), strict=True):
            total = sum(parts, torch.zeros(place.shape, dtype=torch.float64, device="cpu"))
            transport.sum_(total)
            place.copy_(total.div_(len(state.copies)))
    mean_of = dict(zip(targets, means, strict=True))
    if not handle.is_replicated:
        _export(content, mean_of, contents, transport, model, handle)
    for target, mean in mean_of.items():  # Only now, as tied weights repeat.
        target.copy_(mean)


def _export(
    content: Content,
    mean_of: dict[Tensor, Tensor],
    contents: Contents,
    transport: Transport,
    model: nn.Module,
    handle: Handle,
) -> None:
    """Move the means of each regularised group's weights to their export."""
    keys_of = defaultdict(list)
    for key, live in model.state_dict(keep_vars=True).items():
        if isinstance(live, Tensor) and key in content["model"] and live.requires_grad:
            keys_of[live].append(key)

    def copies(source: Content, index: int, param: Tensor) -> list[Tensor]:
        """The places that hold a parameter. The iterate comes first, if they differ."""
        entry = source["optimizer"]["state"].get(index, {})
        has_moved = "velocity" in entry and entry["iterate"].any()
        kept = entry.keys() & handle.portable_state
        state = [entry[name] for name in ("iterate", "point") if name in kept]
        weights = [source["model"][key] for key in keys_of[param]]
        return [*state, *weights] if has_moved else [*weights, *state]

    saved_groups = content["optimizer"]["param_groups"]
    for group, saved in zip(handle.optimizer.param_groups, saved_groups, strict=True):
        if not group["consensus"] or not all(transport.gather(group["prox"] is not None)):
            continue
        members = [
            (index, param)
            for index, param in zip(saved["params"], group["params"], strict=True)
            if param in keys_of
        ]
        places = [[mean_of[each] for each in copies(content, *member)] for member in members]
        own = [[copies(source, *member)[0] for member in members] for source in contents.values()]
        means = [
            first.to(p.device, copy=True)
            for (first, *_), (_, p) in zip(places, members, strict=True)
        ]
        if export_(transport, group["prox"], means, own):
            for result, targets in zip(means, places, strict=True):
                for target in targets:
                    target.copy_(result)


def _floats_that_all_have(own: list[Content], transport: Transport) -> list[tuple[int, str]]:
    """The entries of a user's optimizer that have a mean. That of its duals is zero."""

    def kinds(content: Content) -> set[tuple[int, str, str]]:
        return {
            (index, name, str(value.shape))
            for index, entry in content["optimizer"]["state"].items()
            if isinstance(index, int)
            for name, value in entry.items()
            if isinstance(name, str) and isinstance(value, Tensor) and value.is_floating_point()
        }

    held = transport.gather(sorted(set.intersection(*map(kinds, own))))
    common = set.intersection(*({tuple(kind) for kind in each} for each in held))
    return [(index, name) for index, name, _ in sorted(common)]


def have_different_weights(contents: Contents, model: nn.Module, transport: Transport) -> bool:
    """Whether the ranks that saved these files each had a model of their own."""
    keys = [name for name, _ in model.named_parameters()]
    digests = [
        collectives.digest(content["model"][key] for key in keys if key in content["model"])
        for content in contents.values()
    ]
    return len(set().union(*transport.gather(digests))) > 1


def _drop_state_that_some_lack(
    own: list[Content], portable: Collection[str], transport: Transport
) -> None:
    """A failure may have come while the ranks were taking on a parameter, or a kind of state."""

    def names(content: Content) -> set[tuple[int, str]]:
        entries = content["optimizer"]["state"].items()
        kept = ("joined", *portable)
        return {(index, name) for index, entry in entries for name in entry if name in kept}

    held = transport.gather(sorted(set.intersection(*map(names, own))))
    common = set.intersection(*({tuple(pair) for pair in pairs} for pairs in held))
    for content in own:
        saved = content["optimizer"]
        for index, name in names(content) - common:
            del saved["state"][index][name]
            saved["param_groups"][0][serialization.KEY]["entries"] -= 1
