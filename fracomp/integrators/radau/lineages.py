"""Following the size of each lineage, so that its errors stay small beside it even in a trough.

A lineage is a set of compartments that multiply together, as ``integrators/troughs.py`` finds them.
``work.level`` has a ``LEVEL`` for each lineage and group, and ``lineage`` gives that of each stay.
"""

from fracomp.assembly.program import Layout
from fracomp.integrators.radau.sparsity import Structure
from fracomp.integrators.radau.tableau import STAGES, TO_LEGENDRE
from fracomp.integrators.radau.workspace import NOBODY, ROUNDING, UNDERFLOW, Workspace
from fracomp.support.arrays import Array
from fracomp.support.jit import inlined, internal

_LEAST_SHARE = 0.01
"""A member's error is measured against its own size, plus this share of its lineage."""
_TROUGH = 1e-6
"""A lineage below this share of its peak is in a trough."""
_MOST_GIVEN_UP = 1e6
"""One failed step raises what is left unresolved to at most so many times the lineage's size."""
_CLEAR_OF = 100
"""A size is clear of another that is so many times smaller."""
_FALLEN = 1e-30
"""A lineage has underflowed only if ``UNDERFLOW`` is less than this share of its peak."""


@inlined
def start(lineage: Array, work: Workspace) -> None:
    """Set every level from the initial people."""
    for index in range(work.level.shape[0]):
        for g in range(work.level.shape[1]):
            level = work.level[index, g]
            level.peak = level.pressure = level.peak_pressure = level.unresolved = 0.0
            level.infectious_share, level.underflowed = 1.0, False
            for c in range(lineage.size):
                level.peak += abs(work.heads[c, g]) if lineage[c] == index else 0.0
            level.unseeded = level.peak == 0


@internal
def measure(lineage: Array, work: Workspace) -> None:
    """Find each lineage's size in this step, and from that the scale of its errors."""
    groups = work.heads.shape[1]
    for index in range(work.level.shape[0]):
        mean = 0.0
        for g in range(groups):
            level = work.level[index, g]
            level.now = 0
            for c in range(lineage.size):
                level.now += work.magnitude[c, g] if lineage[c] == index else 0.0
            mean += level.now / groups
        for g in range(groups):
            level = work.level[index, g]
            # A group that others seed rises from 0 as a power of time, on their scale.
            rising = level.now / level.peak if level.now < level.peak else 1.0
            seeding = mean * rising if level.unseeded else 0.0
            size = max(level.now * level.infectious_share, seeding)
            level.scale = _LEAST_SHARE * size + level.unresolved


@internal
def inflow_error(register: int, work: Workspace, g: int, scale: float) -> float:
    """The error of a stay's newcomers alone, over what is allowed.

    It matters where they are outnumbered by older people who no longer infect anyone.
    """
    stepping, groups = work.stepping[0], work.heads.shape[1]
    top = largest = 0.0
    for i in range(STAGES):
        entering = stepping.step * work.registers[register, i * groups + g]
        top += TO_LEGENDRE[STAGES - 1, i] * entering / (4 * STAGES - 2)
        largest = max(largest, abs(entering))
    return abs(top) / (stepping.tolerance * (largest + scale) + NOBODY)


@internal
def stop_resolving(work: Workspace, index: int, g: int, error: float) -> None:
    """Allow a lineage larger errors, after a very short step failed by the factor ``error``.

    In a trough, so short a step is chasing rounding or a zero.
    """
    stepping, level = work.stepping[0], work.level[index, g]
    if level.now < _TROUGH * level.peak or level.peak == 0:
        level.unresolved = max(level.unresolved, level.now * min(error, _MOST_GIVEN_UP))
    # One that starts empty may be fed at first by nothing but a clock's rounding.
    noise = ROUNDING * stepping.most_held / stepping.tolerance
    if level.unseeded and level.peak < _CLEAR_OF * noise:
        level.unresolved = max(level.unresolved, noise)


@inlined
def update(layout: Layout, structure: Structure, work: Workspace) -> None:
    """After an accepted step, note each lineage's peaks, and how far it has fallen from them."""
    stepping = work.stepping[0]
    for index in range(work.level.shape[0]):
        for g in range(work.heads.shape[1]):
            level = work.level[index, g]
            if level.now > max(level.peak, _CLEAR_OF * level.unresolved):
                level.unresolved = 0.0
            level.peak = max(level.peak, level.now)
            level.pressure = 0.0
            for c in range(structure.lineage.size):
                for row in range(layout.first[c] + 2, layout.first[c + 1]):
                    level.pressure += work.last[row, g, STAGES - 1] * (
                        structure.lineage[c] == index
                    )
            # A weight that is infinite at age 0 makes a spike too brief to infect anyone.
            lasting = level.pressure * min(1.0, stepping.step / stepping.brief)
            level.peak_pressure = max(level.peak_pressure, lasting)
            if level.peak_pressure > 0 and level.now > 0:
                faded = abs(level.pressure) / level.peak_pressure
                share = _CLEAR_OF * faded * level.peak / level.now
                level.infectious_share = min(1.0, share) if faded else 1.0
            for size, peak in ((level.now, level.peak), (level.pressure, level.peak_pressure)):
                if structure.recurs[index] and abs(size) < stepping.deepest * peak:
                    stepping.deepest = abs(size) / peak
            if 0 < level.now < UNDERFLOW < _FALLEN * level.peak and not level.underflowed:
                level.underflowed, stepping.underflowed = True, 1
