"""A progress bar for long work, and a way to stop work that runs in other threads."""

import sys
import threading
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from importlib import import_module
from typing import Any

POLL = 0.1
"""Seconds between looks at the progress bar, and at Ctrl-C where it cannot interrupt a wait."""
_DELAY = 1.0
_stop: ContextVar[threading.Event | None] = ContextVar("stop", default=None)
Listener = Callable[[str, float], None]
"""Is told the label of the work in hand, and the share of it that is done."""
_listener: ContextVar[Listener | None] = ContextVar("listener", default=None)
_nested: ContextVar[bool] = ContextVar("nested", default=False)


class Stopped(BaseException):
    """Ends a task whose caller has gone away, as Ctrl-C does in the main thread."""


@contextmanager
def stoppable(stop: threading.Event, listener: Listener | None = None) -> Iterator[None]:
    """Make every ``Progress`` inside silent, and raise ``Stopped`` once ``stop`` is set.

    The outermost ones report to ``listener`` instead.
    """
    tokens = _stop.set(stop), _listener.set(listener)
    try:
        yield
    finally:
        _stop.reset(tokens[0])
        _listener.reset(tokens[1])


def watched() -> bool:
    """Whether someone sees stderr as it is written, on a terminal or in a notebook."""
    return sys.stderr is not None and (_in_notebook() or sys.stderr.isatty())


def _in_notebook() -> bool:
    return type(sys.stderr).__module__.startswith("ipykernel.")


class Progress:
    """Shows a bar on a terminal or in a notebook after a second, unless part of other work."""

    def __init__(self, label: str, total: float) -> None:
        self._label, self._total = label, total
        self._bar: Any = None

    def __enter__(self) -> "Progress":
        self._stop = _stop.get()
        self._due = time.monotonic() + _DELAY
        self._silent = self._stop is not None or _nested.get()
        self._listener = None if _nested.get() else _listener.get()
        self._token = _nested.set(True)
        self.update(0)
        return self

    def update(self, done: float) -> None:
        if self._stop is not None and self._stop.is_set():
            raise Stopped
        if self._listener is not None:
            self._listener(self._label, done / (self._total or 1))
        if not self._silent and self._bar is None and time.monotonic() > self._due:
            self._open()
        if self._bar is not None:
            self._bar.update(done)

    def _open(self) -> None:
        self._silent = True
        if watched() and threading.current_thread() is threading.main_thread():
            self._bar = (_NotebookBar if _in_notebook() else _TerminalBar)(self._label, self._total)

    def __exit__(self, *details: object) -> None:
        _nested.reset(self._token)
        if self._bar is not None:
            self._bar.stop()


class _TerminalBar:
    def __init__(self, label: str, total: float) -> None:
        from rich.console import Console
        from rich.progress import Progress as Bar

        self._bar = Bar(console=Console(stderr=True), transient=True, redirect_stdout=False)
        self._task = self._bar.add_task(label, total=total)
        self._bar.start()

    def update(self, done: float) -> None:
        self._bar.update(self._task, completed=done)

    def stop(self) -> None:
        self._bar.stop()


class _NotebookBar:
    """One line of text, replaced in place and emptied at the end. rich's would need ipywidgets."""

    def __init__(self, label: str, total: float) -> None:
        self._label, self._total, self._percent = label, total, -1
        self._output = import_module("IPython.display").DisplayHandle()
        self._output.display({"text/plain": label}, raw=True)

    def update(self, done: float) -> None:
        percent = min(int(100 * done / self._total), 100) if self._total else 0
        if percent != self._percent:
            self._percent = percent
            line = f"{self._label} {'█' * (percent // 4):░<25} {percent}%"
            self._output.update({"text/plain": line}, raw=True)

    def stop(self) -> None:
        self._output.update({"text/plain": ""}, raw=True)
