"""What a column of data measures: an expression, or flows and the way they are reported."""

import math
import re
from typing import Any, NamedTuple

import attrs
import numpy as np

from fracomp.declaration.values import as_expression, is_number
from fracomp.derivation.binding import Instance
from fracomp.expressions.tree import ZERO, Expr, apply
from fracomp.integrators import curves
from fracomp.kernels import Kernel, as_kernel, check_kernel, expressions
from fracomp.support.arrays import Array
from fracomp.support.errors import ModelError, located
from fracomp.support.periods import PREVIOUS, Periods, Rhythm, periods_of

_ENTRY = re.compile(r"(?:([^\W\d]\w*)|`([^`]*)`)\[([^\]`]*)\]|`[^`]*`")


class _Addable:
    __slots__ = ()

    def __add__(self, other: Any) -> "FlowSum":
        if not isinstance(other, Flow | FlowSum):
            raise ModelError(
                f"A Flow cannot be added to {other!r}.",
                "Only flows add. For a share of one, write Flow(..., scale='share').",
            )
        return FlowSum((*flows_of(self), *flows_of(other)))

    def __radd__(self, other: Any) -> "FlowSum":
        # sum() starts from 0.
        return FlowSum(flows_of(self)) if is_number(other) and other == 0 else self + other

    def __truediv__(self, other: Any) -> "FlowRatio":
        if not isinstance(other, Flow | FlowSum):
            raise ModelError(
                f"A Flow cannot be divided by {other!r}.",
                "Divide it by another Flow, in a Proportion. For a share, write Flow(..., scale=).",
            )
        return FlowRatio(flows_of(self), flows_of(other))


@attrs.frozen(repr=False)
class Flow(_Addable):
    """The people who moved from ``source`` to ``target`` in the period that a row covers.

    Flows add: ``Flow("I", "R") + Flow("I", "D")``.

    Attributes:
        source: A compartment, or None for births.
        target: A compartment, or None for deaths.
        scale: A number or an expression that multiplies it, such as a reporting share. If it
            varies, each person counts with its value at the time of their move.
        cumulative: Count from time 0 instead.
        group: One group, or one label of several stratifications. By default all are summed.
        period: Its length in days, or ``"previous"`` for the time since the column's last value.
            The default is the most common spacing of the column's values, or the calendar month
            for monthly ones. A period ends at its row, unless the dates' name says that they are
            starts, as ``week_start`` does.
        key: One of several parallel edges. By default they are summed.
        delay: A kernel: the time from a move to its report. Its fields may be expressions.
        weekday: Multiply daily reports by a factor for each day of the week. The seven are
            fitted, and have mean 1.
        truncation: A kernel: the time that a report takes to reach the file, which was made at
            its last row. Recent rows are then incomplete, and forecasts are not.
    """

    source: str | None
    target: str | None
    scale: Any = attrs.field(default=1, kw_only=True)
    cumulative: bool = attrs.field(default=False, kw_only=True)
    group: Any = attrs.field(default=None, kw_only=True)
    period: float | str | None = attrs.field(default=None, kw_only=True)
    key: Any = attrs.field(default=None, kw_only=True)
    delay: Any = attrs.field(default=None, kw_only=True)
    weekday: bool = attrs.field(default=False, kw_only=True)
    truncation: Any = attrs.field(default=None, kw_only=True)

    def __attrs_post_init__(self) -> None:
        for name in ("cumulative", "weekday"):
            if (value := getattr(self, name)) not in (True, False):
                raise ModelError(f"A Flow has {name}={value!r}.", "Give True or False.")
        for name in ("delay", "truncation"):
            _kernel(self, name)
        period: Any = self.period
        if period is None:
            return
        if not (0 < period < math.inf if is_number(period) else period == PREVIOUS):
            raise ModelError(
                f"A Flow has period={period!r}.", f"Give a number of days, or {PREVIOUS!r}."
            )
        if self.cumulative:
            raise ModelError("A cumulative Flow has no period.", "Leave out one of the two.")

    def __repr__(self) -> str:
        values = ((field, getattr(self, field.name)) for field in attrs.fields(Flow)[2:])
        options = "".join(f", {f.name}={value!r}" for f, value in values if value != f.default)
        return f"Flow({self.source!r}, {self.target!r}{options})"


@attrs.frozen(repr=False)
class FlowSum(_Addable):
    flows: tuple[Flow, ...]

    def __repr__(self) -> str:
        return " + ".join(map(repr, self.flows))


@attrs.frozen(repr=False)
class FlowRatio:
    numerator: tuple[Flow, ...]
    denominator: tuple[Flow, ...]

    def __repr__(self) -> str:
        sides = self.numerator, self.denominator
        return " / ".join(f"({FlowSum(own)!r})" if own[1:] else repr(own[0]) for own in sides)


@attrs.frozen(repr=False)
class Proportion:
    """A column that counts the positives among those who are counted in another column.

    Its loss is binomial, whatever the other columns have, unless ``loss`` gives it
    ``"beta_binomial"``. Fitted curves, forecasts and plots show the share that is positive.

    Attributes:
        value: The chance of a positive. It is an expression such as ``"R / N"``, or flows over
            flows, such as ``Flow("S", "A") / (Flow("S", "A") + Flow("S", "B"))``.
        of: The name of the column that holds how many were tested.
    """

    value: Any
    of: Any = "tested"

    def __attrs_post_init__(self) -> None:
        if flows_of(self.value) or isinstance(self.value, Proportion):
            raise ModelError(
                f"{self.value!r} is no chance of a positive.",
                "Give an expression, such as 'R / N', or divide one Flow by another.",
            )
        if any(flow.weekday for flow in self.flows):
            raise ModelError(
                "A Proportion has a flow with weekday=True.",
                "Leave that out. The number who were tested holds the day's effect.",
            )

    @property
    def flows(self) -> tuple[Flow, ...]:
        """Those above the line, and then those below it."""
        value = self.value
        return (*value.numerator, *value.denominator) if isinstance(value, FlowRatio) else ()

    def __repr__(self) -> str:
        return f"Proportion({self.value!r}, of={self.of!r})"


def flows_of(observed: Any) -> tuple[Flow, ...]:
    """The flows that make up an observation; none if it is an expression."""
    if isinstance(observed, FlowSum):
        return observed.flows
    return (observed,) if isinstance(observed, Flow) else ()


class Wait(NamedTuple):
    """A delay or a truncation, with the expression for each text in its kernel's fields."""

    kernel: Kernel
    fields: dict[str, Expr]


class Part(NamedTuple):
    """One term of what a column measures: ``value`` alone, or times the people in ``flows``."""

    value: Expr
    flows: list[int] | None = None
    groups: tuple[int, ...] | None = None
    """Those that are summed, or None for all."""
    periods: Periods | None = None
    """What each row covers, if it is a flow."""
    delay: Wait | None = None
    truncation: Wait | None = None
    divides: bool = False
    """Whether it belongs to a second sum, by which that of the other parts is divided."""

    @property
    def period(self) -> float | None:
        """The length of every row's period, or None if they differ. It is 0 if there is none."""
        return 0.0 if self.periods is None else self.periods.length

    def ends(self, times: Array) -> Array:
        """The times up to which these rows count."""
        return times if self.periods is None else self.periods.ends(times)

    def starts(self, times: Array, before: Array) -> Array | None:
        """Where each row's period begins; None if it is not a flow over a period."""
        return None if self.periods is None else self.periods.starts(times, before)

    @property
    def fields(self) -> list[Expr]:
        waits = (wait for wait in (self.delay, self.truncation) if wait is not None)
        return [field for wait in waits for field in wait.fields.values()]


def read_observation(instance: Instance, observed: Any, rhythm: Rhythm) -> tuple[Part, ...]:
    """The parts whose sum a column measures."""
    if isinstance(observed, Proportion):
        if not observed.flows:
            return read_observation(instance, observed.value, rhythm)
        above = len(observed.value.numerator)
        parts = (_flow_part(instance, flow, rhythm) for flow in observed.flows)
        return tuple(part._replace(divides=place >= above) for place, part in enumerate(parts))
    if isinstance(observed, FlowRatio):
        raise ModelError(
            f"{observed!r} is a share, whose noise depends on how many were tested.",
            "Observe the positives, as Proportion(..., of='tested').",
        )
    if flows := flows_of(observed):
        if len({flow.weekday for flow in flows}) > 1:
            raise ModelError("Only some of its flows have weekday=True.", "Give it to all or none.")
        return tuple(_flow_part(instance, flow, rhythm) for flow in flows)
    text, group = curves.name_and_group(observed)
    if not isinstance(text, str):
        raise ModelError(
            f"{observed!r} is not something to observe.", "Give an expression or a Flow."
        )
    named = text in instance.system.compartments
    value = Expr("count", value=text) if named else _expression(instance, text)
    if group is not None:
        if not instance.evaluate.parameters.groups and group in instance.system.compartments:
            raise ModelError(f"{observed!r} is not a flow.", f"Write Flow{observed!r}.")
        return (Part(value, groups=tuple(curves.members(instance, group))),)
    value = curves.over_all_groups(value)
    if np.shape(instance.at_start(time=np.zeros((1, 1)))(value))[-1:] > (1,):
        raise ModelError(
            f"{text!r} uses a parameter that differs by group, so it is no single number.",
            "Sum the groups, as in total(share * I) or I / total(N), or pick one: N[label].",
        )
    return (Part(value, groups=(0,)),)


def _flow_part(instance: Instance, flow: Flow, rhythm: Rhythm) -> Part:
    hint = (
        f"Give {flow!r} its period=, in days or {PREVIOUS!r}, or fit totals with cumulative=True."
    )
    periods = periods_of(rhythm, 0 if flow.cumulative else flow.period, hint)
    if flow.weekday and not math.isclose(periods.length or 0, 1):
        raise ModelError(
            f"{flow!r} does not cover one day, so it has no day of the week.",
            "Leave out weekday=, or fit daily counts.",
        )
    return Part(
        _expression(instance, flow.scale),
        curves.flow_indices(instance, flow.source, flow.target, flow.key),
        None if flow.group is None else tuple(curves.members(instance, flow.group)),
        periods,
        _wait(instance, flow, "delay"),
        _wait(instance, flow, "truncation"),
    )


def _kernel(flow: Flow, name: str) -> Kernel | None:
    with located(f"The {name} of a Flow"):
        return None if getattr(flow, name) is None else as_kernel(getattr(flow, name))


def _wait(instance: Instance, flow: Flow, name: str) -> Wait | None:
    """Read a flow's delay or truncation, which must be constant and the same in all its groups."""
    if (kernel := _kernel(flow, name)) is None:
        return None
    with located(f"Its {name}"):
        fields = {text: _expression(instance, text) for text in expressions(kernel)}
        if not fields:
            check_kernel(kernel)
        for text, field in fields.items():
            if instance.evaluate.parameters.needs(field):
                raise ModelError(f"{text!r} varies.", "Use numbers and constant parameters here.")
            values = instance.evaluate.by_group(field)
            if flow.group is None:
                differs = np.size(instance.evaluate(field)) > 1
            else:
                differs = np.ptp(values[curves.members(instance, flow.group)]) > 0
            if differs:
                raise ModelError(f"{text!r} differs by group.", "Add up a Flow for each group=.")
    return Wait(kernel, fields)


def _expression(instance: Instance, value: Any) -> Expr:
    """Read an expression that may pick groups, as ``I[0-4]`` does.

    Each such entry is parsed as a quoted name, and then replaced by the sum over its groups.
    """
    scope = instance.evaluate.parameters.scope
    entries: dict[str, Expr] = {}

    def quote_entry(match: re.Match[str]) -> str:
        if match[3] is None:
            return match[0]
        name = match[1] or match[2]
        if name not in scope.parameters:
            curves.compartment_index(instance, name)
        by_group = [ZERO] * instance.width
        kind = "count" if name in instance.system.compartments else "parameter"
        members = curves.members(instance, match[3])
        if kind == "parameter" and members.size > 1 and not _goes_by_group(instance, name, members):
            raise ModelError(
                f"{match[0]} could mean one value or the sum over its {members.size} groups.",
                f"Name one group, as in {name}[{instance.evaluate.parameters.groups[members[0]]}], "
                "or write a number.",
            )
        for member in members:
            by_group[member] = Expr(kind, value=name)
        entries[f"{name}[{match[3]}]"] = apply("total", apply("stack", *by_group))
        return f"`{name}[{match[3]}]`"

    def with_entries(expr: Expr) -> Expr:
        if expr.op == "count":
            return entries.get(expr.value, expr)
        return expr._replace(args=tuple(map(with_entries, expr.args)))

    text = _ENTRY.sub(quote_entry, value) if isinstance(value, str) else value
    return with_entries(
        as_expression(text, scope._replace(compartments=[*scope.compartments, *entries]))
    )


def _goes_by_group(instance: Instance, name: str, members: Any) -> bool:
    """Whether a parameter has an entry of its own for each of these groups, so that they add."""
    parameters = instance.evaluate.parameters
    reached = parameters.reached([Expr("parameter", value=name)])
    tables = [parameters.given.get(node.value) for node in reached if node.op == "parameter"]
    owners = [parameters.groups.owners(table) for table in tables if isinstance(table, dict)]
    return len({tuple(own[member] for own in owners) for member in members}) == len(members)
