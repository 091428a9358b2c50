"""What executors have no public way to tell: whether they are broken, and how they were made.

All use of their private attributes is here. The process pools that can be replaced once broken are
the standard library's and loky's.
"""

import sys
from concurrent.futures import Executor, ProcessPoolExecutor
from typing import Any


def is_process_pool(executor: Executor) -> bool:
    return isinstance(executor, ProcessPoolExecutor) or _is_loky(executor)


def dask_client(executor: Executor) -> Any:
    """Return the client of a Dask executor, and None for any other."""
    client = getattr(executor, "_client", None)
    return client if hasattr(client, "nthreads") else None


def why_broken(executor: Any) -> object:
    """Return the reason that a broken pool records, and something false for any other executor."""
    return executor._flags.broken if _is_loky(executor) else getattr(executor, "_broken", None)


def new_pool_like(pool: Any) -> Executor:
    """Make a pool with the same size, start method and initialiser."""
    start = dict(initializer=pool._initializer, initargs=pool._initargs)
    if not _is_loky(pool):
        return ProcessPoolExecutor(pool._max_workers, pool._mp_context, **start)
    import loky

    return loky.ProcessPoolExecutor(
        pool._max_workers, context=pool._context, env=pool._env, **start
    )


def close(pool: Any, is_busy: bool) -> None:
    """Shut a pool down, without waiting for any work that it still has."""
    if _is_loky(pool):
        pool.shutdown(kill_workers=True)
    else:
        pool.shutdown(wait=not is_busy)


def _is_loky(executor: Executor) -> bool:
    loky = sys.modules.get("loky")  # Its import is slow, and whoever has such a pool has done it.
    return loky is not None and isinstance(executor, loky.ProcessPoolExecutor)
