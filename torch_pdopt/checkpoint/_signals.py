"""Acts on SIGTERM, which torchrun sends when a job is stopped or one of its ranks has died.

The signal is only noted at first. What follows depends on where the main thread is:

1. If it comes to a step, or leaves the block, it stops there with its state intact.
2. If it has not after a sixth of torchrun's grace period, it is interrupted, unless it is writing.
3. If it is blocked where Python runs no handler, another thread saves after a further sixth.
"""

import contextlib
import inspect
import os
import signal
import socket
import threading
import time
from collections.abc import Callable, Iterator
from types import FrameType
from typing import Any

from torch_pdopt._transport import PeerError
from torch_pdopt.checkpoint import _files

MESSAGE = "this rank got SIGTERM: another has died, or the job is being stopped"
_TORCHRUN_GRACE = 30  # Seconds between its SIGTERM and its SIGKILL, after a worker's death.
_REMINDER_SECONDS = 0.2


def _grace_period() -> float:
    """A longer shutdown timeout holds only if torchrun itself is stopped, and we cannot tell."""
    timeout = float(os.environ.get("TORCH_ELASTIC_SHUTDOWN_TIMEOUT", _TORCHRUN_GRACE))
    return min(timeout, _TORCHRUN_GRACE)


class Stopped(SystemExit):
    """Passes through a loop that skips bad batches, on its way to ``save_on_failure``."""


class Termination:
    """The watch for SIGTERM around one block.

    Args:
        save: is called from another thread, if the main one cannot be interrupted.

    Attributes:
        is_noted: whether the signal has come.
        was_raised: whether a step has told the caller of it.
        may_interrupt: the owner clears it once the block is over.
    """

    def __init__(self, save: Callable[[], None]) -> None:
        self.is_noted = False
        self.was_raised = False
        self._is_overdue = False
        self.may_interrupt = True
        self._save = save
        self._replaced: dict[int, Any] = {}

    def before_step(self) -> None:
        """Raise ``PeerError``; or ``Stopped``, if the caller has gone on in spite of that."""
        if self.is_noted:
            was_raised = self.was_raised
            self.was_raised = True
            raise Stopped(128 + signal.SIGTERM) if was_raised else PeerError(MESSAGE)

    def _on_signal(self, number: int, frame: FrameType | None) -> None:
        self.is_noted = True
        # A data loader's workers get the signal too, and torch's handler would raise as each dies.
        if signal.SIGCHLD not in self._replaced and callable(signal.getsignal(signal.SIGCHLD)):
            self._replaced[signal.SIGCHLD] = signal.signal(signal.SIGCHLD, lambda *_: None)
        if self._is_overdue and self.may_interrupt and not _files.being_written:
            self._is_overdue = False
            raise Stopped(128 + number)

    def _watch(self, signals: socket.socket, earlier_fd: int, is_over: threading.Event) -> None:
        """Python writes each signal's number to ``signals``, even if the main thread is blocked."""
        while number := signals.recv(1):
            if number[0] == signal.SIGTERM:
                break
            if earlier_fd >= 0:  # It belongs to an event loop.
                with contextlib.suppress(OSError):
                    os.write(earlier_fd, number)
        patience = _grace_period() / 6
        if is_over.wait(patience):
            return
        deadline = time.monotonic() + patience
        while time.monotonic() < deadline or _files.being_written:
            self._is_overdue = True
            signal.pthread_kill(threading.main_thread().ident or 0, signal.SIGTERM)
            # Leave an exception that is on its way the time to put the weights back.
            if is_over.wait(_REMINDER_SECONDS if _files.being_written else patience / 2):
                return
        self._save()

    def _restore(self) -> None:
        signal.set_wakeup_fd(self._earlier_fd)
        for number, handler in self._replaced.items():
            signal.signal(number, signal.SIG_DFL if handler is None else handler)

    @contextlib.contextmanager
    def watching(self) -> Iterator[None]:
        is_main = threading.current_thread() is threading.main_thread()  # Simulated ranks are not.
        if not (is_main and hasattr(signal, "pthread_kill")):
            yield
            return
        reader, writer = socket.socketpair()
        is_over = threading.Event()
        reader.setblocking(True)  # Otherwise it has the program's default timeout.
        writer.setblocking(False)
        self._earlier_fd = signal.set_wakeup_fd(writer.fileno(), warn_on_full_buffer=False)
        self._replaced[signal.SIGTERM] = signal.signal(signal.SIGTERM, self._on_signal)
        arguments = reader, self._earlier_fd, is_over
        watcher = threading.Thread(target=self._watch, args=arguments, daemon=True)
        watcher.start()
        _watching.append(self)
        try:
            yield
        finally:
            is_over.set()
            writer.shutdown(socket.SHUT_WR)
            watcher.join()
            if self in _watching:
                _watching.remove(self)
            self._restore()
            reader.close()
            writer.close()
            earlier_handler = self._replaced[signal.SIGTERM]
            if self.is_noted and callable(earlier_handler):  # It may requeue the job.
                earlier_handler(signal.SIGTERM, inspect.currentframe())


_watching: list[Termination] = []


def _restore_in_child() -> None:
    """A forked worker must die of its own SIGTERM, and not report it as its parent's."""
    while _watching:
        _watching.pop()._restore()


if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_restore_in_child)
