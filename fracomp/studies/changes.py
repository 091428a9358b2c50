"""A scenario's changes, made to a model some of whose parameters are drawn.

A change that builds on a parameter must not disturb its draws. So the parameter's value moves to a
new name, the draws follow it there, and the old name becomes a formula of the new one. That serves
a number, a schedule, a walk, a formula and entries by group alike.
"""

import math
from collections.abc import Container, Iterable, Mapping
from typing import Any

import attrs
import numpy as np

from fracomp.assembly.varying import check_used
from fracomp.declaration.groups import spelled
from fracomp.declaration.names import Name, base_name, entry_name
from fracomp.declaration.timing import Schedule
from fracomp.declaration.values import are_numbers, is_number
from fracomp.expressions.tree import Expr
from fracomp.model.model import Model, calendar_of, extended, instance_of, parts_of
from fracomp.support.calendar import as_datetime, is_date
from fracomp.support.errors import ModelError, suggestion

Columns = dict[str, list[Any]]
"""By name, a value for each draw."""


@attrs.frozen(repr=False)
class Scale:
    """A change in a scenario, by which a parameter is so many times what it would have been.

    ``{"beta": Scale(0.8, since="2021-03-01")}`` cuts ``beta`` by a fifth from March, in each draw.
    The parameter may be a number, a schedule, a random walk or a formula, and the name may be that
    of one group's entry, as ``"beta[0-4]"`` is.

    Attributes:
        factor: A number, 0 or more.
        since: The time or the date from which it holds.
    """

    factor: float
    since: Any = 0

    def __attrs_post_init__(self) -> None:
        if not (is_number(self.factor) and 0 <= self.factor < math.inf):
            raise ModelError(
                f"A Scale has factor={self.factor!r:.80}.",
                "Give a number, 0 or more, such as 0.8 for a cut by a fifth.",
            )
        if is_date(self.since):
            as_datetime(self.since)
        elif not (is_number(self.since) and 0 <= self.since < math.inf):
            raise ModelError(
                f"A Scale has since={self.since!r:.80}.", "Give a date, or a time from 0 on."
            )

    def __repr__(self) -> str:
        return f"Scale({self.factor!r}" + (f", since={self.since!r})" if self.since else ")")


def changed(
    model: Model, changes: Mapping[str, Any], drawn: Columns, observed: Iterable[Expr] = ()
) -> tuple[Model, Columns]:
    """Return the model of a scenario, and the draws by the names that they have in it.

    Args:
        drawn: The draws that the changes do not replace: see ``remaining``.
        observed: Expressions beside the model's own, in which a parameter counts as used.
    """
    plain, scales = _sorted(changes)
    shared = _partly_replaced(model, plain, drawn)
    if not scales and not shared:
        scenario = model.with_parameters(**plain)
        check_used(instance_of(scenario), plain, observed)
        return scenario, drawn

    parameters = instance_of(model).evaluate.parameters
    scaled = dict.fromkeys(map(base_name, scales))
    # The model's own value of a drawn parameter need not be valid once it is scaled.
    central = parameters.changed(_medians(drawn, {*scaled, *shared}))
    values = {name: central[name] for name in scaled if name in central and name not in plain}
    for name in shared:
        values[name] = new = _unused(f"{name}_drawn", central | plain)
        values[new], drawn = central[name], _renamed(drawn, name, new)
    given = _with_changes(model, values, plain)
    for name in scaled:
        own = {key: scale for key, scale in scales.items() if base_name(key) == name}
        _check_scalable(model, given, own)
        new = _unused(f"{name}_unscaled", given)
        given[new], given[name], drawn = given[name], new, _renamed(drawn, name, new)
        for key, scale in own.items():
            factor = _unused(f"{name}_scale", given)
            given[factor] = _factor(model, scale, Name.parse(key).label)
            given[name] += f" * {factor}"
    scenario = extended(model, given)
    check_used(instance_of(scenario), [*plain, *scales], observed)
    return scenario, drawn


def remaining(drawn: Columns, changes: Mapping[str, Any]) -> Columns:
    """Return the draws without the columns that some changes replace."""
    replaced = _sorted(changes)[0].keys()
    return {name: own for name, own in drawn.items() if not {name, base_name(name)} & replaced}


def _sorted(changes: Mapping[str, Any]) -> tuple[dict[str, Any], dict[str, Scale]]:
    """Return the changes that replace a value, and the scales. Those may be in a dict by group."""
    flat: dict[str, Any] = {}
    for name, value in changes.items():
        if isinstance(value, Mapping) and any(isinstance(own, Scale) for own in value.values()):
            labels = (spelled(key) if isinstance(key, tuple) else key for key in value)
            flat |= zip((entry_name(name, key) for key in labels), value.values(), strict=True)
        else:
            flat[name] = value
    scales = {name: value for name, value in flat.items() if isinstance(value, Scale)}
    return {name: value for name, value in flat.items() if name not in scales}, scales


def _partly_replaced(model: Model, plain: Iterable[str], drawn: Iterable[str]) -> list[str]:
    """Return the parameters of which a change replaces an entry that a draw may cover too."""
    entries = {base_name(name) for name in plain if Name.parse(name).is_entry}
    is_crossed = len(instance_of(model).evaluate.parameters.groups.factors) > 1
    covering = (
        name.base
        for name in map(Name.parse, drawn)
        if not name.is_entry or (is_crossed and name.base != _order(model))
    )
    return [name for name in dict.fromkeys(covering) if name in entries]


def _order(model: Model) -> str | None:
    """Return the name of an ad hoc model's order, whose entries go by compartment."""
    ad_hoc = parts_of(model)[1]
    return ad_hoc.order if ad_hoc else None


def _medians(drawn: Columns, parameters: Container[str]) -> dict[str, float]:
    numeric = (name for name in drawn if base_name(name) in parameters and are_numbers(drawn[name]))
    return {name: float(np.median(drawn[name])) for name in numeric}


def _with_changes(model: Model, values: dict[str, Any], plain: dict[str, Any]) -> dict[str, Any]:
    """Return the model's parameters with these ``values``, and then with the ``plain`` changes."""
    # A level can be changed only in the model's own schedule.
    stepped = {name.base for name in map(Name.parse, plain) if name.is_level}
    values = {name: value for name, value in values.items() if name not in stepped}
    return instance_of(model).evaluate.parameters.changed(values | plain)


def _unused(name: str, taken: Container[str]) -> str:
    while name in taken:
        name += "_"
    return name


def _renamed(drawn: Columns, old: str, new: str) -> Columns:
    return {
        str(name._replace(base=new) if name.base == old else name): column
        for name, column in zip(map(Name.parse, drawn), drawn.values(), strict=True)
    }


def _check_scalable(model: Model, given: Mapping[str, Any], names: Iterable[str]) -> None:
    for name in map(Name.parse, names):
        if name.base not in given:
            raise ModelError(f"There is no parameter {name.base!r}.", suggestion(name.base, given))
        if not (name.is_whole or name.is_entry):
            raise ModelError(
                f"A Scale takes a parameter or one group's entry, and {str(name)!r} is neither.",
                f"Write {{{name.base!r}: Scale(factor, since=time)}}.",
            )
        if name.base == _order(model) and (name.is_entry or isinstance(given[name.base], dict)):
            raise ModelError(
                f"The order {name.base!r} goes by compartment, and a Scale goes by group.",
                "Give the new order as a number.",
            )
        if name.is_entry:  # It refuses a label that does not exist.
            instance_of(model).evaluate.parameters.changed({name.base: 1, str(name): 1})


def _factor(model: Model, scale: Scale, label: str | None) -> Any:
    """Return the value that multiplies a parameter. It is 1 outside the groups of a ``label``."""
    since = calendar_of(model).time_of(scale.since) if is_date(scale.since) else scale.since
    value = Schedule({0: 1, float(since): scale.factor}) if since > 0 else scale.factor
    groups = instance_of(model).evaluate.parameters.groups
    return value if label is None else groups.entries(1, {label: value})
