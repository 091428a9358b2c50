"""The model's means at the rows of a table, as a function of the free values, with derivatives.

The chain is: the values, one solve, a readout for each part of each column, and the weekdays.
"""

import copy
from collections.abc import Iterator, Sequence
from functools import partial

import attrs
import numpy as np

from fracomp.inference.columns import Column
from fracomp.inference.mesh import Meshes, distinct
from fracomp.inference.noise import Noise
from fracomp.inference.reporting import Reporter, RowTimes, is_integral
from fracomp.inference.weekdays import Weekdays
from fracomp.integrators.differences import SECOND_ORDER, Rule, difference
from fracomp.integrators.readout import Gradient
from fracomp.integrators.solution_map import Curves, SolutionMap
from fracomp.integrators.trajectory import Trajectory
from fracomp.support.arrays import Array
from fracomp.support.calendar import WEEK, Calendar
from fracomp.support.errors import SolverError, Trial, held_warnings, warn

_MOST_HALVINGS = 4
_LARGE_MESH = 1500
"""A mesh with more steps than this is halved at most half as often."""
_MESH_SLACK = 10
"""The mesh of a delay or of a varying scale is held to this many times ``rtol``."""
_NEGLIGIBLE = 0.01
"""A change of the standardised residuals by this norm moves no estimate by more than this share
of its standard error. The mesh may take up to half of it, and the solver has the rest."""
_LARGEST_MEAN = 1e100
"""Beyond this, the square of a residual could overflow."""
_SHAPING_STEP = 1e-5
"""The step of a difference of a readout's linear maps, as a share of the value."""


class Predictor:
    """Gives the means of some columns at their rows. Threads may share it, and it pickles.

    The values are the free parameters, and then seven factors for each column with weekdays.

    Args:
        solver: Any map of the assembly. Its times are replaced.
        owners: For each of the assembly's names, the place of its value.
        truncated: Whether to give the reports that are in the file. If not they are complete, as
            a forecast needs.
        noise: That of the data, if these are its rows.
        is_strict: Whether ``rtol`` must be met even where the ``noise`` would hide the error.

    Attributes:
        size: The number of values.
        slices: Where each column stands in a vector of means.
        reporters: One for each part of each column, with the place of that column's means.
        meshes: None if no part is an integral.
    """

    def __init__(
        self,
        solver: SolutionMap,
        owners: Array,
        calendar: Calendar,
        columns: Sequence[Column],
        rows: Sequence[RowTimes],
        truncated: bool,
        noise: Noise | None = None,
        is_strict: bool = True,
        halvings: int = 0,
    ) -> None:
        self.assembly = assembly = solver.assembly
        self.owners, self.calendar, self.columns, self.rows = owners, calendar, columns, rows
        self.truncated, self.noise, self.is_strict = truncated, noise, is_strict
        self._halvings = halvings
        ends = np.cumsum([0, *(own.times.size for own in rows)]).tolist()
        self.slices = list(map(slice, ends, ends[1:]))
        self.size = int(owners.max(initial=-1)) + 1
        self.weekdays: list[Weekdays] = []
        parts = []
        for column, own, place in zip(columns, rows, self.slices, strict=True):
            if column.weekday:
                week = slice(self.size, self.size + WEEK)
                self.weekdays.append(Weekdays(week, place, calendar.days_of_week(own.times)))
                self.size += WEEK
            if own.times.size:
                for part in column.parts:
                    reported = part if truncated else part._replace(truncation=None)
                    parts.append((reported, own, column.filed, place))
        times = distinct(np.concatenate([[], *(own.edges(part) for part, own, *_ in parts)]))
        scales = [part.value for part, *_ in parts if is_integral(assembly, part)]
        self.meshes = Meshes(assembly, scales, times, halvings) if scales else None
        times = times if self.meshes is None else self.meshes.times
        self.solver = attrs.evolve(solver, times=times)
        self.reporters = [
            (Reporter(assembly, part, own, times, self.meshes, filed), place)
            for part, own, filed, place in parts
        ]

    @property
    def weeks(self) -> list[slice]:
        """For each column with weekdays, where its factors stand among the values."""
        return [weekdays.values for weekdays in self.weekdays]

    def __call__(self, values: Array) -> "Prediction":
        """Raises whatever the run does, and a ``SolverError`` for a mean that is not finite."""
        with held_warnings(), np.errstate(all="ignore"):
            found = self.unchecked(values)
        if not np.abs(found.means).max(initial=0) < _LARGEST_MEAN:
            for column, place in zip(self.columns, self.slices, strict=True):
                if not np.all(np.abs(found.means[place]) < _LARGEST_MEAN):
                    raise SolverError(
                        f"{column.observed}, for column {column.name!r}, is not finite in every "
                        "row.",
                        "Look for a division by 0 or the logarithm of 0, and leave those rows out.",
                    )
        return found

    def attempt(self, values: Array) -> "Prediction | None":
        """None where the model is not valid, or cannot be solved."""
        with Trial():
            return self(values)
        return None

    def unchecked(self, values: Array) -> "Prediction":
        """As a call, but a mean need not be finite."""
        return Prediction(self, values, self.solver(values[self.owners]))

    def with_solver(self, solver: SolutionMap) -> "Predictor":
        other = copy.copy(self)
        other.solver = solver
        return other

    def ahead(self, times: Sequence[Array]) -> "Predictor":
        """For complete reports at those of each column's sorted ``times`` that the model covers."""
        rows = []
        for column, own in zip(self.columns, times, strict=True):
            before = column.before(own)
            covered = column.covers(own, before)
            rows.append(RowTimes(own[covered], before[covered]))
        return self.at_rows(rows, truncated=False)

    def at_rows(self, rows: Sequence[RowTimes], truncated: bool) -> "Predictor":
        """The same columns at other rows. These have no data, so ``rtol`` holds strictly."""
        return Predictor(self.solver, self.owners, self.calendar, self.columns, rows, truncated)

    def refined(self, values: Array) -> "tuple[Predictor, float, list[str]]":
        """One that is accurate at these values, its solver's error, and where it falls short.

        It is this one if that is good enough. A fixed step is left as it is, with the error 0.
        """
        if self.solver.dt is not None:
            return self, 0.0, []
        rtol = self.solver.rtol
        with held_warnings(), np.errstate(all="ignore"):
            best, allowance, doubts = self._with_fine_mesh(values)
            verdicts = []

            def negligible(curves: Curves, exact: Trajectory) -> bool:
                found = Prediction(best, values, curves)
                shift = self._shift(found.means, found.means_of(exact))
                verdicts.append(shift <= allowance)
                return verdicts[-1]

            named = values[self.owners]
            solver, error = best.solver.refined(named, None if self.is_strict else negligible)
        if self.noise is not None and not self.solver.why_not_grid:
            announce_differences(solver)
        is_excused = solver.method == "grid" and verdicts and verdicts[-1]
        if error > rtol and not is_excused:
            doubts.append(
                f"The solver reached an error of {error:.1e}, not the rtol={rtol:g} asked for. "
                "Raise rtol if that is enough."
            )
        return (best if solver is best.solver else best.with_solver(solver)), error, doubts

    def _shift(self, means: Array, exact: Array) -> float:
        """The most standard errors by which an estimate moves. Infinite if ``rtol`` must hold."""
        return np.inf if self.noise is None or self.is_strict else self.noise.distance(means, exact)

    def _with_fine_mesh(self, values: Array) -> "tuple[Predictor, float, list[str]]":
        """Halve the mesh as needed. Also returns the shift left to the solver, and the doubts."""
        best = self
        given = self.owners, self.calendar, self.columns, self.rows, self.truncated, self.noise
        while best.meshes is not None:
            finer = Predictor(best.solver, *given, self.is_strict, best._halvings + 1)
            coarse, fine = best.unchecked(values), finer.unchecked(values)
            # Twice the change is the error of a first-order rule, and more than any other's.
            gap = 2 * max(map(_relative_change, coarse.columns, fine.columns))
            shift = 2 * self._shift(coarse.means, fine.means)
            if best.meshes.joins_pulses(values[self.owners]):
                doubt = (
                    "Two pulses with free times are so close that a flow's delay or varying scale "
                    "counts both at the first time. Make them one pulse, or fix a time."
                )
            elif shift <= _NEGLIGIBLE / 2:
                return best, _NEGLIGIBLE - shift, []
            elif gap <= _MESH_SLACK * self.solver.rtol:
                return best, _NEGLIGIBLE / 2, []
            else:
                doubt = (
                    f"A flow's delay or varying scale is integrated to an error of {gap:.1e} "
                    "of its column's largest value, since the flow or the scale is not smooth. "
                    "Raise rtol if that is enough."
                )
            is_large = finer.solver.times.size > _LARGE_MESH
            if best._halvings >= (_MOST_HALVINGS // 2 if is_large else _MOST_HALVINGS):
                return best, _NEGLIGIBLE / 2, [doubt]
            best = finer
        return best, _NEGLIGIBLE, []


def announce_differences(solver: SolutionMap) -> None:
    """Warn that gradients will be slow, if the user's own choice of method is not the cause."""
    if solver.why_not_grid and solver.asked == "auto":
        warn(
            "Gradients will be taken by differences of solves, which is much slower, because "
            f"{solver.why_not_grid}."
        )


class Prediction:
    """The means at one vector of values, with all columns in one array."""

    def __init__(self, predictor: Predictor, values: Array, curves: Curves) -> None:
        self.predictor, self.values, self.curves = predictor, values, curves
        self._named = named = values[predictor.owners]
        self._plain = np.zeros(predictor.slices[-1].stop)
        """The means before the weekdays' factors."""
        self._readings = []
        for reporter, place in predictor.reporters:
            readout = reporter.at(named)
            tape = readout.read(named, curves.counts, curves.moved)
            self._plain[place] += tape.results
            self._readings.append((readout, tape, place))
        self._factors = np.ones(self._plain.size)
        for weekdays in predictor.weekdays:
            self._factors[weekdays.rows] = weekdays.factors(values)
        self.means = self._plain * self._factors

    @property
    def columns(self) -> list[Array]:
        return [self.means[place] for place in self.predictor.slices]

    def means_of(self, other: Trajectory) -> Array:
        """The means that another solve at the same values and times gives."""
        found = np.zeros(self.means.size)
        for readout, _, place in self._readings:
            found[place] += readout.read(self._named, other.counts, other.moved).results
        return found * self._factors

    def jacobian(self) -> Array:
        """The derivatives of the means, by row and value."""
        predictor = self.predictor
        found = np.zeros((predictor.size, self.means.size))
        by_name = np.zeros((self._named.size, self.means.size))
        with held_warnings(), np.errstate(all="ignore"):
            of_curves = self.curves.jacobian()
            for readout, tape, place in self._readings:
                by_name[:, place] += readout.forward(tape, *of_curves)
            np.add.at(found, predictor.owners, by_name * self._factors)
            for own, place, slopes in self._other_slopes():
                found[own, place] += slopes
        return found.T

    def gradient(self, by_means: Array) -> Array:
        """The gradient by the values of a number with these derivatives by the means."""
        predictor, curves, weights = self.predictor, self.curves, by_means * self._factors
        parts = Gradient.zeros(self._named, curves.counts, curves.moved)
        with held_warnings(), np.errstate(all="ignore"):
            for readout, tape, place in self._readings:
                readout.reverse(tape, weights[place], parts)
            by_name = parts.by_name + curves.gradient(parts.by_counts, parts.by_moved)
            found = np.bincount(predictor.owners, by_name, predictor.size).astype(float)
            for own, place, slopes in self._other_slopes():
                found[own] += slopes @ by_means[place]
        return found

    def _other_slopes(self) -> Iterator[tuple[int | slice, slice, Array]]:
        """The derivatives that go neither through the curves nor through an expression.

        Each comes with the places of its values and of its rows. Those of a readout's linear maps
        are differences on the same curves, which serves for any kernel.
        """
        predictor, named = self.predictor, self._named
        for weekdays in predictor.weekdays:
            slopes = weekdays.slopes(self.values) * self._plain[weekdays.rows]
            yield weekdays.values, weekdays.rows, slopes
        for reporter, place in predictor.reporters:
            for index in reporter.shaping.tolist():
                step = _SHAPING_STEP * (abs(named[index]) or 1)
                results = partial(self._reshaped, reporter)
                slopes = difference(results, named, index, step, self._rules(index, step))
                yield predictor.owners[index], place, slopes * self._factors[place]

    def _reshaped(self, reporter: Reporter, named: Array) -> Array:
        return reporter.at(named).read(self._named, self.curves.counts, self.curves.moved).results

    def _rules(self, index: int, step: float) -> list[Rule]:
        """Those that move no break out of its step, since the curves have it there."""
        meshes, named = self.predictor.meshes, self._named
        if meshes is None or index not in meshes.free:
            return SECOND_ORDER
        shift, here = step * (np.arange(named.size) == index), meshes.holders(named)
        holders = {n: meshes.holders(named + n * shift) for n in range(-2, 3)}
        keeping_all = [rule for rule in SECOND_ORDER if all(holders[n] == here for n in rule)]
        keeping_pulses = [r for r in SECOND_ORDER if all(holders[n][1] == here[1] for n in r)]
        return keeping_all or keeping_pulses or SECOND_ORDER


def _relative_change(means: Array, better: Array) -> float:
    known = np.isfinite(better)
    largest = np.abs(better[known]).max(initial=1e-300)
    return float(np.abs(means - better)[known].max(initial=0) / largest)
