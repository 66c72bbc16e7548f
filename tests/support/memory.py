"""Counts the operators that run, and the memory that they take."""

import gc
from collections import Counter

import torch
from torch.multiprocessing.reductions import StorageWeakRef
from torch.utils._python_dispatch import TorchDispatchMode
from torch.utils._pytree import tree_leaves


class LiveBytes(TorchDispatchMode):
    """Stands in for a GPU's allocator. Host buffers that a tensor merely wraps do not count."""

    def __init__(self):
        super().__init__()
        self._sizes, self._peak = {}, 0

    def __torch_dispatch__(self, operator, types, args=(), kwargs=None):
        result = operator(*args, **(kwargs or {}))
        # A simulated rank also writes to its peers' tensors, which are not its own memory.
        made = () if operator._schema.is_mutable or operator.is_view else tree_leaves(result)
        for tensor in filter(torch.is_tensor, made):
            storage = tensor.untyped_storage()
            if storage.resizable():
                self._sizes[StorageWeakRef(storage)] = storage.nbytes()
        if made or not self._peak:
            self._sizes = {ref: size for ref, size in self._sizes.items() if not ref.expired()}
            self._peak = max(self._peak, sum(self._sizes.values()))
        return result

    def peak_during(self, action):
        gc.collect()
        self._peak = 0
        action()
        return self._peak


class Recorder(TorchDispatchMode):
    """Counts the operators that do work, and notes the largest tensor that any creates."""

    def __init__(self):
        super().__init__()
        self.calls, self.largest = Counter(), 0

    def __torch_dispatch__(self, operator, types, args=(), kwargs=None):
        result = operator(*args, **(kwargs or {}))
        if not operator.is_view:
            self.calls[operator.__name__] += 1
            if torch.is_tensor(result) and not operator._schema.is_mutable:
                self.largest = max(self.largest, result.nbytes)
        return result
