"""The past of a memory whose discount is a matrix, since its people change group.

A number for each group can be taken out of a sum over the past, but a matrix cannot, as its inverse
soon loses all its digits. So such a memory keeps what its past will add to each *later* step. At
the end of a step, these pending sums move one lag closer, take in the step's own input, and are
multiplied by the step's discount. The derivative by that discount needs them as they were before
the product, so a solve that will be differentiated keeps those.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from fracomp.expressions.machine import dot
from fracomp.integrators.grid.basis import PORTS
from fracomp.integrators.grid.blocks import Blocks
from fracomp.support.arrays import Array
from fracomp.support.jit import compiled_in_place, internal

_NEGLIGIBLE_TAIL = 1e-12
"""The lags that add less than this share of a weight's whole sum are left out."""


class MixedTables(NamedTuple):
    blocks: Array
    """By memory, group, port of the sum, port of the input, and lag."""
    lags: Array
    """By memory, how many later steps an input reaches."""


class MixedPast(NamedTuple):
    """Arrays are by group, port and lag."""

    pending: Array
    """For each memory, what the past adds to this step and to the later ones."""
    unmixed: Array
    """Room for the pending sums before the discount."""
    given: Array
    """By group and port, a step's input."""
    discount: Array
    """By the group that people are in, and the one that they were in."""


def mixed_tables(by_memory: Sequence[Sequence[Blocks]], groups: int) -> MixedTables:
    """From each memory's blocks by group, which must have one level."""
    lags = [max(map(_reach, own), default=1) for own in by_memory]
    blocks = np.zeros((len(lags), groups, PORTS, PORTS, 1 + max(lags, default=0)))
    for slot, own in enumerate(by_memory):
        for group, found in enumerate(own):
            kept = found.by_lag[0][: 1 + lags[slot]]
            blocks[slot, group, ..., : len(kept)] = kept.transpose(1, 2, 0)
    return MixedTables(blocks, np.array(lags, dtype=np.int64))


def _reach(blocks: Blocks) -> int:
    return max(1, int(np.count_nonzero(blocks.tails > _NEGLIGIBLE_TAIL * blocks.tails[0])) - 1)


def new_mixed_past(tables: MixedTables) -> MixedPast:
    slots, groups, _, _, lags = tables.blocks.shape
    return MixedPast(
        pending=np.zeros((slots, groups, PORTS, lags)),
        unmixed=np.zeros((groups, PORTS, lags)),
        given=np.zeros((groups, PORTS)),
        discount=np.zeros((groups, groups)),
    )


@internal
def take_in(blocks: Array, lags: int, given: Array, pending: Array, unmixed: Array) -> None:
    """Fill ``unmixed`` with the pending sums one step on, with this step's input added."""
    for g in range(given.shape[0]):
        w, x, y, z = given[g, 0], given[g, 1], given[g, 2], given[g, 3]
        for port in range(PORTS):
            a, b = blocks[g, port, 0, 1:], blocks[g, port, 1, 1:]
            c, d = blocks[g, port, 2, 1:], blocks[g, port, 3, 1:]
            old, new = pending[g, port, 1:], unmixed[g, port]
            for lag in range(lags):
                new[lag] = old[lag] + a[lag] * w + b[lag] * x + c[lag] * y + d[lag] * z


@internal
def take_in_transposed(
    blocks: Array, lags: int, given: Array, pending: Array, unmixed: Array
) -> None:
    for g in range(given.shape[0]):
        for j in range(PORTS):
            given[g, j] = 0.0
        for port in range(PORTS):
            new, old = unmixed[g, port, :lags], pending[g, port, 1:]
            for j in range(PORTS):
                given[g, j] += dot(new, blocks[g, port, j, 1:])
            for lag in range(lags):
                old[lag] = new[lag]


@internal
def mix(matrix: Array, lags: int, source: Array, target: Array, add: bool) -> None:
    """Multiply the sums in ``source`` by a matrix over the groups, into ``target`` or on to it."""
    for g in range(matrix.shape[0]):
        for port in range(PORTS):
            row = target[g, port]
            if not add:
                for lag in range(lags):
                    row[lag] = 0.0
            for other in range(matrix.shape[1]):
                share, theirs = matrix[g, other], source[other, port]
                if share != 0:
                    for lag in range(lags):
                        row[lag] += share * theirs[lag]


@internal
def outer_sums(lags: int, a: Array, b: Array, out: Array) -> None:
    """For each pair of groups, the sum of ``a`` in the first times ``b`` in the second."""
    for g in range(out.shape[0]):
        for other in range(out.shape[1]):
            out[g, other] = 0.0
            for port in range(PORTS):
                out[g, other] += dot(a[g, port, :lags], b[other, port])


@compiled_in_place
def convolve_mixed(
    blocks: Array, lags: int, inputs: Array, discounts: Array, past: MixedPast, out: Array
) -> None:
    """One memory's whole sums, lag 0 included. The arrays are by step."""
    pending = past.pending[0]
    for step in range(out.shape[0]):
        for g in range(out.shape[1]):
            for port in range(PORTS):
                out[step, g, port] = pending[g, port, 0]
                for j in range(PORTS):
                    out[step, g, port] += blocks[g, port, j, 0] * inputs[step, g, j]
        take_in(blocks, lags, inputs[step], pending, past.unmixed)
        mix(discounts[step], lags, past.unmixed, pending, False)
