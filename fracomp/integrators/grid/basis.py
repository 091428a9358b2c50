"""The polynomials of the grid, and the integrals of their products.

Within a step, a flow is a polynomial that is held at three Gauss nodes. A memory takes four
numbers from each step: those three, and the people who arrive at once at its start. It gives four
back: three for the sum that it weighs, and the jump of that sum at the start. Long ago, one
Legendre series stands for the steps of a whole cell.
"""

import functools
from collections.abc import Callable

import numpy as np
from numpy.polynomial import legendre

from fracomp.support.arrays import Array

NODES = 3
PORTS = NODES + 1
TERMS = 12
"""Of the Legendre series in a cell."""
CELL = 8
"""The steps in the shortest cell. Each further level doubles it."""
SAMPLES = 8
"""The points in each step of age at which a weight is sampled."""

Basis = Callable[[Array], Array]
"""Polynomials on [0, 1], along a new last axis."""


@functools.cache
def gauss(count: int) -> tuple[Array, Array]:
    """Gauss–Legendre nodes and weights on [0, 1]."""
    nodes, weights = legendre.leggauss(count)
    return (nodes + 1) / 2, weights / 2


def orthonormal(x: Array, count: int = TERMS) -> Array:
    return legendre.legvander(2 * x - 1, count - 1) * np.sqrt(2 * np.arange(count) + 1)


@functools.cache
def to_series(count: int) -> Array:
    """From values at the Gauss nodes, by row, to the coefficients of ``orthonormal``."""
    nodes, weights = gauss(count)
    return weights[:, None] * orthonormal(nodes, count)


def lagrange(x: Array, count: int = NODES) -> Array:
    return orthonormal(x, count) @ to_series(count).T


def integrals(x: Array) -> Array:
    """The integrals from 0 to ``x`` of the Lagrange polynomials."""
    nodes, weights = gauss(NODES)
    return x[:, None] * (weights @ lagrange(x[:, None] * nodes))


POINTS, WEIGHTS = gauss(NODES)
AT_START, AT_END = lagrange(np.array([0.0, 1.0]))
POWERS = np.linalg.inv(np.vander(POINTS, increasing=True))
"""From values at the nodes to the coefficients of 1, x and x²."""


_INTEGRATE = integrals(POINTS)


def projected(x: Array, derivative: bool = False) -> Array:
    """The projection of a unit mass at each ``x``, by node; or its ``derivative`` by ``x``."""
    x = x[..., None]
    if derivative:
        return (POWERS[1] + 2 * x * POWERS[2]) / WEIGHTS
    return (POWERS[0] + x * (POWERS[1] + x * POWERS[2])) / WEIGHTS


def fixed_matrices(h: float) -> Array:
    """From the nodes: the integrals up to each, the value at the start, and the whole integral."""
    return np.array([h * _INTEGRATE, [AT_START] * NODES, [h * WEIGHTS] * NODES])


def _tests(slope: bool) -> tuple[Basis, Array]:
    """What a memory returns of a sum ``Y``: ``∫ test Y``, plus a multiple of ``Y`` at the end.

    That is the projection of ``Y`` on the polynomials. With ``slope`` it is the projection of
    ``Y'``, by parts, but for the term in ``Y`` at the start, which the step knows.
    """
    if not slope:
        return projected, np.zeros(NODES)
    return lambda x: -projected(x, derivative=True), AT_END / WEIGHTS


def _overlaps(test: Basis, trial: Basis, y: Array) -> Array:
    """``∫ test(x) trial(x − u) dx`` within a step, for ``u = y`` and for ``u = y − 1``."""
    nodes, weights = gauss(TERMS)
    found = []
    for u, low, width in ((y, y, 1 - y), (y - 1, 0 * y, y)):
        x = low[:, None] + width[:, None] * nodes
        weighted = test(x) * (width[:, None] * weights)[..., None]
        found.append(weighted.swapaxes(1, 2) @ trial(x - u[:, None]))
    return np.array(found)


def shift_blocks(share: float) -> Array:
    """The projections of a polynomial that is shifted by this share, on its step and the next."""
    return _overlaps(projected, lagrange, np.array([share]))[:, 0]


def _by_sample(shapes: Callable[[Array], Array], samples: int) -> Array:
    y, weights = gauss(2 * TERMS)
    return np.einsum("y,ys,cyij->csij", weights, lagrange(y, samples), shapes(y))


@functools.cache
def step_shapes(slope: bool) -> Array:
    """What each sample of a weight adds to the block of its own lag, and of the next."""
    test, end = _tests(slope)

    def shapes(y: Array) -> Array:
        found = np.zeros((2, y.size, PORTS, PORTS))
        found[:, :, :NODES, :NODES] = _overlaps(test, lagrange, y)
        found[0, :, :NODES, :NODES] += end[:, None] * lagrange(1 - y)[:, None]
        found[0, :, :NODES, NODES] = test(y)
        return found

    return _by_sample(shapes, SAMPLES)


@functools.cache
def cell_shapes() -> Array:
    """As ``step_shapes``, for the blocks between two cells."""
    return _by_sample(functools.partial(_overlaps, orthonormal, orthonormal), TERMS)


@functools.cache
def halves() -> Array:
    """For either half of a cell, each of the cell's polynomials in terms of the half's own."""
    nodes, _ = gauss(TERMS)
    return np.array([orthonormal((nodes + half) / 2).T @ to_series(TERMS) for half in (0, 1)])


@functools.cache
def transfers(slope: bool) -> Array:
    """From each step into its cell's series, and from that back: by step, term and port."""
    (x, weights), (test, end) = gauss(TERMS), _tests(slope)
    steps = np.arange(CELL)
    series = (orthonormal((steps[:, None] + x) / CELL) * weights[:, None]).swapaxes(1, 2)
    found = np.zeros((2, CELL, TERMS, PORTS))
    found[0, ..., :NODES], found[0, ..., NODES] = series @ lagrange(x), orthonormal(steps / CELL)
    found[1, ..., :NODES] = series @ test(x) + orthonormal((steps + 1) / CELL)[..., None] * end
    return found
