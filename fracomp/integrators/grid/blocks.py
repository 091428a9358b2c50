"""A weight ``g(age)`` as the blocks of a convolution on the grid.

With Lagrange polynomials ``L`` and Gauss weights ``w``, the block of lag ``l`` is

    W[l, i, j] = (h / w_i) ∫∫ L_i(x) g((l + x − s) h) L_j(s) ds dx

which is linear in samples of ``g``. Where ``g`` is smooth over a cell of many steps, blocks between
whole cells take over, and further back the cells double, as in the fast multipole method. A cell
counts as smooth relative to its own least value, so that a trough keeps its digits.
"""

import functools
import math
from collections.abc import Sequence
from typing import Any, NamedTuple, Protocol

import numpy as np

from fracomp.integrators.alignment import ON_GRID
from fracomp.integrators.grid import basis
from fracomp.integrators.grid.basis import CELL, NODES, SAMPLES, TERMS, gauss, lagrange
from fracomp.support.arrays import Array

_FEW_STEPS = 400
"""Up to here, the plain sum is the faster."""
_PANELS = 20
"""The first step of age is cut into this many, each a quarter of the last, for a singularity."""
_NEGLIGIBLE = 1e-290


class AgeWeight(Protocol):
    """What the grid needs of a ``kernels.Weight``."""

    def values(self, age: Any) -> Array: ...
    def breaks(self) -> Array: ...
    def integrals(self, edges: Any) -> Array: ...


class Instantaneous(NamedTuple):
    """A weight that acts only at age 0: its sum is this multiple of its input."""

    size: float


class Shift(NamedTuple):
    """A weight that acts only at one age: its sum is its input of that long ago."""

    age: float


class Blocks(NamedTuple):
    """By level, of which the first is that of the steps themselves."""

    nearest: tuple[int, ...]
    """The least lag that the level serves."""
    by_lag: tuple[Array, ...]
    """By lag, port or term of the result, and port or term of the signal."""
    tails: Array
    """By lag of the first level, a bound on its blocks from there on."""
    samples: Array
    """Those from which the first level was made."""


def blocks_of(
    weights: Sequence[tuple[float, Any, Blocks | None]],
    slope: bool,
    h: float,
    steps: int,
    accuracy: float | None,
) -> Blocks:
    """The blocks of a sum of multiples of weights, in the levels that suit the first of them.

    With ``slope`` they give the rate of change of the sum, as ``basis`` describes. A weight may
    come with its own blocks, which saves sampling it again. ``accuracy`` is that of the cells, and
    None gives only the first level.
    """
    if isinstance(weights[0][1], Instantaneous):
        size = sum(share * weight.size for share, weight, _ in weights)
        return _trimmed((1,), [size * np.diag([1.0] * NODES + [0.0])[None]], np.empty(0))
    if isinstance(weights[0][1], Shift):
        return _shifted([(share, weight.age / h) for share, weight, _ in weights], steps)
    nearest, lags, samples = _levels(weights[0][1], h, steps, accuracy)
    near = np.zeros((lags[0], SAMPLES + 2))
    for share, weight, known in weights:
        if known is not None and len(known.samples) == lags[0]:
            near += share * known.samples
        else:
            near += share * _near_samples(weight, slope, h, lags[0])
    found = [_lagged(near, _near_shapes(slope, h))]
    for level, count in enumerate(lags[1:]):
        ages = _cell_ages(count) * (CELL << level) * h
        values = weights[0][0] * samples[level][:count]
        for share, weight, _ in weights[1:]:
            values[1:] += share * weight.values(ages[1:])
        values[: nearest[level + 1] - 1] = 0
        found.append(_lagged(values, basis.cell_shapes()))
    return _trimmed(nearest, found, near)


def _shifted(shifts: list[tuple[float, float]], steps: int) -> Blocks:
    """The blocks of a sum of multiples of shifts, each by so many steps."""
    blocks = np.zeros(
        (min(int(max(age for _, age in shifts)) + 3, steps), basis.PORTS, basis.PORTS)
    )
    for share, age in shifts:
        whole = int(age + ON_GRID)
        both = basis.shift_blocks(age - whole if age - whole > ON_GRID else 0.0)
        own = blocks[whole : whole + 2, :NODES, :NODES]
        own += share * both[: len(own)]
    return _trimmed((1,), [blocks], np.empty(0))


def _cell_ages(cells: int) -> Array:
    return np.arange(cells)[:, None] + gauss(TERMS)[0]


def _levels(
    weight: AgeWeight, h: float, steps: int, accuracy: float | None
) -> tuple[tuple[int, ...], list[int], list[Array]]:
    """Each level's least lag and number of lags, and the weight's samples in its cells."""
    nearest, lags = [1], [steps]
    samples: list[Array] = []
    if steps <= _FEW_STEPS or accuracy is None:
        return tuple(nearest), lags, samples
    breaks = weight.breaks()
    last_break = breaks[breaks <= steps * h].max(initial=0.0) / h + ON_GRID
    size = CELL
    while (cells := -(-steps // size)) >= 6:
        values = np.zeros((cells, TERMS))
        values[1:] = weight.values(_cell_ages(cells)[1:] * (size * h))
        top = np.abs(values @ basis.to_series(TERMS)[:, -2:]).max(axis=1)
        rough = np.flatnonzero(~(top <= accuracy * np.abs(values).min(axis=1) + _NEGLIGIBLE))
        first = 2 + max(rough.max(initial=0), int(last_break / size), (nearest[-1] - 1) // 2)
        alive = np.flatnonzero(np.abs(values).max(axis=1) > _NEGLIGIBLE)
        reach = min(cells, 2 + max(alive.max(initial=0), int(last_break / size)))
        parts = 2 if samples else CELL
        lags[-1] = min(lags[-1], parts * reach)
        if first + 2 > reach:
            break
        lags[-1] = min(lags[-1], parts * first)
        nearest.append(int(first))
        lags.append(int(reach))
        samples.append(values)
        size *= 2
    return tuple(nearest), lags, samples


def _lagged(samples: Array, shapes: Array) -> Array:
    own, following = samples @ shapes.reshape(2, samples.shape[1], -1)
    own[1:] += following[:-1]
    return own.reshape(-1, *shapes.shape[2:])


def _trimmed(nearest: tuple[int, ...], by_level: list[Array], samples: Array) -> Blocks:
    """Leave out each level's last lags, if they are all but 0."""
    kept, tails = [], []
    for blocks in by_level:
        sizes = np.abs(blocks).reshape(len(blocks), -1) @ np.ones(blocks[0].size)
        tails.append(sizes[::-1].cumsum()[::-1])
        kept.append(blocks[: max(1, len(blocks) - np.count_nonzero(tails[-1] <= _NEGLIGIBLE))])
    return Blocks(nearest, tuple(kept), tails[0][: len(kept[0])], samples)


_x, _w = gauss(12)
_widths = 0.75 * 0.25 ** np.arange(_PANELS)[:, None]
_GRADED, _GRADED_WEIGHTS = _widths * (1 / 3 + _x), _widths * _w
_FROM_GRADED = (
    lagrange(np.append(_GRADED, 0.0), SAMPLES) * np.append(_GRADED_WEIGHTS, 1.0)[:, None]
) / gauss(SAMPLES)[1]


_END_SLOPES = basis.AT_END / basis.WEIGHTS


@functools.lru_cache(16)
def _near_shapes(slope: bool, h: float) -> Array:
    """What each column of ``_near_samples`` adds to the block of its own lag, and of the next."""
    shapes = np.zeros((2, SAMPLES + 2, basis.PORTS, basis.PORTS))
    shapes[:, :SAMPLES] = basis.step_shapes(slope) * ([h] * NODES + [1.0]) / (h if slope else 1)
    if slope:
        shapes[0, -2, :NODES, NODES], shapes[0, -1, NODES, NODES] = _END_SLOPES / h, 1.0
    return shapes


@functools.lru_cache(2)
def _near_ages(edges: int, h: float, lags: int) -> Array:
    """So many ends of steps, the graded points of the first step, and the other steps' points."""
    later = np.arange(1.0, lags)[:, None] + gauss(SAMPLES)[0]
    return np.concatenate([np.arange(edges), _GRADED.ravel(), later.ravel()]) * h


def _near_samples(weight: AgeWeight, slope: bool, h: float, lags: int) -> Array:
    """By step of age: the samples, and for a slope the last value and the jump at the start."""
    edges = lags + 1 if slope else 0
    values = weight.values(_near_ages(edges, h, lags).copy())
    before, graded = values[:edges].copy(), values[edges : edges + _GRADED.size]
    innermost = _innermost(weight, h, (graded.reshape(_GRADED.shape) @ _w) * _widths[:, 0])
    found = np.zeros((lags, SAMPLES + 2))
    samples = found[:, :SAMPLES]
    samples[0] = graded @ _FROM_GRADED[:-1] + innermost * _FROM_GRADED[-1]
    samples[1:] = values[edges + _GRADED.size :].reshape(-1, SAMPLES)
    jumps = np.zeros(lags + 1)
    if (breaks := weight.breaks()).size:
        breaks = breaks[breaks < (lags + ON_GRID) * h]
        whole = np.rint(breaks / h).astype(int)
        on_grid = (np.abs(breaks / h - whole) <= ON_GRID) & (whole > 0)
        if not on_grid.all():
            _split_at_breaks(weight, h, breaks[~on_grid] / h, innermost, samples)
        if slope and on_grid.any():
            whole, sides = whole[on_grid], breaks[on_grid] * [[1 - 1e-14], [1 + 1e-14]]
            before[whole], after = weight.values(sides)
            jumps[whole] = after - before[whole]
    if slope:
        jumps[0] = before[0]
        found[:, -2], found[:, -1] = before[1:], jumps[:lags]
    return found


def _split_at_breaks(
    weight: AgeWeight, h: float, breaks: Array, innermost: float, samples: Array
) -> None:
    """Give each step with a break inside it the polynomial that has the weight's own moments."""
    steps = np.unique(breaks.astype(int))
    cuts = np.unique(np.concatenate([breaks, steps, steps + 1, _widths[:, 0] / 3]))
    inside = np.isin(cuts[:-1].astype(int), steps) & (cuts[:-1] > 0)
    low, width = cuts[:-1][inside, None], np.diff(cuts)[inside, None]
    owner, ages = low.astype(int), low + width * _x
    parts = (weight.values(ages * h) * width * _w)[..., None] * lagrange(ages - owner, SAMPLES)
    samples[steps] = 0
    samples[0] += innermost * _FROM_GRADED[-1] * (steps[0] == 0)
    np.add.at(samples, owner[:, 0], parts.sum(axis=1) / gauss(SAMPLES)[1])


def _innermost(weight: AgeWeight, h: float, panels: Array) -> float:
    """The integral from age 0 to the last panel, over ``h``. Under a power it is geometric."""
    a, b, c = panels[-3:].tolist()
    if 0 < c < b < a:
        rest, earlier = c * c / (b - c), b * b / (a - b) - c
        if math.isclose(rest, earlier, rel_tol=0, abs_tol=1e-11 * panels.sum()):
            return rest
    if not c > 1e-12 * panels.sum():
        return 0.0
    return float(weight.integrals([0.0, h * 0.25**_PANELS])[0].real) / h
