"""Finding where within a step a rate switches, as a ``max`` does, so that the step can end there.

A switch happens where the difference of two registers changes sign. The nodes may all miss that,
so each difference is followed as a polynomial.
"""

from fracomp.assembly.program import Layout
from fracomp.integrators.polynomials import first_root
from fracomp.integrators.radau.nodal import read_register, to_powers
from fracomp.integrators.radau.tableau import STAGES, TOP
from fracomp.integrators.radau.workspace import Workspace
from fracomp.support.jit import inlined
from fracomp.support.on_demand import on_demand
from fracomp.support.vectors import Vector

_ROUGH = 0.02
"""A polynomial whose top coefficient is over this share of its range cannot place a root."""
_NEAR_MISS = 3
"""A turning point within so many top coefficients of 0 may hide two roots."""
_FREE_HALVINGS = 100
_ATTEMPTS_PER_HALVING = 8
"""Rounding about a tie is rough on every scale, so halving a step in doubt is rationed."""


@inlined
def _difference(layout: Layout, work: Workspace, kink: int, g: int) -> Vector:
    first, second = layout.kinks[kink, 0], layout.kinks[kink, 1]
    return read_register(work.registers, first, g) - read_register(work.registers, second, g)


@inlined
def note_start(layout: Layout, work: Workspace) -> None:
    """Keep each difference, while the registers hold the rates at the start of the step."""
    for kink in range(work.sides.shape[0]):
        for g in range(work.sides.shape[1]):
            work.sides[kink, g] = _difference(layout, work, kink, g)[0]


@on_demand("rates that switch")
def share_before_switch(layout: Layout, work: Workspace, margin: float) -> float:
    """The share of a solved step that comes before the first switch, or 1 if there is none.

    A switch within the share ``margin`` of either end is passed over. In doubt, it returns a half.
    """
    if not margin < 0.5:
        return 1.0
    stepping, groups, share = work.stepping[0], work.sides.shape[1], 1.0
    powers = work.scratch[0, : STAGES + 1]
    for kink in range(work.sides.shape[0]):
        for g in range(groups):
            start = low = high = work.sides[kink, g]
            values, top = _difference(layout, work, kink, g), 0.0
            for i in range(STAGES):
                low, high = min(low, values[i]), max(high, values[i])
                top += TOP[i] * (values[i] - start)
            comes_near_zero = max(low, -high) < 2 * (high - low)
            if not comes_near_zero or low == high:
                continue
            to_powers(start, values, powers)
            root, nearest = first_root(powers, margin, 1 - margin)
            rough = abs(top) > _ROUGH * (high - low)
            may_halve = stepping.doubts < _FREE_HALVINGS + stepping.attempts / _ATTEMPTS_PER_HALVING
            if root < 1 and not rough:
                share = min(share, root)
            elif may_halve and (rough or nearest < _NEAR_MISS * abs(top)):
                share = min(share, 0.5)
                stepping.doubts += 1 / groups
    return share
