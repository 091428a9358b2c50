"""The characteristic matrix Δ(z) of an equilibrium, whose roots decide its stability.

A sum with weight g, in a stay with inflow q and hazard λ, answers a disturbance exp(z·t) with

    δG = ĝ(λ + z) δq − q (ĝ(λ) − ĝ(λ + z))/z δλ.

For an exponential weight that is an ordinary equation, and it is kept as one, free of poles.
moving_ages.py has the answer for people who keep their age as they move between groups.

The parts of δq and δλ that come through a lag τ have the factor exp(−z τ).

Δ is cut into blocks of sums that all disturb each other. The size of a population that only
drifts, or that returns by itself, is no question of stability, so its root is divided out.
"""

from functools import cached_property
from typing import NamedTuple

import numpy as np

from fracomp.analysis import matrices
from fracomp.analysis.laplace import LaplaceTransform
from fracomp.analysis.linearisation import Linearisation, echelon
from fracomp.analysis.moves import joined_sets
from fracomp.analysis.moving_ages import MovingSum
from fracomp.analysis.network import Network
from fracomp.operators import each, refuse_ill_posed
from fracomp.support.arrays import Array
from fracomp.support.errors import SolverError

# Slopes that cancel to this share of their sizes cancel exactly.
_ROUNDING = 1e-12
_MOST_ENTRIES = 1_000_000
# Sums of a few exponentials of this much are far from overflow.
_LARGEST_EXPONENT = 200


def linearise(
    network: Network,
    time: float,
    sums: Array,
    never: Array | None = None,
    conserved: Array | None = None,
) -> list["CharacteristicMatrix"]:
    """Return the blocks of Δ that can have roots. The stays in ``never`` are not disturbed.

    ``conserved`` is for a state that was found from the right-hand sides alone. The roots of these
    weighted sums are then left out, and those of the stores, and no others.
    """
    linear = _Disturbances(network, time, sums)
    owner, feeds, ordinary = linear.owner, linear.feeds, linear.ordinary
    disturbed = linear.is_variable if never is None else linear.is_variable & ~never[owner]
    linked = (feeds | (owner[:, None] == owner)) & disturbed & disturbed[:, None]
    if conserved is not None:
        free = np.flatnonzero(np.repeat(~network.stores, network.width))
        weights, rows = echelon(conserved)
        if totals := [_PopulationTotal(*pair, 0.0) for pair in zip(weights, rows, strict=True)]:
            return [CharacteristicMatrix(linear, free, totals)]
        parts = (free[own] for own in matrices.strong_components(linked[np.ix_(free, free)]))
        return [CharacteristicMatrix(linear, own, []) for own in parts if disturbed[own[0]]]
    # A sum that nothing reads adds a root only if it is ordinary. If it counts people who leave by
    # death alone, that root is the population's own.
    leads_on = [
        network.moves.out_degree(c) > 0 or c in network.sources or bool(network.system.moves[c])
        for c in network.home
    ]
    has_own_root = ordinary.copy()
    has_own_root[: linear.inflow.size] &= np.repeat(leads_on, network.width)
    blocks = []
    for members in matrices.strong_components(linked):
        is_read = feeds[np.ix_(members, members)].any(axis=0)
        if disturbed[members[0]] and (is_read | ordinary[members]).any():
            totals = linear.totals(members)
            needed = members if totals else members[is_read | has_own_root[members]]
            if needed.size:
                blocks.append(CharacteristicMatrix(linear, needed, totals))
    return blocks


class _PopulationTotal(NamedTuple):
    """Head counts whose sum decays at ``rate`` by itself, and the equation that this replaces."""

    heads: Array
    row: int
    rate: float


class _Disturbances(Linearisation):
    """A linearisation, and the ways in which its sums disturb each other.

    Attributes:
        ordinary: Whether each sum obeys an ordinary equation.
        feeds: Which variable (column) disturbs which sum (row).
        moved: By delay, the slopes of what the moves of people with ages add to each sum in a unit
            of time.
        moving: The sums of those people that are not ordinary, with their indices by group.
    """

    def __init__(self, network: Network, time: float, sums: Array) -> None:
        super().__init__(network, time, sums)
        self.ordinary = np.array([one.exponential is not None for one in self.transforms])
        loses = self.d_hazards.any(axis=0)[self.owner] & (self.values != 0)[:, None]
        self.feeds = self.d_inflows.any(axis=0)[self.owner] | loses
        self.moved = np.zeros((self.delays.size, *self.feeds.shape))
        self.moving: list[tuple[Array, MovingSum]] = []
        if stays := network.system.moving_stays:

            def moves(network: Network, sums: Array) -> Array:
                return np.array(list(network.moves_with_ages(time, sums).values()))

            # By stay, delay, two groups and variable.
            d_moves = self.slopes(moves).transpose(1, 0, 3, 4, 2)
            for stay, matrix, slopes in zip(stays, moves(network, self.sums), d_moves, strict=True):
                for groups in joined_sets(np.array([matrix, slopes.any(axis=(0, 3))])):
                    within = np.ix_(groups, groups)
                    self._add_moves(stay, groups, matrix[within], slopes[:, *within])

    def _add_moves(self, stay: int, groups: Array, moves: Array, d_moves: Array) -> None:
        width = self.network.width
        heads = stay * width + groups
        d_inflows = self.d_inflows[:, heads]
        d_matrices = np.eye(groups.size)[..., None] * self.d_hazards[:, None, heads] - d_moves
        occupied = self.values[heads] != 0
        direct = d_inflows.any(axis=0) | d_matrices[:, :, occupied].any(axis=(0, 2))
        for index in np.flatnonzero(self.network.owner == stay):
            own = index * width + groups
            self.moved[:, own] = self.values[own] @ d_moves
            self.moved[0, own] += moves @ self.basis[:, own].T
            if self.ordinary[own[0]]:
                self.feeds[own] |= self.moved[:, own].any(axis=0)
                continue
            self.feeds[own] |= matrices.reachability(moves) @ direct
            rates = self.hazard[heads], self.inflow[heads], d_inflows, d_matrices
            self.moving.append((own, MovingSum(self.transforms[own[0]], moves, *rates)))

    @cached_property
    def _outflows(self) -> dict[int, int]:
        """By the head count of each stay with a clock, the term that is its outflow."""
        network = self.network
        return {
            s * network.width + group: (network.stays + stay.terms[0]) * network.width + group
            for s, stay in enumerate(network.system.stays)
            for group in range(network.width)
            if stay.flow is not None
        }

    @cached_property
    def _d_losses(self) -> Array:
        """The slopes of all that each stay loses in a unit of time, by delay."""
        heads = self.inflow.size
        found = self.values[:heads, None] * self.d_hazards - self.moved[:, :heads]
        found[0] += self.hazard[:, None] * np.eye(heads, self.values.size)
        for head, term in self._outflows.items():
            found[0, head] += self.basis[:, term]
        return found

    @cached_property
    def _d_growth(self) -> Array:
        """The slopes of births less deaths, by delay, variable, population and group."""
        return self.slopes(lambda network, sums: np.subtract(*network.turnover(self.time, sums)))

    def totals(self, members: Array) -> list[_PopulationTotal]:
        """Return the populations among the sums ``members`` whose totals change by themselves."""
        network, found = self.network, []
        present = np.isin(np.arange(self.inflow.size), members).reshape(network.stays, -1)
        for population, groups, _ in network.joined_groups(self.time, present):
            stays = np.flatnonzero(network.population_sums[population, : network.stays])
            heads = (stays[:, None] * network.width + groups)[present[stays][:, groups]]
            if not (heads.size and network.symbol.of(heads).shared):
                continue
            is_head, within = np.isin(members, heads), np.s_[:, heads[:, None], members]
            gains, losses = self.d_inflows[within], self._d_losses[within]
            growth = self._d_growth[:, members, population][..., groups].sum(axis=-1)
            noise = _ROUNDING * (np.abs(gains) + np.abs(losses)).sum(axis=1)
            rate, least_rate = -float(growth[0, is_head][0]), noise[0, is_head][0]
            # The total T must obey T' = −rate × T, and that by births and deaths alone.
            decay = rate * np.outer(self.delays == 0, is_head)
            gaps = np.abs(np.array([(gains - losses).sum(axis=1), growth]) + decay)
            if rate < -least_rate or not (gaps <= noise).all():
                continue
            # The root of a species that regulates itself, or that is absent, does decide stability.
            compartments = network.populations[population]
            breeds = not network.species.keys().isdisjoint(compartments)
            is_lone_or_absent = len(compartments) == 1 or not self.values[heads].any()
            if not (breeds and is_lone_or_absent and rate > least_rate):
                plain = heads[self.ordinary[heads]]
                row = members.searchsorted(plain[0] if plain.size else self._outflows[heads[0]])
                found.append(_PopulationTotal(is_head.astype(float), int(row), rate))
        return found


class CharacteristicMatrix:
    """The block of Δ(z) for the sums ``members``, without the roots of the ``totals``.

    Attributes:
        delays: 0, and those by which its sums disturb each other.
        neutral: Right of this line, an instantaneous term damps what goes round through the lags.
        edge: The rightmost point of the real axis at which Δ is not analytic, or not known.
        floor: Left of this, Δ is not known off the axis either.
        slowest, fastest: The least and the greatest rate at which its sums respond.
    """

    def __init__(self, linear: _Disturbances, members: Array, totals: list[_PopulationTotal]):
        stays = linear.owner[members]
        self.members, self.totals, self.symbol = members, totals, linear.network.symbol.of(stays)
        self.transforms = [linear.transforms[index] for index in members]
        self.values, self.ordinary = linear.values[members], linear.ordinary[members]
        self.inflow, self.hazard = linear.inflow[stays], linear.hazard[stays]
        d_inflows = linear.d_inflows[:, stays[:, None], members]
        d_hazards = linear.d_hazards[:, stays[:, None], members]
        moved = linear.moved[:, members[:, None], members]
        self.moving = [(own, one) for own, one in linear.moving if np.isin(own, members).any()]
        acts = (d_inflows != 0) | (self.values[:, None] * d_hazards != 0) | (moved != 0)
        self._acting = np.flatnonzero(acts.any(axis=(1, 2)) | (linear.delays == 0))
        self.delays = linear.delays[self._acting]
        self.d_inflows, self.d_hazards = d_inflows[self._acting], d_hazards[self._acting]
        self.moved = moved[self._acting] * self.ordinary[:, None]
        self.height, fading = np.array([t.exponential or (0.0, 0.0) for t in self.transforms]).T
        self.decay = fading + self.hazard
        moves = np.isin(members, [index for own, _ in self.moving for index in own])
        self.memories = np.flatnonzero(~self.ordinary & ~moves)
        """The rows with a memory that stays in one group."""

        self.neutral = -np.inf
        if self.symbol.instantaneous.any():
            at_once = self._right_sides()[0]
            refuse_ill_posed(at_once, self.symbol.instantaneous, "at an equilibrium")
            self.neutral = self._neutral_line()

        edges = {i: self.transforms[i].edge - self.hazard[i] for i in self.memories}
        unknown = [edge for i, edge in edges.items() if not self.transforms[i].closed]
        self.floor = max([self.neutral, *unknown, *(one.edge for _, one in self.moving)])
        self.edge = max(self.floor, self.symbol.edge, *edges.values())
        orders = each(self.symbol.operators, lambda operator: operator.alpha)
        speeds = [*np.abs(self.decay) ** (1 / orders)]
        if self.has_lags or not any(speeds):
            speeds += [*np.abs(self._jacobians()).max(axis=(0, 2)) ** (1 / orders)]
        speeds += [transform.rate for transform in self.transforms if not transform.exponential]
        self.slowest = min((speed for speed in speeds if speed > 0), default=1.0)
        self.fastest = max(*speeds, self.slowest)
        if self.has_lags:
            self.slowest = min(self.slowest, 1 / self.delays[-1])

    @property
    def has_lags(self) -> bool:
        return self.delays.size > 1

    def _jacobians(self) -> Array:
        """Return the Jacobian of the ordinary equations, in parts by delay."""
        found = self.height[:, None] * self.d_inflows - self.values[:, None] * self.d_hazards
        found += self.moved
        found[0] -= np.diag(self.decay)
        return found

    def _right_sides(self) -> Array:
        """Return those parts without the operator's own leak."""
        found = self._jacobians()
        found[0] += np.diag(self.symbol.leak)
        return found

    @cached_property
    def _echoes(self) -> tuple[Array, Array]:
        """``R = (Id − C J₀)⁻¹`` for the instantaneous terms ``C``, and ``R C Jₖ`` for each lag."""
        scaled = self.symbol.instantaneous[:, None] * self._right_sides()
        inverse = np.linalg.inv(np.eye(self.members.size) - scaled[0])
        return inverse, inverse @ scaled[1:]

    def _neutral_line(self) -> float:
        """Return the real part at which ``Σ |R C Jₖ exp(−z τₖ)|`` has a spectral radius of 1.

        An instantaneous term passes on a lagged state unsmoothed, which makes the equation neutral.
        Infinitely many roots then crowd towards vertical lines, and none of those is further right.
        """
        from scipy.optimize import brentq

        sizes, delays = np.abs(self._echoes[1]), self.delays[1:]
        if not self.has_lags or not (radius := matrices.spectral_radius(sizes.sum(axis=0))):
            return -np.inf
        if radius >= 1:
            raise SolverError(
                "The operator's instantaneous term passes a lagged state on with a gain of up to "
                f"{radius:.3g} at an equilibrium. From 1 on, infinitely many roots may be "
                "unstable, and they cannot be counted.",
                "Raise alpha or the normalisation, or use Caputo.",
            )

        def excess(line: float) -> float:
            return matrices.spectral_radius(np.tensordot(np.exp(-line * delays), sizes, 1)) - 1

        furthest = max(np.log(radius / 2) / delays[0], -_LARGEST_EXPONENT / delays[-1])
        return float(brentq(excess, furthest, 0)) if excess(furthest) > 0 else furthest

    def eigenvalues(self) -> Array:
        """Return the Jacobian's eigenvalues, reflected into the upper half plane."""
        values = np.linalg.eigvals(self._jacobians().sum(axis=0)).astype(complex)
        noise = 1e-14 * max(np.abs(values).max(), np.abs(self.decay).max())
        for total in self.totals:
            values = np.delete(values, np.abs(values + total.rate).argmin())
        noise = noise + _ROUNDING * np.abs(values)  # A centre is known no better than its state.
        return np.where(np.abs(values.real) < noise, 0, values.real) + 1j * np.abs(values.imag)

    def all_roots(self) -> Array | None:
        """Return the roots in the upper half plane, if the eigenvalues give them, or else None."""
        if self.has_lags or not (self.ordinary.all() and self.symbol.shared):
            return None
        roots = self.symbol.inverse(self.eigenvalues())
        return None if roots is None else roots[~np.isnan(roots)]

    def _parts(self, z: Array, bound: bool = False) -> tuple[Array, Array]:
        """Return the diagonal d and the feedback B at each z, where Δ = diag(d) − B.

        With ``bound``, return for B the most that its size can be, whatever the lags' phases are.
        """
        diagonal = np.where(self.ordinary, self.symbol.delayed(z[:, None]) + self.decay, 1.0)
        gain = np.tile(self.height.astype(complex), (z.size, 1))
        loss = np.tile(self.values.astype(complex), (z.size, 1))
        known: dict[tuple[LaplaceTransform, float], tuple[Array, Array]] = {}
        for row in self.memories:
            if (key := (self.transforms[row], self.hazard[row])) not in known:
                known[key] = _responses(*key, z)
            gain[:, row], loss[:, row] = known[key][0], self.inflow[row] * known[key][1]
        factors = np.exp(-z[:, None] * self.delays)
        if self.symbol.instantaneous.any():
            return diagonal, self._instantaneous_feedback(factors, bound)
        total: Array = np.zeros(())
        for part, index in enumerate(self._acting.tolist()):
            feedback = gain[:, :, None] * self.d_inflows[part] + self.moved[part]
            feedback -= loss[:, :, None] * self.d_hazards[part]
            for own, one in self.moving:
                groups = np.flatnonzero(np.isin(own, self.members))
                rows = self.members.searchsorted(own[groups])
                feedback[:, rows] = one.feedback(z, index, groups, self.members)
            feedback *= factors[:, part, None, None]
            total = total + (np.abs(feedback) if bound else feedback)
        return diagonal, total

    def _instantaneous_feedback(self, factors: Array, bound: bool) -> Array:
        """Return B where instantaneous terms ``C`` turn the Jacobian into ``J (Id − C J)⁻¹``."""
        inverse, echoes = self._echoes
        parts, rest = self._right_sides(), np.diag(self.decay - self.symbol.leak)
        if bound:
            inverse, echoes, parts, rest, factors = map(
                np.abs, (inverse, echoes, parts, rest, factors)
            )
        loops = np.eye(self.members.size) - np.tensordot(factors[:, 1:], echoes, 1)
        return np.tensordot(factors, parts, 1) @ np.linalg.inv(loops) @ inverse + rest

    def _chunks(self, z: Array) -> list[Array]:
        return np.array_split(z, min(z.size, 1 + z.size * self.members.size**2 // _MOST_ENTRIES))

    def log(self, z: Array) -> Array:
        """Return log det Δ(z)."""
        values = []
        for diagonal, feedback in map(self._parts, self._chunks(z)):
            matrix = diagonal[:, :, None] * np.eye(self.members.size) - feedback
            for total in self.totals:
                matrix[:, total.row] = total.heads
            sign, size = np.linalg.slogdet(matrix)
            values.append(size + 1j * np.angle(sign))
        return np.concatenate(values)

    def is_weak(self, z: Array) -> Array:
        """Whether the feedback is too weak for a root: |B/d| has a spectral radius below 1/2."""
        values = []
        for diagonal, feedback in (self._parts(chunk, bound=True) for chunk in self._chunks(z)):
            gains = np.nan_to_num(2 * np.abs(feedback / diagonal[:, :, None]), nan=1e9, posinf=1e9)
            # Id − A has a positive inverse just when A's radius is below 1.
            matrix = (1 + 1e-9) * np.eye(self.members.size) - gains
            weak = np.linalg.slogdet(matrix)[0] > 0  # Huge gains can round it to a singular one.
            ones = np.ones((weak.sum(), self.members.size, 1))
            weak[weak] = (np.linalg.solve(matrix[weak], ones) > 0).all((1, 2))
            values.append(weak)
        return np.concatenate(values)

    def phase(self, z: complex) -> float:
        """Return the argument of det Δ where the feedback is weak, continued from z = +∞."""
        diagonal, feedback = self._parts(np.array([z]))
        loops = np.linalg.eigvals(feedback[0] / diagonal[0, :, None])
        symbols, divided = self.symbol.delayed(np.array(z)) + self.symbol.leak, []
        for _, row, rate in self.totals:
            own = self.symbol.leak[row] - rate
            divided.append(symbols[row] - own / (1 - self.symbol.instantaneous[row] * own))
        return float(np.angle(diagonal).sum() + np.angle(1 - loops).sum() - np.angle(divided).sum())


def _responses(transform: LaplaceTransform, hazard: float, z: Array) -> tuple[Array, Array]:
    """Return ĝ(λ + z), and (ĝ(λ) − ĝ(λ + z))/z."""
    near = 1e-4 * min(transform.rate, hazard - transform.edge or np.inf)
    values = transform(hazard + np.append(z, [0, near, 2 * near]))
    shifted, unshifted, beside = values[:-3], values[-3], values[-2:]
    if not np.isfinite(transform.real(np.array(hazard))):
        return shifted, np.zeros_like(z)  # No finite count has a steady inflow to such a stay.
    # Near 0 the difference loses its digits, so a line stands in.
    first, second = (unshifted - beside) / [near, 2 * near]
    line = first + (second - first) * (z / near - 1)
    return shifted, np.where(np.abs(z) < near, line, (unshifted - shifted) / z)
