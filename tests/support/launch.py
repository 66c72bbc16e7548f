"""Real processes on loopback: forked from a warm server, or started by torchrun."""

import contextlib
import gc
import importlib.util
import itertools
import multiprocessing
import multiprocessing.forkserver
import os
import pickle
import socket
import subprocess
import sys
import tempfile
import time
from pathlib import Path
from unittest.mock import patch

import pytest
import torch
import torch.distributed as dist
import torch.distributed.run

import torch_pdopt as pdopt

ROOT = Path(__file__).parents[2]
ENVIRONMENT = {**os.environ, "OMP_NUM_THREADS": "1", "GLOO_SOCKET_IFNAME": "lo"}
if sys.platform != "linux":
    del ENVIRONMENT["GLOO_SOCKET_IFNAME"]

_context = multiprocessing.get_context("forkserver")
_context.set_forkserver_preload(
    [
        *("pytest", "torch._dynamo", "torch.distributed.run", "torch_pdopt.recipes.reproduce"),
        *("lightning", "transformers.trainer"),  # left out if they are not installed
    ]
)


def _settle_in():
    gc.freeze()  # or each scan of the live objects would copy the server's pages
    os.environ.update(ENVIRONMENT)
    torch.set_num_threads(1)
    torch.backends.mkldnn.enabled = False  # As in conftest.py, so that the bits agree.
    if hasattr(os, "SCHED_BATCH"):
        # With more ranks than cores, gloo's thread preempts the holder of a lock and spins on it.
        os.sched_setscheduler(0, os.SCHED_BATCH, os.sched_param(0))


def _worker(fn, rank, world_size, directory, backend):
    _settle_in()
    if backend == "nccl":
        torch.cuda.set_device(rank)
    dist.init_process_group(backend, f"file://{directory}/store", rank=rank, world_size=world_size)
    try:
        result = fn(rank)
    except Exception as error:
        result = error
    Path(directory, f"{rank}.partial").write_bytes(pickle.dumps(result))
    Path(directory, f"{rank}.partial").rename(Path(directory, str(rank)))


def outcomes(fn, world_size, backend="gloo", ignore=(), patience=200):
    """Each rank's result or exception; ``None`` if it died. Ranks in ``ignore`` are not awaited."""
    with tempfile.TemporaryDirectory() as directory:
        workers = [
            _context.Process(target=_worker, args=(fn, rank, world_size, directory, backend))
            for rank in range(world_size)
        ]
        try:
            for worker in workers:
                worker.start()
            deadline = time.monotonic() + patience
            for rank in set(range(world_size)) - set(ignore):
                workers[rank].join(max(deadline - time.monotonic(), 0))
                assert workers[rank].exitcode == 0, f"rank {rank} hung or crashed"
        finally:
            for worker in workers:
                worker.kill()
        files = [Path(directory, str(rank)) for rank in range(world_size)]
        return [pickle.loads(file.read_bytes()) if file.exists() else None for file in files]


def processes(fn, world_size, backend="gloo"):
    """Like ``simulate``, across real processes."""
    results = outcomes(fn, world_size, backend)
    for result in sorted(results, key=lambda result: isinstance(result, pdopt.PeerError)):
        if isinstance(result, Exception):
            raise result
    return results


def skip_without(package):
    """Unlike ``importorskip``, this leaves a slow import to the processes that need it."""
    if importlib.util.find_spec(package) is None:
        pytest.skip(f"needs {package}")


def as_if_launched(rank, world_size=2):
    """The variables from which the frameworks learn that torchrun has started them."""
    ranks = dict.fromkeys(["RANK", "LOCAL_RANK"], str(rank))
    sizes = dict.fromkeys(["WORLD_SIZE", "LOCAL_WORLD_SIZE"], str(world_size))
    os.environ.update(ranks, **sizes, GROUP_RANK="0", TORCHELASTIC_RUN_ID="test")
    os.environ.update(MASTER_ADDR="127.0.0.1", MASTER_PORT="1", HF_HUB_OFFLINE="1")


def simulated_outcomes(fn, world_size):
    def catching(rank):
        try:
            return fn(rank)
        except Exception as error:
            return error

    return pdopt.simulate(catching, world_size)


def free_port():
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        return probe.getsockname()[1]


def on_one_node(ranks):
    return [f"--nproc-per-node={ranks}", "--master-addr=127.0.0.1", f"--master-port={free_port()}"]


def torchrun_command(ranks, *arguments):
    return [
        sys.executable,
        "-m",
        "torch.distributed.run",
        *on_one_node(ranks),
        *map(str, arguments),
    ]


def _fork_in_place_of_exec(_, command, descriptors):
    """Run ``python -c CODE`` in a copy of this process, which has torch loaded already."""
    if pid := os.fork():
        return pid
    try:
        for low, high in itertools.pairwise([2, *sorted(descriptors), 1024]):
            os.closerange(low + 1, high)
        exec(command[-1], {})
    finally:
        os._exit(0)


def _agent(arguments, directory, log, variables):
    _settle_in()
    os.environ.update(variables)
    os.chdir(directory)
    with log.open("a") as file:
        for stream in (1, 2):
            os.dup2(file.fileno(), stream)
    # The agent will have threads, so it must not fork. Start its workers' server before it has any.
    with patch("multiprocessing.util.spawnv_passfds", _fork_in_place_of_exec):
        multiprocessing.forkserver.ensure_running()
    torch.distributed.run.main(["--run-path", "--start-method=forkserver", *map(str, arguments)])


def start_torchrun(directory, log, *arguments, **variables):
    """torchrun's own agent, forked warm. Its workers end without running ``atexit``."""
    log.touch()
    agent = _context.Process(target=_agent, args=(arguments, directory, log, variables))
    agent.start()
    return agent


@contextlib.contextmanager
def torchrun_job(directory, ranks, *arguments):
    """Yields the agent, and waits for it on exit. The output is added to ``torchrun.log``."""
    agent = start_torchrun(directory, directory / "torchrun.log", *on_one_node(ranks), *arguments)
    try:
        yield agent
        agent.join(200)
    finally:
        agent.terminate()
        agent.join(60)


def torchrun(directory, ranks, *arguments):
    with torchrun_job(directory, ranks, *arguments) as agent:
        pass
    output = (directory / "torchrun.log").read_text()
    assert agent.exitcode == 0, output
    return output


def run(command, cwd, check=True):
    done = subprocess.run(
        command, cwd=cwd, env=ENVIRONMENT, capture_output=True, text=True, timeout=280
    )
    assert not check or done.returncode == 0, done.stdout + done.stderr
    return done
