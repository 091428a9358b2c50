"""The model's means at the rows of a table, as a function of the free values, with derivatives.

The chain is: the values, one solve, a readout for each part of each column, and the weekdays.
"""

import copy
from collections.abc import Callable, Sequence
from functools import cached_property
from typing import Any

import attrs
import numpy as np

from fracomp.autodiff import Function, Variable, evaluated
from fracomp.autodiff.variable import concatenate
from fracomp.inference.columns import Column
from fracomp.inference.mesh import Fineness, Meshes, distinct
from fracomp.inference.noise import Noise
from fracomp.inference.observations import Part
from fracomp.inference.reporting import Reporter, RowTimes, is_integral, likeness
from fracomp.inference.weekdays import Weekdays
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
_SPARE, _HIDDEN_IF_STRICT = 0.2, 0.05
"""Longer steps may use up this share of a strict ``rtol``, and move an estimate by this share of
its standard error. That is the chance error of the mean of 400 draws."""
_LARGEST_MEAN = 1e100
"""Beyond this, the square of a residual could overflow."""
_FEW_SLOPES = 0.1
"""With more than this share of the values differentiated in Python, one pass is no saving."""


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
        fineness: Fineness = Fineness(),  # noqa: B008 - It is immutable.
    ) -> None:
        self.assembly = assembly = solver.assembly
        self.owners, self.calendar, self.columns, self.rows = owners, calendar, columns, rows
        self.truncated, self.noise, self.is_strict = truncated, noise, is_strict
        self._fineness = fineness
        ends = np.cumsum([0, *(own.times.size for own in rows)]).tolist()
        self.slices = list(map(slice, ends, ends[1:]))
        self.size = int(owners.max(initial=-1)) + 1
        self._weekdays: dict[int, Weekdays] = {}
        for index, (column, own) in enumerate(zip(columns, rows, strict=True)):
            if column.weekday:
                week = slice(self.size, self.size + WEEK)
                self._weekdays[index] = Weekdays(week, calendar.days_of_week(own.times))
                self.size += WEEK
        parts = self._parts
        times = distinct(np.concatenate([[], *(rows[index].edges(part) for part, index in parts)]))
        scales = [part.value for part, _ in parts if is_integral(assembly, part)]
        self.meshes = Meshes(assembly, scales, times, fineness) if scales else None
        times = times if self.meshes is None else self.meshes.times
        self.solver = attrs.evolve(solver, times=times)
        _ = self._readings  # They are made first, so that copies share them.

    @cached_property
    def _parts(self) -> list[tuple[Part, int]]:
        """Those of the columns that have rows, each with its column's place."""
        return [
            (part if self.truncated else part._replace(truncation=None), index)
            for index, column in enumerate(self.columns)
            for part in column.parts
            if self.rows[index].times.size
        ]

    @cached_property
    def _readings(self) -> dict[Reporter, list[int]]:
        """The reporters, each with the places of its parts among them all."""
        alike: dict[object, list[int]] = {}
        for place, (part, index) in enumerate(self._parts):
            kind = likeness(self.assembly, part, self.rows[index], self.columns[index].filed)
            alike.setdefault(kind, []).append(place)
        found = {}
        for places in alike.values():
            parts, (index, *_) = zip(*(self._parts[place] for place in places), strict=True)
            given = self.rows[index], self.solver.times, self.meshes, self.columns[index].filed
            found[Reporter(self.assembly, parts, *given)] = places
        return found

    def __getstate__(self) -> dict[str, Any]:
        """A copy records its own functions, since it may be given another solver."""
        return {name: own for name, own in vars(self).items() if not isinstance(own, Function)}

    @cached_property
    def means(self) -> Function:
        """The means as a function of the values. They need not be finite."""
        return Function.of_method(self.record_means, self.size)

    @cached_property
    def log_density(self) -> Function:
        """The log-likelihood, as a function of the values and then the noise's parameters."""
        assert self.noise is not None
        return Function.of_method(self.record_log_density, self.size + len(self.noise.names))

    def record_means(self, values: Variable) -> Variable:
        varied = self.assembly.record(values[self.owners])
        curves = self.solver.record(varied)
        return self._record_columns(
            values, lambda reporter: reporter.record(varied, curves, self.solver.rtol)
        )

    def _record_columns(
        self, values: Variable, reports: Callable[[Reporter], Variable]
    ) -> Variable:
        by_column: dict[int, dict[bool, Variable]] = {index: {} for _, index in self._parts}
        for reporter, places in self._readings.items():
            found = reports(reporter).swapped()
            for row, (part, index) in enumerate(self._parts[place] for place in places):
                own, sums = found[row : row + 1].reshape(-1), by_column[index]
                sums[part.divides] = sums[part.divides] + own if part.divides in sums else own
        columns = [values.new(0)]
        for index, sums in by_column.items():
            means = sums[False] / sums[True] if True in sums else sums[False]
            weekdays = self._weekdays.get(index)
            columns.append(means if weekdays is None else means * weekdays.factors(values))
        return concatenate(columns)

    def record_log_density(self, x: Variable) -> Variable:
        assert self.noise is not None
        means = self.record_means(x[: self.size])
        means.require(-_LARGEST_MEAN, _LARGEST_MEAN, lambda: self._check_finite(means.value))
        return self.noise.record(means, x[self.size :])

    def means_of(self, values: Array, counts: Array, moved: Array) -> Array:
        """The means that any solve at these values, and at the solver's times, gives."""
        named = values[self.owners]

        def record(values: Variable, numbers: Variable, curves: Variable) -> Variable:
            return self._record_columns(values, lambda own: own.reports(named, numbers, curves))

        curves = np.concatenate([counts, moved], axis=1)
        return evaluated(record, values, self.assembly.numbers_at(named), curves)

    @property
    def row_columns(self) -> Array:
        """For each mean, the place of its column."""
        return np.repeat(np.arange(len(self.rows)), [own.times.size for own in self.rows])

    @property
    def weeks(self) -> list[slice]:
        """For each column with weekdays, where its factors stand among the values."""
        return [weekdays.values for weekdays in self._weekdays.values()]

    def __call__(self, values: Array) -> "Prediction":
        """Raises whatever the run does, and a ``SolverError`` for a mean that is not finite."""
        with held_warnings(), np.errstate(all="ignore"):
            found = self.unchecked(values)
        if not np.abs(found.means).max(initial=0) <= _LARGEST_MEAN:
            self._check_finite(found.means)
        return found

    def _check_finite(self, means: Array) -> None:
        for column, place in zip(self.columns, self.slices, strict=True):
            if not np.all(np.abs(means[place]) <= _LARGEST_MEAN):
                raise SolverError(
                    f"{column.observed}, for column {column.name!r}, is not finite in every row.",
                    "Look for a division by 0 or the logarithm of 0, and leave those rows out.",
                )

    def attempt(self, values: Array) -> "Prediction | None":
        """None where the model is not valid, or cannot be solved."""
        with Trial():
            return self(values)
        return None

    def unchecked(self, values: Array) -> "Prediction":
        """As a call, but a mean need not be finite."""
        return Prediction(self, values, self.means(values))

    def with_solver(self, solver: SolutionMap) -> "Predictor":
        other = copy.copy(self)
        other.solver = solver
        return other

    def with_model(self, solver: SolutionMap, owners: Array) -> "Predictor":
        """The same columns and rows, from another assembly of a model with the same graph."""
        given = self.calendar, self.columns, self.rows, self.truncated, self.noise, self.is_strict
        return Predictor(solver, owners, *given)

    def ahead(self, times: Sequence[Array]) -> "Predictor":
        """For complete reports at those of each column's sorted ``times`` that the model covers."""
        rows = []
        for column, own in zip(self.columns, times, strict=True):
            before = column.before(own)
            covered = column.covers(own, before)
            rows.append(RowTimes(own[covered], before[covered]))
        return self.at_rows(rows, truncated=False)

    def at_rows(
        self, rows: Sequence[RowTimes], truncated: bool, columns: Sequence[Column] | None = None
    ) -> "Predictor":
        """The columns at other rows. These have no data, so ``rtol`` holds strictly."""
        columns = self.columns if columns is None else columns
        return Predictor(self.solver, self.owners, self.calendar, columns, rows, truncated)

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
                both = (best.means_of(values, own.counts, own.moved) for own in (curves, exact))
                verdicts.append(self._shift(*both) <= allowance)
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

    def coarsened(self, trials: Sequence[Array], rtol: float | None = None) -> "Predictor":
        """One with longer steps, if at all these values those change too little to matter.

        The noise must hide the change, and it must be well within an ``rtol`` that is strict. Or
        else it must only be within the ``rtol`` given here. This suits a sampler, which stays near
        the trials and solves very often.
        """
        noise = self.noise if rtol is None else None
        rtol = rtol or (_SPARE * self.solver.rtol if self.is_strict else np.inf)
        hidden = _HIDDEN_IF_STRICT if self.is_strict else _NEGLIGIBLE / 2
        solvers = self.solver.coarser() if trials else []
        known = [found for values in trials if solvers and (found := self.attempt(values))]

        def is_good(other: Predictor, exact: Prediction) -> bool:
            found = other.unchecked(exact.values)
            return (
                not other.means.takes_second_way(exact.values)
                and all(gap <= rtol for gap in map(_relative_change, found.columns, exact.columns))
                and (noise is None or noise.distance(found.means, exact.means) <= hidden)
            )

        for solver in solvers if known else ():
            other = self.with_solver(solver)
            with Trial(), held_warnings(), np.errstate(all="ignore"):
                if all(is_good(other, exact) for exact in known):
                    return other
        return self

    def _shift(self, means: Array, exact: Array) -> float:
        """The most standard errors by which an estimate moves. Infinite if ``rtol`` must hold."""
        return np.inf if self.noise is None or self.is_strict else self.noise.distance(means, exact)

    def _with_fine_mesh(self, values: Array) -> "tuple[Predictor, float, list[str]]":
        """Halve the mesh as needed. Also returns the shift left to the solver, and the doubts."""
        best = self
        if self.meshes and (between := self.meshes.between_pulses(values[self.owners])).size:
            best = self._finer(more_times=(*self._fineness.more_times, *between))
        while best.meshes is not None:
            finer = best._finer(halvings=best._fineness.halvings + 1)
            coarse, fine = best.unchecked(values), finer.unchecked(values)
            # Twice the change is the error of a first-order rule, and more than any other's.
            gap = 2 * max(map(_relative_change, coarse.columns, fine.columns))
            shift = 2 * self._shift(coarse.means, fine.means)
            if shift <= _NEGLIGIBLE / 2:
                return best, _NEGLIGIBLE - shift, []
            if gap <= _MESH_SLACK * self.solver.rtol:
                return best, _NEGLIGIBLE / 2, []
            is_large = finer.solver.times.size > _LARGE_MESH
            if best._fineness.halvings >= (_MOST_HALVINGS // 2 if is_large else _MOST_HALVINGS):
                doubt = (
                    f"A flow's delay or varying scale is integrated to an error of {gap:.1e} "
                    "of its column's largest value, since the flow or the scale is not smooth. "
                    "Raise rtol if that is enough."
                )
                return best, _NEGLIGIBLE / 2, [doubt]
            best = finer
        return best, _NEGLIGIBLE, []

    def _finer(self, **changes: Any) -> "Predictor":
        """The same predictor, with these fields of its mesh's ``Fineness`` changed."""
        given = self.owners, self.calendar, self.columns, self.rows, self.truncated, self.noise
        return Predictor(self.solver, *given, self.is_strict, self._fineness._replace(**changes))


def announce_differences(solver: SolutionMap) -> None:
    """Warn that gradients will be slow, if the user's own choice of method is not the cause."""
    if solver.why_not_grid and solver.asked == "auto":
        warn(
            "Gradients will be taken by differences of solves, which is much slower, because "
            f"{solver.why_not_grid}."
        )


@attrs.frozen(eq=False, slots=False)
class Prediction:
    """The means at one vector of values, with all columns in one array."""

    predictor: Predictor
    values: Array
    means: Array

    @property
    def columns(self) -> list[Array]:
        return [self.means[place] for place in self.predictor.slices]

    @cached_property
    def curves(self) -> Curves:
        with held_warnings():
            return self.predictor.solver(self.values[self.predictor.owners])

    def jacobian(self) -> Array:
        """The derivatives of the means, by row and value."""
        with held_warnings(), np.errstate(all="ignore"):
            return self.predictor.means.jacobian(self.values, self.predictor.row_columns).T

    def passes(self) -> int:
        """How many passes that takes. They are few if each column has values of its own."""
        with held_warnings(), np.errstate(all="ignore"):
            return self.predictor.means.passes(self.values, self.predictor.row_columns)

    def has_cheap_products(self) -> bool:
        """Whether a ``tangent`` or a ``gradient`` costs far less than the whole Jacobian."""
        with held_warnings(), np.errstate(all="ignore"):
            return (
                self.predictor.means.slopes_in_python(self.values) <= _FEW_SLOPES * self.values.size
            )

    def tangent(self, direction: Array) -> Array:
        """The change of the means along one direction of the values."""
        with held_warnings(), np.errstate(all="ignore"):
            return self.predictor.means.tangent(self.values, direction)

    def gradient(self, weights: Array) -> Array:
        """That of the sum of ``weights`` times the means, by the values."""
        with held_warnings(), np.errstate(all="ignore"):
            return self.predictor.means.gradient(self.values, weights)


def _relative_change(means: Array, better: Array) -> float:
    known = np.isfinite(better)
    largest = np.abs(better[known]).max(initial=1e-300)
    return float(np.abs(means - better)[known].max(initial=0) / largest)
