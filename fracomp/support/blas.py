"""Keeping BLAS to one thread, for work that already runs a task on each core.

The wheels of numpy and scipy each bring a copy, whose threads spin while they wait. With both in
use, or on a busy machine, a search among hundreds of parameters takes eight times as long.
"""

import functools
import threading
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager

from threadpoolctl import ThreadpoolController

_lock = threading.Lock()
_limit = ExitStack()
_blocks_under_way = 0


@functools.cache
def _controller() -> ThreadpoolController:
    import scipy.linalg  # noqa: F401  The controller knows only the libraries that are loaded.

    return ThreadpoolController()


@contextmanager
def one_blas_thread() -> Iterator[None]:
    """Blocks may overlap, in any threads. The last to end restores what the first found."""
    global _blocks_under_way
    with _lock:
        if not _blocks_under_way:
            _limit.enter_context(_controller().limit(limits=1, user_api="blas"))
        _blocks_under_way += 1
    try:
        yield
    finally:
        with _lock:
            _blocks_under_way -= 1
            if not _blocks_under_way:
                _limit.close()
