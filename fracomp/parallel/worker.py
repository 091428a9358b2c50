"""What a worker does with a chunk of tasks, and how work is packed to reach another process."""

import pickle
import threading
import time
import traceback
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from contextvars import ContextVar
from typing import Any, NamedTuple

from fracomp.support.errors import ModelError, SolverError, held_warnings
from fracomp.support.progress import Stopped, stoppable

_CHUNK_SECONDS = 0.25
"""After this long a worker hands back the rest of its chunk, for idle workers to share."""

_in_task: ContextVar[bool] = ContextVar("in_task", default=False)


def in_task() -> bool:
    """Whether the caller is itself a task, so that the other workers are already busy."""
    return _in_task.get()


@contextmanager
def as_task(stop: threading.Event) -> Iterator[list[str]]:
    """Run a block as a task that ends once ``stop`` is set. Its warnings go to the list yielded."""
    token = _in_task.set(True)
    try:
        with stoppable(stop), held_warnings() as warnings:
            yield warnings
    finally:
        _in_task.reset(token)


class Reply(NamedTuple):
    """The results of the first items of a chunk, or the error that one of them raised.

    A task's own error travels in the reply. So a future that fails means that its worker failed.
    """

    results: list[Any]
    warnings: list[str]
    error: Exception | None = None


def run_chunk(function: Callable[[Any], Any], items: list[Any], stop: threading.Event) -> Reply:
    """Run the items in order, until they are done or the chunk's time is up."""
    results = []
    deadline = time.monotonic() + _CHUNK_SECONDS
    with as_task(stop) as warnings, suppress(Stopped):
        for item in items:
            try:
                results.append(function(item))
            except Exception as error:  # The caller raises it again.
                return Reply([], [], error)
            if stop.is_set() or time.monotonic() > deadline:
                break
    return Reply(results, warnings)


def run_packed_chunk(function: bytes, items: bytes, unique: str) -> bytes:
    """Do ``run_chunk`` in another process, with packed arguments and a packed reply.

    ``unique`` keeps Dask from taking this call for an earlier one with the same arguments.
    """
    try:
        loaded = pickle.loads(function), pickle.loads(items)
    except Exception as error:  # Unpickling imports the user's modules, which may raise anything.
        message = f"A worker cannot load its task: {type(error).__name__}: {error}."
        hint = "Give the workers the same Python and packages, and any module the model imports."
        return pack(Reply([], [], SolverError(message, hint)))
    reply = run_chunk(*loaded, threading.Event())
    if reply.error is not None:
        reply = Reply([], [], _sendable(reply.error))
    try:
        return pack(reply)
    except ModelError as error:
        return pack(Reply([], [], error))


def _sendable(error: Exception) -> Exception:
    """Return the error with its traceback as a note, or a stand-in if it cannot be pickled."""
    trace = "".join(traceback.format_exception(error))
    try:
        error.add_note(f"On a worker:\n{trace}")
        pickle.loads(pack(error))
    except Exception:
        return SolverError(f"A task failed on a worker:\n{trace}")
    return error


def pack(thing: object) -> bytes:
    """Serialise with cloudpickle, which takes lambdas and classes that a worker cannot import."""
    import cloudpickle

    try:
        return cloudpickle.dumps(thing)
    except Exception as error:
        raise ModelError(
            f"The work cannot be sent between processes: {error}.",
            "Keep open files and locks out of the model's functions, or leave out executor.",
        ) from error
