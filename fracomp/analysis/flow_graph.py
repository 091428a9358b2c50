"""Which flows of a model are open, and what follows from that: its populations and its cases."""

from collections.abc import Iterable
from functools import cached_property

import networkx as nx
import numpy as np

from fracomp.derivation.binding import Instance
from fracomp.derivation.infections import drivers_in_rate
from fracomp.derivation.system import System, Transition
from fracomp.expressions.tree import Expr
from fracomp.support.arrays import Array

_SWITCHES = ("min", "max", "abs", "floor", "mod")
_SATURATING = ("exp", "tanh", "erf")


def downstream(graph: nx.DiGraph, nodes: Iterable[int]) -> set[int]:
    """Return the ``nodes`` and every node that they lead to."""
    return {found for node in nodes for found in (node, *nx.descendants(graph, node))}


class FlowGraph:
    """The compartments of a model and the flows between them. Compartments go by their indices."""

    def __init__(self, instance: Instance, system: System) -> None:
        self.instance, self.system = instance, system
        self.infections = [i for i, flow in enumerate(system.flows) if flow.infectious]
        """The flows that are infections. They lead from the ``sources`` to the ``targets``."""
        self.sources = np.array([system.flows[i].source for i in self.infections], dtype=int)
        self.targets = np.array([system.flows[i].target for i in self.infections], dtype=int)

    def reads(self, exprs: Iterable[Expr]) -> set[int]:
        """Return the compartments whose people these expressions use, by count or memory term."""
        system, nodes = self.system, list(self.instance.evaluate.parameters.reached(exprs))
        stays = (system.stays[system.terms[n.value].stay] for n in nodes if n.op == "term")
        counted = {system.compartments.index(n.value) for n in nodes if n.op == "count"}
        return counted | {stay.compartment for stay in stays}

    def _is_always_zero(self, expr: Expr) -> bool:
        evaluate = self.instance.evaluate
        return not (evaluate.parameters.needs(expr) or np.any(evaluate(expr)))

    @cached_property
    def live(self) -> list[Transition]:
        """The flows, without those that a constant 0 has switched off."""
        shares = {stay.flow: stay.probability for stay in self.system.stays}
        levels = [shares.get(i, flow.rate) for i, flow in enumerate(self.system.flows)]
        return [
            flow
            for flow, level in zip(self.system.flows, levels, strict=True)
            if level is None or not self._is_always_zero(level)
        ]

    @cached_property
    def born_into(self) -> list[int]:
        """The compartments that have births, pulses aside."""
        births = (f for f in self.live if f.source is None and not self._is_always_zero(f.amount))
        return [flow.target for flow in births if flow.target is not None]

    @cached_property
    def density_dependent(self) -> bool:
        """Whether any rate, birth or probability reads a count."""
        return bool(self.reads(guard.value for guard in self.system.guards))

    @cached_property
    def piecewise(self) -> bool:
        """Whether a rate switches with the state, so that no one state shows every open flow."""
        return self._applies_to_state(_SWITCHES)

    @cached_property
    def saturates(self) -> bool:
        """Whether a function of the state nears its limit so fast that rounding reaches it."""
        return self._applies_to_state(_SATURATING)

    def _applies_to_state(self, functions: tuple[str, ...]) -> bool:
        parameters = self.instance.evaluate.parameters
        nodes = parameters.reached(guard.value for guard in self.system.guards)
        return any(n.op in functions and "state" in parameters.needs(n) for n in nodes)

    @cached_property
    def stores(self) -> Array:
        """Whether each compartment can fill for ever while the rest of the model settles.

        No rate reads such a store, and nothing but a count takes people from it.
        """
        system = self.system
        values = [*(guard.value for guard in system.guards), *(flow.amount for flow in self.live)]
        used = self.reads(values) | {flow.source for flow in self.live if not flow.counted}
        return np.array([c not in used and not moves for c, moves in enumerate(system.moves)])

    @property
    def cases(self) -> Array:
        """Whether each compartment is ``infected``, or was declared to be."""
        return self.infected | np.isin(self.system.compartments, self.system.declaration.infected)

    @property
    def may_be_negative(self) -> bool:
        """Whether a negative equilibrium has a meaning. With cases, the states count people."""
        is_signed = bool(self.system.declaration.signed)
        return is_signed and (not self.cases.any() or bool((self.instance.initial < 0).any()))

    @cached_property
    def supplied(self) -> Array:
        """The initial people and those whom pulses bring, by compartment and group."""
        counts = self.instance.initial.copy()
        for pulse in self.instance.pulses:
            flow = self.system.flows[pulse.flow]
            if flow.source is None:
                counts[flow.target] += pulse.amounts
        return counts

    def graph_of(self, flows: Iterable[Transition]) -> nx.DiGraph:
        """Return the graph of the compartments, with an edge for each flow between two of them."""
        graph = nx.empty_graph(len(self.system.compartments), nx.DiGraph)
        ends = ((flow.source, flow.target) for flow in flows)
        graph.add_edges_from(pair for pair in ends if None not in pair)
        return graph

    @cached_property
    def populations(self) -> list[list[int]]:
        """The sets of compartments between which people move, such as hosts and vectors."""
        return list(map(sorted, nx.weakly_connected_components(self.graph_of(self.live))))

    @cached_property
    def moves(self) -> nx.DiGraph:
        """Where people can go with no new infection."""
        return self.graph_of(flow for flow in self.live if not flow.infectious)

    @cached_property
    def species(self) -> dict[int, set[int]]:
        """The compartments whose births may need parents, each with all that its people reach."""
        graph = self.moves.copy()
        graph.add_edges_from(zip(self.sources.tolist(), self.targets.tolist(), strict=True))
        births = (f for f in self.live if f.source is None and not self.infected[f.target])
        parents = {flow.target: self.reads([flow.amount]) for flow in births}
        lines = {c: downstream(graph, [c]) for c in self.born_into if parents.get(c)}
        offspring = downstream(graph, lines)
        return {c: line for c, line in lines.items() if parents[c] & offspring}

    @cached_property
    def infected(self) -> Array:
        """Whether each compartment lies between an infection and being infectious."""
        infectious = {c for flow in self.system.flows for c in flow.infectious}
        cases = infectious | set(self.targets.tolist())
        graph = self.moves.copy()
        for flow in self.live:
            if flow.source is None:  # Shedding into a reservoir is a birth that reads a count.
                drivers = drivers_in_rate(self.instance, flow._replace(source=flow.target))
                graph.add_edges_from((driver, flow.target) for driver in drivers)
        # A plain rate out of the susceptibles imports cases, and does not make them infected.
        graph.remove_nodes_from(self._susceptible(cases))
        between = downstream(graph, cases) & downstream(graph.reverse(copy=False), infectious)
        return np.array([c in between for c in range(len(self.system.compartments))])

    def _susceptible(self, cases: set[int]) -> set[int]:
        """Return the sources of infection that people can be in without having been ``cases``."""
        sources = set(self.sources.tolist()) - cases
        healthy = self.moves.subgraph(set(self.moves) - cases)
        first = (sources - downstream(self.moves, cases)) | (set(self.born_into) - cases)
        found = sources & downstream(healthy, first)
        for members in self.populations:
            # In a closed loop every source comes after an infection, so the fullest is taken.
            if (own := sorted(sources.intersection(members))) and found.isdisjoint(own):
                fullest = own[self.supplied[own].sum(axis=1).argmax()]
                found |= sources & downstream(healthy, [fullest])
        return found
