"""The times at which a kernel's jumps make the solution jump or bend. Steps stop at them."""

from collections.abc import Mapping, Sequence

import numpy as np

from fracomp.derivation.system import Stay, System
from fracomp.expressions.tree import ZERO
from fracomp.integrators.times import SNAP
from fracomp.support.arrays import Array
from fracomp.support.errors import LimitError

# Beyond these numbers, events are too many to matter one by one, and steps adapt to them instead.
_MOST_ARRIVALS = 20_000
_MOST_BENDS = 2_000
_MOST_PAIRS = 4_000_000
_GENERATIONS = 4

_MOST_JUMPS = 5_000


def distinct(times: Array) -> Array:
    times = np.sort(times)
    return times[np.diff(times, prepend=-np.inf) > SNAP * times]


def _is_new(times: Array, known: Array) -> Array:
    known = np.append(np.sort(known), np.inf)
    return known[np.searchsorted(known, times * (1 - SNAP))] > times * (1 + SNAP)


def _later(times: Array, delays: Array, end: float) -> Array:
    if times.size * delays.size > _MOST_PAIRS:
        return times[:0]
    sums = (times[:, None] + delays).ravel()
    return distinct(sums[sums <= end * (1 + SNAP)])


def arrival_times(
    system: System, entries: Mapping[int, Array], delays: Sequence[Array], end: float
) -> Array:
    """When people who entered all at once leave all at once, followed from stay to stay.

    ``entries`` has the first such times by compartment, and ``delays`` the jumps by stay.
    """
    seen, pending = dict(entries), list(entries.items())
    found, count = [np.empty(0)], 0
    for compartment, times in pending:
        for index in system.stays_of[compartment]:
            flow = system.stays[index].flow
            target = None if flow is None else system.flows[flow].target
            if target is None or not delays[index].size:
                continue
            _check_jumps(system, system.stays[index], np.sum(delays[index] + times.min() <= end))
            known = seen.get(target, times[:0])
            leaving = _later(times, delays[index], end)
            if count + leaving.size > _MOST_ARRIVALS:
                continue
            found.append(leaving)
            count += leaving.size
            if (new := leaving[_is_new(leaving, known)]).size:
                seen[target] = np.append(known, new)
                pending.append((target, new))
    return distinct(np.concatenate(found))


def _check_jumps(system: System, stay: Stay, jumps: int) -> None:
    """Each jump ends a step, and leaves a cohort that every later step must weigh."""
    if jumps > _MOST_JUMPS and system.inflow[stay.compartment] != ZERO:
        raise LimitError(
            f"{stay.place}: people who entered together leave at {jumps:,} different times, "
            f"and the limit is {_MOST_JUMPS:,}.",
            "Round the durations, as in numpy.round(durations, 1), or use method='l1'.",
        )


def bend_times(events: Array, delays: Array, end: float) -> Array:
    """The echoes of ``events`` through any kernel's breaks. Each is smoother than the last."""
    found = latest = distinct(events)
    if not delays.size:
        return found
    for _ in range(_GENERATIONS):
        latest = _later(latest, delays, end)
        latest = latest[_is_new(latest, found)]
        if latest.size > _MOST_BENDS:
            break
        found = np.append(found, latest)
    return found


def merged(exact: Array, computed: Array, end: float) -> Array:
    """The ``computed`` times that are no rounding of an ``exact`` one, with all of those."""
    computed = distinct(computed[computed < end])
    return np.union1d(exact, computed[_is_new(computed, exact)])
