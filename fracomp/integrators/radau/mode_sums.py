"""The compiled sums over exponential modes. ``modes`` chooses their rates and weights.

Each mode has a linear equation, so its collocation step is solved in closed form. The section
"Modes" of docs/numerics.md derives the formulas.
"""

import math
from typing import NamedTuple

from fracomp.assembly.program import AGED, Layout
from fracomp.integrators.radau import hazard_matrices
from fracomp.integrators.radau.nodal import read_register, real_part, times, total
from fracomp.integrators.radau.tableau import (
    DECAY,
    DECAY_PARTS,
    EIGENVALUES,
    FROM_LANES,
    GAIN_PARTS,
    IMAGINARY_LANES,
    LANES,
    NODES,
    REAL_LANES,
    STAGES,
    WEIGHTS,
)
from fracomp.integrators.radau.workspace import Response, Workspace
from fracomp.support.arrays import Array
from fracomp.support.jit import inlined, internal
from fracomp.support.on_demand import on_demand
from fracomp.support.vectors import PADDED, read, spread, sum_of, with_entry, write

_CANCELLATION = 1e-14
"""An equation's value is a difference of sums. It may be off by this share of its largest size."""
_LEAST_ROUNDING = 1e-200
"""That error fades no further than this, as arithmetic near underflow is slow."""


class Bank(NamedTuple):
    """Modes ``y' = -(rate + hazard) y + inflow``, for every channel and group, end to end.

    Each set is filled up to whole blocks of ``PADDED`` with modes that have no weight.
    """

    first: Array
    """Where the modes of channel ``c`` and group ``g`` start, at index ``c × groups + g``."""
    sizes: Array
    """By channel and group, how many modes there are, without the padding."""
    rates: Array
    weights: Array
    """By register of the channel, and mode."""
    amounts: Array
    """The ``y`` of each mode."""
    offset: Array
    """By channel and group, the known forcing at time 0 of an equation in integral form."""
    fading: Array
    """The rate at which that forcing decays."""
    instantaneous: Array
    """The share of the right-hand side that acts at once."""
    resolvent: Array
    """``1/(eigenvalue + step × rate)``, by eigenvalue, real or imaginary part, and mode."""


@internal
def respond(layout: Layout, work: Workspace, response: Response, bank: Bank) -> None:
    """Before an attempt at a step, fill the ``Response`` of each channel that has modes."""
    h, groups = work.stepping[0].step, work.heads.shape[1]
    for c in range(bank.sizes.shape[0]):
        for g in range(groups):
            if not bank.sizes[c, g]:
                continue
            start, stop = bank.first[c * groups + g], bank.first[c * groups + g + 1]
            head, shift = layout.first[c], 0.0
            if layout.kind[c] == AGED:
                shift = max(_guessed_hazard(layout, work, response, c, g), 0.0)
                held = spread(0.0)
                for mode in range(start, stop, PADDED):
                    held += read(bank.weights, (0, mode)) * read(bank.amounts, mode)
                work.held[c, g] = sum_of(held)
            elif bank.sizes[c, g] > 1:
                lost = _CANCELLATION * abs(work.heads[c, g])
                response.rounding[c, g] = max(response.rounding[c, g], lost)
            response.shift[c, g] = shift
            for mode in range(start, stop, PADDED):
                for k in range(LANES):
                    damping = EIGENVALUES[k].real + h * shift + h * read(bank.rates, mode)
                    scale = 1.0 / (damping * damping + EIGENVALUES[k].imag * EIGENVALUES[k].imag)
                    write(bank.resolvent, (k, 0, mode), damping * scale)
                    write(bank.resolvent, (k, 1, mode), -EIGENVALUES[k].imag * scale)
            for row in range(head, layout.first[c + 1]):
                if row == head + 1:  # With modes, the two forms of the head count are the same.
                    _copy_response(response, head, row, g)
                else:
                    _fill_response(work, response, bank, c, g, row, row - head)


@inlined
def _fill_response(
    work: Workspace, response: Response, bank: Bank, c: int, g: int, row: int, own: int
) -> None:
    """Sum the modes for the register ``row``, which is number ``own`` among its channel's."""
    now, h, index = work.stepping[0].time, work.stepping[0].step, c * work.heads.shape[1] + g
    # The known forcing and the instantaneous part come first. The modes add to those.
    free, fading = spread(bank.offset[c, g]), bank.fading[c, g]
    if fading:
        for i in range(STAGES):
            free = with_entry(free, i, free[i] * math.exp(-fading * (now + NODES[i] * h)))
    at_once, transfer, gain = (
        bank.instantaneous[c, g],
        response.transfer[row, g],
        response.gain[row, g],
    )
    for k in range(LANES):
        a = b = y = z = spread(0.0)
        for mode in range(bank.first[index], bank.first[index + 1], PADDED):
            weights, amounts = read(bank.weights, (own, mode)), read(bank.amounts, mode)
            real = weights * read(bank.resolvent, (k, 0, mode))
            imag = weights * read(bank.resolvent, (k, 1, mode))
            a, b, y, z = a + real, b + imag, y + real * amounts, z + imag * amounts
        transfer[k] = complex(h * sum_of(a), h * sum_of(b))
        free += real_part(DECAY_PARTS, k, complex(sum_of(y), sum_of(z)))
    write(response.free, (row, g), free)
    for j in range(STAGES):
        column = with_entry(spread(0.0), j, at_once)
        for k in range(LANES):
            column += real_part(GAIN_PARTS[j], k, transfer[k])
        write(gain, j, column)
    for k in range(LANES):
        transfer[k] += at_once


@inlined
def _copy_response(response: Response, given: int, row: int, g: int) -> None:
    write(response.free, (row, g), read(response.free, (given, g)))
    for j in range(STAGES):
        write(response.gain, (row, g, j), read(response.gain, (given, g, j)))
    for k in range(LANES):
        response.transfer[row, g, k] = response.transfer[given, g, k]


@inlined
def _guessed_hazard(layout: Layout, work: Workspace, response: Response, c: int, g: int) -> float:
    """The mean hazard over the step, by the first guess. Groups that exchange people share one."""
    if hazard_matrices.has_matrix(layout, c):
        return response.shift[c, 0] if g else hazard_matrices.least_hazard(layout, work, c)
    return total(read(WEIGHTS, ()) * read_register(work.registers, layout.hazard[c], g))


@internal
def commit(layout: Layout, work: Workspace, response: Response, bank: Bank) -> None:
    """Move every mode to the end of an accepted step."""
    h, groups = work.stepping[0].step, work.heads.shape[1]
    for c in range(layout.first_stay[-1]):
        has_modes = bank.first[c * groups] < bank.first[(c + 1) * groups]
        if has_modes and hazard_matrices.has_matrix(layout, c):
            _mix_groups(layout, work, response, bank, c)
    for c in range(bank.sizes.shape[0]):
        for g in range(groups):
            if not bank.sizes[c, g]:
                continue
            if bank.fading[c, g]:  # The terms that cancel fade, and so does their rounding.
                faded = response.rounding[c, g] * math.exp(-bank.fading[c, g] * h)
                response.rounding[c, g] = max(faded, _LEAST_ROUNDING)
            source, discount = read(response.source, (c, g)), response.discount[c, g]
            real, imag = h * times(REAL_LANES, source), h * times(IMAGINARY_LANES, source)
            for mode in range(bank.first[c * groups + g], bank.first[c * groups + g + 1], PADDED):
                amounts, moved = read(bank.amounts, mode), spread(0.0)
                # Each lane's part of the new amount is Re(resolvent × (kept × amount + added)).
                for k in range(LANES):
                    kept = DECAY[STAGES - 1, k]
                    added = complex(real[k], imag[k]) * FROM_LANES[STAGES - 1, k]
                    moved += read(bank.resolvent, (k, 0, mode)) * (kept.real * amounts + added.real)
                    moved -= read(bank.resolvent, (k, 1, mode)) * (kept.imag * amounts + added.imag)
                write(bank.amounts, mode, discount * moved)


@on_demand("moves between groups")
def _mix_groups(layout: Layout, work: Workspace, response: Response, bank: Bank, c: int) -> None:
    """Carry a stay's modes between the groups, as many at a time as the scratch array holds.

    Groups that exchange people have the same modes. Any others may have more or fewer.
    """
    _, groups, columns = work.transit.shape
    first, most = bank.first[c * groups :], 0
    for g in range(groups):
        most = max(most, first[g + 1] - first[g])
    hazard_matrices.end_step(layout, work, response, c)
    for low in range(0, most, columns):
        count = min(columns, most - low)
        for g in range(groups):
            amounts = bank.amounts[first[g] + low : first[g + 1]]
            for n in range(count):
                work.transit[hazard_matrices.GIVEN, g, n] = amounts[n] if n < amounts.size else 0.0
        hazard_matrices.carry(layout, work, c, count, False)
        for g in range(groups):
            amounts = bank.amounts[first[g] + low : first[g + 1]]
            for n in range(min(count, amounts.size)):
                amounts[n] = work.transit[hazard_matrices.END, g, n]
