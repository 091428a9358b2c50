"""The times on which the offspring of a solution's cases are found: how far, and how close.

Each cell of the grid has one more point inside it. That shows where straight lines will not do, and
the answers with and without those points are extrapolated to cells of no width.
"""

import numpy as np

from fracomp.analysis import matrices
from fracomp.analysis.network import Network
from fracomp.analysis.next_generation import NextGeneration, refuse_reinfection
from fracomp.analysis.offspring import CumulativeWeight, offspring_on
from fracomp.analysis.state import counts_of
from fracomp.analysis.time_dependence import event_times
from fracomp.integrators import Solution
from fracomp.integrators.solve import solve_quietly
from fracomp.support.arrays import Array
from fracomp.support.errors import ModelError, warn

_TOLERANCE = 1e-6
_ROUGHNESS = 2e-4
"""The error of straight lines that is left for the extrapolation to remove."""
_MOST_POINTS, _MOST_STEPS, _MOST_REFINEMENTS, _MOST_SWEEPS = 3000, 20_000, 14, 3
# Irrational, so that a rate which repeats from one output to the next is not taken for a constant.
_INSIDE = (3 - 5**0.5) / 2
_KEPT = _INSIDE**3 + (1 - _INSIDE) ** 3
"""The share of a cell's error that its inner point leaves."""
# A relative error above the first is stated, and one above the second is too large for an answer.
_GOOD, _USABLE = 1e-3, 0.03
# A smaller relative change of a rate is the error of the solve.
_SETTLED = 1e-7


class OffspringGrid:
    """The offspring of the cases of a solution. If ``frozen``, they are for one susceptible."""

    def __init__(self, solution: Solution, network: Network, frozen: bool) -> None:
        self.solution, self.network, self.frozen = solution, network, frozen
        self.start, self.end = float(solution.t[0]), float(solution.t[-1])
        self.doubt = 0.0
        """The relative error that the horizon leaves."""
        self._weights: list[CumulativeWeight] = []
        last = NextGeneration(network, [self.end], counts_of(solution)[-1:].clip(0))
        self._unit = 1 / float(np.max(last.discount[0] + [one.rate for one in last.transforms]))
        """The shortest typical stay."""
        self._stepped: Solution | None = None
        self._needs_counts = network.density_dependent or not frozen

    def offspring(self) -> Array:
        """Return W by output time, infected stay and type."""
        t, sweeps = self._first_grid(), 0
        for remaining in range(_MOST_REFINEMENTS, -1, -1):
            fine = _with_inner_points(t)
            counts = self._counts(fine)
            generation, force = self._at(fine, counts)
            last = t.size >= _MOST_POINTS or not remaining
            pieces = self._pieces(fine, generation, [force, generation.transitions])
            if last or pieces.max() <= 2:
                values, sweeps = offspring_on(fine, generation, _faded(force)), sweeps + 1
                # W matters between the points only if it is passed on, or read there.
                if generation.transitions.any() or not np.isin(self.solution.t, t).all():
                    pieces = self._pieces(fine, generation, [force, values])
                if last or pieces.max() <= 2 or sweeps == _MOST_SWEEPS:
                    break
            t = _divided(t, pieces)
        generation, force = self._at(t, counts[::2])
        coarse = offspring_on(t, generation, _faded(force))
        with np.errstate(invalid="ignore"):
            change = np.nan_to_num(values[::2] - coarse, posinf=0.0, neginf=0.0)
        change = _interpolated(t, change * _KEPT / (1 - _KEPT), self.solution.t)
        values = np.maximum(_interpolated(fine, values, self.solution.t) + change, 0.0)
        rough = np.abs(change).max() / values.max(where=np.isfinite(values), initial=1e-300)
        if (doubt := max(self.doubt, rough)) > _GOOD:
            message = (
                f"The reproduction numbers may be off by about {doubt:.0e} of their size, as the "
                "rates change too often, or for longer than the cases could be followed."
            )
            if doubt > _USABLE:
                raise ModelError(message, "Solve a shorter time, or use kind='instantaneous'.")
            warn(message)
        return values

    def _at(self, t: Array, counts: Array) -> tuple[NextGeneration, Array]:
        """Return the matrices at these times, and F for all the susceptibles who count."""
        refuse_reinfection(self.network, counts)
        generation = NextGeneration(self.network, t, counts)
        people = 1.0 if self.frozen else generation.susceptible[:, :, None]
        return generation, people * generation.force

    def _counts(self, t: Array) -> Array:
        """Return the counts at times that may lie beyond the solution."""
        solution, initial = self.solution, self.network.instance.initial
        if not self._needs_counts:
            return np.broadcast_to(initial, (t.size, *initial.shape))
        if solution.dt is None:
            longer = solve_quietly(solution.model, t, solution.method, 1e-7, check=False)
            return np.maximum(counts_of(longer), 0.0)
        # A fixed step is part of the solution that was asked about, so the same scheme goes on.
        if self._stepped is None or self._stepped.t[-1] < t[-1]:
            steps = solution.dt * np.arange(np.ceil(t[-1] / solution.dt) + 2)
            self._stepped = solve_quietly(solution.model, steps, solution.method, dt=solution.dt)
        counts = counts_of(self._stepped)
        columns = [np.interp(t, self._stepped.t, c) for c in counts.reshape(len(counts), -1).T]
        return np.maximum(np.stack(columns, axis=1).reshape(t.size, *initial.shape), 0.0)

    def _first_grid(self) -> Array:
        """Extend the horizon until the rates have settled, or too few cases are left to matter."""
        events, dt, unit = event_times(self.network), self.solution.dt, self._unit
        outputs = self.solution.t[:: 1 + self.solution.t.size // 2000]
        within = np.linspace(self.start, self.end, 200)
        fixed = np.concatenate([within, events, events * (1 - 1e-8), outputs, [self.end]])
        lag = max(64 * unit, self.end, 2 * (events.max(initial=0) - self.end))
        longest = max(lag, _MOST_STEPS * dt) if dt and self._needs_counts else 1e14 * unit
        while True:
            ahead = np.geomspace(unit / 8, lag, int(12 * np.log2(8 * lag / unit)))
            t = np.union1d(fixed[fixed >= self.start], self.end + ahead)
            # Of points a rounding apart, which would make cells with no width, the last stays.
            t = t[np.diff(t, append=np.inf) > 1e-10 * (t + unit)]
            generation, force = self._at(t, self._counts(t))
            late = t >= self.end + lag / 4
            self.doubt = self._error_of_horizon(generation, force, late, lag)
            turns = np.count_nonzero(np.diff(np.sign(np.diff(force[late].sum(axis=(1, 2))))))
            is_last = lag >= longest or (turns > 4 and lag > 1e4 * unit)
            # Against an infinite tail, it is not enough for a falling force to be small.
            faded = _faded(force[:, :, np.isinf(generation.laplace(0.0)[-1])])[late]
            is_falling = np.any((faded[-1] > 0) & (faded[-1] < (1 - 1e-4) * faded.max(axis=0)))
            if is_falling and is_last:
                raise ModelError(
                    "A case never stops infecting, and its chance to do so is still changing at "
                    f"t = {t[-1]:.3g}, so the sum of its offspring cannot be found.",
                    "Add a death rate, temper the kernel, or use kind='instantaneous'.",
                )
            if is_last or (self.doubt < _TOLERANCE and not is_falling):
                return t
            # Cohorts cost more for every day followed, and a light tail is soon over.
            is_costly = self._needs_counts and self.solution.method == "cohort" and lag < 200 * unit
            lag = min((2 if is_costly else 8) * lag, longest)

    def _error_of_horizon(
        self, generation: NextGeneration, force: Array, late: Array, lag: float
    ) -> float:
        """Estimate the error of holding the rates from ``lag`` on, by their ``late`` change."""
        read = force.any(axis=(0, 1)) | generation.transitions.any(axis=(0, 1))
        least = generation.discount[-24:].min(axis=0)
        pairs = {(generation.transforms[i], least[i]) for i in np.flatnonzero(read)}
        self._weights = [CumulativeWeight(one.weight, rate, 1e3 * lag) for one, rate in pairs]
        parts = force, generation.transitions, generation.discount
        change = max(_share(np.ptp(part[late], axis=0), part) for part in parts)
        error = change * float(self._share_after(np.array(lag)))
        if change > _SETTLED:
            # A rate that is still rising or falling may only be starting to.
            error = max(error, 1e-2 * change * float(self._share_after(np.array(lag / 4))))
            if not _outlives_relapses(generation, lag):
                error = max(error, change / 20)
        return error

    def _share_after(self, lag: Array) -> Array:
        """Estimate the share of a case's offspring that comes later than ``lag``."""
        each = lag / np.count_nonzero(self.network.infected[self.network.home])  # In each stay.
        shares = [1 - u(each) / u.values[-1] for u in self._weights if u.values[-1]]
        return np.max([np.zeros_like(lag), *shares], axis=0)

    def _pieces(self, fine: Array, generation: NextGeneration, parts: list[Array]) -> Array:
        """Return into how many pieces to cut each cell, for straight lines to fit the ``parts``."""
        t = fine[::2]
        steps, error = np.diff(t), np.zeros(t.size - 1)
        for part in (*parts, generation.discount):
            flat = np.nan_to_num(part.reshape(fine.size, -1), posinf=0.0)
            flat = flat[:, np.ptp(flat, axis=0) > 0]
            flat = flat / np.abs(flat).max(axis=0)
            line = (1 - _INSIDE) * flat[:-1:2] + _INSIDE * flat[2::2]
            gaps = np.abs(flat[1::2] - line) / np.maximum(np.abs(line), 0.1)
            error = np.maximum(error, gaps.max(axis=1, initial=0) / (6 * _INSIDE * (1 - _INSIDE)))
        # A hazard above its least is interpolated too, unless the weight is exponential.
        memory = [not transform.exponential for transform in generation.transforms]
        hazard = generation.discount[::2, memory]
        excess = (hazard - hazard.min(axis=0)).max(axis=1, initial=0.0)[:-1] * steps
        surviving = np.exp(-np.cumsum(np.append(0.0, (excess * (t[:-1] >= self.end))[:-1])))
        error = np.maximum(error, surviving * np.minimum(excess, 1.0) ** 2 / 2)
        error *= np.maximum(self._share_after(np.maximum(t[:-1] - self.end, 0.0)), 1e-12)
        pieces = np.ceil(np.sqrt(error / _ROUGHNESS)).clip(1, 8)
        return np.where(steps < 1e-6 * (t[1:] + self._unit), 1, pieces).astype(int)


def _outlives_relapses(generation: NextGeneration, lag: float) -> bool:
    """Whether ``lag`` is long against a whole infection, with all of its relapses."""
    if not generation.transitions.any():
        return True
    moves = (generation.step(generation.laplace(z))[1][-1] for z in (0.0, 1 / lag))
    ever, soon = (matrices.neumann_series(matrix).sum() for matrix in moves)
    return bool(soon > 0.95 * ever)


def _faded(force: Array) -> Array:
    """What is left of a vanishing force is rounding, which an infinite tail must not see."""
    force = force.copy()
    force[-1][force[-1] < 1e-6 * force.max(axis=0)] = 0
    return force


def _share(change: Array, values: Array) -> float:
    return float(np.max(change / np.maximum(values.max(axis=0), 1e-300), initial=0.0))


def _with_inner_points(t: Array) -> Array:
    return np.insert(t, np.arange(1, t.size), t[:-1] + _INSIDE * np.diff(t))


def _interpolated(t: Array, values: Array, times: Array) -> Array:
    """Interpolate by cubics that do not overshoot at a kink, with inf beside any inf."""
    from scipy.interpolate import PchipInterpolator

    before, after = np.maximum(t.searchsorted(times, "right") - 1, 0), t.searchsorted(times)
    if np.array_equal(t[after], times):
        return values[after]
    endless = np.isinf(values)
    with np.errstate(all="ignore"):
        between = PchipInterpolator(t, np.where(endless, 0.0, values))(times)
    return np.where(endless[after] | endless[before], np.inf, between)


def _divided(t: Array, pieces: Array) -> Array:
    """Cut each cell into its ``pieces``, or into fewer if the grid would be too large."""
    room = max(_MOST_POINTS - t.size, 0) / (pieces - 1).sum()
    if room < 1:
        pieces = 1 + np.ceil((pieces - 1) * room - 0.25).astype(int)
    position = np.repeat(1 / pieces, pieces).cumsum()
    position[pieces.cumsum() - 1] = np.arange(1, t.size)
    return np.interp(np.append(0.0, position), np.arange(t.size), t)
