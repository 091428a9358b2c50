"""A model from right-hand sides: the graph is recovered by matching their terms."""

import numbers
import zlib
from collections import defaultdict
from collections.abc import Iterable, Iterator, Mapping
from contextlib import suppress
from enum import Enum, auto
from fractions import Fraction
from typing import Any

import networkx as nx
import numpy as np

from fracomp.declaration.evaluation import Evaluator
from fracomp.declaration.graph import compartments_of
from fracomp.declaration.parameters import Parameters
from fracomp.declaration.values import as_expression
from fracomp.expressions.expansion import (
    Expansion,
    Monomial,
    Polynomial,
    common_factor,
    negated,
    product,
    times,
    total,
)
from fracomp.expressions.parser import parse
from fracomp.expressions.tree import Expr, without_cancellation
from fracomp.model.model import Model
from fracomp.support.calendar import Calendar
from fracomp.support.errors import LimitError, ModelError, located, suggestion

_SAMPLES = 1000
_MOST_NODES = 100_000


def from_equations(
    equations: Mapping[str, Any],
    initial: Mapping[str, Any] | None = None,
    parameters: Mapping[str, Any] | None = None,
    infected: Iterable[str] = (),
    *,
    signed: bool = False,
    past: Mapping[str, Any] | None = None,
) -> Model:
    """Build a model from ordinary differential equations, as a paper prints them.

    The right-hand sides are multiplied out. A term that leaves one equation and enters another is
    an edge. One that enters ``infected`` in proportion to an infected compartment is an infection.
    The rest are births and deaths. The order of the equations has no bearing on any of this.

    If several compartments gain the same term, one receives the people and the others count them
    as births. An infected compartment is preferred, then one that affects the source, and then one
    that any equation uses. Among equals the larger gain wins, and then the name that sorts last.

    Args:
        equations: The right-hand side of each compartment's equation, as an expression.
        initial: Values at time 0, by compartment. The default is 0.
        parameters: Values by name, as in ``Model``. One that uses compartments, such as a force of
            infection, is written into the equations, unless it is a total such as ``S + I + R``.
        infected: The compartments that carry the infection, the latent ones included.
        signed: Let states and rates be negative. This is set for you if the equations show that
            they are no flow of people. Such a model has no individuals to simulate.
        past: By compartment, the expression of ``t`` that a term such as ``I(t - tau)`` reads
            before time 0. The default is the initial value.

    Returns:
        A model whose ``graph`` can be drawn, or given kernels. The graph is a ``MultiDiGraph`` only
        if a pair of compartments has both an infection and another flow.
    """
    arguments = dict(equations=equations, initial=initial, parameters=parameters, past=past)
    for name, given in arguments.items():
        if not hasattr(given, "keys") and (given is not None or name == "equations"):
            raise ModelError(f"{name}={given!r:.80} is no dict.", "Give a value for each name.")
    if not len(equations):
        raise ModelError("There are no equations.", "Write {'x': '-k * x'}.")
    graph = nx.MultiDiGraph()
    graph.add_nodes_from(equations.keys())
    names = compartments_of(graph)
    infected = [infected] if isinstance(infected, str) else list(infected or ())
    starts = {} if initial is None else dict(initial)
    pasts = {} if past is None else dict(past)
    for place, listed in (("initial", starts), ("infected", infected), ("past", pasts)):
        if unknown := [name for name in listed if name not in names]:
            name = unknown[0]
            raise ModelError(
                f"{place} names {name!r}, which has no equation.", suggestion(name, names)
            )
    nx.set_node_attributes(graph, starts, "initial")
    nx.set_node_attributes(graph, pasts, "past")
    if infected:
        graph.graph["infected"] = tuple(infected)
    calendar = Calendar(provisional="Dates have no bearing on the graph.")
    values = Parameters({} if parameters is None else dict(parameters), names, calendar=calendar)
    if both := values.given.keys() & set(names):
        name = min(both)
        raise ModelError(f"{name!r} has an equation and is a parameter too.", "Rename one of them.")
    recovery = _Recovery(values, sorted(names), infected)
    for name in recovery.names:
        text = equations[name]
        with located(f"The equation of {name!r}"):
            if not isinstance(text, str | numbers.Real):
                raise ModelError(
                    f"{text!r:.80} is no expression.",
                    "Give text. A Schedule or a function of t goes among the parameters.",
                )
            recovery.read(name, as_expression(text, values.scope))
    recovery.match()
    recovery.write(graph)
    if reason := recovery.why_no_flow(graph) or (signed and "signed=True was given"):
        graph.graph["signed"] = reason
    simple = nx.DiGraph(graph)
    kept = {name: value for name, value in values.given.items() if name not in recovery.inlined}
    return Model(simple if simple.size() == graph.size() else graph, kept)


class _Claim(Enum):
    """Which of several equations that gain one term gets the people, from first to last.

    The others only count them, as a running total of cases does.
    """

    INFECTED = auto()
    FEEDS_BACK = auto()
    """Its compartment has a bearing on the one that loses the term."""
    USED = auto()
    """Its compartment is in some equation, if only its own."""
    UNUSED = auto()


class _Recovery:
    """Terms are sorted by their *state*: the factors that use compartments.

    The other factors make up the coefficient. A loss that is in proportion to its own compartment
    goes into a pool, from which the gains of other equations with the same state are drawn.
    """

    def __init__(self, parameters: Parameters, names: list[str], infected: list[str]) -> None:
        self.parameters, self.infected = parameters, infected
        self.algebra, self.evaluate = Expansion(), Evaluator(parameters)
        self.names, self.nodes_read = names, 0
        self.inlined = {
            name
            for name, definition in parameters.definitions.items()
            if "state" in parameters.needs(definition) and not self.is_total(definition)
        }
        self.influences = nx.empty_graph(names, nx.DiGraph)
        """An edge from each compartment to those whose equations use it."""
        self.gains: list[tuple[str, Monomial, Polynomial]] = []
        self.pools: defaultdict[tuple[str, Monomial], Polynomial] = defaultdict(dict)
        self.debts: list[tuple[str, Monomial, Polynomial]] = []
        """Losses from a compartment that may have nobody to lose."""
        self.rates: defaultdict[tuple[str, str], list[Polynomial]] = defaultdict(list)
        self.infections: dict[tuple[str, str], defaultdict[str, list[Polynomial]]] = {}

    def is_total(self, definition: Expr) -> bool:
        """Whether it is a sum such as ``N``. Left whole, ``mu * N`` is a birth, and no edge."""
        counts = definition.op == "add" and all(arg.op == "count" for arg in definition.args)
        sick = {arg.value in self.infected for arg in definition.args} if counts else set()
        return counts and (len(sick) == 2 or not self.infected)

    def inline(self, expr: Expr) -> Expr:
        self.nodes_read += 1
        if self.nodes_read > _MOST_NODES:
            raise LimitError(
                f"The parameters that use compartments cannot be written into it in "
                f"{_MOST_NODES:,} parts.",
                "Keep them short.",
            )
        if expr.op == "schedule":
            raise ModelError(
                "The parameters that use compartments cannot be written into it.",
                "Keep compartments out of any Schedule.",
            )
        if expr.op == "parameter" and expr.value in self.inlined:
            return self.inline(self.parameters.definitions[expr.value])
        return expr._replace(args=tuple(map(self.inline, expr.args)))

    def keeps_whole(self, bracket: Expr) -> bool:
        """Whether a bracket such as ``1 - p`` or ``1 - exp(-k I)`` has parts that are no flows."""
        needs = self.parameters.needs(bracket)
        if "state" not in needs:
            return bool(needs) or any(arg.op == "neg" for arg in bracket.args)
        exact = without_cancellation(bracket)
        power = exact.args[0] if exact.op == "neg" else exact
        if power.op == "powm1":  # In 1 - (N/K)^theta the parts are births and deaths.
            return "state" in self.parameters.needs(power.args[1])
        return exact is not bracket

    def value(self, coefficient: Polynomial) -> float:
        """A constant's value. What varies in time is taken to have the sign it is written with."""
        result = 0.0
        for monomial, number in coefficient.items():
            factors = [(self.algebra.factors[index], power) for index, power in monomial]
            with np.errstate(all="ignore"):
                result += float(number) * np.prod(
                    [
                        self.evaluate(f) ** power
                        for f, power in factors
                        if not self.parameters.needs(f)
                    ]
                )
        return result

    def is_loss(self, coefficient: Polynomial) -> bool:
        return (self.value(coefficient) or next(iter(coefficient.values()))) < 0

    def counts(self, state: Monomial) -> dict[str, Monomial]:
        """The compartments that ``state`` is in proportion to, each with the other factors."""
        factors = ((index, self.algebra.factors[index]) for index, power in state if power > 0)
        found = {f.value: times(state, ((i, 1),), -1) for i, f in factors if f.op == "count"}
        return dict(sorted(found.items()))

    def terms(self, name: str, right: Expr) -> list[tuple[Monomial, Fraction]]:
        """The terms, of which those that differ only in their number are added up.

        But ``0.3 I (1 - I) - 0.1 I`` keeps its infections and its recoveries apart.
        """
        own = self.algebra.factor(Expr("count", value=name))
        square, whole = times(own, own)[0], self.algebra.expand(right, self.keeps_whole)
        if name not in self.infected or not any(square in term for term in whole):
            return list(whole.items())
        for part in right.args if right.op == "add" else ():
            gains, losses = self.by_sign(part)
            if gains and any(square in term for term in losses):
                rest = total([whole, negated(gains), negated(losses)])
                return [*gains.items(), *losses.items(), *rest.items()]
        return [term for terms in self.by_sign(right) for term in terms.items()]

    def by_sign(self, expr: Expr) -> tuple[Polynomial, Polynomial]:
        """The positive and the negative terms, before they cancel."""
        if expr.op == "add" and not self.keeps_whole(expr):
            gains, losses = zip(*map(self.by_sign, expr.args), strict=True)
            return total(gains), total(losses)
        if expr.op == "mul" and len(expr.args) > 1:
            first, rest = (
                self.by_sign(expr.args[0]),
                self.by_sign(expr._replace(args=expr.args[1:])),
            )
            return total(map(product, first, rest)), total(map(product, first, rest[::-1]))
        if expr.op == "mul":
            return self.by_sign(expr.args[0])
        terms = self.algebra.expand(expr, self.keeps_whole)
        positive = {term: number for term, number in terms.items() if number > 0}
        return positive, total([terms, negated(positive)])

    def read(self, name: str, right: Expr) -> None:
        self.nodes_read = 0
        used = (node.value for node in self.parameters.reached([right]) if node.op == "count")
        self.influences.add_edges_from((other, name) for other in used)
        by_state: defaultdict[Monomial, list[Polynomial]] = defaultdict(list)
        for term, number in self.terms(name, self.inline(right)):
            needs = (self.parameters.needs(self.algebra.factors[index]) for index, _ in term)
            state = tuple(pair for pair, own in zip(term, needs, strict=True) if "state" in own)
            by_state[state].append({times(term, state, -1): number})
        for state, terms in by_state.items():
            # r X - d X is a birth and a death, but b S I - u b S I is one infection.
            if list(self.counts(state)) != [name] and len(set(map(self.is_loss, terms))) > 1:
                terms = [total(terms)]
            for coefficient in terms:
                if not self.is_loss(coefficient):
                    self.gains.append((name, state, coefficient))
                elif name in self.counts(state):
                    self.draw(name, state, coefficient)
                else:
                    self.debts.append((name, state, coefficient))

    def draw(self, source: str, state: Monomial, coefficient: Polynomial) -> None:
        """Add a loss to the source's pool, or take a gain out of it."""
        pool = self.pools[source, state]
        self.pools[source, state] = total([pool, negated(self.algebra.opened(coefficient))])

    def match(self) -> None:
        """Turn gains into edges: by their ``claim``, and first those that take a whole pool.

        Drawing ``(1 - p) k`` from ``k`` leaves ``p k``, which another gain may then take.
        """
        waiting = sorted(self.gains, key=lambda gain: (self.value(gain[2]), gain[0]), reverse=True)
        claims = [self.claim(target, state) for target, state, _ in waiting]
        self.gains = []
        for claim in _Claim:
            self.gains += [gain for gain, own in zip(waiting, claims, strict=True) if own == claim]
            for whole in (True, False):
                before = -1
                while before != len(self.gains):
                    before = len(self.gains)
                    self.gains = [gain for gain in self.gains if not self.make_edge(*gain, whole)]

    def claim(self, target: str, state: Monomial) -> _Claim:
        if target in self.infected:
            return _Claim.INFECTED
        sources = self.counts(state).keys() - {target}
        if any(nx.has_path(self.influences, target, source) for source in sources):
            return _Claim.FEEDS_BACK
        return _Claim.USED if self.influences.out_degree(target) else _Claim.UNUSED

    def make_edge(self, target: str, state: Monomial, coefficient: Polynomial, whole: bool) -> bool:
        """Make an edge of a gain if some compartment loses that term, and say whether it did."""
        counts = self.counts(state)
        sources = [name for name in counts if name != target]
        healthy = [name for name in sources if name not in self.infected]
        if target in self.infected and healthy and not counts.keys().isdisjoint(self.infected):
            # An infection needs no equal loss: target cells are often taken to be unaffected.
            sources = sorted(healthy, key=lambda name: not self.pools[name, state])
        else:
            sources = [name for name in sources if self.fits(name, state, coefficient, whole)]
        if not sources:
            return False
        source = sources[0]
        self.draw(source, state, coefficient)
        rest = self.counts(counts[source])
        infectious = [name for name in rest if name in self.infected and name != source]
        if target in self.infected and infectious:
            by_source = self.infections.setdefault((source, target), defaultdict(list))
            by_source[infectious[0]].append(_with(coefficient, rest[infectious[0]]))
        else:
            self.rates[source, target].append(_with(coefficient, counts[source]))
        return True

    def fits(self, source: str, state: Monomial, coefficient: Polynomial, whole: bool) -> bool:
        """Whether the pool has the gain's simplest term, and is no smaller than the gain."""
        pool, gain = self.pools[source, state], self.algebra.opened(coefficient)
        if whole or not gain:
            return gain == pool
        simplest = min(gain, key=lambda monomial: (len(monomial), gain[monomial] < 0))
        has = pool.get(simplest, 0) / gain[simplest] >= 1
        return has and self.value(total([pool, negated(gain)])) >= 0

    def bracketed(self, pool: Polynomial) -> Polynomial:
        """The pool with its constants summed, so that rounding in ``1 - p - q`` stays constant."""
        algebra, needs = self.algebra, self.parameters.needs
        by_signal: defaultdict[Monomial, Polynomial] = defaultdict(dict)
        for monomial, number in pool.items():
            signal = tuple(pair for pair in monomial if needs(algebra.factors[pair[0]]))
            by_signal[signal][times(monomial, signal, -1)] = number
        terms = []
        for signal, constant in by_signal.items():
            if min(constant.values()) < 0 < max(constant.values()):
                whole = parse(algebra.text(constant), self.parameters.scope)
                constant = algebra.expand(whole, lambda bracket: True)
            terms.append(_with(constant, signal))
        return total(terms)

    def write(self, graph: nx.MultiDiGraph) -> None:
        text = self.algebra.text
        births: defaultdict[str, list[Polynomial]] = defaultdict(list)
        deaths: defaultdict[str, list[Polynomial]] = defaultdict(list)
        for name, state, coefficient in (*self.gains, *self.debts):
            births[name].append(_with(coefficient, state))
        for (name, state), pool in self.pools.items():
            pool = self.bracketed(pool)
            if self.value(pool) < 0:  # More were infected than were lost, so they are replaced.
                births[name].append(_with(negated(pool), state))
            else:
                deaths[name].append(_with(pool, self.counts(state)[name]))
        for attribute, found in (("birth", births), ("death", deaths)):
            sums = {name: total(terms) for name, terms in found.items()}
            nx.set_node_attributes(graph, {n: text(s) for n, s in sums.items() if s}, attribute)
        for ends, by_source in self.infections.items():
            sums = {name: total(terms) for name, terms in by_source.items()}
            common = common_factor(monomial for terms in sums.values() for monomial in terms)
            weights = {name: _with(terms, times((), common, -1)) for name, terms in sums.items()}
            rate = {common: Fraction(1)}
            if len(sums) == 1:
                (rate,), weights = sums.values(), {name: {(): Fraction(1)} for name in sums}
            infectivity = {name: text(weight) for name, weight in weights.items()}
            graph.add_edge(*ends, rate=text(rate), infectivity=infectivity)
        for ends, terms in self.rates.items():
            graph.add_edge(*ends, rate=text(total(terms)))

    def why_no_flow(self, graph: nx.MultiDiGraph) -> str:
        """What shows that the graph holds something other than people, if anything does.

        This samples times and states. A negative value that it misses is still found by the solve,
        which then stops with an error.
        """
        start = []
        for name in self.names:
            given = graph.nodes[name].get("initial", 0)
            with located(f"The initial value of {name!r}"):
                expr = as_expression(given, self.parameters.scope)
            start.append(0.0 if self.parameters.needs(expr) else float(self.evaluate(expr)))
            if start[-1] < 0:
                return f"{name} starts at {start[-1]:g}"
        rng = np.random.default_rng(0)
        counts = rng.dirichlet(np.full(len(start), 0.3), _SAMPLES).T * (sum(start) or 1.0)
        # Births that are only diverted, as by infected mothers, need hold only for these people.
        gains = [(state, negated(coefficient)) for _, state, coefficient in self.gains]
        if not self.debts or any(state and (state, c) not in gains for _, state, c in self.debts):
            counts *= 10 ** rng.uniform(-9, 9, counts.shape)
        counts[:, 0] = start
        sample = self.evaluate.at(
            time=np.append(0, np.geomspace(1e-3, 1e4, _SAMPLES - 1))[:, None],
            count=dict(zip(self.names, counts[..., None], strict=True)),
            lag=_from_other_sample,
        )
        for what, text in _values_of(graph):
            # Nobody asked for these times, so a Python function need not cover them. If it fails
            # at the start or within a run, the model or the solve raises that error.
            with suppress(ModelError):
                if np.any(sample(parse(text, self.parameters.scope)) < -1e-15):
                    return f"{what}, {text}, can be negative"
        return ""


def _from_other_sample(sample: Evaluator, lag: Expr) -> Any:
    """An earlier state may be any other one, and another for each length of lag."""
    return np.roll(sample(lag.args[0]), 1 + zlib.crc32(repr(lag.args[1]).encode()) % (_SAMPLES - 1))


def _with(coefficient: Polynomial, factors: Monomial) -> Polynomial:
    return product(coefficient, {factors: Fraction(1)})


def _values_of(graph: nx.MultiDiGraph) -> Iterator[tuple[str, str]]:
    for name, data in sorted(graph.nodes(data=True)):
        if "birth" in data:
            yield f"the gain of {name}", data["birth"]
        if "death" in data:
            yield f"the rate of loss of {name}", data["death"]
    for source, target, data in sorted(graph.edges(data=True), key=lambda edge: edge[:2]):
        for text in (data["rate"], *data.get("infectivity", {}).values()):
            yield f"the rate from {source} to {target}", text
