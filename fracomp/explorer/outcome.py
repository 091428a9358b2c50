"""One model as the page shows it: solved, with its R0, its stays and its data."""

import math
from collections.abc import Iterator, Mapping
from functools import cached_property
from itertools import islice
from typing import Any, NamedTuple

import attrs
import numpy as np

from fracomp.analysis import r0
from fracomp.explorer.measurements import Measurements, Series
from fracomp.explorer.ranges import numbers_of
from fracomp.expressions.tree import add
from fracomp.integrators import Solution, solve
from fracomp.integrators.times import output_times
from fracomp.kernels import Exponential, Kernel
from fracomp.kernels.base import sorted_breaks
from fracomp.kernels.from_survival import ages_to_plot
from fracomp.model.model import Model, extended, instance_of
from fracomp.plan import refusal
from fracomp.support.arrays import Array
from fracomp.support.errors import FracompError, ModelError, held_warnings

MOST_TIMES = 10_000
_FEWEST_STEPS = 200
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
        reporting: The parameters that only an observation uses, such as a reporting share.
        r0: R0, or why the model has none.
        warnings: What was said on the way.
    """

    model: Model
    reporting: Mapping[str, float]
    solution: Solution
    r0: float | str
    series: list[Series]
    warnings: list[str]

    @cached_property
    def observed_model(self) -> Model:
        return _with_reporting(self.model, self.reporting)

    @cached_property
    def numbers(self) -> dict[str, float]:
        return numbers_of(self.model) | dict(self.reporting)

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


def outcome_of(
    model: Model, reporting: Mapping[str, float], t: Any, data: Measurements | None
) -> Outcome:
    """Solve a model. It raises as ``solve`` does."""
    with held_warnings() as said:
        solution = solve(model, times_to_draw(model, t))
        series = data.beside(_with_reporting(model, reporting), solution.t) if data else []
        try:
            number: float | str = r0(model)
        except FracompError as error:
            number = error.message
    return Outcome(model, reporting, solution, number, series, list(dict.fromkeys(said)))


def times_to_draw(model: Model, t: Any) -> Array:
    """An array as it is. For an end, 200 to 400 even steps, and the time of each pulse."""
    instance = instance_of(model)
    t = instance.calendar.times(t)
    if np.ndim(t):
        if not 2 <= len(t) <= MOST_TIMES:
            raise ModelError(
                f"The explorer draws 2 to {MOST_TIMES:,} times, not {len(t):,}.",
                "Give an end time instead.",
            )
        return output_times(t)
    end = float(output_times([t])[0])
    if end < 1e-100:
        raise ModelError(f"The end time is {end:g}.", "It must be positive.")
    # A power of two meets every whole day of a short run, and suits the grid integrator.
    step = 2.0 ** math.floor(math.log2(end / _FEWEST_STEPS))
    pulses = [pulse.time for pulse in instance.pulses if pulse.time < end]
    return np.union1d(np.arange(0, end - step / 100, step), [*pulses, end])


def _with_reporting(model: Model, reporting: Mapping[str, float]) -> Model:
    return extended(model, reporting) if reporting else model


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
