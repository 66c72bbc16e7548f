"""Joining the launcher's job, and leaving it within a bounded time."""

import atexit
import faulthandler
import json
import multiprocessing
import os
import secrets
import sys
import time
import warnings
from typing import Any

import torch
import torch.distributed as dist
from torch.utils.data import get_worker_info

from torch_pdopt import _compat
from torch_pdopt._transport import distributed
from torch_pdopt._transport.base import PeerError
from torch_pdopt._warning import PdoptWarning

_SIZE_VARIABLES = ("WORLD_SIZE", "SLURM_STEP_NUM_TASKS", "OMPI_COMM_WORLD_SIZE")
_LOCAL_RANK_VARIABLES = ("LOCAL_RANK", "SLURM_LOCALID", "OMPI_COMM_WORLD_LOCAL_RANK")
_ABORT_SECONDS = 20.0


def place_of_loader_worker() -> tuple[int, int] | None:
    """In a spawned worker of a launched job, the rank and world size of the process it serves.

    Such a worker inherits the launcher's variables but not the process group. It also runs the
    script's top level again, before it knows that it is a worker.
    """
    is_starting = getattr(multiprocessing.current_process(), "_inheriting", False)
    is_worker = (is_starting or get_worker_info() is not None) and not dist.is_initialized()
    if is_worker and {"RANK", "WORLD_SIZE"} <= os.environ.keys():
        return int(os.environ["RANK"]), int(os.environ["WORLD_SIZE"])
    return None


def ensure_initialized() -> bool:
    """Join the launcher's job if there is one. False means that this process is alone."""
    if dist.is_available() and dist.is_initialized():
        return True
    sizes = [int(os.environ[name]) for name in _SIZE_VARIABLES if name in os.environ]
    if not sizes or sizes[0] == 1:
        return False
    if place_of_loader_worker():
        raise RuntimeError(
            "a data loader's worker has no process group, so it cannot talk to other ranks; make "
            "this call in the main process, under `if __name__ == '__main__'`"
        )
    if not {"RANK", "WORLD_SIZE", "MASTER_ADDR", "MASTER_PORT"} <= os.environ.keys():
        raise RuntimeError(
            f"this process is one of {sizes[0]} but has no process group: launch it with torchrun, "
            "or call torch.distributed.init_process_group() before building the optimizer"
        )
    store, rank, world_size = next(dist.rendezvous("env://"))
    attempt, gpus = meet(store, rank, world_size, select_gpu())
    dist.init_process_group(
        backend_for(gpus), store=dist.PrefixStore(attempt, store), rank=rank, world_size=world_size
    )
    atexit.register(_leave, os.getpid())
    return True


def select_gpu() -> str:
    """Make this rank's GPU the current one, and return its UUID; or ``""`` if it has none."""
    if not (dist.is_nccl_available() and torch.cuda.device_count()):
        return ""
    local_rank = next((os.environ[n] for n in _LOCAL_RANK_VARIABLES if n in os.environ), None)
    if local_rank is not None:  # otherwise the script's own choice stands
        torch.cuda.set_device(int(local_rank) % torch.cuda.device_count())
    return str(torch.cuda.get_device_properties(torch.cuda.current_device()).uuid)


def backend_for(gpus: list[str]) -> str:
    """NCCL needs a different GPU for every rank, however few each of them can see."""
    if all(gpus) and len(set(gpus)) == len(gpus):
        return "cpu:gloo,cuda:nccl"
    if any(gpus):
        warnings.warn(
            f"the {len(gpus)} ranks have {len(set(gpus) - {''})} GPUs between them, so they use "
            "gloo, through host memory; NCCL needs one GPU for each rank",
            PdoptWarning,
            stacklevel=2,
        )
    return "gloo"


def meet(store: Any, rank: int, world_size: int, gpu: str) -> tuple[str, list[str]]:
    """Agree on a name for this attempt, and learn every rank's ``gpu``.

    torchrun's store outlives a restart, stale keys included, and its restart count differs between
    nodes. So a rank believes only an answer that is addressed to a value it has just made up.
    """
    if rank:
        greeting = secrets.token_hex(8)
        store.set(f"pdopt/greeting/{rank}", greeting)
        attempt = store.get(f"pdopt/answer/{greeting}").decode()
    else:
        attempt = f"pdopt/{secrets.token_hex(8)}"
    store.set(f"{attempt}/{rank}", gpu)
    if rank == 0:
        _answer_greetings(store, attempt, world_size)
        gpus = [store.get(f"{attempt}/{peer}").decode() for peer in range(world_size)]
        store.set(f"{attempt}/gpus", json.dumps(gpus))
    return attempt, json.loads(store.get(f"{attempt}/gpus"))


def _answer_greetings(store: Any, attempt: str, world_size: int) -> None:
    absent = list(range(1, world_size))
    deadline = time.monotonic() + store.timeout.total_seconds()
    while absent := [peer for peer in absent if not store.check([f"{attempt}/{peer}"])]:
        if time.monotonic() > deadline:
            raise PeerError(f"rank {absent[0]} did not join the job within {store.timeout}")
        for key in (f"pdopt/greeting/{peer}" for peer in absent):
            if store.check([key]):
                store.set(f"pdopt/answer/{store.get(key).decode()}", attempt)
        time.sleep(0.01)


def _leave(owner: int) -> None:
    """After a failure, destroying the group would wait for NCCL kernels that never end."""
    if os.getpid() != owner or not dist.is_initialized():
        return
    failed = distributed.crashing()
    patience = _ABORT_SECONDS + (0 if failed else distributed.longest_timeout())
    sys.stdout.flush()
    # This watchdog needs neither the GIL nor a Python thread, and ends the process with status 1.
    faulthandler.dump_traceback_later(patience, exit=True, file=2)
    distributed.drain_all()
    if failed and "nccl" in str(dist.get_backend_config()):
        _compat.abort_process_groups()
    else:
        dist.destroy_process_group()
    faulthandler.cancel_dump_traceback_later()
