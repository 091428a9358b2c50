"""A derived system as the inflow ``q`` and the hazard ``λ`` of each stay, given its sums.

The *sums* are the head count of each stay, and then the memory terms. Arrays of them end with the
axes of sum and group, and may have others in front. A *flat* index runs over both axes.

A lag reads the same state as the rest of its expression, as it does at an equilibrium.

The expressions are evaluated with numpy and not by the compiled program, whose loading alone takes
a hundred times as long as ``r0`` does.
"""

import copy
from collections.abc import Callable, Iterable
from functools import cached_property
from typing import Any, NamedTuple

import attrs
import networkx as nx
import numpy as np

from fracomp.analysis import matrices
from fracomp.analysis.flow_graph import FlowGraph, downstream
from fracomp.analysis.laplace import LaplaceTransform, transforms_of
from fracomp.analysis.operator_symbol import OperatorSymbol
from fracomp.declaration.evaluation import Evaluator
from fracomp.declaration.graph import MAX_COMPARTMENTS
from fracomp.derivation.ad_hoc import ad_hoc_amount, populations, symbol_at_zero
from fracomp.derivation.binding import Instance
from fracomp.derivation.infections import drivers_in_rate
from fracomp.derivation.lags import unchanging
from fracomp.derivation.system import System, Transition
from fracomp.expressions.tree import ZERO, Expr, add, apply, multiply
from fracomp.kernels import Headcount
from fracomp.operators import ORDINARY, check_at_zero, is_ordinary
from fracomp.support.arrays import Array
from fracomp.support.errors import LimitError

_LEAK = object()
_ONE_PERSON = ""  # No compartment has this name, so its count can stand for 1.
_TRANSMISSION = Expr("transmission")  # A factor on every infection.

Past = Callable[[float], tuple[Array | None, Array, Array | None] | None]
"""Gives the time, the counts and the sums of so long ago. A None stands for the present's."""


def _with_leaks(instance: Instance) -> System:
    """Return the system with a death rate for what a tempered operator takes from a constant."""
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
    """Return the system with its counts set to 0. ``Network.transfers`` adds those of a regime."""
    flows = (f._replace(amount=ZERO, hazard=ZERO) if f.counted else f for f in system.flows)
    return attrs.evolve(system, flows=tuple(flows)) if system.counted else system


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


class JoinedGroups(NamedTuple):
    """Groups between which the people of one population move."""

    population: int
    groups: Array
    links: Array
    """Which of them (column) sends people to which (row)."""


class Catalyst(NamedTuple):
    """Compartments without which a flow stops, and which that flow feeds, as prey do a predator."""

    compartments: frozenset[int]
    source: int
    target: int


class Network(FlowGraph):
    """The flows of a model as functions of time and of its sums."""

    regime: Regime | None = None
    """Which sources of counts are empty. If it is None, the counts are switched off."""
    _past: Past | None = None

    def __init__(self, instance: Instance, for_threshold: bool = False) -> None:
        """``for_threshold`` lifts the limit on compartments, as R0 needs no matrix of them all."""
        if not for_threshold and instance.initial.size > MAX_COMPARTMENTS:
            raise LimitError(
                f"This analysis needs a matrix of all {instance.initial.size:,} compartments, "
                f"groups counted, and its limit is {MAX_COMPARTMENTS:,}.",
                "Ask for r0 or the instantaneous reproduction number, or solve the model.",
            )
        system = _without_counts(_with_leaks(instance))
        super().__init__(instance, system)
        self._initial_totals = populations(system.declaration) if system.has_operator else []
        self.stays, self.width = len(system.stays), instance.width
        self.owner = np.array([*range(self.stays), *(term.stay for term in system.terms)])
        """The stay of each sum."""
        self.home = np.array([stay.compartment for stay in system.stays])
        """The compartment of each stay."""
        self.compartment = self.home[self.owner]
        """The compartment of each sum."""
        self.member = (np.arange(len(system.compartments))[:, None] == self.home).astype(float)
        """By compartment and stay, 1 where the stay is in the compartment."""
        self.shape = self.owner.size, self.width
        self.gains = [self._gain(flow) for flow in system.flows]
        """What each flow adds to the equation of its target."""
        self.hazards = [self.per_person(flow, flow.source) for flow in system.flows]
        self.shares = [self.smooth(stay.probability) for stay in system.stays]
        """The share of its compartment's entrants that each stay takes."""
        self._inflows = self._by_compartment(self.gains, [flow.target for flow in system.flows])
        self._leaving = self._by_compartment(self.hazards, [flow.source for flow in system.flows])

    # Variants of the network.

    def with_values(self, instance: Instance) -> "Network":
        """Return the network at other values of its parameters, which switch no flow on or off."""
        other = copy.copy(self)
        for name in ("symbol", "supplied", "delays"):
            vars(other).pop(name, None)
        other.instance = instance
        other.transforms = transforms_of(instance, self.instance, self.transforms)
        return other

    def in_regime(self, regime: Regime | None) -> "Network":
        """Return the network with its counts running. An empty source loses its clock and terms."""
        if regime is None:
            return self
        other = copy.copy(self)
        other.regime, other.density_dependent = regime, True
        other.transforms = [list(row) for row in self.transforms]
        for index, group in np.argwhere(regime.empty[self.compartment]):
            clockless = LaplaceTransform(Headcount(None))
            clockless.exponential = float(index < self.stays), 0.0
            other.transforms[index][group] = clockless
        return other

    def with_past(self, delay: float | None, counts: Array, sums: Array | None = None) -> "Network":
        """Return the network in which the state was this one at one of the ``delays`` ago.

        At every other time it is the state at which the network is evaluated. With a ``delay`` of
        None, it was this one at all times before the present.
        """
        return self.remembering(lambda ago: (None, counts, sums) if delay in (ago, None) else None)

    def remembering(self, past: Past) -> "Network":
        """Return the network whose lags read this ``past``."""
        other = copy.copy(self)
        other._past = past
        return other

    def without_imports(self) -> "Network":
        """Return the network with no way into the infected compartments but infection."""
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

    # Its expressions.

    def smooth(self, expr: Expr) -> Expr:
        """Return the same value without ``abs``, which a complex step cannot differentiate."""
        parameters = self.instance.evaluate.parameters
        if expr.op == "parameter" and "state" in parameters.needs(expr):
            return self.smooth(parameters.definitions[expr.value])
        if not expr.args:
            return expr
        args = tuple(map(self.smooth, expr.args))
        if expr.op == "abs":
            return apply("max", args[0], apply("neg", args[0]))
        return Expr(expr.op, args, expr.value)

    def per_person(self, flow: Transition, end: int | None) -> Expr:
        """Return what one person in the source adds to the equation of ``end``, clocks aside."""
        if flow.hazard is None or end is None:
            return ZERO
        ad_hoc = self.system.declaration.ad_hoc
        if ad_hoc is None:
            return self.smooth(flow.hazard)
        names = [_ONE_PERSON] * len(self.system.compartments)
        total, order = self._initial_totals[end], self.system.orders[end]
        flow = flow._replace(amount=flow.hazard)
        return self.smooth(ad_hoc_amount(flow, names, ad_hoc, order, total))

    def _gain(self, flow: Transition) -> Expr:
        if flow.source is None or flow.hazard is None:
            return self.smooth(flow.amount)
        count = Expr("count", value=self.system.compartments[flow.source])
        return multiply(self.per_person(flow, flow.target), count)

    def _by_compartment(self, values: list[Expr], ends: list[int | None]) -> list[Expr]:
        """Sum a value of each flow over the flows that have one of their ``ends`` in common."""
        parts: list[list[Expr]] = [[] for _ in self.system.compartments]
        for flow, value, end in zip(self.system.flows, values, ends, strict=True):
            if end is not None:
                parts[end].append(multiply(_TRANSMISSION, value) if flow.infectious else value)
        return list(map(add, parts))

    @cached_property
    def delays(self) -> list[float]:
        """The times above 0 by which the lags look back. Those of a lag within a lag add up."""
        evaluate, found = self.instance.evaluate, set()
        pending = [(lag.expr, 0.0) for lag in self.instance.lags]
        while pending:
            lag, ago = pending.pop()
            inner = [node for node in evaluate.parameters.reached(lag.args[:1]) if node.op == "lag"]
            for delay in np.unique(ago + evaluate.by_group(lag.args[1])).tolist():
                found.add(delay)
                pending += [(node, delay) for node in inner]
        return sorted(found - {0.0})

    # Their values in a state.

    def at(
        self,
        time: float | Array,
        counts: Array,
        sums: Array | None = None,
        transmission: float | Array = 1.0,
    ) -> Evaluator:
        """Return an evaluator in which the rates see ``counts``, by compartment and group.

        ``sums`` give the memory terms and the ``head`` leaves. With none, the terms are 0.
        """
        past, terms = self._past, range(self.stays, self.owner.size)

        def by_name(people: Array) -> dict[str, Array]:
            return {name: people[..., c, :] for c, name in enumerate(self.system.compartments)}

        def earlier(ago: float) -> Evaluator:
            def from_past(evaluate: Evaluator, expr: Expr) -> Any:
                delays = ago + self.instance.evaluate.by_group(expr.args[1])
                return sum(
                    np.where(delays == delay, earlier(delay)(expr.args[0]), 0.0)
                    for delay in np.unique(delays)
                )

            when, people, own = (past(ago) if past and ago else None) or (None, counts, sums)
            return self.instance.evaluate.at(
                time=np.asarray(time if when is None else when, float),
                count={_ONE_PERSON: np.float64(1), **by_name(people)},
                head=None if own is None else by_name(self.counts(own)),
                term=[np.float64(0) if own is None else own[..., term, :] for term in terms],
                transmission=transmission,
                lag=unchanging if past is None else from_past,
            )

        return earlier(0.0)

    def at_sums(self, time: float | Array, sums: Array) -> Evaluator:
        return self.at(time, self.counts(sums), sums)

    def table(
        self, evaluate: Evaluator, exprs: Iterable[Expr], lead: tuple[int, ...] = ()
    ) -> Array:
        """Return the values of ``exprs``, with the axes ``lead``, expression and group."""
        values = [evaluate(expr) for expr in exprs]
        result = np.empty((*lead, len(values), self.width), np.result_type(float, *values))
        for index, value in enumerate(values):
            result[..., index, :] = value
        return result

    def heads(self, sums: Array) -> Array:
        """Return the head counts by compartment. That of an empty source is its share served."""
        heads = sums[..., : self.stays, :]
        if self.stays == len(self.member):
            return heads.copy()
        return np.add.reduceat(heads, self.member.argmax(axis=1), axis=-2)

    def counts(self, sums: Array) -> Array:
        """Return the people in each compartment."""
        heads = self.heads(sums)
        return heads if self.regime is None else np.where(self.regime.empty, 0.0, heads)

    def rates(
        self, time: float | Array, sums: Array, transmission: float | Array = 1.0
    ) -> tuple[Array, Array]:
        """Return the inflow and the hazard of each stay. ``transmission`` scales all infections.

        The ``moves_with_ages`` neither start a stay nor end one, so they are left out.
        """
        evaluate, size = self.at(time, self.counts(sums), sums, transmission), len(self.member)
        table = self.table(evaluate, self._inflows + self._leaving + self.shares, sums.shape[:-2])
        table = table.astype(np.result_type(table, sums), copy=False)
        inflow, hazard = table[..., :size, :], table[..., size : 2 * size, :]
        if self.regime is not None:
            hazard[..., self.regime.empty] = 0.0
        for transfer in self.transfers(evaluate, sums):
            if not transfer.keeps_age:
                with np.errstate(invalid="ignore"):
                    leaving = transfer.hazard * self.heads(sums)[..., transfer.source, :]
                inflow[..., transfer.target, :] += leaving @ transfer.destinations.T
                hazard[..., transfer.source, :] += transfer.hazard
        return inflow[..., self.home, :] * table[..., 2 * size :, :], hazard[..., self.home, :]

    def leaving(self, evaluate: Evaluator, lead: tuple[int, ...] = ()) -> Array:
        """Return the hazard of each stay, without the ``transfers``."""
        return self.table(evaluate, self._leaving, lead)[..., self.home, :]

    def total_hazard(self, time: float, sums: Array) -> Array:
        """Return the hazard of leaving each stay in each group, by any move too."""
        hazard = self.rates(time, sums)[1]
        for stay, moves in self.moves_with_ages(time, sums).items():
            hazard[..., stay, :] -= moves.diagonal(axis1=-2, axis2=-1)
        return hazard

    def turnover(self, time: float | Array, sums: Array) -> tuple[Array, Array]:
        """Return the births and the deaths of each of the ``populations``."""
        table = self.table(self.at_sums(time, sums), self._turnover, sums.shape[:-2])
        return table[..., ::2, :], table[..., 1::2, :]

    @cached_property
    def _turnover(self) -> list[Expr]:
        flows, found = self.system.flows, []
        for members in self.populations:
            found.append(add(f.amount for f in flows if f.source is None and f.target in members))
            found.append(add(f.amount for f in flows if f.target is None and f.source in members))
        return list(map(self.smooth, found))

    def typical(self, seed: int = 0) -> Array:
        """Return random positive sums of the model's size, at which no flow is 0 by coincidence."""
        sums = np.random.default_rng(seed).uniform(0.5, 1.5, self.shape)
        for members, own in zip(self.populations, self.population_sums, strict=True):
            size = self.supplied[members].sum(axis=0)
            heads = sums[: self.stays][own[: self.stays]].sum(axis=0)
            sums[own] *= np.where(size > 0, size, 1.0) / heads
        return sums

    def without_infected(self, counts: Array) -> Array:
        """Return the counts with the infected put back where they could have come from."""
        result = np.where(self.infected[:, None], 0.0, counts)
        for compartment, sources in self._origins.items():
            # The most susceptible one with people in it, whatever order they were declared in.
            occupied = counts[sources] > 0
            risks = np.where(occupied | ~occupied.any(axis=0), self._risks[sources], -1.0)
            result[sources[risks.argmax(axis=0)], np.arange(self.width)] += counts[compartment]
        return result

    @cached_property
    def _origins(self) -> dict[int, Array]:
        """By infected compartment, the healthy sources of the infections that lead to it."""
        found = {}
        for compartment in np.flatnonzero(self.infected).tolist():
            earlier = [compartment, *nx.ancestors(self.moves, compartment)]
            sources = self.sources[np.isin(self.targets, earlier) & ~self.infected[self.sources]]
            if sources.size:
                found[compartment] = np.unique(sources)
        return found

    @cached_property
    def _risks(self) -> Array:
        """The hazard of infection in each compartment, in a typical state at the start."""
        hazards = [self.hazards[index] for index in self.infections]
        risks = np.zeros(self.supplied.shape)
        np.add.at(risks, self.sources, self.table(self.at_sums(0, self.typical()), hazards))
        return np.nan_to_num(risks)

    @cached_property
    def catalysts(self) -> list[Catalyst]:
        """Those of the flows that have no infectivity, such as infections written into a rate."""
        feeds, found = self.graph_of(self.live), []
        for flow in (flow for flow in self.live if flow.source is None):
            feeds.add_edges_from((parent, flow.target) for parent in self.reads([flow.amount]))
        for flow in self.live:
            if flow.infectious or flow.rate is None or flow.source is None or flow.target is None:
                continue
            drivers = set(drivers_in_rate(self.instance, flow)) - {flow.source}
            if not drivers:
                continue
            fed = downstream(nx.restricted_view(feeds, [flow.source], []), [flow.target])
            alone = [{c} for c in drivers if self._vanishes_without(flow.rate, {c})]
            for needed in alone or [
                own for own in (drivers,) if self._vanishes_without(flow.rate, own)
            ]:
                if needed & fed:
                    found.append(Catalyst(frozenset(needed), flow.source, flow.target))
        return found

    def _vanishes_without(self, rate: Expr, compartments: set[int]) -> bool:
        sums = self.typical() * ~np.isin(self.compartment, list(compartments))[:, None]
        return not np.any(self.at_sums(0.0, sums)(rate))

    # Counts, and moves between groups.

    @cached_property
    def _group_moves(self) -> list[tuple[int, Expr, Array]]:
        """The compartment and the rate of each move, and its matrix without the diagonal."""
        found, contacts = [], self.instance.evaluate.contacts
        for compartment, moves in enumerate(self.system.moves):
            for move in moves:
                rows, columns, values = contacts[move.matrix].links(self.width)
                matrix = np.zeros((self.width, self.width))
                matrix[rows, columns] = values
                found.append((compartment, self.smooth(move.rate), matrix))
        return found

    def transfers(self, evaluate: Evaluator, sums: Array) -> list[Transfer]:
        """Return the moves between groups, and the counts of the regime."""
        found = []
        for compartment, rate, matrix in self._group_moves:
            leaving = matrix.sum(axis=0)
            hazard = evaluate(rate) * leaving
            if self.regime is not None:
                hazard = hazard * ~self.regime.empty[compartment]
            destinations = matrix / np.where(leaving > 0, leaving, 1.0)
            keeps_age = compartment in self.home[self.system.moving_stays]
            found.append(Transfer(compartment, compartment, hazard, destinations, keeps_age))
        if self.regime is not None:
            with np.errstate(all="ignore"):
                per_head = np.where(self.regime.stocked, 1 / self.heads(sums), self.regime.empty)
                for flow in self.system.counted:
                    assert flow.source is not None and flow.target is not None
                    demand = evaluate(self.smooth(flow.rate or ZERO))
                    hazard = demand * per_head[..., flow.source, :]
                    found.append(Transfer(flow.source, flow.target, hazard, np.eye(self.width)))
        return found

    def moves_with_ages(self, time: float | Array, sums: Array) -> dict[int, Array]:
        """Return, by stay, the matrix ``M`` of the moves that keep an age. Its columns sum to 0."""
        shape = (*sums.shape[:-2], self.width, self.width)
        found = {stay: np.zeros(shape, sums.dtype) for stay in self.system.moving_stays}
        if found:
            for move in self.transfers(self.at_sums(time, sums), sums):
                if move.keeps_age:
                    matrix = (move.destinations - np.eye(self.width)) * move.hazard[..., None, :]
                    for stay in self.system.stays_of[move.source]:
                        found[stay] += matrix
        return found

    def joined_groups(self, time: float, present: Array) -> list[JoinedGroups]:
        """Return the sets of groups joined by the people ``present``, a mask by stay and group."""
        links = np.zeros((len(self.populations), self.width, self.width), dtype=bool)
        if not self._group_moves:
            alone = np.zeros((1, 1), dtype=bool)
            return [JoinedGroups(p, np.array([g]), alone) for p, g in np.ndindex(links.shape[:2])]
        evaluate, occupied = self.at_sums(time, self.typical()), self.member @ present > 0
        for compartment, rate, matrix in self._group_moves:
            population = next(p for p, own in enumerate(self.populations) if compartment in own)
            links[population] |= matrix * evaluate(rate) * occupied[compartment] > 0
        return [
            JoinedGroups(population, groups, own[np.ix_(groups, groups)])
            for population, own in enumerate(links)
            for groups in matrices.strong_components(own | own.T)
        ]

    def mixing_groups(self, time: float, compartment: int) -> list[Array]:
        """Return the sets of groups in which a compartment's people mingle in every state."""
        links = np.zeros((self.width, self.width), dtype=bool)
        for source, rate, matrix in self._group_moves:
            if source == compartment and not self.reads([rate]):
                links |= matrix * self.at_sums(time, self.typical())(rate) > 0
        return matrices.strong_components(links)

    # Masks.

    def stays_in(self, compartments: Iterable[int]) -> Array:
        """Return a flat mask of the stays of some compartments."""
        return np.repeat(self.member[list(compartments)].any(axis=0), self.width)

    def sums_of(self, stays: Array) -> Array:
        """Turn a flat mask of stays into a mask by sum and group."""
        return stays.reshape(self.stays, -1)[self.owner]

    @cached_property
    def population_sums(self) -> Array:
        """By population and sum, whether the sum is of that population."""
        return np.array([np.isin(self.compartment, members) for members in self.populations])

    @property
    def infected_stays(self) -> Array:
        """A flat mask."""
        return np.repeat(self.infected[self.home], self.width)

    @property
    def infected_sums(self) -> Array:
        """A mask by sum."""
        return self.infected[self.compartment]

    @property
    def empty_stays(self) -> Array:
        """By stay and group, those of the sources that the regime takes to be empty."""
        if self.regime is None:
            return np.zeros((self.stays, self.width), dtype=bool)
        return self.regime.empty[self.home]

    # Laplace transforms.

    @cached_property
    def symbol(self) -> OperatorSymbol:
        """The symbol of the derivative in time, by stay and group."""
        if self.system.has_operator:
            return OperatorSymbol(self.instance.operators)
        return OperatorSymbol(np.full((self.stays, self.width), ORDINARY, object))

    @property
    def fractional(self) -> bool:
        """Whether an equation has some other derivative than d/dt."""
        return not all(map(is_ordinary, self.symbol.kinds))

    @cached_property
    def transforms(self) -> list[list[LaplaceTransform]]:
        """The transform ĝ of each weight, by sum and group."""
        return transforms_of(self.instance)

    def transformed(self, s: Array, wanted: Array) -> Array:
        """Return ĝ(s) of each ``wanted`` sum, and 0 for the rest, given a real ``s`` by stay."""
        result = np.zeros((*s.shape[:-2], *self.shape))
        for index, (row, needed) in enumerate(zip(self.transforms, wanted.tolist(), strict=True)):
            groups_of: dict[LaplaceTransform, list[int]] = {}
            for group, transform in enumerate(row):
                if needed[group]:
                    groups_of.setdefault(transform, []).append(group)
            for transform, groups in groups_of.items():
                result[..., index, groups] = transform.real(s[..., self.owner[index], groups])
        return result
