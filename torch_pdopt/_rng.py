"""The global random state, as something to save and put back."""

import pickle
import random

import numpy as np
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
    device = _accelerator(device) if len(state) > 1 else None
    if device is not None:
        torch.get_device_module(device).set_rng_state(state[1], device)


class Replay:
    """The global generators of torch, NumPy and Python, so that a closure can draw alike again."""

    def __init__(self, device: torch.device) -> None:
        self._device = device
        self._torch = snapshot(device)
        self._numpy = np.random.get_state(legacy=False)
        self._python = random.getstate()

    def rewind(self) -> None:
        restore(self._torch, self._device)
        np.random.set_state(self._numpy)
        random.setstate(self._python)

    def has_drawn(self) -> bool:
        now = Replay(self._device)
        return not (
            all(map(torch.equal, self._torch, now._torch))
            and self._python == now._python
            and pickle.dumps(self._numpy) == pickle.dumps(now._numpy)  # It holds arrays.
        )
