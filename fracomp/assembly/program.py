"""The rates of a derived system, as instructions of its state.

Whatever does not depend on the state is an input: a constant, or a signal if it varies in time.
Routines work those out from the named numbers.
"""

from collections.abc import Iterable
from typing import NamedTuple

import attrs

from fracomp.assembly.lowering import Input, Lowering, indices, slots_of
from fracomp.assembly.routine import Routine
from fracomp.derivation.binding import Instance
from fracomp.derivation.primitives import primitives_of
from fracomp.derivation.system import Guard, once_per_system
from fracomp.expressions.machine import ADD, CODES, DIV, MUL, SUB
from fracomp.expressions.mixing import Mixing
from fracomp.expressions.operations import OPERATIONS
from fracomp.expressions.tree import ONE, ZERO, Expr, add, apply, multiply, number
from fracomp.support.arrays import Array

PLAIN, AGED, CONVOLVED = range(3)
"""The kinds of channel, which is a quantity that is integrated over time.

A plain one is the integral of its net flow. An aged one is that too, and has memory terms. A
convolved one is itself a memory term of its net flow.
"""


class Layout(NamedTuple):
    """The program as compiled code sees it. Channels are the stays and then the flows' counters.

    Channel ``c`` owns the registers from ``first[c]``: its head count and, if it is ``AGED``,
    its outflow and then its pressures. The other arrays by channel hold registers too.
    """

    code: Array
    first: Array
    kind: Array
    net: Array
    inflow: Array
    hazard: Array
    follows: Array
    """By stay, the first stay of the compartment that its clock leads to, or -1 with no clock.

    For a clock that leads out of the system, it is the stay itself.
    """
    counter: Array
    """By stay, the channel that counts its clock's flow, or its own with no clock."""
    first_stay: Array
    """By compartment, with the number of stays last."""
    signals: Array
    watched: Array
    """The registers of the guards that depend on the state."""
    kinks: Array
    """Pairs of registers that cross where an operation such as ``max`` switches."""
    matrices: Array
    """For each hazard matrix of an aged channel: the channel, the register of the rate, and the
    number of the matrix. They are in order of channel."""
    stocks: Array
    """A ``Stock`` in each row."""
    lags: Array
    """A ``LagRegisters`` in each row, in order of line."""


class LagRegisters(NamedTuple):
    """A lag is ``known + present``, where ``present`` is what the instant or the step itself adds.

    The instruction for that is ``input × undelayed``, which an integrator may replace.
    """

    number: int
    """Its place among the instance's lags."""
    line: int
    """That of the instruction."""
    input: int
    known: int
    """An input: what the past gives."""
    undelayed: int
    """An input: 1 where the lag's length is 0."""
    present: int
    value: int


class Stock(NamedTuple):
    """A compartment from which a set number of people is taken, and the registers for that."""

    compartment: int
    demand: int
    inflow: int
    occupied: int
    """An input, 1 or 0: whether people are drawn from the compartment."""
    passing: int
    """An input, 1 or 0: whether those who arrive go straight on, up to the demand."""


@attrs.frozen(eq=False)
class Program:
    layout: Layout
    size: int
    contacts: Mixing
    constants: Array
    """The registers that ``constant_values`` fills."""
    constant_values: Routine
    signals: tuple[Input, ...]
    timed: tuple[Guard, ...]
    signal_values: Routine
    """The signals, and then the ``timed`` guards."""
    watched: tuple[Guard, ...]
    is_stepwise: bool
    """Whether the signals are constant between the breaks of schedules."""


@once_per_system
def program_of(instance: Instance) -> Program:
    return RateLowering(instance).program()


class RateLowering(Lowering):
    """The first registers hold the state: each stay's head count and terms, then the counters."""

    def __init__(self, instance: Instance) -> None:
        super().__init__(slots_of(instance))
        self.system = system = instance.system
        self.primitives = primitives_of(instance)
        self.hazards = self.primitives.hazards
        self.index = {name: index for index, name in enumerate(system.compartments)}
        self.kinks: list[tuple[int, int]] = []
        self.matrices: list[tuple[int, int, int]] = []
        self.stocks: list[Stock] = []
        self.lag_numbers = {lag.expr: number for number, lag in enumerate(instance.lags)}
        self.lags: list[LagRegisters] = []
        self.taken: dict[int, tuple[int, int]] = {}
        self.floor: int | None = None
        self.first = [0]
        for index, stay in enumerate(system.stays):
            head = self.known[Expr("head", value=index)] = self.first[-1]
            start = head + (1 if stay.kernel is not None else 2)
            for register, term in enumerate(stay.terms, start):
                self.known[Expr("term", value=term)] = register
            self.first.append(start + len(stay.terms) if stay.terms else head + 1)
        self.first += range(self.first[-1] + 1, self.first[-1] + len(system.flows) + 1)
        self.size = self.first[-1]

    def program(self) -> Program:
        system, needs = self.system, self.slots.needs
        zero = self.lower(ZERO)
        watched, timed = self.primitives.watched, self.primitives.timed
        self.lower_clamped(watched, zero)
        pace = self.primitives.form.pace if self.primitives.form else ONE
        counters = []
        for flow in system.flows:
            self.place = flow.place
            counters.append(self.lower(multiply(pace, flow.amount)))
        simple = CONVOLVED if self.primitives.form else PLAIN
        channels = []
        for compartment, stays in enumerate(system.stays_of):
            if system.stays[stays[0]].terms:
                channels += self.aged_channels(compartment)
            elif self.hazards[compartment].demand != ZERO:
                channels.append((simple, self.stock_change(compartment), zero, zero))
            else:
                change = multiply(pace, system.change[compartment])
                channels.append((simple, self.lower(change), zero, zero))
        channels += [(simple, amount, zero, zero) for amount in counters]
        margins = [self.lower(_margin(guard)) for guard in watched]
        signals = tuple(item for item in self.inputs if needs(item.value))
        kind, net, inflow, hazard = map(indices, zip(*channels, strict=True))
        layout = Layout(
            indices(self.code).reshape(-1, 4),
            indices(self.first),
            kind,
            net,
            inflow,
            hazard,
            indices([self.follows(stay) for stay in range(len(system.stays))]),
            indices(
                [
                    i if s.flow is None else len(system.stays) + s.flow
                    for i, s in enumerate(system.stays)
                ]
            ),
            indices([stays[0] for stays in system.stays_of] + [len(system.stays)]),
            indices([signal.register for signal in signals]),
            indices(margins),
            indices(self.kinks).reshape(-1, 2),
            indices(self.matrices).reshape(-1, 3),
            indices(self.stocks).reshape(-1, len(Stock._fields)),
            indices(self.lags).reshape(-1, len(LagRegisters._fields)),
        )
        constants = [item for item in self.inputs if not needs(item.value)]
        return Program(
            layout,
            self.size,
            self.slots.contacts,
            indices([item.register for item in constants]),
            Routine(self.slots, [item.value for item in constants]),
            signals,
            timed,
            Routine(self.slots, [item.value for item in (*signals, *timed)]),
            watched,
            not any("time" in needs(signal.value) for signal in signals),
        )

    def lower_clamped(self, guards: Iterable[Guard], zero: int) -> None:
        """Let rates see a count that rounded to below 0 as 0, or ``5 / S`` would change sign."""
        self.floor = zero
        for guard in guards:
            self.place = guard.place
            self.lower(guard.value)
        self.floor = None
        self.known = {
            k: v for k, v in self.known.items() if not isinstance(k, Expr) or k.op != "count"
        }

    def follows(self, stay: int) -> int:
        if (flow := self.system.stays[stay].flow) is None:
            return -1
        target = self.system.flows[flow].target
        return stay if target is None else self.system.stays_of[target][0]

    def take(self, compartment: int) -> tuple[int, int]:
        """The people whom a demand passes on as they arrive, and those whom it draws out."""
        if compartment not in self.taken:
            demand, inflow = self.hazards[compartment].demand, self.system.inflow[compartment]
            switches = self.new_register(), self.new_register()
            stock = Stock(compartment, self.lower(demand), self.lower(inflow), *switches)
            self.note("min", demand, inflow)
            arriving = self.emit(CODES["max"], self.lower(ZERO), stock.inflow)
            passed = self.emit(MUL, stock.passing, self.emit(CODES["min"], stock.demand, arriving))
            drawn = self.emit(MUL, stock.occupied, self.emit(SUB, stock.demand, passed))
            self.stocks.append(stock)
            self.taken[compartment] = passed, drawn
        return self.taken[compartment]

    def balance(self, compartment: int) -> tuple[int, int]:
        """The inflow that is not passed on, and the hazard without that of the demand."""
        inflow = self.lower(self.system.inflow[compartment])
        if self.hazards[compartment].demand != ZERO:
            inflow = self.emit(SUB, inflow, self.take(compartment)[0])
        return inflow, self.lower(self.hazards[compartment].rate)

    def stock_change(self, compartment: int) -> int:
        """For one with no ages. Summed in this order, an empty one stays at exactly 0."""
        inflow, hazard = self.balance(compartment)
        head = self.first[self.system.stays_of[compartment][0]]
        net = self.emit(SUB, inflow, self.emit(MUL, hazard, head))
        return self.emit(SUB, net, self.take(compartment)[1])

    def ratio(self, part: int, whole: int) -> int:
        return self.emit(CODES["unless_empty"], whole, self.emit(DIV, part, whole))

    def aged_channels(self, compartment: int) -> list[tuple[int, int, int, int]]:
        system = self.system
        stays = system.stays_of[compartment]
        total, hazard = self.balance(compartment)
        if self.hazards[compartment].demand != ZERO:
            # To take people of every age alike is to give them all one hazard.
            count = self.lower(Expr("count", value=system.compartments[compartment]))
            hazard = self.emit(ADD, hazard, self.ratio(self.take(compartment)[1], count))
        channels = []
        for index, inflow in zip(stays, self.branches(stays, total), strict=True):
            net = self.emit(SUB, inflow, self.emit(MUL, hazard, self.first[index]))
            if system.stays[index].kernel is not None:
                net = self.emit(SUB, net, self.first[index] + 1)
            for rate, matrix in self.hazards[compartment].matrices:
                self.matrices.append((index, self.lower(rate), matrix))
            for moved in self.moved_in(index):
                net = self.emit(ADD, net, moved)
            channels.append((AGED, net, inflow, hazard))
        return channels

    def branches(self, stays: tuple[int, ...], total: int) -> list[int]:
        """Share an inflow among stays. The last takes what is left, so that nobody is lost."""
        found, left = [], total
        for index in stays[:-1]:
            found.append(self.emit(MUL, self.lower(self.system.stays[index].probability), total))
            left = self.emit(SUB, left, found[-1])
        return [*found, left]

    def moved_in(self, stay: int) -> list[int]:
        """For each way of changing group, the net flow into a stay from the other groups."""
        hazard = self.hazards[self.system.stays[stay].compartment]
        return list(map(self.lower, hazard.exchanges(Expr("head", value=stay))))

    def lagged(self, number: int, given: int) -> int:
        """The value of a lag whose input is in this register."""
        known, undelayed, line = self.new_register(), self.new_register(), len(self.code)
        present = self.emit(MUL, given, undelayed)
        value = self.emit(ADD, known, present)
        self.lags.append(LagRegisters(number, line, given, known, undelayed, present, value))
        return value

    def computes(self, expr: Expr) -> bool:
        return "state" in self.slots.needs(expr)

    def operation(self, expr: Expr) -> int:
        args = expr.args
        if expr.op == "count":
            stays = self.system.stays_of[self.index[expr.value]]
            count = self.lower(add(Expr("head", value=stay) for stay in stays))
            return count if self.floor is None else self.emit(CODES["max"], self.floor, count)
        if expr.op == "lag":
            value = self.lagged(self.lag_numbers[expr], self.lower(args[0]))
            is_clamped = self.floor is not None and args[0].op == "count"
            return self.emit(CODES["max"], self.lower(ZERO), value) if is_clamped else value
        if expr.op == "served":
            compartment = self.index[expr.value]
            taken = self.emit(ADD, *self.take(compartment))
            return self.ratio(taken, self.lower(self.hazards[compartment].demand))
        if expr.op == "stack":
            return self.lower(add(multiply(_only(arg, args), arg) for arg in dict.fromkeys(args)))
        return super().operation(expr)

    def note(self, op: str, a: Expr, b: Expr) -> None:
        if op in OPERATIONS and (switch := OPERATIONS[op].switch):
            one, other = switch(a, b)
            if (pair := (self.lower(one), self.lower(other))) not in self.kinks:
                self.kinks.append(pair)


def _margin(guard: Guard) -> Expr:
    """A value that is negative when the guard fails."""
    if not guard.sum:
        return guard.value
    return add([number(1e-7)], [apply("abs", add([guard.value], [ONE]))])


def _only(entry: Expr, entries: tuple[Expr, ...]) -> Expr:
    return Expr("stack", tuple(ONE if other == entry else ZERO for other in entries))
