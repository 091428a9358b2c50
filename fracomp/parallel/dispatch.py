"""Sending tasks to an executor in chunks, and sending again what a dead worker held.

A chunk whose worker died is split into single items. An item that then fails twice is taken to be
what kills its workers, and only that item is given up.
"""

import math
import os
import pickle
import queue
import threading
import time
import uuid
from collections import Counter, deque
from collections.abc import Callable
from concurrent import futures
from contextlib import suppress
from contextvars import Context
from typing import Any

from fracomp.parallel import pools
from fracomp.parallel.worker import pack, run_chunk, run_packed_chunk
from fracomp.support.errors import SolverError, warn
from fracomp.support.progress import POLL, Progress

_CHUNKS = 64
"""The items are first divided into this many chunks. Each one sent to a process has a cost."""
_CHUNKS_PER_CORE = 8
"""Threads get longer chunks, since neighbouring items share much of what a thread keeps."""
_FALSE_STARTS = 5
"""If this many pools break before any task has answered, the workers cannot start at all."""
_PATIENCE = 3.0
"""Seconds with no answer after which a Dask cluster is asked whether it has workers."""


class Dispatch:
    """One list of items on its way through an executor. A chunk is a range of their indices.

    Attributes:
        executor: The one in use: the ``given`` one, or a copy of it once that has broken.
        packed: The function as bytes, or None if the workers are threads.
        suspects: Single items that have failed once. Each is sent again with nothing beside it.
    """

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
        chunks = _CHUNKS if self.packed else _CHUNKS_PER_CORE * (os.cpu_count() or 1)
        self.waiting = deque(_split(range(len(items)), math.ceil(len(items) / chunks) or 1))
        self.suspects: deque[range] = deque()
        self.sent: dict[futures.Future[Any], range] = {}
        self.finished: queue.SimpleQueue[futures.Future[Any]] = queue.SimpleQueue()
        self.results: dict[int, Any] = {}
        self.warnings: list[str] = []
        self.stop = threading.Event()
        self.failures: Counter[range] = Counter()
        self.broken_pools = 0
        self.has_answered = self.has_warned = False
        self.next_worker_check = time.monotonic() + _PATIENCE

    def run(self, progress: Progress) -> tuple[list[Any], list[str]]:
        """Return the results in the order of the items, and the warnings."""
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
        return [self.results[index] for index in range(len(self.items))], self.warnings

    @property
    def one_at_a_time(self) -> bool:
        """A death fails all of a pool's chunks. Only one that was alone can be blamed for it."""
        return self.broken_pools > 1

    def breakage(self, error: Exception | None = None) -> futures.BrokenExecutor | None:
        """Say why the executor is broken, if it is.

        A pool that breaks during ``submit`` may raise any error, or never settle the future.
        """
        if isinstance(error, futures.BrokenExecutor):
            return error
        local = pools.is_process_pool(self.executor)
        if local and isinstance(error, OSError | EOFError):  # A worker could not be started.
            return futures.BrokenExecutor(error)
        reason = pools.why_broken(self.executor)
        return futures.BrokenExecutor(reason) if reason else None

    def check_for_workers(self) -> None:
        """Warn once if a Dask cluster has no workers, since the work would wait in silence."""
        client = pools.dask_client(self.executor)
        if client is None or self.has_warned or time.monotonic() < self.next_worker_check:
            return
        self.next_worker_check = time.monotonic() + _PATIENCE
        with suppress(OSError, RuntimeError):  # A lost scheduler cancels the work by itself.
            self.has_warned = not client.nthreads()
        if self.has_warned:
            # In a new context, since a warning that is held until the end might never be seen.
            Context().run(
                warn,
                "The Dask cluster has no workers, and the work waits for one. "
                "Call cluster.adapt(minimum=1, maximum=...) to have lost workers replaced.",
            )

    def send(self, chunk: range) -> None:
        items = self.items[chunk.start : chunk.stop]
        future: futures.Future[Any]
        try:
            if self.packed is None:
                future = self.executor.submit(run_chunk, self.function, items, self.stop)
            else:
                arguments = self.packed, pack(items), uuid.uuid4().hex
                future = self.executor.submit(run_packed_chunk, *arguments)
        except Exception as error:
            if (breakage := self.breakage(error)) is None:
                raise SolverError(
                    f"The executor takes no work: {str(error).strip()}.",
                    "Use it before it is shut down, inside its 'with' block.",
                ) from error
            future = futures.Future()
            future.set_exception(breakage)
        self.sent[future] = chunk
        future.add_done_callback(self.finished.put)

    def receive(self, future: "futures.Future[Any]", chunk: range) -> None:
        if future.cancelled():
            raise SolverError(
                "The executor cancelled the work.", "Check that it, or its scheduler, is running."
            )
        if (error := future.exception()) is not None:
            self.recover(chunk, error)
            return
        reply = future.result() if self.packed is None else pickle.loads(future.result())
        if reply.error is not None:
            raise reply.error
        self.has_answered = True
        self.results.update(zip(chunk, reply.results, strict=False))
        self.warnings += reply.warnings
        self.waiting += _split(chunk[len(reply.results) :], len(reply.results))

    def recover(self, chunk: range, error: BaseException) -> None:
        """Send a chunk again after its worker failed, or give up its one item."""
        if not isinstance(error, Exception):
            raise error
        if isinstance(error, futures.BrokenExecutor):
            blamed = self.one_at_a_time
            self.replace_pool(error)
            if not blamed:
                self.waiting.append(chunk)
                return
        self.failures[chunk] += 1
        if len(chunk) > 1:
            self.waiting += _split(chunk, 1)
            return
        if self.failures[chunk] < 2:
            self.suspects.append(chunk)
            return
        # Dask raises KilledWorker once it has itself tried a task on several workers.
        died = isinstance(error, futures.BrokenExecutor) or type(error).__name__ == "KilledWorker"
        if not died or self.if_lost is None:
            raise SolverError(
                f"Task {chunk.start + 1} of {len(self.items)} failed on every worker that tried "
                f"it: {type(error).__name__}: {error}",
                "Check the workers' logs, their memory, and that fracomp is installed there.",
            ) from error
        self.results[chunk.start] = self.if_lost(self.items[chunk.start])

    def replace_pool(self, error: Exception) -> None:
        """A process pool is of no more use once a worker has died, so go on in a copy of it."""
        self.broken_pools += 1
        hopeless = not self.has_answered and self.broken_pools >= _FALSE_STARTS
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
        self.warnings.append(
            "A worker of the process pool died, and the work was finished in a new pool. "
            "If you gave the pool as executor=, make a new one for further work."
        )


def _split(indices: range, size: int) -> list[range]:
    return [indices[start : start + size] for start in range(0, len(indices), size)]
