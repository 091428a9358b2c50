"""Choosing each step, judging it, and recording what it found."""

import math

from fracomp.assembly.program import Layout
from fracomp.expressions.machine import run, suspect
from fracomp.integrators.radau import stocks
from fracomp.integrators.radau.newton import Structure
from fracomp.integrators.radau.tableau import FROM_NODES, NODES, STAGES, TO_LEGENDRE, TO_POWERS, TOP
from fracomp.integrators.radau.workspace import UNDERFLOW, Response, Workspace
from fracomp.integrators.signals import Signals
from fracomp.integrators.times import SNAP
from fracomp.integrators.trajectory import Record
from fracomp.support.arrays import Array
from fracomp.support.jit import inlined, internal

ACCEPTED, REJECTED, PAUSED, FULL, SUSPECT, STUCK, EMPTIED = range(7)


@internal
def _start(layout: Layout, lineage: Array, work: Workspace, response: Response) -> None:
    """Clear what an earlier run left, and set what errors are measured against."""
    work.last[:] = 0
    work.slack[:] = 0
    response.rounding[:] = 0
    for g in range(work.heads.shape[1]):
        most = 0.0
        for compartment in range(work.largest.shape[0]):
            most = max(most, work.largest[compartment, g])
            for c in range(layout.first_stay[compartment], layout.first_stay[compartment + 1]):
                work.size[c, g] = work.largest[compartment, g]
        for c in range(lineage.size, layout.kind.size):
            work.size[c, g] = 1e-3 * most
        for index in range(work.level.shape[0]):
            level = work.level[index, g]
            level.peak = level.pressure = level.peak_pressure = level.unresolved = 0.0
            level.potency, level.underflowed = 1.0, False
            for c in range(lineage.size):
                level.peak += abs(work.heads[c, g]) if lineage[c] == index else 0.0
            level.unseeded = level.peak == 0


@internal
def begin(
    layout: Layout, structure: Structure, signals: Signals, work: Workspace, response: Response
) -> None:
    """Choose the step, and compute the rates for a first guess at the nodes."""
    stepping, groups = work.stepping[0], work.heads.shape[1]
    if not stepping.attempts:
        _start(layout, structure.lineage, work, response)
    while work.stops[stepping.stop] <= stepping.time:
        stepping.stop += 1
    while signals.edges[stepping.piece + 1] <= stepping.time:
        stepping.piece += 1
    step = min(stepping.wanted, stepping.longest, stepping.to_switch)
    if work.sides.size:
        _guess(layout, signals, work, 0.0)
        if layout.stocks.size:
            step = min(step, stocks.review(layout, work))
        for kink in range(work.sides.shape[0]):
            for g in range(groups):
                work.sides[kink, g] = _side(layout, work, kink, g)
    left = work.stops[stepping.stop] - stepping.time
    if left > 1.000001 * step:
        step = min(step, left / 2) if step < stepping.longest else step
        left = (stepping.time + step) - stepping.time
    stepping.step = left
    stepping.attempts += 1
    _guess(layout, signals, work, stepping.step)


@inlined
def _side(layout: Layout, work: Workspace, kink: int, lane: int) -> float:
    return work.registers[layout.kinks[kink, 0], lane] - work.registers[layout.kinks[kink, 1], lane]


@internal
def _until_switch(layout: Layout, work: Workspace, margin: float) -> float:
    """The share of the step before a rate switches, if that is ``margin`` or more from either end.

    The nodes may all miss a switch, so each deciding difference is followed as a polynomial.
    """
    stepping, groups, share = work.stepping[0], work.sides.shape[1], 1.0
    values, powers = work.scratch[0], work.scratch[1]
    for kink in range(work.sides.shape[0] if margin < 0.5 else 0):
        for g in range(groups):
            values[0] = low = high = work.sides[kink, g]
            top = 0.0
            for i in range(STAGES):
                values[i + 1] = _side(layout, work, kink, i * groups + g)
                low, high = min(low, values[i + 1]), max(high, values[i + 1])
                top += TOP[i + 1] * (values[i + 1] - values[0])
            if not max(low, -high) < 2 * (high - low) or low == high:
                continue
            _to_powers(values, powers)
            powers[0] += values[0]
            root, nearest = _first_root(powers, 2 * margin - 1, 1 - 2 * margin)
            rough = abs(top) > 0.02 * (high - low)
            if root < 1 and not rough:
                share = min(share, (root + 1) / 2)
            elif (
                rough or nearest < 3 * abs(top)
            ) and stepping.doubts < 100 + stepping.attempts / 8:
                # Rounding about a tie is rough on every scale, so such halvings are rationed.
                share, stepping.doubts = min(share, 0.5), stepping.doubts + 1 / groups
    return share


@internal
def _first_root(powers: Array, start: float, stop: float) -> tuple[float, float]:
    """A polynomial's first root, or 1, and the least size of its turning points before that."""
    nearest, left = math.inf, start
    first, before, _ = _taylor(powers, start)
    for n in range(1, 33):
        right = start + (stop - start) * n / 32
        value, slope, _ = _taylor(powers, right)
        if (slope < 0) != (before < 0):
            turn = _bisect(powers, 1, left, right)
            extreme = _taylor(powers, turn)[0]
            if (extreme < 0) != (first < 0):
                right, value = turn, extreme
            nearest = min(nearest, abs(extreme))
        if (value < 0) != (first < 0):
            return _bisect(powers, 0, left, right), nearest
        left, before = right, slope
    return 1.0, nearest


@internal
def _bisect(powers: Array, derivative: int, left: float, right: float) -> float:
    negative = _taylor(powers, left)[derivative] < 0
    for _ in range(45):
        middle = (left + right) / 2
        if (_taylor(powers, middle)[derivative] < 0) == negative:
            left = middle
        else:
            right = middle
    return left


@inlined
def _taylor(powers: Array, x: float) -> tuple[float, float, float]:
    """A polynomial's value and its first two derivatives."""
    value, slope, bend = 0.0, 0.0, 0.0
    for k in range(STAGES, -1, -1):
        value, slope, bend = value * x + powers[k], slope * x + value, bend * x + 2 * slope
    return value, slope, bend


@internal
def _guess(layout: Layout, signals: Signals, work: Workspace, step: float) -> None:
    stepping, groups = work.stepping[0], work.heads.shape[1]
    low, high = signals.edges[stepping.piece], signals.edges[stepping.piece + 1]
    # The last step's polynomial is the best guess, if this step is like it.
    stepping.predicted = 0 < step < 2.5 * stepping.last_step and not stepping.rejected
    weights = work.scratch[0]
    for i in range(STAGES):
        for j in range(STAGES if stepping.predicted else 0):
            weights[j] = _horner(FROM_NODES[j], NODES[i] * step / stepping.last_step)
        x = 2 * (stepping.time - low + NODES[i] * step) / (high - low) - 1
        for g in range(groups):
            lane = i * groups + g
            for s in range(layout.signals.size):
                value = _horner(signals.powers[stepping.piece, :, s * groups + g], x)
                work.registers[layout.signals[s], lane] = max(value, signals.lowest[s * groups + g])
            for c in range(layout.first_stay[-1]):
                for row in range(layout.first[c], layout.first[c + 1]):
                    last = work.last[row, g, STAGES - 1]
                    value = work.heads[c, g] if row == layout.first[c] else last
                    for j in range(STAGES - 1 if stepping.predicted else 0):
                        value += weights[j] * (work.last[row, g, j] - last)
                    work.registers[row, lane] = value
    run(layout.code, work.registers, work.contacts)


@inlined
def _horner(powers: Array, x: float) -> float:
    value = 0.0
    for index in range(powers.size - 1, -1, -1):
        value = value * x + powers[index]
    return value


@internal
def _inflow_error(register: int, work: Workspace, g: int, scale: float) -> float:
    """The error of a stay's newcomers alone, for when the old who outnumber them are harmless."""
    stepping, groups = work.stepping[0], work.heads.shape[1]
    top = largest = 0.0
    for i in range(STAGES):
        entering = stepping.step * work.registers[register, i * groups + g]
        top += TO_LEGENDRE[STAGES - 1, i] * entering / (4 * STAGES - 2)
        largest = max(largest, abs(entering))
    return abs(top) / (stepping.tolerance * (largest + scale) + 1e-250)


@internal
def judge(layout: Layout, lineage: Array, work: Workspace, solved: bool) -> int:
    """Accept or reject the step, and propose the next."""
    stepping = work.stepping[0]
    if stocks.any_emptied(work):
        return EMPTIED
    # Where steps can go no shorter, two runs must still differ, or their error would not show.
    shortest = max(
        6e-9 * math.sqrt(min(stepping.tolerance, 1e-4)) * stepping.time, stepping.shortest, 1e-200
    )
    ratio, worst, group = 0.0, 0, 0
    for c in range(layout.kind.size if solved else 0):
        for g in range(work.heads.shape[1]):
            top = 0.0
            for i in range(STAGES):
                top += TOP[i + 1] * (work.stages[c, g, i] - work.heads[c, g])
            error = max(abs(top), work.mismatch[c, g]) / work.allowed[c, g]
            if c < lineage.size and lineage[c] >= 0 and work.level[lineage[c], g].potency < 1:
                scale = work.level[lineage[c], g].scale
                error = max(error, _inflow_error(layout.inflow[c], work, g, scale))
            if not error <= ratio:
                ratio, worst, group = error if error == error else math.inf, c, g
    if not solved:
        ratio = 100.0
    if ratio > 1 and stepping.step < 1e-6 * stepping.end:
        # In a trough, so short a step is chasing rounding or a zero. Stop resolving that far down.
        for index in range(work.level.shape[0]):
            for g in range(work.level.shape[1]):
                level = work.level[index, g]
                blamed = worst < lineage.size and lineage[worst] == index and g == group
                if (blamed or not solved) and (level.now < 1e-6 * level.peak or level.peak == 0):
                    level.unresolved = max(level.unresolved, level.now * min(ratio, 1e6))
                # One that starts empty may be fed at first by nothing but a clock's rounding.
                noise = 1e-13 * stepping.most_held / stepping.tolerance
                if (blamed or not solved) and level.unseeded and level.peak < 100 * noise:
                    level.unresolved = max(level.unresolved, noise)
    if ratio <= 1 and work.sides.size:
        margin = max(
            min(stepping.tolerance, 1e-7) * stepping.wanted, 1e-11 * stepping.end, 2 * shortest
        )
        share = _until_switch(layout, work, margin / stepping.step)
        if share < 1:
            stepping.to_switch = share * stepping.step
            return REJECTED
    allowed = stocks.allowed_step(layout, work) if ratio <= 1 else math.inf
    if allowed < stepping.step:
        stepping.to_switch = allowed
        return REJECTED
    if ratio <= 1 and suspect(layout.watched, work.slack, work.registers) >= 0:
        if stepping.step < 1e-6 * stepping.end:
            return SUSPECT
        ratio = 100.0
    change = 0.85 * max(ratio, 1e-10) ** (-1 / STAGES)
    if ratio <= 1 or (solved and stepping.step <= 2 * shortest and ratio < math.inf):
        stepping.forced = stepping.forced + 1 if ratio > 1 else 0
        stepping.ever_forced += stepping.forced
        grown = stepping.step * min(change, 2.0 if stepping.rejected else 5.0)
        stepping.wanted = max(grown, shortest, stepping.wanted if change > 4 else 0.0)
        stepping.rejected, stepping.to_switch = 0, math.inf
        return ACCEPTED if stepping.forced < 100 else STUCK
    if stepping.step <= 2 * shortest:
        return STUCK
    stepping.rejected += 1
    stepping.wanted = max(
        stepping.step * max(change, 0.1) * (0.1 if stepping.rejected > 2 else 1), shortest
    )
    return REJECTED


@internal
def accept(layout: Layout, structure: Structure, work: Workspace, record: Record) -> None:
    """Write the outputs within the step, look for peaks, and move to its end."""
    stepping, groups = work.stepping[0], work.heads.shape[1]
    values, powers = work.scratch[0], work.scratch[1]
    stop = work.stops[stepping.stop]
    end = stop if stepping.step >= stop - stepping.time else stepping.time + stepping.step
    # An output at a stop belongs to the next step, after whatever arrives there.
    before = end if end < stop - SNAP * stop else stop - SNAP * stop
    now, scale = stepping.time, 2 / stepping.step
    first = last = record.written[0]
    while last < record.times.size and record.times[last] < before:
        last += 1
    for c in range(layout.kind.size if last > first else 0):
        for g in range(groups):
            values[:] = 0
            _add_channel(work, c, g, values)
            _to_powers(values, powers)
            for index in range(first, last):
                elapsed = record.times[index] - now
                change = _taylor(powers, elapsed * scale - 1)[0] if elapsed > SNAP * now else 0.0
                record.values[index, c, g] = values[0] + change
    record.written[0] = last
    for compartment in range(layout.first_stay.size - 1 if stepping.time >= record.times[0] else 0):
        for g in range(record.peak.shape[1]):
            values[:] = 0
            for c in range(layout.first_stay[compartment], layout.first_stay[compartment + 1]):
                for member in record.members[record.first_member[g] : record.first_member[g + 1]]:
                    _add_channel(work, c, member, values)
            x, height = _summit(values, powers, record.peak[compartment, g])
            if height > record.peak[compartment, g]:
                record.peak[compartment, g] = height
                record.peak_time[compartment, g] = stepping.time + x * stepping.step
    for c in range(layout.kind.size):
        for g in range(groups):
            record.highest[c, g] = max(record.highest[c, g], abs(work.heads[c, g]))
            work.heads[c, g] = work.stages[c, g, STAGES - 1]
            for row in range(layout.first[c], layout.first[c + 1]):
                for i in range(STAGES if c < layout.first_stay[-1] else 0):
                    work.last[row, g, i] = work.registers[row, i * groups + g]
    for index in range(work.level.shape[0]):
        for g in range(groups):
            level = work.level[index, g]
            if level.now > max(level.peak, 100 * level.unresolved):
                level.unresolved = 0.0
            level.peak = max(level.peak, level.now)
            level.pressure = 0.0
            for c in range(structure.lineage.size):
                for row in range(layout.first[c] + 2, layout.first[c + 1]):
                    level.pressure += work.last[row, g, -1] * (structure.lineage[c] == index)
            # A weight that is infinite at age 0 makes a spike too brief to infect anyone.
            lasting = level.pressure * min(1.0, stepping.step / stepping.brief)
            level.peak_pressure = max(level.peak_pressure, lasting)
            if level.peak_pressure > 0 and level.now > 0:
                faded = abs(level.pressure) / level.peak_pressure
                level.potency = min(1.0, 100 * faded * level.peak / level.now) if faded else 1.0
            for size, peak in ((level.now, level.peak), (level.pressure, level.peak_pressure)):
                if structure.recurs[index] and abs(size) < stepping.deepest * peak:
                    stepping.deepest = abs(size) / peak
            if 0 < level.now < UNDERFLOW < 1e-30 * level.peak and not level.underflowed:
                level.underflowed, stepping.underflowed = True, 1
    stepping.first_step = stepping.first_step or stepping.step
    stepping.time, stepping.last_step = end, stepping.step if end < stop else 0.0


@inlined
def _add_channel(work: Workspace, c: int, g: int, values: Array) -> None:
    values[0] += work.heads[c, g]
    for i in range(STAGES):
        values[i + 1] += work.stages[c, g, i]


@internal
def _to_powers(values: Array, powers: Array) -> None:
    """The polynomial through the values, less the first, so that a constant stays exact."""
    for k in range(STAGES + 1):
        powers[k] = 0
        for i in range(1, STAGES + 1):
            powers[k] += TO_POWERS[k, i] * (values[i] - values[0])


@internal
def _summit(values: Array, powers: Array, to_beat: float) -> tuple[float, float]:
    """The place in the step and the height of its highest point, if that can beat ``to_beat``."""
    best, lowest = 0, values[0]
    for i in range(1, STAGES + 1):
        best = i if values[i] > values[best] else best
        lowest = min(lowest, values[i])
    place, height = (NODES[best - 1] if best else 0.0), values[best]
    if 2 * height - lowest <= to_beat:
        return place, height
    _to_powers(values, powers)
    x = 2 * place - 1
    for _ in range(5):
        value, slope, bend = _taylor(powers, x)
        if values[0] + value > height:
            place, height = (x + 1) / 2, values[0] + value
        if not bend < 0:
            break
        x = min(max(x - slope / bend, -1.0), 1.0)
    return place, height
