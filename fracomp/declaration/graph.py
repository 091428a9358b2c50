"""Reading a networkx graph into a declaration."""

import itertools
import math
from collections.abc import Iterable, Mapping, Sequence
from typing import Any

import networkx as nx
import numpy as np

from fracomp.declaration.counts import not_only_a_count
from fracomp.declaration.evaluation import Evaluator
from fracomp.declaration.hazards import hazard_by_age, sums_over_ages
from fracomp.declaration.moves import declare_moves
from fracomp.declaration.parameters import Parameters
from fracomp.declaration.schema import (
    LUCK_KEY,
    AdHoc,
    Declaration,
    Edge,
    Matrix,
    Node,
    Source,
    Strata,
)
from fracomp.declaration.timing import Pulses
from fracomp.declaration.values import as_expression
from fracomp.expressions.tree import ONE, ZERO, Expr, add, multiply, walk
from fracomp.kernels import AgeFunction, Infectivity, Kernel, as_kernel, expressions
from fracomp.support.errors import LimitError, ModelError, located, suggestion

MAX_COMPARTMENTS = 10_000
MAX_CROSSED = 200_000
"""Compartments times groups, with several stratifications, which no dense matrix joins."""
NODE_ATTRIBUTES = ("initial", "birth", "death", "history", "past")
EDGE_ATTRIBUTES = ("rate", "infectivity", "kernel", "probability", "count")
_WAYS_OUT = ("rate", "kernel", "count")
DRAWING_ATTRIBUTES = ("pos", "label", "color")
# What networkx's readers of GraphML and GEXF add for their own use, or for an editor's.
_FILE_ATTRIBUTES = ("id", "networkx_key", "viz", "x", "y", "shape_type", "description")


def compartments_of(graph: Any, groups: Sequence[int] = ()) -> tuple[str, ...]:
    """The names of the nodes, once ``graph`` is known to be one that can be a model."""
    if not isinstance(graph, nx.DiGraph):
        raise ModelError(
            f"A model needs a directed graph, not {type(graph).__name__}.",
            "Use networkx.DiGraph, or MultiDiGraph for two flows between one pair.",
        )
    if not len(graph):
        raise ModelError("The graph is empty.", "Add a compartment: add_node('S', initial=100).")
    for count, limit in (
        (max(groups, default=1), MAX_COMPARTMENTS),
        (math.prod(groups), MAX_CROSSED),
    ):
        if len(graph) * count > limit:
            raise LimitError(
                f"The model has {len(graph) * count:,} compartments, groups counted, "
                f"and the limit is {limit:,}.",
                "Merge some of them. A kernel can replace a chain of stages.",
            )
    for name in graph:
        if not isinstance(name, str):
            raise ModelError(
                f"Node {name!r} is not named by a string.", "Use networkx.relabel_nodes(g, str)."
            )
    return tuple(graph)


def declare(
    graph: nx.DiGraph, parameters: Parameters, ad_hoc: AdHoc | None, strata: Strata | None
) -> Declaration:
    factors = strata.factors if strata else ()
    reader = _Reader(parameters, graph.graph, any(factor.moves for factor in factors))
    nodes = tuple(reader.node(name, data) for name, data in graph.nodes(data=True))
    if isinstance(graph, nx.MultiDiGraph):
        listed = [
            (u, v, key, graph.number_of_edges(u, v) > 1, data)
            for u, v, key, data in graph.edges(keys=True, data=True)
        ]
    else:
        listed = [(u, v, 0, False, data) for u, v, data in graph.edges(data=True)]
    edges = tuple(reader.edge(*item) for item in listed)
    strides = [math.prod(parameters.groups.shape[axis + 1 :]) for axis in range(len(factors))]
    scales: list[Expr] = []
    matrices, layers, moves, size = [], [], [], None
    for factor, stride in zip(factors, strides, strict=True):
        layers.append(range(len(scales), len(scales) + len(factor.layers)))
        for layer in factor.layers:
            scales.append(reader.value(f"Contact layer {layer.name!r}", layer.scale))
            matrices.append(Matrix(layer.matrix, stride))
    evaluate = Evaluator(parameters)
    for factor, stride in zip(factors, strides, strict=True):
        moves += declare_moves(factor, stride, list(graph), reader.value, evaluate, matrices)
    if strata is not None:
        if strata.size is not None:
            size = reader.value("The size of a group", strata.size)
        elif moves or has_filling_group(nodes, evaluate) or _follows_size(nodes, edges, parameters):
            size = add(Expr("count", value=node.name) for node in nodes)
    for node in parameters.reached(reader.places):
        if node.op == "schedule":
            with located(reader.place_of(node)):
                reader.check_schedule(node)
        elif node.op == "lag":
            with located(reader.place_of(node)):
                reader.require_constant(node.args[1], "The length of a lag")
    _check_lags(nodes, edges, parameters, reader.places)
    if parameters.counted:
        misused = [n for n in parameters.used_by(reader.outside_counts) if n in parameters.counted]
        if misused:
            raise not_only_a_count(misused[0])
    signed = graph.graph.get("signed") or ""
    signed = signed if isinstance(signed, str) else "its graph is marked as signed"
    products = tuple(itertools.product(*layers)) if layers else ()
    values = (*reader.places, *parameters.definitions.values())
    reads_flows = any(node.op == "flow" for value in values for node in walk(value))
    rest = tuple(matrices), products, tuple(moves), _infected(graph), reads_flows
    return Declaration(nodes, edges, reader.fields, ad_hoc, tuple(scales), size, signed, *rest)


def _infected(graph: nx.DiGraph) -> tuple[str, ...]:
    given = graph.graph.get("infected") or ()
    names = tuple(given) if isinstance(given, list | tuple) else (given,)
    if unknown := [name for name in names if name not in graph]:
        raise ModelError(
            f"infected names {unknown[0]!r}, which is no compartment.",
            suggestion(unknown[0], list(graph)),
        )
    return names


def _check_lags(
    nodes: Sequence[Node], edges: Sequence[Edge], parameters: Parameters, values: Iterable[Expr]
) -> None:
    def has_lag(exprs: Iterable[Expr]) -> bool:
        return any(node.op == "lag" for node in parameters.reached(exprs))

    for edge in edges:
        if edge.probability is not None and has_lag([edge.probability]):
            raise ModelError(f"{edge.place}: a probability cannot have a lag.", "Put it in a rate.")
    if (unread := [node for node in nodes if node.past is not None]) and not has_lag(values):
        raise ModelError(
            f"{unread[0].place} has a past, which only a lag reads, and the model has none.",
            "Remove it. For the ages of the initial people, give history=.",
        )


def _follows_size(nodes: Sequence[Node], edges: Sequence[Edge], parameters: Parameters) -> bool:
    """Whether a group's size can change, and an infection is divided by that size as it changes.

    Such a divisor holds the compartment that is infected and at least one more, as ``S + I + R``
    does. A saturation such as ``1 + a I`` does not.
    """
    if all(n.birth == n.death == ZERO and not (n.pulses or n.death_by_age) for n in nodes):
        return False
    for edge in edges:
        factors = [source.factor for source in edge.infectivity]
        for node in parameters.reached([edge.rate, *factors] if factors and edge.rate else []):
            if node.op == "inv" or (node.op == "pow" and _is_negative(node.args[1])):
                used = {n.value for n in parameters.reached(node.args[:1]) if n.op == "count"}
                if used > {edge.source}:
                    return True
    return False


def _is_negative(exponent: Expr) -> bool:
    return exponent.op == "neg" or (exponent.op == "number" and exponent.value < 0)


def has_filling_group(nodes: Sequence[Node], evaluate: Evaluator) -> bool:
    """Whether a group starts with nobody and may gain people, so that 0 cannot be its size."""
    empty = evaluate.by_group(add(node.initial for node in nodes)) == 0
    if not empty.any():
        return False
    arrivals = [node.birth for node in nodes] + [n for node in nodes for _, n in node.pulses]
    return any(
        evaluate.parameters.needs(arrival) or np.any(evaluate.by_group(arrival)[empty] > 0)
        for arrival in arrivals
    )


class _Reader:
    def __init__(self, parameters: Parameters, settings: Mapping[str, Any], moving: bool) -> None:
        self.parameters, self.moving = parameters, moving
        self.scope = parameters.scope._replace(flows=True)
        # networkx keeps the defaults of a GraphML or GEXF file beside the graph, unapplied.
        self.node_default = settings.get("node_default", {})
        self.edge_default = settings.get("edge_default", {})
        self.luck = settings.get(LUCK_KEY, {})
        self.fields: dict[str, Expr] = {}
        self.places: dict[Expr, str] = {}
        self.outside_counts: list[Expr] = []

    def value(
        self, place: str, given: Any, constant: bool = False, count: bool = False, age: bool = False
    ) -> Expr:
        with located(place):
            expr = as_expression(given, self.scope._replace(age=age))
            if constant:
                self.require_constant(expr, repr(given))
        self.places.setdefault(expr, place)
        if not count:
            self.outside_counts.append(expr)
        return expr

    def hazard(self, place: str, given: Any) -> Expr | Kernel:
        """A rate for each person, or its clock if it depends on age."""
        is_free = "age" not in self.scope.parameters and "age" not in self.scope.compartments
        expr = self.value(place, given, age=is_free)
        if "age" not in (needs := self.parameters.needs(expr)):
            return expr
        if needs != {"age"} or sums_over_ages(expr):
            other = "the compartments" if "state" in needs else "time"
            raise ModelError(
                f"{place}: {given!r} varies with age and with "
                f"{'the other groups' if needs == {'age'} else other}, but a hazard by age may "
                "use only constants.",
                "If it is a sum, give the part without age an edge of its own.",
            )
        return hazard_by_age(given, expr, self.fields)

    def require_constant(self, expr: Expr, shown: str) -> None:
        if needs := self.parameters.needs(expr) - {"age"}:
            cause = "the compartments" if "state" in needs else "time"
            raise ModelError(
                f"{shown} varies with {cause}, but must be constant.",
                "Use numbers and constant parameters here.",
            )

    def place_of(self, part: Expr) -> str:
        for name, expr in self.parameters.definitions.items():
            if part in walk(expr):
                return f"Parameter {name!r}"
        return next(place for expr, place in self.places.items() if part in walk(expr))

    def check_schedule(self, schedule: Expr) -> None:
        for time, level in zip(schedule.args[::2], schedule.args[1::2], strict=True):
            if time.op == level.op == "number":
                continue
            self.require_constant(time, "A time in a Schedule")
            if "state" in self.parameters.needs(level):
                raise ModelError(
                    "A level of a Schedule uses a compartment.",
                    "Multiply by the compartment outside the Schedule.",
                )

    def node(self, name: str, data: Mapping[str, Any]) -> Node:
        place = f"Node {name!r}"
        data = _attributes(
            place, {**self.node_default, **data}, NODE_ATTRIBUTES, EDGE_ATTRIBUTES, "an edge"
        )
        birth, pulses = self.people(place, "birth", data.get("birth", 0))
        death = self.hazard(f"{place}, death", data.get("death", 0))
        return Node(
            name,
            initial=self.value(f"{place}, initial", data.get("initial", 0), constant=True),
            birth=birth,
            pulses=pulses,
            death=death if isinstance(death, Expr) else ZERO,
            death_by_age=None if isinstance(death, Expr) else death,
            history=self.history(f"{place}, history", data.get("history", "new")),
            past=self.past(f"{place}, past", data["past"]) if "past" in data else None,
        )

    def past(self, place: str, given: Any) -> Expr:
        past = self.value(place, given)
        if "state" in self.parameters.needs(past):
            raise ModelError(
                f"{place} uses a compartment, a flow or a lag.", "Give an expression of t."
            )
        return past

    def people(
        self, place: str, attribute: str, given: Any
    ) -> tuple[Expr, tuple[tuple[Expr, Expr], ...]]:
        """A number of people per unit time, and the times and amounts of any pulses."""
        if not isinstance(given, Pulses):
            return self.value(f"{place}, {attribute}", given, count=attribute == "count"), ()
        return ZERO, tuple(
            (
                self.value(f"{place}, time of a pulse", time, constant=True),
                self.value(f"{place}, pulse", amount, constant=True),
            )
            for time, amount in given.items()
        )

    def history(self, place: str, given: Any) -> Expr | None:
        if isinstance(given, str) and given in ("new", "steady"):
            return None if given == "new" else ZERO
        try:
            return self.value(place, given, constant=True)
        except ModelError as error:
            hint = "Give 'new', 'steady', or the constant growth rate of the past inflow."
            raise ModelError(error.message, hint) from None

    def edge(
        self, source: str, target: str, key: Any, parallel: bool, data: Mapping[str, Any]
    ) -> Edge:
        place = f"Edge {source!r} -> {target!r}" + (f" (key {key!r})" if parallel else "")
        timed = any(name in data for name in _WAYS_OUT)
        default = {k: v for k, v in self.edge_default.items() if not (timed and k == "rate")}
        data = _attributes(place, {**default, **data}, EDGE_ATTRIBUTES, NODE_ATTRIBUTES, "a node")
        rate = kernel = probability = None
        with located(place):
            _check_combination(data)
            if "kernel" in data:
                kernel = as_kernel(data["kernel"])
        if "count" in data:
            count, pulses = self.people(place, "count", data["count"])
            return Edge(source, target, key, place, None, (), None, None, _from_0(count), pulses)
        if kernel is not None:
            self.read_fields(f"{place}, kernel", kernel)
        elif "infectivity" in data:
            rate = self.value(f"{place}, rate", data["rate"])
        else:
            hazard = self.hazard(f"{place}, rate", data["rate"])
            rate, kernel = (hazard, None) if isinstance(hazard, Expr) else (None, hazard)
        if "probability" in data:
            probability = self.value(f"{place}, probability", data["probability"])
        sources = tuple(
            self.source(f"{place}, infectivity of {name!r}", name, given)
            for name, given in data.get("infectivity", {}).items()
        )
        luck = self.luck.get((source, target, key))
        return Edge(source, target, key, place, rate, sources, kernel, probability, luck=luck)

    def read_fields(self, place: str, holder: Kernel | Infectivity) -> None:
        for text in expressions(holder):
            self.fields[text] = self.value(place, text, constant=True)

    def varies(self, factor: Expr) -> bool:
        """Groups that are joined by moves share a profile, so what sets them apart is left out."""
        by_group = any(node.op == "stack" for node in self.parameters.reached([factor]))
        return bool(self.parameters.needs(factor)) or (self.moving and by_group)

    def source(self, place: str, name: str, given: Any) -> Source:
        scope = self.scope
        if name not in scope.compartments:
            raise ModelError(
                f"{place}: there is no such compartment.", suggestion(name, scope.compartments)
            )
        is_pair = isinstance(given, tuple | list) and len(given) == 2
        shape, scale = given if is_pair else (given, 1)
        if isinstance(shape, Infectivity):
            self.read_fields(place, shape)
            return Source(name, self.value(place, scale), shape)
        if callable(given) and not isinstance(given, type | Kernel):
            return Source(name, ONE, AgeFunction(given))
        with located(place):
            expr = as_expression(given, scope._replace(age=True))
            self.places.setdefault(expr, place)
            self.outside_counts.append(expr)
            factors = expr.args if expr.op == "mul" else (expr,)
            aged = [factor for factor in factors if "age" in self.parameters.needs(factor)]
            if not aged:
                return Source(name, expr, None)
            # Constants stay with the profile, so that the sign of either part is that of ρ.
            varying = [f for f in factors if f not in aged and self.varies(f)]
            profile = multiply(*(factor for factor in factors if factor not in varying))
            self.require_constant(profile, f"The factor of {given!r} that uses age")
            return Source(name, multiply(*varying), profile)


def _attributes(
    place: str, data: Mapping[str, Any], known: tuple[str, ...], other: tuple[str, ...], owner: str
) -> dict[str, Any]:
    for name, value in data.items():
        if name == "weight" and value == 1:
            continue  # Gephi gives every edge this. Any other weight may be meant as a rate.
        if name not in (*known, *DRAWING_ATTRIBUTES, *_FILE_ATTRIBUTES):
            hint = f"It belongs on {owner}." if name in other else suggestion(name, known)
            raise ModelError(f"{place} has the unknown attribute {name}={value!r}.", hint)
    return {name: value for name, value in data.items() if name in known and value is not None}


def _from_0(count: Expr) -> Expr:
    """A programme has moved nobody before the first time in its schedule."""
    times = count.args[::2] if count.op == "schedule" else ()
    if times and all(time.op == "number" and time.value > 0 for time in times):
        return count._replace(args=(ZERO, ZERO, *count.args))
    return count


def _check_combination(data: Mapping[str, Any]) -> None:
    ways = [name for name in _WAYS_OUT if name in data]
    if len(ways) > 1:
        raise ModelError(
            f"It has both a {ways[0]} and a {ways[1]}.",
            "Keep one. For two flows between one pair, use two edges of a MultiDiGraph.",
        )
    if "infectivity" in data:
        if "rate" not in data:
            raise ModelError("It has an infectivity but no rate.", "Add one, such as 'beta / N'.")
        if not isinstance(data["infectivity"], Mapping) or not data["infectivity"]:
            raise ModelError(
                f"infectivity={data['infectivity']!r} names no compartment.",
                "Give a dict, such as {'I': 1}.",
            )
    if not ways:
        raise ModelError("It has neither a rate nor a kernel.", "Give it one of them, or a count.")
    if "probability" in data and "kernel" not in data:
        raise ModelError(
            f"probability={data['probability']!r} needs a kernel.",
            "Multiply the rate by it, or use kernel=Exponential(rate=...).",
        )
