"""What the methods of a subclass of ``Kernel`` or ``Infectivity`` are given, and what they lose.

A method is written for a flat array and numeric fields. Its callers may pass a scalar, a list or
an array of any shape, and get the same shape back. A subclass that redefines the survival or the
profile loses the closed forms that were true only of its parent.
"""

import functools
import inspect
from collections.abc import Callable, Iterable, Mapping
from typing import Any, TypeGuard, TypeVar

import numpy as np

from fracomp.kernels.deferred import describe, require_numbers
from fracomp.support.errors import ModelError, raise_as_ours

Method = Callable[..., Any]


Adapters = Mapping[str, Callable[[Method], Method]]

_FOR_ARRAYS = "It must map an array to an array: use numpy's functions, and np.where for if."
_HINTS = {
    "survival": _FOR_ARRAYS,
    "profile": _FOR_ARRAYS,
    "sample": "It must return that many stays, each 0 or more, or inf.",
}


def adapt_methods(cls: type, adapters: Adapters, checks: Adapters | None = None) -> None:
    """Wrap each named method of ``cls`` that is not wrapped yet, first in its check if any."""
    for name, adapter in adapters.items():
        method = inspect.getattr_static(cls, name, None)
        if inspect.isfunction(method) and not hasattr(method, "_adapted"):
            inner = _with_our_errors(method)
            if checks and name in checks:
                inner = functools.wraps(method)(checks[name](inner))
            wrapper: Any = functools.wraps(method)(adapter(inner))
            wrapper._adapted = True
            setattr(cls, name, wrapper)
            # attrs rebuilds a class to give it slots, and repairs super() only in the functions
            # that it finds on the class.
            setattr(cls, f"_unadapted_{name}", method)


def _with_our_errors(method: Method) -> Method:
    """Every call of a user's kernel passes here, so no caller needs to catch anything else."""

    @functools.wraps(method)
    def call(self: Any, *args: Any, **kwargs: Any) -> Any:
        try:
            return method(self, *args, **kwargs)
        except Exception as error:
            hint = _HINTS.get(method.__name__, "Mend that method.")
            raise_as_ours(error, f"{method.__name__}() of {describe(self)}", hint)

    return call


def numeric(method: Method) -> Method:
    """The method needs numbers in the fields."""

    def call(self: Any, *args: Any, **kwargs: Any) -> Any:
        require_numbers(self)
        return method(self, *args, **kwargs)

    return call


def elementwise(before_zero: float | None, optional: bool = False) -> Callable[[Method], Method]:
    """The method maps its first argument point by point.

    ``before_zero`` is its value at negative ages. None means that the argument is not an age, and
    may be complex. An ``optional`` method may return None.
    """

    def adapter(method: Method) -> Method:
        keyword = [*inspect.signature(method).parameters, "", ""][1]

        def call(self: Any, *args: Any, **kwargs: Any) -> Any:
            require_numbers(self)
            if not args and keyword not in kwargs:
                return method(self, **kwargs)  # Python words the complaint.
            given = args[0] if args else kwargs.pop(keyword)
            kind = complex if before_zero is None and np.iscomplexobj(given) else float
            points = np.asarray(given, dtype=kind)
            flat = points.flatten()  # A copy, in case the method works in place.
            early = None
            if before_zero is not None and not flat.min(initial=0.0) >= 0:
                early = flat < 0
                flat[early] = 0.0
            # Formulas overflow harmlessly at the extreme ages that integrals reach.
            with np.errstate(all="ignore"):
                result = method(self, flat, *args[1:], **kwargs)
            if result is None and optional:
                return None
            values = np.asarray(result)
            if values.shape != flat.shape or values.dtype.kind not in "biufc":
                raise ModelError(
                    f"{method.__name__} of {describe(self)} returned {describe(result)}, "
                    f"of shape {values.shape}, for an array of shape {flat.shape}.",
                    "It must return one number for each element.",
                )
            if values.dtype.kind != "c":
                values = values.astype(float, copy=False)
            if early is not None:
                values = np.where(early, before_zero or 0.0, values)
            return values.reshape(points.shape)[()]

        return call

    return adapter


def seeded(method: Method) -> Method:
    """The method draws ``size`` values; ``rng`` may be a generator, a seed or None."""

    def call(self: Any, size: Any = 1, rng: Any = None) -> Any:
        require_numbers(self)
        shape = np.atleast_1d(size)
        if shape.dtype.kind not in "iu" or (shape < 0).any():
            raise ModelError(
                f"Cannot draw a sample of size {size!r}.", "Give a whole number, 0 or more."
            )
        with np.errstate(all="ignore"):
            draws = method(self, int(shape.prod()), np.random.default_rng(rng))
        return np.asarray(draws, dtype=float).reshape(tuple(shape))

    return call


T = TypeVar("T")

_DEFINITIONS = ("survival", "profile")
"""The method that says what a kernel is, and what an infectivity is.

For a kernel with no survival of its own, it is the Laplace transform.
"""


def _definition(cls: type) -> Any:
    names = ("laplace",) if getattr(cls, "_inverts", False) else _DEFINITIONS
    return [getattr(cls, name, None) for name in names]


def drop_closed_forms(cls: type, base: type, names: Iterable[str]) -> None:
    """Go back to ``base`` for each name that ``cls`` inherits from a different definition."""
    for name in names:
        owner = next(parent for parent in cls.__mro__ if name in vars(parent))
        if issubclass(owner, base) and _definition(owner) not in map(_definition, (base, cls)):
            setattr(cls, name, vars(base)[name])


def behaves_as(given: object, cls: type[T]) -> TypeGuard[T]:
    """Whether ``given`` is a ``cls`` that has not been redefined, so that its formulas hold."""
    return isinstance(given, cls) and _definition(type(given)) == _definition(cls)
