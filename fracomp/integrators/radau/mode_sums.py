"""The compiled sums over exponential modes. ``modes`` chooses their rates and weights.

Each mode has a linear equation, so its collocation step is solved in closed form. The section
"Modes" of docs/collocation.md derives the formulas.
"""

import math
from typing import NamedTuple

from fracomp.assembly.program import AGED, Layout
from fracomp.expressions.machine import dot
from fracomp.integrators.radau import hazard_matrices
from fracomp.integrators.radau.tableau import (
    DECAY,
    EIGENVALUES,
    FROM_LANES,
    INTEGRATE,
    INTO_LANES,
    LANES,
    NODES,
    STAGES,
)
from fracomp.integrators.radau.workspace import Response, Workspace
from fracomp.support.arrays import Array
from fracomp.support.jit import inlined, internal, summing
from fracomp.support.on_demand import on_demand

_CANCELLATION = 1e-14
"""An equation's value is a difference of sums. It may be off by this share of its largest size."""
_LEAST_ROUNDING = 1e-200
"""That error fades no further than this, as arithmetic near underflow is slow."""


class Bank(NamedTuple):
    """Modes ``y' = -(rate + hazard) y + inflow``, for every channel and group, end to end."""

    first: Array
    """Where the modes of channel ``c`` and group ``g`` start, at index ``c × groups + g``."""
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
    now, h, groups = work.stepping[0].time, work.stepping[0].step, work.heads.shape[1]
    for index in range(bank.first.size - 1):
        start, stop = bank.first[index], bank.first[index + 1]
        if start == stop:
            continue
        c, g = index // groups, index % groups
        head, shift = layout.first[c], 0.0
        rates, amounts = bank.rates[start:stop], bank.amounts[start:stop]
        if layout.kind[c] == AGED:
            shift = max(_guessed_hazard(layout, work, response, c, g), 0.0)
            work.held[c, g] = dot(bank.weights[0, start:stop], amounts)
        elif stop > start + 1:
            lost = _CANCELLATION * abs(work.heads[c, g])
            response.rounding[c, g] = max(response.rounding[c, g], lost)
        response.shift[c, g] = shift
        # The known forcing and the instantaneous part come first. The modes add to those.
        for row in range(head, layout.first[c + 1]):
            response.free[row, g] = bank.offset[c, g]
            response.gain[row, g] = 0
        at_once, fading = bank.instantaneous[c, g], bank.fading[c, g]
        for i in range(STAGES):
            response.gain[head, g, i, i] = at_once
            if fading:
                response.free[head, g, i] *= math.exp(-fading * (now + NODES[i] * h))
        for k in range(LANES):
            real, imag = bank.resolvent[k, 0, start:stop], bank.resolvent[k, 1, start:stop]
            base, turn = EIGENVALUES[k].real + h * shift, EIGENVALUES[k].imag
            for mode in range(rates.size):
                damping = base + h * rates[mode]
                scale = 1 / (damping * damping + turn * turn)
                real[mode], imag[mode] = damping * scale, -turn * scale
            transfer = remembered = 0j
            for row in range(head, layout.first[c + 1]):
                if row != head + 1:  # With modes, the two forms of the head count are the same.
                    weights = bank.weights[row - head, start:stop]
                    transfer, remembered = _sums(weights, amounts, real, imag)
                response.transfer[row, g, k] = h * transfer + at_once
                free, gain = response.free[row, g], response.gain[row, g]
                for i in range(STAGES):
                    free[i] += (DECAY[i, k] * remembered).real
                    out = FROM_LANES[i, k] * h * transfer
                    for j in range(STAGES):
                        gain[i, j] += (out * INTO_LANES[k, j]).real


@inlined
def _guessed_hazard(layout: Layout, work: Workspace, response: Response, c: int, g: int) -> float:
    """The mean hazard over the step, by the first guess. Groups that exchange people share one."""
    if hazard_matrices.has_matrix(layout, c):
        return response.shift[c, 0] if g else hazard_matrices.least_hazard(layout, work, c)
    mean, groups = 0.0, work.heads.shape[1]
    for i in range(STAGES):
        mean += INTEGRATE[STAGES - 1, i] * work.registers[layout.hazard[c], i * groups + g]
    return mean


@summing
def _sums(weights: Array, amounts: Array, real: Array, imag: Array) -> tuple[complex, complex]:
    """The sum of weight times resolvent, and the same with each term times its amount."""
    a = b = c = d = 0.0
    for mode in range(weights.size):
        x, y = weights[mode] * real[mode], weights[mode] * imag[mode]
        a += x
        b += y
        c += x * amounts[mode]
        d += y * amounts[mode]
    return complex(a, b), complex(c, d)


@internal
def commit(layout: Layout, work: Workspace, response: Response, bank: Bank) -> None:
    """Move every mode to the end of an accepted step. This overwrites the ``resolvent``."""
    h, groups = work.stepping[0].step, work.heads.shape[1]
    for c in range(layout.first_stay[-1]):
        has_modes = bank.first[c * groups] < bank.first[(c + 1) * groups]
        if has_modes and hazard_matrices.has_matrix(layout, c):
            _mix_groups(layout, work, response, bank, c)
    for index in range(bank.first.size - 1):
        start, stop = bank.first[index], bank.first[index + 1]
        if start == stop:
            continue
        c, g = index // groups, index % groups
        amounts = bank.amounts[start:stop]
        if bank.fading[c, g]:  # The terms that cancel fade, and so does their rounding.
            faded = response.rounding[c, g] * math.exp(-bank.fading[c, g] * h)
            response.rounding[c, g] = max(faded, _LEAST_ROUNDING)
        for k in range(LANES):
            real, imag = bank.resolvent[k, 0, start:stop], bank.resolvent[k, 1, start:stop]
            added = 0j
            for j in range(STAGES):
                added += INTO_LANES[k, j] * response.source[c, g, j]
            added *= FROM_LANES[STAGES - 1, k] * h
            kept = DECAY[STAGES - 1, k]
            # This lane's part of the new amount is Re(resolvent × (kept × amount + added)).
            for mode in range(amounts.size):
                real[mode] *= kept.real * amounts[mode] + added.real
                real[mode] -= imag[mode] * (kept.imag * amounts[mode] + added.imag)
        discount = response.discount[c, g]
        for k in range(LANES):
            part = bank.resolvent[k, 0, start:stop]
            for mode in range(amounts.size):
                amounts[mode] = (amounts[mode] if k else 0.0) + discount * part[mode]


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
