"""Acts on SIGTERM, which torchrun sends when a job is stopped or one of its ranks has died.

The signal is only noted at first. What follows depends on where the main thread is:

1. If the loop asks whether to stop, the ranks agree on a last step. Otherwise ``save_on_failure``
   stops it at its next step, or as it leaves the block. Either way its state is intact.
2. If it takes too long to get there, it is interrupted, unless it is writing.
3. If it is blocked where Python runs no handler, another thread saves.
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

from torch_pdopt import agents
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


class StopRequest:
    """Within this block, SIGTERM and Ctrl-C ask the ranks to stop after the same step.

    A checkpoint of that step resumes exactly. Ctrl-C acts as usual until the first call of
    ``agreed()``, and so does a second Ctrl-C. A SIGTERM handler that was installed before is called
    once, as the block ends.

    Args:
        interrupts: raise ``PeerError`` in a rank that has found no agreement after a third of
            torchrun's grace period, so that it can still save by itself. ``save_on_failure``
            gives you such a request, and does that saving.

    Example::

        with StopRequest() as stop:
            for step, batch in enumerate(loader):
                ...
                if step % 10 == 0 and stop.agreed():
                    save_checkpoint("checkpoints", model, optimizer)
                    break
    """

    def __init__(self, *, interrupts: bool = False) -> None:
        self._interrupts = interrupts
        self._number = 0
        self._is_asked = False
        self._is_agreed = False
        self._is_overdue = False
        self._may_interrupt = True
        self._is_over = threading.Event()
        self._replaced: dict[int, Any] = {}
        self._exit_stack = contextlib.ExitStack()

    def __enter__(self) -> "StopRequest":
        is_main = threading.current_thread() is threading.main_thread()  # Simulated ranks are not.
        if is_main and hasattr(signal, "pthread_kill"):
            self._exit_stack.enter_context(self._watching())
        return self

    def __exit__(self, *_: object) -> None:
        self._exit_stack.close()

    def agreed(self) -> int:
        """The number of the signal that any rank has got, or 0.

        All ranks must call it after the same steps. It waits for them, so ask every few steps.
        """
        self._is_asked = True
        number = max(agents.gather(int(self._number), data_only=True))
        if number:
            self._is_agreed = True
            self.stop_waiting()
        return number

    def stop_waiting(self) -> None:
        """Interrupt this rank no more, so that its save may take as long as it needs."""
        self._may_interrupt = False
        self._is_over.set()

    def _when_blocked(self) -> None:
        """Another thread calls this if the main one cannot be interrupted."""

    def _on_sigint(self, number: int, frame: FrameType | None) -> None:
        if self._is_asked and self._number != number:
            self._note(number)
        else:
            self._replaced[number](number, frame)

    def _on_sigterm(self, number: int, frame: FrameType | None) -> None:
        is_reminder = self._is_overdue and self._number
        if not is_reminder:
            self._note(number)
        if self._is_overdue and self._may_interrupt and not _files.being_written:
            self._is_overdue = False
            if self._is_asked:
                raise PeerError(
                    f"the ranks did not agree on a last step in {_grace_period() / 3:g} s"
                )
            raise Stopped(128 + number)

    def _note(self, number: int) -> None:
        self._number = number
        # A data loader's workers get the signal too, and torch's handler would raise as each dies.
        if signal.SIGCHLD not in self._replaced and callable(signal.getsignal(signal.SIGCHLD)):
            self._replaced[signal.SIGCHLD] = signal.signal(signal.SIGCHLD, lambda *_: None)

    def _watch(self, signals: socket.socket) -> None:
        """Python writes each signal's number to ``signals``, even if the main thread is blocked."""
        while number := signals.recv(1):
            if number[0] == signal.SIGTERM or (number[0] == signal.SIGINT and self._is_asked):
                break
            if self._earlier_fd >= 0:  # It belongs to an event loop.
                with contextlib.suppress(OSError):
                    os.write(self._earlier_fd, number)
        patience = _grace_period() / 6
        if not self._interrupts or self._is_over.wait(patience):
            return
        if self._is_asked and self._is_over.wait(patience):  # Agreeing takes a few steps.
            return
        deadline = time.monotonic() + patience
        while time.monotonic() < deadline or _files.being_written:
            self._is_overdue = True
            signal.pthread_kill(threading.main_thread().ident or 0, signal.SIGTERM)
            # Leave an exception that is on its way the time to put the weights back.
            if self._is_over.wait(_REMINDER_SECONDS if _files.being_written else patience / 2):
                return
        self._when_blocked()

    def _restore(self) -> None:
        signal.set_wakeup_fd(self._earlier_fd)
        for number, handler in self._replaced.items():
            signal.signal(number, signal.SIG_DFL if handler is None else handler)

    @contextlib.contextmanager
    def _watching(self) -> Iterator[None]:
        reader, writer = socket.socketpair()
        reader.setblocking(True)  # Otherwise it has the program's default timeout.
        writer.setblocking(False)
        self._earlier_fd = signal.set_wakeup_fd(writer.fileno(), warn_on_full_buffer=False)
        self._replaced[signal.SIGTERM] = signal.signal(signal.SIGTERM, self._on_sigterm)
        if callable(signal.getsignal(signal.SIGINT)):  # A job in the background ignores it.
            self._replaced[signal.SIGINT] = signal.signal(signal.SIGINT, self._on_sigint)
        watcher = threading.Thread(target=self._watch, args=(reader,), daemon=True)
        watcher.start()
        _active.append(self)
        try:
            yield
        finally:
            self.stop_waiting()
            writer.shutdown(socket.SHUT_WR)
            watcher.join()
            if self in _active:
                _active.remove(self)
            self._restore()
            reader.close()
            writer.close()
            earlier_handler = self._replaced[signal.SIGTERM]
            if self._number == signal.SIGTERM and callable(earlier_handler):  # It may requeue.
                earlier_handler(signal.SIGTERM, inspect.currentframe())


class RescueRequest(StopRequest):
    """The request of ``save_on_failure``, which also stops a loop that never asks.

    Args:
        save: is called from another thread, if the main one cannot be interrupted.

    Attributes:
        was_raised: whether a step has told the caller of the signal.
    """

    def __init__(self, save: Callable[[], None]) -> None:
        super().__init__(interrupts=True)
        self.was_raised = False
        self._save = save

    @property
    def is_pending(self) -> bool:
        """Whether a signal has come, and no agreement has dealt with it."""
        return bool(self._number) and not self._is_agreed

    def before_step(self) -> None:
        """Raise ``PeerError``; or ``Stopped``, if the caller has gone on in spite of that."""
        if self.is_pending and not self._is_asked:
            was_raised = self.was_raised
            self.was_raised = True
            raise Stopped(128 + signal.SIGTERM) if was_raised else PeerError(MESSAGE)

    def _when_blocked(self) -> None:
        self._save()


_active: list[StopRequest] = []


def _restore_in_child() -> None:
    """A forked worker must die of its own SIGTERM, and not report it as its parent's."""
    while _active:
        _active.pop()._restore()


if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_restore_in_child)
