"""Waiting for gloo without going deaf to signals."""

import functools
import os
import queue
import sys
import threading
from collections.abc import Callable
from typing import Any

_Task = tuple[Callable[[], Any], list[BaseException], Any]  # the last is a lock


def _serve(tasks: "queue.SimpleQueue[_Task]") -> None:
    while True:
        wait, errors, done = tasks.get()
        try:
            wait()
        except BaseException as error:
            errors.append(error)
        del wait, errors  # they hold tensors
        done.release()


@functools.cache
def _tasks(process: int) -> "queue.SimpleQueue[_Task]":
    tasks: queue.SimpleQueue[_Task] = queue.SimpleQueue()
    threading.Thread(target=_serve, args=(tasks,), name="pdopt-wait", daemon=True).start()
    return tasks


def interruptibly(wait: Callable[[], Any]) -> None:
    """Python runs no signal handler while its main thread is inside gloo, so another one waits."""
    main = threading.main_thread()
    if threading.current_thread() is not main or not main.is_alive() or sys.is_finalizing():
        wait()
        return
    errors: list[BaseException] = []
    done = threading.Lock()
    done.acquire()
    _tasks(os.getpid()).put((wait, errors, done))
    try:
        # The kernel may hand a signal to another thread, which would not end a wait without limit.
        while not done.acquire(timeout=0.2):
            pass
    except BaseException:
        _tasks.cache_clear()  # that thread may never return
        raise
    if errors:
        raise errors.pop()
