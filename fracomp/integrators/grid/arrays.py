"""The arrays that the compiled sweeps read and write.

A register is a row of *lanes*: the groups at the first node, then at the second, then at the third.
"""

from typing import Any, NamedTuple

import numpy as np

from fracomp.expressions.mixing import Mixing
from fracomp.integrators.peaks import Peaks
from fracomp.support.arrays import Array
from fracomp.support.jit import inlined

variable: Any = np.int64
"""Types a literal as a variable would be, so that a function is not compiled again for it."""


class Frame(NamedTuple):
    """What the sweeps of one solve share."""

    h: float
    tolerance: float
    """That of the iteration in each step."""
    contacts: Mixing
    matrices: Array
    """By number, row, column and group."""
    first_event: Array
    """By step, where its ``events`` start."""
    events: Array
    """The register that receives an amount, the one that holds it, and the group."""
    first_output: Array
    """By step, the first output that lies in it."""
    shares: Array
    """By output, the weights of the net flow at the nodes, and then of the instantaneous part."""
    is_guarded: Array
    """By step, whether a rate below 0 is an error."""
    tape: Array
    """By step, the first registers, if derivatives will be wanted. Those need no others."""
    heads: Array
    """The registers of the tape that must not overshoot 0."""
    discounts: Array
    """By step, memory and group, the discount since the step before."""
    unmixed: Array
    """Beside the tape: by step, the mixed memories' pending sums before the discount."""
    end: float
    """The time of the last output."""
    peaks: Peaks


class SweepArrays(NamedTuple):
    """The arrays of one sweep. For adjoints, inputs and outputs change places."""

    registers: Array
    signals: Array
    """By signal, step and lane."""
    sums: Array
    """By step, memory, group and port: what a change of the weights adds, if there is one."""
    outputs: Array
    """By time, channel and group."""
    slack: Array
    port: Array
    """Room for what one memory takes or gives."""
    iterates: Array
    """Room for the iteration."""
    done: Array
    """It holds the number of steps that the sweep has taken, and 0 again once it has ended."""
    steps_at_once: int
    """After so many the sweep returns to Python, where Ctrl-C is seen."""


@inlined
def at_nodes(registers: Array, register: int, g: int, groups: int) -> tuple[float, float, float]:
    """One group's three values."""
    return (
        registers[register, g],
        registers[register, groups + g],
        registers[register, 2 * groups + g],
    )


@inlined
def taken(registers: Array, register: int, lane: int) -> float:
    """Read an adjoint, and clear it for the step before."""
    value, registers[register, lane] = registers[register, lane], 0.0
    return value
