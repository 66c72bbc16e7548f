"""What a framework's checkpoint lacks. It holds one model, but here each rank has its own."""

import io
import os
import warnings
import weakref
from collections.abc import Iterable, Iterator
from contextlib import ExitStack, contextmanager
from pathlib import Path
from typing import Any

import torch
from torch import Tensor, nn

from torch_pdopt._core.optimizer import DecentralizedOptimizer
from torch_pdopt._core.ranks import averaging
from torch_pdopt._exchange import calls, collectives
from torch_pdopt._transport import Transport, connect
from torch_pdopt.checkpoint import _files, _models

_in_mean_model: weakref.WeakSet[DecentralizedOptimizer] = weakref.WeakSet()


def shells(optimizers: Iterable[Any]) -> list[DecentralizedOptimizer]:
    """The optimizers of this library, without the framework's wrappers."""
    unwrapped = (getattr(optimizer, "optimizer", optimizer) for optimizer in optimizers)
    return [optimizer for optimizer in unwrapped if isinstance(optimizer, DecentralizedOptimizer)]


def require_decentralized(optimizer: Any, adapter: str) -> None:
    if not shells([optimizer]):
        raise TypeError(
            f"{type(getattr(optimizer, 'optimizer', optimizer)).__name__} does not communicate, so "
            f"under {adapter} the ranks would train apart; use a torch_pdopt optimizer"
        )


def everyone() -> Transport:
    """The transport, at the start of something that all ranks must do."""
    return calls.announce(connect(), calls.FRAMEWORK)


def on_any_rank(flag: bool) -> bool:
    return any(everyone().gather(flag))


def warn_of_dropped(settings: dict[str, Any]) -> None:
    """``settings`` are those of DDP's that change the result, and are set if true."""
    if names := [name for name, value in settings.items() if value]:
        warnings.warn(
            f"{', '.join(names)} has no effect, as there is no DDP wrapper; see the optimizer's "
            "compressor= and interval=",
            stacklevel=3,
        )


def share_constants(model: nn.Module) -> None:
    """What DDP's wrapper would have done for the buffers and the frozen parameters."""
    own = {
        param
        for shell in DecentralizedOptimizer._live
        for param in (*shell._local_params, *shell.state)
    }
    averaging.share_constants(everyone(), model, own)


def attach(model: nn.Module, optimizers: Iterable[Any]) -> None:
    """Start from rank 0's weights as they are now; it may have loaded some meanwhile."""
    for shell in shells(optimizers):
        shell._watch(model)
        if shell._sync_init and not shell._steps + shell._steps_before_reset:
            with shell._collective(calls.FRAMEWORK):
                averaging.share_weights(shell._transport, shell.param_groups)


@contextmanager
def no_sync(optimizers: Iterable[Any]) -> Iterator[None]:
    with ExitStack() as stack:
        for shell in shells(optimizers):
            if hasattr(shell, "no_sync"):
                stack.enter_context(shell.no_sync())
        yield


@contextmanager
def states_without_copy(optimizers: Iterable[Any]) -> Iterator[None]:
    """For a save, which writes each ``state_dict`` out at once and so needs no copy of it."""
    with ExitStack() as stack:
        for shell in shells(optimizers):
            stack.enter_context(shell._state_without_copy())
        yield


def _holds_mean(optimizers: Iterable[Any]) -> bool:
    return all(shell in _in_mean_model for shell in shells(optimizers))


@contextmanager
def mean_model(model: nn.Module, optimizers: Iterable[Any]) -> Iterator[None]:
    """``averaged``, for a model that several optimizers may train. Nested, it waits for no one."""
    with ExitStack() as stack:
        if not _holds_mean(ours := shells(optimizers)):
            for shell in ours:
                stack.enter_context(shell.averaged())
            stack.enter_context(averaging.holding_means(ours[0]._transport, [], model))
            _in_mean_model.update(ours)
            stack.callback(_in_mean_model.difference_update, ours)
        yield


def mean_state(model: nn.Module, optimizers: Iterable[Any], read: Any) -> dict[str, Any]:
    """What ``read()`` gives for the mean model; a copy on the host, unless a save is under way."""
    if _holds_mean(optimizers):
        return read()
    with mean_model(model, optimizers):
        state = read()
        return _models.on_host(state, state.keys() - _models.frozen_keys(model, _own(optimizers)))


def end_with_mean(model: nn.Module, optimizers: Iterable[Any]) -> None:
    for shell in (ours := shells(optimizers)):
        shell.close()
    averaging.unify(everyone(), [param for shell in ours for param in shell._shared_params], model)


def _own(optimizers: Iterable[Any]) -> set[Tensor]:
    return {p for shell in shells(optimizers) for p in (*shell.state, *shell._local_params)}


def own_state(
    model: nn.Module, optimizers: Iterable[Any], companions: Iterable[Any] = ()
) -> dict[str, Any]:
    """This rank's tensors themselves, without the frozen ones that all ranks have alike.

    ``companions`` differ between ranks too: a scheduler that watches the loss, a loss scale.
    """
    ours = shells(optimizers)
    with states_without_copy(ours):
        states = [shell.state_dict() for shell in ours]
    weights = model.state_dict()
    frozen = _models.frozen_keys(model, _own(ours))
    digests = {key: collectives.digest([weights[key]]) for key in frozen}
    alike = digests.keys() - collectives.differing_keys(everyone(), digests)
    return {
        "lineage": [shell._run_id[0] for shell in ours],
        **_models.leaving_out(weights, sorted(alike)),
        "optimizers": states,
        "companions": [each.state_dict() for each in companions if each is not None],
    }


def restore(
    state: dict[str, Any],
    model: nn.Module,
    optimizers: Iterable[Any],
    companions: Iterable[Any] = (),
) -> None:
    _models.load_weights(model, _models.changes(model, state["model"]))
    targets = [*shells(optimizers), *(each for each in companions if each is not None)]
    for target, saved in zip(targets, state["optimizers"] + state["companions"], strict=True):
        target.load_state_dict(saved)


def to_tensor(data: bytes | bytearray) -> Tensor:
    """What ``torch.save`` wrote, as a tensor that can be stored without being unpickled."""
    return torch.frombuffer(
        data if isinstance(data, bytearray) else bytearray(data), dtype=torch.uint8
    )


def from_tensor(tensor: Tensor, weights_only: bool | None) -> Any:
    return torch.load(io.BytesIO(tensor.cpu().numpy().data), "cpu", weights_only=weights_only)


def _path(directory: str | os.PathLike[str]) -> Path:
    transport = connect()
    return Path(directory, f"pdopt-rank-{transport.rank}-of-{transport.world_size}.pt")


def write(directory: str | os.PathLike[str], state: dict[str, Any]) -> None:
    """Returns once every rank has written its file."""
    with collectives.raise_on_all_ranks(everyone()):
        _files.write(_path(directory), state)


def read(directory: str | os.PathLike[str], model: nn.Module) -> dict[str, Any] | None:
    """This rank's state; or ``None`` on all ranks, unless each has one from the same save."""
    transport, path, state = everyone(), _path(directory), None
    with collectives.raise_on_all_ranks(transport):
        if path.exists():
            state = _files.read(path)
            _models.require_fit(state, model, path)
    run_ids = transport.gather(state and state["lineage"])
    return state if all(run_id == run_ids[0] for run_id in run_ids) else None
