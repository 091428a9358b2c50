"""Finding infections that were written into a rate, where the derivation cannot see them."""

import networkx as nx
import numpy as np

from fracomp.derivation.binding import Instance
from fracomp.derivation.system import Transition
from fracomp.expressions.tree import Expr, without_cancellation
from fracomp.support.errors import ModelError


def compartments_read(instance: Instance, expr: Expr) -> set[int]:
    """The compartments whose people an expression uses, by their count or by a memory term."""
    nodes = instance.evaluate.parameters.reached([expr])
    return {_compartment_of(instance, node) for node in nodes if node.op in ("count", "term")}


def _compartment_of(instance: Instance, leaf: Expr) -> int:
    system = instance.system
    if leaf.op == "count":
        return system.compartments.index(leaf.value)
    return system.stays[system.terms[leaf.value].stay].compartment


def drivers_in_rate(instance: Instance, flow: Transition) -> list[int]:
    """The compartments that the rate of a move or a birth uses, other than to divide by."""
    if flow.rate is None or flow.target is None:
        return []
    definitions = instance.evaluate.parameters.definitions
    found, pending, seen = [], [flow.rate], set()
    while pending:
        node = without_cancellation(pending.pop())  # 1 - 1 / (1 + I) rises with I.
        if node.op in ("count", "term"):
            found.append(_compartment_of(instance, node))
        elif node.op == "parameter" and node.value not in seen:
            seen.add(node.value)
            pending.append(definitions[node.value])
        elif node.op != "inv":
            pending.extend(node.args[-1:] if node.op == "unless_empty" else node.args)
    return found


def refuse_infections_in_rates(instance: Instance) -> None:
    """Refuse a move that needs others to be infectious, and that leads to being infectious.

    A rate that only responds to an outbreak passes: a recovery slowed by a full hospital does not
    vanish without cases, and people who shield as cases rise do not become cases by it.
    """
    system, suspects = instance.system, []
    for flow in system.flows:
        drivers = set() if flow.infectious else set(drivers_in_rate(instance, flow)) - {flow.source}
        if drivers and flow.rate and flow.source is not None:
            counts = {
                name: np.float64(c not in drivers) for c, name in enumerate(system.compartments)
            }
            if not np.any(instance.at_start(count=counts)(flow.rate)):
                suspects.append((flow, drivers))
    if not suspects:
        return
    infectious = {c for flow in system.flows for c in flow.infectious}
    infectious = infectious.union(*(drivers for _, drivers in suspects))
    for flow, drivers in suspects:
        moves = nx.DiGraph()
        moves.add_node(flow.target)
        for other in system.flows:
            onward = not other.infectious and other.source not in (flow.source, None)
            if onward and other.target is not None:
                moves.add_edge(other.source, other.target)
        reached = (nx.descendants(moves, flow.target) | {flow.target}) - {flow.source}
        if reached & infectious:
            name = system.compartments[min(drivers & reached or drivers)]
            raise ModelError(
                f"{flow.place} is an infection written into its rate, which uses {name!r}.",
                f"Take {name} out of the rate, and add infectivity={{{name!r}: 1}}. "
                "For R0 alone, it is enough to list the compartments that carry it, as infected=.",
            )
