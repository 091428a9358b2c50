"""Sending tasks to an executor in batches, and sending again what a dead worker held."""

import pickle
import queue
import threading
import time
import traceback
import uuid
from collections import Counter, deque
from collections.abc import Callable, Iterator
from concurrent import futures
from contextlib import contextmanager, suppress
from contextvars import Context, ContextVar
from typing import Any, NamedTuple

from fracomp.parallel import pools
from fracomp.support.errors import ModelError, SolverError, held_warnings, warn
from fracomp.support.progress import Progress, Stopped, stoppable

POLL = 0.1
"""Seconds between looks at the progress bar, and at Ctrl-C where it cannot interrupt a wait."""
_BATCHES = 64
_SLICE = 0.25
"""A batch hands back the items it has not begun after these seconds, for idle workers to share."""
_FALSE_STARTS = 5
_PATIENCE = 3.0
"""Seconds with no answer after which a Dask cluster is asked whether it has workers."""

_in_task: ContextVar[bool] = ContextVar("in_task", default=False)


def in_task() -> bool:
    return _in_task.get()


@contextmanager
def as_task(stop: threading.Event) -> Iterator[list[str]]:
    """What surrounds a task on any worker. It yields the warnings held back."""
    token = _in_task.set(True)
    try:
        with stoppable(stop), held_warnings() as held:
            yield held
    finally:
        _in_task.reset(token)


class _Reply(NamedTuple):
    """A task's own error travels in here, so a future that fails means that its worker did."""

    results: list[Any]
    said: list[str]
    error: Exception | None = None


def _run(function: Callable[[Any], Any], items: list[Any], stop: threading.Event) -> _Reply:
    results = []
    due = time.monotonic() + _SLICE
    with as_task(stop) as held, suppress(Stopped):
        for item in items:
            try:
                results.append(function(item))
            except Exception as error:
                return _Reply([], [], error)
            if stop.is_set() or time.monotonic() > due:
                break
    return _Reply(results, held)


def _run_packed(function: bytes, items: bytes, unique: str) -> bytes:
    """``unique`` keeps Dask from taking this call for an earlier one with the same arguments."""
    try:
        loaded = pickle.loads(function), pickle.loads(items)
    except Exception as error:
        message = f"A worker cannot load its task: {type(error).__name__}: {error}."
        hint = "Give the workers the same Python and packages, and any module the model imports."
        return pack(_Reply([], [], SolverError(message, hint)))
    reply = _run(*loaded, threading.Event())
    if reply.error is not None:
        trace = "".join(traceback.format_exception(reply.error))
        try:
            reply.error.add_note(f"On a worker:\n{trace}")
            pickle.loads(pack(reply.error))
        except Exception:
            reply = _Reply([], [], SolverError(f"A task failed on a worker:\n{trace}"))
    try:
        return pack(reply)
    except ModelError as error:
        return pack(_Reply([], [], error))


def pack(thing: Any) -> bytes:
    """Unlike pickle, cloudpickle takes lambdas, and classes that a worker could not import."""
    import cloudpickle

    try:
        return cloudpickle.dumps(thing)
    except Exception as error:
        raise ModelError(
            f"The work cannot be sent between processes: {error}.",
            "Keep open files and locks out of the model's functions, or leave out executor.",
        ) from error


class Dispatch:
    """One list of items on its way through an executor. A batch is a range of their indices."""

    def __init__(
        self,
        function: Callable[[Any], Any],
        items: list[Any],
        executor: futures.Executor,
        if_lost: Callable[[Any], Any] | None,
    ) -> None:
        self.function, self.items, self.if_lost = function, items, if_lost
        self.executor = self.given = executor
        self.packed = None if isinstance(executor, futures.ThreadPoolExecutor) else pack(function)
        self.waiting = deque(_split(range(len(items)), -(-len(items) // _BATCHES) or 1))
        self.suspects: deque[range] = deque()
        self.sent: dict[futures.Future[Any], range] = {}
        self.finished: queue.SimpleQueue[futures.Future[Any]] = queue.SimpleQueue()
        self.results: dict[int, Any] = {}
        self.said: list[str] = []
        self.stop = threading.Event()
        self.failures: Counter[range] = Counter()
        self.broken_pools = 0
        self.answered = self.warned = False
        self.due = time.monotonic() + _PATIENCE

    def run(self, progress: Progress) -> tuple[list[Any], list[str]]:
        """The results in order, and the warnings."""
        try:
            while self.waiting or self.suspects or self.sent:
                while self.waiting and not (self.sent and self.one_at_a_time):
                    self.send(self.waiting.popleft())
                if self.suspects and not self.sent:
                    # Dask blames every task on a dead worker, so each is tried again alone.
                    self.send(self.suspects.popleft())
                try:
                    future = self.finished.get(timeout=POLL)
                except queue.Empty:
                    self.check_for_workers()
                    if self.sent and (breakage := self.breakage()):
                        self.recover(self.sent.popitem()[1], breakage)
                else:
                    if future in self.sent:
                        self.receive(future, self.sent.pop(future))
                progress.update(len(self.results))
        finally:
            self.stop.set()
            for future in self.sent:
                future.cancel()
            if self.executor is not self.given:
                pools.close(self.executor, is_busy=bool(self.sent))
        return [self.results[index] for index in range(len(self.items))], self.said

    @property
    def one_at_a_time(self) -> bool:
        """A death fails all of a pool's batches. Only one that was alone can be blamed for it."""
        return self.broken_pools > 1

    def breakage(self, error: Exception | None = None) -> futures.BrokenExecutor | None:
        """A pool that breaks during ``submit`` may raise any error, or never settle the future."""
        if isinstance(error, futures.BrokenExecutor):
            return error
        local = pools.is_process_pool(self.executor)
        if local and isinstance(error, OSError | EOFError):  # A worker could not be started.
            return futures.BrokenExecutor(error)
        reason = pools.why_broken(self.executor)
        return futures.BrokenExecutor(reason) if reason else None

    def check_for_workers(self) -> None:
        client = getattr(self.executor, "_client", None)  # That of a Dask executor.
        if self.warned or time.monotonic() < self.due or not hasattr(client, "nthreads"):
            return
        self.due = time.monotonic() + _PATIENCE
        with suppress(OSError, RuntimeError):  # A lost scheduler cancels the work by itself.
            self.warned = not client.nthreads()  # type: ignore[union-attr]
        if self.warned:
            # In a new context, since a warning that is held until the end might never be seen.
            Context().run(
                warn,
                "The Dask cluster has no workers, and the work waits for one. "
                "Call cluster.adapt(minimum=1, maximum=...) to have lost workers replaced.",
            )

    def send(self, batch: range) -> None:
        items = self.items[batch.start : batch.stop]
        future: futures.Future[Any]
        try:
            if self.packed is None:
                future = self.executor.submit(_run, self.function, items, self.stop)
            else:
                arguments = self.packed, pack(items), uuid.uuid4().hex
                future = self.executor.submit(_run_packed, *arguments)
        except Exception as error:
            if (breakage := self.breakage(error)) is None:
                raise SolverError(
                    f"The executor takes no work: {str(error).strip()}.",
                    "Use it before it is shut down, inside its 'with' block.",
                ) from error
            future = futures.Future()
            future.set_exception(breakage)
        self.sent[future] = batch
        future.add_done_callback(self.finished.put)

    def receive(self, future: "futures.Future[Any]", batch: range) -> None:
        if future.cancelled():
            raise SolverError(
                "The executor cancelled the work.", "Check that it, or its scheduler, is running."
            )
        if (error := future.exception()) is not None:
            self.recover(batch, error)
            return
        reply = future.result() if self.packed is None else pickle.loads(future.result())
        if reply.error is not None:
            raise reply.error
        self.answered = True
        self.results.update(zip(batch, reply.results, strict=False))
        self.said += reply.said
        self.waiting += _split(batch[len(reply.results) :], len(reply.results))

    def recover(self, batch: range, error: BaseException) -> None:
        if not isinstance(error, Exception):
            raise error
        if isinstance(error, futures.BrokenExecutor):
            blamed = self.one_at_a_time
            self.replace_pool(error)
            if not blamed:
                self.waiting.append(batch)
                return
        self.failures[batch] += 1
        if len(batch) > 1:
            self.waiting += _split(batch, 1)
            return
        if self.failures[batch] < 2:
            self.suspects.append(batch)
            return
        # Dask raises KilledWorker once it has itself tried a task on several workers.
        died = isinstance(error, futures.BrokenExecutor) or type(error).__name__ == "KilledWorker"
        if not died or self.if_lost is None:
            raise SolverError(
                f"Task {batch.start + 1} of {len(self.items)} failed on every worker that tried "
                f"it: {type(error).__name__}: {error}",
                "Check the workers' logs, their memory, and that fracomp is installed there.",
            ) from error
        self.results[batch.start] = self.if_lost(self.items[batch.start])

    def replace_pool(self, error: Exception) -> None:
        """A process pool is of no more use once a worker has died, so go on in a copy of it."""
        self.broken_pools += 1
        hopeless = not self.answered and self.broken_pools >= _FALSE_STARTS
        if hopeless or not pools.is_process_pool(self.given):
            raise SolverError(
                f"The executor's workers keep dying: {error}",
                "Check their memory, and keep a script's work under if __name__ == '__main__'.",
            ) from error
        self.waiting += self.sent.values()
        self.sent.clear()
        if self.executor is not self.given:
            pools.close(self.executor, is_busy=False)
        self.executor = pools.new_pool_like(self.given)
        self.said.append(
            "A worker of the process pool died, and the work was finished in a new pool. "
            "If you gave the pool as executor=, make a new one for further work."
        )


def _split(indices: range, size: int) -> list[range]:
    return [indices[start : start + size] for start in range(0, len(indices), size)]
