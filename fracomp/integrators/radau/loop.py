"""The compiled loop, which takes one collocation step after another."""

from fracomp.assembly.program import Layout
from fracomp.integrators.radau import attempt, cohort_sums, control, lag_sums, mode_sums, recording
from fracomp.integrators.radau.cohort_sums import Cohorts
from fracomp.integrators.radau.collocation import solve_stages
from fracomp.integrators.radau.mode_sums import Bank
from fracomp.integrators.radau.newton import LinearSystem
from fracomp.integrators.radau.sparsity import Structure
from fracomp.integrators.radau.workspace import Response, Workspace
from fracomp.integrators.signals import Signals
from fracomp.integrators.trajectory import Record
from fracomp.support.calls import Caller
from fracomp.support.jit import announced, compiled_in_place

_SHAPED_BY_GROUPS: dict[type, list[str]] = {
    Workspace: [
        *("heads", "held", "stages", "magnitude", "last", "registers", "residual", "mismatch"),
        *("allowed", "size", "largest", "level", "sides", "emptied"),
    ],
    Response: list(Response._fields),
    LinearSystem: ["matrix", "vector"],
    Bank: ["sizes", "offset", "fading", "instantaneous"],
}
"""The arrays in which all axes but the first have lengths that depend only on the groups."""


def new_caller(groups: int) -> Caller:
    """What calls ``advance``. One group has code of its own, with no loops over groups."""
    return Caller(advance, (float, int), _SHAPED_BY_GROUPS if groups == 1 else {})


@announced("the adaptive solver")
@compiled_in_place
def advance(
    layout: Layout,
    structure: Structure,
    signals: Signals,
    work: Workspace,
    response: Response,
    linear: LinearSystem,
    bank: Bank,
    cohorts: Cohorts | None,
    record: Record,
    until: float,
    budget: int,
) -> int:
    """Make at most ``budget`` attempts at a step, and return a status of ``control``.

    The ``bank`` and the ``cohorts`` each serve their own channels. Where ``cohorts`` is None, numba
    drops the branches that use them, so a model that needs only modes never compiles the rest.
    """
    if not work.stepping[0].attempts:
        attempt.start_run(layout, structure.lineage, work, response)
        recording.clear(record)
    for _ in range(budget):
        if work.stepping[0].time >= until or work.stepping[0].underflowed:
            break
        if layout.lags.size and work.lagged.pieces[0] == len(work.lagged.series):
            return control.LAGS_FULL
        attempt.begin(layout, signals, work)
        mode_sums.respond(layout, work, response, bank)
        if cohorts is not None:  # noqa: SIM102 - numba drops a branch only on this plain test.
            if not cohort_sums.respond(layout, work, response, cohorts):
                return control.FULL
        solved = solve_stages(layout, structure, work, response, linear)
        status = control.judge(layout, structure.lineage, work, solved)
        if status == control.ACCEPTED:
            recording.accept(layout, structure, work, record)
            if layout.lags.size:
                lag_sums.commit(layout.lags, work.lagged, work.registers, work.stepping[0].time)
            mode_sums.commit(layout, work, response, bank)
            if cohorts is not None:
                cohort_sums.commit(layout, work, response, cohorts)
        elif status != control.REJECTED:
            return status
    return control.PAUSED
