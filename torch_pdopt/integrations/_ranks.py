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

from torch_pdopt._core.handle import OptimizerHandle, unwrap
from torch_pdopt._core.ranks import averaging
from torch_pdopt._exchange import calls, collectives
from torch_pdopt._plain import plain
from torch_pdopt._transport import Transport, connect
from torch_pdopt._warning import PdoptWarning
from torch_pdopt.checkpoint import _files, _models

_in_mean_model: weakref.WeakSet[Any] = weakref.WeakSet()


def handles(optimizers: Iterable[Any]) -> list[OptimizerHandle]:
    return list(filter(None, map(OptimizerHandle.of, optimizers)))


def decentralized(optimizers: Iterable[Any]) -> list[Any]:
    """The optimizers of this library, without the framework's wrappers."""
    return [handle.optimizer for handle in handles(optimizers)]


def require_decentralized(optimizer: Any, adapter: str) -> None:
    if not decentralized([optimizer]):
        raise TypeError(
            f"{type(unwrap(optimizer)).__name__} does not communicate, so "
            f"under {adapter} the ranks would train apart; use a torch_pdopt optimizer"
        )


def everyone() -> Transport:
    """The transport, at the start of something that all ranks must do."""
    return calls.announce(connect(), calls.FRAMEWORK)


def on_any_rank(flag: bool) -> bool:
    return any(everyone().gather(flag))


def warn_of_dropped(settings: dict[str, Any]) -> None:
    """``settings`` are those of DDP's that change the result, and are set if true."""
    names = [name for name, value in settings.items() if value]
    if names:
        warnings.warn(
            f"{', '.join(names)} has no effect, as there is no DDP wrapper; see the optimizer's "
            "compressor= and interval=",
            PdoptWarning,
            stacklevel=3,
        )


def share_constants(model: nn.Module) -> None:
    """What DDP's wrapper would have done for the buffers and the frozen parameters."""
    live = OptimizerHandle.live()
    trained = {param for handle in live for param in handle.optimizer.state}
    averaging.share_constants(everyone(), model, _local(live), trained)


def attach(model: nn.Module, optimizers: Iterable[Any]) -> None:
    for handle in handles(optimizers):
        handle.attach(model)


@contextmanager
def no_sync(optimizers: Iterable[Any]) -> Iterator[None]:
    with ExitStack() as stack:
        for optimizer in decentralized(optimizers):
            stack.enter_context(optimizer.no_sync())
        yield


@contextmanager
def states_without_copy(optimizers: Iterable[Any]) -> Iterator[None]:
    """For a save, which writes each ``state_dict`` out at once and so needs no copy of it."""
    with ExitStack() as stack:
        for handle in handles(optimizers):
            stack.enter_context(handle.without_copies())
        yield


def _holds_mean(optimizers: Iterable[Any]) -> bool:
    return all(optimizer in _in_mean_model for optimizer in decentralized(optimizers))


@contextmanager
def mean_model(model: nn.Module, optimizers: Iterable[Any]) -> Iterator[None]:
    """``averaged``, for a model that several optimizers may train. Nested, it waits for no one."""
    with ExitStack() as stack:
        ours = decentralized(optimizers)
        if not _holds_mean(ours):
            for optimizer in ours[1:]:  # the first then averages the rest of the model, once
                stack.enter_context(optimizer.averaged(nn.Module()))
            stack.enter_context(ours[0].averaged(model))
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
    ours = handles(optimizers)
    for handle in ours:
        handle.optimizer.close()
    params = [param for handle in ours for param in handle.shared_params]
    regularised = [group for handle in ours for group in handle.regularised]
    averaging.unify(everyone(), params, model, regularised, _local(ours))


def _local(ours: Iterable[OptimizerHandle]) -> set[Tensor]:
    return {param for handle in ours for param in handle.local_params}


def _own(optimizers: Iterable[Any]) -> set[Tensor]:
    return {p for each in handles(optimizers) for p in (*each.optimizer.state, *each.local_params)}


def own_state(
    model: nn.Module, optimizers: Iterable[Any], companions: Iterable[Any] = ()
) -> dict[str, Any]:
    """This rank's tensors themselves, without the frozen ones that all ranks have alike.

    ``companions`` differ between ranks too: a scheduler that watches the loss, a loss scale.
    """
    ours = decentralized(optimizers)
    with states_without_copy(ours):
        states = [optimizer.state_dict() for optimizer in ours]
    weights = _models.own_weights_of(model)
    frozen = _models.frozen_keys(model, _own(ours))
    digests = {key: collectives.digest([weights[key]]) for key in frozen}
    alike = digests.keys() - collectives.differing_keys(everyone(), digests)
    return {
        "lineage": [handle.run_id() for handle in handles(ours)],
        **_models.leaving_out(weights, sorted(alike)),
        "optimizers": states,
        "companions": [plain(each.state_dict()) for each in companions if each is not None],
    }


def restore(
    state: dict[str, Any],
    model: nn.Module,
    optimizers: Iterable[Any],
    companions: Iterable[Any] = (),
) -> None:
    _models.load_weights(model, _models.changes(model, state["model"]))
    targets = [*decentralized(optimizers), *(each for each in companions if each is not None)]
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
    transport = everyone()
    path = _path(directory)
    state = None
    with collectives.raise_on_all_ranks(transport):
        if path.exists():
            state = _files.read(path)
            _models.require_fit(state, model, path)
    run_ids = transport.gather(state and state["lineage"])
    return state if all(run_id == run_ids[0] for run_id in run_ids) else None
