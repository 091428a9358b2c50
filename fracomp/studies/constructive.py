"""The constructive form of a classic model: its exponential stays become Mittag-Leffler ones.

Only the graph is rewritten, in the words that a user would write. So the result is a model like any
other, and nothing later knows how it was made.
"""

import re
from collections import defaultdict
from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np

from fracomp.analysis.flow_graph import FlowGraph
from fracomp.declaration.timing import Schedule
from fracomp.declaration.values import is_number
from fracomp.derivation.binding import Instance
from fracomp.derivation.infections import drivers_in_rate
from fracomp.expressions.expansion import Expansion
from fracomp.expressions.parser import parse
from fracomp.kernels import AgeHazard, MittagLeffler, MittagLefflerInfectivity, fields
from fracomp.model.caputo import as_parameter
from fracomp.model.file.writing import with_defaults
from fracomp.model.model import Model, assemble, instance_of, parts_of
from fracomp.support.errors import ModelError, suggestion, warn

_WORD = r"[\w.]+"
"""A name or a number, which needs no brackets in a product."""


def constructive(
    model: Model, alpha: Any, beta: Any = None, edges: Iterable[tuple[str, str]] | None = None
) -> Model:
    """Give a classic model Mittag-Leffler stays, from which its fractional derivatives follow.

    The plain, constant rates ``kᵢ`` out of a compartment become one stay
    ``MittagLeffler(alpha, 1/Σk)``, with the probabilities ``kᵢ/Σk``. Deaths, infections and rates
    that vary stay hazards. An infectivity of that compartment that ignores age is multiplied by
    ``1/Σk`` times ``MittagLefflerInfectivity(beta)``. With both orders at 1 this is the model
    itself. See Angstmann, Henry and McGann (2017).

    Args:
        model: A model with rates, which may have groups.
        alpha: The order of the stays, in (0, 1]. It becomes the parameter ``alpha``, named as in
            ``ad_hoc``. A dict by compartment makes a parameter for each, such as ``alpha_I``.
        beta: The order of the infectivities, given in the same way. By default the parameter
            follows ``alpha``, which keeps R0 where there are no deaths. At 1 an infectivity stays
            constant, and R0 without deaths is infinite.
        edges: The pairs of compartments whose rates become stays. The default is those out of the
            infected compartments, or all of them if the model has no infection.

    Returns:
        A model with the same compartments, whose stays follow the parameters of the old rates.
    """
    instance = instance_of(model, provisional=True)
    old, ad_hoc, strata = parts_of(model)
    if ad_hoc is not None:
        raise ModelError(
            "An ad hoc model has no constructive form, as it has no individuals to give a stay.",
            "Start again from the classic model.",
        )
    instance.system.require_people("A constructive form")
    graph, given = old.copy(), model.parameters
    chosen = _chosen_edges(instance, edges)
    alphas = _orders("alpha", alpha, list(chosen), given)
    attributes = [data for *_, data in graph.edges(data=True)]
    for data in attributes:
        data.update(with_defaults(graph.graph, "edge", data))
    scales = {
        name: _make_stay(instance, [attributes[index] for index in own], alphas[name])
        for name, own in chosen.items()
    }
    ageless = [
        (index, source.compartment)
        for index, edge in enumerate(instance.system.declaration.edges)
        for source in edge.infectivity
        if source.profile is None and source.compartment in chosen
    ]
    infectious = list(dict.fromkeys(name for _, name in ageless))
    if not infectious and beta is not None and not (is_number(beta) and beta in (1, alpha)):
        raise ModelError(
            f"beta={beta!r} would change nothing: no edge has a constant infectivity of "
            f"{' or '.join(map(repr, chosen))}.",
            "Leave out beta.",
        )
    if beta is None and infectious:
        following = {name: alphas[name] for name in infectious}
        beta = following if _by_compartment(alpha, chosen) else following[infectious[0]]
    betas = _orders("beta", beta, infectious, given)
    for index, name in ageless:
        old_ones = attributes[index]["infectivity"]
        scaled = MittagLefflerInfectivity(betas[name]), _times(old_ones[name], scales[name])
        attributes[index]["infectivity"] = {**old_ones, name: scaled}
    result = assemble(graph, given, None, strata)
    if not any(is_number(order) and order == 1 for order in (alpha, beta)):
        _warn_of_head_counts(instance, chosen)
    return result


def _infected(instance: Instance) -> set[str]:
    system = instance.system
    mask = FlowGraph(instance, system).infected
    found = {name for name, own in zip(system.compartments, mask, strict=True) if own}
    return found | set(system.declaration.infected)


def _obstacle(instance: Instance, index: int) -> str | None:
    """Why an edge is no plain, constant rate; None if it is one."""
    edge, flow = instance.system.declaration.edges[index], instance.system.flows[index]
    if edge.infectivity:
        return "is an infection"
    if edge.count is not None:
        return "has a count"
    if isinstance(edge.kernel, AgeHazard):
        return "has a rate that depends on age"
    if flow.rate is None:
        return "has a waiting time already"
    if edge.rate is not None and instance.evaluate.parameters.needs(edge.rate):
        return "has a rate that varies"
    return None


def _chosen_edges(instance: Instance, pairs: Any) -> dict[str, list[int]]:
    """By compartment, the places among the model's edges of those that become its stay."""
    edges = instance.system.declaration.edges
    if pairs is None:
        indices = _default_edges(instance)
    else:
        listed = list(pairs) if isinstance(pairs, Iterable) else []
        if not listed or not all(isinstance(p, tuple | list) and len(p) == 2 for p in listed):
            raise ModelError(f"edges={pairs!r:.80} is no list of pairs.", "Write [('I', 'R')].")
        indices = sorted({index for pair in listed for index in _between(instance, *pair)})
    chosen = defaultdict(list)
    for index in indices:
        chosen[edges[index].source].append(index)
    for name, own in chosen.items():
        _check_stay(instance, name, own)
    return dict(chosen)


def _default_edges(instance: Instance) -> list[int]:
    edges, infected = instance.system.declaration.edges, _infected(instance)
    leaving = [i for i, edge in enumerate(edges) if not infected or edge.source in infected]
    if plain := [index for index in leaving if _obstacle(instance, index) is None]:
        return plain
    where = f"out of {' or '.join(map(repr, sorted(infected)))}" if infected else "on any edge"
    problem = f"The model has no constructive form: there is no plain, constant rate {where}."
    if leaving:
        raise ModelError(
            f"{problem} {edges[leaving[0]].place} {_obstacle(instance, leaving[0])}.",
            "Start from a model with constant rates, such as sir(), or name others in edges=.",
        )
    raise ModelError(
        f"{problem} A loss that enters no compartment is a death, and stays a hazard.",
        "Add a compartment for those who leave, such as the recovered.",
    )


def _between(instance: Instance, source: Any, target: Any) -> list[int]:
    """The plain, constant rates between a pair that the user named."""
    edges = instance.system.declaration.edges
    own = [i for i, edge in enumerate(edges) if (edge.source, edge.target) == (source, target)]
    if not own:
        known = dict.fromkeys(f"{edge.source} -> {edge.target}" for edge in edges)
        raise ModelError(
            f"There is no edge {source!r} -> {target!r}.",
            suggestion(f"{source} -> {target}", known),
        )
    if not (plain := [index for index in own if _obstacle(instance, index) is None]):
        raise ModelError(
            f"{edges[own[0]].place} {_obstacle(instance, own[0])}, and only a plain, constant "
            "rate can become a stay.",
            "Leave it out of edges=.",
        )
    return plain


def _check_stay(instance: Instance, name: str, indices: list[int]) -> None:
    system = instance.system
    leaving = zip(system.declaration.edges, system.flows, strict=False)
    clocks = (edge.kernel for edge, flow in leaving if edge.source == name and flow.rate is None)
    others = "Name the edges out of other compartments in edges="
    if not all(isinstance(clock, AgeHazard) for clock in clocks):  # Those race the new stay.
        raise ModelError(
            f"Node {name!r} has a waiting time already, so its rates do not give the whole stay.",
            f"{others}, or give these edges their kernels in the graph.",
        )
    rates = [system.declaration.edges[index].rate for index in indices]
    # An edge with an exponential kernel has no rate here, and counts as open.
    values = [1.0 if rate is None else instance.evaluate(rate) for rate in rates]
    if not np.all(sum(values)):
        raise ModelError(
            f"The rates out of {name!r} sum to 0, so they give its stay no time scale.",
            f"{others}, or give it a positive rate.",
        )


def _by_compartment(order: Any, names: Iterable[str]) -> bool:
    return isinstance(order, Mapping) and not order.keys().isdisjoint(names)


def _orders(name: str, order: Any, stays: list[str], given: dict[str, Any]) -> dict[str, str]:
    """By compartment, the parameter that holds its order. New ones are added to ``given``."""
    if not _by_compartment(order, stays):
        return dict.fromkeys(stays, as_parameter(name, order, given)) if stays else {}
    if order.keys() != set(stays):
        raise ModelError(
            f"{name} has orders for {list(order)}, but those that need one are {stays}.",
            "Give one for each of those, or one number.",
        )
    return {c: as_parameter(name + "_" + re.sub(r"\W", "_", c), order[c], given) for c in stays}


def _make_stay(instance: Instance, edges: list[dict[str, Any]], order: str) -> str:
    """Put one kernel in place of the rates of these edges, and return its time scale."""
    rates = list(map(_rate, edges))
    total = _shortened(instance, " + ".join(rates))
    reciprocal = re.fullmatch(rf"1\s*/\s*({_WORD})", total)
    scale = reciprocal[1] if reciprocal else f"1 / {_bracketed(total)}"
    for edge, rate in zip(edges, rates, strict=True):
        edge.pop("rate", None)
        edge["kernel"] = MittagLeffler(order, scale)
        if len(edges) > 1:
            edge["probability"] = _shortened(instance, f"({rate}) / ({total})")
    return scale


def _shortened(instance: Instance, text: str) -> str:
    """The text multiplied out, if that is shorter: ``p * k + (1 - p) * k`` is ``k``."""
    if instance.calendar.in_days(text) != text:
        return text  # A date must stay one, as the model's start may change.
    algebra, expr = Expansion(), parse(text, instance.evaluate.parameters.scope)
    keeps_brackets = algebra.text(algebra.expand(expr, lambda bracket: bracket is not expr))
    return min(text, keeps_brackets, algebra.text(algebra.expand(expr)), key=len)


def _rate(edge: Mapping[str, Any]) -> str:
    """The text of a plain rate, which may be written as an exponential kernel."""
    given = edge if edge.get("rate") is not None else fields(edge["kernel"])
    return _text(given["rate"]) if "rate" in given else f"1 / {_bracketed(_text(given['mean']))}"


def _times(value: Any, scale: str) -> Any:
    """A value of the graph, multiplied by a stay's time scale."""
    if isinstance(value, Schedule):
        return Schedule({time: _times(level, scale) for time, level in value.items()})
    if callable(value):
        raise ModelError(
            "An infectivity has a Python function in its Schedule, which cannot be scaled.",
            "Make the Schedule a parameter, and give its name as the infectivity.",
        )
    text = _text(value)
    if text == "1":
        return scale
    return _bracketed(text) + (scale.removeprefix("1") if "/" in scale else f" * {scale}")


def _text(value: Any) -> str:
    return value.strip() if isinstance(value, str) else repr(float(value)).removesuffix(".0")


def _bracketed(text: str) -> str:
    return text if re.fullmatch(_WORD, text) else f"({text})"


def _warn_of_head_counts(instance: Instance, stays: Iterable[str]) -> None:
    """Tell of new cases that come from a rate or a birth, which has no infectivity to reshape."""
    names, infected = instance.system.compartments, _infected(instance)
    for flow in instance.system.flows:
        if flow.infectious or flow.target is None or names[flow.target] not in infected:
            continue
        read = {names[c] for c in drivers_in_rate(instance, flow) if c != flow.source}
        if found := sorted(read & infected & set(stays)):
            warn(
                f"{flow.place} reads the number in {found[0]!r}, and has no infectivity. So there "
                "each case goes on infecting at a constant rate, as at beta=1, and R0 is not kept."
            )
            return
