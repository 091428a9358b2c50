"""Choosing the grid's first step, so that as much as possible falls on the ends of steps."""

import math
from typing import NamedTuple

import numpy as np

from fracomp.derivation.binding import Instance
from fracomp.derivation.primitives import events_until
from fracomp.integrators.alignment import common_step, lie_on
from fracomp.integrators.grid.step import step_of
from fracomp.integrators.signals import switch_times, tabulate_signals
from fracomp.support.arrays import Array

FEWEST_STEPS = 75
_LONGER = 1.5, 2, 3, 4, 6
"""The multiples of a step that are worth a trial, where less accuracy will do."""


class Roughness(NamedTuple):
    """What is known beforehand of where a run is not smooth."""

    cuts: Array
    """The times at which a signal jumps or bends."""
    entries: Array
    """Those, and the times of the events."""
    ages: Array
    """The ages at which a weight breaks."""
    time_scale: float
    """The shortest time in which a signal changes much, between its cuts."""


def roughness_of(instance: Instance, end: float, rtol: float) -> Roughness:
    program, end = step_of(instance).program, end or 1.0
    cuts, time_scale = switch_times(instance, program, end), math.inf
    if not program.is_stepwise:
        signals = tabulate_signals(instance, program, end, min(1e3 * rtol, 1))
        cuts = np.union1d(cuts, signals.jumps)
        is_cut = np.isin(signals.edges, [0, *cuts, end])
        time_scale = np.diff(signals.edges)[~(is_cut[:-1] & is_cut[1:])].min(initial=math.inf)
    events = [event.time for event in events_until(instance, end)]
    ages = break_ages(instance)
    return Roughness(cuts, np.append(cuts, events), ages[ages <= end], time_scale)


def break_ages(instance: Instance) -> Array:
    """The ages at which any weight breaks."""
    weights = {id(weight): weight for row in instance.weights for weight in row}
    of_lags = (lag.breaks(delay) for lag in instance.lags for delay in np.unique(lag.delays))
    return np.concatenate([[], *(weight.breaks() for weight in weights.values()), *of_lags])


def aligned_step(
    rough: Roughness, times: Array, most: float, at_most: float = math.inf
) -> tuple[float, bool]:
    """A step to start from, and whether nothing can hide between the nodes of its halves.

    That needs every output, event and break of a kernel on the grid, within ``most`` steps, and
    no function of time that changes faster than a step.
    """
    end = float(times[-1]) or 1.0
    longest = min(_longest_step(rough, end, most), at_most)
    for parts in (
        (rough.entries, rough.ages, times),
        (rough.entries, rough.ages),
        (rough.entries,),
    ):
        if h := _step_through(np.concatenate(parts), end, longest, end / most):
            return h, len(parts) == 3 and rough.time_scale * most >= end
    return longest, False


def coarse_step(rough: Roughness, times: Array, most: float, at_most: float = math.inf) -> float:
    """A step for a run whose order is low anyway, so that little is gained by aligning it.

    The outputs lie on it if they can. So do the events, if that takes at most twice the steps.
    """
    end = float(times[-1]) or 1.0
    longest = min(_longest_step(rough, end, most), at_most)
    plain = _step_through(times, end, longest, end / most)
    wanted = np.concatenate([rough.entries, rough.ages, times if plain else []])
    plain = plain or longest
    return _step_through(wanted, end, longest, max(plain / 2, end / most)) or plain


def longer_steps(rough: Roughness, end: float, h: float) -> list[float]:
    """Steps of a few times ``h``, the longest first, which keep its breaks on the grid."""
    breaks = np.concatenate([rough.entries, rough.ages])
    breaks = breaks[(breaks > 0) & lie_on(breaks, h)]
    unit = (common_step(breaks, float(breaks.min()), h) or h) if breaks.size else end
    steps = {unit / math.ceil(unit / (h * factor) - 1e-9) for factor in _LONGER}
    return sorted((step for step in steps if step > h * _LONGER[0] * 0.8), reverse=True)


def _longest_step(rough: Roughness, end: float, most: float) -> float:
    resolved = rough.time_scale if rough.time_scale * most >= end else math.inf
    return min(end / FEWEST_STEPS, resolved)


def _step_through(times: Array, end: float, longest: float, shortest: float) -> float | None:
    """A step that divides all ``times``, halved until it is at most ``longest``.

    None if no step down to ``shortest`` divides them.
    """
    h = common_step(times, float(times[times > 0].min(initial=end)), shortest)
    return h and h / 2 ** max(0, math.ceil(math.log2(h / longest) - 1e-9))
