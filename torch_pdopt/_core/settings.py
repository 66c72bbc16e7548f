"""Reading a parameter group's settings, and checking them on the way."""

import functools
import numbers
from collections.abc import Callable, Sized
from dataclasses import dataclass
from typing import Any

import numpy as np
from torch import Tensor

from torch_pdopt._plain import plain_number

Schedule = float | Callable[[int], float]
"""A number, or a function of the step, which counts from 1."""

_NUMBERS = (float, int, Tensor, np.ndarray, numbers.Real)  # the slow, abstract class last


@functools.cache
def _bounds(interval: str) -> tuple[float, float]:
    low, high = interval[1:-1].split(",")
    return float(low), float(high)


def checked(name: str, value: Any, interval: str) -> float:
    """``value`` as a float, if it lies in an interval such as ``"[0, 1)"``."""
    if not isinstance(value, _NUMBERS):
        raise TypeError(f"{name} must be a number, got {value!r}")
    number = float(value)
    low, high = _bounds(interval)
    above = number >= low if interval[0] == "[" else number > low
    below = number <= high if interval[-1] == "]" else number < high
    if not (above and below):
        raise ValueError(f"{name} must lie in {interval}, got {number}")
    return number


def counted(name: str, value: Any, least: int = 1) -> int:
    value = plain_number(value)
    if isinstance(value, bool) or not isinstance(value, int) or value < least:
        kind = "positive" if least else "non-negative"
        raise ValueError(f"{name} must be a {kind} integer, got {value!r}")
    return int(value)


@dataclass(frozen=True)
class Settings:
    """A parameter group at one step. Values are checked as they are read: schedulers move them."""

    group: dict[str, Any]
    step: int
    degree: float = 1
    one_peer: bool = False

    def read(self, name: str, interval: str, ahead: int = 0) -> float:
        value = self.group[name]
        step = self.step + ahead
        if callable(value):
            return checked(f"{name} at step {step}", value(step), interval)
        return checked(name, value, interval)

    @property
    def lr(self) -> float:
        return self.read("lr", "[0, inf)")

    @property
    def lr_peak(self) -> float:
        return max(self.lr, self.group["lr_peak"])

    @property
    def betas(self) -> tuple[float, float]:
        betas = self.group["betas"]
        if not isinstance(betas, Sized) or len(betas) != 2:
            raise ValueError(f"betas must be a pair, got {betas!r}")
        first, second = self.group["betas"]
        return checked("betas[0]", first, "[0, 1)"), checked("betas[1]", second, "[0, 1)")
