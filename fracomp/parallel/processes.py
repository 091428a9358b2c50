"""Long tasks in new local processes, for work that holds Python's lock and so wastes threads.

Unlike those of ``multiprocessing``, loky's processes do not run the user's script again, so it
needs no ``if __name__ == "__main__"``.
"""

import signal
from collections.abc import Callable, Sequence
from typing import Any, TypeVar

from fracomp.parallel.dispatch import Dispatch
from fracomp.parallel.executors import cores, run_tasks, warn_once_each
from fracomp.parallel.worker import in_task, pack
from fracomp.support.errors import ModelError
from fracomp.support.progress import Progress

T = TypeVar("T")
R = TypeVar("R")

_WORTHWHILE = 12.0
"""Seconds of work that repay the start of the processes, each of which imports the libraries."""
_ONE_THREAD = dict.fromkeys(("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS"), "1")

_ticks: Any = None
"""In one of these processes, the semaphore that counts its progress."""


def tick() -> None:
    """Report one unit of a task's progress."""
    if _ticks is not None:
        _ticks.release()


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
        seconds: About how long all the tasks would take on one core.
        ticks: How often they call ``tick`` in all.
    """
    count = min(cores(), len(items))
    if executor is not None or in_task() or count < 2 or seconds < _WORTHWHILE:
        return run_tasks(function, items, executor=executor, label=label)
    try:
        pack(function)
    except ModelError:  # The user asked for no processes, and may hold a lock or an open file.
        return run_tasks(function, items, label=label)
    import loky

    counter = loky.backend.get_context("loky").Semaphore(0)
    pool = loky.ProcessPoolExecutor(
        count, initializer=_start_worker, initargs=(counter,), env=_ONE_THREAD
    )
    try:
        with _ProgressByTicks(label, ticks, counter) as progress:
            results, warnings = Dispatch(function, list(items), pool, None).run(progress)
    finally:
        pool.shutdown(kill_workers=True)
    warn_once_each(warnings)
    return results


def _start_worker(counter: Any) -> None:
    global _ticks
    _ticks = counter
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
