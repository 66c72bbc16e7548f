"""The most memory that a rank has needed so far."""

import sys

import torch


def peak_bytes(device: torch.device) -> int:
    """On a GPU, of the tensors there. On a CPU, of the whole process; 0 on Windows."""
    if device.type == "cuda":
        return torch.cuda.max_memory_allocated(device)
    if sys.platform == "win32":
        return 0
    import resource

    unit = 1 if sys.platform == "darwin" else 1024
    return unit * resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
