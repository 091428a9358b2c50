"""Judging a solved step by its error, and proposing the length of the next."""

import math

from fracomp.assembly.program import Layout
from fracomp.expressions.machine import suspect
from fracomp.integrators.radau import lag_sums, lineages, stocks, switches
from fracomp.integrators.radau.nodal import total
from fracomp.integrators.radau.tableau import STAGES, TOP_WEIGHTS
from fracomp.integrators.radau.workspace import Workspace, step_tolerance
from fracomp.support.arrays import Array
from fracomp.support.jit import inlined, internal
from fracomp.support.vectors import read

ACCEPTED, REJECTED = range(2)
# These end the compiled loop. It has used its budget or reached its time; the cohorts need room, or
# the lags do; a guard seems to fail; no step will do; or a demand has emptied its source.
PAUSED, FULL, LAGS_FULL, SUSPECT, STUCK, EMPTIED = range(2, 8)

_FAILED = 100.0
"""The error, over what is allowed, that stands for a step which has no valid solution."""
_VERY_SHORT = 1e-6
"""If a step below this share of the run fails, its length is not the cause."""
_SAFETY = 0.85
"""The next step is this share of the one that would just meet the tolerance."""
_LEAST_ERROR = 1e-10
"""Keeps the growth of a step finite where it has no error."""
_MOST_GROWTH, _MOST_GROWTH_AFTER_REJECTION, _MOST_SHRINKING = 5.0, 2.0, 0.1
_EASY = 4
"""A step that could grow so many times was cut short by a stop, so the wanted length stands."""
_MOST_FORCED = 100
"""A run is stuck after so many steps in a row that miss the tolerance and can go no shorter."""
_SHORTEST, _LOOSEST = 6e-9, 1e-4
"""No step is below this share of the time, times the root of a tolerance of at most that."""
_SWITCH_SHARE, _SWITCH_FLOOR = 1e-7, 1e-11
"""A switch is located to this share of the wanted step or better, but not below that of the run."""


@internal
def judge(layout: Layout, lineage: Array, work: Workspace, solved: bool) -> int:
    """Accept or reject the step, and propose the next. ``solved`` is whether Newton converged."""
    stepping = work.stepping[0]
    if stocks.any_emptied(work):
        return EMPTIED
    # Where steps can go no shorter, two runs must still differ, or their error would not show.
    shortest = _SHORTEST * math.sqrt(min(stepping.tolerance, _LOOSEST)) * stepping.time
    shortest = max(shortest, stepping.shortest, 1e-200)
    is_very_short = stepping.step < _VERY_SHORT * stepping.end
    if solved:
        error, channel, group = _largest_error(layout, lineage, work)
        if error > 1 and is_very_short and channel < lineage.size and lineage[channel] >= 0:
            lineages.stop_resolving(work, lineage[channel], group, error)
        # With no size from an earlier run, no step would do for an input that rises from 0.
        if layout.lags.size and (work.lagged.has_sizes or not is_very_short):
            of_lags = lag_sums.input_error(layout.lags, work.lagged, work.registers, stepping.step)
            error = max(error, of_lags / step_tolerance(work))
    else:
        error = _FAILED
        if is_very_short:
            for index in range(work.level.shape[0]):
                for g in range(work.level.shape[1]):
                    lineages.stop_resolving(work, index, g, error)
    if error <= 1:
        if _must_end_sooner(layout, work, shortest):
            return REJECTED
        if suspect(layout.watched, work.slack, work.registers) >= 0:
            if is_very_short:
                return SUSPECT
            error = _FAILED
    return _propose(work, error, solved, shortest)


@inlined
def _largest_error(layout: Layout, lineage: Array, work: Workspace) -> tuple[float, int, int]:
    """The largest ratio of an error to what is allowed, and the channel and group that have it."""
    largest, channel, group = 0.0, 0, 0
    for c in range(layout.kind.size):
        for g in range(work.heads.shape[1]):
            top = total(read(TOP_WEIGHTS, ()) * (read(work.stages, (c, g)) - work.heads[c, g]))
            error = max(abs(top), work.mismatch[c, g]) / work.allowed[c, g]
            if c < lineage.size and lineage[c] >= 0:
                level = work.level[lineage[c], g]
                if level.infectious_share < 1:
                    newcomers = lineages.inflow_error(layout.inflow[c], work, g, level.scale)
                    error = max(error, newcomers)
            if not error <= largest:
                largest = math.inf if math.isnan(error) else error
                channel, group = c, g
    return largest, channel, group


@inlined
def _must_end_sooner(layout: Layout, work: Workspace, shortest: float) -> bool:
    """Whether a rate switches or a stock changes state within the step. If so, note when."""
    stepping = work.stepping[0]
    if work.sides.size:
        margin = min(stepping.tolerance, _SWITCH_SHARE) * stepping.wanted
        margin = max(margin, _SWITCH_FLOOR * stepping.end, 2 * shortest)
        share = switches.share_before_switch(layout, work, margin / stepping.step)
        if share < 1:
            stepping.to_switch = share * stepping.step
            return True
    if layout.stocks.size:
        allowed = stocks.allowed_step(layout, work)
        if allowed < stepping.step:
            stepping.to_switch = allowed
            return True
    return False


@inlined
def _propose(work: Workspace, error: float, solved: bool, shortest: float) -> int:
    """Set the wanted length of the next attempt, and return the status of this one."""
    stepping = work.stepping[0]
    change = _SAFETY * max(error, _LEAST_ERROR) ** (-1 / STAGES)
    is_shortest = stepping.step <= 2 * shortest
    if error <= 1 or (solved and is_shortest and error < math.inf):
        stepping.forced = stepping.forced + 1 if error > 1 else 0
        stepping.ever_forced += stepping.forced
        most = _MOST_GROWTH_AFTER_REJECTION if stepping.rejected else _MOST_GROWTH
        standing = stepping.wanted if change > _EASY else 0.0
        stepping.wanted = max(stepping.step * min(change, most), shortest, standing)
        stepping.rejected, stepping.to_switch = 0, math.inf
        return ACCEPTED if stepping.forced < _MOST_FORCED else STUCK
    if is_shortest:
        return STUCK
    stepping.rejected += 1
    wanted = stepping.step * max(change, _MOST_SHRINKING)
    if stepping.rejected > 2:  # The error is not falling with the step as it should.
        wanted *= _MOST_SHRINKING
    stepping.wanted = max(wanted, shortest)
    return REJECTED
