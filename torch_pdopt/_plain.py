"""Values that ``weights_only=True`` can load: from what people give, and to and from bytes."""

import io
from collections import Counter, OrderedDict
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor


def plain(value: Any) -> Any:
    """A copy with built-in containers and numbers, at any depth. Other objects stay as they are."""
    if isinstance(value, np.generic | np.ndarray):
        return value.tolist()
    if isinstance(value, Tensor):
        return value.detach().clone()
    if isinstance(value, Mapping):
        kind: Any = type(value) if type(value) in (Counter, OrderedDict) else dict
        return kind({plain(key): plain(each) for key, each in value.items()})
    if isinstance(value, Sequence) and not isinstance(value, str | bytes | bytearray | torch.Size):
        return (tuple if isinstance(value, tuple) else list)(map(plain, value))
    return value


def plain_number(value: Any) -> Any:
    """Python's own number for NumPy's or torch's."""
    return value.tolist() if isinstance(value, np.generic | np.ndarray | Tensor) else value


def dumps(value: Any) -> bytes:
    buffer = io.BytesIO()
    torch.save(value, buffer)
    return buffer.getvalue()


def loads(data: bytes | bytearray) -> Any:
    return torch.load(io.BytesIO(data), map_location="cpu", weights_only=True)
