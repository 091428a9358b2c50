"""Named values, and what each of them depends on."""

import copy
import graphlib
import re
from collections import defaultdict
from collections.abc import Iterable, Mapping, Sequence
from functools import cached_property
from typing import Any

import numpy as np

from fracomp.declaration.counts import with_schedules
from fracomp.declaration.groups import Groups, has_entries, spelled
from fracomp.declaration.names import Name, base_name, entry_name, level_name
from fracomp.declaration.timing import Schedule
from fracomp.declaration.values import as_expression
from fracomp.expressions.parser import MAX_DEPTH, Scope
from fracomp.expressions.tree import Expr, number, walk
from fracomp.support.calendar import Calendar
from fracomp.support.errors import ModelError, located, suggestion

_NEEDS = {
    "time": "time",
    "function": "time",
    "schedule": "steps",
    "count": "state",
    "head": "state",
    "term": "state",
    "served": "state",
    "lag": "state",
    "flow": "state",
    "age": "age",
}
_NOTHING: frozenset[str] = frozenset()


class Parameters:
    """Parameters as given, and as expressions in an order in which they can be evaluated.

    A parameter may have entries by group. The one named ``by_compartment``, a Caputo
    model's order, has one for each compartment instead, defined as ``"alpha[S]"``.

    Attributes:
        counted: The names that were given a Series of people by period, which only a count may
            use. In ``given`` each has become a schedule of rates.
    """

    _renumbering: "tuple[Parameters, dict[str, Any]] | None" = None
    """For a ``renumbered`` copy: the parameters that were read, and all the changes since."""
    _places: dict[str, tuple[str, tuple[int, ...]]] | None = None

    def __init__(
        self,
        given: Mapping[str, Any],
        compartments: Sequence[str],
        groups: Groups | None = None,
        by_compartment: str | None = None,
        calendar: Calendar | None = None,
    ) -> None:
        self.calendar = calendar or Calendar()
        self.groups = groups or Groups()
        self._compartments = Groups([compartments], "compartment")
        self._by_compartment = by_compartment
        self.given = {}
        self.counted: list[str] = []
        for name, value in given.items():
            with located(f"Parameter {name!r}"):
                _check_name(name)
                own = value if name == by_compartment else with_schedules(value, self.groups)
                if own is not value:
                    self.counted.append(name)
                self.given[name] = self._with_labels(name, own)
        self.scope = Scope(self.given, dict.fromkeys(compartments), calendar=self.calendar)
        found: dict[str, Expr] = {}
        for name, value in self.given.items():
            with located(f"Parameter {name!r}"):
                found |= self._define(name, value)
        self._set_definitions(found)

    def _set_definitions(self, found: Mapping[str, Expr]) -> None:
        self.definitions = {name: found[name] for name in _evaluation_order(found)}
        self._needs: dict[str, frozenset[str]] = {}
        depths: dict[str, int] = {}
        for name, expr in self.definitions.items():
            self._needs[name] = self.needs(expr)
            depths[name] = _depth(expr, depths) if self._needs[name] else 0
            if depths[name] > 2 * MAX_DEPTH:
                raise ModelError(
                    f"Parameter {name!r} is nested too deeply in other parameters.", "Simplify it."
                )

    @cached_property
    def given(self) -> dict[str, Any]:
        """The values as they were given. A ``renumbered`` copy works them out only if asked."""
        assert self._renumbering is not None
        original, changes = self._renumbering
        return original.changed(changes)

    def needs(self, expr: Expr) -> frozenset[str]:
        """Which of ``time``, ``steps`` (a schedule), ``state`` and ``age`` it varies with."""
        found, nodes = _NOTHING, [expr]
        for op, args, value in nodes:
            nodes += args
            if op == "parameter":
                found |= self._needs[value]
            elif op in _NEEDS:
                found |= {_NEEDS[op]}
        return found

    def is_constant(self, name: str) -> bool:
        return not self._needs[name]

    def reached(self, roots: Iterable[Expr]) -> list[Expr]:
        """Every node of ``roots``, and of the parameters that they use."""
        nodes = [node for root in roots for node in walk(root)]
        seen: set[str] = set()
        for node in nodes:
            if node.op == "parameter" and node.value not in seen:
                seen.add(node.value)
                nodes.extend(walk(self.definitions[node.value]))
        return nodes

    def used_by(self, roots: Iterable[Expr]) -> list[str]:
        """The parameters that ``roots`` depend on, directly or through other parameters."""
        names = (node.value for node in self.reached(roots) if node.op == "parameter")
        return list(dict.fromkeys(map(base_name, names)))

    def named_numbers(self) -> dict[str, tuple[str, tuple[int, ...]]]:
        """Where each plain number that has a name stands: a definition, or some arguments of one.

        The names are those of parameters, of entries such as ``"omega[0-4]"``, and of the levels
        of a schedule, such as ``"beta@7"`` for the one that starts at time 7.
        """
        if self._places is not None:
            return self._places
        found: dict[str, tuple[str, tuple[int, ...]]] = {}
        for name, expr in self.definitions.items():
            if expr.op == "number":
                found[name] = name, ()
            parts = {key: [index] for key, index in self.levels(name).items()}
            if expr.op == "stack":
                entries = self.given[name]
                members = self.groups.owners(entries).argsort().reshape(len(entries), -1).tolist()
                parts = {
                    entry_name(name, spelled(k)): m for k, m in zip(entries, members, strict=True)
                }
            for key, own in parts.items():
                if expr.args[own[0]].op == "number":
                    found[key] = name, tuple(own)
        self._places = found
        return found

    def levels(self, name: str) -> dict[str, int]:
        """By name, the argument of a schedule that holds each level with a fixed time."""
        expr = self.definitions.get(name)
        times = expr.args[::2] if expr is not None and expr.op == "schedule" else ()
        fixed = ((index, time.value) for index, time in enumerate(times) if time.op == "number")
        return {level_name(name, time): 2 * index + 1 for index, time in fixed}

    def changed(self, changes: Mapping[str, Any]) -> dict[str, Any]:
        """What was given, with ``changes``. ``"alpha[S]"`` or ``"beta@7"`` changes one part."""
        given = dict(self.given)
        entries: defaultdict[str, dict[str, Any]] = defaultdict(dict)
        levels: defaultdict[str, dict[str, Any]] = defaultdict(dict)
        for key, value in changes.items():
            parsed = Name.parse(key)
            if parsed.label is not None:
                entries[parsed.base][parsed.label] = value
            elif parsed.is_level:
                levels[parsed.base][key] = value
            elif parsed.part and parsed.base in given:
                raise ModelError(
                    f"{key!r} is neither one entry of {parsed.base!r} nor one level of it.",
                    "To vary a level of one group's Schedule, make that level a parameter.",
                )
            else:
                given[key] = value
        for name in (*entries, *levels):
            if name not in given:
                raise ModelError(f"There is no parameter {name!r}.", suggestion(name, given))
        for name, own in entries.items():
            with located(f"Parameter {name!r}"):
                given[name] = self._labels(name).entries(given[name], own)
        for name, own in levels.items():
            known = {} if name in changes else self.levels(name)
            if unknown := own.keys() - known.keys():
                key = min(unknown)
                raise ModelError(f"No Schedule has the level {key!r}.", suggestion(key, known))
            steps = list(given[name].items())
            for key, value in own.items():
                steps[known[key] // 2] = steps[known[key] // 2][0], value
            given[name] = Schedule(dict(steps))
        return given

    def renumbered(self, changes: Mapping[str, Any]) -> "Parameters | None":
        """A copy, made without reading anything again, if only named numbers change."""
        places = self.named_numbers()
        for key, value in changes.items():
            if key not in places or not isinstance(value, float | int):
                return None
            if isinstance(value, bool) or not abs(value) < 1e308:
                return None
        other, args = copy.copy(self), {}
        original, earlier = self._renumbering or (self, {})
        other._renumbering = original, {**earlier, **changes}
        other.definitions = dict(self.definitions)
        vars(other).pop("given", None)
        for key, value in changes.items():
            name, own = places[key]
            if not own:
                other.definitions[name] = number(value)
            elif name not in args:
                args[name] = list(self.definitions[name].args)
            for index in own:
                args[name][index] = number(value)
        for name, parts in args.items():
            other.definitions[name] = self.definitions[name]._replace(args=tuple(parts))
        return other

    def redefined(self, definitions: dict[str, Expr]) -> "Parameters":
        """A copy with other expressions, each of which must vary with the same things."""
        other = copy.copy(self)
        other.definitions, other._places = definitions, None
        return other

    def defined_as(self, definitions: Mapping[str, Expr]) -> "Parameters":
        """A copy with other expressions, which may use other names and vary with other things."""
        other = self.redefined({})
        other._set_definitions(definitions)
        return other

    def _labels(self, name: str) -> Groups:
        labels = self._compartments if name == self._by_compartment else self.groups
        if not labels:
            raise ModelError(
                "It has several entries, but the model has no groups.",
                "Give one value. For steps in time, use Schedule({time: level}).",
            )
        return labels

    def _with_labels(self, name: str, value: Any) -> Any:
        """``value``, or a dict by label if it has several entries."""
        if isinstance(value, np.ndarray) and not value.ndim:
            return value.item()  # The array could be changed in place.
        return self._labels(name).entries(value) if has_entries(value) else value

    def _define(self, name: str, value: Any) -> dict[str, Expr]:
        scope = self.scope._replace(flows=True)
        if not isinstance(value, dict):
            whole = {name: as_expression(value, scope)}
            if name != self._by_compartment:
                return whole
            same = Expr("parameter", value=name)
            return whole | {entry_name(name, label): same for label in self._compartments}
        entries = [as_expression(entry, scope) for entry in value.values()]
        if name == self._by_compartment:
            return {entry_name(name, key): entry for key, entry in zip(value, entries, strict=True)}
        return {name: Expr("stack", tuple(entries[i] for i in self.groups.owners(value).tolist()))}


def _check_name(name: object) -> None:
    if not isinstance(name, str) or not re.fullmatch(r"[^\W\d]\w*", name):
        raise ModelError(
            "An expression could not use this name.",
            "Start with a letter, and go on with letters, digits or underscores.",
        )
    if name == "t":
        raise ModelError("The name t stands for time.", "Choose another.")


def _evaluation_order(definitions: Mapping[str, Expr]) -> list[str]:
    uses = {
        name: [node.value for node in walk(expr) if node.op == "parameter"]
        for name, expr in definitions.items()
    }
    try:
        order = list(graphlib.TopologicalSorter(uses).static_order())
    except graphlib.CycleError as error:
        raise ModelError(
            f"Parameters are defined in a cycle: {' -> '.join(reversed(error.args[1]))}.",
            "Give one of them a value that does not use the others.",
        ) from None
    if undefined := set(order) - definitions.keys():
        raise ModelError(
            f"Parameter {min(undefined)!r} has an entry for each compartment, so no expression "
            "can use it.",
            "Give it one value.",
        )
    return order


def _depth(expr: Expr, depths: Mapping[str, int]) -> int:
    if expr.op == "parameter":
        return 1 + depths[expr.value]
    deepest = 0
    for arg in expr.args:  # A generator would double the depth of Python's own stack.
        deepest = max(deepest, _depth(arg, depths))
    return 1 + deepest
