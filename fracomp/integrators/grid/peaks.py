"""A step of the grid as polynomials, in which the peaks are looked for."""

import numpy as np

from fracomp.integrators.grid.arrays import Frame, at_nodes
from fracomp.integrators.grid.basis import NODES, POWERS
from fracomp.integrators.grid.code import StepCode
from fracomp.integrators.peaks import note_step
from fracomp.support.arrays import Array
from fracomp.support.jit import inlined

_INTEGRALS = POWERS / np.arange(1, NODES + 1)[:, None]
"""From values at the nodes to the coefficients of x, x² and x³ in their integral."""


@inlined
def note_peaks(code: StepCode, frame: Frame, registers: Array, n: int) -> None:
    """A head count is its start, plus the integral of its net flow, plus any instantaneous part."""
    curves, h = frame.peaks.curves, frame.h
    stays, groups, _ = curves.shape
    for stay in range(stays):
        for g in range(groups):
            curves[stay, g, 0] = registers[code.channels[stay, 1], g]
            x, y, z = at_nodes(registers, code.channels[stay, 2], g, groups)
            for k in range(NODES):
                share = _INTEGRALS[k, 0] * x + _INTEGRALS[k, 1] * y + _INTEGRALS[k, 2] * z
                curves[stay, g, k + 1] = h * share
            if code.instantaneous.size:
                x, y, z = at_nodes(registers, code.instantaneous[stay], g, groups)
                for k in range(NODES):
                    curves[stay, g, k] += POWERS[k, 0] * x + POWERS[k, 1] * y + POWERS[k, 2] * z
    note_step(frame.peaks, code.first_stay, n * h, h)
