"""The parameter values that a sweep visits."""

import itertools
import math
from collections.abc import Iterator, Mapping
from typing import Any

import attrs
import numpy as np

from fracomp.assembly.varying import check_replaceable, check_used, used_names
from fracomp.declaration.names import Name, base_name
from fracomp.declaration.values import are_numbers
from fracomp.derivation.binding import Instance
from fracomp.model import Model, instance_of
from fracomp.support.calendar import is_date
from fracomp.support.errors import LimitError, ModelError, Trial, held_warnings, suggestion

MAX_POINTS = 1_000_000


@attrs.frozen
class Points:
    """The values of each parameter. They are ``crossed``, or else read across as a table's rows."""

    values: dict[str, list[Any]]
    crossed: bool = True

    def __len__(self) -> int:
        return (math.prod if self.crossed else max)(map(len, self.values.values()))

    def numeric(self) -> list[str]:
        """The names whose values are all plain numbers."""
        return [name for name, listed in self.values.items() if are_numbers(listed)]

    def rows(self) -> list[tuple[Any, ...]]:
        """List the rows, or every combination with the last parameter changing fastest."""
        combine = itertools.product if self.crossed else zip
        return list(combine(*self.values.values()))


def read_points(model: Model, values: Any) -> Points:
    """Check the names and the lists. A bad value is left to fail at its own points."""
    if not hasattr(values, "keys") or not len(values) or not len(values.keys()):
        raise ModelError(
            f"{values!r:.80} gives no values to sweep.", "Write {'alpha': [0.6, 0.7, 0.8]}."
        )
    instance = instance_of(model)
    points = Points({}, crossed=not hasattr(values, "columns"))
    for name, given in values.items():
        check_name(instance, name)
        if name in points.values:
            raise ModelError(f"The table has two columns named {name!r}.", "Keep one.")
        points.values[name] = _listed(name, given)
        check_points(len(points))
    check_replaceable(instance, points.numeric())
    _check_used_somewhere(model, points)
    return points


def check_points(count: int) -> None:
    """Refuse more points than the limit."""
    if count > MAX_POINTS:
        raise LimitError(
            f"The sweep has at least {count:,} points, and the limit is {MAX_POINTS:,}.",
            "Give fewer values: every combination of them is solved.",
        )


def check_name(instance: Instance, name: Any) -> None:
    """Refuse a name that is no parameter, entry or level of a schedule."""
    parameters = instance.evaluate.parameters
    parsed = Name.parse(str(name))
    if isinstance(name, str) and (parsed.is_entry or parsed.is_level):
        parameters.changed({name: 1.0})  # It refuses an entry or a level that does not exist.
    elif name not in parameters.given:
        raise ModelError(
            f"There is no parameter {name!r} to sweep.", suggestion(name, parameters.given)
        )


def _listed(name: str, values: Any) -> list[Any]:
    try:
        if isinstance(values, str | bytes | Mapping):
            raise TypeError
        listed = list(itertools.islice(values, MAX_POINTS + 1))
    except TypeError:
        raise ModelError(
            f"The values of {name!r} are {values!r:.80}, which is not a list.",
            "Give a list or an array, even of one value.",
        ) from None
    if not listed:
        raise ModelError(f"The list of values of {name!r} is empty.", "Give at least one.")
    check_points(len(listed))
    return [
        v.tolist() if isinstance(v, np.generic | np.ndarray) and not is_date(v) else v
        for v in listed
    ]


def _check_used_somewhere(model: Model, points: Points) -> None:
    """Refuse a name that no point uses. A swept formula may bring a name into use, or out."""
    unused, instance = list(points.values), None
    for instance in _systems(model, points):
        used = used_names(instance)
        unused = [name for name in unused if base_name(name) not in used]
        if not unused:
            return
    if instance is not None:
        check_used(instance, unused)


def _systems(model: Model, points: Points) -> Iterator[Instance]:
    """Yield the system at each valid combination of the values that are not plain numbers."""
    numeric = points.numeric()
    others = {name: listed for name, listed in points.values.items() if name not in numeric}
    if not others:
        yield instance_of(model)
        return
    for row in Points(others, points.crossed).rows():
        changes = dict(zip(others, row, strict=True))
        with held_warnings(), Trial() as trial:
            instance = instance_of(model.with_parameters(**changes))
        if trial.failure is None:
            yield instance
