"""Whether a model behaves as a model of people must: a few tests, each with its evidence."""

from collections.abc import Iterator, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from fracomp.declaration.values import is_number
from fracomp.derivation.binding import Instance
from fracomp.derivation.guards import in_group
from fracomp.integrators.radau import solve_to_tolerance
from fracomp.integrators.radau.driver import TooLong
from fracomp.integrators.times import output_times
from fracomp.integrators.trajectory import Trajectory
from fracomp.model import Model, instance_of
from fracomp.operators import can_jump
from fracomp.studies.time_units import restated
from fracomp.studies.wording import is_classic_at_order_1
from fracomp.support.arrays import Array
from fracomp.support.errors import ModelError, SolverError, warn
from fracomp.support.text import amount, visible

RTOL = 1e-8
_COARSE = 1e-5
"""A solve with a larger error could hide a fault, and the user is told so."""
_MARGIN = 10
"""A test fails only by more than this many times the solver's error."""
_FACTOR = 2.0
"""The other time unit. A power of two converts exactly, so no output crosses a jump."""
_MOST_VALUES = 20_000_000
"""A large model is examined at fewer times, so that its curves hold about this many numbers."""
_MOST_NAMED = 6
"""The evidence for a verdict has about so many sentences at most."""
_BRIEF = 0.05
"""A compartment that is left alone for less than this share of the run is no evidence of a pass."""

MEANINGS = {
    "units": "The curves are the same whatever the unit of time, be it days or hours.",
    "mass": "The total changes only by births and deaths.",
    "positive": "No compartment falls below 0.",
    "monotone": "A compartment never rises while nobody enters it, nor falls while nobody leaves.",
    "continuous": "No compartment jumps. Only some fractional derivatives need this test.",
}
"""What a pass of each test says."""
_AT_ORDER_1 = "At order 1 this is the classic model, so a pass says nothing about a lower order."


class Verdict(NamedTuple):
    passed: bool
    evidence: list[str]
    tested: bool = True
    """False if the model gave the test nothing to look at, so that it could not fail."""

    @property
    def word(self) -> str:
        if not self.tested:
            return "untested"
        return "pass" if self.passed else "FAIL"


class Audit:
    """The verdicts of ``audit``. Printing gives the evidence.

    Attributes:
        passed: A boolean for each of ``"units"``, ``"mass"``, ``"positive"`` and ``"monotone"``,
            and for ``"continuous"`` under an operator with an instantaneous term. It is False
            only for a failure. A test that had nothing to look at is True, and prints "untested".
        note: What a reader must know beside the verdicts, if anything.
    """

    def __init__(self, verdicts: dict[str, Verdict], error: float, note: str = "") -> None:
        self.passed = {name: verdict.passed for name, verdict in verdicts.items()}
        self.verdicts, self.note = verdicts, note
        self.doubt: str | None = None  # The warning, if the error could hide a failure.
        if not error <= _COARSE:
            self.doubt = (
                f"The solver reached an error of only {error:.1e}, so the audit cannot see a "
                "fault of less than ten times that. Try an earlier end."
            )

    def __bool__(self) -> bool:
        """Whether all passed. Otherwise ``if audit(...)`` would hold for any model."""
        return all(self.passed.values())

    def __repr__(self) -> str:
        lines, width = [], 2 + max(map(len, self.verdicts))
        longest = max(len(verdict.word) for verdict in self.verdicts.values())
        for name, verdict in self.verdicts.items():
            start = f"{name:<{width}}{verdict.word:<{longest}}  "
            lines.append(start + ("\n" + " " * len(start)).join(map(visible, verdict.evidence)))
        return "\n".join([*lines, self.note] if self.note else lines)


def verdict_rows(audits: Sequence[Audit | None]) -> list[list[str]]:
    """A row for each test: its name, and then the verdict of each audit that has it."""
    verdicts = [{} if audit is None else audit.verdicts for audit in audits]
    return [
        [check, *(own[check].word if check in own else "" for own in verdicts)]
        for check in max(verdicts, key=len)
    ]


def classic_notes(audits: Mapping[Any, Audit | None]) -> list[str]:
    """The line, if any, that names the models which pass as the classic model."""
    names = [visible(str(name)) for name, own in audits.items() if own is not None and own.note]
    return [f"{', '.join(names)}: {_AT_ORDER_1}"] if names else []


def audit(model: Model, t: Any) -> Audit:
    """Solve a model from time 0 to the end of ``t``, and test the curves.

    ``"units"``: they are the same when the model is restated in another time unit.
    ``"mass"``: the total changes only by births and deaths.
    ``"positive"``: no count is negative.
    ``"monotone"``: a compartment with no inflow never rises; one with no outflow never falls.
    ``"continuous"``, only under an operator with an instantaneous term: no count jumps.

    A test fails only by more than ten times the solver's error, and by more than 1e-7 of the
    compartment's largest value. A pass holds for these parameters and this span of time.

    Args:
        model: What to test.
        t: An end time, or an array of times. The audit looks between them too.

    Returns:
        The verdicts, true if all pass. Monteiro and Mazorche (2021) show ad hoc models that fail.
    """
    result = audit_quietly(model, t)
    if result.doubt is not None:
        warn(result.doubt)
    return result


def audit_quietly(model: Model, t: Any) -> Audit:
    """As ``audit``, with no warning about the solver's error."""
    instance = instance_of(model)
    times = _times(instance, t)
    trajectory, _, error = solve_to_tolerance(instance, times, "auto", RTOL)
    run = Solved(instance, times, trajectory, error)
    checks = CHECKS if any(map(can_jump, instance.operators.flat)) else CHECKS[:-1]
    if not run.sizes.any():
        empty = _untested("Every compartment stays empty")
        return Audit({check.__name__: empty for check in checks}, run.error)
    note = _AT_ORDER_1 if is_classic_at_order_1(model) else ""
    return Audit({check.__name__: check(run) for check in checks}, run.error, note)


def _times(instance: Instance, t: Any) -> Array:
    """The given times, and enough others that a verdict does not rest on how many were given."""
    width = (len(instance.system.stays) + len(instance.system.flows)) * instance.width
    t = instance.calendar.times(t)
    given = output_times(t)[-1:] if is_number(t) else output_times(t)
    end = given[-1]
    if end == 0:
        raise ModelError("An audit needs some time to pass, but t ends at 0.", "Give an end time.")
    steps = int(np.clip(_MOST_VALUES // width, 200, 4000))
    even = np.arange(steps) * end / steps
    # An outbreak may be over within the first even step of a long run.
    early = end * np.geomspace(1e-6, 0.1, steps // 10)
    events = instance.events
    times = np.unique(np.concatenate([given, even, early, events[events < end]]))
    return output_times(times, width)


class Solved(NamedTuple):
    """A solved model, with the estimate of its error."""

    instance: Instance
    t: Array
    trajectory: Trajectory
    error: float

    @property
    def sizes(self) -> Array:
        """The largest count, by compartment and group."""
        return np.abs(self.trajectory.counts).max(axis=0)

    def allowance(self, other_error: float = 0.0) -> Array:
        """By compartment and group, the largest discrepancy that the solver's error explains."""
        # A clock's outflow is a difference of head counts, and carries their rounding.
        rounding = 1e-12 * self.sizes.max(axis=0)
        return _MARGIN * max(self.error + other_error, RTOL) * self.sizes + rounding + 1e-300

    def when(self, time: float) -> str:
        return ("" if self.instance.calendar.dated else "t = ") + self.instance.calendar.shown(time)

    def at(self, time: float) -> str:
        return f"{'on' if self.instance.calendar.dated else 'at'} {self.when(time)}"

    def name(self, compartment: int, group: int) -> str:
        return self.instance.system.compartments[compartment] + in_group(
            self.instance.evaluate, group
        )


def units(run: Solved) -> Verdict:
    """The curves do not depend on the unit in which time is counted."""
    opening = "Restated in a time unit half as long,"
    other = restated(run.instance, _FACTOR)
    try:
        trajectory, _, error = solve_to_tolerance(other, _FACTOR * run.t, "auto", RTOL)
    except TooLong:
        raise  # This says nothing about the model.
    except SolverError as failure:
        # The failure's own date would count the new units as days.
        how = "" if run.instance.calendar.dated else f" In that unit: {failure.message}"
        return Verdict(False, [f"{opening} the model breaks down.{how}"])
    before, after, allowed = run.trajectory.counts, trajectory.counts, run.allowance(error)
    gap = np.abs(after - before)
    worst = time, compartment, group = _argmax(gap / allowed)
    share = gap[worst] / max(run.sizes[compartment, group], 1e-300)
    if gap[worst] <= allowed[compartment, group]:
        return Verdict(True, [f"{opening} the curves are the same."])
    return Verdict(
        False,
        [
            f"{opening} {run.name(compartment, group)} {run.at(run.t[time])} is "
            f"{amount(after[worst])} instead of {amount(before[worst])}: "
            f"a change of {100 * share:.3g}% of its height."
        ],
    )


def mass(run: Solved) -> Verdict:
    """Each group's total is its initial total, plus those born, less those who died.

    If people change group, it is the total of all the groups.
    """
    flows, moved = run.instance.system.flows, run.trajectory.moved
    born = moved[:, [flow.source is None for flow in flows]].sum(axis=1)
    died = moved[:, [flow.target is None for flow in flows]].sum(axis=1)
    total, due = run.trajectory.counts.sum(axis=1), run.instance.initial.sum(axis=0) + born - died
    turnover = np.abs(born).max(axis=0) + np.abs(died).max(axis=0)
    allowed = run.allowance().sum(axis=0) + _MARGIN * max(run.error, RTOL) * turnover
    if moves := run.instance.system.declaration.moves:
        total, due, allowed = (part.sum(axis=-1, keepdims=True) for part in (total, due, allowed))
    gap = np.abs(total - due)
    worst = time, group = _argmax(gap / allowed)
    where = "" if moves else in_group(run.instance.evaluate, group)
    source = "the initial people, births and deaths"
    if run.instance.system.declaration.signed:
        source = "the initial values, gains and losses"
    if gap[worst] <= allowed[group]:
        return Verdict(True, [f"The total matches {source} throughout."])
    return Verdict(
        False,
        [
            f"{run.at(run.t[time]).capitalize()} the total{where} is "
            f"{amount(total[worst])}, but {source} make {amount(due[worst])}: "
            f"{amount(gap[worst])} too {'many' if total[worst] > due[worst] else 'few'}."
        ],
    )


def positive(run: Solved) -> Verdict:
    """No count falls below 0."""
    counts, found = run.trajectory.counts, []
    below = counts < -run.allowance()
    for compartment, group in np.argwhere(below.any(axis=0)):
        curve = counts[:, compartment, group]
        first = int(below[:, compartment, group].argmax())
        first = first if first > 1 else 0  # The first output after 0 is at an arbitrary time.
        found.append(
            f"{run.name(compartment, group)} is negative from {run.when(run.t[first])}, "
            f"and reaches {amount(curve.min())} {run.at(run.t[curve.argmin()])}."
        )
    return Verdict(not found, _abridged(found or ["No count falls below 0."]))


def monotone(run: Solved) -> Verdict:
    """A compartment does not rise until someone has entered, nor fall until someone has left."""
    if run.instance.system.declaration.signed:
        return _untested("A term of a signed system may act as an inflow or as an outflow")
    allowed, tested, found = run.allowance(), [], []
    for sign, verb in ((1, "rise"), (-1, "fall")):
        for compartment, group, count in _untouched(run, entering=sign > 0):
            curve = sign * run.trajectory.counts[:count, compartment, group]
            excess = curve - np.minimum.accumulate(curve)
            claim, subject = _claim(run, compartment, group, count, entering=sign > 0)
            beyond = np.flatnonzero(excess > allowed[compartment, group])
            if beyond.size:
                turn, worst = curve[: beyond[0]].argmin(), excess.argmax()
                found.append(
                    f"{claim}, but {subject}{verb}s from {run.when(run.t[turn])}: "
                    f"by {amount(excess[worst])} {run.at(run.t[worst])}."
                )
            elif curve.any() and run.t[count - 1] >= _BRIEF * run.t[-1]:
                tested.append(f"{claim}, and {subject}does not {verb}.")
    if not (found or tested):
        return _untested("People enter and leave every occupied compartment from early on")
    return Verdict(not found, _abridged(found or tested))


def continuous(run: Solved) -> Verdict:
    """No count jumps: not from its initial value, nor where a rate does."""
    allowed, found = run.allowance(), []
    for time, before, after in run.trajectory.jumps:
        # Rounding aside, a jump is exact. One case that becomes two is no small matter.
        exact = _MARGIN * RTOL * np.maximum(np.abs(before), np.abs(after))
        least = np.minimum(allowed, exact) if time == 0 else allowed
        for compartment, group in np.argwhere(np.abs(after - before) > least):
            old, change = before[compartment, group], (after - before)[compartment, group]
            found.append(
                f"{run.name(compartment, group)} jumps by {change:+.3g} from {amount(old)} "
                f"{run.instance.calendar.at(time)}."
            )
    return Verdict(
        not found, _abridged(found or ["No count jumps, at the start or where a rate does."])
    )


CHECKS = units, mass, positive, monotone, continuous


def _untouched(run: Solved, entering: bool) -> Iterator[tuple[int, int, int]]:
    """Yield each compartment and group, with how many outputs pass before anyone enters it.

    Without ``entering``, it is before anyone leaves. The flows as solved decide this, not the
    graph: a birth rate of 0 is no inflow.
    """
    touched = np.zeros(run.trajectory.counts.shape, dtype=bool)
    for index, flow in enumerate(run.instance.system.flows):
        end = flow.target if entering else flow.source
        if end is not None and flow.source != flow.target:
            touched[:, end] |= run.trajectory.moved[:, index] != 0
    for index, moves in enumerate(run.instance.system.moves):
        for move in moves:
            links = run.instance.evaluate.contacts[move.matrix].links(run.instance.width)
            touched[:, index, links[0 if entering else 1]] = True
    counts = np.where(touched.any(axis=0), touched.argmax(axis=0), run.t.size)
    for compartment, group in np.argwhere((counts > 1) & (run.sizes > 0)).tolist():
        yield compartment, group, counts[compartment, group]


def _claim(
    run: Solved, compartment: int, group: int, count: int, entering: bool
) -> tuple[str, str]:
    """Say that nobody enters, or leaves, for ``count`` outputs, though a diagram may show a flow.

    Returns:
        That clause, and the subject that the next clause needs, if any.
    """
    name, system = run.name(compartment, group), run.instance.system
    until = "" if count == run.t.size else f" up to {run.when(run.t[count - 1])}"
    ends = (flow.target if entering else flow.source for flow in system.flows)
    if compartment in ends or system.moves[compartment]:
        subject = f"{system.compartments[compartment]} "
        return f"The flow {'into' if entering else 'out of'} {name} is 0{until}", subject
    return f"{name} has no {'inflow' if entering else 'outflow'}", ""


def _untested(reason: str) -> Verdict:
    return Verdict(True, [f"{reason}, so there is nothing to test."], tested=False)


def _argmax(values: Array) -> tuple[int, ...]:
    return tuple(map(int, np.unravel_index(values.argmax(), values.shape)))


def _abridged(sentences: list[str]) -> list[str]:
    more = len(sentences) - _MOST_NAMED
    return sentences if more < 2 else [*sentences[:_MOST_NAMED], f"And {more:,} more like these."]
