"""Expressions of the named numbers and of time, evaluated and differentiated in compiled code."""

from collections.abc import Iterable, Mapping
from typing import NamedTuple

import numpy as np

from fracomp.assembly.lowering import Lowering, Slots, indices, is_literal, literal_values
from fracomp.declaration.evaluation import sample_function
from fracomp.expressions.machine import PICK, pull_back, push_forward, run
from fracomp.expressions.mixing import Mixing
from fracomp.expressions.tree import Expr, number, walk
from fracomp.support.arrays import Array
from fracomp.support.jit import compiled_in_place, inlined
from fracomp.support.reference import by_reference

_LANES = 32
"""Times are taken about this many lanes at once, so the registers stay small."""


class Routine:
    """Some expressions, as a function of the named numbers and of *leaves*.

    A leaf is what instructions cannot compute: the time, a Python function of it, the level at
    which a schedule stands, or a count that the caller gives. Whatever depends on no leaf is
    worked out once. Arrays are by expression, leaf or slot, then by time if they vary, then by
    group. Changes have one more axis in front, for several directions at once. An array of
    numbers must not be changed once it has been given.
    """

    def __init__(self, slots: Slots, exprs: Iterable[Expr]) -> None:
        varying = _Varying(slots)
        results = list(map(varying.lower, exprs))
        constants = [item for item in varying.inputs if not slots.needs(item.value)]
        leaves = [item for item in varying.inputs if slots.needs(item.value)]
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

    def constants_forward(self, numbers: Array, of_numbers: Array) -> Array:
        """As ``forward``, for ``constants``."""
        return self._fixed_forward(numbers, of_numbers)[:, self._rows]

    def constants_reverse(self, numbers: Array, weights: Array) -> Array:
        """As ``reverse``, for ``constants``."""
        if len(self._row) < self._rows.size:  # Equal expressions share a row.
            given, weights = weights, np.zeros((len(self._row), weights.shape[1]))
            np.add.at(weights, self._rows, given)
        return self._fixed_reverse(numbers, weights)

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

    def forward(
        self, numbers: Array, leaves: Array, of_numbers: Array, of_leaves: Array | None = None
    ) -> Array:
        """The changes of the values, for changes of the numbers and of the leaves."""
        of_constants = self._fixed_forward(numbers, of_numbers)
        of_leaves = np.zeros((len(of_numbers), *leaves.shape)) if of_leaves is None else of_leaves
        return self._body.forward(self._fixed(numbers), leaves, of_constants, of_leaves)

    def reverse(self, numbers: Array, leaves: Array, weights: Array) -> tuple[Array, Array]:
        """The gradient of the sum of ``weights`` times the values, by numbers and by leaves."""
        by_constants, by_leaves = self._body.reverse(self._fixed(numbers), leaves, weights)
        return self._fixed_reverse(numbers, by_constants), by_leaves

    def _fixed(self, numbers: Array) -> Array:
        last, found = self._last
        if last is not numbers:
            found = self._setup.values(self._literals, numbers[:, None])[:, 0]
            self._last = numbers, found
        return found

    def _fixed_forward(self, numbers: Array, of_numbers: Array) -> Array:
        unchanged = np.zeros((len(of_numbers), *self._literals.shape))
        given = self._literals, numbers[:, None]
        return self._setup.forward(*given, unchanged, of_numbers[:, :, None])[:, :, 0]

    def _fixed_reverse(self, numbers: Array, weights: Array) -> Array:
        return self._setup.reverse(self._literals, numbers[:, None], weights[:, None])[1][:, 0]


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
        _evaluate(self, self.registers(leaves), constants, leaves, found)
        return found

    def forward(self, constants: Array, leaves: Array, *changes: Array) -> Array:
        found = np.empty((len(changes[0]), self.results.size, *leaves.shape[1:]))
        self._sweep(False, constants, leaves, *changes, found)
        return found

    def reverse(self, constants: Array, leaves: Array, weights: Array) -> tuple[Array, Array]:
        found = np.zeros((1, *constants.shape)), np.empty((1, *leaves.shape))
        self._sweep(True, constants, leaves, *found, weights[None])
        return found[0][0], found[1][0]

    def _sweep(self, reverse: bool, *arrays: Array) -> None:
        scratch = self.registers(arrays[1]), self.registers(arrays[1])
        _differentiate(self, reverse, *scratch, *map(np.ascontiguousarray, arrays))


class _Picking(Lowering):
    def operation(self, expr: Expr) -> int:
        if expr.op == "stack":
            which = Expr("stack", tuple(number(self.lower(arg)) for arg in expr.args))
        elif expr.op == "schedule":
            registers = tuple(map(self.lower, expr.args))
            which = Expr("schedule", value=(registers[::2], registers[1::2]))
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
def _load(rows: Array, values: Array, first: int, registers: Array, add: bool) -> None:
    """Lanes past the last time repeat it, or if they are added to, are left alone."""
    _, times, groups = values.shape
    for index in range(rows.size):
        for step in range(registers.shape[1] // groups):
            for g in range(groups if first + step < times or not add else 0):
                before = registers[rows[index], step * groups + g] if add else 0.0
                value = values[index, min(first + step, times - 1), g]
                registers[rows[index], step * groups + g] = before + value


@inlined
def _store(rows: Array, values: Array, first: int, registers: Array, clear: bool) -> None:
    _, times, groups = values.shape
    for index in range(rows.size):
        for step in range(min(registers.shape[1] // groups, times - first)):
            for g in range(groups):
                values[index, first + step, g] = registers[rows[index], step * groups + g]
                if clear:
                    registers[rows[index], step * groups + g] = 0.0


@compiled_in_place
def _evaluate(stage: _Stage, registers: Array, constants: Array, leaves: Array, out: Array) -> None:
    stage = by_reference(stage)
    _spread(stage.constants, constants, registers)
    for first in range(0, out.shape[1], registers.shape[1] // out.shape[2]):
        _load(stage.leaves, leaves, first, registers, False)
        run(stage.code, registers, stage.contacts)
        _store(stage.results, out, first, registers, False)


@compiled_in_place
def _differentiate(
    stage: _Stage,
    reverse: bool,
    registers: Array,
    changes: Array,
    constants: Array,
    leaves: Array,
    of_constants: Array,
    of_leaves: Array,
    of_results: Array,
) -> None:
    stage = by_reference(stage)
    code, contacts, groups = stage.code, stage.contacts, leaves.shape[2]
    _spread(stage.constants, constants, registers)
    for way in range(of_results.shape[0]):
        _spread(stage.constants, of_constants[way], changes)
        for first in range(0, leaves.shape[1], registers.shape[1] // groups):
            _load(stage.leaves, leaves, first, registers, False)
            run(code, registers, contacts)
            if reverse:
                _load(stage.results, of_results[way], first, changes, True)
                for line in range(code.shape[0] - 1, -1, -1):
                    op, out, a, b = code[line, 0], code[line, 1], code[line, 2], code[line, 3]
                    pull_back(op, out, a, b, registers, changes, contacts)
                _store(stage.leaves, of_leaves[way], first, changes, True)
            else:
                _load(stage.leaves, of_leaves[way], first, changes, False)
                for line in range(code.shape[0]):
                    op, out, a, b = code[line, 0], code[line, 1], code[line, 2], code[line, 3]
                    push_forward(op, out, a, b, registers, changes, contacts)
                _store(stage.results, of_results[way], first, changes, False)
        for index in range(stage.constants.size if reverse else 0):
            for lane in range(changes.shape[1]):
                of_constants[way, index, lane % groups] += changes[stage.constants[index], lane]
