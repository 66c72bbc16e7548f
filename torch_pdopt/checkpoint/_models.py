"""A model's tensors as one rank holds them, whatever the model is wrapped in."""

from typing import Any

from torch import Tensor, nn
from torch.nn.parallel import DistributedDataParallel

from torch_pdopt._flat import is_sharded, local


def unwrap(model: nn.Module) -> nn.Module:
    """So that the keys do not depend on whether the model was compiled."""
    model = getattr(model, "_orig_mod", model)
    return unwrap(model.module) if isinstance(model, DistributedDataParallel) else model


def weights_of(model: nn.Module) -> dict[str, Any]:
    weights = model.state_dict()
    weights.update({key: local(value) for key, value in weights.items()})
    return weights


def load_weights(model: nn.Module, weights: dict[str, Any]) -> None:
    for key, live in model.state_dict().items():
        if is_sharded(live):
            shard: Tensor = weights[key].to(live.device)
            weights[key] = live.from_local(
                shard, live.device_mesh, live.placements, shape=live.shape, stride=live.stride()
            )
    model.load_state_dict(weights)


def require_fit(saved: dict[str, Any], model: nn.Module, path: object) -> None:
    def shapes(state: dict[str, Any]) -> dict[str, Any]:
        return {key: tuple(getattr(value, "shape", ())) for key, value in state.items()}

    theirs, ours = shapes(saved), shapes(weights_of(model))
    for key in (*theirs, *ours):
        if theirs.get(key) != ours.get(key):
            raise ValueError(
                f"{path} is for another model: {key} is {theirs.get(key, 'absent')} there and "
                f"{ours.get(key, 'absent')} here"
            )
