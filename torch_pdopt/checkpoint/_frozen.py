"""A model's frozen weights, which all ranks and steps share: one file, named by its digest."""

import contextlib
import os
from collections.abc import Collection, Iterator
from pathlib import Path

from torch import Tensor, nn

from torch_pdopt._exchange import collectives
from torch_pdopt._transport import Transport
from torch_pdopt.checkpoint import _files, _models
from torch_pdopt.checkpoint._files import Content

_WORTH_A_FILE = 1 << 14  # bytes


@contextlib.contextmanager
def _one_at_a_time(folder: Path) -> Iterator[None]:
    """Where folders cannot be locked, ranks may write the same file at the same time."""
    with contextlib.ExitStack() as stack:
        with contextlib.suppress(ImportError, OSError):
            import fcntl

            handle = os.open(folder, os.O_RDONLY)
            stack.callback(os.close, handle)
            fcntl.flock(handle, fcntl.LOCK_EX)
        yield


def split_off(folder: Path, model: nn.Module, own: Collection[Tensor]) -> Content:
    """Write the base unless ``folder`` has it, and return the rest as part of a rank's file."""
    weights = _models.own_weights_of(model)
    base = {key: weights[key] for key in _models.frozen_keys(model, own)}
    if sum(tensor.nbytes for tensor in base.values()) < _WORTH_A_FILE:
        return {"model": weights}
    path = folder / _files.base_name(_models.digest_of(base))
    folder.mkdir(parents=True, exist_ok=True)
    with _one_at_a_time(folder):
        if not path.exists():
            _files.write(path, {"model": base}, shared=True)
    path.touch()
    return {**_models.leaving_out(weights, base), "base": path.name}


def rejoin(content: Content, folder: Path, model: nn.Module, transport: Transport) -> None:
    """Add the base to ``content``, unless the model holds it already. All ranks must call it."""
    live = _models.weights_of(model)
    wanted = content.get("base")
    held = {key: live[key] for key in content.get("left_out", ())}
    if wanted and wanted == _files.base_name(_models.digest_of(held)):
        wanted = None
    wishes = transport.gather(wanted)
    disks = transport.gather([name for name in set(wishes) if name and (folder / name).exists()])
    routes = []
    for rank, name in enumerate(wishes):
        if name and name not in disks[rank]:
            holders = [holder for holder, names in enumerate(disks) if name in names]
            if not holders:
                raise ValueError(
                    f"the model's frozen weights are not those that were saved, and no node has "
                    f"{folder / name}; restore that file, or build the model with the same weights"
                )
            routes.append((holders[0], rank))
    received = collectives.deliver(
        transport, routes, lambda at: (folder / wishes[routes[at][1]]).read_bytes()
    )
    with collectives.raise_on_all_ranks(transport):
        if wanted:
            base = _files.loads(received.popitem()[1]) if received else _files.read(folder / wanted)
            content["model"].update(base["model"])
