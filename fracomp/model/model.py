"""The model that users build."""

import copy
from collections.abc import Iterable, Mapping
from os import PathLike
from typing import TYPE_CHECKING, Any, NoReturn

import networkx as nx

from fracomp.declaration.counts import schedule_of_counts
from fracomp.declaration.evaluation import Evaluator
from fracomp.declaration.graph import compartments_of, declare, has_filling_group
from fracomp.declaration.groups import Groups
from fracomp.declaration.parameters import Parameters
from fracomp.declaration.schema import AdHoc, Strata
from fracomp.derivation.binding import Checklist, Instance, bind, checklist
from fracomp.derivation.flows import derive_with_flows
from fracomp.derivation.history import check_history
from fracomp.derivation.system import System
from fracomp.model.repeats import could_repeat, warn_of_repeated_change
from fracomp.model.sharing import shared
from fracomp.support.calendar import NO_START, Calendar, as_datetime
from fracomp.support.errors import ModelError, Trial, held_warnings, suggestion, warn
from fracomp.support.files import replacing
from fracomp.support.text import Lines

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from pandas import Timestamp

# Kept with the model's own graph, the start passes to each model made from it, and into a pickle.
START_KEY = "fracomp start"


class Model:
    """A compartmental model, checked and derived from a directed graph.

    Nodes take ``initial``, ``birth``, ``death``, ``history`` and ``past``. Edges take ``rate``,
    with or without ``infectivity``; ``kernel``, with or without ``probability``; or ``count``.
    Kernels with no probability race. A model copies its graph, never changes, and can be pickled.

    Args:
        graph: A networkx ``DiGraph``, or a ``MultiDiGraph`` for two flows between one pair.
        parameters: Values by name: numbers, expressions, schedules or Python functions of time.
        **more: Further parameters. One that nothing uses is taken for a misspelling.
    """

    _graph: nx.DiGraph
    _ad_hoc: AdHoc | None
    _strata: Strata | None
    _checks: Checklist
    _instance: Instance
    _system: System
    _evaluate: Evaluator

    def __init__(
        self, graph: nx.DiGraph, parameters: Mapping[str, Any] | None = None, **more: Any
    ) -> None:
        compartments_of(graph)
        if parameters is not None and not hasattr(parameters, "keys"):
            raise ModelError(f"parameters={parameters!r} is no dict.", "Write dict(N=1000, ...).")
        given = {} if parameters is None else dict(parameters)
        self._build(_copy(graph), {**given, **more}, None, None, more.keys() - given.keys())

    def _build(
        self,
        graph: nx.DiGraph,
        given: Mapping[str, Any],
        ad_hoc: AdHoc | None,
        strata: Strata | None,
        new: Iterable[str] = (),
        provisional: str = "",
    ) -> "Model":
        """Derive the system and bind its numbers. Each name in ``new`` must be used."""
        factors = [factor.groups for factor in strata.factors] if strata else []
        names, groups = compartments_of(graph, list(map(len, factors))), Groups(factors)
        start, dated = graph.graph.get(START_KEY, (None, False))
        calendar = Calendar(start, dated, provisional)
        with Trial() as trial:
            parameters = Parameters(
                given, names, groups, ad_hoc.order if ad_hoc else None, calendar
            )
            declaration = declare(graph, parameters, ad_hoc, strata)
            system, parameters = derive_with_flows(declaration, parameters)
        if trial.failure is not None:
            if start is not None or provisional:
                raise trial.failure
            # The cause may be a date, which a provisional calendar accepts. Any other cause is
            # raised by the second attempt.
            return self._build(graph, given, ad_hoc, strata, new, trial.failure.message)
        _check_used(new, system, parameters)
        evaluate = Evaluator(parameters, system.declaration.matrices)
        checks = checklist(system, evaluate)
        vars(self).update(_graph=graph, _ad_hoc=ad_hoc, _strata=strata, _checks=checks)
        return self._bind(shared(system, parameters), evaluate)

    def _bind(self, system: System, evaluate: Evaluator) -> "Model":
        vars(self).update(_system=system, _evaluate=evaluate)
        vars(self).pop("_instance", None)
        if not evaluate.parameters.calendar.provisional:
            instance_of(self)  # Binding checks the numbers.
        return self

    @property
    def compartments(self) -> tuple[str, ...]:
        """The names of the compartments, in the graph's order."""
        return self._system.compartments

    @property
    def groups(self) -> tuple[Any, ...]:
        """The labels of the groups, if it has any: tuples, if it was stratified more than once."""
        return self._evaluate.parameters.groups.labels

    @property
    def parameters(self) -> dict[str, Any]:
        """A copy of the parameters as they were given; one with several entries is a dict."""
        given = self._evaluate.parameters.given
        return {name: dict(v) if isinstance(v, dict) else v for name, v in given.items()}

    @property
    def graph(self) -> nx.DiGraph:
        """A copy of the graph, from which another model can be made."""
        graph = _copy(self._graph)
        graph.graph.pop(START_KEY, None)
        return graph

    @property
    def start(self) -> "Timestamp | None":
        """The date of ``t = 0``, or None unless ``with_start`` gave one."""
        calendar = self._evaluate.parameters.calendar
        return calendar.dates([0])[0] if calendar.dated else None

    def with_start(self, date: Any) -> "Model":
        """The same model, with ``t`` counted in days from a date.

        Dates may then stand for times: in a ``Schedule`` or ``Pulses``, as parameters, and as
        ``t`` or ``at``. Tables and plots go by date.

        Args:
            date: Text such as ``"2020-02-15"``, a ``date`` or a ``Timestamp``; None for no start.

        Returns:
            A new model. Its own dates stay as they are, and so do its numbers of days.
        """
        return _started(self, None if date is None else as_datetime(date), date is not None)

    def with_parameters(self, /, **changes: Any) -> "Model":
        """The same model with other values.

        A new name is accepted if something uses it. One entry of a parameter is changed with
        ``**{"alpha[S]": 0.7}``.
        """
        other = self._changed(changes)
        if self._strata and (suspects := could_repeat(self._evaluate.parameters.given, changes)):
            warn_of_repeated_change(instance_of(other, provisional=True), suspects)
        return other

    def _changed(self, changes: dict[str, Any]) -> "Model":
        evaluate = self._evaluate
        renumbered = evaluate.parameters.renumbered(changes)
        if renumbered is not None:
            system, changed = self._system, Evaluator(renumbered, evaluate.contacts)
            nodes = system.declaration.nodes
            # Whether an empty group fills decides the default size, and so the system.
            if not self._strata or not any(
                has_filling_group(nodes, e) for e in (evaluate, changed)
            ):
                other = object.__new__(Model)
                vars(other).update(vars(self))
                return other._bind(system, changed)
        given = evaluate.parameters.changed(changes)
        new = given.keys() - evaluate.parameters.given.keys()
        return assemble(self._graph, given, self._ad_hoc, self._strata, new)

    def save(self, path: str | PathLike[str]) -> None:
        """Write a model file, which ``fracomp.load`` reads and every command takes.

        Args:
            path: Where to write it, by custom a name that ends in ``.toml``. An older file is
                replaced only once the new one is whole.
        """
        data = self.to_toml().encode()
        with replacing(path) as scratch:
            scratch.write_bytes(data)

    def to_toml(self) -> str:
        """The text of the model's file. A Python function cannot be saved, and is refused."""
        from fracomp.model.file.writing import to_toml

        parts = self._graph, self.parameters, calendar_of(self), self._ad_hoc, self._strata
        return Lines(to_toml(*parts))

    def equations(self, format: str = "text") -> str:
        """The derived equations, as ``"text"`` or ``"latex"``."""
        from fracomp.printing.equations import equations

        return Lines(equations(instance_of(self), format))

    def draw(self, ax: "Axes | None" = None) -> "Axes":
        """Draw the flow diagram, and return its axes."""
        from fracomp.printing.diagram import draw

        return draw(instance_of(self), self._graph, ax)

    def _repr_latex_(self) -> str | None:
        from fracomp.printing.equations import stated
        from fracomp.printing.latex import Latex

        if self._evaluate.parameters.calendar.provisional:
            return None
        return f"$${stated(instance_of(self), Latex())}$$"  # A browser has fonts for every script.

    def __repr__(self) -> str:
        values = ", ".join(f"{name}={value!r}" for name, value in self.parameters.items())
        calendar = self._evaluate.parameters.calendar
        since = f" from {calendar.day(0)}" if calendar.dated else ""
        return f"<Model of {', '.join(self.compartments)}{since}{': ' if values else ''}{values}>"

    def __setattr__(self, name: str, value: Any) -> NoReturn:
        raise AttributeError("A Model is frozen. Use with_parameters() to get a changed copy.")

    def __delattr__(self, name: str) -> NoReturn:
        self.__setattr__(name, None)

    def __reduce__(self) -> tuple[Any, ...]:
        return assemble, (self._graph, self.parameters, self._ad_hoc, self._strata)


def assemble(
    graph: nx.DiGraph,
    given: Mapping[str, Any],
    ad_hoc: AdHoc | None,
    strata: Strata | None,
    new: Iterable[str] = (),
) -> Model:
    """A model of any kind, on a graph that nobody will change. Names in ``new`` must be used."""
    return object.__new__(Model)._build(graph, given, ad_hoc, strata, new)


def parts_of(model: Model) -> tuple[nx.DiGraph, AdHoc | None, Strata | None]:
    """What ``assemble`` takes beside the parameters. The graph must not be changed."""
    return model._graph, model._ad_hoc, model._strata


def extended(model: Model, changes: Mapping[str, Any]) -> Model:
    """As ``with_parameters``, with new names that the model does not use, such as a share."""
    given = model._evaluate.parameters.changed(changes)
    return assemble(model._graph, given, model._ad_hoc, model._strata)


def anchored(model: Model, date: Any) -> Model:
    """The model with ``date`` for ``t = 0``. Its results go by date only if they did before."""
    calendar = calendar_of(model)
    if calendar.start == (start := as_datetime(date)):
        return model
    return _started(model, start, calendar.dated)


def _started(model: Model, start: Any, dated: bool) -> Model:
    graph = _copy(model._graph)
    graph.graph[START_KEY] = start, dated
    with held_warnings() as said:
        other = assemble(graph, model.parameters, model._ad_hoc, model._strata)
    if calendar_of(model).provisional:  # Otherwise these warnings were given before.
        for message in said:
            warn(message)
    return other


def calendar_of(model: Model) -> Calendar:
    """How the model's time relates to dates."""
    if not isinstance(model, Model):
        hint = "Call it, as in ml_sir()." if callable(model) else "Make one with Model(graph)."
        raise ModelError(f"Expected a Model, not {type(model).__name__}.", hint)
    return model._evaluate.parameters.calendar


def instance_of(model: Model, provisional: bool = False) -> Instance:
    """The derived system of a model, with its numbers: what the later stages work on.

    A model that has dates but no start is refused, unless ``provisional`` times will do.
    """
    if (complaint := calendar_of(model).provisional) and not provisional:
        raise ModelError(complaint, NO_START)
    if "_instance" not in vars(model):
        instance = bind(model._system, model._evaluate, model._checks)
        check_history(instance)
        vars(model)["_instance"] = instance
    return model._instance


def _check_used(new: Iterable[str], system: System, parameters: Parameters) -> None:
    if not new:
        return
    used = parameters.used_by(system.expressions())
    if unused := set(new).difference(used):
        name = min(unused)
        known = [other for other in parameters.given if other in used or other not in new]
        raise ModelError(
            f"Nothing in the model uses the parameter {name}={parameters.given[name]!r}.",
            suggestion(name, known),
        )


def _copy(graph: nx.DiGraph) -> nx.DiGraph:
    """A copy that shares nothing a user might change: infectivities and plugins' kernels can."""
    copied = graph.copy()
    copied.graph.update({k: dict(v) for k, v in graph.graph.items() if isinstance(v, dict)})
    for *_, data in copied.edges(data=True):
        if isinstance(data.get("infectivity"), Mapping):
            data["infectivity"] = dict(data["infectivity"])
        if "kernel" in data:
            data["kernel"] = copy.copy(data["kernel"])
        if hasattr(data.get("count"), "to_numpy"):
            data["count"] = schedule_of_counts(data["count"])
    return copied
