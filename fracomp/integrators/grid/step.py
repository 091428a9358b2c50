"""One step of the grid, as instructions.

Each register holds a value at the three nodes, for each group. The whole step is written in the
machine's operations and four more, so differentiating those differentiates every model.

With ``A`` the matrix that integrates up to the nodes, inflow ``u`` and hazard ``λ``:

- A compartment with no ages is ``X = (1 + A λ)⁻¹ (X₀ + A u)``, which is Gauss collocation.
- In a stay, hazards spare the share ``D``. Its memory is given ``v = u / D``, and returns the slope
  ``Y'`` of the head count that there would be without this step's hazards. Then
  ``X = D (X₀ + A Y')``, the clock lets out ``D (v − Y')``, and a pressure is ``D`` times its sum.
- An equation in integral form gives its right-hand side to a memory, which returns ``X'``.
- A demand takes what it asks for, for as much of the step as leaves its source at 0 or more.

Every channel ends the step at ``X₀`` plus the integral of its net flow, so people are conserved.
"""

from typing import NamedTuple

import numpy as np

from fracomp.assembly.lowering import indices
from fracomp.assembly.program import Program
from fracomp.derivation.binding import Instance
from fracomp.derivation.integral_form import IntegralForm
from fracomp.derivation.system import once_per_system
from fracomp.expressions.tree import ONE, ZERO, Expr, multiply, number
from fracomp.integrators.grid.code import (
    FIRST_BLOCK,
    INTEGRATE,
    OVER_STEP,
    TO_START,
    Memory,
    Part,
    StepCode,
    StepEvent,
)
from fracomp.integrators.grid.discounts import Discount, MatrixDiscount, ScalarDiscount
from fracomp.integrators.grid.ordering import ordered
from fracomp.integrators.grid.writer import StepWriter
from fracomp.support.arrays import Array

_LEAST_SPARED = 1e-9
"""A stay keeps this share of its people when all are taken, since its inflow is divided by that."""


class Step(NamedTuple):
    """A step's instructions, and what must be loaded into their registers."""

    code: StepCode
    program: Program
    memories: tuple[Memory, ...]
    constants: Array
    """The registers of the program's constants."""
    arrival_weights: Array
    """By memory, the registers for what one arrival adds at once to its sum and to its jump."""
    edge: int
    """The register for what the value at the start of the step takes from a slope."""
    guessed_heads: tuple[Array, Array]
    """The registers of the head counts that are tears, and which constants they start from."""
    events: tuple[StepEvent, ...]

    @property
    def has_kinks(self) -> bool:
        """Whether the solution may bend or jump within a step, so that the order is low."""
        return bool(self.program.layout.kinks.size or self.code.instantaneous.size)


class _Sum(NamedTuple):
    """The registers of what a memory returns."""

    earlier: int
    """The sum over earlier steps, and over the arrivals at the start of this one."""
    present: int
    """The sum over this step's inflow."""
    fall: int
    """The jump of the sum at the start of the step, from those who entered before."""
    rise: int
    """The jump from the arrivals."""


@once_per_system
def step_of(instance: Instance) -> Step:
    return _StepLowering(instance).step()


class _StepLowering(StepWriter):
    def __init__(self, instance: Instance) -> None:
        super().__init__(instance)
        system = self.system
        self.edge = self.new_register()
        self.channels = [[self.new_register()] * 3 for _ in (*system.stays, *system.flows)]
        self.memories: list[Memory] = []
        self.ports: list[tuple[int, ...]] = []
        self.arrival_weights: list[tuple[int, int]] = []
        self.discount_columns: dict[int, list[int]] = {}
        self.instantaneous: list[int] = []
        self.events: list[StepEvent] = []
        self.spread: dict[int, int] = {}
        """By flow, the signal that holds those of its events which fall within a step."""
        self.served = [self.new_register() for _ in system.compartments]
        """By compartment, the share of its demand that is met."""
        self.events_met = [self.new_register() for _ in system.compartments]
        """By compartment, the share that is met of the events which take from it within a step."""
        self.matrix_discounts: dict[object, MatrixDiscount] = {}

    def step(self) -> Step:
        system, form = self.system, self.primitives.form
        self.lower_clamped(list(self.primitives.watched), self.zero)
        if form:
            self.equations(form)
        else:
            self.people()
        # Every loop of an epidemic runs through a pressure, so cutting there leaves few unknowns.
        pressures = [self.lower(flow.pressure) for flow in system.flows if flow.pressure]
        program = self.program()
        columns = [self.discount_columns[m] for m in sorted(self.discount_columns)]
        slots = {m: slot for slot, m in enumerate(sorted(self.discount_columns))}
        code = StepCode(
            instructions=indices(self.code).reshape(-1, 4),
            loop=(0, 0),
            tears=indices([]).reshape(-1, 2),
            first_stay=program.layout.first_stay,
            channels=indices(self.channels),
            instantaneous=indices(self.instantaneous),
            ports=indices(self.ports).reshape(-1, 5),
            mixed_slot=indices([slots.get(m, -1) for m in range(len(self.memories))]),
            discount_columns=indices(columns).reshape(-1, self.slots.width),
            signals=indices([*program.layout.signals, *self.spread.values()]),
            arrivals=indices(sorted({event.receiver for event in self.events})),
            watched=program.layout.watched,
            taped=0,
            size=self.size,
        )
        amounts = [event.amount_register for event in self.events]
        code, place = ordered(code, self.defined_as, pressures + amounts)
        events = [
            e._replace(amount_register=place[e.amount_register], receiver=place[e.receiver])
            for e in self.events
        ]
        heads = place[self.first[: len(system.stays)]]
        guessed = np.flatnonzero(np.isin(heads, code.tears[:, 1]))
        initial = (self.primitives.initial[system.stays[stay].compartment] for stay in guessed)
        starts = [program.constants.tolist().index(self.lower(amount)) for amount in initial]
        return Step(
            code,
            program,
            tuple(self.memories),
            constants=place[program.constants],
            arrival_weights=place[indices(self.arrival_weights).reshape(-1, 2)],
            edge=place[self.edge],
            guessed_heads=(heads[guessed], indices(starts)),
            events=tuple(events),
        )

    def operation(self, expr: Expr) -> int:
        if expr.op == "served":
            return self.served[self.index[expr.value]]
        return super().operation(expr)

    def lagged(self, number: int, given: int) -> int:
        shifted = self.memory(Memory(number, of_lag=True), given, self.zero)
        forcing = Memory(number, part=Part.FORCING, of_lag=True)
        before = self.memory(forcing, self.zero, self.at_time_zero(ONE))
        return self.sum(shifted.earlier, shifted.present, before.earlier)

    def open(self, channel: int, jump: int) -> int:
        """Let a channel jump at the start of the step, and return its value after that."""
        self.channels[channel][1] = start = self.sum(self.channels[channel][0], jump)
        return start

    def at_time_zero(self, amount: Expr) -> int:
        """A register that holds ``amount`` in the first step, and 0 after that."""
        if amount == ZERO:
            return self.zero
        receiver = self.new_register()
        self.events.append(StepEvent(ZERO, amount, self.lower(amount), receiver, None))
        return receiver

    def memory(
        self, memory: Memory, inflow: int, arriving: int, discount: Discount | None = None
    ) -> _Sum:
        """Add a memory that is given an inflow, and arrivals at the start of the step."""
        discount = discount or ScalarDiscount(self, self.one, self.one)
        sums, jumps, to_sum, to_jump = (self.new_register() for _ in range(4))
        matrix, drift = FIRST_BLOCK + len(self.memories), discount.drift
        if isinstance(discount, MatrixDiscount):
            self.discount_columns[len(self.memories)] = discount.whole_columns
        self.memories.append(memory)
        self.arrival_weights.append((to_sum, to_jump))
        given = self.over(inflow, drift), self.over(arriving, drift)
        self.ports.append((*given, sums, jumps, discount.whole))
        return _Sum(
            earlier=self.sum(self.times(sums, drift), self.times(to_sum, arriving)),
            present=self.block(matrix, inflow),
            fall=self.times(jumps, drift),
            rise=self.times(to_jump, arriving) if memory.part is Part.FORCING else arriving,
        )

    def slope(self, found: _Sum, start: int) -> int:
        """A memory finds a slope by parts, and leaves the term of the ``start`` to the step."""
        return self.sum(self.less(found.earlier, self.times(self.edge, start)), found.present)

    def added(self, sums: list[_Sum]) -> _Sum:
        return _Sum(*(self.sum(*parts) for parts in zip(*sums, strict=True)))

    # Equations in integral form

    def equations(self, form: IntegralForm) -> None:
        system = self.system
        for compartment, initial in enumerate(self.primitives.initial):
            value = self.equation(form, compartment, system.change[compartment], initial)
            self.define(self.first[compartment], value)
        for channel, flow in enumerate(system.flows, len(system.stays)):
            self.equation(form, channel, flow.amount, ZERO)

    def equation(self, form: IntegralForm, channel: int, change: Expr, initial: Expr) -> int:
        """Solve one channel, and return its values. The channel leaves out ``c f``."""
        slope = right_side = self.lower(multiply(form.pace, change))
        arriving = self.at_time_zero(initial)
        start = self.open(channel, arriving)
        if form.remembers:
            sums = [self.memory(Memory(channel), right_side, self.zero)]
            remembered = self.less(start, self.lower(initial))
            if form.decays and initial != ZERO:
                sums.append(self.memory(Memory(channel, part=Part.FORCING), self.zero, arriving))
                remembered = start
            slope = self.slope(self.added(sums), remembered)
        self.channels[channel][2] = slope
        value = self.sum(start, self.block(INTEGRATE, slope))
        if not form.has_instantaneous_part:
            return value
        if form.starts_continuous:
            right_side = self.less(right_side, self.first_value(change))
        found = self.memory(Memory(channel, part=Part.INSTANTANEOUS), right_side, self.zero)
        self.instantaneous.append(self.sum(found.earlier, found.present))
        return self.sum(value, self.instantaneous[-1])

    def first_value(self, change: Expr) -> int:
        """A right-hand side at time 0 and the initial values, held through the whole run."""
        at_start = self.block(TO_START, self.lower(self.at_initial_values(change)))
        return self.running_total(self.times(at_start, self.at_time_zero(ONE)))[1]

    def at_initial_values(self, expr: Expr) -> Expr:
        if "state" not in self.slots.needs(expr) or expr.op == "lag":
            return expr
        if expr.op == "count":
            return self.primitives.initial[self.index[expr.value]]
        if expr.op == "parameter":
            return self.at_initial_values(self.slots.definitions[expr.value])
        return expr._replace(args=tuple(map(self.at_initial_values, expr.args)))

    # People in compartments

    def people(self) -> None:
        system = self.system
        self.initial = list(map(self.at_time_zero, self.primitives.initial))
        self.sudden = [self.sudden_flow(index) for index in range(len(system.flows))]
        """By flow, the people who take it all at once, at the start of the step."""
        self.take_at_once()
        for compartment in range(len(system.compartments)):
            if self.has_ages(compartment):
                self.with_ages(compartment)
            else:
                self.without_ages(compartment)
        for index, flow in enumerate(system.flows):
            channel = len(system.stays) + index
            self.open(channel, self.sudden[index])
            self.channels[channel][2] = self.sum(self.lower(flow.amount), self.spread_flow(index))

    def has_ages(self, compartment: int) -> bool:
        return bool(self.system.stays[self.system.stays_of[compartment][0]].terms)

    def sudden_flow(self, index: int) -> int:
        """A clock's is a jump of its survival. That of any other flow is one of its events."""
        flow = self.system.flows[index]
        if flow.rate is None:
            return self.new_register()
        if not (events := self.primitives.events_on(index)):
            return self.zero
        receiver, row = self.new_register(), None
        # Within a step, no polynomial can stand for the fall in the share that a stay spares.
        if flow.source is None or not self.has_ages(flow.source):
            row, self.spread[index] = len(self.spread), self.new_register()
        for *_, time, amount in events:
            self.events.append(StepEvent(time, amount, self.lower(amount), receiver, row))
        return receiver

    def take_at_once(self) -> None:
        """Cut each event that has a source down to the people who are there, in order of flow."""
        flows = self.system.flows
        pending = dict.fromkeys(e.flow for e in self.primitives.events if e.source is not None)
        wanted = {index: self.sudden[index] for index in pending}
        for index in pending:
            self.sudden[index] = self.zero
        for index in pending:
            source = flows[index].source or 0
            there = self.larger(self.zero, self.less(self.present(source), self.leaving(source)))
            if self.has_ages(source):
                there = self.times(self.lower(number(1 - _LEAST_SPARED)), there)
            self.sudden[index] = self.smaller(there, wanted[index])

    def arriving(self, compartment: int) -> int:
        """The people who enter at the start of the step, the initial ones aside."""
        flows = zip(self.system.flows, self.sudden, strict=True)
        return self.sum(*(people for flow, people in flows if flow.target == compartment))

    def leaving(self, compartment: int, by_clock: bool = False) -> int:
        """The people who leave at the start of the step, by events or else by a clock."""
        flows = zip(self.system.flows, self.sudden, strict=True)
        own = (n for f, n in flows if f.source == compartment and (f.rate is None) == by_clock)
        return self.sum(*own)

    def present(self, compartment: int) -> int:
        """The head count at the start of the step, before any event takes from it."""
        left = (self.channels[stay][0] for stay in self.system.stays_of[compartment])
        entered = self.sum(*left, self.initial[compartment], self.arriving(compartment))
        return self.less(entered, self.leaving(compartment, by_clock=True))

    def spread_flow(self, index: int) -> int:
        """The flow that stands for the events within the step."""
        source = self.system.flows[index].source
        met = self.one if source is None else self.events_met[source]
        return self.times(self.spread.get(index, self.zero), met)

    def inflow(self, compartment: int) -> int:
        own = [i for i in self.spread if self.system.flows[i].target == compartment]
        return self.sum(self.lower(self.system.inflow[compartment]), *map(self.spread_flow, own))

    def demand(self, compartment: int) -> int:
        return self.lower(self.hazards[compartment].demand)

    def taken_by_events(self, compartment: int, start: int, gain: int, hazard: int) -> int:
        """The flow that stands for the events within the step, cut down to the people there."""
        own = [n for i, n in self.spread.items() if self.system.flows[i].source == compartment]
        if (wanted := self.sum(*own)) == self.zero:
            return wanted
        # An integral against a projected event picks the value at its time, times its amount.
        amount, people = self.block(OVER_STEP, wanted), self.collocate(start, gain, hazard)
        supply = self.larger(self.zero, self.block(OVER_STEP, self.times(wanted, people)))
        need = self.times(amount, amount)
        unmet = self.ratio(self.larger(self.less(need, supply), self.zero), need)
        self.define(self.events_met[compartment], met := self.less(self.one, unmet))
        return self.times(met, wanted)

    def passed_on(self, demand: int, inflow: int) -> int:
        """The part of a demand that the people who arrive can meet."""
        if demand == self.zero:
            return self.zero
        return self.smaller(demand, self.larger(self.zero, inflow))

    def share_met(self, supply: int, wanted: int, hazard: int) -> int:
        """At the nodes, the share of a ``wanted`` flow that leaves nothing of a ``supply``.

        The supply is what there would be at the end of the step if none of it were drawn.
        """

        def taken(flow: int) -> int:
            return self.at_end(self.zero, flow, hazard, self.collocate(self.zero, flow, hazard))

        supply, need = self.larger(self.zero, supply), taken(wanted)
        share = self.ratio(supply, self.larger(need, supply))
        # The demand is met in full for that share of the step. What it then takes is nearly
        # right, and a constant makes up the rest.
        while_it_lasts = self.first_part(share)
        missing = self.less(self.times(share, need), taken(self.times(while_it_lasts, wanted)))
        return self.sum(while_it_lasts, self.ratio(missing, need))

    def serve(self, compartment: int, demand: int, passed: int, met: int) -> None:
        """Some of a demand was ``passed`` on, and the share ``met`` of the rest was drawn out."""
        unmet = self.times(self.less(self.one, met), self.ratio(passed, demand))
        self.define(self.served[compartment], self.sum(met, unmet))

    def without_ages(self, compartment: int) -> None:
        (stay,) = self.system.stays_of[compartment]
        hazard, head = self.lower(self.hazards[compartment].rate), self.first[stay]
        arriving = self.sum(self.initial[compartment], self.arriving(compartment))
        start = self.open(stay, self.less(arriving, self.leaving(compartment)))
        inflow, demand = self.inflow(compartment), self.demand(compartment)
        passed = self.passed_on(demand, inflow)
        taken = self.taken_by_events(compartment, start, self.less(inflow, demand), hazard)
        gain = self.less(self.less(inflow, passed), taken)
        if demand != self.zero:
            wanted = self.less(demand, passed)
            supply = self.at_end(start, gain, hazard, self.collocate(start, gain, hazard))
            met = self.share_met(supply, wanted, hazard)
            gain = self.less(gain, self.times(met, wanted))
            self.serve(compartment, demand, passed, met)
        self.define(head, self.collocate(start, gain, hazard))
        self.channels[stay][2] = self.less(gain, self.times(hazard, head))

    def with_ages(self, compartment: int) -> None:
        system, stays = self.system, self.system.stays_of[compartment]
        hazard = self.lower(self.hazards[compartment].rate)
        inflow, demand = self.inflow(compartment), self.demand(compartment)
        kept, drawing, undiscounted = self.one, self.zero, self.new_register()
        if (leaving := self.leaving(compartment)) != self.zero:
            kept = self.less(self.one, self.ratio(leaving, self.present(compartment)))
        if demand != self.zero:
            passed = self.times(self.nearly_empty(compartment), self.passed_on(demand, inflow))
            inflow = self.less(inflow, passed)
            drawing = self.drawing(compartment, passed, kept, undiscounted)
        discount = self.discount(compartment, hazard, kept, drawing)
        arriving, initial = self.arriving(compartment), self.initial[compartment]
        if not self.primitives.forced[compartment]:
            arriving, initial = self.sum(initial, arriving), self.zero
        shares = zip(
            stays, self.branches(stays, inflow), self.arrivals(stays, arriving), strict=True
        )
        counts = []
        for stay, own_inflow, own_arriving in shares:
            counts.append(self.stay(stay, own_inflow, own_arriving, initial, discount))
            lost = self.sum(self.times(hazard, self.first[stay]), self.times(drawing, counts[-1]))
            gained = self.sum(own_inflow, *self.moved_in(stay))
            outflow = self.zero if system.stays[stay].flow is None else self.first[stay] + 1
            self.channels[stay][1] = self.times(kept, self.channels[stay][1])
            self.channels[stay][2] = self.less(self.less(gained, lost), outflow)
        self.define(undiscounted, self.sum(*counts))

    def arrivals(self, stays: tuple[int, ...], people: int) -> list[int]:
        """The ``people`` who arrive at once, shared among stays as at the start of the step."""
        found = []
        for stay in stays[:-1]:
            probability = self.system.stays[stay].probability
            share = self.lower(probability)
            share = self.block(TO_START, share) if self.slots.needs(probability) else share
            found.append(self.times(share, people))
        return [*found, self.less(people, self.sum(*found))]

    def stay(self, index: int, inflow: int, arriving: int, initial: int, discount: Discount) -> int:
        """Define a stay's head count and terms. Return the count without this step's discount.

        ``initial`` holds the people who have a past, and so a weight of their own.
        """
        stay, head, entering = self.system.stays[index], self.first[index], discount.undo(inflow)

        def weighed(row: int) -> _Sum:
            sums = [self.memory(Memory(index, row), entering, arriving, discount)]
            if initial != self.zero:
                sums.append(
                    self.memory(Memory(index, row, Part.FORCING), self.zero, initial, discount)
                )
            return self.added(sums)

        heads = weighed(0)
        start = self.open(index, self.sum(heads.rise, heads.fall))
        slope = self.slope(heads, start)
        count = self.sum(start, self.block(INTEGRATE, slope))
        self.define(head, discount.apply(count))
        if stay.flow is not None:
            self.define(head + 1, discount.apply(self.less(entering, slope)))
            self.define(self.sudden[stay.flow], self.less(self.zero, heads.fall))
        for row in range(1, 1 + len(stay.pressures)):
            pressure = weighed(row)
            total = self.sum(pressure.earlier, pressure.present)
            self.define(head + 1 + row, discount.apply(total))
        return count

    def nearly_empty(self, compartment: int) -> int:
        """1 if the demand of one step would take everyone, falling to 0 where two would not."""
        whole = self.block(OVER_STEP, self.demand(compartment))
        steps_left = self.ratio(self.present(compartment), whole)
        shortfall = self.less(self.lower(number(2)), steps_left)
        return self.smaller(self.larger(shortfall, self.zero), self.one)

    def drawing(self, compartment: int, passed: int, kept: int, undiscounted: int) -> int:
        """How fast a demand lowers the share that is spared, as it takes people of every age."""
        demand, hazard = self.demand(compartment), self.lower(self.hazards[compartment].rate)
        least = self.times(self.lower(number(_LEAST_SPARED)), self.block(OVER_STEP, demand))
        people = self.larger(least, undiscounted)
        wanted = self.ratio(self.less(demand, passed), people)
        supply = self.at_end(kept, self.zero, hazard, self.collocate(kept, self.zero, hazard))
        supply = self.times(self.lower(number(1 - _LEAST_SPARED)), supply)
        share = self.share_met(supply, wanted, hazard)
        self.serve(compartment, demand, passed, self.times(share, self.ratio(undiscounted, people)))
        return self.times(share, wanted)

    def discount(self, compartment: int, hazard: int, kept: int, drawing: int) -> Discount:
        if matrices := self.hazards[compartment].matrices:
            key = hazard, *matrices
            if key not in self.matrix_discounts:
                self.matrix_discounts[key] = MatrixDiscount(self, hazard, matrices)
            return self.matrix_discounts[key]
        gain = self.less(self.zero, drawing)
        spared = self.collocate(kept, gain, hazard)
        return ScalarDiscount(self, spared, self.at_end(kept, gain, hazard, spared))
