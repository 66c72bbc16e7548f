"""What an optimizer checks about the user's parameters and their surroundings."""

import copy
from collections.abc import Iterable
from typing import Any, NoReturn

import torch
from torch import Tensor, nn
from torch.nn.parameter import is_lazy

from torch_pdopt._core.checks import ownership
from torch_pdopt._core.proximal import is_elementwise
from torch_pdopt._flat import is_sharded, local, memory_order
from torch_pdopt._plain import plain
from torch_pdopt.prox import Prox

NO_LEARNING_RATE = (
    "this optimizer takes the paper's symbols and has no lr to set or schedule; make its penalty a "
    "function of the step, or use the constructor that takes lr"
)


class GroupWithoutRate(dict[str, Any]):
    """Tells a scheduler's user what a bare ``KeyError: 'lr'`` would not."""

    def __missing__(self, key: str) -> NoReturn:
        raise KeyError(NO_LEARNING_RATE if key == "lr" else key)


def trainable(group: dict[str, Any]) -> list[Tensor]:
    params = dict.fromkeys(group["params"])
    return [p for p in params if p.requires_grad and not is_lazy(p) and local(p).numel()]


def check_parameters(groups: list[dict[str, Any]], may_be_sharded: bool) -> None:
    ownership.refuse_flat_shards(param for group in groups for param in group["params"])
    params = [param for group in groups for param in trainable(group)]
    for param in params:
        if not param.is_floating_point() or param.layout != torch.strided:
            raise ValueError(f"parameters must be dense and real, got {param.dtype} {param.layout}")
        if param.is_meta:
            raise ValueError("meta parameters are not supported; materialise the model first")
        if is_sharded(param) and not may_be_sharded:
            raise ValueError(
                "sharded (DTensor) parameters need SPPDM, CompressedPD or ProxGPDA without an "
                "estimator, or a pairwise optimizer"
            )
    if len({(param.device, local(param).data_ptr()) for param in params}) < len(params):
        raise ValueError(
            "two different parameters share their memory; tie weights by assigning the Parameter "
            "itself (a.weight = b.weight), not its .data"
        )


def loads_other_shapes(model: nn.Module, key: str) -> bool:
    """Whether ``load_state_dict`` resizes that buffer, as an observer's does. It tries a copy."""
    prefix, _, name = key.rpartition(".")
    try:
        buffer = model.get_buffer(key)
        trial = copy.deepcopy(model.get_submodule(prefix))
        state = trial.state_dict()
        state[name] = buffer.new_zeros(len(buffer) + 1 if buffer.ndim else 2, *buffer.shape[1:])
        trial.load_state_dict(state)
    except (AttributeError, RuntimeError, TypeError):
        return False
    return trial.get_buffer(name).shape == state[name].shape


def check_prox(group: dict[str, Any]) -> None:
    prox = group["prox"]
    if prox is not None and (isinstance(prox, type) or not callable(prox)):
        raise TypeError(f"prox must be a callable (tensor, step_size) -> tensor, got {prox!r}")
    by_element = prox is None or is_elementwise(prox)
    if not by_element and any(map(is_sharded, group["params"])):
        raise ValueError(
            f"a rank sees only its shard, so prox must act on each element; got {prox!r}"
        )
    if isinstance(prox, Prox) and prox.scope == "tensor":  # Fail now, and not within a step.
        for param in trainable(group):
            prox(param.float(), 1.0)


def describe_parameters(
    groups: list[dict[str, Any]], members: list[list[Tensor]]
) -> dict[str, str]:
    """Everything about each group's shared ``members`` that decides what a message means."""
    facts = {"the number of parameter groups": str(len(groups))}
    for number, group in enumerate(groups):
        facts[f"consensus= of group {number}"] = str(bool(group["consensus"]))
        shared = members[number] if group["consensus"] else []
        facts[f"the number of trainable parameters in group {number}"] = str(len(shared))
        for index, param in enumerate(shared):
            where = f"parameter {index} in group {number}"
            facts[f"the shape of {where}"] = str(tuple(param.shape))
            facts[f"the dtype of {where}"] = str(param.dtype)
            facts[f"the device type of {where}"] = param.device.type
            facts[f"the memory format of {where}"] = f"dimension order {memory_order(local(param))}"
            if is_sharded(param):
                facts[f"the shard of {where}"] = _describe_shard(param)
    return facts


def _describe_shard(param: Any) -> str:
    mesh = param.device_mesh
    return f"{param.placements} at {mesh.get_coordinate()} of {tuple(mesh.shape)}"


def describe_proxes(groups: list[dict[str, Any]]) -> dict[str, str]:
    """For methods that average before the operator. Different ones would keep the ranks apart."""
    return {
        f"prox= of group {number}": describe_prox(group["prox"])
        for number, group in enumerate(groups)
        if group["consensus"]
    }


def describe_prox(prox: Any) -> str:
    """Its settings if it shows them; a function's or a plain object's address would differ."""
    if prox is None or (isinstance(prox, Prox) and type(prox).__repr__ is not object.__repr__):
        return repr(prox)
    return "a function"


def describe_settings(groups: list[dict[str, Any]], names: Iterable[str]) -> dict[str, str]:
    def describe(value: Any) -> str:
        if isinstance(value, str | None):
            return str(value)
        if isinstance(value, tuple | list) or (isinstance(value, Tensor) and value.ndim):
            return str([describe(item) for item in value])
        return "a function" if callable(value) else f"{float(value):.12g}"

    return {
        f"{name}= of group {number}": describe(plain(group[name]))
        for number, group in enumerate(groups)
        if group["consensus"]
        for name in names
        if name in group
    }
