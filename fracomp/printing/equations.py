"""The whole statement of a model: balances, memory terms, definitions, initial values, notes."""

import math
import re
from collections import defaultdict
from collections.abc import Iterator, Sequence

import numpy as np

from fracomp.declaration.groups import spelled
from fracomp.declaration.names import base_name
from fracomp.declaration.schema import AdHoc
from fracomp.derivation.binding import Instance
from fracomp.derivation.integral_form import pace_of
from fracomp.derivation.system import Transition, net_moves, served
from fracomp.expressions.tree import ONE, ZERO, Expr, apply, divide, multiply
from fracomp.operators import can_jump
from fracomp.printing.formulas import START, Formulas, Point, python_name
from fracomp.printing.latex import Latex, for_pdflatex
from fracomp.printing.memory import MemoryNotation
from fracomp.printing.notation import Cases, Equation, Formula, Notation, Note, Row
from fracomp.printing.symbols import Symbol
from fracomp.printing.text import Text
from fracomp.support.errors import ModelError, suggestion

_FORMATS: dict[str, Notation] = {"text": Text(), "latex": Latex()}
_MOST_GROUPS = 8


def equations(instance: Instance, format: str = "text") -> str:
    """The equations of ``instance``, as ``"text"`` or as one ``aligned`` block of ``"latex"``."""
    if not isinstance(format, str) or format not in _FORMATS:
        raise ModelError(f"There is no format={format!r}.", suggestion(format, _FORMATS))
    page = stated(instance, _FORMATS[format])
    return for_pdflatex(page) if format == "latex" else page


def stated(instance: Instance, notation: Notation) -> str:
    return notation.page(_Statement(Formulas(instance, notation)).blocks())


class _Statement:
    """Writes each block of the statement, and notes in ``uses`` the notation to explain."""

    def __init__(self, formulas: Formulas) -> None:
        self.formulas, self.notation, self.system = formulas, formulas.notation, formulas.system
        system = self.system
        self.uses: set[str] = set()
        self.pulsed = [flow for flow in system.flows if flow.pulses]
        remembering = sorted({stay.compartment for stay in system.stays if stay.terms})
        self.memories = {
            index: MemoryNotation(formulas, index, self.uses, alone=len(remembering) == 1)
            for index in remembering
        }
        self.pressures: defaultdict[Expr, list[list[Expr]]] = defaultdict(list)
        for flow in system.flows:
            if flow.source is not None and flow.pressure is not None:
                count = Expr("count", value=system.compartments[flow.source])
                self.pressures[count].append(_factors(flow.pressure))

    def blocks(self) -> list[list[Row]]:
        compartments = range(len(self.system.compartments))
        blocks: list[list[Row]] = [[self.balance(index) for index in compartments]]
        blocks.append([self.served(i) for i in compartments if self.system.demand[i] != ZERO])
        blocks += [[*self.branches(memory), *memory.rows()] for memory in self.memories.values()]
        initial = [row for index in compartments for row in self.initial(index)]
        return [*blocks, definitions(self.formulas), initial, list(self.notes())]

    def balance(self, index: int) -> Row:
        formulas, notation = self.formulas, self.notation
        count = formulas.state(formulas.compartment(index))
        left = notation.prime(count)
        if ad_hoc := self.system.declaration.ad_hoc:
            order = formulas.write(self.system.orders[index])
            marked = notation.marked(formulas.derivative, ad_hoc.operator.notation()[0])
            left = notation.derivative(marked, order, count)
        right = self.with_pulses(self.system.change[index], index, leaving=True)
        if (pace := pace_of(self.system)) != ONE and self.system.change[index] != ZERO:
            right = notation.product(formulas.write(pace), right)
        return Equation(left, right)

    def served(self, index: int) -> Row:
        """The row for the share of a compartment's counts that can be met."""
        formulas, system, name = self.formulas, self.system, self.system.compartments[index]
        count, inflow = formulas.write(Expr("count", value=name)), system.inflow[index]
        share = apply("min", ONE, divide(inflow, system.demand[index]))
        anyone = Formula(f"0 {self.notation.less} {count.text}")
        cases: list[tuple[Formula, Note]] = [
            (formulas.write(ONE), ["if ", anyone]),
            (formulas.write(ZERO if inflow == ZERO else share), ["otherwise"]),
        ]
        return Cases(formulas.write(served(name)), cases)

    def pulses(self, flow: Transition) -> Iterator[Formula]:
        formulas, notation = self.formulas, self.notation
        for time, amount in flow.pulses:
            self.uses.add("delta")
            since = [] if time == ZERO else [notation.negative(formulas.write(time))]
            delta = notation.at(formulas.plain("delta delta_0"), notation.sum(formulas.t, *since))
            if flow.source is not None:
                people = Expr("count", value=self.system.compartments[flow.source])
                amount = apply("min", amount, people)
            yield notation.product(formulas.write(amount), delta)

    def with_pulses(self, flows: Expr, compartment: int, leaving: bool = False) -> Formula:
        """A sum of flows, with the pulses into the compartment and, if ``leaving``, those out."""
        notation = self.notation
        terms = [] if flows == ZERO else flows.args if flows.op == "add" else [flows]
        written = [self.flow(term) for term in terms]
        pulses: list[Formula] = []
        for flow in self.pulsed:
            if flow.target == compartment:
                pulses += self.pulses(flow)
            if leaving and flow.source == compartment:
                written += map(notation.negative, self.pulses(flow))
        return notation.sum(*pulses, *written) if pulses or written else notation.number(0)

    def flow(self, amount: Expr) -> Formula:
        """Write an infection as rate × count × pressure, though it is derived as hazard × count."""
        if amount.op == "neg":
            return self.notation.negative(self.flow(amount.args[0]))
        *factors, last = _factors(amount)
        for pressure in self.pressures.get(last, []) if last.op == "count" else []:
            if factors[-len(pressure) :] == pressure:
                return self.formulas.write(multiply(*factors[: -len(pressure)], last, *pressure))
        return self.formulas.write(amount)

    def branches(self, memory: MemoryNotation) -> list[Row]:
        """The hidden stays, which share out a compartment's inflow and all feel its hazards."""
        if len(memory.stays) == 1:
            return []
        formulas, notation, index = self.formulas, self.notation, memory.compartment
        parts = [formulas.state(formulas.people(stay)) for stay in memory.stays]
        rows: list[Row] = [
            Equation(formulas.state(formulas.compartment(index)), notation.sum(*parts))
        ]
        inflow = self.with_pulses(self.system.inflow[index], index)
        for number, people in zip(memory.stays, parts, strict=True):
            stay = self.system.stays[number]
            terms = [notation.negative(formulas.state(formulas.terms[stay.terms[0]]))]
            if inflow != notation.number(0):
                terms.insert(0, notation.product(formulas.write(stay.probability), inflow))
            if memory.hazard != ZERO:
                terms.append(
                    notation.negative(notation.product(formulas.write(memory.hazard), people))
                )
            terms += map(formulas.write, net_moves(memory.moves, Expr("head", value=number)))
            rows.append(Equation(notation.prime(people), notation.sum(*terms)))
        return rows

    def initial(self, index: int) -> Iterator[Row]:
        formulas, value = self.formulas, self.system.declaration.nodes[index].initial
        yield Equation(formulas.state(formulas.compartment(index), START), formulas.write(value))
        if (past := self.system.declaration.nodes[index].past) is not None:
            before = Formula(f"{formulas.t.text} {self.notation.less} 0")
            left = formulas.state(formulas.compartment(index), Point(formulas.t))
            yield Cases(left, [(formulas.write(past), ["if ", before])])
        if len(self.system.stays_of[index]) > 1:
            memory = self.memories[index]
            for stay in memory.stays:
                share = formulas.write(ZERO) if value == ZERO else memory.initial(stay)
                yield Equation(formulas.state(formulas.people(stay), START), share)

    def operator_notes(self, ad_hoc: AdHoc) -> Iterator[Note]:
        formulas, (letters, name) = self.formulas, ad_hoc.operator.notation()
        fields = {f"{{{field}}}": parameter for field, parameter in ad_hoc.fields.items()}
        parts = re.split(r"(\{\w+\})", f" is {name}, from time 0.")
        words = (formulas.parameter(fields[part]) if part in fields else part for part in parts)
        yield [self.notation.marked(formulas.derivative, letters), *words]
        if "fractal" in ad_hoc.fields:
            factor = formulas.write(pace_of(self.system))
            yield ["The factor ", factor, " makes it a fractal-fractional derivative."]
        if any(map(can_jump, formulas.instance.operators.flat)):
            yield [
                "The values at 0 are those just before its instantaneous term makes them jump."
                if ad_hoc.operator.jump
                else "Its instantaneous term takes each right-hand side less its value at 0."
            ]

    def notes(self) -> Iterator[Note]:
        formulas, notation = self.formulas, self.notation
        if ad_hoc := self.system.declaration.ad_hoc:
            yield from self.operator_notes(ad_hoc)
        if "derivative" in self.uses:
            yield [formulas.derivative, " is the Riemann-Liouville derivative, from time 0."]
            forms = (weight.power_memory() for own in formulas.instance.weights for weight in own)
            if any(form and float(form.order) > 1 for form in forms):
                yield ["With a negative order, it is the fractional integral."]
        if "transform" in self.uses:
            yield [notation.transform_name, " is the Laplace transform."]
            kernel = notation.symbol(formulas.memory_kernel())
            yield [kernel, " may be a generalised function. An impulse at 0 counts in full."]
        if formulas.instance.lags:
            yield ["Before time 0, a compartment with no past of its own holds its initial value."]
        if "delta" in self.uses:
            yield [formulas.plain("delta delta_0"), " is the Dirac delta."]
        if any(flow.counted for flow in self.pulsed):
            yield ["A pulse reads its source just before it acts, and takes all ages alike."]
        if any(flow.counted and flow.source in self.memories for flow in self.pulsed):
            yield ["What it spares multiplies the source's hidden stays, and its discount too."]
        if any(pulse.time == 0 for pulse in formulas.instance.pulses):
            yield ["The values at 0 are those just before the pulse at that time."]
        if formulas.parameters.groups:
            yield from self.group_notes()

    def group_notes(self) -> Iterator[Note]:
        formulas, declaration = self.formulas, self.system.declaration
        factors = formulas.parameters.groups.factors
        i, j = (self.notation.symbol(Symbol(formulas.index(depth))) for depth in (0, 1))
        yield [i, " and ", j, f" run over the groups {'; by '.join(map(_some, factors))}."]
        for axis, layers in enumerate(map(sorted, map(set, zip(*declaration.layers, strict=True)))):
            by = f", by label {axis + 1} of each" * (len(factors) > 1)
            for number, layer in enumerate(layers, 1):
                which = f"{by}, in layer {number}." if len(layers) > 1 else f"{by}."
                yield [formulas.contacts(layer), " is the contact of ", i, " with ", j, which]
                matrix = declaration.matrices[layer].values
                if len(layers) == 1 and np.array_equal(matrix, np.eye(len(matrix))):
                    yield ["It is the identity matrix, so those groups do not mix."]
        for number in range(len(declaration.scales), len(declaration.matrices)):
            yield [
                *(formulas.contacts(number), " is the weight of the move from ", j, " to ", i),
                f": {_some(list(_moves(formulas, number)))}. Each column sums to 0.",
            ]


def _moves(formulas: Formulas, matrix: int) -> Iterator[str]:
    """Such as ``north to south 0.1``, for each move that a matrix holds."""
    values, stride = formulas.system.declaration.matrices[matrix]
    groups = formulas.parameters.groups
    labels = next(
        factor
        for axis, factor in enumerate(groups.factors)
        if (len(factor), math.prod(groups.shape[axis + 1 :])) == (len(values), stride)
    )
    for source, target in np.argwhere(values.T > 0).tolist():
        yield f"{labels[source]} to {labels[target]} {values[target, source]:.6g}"


def _some(names: Sequence[str]) -> str:
    return ", ".join(names[:_MOST_GROUPS]) + ", ..." * (len(names) > _MOST_GROUPS)


def _factors(expr: Expr) -> list[Expr]:
    found, pending = [], [expr]
    while pending:
        node = pending.pop()
        if node.op == "mul":
            pending += reversed(node.args)
        else:
            found.append(node)
    return found


def definitions(formulas: Formulas) -> list[Row]:
    """The rows that define parameters and abbreviations. All other rows must be written first."""
    parameters, notation = formulas.parameters, formulas.notation
    reached = parameters.reached(formulas.system.expressions())
    used = dict.fromkeys(node.value for node in reached if node.op == "parameter")
    entries = [n for n in used if base_name(n) not in parameters.definitions]
    rows: list[Row] = []
    for name in [*(name for name in parameters.given if name in used), *entries]:
        value = parameters.definitions[name]
        if not all(map(_is_number, value.args if value.op == "stack" else [value])):
            if value.op == "stack":
                rows.append(_by_group(formulas, name, value))
            else:
                rows.append(_definition(formulas, formulas.parameter(name), value))
    done = 0
    # One definition may bring in another: a level of a schedule can be a Python function.
    while pending := list(formulas.abbreviations)[done:]:
        rows += [_definition(formulas, formulas.write(value), value) for value in pending]
        done += len(pending)
    if formulas.population_symbol is not None:
        everyone = (formulas.state(s, START) for s in formulas.symbols.compartments.values())
        rows.append(Equation(formulas.write(formulas.population), notation.sum(*everyone)))
    return rows


def _is_number(value: Expr) -> bool:
    return value.op == "number"


def _definition(formulas: Formulas, left: Formula, value: Expr) -> Row:
    if value.op == "function":
        return [left, f" is the Python function {python_name(value.value.function)}."]
    if value.op == "schedule":
        return Cases(left, _steps(formulas, value))
    return Equation(left, formulas.write(value))


def _by_group(formulas: Formulas, name: str, stack: Expr) -> Row:
    entries = formulas.parameters.given[name]
    values = dict(zip(formulas.parameters.groups.owners(entries).tolist(), stack.args, strict=True))
    cases: list[tuple[Formula, Note]] = [
        (formulas.write(values[index]), [f"in group {spelled(label)}"])
        for index, label in enumerate(entries)
    ]
    return Cases(formulas.parameter(name), cases)


def _steps(formulas: Formulas, schedule: Expr) -> list[tuple[Formula, Note]]:
    notation, t = formulas.notation, formulas.t.text
    values = np.array([formulas.instance.evaluate.by_group(time) for time in schedule.args[::2]])
    order = np.argsort(values[:, 0])
    times = [formulas.write(schedule.args[2 * step]) for step in order]
    levels = [formulas.write(schedule.args[2 * step + 1]) for step in order]
    if (values[order][1:] < values[order][:-1]).any():
        # The groups take the steps in different orders, so no step has one successor.
        starts: list[Note] = [["from ", time, " until the next step"] for time in times]
        return list(zip(levels, starts, strict=True))
    ends = [*(f" {notation.less} {time.text}" for time in times[1:]), ""]
    return [
        (level, ["if ", Formula(f"{time.text} {notation.at_most} {t}{end}")])
        for level, time, end in zip(levels, times, ends, strict=True)
    ]
