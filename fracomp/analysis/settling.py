"""The state that the uninfected reach with no cases: an equilibrium, or a cycle with the seasons.

Each sum is a Fourier series, which has one term if the rates are held. The method is
pseudo-transient continuation: Newton's, damped as an implicit Euler step of growing length. So it
follows the equations from the start to the state that attracts it, and no flow need be positive.
"""

from collections.abc import Callable

import numpy as np

from fracomp.analysis.network import Network
from fracomp.analysis.seasons import Cycle, symbols_at, transforms_at
from fracomp.support.arrays import Array
from fracomp.support.errors import LimitError, ModelError
from fracomp.support.progress import Progress

GIVE_STATE = "Pass state='initial', or the people as a dict."
_MOST_STEPS, _MOST_SUMS = 300, 300
# The residual of a settled state, as a share of the flows that it balances.
_SETTLED = 1e-13
# A sum that has shrunk or grown by this factor is taken to die out, or to have no bound.
_ENDLESS = 1e15
# Differences of second order with this relative step leave about ten digits.
_DIFFERENCE = 1e-5
# Near the answer, the first step is so many times the shortest time scale.
_FROM_A_GUESS = 1e3
# Newton's method fits a line to exp(x), which misleads it over a longer step than this.
_LONGEST_LOG_STEP = 3
# An inexact solve for each step only slows Newton's method.
_STEP_TOLERANCE, _MOST_DIRECTIONS = 1e-5, 80


def settled(
    network: Network,
    cycle: Cycle,
    clock: Callable[[float], Array],
    start: Array,
    free: Array,
    susceptible: Array,
    guess: Array | None = None,
) -> Array:
    """Return the series of the counts.

    A population whose susceptibles die out or grow without bound has no such state. It keeps its
    ``start``, and so does any other compartment that has no bound. Under seasons, one that
    dies out is refused.

    Args:
        clock: The times at which the rates are read, so long before those of the cycle.
        free: Which compartments may change.
        susceptible: Which compartments can be infected.
        guess: The result for a cycle with fewer terms.
    """
    free = free.copy()
    while free.any():
        search = _Search(network, cycle, clock, start, free)
        counts = search.run(guess, search.breeding) if search.breeding.any() else None
        if counts is None and (counts := search.run(guess, np.zeros_like(search.breeding))) is None:
            raise ModelError(
                "With no cases, no state was found in which the model settles.", GIVE_STATE
            )
        endless = np.isinf(counts).any(axis=(0, 2))
        failed = susceptible & (endless | (start.any(axis=1) & ~counts.any(axis=(0, 2))))
        if not (failed | endless).any():
            return counts
        if cycle.size > 1 and (failed & ~endless).any():
            raise ModelError(
                "With no cases, no seasonal cycle was found in which the susceptibles last.",
                GIVE_STATE,
            )
        free &= ~endless
        for members in network.populations:
            free[members] &= not failed[members].any()
    return np.repeat(start[None], cycle.size, axis=0)


class _Search:
    """The unknowns ``x`` go by time and by flat index among the free sums.

    Attributes:
        breeding: Which are of a species that may all but vanish between its seasons.
        logged: Which stand for their logarithms. Those do, unless they die out or have no bound.
    """

    def __init__(
        self,
        network: Network,
        cycle: Cycle,
        clock: Callable[[float], Array],
        start: Array,
        free: Array,
    ) -> None:
        self.network, self.cycle, self.clock = network, cycle, clock
        self.start = np.zeros(network.shape)
        self.shares = network.table(network.at(clock(0.0)[0], start), network.shares)
        self.start[: network.stays] = start[network.home] * self.shares
        chosen = np.broadcast_to(free[network.compartment, None], network.shape)
        self.index, self.group = np.nonzero(chosen)
        self.stay = network.owner[self.index]
        if self.index.size > _MOST_SUMS:
            raise LimitError(
                f"The disease-free state has {self.index.size:,} unknowns, groups counted, and the "
                f"limit for these equations or seasons is {_MOST_SUMS}.",
                GIVE_STATE,
            )
        if not set(network.system.moving_stays).isdisjoint(self.stay.tolist()):
            raise ModelError(
                "The disease-free state is not found for these equations or seasons, where "
                "uninfected people keep their time in a stay as they move between groups.",
                GIVE_STATE,
            )
        self.aged = np.array([bool(network.system.stays[stay].terms) for stay in self.stay])
        places = zip(self.index[self.aged], self.group[self.aged], strict=True)
        self.transforms = [network.transforms[index][group] for index, group in places]
        self.speeds = np.array([transform.rate for transform in self.transforms])
        self.symbols = symbols_at(network.symbol, 0.0, cycle)[:, self.stay, self.group] * ~self.aged
        self.totals = self._conserved(free)
        self.breeding = self.logged = self._breeding(free)

    def _breeding(self, free: Array) -> Array:
        network = self.network
        if self.cycle.size == 1 or network.system.has_operator or self.aged.any():
            return np.zeros_like(self.aged)
        lines = [
            line
            for line in network.species.values()
            if self.start[np.isin(network.compartment, list(line))].any(axis=0).all()
        ]
        state, times = network.typical() * free[network.compartment, None], self.clock(0.0)
        states = np.broadcast_to(state, (times.size, *state.shape))
        inflow = network.rates(times[:, None], states)[0]
        is_fed = inflow[:, self.stay, self.group].any(axis=0) & ~np.any(self.totals, axis=0)
        return is_fed & np.isin(
            network.compartment[self.index], [c for line in lines for c in line]
        )

    def _conserved(self, free: Array) -> list[Array]:
        """Return masks of the head counts whose births only replace their deaths over a cycle."""
        network, times, found = self.network, self.clock(0.0), []
        state = network.typical() * free[network.compartment, None]
        turnover = network.turnover(
            times[:, None], np.broadcast_to(state, (times.size, *state.shape))
        )
        born, died = map(self.cycle.mean, turnover)
        ends = (edge for edge in network.moves.edges if free[edge[0]])
        drained = {source for source, target in ends if not free[target]}
        present = np.repeat(free[network.home, None], network.width, axis=1)
        for population, groups, _ in network.joined_groups(times[0], present):
            members = network.populations[population]
            balance = born[population, groups].sum(), died[population, groups].sum()
            if drained.isdisjoint(members) and np.isclose(*balance, rtol=1e-9, atol=0):
                own = np.isin(network.compartment[self.index], members)
                found.append(own & np.isin(self.group, groups) & (self.index < network.stays))
        return found

    def _sums(self, x: Array) -> Array:
        sums = np.repeat(self.start[None], len(x), axis=0)
        sums[:, self.index, self.group] = np.exp(x, out=x.copy(), where=self.logged)
        return sums

    def residual(self, x: Array) -> Array:
        """Return the right-hand sides less the left. A sum by age tends to its yield."""
        network, cycle, aged = self.network, self.cycle, self.aged

        def state(ago: float) -> tuple[Array, Array, Array]:
            sums = self._sums(cycle.values(x, ago))
            return self.clock(ago)[:, None], network.counts(sums), sums

        times, _, sums = state(0.0)
        rates, now = network.remembering(state).rates(times, sums), sums[:, self.index, self.group]
        inflow, hazard = (part[:, self.stay, self.group] for part in rates)
        found = cycle.series((inflow - hazard * now * ~aged) / np.where(self.logged, now, 1.0))
        if aged.any():
            hazard = cycle.series(hazard[:, aged])
            swing = cycle.swing(hazard)
            yields = transforms_at(self.transforms, hazard.mean(axis=0), cycle)
            entering = cycle.spectrum(found[:, aged] * swing)
            kept = cycle.from_spectrum(entering * np.where(entering == 0, 0.0, yields)) / swing
            found[:, aged] = self.speeds * (kept - x[:, aged])
        return found - cycle.from_spectrum(self.symbols * cycle.spectrum(x))

    def _slope(self, x: Array, residual: Array, nudge: Array) -> Array:
        return 2 * self.residual(x + nudge) - self.residual(x + 2 * nudge) / 2 - 1.5 * residual

    def run(self, guess: Array | None, logged: Array) -> Array | None:
        """Return the series of the counts, with inf for any without bound, or None if it fails."""
        self.logged, start = logged, self.start[self.index, self.group]
        people, largest = np.abs(self.start).max() or 1.0, np.abs(start)
        with Progress("Disease-free state", _MOST_STEPS) as progress, np.errstate(all="ignore"):
            x, length = self._first(guess, people), 0.0
            for step in range(_MOST_STEPS):
                progress.update(step)
                residual, size = self.residual(x), np.maximum(np.abs(x).max(axis=0), logged)
                scale = np.where(size > 0, size, _DIFFERENCE * people)
                nudges = np.diag(_DIFFERENCE * scale)
                slopes = np.stack([self._slope(x, residual, own) for own in nudges], axis=2)
                slopes /= nudges.diagonal()
                if not np.isfinite(slopes).all():
                    return None
                jacobian, speeds = slopes.mean(axis=0), np.abs(slopes).max(axis=0)
                allowed = _SETTLED * (speeds @ size + np.abs(self.symbols) * size)
                if (np.abs(self.cycle.spectrum(residual)) <= allowed).all():
                    break
                moving = (size > 0) | residual.any(axis=0)
                shortest = 1 / (speeds.diagonal().max() or 1.0)
                length = 4 * length or shortest * (1 if guess is None else _FROM_A_GUESS)
                length = min(length, _longest_step(jacobian[np.ix_(moving, moving)]))
                later = x + self._step(x, residual, jacobian, scale, length) * moving
                if self._overshoots(x, later):
                    length /= 16
                    continue
                for own in self.totals:
                    later[:, own] *= start[own].sum() / (later[0, own].sum() or 1.0)
                # A truncated series leaves a conserved total a drift, which that has just undone.
                is_long = length > _FROM_A_GUESS * shortest
                if self.totals and is_long and np.allclose(later, x, _SETTLED, _SETTLED * people):
                    break
                if (np.abs(later.max(axis=0) - np.log(people))[logged] > np.log(_ENDLESS)).any():
                    return None
                largest = np.maximum(largest, size)
                x = later * (logged | (np.abs(later).max(axis=0) > largest / _ENDLESS))
                if (endless := np.abs(x).max(axis=0) > _ENDLESS * people).any():
                    x[:, endless] = np.inf
                    break
            else:
                return None
        return self.network.counts(self._sums(x))

    def _overshoots(self, x: Array, later: Array) -> bool:
        """Whether a step takes people well below 0, or a logarithm too far to trust."""
        size = np.abs(x).max(axis=0)
        negative = (later.mean(axis=0) < -size / 2) & (size > 0) & ~self.logged
        too_far = np.abs(later - x).max(initial=0.0, where=self.logged) > _LONGEST_LOG_STEP
        return bool(too_far or (negative.any() and not self.network.system.declaration.signed))

    def _first(self, guess: Array | None, people: float) -> Array:
        x = self.start[None, self.index, self.group]
        if guess is not None:
            counts = guess[:, self.network.compartment[self.index], self.group]
            is_head = self.index < self.network.stays
            x = np.where(is_head, counts * self.shares[self.stay, self.group], x)
        x = np.where(self.logged, np.log(np.where(x > 0, x, _DIFFERENCE * people)), x)
        spectrum = np.zeros(self.symbols.shape, complex)
        spectrum[: len(x) // 2 + 1] = self.cycle.spectrum(x)[: len(spectrum)]
        return self.cycle.from_spectrum(spectrum)

    def _step(
        self, x: Array, residual: Array, jacobian: Array, scale: Array, length: float
    ) -> Array:
        """Solve by GMRES. The mean Jacobian leaves the frequencies apart, so it preconditions."""
        cycle, identity = self.cycle, np.eye(len(jacobian))
        inverses = np.linalg.inv((self.symbols[:, :, None] + 1 / length) * identity - jacobian)

        def rough(values: Array) -> Array:
            return cycle.from_spectrum((inverses @ cycle.spectrum(values)[..., None])[..., 0])

        if cycle.size == 1:
            return rough(residual)
        from scipy.sparse.linalg import LinearOperator, gmres

        def apply(flat: Array) -> Array:
            if not flat.any():
                return flat
            change, short = flat.reshape(x.shape) * scale, _DIFFERENCE / np.abs(flat).max()
            slope = self._slope(x, residual, short * change) / short
            return (rough(change / length - slope) / scale).ravel()

        operator, wanted = (
            LinearOperator((x.size,) * 2, apply, dtype=float),
            rough(residual) / scale,
        )
        found = gmres(
            operator, wanted.ravel(), rtol=_STEP_TOLERANCE, restart=_MOST_DIRECTIONS, maxiter=1
        )[0]
        return found.reshape(x.shape) * scale


def _longest_step(jacobian: Array) -> float:
    """A step that is long beside the time of a growth would lead back to where that began."""
    roots = np.linalg.eigvals(jacobian)
    growth = roots.real[roots.real > np.abs(roots.imag)].max(initial=0.0)
    return 0.5 / growth if growth else np.inf
