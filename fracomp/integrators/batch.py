"""Many solves, at many points of the parameters.

A point that fails spoils no other, and its warnings stay with it. The caller then decides what to
say of them: a sweep lists them, and a summary of draws calls ``Batch.kept``.

A batch takes any function of a point. ``solves.py`` has the one that solves a model.
"""

from collections.abc import Callable, Iterable, Sequence
from concurrent.futures import Executor
from functools import partial
from typing import Any, Generic, NamedTuple, TypeVar

import attrs
import numpy as np

from fracomp.parallel.executors import run_tasks
from fracomp.support.arrays import Array
from fracomp.support.errors import (
    CodeError,
    FracompError,
    LimitError,
    SolverError,
    held_warnings,
    warn,
)
from fracomp.support.failures import check_failures
from fracomp.support.text import shown

Point = TypeVar("Point")
Result = TypeVar("Result")

_LONGEST_NAME = 200
"""A point whose values take more characters than this is called by its row in a message."""
_FEWEST_CHUNKS = 32
"""With so many, the workers stay equally busy and the progress bar moves."""


class Outcome(NamedTuple, Generic[Result]):
    """What one point gave: a result and any warnings, or else the error that ended it."""

    result: Result | None = None
    warning: str = ""
    failure: FracompError | None = None


@attrs.frozen(eq=False)
class Batch(Generic[Result]):
    """The outcomes of many points, in the order of the points.

    Attributes:
        names: Those of a point's values, for messages. Without them no point is named.
    """

    outcomes: Sequence[Outcome[Result]]
    points: Sequence[Any] | Array
    names: Sequence[str]

    def __len__(self) -> int:
        return len(self.outcomes)

    @property
    def solved(self) -> Array:
        """By point, whether it has a result."""
        return np.array([outcome.failure is None for outcome in self.outcomes], bool)

    @property
    def failed_count(self) -> int:
        return sum(outcome.failure is not None for outcome in self.outcomes)

    @property
    def warned_count(self) -> int:
        return sum(bool(outcome.warning) for outcome in self.outcomes)

    def kept(self, what: str = "draws") -> list[Result]:
        """Return the results of the ``solved`` points, if they can stand for all the points.

        Args:
            what: What the user calls the points.

        Raises:
            ModelError: If more than 1% failed. Fewer give a warning.
        """
        self.raise_faults()
        check_failures(self.failed_count, len(self), self.first_failure(), what)
        return [outcome.result for outcome in self.outcomes if outcome.result is not None]

    def raise_faults(self) -> None:
        """Raise a bug in a user's code, or a limit of size. Neither is a verdict on a point."""
        for outcome in self.outcomes:
            if isinstance(outcome.failure, CodeError | LimitError):
                raise outcome.failure

    def first_failure(self) -> str:
        """Say where and why the first point failed. The text is empty if none did."""
        return self._first([str(outcome.failure or "") for outcome in self.outcomes])

    def first_warning(self) -> str:
        """Say where the first warning arose, and what it was. The text is empty if none did."""
        return self._first([outcome.warning for outcome in self.outcomes])

    def pass_on_warnings(self, prefix: str = "") -> None:
        """Give one warning for all the points that gave any."""
        if count := self.warned_count:
            first = self.first_warning()
            warn(f"{prefix}{count:,} of {len(self):,} solves gave a warning. {first}")

    def _first(self, texts: list[str]) -> str:
        for row, text in enumerate(texts):
            if text:
                return f"At {self._name_of(row)}: {text}" if self.names else text
        return ""

    def _name_of(self, row: int) -> str:
        pairs = zip(self.names, self.points[row], strict=True)
        name = ", ".join(f"{name}={shown(value)}" for name, value in pairs)
        return name if len(name) < _LONGEST_NAME else f"row {row}"


def run_batch(
    function: Callable[[Point], Result],
    points: Iterable[Point],
    *,
    executor: Executor | None = None,
    label: str,
    names: Sequence[str] = (),
) -> Batch[Result]:
    """Call a function at each point, in parallel, with a progress bar, until Ctrl-C.

    Args:
        function: A ``SolutionMap``, or anything else that solves. It must not return None, and it
            raises a ``FracompError`` where it has no result.
        points: Vectors of values, or whatever else the function takes.
        executor: A user's ``executor=``. The default is a thread on each core.
        label: The text beside the progress bar.
        names: Those of a point's values, if messages are to say at which point they arose.
    """
    listed: list[Any] = list(points)
    task = partial(_outcome, function)
    outcomes: list[Outcome[Result]] = run_tasks(
        task, listed, executor=executor, label=label, if_lost=_lost
    )
    return Batch(outcomes, listed, names)


def run_in_chunks(
    function: Callable[[Array], Array],
    points: Array,
    most: int,
    *,
    executor: Executor | None = None,
    label: str,
) -> Batch[Array]:
    """As ``run_batch``, for a function of at ``most`` so many rows of points, with a row for each.

    The points of a chunk that fails or warns are then tried one at a time.
    """
    size = max(1, min(most, len(points) // _FEWEST_CHUNKS))
    outcomes: list[Outcome[Array]] = [Outcome()] * len(points)
    pending = [range(len(points))[first : first + size] for first in range(0, len(points), size)]
    while pending:
        chunks, pending = pending, []
        given = (points[chunk.start : chunk.stop] for chunk in chunks)
        batch = run_batch(function, given, executor=executor, label=label)
        for chunk, (rows, warning, failure) in zip(chunks, batch.outcomes, strict=True):
            if len(chunk) > 1 and (warning or failure):
                pending += [range(index, index + 1) for index in chunk]
            elif rows is None:
                outcomes[chunk.start] = Outcome(failure=failure)
            else:
                outcomes[chunk.start : chunk.stop] = [Outcome(row, warning) for row in rows]
    return Batch(outcomes, points, ())


def _outcome(function: Callable[[Point], Result], point: Point) -> Outcome[Result]:
    with held_warnings() as warnings:
        try:
            result = function(point)
        except FracompError as error:
            # A traceback would keep the arrays of the failed solve alive.
            return Outcome(failure=error.with_traceback(None))
    return Outcome(result, " ".join(dict.fromkeys(warnings)))


def _lost(point: object) -> Outcome[Any]:
    message = "Every worker that tried this point died."
    return Outcome(failure=SolverError(message, "It may need more memory."))
