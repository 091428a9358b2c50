"""Branches of equilibria against one parameter, and their bifurcations.

A bifurcation is where the number of unstable roots changes. A complex pair makes a Hopf point. A
real root makes a fold if the branch turns there, a pitchfork if another branch turns there, and
else a transcritical point.
"""

import itertools
from collections.abc import Callable
from functools import partial
from typing import TYPE_CHECKING, Any, NamedTuple

import attrs
import numpy as np

from fracomp.analysis.characteristic import linearise
from fracomp.analysis.continuation import ArcPoint, Curve, End
from fracomp.analysis.equilibrium import is_listed, no_equilibrium
from fracomp.analysis.family import INSIDE, Family
from fracomp.analysis.stability import unstable_roots
from fracomp.analysis.state import CompartmentCounts
from fracomp.analysis.steady_states import SteadyState, steady_states
from fracomp.model import Model
from fracomp.support.arrays import Array
from fracomp.support.errors import LimitError, ModelError, warn
from fracomp.support.progress import Progress

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from pandas import DataFrame

# The search at an end where the parameter is 0 is made this far inside the range.
_INSET = 0.003
# Two crossings at one value are the same if their states differ by less than this share.
_SAME_STATE = 1e-3
# Shares of a step: where the roots are counted after a point, and where a crossing is not felt.
_PAST_A_POINT, _BESIDE = 1e-4, 0.05


@attrs.frozen
class BifurcationPoint:
    """A point at which a root of the characteristic equation crosses the imaginary axis.

    Attributes:
        kind: ``"fold"``, ``"transcritical"``, ``"pitchfork"`` or ``"hopf"``; or ``"boundary"``,
            where no root crosses but the source of a count runs out.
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
    family = Family(model, parameter, bounds, at)
    branches: list[_Branch] = []
    pending, crossed, omitted, has_continuum = [1.0, 0.0, INSIDE], [], "", False
    with Progress("Bifurcations", 1) as progress:
        while pending:
            position = pending.pop(0)
            if family.ends_at_zero(position):
                position = abs(position - _INSET)
            network = family.network(position)
            search = steady_states(network, family.time)
            omitted = omitted or search.omitted
            if search.too_many:
                raise LimitError(
                    "The system has too many equilibria to follow, and may have infinitely many.",
                    "Ask for the equilibria at each value that matters.",
                )
            for state in (one for one in search.found if is_listed(network, family.time, one)):
                if state.on_continuum:
                    has_continuum |= position == INSIDE  # At one value alone it is no branch.
                elif not any(branch.holds(state, position) for branch in branches):
                    branches.append(_Branch(Curve(family, state, position, progress)))
                    crossed += branches[-1].crossings
            # Another branch crosses at a transcritical point, and may lie between the searches.
            while crossed and not pending:
                value = family.value(position := crossed.pop())
                if not any(family.same(value, end.value) for b in branches for end in b.ends):
                    gap = 1e-3 * family.reach(position)
                    pending = [p for p in (position - gap, position + gap) if 0 < p < 1]
    if has_continuum and not branches:
        raise ModelError(
            "The equilibria form a continuum at each value, so there is no branch to follow.",
            "Add what singles one out, such as births and deaths.",
        )
    if has_continuum:
        warn("Some equilibria form a continuum at each value, and those are not followed.")
    if not branches:
        raise no_equilibrium(family.base, f" for {parameter} from {bounds[0]:g} to {bounds[1]:g}")
    if omitted:
        warn(f"The model is large, so branches on which {omitted} are not followed.")
    points = _merged(family, branches)
    for end in (end for branch in branches for end in branch.ends):
        if not any(p.kind == end.kind and family.same(p.value, end.value) for p in points):
            points.append(end)
    points.sort(key=lambda point: point.value)
    branches.sort(key=lambda branch: branch.curve.endemic)
    return BifurcationDiagram(parameter, points, [b.rows for b in branches], family.logarithmic)


def _merged(family: Family, branches: list["_Branch"]) -> list[BifurcationPoint]:
    """Return the points of all branches. One at which two of them cross is listed once."""
    points: list[BifurcationPoint] = []
    # A crossing is located best on a branch that stays where it is.
    for branch in sorted(branches, key=lambda branch: branch.travel):
        for point in branch.points:
            if point.kind != "transcritical":
                points.append(point)
            elif not any(_coincide(family, point, other, branch) for other in points):
                turns = any(other.turns_at(point) for other in branches if other is not branch)
                points.append(attrs.evolve(point, kind="pitchfork") if turns else point)
    return points


def _coincide(family: Family, a: BifurcationPoint, b: BifurcationPoint, branch: "_Branch") -> bool:
    if b.kind not in ("transcritical", "pitchfork") or not family.same(a.value, b.value):
        return False
    states = _finite(a, b, *branch.rows)[:, 1:]
    return bool(np.all(np.abs(states[0] - states[1]) <= _SAME_STATE * np.abs(states).max()))


def _finite(*rows: BifurcationPoint | _TableRow) -> Array:
    """Return the parameter and the states of each, with 0 for a store that fills."""
    values = [[row.value, *row.state.values()] for row in rows]
    return np.nan_to_num(values, posinf=0.0, neginf=0.0)


def _cubic(a: ArcPoint, b: ArcPoint, share: float) -> Array:
    """Return a point between two. A cubic keeps to their branch, however near another one is."""
    chord = b.u - a.u
    bends = np.linalg.norm(chord) * np.array([a.tangent, b.tangent]) - chord
    bend = share * (1 - share) * ([1 - share, -share] @ bends)
    return np.asarray((1 - share) * a.u + share * b.u + bend)


class _Branch:
    """A curve of equilibria, with the stability of each point and the bifurcations between.

    Attributes:
        ends: Where it meets a branch with fewer compartments.
        crossings: The positions of its transcritical points.
    """

    def __init__(self, curve: Curve) -> None:
        self.curve, self.family = curve, curve.family
        self.rows: list[_TableRow] = []
        self.points: list[BifurcationPoint] = []
        self.ends: list[BifurcationPoint] = []
        self.crossings: list[float] = []
        self._path: list[Array] = []
        self._turns: list[list[_TableRow]] = []
        """The rows on each side of where it turns back with no change of stability."""
        self.travel = float(np.ptp([point.u[:-1] for point in curve.path], axis=0).sum())
        counts = [self._roots(point.u)[0] for point in curve.path]
        self._add_end(curve.first)
        for index, point in enumerate(curve.path):
            if index:
                self._add_bifurcations(curve.path[index - 1], point, *counts[index - 1 : index + 1])
            self._add_row(point.u, stable=counts[index] == 0)
            turns = index and point.tangent[-1] * curve.path[index - 1].tangent[-1] < 0
            if turns and counts[index - 1] == counts[index]:
                self._turns.append(self.rows[-2:])
        self._add_end(curve.last)

    def _state(self, u: Array) -> CompartmentCounts:
        network = self.curve.network(u[-1])
        return CompartmentCounts(network, network.counts(self.curve.sums(u)))

    def _roots(self, u: Array, nearest: bool = False) -> tuple[int, Array]:
        curve, time = self.curve, self.family.time
        conserved = curve.chart.conserved(u[-1])
        blocks = linearise(curve.network(u[-1]), time, curve.sums(u), conserved=conserved)
        return unstable_roots(blocks, nearest)

    def _add_row(self, u: Array, stable: bool) -> _TableRow:
        self._path.append(u)
        self.rows.append(_TableRow(self.family.value(u[-1]), self._state(u), stable))
        return self.rows[-1]

    def _add_end(self, end: End | None) -> None:
        if end is not None:
            state, regime = self._state(end.u), self.curve.regime
            runs_out = regime is not None and not state.by_group[regime.stocked].all()
            kind = "boundary" if runs_out else "transcritical"
            self.ends.append(BifurcationPoint(kind, end.value, state, 0.0))
            self.rows.append(_TableRow(end.value, state, False))

    def _add_bifurcations(self, a: ArcPoint, b: ArcPoint, count: int, last_count: int) -> None:
        """Add those between two neighbouring points, given the number of unstable roots at each."""
        chord, start, before = b.u - a.u, 0.0, a

        def at(share: float) -> ArcPoint:
            guess = _cubic(a, b, share)
            point = self.curve.corrected(guess, chord, chord) if 0 < share < 1 else None
            return point or (a if share < 0.5 else b)

        while count != last_count and start < 1:
            share = self._change(lambda share: at(share).u, start, count)
            start = min(share + _PAST_A_POINT, 1)
            u, after = at(share).u, at(start)
            roots, following = self._roots(u, nearest=True)[1], self._roots(after.u)[0]
            root = min(roots.tolist(), key=lambda root: abs(root.real), default=0j)
            turns = before.tangent[-1] * b.tangent[-1] < 0
            hopf = root.imag > 0 and (following - count) % 2 == 0
            kind = "hopf" if hopf else "fold" if turns else "transcritical"
            if kind == "transcritical":
                u = self._crossing(at(share - _BESIDE), at(share + _BESIDE), count, u)
                self.crossings.append(u[-1])
            row, frequency = self._add_row(u, stable=False), root.imag if hopf else 0.0
            self.points.append(BifurcationPoint(kind, row.value, row.state, frequency))
            count, before = following, after

    def _change(self, path: Callable[[float], Array], start: float, count: int) -> float:
        """Return where a ``path`` from ``start`` to 1 stops having ``count`` unstable roots."""
        from scipy.optimize import brentq

        def margin(share: float) -> float:
            """The distance of the nearest root from the axis, positive until one has crossed."""
            found, roots = self._roots(path(share), nearest=True)
            distance = float(np.abs(roots.real).min(initial=1e10)) + 1e-300
            return distance if found == count else -distance

        return float(brentq(margin, start, 1, xtol=1e-8))

    def _crossing(self, a: ArcPoint, b: ArcPoint, count: int, rough: Array) -> Array:
        """Locate a crossing from the points beside it. Newton's method is singular at it."""
        if self._roots(a.u)[0] != count or self._roots(b.u)[0] == count:
            return rough
        path = partial(_cubic, a, b)
        return path(self._change(path, 0.0, count))

    def turns_at(self, point: BifurcationPoint) -> bool:
        """Whether this branch turns back at a point, and keeps its stability as it does."""
        for rows in self._turns:
            here, a, b = _finite(point, *rows)
            step, span = np.linalg.norm((b - a)[1:]), self.family.high - self.family.low
            if np.linalg.norm((here - a)[1:]) < 2 * step and abs(here[0] - a[0]) < span / 16:
                return True
        return False

    def holds(self, state: SteadyState, position: float) -> bool:
        """Whether a state lies on this branch."""
        curve = self.curve
        if not curve.chart.takes(state):
            return False
        if any(self.family.same(self.family.value(position), end.value) for end in self.ends):
            return True
        u = curve.point_of(state, position)
        for a, b in itertools.pairwise(self._path):
            chord = b - a
            if (a[-1] - position) * (b[-1] - position) <= 0 and chord[-1]:
                guess = a + chord * (position - a[-1]) / chord[-1]
                point = curve.corrected(np.append(guess[:-1], position), None, chord)
                if point and np.abs(point.u - u).max() < 1e-5:
                    return True
            # Where the branch turns, it passes positions beyond both ends of a step.
            if np.linalg.norm(u - (a + b) / 2) < 0.51 * np.linalg.norm(chord):
                point = curve.corrected(
                    a + chord * ((u - a) @ chord) / (chord @ chord), chord, chord
                )
                if point and np.abs(point.u - u).max() < 1e-5:
                    return True
        return False
