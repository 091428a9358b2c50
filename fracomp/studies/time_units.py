"""The same model, with time counted in another unit.

If one old unit is ``c`` new ones, every time, age and time scale is multiplied by ``c``, and
every rate, birth rate and past growth rate becomes ``x(t / c) / c``. It is the evaluated values
that are converted, so nobody has to say which parameter has which unit. A rate that was raised to
the order of an ad hoc equation is divided by ``c`` to that order. Any parameter may be a rate, a
time or neither, so whole powers of time can be made up, and only the fractional part tells.
"""

import itertools
from typing import Any

import attrs
import numpy as np

from fracomp.declaration.evaluation import Evaluator
from fracomp.declaration.schema import Declaration, Edge, Node
from fracomp.declaration.values import as_expression
from fracomp.derivation.binding import Instance, bind, checklist
from fracomp.derivation.derive import derive
from fracomp.derivation.system import Transition
from fracomp.expressions.tree import ONE, TIME, Expr, add, apply, multiply, number
from fracomp.kernels import Headcount, Kernel, Outflow, Weight
from fracomp.kernels.base import sorted_breaks
from fracomp.support.arrays import Array

_ALIKE = ("add", "neg", "abs", "min", "max", "total")
"""Operations whose arguments all have the unit of the result."""
_MOST_POWERS = 1000


def restated(instance: Instance, factor: float) -> Instance:
    """``instance`` derived afresh, in a unit of which ``factor`` make one of its own."""
    convert = _Conversion(instance, factor)
    declaration = convert.declaration()
    definitions = {k: convert.value(v) for k, v in instance.evaluate.parameters.definitions.items()}
    if declaration.ad_hoc is not None:
        name = declaration.ad_hoc.time_scale
        definitions[name] = convert.duration(definitions[name])
    parameters = instance.evaluate.parameters.redefined(definitions)
    system, evaluate = derive(declaration), Evaluator(parameters, instance.evaluate.contacts)
    other = bind(system, evaluate, checklist(system, evaluate))
    operators = np.vectorize(lambda one: one.in_time_unit(factor), [object])(instance.operators)
    return _with_stretched_ages(attrs.evolve(other, operators=operators), factor)


@attrs.frozen
class _Conversion:
    """Rewrites each part of a declaration in the new unit of time."""

    instance: Instance
    factor: float

    def value(self, expr: Expr) -> Expr:
        """Return an expression of the new time that has the old value at each moment."""
        ad_hoc = self.instance.system.declaration.ad_hoc
        parameters = self.instance.evaluate.parameters
        if ad_hoc is not None and expr == Expr("parameter", value=ad_hoc.time_scale):
            # That parameter is converted, and whatever else uses it must not be converted twice.
            return parameters.definitions[expr.value]
        if expr == TIME:
            return multiply(TIME, number(1 / self.factor))
        if expr.op == "term" and self.instance.system.terms[expr.value].profile is None:
            return multiply(expr, number(self.factor))  # A clock's flow is per unit of time.
        if expr.op == "function":
            return as_expression(lambda t: expr.value.function(t / self.factor), parameters.scope)
        args = [self.value(arg) for arg in expr.args]
        if expr.op == "schedule":
            args[::2] = map(self.duration, args[::2])
        elif expr.op == "lag":
            args[1] = self.duration(args[1])
        return expr._replace(args=tuple(args))

    def duration(self, expr: Expr) -> Expr:
        return multiply(expr, number(self.factor))

    def rate(self, expr: Expr, flow: Transition | None = None) -> Expr:
        scale, power = number(1 / self.factor), time_power(self.instance, flow) if flow else ONE
        return multiply(self.value(expr), scale if power == ONE else apply("pow", scale, power))

    def declaration(self) -> Declaration:
        system = self.instance.system
        old = system.declaration
        births = {flow.target: flow for flow in system.flows if flow.source is None}
        deaths = {flow.source: flow for flow in system.flows if flow.target is None}
        return old._replace(
            nodes=tuple(
                self.node(n, births.get(i), deaths.get(i)) for i, n in enumerate(old.nodes)
            ),
            edges=tuple(map(self.edge, old.edges, system.flows)),
            scales=tuple(map(self.value, old.scales)),
            moves=tuple(move._replace(rate=self.rate(move.rate)) for move in old.moves),
            size=None if old.size is None else self.value(old.size),
        )

    def node(self, node: Node, birth: Transition | None, death: Transition | None) -> Node:
        return node._replace(
            initial=self.value(node.initial),
            birth=self.rate(node.birth, birth),
            death=self.rate(node.death, death),
            pulses=tuple((self.duration(time), amount) for time, amount in node.pulses),
            history=None if node.history is None else self.rate(node.history),
            past=None if node.past is None else self.value(node.past),
        )

    def edge(self, edge: Edge, flow: Transition) -> Edge:
        if edge.count is not None:
            pulses = tuple((self.duration(time), amount) for time, amount in edge.pulses)
            return edge._replace(count=self.rate(edge.count), pulses=pulses)
        if flow.rate is None:
            share = edge.probability
            return edge._replace(probability=None if share is None else self.value(share))
        # The rate carries the whole unit of a hazard, so an infectivity keeps its values.
        sources = tuple(s._replace(factor=self.value(s.factor)) for s in edge.infectivity)
        return edge._replace(rate=self.rate(flow.rate, flow), infectivity=sources, kernel=None)


def _with_stretched_ages(instance: Instance, factor: float) -> Instance:
    """The instance with every kernel and weight read at ``age / factor``."""
    # Groups that shared one object must go on sharing, or each would get tables of its own.
    kernels = {
        id(kernel): None if kernel is None else _Stretched(kernel, factor)
        for row in instance.kernels
        for kernel in row
    }

    def stretch(weight: Weight) -> Weight:
        kernel = kernels[id(weight.kernel)]
        if isinstance(weight, Outflow):
            return Outflow(kernel)
        return _StretchedWeight(kernel, weight, factor)

    weights = {id(weight): stretch(weight) for row in instance.weights for weight in row}
    return attrs.evolve(
        instance,
        kernels=tuple([kernels[id(kernel)] for kernel in row] for row in instance.kernels),
        weights=tuple([weights[id(weight)] for weight in row] for row in instance.weights),
    )


def _stretched_modes(
    weight: Weight, factor: float, horizon: float, tolerance: float
) -> tuple[Array, Array] | None:
    modes = weight.modes(horizon / factor, tolerance)
    return None if modes is None else (modes[0] / factor, modes[1])


@attrs.frozen(eq=False)
class _Stretched(Kernel):
    """The survival ``φ(age / factor)``."""

    kernel: Kernel
    factor: float

    def survival(self, age: Any) -> Array:
        return self.kernel.survival(age / self.factor)

    def density(self, age: Any) -> Array:
        return self.kernel.density(age / self.factor) / self.factor

    def laplace(self, s: Any) -> Array:
        return self.factor * self.kernel.laplace(self.factor * s)

    def breaks(self) -> Array:
        return self.factor * sorted_breaks(self.kernel)

    def modes(self, horizon: float, tolerance: float) -> tuple[Array, Array] | None:
        return _stretched_modes(Headcount(self.kernel), self.factor, horizon, tolerance)


@attrs.frozen(eq=False)
class _StretchedWeight(Weight):
    """The weight ``g(age / factor)``."""

    weight: Weight
    factor: float

    def values(self, age: Any) -> Array:
        return self.weight.values(np.asarray(age) / self.factor)

    def modes(self, horizon: float, tolerance: float) -> tuple[Array, Array] | None:
        return _stretched_modes(self.weight, self.factor, horizon, tolerance)

    def _laplace(self, s: Array) -> Array:
        # Real and imaginary parts apart, as a complex product would turn inf into nan.
        transform = self.weight.laplace(self.factor * s)
        return self.factor * transform.real + 1j * (self.factor * transform.imag)


def time_power(instance: Instance, flow: Transition) -> Expr:
    """The power of 1/time in a flow's rate: 1, or an order that the rate was raised to."""
    system = instance.system
    if system.declaration.ad_hoc is None or flow.rate is None:
        return ONE
    rate = flow.rate
    for edge in system.declaration.edges:
        if edge.place == flow.place and edge.infectivity:
            rate = multiply(rate, add(source.factor for source in edge.infectivity))
    found = [_Powers(instance, group).of(rate) for group in range(instance.width)]
    candidates = [system.orders[end] for end in (flow.source, flow.target) if end is not None]
    if name := system.declaration.ad_hoc.fields.get("fractal"):
        candidates += [add([order, Expr("parameter", value=name)], [ONE]) for order in candidates]
    for candidate in candidates:
        by_group = zip(found, instance.evaluate.by_group(candidate), strict=True)
        if all(powers is None or _fraction(-order) in powers for powers, order in by_group):
            return candidate
    return ONE


def _fraction(power: float) -> float:
    return round(power % 1, 9) % 1


class _Powers:
    """Finds the fractional powers of time that an expression may have, in one group."""

    def __init__(self, instance: Instance, group: int) -> None:
        self.evaluate, self.group = instance.evaluate, group
        self.parameters = instance.evaluate.parameters
        self.people = set(
            self.parameters.reached(n.initial for n in instance.system.declaration.nodes)
        )
        self.known: dict[str, set[float] | None] = {}

    def constant(self, expr: Expr) -> float:
        return np.nan if self.parameters.needs(expr) else self.evaluate.by_group(expr)[self.group]

    def of(self, expr: Expr) -> set[float] | None:
        """The fractional powers of time that ``expr`` may have; None for 0, which has any."""
        if self.constant(expr) == 0:
            return None
        match expr.op:
            case "parameter":
                if expr.value not in self.known:
                    self.known[expr.value] = self.of(self.parameters.definitions[expr.value])
                return self.known[expr.value]
            case "lag":
                return self.of(expr.args[0])
            case "stack":
                return self.of(expr.args[self.group])
            case "unless_empty":
                return self.of(expr.args[1])
            case "pow":
                return self.raised(expr.args[0], self.constant(expr.args[1]))
            case "sqrt" | "inv":
                return self.raised(expr.args[0], 0.5 if expr.op == "sqrt" else -1)
            case "mul":
                product = {0.0}
                for powers in map(self.of, expr.args):
                    if powers is None:
                        return None
                    pairs = itertools.islice(itertools.product(product, powers), _MOST_POWERS)
                    product = {_fraction(a + b) for a, b in pairs}
                return product
        parts = expr.args[1::2] if expr.op == "schedule" else expr.args if expr.op in _ALIKE else ()
        alike = [powers for powers in map(self.of, parts) if powers is not None]
        return set.intersection(*alike) if alike else {0.0}

    def raised(self, base: Expr, exponent: float) -> set[float]:
        leaves = (node for node in self.parameters.reached([base]) if not node.args)
        if np.isnan(exponent) or all(n.op == "count" or n in self.people for n in leaves):
            return {0.0}  # A number of people has no time in it.
        powers = self.of(base) or {0.0}
        return {_fraction((power + whole) * exponent) for power in powers for whole in (-1, 0, 1)}
