"""Integrals against a flow: of a scale that varies, a reporting delay, or a truncation.

Every integrator gives M(t), the people moved since time 0. A row of reports is ∫ w(s) dM(s), where
w holds the scale at s and the chance that a move at s is reported in that row. Here M is
interpolated by polynomials that never reach across a break, and each step's people are shared
among its Gauss nodes. The result is linear in M, so its derivatives are products of matrices.
"""

from collections.abc import Callable
from typing import Any

import numpy as np
from numpy.polynomial.legendre import leggauss
from numpy.polynomial.polynomial import polyvander

from fracomp.kernels import Headcount, Kernel
from fracomp.support.arrays import Array
from fracomp.support.errors import LimitError

NODES = 3
_DEGREE = 2 * NODES
"""Of the interpolant of M. The nodes integrate its slope exactly, so nobody is lost."""
_MOST_PAIRS = 10_000_000


def _gauss(count: int) -> tuple[Array, Array]:
    points, weights = leggauss(count)
    return (points + 1) / 2, weights / 2


_POINTS, _WEIGHTS = _gauss(NODES)
_FINE_POINTS, _FINE_WEIGHTS = _gauss(8)
_PROJECTION = np.linalg.inv(polyvander(_POINTS, NODES - 1)) / _WEIGHTS
"""From a function's moments over a step to the values, at the nodes, of its nearest polynomial."""


def distinct(times: Array) -> Array:
    """Sorted, from 0. The start of one period and the end of the last may differ by a rounding."""
    every = np.unique(np.append(0.0, times).clip(0))
    return every[np.diff(every, prepend=-1.0) > 1e-12 * every[-1]]


def positions(times: Array, wanted: Array) -> Array:
    """Where each of ``wanted`` stands among the ``distinct`` times."""
    return np.searchsorted(times, wanted.clip(0), "right") - 1


def sparse(columns: Array, values: Any, width: int) -> Any:
    """A matrix with ``values`` in the ``columns`` that are listed for each row."""
    from scipy.sparse import csr_array

    count, each = columns.shape
    entries = np.broadcast_to(values, columns.shape).astype(float).ravel()
    return csr_array((entries, columns.flatten(), each * np.arange(count + 1)), (count, width))


class Mesh:
    """Steps that end at each row, break and pulse, and are split ``halvings`` more times.

    Step ``i`` ends at ``times[i]``. The first has no length, and holds a pulse at time 0.

    Attributes:
        nodes: The times of the nodes, step by step.
        people: The matrix from M at ``times`` to the people at the nodes.
        levels: The matrix from any curve at ``times`` to its values at the nodes.
    """

    def __init__(self, rows: Array, breaks: Array, pulses: Array, halvings: int) -> None:
        end = rows.max()
        breaks, pulses = breaks[breaks < end], pulses[pulses <= end]
        # A pulse gets a step of next to no length to itself.
        edges = distinct(np.concatenate([rows, breaks, pulses, pulses - 1e-9 * end]))
        # A power of two, so that daily rows and the grid integrator share their steps.
        longest = 2 ** np.floor(np.log2(np.clip(1, end / 1000, end / 32) or 1))
        gaps = np.diff(edges)
        brief = gaps < 1e-3 * longest
        counts = np.where(brief, 1, np.ceil(gaps / longest - 1e-9) * 2**halvings).astype(int)
        places = np.append(0, counts.cumsum())
        self.times = times = np.interp(np.arange(places[-1] + 1), places, edges)
        self._lengths = np.diff(times, prepend=0.0)
        nodes = times[:, None] - self._lengths[:, None] * (1 - _POINTS)
        nodes[0] = nodes[min(1, times.size - 1)]
        cuts = [0, places[-1]], positions(times, breaks), places[:-1][brief], places[1:][brief]
        self.people, self.levels = _interpolation(times, nodes, np.unique(np.concatenate(cuts)))
        at = positions(times, pulses)
        nodes[at] = times[at, None]
        self.nodes = nodes.ravel()

    def sums(self, ends: Array, starts: Array | None) -> Any:
        """The matrix that adds up the nodes of each period, or else all since time 0."""
        from scipy.sparse import csr_array

        last = NODES * (positions(self.times, ends) + 1)
        first = 0 * last if starts is None else NODES * (positions(self.times, starts) + 1)
        pointers = np.append(0, np.cumsum(last - first))
        columns = np.arange(pointers[-1]) + np.repeat(last - pointers[1:], last - first)
        return csr_array((np.ones(columns.size), columns, pointers), (ends.size, self.nodes.size))

    def arrived(self, targets: Array) -> Callable[[Kernel], Array]:
        """For any kernel, the share of each node's people whose wait is over by each target."""
        if targets.size * self.times.size > _MOST_PAIRS:
            raise LimitError(
                f"A delay links {targets.size:,} rows to {self.times.size:,} steps, and the limit "
                f"is {_MOST_PAIRS:,} pairs.",
                "Add the rows up by week, or fit a shorter span.",
            )
        unit = 2 ** np.ceil(np.log2(self.times[-1] or 1)) / 2**40
        lags = np.rint((targets[:, None] - self.times) / unit)
        # Equal steps have few distinct pairs of lag and length. The first stands for the future.
        pairs = np.where(lags < 0, -1, lags + 1j * np.rint(self._lengths / unit).clip(1))
        pairs, which = np.unique(np.append(-1, pairs), return_inverse=True)

        def shares(kernel: Kernel) -> Array:
            table = _projected(kernel, unit * pairs.real[1:], unit * pairs.imag[1:])
            return np.vstack([np.zeros(NODES), table]).take(which[1:], 0).reshape(targets.size, -1)

        return shares


def _interpolation(times: Array, nodes: Array, cuts: Array) -> tuple[Any, Any]:
    """Each step takes the nearest times that lie between the same two ``cuts``."""
    steps = np.arange(1, times.size)
    after = np.searchsorted(cuts, steps)
    degrees = np.minimum(cuts[after] - cuts[after - 1], _DEGREE)
    first = np.clip(steps - (degrees + 1) // 2, cuts[after - 1], cuts[after] - degrees)
    columns = np.zeros((times.size, NODES, _DEGREE + 1), int)
    people, levels = np.zeros((2, *columns.shape))
    people[0, :, 0], levels[0, :, 0] = _WEIGHTS, 1
    for degree in np.unique(degrees).tolist():
        own, size = steps[degrees == degree], degree + 1
        stencil = first[degrees == degree, None] + np.arange(size)
        middle, span = nodes[own].mean(axis=1, keepdims=True), np.ptp(times[stencil], 1)[:, None]
        inverse = np.linalg.inv(polyvander((times[stencil] - middle) / span, degree))
        powers = polyvander((nodes[own] - middle) / span, degree)
        slopes = (powers[..., :-1] * np.arange(1, size)) @ inverse[:, 1:]
        shares = _WEIGHTS * (times[own] - times[own - 1])[:, None] / span
        columns[own, :, :size] = stencil[:, None]
        people[own, :, :size], levels[own, :, :size] = slopes * shares[..., None], powers @ inverse
    rows = columns.reshape(-1, _DEGREE + 1)
    return tuple(sparse(rows, own.reshape(rows.shape), times.size) for own in (people, levels))


def _projected(kernel: Kernel, lags: Array, lengths: Array) -> Array:
    """1 − survival over each step that ended ``lags`` ago, as a polynomial's values at the nodes.

    The quadrature is split at the kernel's breaks, and ever more finely towards age 0.
    """
    graded = lengths.max() / 4.0 ** np.arange(1, 13)
    cuts = np.unique(np.concatenate([[0, np.inf], graded, Headcount(kernel).breaks()]))
    first = np.searchsorted(cuts, lags, "right")
    counts = np.maximum(np.searchsorted(cuts, lags + lengths) - first, 0) + 1
    starts = counts.cumsum() - counts
    piece = np.arange(counts.sum()) + np.repeat(first - starts, counts)
    lag, length = np.repeat(lags, counts)[:, None], np.repeat(lengths, counts)[:, None]
    low, high = (((cuts[end, None] - lag) / length).clip(0, 1) for end in (piece - 1, piece))
    back = low + (high - low) * _FINE_POINTS
    over = (1 - kernel.survival(lag + length * back)) * (high - low) * _FINE_WEIGHTS
    moments = np.einsum("pq,pqk->pk", over, polyvander(1 - back, NODES - 1))
    return np.add.reduceat(moments, starts) @ _PROJECTION
