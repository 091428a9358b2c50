"""Filling a program's inputs, and explaining a run that went wrong."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import partial
from typing import Any

import numpy as np

from fracomp.assembly.lowering import numbers_of
from fracomp.assembly.program import LagRegisters, Program
from fracomp.autodiff import Variable
from fracomp.declaration.evaluation import Evaluator
from fracomp.derivation.binding import Instance
from fracomp.derivation.guards import (
    LARGEST,
    USE_A_COUNT,
    allowed_range,
    check_guard,
    divisors,
    holds,
    in_group,
)
from fracomp.expressions.tree import Expr
from fracomp.support.arrays import Array
from fracomp.support.errors import ModelError, SolverError


def new_registers(instance: Instance, program: Program) -> Array:
    """Registers with the constants in them."""
    registers = np.zeros((program.size, instance.width))
    set_constants(instance, program, registers)
    return registers


def set_constants(instance: Instance, program: Program, registers: Array) -> None:
    """Write the constants into registers, which may hold the rates at several times at once."""
    values = program.constant_values.constants(numbers_of(instance))
    registers.reshape(program.size, -1, instance.width)[program.constants] = values[:, None]


@contextmanager
def in_mid_run() -> Iterator[None]:
    """A value that goes bad only after the start is the solver's to report."""
    try:
        yield
    except SolverError:
        raise
    except ModelError as error:
        raise SolverError(error.message, error.hint) from error.__cause__


def sample_signals(instance: Instance, program: Program, times: Array) -> Array:
    """The signals by time, signal and group."""
    if not program.signals:
        return np.empty((times.size, 0, instance.width))
    leaves = signal_leaves(instance, program, times)
    return np.ascontiguousarray(signals_at(instance, program, times, leaves).swapaxes(0, 1))


def signal_leaves(instance: Instance, program: Program, times: Array) -> Array:
    """What the signals need of time, which holds for as long as no schedule moves."""
    with in_mid_run():
        try:
            return program.signal_values.leaves(numbers_of(instance), times)
        except ModelError:  # A Python function failed. Find the rate that calls it.
            _check_timed(instance, program, times)
            raise


def signals_at(instance: Instance, program: Program, times: Array, leaves: Array) -> Array:
    """The signals, checked, by signal, time and group."""
    found = program.signal_values(numbers_of(instance), leaves)
    values, guarded = found[: len(program.signals)], found[len(program.signals) :]
    sums = np.array([guard.sum for guard in program.timed], dtype=bool)[:, None, None]
    if not holds(guarded, sums).all():
        with in_mid_run():
            _check_timed(instance, program, times)
    if np.isfinite(values).all():
        return values
    if instance.evaluate.parameters.groups:
        # A rate may divide by the size of a group with nobody in it.
        values[~np.isfinite(values) & ~instance.initial.any(axis=0)] = 0
    if not np.isfinite(values).all():
        row, index, group = np.argwhere(~np.isfinite(values).swapaxes(0, 1))[0]
        raise SolverError(
            f"{program.signals[index].place}: a value is {values[index, row, group]} "
            f"at t = {times[row]:.6g}{in_group(instance.evaluate, group)}.",
            "It must be finite for the whole run.",
        )
    return values


def record_signals(
    program: Program,
    numbers: Variable,
    instance: Callable[[], Instance],
    times: Array,
    leaves: Array,
) -> Variable:
    """As ``signals_at``, within a function that is being recorded."""
    found = program.signal_values.record(numbers, Variable(numbers.recorder, leaves))
    values, guarded = found[: len(program.signals)], found[len(program.signals) :]

    def mend_or_raise() -> None:
        values.value[:] = signals_at(instance(), program, times, leaves)

    guarded.require(*allowed_range([guard.sum for guard in program.timed]), mend_or_raise)
    values.require(-LARGEST, LARGEST, mend_or_raise)
    return values


def _check_timed(instance: Instance, program: Program, times: Array) -> None:
    evaluate = instance.evaluate.at(time=times[:, None])
    for guard in program.timed:
        check_guard(guard, evaluate, times)


def evaluator_at(
    instance: Instance, program: Program, time: float, heads: Array, **leaves: Any
) -> Evaluator:
    """Evaluates rates at ``time``, for ``heads`` by channel and group."""
    starts = program.layout.first_stay
    counts = np.add.reduceat(heads[: starts[-1]], starts[:-1])
    named = dict(zip(instance.system.compartments, np.maximum(counts, 0), strict=True))
    return instance.evaluate.at(time=np.float64(time), count=named, **leaves)


def examine(
    instance: Instance, program: Program, time: float, registers: Array, slack: Array
) -> None:
    """Raise for a watched rate that is truly negative; allow for one that only rounding made so."""
    layout = program.layout
    staged = registers.reshape(program.size, -1, instance.width)
    for index, guard in enumerate(program.watched):
        lowest = staged[layout.watched[index]].min(axis=1)
        if lowest.min() < -slack[index]:
            worst = staged[:, lowest.argmin()]
            lag = partial(_lag_in, instance, program, worst)
            heads, terms = worst[layout.first[:-1]], _terms_in(instance, program, worst)
            evaluate = evaluator_at(instance, program, time, heads, lag=lag, term=terms)
            with in_mid_run():
                check_guard(guard, evaluate, time)
            slack[index] = -10 * lowest.min()


def _terms_in(instance: Instance, program: Program, registers: Array) -> dict[int, Array]:
    """The stays' memory terms. Only rounding can make one negative, so it is then taken as 0."""
    return {
        term: np.maximum(registers[register], 0)
        for stay, end in zip(instance.system.stays, program.layout.first[1:], strict=False)
        for register, term in enumerate(stay.terms, end - len(stay.terms))
    }


def _lag_in(
    instance: Instance, program: Program, registers: Array, evaluate: Evaluator, lag: Expr
) -> Array:
    """A lag's value. It is taken as 0 if it is negative while its input is not, as by rounding."""
    rows = map(LagRegisters._make, program.layout.lags)
    own = next(row for row in rows if instance.lags[row.number].expr == lag)
    value = registers[own.value]
    return np.where(registers[own.input] >= 0, np.maximum(value, 0), value)


def count_hint(instance: Instance) -> str:
    """What to add to the hint of a run that failed, if an edge's rate divides by its source."""
    system, parameters = instance.system, instance.evaluate.parameters
    for flow in system.flows:
        if flow.source is not None and flow.target is not None and flow.hazard is not None:
            source = system.compartments[flow.source]
            if source in divisors(flow.hazard, parameters):
                return f" {flow.place} has a rate that divides by {source}. {USE_A_COUNT}"
    return ""


def culprit(instance: Instance, program: Program, registers: Array) -> str:
    """Name the flow that is not finite, or else the largest."""
    amounts = registers[program.layout.net[len(instance.system.stays) :]]
    if not amounts.size:
        return "The model"
    flow, lane = np.unravel_index(np.argmax(np.abs(amounts)), amounts.shape)
    place = instance.system.flows[flow].place + in_group(
        instance.evaluate, int(lane) % instance.width
    )
    return f"{place} has a flow of {amounts[flow, lane]:.3g}"
