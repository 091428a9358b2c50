"""A step of the grid as polynomials, in which the peaks are looked for."""

from fracomp.integrators.grid.arrays import Frame
from fracomp.integrators.grid.basis import NODES, POWERS
from fracomp.integrators.grid.code import StepCode
from fracomp.integrators.peaks import note_step
from fracomp.support.arrays import Array
from fracomp.support.jit import internal


@internal
def note_peaks(code: StepCode, frame: Frame, registers: Array, n: int) -> None:
    """A head count is its start, plus the integral of its net flow, plus any instantaneous part."""
    curves, h = frame.peaks.curves, frame.h
    stays, groups, _ = curves.shape
    for stay in range(stays):
        start, net = registers[code.channels[stay, 1]], registers[code.channels[stay, 2]]
        for g in range(groups):
            curves[stay, g, 0] = start[g]
            for k in range(NODES):
                slope = 0.0
                for i in range(NODES):
                    slope += POWERS[k, i] * net[i * groups + g]
                curves[stay, g, k + 1] = h / (k + 1) * slope
            if code.instantaneous.size:
                at_once = registers[code.instantaneous[stay]]
                for k in range(NODES):
                    for i in range(NODES):
                        curves[stay, g, k] += POWERS[k, i] * at_once[i * groups + g]
    note_step(frame.peaks, code.first_stay, n * h, h)
