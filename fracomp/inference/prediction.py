"""The model's means at the rows of a table, as a function of the free values, with derivatives."""

import copy
from collections.abc import Sequence
from functools import cached_property, partial
from typing import Any, NamedTuple

import attrs
import numpy as np

from fracomp.assembly.assembly import Assembly
from fracomp.assembly.routine import Routine
from fracomp.expressions.tree import Expr
from fracomp.inference.columns import Column
from fracomp.inference.noise import Noise
from fracomp.inference.observations import Part, Wait
from fracomp.inference.reporting import Mesh, distinct, positions, sparse
from fracomp.inference.timeline import Timeline
from fracomp.integrators.differences import difference
from fracomp.integrators.solution_map import Curves, SolutionMap
from fracomp.kernels import Kernel, check_kernel, resolve
from fracomp.support.arrays import Array
from fracomp.support.errors import ModelError, SolverError, Trial, held_warnings, warn
from fracomp.support.periods import WEEK

_MOST_HALVINGS = 4
_MOST_STEPS = 1500
_MESH_SLACK = 10
"""The mesh of a delay or of a varying scale is held to this many times ``rtol``."""
_NEGLIGIBLE = 0.01
"""A change of the standardised residuals by this norm moves no estimate by more than this share
of its standard error."""


class RowTimes(NamedTuple):
    """The times at which a column is wanted."""

    times: Array
    before: Array
    """The time of the row before each."""

    def starts(self, part: Part) -> Array | None:
        """Where each period begins; None if it is not a flow over a period."""
        return part.starts(self.times, self.before)

    def ends(self, part: Part) -> Array:
        return part.ends(self.times)


class Predictor:
    """Gives the means of some columns at their rows. Threads may share it, and it pickles.

    The values are the free parameters, and then seven factors for each column with weekdays.

    Args:
        solver: Any map of the assembly. Its times are replaced.
        owners: For each of the assembly's names, the place of its value.
        truncated: Whether to give the reports that are in the file. If not they are complete, as
            a forecast needs.

    Attributes:
        slices: Where each column stands in a vector of means.
        weeks: For each column with weekdays, where its factors stand among the values.
    """

    def __init__(
        self,
        solver: SolutionMap,
        owners: Array,
        timeline: Timeline,
        columns: Sequence[Column],
        rows: Sequence[RowTimes],
        truncated: bool,
        noise: Noise | None = None,
        is_strict: bool = True,
    ) -> None:
        self.noise, self.is_strict = noise, is_strict
        self.assembly, self.owners, self.timeline = solver.assembly, owners, timeline
        self.columns, self.rows, self.truncated = columns, rows, truncated
        ends = np.cumsum([0, *(own.times.size for own in rows)]).tolist()
        self.slices = list(map(slice, ends, ends[1:]))
        self.size, self.weeks, self.days = int(owners.max(initial=-1)) + 1, [], []
        for column, own, place in zip(columns, rows, self.slices, strict=True):
            if column.weekday:
                self.weeks.append(slice(self.size, self.size + WEEK))
                self.days.append((place, _days_of_week(timeline, own.times)))
                self.size += WEEK
        self._arrange(solver, self.assembly.values, 0)

    def _arrange(self, solver: SolutionMap, named: Array, halvings: int) -> None:
        """Choose the times to solve at. They rest on the breaks, which ``named`` may move."""
        assembly, self._anchor, self._halvings = self.assembly, named, halvings
        parts = [
            (part if self.truncated else part._replace(truncation=None), own, place, column.filed)
            for column, own, place in zip(self.columns, self.rows, self.slices, strict=True)
            for part in column.parts
            if own.times.size
        ]
        starts = [start for part, own, *_ in parts if (start := own.starts(part)) is not None]
        times = distinct(
            np.concatenate([[], *(own.ends(part) for part, own, *_ in parts), *starts])
        )
        nodes = assembly.instance.evaluate.parameters.reached(part.value for part, *_ in parts)
        steps = [time for node in nodes if node.op == "schedule" for time in node.args[::2]]
        self.timing, self._mesh = assembly.moving(steps), None
        if any(_is_integral(assembly, part) for part, *_ in parts):
            self.timing = np.union1d(self.timing, assembly.timing)
            instance = assembly.at(named)
            breaks = np.concatenate([instance.breaks, *map(instance.evaluate.by_group, steps)])
            pulses = np.array([pulse.time for pulse in instance.pulses])
            self._mesh = Mesh(times, breaks[breaks > 0], pulses, halvings)
            times = self._mesh.times
        self.solver = attrs.evolve(solver, times=times)
        self.readouts = [
            (_Readout(assembly, part, own, times, self._mesh, filed, named), place)
            for part, own, place, filed in parts
        ]

    def __call__(self, values: Array) -> "Prediction":
        """Raises whatever the run does, and a ``SolverError`` for a mean that is not finite."""
        with held_warnings(), np.errstate(all="ignore"):
            found = self.unchecked(values)
        if not np.abs(found.means).max(initial=0) < 1e100:
            for column, place in zip(self.columns, self.slices, strict=True):
                if not np.all(np.abs(found.means[place]) < 1e100):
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
        named, timing = values[self.owners], self.timing
        if timing.size and np.any(named[timing] != self._anchor[timing]):
            return Prediction(self._rearranged(named, self._halvings), values)
        return Prediction(self, values)

    def _rearranged(self, named: Array, halvings: int) -> "Predictor":
        other = copy.copy(self)
        other._arrange(self.solver, named, halvings)
        return other

    def with_solver(self, solver: SolutionMap) -> "Predictor":
        other = copy.copy(self)
        other.solver = solver
        return other

    def ahead(self, times: Sequence[Array], wanted: Sequence[Array] | None = None) -> "Predictor":
        """For complete reports at other rows, as in a forecast.

        Args:
            times: Sorted times for each column.
            wanted: For each column, a mask of those to give. The default is all that it covers.
        """
        rows = []
        for index, (column, own) in enumerate(zip(self.columns, times, strict=True)):
            before = column.before(own)
            mask = column.covers(own, before) if wanted is None else wanted[index]
            rows.append(RowTimes(own[mask], before[mask]))
        return self.at_rows(rows, truncated=False)

    def at_rows(self, rows: Sequence[RowTimes], truncated: bool) -> "Predictor":
        """The same columns at other rows. These have no data, so ``rtol`` holds strictly."""
        return Predictor(self.solver, self.owners, self.timeline, self.columns, rows, truncated)

    def refined(self, values: Array) -> "tuple[Predictor, float, list[str]]":
        """One that meets ``rtol`` at these values, its solver's error, and where it falls short.

        It is this one if that is good enough. A fixed step is left as it is, with the error 0.
        """
        if self.solver.dt is not None:
            return self, 0.0, []
        noise: Any = self.noise
        named, rtol, doubts = values[self.owners], self.solver.rtol, []
        with held_warnings(), np.errstate(all="ignore"):
            best = self.unchecked(values).predictor
            while best._mesh is not None:
                finer = best._rearranged(named, best._halvings + 1)
                pairs = zip(
                    *(each.unchecked(values).columns for each in (best, finer)), strict=True
                )
                # Twice the change is the error of a first-order rule, and more than any other's.
                gap = 2 * max(_distance(*pair) for pair in pairs)
                if gap <= _MESH_SLACK * rtol:
                    break
                if best._halvings == _MOST_HALVINGS or finer.solver.times.size > _MOST_STEPS:
                    doubts.append(
                        f"A flow's delay or varying scale is integrated to an error of {gap:.1e} "
                        "of its column's largest value, since the flow or the scale is not smooth. "
                        "Raise rtol if that is enough."
                    )
                    break
                best = finer

            def negligible(*both: Any) -> bool:
                means = (Prediction(best, values, curves).means for curves in both)
                return noise.distance(*means) <= _NEGLIGIBLE

            solver, error = best.solver.refined(named, None if self.is_strict else negligible)
        if noise is not None and not self.solver.why_not_grid:
            announce_differences(solver)
        if error > rtol and (self.is_strict or solver.method != "grid" or solver.asked == "grid"):
            doubts.append(
                f"The solver reached an error of {error:.1e}, not the rtol={rtol:g} asked for. "
                "Raise rtol if that is enough."
            )
        return (best if solver is best.solver else best.with_solver(solver)), error, doubts


def announce_differences(solver: SolutionMap) -> None:
    """Warn that gradients will be slow, if the user's own choice of method is not the cause."""
    if solver.why_not_grid and solver.asked == "auto":
        warn(
            "Gradients will be taken by differences of solves, which is much slower, because "
            f"{solver.why_not_grid}."
        )


class Prediction:
    """The means at one vector of values, with all columns in one array."""

    def __init__(self, predictor: Predictor, values: Array, curves: Any = None) -> None:
        self.predictor, self.values = predictor, values
        self._named = named = values[predictor.owners]
        self.curves = predictor.solver(named) if curves is None else curves
        self.means = means = np.zeros(predictor.slices[-1].stop)
        self._readings = [readout.read(self.curves, named) for readout, _ in predictor.readouts]
        for (_, place), reading in zip(predictor.readouts, self._readings, strict=True):
            means[place] += reading.means
        self._plain, self._factors = means, None
        if predictor.weeks:
            self._factors = factors = np.ones(means.size)
            for week, (place, days) in zip(predictor.weeks, predictor.days, strict=True):
                if not values[week].min() >= 0:
                    raise ModelError("The factor of a weekday is negative.", "Give 0 or more.")
                factors[place] = values[week][days] / values[week].mean()
            self.means = means * factors

    @property
    def columns(self) -> list[Array]:
        return [self.means[place] for place in self.predictor.slices]

    def jacobian(self) -> Array:
        """The derivatives of the means, by row and value."""
        predictor = self.predictor
        found = np.zeros((predictor.size, self.means.size))
        with held_warnings(), np.errstate(all="ignore"):
            of_curves, by_name = self.curves.jacobian(), np.zeros((self._named.size, len(found.T)))
            for (readout, place), reading in zip(predictor.readouts, self._readings, strict=True):
                by_name[:, place] += readout.forward(reading, *of_curves)
            np.add.at(found, predictor.owners, by_name)
            if self._factors is not None:
                found *= self._factors
            for rows, slopes in self._other_slopes():
                found[rows] = slopes
        return found.T

    def gradient(self, by_means: Array) -> Array:
        """The gradient by the values of a number with these derivatives by the means."""
        predictor, curves = self.predictor, self.curves
        weights = by_means if self._factors is None else by_means * self._factors
        by_curves = np.zeros(curves.counts.shape), np.zeros(curves.moved.shape)
        by_name = np.zeros(self._named.size)
        with held_warnings(), np.errstate(all="ignore"):
            for (readout, place), reading in zip(predictor.readouts, self._readings, strict=True):
                readout.reverse(reading, weights[place], by_name, *by_curves)
            by_name += curves.gradient(*by_curves)
            found = np.bincount(predictor.owners, by_name, predictor.size)
            for rows, slopes in self._other_slopes():
                found[rows] = slopes @ by_means
        return found

    def _other_slopes(self) -> list[tuple[Any, Array]]:
        """By the weekdays' factors, and by differences for a value that moves the mesh."""
        predictor, values = self.predictor, self.values
        found: list[tuple[Any, Array]] = []
        for week, (place, days) in zip(predictor.weeks, predictor.days, strict=True):
            slopes = np.zeros((WEEK, self.means.size))
            own = (days == np.arange(WEEK)[:, None]) * self._plain[place]
            slopes[:, place] = (own - self.means[place] / WEEK) / values[week].mean()
            found.append((week, slopes))
        for index in set(predictor.owners[predictor.timing].tolist()):
            step = 1e-5 * predictor.solver.times[-1] if not values[index] else 1e-5 * values[index]
            slopes = difference(lambda at: predictor(at).means, values, index, abs(step))
            found.append((index, slopes))
        return found


class _Reading(NamedTuple):
    named: Array
    leaves: Array
    value: Array
    people: Array
    amounts: Array
    means: Array


class _Readout:
    """One part of an observation.

    Its expression is taken at some *points*: the rows, or the nodes of a mesh if it is an
    integral. There it multiplies the people moved, and is summed over groups. Matrices take the
    curves to the points, and the points to the rows.
    """

    def __init__(
        self,
        assembly: Assembly,
        part: Part,
        rows: RowTimes,
        times: Array,
        mesh: Mesh | None,
        filed: float,
        named: Array,
    ) -> None:
        from scipy.sparse import kron

        system, width = assembly.instance.system, assembly.instance.width
        self._assembly, self._reports = assembly, None
        self._groups = np.isin(np.arange(width), part.groups or range(width)).astype(float)
        if mesh is not None and _is_integral(assembly, part):
            points, people, self._levels = mesh.nodes, mesh.people, mesh.levels
            self._reports = _Reports(assembly, part, rows, mesh, filed)
        else:
            points = rows.ends(part)
            people = _increments(times, points, rows.starts(part))
            self._levels = _increments(times, points, None)
        # Only a Caputo flow can run backwards. Any other does so by a ripple within the error.
        self._clips = self._reports is None and not system.has_operator
        self._people, self._ones = None, np.ones((points.size, 1))
        if part.flows is not None:
            chosen = np.isin(np.arange(len(system.flows)), part.flows)[None]
            self._people = kron(people, chosen.astype(float), "csr")
        self._routine = routine = Routine(assembly.slots, [part.value])
        self._counts = [
            (row, system.compartments.index(leaf.value))
            for row, leaf in enumerate(routine.wanted)
            if leaf.op == "count"
        ]
        numbers, given = assembly.numbers_at(named), dict.fromkeys(routine.wanted, np.zeros(1))
        self._leaves = routine.leaves(numbers, points if routine.wanted else points[:1], given)
        moves = self._counts or assembly.moving([part.value]).size
        self._fixed = None if moves else routine(numbers, self._leaves)[0]

    @cached_property
    def _transposed(self) -> tuple[Any, Any]:
        return self._levels.T, None if self._people is None else self._people.T

    def read(self, curves: Curves, named: Array) -> _Reading:
        leaves, value, people = self._leaves, self._fixed, self._ones
        if value is None:
            leaves = leaves.copy()
            for row, compartment in self._counts:
                leaves[row] = self._levels @ curves.counts[:, compartment]
            value = self._routine(self._assembly.numbers_at(named), leaves)[0]
        if self._people is not None:
            people = self._people @ curves.moved.reshape(-1, self._groups.size)
            people = np.maximum(people, 0) if self._clips else people
        amounts = self._summed(value * people)
        means = amounts if self._reports is None else self._reports(named, amounts)
        return _Reading(named, leaves, value, people, amounts, means)

    def _summed(self, by_group: Array) -> Array:
        """A group that is not wanted may hold NaN."""
        return by_group[..., 0] if self._groups.size == 1 else self._masked(by_group).sum(axis=-1)

    def _masked(self, by_group: Array) -> Array:
        return by_group if self._groups.size == 1 else np.where(self._groups, by_group, 0)

    def forward(self, reading: _Reading, of_counts: Array, of_moved: Array) -> Array:
        """The derivatives of the means, by name and row."""
        assembly = self._assembly
        changes = np.zeros((len(of_counts), reading.amounts.size, self._groups.size))
        if self._fixed is None:
            of_leaves = np.zeros((len(of_counts), *reading.leaves.shape))
            for row, compartment in self._counts:
                of_leaves[:, row] = _for_each(self._levels, of_counts[:, :, compartment])
            numbers = assembly.numbers_at(reading.named)
            found = self._routine.forward(numbers, reading.leaves, assembly.directions(), of_leaves)
            changes += found[:, 0] * reading.people
        if self._people is not None:
            changes += reading.value * _for_each(self._people, of_moved)
        if self._reports is None:
            return self._summed(changes)
        found = self._reports(reading.named, self._summed(changes).T).T
        found[self._reports.fields] += self._reports.slopes(reading.named, reading.amounts)
        return found

    def reverse(
        self, reading: _Reading, weights: Array, by_name: Array, by_counts: Array, by_moved: Array
    ) -> None:
        """Add to the gradients of the sum of ``weights`` times the means."""
        assembly, (levels, people) = self._assembly, self._transposed
        if (reports := self._reports) is not None:
            by_name[reports.fields] += reports.slopes(reading.named, reading.amounts) @ weights
            weights = reports.transposed(reading.named, weights)
        weights = weights[:, None]
        if people is not None:
            by_moved += (people @ self._masked(weights * reading.value)).reshape(by_moved.shape)
        if self._fixed is None:
            by_value = self._masked(weights * reading.people)
            if not self._routine.wanted:
                by_value = by_value.sum(axis=0, keepdims=True)
            numbers = assembly.numbers_at(reading.named)
            by_numbers, by_leaves = self._routine.reverse(numbers, reading.leaves, by_value[None])
            for row, compartment in self._counts:
                by_counts[:, compartment] += levels @ by_leaves[row]
            by_name += assembly.gradient(by_numbers)


class _Reports:
    """The linear map from the people at a mesh's nodes to the reports in each row.

    Attributes:
        fields: The places, among the names, of those that its kernels depend on.
    """

    def __init__(
        self, assembly: Assembly, part: Part, rows: RowTimes, mesh: Mesh, filed: float
    ) -> None:
        self._assembly, self._part, self._mesh, self._filed = assembly, part, mesh, filed
        self.fields = assembly.moving(part.fields)
        self._routine = Routine(assembly.slots, part.fields) if part.fields else None
        self._targets, starts, ends = mesh.times, rows.starts(part), rows.ends(part)
        if part.delay is not None and part.truncation is None:
            self._targets = distinct(np.append(ends, [] if starts is None else starts))
            self._rows = _increments(self._targets, ends, starts)
        else:
            self._rows = mesh.sums(ends, starts)
        self._last: tuple[bytes, list[Any], list[Any]] | None = None

    @cached_property
    def _delayed(self) -> Any:
        return self._mesh.arrived(self._targets)

    @cached_property
    def _in_file(self) -> Any:
        return self._mesh.arrived(np.array([self._filed]))

    def __getstate__(self) -> dict[str, Any]:
        kept = {k: v for k, v in vars(self).items() if k not in ("_delayed", "_in_file")}
        return kept | {"_last": None}

    def __call__(self, named: Array, amounts: Array) -> Array:
        return _through(self._matrices(named)[0], amounts)

    def transposed(self, named: Array, weights: Array) -> Array:
        return _through(self._matrices(named)[1], weights)

    def slopes(self, named: Array, amounts: Array) -> Array:
        """By field and row. Central differences of the weights serve for any plugin."""
        found = np.empty((self.fields.size, self._rows.shape[0]))
        for row, index in zip(found, self.fields.tolist(), strict=True):
            step = 1e-5 * abs(named[index]) or 1e-8
            row[:] = difference(partial(self._afresh, amounts), named, index, step)
        return found

    def _afresh(self, amounts: Array, named: Array) -> Array:
        return _through(self._built(named), amounts)

    def _matrices(self, named: Array) -> tuple[list[Any], list[Any]]:
        key, last = named[self.fields].tobytes(), self._last
        if last is None or last[0] != key:
            matrices = self._built(named)
            last = self._last = key, matrices, [matrix.T for matrix in reversed(matrices)]
        return last[1:]

    def _built(self, named: Array) -> list[Any]:
        part, mesh, values = self._part, self._mesh, {}
        if self._routine is not None:
            found = self._routine.constants(self._assembly.numbers_at(named))[
                :, (part.groups or (0,))[0]
            ]
            values = dict(zip(part.fields, found.tolist(), strict=True))
        matrices = [] if part.delay is None else [self._delayed(_resolved(part.delay, values))]
        if part.truncation is not None:
            shares = self._in_file(_resolved(part.truncation, values)).T
            matrices += [mesh.people] * len(matrices)
            matrices.append(sparse(np.arange(shares.size)[:, None], shares, shares.size))
        return [*matrices, self._rows]


def _resolved(wait: Wait, values: dict[Expr, float]) -> Kernel:
    kernel = resolve(wait.kernel, lambda text: values[wait.fields[text]])
    check_kernel(kernel)
    return kernel


def _is_integral(assembly: Assembly, part: Part) -> bool:
    """Whether a row is more than a constant times the people moved in its period."""
    varies = assembly.slots.needs(part.value)
    return part.flows is not None and bool(varies or part.delay or part.truncation)


def _increments(times: Array, ends: Array, starts: Array | None) -> Any:
    """The matrix from a curve at ``times`` to its rise over each period, or to its value."""
    edges = np.column_stack([ends] if starts is None else [ends, starts])
    return sparse(positions(times, edges), [1, -1][: edges.shape[1]], times.size)


def _through(matrices: list[Any], vector: Array) -> Array:
    for matrix in matrices:
        vector = matrix @ vector
    return vector


def _for_each(matrix: Any, changes: Array) -> Array:
    """Apply a matrix to the middle axes of an array by name, and last by group."""
    names, groups = len(changes), changes.shape[-1]
    found = matrix @ np.moveaxis(changes, 0, -2).reshape(-1, names * groups)
    return found.reshape(-1, names, groups).swapaxes(0, 1)


def _distance(means: Array, better: Array) -> float:
    known = np.isfinite(better)
    largest = np.abs(better[known]).max(initial=1e-300)
    return float(np.abs(means - better)[known].max(initial=0) / largest)


def _days_of_week(timeline: Timeline, times: Array) -> Array:
    """From Monday for dates, and else the remainder of the day's number."""
    labels: Any = timeline.labels(times)
    return np.asarray(labels.day_of_week if timeline.dated else np.floor(labels + 1e-9) % WEEK, int)
