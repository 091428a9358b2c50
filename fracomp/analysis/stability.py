"""Linear stability: the roots of the characteristic equation det Δ(z) = 0 that lie furthest right.

Newton's method proposes roots. The argument principle counts those right of a line, so a root is
accepted only when none lies beyond it, and stability never rests on a search that found nothing.
"""

from typing import NamedTuple

import numpy as np

from fracomp.analysis.characteristic import CharacteristicMatrix
from fracomp.support.arrays import Array
from fracomp.support.errors import SolverError
from fracomp.support.progress import Progress

# The most points of one count: where stability rests on it, and where it would only name a root.
_MOST_POINTS, _FEWER_POINTS = 200_000, 10_000
# The heights, in units of the slowest rate, among which the feedback is last found to be strong.
_HEIGHTS = 2.0 ** np.append(np.arange(-2, 30, 0.5), np.arange(30, 400, 6))
# Between two points of a path, the phase must be within this many radians of what its slopes say.
_PHASE_ERROR = 0.3
# A root below this share of the slowest rate is taken as 0.
_LEAST_ROOT = 1e-100


class _RootCount(NamedTuple):
    roots: int
    guesses: Array
    """Starts for Newton's method, the most promising first."""


def leading_root(blocks: list[CharacteristicMatrix], negligible: float = -1.0) -> complex | None:
    """Return the root with the largest real part, and an imaginary part of 0 or more.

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
    """Count the roots with a real part of 0 or more. If asked, also find those ``nearest`` 0."""
    count, near = 0, [np.empty(0)]
    for block in blocks:
        if (known := block.all_roots()) is not None:
            count, near = count + int((known.real >= 0).sum()), [*near, known]
            continue
        with np.errstate(all="ignore"), Progress("Stability", 1) as progress:
            search = _RootSearch(block, progress)
            found = search.at_axis()[1]
            count += found.roots + (search.beside_branch_point() is not None)
            if nearest:
                near.append(search.newton(found.guesses))
    return count, np.concatenate(near)


def critical_order(blocks: list[CharacteristicMatrix]) -> float | None:
    """Return Matignon's bound on the order: 2/π times an eigenvalue's least argument, or 1.

    It is None where a lag acts, as the theorem does not hold there.
    """
    if any(block.has_lags for block in blocks):
        return None
    angles = [angle for block in blocks for angle in np.angle(block.eigenvalues()).tolist()]
    return min([1.0, *(2 * angle / np.pi for angle in angles)])


class _RootSearch:
    """Finds the roots of a block whose eigenvalues do not give them."""

    def __init__(self, block: CharacteristicMatrix, progress: Progress) -> None:
        self.block, self.progress = block, progress
        self.small = 1e-9 * block.slowest
        """A real part below this is 0 as far as a count can tell."""
        self.clear = np.inf
        """The leftmost line known to have no root to its right."""

    def at_axis(self) -> tuple[float, _RootCount]:
        """Return a line beside the imaginary axis, and the roots right of it."""
        block = self.block
        # Just left of the axis, so that a root on it counts; right of it, to pass a branch point.
        line = max(-self.small, block.edge / 2) if block.edge < 0 else self.small
        count = self.count(line) or self.count(line * 1.7)
        if count is None:
            raise SolverError(
                "The roots of the characteristic equation could not be counted, so the stability "
                "of an equilibrium is unknown.",
                "This happens when people circle through fixed delays alone, or when a lag is "
                "very many times as long as the fastest rate's time. Give the delay a spread.",
            )
        return line, count

    def beside_branch_point(self) -> float | None:
        """Return a real root between 0 and the line ``at_axis``, where a z^α may put one."""
        if self.block.edge != 0 or not self.block.ordinary.all():
            return None
        low, high = _LEAST_ROOT * self.block.slowest, self.small

        def is_negative(z: float) -> bool:
            return bool(np.cos(self.block.log(np.array([z], complex))[0].imag) < 0)

        if (below := is_negative(low)) == is_negative(high):
            return None
        while high > (1 + 1e-9) * low:
            middle = np.sqrt(low * high)
            low, high = (middle, high) if is_negative(middle) == below else (low, middle)
        return high

    def leading(self) -> complex | None:
        """Move a line leftward in growing strides, until there is a root to its right."""
        block = self.block
        count: _RootCount | None
        line, count = self.at_axis()
        if not count.roots and (nearer := self.beside_branch_point()) is not None:
            return complex(nearer)
        stride = block.slowest / 4
        while not count.roots:
            self.clear, root = line, self.last_root(count.guesses, block.floor)
            if root is not None and root.real < line:
                return self.rightmost(root.real, self.clear, root, None)
            if line <= block.floor + self.small or line < -64 * block.fastest:
                return None
            if block.has_lags:  # The number of roots to count grows as exp(−line × lag).
                stride = min(stride, 1 / block.delays[-1])
            # Roots crowd towards a neutral line, so that is neared by halves.
            line = max(line - stride, block.floor + self.small, (line + block.neutral) / 2)
            stride *= 4
            if (count := self.count(line, _FEWER_POINTS)) is None:
                return None
        return self.rightmost(line, self.clear, None, count)

    def rightmost(
        self, low: float, high: float, best: complex | None, count: _RootCount | None
    ) -> complex | None:
        """Bisect for the last root, given that one lies between the lines ``low`` and ``high``.

        ``best`` is the last root known so far, and ``count`` is that of the line ``low``.
        """
        for _ in range(200):
            root = None if count is None else self.last_root(count.guesses, low)
            if root is not None:
                best, low = root, root.real
            is_candidate = best is not None and best.real == low
            if best is not None and is_candidate:  # It is the last if none lies just right of it.
                line = low + 1e-6 * abs(low) + 1e-8 * abs(best) + self.small / 100
            elif high - low < 1e-12 * abs(low) and count is not None:
                best = complex(low, abs(count.guesses[0].imag))
                break
            else:
                line = (low + high) / 2 if high < np.inf else 4 * abs(low) + self.block.fastest
            # Once stability is known, the costly points of moving sums would only name the root.
            is_stable = low < 0 and high <= self.small
            hurried = is_stable and self.block.moving
            beyond = self.count(line, _FEWER_POINTS if hurried else _MOST_POINTS)
            if beyond is None:
                if is_stable:
                    return None
                raise SolverError("An equilibrium is unstable, but its leading root was not found.")
            if beyond.roots:
                low, count = line, beyond
            elif is_candidate:
                break
            else:
                high = line
                count = count and _RootCount(count.roots, beyond.guesses)
        if best is not None and abs(best.real) < 1e-3 * self.small:
            return complex(0.0, best.imag if best.imag > 1e-3 * self.small else 0.0)
        return best

    def derivatives(self, z: Array) -> tuple[Array, Array]:
        """Return log det Δ, and its derivative."""
        self.progress.update(0)
        edge = self.block.edge
        step = 1e-6 * np.minimum(np.abs(z - edge), np.abs(z) + self.block.slowest)
        step = 1j * np.where(z.real < edge, np.minimum(step, 1e-2 * z.imag), step)
        here, there = np.split(self.block.log(np.append(z, z + step)), 2)
        # The difference is taken of Δ, not its logarithm, to stay true beside a root.
        return here, np.expm1(there - here) / step

    def count(self, line: float, most: int = _MOST_POINTS) -> _RootCount | None:
        """Count the roots right of a vertical line and off the branch cut. None is a failure.

        The phase of det Δ is followed up the line, until the feedback is too weak for any root.
        """
        block = self.block
        heights = block.slowest * _HEIGHTS
        strong = np.flatnonzero(~block.is_weak(line + 1j * heights))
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
            slopes = np.maximum(np.abs(derivatives[1:]), np.abs(derivatives[:-1]))
            is_steep = np.abs(steps) * slopes > 1
            coarse = np.flatnonzero(is_steep | (np.abs(turns - expected) > _PHASE_ERROR))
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
        """Return the rightmost of the roots right of ``left`` that these guesses lead to."""
        roots = self.newton(guesses)
        return max(roots[roots.real > left].tolist(), key=lambda root: root.real, default=None)

    def newton(self, z: Array) -> Array:
        """Return the roots that these guesses lead to, in the upper half plane."""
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
    """Return three points to each octave."""
    return np.geomspace(low, high, 2 + int(3 * abs(np.log2(high / low))))


def _guesses(z: Array, derivatives: Array) -> Array:
    """Return a Newton step from each point where the path passes a root, the closest first."""
    pull = np.abs(derivatives)
    padded = np.pad(pull, 1)
    peaks = np.flatnonzero((pull >= padded[:-2]) & (pull >= padded[2:]))
    peaks = peaks[np.argsort(-pull[peaks])][:24]
    chosen = np.append(peaks, np.linspace(0, z.size - 1, 8).astype(int))
    return z[chosen] - 1 / derivatives[chosen]
