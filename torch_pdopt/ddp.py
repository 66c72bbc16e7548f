"""A communication hook that gives DDP the mean gradient for an eighth of its bytes.

Each rank owns a slice of the gradient, and averages that slice for the others::

    every rank:  q_i = C(g_i)                each slice goes to its owner
    the owner:   a = C(mean of the q_i)      a goes to everyone, and replaces the gradient

``C`` has one scale for 256 values of one tensor, and rounds at random. So ``a`` is unbiased, and
all ranks get the same bits. Any optimizer works as it does under plain DDP::

    model.register_comm_hook(pdopt.ddp.QuantizedState(), pdopt.ddp.quantized_hook)
"""

from typing import Any

import torch
import torch.distributed as dist
from torch import Tensor

from torch_pdopt._exchange.communicator import Stats
from torch_pdopt._exchange.gradient_mean import GradientReducer
from torch_pdopt._plain import plain_number
from torch_pdopt._transport import Group
from torch_pdopt._version import too_new
from torch_pdopt.compress import Quantize

__all__ = ["QuantizedState", "quantized_hook"]

_FORMAT = 1
_FORMAT_KEY = "torch_pdopt_hook"
_SAVED = ("bits", "seed", "step", "bytes_sent")


class QuantizedState(Stats):
    """The state of ``quantized_hook``. Save its ``state_dict()``, and a run resumes exactly.

    It can also be pickled. A pickle leaves out ``process_group``, as PowerSGD's does.

    Args:
        process_group: the one that DDP uses; by default all ranks.
        bits: for each value, from 2 to 8.
        seed: of the rounding. It must be the same on all ranks, which still round differently.

    Attributes:
        bytes_sent: by this rank.
        step: how many gradients have been averaged.
    """

    def __init__(self, process_group: Group = None, bits: int = 4, seed: int = 0) -> None:
        super().__init__()
        seed = plain_number(seed)
        if not isinstance(seed, int):
            raise TypeError(f"seed must be an integer, got {seed!r}")
        self.process_group = process_group
        self.bits = Quantize(bits).bits
        self.seed = seed
        self.step = 0
        self._reducer: GradientReducer | None = None

    def state_dict(self) -> dict[str, Any]:
        """Plain numbers, which ``save_checkpoint`` and ``weights_only=True`` accept."""
        return {_FORMAT_KEY: _FORMAT, **{name: getattr(self, name) for name in _SAVED}}

    def load_state_dict(self, state_dict: dict[str, Any]) -> None:
        """Resume, on all ranks. The hook may be registered before or after."""
        if _FORMAT_KEY not in state_dict:
            raise ValueError("this is not the state_dict() of a QuantizedState")
        if state_dict[_FORMAT_KEY] > _FORMAT:
            raise too_new("the hook's state", state_dict[_FORMAT_KEY], _FORMAT)
        if state_dict["bits"] != self.bits:  # The messages change in size.
            self._reducer = None
        vars(self).update({name: state_dict[name] for name in _SAVED})

    def __getstate__(self) -> dict[str, Any]:
        return {**vars(self), "process_group": None, "_reducer": None}


def quantized_hook(state: QuantizedState, bucket: dist.GradBucket) -> torch.futures.Future[Tensor]:
    """Replace the gradients of ``bucket`` by the quantised mean over the ranks."""
    if isinstance(bucket, tuple):
        raise RuntimeError(
            "quantized_hook does not support DDP's Python reducer, which has no buckets; give "
            'Dynamo\'s optimize_ddp another value than "python_reducer"'
        )
    if bucket.buffer().is_sparse:
        raise RuntimeError(
            "quantized_hook does not support a sparse gradient; build the layer with sparse=False"
        )
    if state._reducer is None:  # The state may be built before the process group is.
        state._reducer = GradientReducer(state, bucket.buffer().device)
    return state._reducer.reduce(bucket)
