"""Moves between groups, as a few constant matrices that each have one rate.

The hazard of a move is a weight times a rate, which is read in the group that is left. Moves whose
hazards differ only by a number share a rate, so a table of numbers is one matrix.
"""

from collections.abc import Callable, Iterator, Sequence
from typing import Any

import networkx as nx
import numpy as np

from fracomp.declaration.evaluation import Evaluator
from fracomp.declaration.schema import Matrix, Move, Route, Strata
from fracomp.declaration.values import is_number
from fracomp.expressions.tree import ONE, Expr, multiply, walk
from fracomp.support.arrays import Array
from fracomp.support.errors import LimitError, ModelError, suggestion

MAX_RATES = 200
_FORM = "Write moves={('north', 'south'): rate}; a rate may be a dict by compartment."


def read_routes(
    moves: Any, groups: Sequence[str], compartments: Sequence[str]
) -> tuple[Route, ...]:
    """Rates by pair of groups and then by compartment, or the other way round; or a graph."""
    moves = _weights_of(moves) if isinstance(moves, nx.Graph) else moves
    known, found = set(groups), {}
    for pair, compartment, rate in _listed(moves, None) if moves is not None else ():
        source, target = map(str, pair)
        if not known >= {source, target}:
            label = target if source in known else source
            raise ModelError(
                f"A move names {label!r}, which is none of the groups of this stratification.",
                suggestion(label, groups),
            )
        if compartment is not None and compartment not in compartments:
            raise ModelError(
                f"A move names {compartment!r}, which is no compartment.",
                suggestion(compartment, compartments),
            )
        if (source, target, compartment) in found:
            raise ModelError(f"The move {source!r} -> {target!r} is given twice.", "Keep one.")
        if source != target:  # A table of travel may count those who stay.
            found[source, target, compartment] = Route(source, target, compartment, rate)
    return tuple(found.values())


def _weights_of(places: nx.Graph) -> dict[tuple[Any, Any], Any]:
    """The rates by pair. An undirected edge goes both ways, and parallel edges add up."""
    rates: dict[tuple[Any, Any], Any] = {}
    for source, target, weight in places.to_directed(as_view=True).edges(data="weight"):
        if weight is None:
            raise ModelError(
                f"In the graph of moves, the edge {source!r} -> {target!r} has no weight.",
                "Give each its hazard, as in networkx.set_edge_attributes(graph, 0.01, 'weight').",
            )
        if (source, target) in rates:
            both = rates[source, target], weight
            if not all(isinstance(one, str) or is_number(one) for one in both):
                raise ModelError(
                    f"The weights of the edges {source!r} -> {target!r} cannot be added up.",
                    "Give numbers or expressions, or keep one edge.",
                )
            weight = sum(both) if all(map(is_number, both)) else f"{both[0]} + {both[1]}"
        rates[source, target] = weight
    return rates


def _listed(moves: Any, compartment: str | None) -> Iterator[tuple[Any, Any, Any]]:
    if not hasattr(moves, "keys") or hasattr(moves, "columns"):
        hint = "For a table whose rows are the groups that people leave, pass table.stack()."
        raise ModelError(f"moves={moves!r:.80} is no dict or graph.", f"{_FORM} {hint}")
    for key, value in moves.items():
        if isinstance(key, tuple) and len(key) == 2:
            split = compartment is None and hasattr(value, "keys")
            for name, rate in value.items() if split else [(compartment, value)]:
                yield key, name, rate
        elif compartment is None and hasattr(value, "keys"):
            yield from _listed(value, key)
        else:
            raise ModelError(f"A move has the key {key!r}, which is no pair of groups.", _FORM)


def declare_moves(
    strata: Strata,
    stride: int,
    compartments: Sequence[str],
    read: Callable[[str, Any], Expr],
    evaluate: Evaluator,
    matrices: list[Matrix],
) -> list[Move]:
    """The moves of one stratification. Their matrices are added to ``matrices``."""
    index = {label: place for place, label in enumerate(strata.groups)}
    weights: dict[tuple[str | None, Expr], Array] = {}
    places: dict[tuple[str | None, Expr], str] = {}
    for route in strata.moves:
        place = f"Move {route.source!r} -> {route.target!r}"
        place += f" of {route.compartment!r}" if route.compartment else ""
        weight, rate = _weight_and_rate(read(place, route.rate), evaluate)
        if not 0 <= weight < np.inf:
            raise ModelError(
                f"{place}: the rate is {weight:g}.", "It must be finite and not negative."
            )
        if not weight:
            continue
        if (key := (route.compartment, rate)) not in weights:
            weights[key], places[key] = np.zeros((len(index), len(index))), place
            if len({rate for _, rate in weights}) > MAX_RATES:
                raise LimitError(
                    f"The moves have more than {MAX_RATES} rates, numbers in front aside.",
                    "Write each as a number times a shared expression, as in '0.02 * travel'. "
                    "A parameter by group is read in the group that is left.",
                )
        weights[key][index[route.target], index[route.source]] = weight
    numbers: dict[bytes, int] = {}
    moves = []
    for (compartment, rate), own in weights.items():
        number = numbers.setdefault(own.tobytes(), len(matrices))
        if number == len(matrices):
            matrices.append(Matrix(own - np.diag(own.sum(axis=0)), stride))
        names = compartments if compartment is None else [compartment]
        moves += [Move(name, number, rate, places[compartment, rate]) for name in names]
    return moves


def _weight_and_rate(hazard: Expr, evaluate: Evaluator) -> tuple[float, Expr]:
    if hazard.op == "number":
        return hazard.value, ONE
    numbers: list[Expr] = []
    others: list[Expr] = []
    for factor in hazard.args if hazard.op == "mul" else (hazard,):
        plain = all(node.op == "number" or node.args for node in walk(factor))
        (numbers if plain and not evaluate.parameters.needs(factor) else others).append(factor)
    weight = float(np.ravel(evaluate(multiply(*numbers)))[0])
    if others and not 0 <= weight < np.inf:
        return 1.0, hazard
    return weight, multiply(*others)
