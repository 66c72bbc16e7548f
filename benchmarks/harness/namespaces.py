"""Ranks in network namespaces of their own, behind slow uplinks. Needs Linux and root."""

import contextlib
import os
import subprocess
import sys
from collections.abc import Iterator
from pathlib import Path


def address(host: int) -> str:
    return f"10.77.0.{host + 1}"


def _run(command: str) -> None:
    done = subprocess.run(command.split(), capture_output=True, text=True)
    if done.returncode:
        raise OSError(f"`{command}` failed: {done.stderr.strip()}")


def _delayed(stack: contextlib.ExitStack, bridge: str, host: int, milliseconds: float) -> str:
    """Put a delay line behind a host's port, and return its far end."""
    near, far = f"near{host}", f"far{host}"
    _run(f"ip -n {bridge} link add wire{host} up type bridge")
    for tap in (near, far):
        _run(f"ip -n {bridge} tuntap add {tap} mode tap")
    for link in (f"port{host}", near):
        _run(f"ip -n {bridge} link set {link} master wire{host} up")
    _run(f"ip -n {bridge} link set {far} up")
    program = [sys.executable, str(Path(__file__).with_name("delay_line.py"))]
    command = ["ip", "netns", "exec", bridge, *program, near, far, str(milliseconds)]
    stack.enter_context(subprocess.Popen(command, stdin=subprocess.PIPE))
    return far


@contextlib.contextmanager
def hosts(
    count: int, rate: str | None = None, round_trip_ms: float = 0
) -> Iterator[list[list[str]]]:
    """Yields, for each host, the prefix that runs a command on it. Its interface is ``eth0``.

    The bridge has a namespace too, so the machine's own network is never touched.
    """
    bridge, *names = (f"pdopt-{os.getpid()}-{name}" for name in ("bridge", *range(count)))
    with contextlib.ExitStack() as stack:
        for name in (bridge, *names):
            _run(f"ip netns add {name}")
            stack.callback(_run, f"ip netns delete {name}")
        _run(f"ip -n {bridge} link add br0 up type bridge")
        for host, name in enumerate(names):
            _run(f"ip -n {bridge} link add port{host} type veth peer name eth0 netns {name}")
            # A round trip crosses two hosts' links, each in both directions.
            port = (
                _delayed(stack, bridge, host, round_trip_ms / 4) if round_trip_ms else f"port{host}"
            )
            _run(f"ip -n {bridge} link set {port} master br0 up")
            _run(f"ip -n {name} address add {address(host)}/24 dev eth0")
            _run(f"ip -n {name} link set eth0 up")
            _run(f"ip -n {name} link set lo up")
            if rate:
                limit = f"tbf rate {rate} burst 256kb latency 200ms"
                _run(f"tc -n {name} qdisc add dev eth0 root {limit}")
        yield [["ip", "netns", "exec", name] for name in names]
