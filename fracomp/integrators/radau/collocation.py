"""The collocation equations at the nodes of one step, and Newton's method for them."""

import math

from fracomp.assembly.program import AGED, CONVOLVED, Layout
from fracomp.expressions.machine import decay, run
from fracomp.integrators.radau import hazard_matrices, lineages
from fracomp.integrators.radau.newton import LinearSystem, correct, factor
from fracomp.integrators.radau.sparsity import Structure
from fracomp.integrators.radau.tableau import DIFFERENTIATE, INTEGRATE, STAGES, row_times
from fracomp.integrators.radau.workspace import NOBODY, ROUNDING, Response, Workspace, magnitude
from fracomp.support.arrays import Array
from fracomp.support.jit import inlined, internal
from fracomp.support.on_demand import on_demand

_ITERATIONS = 50
"""Many, because a cohort's response is only nearly diagonal, and a new step costs far more."""
_STALLED, _GOOD_ENOUGH = 0.9, 0.1
"""A residual that shrinks by less than the first has met rounding, and passes below the second."""
_SLOW = 0.1
"""Early on, the matrix is factored again unless the residual shrinks to this share."""


@internal
def solve_stages(
    layout: Layout, structure: Structure, work: Workspace, response: Response, linear: LinearSystem
) -> bool:
    """Fill ``work.stages``, from registers that hold a first guess. False if that fails."""
    first, stays = layout.first_stay[0], layout.first_stay[-1]
    before = earlier = math.inf
    for iteration in range(_ITERATIONS):
        # The counters feed nothing back, but how large they are sets how exact a flow must be.
        stop = stays if iteration else layout.kind.size
        _integrate(layout, work, response, first, stop)
        _set_allowed_errors(layout, structure.lineage, work, response, first, stop)
        residual = _largest_residual(layout, structure.lineage, work, response)
        stalled = (iteration > 2 and residual > _STALLED * before) or iteration == _ITERATIONS - 1
        if residual <= work.stepping[0].newton or (stalled and residual <= _GOOD_ENOUGH):
            _integrate(layout, work, response, stays, layout.kind.size)
            _set_allowed_errors(layout, structure.lineage, work, response, stays, layout.kind.size)
            return True
        # Give up unless every five iterations halve the residual.
        if not residual < math.inf or (iteration % 5 == 4 and residual > 0.5 * earlier):
            return False
        if iteration % 5 == 4:
            earlier = residual
        if iteration < 2 - work.stepping[0].predicted or (
            iteration < 5 and residual > _SLOW * before
        ):
            factor(layout, structure, work, response, linear.matrix)
        before = residual
        correct(structure, work, linear, layout.first[stays])
        run(layout.code, work.registers, work.contacts)
    return False


@internal
def _integrate(layout: Layout, work: Workspace, response: Response, start: int, stop: int) -> None:
    """The channels at the nodes, and how far the registers are from what they imply."""
    h, groups = work.stepping[0].step, work.heads.shape[1]
    for c in range(start, stop):
        head, kind = layout.first[c], layout.kind[c]
        rates, guess = work.registers[layout.net[c]], work.registers[head]
        mixed = kind == AGED and hazard_matrices.has_matrix(layout, c)
        for g in range(groups):
            net, before = response.source[c, g], work.heads[c, g]
            stages, residual = work.stages[c, g], work.residual[head, g]
            for i in range(STAGES):
                net[i] = rates[i * groups + g]
            for i in range(STAGES):
                if kind == CONVOLVED:
                    stages[i] = response.free[head, g, i] + row_times(
                        response.gain[head, g], i, net
                    )
                else:
                    stages[i] = before + h * row_times(INTEGRATE, i, net)
                residual[i] = stages[i] - guess[i * groups + g]
            if kind == AGED and not mixed:
                _recall(layout, work, response, c, g)
        if mixed:
            _recall_mixed(layout, work, response, c)


@internal
def _recall(layout: Layout, work: Workspace, response: Response, c: int, g: int) -> None:
    """The memory terms of one stay. The clock's outflow is what its head count lacks."""
    h, groups, registers = work.stepping[0].step, work.heads.shape[1], work.registers
    head, shift, source = layout.first[c], response.shift[c, g], response.source[c, g]
    excess, theta, mean = work.scratch[0], work.scratch[1], work.scratch[2]
    change, outflow, net, gap = work.scratch[3], work.scratch[4], work.scratch[5], work.scratch[6]
    held = work.held[c, g]
    for i in range(STAGES):
        excess[i] = registers[layout.hazard[c], i * groups + g] - shift
    for i in range(STAGES):
        theta[i] = decay(h * row_times(INTEGRATE, i, excess))
        source[i] = registers[layout.inflow[c], i * groups + g] / theta[i]
    response.discount[c, g] = theta[STAGES - 1]
    for row in range(head, layout.first[c + 1]):
        free, gain = response.free[row, g], response.gain[row, g]
        for i in range(STAGES):
            value = free[i] + row_times(gain, i, source)
            if row == head:
                mean[i] = value
            elif row == head + 1:
                change[i] = value - held
            else:
                work.residual[row, g, i] = theta[i] * value - registers[row, i * groups + g]
    by_clock, by_hazards = 0.0, 0.0
    for i in range(STAGES):
        outflow[i] = theta[i] * (
            source[i] - shift * mean[i] - row_times(DIFFERENTIATE, i, change) / h
        )
        remembered = theta[i] * (change[i] + held)
        taken = (excess[i] + shift) * remembered
        net[i] = source[i] * theta[i] - taken - outflow[i]
        gap[i] = work.heads[c, g] - remembered
        by_clock += INTEGRATE[STAGES - 1, i] * outflow[i]
        by_hazards += INTEGRATE[STAGES - 1, i] * taken
    _close_gap(layout, work, c, g, by_clock, by_hazards)


@on_demand("moves between groups")
def _recall_mixed(layout: Layout, work: Workspace, response: Response, c: int) -> None:
    """As ``_recall``, for all the groups of a stay whose people move between them."""
    groups, registers, head = work.heads.shape[1], work.registers, layout.first[c]
    outflow, net, gap = work.scratch[4], work.scratch[5], work.scratch[6]
    hazard_matrices.recall(layout, work, response, c)
    for g in range(groups):
        by_clock, by_hazards = 0.0, 0.0
        for i in range(STAGES):
            lane = i * groups + g
            for row in range(head + 2, layout.first[c + 1]):
                pressure = hazard_matrices.recalled(work, row - head, g, i)
                work.residual[row, g, i] = pressure - registers[row, lane]
            outflow[i], remembered = (
                hazard_matrices.recalled(work, 0, g, i),
                hazard_matrices.recalled(work, 1, g, i),
            )
            taken, moved = (
                registers[layout.hazard[c], lane] * remembered,
                hazard_matrices.net_arrivals(work, g, i),
            )
            net[i] = registers[layout.inflow[c], lane] + moved - taken - outflow[i]
            gap[i] = work.heads[c, g] - remembered
            by_clock += INTEGRATE[STAGES - 1, i] * outflow[i]
            by_hazards += INTEGRATE[STAGES - 1, i] * (abs(taken) + abs(moved))
        _close_gap(layout, work, c, g, by_clock, by_hazards)


@inlined
def _close_gap(
    layout: Layout, work: Workspace, c: int, g: int, by_clock: float, by_hazards: float
) -> None:
    """The flows and the memory give head counts that differ by the error of the discount.

    That gap leaves as the people do, so that nobody comes out of a clock that has not yet run out.
    """
    h, groups, registers = work.stepping[0].step, work.heads.shape[1], work.registers
    head, held = layout.first[c], work.held[c, g]
    outflow, net, gap = work.scratch[4], work.scratch[5], work.scratch[6]
    share = abs(by_clock) / (abs(by_clock) + abs(by_hazards) + 1e-300)
    mismatch = 0.0
    for i in range(STAGES):
        gap[i] += h * row_times(INTEGRATE, i, net)
        mismatch = max(mismatch, abs(gap[i]) - abs(work.heads[c, g] - held))
    work.mismatch[c, g] = mismatch
    clocked = layout.follows[c] >= 0
    for i in range(STAGES):
        total = clocked * (outflow[i] + share * row_times(DIFFERENTIATE, i, gap) / h)
        work.residual[head + 1, g, i] = total - registers[head + 1, i * groups + g]


@internal
def _set_allowed_errors(
    layout: Layout, lineage: Array, work: Workspace, response: Response, start: int, stop: int
) -> None:
    """Set the error that each channel may have in this step."""
    stepping, groups, stays = work.stepping[0], work.heads.shape[1], layout.first_stay[-1]
    # Very short steps resolve a power law after an event. Their error is mostly forgotten.
    loosened = stepping.tolerance * max(stepping.brief / stepping.step, 1)
    tolerance = min(loosened, math.sqrt(stepping.tolerance))
    people = 0.0
    lineages.measure(lineage, work)
    for c in range(stays):
        for g in range(groups):
            people += magnitude(work, c, g) / groups
            if layout.kind[c] == AGED:
                stepping.most_held = max(stepping.most_held, abs(work.heads[c, g]) / groups)
    # A memory carries the rounding of the most people it ever held, long after they have left.
    noise = ROUNDING * max(people, stepping.most_held)
    for c in range(start, stop):
        for g in range(groups):
            own = magnitude(work, c, g)
            allowed = (
                tolerance * max(own, work.size[c, g], stepping.absolute_share * people) + noise
            )
            if c < stays and lineage[c] >= 0:
                allowed = min(allowed, tolerance * (own + work.level[lineage[c], g].scale))
            work.allowed[c, g] = allowed + response.rounding[c, g] + NOBODY


@internal
def _largest_residual(layout: Layout, lineage: Array, work: Workspace, response: Response) -> float:
    """The largest residual, in people, over the allowed error. NaN if any is not finite."""
    h, groups = work.stepping[0].step, work.heads.shape[1]
    worst, total = 0.0, 0.0
    for c in range(layout.first_stay[-1]):
        head, following = layout.first[c], layout.follows[c] if layout.follows[c] >= 0 else c
        for g in range(groups):
            for row in range(head, layout.first[c + 1]):
                allowed = work.allowed[c, g]
                if row == head + 1:
                    allowed = (
                        min(allowed, work.allowed[following, g], work.allowed[layout.counter[c], g])
                        / h
                    )
                elif row > head:
                    allowed *= (
                        work.level[lineage[c], g].infectious_share if lineage[c] >= 0 else 1.0
                    )
                    mine, heads = response.transfer[row, g, 0], response.transfer[head, g, 0]
                    allowed *= (abs(mine.real) + abs(mine.imag)) / (
                        abs(heads.real) + abs(heads.imag)
                    )
                    size = abs(work.registers[row, g]) + 1e-6 * abs(work.last[row, g, STAGES - 1])
                    allowed += NOBODY + work.stepping[0].tolerance * size
                largest = 0.0
                for i in range(STAGES):
                    largest = max(largest, abs(work.residual[row, g, i]))
                    total += work.residual[row, g, i] + work.stages[c, g, i]
                worst = max(worst, largest / allowed)
    return worst if math.isfinite(total) else math.nan
