"""Running many independent tasks, in local threads or on any executor."""

import contextvars
import threading
import time
from collections.abc import Callable, Iterable
from concurrent.futures import Executor
from typing import Any, TypeVar

from fracomp.parallel import pools
from fracomp.parallel.dispatch import Dispatch
from fracomp.parallel.worker import as_task, in_task
from fracomp.support.errors import ModelError, warn
from fracomp.support.progress import POLL, Progress, Stopped

T = TypeVar("T")
R = TypeVar("R")

_GRACE = 0.5
"""Seconds for which stopped threads are awaited. One that is compiling cannot stop sooner."""


def run_tasks(
    function: Callable[[T], R],
    items: Iterable[T],
    *,
    executor: Any = None,
    label: str,
    if_lost: Callable[[T], R] | None = None,
) -> list[R]:
    """``[function(item) for item in items]``, in parallel and with a progress bar.

    The first error of a task is raised here, and stops the others. What tasks pass to ``warn`` is
    issued here too, once for each text. A task that calls ``run_tasks`` runs those items itself,
    since the workers are already busy.

    Args:
        function: It may run twice for an item, if a worker dies. It travels once with each chunk,
            so bind what the items share to it. To be stoppable, a long one updates a ``Progress``.
        items: What differs between the tasks.
        executor: None for a thread on each core, a ``concurrent.futures.Executor``, or a Dask
            ``Client``. It is left open.
        label: The text beside the progress bar.
        if_lost: Gives the result for an item that kills every worker it is sent to. By default
            that is a ``SolverError``.
    """
    executor, items = as_executor(executor), list(items)
    local = executor is None and len(items) > 1 and not in_task()
    threads = min(cores(), len(items)) if local else 1
    with Progress(label, len(items)) as progress:
        if in_task() or (executor is None and threads <= 1):
            results = []
            for item in items:
                results.append(function(item))
                progress.update(len(results))
            return results
        if executor is None:
            results, warnings = in_threads(function, items, threads, progress)
        else:
            results, warnings = Dispatch(function, items, executor, if_lost).run(progress)
    warn_once_each(warnings)
    return results


def warn_once_each(messages: Iterable[str]) -> None:
    """Issue the warnings that were held back, without repeats."""
    for message in dict.fromkeys(messages):
        warn(message)


def as_executor(executor: Any) -> Executor | None:
    """Check a user's ``executor=``, and take the executor of a Dask client."""
    if executor is None or isinstance(executor, Executor):
        return executor
    if not isinstance(executor, type):
        if hasattr(executor, "get_executor"):
            return executor.get_executor(pure=False)
        if hasattr(executor, "submit"):
            return executor
    raise ModelError(
        f"executor={executor!r:.80} is not an executor.",
        "Give ThreadPoolExecutor(4), ProcessPoolExecutor(4), or a Dask Client(cluster or address).",
    )


def if_open(executor: Executor | None) -> Executor | None:
    """Return the executor while it takes work, and None once it is shut down or broken."""
    # A closed Dask client raises no error of a fixed type, so its status is read.
    if executor is None or getattr(pools.dask_client(executor), "status", "running") != "running":
        return None
    try:
        executor.submit(int).cancel()
    except RuntimeError:
        return None
    return executor


def cores() -> int:
    """Count the cores that this process may use. A queue or a container may grant only some."""
    import loky

    return loky.cpu_count()


def in_threads(
    function: Callable[[T], R], items: list[T], count: int, progress: Progress
) -> tuple[list[R], list[str]]:
    """Run the items on ``count`` new threads. Return the results in order, and the warnings."""
    results: dict[int, R] = {}
    errors: dict[int, BaseException] = {}
    warnings: list[str] = []
    waiting, stop = iter(range(len(items))), threading.Event()
    lock = threading.Lock()

    def work() -> None:
        with as_task(stop) as held:
            while not stop.is_set():
                with lock:
                    index = next(waiting, None)
                if index is None:
                    break
                try:
                    results[index] = function(items[index])
                except Stopped:
                    break
                except BaseException as error:
                    errors[index] = error
                    stop.set()
        warnings.extend(held)

    # Daemons, unlike a pool's threads, cannot keep Python alive after Ctrl-C while numba compiles.
    threads = [
        threading.Thread(target=contextvars.copy_context().run, args=(work,), daemon=True)
        for _ in range(count)
    ]
    try:
        for thread in threads:
            thread.start()
        for thread in threads:
            while thread.is_alive() and not stop.is_set():
                thread.join(POLL)
                progress.update(len(results))
    finally:
        stop.set()
        deadline = time.monotonic() + _GRACE
        for thread in filter(threading.Thread.is_alive, threads):
            thread.join(max(0, deadline - time.monotonic()))
    if errors:
        raise errors[min(errors)]
    return [results[index] for index in range(len(items))], warnings
