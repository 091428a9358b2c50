"""The form in which a step's instructions reach the compiled sweeps."""

import enum
from typing import NamedTuple

from fracomp.expressions.tree import Expr
from fracomp.support.arrays import Array

BLOCK = -1
"""The operation that multiplies the nodes of ``a`` by matrix number ``b``."""
RESOLVE = -2
"""The operation ``(1 + A b)⁻¹ a``, where ``A`` integrates up to the nodes."""
VARIATION = -3
"""The operation whose value is 0, and whose derivative is that of ``a``."""
SELECT = -4
"""The operation that gives every group the value of ``a`` in group number ``b``."""

INTEGRATE, TO_START, OVER_STEP, FIRST_BLOCK = range(4)
"""The matrices: the integrals up to the nodes, the value at the start, and the whole integral.

From ``FIRST_BLOCK`` on they are the memories' blocks of lag 0.
"""


class Part(enum.Enum):
    """The parts of a memory term. The grid gives each a memory of its own."""

    CONVOLUTION = enum.auto()
    FORCING = enum.auto()
    """What is left of the initial people or of the initial value."""
    INSTANTANEOUS = enum.auto()


class Memory(NamedTuple):
    """What one convolution weighs."""

    channel: int
    row: int = 0
    """0 for the channel's own value, and then each pressure of a stay."""
    part: Part = Part.CONVOLUTION
    of_lag: bool = False
    """Whether ``channel`` is the number of a lag instead."""

    @property
    def gives_slope(self) -> bool:
        """Whether it returns the rate of change of its sum, and not the sum."""
        return self.row == 0 and self.part is not Part.INSTANTANEOUS and not self.of_lag


class StepEvent(NamedTuple):
    time: Expr
    amount: Expr
    amount_register: int
    receiver: int
    """The register to which the amount is added, if the time is the start of a step."""
    signal: int | None
    """Otherwise it is spread over its step, in this one of the signals after the program's.

    An event that has none must fall on the start of a step.
    """


class StepCode(NamedTuple):
    """The step as compiled code sees it. Unless it says otherwise, each array holds registers."""

    instructions: Array
    loop: tuple[int, int]
    """The range of the instructions that feed back on themselves, and are iterated."""
    tears: Array
    """Where the loop is cut: the register of a value, and that of the guess which rates read."""
    first_stay: Array
    """By compartment, the number of its first stay."""
    channels: Array
    """The value that the last step left, the value after any jump, and the net flow.

    The stays and the flows come first. The rest are running totals that no output shows.
    """
    instantaneous: Array
    """By stay and flow, what an output adds to the channel's value. Most systems have none."""
    ports: Array
    """By memory: its inflow and arrivals, its sum and that sum's jump, and its discount."""
    mixed_slot: Array
    """By memory, its place among those whose discount mixes the groups, or -1."""
    discount_columns: Array
    """For each of those, the columns of the matrix that discounts it over the step."""
    signals: Array
    arrivals: Array
    """The receivers of events, which are cleared in each step."""
    watched: Array
    taped: int
    """How many registers, from the first, a derivative needs the values of."""
    size: int
    """The number of registers."""
