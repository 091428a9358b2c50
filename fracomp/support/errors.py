"""The errors and warnings that fracomp raises."""

import difflib
import sys
import warnings
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from typing import NoReturn

_held: ContextVar[list[str] | None] = ContextVar("held", default=None)


class FracompError(Exception):
    """Base of every error that fracomp raises. ``hint`` says how to fix the cause."""

    def __init__(self, message: str, hint: str = "") -> None:
        super().__init__(message, hint)
        self.message = message
        self.hint = hint

    def __str__(self) -> str:
        return f"{self.message} {self.hint}".strip()


class ModelError(FracompError, ValueError):
    """A model, or a request made of it, is not valid."""


class DataError(FracompError, ValueError):
    """Data cannot be read, or does not suit its use."""


class SolverError(FracompError):
    """A valid model could not be solved."""


class CodeError(ModelError, SolverError):
    """A user's own function or kernel failed. What it raised is the cause of this error."""


class LimitError(ModelError, SolverError):
    """A job is past a stated limit of size, at the start or later in a run."""


class FracompWarning(UserWarning):
    """A result was returned, but it needs the user's attention."""


def warn(message: str) -> None:
    """Issue a ``FracompWarning`` that points at the first caller outside fracomp."""
    if (held := _held.get()) is not None:
        held.append(message)
        return
    frame, level = sys._getframe(), 1
    while frame.f_back and frame.f_globals.get("__name__", "").split(".")[0] == "fracomp":
        frame, level = frame.f_back, level + 1
    warnings.warn(message, FracompWarning, stacklevel=level)


@contextmanager
def held_warnings() -> Iterator[list[str]]:
    """Collect what ``warn`` is told. Unlike ``warnings.catch_warnings``, it is safe in threads."""
    held: list[str] = []
    token = _held.set(held)
    try:
        yield held
    finally:
        _held.reset(token)


@contextmanager
def located(place: str, kind: type[FracompError] = ModelError) -> Iterator[None]:
    """Put ``place`` in front of any error of this ``kind`` that is raised inside."""
    try:
        yield
    except kind as error:
        raise type(error)(f"{place}: {error.message}", error.hint) from error.__cause__


class Trial:
    """A block that tries some values of the parameters, which need not be valid.

    If the model refuses the values, or cannot be solved with them, the block ends and ``failure``
    says why. Every other error passes: a bug or a limit of size is no verdict on the values.
    """

    failure: ModelError | SolverError | None = None

    def __enter__(self) -> "Trial":
        return self

    def __exit__(self, kind: object, error: BaseException | None, traceback: object) -> bool:
        if isinstance(error, CodeError | LimitError):
            return False
        if isinstance(error, ModelError | SolverError):
            self.failure = error
        return self.failure is not None


@contextmanager
def calling(what: str, hint: str = "") -> Iterator[None]:
    """Surround a call of a user's code, so that what it raises becomes our error.

    A ``ValueError`` or an ``ArithmeticError`` is how such code refuses its numbers, and becomes a
    plain ``ModelError``. Anything else is a fault in that code, and becomes a ``CodeError``.
    """
    try:
        yield
    except Exception as error:
        raise_as_ours(error, what, hint)


def raise_as_ours(error: Exception, what: str, hint: str = "") -> NoReturn:
    """What ``calling`` does with an exception, for a caller that cannot afford its overhead."""
    if isinstance(error, FracompError | MemoryError | Warning):
        raise error
    kind = ModelError if isinstance(error, ValueError | ArithmeticError) else CodeError
    raise kind(f"{what} raised {type(error).__name__}: {error}.", hint) from error


def suggestion(word: object, choices: Iterable[object]) -> str:
    """Name the choice that ``word`` probably meant, or else list the choices."""
    names = [str(choice) for choice in choices]
    folded = {name.casefold(): name for name in names}
    close = difflib.get_close_matches(str(word).casefold(), folded, n=1)
    if close:
        return f"Did you mean {folded[close[0]]!r}?"
    if not names:
        return "There are none to choose from."
    return f"Choose from {', '.join(map(repr, names[:20]))}{', ...' if len(names) > 20 else ''}."
