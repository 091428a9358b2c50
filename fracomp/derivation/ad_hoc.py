"""The right-hand sides of the ad hoc models."""

from collections.abc import Sequence

import networkx as nx

from fracomp.declaration.schema import AdHoc, Declaration
from fracomp.derivation.system import Term, Transition
from fracomp.expressions.parser import Scope, parse
from fracomp.expressions.tree import ONE, ZERO, Expr, add, apply, divide, multiply, walk
from fracomp.support.errors import ModelError


def ad_hoc_orders(declaration: Declaration, terms: Sequence[Term]) -> tuple[Expr, ...]:
    """The order of each compartment's equation, for a model that can have an ad hoc form."""
    if terms:
        raise ModelError(
            f"{terms[0].place} depends on age, but an ad hoc model has no ages behind it.",
            "Start from a model with only rates, such as sir().",
        )
    for node in declaration.nodes:
        if node.pulses:
            raise ModelError(
                f"{node.place} has pulses, which have no one meaning in an ad hoc equation.",
                "Use a Schedule of births that is high for a short time.",
            )
    for edge in declaration.edges:
        if edge.count is not None:
            raise ModelError(
                f"{edge.place} has a count, which stops when its source is empty. An ad hoc "
                "equation remembers the flow, and would go on past 0.",
                "Give the edge a rate, or use the constructive model.",
            )
    name = declaration.ad_hoc and declaration.ad_hoc.order
    return tuple(Expr("parameter", value=f"{name}[{node.name}]") for node in declaration.nodes)


def symbol_at_zero(ad_hoc: AdHoc, order: Expr) -> Expr:
    """The operator's symbol at 0 in the model's parameters, for an equation of this ``order``."""
    fields = {field: Expr("parameter", value=name) for field, name in ad_hoc.fields.items()}
    fields["alpha"] = order

    def in_parameters(expr: Expr) -> Expr:
        if expr.op == "parameter":
            return fields[expr.value]
        return expr._replace(args=tuple(map(in_parameters, expr.args)))

    return in_parameters(parse(ad_hoc.operator.symbol_at_zero(), Scope(fields, ())))


def populations(declaration: Declaration) -> list[Expr]:
    """For each compartment, the initial total of those that edges join it to.

    Hosts and vectors are two populations. A lone compartment that starts empty and is born of
    others, as a virus is of cells, takes their population.
    """
    nodes = {node.name: node for node in declaration.nodes}
    moves = nx.empty_graph(nodes)
    moves.add_edges_from((edge.source, edge.target) for edge in declaration.edges)
    for members in list(nx.connected_components(moves)):
        if all(nodes[name].initial == ZERO for name in members):
            for name in members:
                parents = (part.value for part in walk(nodes[name].birth) if part.op == "count")
                moves.add_edges_from((name, parent) for parent in parents)
    place = {name: index for index, name in enumerate(nodes)}
    totals: dict[str, Expr] = {}
    for members in nx.connected_components(moves):
        total = add(nodes[name].initial for name in sorted(members, key=place.__getitem__))
        totals |= dict.fromkeys(members, total)
    return [totals[name] for name in nodes]


def ad_hoc_amount(
    flow: Transition, names: Sequence[str], ad_hoc: AdHoc, order: Expr, total: Expr
) -> Expr:
    """What ``flow`` adds to an equation of this ``order``. ``total`` is its population at first."""
    if ad_hoc.units == "naive" or flow.rate is None:
        return flow.amount
    if ad_hoc.units == "time_constant":
        scale = Expr("parameter", value=ad_hoc.time_scale)
        return multiply(apply("pow", scale, add([ONE], [order])), flow.amount)
    # Only a quantity per unit time can be raised to the order: first take the people out of it.
    if flow.source is None:
        births = multiply(apply("pow", divide(flow.rate, total), order), total)
        return apply("unless_empty", total, births)
    count = Expr("count", value=names[flow.source])
    if flow.pressure is None:
        return multiply(apply("pow", flow.rate, order), count)
    rate = divide(apply("pow", multiply(flow.rate, total), order), total)
    return multiply(apply("unless_empty", total, rate), flow.pressure, count)
