"""Expressions, turned into the instructions of ``expressions.machine``."""

from collections.abc import Iterable
from typing import NamedTuple

import numpy as np

from fracomp.declaration.evaluation import Evaluator
from fracomp.declaration.parameters import Parameters
from fracomp.derivation.binding import Instance
from fracomp.derivation.system import once_per_system
from fracomp.expressions.machine import CODES, CONTACT, DIV, SUB
from fracomp.expressions.mixing import Mixing, mixing_of
from fracomp.expressions.operations import OPERATIONS, SEVERAL
from fracomp.expressions.tree import ONE, ZERO, Expr, walk, without_cancellation
from fracomp.support.arrays import Array

_INVERSES = {"add": ("neg", SUB), "mul": ("inv", DIV)}


class Slots:
    """The named numbers of a model, as the rows of one array with a column for each group.

    Instructions read them from that array, so the same instructions serve every value.

    Attributes:
        definitions: The parameters, with a ``slot`` leaf for each such number.
        places: By name, the row and the columns.
        chances: The row of each chance of winning a race. Python computes those from the others.
    """

    def __init__(self, parameters: Parameters, contacts: Mixing, chances: Iterable[Expr]) -> None:
        self.needs, self.contacts, self.width = parameters.needs, contacts, contacts.rows.shape[1]
        self.definitions = dict(parameters.definitions)
        self.places: dict[str, tuple[int, slice | list[int]]] = {}
        self._rows: dict[tuple[str, int | None], int] = {}
        plain = {name for name, expr in self.definitions.items() if is_literal(expr)}
        parts: dict[str, list[Expr]] = {}
        for key, (name, own) in parameters.named_numbers().items():
            expr = parameters.definitions[name]
            row = self._rows.setdefault((name, None if name in plain else own[0]), len(self._rows))
            self.places[key] = row, list(own) if expr.op == "stack" else slice(None)
            if name in plain:
                self.definitions[name] = Expr("slot", value=row)
            elif name not in parts:
                parts[name] = list(expr.args)
            for index in () if name in plain else own:
                parts[name][index] = Expr("slot", value=row)
        for name, args in parts.items():
            self.definitions[name] = self.definitions[name]._replace(args=tuple(args))
        self.chances = {c: row for row, c in enumerate(dict.fromkeys(chances), len(self._rows))}

    def __len__(self) -> int:
        return len(self._rows) + len(self.chances)

    def used_by(self, exprs: Iterable[Expr]) -> set[int]:
        """The rows that any of ``exprs`` depends on."""
        rows, seen, pending = set(), set(), list(exprs)
        while pending:
            for node in walk(pending.pop()):
                if node.op == "slot":
                    rows.add(node.value)
                elif node.op == "parameter" and node.value not in seen:
                    seen.add(node.value)
                    pending.append(self.definitions[node.value])
        return rows

    def read(self, evaluate: Evaluator) -> Array:
        found = evaluate.parameters.definitions
        exprs = [found[name] if i is None else found[name].args[i] for name, i in self._rows]
        named = literal_values(exprs, self.width)
        return np.vstack([named, evaluate.table(list(self.chances))]) if self.chances else named


def is_literal(expr: Expr) -> bool:
    """Whether it is a plain number, or one for each group."""
    return all(part.op == "number" for part in (expr.args if expr.op == "stack" else (expr,)))


def literal_values(exprs: list[Expr], width: int) -> Array:
    values = np.empty((len(exprs), width))
    for row, expr in zip(values, exprs, strict=True):
        row[:] = [part.value for part in expr.args] if expr.args else expr.value
    return values


@once_per_system
def slots_of(instance: Instance) -> Slots:
    evaluate = instance.evaluate
    shares = (node for stay in instance.system.stays for node in walk(stay.probability))
    chances = (node for node in shares if node.op == "chance")
    return Slots(evaluate.parameters, mixing_of(evaluate.contacts, instance.width), chances)


def numbers_of(instance: Instance) -> Array:
    """The named numbers, by slot and group."""
    return (
        slots_of(instance).read(instance.evaluate) if instance.numbers is None else instance.numbers
    )


class Input(NamedTuple):
    register: int
    value: Expr
    place: str


class Lowering:
    """Gives each expression a register, and writes the instructions that fill it.

    A subclass says which expressions it ``computes``. The others become ``inputs``, for an earlier
    stage to fill.
    """

    def __init__(self, slots: Slots) -> None:
        self.slots = slots
        self.code: list[tuple[int, int, int, int]] = []
        self.inputs: list[Input] = []
        self.known: dict[object, int] = {}
        self.size = 0
        self.place = "The model"

    def computes(self, expr: Expr) -> bool:
        raise NotImplementedError

    def new_register(self) -> int:
        self.size += 1
        return self.size - 1

    def emit(self, op: int, a: int, b: int) -> int:
        if (op, a, b) not in self.known:
            self.known[op, a, b] = result = self.new_register()
            self.code.append((op, result, a, b))
        return self.known[op, a, b]

    def lower(self, expr: Expr) -> int:
        if expr not in self.known:
            if self.computes(expr):
                self.known[expr] = self.operation(expr)
            else:
                self.known[expr] = self.new_register()
                self.inputs.append(Input(self.known[expr], expr, self.place))
        return self.known[expr]

    def operation(self, expr: Expr) -> int:
        op, args, _ = expr = without_cancellation(expr)
        if op == "parameter":
            return self.lower(self.slots.definitions[expr.value])
        if op == "contact":
            # The last factor comes first, so that the layers of the others share its product.
            result = self.lower(args[0])
            for matrix in reversed(expr.value):
                result = self.emit(CONTACT, result, matrix)
            return result
        if op == "neg":
            return self.emit(SUB, self.lower(ZERO), self.lower(args[0]))
        if op == "inv":
            return self.emit(DIV, self.lower(ONE), self.lower(args[0]))
        if op == "total" or OPERATIONS[op].arity != SEVERAL:
            self.note(op, args[0], args[-1])
            return self.emit(CODES[op], self.lower(args[0]), self.lower(args[-1]))
        # What an earlier stage can work out is gathered into one input.
        later = [arg for arg in args if self.computes(arg)]
        earlier = tuple(arg for arg in args if not self.computes(arg))
        if len(earlier) > 1 and not self.computes(Expr(op, earlier)):
            earlier = (Expr(op, earlier),)
        operands = [*earlier, *later]
        inverse, backward = _INVERSES.get(op, ("", 0))
        result = self.lower(operands[0])
        for count, arg in enumerate(operands[1:], 1):
            if OPERATIONS[op].switch:
                self.note(op, Expr(op, tuple(operands[:count])) if count > 1 else operands[0], arg)
            if arg.op == inverse:
                result = self.emit(backward, result, self.lower(arg.args[0]))
            else:
                result = self.emit(CODES[op], result, self.lower(arg))
        return result

    def note(self, op: str, a: Expr, b: Expr) -> None:
        """Called for each function that is applied."""


def indices(values: object) -> Array:
    return np.array(values, dtype=np.int64)
