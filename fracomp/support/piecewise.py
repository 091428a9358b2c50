"""Approximating functions by polynomials piece by piece, so that compiled code can read them."""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np
from numpy.polynomial import chebyshev

from fracomp.support.arrays import Array
from fracomp.support.errors import ModelError

TERMS = 12
NARROWEST = 1e-23
"""By default, the first piece is cut no further than this share of the range."""
_MOST_PIECES = 200_000
_POINTS = -np.cos(np.pi * np.arange(TERMS) / (TERMS - 1))
_TO_CHEBYSHEV = np.linalg.inv(chebyshev.chebvander(_POINTS, TERMS - 1))
_TO_POWERS = np.array(
    [np.pad(chebyshev.cheb2poly(row), (0, TERMS - 1 - n)) for n, row in enumerate(np.eye(TERMS))]
).T
# A kink exactly where a piece is cut would pass unseen, so never cut at a round number.
_CUT = 0.4931
_EARLY = np.geomspace(1e-5, 0.02, 256)


class Pieces(NamedTuple):
    edges: Array
    powers: Array
    """By piece, power of the position from -1 to 1 in the piece, and function."""
    jumps: Array
    """The edges at which a jump was declared or found."""
    largest: Array
    """The largest sample, by piece and function."""
    unsigned: Array
    """Whether no sample of a function was negative."""


class Accuracy(NamedTuple):
    tolerance: float
    """Relative to the largest value in the piece, or to ``floor`` times the function's scale."""
    floor: float
    narrow: float
    """A piece narrower than this matters less, in proportion."""
    scale: Array | None = None
    """For each function; by default its largest first sample."""
    narrowest: float = NARROWEST


def approximate(
    function: Callable[[Array], Array],
    end: float,
    breaks: Array,
    accuracy: Accuracy,
    scan: int,
    cuts: Sequence[float] | Array = (),
) -> Pieces:
    """Approximate ``function``, from sorted points to a row of values each, on ``[0, end]``.

    The result is checked at ``scan`` even points, to find features that lie between the samples.
    ``cuts`` are edges that are known to be needed.
    """
    jumps = breaks[(breaks > 0) & (breaks < end)]
    points = (np.arange(scan) + _CUT) * (end / max(scan, 1))
    if scan and accuracy.scale is not None:  # A function of age may have its features early.
        points = np.union1d(points, end * _EARLY)
    if scan and jumps.size:  # A window that no even point falls in must still set the scale.
        beside = np.append(jumps + 1e-7 * (end - jumps), jumps[1:] - _CUT * np.diff(jumps))
        points = np.union1d(points, beside)
    scanned = function(points) if scan else None
    if accuracy.scale is None and scanned is not None:
        accuracy = accuracy._replace(scale=np.abs(scanned).max(axis=0))
    cuts = np.append(cuts, [0.0, end])
    for _ in range(10):
        pieces, allowed, found = _subdivide(function, np.union1d(cuts, jumps), jumps, accuracy)
        missed = points[:0] if scanned is None else _missed(pieces, allowed, points, scanned)
        if not missed.size and not found.size:
            break
        cuts, jumps = np.append(cuts, missed), np.union1d(jumps, found)
    return pieces


def _subdivide(
    function: Callable[[Array], Array], edges: Array, jumps: Array, accuracy: Accuracy
) -> tuple[Pieces, Array, Array]:
    """Return the pieces, the error allowed in each, and any new jumps."""
    tolerance, floor, narrow, scale, narrowest = accuracy
    end = edges[-1]
    low, high = edges[:-1], edges[1:]
    walls = np.concatenate([[0], jumps, [end]])
    before = sibling = None
    done, found, count = [], [], 0
    unsigned: Array = np.array(True)
    while low.size:
        width = high - low
        x = low[:, None] + width[:, None] * (_POINTS + 1) / 2
        # An edge may be a jump or a pole. Sample just inside it.
        inside = np.minimum(2e-14 * high, 0.01 * width)
        x[:, 0] += np.where(low > 0, inside, 1e-7 * narrowest * end) * _among(low, walls)
        x[:, -1] -= inside * _among(high, walls)
        values = function(x.ravel()).reshape(low.size, TERMS, -1)
        coefficients = _TO_CHEBYSHEV @ values
        largest = np.abs(values).max(axis=1)
        unsigned = unsigned & (values >= 0).all(axis=(0, 1))
        scale = largest.max(axis=0) if scale is None else scale
        error = np.abs(coefficients[:, -2:]).max(axis=1)
        allowed = tolerance * np.maximum(largest, floor * scale)
        allowed *= np.clip(narrow / width, 1, 1e4)[:, None]
        if before is not None:
            # If a cut helped neither half, what is left is the function's own rounding.
            noise = (np.minimum(error, error[sibling]) > before / 8) & (error < 1e-9 * scale)
            noise &= (error < 1e-9 * largest) | (error < 1e-14 * scale)
            allowed = np.where(noise, np.maximum(error, allowed), allowed)
        good = (error <= allowed + 1e-300).all(axis=1)
        final = ~good & (width <= np.maximum(4e-15 * high, narrowest * end))
        if final.any():
            found.append(high[final & (low > 1e-13 * end)])
        kept = good | final
        done.append((low[kept], coefficients[kept], largest[kept], (allowed + error)[kept]))
        count += low.size
        if count > _MOST_PIECES + edges.size:
            raise ModelError(
                "A function is too rough to approximate.",
                "Smooth it, give its jumps as a Schedule or breaks(), or use method='l1'.",
            )
        low, high = low[~kept], high[~kept]
        middle = low + _CUT * (high - low)
        low, high = np.stack([low, middle], 1).ravel(), np.stack([middle, high], 1).ravel()
        before, sibling = np.repeat(error[~kept], 2, axis=0), np.arange(low.size) ^ 1
        if low.size and low[0] == 0 and high[0] < 1e-4 * end:
            # A power law at 0 needs a piece for each octave. Make many at once.
            octaves = int(np.clip(np.log2(high[0] / (narrowest * end)) + 1, 1, 16))
            graded = high[0] * 0.5 ** np.arange(octaves, 0, -1)
            low, high = np.concatenate([[0], graded, low[1:]]), np.append(graded, high)
            before = None
    low, coefficients, largest, allowed = map(np.concatenate, zip(*done, strict=True))
    order = np.argsort(low)
    pieces = Pieces(
        np.append(low[order], end),
        _TO_POWERS @ coefficients[order],
        jumps,
        largest[order],
        unsigned,
    )
    new = np.sort(np.concatenate([[], *found]))
    return pieces, allowed[order], new[np.diff(new, append=np.inf) > 1e-13 * end]


def _among(points: Array, walls: Array) -> Array:
    return np.equal(walls[walls.searchsorted(points)], points)


def _missed(pieces: Pieces, allowed: Array, points: Array, values: Array) -> Array:
    """The first of each run of points at which the pieces are wrong."""
    edges = pieces.edges
    counts = np.diff(np.searchsorted(points, edges))
    middle, half = (edges[1:] + edges[:-1]) / 2, np.diff(edges) / 2
    x = ((points - np.repeat(middle, counts)) / np.repeat(half, counts))[:, None]
    result = np.zeros_like(values)
    for power in range(TERMS - 1, -1, -1):
        result *= x
        result += np.repeat(pieces.powers[:, power], counts, axis=0)
    wrong = (np.abs(result - values) > 100 * np.repeat(allowed + 1e-300, counts, axis=0)).any(
        axis=1
    )
    wrong[1:] &= ~wrong[:-1]
    return points[wrong]
