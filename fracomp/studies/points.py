"""The parameter values that a sweep visits."""

import itertools
import math
from collections.abc import Iterator, Mapping
from typing import Any

import attrs
import numpy as np

from fracomp.assembly.assembly import Assembly
from fracomp.assembly.varying import base_name, check_replaceable, check_used, used_names
from fracomp.declaration.values import is_number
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
        return [name for name, listed in self.values.items() if all(map(is_number, listed))]

    def listed(self) -> list[dict[str, Any]]:
        """The rows, or every combination with the last parameter changing fastest."""
        rows = (itertools.product if self.crossed else zip)(*self.values.values())
        return [dict(zip(self.values, row, strict=True)) for row in rows]


class Binder:
    """Gives the system at a point: from an assembly if only numbers change, else from a model."""

    def __init__(self, model: Model, grid: Points) -> None:
        self.model, self.assembly = model, None
        values = (value for listed in grid.values.values() for value in listed)
        if all(is_number(value) and abs(value) < 1e308 for value in values):
            with Trial():  # An assembly refuses a parameter beside one of its entries, say.
                self.assembly = Assembly(model, list(grid.values))

    def __call__(self, point: dict[str, Any]) -> Instance:
        if self.assembly is not None and not _has_empty_group(self.assembly.instance):
            instance = self.assembly.at(list(point.values()))
            if not _has_empty_group(instance):
                return instance
        return instance_of(self.model.with_parameters(**point))


def _has_empty_group(instance: Instance) -> bool:
    """An empty group can change the default size of all, and so the system itself."""
    return instance.width > 1 and not instance.initial.any(axis=0).all()


def read_points(model: Model, values: Any) -> Points:
    """Check the names and the lists. A bad value is left to fail at its own points."""
    if not hasattr(values, "keys") or not len(values) or not len(values.keys()):
        raise ModelError(
            f"{values!r:.80} gives no values to sweep.", "Write {'alpha': [0.6, 0.7, 0.8]}."
        )
    instance = instance_of(model)
    grid = Points({}, crossed=not hasattr(values, "columns"))
    for name, given in values.items():
        check_name(instance, name)
        if name in grid.values:
            raise ModelError(f"The table has two columns named {name!r}.", "Keep one.")
        grid.values[name] = _listed(name, given)
        check_points(len(grid))
    check_replaceable(instance, grid.numeric())
    _check_used_somewhere(model, grid)
    return grid


def check_points(count: int) -> None:
    if count > MAX_POINTS:
        raise LimitError(
            f"The sweep has at least {count:,} points, and the limit is {MAX_POINTS:,}.",
            "Give fewer values: every combination of them is solved.",
        )


def shown(value: Any) -> str:
    """A value as a legend or a message gives it."""
    if isinstance(value, float):
        return f"{value:.10g}"
    if isinstance(value, list | tuple):
        return f"({', '.join(map(shown, value))})"
    return getattr(value, "__name__", None) or str(value).removesuffix(" 00:00:00")


def check_name(instance: Instance, name: Any) -> None:
    parameters = instance.evaluate.parameters
    if isinstance(name, str) and "[" in name and name.endswith("]"):
        if name in parameters.changed({name: 1.0}):
            raise ModelError(f"{name!r} is no entry of a parameter.", "Write 'omega[0-4]'.")
    elif isinstance(name, str) and "@" in name:
        parameters.changed({name: 1.0})  # It refuses a level that no schedule has.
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


def _check_used_somewhere(model: Model, grid: Points) -> None:
    """A swept formula may bring a name into use, or put it out of use."""
    unused, instance = list(grid.values), None
    for instance in _forms(model, grid):
        used = used_names(instance)
        unused = [name for name in unused if base_name(name) not in used]
        if not unused:
            return
    if instance is not None:
        check_used(instance, unused)


def _forms(model: Model, grid: Points) -> Iterator[Instance]:
    """The model with each valid swept value that may be more than a number."""
    numeric = grid.numeric()
    others = {name: listed for name, listed in grid.values.items() if name not in numeric}
    if not others:
        yield instance_of(model)
        return
    for changes in Points(others, grid.crossed).listed():
        with held_warnings(), Trial() as trial:
            instance = instance_of(model.with_parameters(**changes))
        if trial.failure is None:
            yield instance
