"""The compiled loop, which takes one event after another and can be left and resumed at any."""

import math

import numpy as np

from fracomp.expressions.mixing import kronecker_entry
from fracomp.integrators.polynomials import last_at_most
from fracomp.integrators.times import SNAP
from fracomp.stochastic import event_queue, people, thinning, timetable
from fracomp.stochastic.intrinsics import wide
from fracomp.stochastic.plan import Layout
from fracomp.stochastic.state import BAD_RATE, CROWDED, FINISHED, RUNNING, RunState, age_of, time_of
from fracomp.support.jit import announced, compiled, inlined, internal
from fracomp.support.reference import by_reference


@announced("the simulation of individuals")
@compiled
def advance(layout: Layout, run: RunState, rng: np.random.Generator, steps: int) -> int:
    """Go on until ``steps`` in all have been taken, or until Python is needed."""
    return _advance(by_reference(layout), by_reference(run), rng, steps)


@internal
def _advance(layout: Layout, run: RunState, rng: np.random.Generator, steps: int) -> int:
    now, status = run.now[0], RUNNING
    while status == RUNNING and now.steps < steps:
        now.steps += 1
        if now.early + now.late == run.events.size:
            status = CROWDED
        elif now.arriving:
            status = people.arrive(layout, run, rng)
        elif now.outdated:
            status = RUNNING if thinning.renew(layout, run, rng) else BAD_RATE
        elif now.redrawing >= 0:
            _redraw(layout, run, rng)
        elif now.doubtful and now.unchecked:
            now.unchecked = 0
            status = BAD_RATE if thinning.is_negative(layout, run) else RUNNING
        else:
            status = _next_event(layout, run, rng)
    return status


@inlined
def _redraw(layout: Layout, run: RunState, rng: np.random.Generator) -> None:
    now = run.now[0]
    stay, group = divmod(now.redrawing, run.heads.shape[1])
    if run.stale[stay, group] == 0:
        now.redrawing -= 1
        return
    run.stale[stay, group] -= 1
    index = wide(run.members[run.start[stay, group] + run.stale[stay, group]])
    person = run.people[index]
    person.since = max(person.since, age_of(person.entry, now.time))
    people.schedule(layout, run, index, rng)


@inlined
def _next_event(layout: Layout, run: RunState, rng: np.random.Generator) -> int:
    now = run.now[0]
    queued = event_queue.first_time(run)
    pulse = layout.pulses[now.pulse].time if now.pulse < layout.pulses.size else math.inf
    if (
        queued <= pulse * (1 + SNAP) < math.inf
        and layout.source[layout.pulses[now.pulse].flow] >= 0
    ):
        pulse = math.inf  # It takes from those who are there once that moment's stays have ended.
    if now.dose < 0:
        _find_dose(layout, run)
    time = min(min(queued, pulse), min(now.proposal, now.dose_time))
    # A sum of fixed delays may miss by a rounding the change or the output that it falls on.
    expired = time >= now.until * (1 - SNAP)
    if expired:
        time = now.until
    while time > layout.times[now.output] * (1 + SNAP):
        _record(layout, run)
        if now.output == layout.times.size:
            return FINISHED
    now.time = max(now.time, time)
    if expired:
        now.outdated = 1
    elif time == pulse:
        _pulse(layout, run, rng)
    elif time == queued:
        index = run.events[0].person
        event_queue.drop_first(run)
        if time_of(run.people[index].entry, run.people[index].pending) == queued:
            _personal(layout, run, index, rng)
    elif time == now.dose_time:
        _dose(layout, run, rng)
    else:
        _proposal(layout, run, rng)
    return RUNNING


@internal
def _pulse(layout: Layout, run: RunState, rng: np.random.Generator) -> None:
    """Go on with a pulse, which is over when it can move nobody else."""
    now = run.now[0]
    pulse, moved = layout.pulses[now.pulse], 0
    if layout.source[pulse.flow] < 0:
        people.send(layout, run, pulse.flow, pulse.group, pulse.amount)
    else:
        moved = people.move_some(
            layout, run, pulse.flow, pulse.group, pulse.amount - now.taken, rng
        )
    now.taken, now.pulse = (now.taken + moved, now.pulse) if moved else (0, now.pulse + 1)


@internal
def _find_dose(layout: Layout, run: RunState) -> None:
    """The timetable's next turn. A source waits for none while it is empty."""
    now, table, groups = run.now[0], layout.timetable, run.heads.shape[1]
    now.dose, now.dose_time = 0, math.inf
    for source in range(table.sources.size):
        for group in range(groups):
            due = run.due[source, group]
            if due == math.inf and people.people_in(layout, run, table.sources[source], group):
                turn = timetable.first_turn(table, source, group, now.time)
                run.turn[source, group] = turn = max(turn, run.turn[source, group])
                run.due[source, group] = due = timetable.time_of_turn(table, source, group, turn)
            if due < now.dose_time:
                now.dose, now.dose_time = source * groups + group, due


@internal
def _dose(layout: Layout, run: RunState, rng: np.random.Generator) -> None:
    now, table = run.now[0], layout.timetable
    source, group = divmod(now.dose, run.heads.shape[1])
    run.turn[source, group] += 1
    run.due[source, group], now.dose = math.inf, -1
    if people.people_in(layout, run, table.sources[source], group):
        run.due[source, group] = timetable.time_of_turn(
            table, source, group, run.turn[source, group]
        )
        flow = timetable.flow_in_turn(table, source, group, now.time, run.credit)
        people.move_anyone(layout, run, flow, group, rng)


@internal
def _record(layout: Layout, run: RunState) -> None:
    now = run.now[0]
    for group in range(run.heads.shape[1]):
        for compartment in range(layout.first_stay.size - 1):
            for stay in range(layout.first_stay[compartment], layout.first_stay[compartment + 1]):
                run.counts_out[now.output, compartment, group] += run.heads[stay, group]
        for flow in range(layout.source.size):
            run.moved_out[now.output, flow, group] = run.moved[flow, group]
    now.output += 1


@inlined
def _proposal(layout: Layout, run: RunState, rng: np.random.Generator) -> None:
    """An event that counts alone decide: a birth, or a move by a hazard."""
    now, channels = run.now[0], run.totals.size - 1
    mark = rng.random() * run.totals[channels]
    now.proposal = now.time + rng.standard_exponential() / run.totals[channels]
    channel = last_at_most(run.totals, wide(0), channels, mark)
    mark -= run.totals[channel]
    flow, group = divmod(channel, run.heads.shape[1])
    register = layout.rates.amounts[flow]
    taken = mark < run.box[register, group, 0]
    if not taken:
        thinning.measure(layout, run, math.inf)
        taken = mark < run.point[register, group, 0]
    thinning.tally(run, taken)
    if taken and flow >= layout.source.size:
        people.change_group(layout, run, flow - layout.source.size, group, rng)
    elif taken:
        people.move_anyone(layout, run, flow, group, rng)


@inlined
def _personal(layout: Layout, run: RunState, index: int, rng: np.random.Generator) -> None:
    """The end of a person's stay, or a contact of theirs."""
    person = run.people[index]
    stay, group, term = wide(person.stay), wide(person.group), wide(person.term)
    if term < 0:
        people.leave(layout, run, stay, group, index)
        people.send(layout, run, layout.exit[stay], group, wide(1))
        return
    mark = rng.random() * person.ceiling
    person.since, person.pending = person.pending, math.inf
    # This comes first, as the person may be the very one whom the contact moves.
    people.schedule(layout, run, index, rng)
    if mark < run.demand[term, group]:
        _infect(layout, run, term, group, mark, rng)
        return
    # Raising the ceiling again costs a draw for each member, so it falls only after as much waste.
    run.wasted[term, group] += 1
    if run.wasted[term, group] > 8 + run.heads[stay, group] // 32:
        run.ceiling[term, group] = min(run.ceiling[term, group], 1.05 * run.demand[term, group])
        run.wasted[term, group] = 0


@inlined
def _infect(
    layout: Layout, run: RunState, term: int, group: int, mark: float, rng: np.random.Generator
) -> None:
    """Find the route and the group whose part of the demand holds ``mark``, and thin it."""
    rates, bounds = layout.rates, run.box
    for index in range(rates.routes.size):
        route = rates.routes[index]
        if route.term != term:
            continue
        out, into = route.transmitting, route.receiving
        for other in range(run.heads.shape[1]):
            weight = kronecker_entry(rates.contacts, rates.layers[route.layer], other, group)
            high = weight * max(bounds[out, group, 1], 0.0) * max(bounds[into, other, 1], 0.0)
            if mark >= high:
                mark -= high
                continue
            taken = mark < weight * max(bounds[out, group, 0], 0.0) * bounds[into, other, 0]
            if not taken:
                thinning.measure(layout, run, math.inf)
                taken = mark < weight * run.point[out, group, 0] * run.point[into, other, 0]
            thinning.tally(run, taken)
            if taken:
                people.move_anyone(layout, run, route.flow, other, rng)
            return
