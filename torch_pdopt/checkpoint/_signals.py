"""SIGTERM as an exception, since torchrun sends it to the survivors when one rank dies."""

import signal
import threading
from collections.abc import Iterator
from contextlib import contextmanager
from types import FrameType

from torch_pdopt._transport import PeerError


class Termination:
    """Raises ``PeerError`` on SIGTERM while ``armed``, and once at most."""

    def __init__(self) -> None:
        self.armed = True

    def _handle(self, number: int, frame: FrameType | None) -> None:
        if self.armed:
            self.armed = False
            raise PeerError("this rank got SIGTERM: another has died, or the job is being stopped")

    @contextmanager
    def handled(self) -> Iterator[None]:
        if threading.current_thread() is not threading.main_thread():  # as under simulate
            yield
            return
        before = signal.signal(signal.SIGTERM, self._handle)
        try:
            yield
        finally:
            signal.signal(signal.SIGTERM, signal.SIG_DFL if before is None else before)
