"""Beginning an attempt at a step: its length, and a first guess for Newton's method."""

from fracomp.assembly.program import Layout
from fracomp.integrators.polynomials import horner
from fracomp.integrators.radau import lag_sums, lineages, stocks, switches
from fracomp.integrators.radau.nodal import write_register
from fracomp.integrators.radau.tableau import AT_NODES, FROM_NODES, NODES, STAGES
from fracomp.integrators.radau.workspace import Response, Workspace, compute_rates
from fracomp.integrators.signals import Signals
from fracomp.support.arrays import Array
from fracomp.support.jit import internal
from fracomp.support.vectors import read, spread, write

_FLOW_SHARE = 1e-3
"""A flow's error is measured against at least this share of the largest compartment."""
_STRETCH = 1.000001
"""A step grows by up to this factor to reach a stop, so that it leaves no sliver."""
_FURTHEST_GUESS = 2.5
"""The last step's polynomial is extended over at most so many times its own length."""


@internal
def begin(layout: Layout, signals: Signals, work: Workspace) -> None:
    """Choose the step, and compute the rates for a first guess at the nodes."""
    stepping = work.stepping[0]
    while work.stops[stepping.stop] <= stepping.time:
        stepping.stop += 1
    while signals.edges[stepping.piece + 1] <= stepping.time:
        stepping.piece += 1
    step = min(stepping.wanted, stepping.longest, stepping.to_switch)
    if work.sides.size:
        _guess(layout, signals, work, 0.0)
        if layout.stocks.size:
            step = min(step, stocks.review(layout, work))
        switches.note_start(layout, work)
    to_stop = work.stops[stepping.stop] - stepping.time
    if to_stop > _STRETCH * step:
        if step < stepping.longest:
            step = min(step, to_stop / 2)
        # Take exactly the length by which the clock will advance, after rounding.
        stepping.step = (stepping.time + step) - stepping.time
    else:
        stepping.step = to_stop
    stepping.attempts += 1
    _guess(layout, signals, work, stepping.step)


@internal
def start_run(layout: Layout, lineage: Array, work: Workspace, response: Response) -> None:
    """Clear what an earlier run left, and set what errors are measured against."""
    work.last[:] = 0
    work.slack[:] = 0
    work.emptied[:] = False
    response.rounding[:] = 0
    for g in range(work.heads.shape[1]):
        most = 0.0
        for compartment in range(work.largest.shape[0]):
            most = max(most, work.largest[compartment, g])
            for c in range(layout.first_stay[compartment], layout.first_stay[compartment + 1]):
                work.size[c, g] = work.largest[compartment, g]
        for c in range(lineage.size, layout.kind.size):
            work.size[c, g] = _FLOW_SHARE * most
    lineages.start(lineage, work)


@internal
def _guess(layout: Layout, signals: Signals, work: Workspace, step: float) -> None:
    """Fill the registers at the nodes. A ``step`` of 0 gives the rates at the present time."""
    stepping, groups = work.stepping[0], work.heads.shape[1]
    low, high = signals.edges[stepping.piece], signals.edges[stepping.piece + 1]
    # The last step's polynomial is the best guess, if this step is like it.
    predicted = 0 < step < _FURTHEST_GUESS * stepping.last_step and not stepping.rejected
    stepping.predicted = predicted
    if predicted:  # Row j of the scratch gets the weight of that step's node j.
        ahead = read(AT_NODES, ()) * (step / stepping.last_step)
        for j in range(STAGES - 1):
            weight = spread(0.0)
            for k in range(STAGES - 1, -1, -1):
                weight = weight * ahead + FROM_NODES[j, k]
            write(work.scratch, j, weight)
    for g in range(groups):
        for s in range(layout.signals.size):
            for i in range(STAGES):
                x = 2 * (stepping.time - low + NODES[i] * step) / (high - low) - 1
                value = horner(signals.powers[stepping.piece, :, s * groups + g], x)
                lane, least = i * groups + g, signals.lowest[s * groups + g]
                work.registers[layout.signals[s], lane] = max(value, least)
        for c in range(layout.first_stay[-1]):
            for row in range(layout.first[c], layout.first[c + 1]):
                last = read(work.last, (row, g))
                guess = spread(work.heads[c, g] if row == layout.first[c] else last[STAGES - 1])
                if predicted:
                    for j in range(STAGES - 1):
                        guess += read(work.scratch, j) * (last[j] - last[STAGES - 1])
                write_register(work.registers, row, g, guess)
    if layout.lags.size:
        lag_sums.respond(layout.lags, work.lagged, work.registers, stepping.time, step)
    compute_rates(layout, work)
