"""A derived system with numbers in it. Binding is where every value is checked."""

from collections import defaultdict
from collections.abc import Callable, Iterable
from functools import partial
from typing import Any, NamedTuple, TypeVar

import attrs
import numpy as np

from fracomp.declaration.evaluation import Evaluator
from fracomp.declaration.hazards import AgeExpression
from fracomp.derivation.flows import check_no_bursts, outflows_read, terms_in
from fracomp.derivation.guards import check_guard, in_group
from fracomp.derivation.lags import Lag, bind_lag, first_value, lags_in
from fracomp.derivation.system import Guard, System, Term
from fracomp.expressions.tree import Expr, apply
from fracomp.kernels import (
    AgeFunction,
    Headcount,
    Kernel,
    Outflow,
    Pressure,
    Weight,
    check_kernel,
    expressions,
    in_stay,
    resolve,
)
from fracomp.operators import ORDINARY, Operator, check_symbol, each
from fracomp.support.arrays import Array
from fracomp.support.calendar import Calendar
from fracomp.support.errors import ModelError, located

T = TypeVar("T")
_SEEDED = 0.05
"""Shares may miss a total of 1 by this much, as papers often add the first cases to S = 1."""


class Pulse(NamedTuple):
    time: float
    flow: int
    amounts: Array


@attrs.frozen(eq=False)
class Instance:
    """Each list has an entry for each group; groups that agree share one object."""

    system: System
    evaluate: Evaluator
    initial: Array
    """By compartment and group."""
    kernels: tuple[list[Kernel | None], ...]
    """By stay."""
    weights: tuple[list[Weight], ...]
    """By term."""
    operators: Array
    """The ``Operator`` by compartment and group, with numbers; empty for a constructive model."""
    pulses: tuple[Pulse, ...]
    """In order of time. At one time, births come first and then the counts, in order of edge."""
    breaks: Array
    """The sorted times after 0 at which a schedule changes."""
    lags: tuple[Lag, ...]
    numbers: Array | None = None
    """The named numbers by slot and group, where an assembly has them already."""

    @property
    def width(self) -> int:
        """The length of the group axis."""
        return self.evaluate.width

    @property
    def events(self) -> Array:
        """The times of the breaks, and then those of the pulses."""
        return np.append(self.breaks, [pulse.time for pulse in self.pulses])

    @property
    def calendar(self) -> Calendar:
        return self.evaluate.parameters.calendar

    @property
    def contents(self) -> str:
        """The word for what the compartments hold. With no infection it may be a drug."""
        word = self.system.contents
        in_shares = abs(self.initial.sum() - 1) <= _SEEDED and (self.initial % 1).any()
        return "share" if word == "people" and in_shares else word

    def sums(self, stay: int, group: int) -> list[Weight]:
        """The weights of a stay's head count and then of its pressures."""
        pressures = (self.weights[term][group] for term in self.system.stays[stay].pressures)
        return [Headcount(self.kernels[stay][group]), *pressures]

    def first_alike(self, stay: int) -> list[int]:
        """For each group, the first one that has the same weights in this stay."""
        first: dict[tuple[int, ...], int] = {}
        by_group = zip(*(self.weights[term] for term in self.system.stays[stay].terms), strict=True)
        return [first.setdefault(tuple(map(id, own)), g) for g, own in enumerate(by_group)]

    @property
    def orders(self) -> Array:
        """The orders of the ``operators``."""
        return each(self.operators, lambda operator: operator.alpha)

    def at_start(self, **leaves: Any) -> Evaluator:
        """At time 0, with the initial people. Memory terms are 0 unless they are given."""
        counts = dict(zip(self.system.compartments, self.initial, strict=True))
        own = {"time": np.float64(0), "count": counts, "lag": partial(first_value, self.system)}
        return self.evaluate.at(**own | {"term": defaultdict(float)} | leaves)


class Checklist(NamedTuple):
    """What binding needs to know of a system's parameters, whatever their numbers."""

    constant: tuple[Guard, ...]
    timed: tuple[Guard, ...]
    stateful: tuple[Guard, ...]
    schedules: tuple[Expr, ...]
    lags: tuple[Expr, ...]


def checklist(system: System, evaluate: Evaluator) -> Checklist:
    parameters = evaluate.parameters
    kinds: tuple[list[Guard], ...] = [], [], []
    for guard in system.guards:
        needs = parameters.needs(guard.value)
        kinds[2 if "state" in needs else 1 if needs else 0].append(guard)
    for name, order in zip(system.compartments, system.orders, strict=False):
        if parameters.needs(order):
            raise ModelError(f"The order of {name!r} varies.", "Give it a constant value.")
    nodes = parameters.reached(guard.value for guard in (*kinds[1], *kinds[2]))
    schedules = tuple(dict.fromkeys(node for node in nodes if node.op == "schedule"))
    lags = lags_in(system, parameters) if kinds[2] else ()
    lengths = (Guard(lag.args[1], "A lag", "length") for lag in lags)
    return Checklist((*kinds[0], *lengths), tuple(kinds[1]), tuple(kinds[2]), schedules, lags)


def bind(system: System, evaluate: Evaluator, checks: Checklist) -> Instance:
    declaration = system.declaration
    initial = np.empty((len(system.compartments), evaluate.width))
    for index, node in enumerate(declaration.nodes):
        size = apply("abs", node.initial) if declaration.signed else node.initial
        check_guard(Guard(size, node.place, "initial count"), evaluate)
        initial[index] = evaluate(node.initial)
    clocks = {stay.flow for stay in system.stays}
    for index, edge in enumerate(declaration.edges):
        if edge.kernel is not None and index not in clocks:
            bind_kernels(system, evaluate, edge.kernel, edge.place)
    kernels = tuple(
        bind_kernels(system, evaluate, stay.kernel, stay.place) for stay in system.stays
    )
    check_no_bursts(system, kernels, outflows_read(system, evaluate.parameters))
    instance = Instance(
        system,
        evaluate,
        np.maximum(initial, system.lowest),
        kernels,
        tuple(bind_weights(system, evaluate, term, kernels[term.stay]) for term in system.terms),
        bind_operators(system, evaluate, initial),
        bind_pulses(system, evaluate),
        bind_breaks(checks.schedules, evaluate),
        tuple(bind_lag(system, evaluate, lag) for lag in checks.lags),
    )
    for guard in checks.constant:
        check_guard(guard, evaluate)
    check_varying_guards(instance, checks)
    return instance


def check_varying_guards(instance: Instance, checks: Checklist) -> None:
    """Check the values that change with time or state, as far as they are known at the start."""
    evaluate = instance.evaluate
    for guard in checks.timed:
        # A schedule's levels are all known now. Anything else is checked as the run reaches it.
        steps_only = "time" not in evaluate.parameters.needs(guard.value)
        times = np.append(0.0, instance.breaks if steps_only else [])[:, None]
        _check_unless_a_pole(instance, guard, evaluate.at(time=times), times)
    reads_flows = instance.system.declaration.reads_flows
    for guard in checks.stateful:
        if reads_flows and terms_in([guard.value], evaluate.parameters):
            continue  # A memory term may be infinite at time 0. The run checks this value.
        _check_unless_a_pole(instance, guard, instance.at_start(), 0.0)


def _check_unless_a_pole(instance: Instance, guard: Guard, evaluate: Evaluator, times: Any) -> None:
    try:
        check_guard(guard, evaluate, times)
    except ModelError:
        if not _has_pole_at_start(instance, guard):
            raise


def _has_pole_at_start(instance: Instance, guard: Guard) -> bool:
    """Whether a value is infinite at time 0 alone, and has an integral, as ``t^-0.9`` does."""
    if guard.sum or "time" not in instance.evaluate.parameters.needs(guard.value):
        return False
    with located(f"{guard.place}, {guard.what}"):
        if not np.any(instance.at_start()(guard.value) == np.inf):
            return False
        near, nearer = (
            t * instance.at_start(time=np.float64(t))(guard.value) for t in (1e-40, 1e-80)
        )
    return bool(np.all((nearer >= 0) & (nearer <= near / 2) & (near < np.inf)))


def _for_each_group(
    evaluate: Evaluator, place: str, keys: Iterable[Any], make: Callable[[int], T]
) -> list[T]:
    """Call ``make(group)`` once for each distinct key."""
    made: dict[Any, T] = {}
    result = []
    for group, key in enumerate(keys):
        if key not in made:
            with located(place + in_group(evaluate, group)):
                made[key] = make(group)
        result.append(made[key])
    return result


def _field_values(system: System, evaluate: Evaluator, holder: Any) -> list[dict[str, float]]:
    fields = system.declaration.fields
    columns = {text: evaluate.by_group(fields[text]).tolist() for text in expressions(holder)}
    return [{text: column[g] for text, column in columns.items()} for g in range(evaluate.width)]


def bind_kernels(
    system: System, evaluate: Evaluator, kernel: Kernel | None, place: str
) -> list[Kernel | None]:
    if kernel is None:
        return [None] * evaluate.width
    values = _field_values(system, evaluate, kernel)

    def make(group: int) -> Kernel | None:
        resolved = resolve(kernel, values[group].__getitem__)
        check_kernel(resolved)
        return resolved

    return _for_each_group(evaluate, place, (tuple(v.values()) for v in values), make)


def bind_weights(
    system: System, evaluate: Evaluator, term: Term, kernels: list[Kernel | None]
) -> list[Weight]:
    weights = _weights(system, evaluate, term, kernels)
    moves = system.moves[system.stays[term.stay].compartment]
    if moves and len(set(own := list(map(id, weights)))) > 1:
        for move in moves:
            targets, sources, _ = evaluate.contacts[move.matrix].links(evaluate.width)
            if (differs := np.take(own, targets) != np.take(own, sources)).any():
                link = differs.argmax()
                a, b = (evaluate.parameters.groups.labels[g[link]] for g in (sources, targets))
                what = "kernel" if term.profile is None else "infectivity by age"
                raise ModelError(
                    f"{term.place}: the {what} differs between the groups {a!r} and {b!r}, which "
                    "a move joins. People keep their time in the stay as they move, so both "
                    "groups must share it.",
                    f"Give them the same {what}, or give the moves by compartment and leave out "
                    f"{move.compartment!r}. Rates and probabilities may differ.",
                )
    return weights


def _weights(
    system: System, evaluate: Evaluator, term: Term, kernels: list[Kernel | None]
) -> list[Weight]:
    profile = term.profile
    if profile is None:
        return _for_each_group(
            evaluate, term.place, map(id, kernels), lambda group: Outflow(kernels[group])
        )
    if isinstance(profile, Expr):
        stacks = (node for node in evaluate.parameters.reached([profile]) if node.op == "stack")
        entries = [evaluate.by_group(stack).tolist() for stack in stacks]
        return _for_each_group(
            evaluate,
            term.place,
            zip(map(id, kernels), *entries, strict=True),
            lambda g: Pressure(kernels[g], AgeFunction(AgeExpression(profile, evaluate, g))),
        )
    values = _field_values(system, evaluate, profile)

    def pressure(group: int) -> Weight:
        resolved = resolve(profile, values[group].__getitem__)
        return Pressure(kernels[group], in_stay(resolved, kernels[group]))

    keys = ((id(kernel), *v.values()) for kernel, v in zip(kernels, values, strict=True))
    return _for_each_group(evaluate, term.place, keys, pressure)


def bind_operators(system: System, evaluate: Evaluator, initial: Array) -> Array:
    orders = np.array([evaluate.by_group(order) for order in system.orders])
    ad_hoc = system.declaration.ad_hoc
    if ad_hoc is None:
        return np.full((len(orders), evaluate.width), ORDINARY, object)
    if not (valid := (orders > 0) & (orders <= 1)).all():
        compartment, group = np.argwhere(~valid)[0]
        raise ModelError(
            f"Node {system.compartments[compartment]!r}: the order {ad_hoc.order} is "
            f"{orders[compartment, group]:g}{in_group(evaluate, group)}.",
            "It must lie in (0, 1].",
        )
    scaled = [f for f in system.flows if f.source is None or f.infectious]
    if ad_hoc.units == "power" and scaled and not initial.any():
        raise ModelError(
            f"{scaled[0].place}: units='power' scales it by the initial total, which is 0.",
            "Give the model initial people, or use other units.",
        )
    scale = Expr("parameter", value=ad_hoc.time_scale)
    value = np.nan if evaluate.parameters.needs(scale) else evaluate(scale)
    if not np.all((value > 0) & (value < np.inf)):
        raise ModelError(
            f"{ad_hoc.time_scale} is {evaluate.parameters.given[ad_hoc.time_scale]!r}.",
            "It must be a positive constant.",
        )
    columns = [_operator_field(evaluate, name) for name in ad_hoc.fields.values()]
    if "fractal" in ad_hoc.fields and np.ptp(_operator_field(evaluate, ad_hoc.fields["fractal"])):
        raise ModelError(f"{ad_hoc.fields['fractal']} differs by group.", "Give it one value.")
    made: dict[tuple[float, ...], Operator] = {}
    operators = np.empty(orders.shape, object)
    for (compartment, group), order in np.ndenumerate(orders):
        key = (float(order), *(column[group] for column in columns))
        if key not in made:
            values = dict(zip(("alpha", *ad_hoc.fields), key, strict=True))
            made[key] = attrs.evolve(ad_hoc.operator, **values)
            check_symbol(made[key])
        operators[compartment, group] = made[key]
    return operators


def _operator_field(evaluate: Evaluator, name: str) -> list[float]:
    if not evaluate.parameters.is_constant(name):
        raise ModelError(f"The operator's {name} varies.", "Give it a constant value.")
    return evaluate.by_group(Expr("parameter", value=name)).tolist()


def bind_pulses(system: System, evaluate: Evaluator) -> tuple[Pulse, ...]:
    pulses = []
    for index, flow in enumerate(system.flows):
        for when, amount in flow.pulses:
            times = check_guard(Guard(when, flow.place, "time of a pulse"), evaluate)
            amounts = check_guard(Guard(amount, flow.place, "amount of a pulse"), evaluate)
            for time in np.unique(times):
                pulses.append(
                    Pulse(time, index, np.full(evaluate.width, amounts * (times == time)))
                )
    return tuple(sorted(pulses, key=lambda pulse: (pulse.time, system.flows[pulse.flow].counted)))


def bind_breaks(schedules: tuple[Expr, ...], evaluate: Evaluator) -> Array:
    if not schedules:
        return np.empty(0)
    found = []
    for schedule in schedules:
        times = np.sort(evaluate.table(schedule.args[::2]), axis=0)
        owners = (n for n, e in evaluate.parameters.definitions.items() if e == schedule)
        place = f"The Schedule of {owner!r}" if (owner := next(owners, None)) else "A Schedule"
        if np.isnan(times).any():
            raise ModelError(f"{place} has a time that is nan.", "Give a number.")
        if (times[0] > 0).any():
            raise ModelError(
                f"{place} starts at t = {times[0].max():g}.", "Add a level for time 0."
            )
        found.append(times[times > 0])
    return np.unique(np.concatenate(found))
