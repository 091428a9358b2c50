"""The collocation equations at the nodes of one step, and Newton's method for them."""

import math

from fracomp.assembly.program import AGED, CONVOLVED, Layout
from fracomp.expressions.machine import decay
from fracomp.integrators.radau import hazard_matrices, lineages
from fracomp.integrators.radau.newton import LinearSystem, correct, factor
from fracomp.integrators.radau.nodal import largest, read_register, times, total
from fracomp.integrators.radau.sparsity import Structure
from fracomp.integrators.radau.tableau import DERIVATIVE, INTEGRAL, STAGES, WEIGHTS
from fracomp.integrators.radau.workspace import (
    NOBODY,
    ROUNDING,
    Response,
    Workspace,
    compute_rates,
    step_tolerance,
)
from fracomp.support.arrays import Array
from fracomp.support.jit import inlined, internal
from fracomp.support.on_demand import on_demand
from fracomp.support.vectors import Vector, read, spread, with_entry, write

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
    stays, lineage = layout.first_stay[-1], structure.lineage
    before = earlier = math.inf
    for iteration in range(_ITERATIONS):
        _integrate(layout, work, response, 0, stays)
        sizes = _error_sizes(layout, lineage, work)
        _set_allowed_errors(lineage, work, response, sizes, 0, stays)
        if not iteration:
            # The counters feed nothing back, but a clock's sets how exact its outflow must be.
            for counter in layout.counter:
                if counter >= stays:
                    _integrate(layout, work, response, counter, counter + 1)
                    _set_allowed_errors(lineage, work, response, sizes, counter, counter + 1)
        residual = _largest_residual(layout, lineage, work, response)
        stalled = (iteration > 2 and residual > _STALLED * before) or iteration == _ITERATIONS - 1
        if residual <= work.stepping[0].newton or (stalled and residual <= _GOOD_ENOUGH):
            _integrate(layout, work, response, stays, layout.kind.size)
            _set_allowed_errors(lineage, work, response, sizes, stays, layout.kind.size)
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
        compute_rates(layout, work)
    return False


@internal
def _integrate(layout: Layout, work: Workspace, response: Response, start: int, stop: int) -> None:
    """The channels at the nodes, and how far the registers are from what they imply."""
    h, groups = work.stepping[0].step, work.heads.shape[1]
    for c in range(start, stop):
        head, kind = layout.first[c], layout.kind[c]
        mixed = kind == AGED and hazard_matrices.has_matrix(layout, c)
        for g in range(groups):
            net = read_register(work.registers, layout.net[c], g)
            if kind == CONVOLVED:
                write(response.source, (c, g), net)
                stages = _remembered(response, head, g, net)
            else:
                stages = work.heads[c, g] + h * times(INTEGRAL, net)
            write(work.stages, (c, g), stages)
            work.magnitude[c, g] = max(abs(work.heads[c, g]), largest(stages))
            if c < layout.follows.size:
                _set_residual(work, head, g, stages)
            if kind == AGED and not mixed:
                _recall(layout, work, response, c, g)
        if mixed:
            _recall_mixed(layout, work, response, c)


@inlined
def _remembered(response: Response, row: int, g: int, source: Vector) -> Vector:
    return read(response.free, (row, g)) + times(response.gain[row, g], source)


@inlined
def _set_residual(work: Workspace, row: int, g: int, implied: Vector) -> None:
    write(work.residual, (row, g), implied - read_register(work.registers, row, g))


@internal
def _recall(layout: Layout, work: Workspace, response: Response, c: int, g: int) -> None:
    """The memory terms of one stay. The clock's outflow is what its head count lacks."""
    h, head, shift, held = (
        work.stepping[0].step,
        layout.first[c],
        response.shift[c, g],
        work.held[c, g],
    )
    hazard = read_register(work.registers, layout.hazard[c], g)
    inflow = read_register(work.registers, layout.inflow[c], g)
    theta = h * times(INTEGRAL, hazard - shift)
    for i in range(STAGES):
        theta = with_entry(theta, i, decay(theta[i]))
    source = inflow / theta
    write(response.source, (c, g), source)
    response.discount[c, g] = theta[STAGES - 1]
    for row in range(head + 2, layout.first[c + 1]):
        _set_residual(work, row, g, theta * _remembered(response, row, g, source))
    mean, present = (
        _remembered(response, head, g, source),
        _remembered(response, head + 1, g, source),
    )
    outflow = theta * (source - shift * mean - times(DERIVATIVE, present - held) / h)
    taken = hazard * (theta * present)
    _close_gap(layout, work, c, g, theta * present, inflow - taken, outflow, taken)


@on_demand("moves between groups")
def _recall_mixed(layout: Layout, work: Workspace, response: Response, c: int) -> None:
    """As ``_recall``, for all the groups of a stay whose people move between them."""
    groups, registers, head = work.heads.shape[1], work.registers, layout.first[c]
    hazard_matrices.recall(layout, work, response, c)
    for g in range(groups):
        for row in range(head + 2, layout.first[c + 1]):
            _set_residual(work, row, g, hazard_matrices.recalled(work, row - head, g))
        outflow, present = (
            hazard_matrices.recalled(work, 0, g),
            hazard_matrices.recalled(work, 1, g),
        )
        taken = read_register(registers, layout.hazard[c], g) * present
        moved, turnover = hazard_matrices.net_arrivals(work, g), spread(0.0)
        for i in range(STAGES):
            turnover = with_entry(turnover, i, abs(taken[i]) + abs(moved[i]))
        net = read_register(registers, layout.inflow[c], g) + moved - taken
        _close_gap(layout, work, c, g, present, net, outflow, turnover)


@inlined
def _close_gap(
    layout: Layout,
    work: Workspace,
    c: int,
    g: int,
    present: Vector,
    net: Vector,
    outflow: Vector,
    taken: Vector,
) -> None:
    """The flows and the memory give head counts that differ by the error of the discount.

    That gap leaves as the people do, so that nobody comes out of a clock that has not yet run out.
    The memory gives ``present`` and the clock's ``outflow``. ``net`` is the sum of the other flows,
    and ``taken`` is the size of those that the hazards cause.
    """
    h, weights, before = work.stepping[0].step, read(WEIGHTS, ()), work.heads[c, g]
    by_clock, by_hazards = abs(total(weights * outflow)), abs(total(weights * taken))
    share = by_clock / (by_clock + by_hazards + 1e-300)
    gap = before - present + h * times(INTEGRAL, net - outflow)
    work.mismatch[c, g] = max(largest(gap) - abs(before - work.held[c, g]), 0.0)
    clocked = 1.0 if layout.follows[c] >= 0 else 0.0
    leaving = clocked * (outflow + share / h * times(DERIVATIVE, gap))
    _set_residual(work, layout.first[c] + 1, g, leaving)


@internal
def _error_sizes(layout: Layout, lineage: Array, work: Workspace) -> tuple[float, float, float]:
    """This step's tolerance, the least size that it applies to, and the noise of rounding."""
    stepping, groups, stays = work.stepping[0], work.heads.shape[1], layout.first_stay[-1]
    tolerance = step_tolerance(work)
    lineages.measure(lineage, work)
    people = held = 0.0
    for c in range(stays):
        for g in range(groups):
            people += work.magnitude[c, g]
            if layout.kind[c] == AGED:
                held = max(held, abs(work.heads[c, g]))
    # A memory carries the rounding of the most people it ever held, long after they have left.
    people, stepping.most_held = people / groups, max(stepping.most_held, held / groups)
    return tolerance, stepping.absolute_share * people, ROUNDING * max(people, stepping.most_held)


@inlined
def _set_allowed_errors(
    lineage: Array,
    work: Workspace,
    response: Response,
    sizes: tuple[float, float, float],
    start: int,
    stop: int,
) -> None:
    """Set the error that each channel may have in this step, from the ``_error_sizes``."""
    tolerance, least, noise = sizes
    for c in range(start, stop):
        for g in range(work.heads.shape[1]):
            own = work.magnitude[c, g]
            allowed = tolerance * max(own, work.size[c, g], least) + noise
            if c < lineage.size and lineage[c] >= 0:
                allowed = min(allowed, tolerance * (own + work.level[lineage[c], g].scale))
            work.allowed[c, g] = allowed + response.rounding[c, g] + NOBODY


@internal
def _largest_residual(layout: Layout, lineage: Array, work: Workspace, response: Response) -> float:
    """The largest residual, in people, over the allowed error. NaN if any is not finite."""
    h, groups = work.stepping[0].step, work.heads.shape[1]
    worst, everything = 0.0, spread(0.0)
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
                residual = read(work.residual, (row, g))
                everything += residual + read(work.stages, (c, g))
                worst = max(worst, largest(residual) / allowed)
    return worst if math.isfinite(total(everything)) else math.nan
