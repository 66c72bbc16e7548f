"""torch's global random state, as something to save and put back."""

import torch
from torch import Tensor


def _accelerator(device: torch.device | None) -> torch.device | None:
    if device is None:
        return torch.device("cuda") if torch.cuda.is_initialized() else None
    return None if device.type == "cpu" else device


def snapshot(device: torch.device | None = None) -> list[Tensor]:
    """The state of the CPU's generator, then that of ``device``; by default the GPU in use."""
    state = [torch.get_rng_state()]
    if (device := _accelerator(device)) is not None:
        state.append(torch.get_device_module(device).get_rng_state(device))
    return state


def restore(state: list[Tensor], device: torch.device | None = None) -> None:
    torch.set_rng_state(state[0])
    if len(state) > 1 and (device := _accelerator(device)) is not None:
        torch.get_device_module(device).set_rng_state(state[1], device)
