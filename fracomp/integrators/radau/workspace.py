"""The arrays that a collocation step works in."""

import math
from typing import NamedTuple

import numpy as np

from fracomp.assembly.program import Layout, Program
from fracomp.expressions.machine import execute
from fracomp.expressions.mixing import Mixing
from fracomp.integrators.radau import lag_sums
from fracomp.integrators.radau.tableau import LANES, STAGES
from fracomp.support.arrays import Array
from fracomp.support.jit import inlined, internal
from fracomp.support.vectors import zero_vectors

STEPPING = np.dtype(
    [
        # What a run is given.
        ("end", "f8"),
        ("tolerance", "f8"),
        ("newton", "f8"),  # The share of a step's allowed error that Newton's method may leave.
        ("wanted", "f8"),  # The step to try next.
        ("shortest", "f8"),
        ("brief", "f8"),  # A shorter step than this is held to a looser tolerance.
        ("longest", "f8"),
        ("absolute_share", "f8"),  # Of all the people: the least that an error is measured against.
        ("to_switch", "f8"),  # The time left before a rate switches, if one is known to.
        ("deepest", "f8"),  # The lowest share of its peak that a recurring lineage has fallen to.
        # What starts at 0.
        ("time", "f8"),
        ("step", "f8"),
        ("first_step", "f8"),
        ("last_step", "f8"),  # 0 if it cannot be extrapolated, as after a stop.
        ("most_held", "f8"),  # The most people that a memory has held, which sets its rounding.
        ("doubts", "f8"),  # Steps halved because they might hide a switch.
        ("predicted", "i8"),  # Whether the first guess extends the last step.
        ("underflowed", "i8"),
        ("stop", "i8"),  # The place of the next stop.
        ("piece", "i8"),  # The present piece of the signals.
        ("rejected", "i8"),  # Attempts rejected in a row.
        ("forced", "i8"),  # Steps in a row that missed the tolerance and could go no shorter.
        ("ever_forced", "i8"),
        ("attempts", "i8"),
        ("effort", "i8"),
    ]
)
LEVEL = np.dtype(
    [
        ("now", "f8"),
        ("peak", "f8"),
        ("pressure", "f8"),  # By age. It may fall much further than the head count does.
        ("peak_pressure", "f8"),
        ("infectious_share", "f8"),  # Below 1 once the pressure has fallen that much further.
        ("unresolved", "f8"),  # The size below which steps have given up following it.
        ("scale", "f8"),
        ("unseeded", "?"),  # Whether it started with nobody.
        ("underflowed", "?"),
    ],
    align=True,
)
"""The size of a lineage in one group. ``scale`` is the least that errors are measured against."""
TRANSIT_ROWS = 2 * STAGES + 4
UNDERFLOW = 1e-235
"""A lineage below this is about to be lost."""
NOBODY = 1e-250
"""An error that never matters, far enough above underflow for its sums to keep their digits."""
ROUNDING = 1e-13
"""The share of a head count that the sums of a memory may lose to rounding."""


class Response(NamedTuple):
    """A memory's sums at the nodes of a step are ``free + gain @ source``.

    Arrays are by register and group. For a stay, the head's register holds the head count as the
    derivative of its integral, and the outflow's register holds it point by point.
    """

    free: Array
    gain: Array
    """It is stored by columns."""
    transfer: Array
    """``gain`` in the eigenvectors of the method, where it is diagonal or nearly so."""
    shift: Array
    """By channel and group: the part of the hazard that the sums already allow for."""
    source: Array
    """By channel, group and node: the inflow, over the discount for the rest of the hazard."""
    discount: Array
    """By channel and group: that discount at the end of the step."""
    rounding: Array
    """By channel and group: what the sums lose to cancellation, which no step can mend."""


class Workspace(NamedTuple):
    """A row of lanes runs over the nodes, or the eigenvectors, and within each over the groups."""

    stepping: Array
    stops: Array
    heads: Array
    """By channel and group. Only flows change it, so people are conserved to rounding."""
    held: Array
    """The head count by a stay's memory. It differs from ``heads`` by a step's error."""
    stages: Array
    """The channels at the nodes of the step, by channel, group and node."""
    magnitude: Array
    """By channel and group, the largest size within the step."""
    last: Array
    """The state's registers at the nodes of the last step, by register, group and node."""
    registers: Array
    contacts: Mixing
    slack: Array
    """By watched guard, how far below 0 it may go by rounding."""
    residual: Array
    mismatch: Array
    """By channel and group, how much the gap between ``heads`` and ``held`` grows in the step."""
    allowed: Array
    """By channel and group, the error that the step may have."""
    size: Array
    """By channel and group, what an error is measured against; 0 where it is not yet known."""
    largest: Array
    """By compartment and group, the size that an earlier run found, or 0."""
    level: Array
    """By lineage and group."""
    sides: Array
    """By kink and group, the difference that decides it, at the start of the step."""
    scratch: Array
    emptied: Array
    """By stock and group, whether it has just run out."""
    transit: Array
    """Scratch for ``hazard_matrices``, by row, group and column."""
    lagged: lag_sums.Lagged


@inlined
def step_tolerance(work: Workspace) -> float:
    """Very short steps resolve a power law after an event. Their error is mostly forgotten."""
    stepping = work.stepping[0]
    loosened = stepping.tolerance * max(stepping.brief / stepping.step, 1)
    return float(min(loosened, math.sqrt(stepping.tolerance)))


@internal
def compute_rates(layout: Layout, work: Workspace) -> None:
    """Run the program on the registers. Unlike ``machine.run``, this may know their length."""
    code, lags, lag = layout.code, layout.lags, 0
    for line in range(code.shape[0]):
        execute(
            code[line, 0],
            code[line, 1],
            code[line, 2],
            code[line, 3],
            work.registers,
            work.contacts,
        )
        if lag < len(lags) and line == lags[lag, lag_sums.LINE]:
            lag_sums.read_present(lags, work.lagged, work.registers, lag)
            lag += 1


def new_workspace(program: Program, groups: int, lineages: int) -> tuple[Workspace, Response]:
    channels = program.layout.kind.size
    state = program.layout.first[-1]
    columns = (
        max(64, STAGES * np.diff(program.layout.first).max()) if program.layout.matrices.size else 0
    )
    work = Workspace(
        stepping=np.zeros(1, STEPPING),
        stops=np.empty(0),
        heads=np.zeros((channels, groups)),
        held=np.zeros((channels, groups)),
        stages=zero_vectors(channels, groups),
        magnitude=np.zeros((channels, groups)),
        last=zero_vectors(state, groups),
        registers=np.zeros((program.size, STAGES * groups)),
        contacts=program.contacts,
        slack=np.zeros(len(program.watched)),
        residual=zero_vectors(state, groups),
        mismatch=np.zeros((channels, groups)),
        allowed=np.zeros((channels, groups)),
        size=np.zeros((channels, groups)),
        largest=np.zeros((program.layout.first_stay.size - 1, groups)),
        level=np.zeros((lineages, groups), LEVEL),
        sides=np.zeros((len(program.layout.kinks), groups)),
        scratch=zero_vectors(STAGES),
        emptied=np.zeros((len(program.layout.stocks), groups), bool),
        transit=np.zeros((TRANSIT_ROWS, groups, columns)),
        lagged=lag_sums.new_lagged(0, groups, 0),
    )
    response = Response(
        free=zero_vectors(state, groups),
        gain=zero_vectors(state, groups, STAGES),
        transfer=np.zeros((state, groups, LANES), complex),
        shift=np.zeros((channels, groups)),
        source=zero_vectors(channels, groups),
        discount=np.ones((channels, groups)),
        rounding=np.zeros((channels, groups)),
    )
    return work, response
