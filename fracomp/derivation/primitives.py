"""The four primitives, to which every feature is lowered. The integrators see nothing else.

**A memory term** is a weight ``g(age)`` convolved with an input, under a discount. It may also
have an instantaneous part, and a known forcing, which is what the time before 0 adds to it.

- A stay has one for its head count and one for each pressure. Their weights are ``Instance.sums``,
  their input is the stay's inflow, and their discount comes from its hazard.
- An equation under an operator is one term, whose input is the right-hand side. Its parts are the
  ``IntegralForm``, and its weights are ``integral_weights``.
- A history is the ``Forcing`` of a stay's terms, with the numbers of ``start_of``.
- A ``Lag`` is a term whose weight is all at one age. Its ``LagForcing`` is its input before time 0.

**A hazard** takes people of every age alike. Each compartment has one ``Hazard``, in three parts.

- Rates, deaths and infections add up to a scalar for each group.
- Moves are matrices over the groups.
- Counts add up to a demand, in people per unit time. Its hazard is the demand over the head
  count, for as long as the source has anyone.

**An event** puts an amount through a flow at one instant. If the flow has a source, the amount is
cut down to the people who are there.

- A pulse is an ``EventRule``, and with numbers an ``Event``.
- The initial people enter from outside at time 0.
- An integrator finds the other events itself, at the jumps of a weight and where a demand empties
  its source.

**A guard** is a value that must stay valid while a run goes on.

- A ``Guard`` that depends on time alone is checked where the signals are sampled. One that depends
  on the state is watched at each step.
- A head count must not fall below 0, unless the system ``may_be_negative``.
- An instantaneous part must leave the state determined, which ``refuse_ill_posed`` checks.

To add a feature, lower it here to one or more of these.
"""

from typing import Any, NamedTuple

import numpy as np

from fracomp.derivation.binding import Instance
from fracomp.derivation.history import Start, aged, start_of
from fracomp.derivation.integral_form import IntegralForm, integral_form, integral_weights
from fracomp.derivation.lags import Lag, LagForcing, lag_numbers
from fracomp.derivation.system import Guard, System, net_exchange, once_per_system
from fracomp.expressions.tree import Expr
from fracomp.kernels import Weight
from fracomp.operators import IllPosed, refuse_ill_posed
from fracomp.support.arrays import Array

__all__ = [
    "Event",
    "EventRule",
    "Forcing",
    "Hazard",
    "HazardMatrix",
    "IllPosed",
    "Lag",
    "LagForcing",
    "Primitives",
    "Start",
    "events_until",
    "forcing_numbers",
    "integral_origin",
    "integral_weights",
    "lag_numbers",
    "primitives_of",
    "refuse_ill_posed",
    "start_of",
]


class Forcing(NamedTuple):
    """What the initial people add to a memory term, by the time since 0. It is read as a weight."""

    weight: Weight
    """That of the term."""
    discount: float | None
    """As in ``Start``, or None if the initial people are all of age 0."""
    size: float = 1.0
    """The inflow just before time 0, or with no discount the number of people."""

    def values(self, time: Any) -> Array:
        if self.discount is None:
            return self.size * self.weight.values(time)
        times, places = np.unique(time, return_inverse=True)
        return self.size * aged(self.weight, self.discount, times)[places].reshape(np.shape(time))

    def breaks(self) -> Array:
        return self.weight.breaks()

    def integrals(self, edges: Any) -> Array:
        """From each of ``edges`` to the next. With a discount, they must lie close together."""
        if self.discount is None:
            return self.size * self.weight.integrals(edges)
        return np.diff(edges) * self.values(np.asarray(edges)[1:])


class HazardMatrix(NamedTuple):
    """The hazard of going from group j to group i is ``matrix[i, j] × rate[j]``."""

    rate: Expr
    matrix: int
    """Its number among the matrices of the ``Mixing``. Each of its columns sums to 0."""


class Hazard(NamedTuple):
    """All that takes the people of one compartment whatever their age."""

    rate: Expr
    matrices: tuple[HazardMatrix, ...]
    demand: Expr
    """The people per unit time who are asked for."""
    demanding: tuple[int, ...]
    """The flows that ask for a set number of people, steadily or in events."""

    def exchanges(self, people: Expr) -> list[Expr]:
        """For each matrix, those of ``people`` who come into a group, less those who leave it."""
        return [net_exchange(rate, matrix, people) for rate, matrix in self.matrices]


class EventRule(NamedTuple):
    """An event whose time and amount are expressions. A ``source`` of None is the outside."""

    flow: int
    source: int | None
    target: int | None
    time: Expr
    amount: Expr


class Event(NamedTuple):
    """An ``EventRule`` with numbers, for the groups in which it falls at this time."""

    flow: int
    source: int | None
    target: int | None
    time: float
    amounts: Array
    """By group."""


class Primitives(NamedTuple):
    """A system as the integrators see it, beside its stays and flows. It holds no numbers."""

    form: IntegralForm | None
    """The parts of each equation's memory term, or None for a system of stays."""
    forced: tuple[bool, ...]
    """By compartment, whether the terms of its stays have a ``Forcing``."""
    hazards: tuple[Hazard, ...]
    """By compartment."""
    mixed_stays: tuple[int, ...]
    """The stays that have memory terms and a hazard matrix, so that their discount is a matrix."""
    initial: tuple[Expr, ...]
    """By compartment, the amount that enters at time 0."""
    events: tuple[EventRule, ...]
    """In order of flow."""
    timed: tuple[Guard, ...]
    """The guards that depend on time alone."""
    watched: tuple[Guard, ...]
    """The guards that depend on the state."""
    may_be_negative: bool
    """Whether a compartment may fall below 0, and a flow run backwards."""

    @property
    def has_demand(self) -> bool:
        """Whether any source may be emptied."""
        return any(hazard.demanding for hazard in self.hazards)

    def events_on(self, flow: int) -> list[EventRule]:
        return [event for event in self.events if event.flow == flow]


@once_per_system
def primitives_of(instance: Instance) -> Primitives:
    system, needs = instance.system, instance.evaluate.parameters.needs
    nodes = system.declaration.nodes
    varying = [guard for guard in system.guards if needs(guard.value)]
    timed = tuple(guard for guard in varying if "state" not in needs(guard.value))
    watched = tuple(guard for guard in varying if "state" in needs(guard.value))
    may_be_negative = bool(system.declaration.ad_hoc or system.declaration.signed)
    return Primitives(
        form=integral_form(system),
        forced=tuple(node.history is not None for node in nodes),
        hazards=tuple(_hazard(system, compartment) for compartment in range(len(nodes))),
        mixed_stays=tuple(system.moving_stays),
        initial=tuple(node.initial for node in nodes),
        events=tuple(
            EventRule(index, flow.source, flow.target, time, amount)
            for index, flow in enumerate(system.flows)
            for time, amount in flow.pulses
        ),
        timed=timed,
        # A rate that reads a negative compartment may be negative too.
        watched=() if may_be_negative else watched,
        may_be_negative=may_be_negative,
    )


def _hazard(system: System, compartment: int) -> Hazard:
    flows = enumerate(system.flows)
    return Hazard(
        rate=system.hazard[compartment],
        matrices=tuple(HazardMatrix(move.rate, move.matrix) for move in system.moves[compartment]),
        demand=system.demand[compartment],
        demanding=tuple(i for i, flow in flows if flow.counted and flow.source == compartment),
    )


def events_until(instance: Instance, end: float) -> list[Event]:
    """The events up to ``end``, in order of time. At one time, those with no source come first."""
    flows = instance.system.flows
    return [
        Event(flow, flows[flow].source, flows[flow].target, float(time), amounts)
        for time, flow, amounts in instance.pulses
        if time <= end
    ]


def integral_origin(instance: Instance) -> Array:
    """An array of objects, whose entries are equal where the ``integral_weights`` are.

    An assembly keeps the same array for as long as those weights stay the same.
    """
    return instance.operators


def forcing_numbers(system: System, stay: int) -> list[Expr]:
    """The expressions that the ``Forcing`` of a stay's terms depends on."""
    nodes, compartment = system.declaration.nodes, system.stays[stay].compartment
    found = [node.initial for node in nodes]
    found += [system.stays[other].probability for other in system.stays_of[compartment]]
    if (growth := nodes[compartment].history) is not None:
        found.append(growth)
    # The ages of the initial people rest on the hazard at the start, and so on every pressure.
    found.append(system.hazard[compartment])
    for index, other in enumerate(system.stays):
        found += system.numbers_in(index, other.pressures)
    return found
