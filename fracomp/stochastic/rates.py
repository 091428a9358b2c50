"""The rates of a system, split into those that ignore age and those that a person's age drives.

A flow is linear in the memory terms. With them at 0 it is the part that counts alone decide. The
rest is a sum of routes: a person of age ``a`` in group ``j`` infects group ``i`` at the rate
``receiving[i] × contacts[i, j] × transmitting[j] × ρ(a)``.
"""

from typing import NamedTuple

import attrs
import numpy as np

from fracomp.assembly.inputs import new_registers
from fracomp.assembly.lowering import indices
from fracomp.assembly.program import Program, RateLowering
from fracomp.derivation.binding import Instance
from fracomp.derivation.system import System, Transition
from fracomp.expressions.mixing import Mixing
from fracomp.expressions.tree import ONE, ZERO, Expr, apply, multiply, number, walk
from fracomp.integrators.signals import Signals, tabulate_signals
from fracomp.support.arrays import Array

_RTOL = 1e-9
"""Gives polynomials that follow a function of time to about 1e-12."""
_FINELY_SCANNED = 20_000.0

ROUTE = np.dtype([(name, "i8") for name in ("term", "flow", "layer", "receiving", "transmitting")])


class Rates(NamedTuple):
    """A rate program and its inputs. The arrays of indices hold registers."""

    code: Array
    constants: Array
    """By register, group, and lower and upper end."""
    contacts: Mixing
    layers: Array
    """By layer of contacts, its matrix in each factor of the groups."""
    heads: Array
    """By stay, or -1 if no rate reads it."""
    amounts: Array
    """By flow and then by move, the events per unit time that do not depend on anyone's age."""
    moves: Array
    """By move between groups, its compartment and its matrix."""
    timed: Array
    """For each counted flow that goes by the time alone, its number and its count's register."""
    routes: Array
    shares: Array
    """By stay, its probability."""
    shifting: Array
    """By stay, whether a probability of its compartment varies other than by a schedule."""
    watched: Array
    """The values that depend on the state and must not be negative."""
    signals: Array
    edges: Array
    powers: Array
    """By piece of time, signal, group and power."""
    lowest: Array


class _Route(NamedTuple):
    term: int
    receiving: Expr
    layer: tuple[int, ...] = ()
    transmitting: Expr = ONE


def lower_rates(instance: Instance, end: float) -> Rates:
    system, needs = instance.system, instance.evaluate.parameters.needs
    lowering = RateLowering(instance)
    amounts, routes, moves, layers = [], [], [], system.declaration.layers or ((),)
    timed = []
    for index, flow in enumerate(system.flows):
        lowering.place = flow.place
        if flow.counted and flow.rate is not None and flow.source is not None:
            # A count that reads the people has no timetable, so it is a rate of random events.
            anyone = apply("min", ONE, Expr("count", value=system.compartments[flow.source]))
            by_chance = "state" in needs(flow.rate)
            flow = flow._replace(amount=multiply(flow.rate, anyone) if by_chance else ZERO)
            if not by_chance and not flow.pulses:
                timed.append((index, lowering.lower(flow.rate or ZERO)))
        amounts.append(lowering.lower(_if_anyone(system, flow, _without_terms(flow.amount))))
        for route in _routes(flow.amount) if flow.infectious else ():
            receiving = lowering.lower(_if_anyone(system, flow, route.receiving))
            transmitting = lowering.lower(route.transmitting)
            routes.append((route.term, index, layers.index(route.layer), receiving, transmitting))
    for index, own in enumerate(system.moves):
        for move in own:
            lowering.place, count = move.place, Expr("count", value=move.compartment)
            _, sources, weights = instance.evaluate.contacts[move.matrix].links(instance.width)
            leaving = apply("stack", *map(number, np.bincount(sources, weights, instance.width)))
            amount = apply("unless_empty", count, multiply(leaving, move.rate, count))
            amounts.append(lowering.lower(amount))
            moves.append((index, move.matrix))
    shares = [lowering.lower(stay.probability) for stay in system.stays]
    guards = [guard for guard in system.guards if "state" in needs(guard.value) and not guard.sum]
    watched = [lowering.lower(guard.value) for guard in guards]
    code = indices(lowering.code).reshape(-1, 4)
    read = {*code[:, 2:].ravel().tolist(), *amounts, *shares, *watched}
    read.update(register for route in routes for register in route[3:])
    shifting = {s.compartment for s in system.stays if needs(s.probability) - {"steps"}}
    # What this adds to the code is for the integrators, but it settles the inputs and their checks.
    program = lowering.program()
    signals = _signals(instance, program, end)
    shape = len(program.signals), instance.width
    powers = signals.powers.reshape(*signals.powers.shape[:2], *shape)
    return Rates(
        code,
        np.repeat(new_registers(instance, program)[..., None], 2, axis=-1),
        program.contacts,
        indices(layers),
        indices([r if r in read else -1 for r in lowering.first[: len(shares)]]),
        indices(amounts),
        indices(moves).reshape(-1, 2),
        indices(timed).reshape(-1, 2),
        np.array(routes, dtype=ROUTE),
        indices(shares),
        np.array([stay.compartment in shifting for stay in system.stays]),
        indices(watched),
        program.layout.signals,
        signals.edges,
        np.ascontiguousarray(powers.transpose(0, 2, 3, 1)),
        signals.lowest.reshape(shape).astype(float),
    )


def _signals(instance: Instance, program: Program, end: float) -> Signals:
    """A far end is scanned coarsely, so the early times are scanned first on their own."""
    if end > _FINELY_SCANNED and not program.is_stepwise:
        early = tabulate_signals(instance, program, _FINELY_SCANNED, _RTOL)
        instance = attrs.evolve(instance, breaks=np.union1d(instance.breaks, early.edges[1:]))
    return tabulate_signals(instance, program, end, _RTOL)


def _if_anyone(system: System, flow: Transition, amount: Expr) -> Expr:
    """A rate such as ``beta / (S + I + R)`` need have no value once nobody is subject to it."""
    if flow.source is None or amount == ZERO:
        return amount
    return apply("unless_empty", Expr("count", value=system.compartments[flow.source]), amount)


def _has_terms(expr: Expr) -> bool:
    return any(node.op == "term" for node in walk(expr))


def _without_terms(expr: Expr) -> Expr:
    if not _has_terms(expr):
        return expr
    args = [_without_terms(arg) for arg in expr.args]
    if expr.op == "add":
        args = [arg for arg in args if arg != ZERO]
    if not args or args[-1] == ZERO or (expr.op == "mul" and ZERO in args):
        return ZERO
    return expr._replace(args=tuple(args))


def _routes(expr: Expr) -> list[_Route]:
    if expr.op == "term":
        return [_Route(expr.value, ONE)]
    found = []
    for index, arg in enumerate(expr.args):
        others = expr.args[:index] + expr.args[index + 1 :]
        for route in _routes(arg):
            if expr.op == "contact":
                route = _Route(route.term, ONE, expr.value, route.receiving)
            elif expr.op == "mul":
                route = route._replace(receiving=multiply(route.receiving, *others))
            elif expr.op == "unless_empty":
                route = route._replace(receiving=apply(expr.op, *others, route.receiving))
            found.append(route)
    return found
