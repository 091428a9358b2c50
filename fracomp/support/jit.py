"""Compilation with numba, cached on disk wherever that is possible.

Arithmetic is done as written. If it could be reordered, code that was just compiled and code that
was loaded from the cache would differ in the last bit, and so would the workers of a cluster.
"""

import functools
from collections.abc import Callable
from typing import Any, TypeVar, cast

import numba
import numpy as np
from numba.extending import is_jitted

from fracomp.support.compile_cache import Cache, NoCache
from fracomp.support.compiler import EntryCompiler, InternalCompiler
from fracomp.support.errors import FracompError, SolverError
from fracomp.support.garbage import without_collecting

F = TypeVar("F", bound=Callable[..., Any])

_REORDERED = {"reassoc", "contract"}
"""Lets a sum use vector instructions. NaN and infinity keep their meaning."""


def _compile(function: F, **options: Any) -> F:
    if numba.config.DISABLE_JIT:  # type: ignore[attr-defined]
        return cast(F, _interpreted(function))
    options = {"nogil": True} | options
    decorate = numba.njit(error_model="numpy", pipeline_class=EntryCompiler, **options)
    dispatcher: Any = decorate(function)
    dispatcher._compiler.compile = without_collecting()(dispatcher._compiler.compile)
    try:
        dispatcher._cache = Cache(function)
    except (RuntimeError, OSError):  # No folder is writable: compile in each process.
        dispatcher._cache = NoCache()
    return cast(F, dispatcher)


def _compile_internal(function: F, **options: Any) -> F:
    if numba.config.DISABLE_JIT:  # type: ignore[attr-defined]
        return function
    options |= {"no_cfunc_wrapper": True, "no_cpython_wrapper": True, "_nrt": False}
    decorate = numba.njit(error_model="numpy", pipeline_class=InternalCompiler, **options)
    dispatcher: Any = decorate(function)
    # Otherwise each literal that is passed, such as 0 or True, has it compiled once more.
    compile_for = dispatcher.compile
    dispatcher.compile = lambda types: compile_for(tuple(map(numba.types.unliteral, types)))
    return cast(F, dispatcher)


def _interpreted(function: Callable[..., Any]) -> Callable[..., Any]:
    """For ``NUMBA_DISABLE_JIT=1``: plain Python where that works, and else a clear error."""

    @functools.wraps(function)
    def call(*args: Any, **kwargs: Any) -> Any:
        try:
            with np.errstate(all="ignore"):
                return function(*args, **kwargs)
        except FracompError:
            raise
        except Exception as error:
            raise SolverError(
                "NUMBA_DISABLE_JIT is set, and this calculation runs only when compiled.",
                "Unset that environment variable.",
            ) from error

    return call


def announced(label: str) -> Callable[[F], F]:
    """Have the terminal say, as it starts to compile an entry, that this is ``label``."""

    def decorate(entry: Any) -> Any:
        if is_jitted(entry):
            cast(Any, entry)._cache.label = label
        return entry

    return decorate


def compiled(function: F) -> F:
    """Compile on first call, without the GIL, and with numpy's rules for division by zero."""
    return _compile(function)


def compiled_in_place(function: F) -> F:
    """As ``compiled``, for a function that allocates nothing.

    Its arrays then need no reference counts, which would cost more than a small step itself.
    """
    return _compile(function, _nrt=False, no_cfunc_wrapper=True)


def brief(function: F) -> F:
    """As ``compiled_in_place``, for work that mostly takes less time than to get the GIL back."""
    return _compile(function, nogil=False, _nrt=False, no_cfunc_wrapper=True)


def called_by_address(function: F) -> F:
    """As ``compiled_in_place``, for a function of one named tuple that is run by a ``Call``."""
    return _compile(function, _nrt=False, no_cpython_wrapper=True)


def internal(function: F) -> F:
    """As ``compiled_in_place``, for a function that only compiled code may call."""
    return _compile_internal(function)


def inlined(function: F) -> F:
    """As ``internal``, for a few lines in an innermost loop."""
    return _compile_internal(function, forceinline=True)


def not_inlined(function: F) -> F:
    """An ``internal`` copy of a function that is ``inlined``."""
    return internal(getattr(function, "py_func", function))


def summing(function: F) -> F:
    """As ``internal``, for one long sum that calls nothing, and may use vector instructions."""
    return _compile_internal(function, fastmath=_REORDERED)


def compiled_sums(function: F) -> F:
    """As ``compiled``, for long sums that no other compiled code calls."""
    return _compile(function, fastmath=_REORDERED)
