"""SIGTERM and Ctrl-C ask a run to save and stop."""

import inspect
import os
import signal
from collections.abc import Iterator
from contextlib import contextmanager
from types import FrameType

import torch_pdopt as pdopt

_TORCHRUN_GRACE = 30  # Seconds between its SIGTERM and its SIGKILL, after a worker's death.


class StopRequest:
    """The ranks stop at a step that they agree on, unless one of them no longer answers.

    Attributes:
        number: of the signal, once one has come.
        is_training: until then there is nothing to save, and Ctrl-C acts at once.
    """

    def __init__(self) -> None:
        self.number: int | None = None
        self.is_training = False
        self._patience = 0.0

    @contextmanager
    def listening(self, with_peers: bool) -> Iterator[None]:
        timeout = float(os.environ.get("TORCH_ELASTIC_SHUTDOWN_TIMEOUT", _TORCHRUN_GRACE))
        grace = min(timeout, _TORCHRUN_GRACE)
        handlers = dict.fromkeys([signal.SIGTERM, signal.SIGINT], self._note)
        if with_peers and hasattr(signal, "SIGALRM"):
            self._patience = grace / 3
            handlers[signal.SIGALRM] = self._give_up
        before = {number: signal.signal(number, handlers[number]) for number in handlers}
        try:
            yield
        finally:
            self.stop_waiting()
            for number, handler in before.items():
                signal.signal(number, handler)
            earlier_handler = before[signal.SIGTERM]
            if self.number == signal.SIGTERM and callable(earlier_handler):  # It may requeue.
                earlier_handler(signal.SIGTERM, inspect.currentframe())

    def stop_waiting(self) -> None:
        """The save has what it needs from the others, and may take as long as it takes."""
        if self._patience:
            self._patience = 0.0
            signal.setitimer(signal.ITIMER_REAL, 0)

    def _note(self, number: int, _: FrameType | None) -> None:
        if number == signal.SIGINT and (number == self.number or not self.is_training):
            raise KeyboardInterrupt
        if self.number is None and self._patience:
            signal.setitimer(signal.ITIMER_REAL, self._patience)
        self.number = number

    def _give_up(self, number: int, _: FrameType | None) -> None:
        raise pdopt.PeerError(f"the ranks did not agree on a last step in {self._patience:g} s")
