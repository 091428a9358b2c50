"""From a model file to a model. The file may be a stranger's."""

import os
import reprlib
from collections.abc import Callable, Collection, Iterator
from typing import Any

import attrs
import networkx as nx

from fracomp.declaration.contacts import has_contacts, read_groups, read_layers
from fracomp.declaration.graph import (
    DRAWING_ATTRIBUTES,
    EDGE_ATTRIBUTES,
    NODE_ATTRIBUTES,
    compartments_of,
)
from fracomp.declaration.groups import Groups
from fracomp.declaration.schema import UNITS, AdHoc, Layer, Route, Strata
from fracomp.declaration.values import is_number
from fracomp.derivation.incidence import refuse_unmixed_infections
from fracomp.model.caputo import as_parameter
from fracomp.model.file import FORMAT, VERSION
from fracomp.model.file.text import key, parse, read_text
from fracomp.model.file.values import (
    call_in,
    check_factors,
    check_keys,
    made,
    read_infectivity,
    read_kernel,
    read_value,
)
from fracomp.model.model import START_KEY, Model, assemble, instance_of
from fracomp.operators import OPERATORS, numeric_fields
from fracomp.support.calendar import as_datetime
from fracomp.support.deadline import budget
from fracomp.support.errors import LimitError, ModelError, located, suggestion

MAX_SECONDS, MAX_MEMORY = 20, 10**9
_SETTINGS = ("format", "version", "start", "dated", "signed", "infected")
_TABLES = ("parameters", "nodes", "edges", "groups", "ad_hoc")
_READERS: dict[str, Callable[[Any], Any]] = {"kernel": read_kernel, "infectivity": read_infectivity}
# How the file calls each place that the model's messages may start with.
_PLACES = {
    "The size of a group": "[[groups]], size",
    "A group": "[[groups]], size",
    "A layer of contacts": "[[groups]], layers",
    "Contact layer": "[[groups]], layer",
    "Move": "[[groups]], moves,",
    "Parameters are": "[parameters] are",
    "The Schedule of": "[parameters]: The Schedule of",
} | {start: f"[ad_hoc]: {start}" for start in ("The order ", "The operator's", *OPERATORS)}
# The model's own advice, where it is spelt in Python.
_SPELLINGS = {
    "Schedule({time: level})": "Schedule = [[0, 3.0], [40, 1.5]]",
    "use two edges of a MultiDiGraph": "write two [[edges]]",
    "kernel=Exponential(rate=...)": "kernel.Exponential = { rate = ... }",
    "Give a dict, such as {'I': 1}": "Write infectivity = { I = 1 }",
    "a Schedule or a function of t": "or a Schedule",
}


def load(path: str | os.PathLike[str]) -> Model:
    """Read a model file, as ``Model.save`` writes it or as a person has edited it.

    Nothing in the file is run or imported: its kernels are looked up among the installed ones and
    scipy's. A file over 5 MB is refused, as is one that takes 20 s or 1 GB to check.

    Args:
        path: A TOML file.

    Returns:
        The model. A mistake in the file is a ``ModelError`` that names its table and key.
    """
    if not isinstance(path, str | os.PathLike):
        raise ModelError(f"{reprlib.repr(path)} is no path.", "Write load('model.toml').")
    with located(os.fspath(path)):
        return from_toml(read_text(path))


def from_toml(text: str) -> Model:
    too_large = LimitError(
        f"The model takes over {MAX_SECONDS} s or {MAX_MEMORY // 10**9} GB to check.",
        "Make it smaller, or build it in Python.",
    )
    with budget(MAX_SECONDS, MAX_MEMORY, too_large):
        return _FileReader(parse(text)).model()


class _FileReader:
    def __init__(self, tables: dict[str, Any]) -> None:
        _check_version(tables)
        with located("The top of the file"):
            check_keys(tables, _SETTINGS + _TABLES)
        self.tables = tables
        self.places = dict(_PLACES)

    def model(self) -> Model:
        given = {}
        for name, value in self.table("parameters").items():
            self.places[f"Parameter {name!r}"] = place = f"[parameters], {key(name)}"
            with located(place):
                given[name] = read_value(value)
        graph = self.graph()
        strata, ad_hoc = self.strata(graph), self.ad_hoc(given)
        try:
            model = assemble(graph, given, ad_hoc, strata)
            if strata and any(map(has_contacts, strata.factors)):
                refuse_unmixed_infections(instance_of(model, provisional=True))
        except ModelError as error:
            raise self.respelt(error) from None
        return model

    def respelt(self, error: ModelError) -> ModelError:
        """The error, with its place and its advice as the file would spell them."""
        message, hint = error.message, error.hint
        if old := max(filter(message.startswith, self.places), key=len, default=""):
            message = self.places[old] + message.removeprefix(old)
        for python, toml in _SPELLINGS.items():
            hint = hint.replace(python, toml)
        return ModelError(message, hint)

    def table(self, name: str) -> dict[str, Any]:
        if not isinstance(table := self.tables.get(name, {}), dict):
            heading = "nodes.S" if name == "nodes" else name
            raise ModelError(f"{name} is no table.", f"Head it [{heading}], with single brackets.")
        return table

    def each(self, name: str) -> Iterator[tuple[str, Any]]:
        if not isinstance(tables := self.tables.get(name, []), list):
            raise ModelError(
                f"{name} is no list of tables.", f"Head each [[{name}]], with double brackets."
            )
        return ((f"[[{name}]] {number}", table) for number, table in enumerate(tables, 1))

    def graph(self) -> nx.DiGraph:
        graph = nx.MultiDiGraph(**self.settings())
        for name, table in self.table("nodes").items():
            self.places[f"Node {name!r}"] = place = f"[nodes.{key(name)}]"
            graph.add_node(name, **_attributes(place, table, NODE_ATTRIBUTES))
        if not len(graph):
            raise ModelError("There are no nodes.", "Add [nodes.S], and below it initial = 100.")
        names, keyed, edges = dict.fromkeys(compartments_of(graph)), False, []
        for place, table in self.each("edges"):
            data = _attributes(place, table, ("from", "to", "key", *EDGE_ATTRIBUTES))
            with located(place):
                check_keys(data, data, ("from", "to"))
                ends = [_one_of(data, end, names, "node") for end in ("from", "to")]
                own = data.get("key")
                taken = graph[ends[0]].get(ends[1], ())
                if not isinstance(own, str | int | float | None) or own in taken:
                    raise ModelError(
                        f"key = {reprlib.repr(own)} is no new name for an edge of this pair.",
                        "Give each a name or a number of its own.",
                    )
            kept = {k: v for k, v in data.items() if k not in ("from", "to", "key")}
            keyed |= own is not None
            edges.append((place, *ends, graph.add_edge(*ends, own, **kept)))
        for place, source, target, own in edges:
            pair = f"{source!r} -> {target!r}"
            self.places[f"Edge {pair}"] = f"[[edges]] {pair}"
            parallel = f" (key {own!r})" * (graph.number_of_edges(source, target) > 1)
            self.places[f"Edge {pair}{parallel}"] = f"{place} ({pair})"
        simple = nx.DiGraph(graph)
        return graph if keyed or simple.size() < graph.size() else simple

    def settings(self) -> dict[str, Any]:
        tables = self.tables
        for name, kinds in (("dated", bool), ("signed", bool | str)):
            if not isinstance(tables.get(name, True), kinds):
                raise ModelError(f"{name} = {reprlib.repr(tables[name])}.", "Write true or false.")
        more = {name: tables[name] for name in ("signed", "infected") if tables.get(name)}
        if "start" in tables:
            with located("start"):
                more[START_KEY] = as_datetime(tables["start"]), tables.get("dated", True)
        return more

    def strata(self, graph: nx.DiGraph) -> Strata | None:
        strata: Strata | None = None
        factors: list[tuple[str, ...]] = []
        for place, table in self.each("groups"):
            with located(place):
                check_keys(table, ("labels", "contacts", "layers", "size", "moves"), ["labels"])
                labels = table["labels"]
                if not isinstance(labels, list) or not all(type(x) in (str, int) for x in labels):
                    raise ModelError("labels is no list of names.", 'Write ["young", "old"].')
                labels = read_groups(labels)
                factors.append(labels)
                compartments_of(graph, list(map(len, factors)))
                Groups(factors).refuse_shared_labels()
                size = read_value(table.get("size", strata.size if strata else None))
                routes = _routes(table.get("moves", []), labels, list(graph))
                strata = Strata(labels, _layers(table, labels), size, routes, strata)
                check_factors(strata)
        return strata

    def ad_hoc(self, given: dict[str, Any]) -> AdHoc | None:
        """A field names a parameter. Any other value is added to ``given`` as a new one."""
        if "ad_hoc" not in self.tables:
            return None
        table = self.table("ad_hoc")

        def named(name: str, value: Any) -> str:
            if isinstance(value, str) and value in given:
                return value
            added = as_parameter(name, read_value(value), given)
            self.places[f"Parameter {added!r}"] = f"[ad_hoc], {name}"
            return added

        with located("[ad_hoc]"):
            check_keys(table, ("operator", "units", "time_scale"), ["operator"])
            hint = "Write operator.Caputo = { alpha = 0.8 }."
            operator = made(*call_in(table["operator"], OPERATORS, "operator", hint))
            for name, value in attrs.asdict(operator).items():
                if isinstance(value, bool) and name != "jump":
                    raise ModelError(f"{name} = {str(value).lower()} is no number.", hint)
            names = {name: named(name, value) for name, value in numeric_fields(operator).items()}
            units = _one_of({"units": "naive"} | table, "units", UNITS, "choice")
            scale = named("time_scale", table.get("time_scale", 1))
        self.places[f"{scale} is"] = f"[ad_hoc], time_scale: {scale} is"
        return AdHoc(names["alpha"], units, scale, attrs.evolve(operator, **names))


def _check_version(tables: dict[str, Any]) -> None:
    start = f'A model file starts with the lines format = "{FORMAT}" and version = {VERSION}.'
    if tables.get("format") != FORMAT:
        raise ModelError("This is not a model file: its format is missing or another.", start)
    version = tables.get("version")
    if type(version) is not int or version < 1:
        raise ModelError("The version is missing, or is no whole number from 1 up.", start)
    if version > VERSION:
        raise ModelError(
            f"The file has version {version}, and this fracomp reads up to {VERSION}.",
            "Upgrade fracomp, from wherever you installed it.",
        )


def _one_of(table: dict[str, Any], name: str, choices: Collection[str], what: str) -> str:
    value = table[name]
    if not isinstance(value, str) or value not in choices:
        raise ModelError(
            f"{name} = {reprlib.repr(value)} is no {what}.", suggestion(value, choices)
        )
    return value


def _attributes(place: str, table: Any, known: Collection[str]) -> dict[str, Any]:
    with located(place):
        check_keys(table, (*known, *DRAWING_ATTRIBUTES))
    data = {}
    for name, value in table.items():
        with located(f"{place}, {name}"):
            data[name] = _READERS.get(name, read_value)(value)
        if name in DRAWING_ATTRIBUTES and isinstance(value, list):
            data[name] = tuple(value)
    return data


def _layers(table: dict[str, Any], labels: tuple[str, ...]) -> tuple[Layer, ...]:
    if "contacts" in table and "layers" in table:
        raise ModelError("It has both contacts and layers.", "Keep one.")
    if "contacts" in table:
        return read_layers(_matrix(table["contacts"]), labels)
    if "layers" not in table:
        return read_layers(None, labels)
    if not isinstance(table["layers"], dict) or not table["layers"]:
        raise ModelError("layers is no table.", "Write layers.home.contacts = [[2, 1], [1, 3]].")
    layers = []
    for name, layer in table["layers"].items():
        with located(f"layers.{key(name)}"):
            check_keys(layer, ("contacts", "scale"), ["contacts"])
            (plain,) = read_layers(_matrix(layer["contacts"]), labels)
            layers.append(Layer(name, plain.matrix, read_value(layer.get("scale", 1))))
    return tuple(layers)


def _matrix(rows: Any) -> list[Any]:
    listed = isinstance(rows, list) and all(isinstance(row, list) for row in rows)
    if not listed or not all(is_number(entry) for row in rows for entry in row):
        raise ModelError("contacts is no list of rows of numbers.", "Write [[2, 1], [1, 3]].")
    return list(rows)


def _routes(moves: Any, labels: tuple[str, ...], compartments: list[str]) -> tuple[Route, ...]:
    if not isinstance(moves, list):
        raise ModelError("moves is no list.", 'Write [{ from = "a", to = "b", rate = 0.01 }].')
    routes: dict[Any, Route] = {}
    known, nodes = dict.fromkeys(labels), dict.fromkeys(compartments)
    for number, move in enumerate(moves, 1):
        with located(f"moves {number}"):
            check_keys(move, ("from", "to", "compartment", "rate"), ("from", "to", "rate"))
            source, target = (
                _one_of({end: str(move[end])}, end, known, "label") for end in ("from", "to")
            )
            own = _one_of(move, "compartment", nodes, "node") if "compartment" in move else None
            if source == target or (source, target, own) in routes:
                raise ModelError("It stays in its group, or repeats another move.", "Leave it out.")
            routes[source, target, own] = Route(source, target, own, read_value(move["rate"]))
    return tuple(routes.values())
