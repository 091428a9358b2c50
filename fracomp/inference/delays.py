"""A reporting delay, as a memory term.

The people who still wait for their report are a stay, ∫ survival(t − s) dM(s). Those reported are
all the others. Where the mesh's steps are equal, that is the grid's convolution, whose cost is
linear in time. A step of another length, such as a pulse's, and a time between two equal steps,
have no place in its tables. Their terms are integrated one by one, as far back as anyone waits.
"""

from typing import NamedTuple

import numpy as np

from fracomp.autodiff import ADJOINTS, VALUES, Variable
from fracomp.autodiff.recording import fill
from fracomp.autodiff.sparse import SparseMap, consecutive
from fracomp.autodiff.variable import linear
from fracomp.inference.mesh import SAME_TIME, Mesh, positions
from fracomp.integrators.alignment import lie_on
from fracomp.integrators.grid.basis import NODES, PORTS, SAMPLES, WEIGHTS, gauss, projected
from fracomp.integrators.grid.blocks import Blocks, blocks_of
from fracomp.integrators.grid.convolution import convolving, tables_of
from fracomp.kernels import Headcount, Kernel
from fracomp.support.arrays import Array
from fracomp.support.calls import Call
from fracomp.support.errors import LimitError
from fracomp.support.jit import called_by_address

_ACCURACY = 1e-12
"""That of the convolution's cells. A row is a small difference of totals, so it is tight."""
_NOBODY = 1e-17
"""A share of people still waiting that would be lost in rounding."""
_ROUNDING = 1e-13
"""Reports below this share of all who moved are rounding, and nobody has been reported yet."""
_MOST_TERMS = 10_000_000
"""Of those that are integrated one by one. Each takes about a hundred bytes."""


class Delay:
    """From the people at a mesh's nodes to all their reports up to each of the ``targets``."""

    def __init__(self, mesh: Mesh, targets: Array) -> None:
        self.mesh, times = mesh, mesh.times
        self._targets = positions(times, targets)
        self._h, origin = h, _ = _usual_step(times)
        on_grid, places = lie_on(times - origin, h), np.rint((times - origin) / h).astype(int)
        self._steps = max(places[-1], 1)
        is_equal = np.append(False, on_grid[1:] & on_grid[:-1] & (np.diff(places) == 1))
        equal, self._unequal = np.flatnonzero(is_equal), np.flatnonzero(~is_equal)
        self._is_served = on_grid[self._targets] & (places[self._targets] > 0)
        served, ports = np.flatnonzero(self._is_served), np.arange(NODES)
        self._signals = SparseMap(
            (PORTS * (places[equal, None] - 1) + ports).ravel(),
            (NODES * equal[:, None] + ports).ravel(),
            np.tile(1 / (h * WEIGHTS), equal.size),
            (PORTS * self._steps, mesh.nodes.size),
        )
        # The output for a slope integrates, over a step, to the sum itself at the step's end.
        self._waiting = SparseMap(
            served.repeat(NODES),
            (PORTS * (places[self._targets[served], None] - 1) + ports).ravel(),
            np.tile(h * WEIGHTS, served.size),
            (targets.size, PORTS * self._steps),
        )

    def record(self, kernel: Kernel, people: Variable) -> Variable:
        """The people are by node and column, and the reports by target and column."""
        blocks = blocks_of([(1.0, Headcount(kernel), None)], True, self._h, self._steps, _ACCURACY)
        sums = _convolved(blocks, self._h, people.mapped(self._signals))
        moved = people.running_sum()[NODES * (self._targets + 1) - 1]
        waiting = linear(moved.shape, [(self._waiting, sums), (self._others(kernel), people)])
        reported = moved - waiting
        fields = _Reports(reported.value.ravel(), moved.value.ravel())
        people.recorder.add_to_values(Call(_drop_rounding, fields))
        return reported

    def _others(self, kernel: Kernel) -> SparseMap:
        """The unequal steps for the targets that the convolution serves, and all for the rest."""
        times, targets, unequal = self.mesh.times, self._targets, self._unequal
        ages = times[-1] * 0.75 ** np.arange(64)
        reach = ages[kernel.survival(ages) < _NOBODY].min(initial=np.inf)
        oldest = times.searchsorted(times[targets] - reach)
        candidates = np.append(np.arange(times.size), unequal)
        first, last = (
            np.where(self._is_served, times.size + unequal.searchsorted(edge), edge)
            for edge in (oldest, targets + 1)
        )
        if (count := (last - first).sum()) > _MOST_TERMS:
            raise LimitError(
                f"A delay links uneven rows or pulses in {count:,} pairs, and the limit is "
                f"{_MOST_TERMS:,}.",
                "Put the rows and pulses at equal steps, or fit a shorter span.",
            )
        rows = np.arange(targets.size).repeat(last - first)
        steps = candidates[consecutive(first, last - first)]
        shares = waiting_shares(kernel, times, steps, times[targets[rows]])
        columns = NODES * steps[:, None] + np.arange(NODES)
        shape = targets.size, self.mesh.nodes.size
        return SparseMap(rows.repeat(NODES), columns.ravel(), shares.ravel(), shape)


def _usual_step(times: Array) -> tuple[float, float]:
    """The length of step that covers most of the run, and the first time on that lattice."""
    if times.size == 1:
        return 1.0, 0.0
    lengths = np.diff(times)
    kinds = np.unique(np.rint(lengths / (100 * SAME_TIME * times[-1])), return_inverse=True)[1]
    usual = np.flatnonzero(kinds == np.bincount(kinds, lengths).argmax())
    h, start = lengths[usual].mean(), times[usual[0]]
    return float(h), float(start - h * np.ceil(start / h - 1e-9))


def _convolved(blocks: Blocks, h: float, signals: Variable) -> Variable:
    """Record the sums of one memory. Both are by step and port together, and then by column."""
    steps, columns = signals.shape[0] // PORTS, signals.shape[1]
    signals, sums = (
        signals.reshape(steps, PORTS, columns).swapped(),
        signals.new(steps, columns, PORTS),
    )
    shape, undiscounted = (steps, 1, columns, PORTS), np.ones((steps, 1, columns))
    table = np.zeros((1, columns), np.int64)

    def rule(kind: int) -> list[Call]:
        tables = tables_of([blocks], table, [True], h, steps, kind == ADJOINTS)
        if kind != ADJOINTS:
            given, found = (own.value if kind == VALUES else own.change for own in (signals, sums))
            return [convolving(tables, given.reshape(shape), undiscounted, found.reshape(shape))]
        # The transpose is the same sum backwards in time, with transposed blocks.
        tables = tables._replace(present=tables.present.swapaxes(1, 2).copy())
        reversal = SparseMap.by_row(np.arange(steps)[::-1, None], 1.0, steps)
        given, found = np.empty(shape), np.empty(shape)
        return [
            fill(given, 0.0),
            reversal.adding(sums.change, given),
            convolving(tables, given, undiscounted, found),
            reversal.adding(found, signals.change),
        ]

    signals.recorder.add(rule)
    return sums.swapped().reshape(steps * PORTS, columns)


class _Reports(NamedTuple):
    reported: Array
    moved: Array


@called_by_address
def _drop_rounding(own: _Reports) -> int:
    for index in range(own.reported.size):
        if abs(own.reported[index]) < _ROUNDING * abs(own.moved[index]):
            own.reported[index] = 0.0
    return 0


def waiting_shares(kernel: Kernel, times: Array, steps: Array, until: Array | float) -> Array:
    """By step and node, the share of its people who still wait at a time that is not before it.

    That is the survival over the step, projected on the step's polynomials. The quadrature is
    split at the kernel's breaks, and ever more finely towards age 0.
    """
    lengths = np.diff(times, prepend=0.0).clip(SAME_TIME * (times[-1] or 1))
    pairs, which = np.unique(until - times[steps] + 1j * lengths[steps], return_inverse=True)
    lags, lengths = pairs.real, pairs.imag
    graded = lengths.max(initial=0) / 4.0 ** np.arange(1, 13)
    cuts = np.unique(np.concatenate([[0, np.inf], graded, Headcount(kernel).breaks()]))
    first = np.searchsorted(cuts, lags, "right")
    counts = np.maximum(np.searchsorted(cuts, lags + lengths) - first, 0) + 1
    piece, (points, weights) = consecutive(first, counts), gauss(SAMPLES)
    lag, length = np.repeat(lags, counts)[:, None], np.repeat(lengths, counts)[:, None]
    low, high = (((cuts[end, None] - lag) / length).clip(0, 1) for end in (piece - 1, piece))
    back = low + (high - low) * points
    waiting = kernel.survival(lag + length * back) * (high - low) * weights
    by_piece = np.einsum("pq,pqn->pn", waiting, projected(1 - back))
    return np.add.reduceat(by_piece, counts.cumsum() - counts)[which]
