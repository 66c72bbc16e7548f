"""Pass frames between two tap devices after a fixed time, until standard input ends.

python benchmarks/delay_line.py NEAR FAR MILLISECONDS

The kernel's netem would do, but many virtual machines lack it. VDE's wirefilter handles each
1,500-byte packet by itself, which takes processor time from the ranks that are being timed.
"""

import fcntl
import os
import select
import struct
import sys
import time
from collections import deque

# These are from <linux/if_tun.h>.
_TUNSETIFF = 0x400454CA
_TUNSETOFFLOAD = 0x400454D0
_IFF_TAP = 0x2
_IFF_NO_PI = 0x1000
_IFF_VNET_HDR = 0x4000
_TUN_F_CSUM = 0x1
_TUN_F_TSO4 = 0x2
_LARGEST_FRAME = 1 << 17


def open_tap(name: str) -> int:
    """With segmentation offload, TCP keeps its packet size, but a burst passes as one frame."""
    tap = os.open("/dev/net/tun", os.O_RDWR)
    request = struct.pack("16sH22x", name.encode(), _IFF_TAP | _IFF_NO_PI | _IFF_VNET_HDR)
    fcntl.ioctl(tap, _TUNSETIFF, request)
    fcntl.ioctl(tap, _TUNSETOFFLOAD, _TUN_F_CSUM | _TUN_F_TSO4)
    return tap


def relay(near: int, far: int, seconds: float) -> None:
    other_end = {near: far, far: near}
    frames: deque[tuple[float, int, bytes]] = deque()
    while True:
        timeout = max(frames[0][0] - time.monotonic(), 0) if frames else None
        for source in select.select([near, far, sys.stdin.fileno()], [], [], timeout)[0]:
            if source not in other_end:
                return
            frame = os.read(source, _LARGEST_FRAME)
            frames.append((time.monotonic() + seconds, other_end[source], frame))
        while frames and frames[0][0] <= time.monotonic():
            _, target, frame = frames.popleft()
            os.write(target, frame)


if __name__ == "__main__":
    relay(open_tap(sys.argv[1]), open_tap(sys.argv[2]), float(sys.argv[3]) / 1000)
