"""The values of the lags within a step, from the polynomials of the steps before.

A lag's input is kept as one Legendre series for each step. The shifted input is projected on the
present step's polynomials, and not sampled at its nodes, so that a long step cannot pass over the
echo of a brief feature. A step longer than the lag also reads itself, through the ``gain``.
"""

from typing import NamedTuple

import numpy as np
from numpy.polynomial import legendre

from fracomp.integrators.radau.tableau import (
    EIGENVALUES,
    FROM_LANES,
    INTO_LANES,
    LANES,
    NODES,
    STAGES,
    TO_LEGENDRE,
)
from fracomp.integrators.times import SNAP
from fracomp.support.arrays import Array
from fracomp.support.jit import inlined, internal
from fracomp.support.on_demand import on_demand

NUMBER, LINE, INPUT, KNOWN, UNDELAYED, PRESENT, VALUE = range(7)
"""The columns of ``Layout.lags``."""

_POINTS, _WEIGHTS = legendre.leggauss(STAGES)
_POINTS, _WEIGHTS = (_POINTS + 1) / 2, _WEIGHTS / 2
_FROM_MOMENTS = legendre.legvander(2 * NODES - 1, STAGES - 1) * (2 * np.arange(STAGES) + 1)
"""From a function's integrals against the Legendre polynomials to its projection at the nodes."""
_EIGENVECTORS = FROM_LANES / np.where(EIGENVALUES.imag > 0, 2, 1)


class Lagged(NamedTuple):
    """What the lags remember. Arrays are by lag and group, after any axis of pieces."""

    delays: Array
    pieces: Array
    """It holds how many are in use."""
    edges: Array
    series: Array
    gain: Array
    """From the input at the nodes of this step to what it adds to the lag there."""
    transfer: Array
    """The diagonal of ``gain`` in the eigenvectors of the method."""
    size: Array
    """The largest integral of the input over one step, in this run or the one before."""
    has_sizes: int
    """1 if there was a run before."""
    moments: Array
    """Scratch: by term of a piece's series, its integrals against the step's polynomials."""


def new_lagged(lags: int, groups: int, room: int) -> Lagged:
    return Lagged(
        delays=np.zeros((lags, groups)),
        pieces=np.zeros(1, np.int64),
        edges=np.zeros(room + 1),
        series=np.zeros((room, lags, groups, STAGES)),
        gain=np.zeros((lags, groups, STAGES, STAGES)),
        transfer=np.zeros((lags, groups, LANES), np.complex128),
        size=np.zeros((lags, groups)),
        has_sizes=0,
        moments=np.zeros((STAGES, STAGES)),
    )


@inlined
def _legendre(share: float) -> tuple[float, float, float, float, float]:
    """The five polynomials, at this share of an interval."""
    x = 2 * share - 1
    square = x * x
    fourth = (4.375 * square - 3.75) * square + 0.375
    return 1.0, x, 1.5 * square - 0.5, (2.5 * square - 1.5) * x, fourth


@internal
def _overlap(start: float, width: float, low: float, high: float, moments: Array) -> None:
    """Find the ``moments`` of a piece between two shares of the step.

    ``start`` and ``width`` place the shifted piece, in units of the step.
    """
    moments[:] = 0
    for point in range(STAGES):
        share = low + (high - low) * _POINTS[point]
        of_step = _legendre(share)
        of_piece = _legendre(min(max((share - start) / width, 0.0), 1.0))
        for m in range(STAGES):
            for k in range(STAGES):
                moments[m, k] += (high - low) * _WEIGHTS[point] * of_piece[m] * of_step[k]


@internal
def _piece_at(lagged: Lagged, time: float) -> int:
    """The last piece that starts by this time, or else the first."""
    low, high = 0, lagged.pieces[0]
    while high - low > 1:
        middle = (low + high) // 2
        low, high = (middle, high) if lagged.edges[middle] <= time else (low, middle)
    return low


@on_demand("lags")
def respond(lags: Array, lagged: Lagged, registers: Array, time: float, step: float) -> None:
    """Fill in what the past gives each lag, and the gain. A ``step`` of 0 is the present alone."""
    groups, edges = lagged.delays.shape[1], lagged.edges
    for lag in range(len(lags)):
        known = registers[lags[lag, KNOWN]]
        known[:] = 0
        for g in range(groups):
            delay = lagged.delays[lag, g]
            since = time - delay
            _set_gain(lagged, lag, g, 0.0 if not delay else delay / step if delay < step else 1.0)
            if step:
                _add_projection(lagged, lag, g, since, step, known)
            elif delay:
                piece = _piece_at(lagged, since + SNAP * time)
                terms = _legendre(max(since - edges[piece], 0) / (edges[piece + 1] - edges[piece]))
                for m in range(STAGES):
                    for i in range(STAGES):
                        known[i * groups + g] += lagged.series[piece, lag, g, m] * terms[m]


@internal
def _add_projection(
    lagged: Lagged, lag: int, g: int, since: float, step: float, known: Array
) -> None:
    """Add the projection of the pieces that lie within one ``step`` from the time ``since``."""
    groups, edges, moments = lagged.delays.shape[1], lagged.edges, lagged.moments
    for piece in range(_piece_at(lagged, since), lagged.pieces[0]):
        start, stop = (edges[piece] - since) / step, (edges[piece + 1] - since) / step
        if start >= 1:
            return
        if stop <= max(start, 0.0):
            continue
        _overlap(start, stop - start, max(start, 0.0), min(stop, 1.0), moments)
        for k in range(STAGES):
            moment = 0.0
            for m in range(STAGES):
                moment += lagged.series[piece, lag, g, m] * moments[m, k]
            for i in range(STAGES):
                known[i * groups + g] += _FROM_MOMENTS[i, k] * moment


@internal
def _set_gain(lagged: Lagged, lag: int, g: int, shift: float) -> None:
    """For a lag of this share of the step."""
    gain, transfer = lagged.gain[lag, g], lagged.transfer[lag, g]
    gain[:] = 0
    transfer[:] = 0
    if shift >= 1:
        return
    _overlap(shift, 1.0, shift, 1.0, lagged.moments)
    for j in range(STAGES):
        for k in range(STAGES):
            moment = 0.0
            for m in range(STAGES):
                moment += TO_LEGENDRE[m, j] * lagged.moments[m, k]
            for i in range(STAGES):
                gain[i, j] += _FROM_MOMENTS[i, k] * moment
        for i in range(STAGES):
            for lane in range(LANES):
                transfer[lane] += INTO_LANES[lane, i] * gain[i, j] * _EIGENVECTORS[j, lane]


@internal
def read_present(lags: Array, lagged: Lagged, registers: Array, lag: int) -> None:
    """Fill in what the step itself adds to a lag, once its input has been computed."""
    groups = lagged.delays.shape[1]
    given, present = registers[lags[lag, INPUT]], registers[lags[lag, PRESENT]]
    for g in range(groups):
        for i in range(STAGES):
            total = 0.0
            for j in range(STAGES):
                total += lagged.gain[lag, g, i, j] * given[j * groups + g]
            present[i * groups + g] = total


@on_demand("lags")
def input_error(lags: Array, lagged: Lagged, registers: Array, step: float) -> float:
    """The largest error of an input's integral over the step, as a share of its ``size``.

    Nothing else shows it, where an input is read by its lag alone.
    """
    groups, largest = lagged.delays.shape[1], 0.0
    for lag in range(len(lags)):
        given = registers[lags[lag, INPUT]]
        for g in range(groups):
            top = highest = 0.0
            for j in range(STAGES):
                top += TO_LEGENDRE[STAGES - 1, j] * given[j * groups + g] / (4 * STAGES - 2)
                highest = max(highest, abs(given[j * groups + g]))
            if highest:
                largest = max(largest, abs(top) / max(highest, lagged.size[lag, g] / step))
    return largest


@on_demand("lags")
def commit(lags: Array, lagged: Lagged, registers: Array, end: float) -> None:
    """Keep the inputs of an accepted step, which ends at this time."""
    piece, groups = lagged.pieces[0], lagged.delays.shape[1]
    for lag in range(len(lags)):
        given = registers[lags[lag, INPUT]]
        for g in range(groups):
            for m in range(STAGES):
                total = 0.0
                for j in range(STAGES):
                    total += TO_LEGENDRE[m, j] * given[j * groups + g]
                lagged.series[piece, lag, g, m] = total
            whole = abs(lagged.series[piece, lag, g, 0]) * (end - lagged.edges[piece])
            lagged.size[lag, g] = max(lagged.size[lag, g], whole)
    lagged.edges[piece + 1], lagged.pieces[0] = end, piece + 1
