"""The weight by age of each of a step's memories."""

from typing import Any

from fracomp.derivation.binding import Instance
from fracomp.derivation.primitives import (
    Forcing,
    LagForcing,
    forcing_numbers,
    integral_origin,
    integral_weights,
    lag_numbers,
    primitives_of,
    start_of,
)
from fracomp.expressions.tree import Expr
from fracomp.integrators.grid.blocks import AgeWeight, Instantaneous, Shift
from fracomp.integrators.grid.code import Memory, Part
from fracomp.kernels import Exponential, Headcount


def origin(instance: Instance, memory: Memory) -> object:
    """An object that stays the same for as long as a memory's weights do."""
    if memory.of_lag:
        return instance.lags[memory.channel]
    if primitives_of(instance).form:
        return integral_origin(instance)
    if memory.part is Part.FORCING:
        return instance
    if memory.row:
        return instance.weights[instance.system.stays[memory.channel].pressures[memory.row - 1]]
    return instance.kernels[memory.channel]


def weights_of(instance: Instance, memory: Memory, made: dict[object, Any]) -> list[Any]:
    """By group, a weight as ``blocks_of`` takes it. ``made`` lets equal ones be one."""
    if memory.of_lag:
        lag = instance.lags[memory.channel]
        if memory.part is Part.FORCING:
            return [LagForcing(lag, group) for group in range(instance.width)]
        return [made.setdefault((Shift, age), Shift(age)) for age in lag.delays.tolist()]
    if not primitives_of(instance).form:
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
        weight = Forcing(weights[first], discount, share)
        found.append(made.setdefault((first, share, discount), weight))
    return found


def numbers_in(instance: Instance, memory: Memory) -> list[Expr]:
    """The expressions that a memory's weights depend on."""
    system = instance.system
    if memory.of_lag:
        lag = instance.lags[memory.channel].expr
        is_forcing = memory.part is Part.FORCING
        return (
            lag_numbers(system, instance.evaluate.parameters, lag) if is_forcing else [lag.args[1]]
        )
    if form := primitives_of(instance).form:
        return list(form.numbers)
    stay = system.stays[memory.channel]
    if memory.part is Part.CONVOLUTION:
        return system.numbers_in(memory.channel, stay.pressures[memory.row - 1 : memory.row])
    return forcing_numbers(system, memory.channel)
