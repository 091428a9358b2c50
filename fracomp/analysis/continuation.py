"""A curve of equilibria against one parameter, by pseudo-arclength continuation.

A curve lies on one support, and is followed in the logarithms of its sums. There the crossing with
another curve is no singular point: it is a straight line to −∞, along which steps are long.

A point ``u`` holds those logarithms, scaled, and then a position along the parameter's range.

A state that was found from the right-hand sides alone may be negative. Its curve is followed in
arsinh, which is linear near 0 and a logarithm far from it, and passes through such crossings.
"""

from typing import NamedTuple

import numpy as np

from fracomp.analysis.family import Family
from fracomp.analysis.network import Network
from fracomp.analysis.newton import newton
from fracomp.analysis.steady_charts import Arsinh, Logarithms
from fracomp.analysis.steady_equations import TEMPER
from fracomp.analysis.steady_states import SteadyState
from fracomp.support.arrays import Array
from fracomp.support.errors import ModelError, SolverError, Trial
from fracomp.support.progress import Progress

_FIRST_STEP, _SHORTEST_STEP, _LONGEST_STEP, _MOST_STEPS = 0.01, 1e-7, 1 / 32, 2000
# A bend below this share of a sharp one doubles the step.
_GENTLE = 0.4
# The error after a step of Newton's method is about the square of that step.
_CORRECTED = 1e-6
# Near a crossing the Jacobian is nearly singular, so it needs central differences.
_NUDGE_OF_LOGS, _NUDGE_OF_POSITION = 1e-4, 1e-7
# A curve ends this near to the edge of its regime, which is closer than a plot can show.
_AT_BOUNDARY = 1e-6
# A logarithm that changes by this much while the parameter stands still is on its way to ±∞.
_DIVERGING = 0.05


class ArcPoint(NamedTuple):
    u: Array
    tangent: Array
    """Of unit length."""


class End(NamedTuple):
    """Where some sums reach 0, so that the curve meets one with fewer compartments."""

    value: float
    u: Array


class Curve:
    """The curve through a steady state at some position, followed both ways.

    Attributes:
        path: Its points, in order.
        first, last: Its ends, where they are of that kind.
    """

    def __init__(self, family: Family, state: SteadyState, position: float, progress: Progress):
        if state.limiting:
            raise ModelError(
                "People gather for ever in a stay of infinite mean, so the equilibria are only "
                "limits, and have no bifurcations to follow.",
                TEMPER,
            )
        self.family, self.regime, self._progress = family, state.regime, progress
        self.endemic = bool(
            state.sums[: family.base.stays][family.base.cases[family.base.home]].any()
        )
        self.chart: Logarithms | Arsinh
        if state.support is None:
            self.chart = Arsinh(family, state, position)
        else:
            self.chart = Logarithms(family, state, state.support, position)
        self._unit = self.chart.unit * np.sqrt(max(self.chart.of(state).size, 1))
        u = self.point_of(state, position)
        tangent = np.linalg.svd(np.vstack([self._linearised(u)[1], 0 * u]))[2][-1]
        tangent = tangent if tangent[-1] > 0 else -tangent
        ahead, self.last = self._follow(ArcPoint(u, tangent))
        is_loop = len(ahead) > 1 and ahead[-1].u is u
        behind, self.first = ([], None) if is_loop else self._follow(ArcPoint(u, -tangent))
        self.path = [ArcPoint(point.u, -point.tangent) for point in behind[:0:-1]] + ahead

    def point_of(self, state: SteadyState, position: float) -> Array:
        return np.append(self.chart.of(state) / self._unit, position)

    def _logs(self, u: Array) -> Array:
        return u[:-1] * self._unit

    def network(self, position: float) -> Network:
        return self.family.network(position).in_regime(self.regime)

    def sums(self, u: Array) -> Array:
        return self.chart.sums(self._logs(u), u[-1])

    def _linearised(self, u: Array) -> tuple[Array, Array]:
        """Return the residual and its Jacobian."""
        logs, nudges = self._logs(u), _NUDGE_OF_LOGS * np.eye(u.size - 1)
        values = self.chart.residual(np.vstack([logs, logs + nudges, logs - nudges]), u[-1])
        by_logs = (values[1 : u.size] - values[u.size :]) / (2 * _NUDGE_OF_LOGS) * self._unit
        step = np.copysign(_NUDGE_OF_POSITION, 0.5 - u[-1]) * self.family.reach(u[-1])
        beside = self.chart.residual(logs[None], u[-1] + step)
        return values[0], np.vstack([by_logs, (beside - values[0]) / step]).T

    def corrected(self, guess: Array, normal: Array | None, direction: Array) -> ArcPoint | None:
        """Return the curve's point in a plane through ``guess``, with a tangent in ``direction``.

        With no ``normal``, it is the point at the position of the guess.
        """
        self._progress.update(0)
        plane = np.eye(guess.size)[-1] if normal is None else normal

        def on_plane(u: Array) -> Array:
            return np.append(u[:-1], guess[-1]) if normal is None else u  # Free of rounding.

        def bordered(points: Array, _: Array) -> tuple[Array, Array]:
            if 0 <= (u := on_plane(points[0]))[-1] <= 1:
                with Trial():
                    residual, jacobian = self._linearised(u)
                    return np.append(residual, 0)[None], np.vstack([jacobian, plane])[None]
            return np.full((1, 1), np.nan), np.full((1, 1, guess.size), np.nan)

        root = newton(bordered, guess[None], _CORRECTED, _CORRECTED).get(0)
        if root is None or not 0 <= (u := on_plane(root.point))[-1] <= 1:
            return None
        matrix = np.vstack([root.jacobian[:-1], direction])
        tangent = np.linalg.lstsq(matrix, np.eye(len(matrix))[-1], 1e-15)[0]
        return ArcPoint(u, tangent / np.linalg.norm(tangent))

    def _follow(self, start: ArcPoint) -> tuple[list[ArcPoint], End | None]:
        """Return the points in one direction, and the crossing in which they end, if they do."""
        path, step, family = [start], _FIRST_STEP, self.family
        room = np.inf
        while len(path) < _MOST_STEPS:
            u, tangent = path[-1]
            if u[-1] == _edge_ahead(tangent):
                return path, None
            point, step = self._advance(path[-1], step)
            if point is None:
                break
            logs = self._logs(point.u)
            if not self.chart.fits(logs, point.u[-1]):  # Close in on the edge of the regime.
                step = room = min(room, float(np.linalg.norm(point.u - u))) / 2
                if step < _AT_BOUNDARY:
                    return path, None
                continue
            if not self.chart.is_steady(logs, point.u[-1]):
                return path, None
            is_back = np.linalg.norm(start.u - u) < step and tangent @ start.tangent > 0.9
            if is_back and len(path) > 4:
                return [*path, start], None
            path.append(point)
            room = np.inf
            moves = np.abs(self._logs(point.u - u)).max(initial=0) > 2 * _DIVERGING
            if moves and self.chart.diverges(logs, family.value(u[-1]), family.value(point.u[-1])):
                return path, None if isinstance(self.chart, Arsinh) else self._end(u, point.u)
        raise SolverError(
            f"A branch of equilibria could not be followed past {family.name} = "
            f"{family.value(path[-1].u[-1]):.6g}, so its bifurcations are not known.",
            "Give a range on one side of that value.",
        )

    def _advance(self, last: ArcPoint, step: float) -> tuple[ArcPoint | None, float]:
        """Return the next point, and the step to try after it."""
        u, tangent = last
        logs, edge = self._logs(u), _edge_ahead(tangent)
        # A sum in proportion to a rate that tends to 0 would be followed down for ever.
        if self.family.ends_at_zero(edge) and abs(edge - u[-1]) < 0.01:
            outward = np.eye(u.size)[-1] * (edge - 0.5)
            if point := self.corrected(np.append(u[:-1], edge), None, outward):
                return point, step
        # No sum may change by more than about a fifth of its largest value, nor tenfold.
        speeds = np.abs(self._logs(tangent)) * self.chart.visible(logs)
        step = min(step, 1 / max(5 * speeds.max(initial=0), abs(tangent[-1]) / _LONGEST_STEP))
        while step > _SHORTEST_STEP:
            guess = u + step * tangent
            if not (inside := 0 < guess[-1] < 1):
                guess = np.append(u[:-1] + (edge - u[-1]) / tangent[-1] * tangent[:-1], edge)
            if point := self.corrected(guess, tangent if inside else None, tangent):
                bend = max(np.linalg.norm(point.u - guess) / step, 1 - point.tangent @ tangent)
                if bend < self.chart.sharp_bend:
                    return point, step * (2 if bend < _GENTLE * self.chart.sharp_bend else 1)
            step /= 2
            if self.family.base.piecewise and step < 100 * _SHORTEST_STEP:
                break
        # At a corner, such as a full hospital, some coordinate goes on though others turn back.
        for index in np.argsort(-np.abs(tangent))[:8]:
            axis = np.eye(u.size)[index] * np.sign(tangent[index])
            if point := self.corrected(u + 1e-4 * tangent, axis, axis):
                return point, 1e-3
        return None, step

    def _end(self, before: Array, u: Array) -> End | None:
        """Extrapolate the last step to where the falling sums are 0. All else is linear in them."""
        changes, family = self._logs(u - before), self.family
        if changes.max() > _DIVERGING:
            return None  # They grow without bound.
        vanishing = changes < -_DIVERGING
        steps_left = 1 / np.expm1(-changes[vanishing].max())
        value = family.value(u[-1]) + (family.value(u[-1]) - family.value(before[-1])) * steps_left
        scaled = np.where(vanishing, -np.inf, (u + (u - before) * steps_left)[:-1])
        is_inside = family.low < value < family.high
        return End(float(value), np.append(scaled, u[-1])) if is_inside else None


def _edge_ahead(tangent: Array) -> float:
    return 1.0 if tangent[-1] > 0 else 0.0
