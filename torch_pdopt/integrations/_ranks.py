"""What a framework's checkpoint lacks. It holds one model, but here each rank has its own."""

import os
from collections.abc import Iterable, Iterator
from contextlib import ExitStack, contextmanager
from pathlib import Path
from typing import Any

from torch import nn

from torch_pdopt._core.ranks import averaging
from torch_pdopt._core.shell import Shell
from torch_pdopt._exchange.collectives import together
from torch_pdopt._transport import connect
from torch_pdopt.checkpoint import _files, _models


def shells(optimizers: Iterable[Any]) -> list[Shell]:
    """The optimizers of this library, without the framework's wrappers."""
    unwrapped = (getattr(optimizer, "optimizer", optimizer) for optimizer in optimizers)
    return [optimizer for optimizer in unwrapped if isinstance(optimizer, Shell)]


def require_shell(optimizer: Any, adapter: str) -> None:
    if not shells([optimizer]):
        raise TypeError(
            f"{type(getattr(optimizer, 'optimizer', optimizer)).__name__} does not communicate, so "
            f"under {adapter} the ranks would train apart; use a torch_pdopt optimizer"
        )


def share_constants(model: nn.Module) -> None:
    """What DDP's wrapper would have done for the buffers and the frozen parameters."""
    averaging.share_constants(connect(), model)


@contextmanager
def mean_model(model: nn.Module, optimizers: Iterable[Any]) -> Iterator[None]:
    """``averaged``, for a model that several optimizers may train."""
    with ExitStack() as stack:
        ours = shells(optimizers)
        for shell in ours:
            stack.enter_context(shell.averaged())
        if ours:
            stack.enter_context(averaging.holding_means(ours[0]._transport, [], model))
        yield


def own_state(
    model: nn.Module, optimizers: Iterable[Any], companions: Iterable[Any] = ()
) -> dict[str, Any]:
    """``companions`` differ between ranks too: a scheduler that watches the loss, a loss scale."""
    ours = shells(optimizers)
    return {
        "lineage": [shell._lineage[0] for shell in ours],
        "model": model.state_dict(),
        "optimizers": [shell.state_dict() for shell in ours],
        "companions": [each.state_dict() for each in companions if each is not None],
    }


def restore(
    state: dict[str, Any],
    model: nn.Module,
    optimizers: Iterable[Any],
    companions: Iterable[Any] = (),
) -> None:
    model.load_state_dict(state["model"])
    targets = [*shells(optimizers), *(each for each in companions if each is not None)]
    for target, saved in zip(targets, state["optimizers"] + state["companions"], strict=True):
        target.load_state_dict(saved)


def _path(directory: str | os.PathLike[str]) -> Path:
    transport = connect()
    return Path(directory, f"pdopt-rank-{transport.rank}-of-{transport.world_size}.pt")


def write(directory: str | os.PathLike[str], state: dict[str, Any]) -> None:
    """Returns once every rank has written its file."""
    with together(connect()):
        _files.write(_path(directory), state)


def read(directory: str | os.PathLike[str], model: nn.Module) -> dict[str, Any] | None:
    """This rank's state; or ``None`` on all ranks, unless each has one from the same save."""
    transport, path, state = connect(), _path(directory), None
    with together(transport):
        if path.exists():
            state = _files.read(path)
            _models.require_fit(state["model"], model, path)
    lineages = transport.gather(state and state["lineage"])
    return state if all(lineage == lineages[0] for lineage in lineages) else None
