"""The arrays of one run. Compiled code changes them, and Python makes them and makes room."""

import math
from typing import NamedTuple

import numpy as np

from fracomp.integrators.times import SNAP
from fracomp.stochastic.plan import Layout
from fracomp.support.arrays import Array, aligned_zeros
from fracomp.support.jit import compiled_in_place, inlined

# Why the loop came back.
RUNNING, FINISHED, CROWDED, NO_STAYS, BAD_RATE, BAD_SHARES = range(6)

LOOSEST = 1.0
_SPARE = 1024
_MOST_DRAWS = 2**14


def _record(floats: str, integers: str, kind: str = "i8") -> np.dtype:
    fields = [(name, "f8") for name in floats.split()] + [(name, kind) for name in integers.split()]
    return np.dtype(fields, align=True)


PERSON = _record(
    # The time of entry, and the age then. Counted from entry: the end of the stay, the last
    # contact, and the one event that is pending, which in a vacant record is inf.
    "entry older length since pending "
    # The bound that a pending contact was drawn under.
    "ceiling",
    # ``term`` is that of the contact, or -1 if the stay ends first. ``place`` is among the stay's
    # members; in a vacant record it is the next vacant one.
    "stay group term place",
    "i4",
)
EVENT = _record("time", "person")
NOW = _record(
    # The box holds until ``until``, and its next proposal comes at ``proposal``. The queue has
    # ``early`` events up to the time ``soon``, and ``late`` ones after it.
    # The timetable's next turn comes at ``dose_time``.
    "time until proposal looseness soon dose_time",
    "steps output pulse piece early late most_early vacant unused hits misses "
    # People who are on their way into a compartment; the stay of the first, once it is drawn.
    "arriving compartment group stay "
    # Whether that is one who changes group, whose record is the first vacant one.
    "changing "
    # The source and group (as one index) of that turn, or -1 if it must be looked for; and the
    # people whom the present pulse has taken.
    "dose taken "
    # Flags, and the last stay and group (as one index) that may have contacts to draw again.
    "outdated doubtful unchecked redrawing",
)


class RunState(NamedTuple):
    now: Array
    """One record."""
    heads: Array
    """By stay and group, as are the arrays down to ``room``."""
    fewest: Array
    most: Array
    """The ends of the box."""
    changed: Array
    before: Array
    """When the count last changed, and what it was before that instant."""
    stale: Array
    """The members whose contacts are still to be drawn again."""
    start: Array
    room: Array
    """The part of ``members`` that lists its people."""
    members: Array
    people: Array
    events: Array
    stays: Array
    stays_left: Array
    """By kernel, stays that were drawn ahead."""
    box: Array
    point: Array
    """Registers: over the box, and at one moment."""
    slack: Array
    """By watched value, how far rounding may take it below 0."""
    totals: Array
    """The sums of the upper bounds before each amount and group, and then that of all."""
    demand: Array
    """By term and group, the box's bound on the infections that a unit of ρ causes."""
    ceiling: Array
    wasted: Array
    """The bound under which contacts are now drawn, and those lost since it was set."""
    turn: Array
    due: Array
    """By source of the timetable and group: its next turn, and when; inf while it is empty."""
    credit: Array
    """By flow of the timetable and group, the people that it is owed."""
    scratch: Array
    moved: Array
    counts_out: Array
    moved_out: Array


def new_run(layout: Layout, heads: Array) -> RunState:
    """A run in which ``heads`` have their places, but no ages or stays yet."""
    groups, flows, times = heads.shape[1], layout.source.size, layout.times.size
    present = heads * layout.followed[:, None]
    room = (present + _SPARE) * layout.followed[:, None]
    start = (np.cumsum(room) - room.ravel()).reshape(room.shape)
    count, kernels = int(present.sum()), int(layout.kernel.max()) + 1
    now = np.zeros(1, NOW)
    now[["looseness", "vacant", "unused", "stay", "outdated", "redrawing"]] = (
        LOOSEST, -1, count, -1, 1, heads.size - 1
    )  # fmt: skip
    now["dose"], sources = -1, layout.timetable.sources.size
    return RunState(
        now=now,
        heads=heads,
        fewest=np.zeros_like(heads),
        most=np.full_like(heads, np.iinfo(np.int64).max),
        changed=np.full(heads.shape, -1.0),
        before=heads.copy(),
        stale=present,
        start=start,
        room=room,
        members=np.empty(room.sum(), np.int32),
        people=aligned_zeros(count + _SPARE, dtype=PERSON),
        events=np.empty(count + _SPARE, EVENT),
        stays=np.empty((kernels, min(_MOST_DRAWS, 64 + 2**21 // (kernels + 1)))),
        stays_left=np.zeros(kernels, np.int64),
        box=layout.rates.constants.copy(),
        point=layout.rates.constants.copy(),
        slack=np.full(layout.rates.watched.size, 1e-15),
        totals=np.zeros(layout.rates.amounts.size * groups + 1),
        demand=np.zeros(layout.table.shape),
        ceiling=np.zeros(layout.table.shape),
        wasted=np.zeros(layout.table.shape, np.int64),
        turn=np.ones((sources, groups)),
        due=np.full((sources, groups), np.inf),
        credit=np.zeros((layout.timetable.flows.size, groups)),
        scratch=np.zeros((2, groups)),
        moved=np.zeros((flows, groups), np.int64),
        counts_out=np.zeros((times, layout.first_stay.size - 1, groups), np.int64),
        moved_out=np.zeros((times, flows, groups), np.int64),
    )


def with_room(layout: Layout, run: RunState) -> RunState:
    """The same run, with more space wherever it has run out."""
    now = run.now[0]
    if now["unused"] == run.people.size:
        people = aligned_zeros(_more(run.people.size), dtype=PERSON)
        _copy(run.people, people[: run.people.size])
        run = run._replace(people=people)
    if now["early"] + now["late"] == run.events.size:
        run = _with_room_for_events(run)
    present = run.heads * layout.followed[:, None]
    if ((present == run.room) & (present > 0)).any():
        room = np.maximum(run.room, 4 * present)
        start = (np.cumsum(room) - room.ravel()).reshape(room.shape)
        members = np.empty(room.sum(), np.int32)
        for old, new, count in zip(run.start.flat, start.flat, present.flat, strict=True):
            members[new : new + count] = run.members[old : old + count]
        run = run._replace(start=start, room=room, members=members)
    return run


def _with_room_for_events(run: RunState) -> RunState:
    """Drop the events that were called off, if they must be most of them. Else make space."""
    now, events = run.now[0], run.events
    if events.size < 2 * now["unused"] + _SPARE:
        events = np.empty(_more(events.size), EVENT)
        _copy(run.events, events[events.size - run.events.size :])
        count = run.events.size
    else:
        due = np.empty(now["unused"])
        fill_due_times(run.people, due)
        people = np.flatnonzero(due < np.inf)
        count = people.size
        back = events[events.size - count :]
        back["time"], back["person"] = due[people], people
    now["soon"], now["early"], now["late"] = -1, 0, count
    return run._replace(events=events)


def _more(size: int) -> int:
    return size * (4 if size < 2**20 else 2)


def _copy(records: Array, into: Array) -> None:
    into.view(np.uint8)[:] = records.view(np.uint8)  # numpy would go field by field.


_BRIEF = 4 * SNAP
"""As a share of the time of entry."""
_SPAN = 1500.0
"""More than the logarithm of the ratio of any two positive floats."""


@inlined
def time_of(entry: float, age: float) -> float:
    """The time at which a person reaches an age.

    Many stays of a small order are too short for the clock to show. Left as they are, they would
    end before the output at the time of their pulse, and their events would lose their order. So
    the ages below ``2 × brief`` are spread from ``brief`` to ``2 × brief``, evenly in their log.
    """
    brief = _BRIEF * entry
    if age < 2 * brief:
        age = brief * max(2 - (math.log(2 * brief) - math.log(age)) / _SPAN, 1.0)
    return entry + age


@inlined
def age_of(entry: float, time: float) -> float:
    age, brief = time - entry, _BRIEF * entry
    return math.exp(math.log(2 * brief) + _SPAN * (age / brief - 2)) if age < 2 * brief else age


@compiled_in_place
def fill_due_times(people: Array, times: Array) -> None:
    """When each person's pending event comes, to the same last bit as in the loop."""
    for index in range(times.size):
        times[index] = time_of(people[index].entry, people[index].pending)
