"""A derived system as the inflow and the hazard of each stay, given its sums.

The *sums* are the head count of each stay, and then the memory terms. Arrays of them end with the
axes of sum and group, and may have others in front.
"""

import copy
import operator
from collections.abc import Iterable
from functools import cached_property
from typing import Any, NamedTuple

import attrs
import networkx as nx
import numpy as np

from fracomp.analysis import matrices
from fracomp.analysis.laplace import LaplaceTransform, OperatorSymbol, exponential_profile
from fracomp.analysis.slopes import exact_slopes
from fracomp.declaration.evaluation import Evaluator
from fracomp.declaration.graph import MAX_COMPARTMENTS
from fracomp.derivation.ad_hoc import ad_hoc_amount, populations, symbol_at_zero
from fracomp.derivation.binding import Instance
from fracomp.derivation.infections import drivers_in_rate
from fracomp.derivation.system import System, Transition
from fracomp.expressions.tree import ZERO, Expr, add, apply, multiply
from fracomp.kernels import Headcount
from fracomp.operators import ORDINARY, check_at_zero, is_ordinary
from fracomp.support.arrays import Array
from fracomp.support.errors import LimitError

_SWITCHES = ("min", "max", "abs", "floor", "mod")
_LEAK = object()
_ONE_PERSON = ""  # No compartment has this name, so its count can stand for 1.


def _with_leaks(instance: Instance) -> System:
    """The system with a death rate for what a tempered operator takes from a constant state."""
    system = instance.system
    if system.declaration.ad_hoc is None or any(flow.key is _LEAK for flow in system.flows):
        return system
    leaks = []
    for c, name in enumerate(system.compartments):
        rate = symbol_at_zero(system.declaration.ad_hoc, system.orders[c])
        for own, value in zip(instance.operators[c], instance.evaluate.by_group(rate), strict=True):
            check_at_zero(own, value)
        if rate != ZERO:
            amount = multiply(rate, Expr("count", value=name))
            leaks.append(Transition(c, None, _LEAK, f"Node {name!r}", amount, hazard=rate))
    return attrs.evolve(system, flows=(*system.flows, *leaks)) if leaks else system


def _without_counts(system: System) -> System:
    """The system with its counts set to 0. ``Network.transfers`` adds those of a regime."""
    flows = (f._replace(amount=ZERO, hazard=ZERO) if f.counted else f for f in system.flows)
    return attrs.evolve(system, flows=tuple(flows)) if system.counted else system


def _require_few_compartments(instance: Instance) -> None:
    if instance.initial.size > MAX_COMPARTMENTS:
        raise LimitError(
            f"This analysis needs a matrix of all {instance.initial.size:,} compartments, groups "
            f"counted, and its limit is {MAX_COMPARTMENTS:,}.",
            "Ask for r0 or the instantaneous reproduction number, or solve the model.",
        )


class Regime(NamedTuple):
    """Masks, by compartment and group, of the sources of the counts that are running."""

    stocked: Array
    empty: Array


class Transfer(NamedTuple):
    """A count, or a move between groups, in one state. Its ends are compartments."""

    source: int
    target: int
    hazard: Array
    """By the group that is left."""
    destinations: Array
    """The share of those who leave each group (column) that arrives in each group (row)."""
    keeps_age: bool = False
    """Whether it moves people who have ages, and so goes on with their stay."""


class Network:
    """The flows of a model as functions of time and of its sums, and the graph that they form."""

    regime: Regime | None = None
    """Which sources of counts are empty. If it is None, the counts are switched off."""

    def __init__(self, instance: Instance, for_threshold: bool = False) -> None:
        """``for_threshold`` lifts the limit on compartments, as R0 needs no matrix of them all."""
        instance.system.require_people("This analysis")
        if not for_threshold:
            _require_few_compartments(instance)
        self._populations = (
            populations(instance.system.declaration) if instance.system.orders else []
        )
        self.instance = instance
        self.system = system = _without_counts(_with_leaks(instance))
        self.stays, self.width = len(system.stays), instance.width
        self.owner = np.array([*range(self.stays), *(term.stay for term in system.terms)])
        """The stay of each sum."""
        self.home = np.array([stay.compartment for stay in system.stays])
        """The compartment of each stay."""
        self.member = (np.arange(len(system.compartments))[:, None] == self.home).astype(float)
        self.shape = self.owner.size, self.width
        self.gains = [self._gain(flow) for flow in system.flows]
        self.hazards = [self.per_person(flow, flow.source) for flow in system.flows]
        self.shares = [self.smooth(stay.probability) for stay in system.stays]
        self._inflow = self._gathered(self.gains, [flow.target for flow in system.flows])
        self._leaving = self._gathered(self.hazards, [flow.source for flow in system.flows])
        self.infections = [i for i, flow in enumerate(system.flows) if flow.infectious]
        self.sources = np.array([system.flows[i].source for i in self.infections], dtype=int)
        self.targets = np.array([system.flows[i].target for i in self.infections], dtype=int)

    @cached_property
    def symbol(self) -> OperatorSymbol:
        """By stay and group."""
        if self.system.has_operator:
            return OperatorSymbol(self.instance.operators)
        return OperatorSymbol(np.full((self.stays, self.width), ORDINARY, object))

    @property
    def fractional(self) -> bool:
        """Whether an equation has some other derivative than d/dt."""
        return not all(map(is_ordinary, self.symbol.kinds))

    def with_values(self, instance: Instance) -> "Network":
        """This network with other values of its parameters, which switch no flow on or off."""
        other = copy.copy(self)
        for name in ("symbol", "supplied"):
            vars(other).pop(name, None)
        other.instance, other.transforms = instance, self._transforms_of(instance, self.transforms)
        return other

    def in_regime(self, regime: Regime | None) -> "Network":
        """This network with its counts running. An empty source loses its clock and its terms."""
        if regime is None:
            return self
        other = copy.copy(self)
        other.regime, other.density_dependent = regime, True
        other.transforms = [list(row) for row in self.transforms]
        for index, group in np.argwhere(regime.empty[self.home[self.owner]]):
            clockless = LaplaceTransform(Headcount(None))
            clockless.exponential = float(index < self.stays), 0.0
            other.transforms[index][group] = clockless
        return other

    @property
    def empty_stays(self) -> Array:
        """By stay and group, those of the sources that the regime takes to be empty."""
        if self.regime is None:
            return np.zeros((self.stays, self.width), dtype=bool)
        return self.regime.empty[self.home]

    @cached_property
    def _group_moves(self) -> list[tuple[int, Expr, Array]]:
        """The compartment and the rate of each move, and its matrix without the diagonal."""
        found = []
        for compartment, moves in enumerate(self.system.moves):
            for move in moves:
                rows, columns, values = self.instance.evaluate.contacts[move.matrix].links(
                    self.width
                )
                matrix = np.zeros((self.width, self.width))
                matrix[rows, columns] = values
                found.append((compartment, self.smooth(move.rate), matrix))
        return found

    def transfers(self, evaluate: Evaluator, sums: Array) -> list[Transfer]:
        """The moves between groups, and the counts of the regime."""
        found, aged = [], self.home[self.system.moving_stays]
        for compartment, rate, matrix in self._group_moves:
            leaving = matrix.sum(axis=0)
            hazard = evaluate(rate) * leaving
            if self.regime is not None:
                hazard = hazard * ~self.regime.empty[compartment]
            destinations = matrix / np.where(leaving > 0, leaving, 1.0)
            keeps_age = compartment in aged
            found.append(Transfer(compartment, compartment, hazard, destinations, keeps_age))
        if self.regime is not None:
            with np.errstate(all="ignore"):
                per_head = np.where(self.regime.stocked, 1 / self.heads(sums), self.regime.empty)
                for flow in self.system.counted:
                    assert flow.source is not None and flow.target is not None
                    hazard = (
                        evaluate(self.smooth(flow.rate or ZERO)) * per_head[..., flow.source, :]
                    )
                    found.append(Transfer(flow.source, flow.target, hazard, np.eye(self.width)))
        return found

    def moves_with_ages(self, time: Any, sums: Array) -> dict[int, Array]:
        """By stay, the matrix ``M`` of the moves that keep an age. Its columns sum to 0."""
        found: dict[int, Array] = {}
        if self.system.moving_stays:
            shape = (*sums.shape[:-2], self.width, self.width)
            for move in self.transfers(self.at_sums(time, sums), sums):
                if move.keeps_age:
                    matrix = (move.destinations - np.eye(self.width)) * move.hazard[..., None, :]
                    for stay in self.system.stays_of[move.source]:
                        found[stay] = found.get(stay, np.zeros(shape)) + matrix
        return found

    def joined_groups(self, time: float, present: Array) -> list[tuple[int, Array, Array]]:
        """The sets of groups between which the people of the ``present`` stays move.

        Each comes as the index of its population, its groups, and which of those (column) sends
        people to which (row). ``present`` is by stay and group.
        """
        links = np.zeros((len(self.populations), self.width, self.width), dtype=bool)
        if not self._group_moves:
            alone = np.zeros((1, 1), dtype=bool)
            return [(p, np.array([g]), alone) for p, g in np.ndindex(links.shape[:2])]
        evaluate, occupied = self.at_sums(time, self.typical()), self.member @ present > 0
        for compartment, rate, matrix in self._group_moves:
            population = next(p for p, own in enumerate(self.populations) if compartment in own)
            links[population] |= matrix * evaluate(rate) * occupied[compartment] > 0
        return [
            (population, groups, own[np.ix_(groups, groups)])
            for population, own in enumerate(links)
            for groups in matrices.strong_components(own | own.T)
        ]

    def mixing_groups(self, time: float, compartment: int) -> list[Array]:
        """The sets of groups in which a compartment's people reach each other in every state."""
        links = np.zeros((self.width, self.width), dtype=bool)
        for source, rate, matrix in self._group_moves:
            if source == compartment and not self.reads([rate]):
                links |= matrix * self.at_sums(time, self.typical())(rate) > 0
        return matrices.strong_components(links)

    def _gathered(
        self, values: list[Expr], ends: list[int | None]
    ) -> tuple[list[Expr], list[Expr]]:
        """The flows' values summed by compartment: those of the other flows, and of infections."""
        plain: list[list[Expr]] = [[] for _ in self.system.compartments]
        infections: list[list[Expr]] = [[] for _ in self.system.compartments]
        for flow, value, end in zip(self.system.flows, values, ends, strict=True):
            if end is not None:
                (infections if flow.infectious else plain)[end].append(value)
        return list(map(add, plain)), list(map(add, infections))

    def smooth(self, expr: Expr) -> Expr:
        """The same value, in a form that a complex step can differentiate."""
        parameters = self.instance.evaluate.parameters
        if expr.op == "parameter" and "state" in parameters.needs(expr):
            return self.smooth(parameters.definitions[expr.value])
        args = tuple(map(self.smooth, expr.args))
        if expr.op == "abs":
            return apply("max", args[0], apply("neg", args[0]))
        return expr._replace(args=args)

    def per_person(self, flow: Transition, end: int | None) -> Expr:
        """What one person in the source adds to the equation of ``end``, clocks aside."""
        if flow.hazard is None or end is None:
            return ZERO
        declaration = self.system.declaration
        if declaration.ad_hoc is None:
            return self.smooth(flow.hazard)
        names = [_ONE_PERSON] * len(self.system.compartments)
        total, order = self._populations[end], self.system.orders[end]
        flow = flow._replace(amount=flow.hazard)
        return self.smooth(ad_hoc_amount(flow, names, declaration.ad_hoc, order, total))

    def _gain(self, flow: Transition) -> Expr:
        """What the flow adds to the equation of its target."""
        if flow.source is None or flow.hazard is None:
            return self.smooth(flow.amount)
        count = Expr("count", value=self.system.compartments[flow.source])
        return multiply(self.per_person(flow, flow.target), count)

    def at(self, time: Any, counts: Array, terms: Array | None = None, **more: Any) -> Evaluator:
        by_name = dict(zip(self.system.compartments, np.moveaxis(counts, -2, 0), strict=True))
        term = np.zeros(len(self.system.terms)) if terms is None else np.moveaxis(terms, -2, 0)
        count = {_ONE_PERSON: np.float64(1), **by_name}
        return self.instance.evaluate.at(
            time=np.asarray(time, float), count=count, term=term, **more
        )

    def at_sums(self, time: Any, sums: Array) -> Evaluator:
        return self.at(time, self.counts(sums), sums[..., self.stays :, :])

    def counts(self, sums: Array) -> Array:
        """The people in each compartment."""
        heads = self.heads(sums)
        return heads if self.regime is None else np.where(self.regime.empty, 0.0, heads)

    def heads(self, sums: Array) -> Array:
        """The head counts by compartment; for an empty source, the share of its demand met."""
        return np.add.reduceat(sums[..., : self.stays, :], self.member.argmax(axis=1), axis=-2)

    def table(self, evaluate: Evaluator, exprs: Iterable[Expr], lead: tuple[int, ...]) -> Array:
        """The values of ``exprs``, with the axes ``lead``, expression and group."""
        values = [evaluate(expr) for expr in exprs]
        result = np.empty((*lead, len(values), self.width), np.result_type(float, *values))
        for index, value in enumerate(values):
            result[..., index, :] = value
        return result

    def rates(self, time: Any, sums: Array, factor: Any = 1.0) -> tuple[Array, Array]:
        """The inflow ``q`` and hazard ``λ`` of each stay. ``factor`` multiplies all infections.

        The ``moves_with_ages`` neither start a stay nor end one, so they are left out.
        """
        evaluate, lead = self.at_sums(time, sums), sums.shape[:-2]

        def total(parts: tuple[list[Expr], list[Expr]]) -> Array:
            plain, infections = (self.table(evaluate, part, lead) for part in parts)
            return plain + factor * infections

        inflow, hazard = total(self._inflow), total(self._leaving)
        if self.regime is not None:
            hazard = np.where(self.regime.empty, 0.0, hazard)
        for transfer in self.transfers(evaluate, sums):
            if transfer.keeps_age:
                continue
            with np.errstate(invalid="ignore"):
                leaving = transfer.hazard * self.heads(sums)[..., transfer.source, :]
            inflow, hazard = (part.astype(leaving.dtype) for part in (inflow, hazard))
            inflow[..., transfer.target, :] += leaving @ transfer.destinations.T
            hazard[..., transfer.source, :] += transfer.hazard
        shares = self.table(evaluate, self.shares, lead)
        return inflow[..., self.home, :] * shares, hazard[..., self.home, :]

    def total_hazard(self, time: Any, sums: Array) -> Array:
        """The hazard of leaving each stay in each group, by any move too."""
        hazard = self.rates(time, sums)[1]
        for stay, moves in self.moves_with_ages(time, sums).items():
            hazard[..., stay, :] -= moves.diagonal(axis1=-2, axis2=-1)
        return hazard

    def tangents(self, time: float, sums: Array, directions: Array) -> tuple[Array, Array]:
        """The changes of ``rates`` at ``sums``, by flat stay and by row of ``directions``."""
        directions = directions.reshape(-1, *sums.shape)
        slopes = exact_slopes(lambda moved: np.array(self.rates(time, moved)), sums, directions)
        inflow, hazard = slopes.reshape(2, len(directions), -1)
        return inflow.T, hazard.T

    def leaving(self, evaluate: Evaluator, lead: tuple[int, ...]) -> Array:
        """The hazard of each stay, without the ``transfers``."""
        both = map(add, zip(*self._leaving, strict=True))
        return self.table(evaluate, both, lead)[..., self.home, :]

    def turnover(self, time: Any, sums: Array) -> tuple[Array, Array]:
        """The births and the deaths of each of the ``populations``."""
        evaluate, flows = self.at_sums(time, sums), self.system.flows
        births, deaths = [], []
        for members in self.populations:
            births.append(add(f.amount for f in flows if f.source is None and f.target in members))
            deaths.append(add(f.amount for f in flows if f.target is None and f.source in members))
        both = self.table(evaluate, map(self.smooth, births + deaths), sums.shape[:-2])
        return both[..., : len(births), :], both[..., len(births) :, :]

    @cached_property
    def transforms(self) -> list[list[LaplaceTransform]]:
        """By sum and group. Groups that agree share one."""
        return self._transforms_of(self.instance, None)

    def _transforms_of(
        self, instance: Instance, own: list[list[LaplaceTransform]] | None
    ) -> list[list[LaplaceTransform]]:
        """Those of ``instance``. This network's ``own`` are kept where the weights are the same."""
        before, rows = (*self.instance.kernels, *self.instance.weights), []
        now: tuple[list[Any], ...] = (*instance.kernels, *instance.weights)
        made: dict[int, LaplaceTransform] = {}
        for index, keys in enumerate(now):
            if own and keys is before[index]:
                rows.append(own[index])
                continue
            term = self.system.terms[index - self.stays] if index >= self.stays else None
            written = term and term.profile
            form = (
                exponential_profile(written, instance.evaluate)
                if isinstance(written, Expr)
                else None
            )
            for group, key in enumerate(keys):
                if id(key) not in made:
                    profile = form and (form[0][group], form[1][group])
                    made[id(key)] = LaplaceTransform(key if term else Headcount(key), profile)
            rows.append([made[id(key)] for key in keys])
        return rows

    def transformed(self, s: Array, wanted: Array) -> Array:
        """ĝ(s) of each ``wanted`` sum, and 0 for the rest, given a real ``s`` for each stay."""
        result = np.zeros((*s.shape[:-2], *self.shape))
        for index, row in enumerate(self.transforms):
            for transform in {row[group] for group in np.flatnonzero(wanted[index])}:
                groups = wanted[index] & [other is transform for other in row]
                result[..., index, groups] = transform.real(s[..., self.owner[index], groups])
        return result

    @cached_property
    def live(self) -> list[Transition]:
        """The flows, without those that a constant 0 has switched off."""
        evaluate = self.instance.evaluate
        shares = {stay.flow: stay.probability for stay in self.system.stays}
        levels = [shares.get(i, flow.rate) for i, flow in enumerate(self.system.flows)]
        return [
            flow
            for flow, level in zip(self.system.flows, levels, strict=True)
            if level is None or evaluate.parameters.needs(level) or np.any(evaluate(level))
        ]

    @cached_property
    def born_into(self) -> list[int]:
        """The compartments that have births, pulses aside."""
        evaluate = self.instance.evaluate
        return [
            flow.target
            for flow in self.live
            if flow.source is None and flow.target is not None
            if evaluate.parameters.needs(flow.amount) or np.any(evaluate(flow.amount))
        ]

    @cached_property
    def density_dependent(self) -> bool:
        """Whether any rate, birth or probability reads a count."""
        needs = self.instance.evaluate.parameters.needs
        return any("state" in needs(guard.value) for guard in self.system.guards)

    @cached_property
    def piecewise(self) -> bool:
        """Whether a rate switches with the state, so that no one state shows every open flow."""
        parameters = self.instance.evaluate.parameters
        nodes = parameters.reached(guard.value for guard in self.system.guards)
        return any(n.op in _SWITCHES and "state" in parameters.needs(n) for n in nodes)

    def reads(self, exprs: Iterable[Expr]) -> set[int]:
        """The compartments whose counts these expressions use."""
        nodes = self.instance.evaluate.parameters.reached(exprs)
        return {self.system.compartments.index(n.value) for n in nodes if n.op == "count"}

    def stays_in(self, compartments: Iterable[int]) -> Array:
        """A flat mask over stays and groups."""
        return np.repeat(np.isin(self.home, list(compartments)), self.width)

    @cached_property
    def infected_stays(self) -> Array:
        """A flat mask over stays and groups."""
        return self.stays_in(np.flatnonzero(self.infected))

    def without_imports(self) -> "Network":
        """The same network, with no way into the infected compartments but infection."""
        flows = list(self.system.flows)
        for index, flow in enumerate(flows):
            enters = flow.target is not None and self.infected[flow.target]
            outside = flow.source is None or not self.infected[flow.source]
            if enters and outside and flow.rate is not None and not flow.infectious:
                flows[index] = flow._replace(amount=ZERO, rate=ZERO, hazard=flow.hazard and ZERO)
        if flows == list(self.system.flows):
            return self
        system = attrs.evolve(self.system, flows=tuple(flows))
        other = Network(attrs.evolve(self.instance, system=system), for_threshold=True)
        other.infected = self.infected
        return other

    @cached_property
    def populations(self) -> list[list[int]]:
        """The sets of compartments between which people move, such as hosts and vectors."""
        graph = nx.empty_graph(len(self.system.compartments))
        ends = [(flow.source, flow.target) for flow in self.live]
        graph.add_edges_from(pair for pair in ends if None not in pair)
        return [sorted(members) for members in nx.connected_components(graph)]

    @cached_property
    def moves(self) -> nx.DiGraph:
        """Where people can go with no new infection."""
        graph = nx.empty_graph(len(self.system.compartments), nx.DiGraph)
        ends = [(flow.source, flow.target) for flow in self.live if not flow.infectious]
        graph.add_edges_from(pair for pair in ends if None not in pair)
        return graph

    @cached_property
    def infected(self) -> Array:
        """Whether each compartment lies between an infection and being infectious."""
        infectious = {c for flow in self.system.flows for c in flow.infectious}
        begun = infectious | set(self.targets.tolist())
        graph = self.moves.copy()
        for flow in self.live:
            if flow.source is None:  # Shedding into a reservoir is a birth that reads a count.
                drivers = drivers_in_rate(self.instance, flow._replace(source=flow.target))
                graph.add_edges_from((driver, flow.target) for driver in drivers)
        # A plain rate out of the susceptibles imports cases, and does not make them infected.
        graph.remove_nodes_from(self._susceptible(begun))
        after = begun.union(*(nx.descendants(graph, c) for c in begun))
        before = infectious.union(*(nx.ancestors(graph, c) for c in infectious))
        return np.isin(np.arange(len(self.system.compartments)), list(after & before))

    def _susceptible(self, begun: set[int]) -> set[int]:
        """The sources of infection that people can be in without ever having been a case."""
        sources = set(self.sources.tolist()) - begun
        healthy = self.moves.subgraph(set(self.moves) - begun)
        after = set().union(*(nx.descendants(self.moves, c) for c in begun))
        first = (sources - after) | (set(self.born_into) - begun)
        found = sources & first.union(*(nx.descendants(healthy, c) for c in first))
        for members in self.populations:
            # In a closed loop every one comes after infection, so take the fullest.
            if (own := sorted(sources.intersection(members))) and found.isdisjoint(own):
                fullest = own[self.supplied[own].sum(axis=1).argmax()]
                found |= sources & {fullest, *nx.descendants(healthy, fullest)}
        return found

    def without_infected(self, counts: Array) -> Array:
        """Return the infected to a compartment from which they could have come."""
        result = np.where(self.infected[:, None], 0.0, counts)
        for compartment in np.flatnonzero(self.infected).tolist():
            earlier = nx.ancestors(self.moves, compartment) | {compartment}
            sources = set(self.sources[np.isin(self.targets, list(earlier))].tolist())
            if healthy := sorted(source for source in sources if not self.infected[source]):
                # The most susceptible one with people in it, whatever order they were declared in.
                occupied = counts[healthy] > 0
                risks = np.where(occupied | ~occupied.any(axis=0), self._risks[healthy], -1.0)
                chosen = np.array(healthy)[risks.argmax(axis=0)]
                result[chosen, np.arange(self.width)] += counts[compartment]
        return result

    @cached_property
    def _risks(self) -> Array:
        """The hazard of infection in each compartment, in a typical state at the start."""
        return np.nan_to_num(self.table(self.at_sums(0, self.typical()), self._leaving[1], ()))

    @cached_property
    def supplied(self) -> Array:
        """The initial people and those of every pulse, by compartment and group."""
        counts = self.instance.initial.copy()
        for pulse in self.instance.pulses:
            flow = self.system.flows[pulse.flow]
            counts[flow.target] += pulse.amounts * (flow.source is None)
        return counts

    def typical(self, seed: int = 0) -> Array:
        """Random positive sums of the model's size, at which no flow is 0 by coincidence."""
        sums = np.random.default_rng(seed).uniform(0.5, 1.5, self.shape)
        for members in self.populations:
            size = self.supplied[members].sum(axis=0)
            own = np.isin(self.home[self.owner], members)
            heads = sums[: self.stays][own[: self.stays]].sum(axis=0)
            sums[own] *= np.where(size > 0, size, 1.0) / heads
        return sums


class NetworkBatch(Network):
    """One network at many values of its parameters, which lie along the axis before the sums."""

    def __init__(self, network: Network, instances: list[Instance]) -> None:
        self.members = [network.with_values(instance) for instance in instances]
        vars(self).update(vars(network))
        parameters = copy.copy(network.instance.evaluate.parameters)
        constants = [
            Expr("parameter", value=n) for n in parameters.definitions if parameters.is_constant(n)
        ]
        values = np.array(
            [network.table(instance.evaluate, constants, ()) for instance in instances]
        )
        parameters.definitions = parameters.definitions | {
            name.value: Expr("number", value=values[:, index])
            for index, name in enumerate(constants)
        }
        evaluate = Evaluator(parameters, network.instance.evaluate.contacts)
        self.instance = attrs.evolve(network.instance, evaluate=evaluate)

    def transformed(self, s: Array, wanted: Array) -> Array:
        same = [list(map(operator.is_, self.transforms, one.transforms)) for one in self.members]
        shared = np.all(same, axis=0)[:, None]
        result = super().transformed(s, wanted & shared)
        for index, group in np.argwhere(wanted & ~shared):
            for sample, member in enumerate(self.members):
                rate = s[..., sample, self.owner[index], group]
                result[..., sample, index, group] = member.transforms[index][group].real(rate)
        return result
