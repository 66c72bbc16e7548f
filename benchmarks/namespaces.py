"""Ranks in network namespaces of their own, behind slow uplinks. Needs Linux and root."""

import contextlib
import os
import subprocess
import tempfile
import time
from collections.abc import Iterator
from pathlib import Path


def address(host: int) -> str:
    return f"10.77.0.{host + 1}"


def _run(command: str) -> None:
    done = subprocess.run(command.split(), capture_output=True, text=True)
    if done.returncode:
        raise OSError(f"`{command}` failed: {done.stderr.strip()}")


def _delayed(stack: contextlib.ExitStack, bridge: str, host: int, milliseconds: float) -> str:
    """Put VDE's wirefilter behind a host's port, since netem may be absent; return its far end."""
    near, far = f"near{host}", f"far{host}"
    _run(f"ip -n {bridge} link add wire{host} up type bridge")
    for tap in (near, far):
        _run(f"ip -n {bridge} tuntap add {tap} mode tap")
    for link in (f"port{host}", near):
        _run(f"ip -n {bridge} link set {link} master wire{host} up")
    socket = Path(stack.enter_context(tempfile.TemporaryDirectory()), "switch")

    def start(command: str) -> subprocess.Popen[bytes]:
        # Both programs end when their standard input does.
        words = ["ip", "netns", "exec", bridge, *command.split()]
        process = subprocess.Popen(words, stdin=subprocess.PIPE, stdout=subprocess.DEVNULL)
        stack.callback(stack.enter_context(process).kill)
        return process

    switch = start(f"vde_switch --hub --tap {near} --sock {socket}")
    while not (socket / "ctl").exists():
        if switch.poll() is not None:
            raise OSError("vde_switch did not start; the delayed link needs it and wirefilter")
        time.sleep(0.01)
    start(f"wirefilter -v {socket}:tap://{far} -d {milliseconds}")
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
