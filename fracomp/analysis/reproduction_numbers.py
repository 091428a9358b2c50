"""Reproduction numbers over the course of an epidemic.

Let W(t) be the offspring, by type, of someone who enters a stay at t. With the F and V of
``next_generation``, each sum of the stay earns c = F + W·V, so

    W(t) = Σ ∫ θ(t + a, t) g(a) c(t + a) da.

This is solved backward on a grid. c is linear between its points, g is integrated exactly against
that, and beyond the last point c is held while the whole tail of g is summed.

Each cell of the grid has one more point inside it. That shows where straight lines will not do, and
the answers with and without those points are extrapolated to cells of no width.
"""

from collections.abc import Sequence
from typing import TYPE_CHECKING

import numpy as np

from fracomp.analysis import matrices
from fracomp.analysis.laplace import LaplaceTransform
from fracomp.analysis.many_groups import spectral_radii
from fracomp.analysis.network import Network
from fracomp.analysis.next_generation import (
    NextGeneration,
    refuse_reinfection,
    require_infections,
)
from fracomp.analysis.state import counts_of
from fracomp.analysis.time_dependence import event_times
from fracomp.derivation.history import aged
from fracomp.integrators import Solution
from fracomp.integrators.solve import solve_quietly
from fracomp.kernels import Weight
from fracomp.model import instance_of
from fracomp.plan import plan
from fracomp.support.arrays import Array
from fracomp.support.errors import ModelError, suggestion, warn
from fracomp.support.progress import Progress

if TYPE_CHECKING:
    from matplotlib.axes import Axes

KINDS = ("case", "frozen", "instantaneous")
_TOLERANCE = 1e-6
_ROUGHNESS = 2e-4
"""The error of straight lines that is left for the extrapolation to remove."""
_MOST_POINTS, _MOST_STEPS = 3000, 20_000
# Irrational, so that a rate which repeats from one output to the next is not taken for a constant.
_INSIDE = (3 - 5**0.5) / 2
_KEPT = _INSIDE**3 + (1 - _INSIDE) ** 3
"""The share of a cell's error that its inner point leaves."""
# A relative error above the first is stated, and one above the second is too large for an answer.
_GOOD, _USABLE = 1e-3, 0.03


def reproduction_number(solution: Solution, kind: str = "case") -> Array:
    """The people whom someone infected at each output time ``s`` goes on to infect.

    With several groups or infection edges it is the spectral radius of the matrix of such numbers,
    as ``r0`` is. The first two kinds follow the model beyond the last output time, and are good
    to a few millionths of their largest value.

    Args:
        solution: What ``solve`` returned.
        kind: ``"case"`` is ``∫ ω(t) S(t)/N θ(t,s) ρφ(t−s) dt`` from ``s`` on. ``"frozen"`` holds
            the susceptibles at ``S(s)``. ``"instantaneous"`` holds every rate too.

    Returns:
        An array like ``solution.t``. For the first two kinds, see Monteiro and Mazorche (2021c).
    """
    if not isinstance(solution, Solution):
        raise ModelError(
            f"Expected a Solution, not {type(solution).__name__}.", "Pass solve(model, t)."
        )
    if kind not in KINDS:
        raise ModelError(f"There is no kind={kind!r}.", suggestion(kind, KINDS))
    instance, instantaneous = instance_of(solution.model), kind == "instantaneous"
    network = Network(instance, for_threshold=instantaneous)
    if not instantaneous and instance.system.declaration.moves:
        plan(instance, "case number")
    require_infections(network)
    if network.fractional and not instantaneous:
        raise ModelError(
            f"An ad hoc model has no individuals to follow, so it has no {kind} number.",
            "Use kind='instantaneous', or a constructive model such as ml_sir.",
        )
    counts = np.maximum(counts_of(solution), 0.0)
    refuse_reinfection(network, counts)
    offspring = None
    if kind != "instantaneous":
        offspring = _OffspringGrid(solution, network, kind == "frozen").offspring()
    numbers, chunk = np.empty(solution.t.size), 1 + 20_000 // network.width**2
    with Progress("Reproduction numbers", numbers.size) as progress:
        for first in range(0, numbers.size, chunk):
            part = slice(first, first + chunk)
            if offspring is None:
                numbers[part] = spectral_radii(network, solution.t[part], counts[part])
            else:
                now = NextGeneration(network, solution.t[part], counts[part])
                caused = matrices.product(offspring[part].swapaxes(1, 2), now.entry)
                if kind == "frozen":
                    caused = matrices.multiply(now.susceptible[:, :, None], caused)
                numbers[part] = [matrices.spectral_radius(matrix) for matrix in caused]
            progress.update(first)
    return numbers


def plot_reproduction_numbers(
    solution: Solution, kinds: str | Sequence[str] = KINDS, ax: "Axes | None" = None
) -> "Axes":
    """Draw reproduction numbers against time, with a line at 1, and return the axes.

    ``kinds`` are those of ``reproduction_number``, and ``ax`` is by default a new figure's.
    """
    from fracomp.plotting.dynamics import plot_numbers

    names = [kinds] if isinstance(kinds, str) else kinds
    numbers = {kind: reproduction_number(solution, kind) for kind in names}
    along = instance_of(solution.model).calendar.axis(solution.t)
    return plot_numbers(along, {k: (KINDS.index(k), v) for k, v in numbers.items()}, ax)


class _OffspringGrid:
    """The offspring of the cases of a solution. If ``frozen``, they are for one susceptible."""

    def __init__(self, solution: Solution, network: Network, frozen: bool) -> None:
        self.solution, self.network, self.frozen = solution, network, frozen
        self.start, self.end = float(solution.t[0]), float(solution.t[-1])
        self.doubt = 0.0
        self._stepped: Solution | None = None
        self._solved = network.density_dependent or not frozen

    def offspring(self) -> Array:
        """W by output time, infected stay and type."""
        t, tries = self._first_grid(), 0
        for remaining in range(14, -1, -1):
            fine = _with_inner_points(t)
            counts = self._counts(fine)
            generation, force = self._at(fine, counts)
            last = t.size >= _MOST_POINTS or not remaining
            pieces = self._pieces(fine, generation, [force, generation.transitions])
            if last or pieces.max() <= 2:
                values, tries = _backward_offspring(generation, fine, self._faded(force)), tries + 1
                # W matters between the points only if it is passed on, or read there.
                if generation.transitions.any() or not np.isin(self.solution.t, t).all():
                    pieces = self._pieces(fine, generation, [force, values])
                if last or pieces.max() <= 2 or tries == 3:
                    break
            t = _divided(t, pieces)
        generation, force = self._at(t, counts[::2])
        coarse = _backward_offspring(generation, t, self._faded(force))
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
        refuse_reinfection(self.network, counts)
        generation = NextGeneration(self.network, t, counts)
        people = 1.0 if self.frozen else generation.susceptible[:, :, None]
        return generation, people * generation.force

    def _counts(self, t: Array) -> Array:
        solution, initial = self.solution, self.network.instance.initial
        if not self._solved:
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
        events, dt = event_times(self.network), self.solution.dt
        outputs = self.solution.t[:: 1 + self.solution.t.size // 2000]
        now = NextGeneration(self.network, [self.end], counts_of(self.solution)[-1:].clip(0))
        speeds = now.discount[0] + [transform.rate for transform in now.transforms]
        self._unit = unit = 1 / float(speeds.max())
        lag = max(64 * unit, self.end, 2 * (events.max(initial=0) - self.end))
        longest = 1e14 * unit if dt is None or not self._solved else max(lag, _MOST_STEPS * dt)
        while True:
            ahead = np.geomspace(unit / 8, lag, int(12 * np.log2(8 * lag / unit)))
            t = np.concatenate([np.linspace(self.start, self.end, 200), self.end + ahead])
            t = np.concatenate([t, events, events * (1 - 1e-8), outputs, [self.end]])
            t = np.unique(t[t >= self.start])
            # Of points a rounding apart, which would make cells with no width, the last stays.
            t = t[np.diff(t, append=np.inf) > 1e-10 * (t + unit)]
            generation, force = self._at(t, self._counts(t))
            self._weigh(generation, force, lag)
            late = t >= self.end + lag / 4
            parts = force, generation.transitions, generation.discount
            change = max(_share(np.ptp(part[late], axis=0), part) for part in parts)
            self.doubt = change * float(self._left(np.array(lag)))
            if change > 1e-7 and not self._outlived(generation, lag):
                self.doubt = max(self.doubt, change / 20)
            if change > 1e-7:  # A rate that is still rising or falling may only be starting to.
                self.doubt = max(self.doubt, 1e-2 * change * float(self._left(np.array(lag / 4))))
            oscillating = (np.diff(np.sign(np.diff(force[late].sum(axis=(1, 2))))) != 0).sum() > 4
            last = lag >= longest or (oscillating and lag > 1e4 * unit)
            # Against an infinite tail, it is not enough for a falling force to be small.
            endless = np.isinf(generation.laplace(0.0)[-1])
            faded = self._faded(force[:, :, endless])[late]
            falling = np.any((faded[-1] > 0) & (faded[-1] < (1 - 1e-4) * faded.max(axis=0)))
            if falling and last:
                raise ModelError(
                    "A case never stops infecting, and its chance to do so is still changing at "
                    f"t = {t[-1]:.3g}, so the sum of its offspring cannot be found.",
                    "Add a death rate, temper the kernel, or use kind='instantaneous'.",
                )
            if last or (self.doubt < _TOLERANCE and not falling):
                return t
            # Cohorts cost more for every day followed, and a light tail is soon over.
            costly = self._solved and self.solution.method == "cohort" and lag < 200 * unit
            lag = min((2 if costly else 8) * lag, longest)

    def _weigh(self, generation: NextGeneration, force: Array, lag: float) -> None:
        read = force.any(axis=(0, 1)) | generation.transitions.any(axis=(0, 1))
        least = generation.discount[-24:].min(axis=0)
        pairs = {(generation.transforms[i], least[i]) for i in np.flatnonzero(read)}
        self._weights = [_CumulativeWeight(one.weight, rate, 1e3 * lag) for one, rate in pairs]
        self._depth = generation.size // self.network.width

    def _left(self, lag: Array) -> Array:
        """Roughly the share of a case's offspring that comes later than ``lag``."""
        shares = [1 - u(lag / self._depth) / u.values[-1] for u in self._weights if u.values[-1]]
        return np.max([np.zeros_like(lag), *shares], axis=0)

    def _outlived(self, generation: NextGeneration, lag: float) -> bool:
        """Whether ``lag`` is long against a whole infection, with all of its relapses."""
        if not generation.transitions.any():
            return True
        moves = (generation.step(generation.laplace(z))[1][-1] for z in (0.0, 1 / lag))
        ever, soon = (matrices.neumann_series(matrix).sum() for matrix in moves)
        return bool(soon > 0.95 * ever)

    def _matters(self, t: Array) -> Array:
        return np.maximum(self._left(np.maximum(t[:-1] - self.end, 0.0)), 1e-12)

    def _faded(self, force: Array) -> Array:
        """What is left of a vanishing force is rounding, which an infinite tail must not see."""
        force = force.copy()
        force[-1][force[-1] < 1e-6 * force.max(axis=0)] = 0
        return force

    def _pieces(self, fine: Array, generation: NextGeneration, parts: list[Array]) -> Array:
        """Into how many pieces each cell must be cut for straight lines to do."""
        t = fine[::2]
        steps, error = np.diff(t), np.zeros(t.size - 1)
        for part in (*parts, generation.discount):
            flat = np.nan_to_num(part.reshape(fine.size, -1), posinf=0.0)
            flat = flat[:, np.ptp(flat, axis=0) > 0]
            flat = flat / np.abs(flat).max(axis=0)
            line = (1 - _INSIDE) * flat[:-1:2] + _INSIDE * flat[2::2]
            gaps = np.abs(flat[1::2] - line) / np.maximum(np.abs(line), 0.1)
            error = np.maximum(error, gaps.max(axis=1, initial=0) / (6 * _INSIDE * (1 - _INSIDE)))
        memory = [not transform.exponential for transform in generation.transforms]
        hazard = generation.discount[::2, memory]
        excess = (hazard - hazard.min(axis=0)).max(axis=1, initial=0.0)[:-1] * steps
        surviving = np.exp(-np.cumsum(np.append(0.0, (excess * (t[:-1] >= self.end))[:-1])))
        error = np.maximum(error, surviving * np.minimum(excess, 1.0) ** 2 / 2)
        pieces = np.ceil(np.sqrt(error * self._matters(t) / _ROUGHNESS)).clip(1, 8)
        return np.where(steps < 1e-6 * (t[1:] + self._unit), 1, pieces).astype(int)


def _share(change: Array, values: Array) -> float:
    return float(np.max(change / np.maximum(values.max(axis=0), 1e-300), initial=0.0))


def _with_inner_points(t: Array) -> Array:
    return np.insert(t, np.arange(1, t.size), t[:-1] + _INSIDE * np.diff(t))


def _interpolated(t: Array, values: Array, times: Array) -> Array:
    """By cubics that do not overshoot at a kink; inf beside a point that is inf."""
    from scipy.interpolate import PchipInterpolator

    before, after = np.maximum(t.searchsorted(times, "right") - 1, 0), t.searchsorted(times)
    if np.array_equal(t[after], times):
        return values[after]
    endless = np.isinf(values)
    with np.errstate(all="ignore"):
        between = PchipInterpolator(t, np.where(endless, 0.0, values))(times)
    return np.where(endless[after] | endless[before], np.inf, between)


def _divided(t: Array, pieces: Array) -> Array:
    room = max(_MOST_POINTS - t.size, 0) / (pieces - 1).sum()
    if room < 1:
        pieces = 1 + np.ceil((pieces - 1) * room - 0.25).astype(int)
    position = np.repeat(1 / pieces, pieces).cumsum()
    position[pieces.cumsum() - 1] = np.arange(1, t.size)
    return np.interp(np.append(0.0, position), np.arange(t.size), t)


class _CumulativeWeight:
    """U(a) = ∫ exp(−discount·x) g(x) dx up to the age a, linear between close ages."""

    def __init__(self, weight: Weight, discount: float, end: float) -> None:
        breaks = weight.breaks()
        ages = 2.0 ** np.arange(min(-30, np.log2(end) - 40), np.log2(end) + 1, 1 / 128)
        self.ages = np.unique(np.concatenate([[0.0], ages, breaks, breaks * (1 - 1e-9)]))
        cells = weight.integrals(self.ages, discount) * np.exp(-discount * self.ages[:-1])
        self.values = np.append(0.0, np.cumsum(cells))
        self.slopes = np.append(cells / np.diff(self.ages), 0.0)
        means = (self.values[1:] + self.values[:-1]) / 2
        self.areas = np.append(0.0, np.cumsum(means * np.diff(self.ages)))

    def __call__(self, ages: Array) -> Array:
        return np.interp(ages, self.ages, self.values)

    def shares(self, ages: Array) -> Array:
        """The integral of the weight against the hat function of each of ``ages``, from 0."""
        cell = self.ages.searchsorted(ages, "right") - 1
        past = ages - self.ages[cell]
        areas = self.areas[cell] + past * (self.values[cell] + past * self.slopes[cell] / 2)
        means = (areas[1:] - areas[:-1]) / (ages[1:] - ages[:-1])
        shares = np.append(means, self(ages[-1]))
        shares[1:] -= means
        return shares


class _BackwardConvolution:
    """Sums that have the same weight and the same hazard."""

    def __init__(
        self, transform: LaplaceTransform, hazard: Array, t: Array, members: Array
    ) -> None:
        self.t, self.members, self.form = t, members, transform.exponential
        steps, mean = np.diff(t), (hazard[1:] + hazard[:-1]) / 2
        if self.form:
            height, rate = self.form
            x = (mean + rate) * steps
            safe = np.maximum(x, 1e-4)
            late = np.where(x < 1e-4, 0.5 - x / 3, (-np.expm1(-safe) / safe - np.exp(-safe)) / safe)
            whole = np.where(x < 1e-4, 1 - x / 2, -np.expm1(-safe) / safe)
            self.early, self.late = height * steps * (whole - late), height * steps * late
            self.decay, self.tail = np.exp(-x), transform.real(hazard[-1:])
            return
        # The least hazard is integrated with the weight, and only the excess is interpolated.
        least = float(hazard.min())
        self.cumulative = _CumulativeWeight(transform.weight, least, t[-1])
        self.excess = np.append(0.0, np.cumsum((mean - least) * steps))
        # A light tail is over long before the grid is.
        reached = self.cumulative.values
        over = self.cumulative.ages[reached.searchsorted((1 - 1e-13) * reached[-1])]
        self.stops = t.searchsorted(t + over, "right") + 1
        left = t[-1] - t
        surviving = np.exp(self.excess - self.excess[-1] - least * left)
        ages, where = np.unique(left, return_inverse=True)
        self.tail = matrices.multiply(aged(transform.weight, hazard[-1], ages)[where], surviving)

    def later(self, i: int, earned: Array, value: Array) -> tuple[float, Array]:
        """The share of point ``i`` itself, and what the later points add to it.

        ``earned`` is c by time, sum and type, and ``value`` is the integral from the next point.
        """
        if self.form:
            return self.early[i], self.late[i] * earned[i + 1] + self.decay[i] * value
        ahead = slice(i, self.stops[i])
        shares = self.cumulative.shares(self.t[ahead] - self.t[i])
        shares *= np.exp(self.excess[i] - self.excess[ahead])
        inside = (shares[1:] @ earned[ahead][1:].reshape(shares.size - 1, -1)).reshape(value.shape)
        return shares[0], inside + self.tail[i] * earned[-1]


def _backward_offspring(generation: NextGeneration, t: Array, force: Array) -> Array:
    """W by time, infected stay and type, given F by time, type and sum."""
    onward, hazard = generation.transitions, generation.discount
    read = np.flatnonzero(force.any(axis=(0, 1)) | onward.any(axis=(0, 1))).tolist()
    alike: dict[tuple[LaplaceTransform, bytes], list[int]] = {}
    for index in read:
        key = generation.transforms[index], hazard[:, index].tobytes()
        alike.setdefault(key, []).append(index)
    sets = [
        _BackwardConvolution(key[0], hazard[:, own[0]], t, np.array(own))
        for key, own in alike.items()
    ]
    mine = (generation.owner == np.arange(generation.size)[:, None]).astype(float)
    force, onward = force.swapaxes(1, 2), onward.swapaxes(1, 2)

    # An infinite tail is carried as a number so large that nothing finite can be taken for it.
    huge = 1e100
    yields = generation.laplace(0.0)[-1]
    lifetime = matrices.multiply(mine, yields)
    visits = matrices.neumann_series(matrices.product(lifetime, onward[-1]))
    result = np.empty((t.size, generation.size, force.shape[2]))
    result[-1] = np.minimum(matrices.product(visits, matrices.product(lifetime, force[-1])), huge)
    last = force[-1] + onward[-1] @ result[-1]
    value = np.minimum(matrices.multiply(yields[:, None], last), huge)
    earned = [np.empty((t.size, *last[own.members].shape)) for own in sets]
    for own, history in zip(sets, earned, strict=True):
        history[-1], own.tail = last[own.members], np.minimum(own.tail, huge)
    now, later, identity = np.zeros((len(last), 1)), np.zeros_like(last), np.eye(len(mine))
    with Progress("Reproduction numbers", t.size) as progress:
        for i in range(t.size - 2, -1, -1):
            for own, history in zip(sets, earned, strict=True):
                now[own.members], later[own.members] = own.later(i, history, value[own.members])
            known = mine @ (later + now * force[i])
            result[i] = np.linalg.solve(identity - mine @ (now * onward[i]), known)
            here = force[i] + onward[i] @ result[i]
            value = later + now * here
            for own, history in zip(sets, earned, strict=True):
                history[i] = here[own.members]
            progress.update(t.size - i)
    return np.where(result > 1e40, np.inf, np.maximum(result, 0.0))
