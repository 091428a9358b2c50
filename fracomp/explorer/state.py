"""What is being explored. Each change gives a new state, so a failed one leaves the last intact."""

from collections.abc import Mapping
from contextlib import AbstractContextManager, nullcontext
from functools import cached_property
from typing import Any, NamedTuple

import attrs
import numpy as np

from fracomp.explorer.measurements import Measurements
from fracomp.explorer.outcome import Outcome, outcome_of
from fracomp.explorer.ranges import Range, default_range, numbers_of, read_number
from fracomp.inference.frames import align_start, as_table
from fracomp.inference.space import read_bounds
from fracomp.model import Model, calendar_of
from fracomp.studies.forms import named_form
from fracomp.support.calendar import Calendar, is_date
from fracomp.support.errors import (
    FracompError,
    ModelError,
    Trial,
    held_warnings,
    located,
    suggestion,
)

END = "t"
"""The end of the run is changed as a parameter is, and no parameter can have this name."""
MOST_MODELS = 6
MOST_COMPARTMENTS = 200
MOST_PINS = 5
_DEFAULT_END = 200


class Refusal(NamedTuple):
    value: Any
    message: str


class Estimate(NamedTuple):
    """How one model's fit came out."""

    parameters: dict[str, float]
    loss: float
    aic: float
    warnings: list[str]


@attrs.frozen(eq=False, slots=False)
class State:
    """The models by name, each at its last good values.

    Attributes:
        t: The end of the run, or its times.
        bounds: The ranges that were asked for. Those parameters start ticked.
        refused: The values that were asked for and could not be had, by parameter.
        pins: Earlier outcomes, oldest first.
        estimates: By model, the fit that gave its present values.
        added: The constructive and ad hoc forms that were made here.
    """

    outcomes: Mapping[str, Outcome]
    t: Any
    data: Measurements | None = None
    bounds: Mapping[str, Range] = {}
    refused: Mapping[str, Refusal] = {}
    pins: tuple[Mapping[str, Outcome], ...] = ()
    estimates: Mapping[str, Estimate] = {}
    added: tuple[str, ...] = ()

    @cached_property
    def numbers(self) -> dict[str, dict[str, float]]:
        """By parameter, its value in each model that has it. Entries and levels come last."""
        found: dict[str, dict[str, float]] = {}
        for model, outcome in self.outcomes.items():
            for name, value in outcome.numbers.items():
                found.setdefault(name, {})[model] = value
        return {name: found[name] for name in sorted(found, key=lambda n: not n.isidentifier())}

    @cached_property
    def compartments(self) -> list[str]:
        """Those of all the models. A compartment's place here is its colour."""
        return list(
            dict.fromkeys(c for own in self.outcomes.values() for c in own.model.compartments)
        )

    def value(self, name: str) -> float:
        """What the parameter's control shows: its value in the first model that has it."""
        return next(iter(self.numbers[name].values()))

    def range(self, name: str) -> Range:
        if name in self.bounds:
            return self.bounds[name]
        return default_range(name, (self.outcomes[m].observed_model for m in self.numbers[name]))

    def changed(self, values: Mapping[str, Any]) -> "State":
        """With these values, or their text, in every model that has the name.

        One that any model refuses changes none. It is tried again with each later change, since
        that may have made room for it.
        """
        wanted = {name: refusal.value for name, refusal in self.refused.items()} | dict(values)
        state = attrs.evolve(self, refused={})
        try:
            return state._with(wanted)
        except FracompError as error:
            if len(wanted) == 1:
                ((name, value),) = wanted.items()
                return attrs.evolve(state, refused={name: Refusal(value, str(error))})
        refused = {}
        for name in dict.fromkeys([*values, *wanted]):
            try:
                state = state._with({name: wanted[name]})
            except FracompError as error:
                refused[name] = Refusal(wanted[name], str(error))
        return attrs.evolve(state, refused=refused)

    def _with(self, values: Mapping[str, Any]) -> "State":
        numbers = {name: read_number(value) for name, value in values.items() if name != END}
        t = self.t
        if END in values:
            t = values[END].strip() if is_date(values[END]) else read_number(values[END])
        outcomes, estimates = dict(self.outcomes), dict(self.estimates)
        for name, old in self.outcomes.items():
            own = {k: v for k, v in numbers.items() if old.numbers.get(k, v) != v}
            if own or END in values:
                with _blamed(name, len(outcomes)):
                    outcomes[name] = self._moved(old, own, t)
            if own:
                estimates.pop(name, None)
        return attrs.evolve(self, outcomes=outcomes, t=t, estimates=estimates)

    def _moved(self, old: Outcome, values: Mapping[str, float], t: Any) -> Outcome:
        reporting = {name: values.get(name, value) for name, value in old.reporting.items()}
        with held_warnings() as said:
            model = old.model.with_parameters(**{k: values[k] for k in values.keys() - reporting})
        new = outcome_of(model, reporting, t, self.data)
        return attrs.evolve(new, warnings=[*said, *new.warnings])

    def form_refusal(self, name: str, form: str) -> str | None:
        """Why a model does not have one of the ``FORMS``; None if it has."""
        with Trial() as trial, held_warnings():
            named_form(self.outcomes[name].model, form)
        return None if trial.failure is None else trial.failure.message

    def with_form(self, classic: str, form: str) -> "State":
        """With ``classic+form`` too. Its new parameters join the controls of the same name."""
        name, old = f"{classic}+{form}", self.outcomes[classic]
        if name in self.outcomes:
            raise ModelError(f"{name} is on the page already.")
        _check_count(len(self.outcomes) + 1)
        with held_warnings() as said:
            model = named_form(old.model, form)
        linked = (numbers_of(model).keys() - old.numbers.keys()) & self.numbers.keys()
        with Trial() as trial:
            joined = model.with_parameters(**{key: self.value(key) for key in linked})
            new = outcome_of(joined, old.reporting, self.t, self.data)
        if trial.failure:  # Another model's alpha need not be an order.
            new = outcome_of(model, old.reporting, self.t, self.data)
        new = attrs.evolve(new, warnings=[*said, *new.warnings])
        return attrs.evolve(self, outcomes={**self.outcomes, name: new}, added=(*self.added, name))

    def without(self, name: str) -> "State":
        """Without a form that was added."""
        others = {key: own for key, own in self.outcomes.items() if key != name}
        kept = {END}.union(*(own.numbers for own in others.values()))
        return attrs.evolve(
            self,
            outcomes=others,
            refused={key: own for key, own in self.refused.items() if key in kept},
            pins=tuple({key: pin[key] for key in pin if key != name} for pin in self.pins),
            estimates={key: own for key, own in self.estimates.items() if key != name},
            added=tuple(key for key in self.added if key != name),
        ).changed({})

    def pinned(self) -> "State":
        return attrs.evolve(self, pins=(*self.pins, self.outcomes)[-MOST_PINS:])

    def unpinned(self) -> "State":
        return attrs.evolve(self, pins=())

    def fitted(self, bounds: Mapping[str, Range]) -> "State":
        """With each model fitted by itself, over those of the ``bounds`` that it has."""
        if self.data is None or not bounds:
            raise ModelError("There is nothing to fit.", "Tick at least one parameter.")
        outcomes, estimates = dict(self.outcomes), dict(self.estimates)
        for name, old in self.outcomes.items():
            if own := {key: span for key, span in bounds.items() if key in old.numbers}:
                with _blamed(name, len(outcomes)):
                    with held_warnings() as said:
                        # As numbers, since a fit cannot move arithmetic such as "1 / 7".
                        now = {key: old.numbers[key] for key in own}
                        fit = self.data.fit(old.observed_model.with_parameters(**now), own)
                    values = {key: fit.parameters[key] for key in own}
                    # So that the boxes show the very numbers that are in use.
                    with Trial() as trial:
                        short = {key: float(f"{value:.6g}") for key, value in values.items()}
                        outcomes[name], values = self._moved(old, short, self.t), short
                    if trial.failure:
                        outcomes[name] = self._moved(old, values, self.t)
                estimates[name] = Estimate(values, fit.loss, fit.aic, list(dict.fromkeys(said)))
        return attrs.evolve(self, outcomes=outcomes, estimates=estimates, refused={})


def first_state(
    given: Any, t: Any, data: Any, observe: Any, free: Any, loss: Any, start: Any
) -> State:
    """Check the arguments of ``explore``, and solve its models."""
    models = {"model": given} if isinstance(given, Model) else given
    if not isinstance(models, Mapping) or not models:
        raise ModelError(
            f"explore needs a Model, or a dict of them by name, not {given!r:.60}.",
            "Write explore(ml_sir(), 200), or explore({'classic': sir(), 'memory': ml_sir()}).",
        )
    models = {str(name): model for name, model in models.items()}
    if len(models) < len(given if isinstance(given, Mapping) else models):
        raise ModelError("Two models have names that read the same.", "Rename one.")
    _check_count(len(models))
    if data is None and (observe is not None or loss != "squares"):
        raise ModelError("There is no data to observe.", "Give data=, or --data FILE.")
    bounds = {} if free is None else {k: Range(*v) for k, v in read_bounds(free).items()}
    ends = []
    for name, model in models.items():
        with _blamed(name, len(models)):
            calendar_of(model)
            if (count := len(model.compartments)) > MOST_COMPARTMENTS:
                raise ModelError(
                    f"The explorer shows up to {MOST_COMPARTMENTS} compartments, not {count:,}.",
                    "Use solve(), or make groups of them with stratify().",
                )
            first = start
            if data is not None:
                model, first = align_start(model, data, start)
                index = as_table(data).index
                calendar = Calendar.of_rows(index, first)
                ends.append(float(calendar.times_of(index).max()))
                first = first if calendar.dated else None
            models[name] = model if first is None else model.with_start(first)
    if t is None:
        t = max(ends) if ends else _DEFAULT_END
    measurements = None if data is None else Measurements(data, observe, loss, start)
    outcomes = {}
    for name, model in models.items():
        words = measurements.words if measurements else set()
        new = (bounds.keys() & words) - model.parameters.keys() - set(model.compartments)
        reporting = {key: float(np.mean(bounds[key])) for key in bounds if key in new}
        with _blamed(name, len(models)):
            outcomes[name] = outcome_of(model, reporting, t, measurements)
    state = State(outcomes, t, measurements, bounds)
    if unknown := [name for name in bounds if name not in state.numbers]:
        raise ModelError(
            f"The free parameter {unknown[0]!r} is no number of a model or an observation.",
            suggestion(unknown[0], state.numbers),
        )
    return state


def _check_count(models: int) -> None:
    if models > MOST_MODELS:
        raise ModelError(
            f"The explorer shows up to {MOST_MODELS} models, not {models}.",
            "Leave some out, or use compare.",
        )


def _blamed(name: str, models: int) -> AbstractContextManager[None]:
    """Say whose error it is, if there are several models."""
    return located(name, FracompError) if models > 1 else nullcontext()
