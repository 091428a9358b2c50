"""From a model to the text of its file."""

from collections.abc import Collection, Iterator, Mapping
from itertools import chain
from typing import Any

import attrs
import networkx as nx

from fracomp.declaration.contacts import has_contacts
from fracomp.declaration.graph import DRAWING_ATTRIBUTES, EDGE_ATTRIBUTES, NODE_ATTRIBUTES
from fracomp.declaration.schema import AdHoc, Strata
from fracomp.kernels import as_kernel
from fracomp.model.file import FORMAT, VERSION
from fracomp.model.file.text import check_size, key, section
from fracomp.model.file.values import check_factors, written
from fracomp.operators import OPERATORS
from fracomp.support.calendar import Calendar
from fracomp.support.errors import ModelError, located

Tables = Iterator[tuple[str, dict[str, Any]]]
"""The heading and the contents of each table."""


def to_toml(
    graph: nx.DiGraph,
    parameters: Mapping[str, Any],
    calendar: Calendar,
    ad_hoc: AdHoc | None,
    strata: Strata | None,
) -> str:
    """The file of the model that these parts make."""
    tables = chain(_tables(graph, parameters, calendar), _form_tables(ad_hoc, strata))
    try:
        text = "\n\n".join(section(*table) for table in tables) + "\n"
        check_size(len(text.encode()))
    except UnicodeError as error:
        raise ModelError(f"A name is not valid text: {error}.", "Rename it.") from None
    return text


def _tables(graph: nx.DiGraph, parameters: Mapping[str, Any], calendar: Calendar) -> Tables:
    top: dict[str, Any] = {"format": FORMAT, "version": VERSION}
    if calendar.start is not None:
        top |= {"start": written(calendar.start)} | ({} if calendar.dated else {"dated": False})
    if signed := graph.graph.get("signed"):
        top["signed"] = signed if isinstance(signed, str) else True
    if infected := graph.graph.get("infected"):
        top["infected"] = [infected] if isinstance(infected, str) else list(infected)
    yield "", top
    yield "[parameters]", _written("Parameter", parameters)
    for name, data in graph.nodes(data=True):
        own = _attributes(
            f"Node {name!r}", with_defaults(graph.graph, "node", data), NODE_ATTRIBUTES
        )
        yield f"[nodes.{key(written(name))}]", own
    edges = graph.edges(data=True, **{"keys": True} if graph.is_multigraph() else {})
    for *ends, data in edges:
        place = f"Edge {ends[0]!r} -> {ends[1]!r}"
        named = _written(f"{place},", dict(zip(("from", "to", "key"), ends, strict=False)))
        if not isinstance(named.get("key", 0), str | int | float):
            raise ModelError(f"{place}: the key {ends[2]!r} cannot be saved.", "Give it a name.")
        yield (
            "[[edges]]",
            named | _attributes(place, with_defaults(graph.graph, "edge", data), EDGE_ATTRIBUTES),
        )


def _form_tables(ad_hoc: AdHoc | None, strata: Strata | None) -> Tables:
    if strata:
        check_factors(strata)
        for factor in strata.factors:
            yield "[[groups]]", _groups(factor)
    if ad_hoc:
        yield "[ad_hoc]", _ad_hoc(ad_hoc)


def with_defaults(settings: Mapping[str, Any], kind: str, data: Mapping[str, Any]) -> dict:
    timed = any(name in data for name in ("rate", "kernel", "count"))
    default = settings.get(f"{kind}_default", {})
    return {k: v for k, v in default.items() if not (timed and k == "rate")} | dict(data)


def _written(place: str, values: Mapping[str, Any]) -> dict[str, Any]:
    table = {}
    for name, value in values.items():
        with located(f"{place} {name!r}"):
            table[written(name)] = written(value)
    return table


def _attributes(place: str, data: Mapping[str, Any], known: Collection[str]) -> dict[str, Any]:
    kept = {k: v for k, v in data.items() if k in (*known, *DRAWING_ATTRIBUTES) and v is not None}
    if "kernel" in kept:
        kept["kernel"] = as_kernel(kept["kernel"])
    if "label" in kept:
        kept["label"] = str(kept["label"])
    return _written(f"{place},", kept)


def _groups(factor: Strata) -> dict[str, Any]:
    table: dict[str, Any] = {"labels": written(factor.groups)}
    if [(layer.name, layer.scale) for layer in factor.layers] == [("", 1)]:
        table["contacts"] = factor.layers[0].matrix.tolist()
    elif has_contacts(factor):
        table["layers"] = {
            layer.name: _written(f"Contact layer {layer.name!r},", {"scale": layer.scale})
            | {"contacts": layer.matrix.tolist()}
            for layer in factor.layers
        }
    if factor.size is not None:
        table |= _written("The groups'", {"size": factor.size})
    for route in factor.moves:
        move = zip(("from", "to", "compartment", "rate"), route, strict=True)
        place = f"Move {route.source!r} -> {route.target!r},"
        table.setdefault("moves", []).append(
            _written(place, {k: v for k, v in move if v is not None})
        )
    return table


def _ad_hoc(form: AdHoc) -> dict[str, Any]:
    kind = type(form.operator)
    if OPERATORS.get(kind.__name__) is not kind:
        raise ModelError(
            f"The operator {kind.__name__} is your own, so a file cannot name it.",
            "Save the classic model, and pass what load() returns to ad_hoc().",
        )
    fields = attrs.asdict(form.operator) | {"alpha": form.order}
    arguments = {name: value for name, value in fields.items() if value is not None}
    return {
        "operator": {kind.__name__: arguments},
        "units": form.units,
        "time_scale": form.time_scale,
    }
