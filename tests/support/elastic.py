"""Real elastic torchrun agents on loopback, each with a checkpoint directory of its own."""

import contextlib
import os
import signal
import time
from pathlib import Path

from torch.distributed import TCPStore

from support.launch import start_torchrun


def _children(pid):
    tasks = Path(f"/proc/{pid}/task").glob("*/children")
    return [int(child) for task in tasks for child in task.read_text().split()]


class Cluster(contextlib.ExitStack):
    """Hosts the rendezvous itself, so that any node may die. ``{disk}`` is a node's directory."""

    def __init__(self, directory, *arguments):
        super().__init__()
        self.directory, self._arguments, self.agents = directory, arguments, {}
        self._rendezvous = TCPStore("127.0.0.1", 0, is_master=True, wait_for_workers=False)

    def start(self, node, grace=2):
        patience = f"last_call_timeout={grace},keep_alive_interval=1,keep_alive_max_attempt=5"
        self.agents[node] = start_torchrun(
            self.directory,
            self.directory / f"{node}.log",
            *("--nnodes=2:3", "--nproc-per-node=1", "--max-restarts=9", "--local-addr=127.0.0.1"),
            *("--rdzv-backend=c10d", "--rdzv-id=job", f"--rdzv-conf=is_host=0,{patience}"),
            f"--rdzv-endpoint=127.0.0.1:{self._rendezvous.port}",
            *(str(word).format(disk=self.directory / node) for word in self._arguments),
            TORCH_DISABLE_SHARE_RDZV_TCP_STORE="1",
        )
        self.callback(self.kill_node, node)

    def workers(self, node):
        """They are forked by a server, which is one of the agent's children."""
        return [pid for helper in _children(self.agents[node].pid) for pid in _children(helper)]

    def kill_node(self, node):
        if self.agents[node].is_alive():
            processes = self.workers(node) + _children(self.agents[node].pid)
            self.agents[node].kill()
            for pid in processes:
                with contextlib.suppress(ProcessLookupError):
                    os.kill(pid, signal.SIGKILL)
            self.agents[node].join()

    def saves(self, node="*"):
        """The ``(step, rank, world size)`` of every file on a node's disk."""
        names = (path.stem.split("-") for path in self.directory.glob(f"{node}/step-*.pt"))
        return sorted(tuple(map(int, name[1::2])) for name in names)

    def wait_for(self, condition, patience=200):
        deadline = time.monotonic() + patience
        while not condition():
            running = any(agent.is_alive() for agent in self.agents.values())
            assert condition() or (running and time.monotonic() < deadline), self.logs()
            time.sleep(0.02)

    def finish(self, *nodes):
        self.wait_for(lambda: not any(self.agents[node].is_alive() for node in nodes))
        assert all(self.agents[node].exitcode == 0 for node in nodes), self.logs()

    def logs(self):
        return "\n".join(path.read_text() for path in sorted(self.directory.glob("*.log")))
