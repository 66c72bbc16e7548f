"""Memory and traffic as the operating system counts them. Linux only."""

import ctypes
import gc
import os
import re
from pathlib import Path

import torch


def _status(field: str) -> int:
    match = re.search(rf"{field}:\s+(\d+) kB", Path("/proc/self/status").read_text())
    assert match is not None
    return 1024 * int(match[1])


def resident_bytes() -> int:
    """What the process holds once the allocator has returned all that it can."""
    gc.collect()
    ctypes.CDLL(None).malloc_trim(0)
    return _status("VmRSS")


def tensor_bytes() -> int:
    """What the live tensors hold. Unlike the resident size, it is the same in every run."""
    gc.collect()
    storages = (each.untyped_storage() for each in gc.get_objects() if type(each) is torch.Tensor)
    return sum({storage.data_ptr(): storage.nbytes() for storage in storages}.values())


class PeakMemory:
    """How far memory has risen since construction."""

    def __init__(self, device: torch.device) -> None:
        self._on_gpu = device.type == "cuda"
        self._before = torch.cuda.memory_allocated() if self._on_gpu else resident_bytes()
        if self._on_gpu:
            torch.cuda.reset_peak_memory_stats()
        else:
            Path("/proc/self/clear_refs").write_text("5")

    def read(self) -> int:
        return (
            torch.cuda.max_memory_allocated() if self._on_gpu else _status("VmHWM")
        ) - self._before


def bytes_transmitted() -> float:
    """This rank's share of what its host has sent, headers included. RDMA is not counted."""
    rows = [
        line.replace(":", " ").split()
        for line in Path("/proc/net/dev").read_text().splitlines()[2:]
    ]
    return sum(int(row[9]) for row in rows) / int(os.environ.get("LOCAL_WORLD_SIZE", 1))
