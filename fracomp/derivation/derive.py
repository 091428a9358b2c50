"""The derivation.

There is one rule. Each kernel makes a stay, as ``kernels.race`` explains for those that race.
Whatever weighs the people of a stay by their age, be it the clock's density or an infectivity, is
a memory term of that stay. Every flow is then a term, a hazard times a head count, or a set number
of people for as long as there are any.
"""

from collections import defaultdict
from typing import Any, NamedTuple

import networkx as nx

from fracomp.declaration.schema import Declaration, Edge, Move, Node, Source
from fracomp.derivation.ad_hoc import ad_hoc_amount, ad_hoc_orders, populations
from fracomp.derivation.luck import luck_factor
from fracomp.derivation.system import Guard, Role, Stay, System, Term, Transition, net_moves, served
from fracomp.expressions.tree import ONE, ZERO, Expr, add, apply, divide, multiply, number
from fracomp.kernels import (
    AgeFunction,
    AgeHazard,
    Exponential,
    Infectivity,
    Kernel,
    Race,
    behaves_as,
    fields,
)
from fracomp.support.errors import ModelError


def derive(declaration: Declaration) -> System:
    derivation = _Derivation(declaration)
    derivation.transitions()
    system = derivation.balanced()
    if system.terms or any(node.pulses for node in declaration.nodes):
        system.require_people("A kernel, an infectivity by age or a pulse")
    if declaration.scales:
        system.require_people("Splitting into groups")
    if declaration.ad_hoc and declaration.ad_hoc.units == "power":
        system.require_people("units='power'")
    if system.counted:
        _check_counts(system)
    return system


def transitions(declaration: Declaration) -> list[Transition]:
    """The flows of the system, with their amounts before any ad hoc scaling."""
    return _Derivation(declaration).transitions()


def _check_counts(system: System) -> None:
    system.require_people("A count")
    steady = [flow for flow in system.counted if not flow.pulses]
    graph = nx.DiGraph([(flow.source, flow.target) for flow in steady])
    moving = {system.stays[stay].compartment for stay in system.moving_stays}
    for flow in steady:
        if nx.has_path(graph, flow.target, flow.source):
            raise ModelError(
                f"{flow.place} is part of a loop of counts. Once the loop is empty, each would "
                "pass on what the one before it does, and no number follows from that.",
                "Give one of its edges a rate or a kernel.",
            )
        if flow.source in moving:
            raise ModelError(
                f"{flow.place} takes a count from people who have a time in their stay and also "
                "move between groups. The solvers cannot pass on those who move into a group "
                "that has run out.",
                "Give the moves by compartment and leave this one out, or use Pulses or a rate.",
            )


class _Clock(NamedTuple):
    kernel: Kernel
    probability: Expr | None
    edge: int | None
    """None for a death."""


class _Derivation:
    def __init__(self, declaration: Declaration) -> None:
        self.declaration = declaration
        self.names = tuple(node.name for node in declaration.nodes)
        self.index = {name: index for index, name in enumerate(self.names)}
        self.total = add(node.initial for node in declaration.nodes)
        self.size = self.total if declaration.size is None else declaration.size
        self.stays: list[Stay] = []
        self.stays_of: list[tuple[int, ...]] = []
        self.terms: list[Term] = []
        self.flows: list[Transition] = []
        self.clocked: set[int] = set()
        self.further_flows: list[Transition] = []
        self.guards = [Guard(s, "A layer of contacts", "scale") for s in declaration.scales]
        if declaration.size is not None:
            self.guards.append(Guard(declaration.size, "A group", "size"))

    def transitions(self) -> list[Transition]:
        """Make the stays and the flows: those of the edges, in order, and then the others."""
        edges, nodes = self.declaration.edges, self.declaration.nodes
        leaving: defaultdict[str, list[int]] = defaultdict(list)
        for index, edge in enumerate(edges):
            leaving[edge.source].append(index)
        reads_kernel = {
            source.compartment
            for edge in edges
            for source in edge.infectivity
            if isinstance(source.profile, Infectivity)
            and not isinstance(source.profile, AgeFunction)
        }
        for node in nodes:
            self.add_stays(node, self.clocks(node, leaving[node.name], node.name in reads_kernel))
        clock_terms = {stay.flow: stay.terms[0] for stay in self.stays if stay.terms}
        for index, edge in enumerate(edges):
            self.add_edge(edge, clock_terms.get(index))
        self.flows += self.further_flows
        for index, node in enumerate(nodes):
            if node.birth != ZERO or node.pulses:
                birth = self.guarded(node.birth, node.place, "birth")
                self.flows.append(
                    Transition(None, index, 0, node.place, birth, birth, pulses=node.pulses)
                )
            if node.death != ZERO:
                death = self.guarded(node.death, node.place, "death")
                amount = multiply(death, Expr("count", value=node.name))
                self.flows.append(
                    Transition(index, None, 0, node.place, amount, death, hazard=death)
                )
        return self.flows

    def clocks(self, node: Node, leaving: list[int], reads_kernel: bool) -> list[_Clock]:
        """The ways out of ``node`` that depend on age. Other exponential kernels count as rates."""
        edges = self.declaration.edges
        timed = [
            _Clock(k, edges[i].probability, i)
            for i in leaving
            if (k := edges[i].kernel) is not None
        ]
        if node.death_by_age is not None:
            timed.append(_Clock(node.death_by_age, None, None))
        if reads_kernel and sum(not isinstance(clock.kernel, AgeHazard) for clock in timed) == 1:
            return timed
        return [
            clock
            for clock in timed
            if clock.probability is not None or not behaves_as(clock.kernel, Exponential)
        ]

    def add_stays(self, node: Node, clocks: list[_Clock]) -> None:
        """One of the clocks that have probabilities is drawn, and it races all the others."""
        first, edges = len(self.stays), self.declaration.edges
        racing = [clock for clock in clocks if clock.probability is None]
        shares = []
        for clock in clocks:
            if clock.probability is not None and clock.edge is not None:
                place = edges[clock.edge].place
                share = self.guarded(clock.probability, place, "probability", Role.PROBABILITY)
                shares.append(share)
                self.add_race(node, [clock, *racing], share)
        if shares:
            what = "sum of probabilities"
            self.guards.append(Guard(add(shares), node.place, what, True, Role.PROBABILITY))
        elif racing:
            self.add_race(node, racing, ONE)
        else:
            self.stays.append(Stay(self.index[node.name], None, ONE, None, (), node.place))
        self.stays_of.append(tuple(range(first, len(self.stays))))

    def add_race(self, node: Node, clocks: list[_Clock], share: Expr) -> None:
        """Add a stay for each clock: that of the people for whom it rings first."""
        race = Race(tuple(clock.kernel for clock in clocks))
        fields = tuple(self.declaration.fields[text] for text in race.texts)
        for winner, clock in enumerate(clocks):
            flow, place = self.flow_of(node, clock)
            kernel, probability = clock.kernel, share
            if len(clocks) > 1:
                kernel, place = race.branch(winner), node.place
                probability = multiply(share, Expr("chance", fields, kernel))
            terms = (len(self.terms),)
            self.terms.append(Term(len(self.stays), None, place))
            self.stays.append(Stay(self.index[node.name], kernel, probability, flow, terms, place))

    def flow_of(self, node: Node, clock: _Clock) -> tuple[int, str]:
        """The number and place of the flow that the next stay feeds. No two stays share one.

        So an edge that races several branches has a further flow for each but the first.
        """
        edges, source = self.declaration.edges, self.index[node.name]
        amount = Expr("term", value=len(self.terms))
        if clock.edge is None:
            flow = Transition(source, None, 0, node.place, amount)
        else:
            edge = edges[clock.edge]
            if clock.edge not in self.clocked:
                self.clocked.add(clock.edge)
                return clock.edge, edge.place
            flow = Transition(source, self.index[edge.target], edge.key, edge.place, amount)
        self.further_flows.append(flow)
        return len(edges) + len(self.further_flows) - 1, flow.place

    def add_edge(self, edge: Edge, clock_term: int | None) -> None:
        ends = self.index[edge.source], self.index[edge.target], edge.key, edge.place
        if clock_term is not None:
            self.flows.append(Transition(*ends, Expr("term", value=clock_term)))
            return
        if edge.count is not None:
            count = self.guarded(edge.count, edge.place, "count")
            amount = multiply(count, served(edge.source))
            self.flows.append(Transition(*ends, amount, count, counted=True, pulses=edge.pulses))
            return
        given = self.exponential_rate(edge) if edge.rate is None else edge.rate
        hazard = rate = self.guarded(given, edge.place, "rate", Role.RATE)
        pressure = None
        if edge.infectivity:
            pressure = self.mixed(add(self.pressure(edge, source) for source in edge.infectivity))
            hazard = multiply(rate, pressure)
        people, luck = Expr("count", value=edge.source), ONE
        if edge.luck is not None:
            for name in (
                edge.luck.parameter,
                edge.luck.variance,
            ):  # Guards give the solver's breaks.
                self.guarded(Expr("parameter", value=name), edge.place, "luck")
            luck = luck_factor(edge.luck, multiply(hazard, people))
            hazard = multiply(luck, hazard)
        amount = multiply(hazard, people)
        infectious = tuple(self.index[source.compartment] for source in edge.infectivity)
        self.flows.append(Transition(*ends, amount, rate, pressure, hazard, infectious, luck=luck))

    def exponential_rate(self, edge: Edge) -> Expr:
        given: dict[str, Any] = fields(edge.kernel)
        name = "rate" if "rate" in given else "mean"
        value = given[name]
        expr = self.declaration.fields[value] if isinstance(value, str) else number(value)
        return expr if name == "rate" else divide(ONE, expr)

    def pressure(self, edge: Edge, source: Source) -> Expr:
        factor = self.guarded(source.factor, edge.place, f"infectivity of {source.compartment!r}")
        if source.profile is None:
            return multiply(factor, Expr("count", value=source.compartment))
        place = f"{edge.place}, infectivity of {source.compartment!r}"
        stays = self.stays_of[self.index[source.compartment]]
        return multiply(factor, add(self.term(stay, source.profile, place) for stay in stays))

    def term(self, index: int, profile: Infectivity | Expr, place: str) -> Expr:
        stay = self.stays[index]
        for term in stay.terms:
            if self.terms[term].profile == profile:
                return Expr("term", value=term)
        self.stays[index] = stay._replace(terms=(*stay.terms, len(self.terms)))
        self.terms.append(Term(index, profile, place))
        return Expr("term", value=len(self.terms) - 1)

    def mixed(self, pressure: Expr) -> Expr:
        """``size_i Σ_j C[i, j] pressure_j / size_j``, summed over the layers."""
        if not (scales := self.declaration.scales):
            return pressure
        per_person = apply("unless_empty", self.size, divide(pressure, self.size))
        layers = (
            multiply(*(scales[k] for k in layer), Expr("contact", (per_person,), layer))
            for layer in self.declaration.layers
        )
        return multiply(self.size, add(layers))

    def guarded(self, value: Expr, place: str, what: str, role: Role = Role.OTHER) -> Expr:
        if value in (ZERO, ONE):
            return value
        if self.declaration.scales and value.op != "number":
            value = apply("unless_empty", self.size, value)
        # The square of a signed value is checked, so that it need only be finite.
        checked = multiply(value, value) if self.declaration.signed else value
        self.guards.append(Guard(checked, place, what, role=role))
        return value

    def moves(self, orders: tuple[Expr, ...]) -> list[list[Move]]:
        """By compartment. In an ad hoc model, a rate is scaled as any other is."""
        ad_hoc, rates = self.declaration.ad_hoc, {}
        found: list[list[Move]] = [[] for _ in self.names]
        for move in self.declaration.moves:
            if move.rate not in rates:
                rates[move.rate] = self.guarded(move.rate, move.place, "rate", Role.RATE)
            rate, index = rates[move.rate], self.index[move.compartment]
            if ad_hoc is not None and ad_hoc.units == "power":
                raise ModelError(
                    f"{move.place}: units='power' has no rule for moves between groups.",
                    "Use units='naive' or 'time_constant'.",
                )
            if ad_hoc is not None:
                flow = Transition(index, index, 0, move.place, rate, rate)
                rate = ad_hoc_amount(flow, self.names, ad_hoc, orders[index], self.total)
            found[index].append(move._replace(rate=rate))
        return found

    def balanced(self) -> System:
        """Sum the flows into one equation for each compartment."""
        ad_hoc = self.declaration.ad_hoc
        ordinary = (ONE,) * len(self.names) if self.declaration.signed else ()
        orders = ordinary if ad_hoc is None else ad_hoc_orders(self.declaration, self.terms)
        totals = [] if ad_hoc is None else populations(self.declaration)

        def amount(flow: Transition, compartment: int) -> Expr:
            if ad_hoc is None:
                return flow.amount
            total = totals[compartment]
            if ad_hoc.units == "power" and flow.source is None and total != self.total:
                # This is infinite where there are births and no population to scale them by.
                scale = apply("pow", total, apply("neg", apply("min", flow.amount, ONE)))
                what = "birth per head of its own initial population, which units='power' needs,"
                self.guarded(scale, flow.place, what)
            scaled = ad_hoc_amount(flow, self.names, ad_hoc, orders[compartment], total)
            # Under units="power" the amount is built anew from the rate, which has no luck in it.
            is_rebuilt = ad_hoc.units == "power" and flow.luck != ONE
            return multiply(flow.luck, scaled) if is_rebuilt else scaled

        gains: list[list[Expr]] = [[] for _ in self.names]
        losses: list[list[Expr]] = [[] for _ in self.names]
        hazards: list[list[Expr]] = [[] for _ in self.names]
        demands: list[list[Expr]] = [[] for _ in self.names]
        flows = []
        for flow in self.flows:
            for end, side in ((flow.target, gains), (flow.source, losses)):
                if end is not None:
                    moved = amount(flow, end)
                    side[end].append(moved)
            if flow.source is not None and flow.hazard is not None:
                hazards[flow.source].append(flow.hazard)
            if flow.source is not None and flow.counted:
                demands[flow.source].append(flow.rate or ZERO)
            flows.append(flow._replace(amount=moved))
        moves, inflows = self.moves(orders), []
        for name, own, gain, stays in zip(self.names, moves, gains, self.stays_of, strict=True):
            entering = add(gain)
            gain += net_moves(own, Expr("count", value=name))
            inflows.append(entering if self.stays[stays[0]].terms else add(gain))
        return System(
            self.declaration,
            self.names,
            tuple(self.stays),
            tuple(self.terms),
            tuple(flows),
            tuple(self.guards),
            tuple(self.stays_of),
            inflow=tuple(inflows),
            hazard=tuple(map(add, hazards)),
            demand=tuple(map(add, demands)),
            change=tuple(map(add, gains, losses)),
            orders=orders,
            moves=tuple(map(tuple, moves)),
        )
