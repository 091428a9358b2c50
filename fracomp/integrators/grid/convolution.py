"""The sums over the past, taken step by step from the blocks of each memory.

A hazard discounts all of a memory's past by one factor a step. The reverse sweep needs the
transpose of these sums, which is the same sums backwards in time with transposed blocks.
"""

import functools
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from fracomp.integrators.grid import basis
from fracomp.integrators.grid.basis import CELL, NODES, PORTS, TERMS
from fracomp.integrators.grid.blocks import Blocks
from fracomp.support.arrays import Array
from fracomp.support.calls import Call
from fracomp.support.jit import called_by_address, inlined, internal, summing

_CHUNK = 8
"""Lags are summed in multiples of this, which fill whole vector instructions."""
_ROUNDING = 1e-14


class Tables(NamedTuple):
    """The blocks of all memories. Groups with one weight share a table."""

    table: Array
    """By memory and group, or -1 for none."""
    depth: Array
    """By table, the number of its levels."""
    levels: Array
    """By table and level: where its blocks start, their number, and the least lag served."""
    blocks: Array
    """End to end. Each level's are by result, by falling lag, and by signal."""
    tails: Array
    """By table and lag, a bound on the first level's blocks from there on."""
    present: Array
    """By table, the block of lag 0."""
    transfers: Array
    """By memory, as in ``basis.transfers``."""
    halves: Array
    first: int
    """What step 0 is called. Backwards in time, that keeps the cells where they were."""
    negligible: float
    """The oldest lags are left out once they cannot change a sum by this share of it."""


class PastSignals(NamedTuple):
    """What each memory has been given, by memory and group, divided by ``discount``."""

    signals: Array
    """The steps, and then each level's cells, from ``starts``."""
    starts: Array
    ahead: Array
    """By level, the series of what older cells add to the present one."""
    discount: Array
    largest: Array
    reach: Array
    """The lags that mattered in the last step."""


def tables_of(
    distinct: Sequence[Blocks],
    table: Array,
    slopes: Sequence[bool],
    h: float,
    steps: int,
    transposed: bool = False,
    negligible: float = _ROUNDING,
) -> Tables:
    depth = np.array([len(blocks.nearest) for blocks in distinct], dtype=np.int64)
    levels = np.zeros((len(distinct), depth.max(initial=1), 3), np.int64)
    tails = np.zeros((len(distinct), 1 + max((len(b.by_lag[0]) for b in distinct), default=0)))
    present, flat, start = np.empty((len(distinct), PORTS, PORTS)), [np.empty(0)], 0
    for index, blocks in enumerate(distinct):
        for level, (nearest, own) in enumerate(zip(blocks.nearest, blocks.by_lag, strict=True)):
            flat.append(own[::-1].transpose((2, 0, 1) if transposed else (1, 0, 2)).ravel())
            levels[index, level] = start, len(own), nearest
            start += own.size
        present[index], tails[index, : blocks.tails.size] = blocks.by_lag[0][0], blocks.tails
    transfers, halves = _between_cells(tuple(slopes), h, transposed)
    first = -steps % (CELL << levels.shape[1] >> 2) if transposed else 0
    return Tables(
        table,
        depth,
        levels,
        np.concatenate(flat),
        tails,
        present,
        transfers,
        halves,
        first,
        negligible,
    )


@functools.lru_cache(16)
def _between_cells(slopes: tuple[bool, ...], h: float, transposed: bool) -> tuple[Array, Array]:
    """The ``transfers`` and the ``halves`` of some tables."""
    transfers = np.array([basis.transfers(slope) for slope in slopes])
    transfers = transfers.reshape(-1, 2, CELL, TERMS, PORTS)
    transfers[:, 0, ..., :NODES] *= h
    transfers[np.array(slopes, dtype=bool), 1] /= h
    if transposed:
        return transfers[:, ::-1, ::-1].copy(), basis.halves()[::-1].copy()
    return transfers, basis.halves()


def new_past(tables: Tables, steps: int) -> PastSignals:
    """Room for the signals of so many steps."""
    steps, levels, shape = steps + tables.first, tables.levels.shape[1], tables.table.shape
    starts = [0, PORTS * steps]
    for level in range(levels - 1):
        starts.append(starts[-1] + TERMS * (steps // (CELL << level) + 1))
    signals, ahead = np.empty((*shape, starts[-1])), np.empty((*shape, levels + 1, TERMS))
    reach = np.empty(shape, np.int64)
    return PastSignals(signals, np.array(starts), ahead, np.empty(shape), np.empty(shape), reach)


@inlined
def clear(array: Array) -> None:
    cells = array.flat
    for index in range(array.size):
        cells[index] = 0


@internal
def forget(past: PastSignals) -> None:
    """Empty every memory, as it must be before the first step."""
    clear(past.signals)
    clear(past.ahead)
    for m in range(past.reach.shape[0]):
        for g in range(past.reach.shape[1]):
            past.discount[m, g], past.largest[m, g], past.reach[m, g] = 1.0, 0.0, 0


@summing
def _add_sums(blocks: Array, start: int, stride: int, signals: Array, out: Array) -> None:
    """Add to ``out`` four rows of blocks, each times the same signals."""
    a, b = blocks[start:], blocks[start + stride :]
    c, d = blocks[start + 2 * stride :], blocks[start + 3 * stride :]
    w = x = y = z = 0.0
    for k in range(signals.size):
        w += a[k] * signals[k]
        x += b[k] * signals[k]
        y += c[k] * signals[k]
        z += d[k] * signals[k]
    out[0], out[1], out[2], out[3] = out[0] + w, out[1] + x, out[2] + y, out[3] + z


@inlined
def _add_lags(
    blocks: Array, level: Array, signals: Array, now: int, low: int, high: int, out: Array
) -> None:
    """Add the lags from ``low`` up to but not including ``high``."""
    width, lags = out.size, level[1]
    high = min(high, lags, now + 1)
    if low < high:
        given = signals[(now - high + 1) * width : (now - low + 1) * width]
        for row in range(0, width, 4):
            start = level[0] + (row * lags + lags - high) * width
            _add_sums(blocks, start, lags * width, given, out[row:])


@internal
def recall(
    tables: Tables, past: PastSignals, m: int, g: int, step: int, step_discount: float, out: Array
) -> None:
    """Discount a memory, and put in ``out`` what its past adds to this step."""
    table, now = tables.table[m, g], step + tables.first
    signals, ahead, levels = past.signals[m, g], past.ahead[m, g], tables.levels[table]
    depth = tables.depth[table]
    discount = past.discount[m, g] * step_discount
    if abs(discount) < 1e-100:
        for index in range(signals.size):
            signals[index] *= discount
        for level in range(depth):
            for k in range(TERMS):
                ahead[level, k] *= discount
        past.largest[m, g] *= abs(discount)
        discount = 1.0
    past.discount[m, g] = discount
    for level in range(depth - 1 if now % CELL == 0 else 0, 0, -1):
        size = CELL << (level - 1)
        if now % size == 0:
            cell, series = now // size, ahead[level]
            for k in range(TERMS):
                series[k] = 0.0
                for j in range(TERMS):
                    series[k] += ahead[level + 1, j] * tables.halves[cell % 2, j, k]
            high = cell % 2 + 2 * levels[level + 1, 2] - 1 if level + 1 < depth else cell + 1
            cells = signals[past.starts[level] :]
            _add_lags(tables.blocks, levels[level], cells, cell, levels[level, 2], high, series)
    high = levels[0, 1]
    for port in range(PORTS):
        out[port] = 0.0
    if depth > 1:
        high = min(high, now % CELL + CELL * (levels[1, 2] - 1) + 1)
        for k in range(TERMS):
            for port in range(PORTS):
                out[port] += ahead[1, k] * tables.transfers[m, 1, now % CELL, k, port]
    # A tail is left out only once it cannot change this sum, however small that is.
    tail, largest = tables.tails[table], past.largest[m, g]
    low, reach, high = 1, max(past.reach[m, g], 1 + _CHUNK), min(high, now + 1)
    while True:
        _add_lags(tables.blocks, levels[0], signals, now, low, min(reach, high), out)
        enough = tables.negligible * (abs(out[0]) + abs(out[1]) + abs(out[2]))
        if reach >= high or tail[reach] * largest <= enough:
            break
        low, reach = reach, reach + _CHUNK
    spare = reach - _CHUNK >= high or tail[reach - _CHUNK] * largest <= enough
    past.reach[m, g] = reach - _CHUNK * spare
    for port in range(PORTS):
        out[port] *= discount


@internal
def remember(tables: Tables, past: PastSignals, m: int, g: int, step: int, given: Array) -> None:
    """Add a step's signal to a memory."""
    now, signals, depth = step + tables.first, past.signals[m, g], tables.depth[tables.table[m, g]]
    scale, largest = 1 / past.discount[m, g], past.largest[m, g]
    for port in range(PORTS):
        signals[now * PORTS + port] = value = given[port] * scale
        largest = max(largest, abs(value))
    past.largest[m, g] = largest
    for level in range(1, depth):
        size = CELL << (level - 1)
        series = signals[past.starts[level] + TERMS * (now // size) :]
        if level == 1:
            part, shares = signals[now * PORTS :], tables.transfers[m, 0, now % CELL]
        else:
            half = now // (size // 2)
            part, shares = signals[past.starts[level - 1] + TERMS * half :], tables.halves[half % 2]
        for k in range(TERMS):
            total = 0.0
            for j in range(shares.shape[1]):
                total += shares[k, j] * part[j]
            series[k] += total
        if (now + 1) % size:
            break


def convolving(tables: Tables, signals: Array, discounts: Array, sums: Array) -> Call:
    """Return the step that fills ``sums``, lag 0 included. Arrays are by step, memory and group."""
    past = new_past(tables, len(signals))
    return Call(_convolve, _Convolution(tables, past, signals, discounts, sums))


class _Convolution(NamedTuple):
    tables: Tables
    past: PastSignals
    signals: Array
    discounts: Array
    sums: Array


@called_by_address
def _convolve(own: _Convolution) -> int:
    tables, past = own.tables, own.past
    forget(past)
    for m in range(own.sums.shape[1]):
        for g in range(own.sums.shape[2]):
            table = tables.table[m, g]
            if table < 0:
                continue
            for step in range(own.sums.shape[0]):
                given, result = own.signals[step, m, g], own.sums[step, m, g]
                recall(tables, past, m, g, step, own.discounts[step, m, g], result)
                remember(tables, past, m, g, step, given)
                for i in range(PORTS):
                    for j in range(PORTS):
                        result[i] += tables.present[table, i, j] * given[j]
    return 0
