"""Discounted integrals of a non-negative function of age, over cells or over all ages.

Finite cells are taken by adaptive Gauss–Lobatto quadrature, many at once. A singularity at 0 and a
tail that runs to infinity are taken in log age, and extrapolated.
"""

import functools
import math
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from typing import Any

import numpy as np
from numpy.polynomial import legendre

from fracomp.support.arrays import Array
from fracomp.support.errors import ModelError, warn

# Takes points, one row for each panel, and the index of the integral that each row belongs to.
Integrand = Callable[[Array, Array], Array]

_TOLERANCE = 1e-12
_MOST_PANELS = 2**16


@functools.cache
def _rule(count: int) -> tuple[Array, Array, Array]:
    """Nodes and weights on [0, 1], and the map to the two highest Legendre coefficients.

    The rule includes its ends: an open one is blind to a jump outside its outermost nodes.
    """
    highest = legendre.Legendre.basis(count - 1)
    slope = highest.deriv()
    inner = np.sort(slope.roots().real)
    inner -= slope(inner) / slope.deriv()(inner)
    nodes = np.concatenate([[-1.0], inner, [1.0]])
    weights = 1 / highest(nodes) ** 2
    coefficients = np.linalg.inv(legendre.legvander(nodes, count - 1))
    return (nodes + 1) / 2, weights / weights.sum(), coefficients[-2:]


def _apply(
    integrand: Integrand, low: Array, high: Array, owner: Array, count: int
) -> tuple[Array, Array, Array]:
    """Each panel's integral, the integral of its modulus, and a bound on its error."""
    nodes, weights, highest = _rule(count)
    width = high - low
    points = low[:, None] + width[:, None] * nodes
    # A jump exactly at an end then belongs to neither neighbour.
    points[:, 0], points[:, -1] = np.nextafter(low, high), np.nextafter(high, low)
    values = integrand(points, owner)
    # einsum, because BLAS would start threads for these thin products.
    roughness = sum(np.abs(np.einsum("ij,j->i", values, row)) for row in highest)
    return (
        width * np.einsum("ij,j->i", values, weights),
        width * np.einsum("ij,j->i", np.abs(values), weights),
        width * roughness,
    )


def _sum_by(owner: Array, values: Array, count: int) -> Array:
    real = np.bincount(owner, values.real, count)
    return real + 1j * np.bincount(owner, values.imag, count) if values.dtype.kind == "c" else real


def _lobatto(
    integrand: Integrand, low: Array, high: Array, owner: Array, count: int, floor: float = 0.0
) -> Array:
    """Sum the integrals over the panels ``[low, high]`` into ``count`` totals, by ``owner``.

    A panel is halved until its error is a negligible share of its total's modulus plus ``floor``.
    A total that overflows is inf.
    """
    total: Array = np.zeros(count)
    settled = np.full(count, floor)
    parent_error = None
    # Very many panels are nearly always short ones, which a cheap rule settles.
    nodes = 7 if low.size > 2000 else 17
    while low.size:
        value, size, error = _apply(integrand, low, high, owner, nodes)
        infinite = ~np.isfinite(size)
        value[infinite], error[infinite] = 0.0, 0.0
        size[infinite] = np.inf
        certain = settled + np.bincount(owner, np.maximum(size - 10 * error, 0), count)
        scale = np.maximum(certain[owner], size)
        done = (error <= _TOLERANCE * scale + 1e-305) | (high - low <= 4 * np.spacing(high))
        if parent_error is not None:
            # Halving confines a jump to one half, and shrinks a smooth error. If it does neither,
            # the error is the integrand's own rounding, which no halving removes.
            left, right = error.reshape(2, -1)
            done |= np.tile(np.minimum(left, right) > parent_error / 20, 2) & (error < 1e-7 * size)
        if np.count_nonzero(~done) > _MOST_PANELS // 2:
            if error[~done].sum() > 1e-6 * max(floor, size.sum(), settled.sum()):
                raise ModelError(
                    "A function of age is too rough to integrate to six digits.",
                    "Smooth it, or give the ages at which it jumps in breaks().",
                )
            done[:] = True
        total = total + _sum_by(owner[done], value[done], count)
        settled += np.bincount(owner[done], size[done], count)
        low, high, owner = low[~done], high[~done], owner[~done]
        if nodes == 17:
            middle = low + (high - low) / 2
            low, high = np.concatenate([low, middle]), np.concatenate([middle, high])
            owner, parent_error = np.tile(owner, 2), error[~done]
        nodes = 17
    return np.where(np.isinf(settled), np.inf, total)


Function = Callable[[Array], Array]

_OCTAVES = 64


def extrapolate(sums: list[complex]) -> tuple[complex, float]:
    """The limit of partial sums of a few geometric series, and its doubt: Wynn's ε-algorithm."""
    column = np.array(sums[-11:])
    before = np.zeros(column.size + 1)
    best, doubt = column[-1], abs(column[-1] - column[-2])
    while column.size >= 4:
        for _ in range(2):
            before, column = column, before[1:-1] + 1 / np.diff(column)
        if (change := abs(column[-1] - column[-2])) < doubt:
            best, doubt = column[-1], change
    return best, doubt


def _to_the_end(function: Function, start: float, direction: int) -> complex:
    """The integral between ``start`` and 0 (``direction`` −1) or infinity (+1); inf if it diverges.

    It is taken in log age, in blocks of 64 octaves. Powers of age make the blocks a sum of
    geometric series, whose rest is extrapolated: with a^(−0.99), a thousandth of the integral lies
    below the smallest float.
    """
    cuts = np.linspace(0.0, _OCTAVES, 129 if direction > 0 else 17)
    last_panel = (np.arange(cuts.size - 1) == cuts.size - 2).astype(int)

    def in_log_age(octaves: Array, _: Array) -> Array:
        ages = start * np.exp2(direction * octaves)
        return function(ages) * ages * np.log(2)

    sums: list[complex] = [0.0]
    best, doubt, shrinking, previous = sums[0], 0.0, True, np.inf
    while direction * np.log2(start) < 960 - _OCTAVES or len(sums) == 1:
        bulk, end = _lobatto(in_log_age, cuts[:-1], cuts[1:], last_panel, 2, abs(sums[-1]))
        sums.append(sums[-1] + bulk + end)
        if not np.isfinite(sums[-1]):
            return np.inf
        if abs(end) <= 1e-15 * abs(sums[-1]):
            return sums[-1]
        start *= 2.0 ** (direction * _OCTAVES)
        shrinking, previous = abs(bulk + end) < previous * (1 - 1e-9), abs(bulk + end)
        # Further out, a square in the formula would overflow and pass for the end of the tail.
        if not shrinking and direction * np.log2(start) > 400:
            return np.inf
        best, doubt = extrapolate(sums)
        if shrinking and doubt <= 1e-13 * abs(best):
            return best
    if doubt > 1e-6 * abs(best):
        warn(
            f"An integral over age converges too slowly near {'0' if direction < 0 else 'infinity'}"
            f" to be sure of: it is {abs(best):.6g} to within about {doubt:.1g}."
        )
    return best


def _beyond_underflow(weight: Function, growth: float) -> Function | None:
    """log g, continued past the age where g underflows; None if ∫ exp(growth·a)·g diverges.

    Against a growing exponential, the part of g below 1e-308 can be most of the integral. It is
    continued as c·a^p·exp(−k·a + q/a), fitted just above the underflow. If the fitted k is itself
    still falling there, the tail is heavier than any exponential.
    """

    def plain(ages: Array) -> Array:
        return np.log(np.maximum(np.nan_to_num(weight(ages), posinf=np.inf), 0.0))

    levels = np.log([1e-130, 1e-170, 1e-210, 1e-250, 1e-290])
    grid = 2.0 ** np.arange(-60, 40)
    logs = plain(grid)
    if logs[-1] > levels[-1]:
        return None
    if logs.max() <= levels[0]:
        return plain
    low = np.array([grid[logs > level][-1] for level in levels])
    high = 2 * low
    for _ in range(45):
        middle = (low + high) / 2
        above = plain(middle) > levels
        low, high = np.where(above, middle, low), np.where(above, high, middle)
    logs, edge = plain(low), low[-1]
    if np.abs(logs - levels).max() > 30 or np.diff(low).min() < 1e-6 * edge:
        return plain  # It really ends.
    terms = np.column_stack([np.ones(5), np.log(low / edge), 1 - low / edge, edge / low])
    earlier = np.linalg.solve(terms[:-1], logs[:-1])[2]
    constant, power, decay, bend = np.linalg.solve(terms[1:], logs[1:])
    if decay < max(0.99 * earlier, 1.0, growth * edge * (1 + 1e-9)):
        return None

    def continued(ages: Array) -> Array:
        fitted = constant + power * np.log(ages / edge) + decay * (1 - ages / edge)
        fitted += bend * edge / ages
        return np.where(ages > edge, fitted, plain(np.minimum(ages, edge)))

    return continued


def _beyond_rounding(weight: Function, start: float) -> Function:
    """g, continued as a power of age if it is one that ends only by being rounded to 0.

    A survival written as 1 − F vanishes below 1e-16, which would make every mean finite.
    """
    if not weight(np.array([start]))[0] > 0:
        return weight
    ages = 2.0 ** np.arange(400)
    values = weight(ages)
    sound, left = np.flatnonzero(values > 1e-9), np.flatnonzero(values > 0)
    if not sound.size or sound[-1] < 2 or values[-1] > 0:
        return weight
    edge, last = sound[-1], left[-1]
    power = np.log2(values[edge] / values[edge - 2]) / 2
    power = -1.0 if abs(power + 1) < 1e-5 else power
    expected = values[edge] * 2.0 ** (power * (last - edge))
    if not (1e-17 < values[last] < 1e-13 and expected / 4 < values[last] < expected * 4):
        return weight

    def continued(age: Array) -> Array:
        fitted = values[edge] * (age / ages[edge]) ** power
        return np.where(age > ages[edge], fitted, weight(np.minimum(age, ages[edge])))

    return continued


_calls: ContextVar[list[None] | None] = ContextVar("calls", default=None)
_CHUNK = 2**13
_HEAD, _TAIL = 2.0**-20, 2.0**14
# However wide a cell is, it is cut at these ages, so that a narrow feature meets a node: at every
# octave, and eight times as often over the ages at which models usually have such features.
_CUTS = np.union1d(2.0 ** np.arange(-1000, 1000), 2.0 ** np.arange(-8, 14, 1 / 8))


class _Discounted:
    """exp(−discount·(age − origin))·g(age), without 0·inf."""

    def __init__(self, weight: Function, discount: complex, log: Function | None = None) -> None:
        self.weight, self.discount, self.log = weight, discount, log

    def __call__(self, ages: Array, origin: Any) -> Array:
        if self.discount == 0:
            return self._values(ages.ravel()).reshape(ages.shape)
        exponent = -self.discount * (ages - origin)
        if self.discount.real < 0:
            flat = ages.ravel()
            logs = self.log(flat) if self.log else np.log(np.maximum(self._values(flat), 0.0))
            return np.exp(exponent + logs.reshape(ages.shape))
        result = np.exp(exponent)
        counted = exponent.real > -740
        result[counted] *= self._values(ages[counted])
        return result

    def _values(self, ages: Array) -> Array:
        values = self.weight(ages) if ages.size else ages
        undefined = np.isnan(values)
        if not undefined.any():
            return values
        # Far out, a formula such as age**20 * exp(-age) becomes inf * 0.
        if (age := ages[undefined].min()) < 1e6:
            raise ModelError(
                f"A function of age is NaN at age {age:.6g}.", "It must be defined at every age."
            )
        return np.where(undefined, 0.0, values)


def _finite_cells(integrand: _Discounted, edges: Array, origins: Array, breaks: Array) -> Array:
    lowest = edges[0] if edges[0] > 0 else _HEAD
    cuts = _CUTS[slice(*np.searchsorted(_CUTS, [lowest, edges[-1]]))]
    jumps = breaks[slice(*np.searchsorted(breaks, edges[[0, -1]]))]
    points = np.unique(np.concatenate([edges, cuts, jumps]))
    owner = np.searchsorted(edges, points[:-1], side="right") - 1
    head = int(points[0] == 0 and points.size > 1)
    result = _lobatto(
        lambda ages, cell: integrand(ages, origins[cell, None]),
        points[head:-1],
        points[head + 1 :],
        owner[head:],
        edges.size - 1,
    ).astype(type(integrand.discount))
    if head:
        result[owner[0]] += _to_the_end(lambda age: integrand(age, 0.0), points[1], -1)
    return result


def _cells(integrand: _Discounted, edges: Array, origins: Array, breaks: Array) -> Array:
    result = np.zeros(edges.size - 1, dtype=type(integrand.discount))
    for first in range(0, result.size, _CHUNK):
        chunk = slice(first, first + _CHUNK + 1)
        result[first : first + _CHUNK] = _finite_cells(
            integrand, edges[chunk], origins[chunk], breaks
        )
    return result


def _oscillating(integrand: _Discounted, start: float, breaks: Array) -> complex | None:
    """The integral to infinity, if its oscillation lasts too long to be followed to the end.

    Over half periods a smooth tail is an alternating series, which repeated averaging of the
    partial sums (Euler's method) takes to its limit.
    """
    half = math.pi / abs(integrand.discount.imag)
    probes = half * 2.0 ** np.arange(-40, 14)
    sizes = np.abs(integrand(start + probes, start)) * np.minimum(probes, half)
    if sizes[-1] <= 1e-15 * sizes.max():
        return None
    smooth_from = (breaks[-1] - start) / half if breaks.size else 0.0
    edges = start + half * np.arange(int(min(max(smooth_from, 0), 2**20)) + 2**13)
    sums = np.cumsum(_cells(integrand, edges, np.full(edges.size, start), breaks))[-12:]
    while sums.size > 1:
        sums = (sums[1:] + sums[:-1]) / 2
    return complex(sums[0])


def _last_cell(weight: Function, start: float, discount: complex, breaks: Array) -> complex:
    """The integral from ``start`` to infinity."""
    integrand = _Discounted(weight, discount)
    if discount.real < 0:
        integrand.log = _beyond_underflow(weight, -discount.real)
        if integrand.log is None:
            return np.inf
        if discount.imag and np.isinf(_last_cell(weight, start, discount.real, breaks)):
            return np.inf
    if discount.imag and (summed := _oscillating(integrand, start, breaks)) is not None:
        return summed
    far = max(_TAIL, 2 * start, 2 * breaks[-1] if breaks.size else 0.0)
    if discount == 0:
        integrand.weight = _beyond_rounding(weight, far)
    near = _finite_cells(integrand, np.array([start, far]), np.array([start]), breaks)[0]
    total = near + _to_the_end(lambda age: integrand(age, start), far, 1)
    return total if np.isfinite(total) else np.inf


def checked_edges(edges: Any) -> Array:
    """``edges`` as an array, if they bound cells of age."""
    edges = np.asarray(edges, dtype=float)
    if not (
        edges.ndim == 1
        and edges.size
        and edges[0] >= 0
        and (edges[1:] >= edges[:-1]).all()
        and np.isfinite(edges[:-1]).all()
    ):
        raise ModelError(
            f"Cannot integrate over cells with the edges {edges}.",
            "Give sorted ages from 0 up, of which only the last may be inf.",
        )
    return edges


def integrals(weight: Function, edges: Array, discount: complex, breaks: Array) -> Array:
    """∫ exp(−discount·(a − edges[i]))·g(a) da over each cell, to about 1e-11 relative."""
    kind = complex if np.iscomplexobj(discount) else float
    discount = complex(discount) if discount.imag else float(discount.real)
    if not np.isfinite(discount):
        raise ModelError(f"Cannot discount at the rate {discount}.", "Give a finite number.")
    endless = edges.size > 1 and np.isinf(edges[-1])
    with np.errstate(all="ignore"):
        result = _cells(
            _Discounted(weight, discount), edges[:-1] if endless else edges, edges, breaks
        )
        if endless:
            result = np.append(result, _last_cell(weight, edges[-2], discount, breaks))
    return result.astype(kind, copy=False)


def laplace(weight: Function, s: Array, breaks: Array) -> Array:
    """∫ exp(−s·a)·g(a) da over all ages, for each of a flat array of ``s``."""
    if (calls := _calls.get()) is not None:
        calls.append(None)
        return np.ones_like(s)
    everything = np.array([0.0, np.inf])
    return np.array([integrals(weight, everything, z, breaks)[0] for z in s], dtype=s.dtype)


@contextmanager
def untraced() -> Iterator[None]:
    """Keep the integrals of a check out of the sight of ``is_used_by``."""
    token = _calls.set(None)
    try:
        yield
    finally:
        _calls.reset(token)


def is_used_by(transform: Callable[[Array], Array]) -> bool:
    """Whether a transform comes down to ``laplace``, as even a kernel's own method may."""
    calls: list[None] = []
    token = _calls.set(calls)
    try:
        transform(np.array([1 + 1j]))
    finally:
        _calls.reset(token)
    return bool(calls)
