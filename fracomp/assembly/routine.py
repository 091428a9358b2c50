"""Expressions of the named numbers and of time, evaluated and differentiated in compiled code."""

from collections.abc import Iterable, Mapping
from typing import NamedTuple

import numpy as np

from fracomp.assembly.lowering import Lowering, Slots, indices, is_literal, literal_values
from fracomp.autodiff import ADJOINTS, VALUES, Variable
from fracomp.declaration.evaluation import misplaced_flow, misplaced_lag, sample_function
from fracomp.expressions.machine import PICK, pull_back, push_forward, run
from fracomp.expressions.mixing import Mixing
from fracomp.expressions.tree import Expr, number, walk
from fracomp.support.arrays import Array
from fracomp.support.calls import Call
from fracomp.support.jit import brief, called_by_address, inlined, internal
from fracomp.support.reference import by_reference

_LANES = 32
"""Times are taken about this many lanes at once, so the registers stay small."""


class Routine:
    """Some expressions, as a function of the named numbers and of *leaves*.

    A leaf is what instructions cannot compute: the time, a Python function of it, the level at
    which a schedule stands, or a count that the caller gives. Whatever depends on no leaf is
    worked out once. Arrays are by expression, leaf or slot, then by time if they vary, then by
    group. An array of numbers must not be changed once it has been given.
    """

    def __init__(self, slots: Slots, exprs: Iterable[Expr]) -> None:
        varying = _Varying(slots)
        results = list(map(varying.lower, exprs))
        constants = [item for item in varying.inputs if not slots.needs(item.value)]
        leaves = [item for item in varying.inputs if slots.needs(item.value)]
        if any(leaf.value.op == "term" for leaf in leaves):
            raise misplaced_flow()
        fixed = _Constant(slots)
        # The parameters are in order, so taking those first keeps a long chain of them shallow.
        for name in _used(slots, [item.value for item in constants]):
            fixed.lower(slots.definitions[name])
        values = [fixed.lower(item.value) for item in constants]
        literals = [item.register for item in fixed.inputs]
        self._literals = literal_values([item.value for item in fixed.inputs], slots.width)
        self._setup = fixed.stage(literals, list(range(len(slots))), values)
        self._body = varying.stage(
            [item.register for item in constants], [item.register for item in leaves], results
        )
        self._row = {item.register: row for row, item in enumerate(constants)}
        self._register_of: dict[Expr | None, int] = {i.value: i.register for i in constants}
        self._rows = indices([self._row.get(register, -1) for register in results])
        self._last: tuple[Array | None, Array] = None, self._literals
        self.wanted = [item.value for item in leaves]
        """The leaves, in order."""

    def constants(self, numbers: Array) -> Array:
        """The values by expression and group, if none of them varies."""
        return self._fixed(numbers)[self._rows]

    def record_constants(self, numbers: Variable) -> Variable:
        """As ``constants``, within a function that is being recorded."""
        return self._record_fixed(numbers)[self._rows]

    def leaves(
        self,
        numbers: Array,
        times: Array,
        given: Mapping[Expr, Array] = {},
        postponed: Expr | None = None,
    ) -> Array:
        """The leaves at ``times``. They hold for other numbers too, unless a schedule moves.

        The steps that schedules take at the time ``postponed`` count as an instant later.
        """
        late = self._register_of.get(postponed, -1)
        found = np.empty((len(self.wanted), times.size, numbers.shape[1]))
        for row, leaf in zip(found, self.wanted, strict=True):
            if leaf.op == "schedule":
                registers, levels = leaf.value
                starts = self._fixed(numbers)[[self._row[register] for register in registers]]
                if late in registers:
                    is_late = np.equal(registers, late)
                    starts[is_late] = np.nextafter(starts[is_late], np.inf)
                row[:] = np.array(levels)[_current(starts, times)]
            elif leaf.op == "function":
                row[:] = sample_function(leaf.value.function, times[:, None])
            else:
                row[:] = times[:, None] if leaf.op == "time" else given[leaf]
        return found

    def __call__(self, numbers: Array, leaves: Array) -> Array:
        return self._body.values(self._fixed(numbers), leaves)

    def record(self, numbers: Variable, leaves: Variable) -> Variable:
        """As a call, within a function that is being recorded."""
        return self._body.record(self._record_fixed(numbers), leaves)

    def _fixed(self, numbers: Array) -> Array:
        last, found = self._last
        if last is not numbers:
            found = self._setup.values(self._literals, numbers[:, None])[:, 0]
            self._last = numbers, found
        return found

    def _record_fixed(self, numbers: Variable) -> Variable:
        slots, groups = numbers.shape
        found = self._setup.record(
            numbers.constant(self._literals), numbers.reshape(slots, 1, groups)
        )
        return found.reshape(found.shape[0], groups)


def _used(slots: Slots, exprs: list[Expr]) -> list[str]:
    used = {node.value for expr in exprs for node in walk(expr) if node.op == "parameter"}
    for name in reversed(slots.definitions):
        if name in used:
            used.update(n.value for n in walk(slots.definitions[name]) if n.op == "parameter")
    return [name for name in slots.definitions if name in used]


def _current(starts: Array, times: Array) -> Array:
    """Which level holds, by time and group. Of two that start together, the later one."""
    found = []
    for column in starts.T if (starts != starts[:, :1]).any() else starts.T[:1]:
        order = column.argsort(kind="stable")
        found.append(order[column[order].searchsorted(times, "right") - 1])
    return np.transpose(found)


class _Stage(NamedTuple):
    """Instructions, with the registers of their constants, their leaves and their results."""

    code: Array
    constants: Array
    leaves: Array
    results: Array
    size: int
    contacts: Mixing

    def registers(self, leaves: Array) -> Array:
        _, times, groups = leaves.shape
        return np.zeros((self.size, groups * max(1, min(times, _LANES // groups))))

    def values(self, constants: Array, leaves: Array) -> Array:
        found = np.empty((self.results.size, *leaves.shape[1:]))
        constants, leaves = np.ascontiguousarray(constants), np.ascontiguousarray(leaves)
        _evaluate_from_python(self, _Arrays(self.registers(leaves), constants, leaves, found))
        return found

    def record(self, constants: Variable, leaves: Variable) -> Variable:
        results = leaves.new(self.results.size, *leaves.shape[1:])

        def rule(kind: int) -> list[Call]:
            values = _Arrays(
                self.registers(leaves.value), constants.value, leaves.value, results.value
            )
            changes = _Arrays(
                self.registers(leaves.value), constants.change, leaves.change, results.change
            )
            return [Call(_take_pass, _Pass(kind, self, values, changes))]

        leaves.recorder.add(rule)
        return results


class _Arrays(NamedTuple):
    """The values of a stage, or their changes."""

    registers: Array
    constants: Array
    leaves: Array
    results: Array


class _Pass(NamedTuple):
    kind: int
    stage: _Stage
    values: _Arrays
    changes: _Arrays


class _Picking(Lowering):
    def operation(self, expr: Expr) -> int:
        if expr.op == "stack":
            which = Expr("stack", tuple(number(self.lower(arg)) for arg in expr.args))
        elif expr.op == "schedule":
            registers = tuple(map(self.lower, expr.args))
            which = Expr("schedule", value=(registers[::2], registers[1::2]))
        elif expr.op == "lag":
            raise misplaced_lag()
        else:
            return super().operation(expr)
        return self.emit(PICK, self.lower(which), self.lower(which))

    def stage(self, constants: list[int], leaves: list[int], results: list[int]) -> _Stage:
        code, contacts = indices(self.code).reshape(-1, 4), self.slots.contacts
        return _Stage(
            code, indices(constants), indices(leaves), indices(results), self.size, contacts
        )


class _Constant(_Picking):
    def __init__(self, slots: Slots) -> None:
        super().__init__(slots)
        for row in range(len(slots)):
            self.known[Expr("slot", value=row)] = self.new_register()
        for chance, row in slots.chances.items():
            self.known[chance] = self.known[Expr("slot", value=row)]

    def computes(self, expr: Expr) -> bool:
        return not is_literal(expr)


class _Varying(_Picking):
    def computes(self, expr: Expr) -> bool:
        return bool((expr.args or expr.op == "parameter") and self.slots.needs(expr))


@inlined
def _spread(rows: Array, values: Array, registers: Array) -> None:
    groups = values.shape[1]
    for index in range(rows.size):
        for base in range(0, registers.shape[1], groups):
            for g in range(groups):
                registers[rows[index], base + g] = values[index, g]


@inlined
def _load(rows: Array, values: Array, first: int, registers: Array) -> None:
    """Fill the registers from the time ``first`` on. Lanes past the last time repeat it."""
    _, times, groups = values.shape
    for index in range(rows.size):
        for step in range(registers.shape[1] // groups):
            for g in range(groups):
                registers[rows[index], step * groups + g] = values[
                    index, min(first + step, times - 1), g
                ]


@inlined
def _store(rows: Array, values: Array, first: int, registers: Array) -> None:
    _, times, groups = values.shape
    for index in range(rows.size):
        for step in range(min(registers.shape[1] // groups, times - first)):
            for g in range(groups):
                values[index, first + step, g] = registers[rows[index], step * groups + g]


@internal
def _move_adjoints(
    rows: Array, adjoints: Array, first: int, registers: Array, inwards: bool
) -> None:
    """Add the ``adjoints`` to the registers, or else move those of the registers out to them."""
    _, times, groups = adjoints.shape
    for index in range(rows.size):
        own = registers[rows[index]]
        for step in range(min(own.size // groups, times - first)):
            for g in range(groups):
                if inwards:
                    own[step * groups + g] += adjoints[index, first + step, g]
                else:
                    adjoints[index, first + step, g] += own[step * groups + g]
                    own[step * groups + g] = 0.0


@internal
def _evaluate(stage: _Stage, values: _Arrays) -> None:
    registers, results = values.registers, values.results
    _spread(stage.constants, values.constants, registers)
    for first in range(0, results.shape[1], registers.shape[1] // results.shape[2]):
        _load(stage.leaves, values.leaves, first, registers)
        run(stage.code, registers, stage.contacts)
        _store(stage.results, results, first, registers)


@brief
def _evaluate_from_python(stage: _Stage, values: _Arrays) -> None:
    _evaluate(by_reference(stage), by_reference(values))


@called_by_address
def _take_pass(given: _Pass) -> int:
    stage, values, changes = given.stage, given.values, given.changes
    if given.kind == VALUES:
        _evaluate(stage, values)
        return 0
    code, contacts, registers, own = stage.code, stage.contacts, values.registers, changes.registers
    _, times, groups = values.leaves.shape
    _spread(stage.constants, values.constants, registers)
    if given.kind != ADJOINTS:
        _spread(stage.constants, changes.constants, own)
    for first in range(0, times, registers.shape[1] // groups):
        _load(stage.leaves, values.leaves, first, registers)
        run(code, registers, contacts)
        if given.kind == ADJOINTS:
            _move_adjoints(stage.results, changes.results, first, own, True)
            for line in code[::-1]:
                pull_back(line[0], line[1], line[2], line[3], registers, own, contacts)
            _move_adjoints(stage.leaves, changes.leaves, first, own, False)
        else:
            _load(stage.leaves, changes.leaves, first, own)
            for line in code:
                push_forward(line[0], line[1], line[2], line[3], registers, own, contacts)
            _store(stage.results, changes.results, first, own)
    if given.kind == ADJOINTS:
        for index in range(stage.constants.size):
            lanes = own[stage.constants[index]]
            for g in range(groups):
                total = 0.0
                for lane in range(g, lanes.size, groups):
                    total, lanes[lane] = total + lanes[lane], 0.0
                changes.constants[index, g] += total
    return 0
