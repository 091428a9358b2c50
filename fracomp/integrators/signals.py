"""The inputs that vary in time, as polynomials that a step never has to cross the edge of."""

from collections.abc import Callable
from typing import NamedTuple

import attrs
import numpy as np

from fracomp.assembly.inputs import in_mid_run, sample_signals
from fracomp.assembly.lowering import numbers_of
from fracomp.assembly.program import Program
from fracomp.derivation.binding import Instance
from fracomp.derivation.system import once_per_system
from fracomp.expressions.switches import Switch, find_switches, locate_switches
from fracomp.integrators.scanning import scanned_features
from fracomp.support.arrays import Array
from fracomp.support.errors import SolverError
from fracomp.support.piecewise import NARROWEST, Accuracy, Pieces, approximate

_CHECKED_POINTS = 2048
"""The signals' polynomials are checked at so many even times. ``scanning`` looks closer."""
_DEPTHS = NARROWEST, 1e-50, 1e-100, 1e-190
"""The shares of the run down to which a pole at time 0 is followed, in turn."""
_POLE_FACTOR = 30
"""The integral of ``t^-p`` from 0 to ``w`` is at most so many times ``w^(1-p)``, for p ≤ 0.966."""


class Signals(NamedTuple):
    edges: Array
    powers: Array
    """By piece, power, and signal and group together."""
    lowest: Array
    """0 for a signal that is never negative, which its polynomial must not make it."""
    jumps: Array


@once_per_system
def _switches_of(instance: Instance, program: Program) -> list[Switch]:
    parameters = instance.evaluate.parameters
    values = (signal.value for signal in program.signals)
    return find_switches(values, parameters.definitions, lambda e: "time" in parameters.needs(e))


def switch_times(instance: Instance, program: Program, end: float) -> Array:
    """The times between 0 and ``end`` at which a schedule steps or an expression switches."""
    switches = _switches_of(instance, program)
    return locate_switches(
        switches, lambda e, t: instance.evaluate.at(time=t)(e), end, instance.breaks
    )


def tabulate_signals(instance: Instance, program: Program, end: float, rtol: float) -> Signals:
    """Approximate the signals up to ``end``, well enough for a solve to ``rtol``."""

    def sample(times: Array) -> Array:
        return sample_signals(instance, program, times).reshape(times.size, -1)

    if program.is_stepwise:
        edges = np.array([0.0, *(time for time in instance.breaks.tolist() if time < end), end])
        jumps = edges[1:-1]
        levels = sample(edges[:-1]) if program.signals else np.empty((jumps.size + 1, 0))
        return Signals(edges, levels[:, None].copy(), np.full(levels.shape[1], -np.inf), jumps)
    instance = attrs.evolve(
        instance, numbers=numbers_of(instance)
    )  # Read once, for all the samples.
    accuracy = Accuracy(max(1e-3 * rtol, 1e-13), floor=1e-4, narrow=1e-3 * end)
    with in_mid_run():
        switches = switch_times(instance, program, end)
        cuts, jumps = scanned_features(instance, program, end, switches)

        def tabulate(depth: float) -> Pieces:
            deep = accuracy._replace(narrowest=depth)
            return approximate(sample, end, jumps, deep, _CHECKED_POINTS, cuts)

        pieces = _past_poles(tabulate, instance, program, 100 * accuracy.tolerance)
    return Signals(pieces.edges, pieces.powers, np.where(pieces.unsigned, 0, -np.inf), pieces.jumps)


def _past_poles(
    tabulate: Callable[[float], Pieces], instance: Instance, program: Program, tolerance: float
) -> Pieces:
    """Pieces that leave out no more than the share ``tolerance`` of any signal's integral.

    No polynomial fits the piece that touches a pole. At time 0 that piece can be made so short
    that it holds next to nothing. At a later time, the digits of ``t`` may run out first.
    """
    for depth in _DEPTHS:
        pieces = tabulate(depth)
        edges, widths, sizes = pieces.edges, np.diff(pieces.edges), pieces.largest
        unfitted = widths <= 1e-13 * edges[1:]
        unfitted[0] = widths[0] <= depth * edges[-1]
        if not unfitted.any():
            return pieces
        if unfitted[0]:
            next_value = pieces.powers[1].T @ (-1.0) ** np.arange(pieces.powers.shape[1])
            pieces.powers[0], sizes[0] = 0, np.abs(next_value)
            pieces.powers[0, 0] = next_value
        # A jump leaves such a piece too, but no higher than the rest of the signal.
        poles = unfitted[:, None] & (sizes > 10 * sizes[widths > 1e-10 * edges[-1]].max(axis=0))
        integrals = widths[:, None] * sizes
        lost = poles & (_POLE_FACTOR * integrals > tolerance * integrals.sum(axis=0))
        if not lost.any():
            return pieces
        piece, column = np.argwhere(lost)[-1]
        if piece > 0:
            break
    raise SolverError(
        f"{program.signals[column // instance.width].place}: a value grows without bound at "
        f"t = {edges[piece]:.6g}, too steeply for its integral to be found.",
        "Cap it with min(), or shift it, as in (t + 0.01)^-1.",
    )
