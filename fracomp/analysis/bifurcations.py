"""Branches of equilibria against one parameter, by pseudo-arclength continuation.

A branch lies on one support, and is followed in the logarithms of its sums. There the crossing
with another branch is no singular point: it is a straight line to −∞, along which steps are long.

A bifurcation is where the number of unstable roots changes. A complex pair makes a Hopf point. A
real root makes a fold if the branch turns there, and else a transcritical point.
"""

import copy
import itertools
from typing import TYPE_CHECKING, Any, NamedTuple

import attrs
import numpy as np

from fracomp.analysis.equilibrium import is_listed
from fracomp.analysis.harvests import as_people
from fracomp.analysis.network import Network
from fracomp.analysis.regimes import fits_regime
from fracomp.analysis.stability import linearise, unstable_roots
from fracomp.analysis.state import CompartmentCounts
from fracomp.analysis.steady_states import (
    SteadyState,
    SteadyStateEquations,
    at_rest,
    steady_states,
)
from fracomp.analysis.supports import Support, supports
from fracomp.analysis.time_dependence import held_at, long_run_time
from fracomp.assembly.assembly import Assembly
from fracomp.assembly.varying import check_replaceable, check_used
from fracomp.declaration.values import is_number
from fracomp.derivation.infections import refuse_infections_in_rates
from fracomp.model import Model, instance_of
from fracomp.plan import plan
from fracomp.support.arrays import Array
from fracomp.support.errors import ModelError, SolverError, Trial, warn
from fracomp.support.progress import Progress

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from pandas import DataFrame

# Irrational, so that the search is not made on a threshold, such as the middle of the range.
_SEARCHED = (1.0, 0.0, 2**0.5 - 1)
_LONGEST_STEP, _MOST_STEPS = 1 / 32, 2000
# A branch ends this near to the edge of its regime, which is closer than a plot can show.
_AT_BOUNDARY = 1e-6


@attrs.frozen
class BifurcationPoint:
    """A point at which a root of the characteristic equation crosses the imaginary axis.

    Attributes:
        kind: ``"fold"``, ``"transcritical"`` or ``"hopf"``; or ``"boundary"``, where no root
            crosses but the source of a count runs out.
        value: The parameter's value.
        state: The people in each compartment.
        frequency: The imaginary part of the root. A cycle is born with the period 2π over this.
    """

    kind: str
    value: float
    state: dict[Any, float]
    frequency: float


class _TableRow(NamedTuple):
    value: float
    state: CompartmentCounts
    stable: bool


@attrs.frozen(eq=False)
class BifurcationDiagram:
    """The equilibria over a range of one parameter, as ``bifurcation`` returns them.

    Attributes:
        parameter: Its name.
        points: The bifurcations, in order of value.
    """

    parameter: str
    points: list[BifurcationPoint]
    _branches: list[list[_TableRow]] = attrs.field(repr=False)
    _logarithmic: bool = attrs.field(repr=False)

    @property
    def table(self) -> "DataFrame":
        """The parameter, the counts, ``stable`` and ``branch``, along each branch in turn."""
        import pandas as pd

        rows = [
            (row.value, *row.state.values(), row.stable, number)
            for number, branch in enumerate(self._branches)
            for row in branch
        ]
        names = self._branches[0][0].state
        return pd.DataFrame(rows, columns=[self.parameter, *names, "stable", "branch"])

    def plot(self, compartment: str, ax: "Axes | None" = None, *, group: Any = None) -> "Axes":
        """Draw a compartment against the parameter, dashed if unstable, and return the axes."""
        from fracomp.plotting.dynamics import plot_branches

        key = compartment, group
        branches = [[(r.value, r.state[key], r.stable) for r in rows] for rows in self._branches]
        points = [(point.kind, point.value, point.state[key]) for point in self.points]
        return plot_branches(branches, points, (self.parameter, compartment), self._logarithmic, ax)


def bifurcation(
    model: Model, parameter: str, bounds: tuple[float, float], at: float | None = None
) -> BifurcationDiagram:
    """Follow the equilibria as one parameter changes, and find where their stability does.

    Branches are followed round folds by pseudo-arclength continuation, as the manual of
    BifurcationKit.jl describes it. Stability is that of ``equilibria``, so it counts the memory.

    Args:
        model: Any model that ``equilibria`` takes.
        parameter: A name, or one entry such as ``"omega[0-4]"``.
        bounds: Its lowest and highest value.
        at: A time at whose values the other parameters are held. By default they take their limits.

    Returns:
        The branches as ``.table``, the folds, transcritical and Hopf points as ``.points``, and
        ``.plot("I")``.
    """
    family = _Family(model, parameter, bounds, at)
    branches: list[_Branch] = []
    pending, crossed, omitted = list(_SEARCHED), [], ""
    with Progress("Bifurcations", 1) as progress:
        while pending:
            position = pending.pop(0)
            position += (0.003 - 0.006 * position) * family.ends_at_zero(position)
            network = family.network(position)
            search = steady_states(network, family.time)
            omitted = omitted or search.omitted
            for state in (one for one in search.found if is_listed(network, family.time, one)):
                if not any(branch.holds(state, position) for branch in branches):
                    branches.append(_Branch(family, state, position, progress))
                    crossed += branches[-1].crossings
            # Another branch crosses at a transcritical point, and may lie between the searches.
            while crossed and not pending:
                value = family.value(position := crossed.pop())
                if not any(family.same(value, end.value) for b in branches for end in b.ends):
                    gap = 1e-3 * family.reach(position)
                    pending = [p for p in (position - gap, position + gap) if 0 < p < 1]
    if not branches:
        raise ModelError(
            f"No equilibrium was found for {parameter} from {bounds[0]:g} to {bounds[1]:g}.",
            "Balance the births with deaths, as in birth='gamma * N' with death='gamma'.",
        )
    if omitted:
        warn(f"The model is large, so branches on which {omitted} are not followed.")
    points = [point for branch in branches for point in branch.points]
    for end in (end for branch in branches for end in branch.ends):
        if not any(p.kind == end.kind and family.same(p.value, end.value) for p in points):
            points.append(end)
    points.sort(key=lambda point: point.value)
    branches.sort(key=lambda branch: branch.endemic)
    return BifurcationDiagram(parameter, points, [b.rows for b in branches], family.logarithmic)


class _Family:
    """The model at each position from 0 to 1 along the parameter's range."""

    def __init__(self, model: Model, name: str, bounds: Any, at: float | None) -> None:
        instance = instance_of(model)
        pair = isinstance(bounds, tuple | list | np.ndarray) and len(bounds) == 2
        if not (pair and all(map(is_number, bounds)) and 0 < bounds[1] - bounds[0] < np.inf):
            raise ModelError(
                f"bounds={bounds!r:.80} is no range.", "Give (low, high), both finite."
            )
        if not isinstance(name, str):
            raise ModelError(f"parameter={name!r:.80} is no name.", "Give one, such as 'beta'.")
        check_replaceable(instance, [name])
        check_used(instance, [name])
        self.name, (self.low, self.high) = name, map(float, bounds)
        self.logarithmic = 0 < 100 * self.low <= self.high
        for end in (self.low, self.high):
            model.with_parameters(**{name: end})
        self.assembly = Assembly(model.with_parameters(**{name: self.value(_SEARCHED[-1])}), [name])
        self.base = Network(as_people(self.assembly.instance))
        plan(self.base.instance, "bifurcation")
        refuse_infections_in_rates(self.base.instance)
        self.time = long_run_time(self.base) if at is None else held_at(self.base, at)
        self._networks: dict[float, Network] = {}

    def value(self, position: float) -> float:
        position = float(position)
        if self.logarithmic:
            return self.low ** (1 - position) * self.high**position
        # A rate of exactly 0 would empty a compartment, which has no logarithm.
        return self.low * (1 - position) + self.high * position or 1e-12 * (self.high + self.low)

    def ends_at_zero(self, position: float) -> bool:
        return (position, 0) in ((0, self.low), (1, self.high))

    def scale(self, value: float) -> float:
        return min(abs(value) + 1e-9 * (self.high - self.low), self.high - self.low)

    def reach(self, position: float) -> float:
        """The change of position over which the parameter changes by about its own size."""
        share = self.scale(self.value(position)) / (self.high - self.low)
        return 1.0 if self.logarithmic else max(share, 1e-8)

    def same(self, a: float, b: float) -> bool:
        return abs(a - b) < 1e-5 * self.scale(a)

    def network(self, position: float) -> Network:
        if position not in self._networks:
            if len(self._networks) > 8:
                self._networks.clear()
            instance = self.assembly.at([self.value(position)])
            self._networks[position] = self.base.with_values(instance)
        return self._networks[position]


class _ArcPoint(NamedTuple):
    """The scaled logarithms of the sums and then the position, and the unit tangent there."""

    u: Array
    tangent: Array


class _Branch:
    """One curve of equilibria, followed both ways from a state on it."""

    def __init__(
        self, family: _Family, state: SteadyState, position: float, progress: Progress
    ) -> None:
        self.family, self.progress = family, progress
        self.support, self.endemic, self.regime = state.support, state.endemic, state.regime
        if state.limiting:
            raise ModelError(
                "People gather for ever in a stay of infinite mean, so the equilibria are only "
                "limits, and have no bifurcations to follow.",
                "Add a death rate, or temper the kernel.",
            )
        self.template = SteadyStateEquations(self._network(position), family.time, self.support)
        self.free = self.template.free
        self.unit = 10 * np.sqrt(max(self.free.sum(), 1))
        self.largest = np.log(state.sums[self.free])
        other = self._support_at(0.3 if position > 0.5 else 0.7)
        self.fixed_totals = np.allclose(_totals(other), _totals(self.support), rtol=1e-13, atol=0)
        self.rows: list[_TableRow] = []
        self.points: list[BifurcationPoint] = []
        self.ends: list[BifurcationPoint] = []
        """Where it meets a branch with fewer compartments."""
        self.crossings: list[float] = []
        """The positions of its transcritical points."""
        self._path: list[Array] = []

        u = np.append(self.largest / self.unit, position)
        tangent = np.linalg.svd(np.vstack([self._linearised(u)[1], 0 * u]))[2][-1]
        tangent = tangent if tangent[-1] > 0 else -tangent
        ahead, last = self._follow(_ArcPoint(u, tangent))
        looped = len(ahead) > 1 and ahead[-1].u is u
        behind, first = ([], None) if looped else self._follow(_ArcPoint(u, -tangent))
        self._examine([_ArcPoint(p.u, -p.tangent) for p in behind[:0:-1]] + ahead)
        for index, end in ((0, first), (len(self.rows) + 1, last)):
            if end is not None:
                kind = "boundary" if self._runs_out(end.state) else "transcritical"
                self.ends.append(BifurcationPoint(kind, end.value, end.state, 0.0))
                self.rows.insert(index, end)

    def _network(self, position: float) -> Network:
        return self.family.network(position).in_regime(self.regime)

    def _runs_out(self, state: CompartmentCounts) -> bool:
        """Whether a source that holds people along this branch has none in ``state``."""
        return self.regime is not None and not state.by_group[self.regime.stocked].all()

    def _support_at(self, position: float) -> Support:
        found = supports(self._network(position), self.family.time, self.support.absent)
        alike = (s for s in found if np.array_equal(s.flowing, self.support.flowing))
        return next(alike, self.support)

    def _equations(self, position: float) -> SteadyStateEquations:
        network = self._network(position)
        if not self.fixed_totals:
            return SteadyStateEquations(network, self.family.time, self._support_at(position))
        equations = copy.copy(self.template)
        equations.network = network
        return equations

    def _linearised(self, u: Array) -> tuple[Array, Array]:
        """The residual, and its Jacobian by differences."""
        logs, nudges = u[:-1] * self.unit, 1e-4 * np.eye(u.size - 1)
        values = self._equations(u[-1]).residual(np.vstack([logs, logs + nudges, logs - nudges]))
        by_logs = (values[1 : u.size] - values[u.size :]) / 2e-4 * self.unit
        step = (1e-7 if u[-1] < 0.5 else -1e-7) * self.family.reach(u[-1])
        beside = self._equations(u[-1] + step).residual(logs[None])
        return values[0], np.vstack([by_logs, (beside - values[0]) / step]).T

    def _correct(self, u: Array, normal: Array | None, direction: Array) -> _ArcPoint | None:
        """The branch's point in a plane through ``u``, or with no ``normal`` at its position."""
        self.progress.update(0)
        before = np.inf
        for _ in range(10):
            with Trial() as trial:
                residual, jacobian = self._linearised(u)
            if trial.failure or not np.isfinite(jacobian).all():
                return None
            if normal is None:
                step = np.append(np.linalg.lstsq(jacobian[:, :-1], -residual, 1e-15)[0], 0)
            else:
                step = _bordered(jacobian, normal, np.append(-residual, 0))
            u, length = u + step, np.abs(step).max()
            if not 0 <= u[-1] <= 1 or length > max(before, 1e-6):
                return None
            before = length
            # The error after a step is about its square.
            if length < 1e-6 and np.abs(residual).max(initial=0) < 1e-6:
                tangent = _bordered(jacobian, direction, np.append(0 * residual, 1))
                return _ArcPoint(u, tangent / np.linalg.norm(tangent))
        return None

    def _follow(self, start: _ArcPoint) -> tuple[list[_ArcPoint], _TableRow | None]:
        """The points in one direction, and the crossing in which they end, if they do."""
        path, step, family = [start], 0.01, self.family
        while len(path) < _MOST_STEPS:
            u, tangent = path[-1]
            if u[-1] == (tangent[-1] > 0):
                return path, None
            point, step = self._advance(path[-1], step)
            if point is None:
                break
            if not self._in_regime(point.u):  # Close in on where the demand is just met.
                step = float(np.linalg.norm(point.u - u)) / 2
                if step < _AT_BOUNDARY:
                    return path, None
                continue
            if family.base.piecewise and not self._on_support(point.u):
                return path, None
            if (
                len(path) > 4
                and np.linalg.norm(start.u - u) < step
                and tangent @ start.tangent > 0.9
            ):
                return [*path, start], None
            path.append(point)
            changes, values = (
                (point.u - u)[:-1] * self.unit,
                [family.value(p.u[-1]) for p in path[-2:]],
            )
            if np.abs(changes).max(initial=0) > 0.1 and family.same(*values):
                return path, self._limit(point.u, changes, values)
        raise SolverError(
            f"A branch of equilibria could not be followed past {family.name} = "
            f"{family.value(path[-1].u[-1]):.6g}, so its bifurcations are not known.",
            "Give a range on one side of that value.",
        )

    def _advance(self, last: _ArcPoint, step: float) -> tuple[_ArcPoint | None, float]:
        """The next point, and the step to try after it."""
        u, tangent = last
        logs, edge = u[:-1] * self.unit, float(tangent[-1] > 0)
        # A sum in proportion to a rate that tends to 0 would be followed down for ever.
        if self.family.ends_at_zero(edge) and abs(edge - u[-1]) < 0.01:
            point = self._correct(np.append(u[:-1], edge), None, np.eye(u.size)[-1] * (edge - 0.5))
            if point is not None:
                return point, step
        # No sum may change by more than about a fifth of its largest value, nor tenfold.
        self.largest = np.maximum(self.largest, logs)
        speeds = np.abs(tangent[:-1]) * self.unit * np.maximum(np.exp(logs - self.largest), 0.1)
        step = min(step, 1 / max(5 * speeds.max(initial=0), abs(tangent[-1]) / _LONGEST_STEP))
        while step > 1e-7:
            guess = u + step * tangent
            inside = 0 < guess[-1] < 1
            if not inside:
                guess = np.append(u[:-1] + (edge - u[-1]) / tangent[-1] * tangent[:-1], edge)
            point = self._correct(guess, tangent if inside else None, tangent)
            if point is not None:
                bend = max(np.linalg.norm(point.u - guess) / step, 1 - point.tangent @ tangent)
                if bend < 0.15:
                    return point, step * (2 if bend < 0.06 else 1)
            step /= 2
            if self.family.base.piecewise and step < 1e-5:
                break
        # At a corner, such as a full hospital, some coordinate goes on though others turn back.
        for index in np.argsort(-np.abs(tangent))[:8]:
            axis = np.eye(u.size)[index] * np.sign(tangent[index])
            if (point := self._correct(u + 1e-4 * tangent, axis, axis)) is not None:
                return point, 1e-3
        return None, step

    def _limit(self, u: Array, changes: Array, values: list[float]) -> _TableRow | None:
        """Where sums that fall with the parameter all but still reach 0, by extrapolation."""
        if changes.max() > 0.05:
            return None  # They grow without bound.
        vanishing = changes < -0.05
        value = values[1] + (values[1] - values[0]) / np.expm1(-changes[vanishing].max())
        logs = u[:-1] * self.unit + changes / np.expm1(-changes[vanishing].max())
        state = self._state(np.append(np.where(vanishing, -np.inf, logs) / self.unit, u[-1]))
        return (
            _TableRow(float(value), state, False)
            if self.family.low < value < self.family.high
            else None
        )

    def _in_regime(self, u: Array) -> bool:
        return fits_regime(self._network(u[-1]), self.template.sums(u[:-1] * self.unit))

    def _on_support(self, u: Array) -> bool:
        equations = self._equations(u[-1])
        sums = equations.sums(u[:-1] * self.unit)
        return at_rest(equations.network, self.family.time, sums, self.support)

    def _state(self, u: Array) -> CompartmentCounts:
        equations = self._equations(u[-1])
        network, sums = equations.network, equations.sums(u[:-1] * self.unit)
        sums[: network.stays][np.isinf(self.support.resting).reshape(network.stays, -1)] = np.inf
        return CompartmentCounts(network, network.counts(sums))

    def _roots(self, u: Array, nearest: bool = False) -> tuple[int, Array]:
        equations = self._equations(u[-1])
        sums = equations.sums(u[:-1] * self.unit)
        return unstable_roots(linearise(equations.network, self.family.time, sums), nearest)

    def _record(self, u: Array, stable: bool) -> _TableRow:
        self._path.append(u)
        self.rows.append(_TableRow(self.family.value(u[-1]), self._state(u), stable))
        return self.rows[-1]

    def _examine(self, path: list[_ArcPoint]) -> None:
        """Judge each point, and put the bifurcations between them."""
        counts = [self._roots(point.u)[0] for point in path]
        for index, point in enumerate(path):
            if index:
                self._between(path[index - 1], point, counts[index - 1], counts[index])
            self._record(point.u, counts[index] == 0)

    def _between(self, a: _ArcPoint, b: _ArcPoint, count: int, last: int) -> None:
        from scipy.optimize import brentq

        chord, start, before = b.u - a.u, 0.0, a

        def at(share: float) -> _ArcPoint:
            point = self._correct(a.u + share * chord, chord, chord) if 0 < share < 1 else None
            return point or (a if share < 0.5 else b)

        def margin(share: float, count: int) -> float:
            """The distance of the nearest root from the axis, positive until one has crossed."""
            found, roots = self._roots(at(share).u, nearest=True)
            distance = float(np.abs(roots.real).min(initial=1e10)) + 1e-300
            return distance if found == count else -distance

        while count != last and start < 1:
            share = brentq(margin, start, 1, (count,), xtol=1e-8)
            start = min(share + 1e-4, 1)
            here, after = at(share), at(start)
            roots, following = self._roots(here.u, nearest=True)[1], self._roots(after.u)[0]
            root = min(roots.tolist(), key=lambda root: abs(root.real), default=0j)
            turns = before.tangent[-1] * b.tangent[-1] < 0
            hopf = root.imag > 0 and (following - count) % 2 == 0
            kind = "hopf" if hopf else "fold" if turns else "transcritical"
            row = self._record(here.u, False)
            self.points.append(BifurcationPoint(kind, row.value, row.state, hopf * root.imag))
            if kind == "transcritical":
                self.crossings.append(here.u[-1])
            count, before = following, after

    def holds(self, state: SteadyState, position: float) -> bool:
        """Whether a state lies on this branch."""
        if not np.array_equal(state.support.flowing, self.support.flowing):
            return False
        if self.regime and state.regime and (self.regime.empty != state.regime.empty).any():
            return False
        if any(self.family.same(self.family.value(position), end.value) for end in self.ends):
            return True
        u = np.append(np.log(state.sums[self.free]) / self.unit, position)
        for a, b in itertools.pairwise(self._path):
            if (a[-1] - position) * (b[-1] - position) <= 0 and a[-1] != b[-1]:
                guess = a + (b - a) * (position - a[-1]) / (b[-1] - a[-1])
                point = self._correct(np.append(guess[:-1], position), None, b - a)
                if point and np.abs(point.u - u).max() < 1e-5:
                    return True
        return False


def _bordered(jacobian: Array, row: Array, right: Array) -> Array:
    """Solved by least squares, as conserved totals make more equations than unknowns."""
    return np.linalg.lstsq(np.vstack([jacobian, row]), right, 1e-15)[0]


def _totals(support: Support) -> list[float]:
    return [*support.resting, *(size for _, size in support.totals)]
