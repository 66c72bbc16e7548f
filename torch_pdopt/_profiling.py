"""Named spans in ``torch.profiler``'s trace."""

from contextlib import AbstractContextManager, nullcontext
from typing import Any

import torch

from torch_pdopt import _compat

_NO_SPAN = nullcontext()


def span(name: str) -> AbstractContextManager[Any]:
    """``record_function`` costs microseconds even with no profiler, and a step has many spans."""
    if _compat.profiler_is_on():
        return torch.profiler.record_function(f"pdopt::{name}")
    return _NO_SPAN
