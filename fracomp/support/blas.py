"""Keeping OpenBLAS to one thread, for work that already runs a task on each core.

The wheels of numpy and scipy each bring a copy, whose threads spin while they wait. With both in
use, or on a busy machine, a search among hundreds of parameters took eight times as long.
"""

import ctypes
import functools
import itertools
import threading
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

_lock = threading.Lock()
_found: list[list[int]] = []
"""For each block that is under way, the numbers of threads when it began."""


@functools.cache
def _controls() -> list[tuple[Any, Any]]:
    """The functions that get and set the threads of each copy. Another BLAS has none."""
    from numpy.linalg import _umath_linalg
    from scipy.linalg import cython_lapack

    found = []
    for module in (_umath_linalg, cython_lapack):
        library = ctypes.CDLL(module.__file__)
        for prefix, suffix in itertools.product(["scipy_", ""], ["64_", ""]):
            get, put = (f"{prefix}openblas_{verb}_num_threads{suffix}" for verb in ("get", "set"))
            if hasattr(library, get):
                found.append((library[get], library[put]))
    return found


@contextmanager
def one_blas_thread() -> Iterator[None]:
    """Blocks may overlap, in any threads. The last to end restores what the first found."""
    with _lock:
        _found.append([get() for get, _ in _controls()])
        if len(_found) == 1:
            for _, put in _controls():
                put(1)
    try:
        yield
    finally:
        with _lock:
            counts = _found.pop()
            if not _found:
                for (_, put), count in zip(_controls(), counts, strict=True):
                    put(count)
