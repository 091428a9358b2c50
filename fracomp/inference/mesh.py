"""The quadrature of integrals against a flow: of a varying scale, a delay or a truncation.

Every integrator gives M(t), the people moved since time 0. A row of reports is ∫ w(s) dM(s), where
w holds the scale at s and the chance that a move at s is reported in that row. Here M is
interpolated by polynomials that never reach across a break, and each step's people are shared
among its Gauss nodes. The result is linear in M.

The model is solved at one set of times, whatever the free values are. Where one of them sets the
time of a schedule's step or of a pulse, the curves at that time are extrapolated from either side.
"""

from collections.abc import Iterable
from typing import NamedTuple

import numpy as np
from numpy.polynomial.polynomial import polyvander

from fracomp.assembly.assembly import Assembly
from fracomp.assembly.routine import Routine
from fracomp.autodiff.sparse import SparseMap, consecutive
from fracomp.expressions.tree import Expr
from fracomp.integrators.alignment import lie_on
from fracomp.integrators.grid.basis import NODES, POINTS, WEIGHTS
from fracomp.support.arrays import Array

SAME_TIME = 1e-12
"""Times that are closer than this share of the run differ only by rounding."""
_PULSE_LENGTH = 1e-9
"""A pulse gets a step to itself, of this share of the run."""
_BRIEF = 1e-3
"""No polynomial reaches across a step below this share of the longest. It would be ill-posed."""
_DEGREE = 2 * NODES
"""Of the interpolant of M. The nodes integrate its slope exactly, so nobody is lost."""
_GAIN = 0.1
"""About what each further degree does to the error of an extrapolation."""
_STEPS_PER_ROW = 4
"""The most that is spent on making all steps equal, which a delay's convolution needs."""


def distinct(times: Array) -> Array:
    """Sorted, from 0. The start of one period and the end of the last may differ by a rounding."""
    every = np.unique(np.append(0.0, times).clip(0))
    return every[np.diff(every, prepend=-1.0) > SAME_TIME * every[-1]]


def positions(times: Array, wanted: Array) -> Array:
    """Where each of ``wanted`` stands among the ``distinct`` times."""
    return np.searchsorted(times, wanted.clip(0) + SAME_TIME * times[-1], "right") - 1


def increments(times: Array, ends: Array, starts: Array | None = None) -> SparseMap:
    """From a curve at ``times`` to its rise over each period, or with no ``starts`` its value."""
    edges = np.column_stack([ends] if starts is None else [ends, starts])
    signs = np.array([1, -1][: edges.shape[1]])
    return SparseMap.by_row(positions(times, edges), signs, times.size)


class Mesh(NamedTuple):
    """Steps that end at each row, break and pulse.

    Step ``i`` ends at ``times[i]``. The first has no length, and holds a pulse at time 0.
    """

    times: Array
    nodes: Array
    """The times of the Gauss nodes, step by step."""
    people: SparseMap
    """From M at the solve's times to the people at the nodes."""
    levels: SparseMap
    """From any curve at the solve's times to its values at the nodes."""
    shared: SparseMap
    """As ``people``, for a total that is known at the mesh's own ``times``."""

    def sums(self, ends: Array, starts: Array) -> SparseMap:
        """Adds up the nodes of each period."""
        first, last = (NODES * (positions(self.times, edge) + 1) for edge in (starts, ends))
        rows, columns = np.arange(ends.size).repeat(last - first), consecutive(first, last - first)
        return SparseMap(rows, columns, np.ones(rows.size), (ends.size, self.nodes.size))


class _Breaks(NamedTuple):
    steps: Array
    """The times at which a schedule takes a new level."""
    pulses: Array


class Fineness(NamedTuple):
    """How far a mesh has been refined."""

    halvings: int = 0
    """How many times each step is halved."""
    more_times: tuple[float, ...] = ()
    """Further ends of steps."""


class Meshes:
    """The times to solve at, and the mesh on them for any free values.

    Args:
        scales: The expressions that are integrated. Their schedules break the mesh too.
        rows: The ``distinct`` edges of all periods.

    Attributes:
        times: Those to solve at.
        free: The places of the names that move a break.
    """

    def __init__(
        self, assembly: Assembly, scales: Iterable[Expr], rows: Array, fineness: Fineness
    ) -> None:
        self._assembly, self._end = assembly, float(rows[-1])
        system = assembly.instance.system
        steps = step_times(assembly, [*system.expressions(), *scales])
        pulses = [time for flow in system.flows for time, _ in flow.pulses]
        self.free = assembly.moving([*steps, *pulses])
        self._routine = Routine(assembly.slots, [*steps, *pulses])
        self._is_free = np.array([assembly.moving([t]).size for t in (*steps, *pulses)], bool)
        self._is_pulse = np.arange(self._is_free.size) >= len(steps)
        self._fixed = fixed = self._breaks(assembly.values, ~self._is_free)
        before_pulses = fixed.pulses - _PULSE_LENGTH * self._end
        edges = distinct(np.concatenate([rows, *fixed, before_pulses, fineness.more_times]))
        longest = _longest_step(rows)
        self._brief, gaps = _BRIEF * longest, np.diff(edges)
        parts = np.ceil(gaps / longest - 1e-9) * 2**fineness.halvings
        counts = np.where(gaps < self._brief, 1, parts)
        places = np.append(0, counts.cumsum())
        self.times = np.interp(np.arange(places[-1] + 1), places, edges)
        self._last: tuple[bytes, Mesh] | None = None

    def _breaks(self, named: Array, chosen: Array) -> _Breaks:
        """Those of the ``chosen`` ones that lie within the run."""
        times = self._routine.constants(self._assembly.numbers_at(named))
        steps, pulses = times[chosen & ~self._is_pulse], times[chosen & self._is_pulse]
        steps, pulses = steps[(steps > 0) & (steps < self._end)], pulses[pulses <= self._end]
        return _Breaks(np.unique(steps), np.unique(pulses))

    def at(self, named: Array) -> Mesh:
        """The mesh for these values of the assembly's names."""
        key, last = named[self.free].tobytes(), self._last
        if last is None or last[0] != key:
            last = self._last = key, self._built(self._breaks(named, self._is_free))
        return last[1]

    def holders(self, named: Array) -> tuple[list[int], list[int]]:
        """The steps between ``times`` that hold the free steps of schedules, and the free pulses.

        A break on one of the times goes to the side from which the solver takes its derivative.
        """
        steps, pulses = self._breaks(named, self._is_free)
        of_steps = positions(self.times, steps) + 1
        return np.unique(of_steps).tolist(), np.unique(self.times.searchsorted(pulses)).tolist()

    def between_pulses(self, named: Array) -> Array:
        """Return a time between any two free pulses that share a step.

        The mesh has both at the first one's time, unless the model is solved there too.
        """
        pulses = self._breaks(named, self._is_free).pulses
        is_joined = np.diff(self.times.searchsorted(pulses)) == 0
        is_joined &= np.diff(pulses) > 4 * _PULSE_LENGTH * self._end
        return ((pulses[:-1] + pulses[1:]) / 2)[is_joined]

    def _built(self, free: _Breaks) -> Mesh:
        fixed, length = self._fixed, _PULSE_LENGTH * self._end
        free = free._replace(pulses=free.pulses.clip(2 * length))
        times = distinct(np.concatenate([self.times, *free, free.pulses - length]))
        nodes = times[:, None] - np.diff(times, prepend=0.0)[:, None] * (1 - POINTS)
        nodes[0] = nodes[min(1, times.size - 1)]
        cuts = self._cuts(times, np.append(fixed.steps, free.steps))
        people, levels = shared, _ = _interpolation(times, nodes, cuts)
        if times.size > self.times.size:
            filling = _filling(self.times, times, self._cuts(self.times, fixed.steps), free)
            people, levels = people.after(filling), levels.after(filling)
        at_pulses = positions(times, np.append(fixed.pulses, free.pulses))
        nodes[at_pulses] = times[at_pulses, None]
        return Mesh(times, nodes.ravel(), people, levels, shared)

    def _cuts(self, times: Array, breaks: Array) -> Array:
        """The places among ``times`` that no polynomial may reach across."""
        brief = np.flatnonzero(np.diff(times) < self._brief)
        ends = [0, times.size - 1]
        return np.unique(np.concatenate([ends, positions(times, breaks), brief, brief + 1]))


def step_times(assembly: Assembly, exprs: Iterable[Expr]) -> list[Expr]:
    """The times at which the schedules in some expressions take a new level."""
    nodes = assembly.instance.evaluate.parameters.reached(exprs)
    return list(dict.fromkeys(t for node in nodes if node.op == "schedule" for t in node.args[::2]))


def _longest_step(rows: Array) -> float:
    """A power of two, so that daily rows and the grid share their steps, or the rows' own unit."""
    end = rows[-1]
    longest = 2 ** np.floor(np.log2(np.clip(1, end / 1000, end / 32) or 1))
    unit = np.diff(rows).min(initial=longest)
    is_common = end <= _STEPS_PER_ROW * rows.size * unit and lie_on(rows, unit).all()
    return float(unit if is_common else longest)


def _stencils(steps: Array, cuts: Array) -> tuple[Array, Array]:
    """For each step, the first of the nearest times between the same two cuts, and the degree."""
    after = np.searchsorted(cuts, steps)
    degrees = np.minimum(cuts[after] - cuts[after - 1], _DEGREE)
    return np.clip(steps - (degrees + 1) // 2, cuts[after - 1], cuts[after] - degrees), degrees


def _lagrange(times: Array, first: Array, degrees: Array, points: Array) -> tuple[Array, ...]:
    """For each row of ``points``, the polynomial through so many ``times`` from the ``first`` on.

    Returns the places of those times, and their weights in its values and in its slopes. All are
    by row, point and time, and are padded with zeros.
    """
    columns = np.zeros((*points.shape, _DEGREE + 1), int)
    values, slopes = np.zeros((2, *columns.shape))
    for degree in np.unique(degrees).tolist():
        own, size = degrees == degree, degree + 1
        stencil = first[own, None] + np.arange(size)
        middle = points[own].mean(axis=1, keepdims=True)
        span = np.ptp(times[stencil], 1)[:, None] if degree else np.ones_like(middle)
        inverse = np.linalg.inv(polyvander((times[stencil] - middle) / span, degree))
        powers = polyvander((points[own] - middle) / span, degree)
        columns[own, :, :size] = stencil[:, None]
        values[own, :, :size] = powers @ inverse
        derivatives = powers[..., :-1] * np.arange(1, size) / span[..., None]
        slopes[own, :, :size] = derivatives @ inverse[:, 1:]
    return columns, values, slopes


def _interpolation(times: Array, nodes: Array, cuts: Array) -> tuple[SparseMap, SparseMap]:
    """From a curve at ``times`` to the nodes' shares of its rise, and to its values there."""
    first, degrees = _stencils(np.arange(1, times.size), cuts)
    columns, levels, slopes = _lagrange(times, np.append(0, first), np.append(0, degrees), nodes)
    people = slopes * np.outer(np.diff(times, prepend=0.0), WEIGHTS)[..., None]
    people[0, :, 0] = WEIGHTS
    rows = columns.reshape(-1, _DEGREE + 1)
    return (
        SparseMap.by_row(rows, people.reshape(rows.shape), times.size),
        SparseMap.by_row(rows, levels.reshape(rows.shape), times.size),
    )


def _filling(solved: Array, times: Array, cuts: Array, free: _Breaks) -> SparseMap:
    """From a curve at the ``solved`` times to ``times``, which have the ``free`` breaks too.

    A curve is continuous at a schedule's step, so the two sides are averaged, each by the inverse
    square of its likely error. Beside a pulse only one side counts.
    """
    columns = np.zeros((times.size, 2, _DEGREE + 1), int)
    entries = np.zeros(columns.shape)
    known = positions(times, solved)
    columns[known, 0, 0], entries[known, 0, 0] = np.arange(solved.size), 1
    new = np.setdiff1d(np.arange(times.size), known)
    when = times[new]
    right = solved.searchsorted(when)
    left = right - 1
    # Each side reaches to the next cut, or to the next step that holds a free break.
    at_steps = positions(times, free.steps)
    cuts = np.union1d(cuts, np.flatnonzero(np.isin(known, at_steps)))
    lows, highs = np.union1d(cuts, right), np.union1d(cuts, left)
    left_degree = np.minimum(left - lows[lows.searchsorted(left, "right") - 1], _DEGREE)
    right_degree = np.minimum(highs[highs.searchsorted(right)] - right, _DEGREE)
    left_error = (when - solved[left]) * _GAIN**left_degree
    right_error = (solved[right] - when) * _GAIN**right_degree
    left_share = right_error**2 / (left_error**2 + right_error**2)
    pulses = np.append(free.pulses, np.inf)
    next_pulse = pulses[pulses.searchsorted(solved[left] + SAME_TIME * solved[-1])]
    is_before = when < next_pulse - SAME_TIME * solved[-1]
    left_share = np.where(next_pulse <= solved[right], is_before, left_share)
    sides = (left - left_degree, left_degree, left_share), (right, right_degree, 1 - left_share)
    for side, (first, degrees, share) in enumerate(sides):
        places, values, _ = _lagrange(solved, first, degrees, when[:, None])
        columns[new, side], entries[new, side] = places[:, 0], share[:, None] * values[:, 0]
    shape = times.size, -1
    return SparseMap.by_row(columns.reshape(shape), entries.reshape(shape), solved.size)
