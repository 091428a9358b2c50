"""One model as the page shows it: solved, with its R0, its stays and its data."""

import math
from collections.abc import Iterator
from functools import cached_property
from itertools import islice
from typing import Any, NamedTuple

import attrs
import numpy as np

from fracomp.analysis import r0
from fracomp.explorer.measurements import MOST_TIMES, Measurements, Series
from fracomp.explorer.ranges import date_text, dates_of, number_text, numbers_of
from fracomp.expressions.tree import add
from fracomp.integrators import Solution, solve
from fracomp.integrators.times import output_times
from fracomp.kernels import Exponential, Kernel
from fracomp.kernels.base import sorted_breaks
from fracomp.kernels.from_survival import ages_to_plot
from fracomp.model.model import Model, calendar_of, instance_of
from fracomp.plan import refusal
from fracomp.support.arrays import Array
from fracomp.support.calendar import Calendar
from fracomp.support.errors import FracompError, ModelError, held_warnings

_FEWEST_STEPS = 200
_BEND = 0.04
"""A point this far from the chord of its neighbours, as a share of the curve's height, means that
the line is drawn about 1% wrong."""
_PIECES, _MOST_ROUNDS = 8, 4
"""The steps beside such a point are cut in so many pieces, up to so many times."""
_MOST_STAYS = 48


class Survival(NamedTuple):
    label: str
    compartment: str
    ages: Array
    shares: Array


@attrs.frozen(eq=False, slots=False)
class Outcome:
    """A model at one set of values.

    Attributes:
        calendar: The time axis on which it is drawn. With data, that is the data's.
        r0: R0, or why the model has none.
        warnings: What was said on the way.
    """

    model: Model
    calendar: Calendar
    solution: Solution
    r0: float | str
    series: list[Series]
    warnings: list[str]

    @cached_property
    def dates(self) -> set[str]:
        return dates_of(self.model)

    @cached_property
    def numbers(self) -> dict[str, float]:
        return numbers_of(self.model)

    def text(self, name: str) -> str:
        """A parameter's value as the page shows it."""
        value = self.numbers[name]
        return (
            date_text(calendar_of(self.model), value) if name in self.dates else number_text(value)
        )

    @property
    def end_text(self) -> str:
        end = self.solution.t[-1]
        if self.calendar.dated:
            return date_text(self.calendar, end)
        return number_text(self.calendar.axis(end))

    @property
    def stays_refusal(self) -> str | None:
        """Why the model has no stays. Only individuals, such as a simulation follows, have them."""
        error = refusal(instance_of(self.model), "simulate")
        return None if error is None else error.message

    def survivals(self) -> list[Survival]:
        """The share of each stay's entrants whose clock has not run out, by age."""
        stays = [] if self.stays_refusal else list(islice(_stays(self.model), _MOST_STAYS))
        own_ages = [_ages(kernel, None) for *_, kernel in stays]
        end = max((ages[-1] for ages in own_ages), default=0)
        curves = []
        for (label, compartment, kernel), own in zip(stays, own_ages, strict=True):
            ages = np.union1d(_ages(kernel, own[-1]), _ages(kernel, end))
            curves.append(Survival(label, compartment, ages, kernel.survival(ages)))
        return curves


def _ages(kernel: Kernel, end: float | None) -> Array:
    return ages_to_plot(kernel.survival, sorted_breaks(kernel), end, False)


def outcome_of(model: Model, t: Any, data: Measurements | None) -> Outcome:
    """Solve a model, at an array of times or up to an end. It raises as ``solve`` does."""
    calendar, series = calendar_of(model), list[Series]()
    t = calendar.times(data.end(model) if t is None and data else t)
    with held_warnings() as said:
        solution = _solved_at(model, t) if np.ndim(t) else _solved_to(model, t)
        if data:
            calendar, series = data.beside(model, solution.t)
        try:
            number: float | str = r0(model)
        except FracompError as error:
            number = error.message
    return Outcome(model, calendar, solution, number, series, list(dict.fromkeys(said)))


def _solved_at(model: Model, t: Any) -> Solution:
    if not 2 <= len(t) <= MOST_TIMES:
        raise ModelError(
            f"The explorer draws 2 to {MOST_TIMES:,} times, not {len(t):,}.",
            "Give an end time instead.",
        )
    return solve(model, t)


def _solved_to(model: Model, t: Any) -> Solution:
    """Solve at 200 to 400 even steps and at each pulse, and at more wherever a curve bends."""
    end = float(output_times([t])[0])
    if end < 1e-100:
        raise ModelError(f"The end time is {end:g}.", "It must be positive.")
    # A power of two meets every whole day of a short run, and suits the grid integrator.
    step = 2.0 ** math.floor(math.log2(end / _FEWEST_STEPS))
    pulses = [pulse.time for pulse in instance_of(model).pulses if pulse.time < end]
    solution = solve(model, np.union1d(np.arange(0, end - step / 100, step), [*pulses, end]))
    for _ in range(_MOST_ROUNDS):
        times, coarse = solution.t, _coarse_steps(solution, pulses)
        if not coarse.any() or (room := (MOST_TIMES - times.size) // coarse.sum()) < 2:
            break
        pieces = _PIECES if room >= _PIECES else 2
        more = np.linspace(times[:-1][coarse], times[1:][coarse], pieces, endpoint=False)
        solution = solve(model, np.union1d(times, more))
    return solution


def _coarse_steps(solution: Solution, pulses: list[float]) -> Array:
    """Which steps are too long for some curve. The jump at a pulse is no bend."""
    t, curves = solution.t, np.array([solution[name] for name in solution])
    share = (t[1:-1] - t[:-2]) / (t[2:] - t[:-2])
    chords = (1 - share) * curves[:, :-2] + share * curves[:, 2:]
    heights = np.abs(curves).max(axis=1, keepdims=True)
    is_bent = (np.abs(curves[:, 1:-1] - chords) > _BEND * heights).any(axis=0)
    is_bent &= ~np.isin(t[1:-1], pulses) & ~np.isin(t[2:], pulses)
    is_coarse = np.append(is_bent, False) | np.append(False, is_bent)
    for (time, peak), curve in zip(map(solution.peak, solution), curves, strict=True):
        if peak - curve.max() > _BEND * abs(peak) and time not in pulses:
            is_coarse[t.searchsorted(time) - 1] = True  # A whole wave may lie within one step.
    return is_coarse


def _stays(model: Model) -> Iterator[tuple[str, str, Kernel]]:
    """Each distinct clock. A compartment that is left at constant rates has an exponential one."""
    instance = instance_of(model)
    system, evaluate = instance.system, instance.evaluate
    names, groups = system.compartments, evaluate.parameters.groups
    for stay, kernels in zip(system.stays, instance.kernels, strict=True):
        name = names[stay.compartment]
        if stay.flow is not None:
            exits = [system.flows[stay.flow]]
        else:
            exits = [
                f for f in system.flows if f.source == stay.compartment and f.target is not None
            ]
            hazard = add(flow.hazard for flow in exits if flow.hazard is not None)
            if any(f.hazard is None for f in exits) or evaluate.parameters.needs(hazard):
                continue
            kernels = [Exponential(rate=r) if r > 0 else None for r in evaluate.by_group(hazard)]
        targets = dict.fromkeys("death" if f.target is None else names[f.target] for f in exits)
        distinct: list[tuple[int, Kernel]] = []
        for group, kernel in enumerate(kernels):
            if kernel is not None and not any(kernel is k or kernel == k for _, k in distinct):
                distinct.append((group, kernel))
            if len(distinct) > _MOST_STAYS:
                break
        for group, kernel in distinct:
            where = f", as in {groups[group]}" if len(distinct) > 1 else ""
            yield f"{name} → {', '.join(targets)}{where}", name, kernel
