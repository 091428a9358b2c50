"""What is being explored. Each change gives a new state, so a failed one leaves the last intact."""

from collections.abc import Mapping
from contextlib import AbstractContextManager, nullcontext
from functools import cached_property
from typing import Any, NamedTuple

import attrs

from fracomp.explorer.measurements import Measurements
from fracomp.explorer.outcome import Outcome, outcome_of
from fracomp.explorer.ranges import (
    Range,
    default_range,
    numbers_of,
    read_number,
    read_range,
    read_time,
)
from fracomp.inference.space import read_bounds
from fracomp.model.model import Model, calendar_of, extended
from fracomp.studies.forms import named_form
from fracomp.support.calendar import Calendar, as_datetime, is_date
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

    free: list[str]
    loss: float
    aic: float
    warnings: list[str]


@attrs.frozen(eq=False, slots=False)
class State:
    """The models by name, each at its last good values.

    Attributes:
        t: The end of the run, or its times. None stands for the data's last row.
        ranges: Those of the sliders, where they are not the default.
        ticked: The parameters that a fit would move.
        refused: The values that were asked for and could not be had, by parameter.
        pins: Earlier outcomes, oldest first.
        estimates: By model, the fit that gave its present values.
        added: The constructive and ad hoc forms that were made here.
        default_ranges: Each is worked out when it is first shown, and all later states share it.
    """

    outcomes: Mapping[str, Outcome]
    t: Any
    data: Measurements | None = None
    ranges: Mapping[str, Range] = {}
    ticked: tuple[str, ...] = ()
    refused: Mapping[str, Refusal] = {}
    pins: tuple[Mapping[str, Outcome], ...] = ()
    estimates: Mapping[str, Estimate] = {}
    added: tuple[str, ...] = ()
    default_ranges: dict[str, Range] = attrs.Factory(dict)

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

    def leader(self, name: str) -> Outcome:
        """The first model that has a parameter. The control shows that model's value."""
        return self.outcomes[next(iter(self.outcomes if name == END else self.numbers[name]))]

    def value(self, name: str) -> float:
        return self.leader(name).numbers[name]

    def calendar(self, name: str) -> Calendar:
        return calendar_of(self.leader(name).model)

    def range(self, name: str) -> Range:
        if name not in self.ranges and name not in self.default_ranges:
            models = (self.outcomes[model].model for model in self.numbers[name])
            self.default_ranges[name] = default_range(name, models)
        return self.ranges.get(name) or self.default_ranges[name]

    def with_range(self, name: str, low: str, high: str) -> "State":
        """With other ends for a slider. A value outside them moves to the nearer one."""
        with located(name):
            span, value = read_range(low, high, self.calendar(name)), self.value(name)
        state = attrs.evolve(self, ranges={**self.ranges, name: span})
        inside = min(max(value, span.low), span.high)
        return state if inside == value else state.changed({name: inside})

    def with_tick(self, name: str, is_ticked: bool) -> "State":
        others = [other for other in self.ticked if other != name]
        return attrs.evolve(self, ticked=(*others, *[name] * is_ticked))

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

    def _with(self, texts: Mapping[str, Any]) -> "State":
        values = {name: self._read(name, text) for name, text in texts.items() if name != END}
        t = self._read_end(texts[END]) if END in texts else self.t
        outcomes, estimates = dict(self.outcomes), dict(self.estimates)
        for name, old in self.outcomes.items():
            with _blamed(name, len(outcomes)):
                calendar = calendar_of(old.model)
                own = {
                    key: value
                    for key, value in values.items()
                    if key in old.numbers and read_time(value, calendar) != old.numbers[key]
                }
                if own or t is not self.t:
                    outcomes[name] = self._moved(old, own, t)
            if own:
                estimates.pop(name, None)
        state = attrs.evolve(self, outcomes=outcomes, t=t, estimates=estimates)
        wider = {name: self.range(name).holding(state.value(name)) for name in values}
        return attrs.evolve(state, ranges={**self.ranges, **wider})

    def _read(self, name: str, text: Any) -> Any:
        """A number or a date. The text that is shown stands for the value with all its digits."""
        if name not in self.numbers:
            raise ModelError(f"No model on the page has the parameter {name!r}.")
        if text == self.leader(name).text(name):
            text = self.value(name)
        elif is_date(text):
            return as_datetime(text)
        return _in_kind(self.leader(name), name, read_number(text))

    def _read_end(self, text: str) -> Any:
        first = self.leader(END)
        if text == first.end_text:
            return self.t
        return text.strip() if is_date(text) else read_number(text) - first.calendar.offset

    def _moved(self, old: Outcome, values: Mapping[str, Any], t: Any) -> Outcome:
        with held_warnings() as said:
            if values.keys() <= old.numbers.keys():
                model = old.model.with_parameters(**values)
            else:  # The first fit adds the factors of the weekdays.
                model = extended(old.model, values)
        new = outcome_of(model, t, self.data)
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
            new = outcome_of(joined, self.t, self.data)
        if trial.failure:  # Another model's alpha need not be an order.
            new = outcome_of(model, self.t, self.data)
        new = attrs.evolve(new, warnings=[*said, *new.warnings])
        return attrs.evolve(self, outcomes={**self.outcomes, name: new}, added=(*self.added, name))

    def outcome(self, name: str) -> Outcome:
        """That of a model, which an earlier request may have removed."""
        if name not in self.outcomes:
            raise ModelError(f"{name} has been removed from the page.", "Add it again.")
        return self.outcomes[name]

    def without(self, name: str) -> "State":
        """Without a form that was added."""
        others = {key: own for key, own in self.outcomes.items() if key != name}
        kept = {END}.union(*(own.numbers for own in others.values()))
        return attrs.evolve(
            self,
            outcomes=others,
            refused={key: own for key, own in self.refused.items() if key in kept},
            ticked=tuple(key for key in self.ticked if key in kept),
            pins=tuple({key: pin[key] for key in pin if key != name} for pin in self.pins),
            estimates={key: own for key, own in self.estimates.items() if key != name},
            added=tuple(key for key in self.added if key != name),
        ).changed({})

    def pinned(self) -> "State":
        return attrs.evolve(self, pins=(*self.pins, self.outcomes)[-MOST_PINS:])

    def unpinned(self) -> "State":
        return attrs.evolve(self, pins=())

    def fitted(self) -> "State":
        """With each model fitted by itself, over those of the ticked parameters that it has."""
        if self.data is None or not self.ticked:
            raise ModelError("There is nothing to fit.", "Tick at least one parameter.")
        outcomes, estimates = dict(self.outcomes), dict(self.estimates)
        for name, old in self.outcomes.items():
            if bounds := {key: self.range(key) for key in self.ticked if key in old.numbers}:
                with _blamed(name, len(outcomes)):
                    with held_warnings() as said:
                        # As numbers, since a fit cannot move arithmetic such as "1 / 7".
                        now = {key: old.numbers[key] for key in bounds}
                        fit, found = self.data.fit(extended(old.model, now), bounds)
                    values = {key: _in_kind(old, key, value) for key, value in found.items()}
                    outcomes[name] = self._moved(old, values, self.t)
                estimates[name] = Estimate([*bounds], fit.loss, fit.aic, [*dict.fromkeys(said)])
        return attrs.evolve(self, outcomes=outcomes, estimates=estimates, refused={})


def _in_kind(outcome: Outcome, name: str, value: float) -> Any:
    """A parameter that was given as a date stays a date."""
    return as_datetime(calendar_of(outcome.model).axis(value)) if name in outcome.dates else value


def first_state(given: Any, t: Any, measured: Measurements, free: Any) -> State:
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
    data = None if measured.table is None else measured
    is_described = measured.observe is not None or measured.weights is not None
    if data is None and (is_described or measured.loss != "squares"):
        raise ModelError("There is no data to observe.", "Give data=, or --data FILE.")
    bounds = {} if free is None else {k: Range(*v) for k, v in read_bounds(free).items()}
    t = _DEFAULT_END if t is None and data is None else t
    outcomes = {}
    for name, model in models.items():
        with _blamed(name, len(models)):
            calendar_of(model)  # It must be a model.
            if (count := len(model.compartments)) > MOST_COMPARTMENTS:
                raise ModelError(
                    f"The explorer shows up to {MOST_COMPARTMENTS} compartments, not {count:,}.",
                    "Use solve(), or make groups of them with stratify().",
                )
            if data is not None:
                model = data.prepared(model, bounds)
            elif measured.start is not None:
                model = model.with_start(measured.start)
            outcomes[name] = outcome_of(model, t, data)
    state = State(outcomes, t, data, bounds, tuple(bounds))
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
