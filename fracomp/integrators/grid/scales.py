"""The numbers that only scale the signals, as ``beta`` does in ``beta * (1 + cos(t))``.

Their sizes say nothing of how fast a signal changes, nor of whether it is valid. So the grid judges
the signals with only their signs, and a batch in which they vary does that once.
"""

import attrs
import numpy as np

from fracomp.assembly.lowering import numbers_of, slots_of
from fracomp.derivation.binding import Instance
from fracomp.derivation.system import once_per_system
from fracomp.integrators.grid.spacing import Roughness, roughness_of
from fracomp.integrators.grid.step import step_of
from fracomp.support.arrays import Array
from fracomp.support.errors import Trial

_PRODUCTS = "mul", "inv", "neg", "stack", "parameter", "schedule"
"""The operations that a positive factor passes through, but for the times of a schedule."""


def unscaled_roughness(instance: Instance, end: float, rtol: float) -> Roughness:
    """As ``roughness_of``, and the same for all instances with the same ``unscaled`` numbers."""
    if not step_of(instance).program.is_stepwise:
        with Trial():  # An error is worded below, with the true numbers.
            return roughness_of(attrs.evolve(instance, numbers=unscaled(instance)), end, rtol)
    return roughness_of(instance, end, rtol)


def unscaled(instance: Instance) -> Array:
    """The named numbers, with its sign in place of each that scales the signals or is in none."""
    numbers = numbers_of(instance)
    return np.where(_is_shaping(instance)[:, None], numbers, np.sign(numbers))


@once_per_system
def _is_shaping(instance: Instance) -> Array:
    """By slot, whether a signal, or a guard on one, has it as more than a factor of the whole."""
    program, slots = step_of(instance).program, slots_of(instance)
    found, seen = np.zeros(len(slots), bool), set()
    pending = [(signal.value, True) for signal in program.signals]
    pending += [(guard.value, not guard.sum) for guard in program.timed]
    while pending:
        expr, is_factor = item = pending.pop()
        if item in seen:
            continue
        seen.add(item)
        if expr.op == "slot":
            found[expr.value] |= not is_factor
        parts = [slots.definitions[expr.value]] if expr.op == "parameter" else expr.args
        for place, part in enumerate(parts):
            is_time = expr.op == "schedule" and place % 2 == 0
            pending.append((part, is_factor and expr.op in _PRODUCTS and not is_time))
    return found
