"""The weight by age of each of a step's memories."""

from typing import Any, NamedTuple

import numpy as np

from fracomp.derivation.binding import Instance
from fracomp.derivation.history import aged, start_of
from fracomp.derivation.integral_form import integral_form, integral_weights
from fracomp.expressions.tree import Expr
from fracomp.integrators.grid.blocks import AgeWeight, Instantaneous
from fracomp.integrators.grid.code import Memory, Part
from fracomp.kernels import Exponential, Headcount, Weight
from fracomp.support.arrays import Array


class _InitialPeople(NamedTuple):
    """What one of a compartment's initial people adds to a sum, by the time since the start."""

    weight: Weight
    share: float
    discount: float | None
    """That of their ages, as in ``Start``; None if they are new."""

    def values(self, age: Any) -> Array:
        if self.discount is None:
            return self.share * self.weight.values(age)
        ages, places = np.unique(age, return_inverse=True)
        return self.share * aged(self.weight, self.discount, ages)[places].reshape(np.shape(age))

    def breaks(self) -> Array:
        return self.weight.breaks()

    def integrals(self, edges: Any) -> Array:
        if self.discount is None:
            return self.share * self.weight.integrals(edges)
        return np.diff(edges) * self.values(np.asarray(edges)[1:])


def origin(instance: Instance, memory: Memory) -> object:
    """An object that stays the same for as long as a memory's weights do."""
    if integral_form(instance.system):
        return instance.operators
    if memory.part is Part.FORCING:
        return instance
    if memory.row:
        return instance.weights[instance.system.stays[memory.channel].pressures[memory.row - 1]]
    return instance.kernels[memory.channel]


def weights_of(instance: Instance, memory: Memory, made: dict[object, Any]) -> list[Any]:
    """By group, an ``AgeWeight`` or an ``Instantaneous``. ``made`` lets equal ones be one."""
    if not integral_form(instance.system):
        return _of_stay(instance, memory)
    weights = integral_weights(instance, memory.channel)
    if memory.part is Part.INSTANTANEOUS:
        parts = [Instantaneous(weight.instantaneous) for weight in weights]
        return [made.setdefault(part, part) for part in parts]
    if memory.part is Part.FORCING:
        decays = [Headcount(Exponential(rate=weight.decay)) for weight in weights]
        return [made.setdefault(decay, decay) for decay in decays]
    return weights


def _of_stay(instance: Instance, memory: Memory) -> list[AgeWeight]:
    stay = memory.channel
    alike = instance.first_alike(stay)
    weights = {group: instance.sums(stay, group)[memory.row] for group in set(alike)}
    if memory.part is Part.CONVOLUTION:
        return [weights[group] for group in alike]
    start, people = start_of(instance), instance.initial[instance.system.stays[stay].compartment]
    made: dict[object, AgeWeight] = {}
    found = []
    for group, first in enumerate(alike):
        entering = start.entering[stay, group]
        share = (entering or start.heads[stay, group]) / (people[group] or 1.0)
        discount = start.discount[stay, group] if entering else None
        weight = _InitialPeople(weights[first], share, discount)
        found.append(made.setdefault((first, share, discount), weight))
    return found


def numbers_in(instance: Instance, memory: Memory) -> list[Expr]:
    """The expressions that a memory's weights depend on."""
    system = instance.system
    if form := integral_form(system):
        return list(form.numbers)
    stay = system.stays[memory.channel]
    if memory.part is Part.CONVOLUTION:
        return system.numbers_in(memory.channel, stay.pressures[memory.row - 1 : memory.row])
    # The ages of the initial people rest on the hazards at the start, and so on every pressure.
    nodes, own = system.declaration.nodes, system.stays_of[stay.compartment]
    found = [nodes[stay.compartment].history, system.hazard[stay.compartment]]
    found += [node.initial for node in nodes] + [system.stays[s].probability for s in own]
    for index, other in enumerate(system.stays):
        found += system.numbers_in(index, other.pressures)
    return [expr for expr in found if expr is not None]
