"""Limits on the time and memory of work in pure Python, such as checking a model file."""

import ctypes
import threading
import time
from collections.abc import Iterator
from contextlib import contextmanager

_POLL = 0.05


class _Expired(BaseException):
    """No ``Exception``, so that the interrupted library does not catch it."""


@contextmanager
def budget(seconds: float, memory: int, error: Exception) -> Iterator[None]:
    """Raise ``error`` in the block once the process has used so much more CPU time or memory."""
    import psutil

    usage = psutil.Process().memory_info
    end, most = time.process_time() + seconds, usage().rss + memory
    thread, finished = ctypes.c_ulong(threading.get_ident()), threading.Event()

    def watch() -> None:
        while not finished.wait(_POLL):
            if time.process_time() > end or usage().rss > most:
                ctypes.pythonapi.PyThreadState_SetAsyncExc(thread, ctypes.py_object(_Expired))
                return

    watcher = threading.Thread(target=watch, daemon=True)
    try:
        watcher.start()
        try:
            yield
        finally:
            finished.set()
            watcher.join()  # If it has only just fired, its exception arrives here.
    except _Expired:
        raise error from None
