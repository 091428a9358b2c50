"""Finding the highest point of each compartment within a step of the grid."""

import math

from fracomp.integrators.alignment import ON_GRID
from fracomp.integrators.grid.arrays import Frame, at_nodes
from fracomp.integrators.grid.basis import POWERS
from fracomp.integrators.grid.code import StepCode
from fracomp.support.arrays import Array
from fracomp.support.jit import inlined, internal


@internal
def note_peaks(code: StepCode, frame: Frame, registers: Array, n: int) -> None:
    """Raise the peaks that step ``n`` exceeds, as far as it lies within the span of the outputs."""
    h, peaks, groups = frame.h, frame.peaks, frame.highest.shape[1]
    for stay in range(frame.highest.shape[0]):
        for g in range(groups):
            start = registers[code.channels[stay, 1], g]
            frame.highest[stay, g] = max(frame.highest[stay, g], start)
    low, high = max(frame.span[0] / h - n, 0.0), min(frame.span[1] / h - n, 1.0)
    if low >= min(high, 1 - ON_GRID):
        return
    for compartment in range(peaks.shape[1]):
        for column in range(peaks.shape[2]):
            members = frame.members[frame.first_member[column] : frame.first_member[column + 1]]
            start = a = b = c = 0.0  # The slope within the step is a + b x + c x².
            for stay in range(code.first_stay[compartment], code.first_stay[compartment + 1]):
                for g in members:
                    start += registers[code.channels[stay, 1], g]
                    p, q, r = _powers(registers, code.channels[stay, 2], g, groups)
                    a, b, c = a + h * p, b + h * q, c + h * r
                    if code.instantaneous.size:
                        p, q, r = _powers(registers, code.instantaneous[stay], g, groups)
                        start, a, b = start + p, a + q, b + 2 * r
            # At this root the slope turns from positive to negative.
            root = math.sqrt(max(b * b - 4 * a * c, 0.0))
            summit = 2 * a / (root - b) if b < 0 else -(b + root) / (2 * c)
            for x in (low, summit if low < summit < high else low, high):
                height = start + x * (a + x * (b / 2 + x * c / 3))
                if height > peaks[0, compartment, column]:
                    peaks[0, compartment, column] = height
                    peaks[1, compartment, column] = (n + x) * h


@inlined
def _powers(registers: Array, register: int, g: int, groups: int) -> tuple[float, float, float]:
    """The coefficients of 1, x and x² in one group's polynomial."""
    x, y, z = at_nodes(registers, register, g, groups)
    return (
        POWERS[0, 0] * x + POWERS[0, 1] * y + POWERS[0, 2] * z,
        POWERS[1, 0] * x + POWERS[1, 1] * y + POWERS[1, 2] * z,
        POWERS[2, 0] * x + POWERS[2, 1] * y + POWERS[2, 2] * z,
    )
