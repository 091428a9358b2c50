"""The expressions, kernels and profiles of one system, written as formulas."""

import numbers
from typing import Any, NamedTuple

from fracomp.declaration.names import Name
from fracomp.derivation.binding import Instance
from fracomp.expressions.tree import ZERO, Expr, add
from fracomp.kernels import Distribution, Infectivity, Kernel, fields
from fracomp.kernels.deferred import describe
from fracomp.printing.notation import Formula, Notation, Note
from fracomp.printing.symbols import Symbol, Symbols

_ABBREVIATED = ("schedule", "function")
_MOST_ITEMS = 8


class Point(NamedTuple):
    """Where an expression is read."""

    time: Formula | None = None
    """None is the present, at which a compartment needs no argument."""
    depth: int = 0
    """The number of sums over groups around it, which picks its index."""


NOW, START = Point(), Point(Formula("0"))


def _shown(node: Expr) -> tuple[Expr, ...]:
    """The arguments that are printed. The guard against an empty group is left unsaid."""
    if node.op == "lag":
        return node.args[:1]
    return node.args[1:] if node.op == "unless_empty" else node.args


class Formulas:
    """Writes expressions, gives out their symbols, and notes those that need a definition."""

    def __init__(self, instance: Instance, notation: Notation) -> None:
        self.instance, self.system, self.notation = instance, instance.system, notation
        self.parameters = parameters = instance.evaluate.parameters
        ad_hoc = self.system.declaration.ad_hoc
        self.symbols = Symbols(self.system.compartments, parameters.given)
        self.t = notation.symbol(Symbol("t"))
        self._indices: list[str] = []
        self._letters: dict[str, Symbol] = {}
        self._parts: dict[tuple[Symbol, tuple[str, ...]], Symbol] = {}
        self._by_group: set[str] = set()
        for name, definition in parameters.definitions.items():
            if self.differs_by_group(definition):
                self._by_group.add(name)
        self.terms = self._term_symbols()
        self.abbreviations: dict[Expr, Symbol] = {}
        """The schedules and Python functions that were met with no name."""
        self.population = add(node.initial for node in self.system.declaration.nodes)
        self.population_symbol: Symbol | None = None
        """Set once the initial population has been written as one symbol."""
        declaration = self.system.declaration
        # If one compartment held everyone, the symbol would be defined by itself.
        several = sum(node.initial != ZERO for node in declaration.nodes) > 1
        self._abbreviates_population = several and bool(
            (ad_hoc and ad_hoc.units == "power") or (declaration.scales and not declaration.size)
        )

    def _term_symbols(self) -> list[Symbol]:
        """``Q`` for an outflow and ``P`` for a pressure; several are told apart by their stay."""
        system = self.system
        outflows = sum(term.profile is None for term in system.terms)
        symbols = []
        for term in system.terms:
            outflow = term.profile is None
            several = (outflows if outflow else len(system.terms) - outflows) > 1
            stem = self.letter("Q F" if outflow else "P W")
            if several:
                stem = self.symbols.part(stem, *self.marks(term.stay))
            symbols.append(stem)
        return symbols

    def marks(self, stay: int) -> tuple[str, ...]:
        """The subscripts that name a stay: its compartment, and its number if that has several."""
        whole = self.compartment(self.system.stays[stay].compartment)
        return whole.stem, *whole.marks, *self.number(stay)

    def number(self, stay: int) -> tuple[str, ...]:
        stays = self.system.stays_of[self.system.stays[stay].compartment]
        return (str(stay - stays[0] + 1),) if len(stays) > 1 else ()

    def letter(self, stems: str, *marks: str) -> Symbol:
        """A symbol that is new to the model, and is the same each time that it is asked for."""
        if stems not in self._letters:
            self._letters[stems] = self.symbols.new(stems)
        return self.part(self._letters[stems], *marks) if marks else self._letters[stems]

    def part(self, whole: Symbol, *marks: str) -> Symbol:
        if (whole, marks) not in self._parts:
            self._parts[whole, marks] = self.symbols.part(whole, *marks)
        return self._parts[whole, marks]

    def plain(self, stems: str) -> Formula:
        return self.notation.symbol(self.letter(stems))

    def index(self, depth: int) -> str:
        """The letter for a group, inside so many sums over groups."""
        while len(self._indices) <= depth:
            self._indices.append(self.symbols.index())
        return self._indices[depth]

    def indexed(self, symbol: Symbol, by_group: bool = True, depth: int = 0) -> Formula:
        grouped = by_group and self.parameters.groups
        return self.notation.symbol(symbol, [self.index(depth)] if grouped else [])

    def state(self, symbol: Symbol, point: Point = NOW) -> Formula:
        formula = self.indexed(symbol, depth=point.depth)
        return formula if point.time is None else self.notation.at(formula, point.time)

    def compartment(self, index: int) -> Symbol:
        return self.symbols.compartments[self.system.compartments[index]]

    def people(self, stay: int) -> Symbol:
        """The symbol of a stay, which is that of its compartment unless there are several."""
        whole, number = self.compartment(self.system.stays[stay].compartment), self.number(stay)
        return self.part(whole, *number) if number else whole

    def differs_by_group(self, *exprs: Expr) -> bool:
        pending = list(exprs) if self.parameters.groups else []
        while pending:
            node = pending.pop()
            if node.op in ("stack", "count", "head", "term", "served", "contact"):
                return True
            if node.op == "parameter" and node.value in self._by_group:
                return True
            pending += _shown(node) if node.op != "total" else ()
        return False

    def write(self, expr: Expr, point: Point = NOW) -> Formula:
        # No recursion: the parser accepts trees that are half as deep as Python's stack.
        order, pending = [], [(expr, point)]
        while pending:
            node, point = pending.pop()
            whole = node.op in (*_ABBREVIATED, "chance") or self._is_population(node)
            args = () if whole else _shown(node)
            order.append((node, point, len(args)))
            if node.op in ("total", "contact"):
                point = point._replace(depth=point.depth + 1)
            elif node.op == "lag":
                delay = self.notation.negative(self.write(node.args[1], point))
                point = point._replace(time=self.notation.sum(point.time or self.t, delay))
            pending += [(arg, point) for arg in args]
        done: list[Formula] = []
        for node, point, count in reversed(order):
            if count:
                done[-count:] = [self._operation(node, point, done[-count:])]
            else:
                done.append(self._leaf(node, point))
        return done[0]

    def _is_population(self, node: Expr) -> bool:
        return self._abbreviates_population and node == self.population

    def _operation(self, node: Expr, point: Point, args: list[Formula]) -> Formula:
        notation = self.notation
        match node.op:
            case "add":
                return notation.sum(*args)
            case "mul":
                return notation.product(*args)
            case "neg":
                return notation.negative(*args)
            case "inv":
                return notation.inverse(*args)
            case "pow":
                return notation.power(*args)
            case "unless_empty" | "lag":
                return args[0]
            case "total" if not self.parameters.groups:
                return args[0]
            case "total":
                return notation.summation(self.index(point.depth + 1), *args)
            case "contact":
                body = notation.product(*(self.contacts(k, point.depth) for k in node.value), *args)
                return notation.summation(self.index(point.depth + 1), body)
        return notation.function(node.op, *args)

    def contacts(self, matrix: int, depth: int = 0, apart: int = 1) -> Formula:
        """An entry of a matrix of contacts, or of one of the moves that follow those."""
        layers, stems = len(self.system.declaration.scales), "C M"
        count = layers
        if matrix >= layers:
            count = len(self.system.declaration.matrices) - layers
            matrix, stems = matrix - layers, "M T"
        indices = [self.index(depth), self.index(depth + apart)]
        marks = [str(matrix + 1)] if count > 1 else []
        return self.notation.symbol(self.letter(stems, *marks), indices)

    def _leaf(self, node: Expr, point: Point) -> Formula:
        match node.op:
            case "number":
                return self.notation.number(node.value)
            case "time":
                return point.time or self.t
            case "age":
                return self.age
            case "count":
                return self.state(self.symbols.compartments[node.value], point)
            case "head":
                return self.state(self.people(node.value), point)
            case "term":
                return self.state(self.terms[node.value], point)
            case "served":
                whole = self.symbols.compartments[node.value]
                return self.state(self.letter("sigma xi", whole.stem, *whole.marks), point)
            case "parameter":
                return self.parameter(node.value, point)
            case "chance":
                stay = next(i for i, s in enumerate(self.system.stays) if s.kernel is node.value)
                return self._value(self.letter("p w", *self.marks(stay)), node, point)
        if node.op in _ABBREVIATED:
            if node not in self.abbreviations:
                self.abbreviations[node] = self.symbols.new("f h")
            symbol = self.abbreviations[node]
        else:
            symbol = self.population_symbol = self.letter("N_0 n")
        return self._value(symbol, node, point)

    @property
    def age(self) -> Formula:
        return self.plain("a x y")

    def memory_kernel(self, *marks: str) -> Symbol:
        return self.letter("K kappa", *marks)

    @property
    def derivative(self) -> Formula:
        return self.plain("D D_t")

    def parameter(self, name: str, point: Point = NOW) -> Formula:
        if name in self.symbols.parameters:
            return self._value(self.symbols.parameters[name], Expr("parameter", value=name), point)
        # What is left is one compartment's entry of a Caputo model's order.
        parsed = Name.parse(name)
        whole, entry = parsed.base, parsed.label or ""
        if whole in self.parameters.definitions:
            return self.parameter(whole, point)
        symbol = self.part(self.symbols.parameters[whole], entry)
        return self._value(symbol, Expr("parameter", value=name), point)

    def _value(self, symbol: Symbol, expr: Expr, point: Point) -> Formula:
        formula = self.indexed(symbol, self.differs_by_group(expr), point.depth)
        if self.parameters.needs(expr):
            return self.notation.at(formula, point.time or self.t)
        return formula


def call(formulas: Formulas, holder: Kernel | Infectivity, keywords: bool = True) -> Note:
    """Such as ``Weibull(shape = k, scale = 2 tau)``, with each expression as a formula."""
    if isinstance(holder, Distribution):
        return [describe(holder)]
    arguments = [
        [*([f"{name} = "] if keywords else []), *_value(formulas, value, keywords)]
        for name, value in fields(holder).items()
    ]
    return [f"{type(holder).__name__}(", *_listed(arguments), ")"]


def field(formulas: Formulas, value: float | str) -> Formula:
    if isinstance(value, str):
        return formulas.write(formulas.system.declaration.fields[value])
    return formulas.notation.number(value)


def python_name(function: Any) -> str:
    # Not its repr, which may hold an address and so differ from one run to the next.
    return str(getattr(function, "__name__", type(function).__name__))


def _value(formulas: Formulas, value: Any, keywords: bool) -> Note:
    if isinstance(value, Kernel | Infectivity):
        return call(formulas, value, keywords)
    if isinstance(value, str) and value in formulas.system.declaration.fields:
        return [field(formulas, value)]
    if isinstance(value, numbers.Real) and not isinstance(value, bool):
        return [field(formulas, float(value))]
    if isinstance(value, list | tuple):
        items = [_value(formulas, item, keywords) for item in value[:_MOST_ITEMS]]
        return ["[", *_listed(items), ", ...]" if len(value) > _MOST_ITEMS else "]"]
    return [python_name(value) if callable(value) else describe(value)]


def _listed(items: list[Note]) -> Note:
    return [part for item in items for part in (", ", *item)][1:]
