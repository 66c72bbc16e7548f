"""Checkpoints as one file per rank, named ``step-<step>-rank-<rank>-of-<world size>.pt``."""

import os
import threading
import warnings
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import partial
from pathlib import Path
from typing import Any

import torch
from torch import nn
from torch.optim import Optimizer

from torch_pdopt import _rng
from torch_pdopt._core.handle import OptimizerHandle
from torch_pdopt._core.settings import counted
from torch_pdopt._exchange import collectives
from torch_pdopt._flat import is_sharded
from torch_pdopt._transport import PeerError
from torch_pdopt._version import __version__
from torch_pdopt._warning import PdoptWarning
from torch_pdopt.checkpoint import _files, _frozen, _models, _recovery, _soundness
from torch_pdopt.checkpoint._choice import State
from torch_pdopt.checkpoint._files import FORMAT as FORMAT
from torch_pdopt.checkpoint._files import Content, Save
from torch_pdopt.checkpoint._handles import Handle, handle_of
from torch_pdopt.checkpoint._index import CheckpointIndex
from torch_pdopt.checkpoint._pruning import prune_checkpoints
from torch_pdopt.checkpoint._signals import MESSAGE, RescueRequest, Stopped, StopRequest

__all__ = [
    "StopRequest",
    "load_checkpoint",
    "prune_checkpoints",
    "save_checkpoint",
    "save_on_failure",
]


def _device(optimizer: Optimizer) -> torch.device | None:
    """The model's accelerator, which need not be the current one."""
    devices = (p.device for group in optimizer.param_groups for p in group["params"])
    return next((device for device in devices if device.type != "cpu"), None)


def save_checkpoint(
    directory: str | os.PathLike[str], model: nn.Module, optimizer: Optimizer, **extra: Any
) -> Path:
    """Atomically write this rank's model, optimizer, random state and ``extra``.

    Call it on every rank after the same step; it waits only for the neighbours to get there.
    It also takes any other ``torch.optim.Optimizer``, if ``extra`` includes ``step``.

    After a ``PeerError`` it needs no other rank, and writes what a restart can use: the weights
    and the momentum. Frozen weights go into one file beside the ranks', once.

    Returns:
        The path of the file.

    Raises:
        OSError: the file could not be written. It is named, and nothing is left of it.
    """
    extra = _files.loadable(extra)
    handle = handle_of(optimizer, extra)
    write = partial(_write, directory, _models.unwrap(model), handle)
    if not handle.is_whole:
        return write({"optimizer": handle.rescue_state(), "rescue": True}, extra)
    try:
        with handle.without_copies():
            state = handle.optimizer.state_dict()
    except PeerError:
        write({"optimizer": handle.rescue_state(), "rescue": True, "interrupted": True}, extra)
        raise
    return write({"optimizer": state}, extra)


@contextmanager
def save_on_failure(
    directory: str | os.PathLike[str],
    model: nn.Module,
    optimizer: Optimizer,
    extra: Callable[[], dict[str, Any]] = dict,
) -> Iterator[StopRequest]:
    """Around a training loop: if a peer is lost or SIGTERM comes, save what a restart can use.

    When one rank dies, torchrun sends the others SIGTERM, often before they have noticed. The next
    ``step()`` then raises a ``PeerError``, which goes on after the save. A rank that does not come
    to a step within a sixth of torchrun's grace period is interrupted, but never within a write.
    If it is blocked outside Python, another thread saves. The grace period is the 30 s that
    torchrun waits after a worker's death, or ``TORCH_ELASTIC_SHUTDOWN_TIMEOUT`` if that is less.

    A restart from such files begins at the ranks' mean. To resume exactly after SIGTERM, ask the
    ``StopRequest`` that the block gives you every few steps, and save once the ranks have agreed.
    No step raises then, and the saving described here is left for when they cannot agree.

    A SIGTERM handler that was installed before is called once, after the save.

    With several ranks any ``RuntimeError`` leads to a save too, since that is how
    ``torch.distributed`` reports a lost peer.

    Args:
        extra: gives the keywords for ``save_checkpoint``, as they are at the failure.

    Example::

        with save_on_failure("checkpoints", model, optimizer, lambda: {"epoch": epoch}):
            for epoch in range(first_epoch, epochs):
                ...
    """
    if (handle := OptimizerHandle.of(optimizer)) is None:
        raise TypeError(f"save_on_failure needs a torch_pdopt optimizer, got {type(optimizer)}")
    saving = threading.Lock()
    is_saved = False

    def save(error: PeerError) -> None:
        nonlocal is_saved
        with saving:  # The thread that watches for SIGTERM may have begun.
            if not is_saved:
                handle.give_up(error)
                save_checkpoint(directory, model, optimizer, **extra())
                is_saved = True

    stop = PeerError(MESSAGE)
    has_peers = handle.job.transport.world_size * handle.job.slots > 1
    request = RescueRequest(partial(save, stop))
    with request, handle.before_each_step(request.before_step):
        try:
            try:
                yield request
            finally:  # An interruption up to this line is still caught below.
                request.stop_waiting()
        except PeerError as error:
            save(error)
            raise
        except (Exception, Stopped) as error:
            if request.is_pending:  # Perhaps a data loader has missed its workers.
                save(stop)
                raise stop from error
            if isinstance(error, RuntimeError) and has_peers:
                save(PeerError(repr(error)))
            raise
        if request.is_pending:
            save(stop)
            if not request.was_raised:
                raise stop


def _write(
    directory: str | os.PathLike[str],
    model: nn.Module,
    handle: Handle,
    content: Content,
    extra: dict[str, Any],
) -> Path:
    job = handle.job
    optimizer = handle.optimizer
    step = handle.steps
    run_id = handle.run_id(job)
    own = {*optimizer.state, *handle.local_params}
    folder = Path(directory, _files.folder(job.slot, job.slots))
    path = folder / Save(step, job.transport.world_size).name(job.transport.rank)
    state = content["optimizer"]
    content["optimizer"] = {**state, "param_groups": [*map(_files.loadable, state["param_groups"])]}
    content.update(lineage=run_id, random_state=_rng.snapshot(_device(optimizer)), extra=extra)
    content.update(_frozen.split_off(folder, model, own))
    if not _soundness.measure(content, model, handle.is_replicated).is_finite:
        content["not_finite"] = True
        warnings.warn(
            f"step {step} is not finite, so no load will take it", PdoptWarning, stacklevel=3
        )
    if _files.worth(path) > _files.Worth.of(content):
        return path
    return _files.write(path, content)


def load_checkpoint(
    directory: str | os.PathLike[str],
    model: nn.Module,
    optimizer: Optimizer,
    *,
    step: int | None = None,
) -> dict[str, Any]:
    """Resume from the newest state that is complete, sound and fits, and return its ``extra``.

    A warning says what was passed over, and why. With ``step``, only that step is considered.

    All ranks must call it. ``directory`` may be shared or local to each node, and the ranks may
    have been renumbered. The run continues exactly if every rank's file is on some node and the
    network is the same. Otherwise all ranks start from the mean of the surviving weights and
    momentum, with zero duals, and a warning says so. That is also what becomes of the files that
    were written after a ``PeerError``, if they are the newest.

    Raises:
        FileNotFoundError: no node has a checkpoint.
        ValueError: no file is sound and fits, or ``step`` is absent. Nothing has been changed.
    """
    handle = handle_of(optimizer, {})
    with handle.collective("load_checkpoint()"):
        with collectives.raise_on_all_ranks(handle.job):
            step = None if step is None else counted("step", step, least=0)
        if len(set(handle.job.gather(step))) > 1:
            raise ValueError("the ranks differ in step=; all must load the same one")
        return _load(Path(directory), _models.unwrap(model), handle, step)


def _load(directory: Path, model: nn.Module, handle: Handle, wanted: int | None) -> dict[str, Any]:
    def examine(content: Content, path: Path) -> _soundness.Soundness:
        _models.require_fit(content, model, path)
        try:
            handle.require_fit(content["optimizer"])
        except ValueError as error:
            version = content.get("version", __version__)
            origin = "" if version == __version__ else f", from torch_pdopt {version},"
            raise ValueError(f"{path}{origin} does not fit this optimizer: {error}") from error
        return _soundness.measure(content, model, handle.is_replicated)

    job = handle.job
    sharded = any(map(is_sharded, model.parameters()))
    selection, contents = CheckpointIndex(directory, job, sharded, examine).choose(wanted)
    transport = job.transport
    step = selection.save.step
    content, path = _recovery.distribute(selection, contents, directory, transport)
    why_inexact = _why_inexact(selection, content, handle, transport.world_size)
    is_felt = bool(why_inexact) and (
        handle.talks_to_neighbors or _recovery.have_different_weights(contents, model, transport)
    )
    if why_inexact:
        _recovery.catch_up(content, selection, contents, transport)
        _recovery.take_means(content, selection, contents, transport, model, handle)
    _frozen.rejoin(content, path.parent, model, transport)
    changes = _models.changes(model, content["model"])
    live = _models.weights_of(model)
    weights = _models.leaving_out(_models.on_host(live, changes), live.keys() - changes)["model"]
    _models.load_weights(model, changes)
    try:
        load = handle.restart_from if why_inexact else handle.optimizer.load_state_dict
        load(content["optimizer"])
    except ValueError as error:
        _models.load_weights(model, weights)
        raise ValueError(f"{path} does not fit this optimizer: {error}") from error
    handle.count_from(step)
    if content["name"] == Save(step, transport.world_size).name(transport.rank):
        _rng.restore(content["random_state"], _device(handle.optimizer))
    if is_felt:
        duals = "the mean of each tensor in their state" if handle.is_replicated else "zero duals"
        warnings.warn(
            f"cannot resume exactly, since {why_inexact}. Restarting at step {step} from the mean "
            f"weights and momentum of {len(selection.copies)} of the "
            f"{selection.save.world_size} ranks that saved it, with {duals}",
            PdoptWarning,
            stacklevel=3,
        )
    return content["extra"]


def _why_inexact(selection: State, content: Content, handle: Handle, world_size: int) -> str | None:
    """Why the run cannot continue exactly, if it cannot."""
    is_of_that_step = all(
        c.name.startswith(selection.save.prefix) for c in selection.copies.values()
    )
    if handle.has_identical_ranks and is_of_that_step and not selection.has_rescues:
        return None
    if selection.save.world_size != world_size:
        return f"the world size has changed from {selection.save.world_size} to {world_size}"
    lost = [rank for rank in range(world_size) if rank not in selection.copies]
    if lost:
        return f"no node has a sound file of rank {lost[0]}"
    if selection.has_rescues:
        return "the files were written after a failure"
    return next(iter(handle.network_changes(content["optimizer"])), None)
