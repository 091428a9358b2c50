"""A few long tasks, on threads or, if they hold Python's lock, in new local processes.

Unlike those of ``multiprocessing``, loky's processes do not run the user's script again, so it
needs no ``if __name__ == "__main__"``.
"""

import signal
import threading
from collections.abc import Callable, Sequence
from contextvars import ContextVar
from functools import partial
from typing import Any, TypeVar

from fracomp.parallel.dispatch import Dispatch
from fracomp.parallel.executors import cores, in_threads, run_tasks, warn_once_each
from fracomp.parallel.worker import in_task, pack
from fracomp.support.errors import Trial
from fracomp.support.progress import Progress

T = TypeVar("T")
R = TypeVar("R")

_WORTHWHILE = 12.0
"""Seconds of work that repay the start of the processes, each of which imports the libraries."""
_ONE_THREAD = dict.fromkeys(("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS"), "1")

_ticks: ContextVar[Any] = ContextVar("ticks", default=None)
"""In a long task, the semaphore that counts the progress of all of them."""


def tick(count: int = 1) -> None:
    """Report so many units of a task's progress."""
    if (counter := _ticks.get()) is not None:
        for _ in range(count):
            counter.release()


def run_long_tasks(
    function: Callable[[T], R],
    items: Sequence[T],
    *,
    executor: Any,
    label: str,
    seconds: float,
    ticks: int,
) -> list[R]:
    """As ``run_tasks``, but with no executor it uses a process on each core, if that is quicker.

    Args:
        seconds: About how long all the tasks would hold Python's lock.
        ticks: The units of progress that they report in all.
    """
    count = min(cores(), len(items))
    if executor is not None or in_task() or count < 2:
        return run_tasks(function, items, executor=executor, label=label)
    in_processes = seconds >= _WORTHWHILE and _can_travel(function)
    results, warnings = (_in_processes if in_processes else _in_threads)(
        function, list(items), count, partial(_ProgressByTicks, label, ticks)
    )
    warn_once_each(warnings)
    return results


def _can_travel(function: object) -> bool:
    """The user asked for no processes, and may hold a lock or an open file."""
    with Trial() as trial:
        pack(function)
    return trial.failure is None


def _in_threads(
    function: Callable[[T], R], items: list[T], count: int, bar: Callable[[Any], Progress]
) -> tuple[list[R], list[str]]:
    token = _ticks.set(counter := threading.Semaphore(0))
    try:
        with bar(counter) as progress:
            return in_threads(function, items, count, progress)
    finally:
        _ticks.reset(token)


def _in_processes(
    function: Callable[[T], R], items: list[T], count: int, bar: Callable[[Any], Progress]
) -> tuple[list[R], list[str]]:
    import loky

    counter = loky.backend.get_context("loky").Semaphore(0)
    pool = loky.ProcessPoolExecutor(
        count, initializer=_start_worker, initargs=(counter,), env=_ONE_THREAD
    )
    try:
        with bar(counter) as progress:
            return Dispatch(function, items, pool, None).run(progress)
    finally:
        pool.shutdown(kill_workers=True)


def _start_worker(counter: Any) -> None:
    _ticks.set(counter)
    signal.signal(signal.SIGINT, signal.SIG_IGN)  # On Ctrl-C the caller ends this process.


class _ProgressByTicks(Progress):
    """A bar that goes by ticks, and not by finished tasks."""

    def __init__(self, label: str, total: float, counter: Any) -> None:
        super().__init__(label, total)
        self._counter, self._done = counter, 0

    def update(self, done: float) -> None:
        while self._counter.acquire(False):
            self._done += 1
        super().update(self._done)
