"""A system with rates alone as ``f(x) = 0``, for the roots that its graph cannot point to.

The search by supports reads from the graph who can be absent and what is conserved, and works in
logarithms. Neither serves states that may be negative. Here the conserved sums are found from
samples of ``f``, and Newton's method starts from many states of all sizes and signs.
"""

import copy
from functools import cached_property
from typing import NamedTuple

import numpy as np

from fracomp.analysis.linearisation import echelon, slopes
from fracomp.analysis.network import Network
from fracomp.support.arrays import Array
from fracomp.support.progress import Progress

MOST_ROOTS = 100
"""A system such as the pendulum has infinitely many."""

_MOST_STARTS, _MOST_ROUNDS, _MOST_ITERATIONS = 256, 16, 100
# The search ends when so many rounds in a row have found nothing new.
_QUIET_ROUNDS = 2
# Every other start takes half steps at first, and so keeps to the roots that are near it.
_CAUTIOUS_ITERATIONS = 10
# A right-hand side is 0 if it is this share of its terms.
_ROUNDING = 1e-14
# Where terms cancel within a function, as in exp(x) − 1, a last step this short has to do.
_LAST_STEP, _LOOSELY_ZERO = 1e-11, 1e-8
# A state below this share of its usual size is tried as 0.
_NEGLIGIBLE = 1e-10
# A singular value below the first share of the largest is 0, and one below the second may be.
_NULL, _NEARLY_NULL = 1e-11, 1e-6
# Roots closer than the first share are one. So are those within the second, if f is 0 between.
_SAME, _BLURRED = 1e-7, 1e-4
# A continuum has other roots at this share of the state's size.
_ALONG = 1e-3
# Beyond this many times the usual size, terms lost in rounding could pass for a continuum.
_FAR = 1e4


class Root(NamedTuple):
    point: Array
    isolated: bool
    conserved: Array
    """Each row weighs the unknowns in a sum that no disturbance changes."""


class RightSides:
    """The equations of a steady state, with the initial value of each conserved sum.

    Attributes:
        free: By compartment and group, the unknowns: all but the ``stores``, which nothing reads.
        scale: The usual size of each unknown.
        conserved: Each row weighs the unknowns in a sum that never changes.
    """

    def __init__(self, network: Network, time: float) -> None:
        self.network, self.time = network, time
        self.free = np.repeat(~network.stores[:, None], network.width, axis=1)
        sizes = np.abs(network.supplied)
        self._sizes = np.where(sizes > 0, sizes, sizes.max() or 1.0)
        self.scale = self._sizes[self.free]
        self.conserved = self.invariants(self.free)

    def of(self, network: Network) -> "RightSides":
        """Return these equations for the same network at other values of its parameters."""
        other = copy.copy(self)
        other.network = network
        if len(self.conserved):
            found = other.invariants(self.free)
            other.conserved = found if found.shape == self.conserved.shape else self.conserved
        return other

    def sums(self, x: Array) -> Array:
        sums = np.empty((*x.shape[:-1], *self.free.shape), x.dtype)
        sums[...] = self.network.supplied
        sums[..., self.free] = x
        return sums

    def _changes(self, sums: Array, network: Network | None = None) -> tuple[Array, Array]:
        """Return ``f``, and the size of its gains and losses."""
        with np.errstate(all="ignore"):
            inflow, hazard = (network or self.network).rates(self.time, sums)
            return inflow - hazard * sums, np.abs(inflow) + np.abs(hazard * sums)

    def invariants(self, among: Array, any_past: bool = True) -> Array:
        """Return the weights of the sums of the states ``among`` that never change.

        Without ``any_past``, it is enough that they do not change where the past is as the present.
        """
        network, count = self.network, int(among.sum())
        rng, shape = np.random.default_rng(0), (2, 3 * count + 8, *among.shape)
        decades = rng.uniform(-3, 3, (shape[1], 1, 1)) + rng.uniform(-1, 1, shape)
        now, past = self._sizes * 10**decades
        if any_past:
            network = network.with_past(None, past, past)
        change, size = (part[:, among] for part in self._changes(now, network))
        usable = np.isfinite(size).all(axis=1) & size.any(axis=1)
        change, size = change[usable], size[usable]
        if not len(size):
            return np.eye(count)
        units = np.median(size / size.max(axis=1, keepdims=True), axis=0)
        units[units == 0] = 1.0
        found = _null_rows((change / units / (size / units).max(axis=1, keepdims=True)).T, _NULL)
        weights = echelon(found)[0] / units
        # With unequal operators, right-hand sides that cancel do not keep a sum as it is.
        indices = np.flatnonzero(among)
        return weights[[network.symbol.of(indices[row != 0]).shared for row in weights]]

    def values(self, x: Array) -> tuple[Array, Array]:
        """Return the left sides of the equations at real ``x``, and the sizes of their terms."""
        change, size = (part[..., self.free] for part in self._changes(self.sums(x)))
        start, weights = self.network.supplied[self.free], self.conserved.T
        change = np.concatenate([change, (x - start) @ weights], axis=-1)
        return change, np.concatenate([size, (np.abs(x) + np.abs(start)) @ np.abs(weights)], -1)

    @cached_property
    def keeps_zero(self) -> Array:
        """Whether each unknown stays at 0 once it is there, whatever the others are."""
        states = self.network.typical()[self.free] * (1 - np.eye(self.scale.size))
        return np.asarray(self.values(states)[0].diagonal() == 0)

    def jacobian(self, x: Array) -> Array:
        found = slopes(lambda z: self.values(z)[0], x[..., None, :], np.eye(x.shape[-1]))
        return found.swapaxes(-1, -2)

    def filled(self, sums: Array) -> Array:
        """Return the sums with ±inf in each store that fills, and the others as conserved."""
        if self.free.all():
            return sums
        sums, stores = sums.copy(), ~self.free
        if len(weights := self.invariants(np.ones_like(stores))):
            missing = weights @ (self.network.supplied - sums).ravel()
            sums[stores] += np.linalg.lstsq(weights[:, stores.ravel()], missing)[0]
        change, beside = self._changes(np.array([sums, sums * (1 + _BLURRED)]))[0]
        fills = stores & (np.abs(change) > _BLURRED * np.abs(beside - change))
        return np.where(fills, np.copysign(np.inf, change), sums)


def all_roots(equations: RightSides) -> tuple[list[Root], bool]:
    """Return the roots, those nearest the start first, and whether there were too many to list.

    Of the roots that are not isolated, only the nearest is returned.
    """
    start, scale = equations.network.supplied[equations.free], equations.scale
    if not start.size:
        return [Root(start, True, equations.conserved)], False
    rng, count = np.random.default_rng(0), int(np.clip(3e6 / start.size**3, 8, _MOST_STARTS))
    healthy = start * ~np.repeat(equations.network.cases, equations.free.sum(axis=1))
    starts = np.vstack([healthy, start, 0 * start, _scattered(rng, scale, count, 3)])
    (isolated, on_continuum), quiet = np.empty((2, 0, start.size)), 0

    def nearest_first(points: Array) -> Array:
        return points[np.argsort(np.linalg.norm((points - healthy) / scale, axis=1), kind="stable")]

    with Progress("Equilibria", _MOST_ROUNDS) as progress, np.errstate(all="ignore"):
        for round_ in range(_MOST_ROUNDS):
            roots = _newton(equations, starts)
            roots = roots[np.isfinite(roots).all(axis=1)]
            if not equations.network.may_be_negative:
                roots = roots[(roots >= 0).all(axis=1)]
            roots = _distinct(equations, roots, isolated)
            continues, doubtful = _continues(equations, roots)
            on_continuum = np.vstack([on_continuum, roots[continues & ~doubtful]])
            before = isolated
            isolated = nearest_first(np.vstack([isolated, roots[~continues]]))[: MOST_ROOTS + 1]
            quiet = quiet + 1 if np.array_equal(before, isolated) else 0
            if quiet == _QUIET_ROUNDS:
                break
            starts = _starts_from(rng, np.vstack([isolated, scale]), count)
            progress.update(round_)
    found = [Root(point, True, equations.conserved) for point in isolated[:MOST_ROOTS]]
    for point in nearest_first(on_continuum)[:1]:
        found.append(Root(point, False, _conserved_beside(equations, point)))
    return found, len(isolated) > MOST_ROOTS


def _scattered(rng: np.random.Generator, sizes: Array, count: int, decades: float) -> Array:
    """Return states about some ``sizes``. Many roots are positive, or have states that are 0."""
    shape = count, sizes.shape[-1]
    spread = rng.uniform(0, decades, (count, 1)) * rng.normal(size=shape) / 2
    states = sizes * 10 ** (rng.uniform(-decades, decades, (count, 1)) + spread)
    is_negative, is_zero = rng.random((2, *shape)) < rng.choice([0, 0.5], (2, count, 1))
    return np.where(is_zero, 0.0, np.where(is_negative, -states, states))


def _starts_from(rng: np.random.Generator, known: Array, count: int) -> Array:
    """Return starts that take their sizes from the ``known`` states. The last has no 0 in it."""
    count, unknowns = count // 2, known.shape[1]
    sizes = np.transpose([rng.choice(np.abs(own[own != 0]), count) for own in known.T])
    first, second = rng.choice(known, (2, count))
    between = first + rng.uniform(-1, 2, (count, 1)) * (second - first)
    # One root often differs from another in a few states, which may be of any size.
    anywhere = sizes * 10 ** rng.uniform(-7, 7, sizes.shape) * rng.choice([-1, 1], sizes.shape)
    changed = np.where(rng.random(sizes.shape) < 1.5 / unknowns, anywhere, first)
    return np.vstack([between, changed, *(_scattered(rng, sizes, count, n) for n in (1, 4))])


def _newton(equations: RightSides, starts: Array, planes: Array | None = None) -> Array:
    """Return the root that each start leads to, or nan.

    With ``planes``, each start moves only within the span of the columns of its own matrix.
    """
    found, x, rows = np.full(starts.shape, np.nan), starts, np.arange(len(starts))
    for iteration in range(_MOST_ITERATIONS):
        (miss, size), jacobian = equations.values(x), equations.jacobian(x)
        usable = np.isfinite(jacobian).all(axis=(1, 2)) & np.isfinite(miss).all(axis=1)
        x, rows, miss, size, jacobian = (part[usable] for part in (x, rows, miss, size, jacobian))
        if not rows.size:
            break
        rounded = np.where(np.abs(x) < _NEGLIGIBLE * equations.scale, 0.0, x)
        if planes is None:
            # A species' equation has the root 0. Some starts divide that out, to reach the others.
            divides = (rows[:, None] % 4 >= 2) & (rounded != 0) & equations.keeps_zero
            shifts = np.where(divides, miss[:, : x.shape[1]] / x, 0.0)
            step = _step(jacobian - shifts[:, None] * np.eye(*jacobian.shape[1:]), miss)
        else:
            step = _times(planes[rows], _step(jacobian @ planes[rows], miss))
        is_root = _is_root(equations, rounded, jacobian)
        is_last = (np.abs(step) <= _LAST_STEP * np.abs(x)).all(axis=1)
        size = size + _times(np.abs(jacobian), np.abs(x))
        stalls = is_last & (np.abs(miss) <= _LOOSELY_ZERO * size).all(axis=1)
        found[rows[stalls]], found[rows[is_root]] = (x + step)[stalls], rounded[is_root]
        if iteration < _CAUTIOUS_ITERATIONS:
            step[rows % 2 == 1] /= 2
        going = ~(is_root | is_last)
        x, rows = (x + step)[going], rows[going]
    return found


def _step(jacobian: Array, miss: Array) -> Array:
    matrix, by_row, by_column = _balanced(jacobian)
    return -_times(np.linalg.pinv(matrix, _NULL), miss / by_row) / by_column


def _times(matrices: Array, vectors: Array) -> Array:
    return (matrices @ vectors[..., None])[..., 0]


def _is_root(equations: RightSides, x: Array, jacobian: Array) -> Array:
    miss, size = equations.values(x)
    size = size + _times(np.abs(jacobian), np.abs(x))
    return np.asarray((np.isfinite(size) & (np.abs(miss) <= _ROUNDING * size)).all(axis=-1))


def _balanced(matrix: Array) -> tuple[Array, Array, Array]:
    """Return a matrix free of units, and what its rows and columns were divided by."""
    by_row, by_column = np.ones(matrix.shape[:-1]), np.ones_like(matrix[..., 0, :])
    for _ in range(6):
        rows, columns = (np.sqrt(np.abs(matrix).max(axis=axis)) for axis in (-1, -2))
        rows[rows == 0], columns[columns == 0] = 1.0, 1.0
        matrix = matrix / rows[..., None] / columns[..., None, :]
        by_row, by_column = by_row * rows, by_column * columns
    return matrix, by_row, by_column


def _distinct(equations: RightSides, roots: Array, known: Array) -> Array:
    """Return each of the ``roots`` once, if it is not ``known``."""
    found = list(known)
    for index in range(len(known) + len(roots)):
        if index == len(found):
            if not len(roots):
                break
            found.append(roots[0])
        one = found[index]
        gaps = np.abs(roots - one) / (np.abs(one) + _BLURRED * equations.scale)
        same, close = (gaps < _SAME).all(axis=1), (gaps < _BLURRED).all(axis=1)
        if (close := close & ~same).any():  # A multiple root is known to only some of the digits.
            middle = (roots[close] + one) / 2
            same[close] = _is_root(equations, middle, equations.jacobian(middle))
        roots = roots[~same]
    return np.array(found[len(known) :]).reshape(-1, known.shape[1])


def _continues(equations: RightSides, roots: Array) -> tuple[Array, Array]:
    """Return which roots have others beside them, and which may be roots only by rounding."""
    continues, doubtful = np.zeros((2, len(roots)), dtype=bool)
    if not len(roots):
        return continues, doubtful
    jacobians = np.nan_to_num(equations.jacobian(roots))
    sizes = np.abs(roots) + equations.scale
    # A row may be all rounding at the root, so its size is also taken some way off.
    both = np.array([jacobians, np.nan_to_num(equations.jacobian(roots + _ALONG * sizes))])
    both *= sizes[:, None]
    largest = np.abs(both).max(axis=(0, 3))[..., None]
    _, values, directions = np.linalg.svd(both[0] / np.where(largest > 0, largest, 1.0))
    rows, which = np.nonzero(values <= _NEARLY_NULL)
    others = np.arange(roots.shape[1]) != which[:, None]
    planes = sizes[rows, :, None] * directions[rows].swapaxes(1, 2) * others[:, None]
    for step in (_ALONG, -_ALONG):
        beside = roots[rows] + step * directions[rows, which] * sizes[rows]
        misses = (_newton(equations, beside, planes) - beside) / sizes[rows]
        continues[rows[np.linalg.norm(misses, axis=1) < _ALONG / 2]] = True
    doubtful = (np.abs(roots) > _FAR * equations.scale.max()).any(axis=1)
    if equations.network.saturates:  # Far out, exp(−x) and 1 − tanh(x) round to 0.
        doubtful |= np.abs(jacobians).max(axis=2).min(axis=1) == 0
    return continues, doubtful


def _conserved_beside(equations: RightSides, point: Array) -> Array:
    """Return the weights that stay as they are in a small disturbance of a continuum."""
    network, size = equations.network, point.size
    if network.delays or not network.symbol.shared:
        return equations.conserved
    matrix, by_row, _ = _balanced(equations.jacobian(point)[:size])
    return _null_rows(matrix, _NULL) / by_row


def _null_rows(matrix: Array, share: float) -> Array:
    """Return rows ``w`` with ``w @ matrix = 0``, as far as a ``share`` of the matrix can tell."""
    vectors, values, _ = np.linalg.svd(matrix)
    return vectors.T[np.count_nonzero(values > share * values.max(initial=1.0)) :]
