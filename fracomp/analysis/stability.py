"""Linear stability: the characteristic equation det Δ(z) = 0, and its rightmost root.

A sum with weight g, in a stay with inflow q and hazard λ, answers a disturbance exp(z·t) with

    δG = ĝ(λ + z) δq − q (ĝ(λ) − ĝ(λ + z))/z δλ.

For an exponential weight that is an ordinary equation, and it is kept as one, free of poles.
moving_ages.py has the answer for people who keep their age as they move between groups.

Newton's method proposes roots. The argument principle counts those right of a line, so a root is
accepted only when none lies beyond it, and stability never rests on a search that found nothing.
"""

import itertools
from typing import NamedTuple

import numpy as np

from fracomp.analysis import matrices
from fracomp.analysis.laplace import LaplaceTransform, OperatorSymbol
from fracomp.analysis.moves import joined_sets
from fracomp.analysis.moving_ages import MovingSum
from fracomp.analysis.network import Network
from fracomp.analysis.slopes import exact_slopes
from fracomp.analysis.supports import species
from fracomp.operators import each, refuse_ill_posed
from fracomp.support.arrays import Array
from fracomp.support.errors import ModelError, SolverError
from fracomp.support.progress import Progress

_MOST_POINTS, _FEWER_POINTS = 200_000, 10_000


class _Equation(NamedTuple):
    transform: LaplaceTransform
    inflow: float
    hazard: float
    value: float


class _PopulationTotal(NamedTuple):
    """Head counts whose sum decays at ``rate`` by itself, and the equation that this replaces."""

    heads: Array
    row: int
    rate: float


class _Moves(NamedTuple):
    """What the moves of people with ages add to the equations of all the flat sums."""

    ordinary: Array
    """The slopes of what the moves add to each sum in a unit of time."""
    feeds: Array
    """Which sum (column) disturbs which (row) by way of a move."""
    sums: list[tuple[Array, MovingSum]]
    """Those with no ordinary equation, each with its flat index in every joined group."""


class CharacteristicMatrix:
    """Δ(z) for sums that all disturb each other, without the roots of total populations."""

    def __init__(
        self,
        rows: list[_Equation],
        symbol: OperatorSymbol,
        inflow: Array,
        hazard: Array,
        totals: list[_PopulationTotal],
        moves: _Moves,
        members: Array,
    ) -> None:
        """``members`` are the flat indices of the sums whose equations are the ``rows``."""
        self.rows, self.inflow, self.hazard, self.totals = rows, inflow, hazard, totals
        self.symbol = symbol
        forms = [row.transform.exponential for row in rows]
        self.ordinary = np.array([form is not None for form in forms])
        self.height, rates = np.array([form or (0.0, 0.0) for form in forms]).T
        self.decay = rates + [row.hazard for row in rows]
        self.value = np.array([row.value for row in rows])
        self.members = members
        self.moved = moves.ordinary[np.ix_(members, members)] * self.ordinary[:, None]
        self.moving = [(own, one) for own, one in moves.sums if np.isin(own, members).any()]
        self.scalar = ~self.ordinary
        """The rows with a memory that stays in one group."""
        for own, _ in self.moving:
            self.scalar &= ~np.isin(members, own)
        memory = [row for row, form in zip(rows, forms, strict=True) if form is None]
        scalar = itertools.compress(rows, self.scalar)
        edges = [(row.transform.edge - row.hazard, row.transform.closed) for row in scalar]
        edges += [(one.edge, False) for _, one in self.moving]
        edges += [(symbol.edge, True)]
        self.edge = max((edge for edge, _ in edges), default=-np.inf)
        """The rightmost point of the real axis at which Δ is not analytic, or not known."""
        self.floor = max((edge for edge, closed in edges if not closed), default=-np.inf)
        """Left of this, Δ is not known off the axis either."""
        orders = each(symbol.operators, lambda operator: operator.alpha)
        speeds = [*self.decay ** (1 / orders), *(row.transform.rate for row in memory)]
        self.slowest = min((speed for speed in speeds if speed > 0), default=1.0)
        self.fastest = max(*speeds, self.slowest)
        self.at_once: Array | float = 0.0
        """What instantaneous terms ``C`` add to the feedback: ``J`` becomes ``J (Id − C J)⁻¹``."""
        if symbol.instantaneous.any():
            own = self.jacobian() + np.diag(symbol.leak)
            refuse_ill_posed(own, symbol.instantaneous, "at an equilibrium")
            instant = np.eye(len(rows)) - symbol.instantaneous[:, None] * own
            self.at_once = own @ np.linalg.inv(instant) - own

    def jacobian(self) -> Array:
        """The Jacobian of the ordinary equations."""
        driven = self.height[:, None] * self.inflow - self.value[:, None] * self.hazard
        return driven + self.moved - np.diag(self.decay)

    def eigenvalues(self) -> Array:
        """The Jacobian's eigenvalues, reflected into the upper half plane. Rates only."""
        values = np.linalg.eigvals(self.jacobian()).astype(complex)
        noise = 1e-14 * max(np.abs(values).max(), self.decay.max())
        for total in self.totals:
            values = np.delete(values, np.abs(values + total.rate).argmin())
        return np.where(np.abs(values.real) < noise, 0, values.real) + 1j * np.abs(values.imag)

    def all_roots(self) -> Array | None:
        """Every root, with no imaginary part below 0, if the eigenvalues give them."""
        if not (self.ordinary.all() and self.symbol.shared):
            return None
        roots = self.symbol.inverse(self.eigenvalues())
        return None if roots is None else roots[~np.isnan(roots)]

    def _parts(self, z: Array) -> tuple[Array, Array]:
        """The diagonal d and the feedback B, with Δ = diag(d) − B."""
        diagonal = np.where(self.ordinary, self.symbol.delayed(z[:, None]) + self.decay, 1.0)
        gain = np.tile(self.height.astype(complex), (z.size, 1))
        loss = np.tile(self.value.astype(complex), (z.size, 1))
        known: dict[tuple[LaplaceTransform, float], tuple[Array, Array]] = {}
        for index in np.flatnonzero(self.scalar):
            row = self.rows[index]
            if (key := (row.transform, row.hazard)) not in known:
                known[key] = _responses(row.transform, row.hazard, z)
            gain[:, index] = known[key][0]
            loss[:, index] = row.inflow * known[key][1]
        feedback = gain[:, :, None] * self.inflow - loss[:, :, None] * self.hazard
        for own, one in self.moving:
            groups = np.flatnonzero(np.isin(own, self.members))
            feedback[:, self.members.searchsorted(own[groups])] = one.feedback(
                z, groups, self.members
            )
        return diagonal, feedback + (self.at_once + self.moved)

    def _chunks(self, z: Array) -> list[Array]:
        return np.array_split(z, min(z.size, 1 + z.size * len(self.rows) ** 2 // 1_000_000))

    def log(self, z: Array) -> Array:
        """log det Δ(z)."""
        values = []
        for part in self._chunks(z):
            diagonal, feedback = self._parts(part)
            matrix = diagonal[:, :, None] * np.eye(len(self.rows)) - feedback
            for total in self.totals:
                matrix[:, total.row] = total.heads
            sign, size = np.linalg.slogdet(matrix)
            values.append(size + 1j * np.angle(sign))
        return np.concatenate(values)

    def weak(self, z: Array) -> Array:
        """Whether the feedback is too weak for a root: |B/d| has a spectral radius below 1/2."""
        values = []
        for part in self._chunks(z):
            diagonal, feedback = self._parts(part)
            gains = np.nan_to_num(2 * np.abs(feedback / diagonal[:, :, None]), nan=1e9, posinf=1e9)
            # Id − A has a positive inverse just when A's radius is below 1.
            matrix = (1 + 1e-9) * np.eye(len(self.rows)) - gains
            weak = np.linalg.slogdet(matrix)[0] > 0  # Huge gains can round it to a singular one.
            ones = np.ones((weak.sum(), len(self.rows), 1))
            weak[weak] = (np.linalg.solve(matrix[weak], ones) > 0).all((1, 2))
            values.append(weak)
        return np.concatenate(values)

    def phase(self, z: complex) -> float:
        """The argument of det Δ where the feedback is weak, continued from z = +∞."""
        diagonal, feedback = self._parts(np.array([z]))
        loops = np.linalg.eigvals(feedback[0] / diagonal[0, :, None])
        symbols, divided = self.symbol.delayed(np.array(z)) + self.symbol.leak, []
        for _, row, rate in self.totals:
            own = self.symbol.leak[row] - rate
            divided.append(symbols[row] - own / (1 - self.symbol.instantaneous[row] * own))
        return float(np.angle(diagonal).sum() + np.angle(1 - loops).sum() - np.angle(divided).sum())


def _responses(transform: LaplaceTransform, hazard: float, z: Array) -> tuple[Array, Array]:
    """ĝ(λ + z), and (ĝ(λ) − ĝ(λ + z))/z."""
    near = 1e-4 * min(transform.rate, hazard - transform.edge or np.inf)
    values = transform(hazard + np.append(z, [0, near, 2 * near]))
    if not np.isfinite(transform.real(np.array(hazard))):
        return values[:-3], np.zeros_like(z)  # No finite count has a steady inflow to such a stay.
    first, second = (values[-3] - values[-2:]) / [near, 2 * near]
    # Near 0 the difference loses its digits, so a line stands in.
    line = first + (second - first) * (z / near - 1)
    return values[:-3], np.where(np.abs(z) < near, line, (values[-3] - values[:-3]) / z)


def linearise(
    network: Network, time: float, sums: Array, never: Array | None = None
) -> list[CharacteristicMatrix]:
    """The diagonal blocks of Δ that can have roots. The stays in ``never`` are not disturbed."""
    sums = np.nan_to_num(sums, posinf=0.0)
    size, heads, width = sums.size, network.stays * network.width, network.width
    owner = (network.owner[:, None] * width + np.arange(width)).ravel()
    transforms = [transform for row in network.transforms for transform in row]
    # A term that is a multiple of its head count is no variable of its own.
    basis, kept = np.eye(size), np.ones(size, dtype=bool)
    for index in range(heads, size):
        own, head = transforms[index].exponential, transforms[owner[index]].exponential
        if own and head and np.isclose(own[1], head[1], rtol=1e-12, atol=0):
            basis[owner[index], index], kept[index] = own[0], False
    if never is not None:
        kept &= ~never[owner]
    q, hazard = (part.ravel() for part in network.rates(time, sums))
    empty = np.flatnonzero(network.empty_stays)
    if empty.size:
        basis[:, empty] = _passed_on(network, time, sums, basis, empty)
        kept[empty] = False
    dq, dhazard = network.tangents(time, sums, basis)
    if not (np.isfinite(dq).all() and np.isfinite(dhazard).all()):
        raise ModelError(
            "A rate has no finite slope at an equilibrium, so its stability cannot be found.",
            "Look for a division by a count that is 0 there.",
        )
    directions = basis.reshape(size, *sums.shape)
    turnover = exact_slopes(lambda at: np.subtract(*network.turnover(time, at)), sums, directions)
    values = sums.ravel()
    outflow = {
        s * width + group: (network.stays + stay.terms[0]) * width + group
        for s, stay in enumerate(network.system.stays)
        for group in range(width)
        if stay.flow is not None
    }
    losses = values[:heads, None] * dhazard + hazard[:, None] * np.eye(heads, size)
    moves = _linearise_moves(network, time, sums, basis, dq, dhazard)
    losses -= moves.ordinary[:heads]
    for head, term in outflow.items():
        losses[head] += basis[:, term]

    breeding = species(network).keys()

    def totals(members: Array) -> list[_PopulationTotal]:
        found = []
        present = np.isin(np.arange(heads), members).reshape(network.stays, width)
        for number, groups, _ in network.joined_groups(time, present):
            if not present[:, groups].any():
                continue
            compartments = network.populations[number]
            inside = np.isin(network.home[owner[members] // width], compartments)
            mine = inside & (members < heads) & np.isin(members % width, groups)
            own = members[mine]
            if not own.size or not network.symbol.of(own).shared:
                continue
            gains, lost = dq[np.ix_(own, members)], losses[np.ix_(own, members)]
            outer = turnover[members, number][:, groups].sum(axis=1)
            noise = 1e-12 * (np.abs(gains) + np.abs(lost)).sum(axis=0)
            rate = -float(outer[mine][0])
            alone = np.abs((gains - lost).sum(axis=0) + rate * mine) <= noise
            # The root of a species that regulates itself, or that is absent, is its own.
            alone_or_empty = len(compartments) == 1 or not values[own].any()
            if alone_or_empty and rate > noise[mine][0] and breeding & set(compartments):
                continue
            if rate >= -noise[mine][0] and (alone & (abs(outer + rate * mine) <= noise)).all():
                plain = [head for head in own if transforms[head].exponential]
                row = int(members.searchsorted(plain[0] if plain else outflow[own[0]]))
                found.append(_PopulationTotal(mine.astype(float), row, rate))
        return found

    feeds = (dq[owner] != 0) | ((dhazard[owner] != 0) & (values != 0)[:, None]) | moves.feeds
    linked = (feeds | (owner[:, None] == owner)) & kept & kept[:, None]
    # A sum that nothing reads adds a root only if it is ordinary, and that is the population's own
    # if people leave it by death alone.
    moving = [
        network.moves.out_degree(c) > 0 or c in network.sources or bool(network.system.moves[c])
        for c in network.home
    ]
    decays = np.array([one.exponential is not None for one in transforms])
    decays[:heads] &= np.repeat(moving, width)
    found = []
    for members in matrices.strong_components(linked):
        ordinary = any(transforms[index].exponential for index in members)
        if kept[members[0]] and (ordinary or feeds[np.ix_(members, members)].any()):
            conserved = totals(members)
            if not conserved:
                members = members[feeds[np.ix_(members, members)].any(axis=0) | decays[members]]
            stays = owner[members]
            rows = [
                _Equation(transforms[i], q[s], hazard[s], values[i])
                for i, s in zip(members, stays, strict=True)
            ]
            within = np.ix_(stays, members)
            if rows:
                symbol = network.symbol.of(stays)
                found.append(
                    CharacteristicMatrix(
                        rows, symbol, dq[within], dhazard[within], conserved, moves, members
                    )
                )
    return found


def _linearise_moves(
    network: Network, time: float, sums: Array, basis: Array, dq: Array, dhazard: Array
) -> _Moves:
    """``dq`` and ``dhazard`` are the slopes of the rates along the rows of ``basis``."""
    size, width = sums.size, network.width
    found = _Moves(np.zeros((size, size)), np.zeros((size, size), dtype=bool), [])
    if not network.system.moving_stays:
        return found
    inflow, hazard = network.rates(time, sums)

    def stacked(at: Array) -> Array:
        return np.array(list(network.moves_with_ages(time, at).values()))

    all_slopes = exact_slopes(stacked, sums, basis.reshape(size, *sums.shape))
    by_stay = network.moves_with_ages(time, sums).items()
    for (stay, whole), slopes in zip(by_stay, all_slopes, strict=True):
        for groups in joined_sets(np.array([whole, *slopes])):
            moves, heads = whole[np.ix_(groups, groups)], stay * width + groups
            d_moves = np.moveaxis(slopes[:, groups[:, None], groups], 0, -1)
            d_matrix = np.eye(groups.size)[..., None] * dhazard[heads] - d_moves
            direct = (dq[heads] != 0) | (d_matrix[:, sums[stay, groups] != 0] != 0).any(axis=1)
            for index in np.flatnonzero(network.owner == stay):
                own, transform = index * width + groups, network.transforms[index][groups[0]]
                found.ordinary[own] = moves @ basis[:, own].T + sums[index, groups] @ d_moves
                if transform.exponential:
                    found.feeds[own] = found.ordinary[own] != 0
                    continue
                found.feeds[own] = matrices.reachability(moves) @ direct
                steady = hazard[stay, groups], inflow[stay, groups]
                found.sums.append((own, MovingSum(transform, moves, *steady, dq[heads], d_matrix)))
    return found


def _passed_on(network: Network, time: float, sums: Array, basis: Array, empty: Array) -> Array:
    """How the shares that the ``empty`` stays serve change along each row of ``basis``.

    An empty source passes on at once whatever arrives, so its share is no variable of its own.
    """
    hazard = network.rates(time, sums)[1].ravel()[empty]
    if not hazard.all():
        raise ModelError(
            "A count asks for nobody at an equilibrium in which its source is empty, so the "
            "stability of that state cannot be found.",
            "Give the edge a rate, or use final_size.",
        )
    dq, dhazard = network.tangents(time, sums, basis)
    surplus = dq[empty] - sums.ravel()[empty, None] * dhazard[empty]
    return np.linalg.solve(np.diag(hazard) - surplus[:, empty], surplus).T


class _RootCount(NamedTuple):
    roots: int
    guesses: Array


def leading_root(blocks: list[CharacteristicMatrix], negligible: float = -1.0) -> complex | None:
    """The root with the largest real part, and an imaginary part of 0 or more.

    It is None if all roots lie left of the axis, and none can be shown to lead. A block's root is
    left out if it is no larger than ``negligible``.
    """
    roots, unseen = [], -np.inf
    for block in blocks:
        if (known := block.all_roots()) is not None:
            roots += known.tolist()
            continue
        with np.errstate(all="ignore"), Progress("Stability", 1) as progress:
            search = _RootSearch(block, progress)
            roots.append(search.leading())
        if roots[-1] is None:
            unseen = max(unseen, search.clear)
    seen = [root for root in roots if root is not None and abs(root) > negligible]
    best = max(seen, key=lambda root: root.real, default=None)
    return None if best is None or best.real < min(unseen, 0.0) else best


def unstable_roots(blocks: list[CharacteristicMatrix], nearest: bool) -> tuple[int, Array]:
    """How many roots have a real part of 0 or more, and if asked, those ``nearest`` the axis."""
    count, near = 0, [np.empty(0)]
    for block in blocks:
        if (known := block.all_roots()) is not None:
            count, near = count + int((known.real >= 0).sum()), [*near, known]
            continue
        with np.errstate(all="ignore"), Progress("Stability", 1) as progress:
            search = _RootSearch(block, progress)
            found = search.at_axis()[1]
            count += found.roots
            if nearest:
                near.append(search.newton(found.guesses))
    return count, np.concatenate(near)


def critical_order(blocks: list[CharacteristicMatrix]) -> float:
    """Matignon's bound on the order: 2/π times the least argument of an eigenvalue, or else 1."""
    angles = [angle for block in blocks for angle in np.angle(block.eigenvalues()).tolist()]
    return min([1.0, *(2 * angle / np.pi for angle in angles)])


class _RootSearch:
    def __init__(self, block: CharacteristicMatrix, progress: Progress) -> None:
        self.block, self.progress = block, progress
        self.small = 1e-9 * block.slowest
        self.clear = np.inf
        """The leftmost line known to have no root to its right."""

    def at_axis(self) -> tuple[float, _RootCount]:
        """A line beside the imaginary axis, and the roots right of it."""
        block = self.block
        # Just left of the axis, so that a root on it counts; right of it, to pass a branch point.
        line = max(-self.small, block.edge / 2) if block.edge < 0 else self.small
        count = self.count(line) or self.count(line * 1.7)
        if count is None:
            raise SolverError(
                "The roots of the characteristic equation could not be counted, so the stability "
                "of an equilibrium is unknown.",
                "This happens when people circle through fixed delays alone; give one a spread.",
            )
        return line, count

    def leading(self) -> complex | None:
        block = self.block
        count: _RootCount | None
        line, count = self.at_axis()
        stride = block.slowest / 4
        while not count.roots:
            self.clear, root = line, self.last_root(count.guesses, block.floor)
            if root is not None and root.real < line:
                return self.rightmost(root.real, self.clear, root, None)
            if line <= block.floor + self.small or line < -64 * block.fastest:
                return None
            line, stride = max(line - stride, block.floor + self.small), 4 * stride
            if (count := self.count(line, _FEWER_POINTS)) is None:
                return None
        return self.rightmost(line, self.clear, None, count)

    def rightmost(
        self, low: float, high: float, best: complex | None, count: _RootCount | None
    ) -> complex | None:
        """Close in on the last root, given that one lies between the lines ``low`` and ``high``."""
        for _ in range(200):
            root = None if count is None else self.last_root(count.guesses, low)
            if root is not None:
                best, low = root, root.real
            if best is not None and best.real == low:
                line = low + 1e-6 * abs(low) + 1e-8 * abs(best) + self.small / 100
            elif high - low < 1e-12 * abs(low) and count is not None:
                best = complex(low, abs(count.guesses[0].imag))
                break
            else:
                line = (low + high) / 2 if high < np.inf else 4 * abs(low) + self.block.fastest
            # Once stability is known, the costly points of moving sums would only name the root.
            hurried = self.block.moving and low < 0 and high <= self.small
            beyond = self.count(line, _FEWER_POINTS if hurried else _MOST_POINTS)
            if beyond is None:
                if low < 0 and high <= self.small:
                    return None  # It is stable, but no root can be shown to lead.
                raise SolverError("An equilibrium is unstable, but its leading root was not found.")
            if beyond.roots:
                low, count = line, beyond
            elif best is not None and best.real == low:
                break
            else:
                high = line
                count = count and _RootCount(count.roots, beyond.guesses)
        if best is not None and abs(best.real) < 1e-3 * self.small:
            return complex(0.0, best.imag if best.imag > 1e-3 * self.small else 0.0)
        return best

    def derivatives(self, z: Array) -> tuple[Array, Array]:
        """log det Δ, and its derivative."""
        self.progress.update(0)
        edge = self.block.edge
        step = 1e-6 * np.minimum(np.abs(z - edge), np.abs(z) + self.block.slowest)
        step = 1j * np.where(z.real < edge, np.minimum(step, 1e-2 * z.imag), step)
        here, there = np.split(self.block.log(np.append(z, z + step)), 2)
        # The difference is taken of Δ, not its logarithm, to stay true beside a root.
        return here, np.expm1(there - here) / step

    def count(self, line: float, most: int = _MOST_POINTS) -> _RootCount | None:
        """The roots right of a vertical line and off the branch cut; None if that fails."""
        block = self.block
        heights = block.slowest * 2.0 ** np.append(np.arange(-2, 30, 0.5), np.arange(30, 400, 6))
        strong = np.flatnonzero(~block.weak(line + 1j * heights))
        if strong.size and strong[-1] == heights.size - 1:
            return None
        top = 2 * heights[strong[-1] + 1 if strong.size else 0]
        if line > block.edge:
            lowest = min(block.slowest / 16, (line - block.edge) / 2)
            z = np.array([line + 0j])
        else:  # Along the upper side of the cut.
            lowest = 1e-6 * block.slowest
            along = block.edge - _ladder(lowest, max(block.edge - line, lowest))
            z = np.append(block.edge + lowest, np.append(block.edge, along) + 1j * lowest)
        z = np.append(z, line + 1j * _ladder(lowest, top))
        logs, derivatives = self.derivatives(z)
        for _ in range(70):
            if not (np.isfinite(logs).all() and np.isfinite(derivatives).all()) or z.size > most:
                return None
            steps, turns = np.diff(z), np.angle(np.exp(1j * np.diff(logs.imag)))
            expected = (steps * (derivatives[1:] + derivatives[:-1]) / 2).imag
            steep = (
                np.abs(steps) * np.maximum(np.abs(derivatives[1:]), np.abs(derivatives[:-1])) > 1
            )
            coarse = np.flatnonzero(steep | (np.abs(turns - expected) > 0.3))
            if not coarse.size:
                roots = (block.phase(z[-1]) - turns.sum()) / np.pi
                if abs(roots - round(roots)) > 0.01 or roots < -0.5:
                    return None
                return _RootCount(round(roots), _guesses(z, derivatives))
            middle = z[coarse] + steps[coarse] / 2
            new = middle, *self.derivatives(middle)
            z, logs, derivatives = (
                np.insert(old, coarse + 1, more)
                for old, more in zip((z, logs, derivatives), new, strict=True)
            )
        return None

    def last_root(self, guesses: Array, left: float) -> complex | None:
        """The rightmost of the roots right of ``left`` that these guesses lead to."""
        roots = self.newton(guesses)
        return max(roots[roots.real > left].tolist(), key=lambda root: root.real, default=None)

    def newton(self, z: Array) -> Array:
        """The roots that these guesses lead to."""
        block, found = self.block, []
        for _ in range(40):
            z = z.real + 1j * np.abs(z.imag)
            off_cut = (z.real > block.edge) | (z.imag > 1e-6 * block.slowest)
            z = z[np.isfinite(z) & off_cut & (z.real > block.floor)]
            if not z.size:
                break
            logs, derivatives = self.derivatives(z)
            step = np.where(np.isneginf(logs.real), 0, 1 / derivatives)
            z = z - step
            room = np.minimum(np.abs(z) + 1e-3 * block.slowest, np.abs(z - block.edge))
            done = np.abs(step) < 1e-9 * room
            found += z[done].tolist()
            z = z[~done]
        roots = np.array(found, dtype=complex)
        heights = np.abs(roots.imag)
        return roots.real + 1j * np.where(heights > 1e-9 * np.abs(roots), heights, 0.0)


def _ladder(low: float, high: float) -> Array:
    return np.geomspace(low, high, 2 + int(3 * abs(np.log2(high / low))))


def _guesses(z: Array, derivatives: Array) -> Array:
    """A Newton step from each point where the path passes a root, the closest first."""
    pull = np.abs(derivatives)
    padded = np.pad(pull, 1)
    peaks = np.flatnonzero((pull >= padded[:-2]) & (pull >= padded[2:]))
    peaks = peaks[np.argsort(-pull[peaks])][:24]
    chosen = np.append(peaks, np.linspace(0, z.size - 1, 8).astype(int))
    return z[chosen] - 1 / derivatives[chosen]
