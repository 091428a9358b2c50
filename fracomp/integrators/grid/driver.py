"""A solve on a grid, as an operation that can be recorded and differentiated."""

import math
from collections.abc import Callable, Iterator, Mapping
from functools import cached_property, partial
from typing import NamedTuple

import numpy as np

from fracomp.assembly.assembly import Varied
from fracomp.assembly.lowering import numbers_of
from fracomp.autodiff import ADJOINTS, VALUES, Recorder, SparseMap, Variable
from fracomp.autodiff.in_python import rerecorded, with_slopes
from fracomp.autodiff.variable import linear
from fracomp.derivation.binding import Instance
from fracomp.integrators.grid import iteration
from fracomp.integrators.grid.arrays import Frame, SweepArrays
from fracomp.integrators.grid.basis import NODES, PORTS
from fracomp.integrators.grid.convolution import convolving, new_past
from fracomp.integrators.grid.grid import Grid, HeldWeights, Stencil, Weights
from fracomp.integrators.grid.mixed_past import convolve_mixed, mixed_tables, new_mixed_past
from fracomp.integrators.grid.sweep import OVERSHOT, PAUSED, Sweep, sweep_for
from fracomp.integrators.instantaneous import InstantaneousPart
from fracomp.integrators.peaks import NO_PEAKS, new_peaks
from fracomp.support.arrays import Array
from fracomp.support.calls import Call, Script, Step
from fracomp.support.errors import SolverError
from fracomp.support.progress import Progress

_SLICE = 1e5
"""The effort between returns to Python, where Ctrl-C is seen."""
_LONGEST_MIXED_TAPE = 50_000_000
_FEW_GROUPS = 3
"""With so few lanes, setting up a loop over them would take longer than its arithmetic."""
_NO_SUMS = np.empty((0, 0, 0, 0))


class Unresolved(SolverError):
    """A step was too long for the model, or the model has no solution there."""


class WeightChanges(NamedTuple):
    """How the weights depend on the names that vary."""

    memories: Mapping[int, list[int]]
    """By the place of a name, the memories whose weights it changes."""
    stencil: Callable[[Instance, Array, int], Stencil]
    """From the system at some values, and a place, the difference quotient by that name."""


class Solver:
    """Solves on one grid at one set of numbers after another, with no derivatives.

    The solve is recorded once, and again only for weights of another layout. Each result is written
    over the last, so a solver serves one thread. Peaks are sought within the ``span``.
    """

    def __init__(self, grid: Grid, instance: Instance, span: tuple[float, float]) -> None:
        self.grid, self._span = grid, span
        self._present = present = [instance]
        recorder = Recorder()
        with recorder.recording() as recording:
            numbers = Variable(recorder, numbers_of(instance).copy())
            self._varied = Varied(numbers, numbers, lambda: present[0])
            self._inputs = _Inputs.of(grid, self._varied)
        self._input_steps = list(recording.steps(VALUES))
        self._record(instance, grid.weights(instance))

    def _record(self, instance: Instance, weights: Weights) -> None:
        solve = GridSolve(self.grid, instance, weights, self._span)
        with self._varied.numbers.recorder.recording() as recording:
            solve.record(self._varied, self._inputs)
        self._solve, self._script = solve, Script([*self._input_steps, *recording.steps(VALUES)])

    def __call__(self, instance: Instance) -> "GridSolve":
        weights, held = self.grid.weights(instance), self._solve.held
        if weights is not held.weights:
            if weights.layout == held.weights.layout:
                held.hold(weights)
                held.tables(transposed=False)
            else:
                self._record(instance, weights)
        self._present[0] = instance
        self._varied.numbers.value[:] = numbers_of(instance)
        self._solve.forget_peaks()
        self._script()
        return self._solve


def record_solve(
    grid: Grid, instance: Instance, varied: Varied, changes: WeightChanges, may_overshoot: bool
) -> Variable:
    """Record the outputs, by time, channel and group.

    Args:
        instance: Any one of the ``varied`` systems. It gives the weights, if those do not change.
        may_overshoot: If not, a step that takes a head count well below 0 is ``Unresolved``.
    """
    inputs = _Inputs.of(grid, varied)

    latest = [] if changes.memories else [grid.weights(instance)]

    def layout() -> object:
        latest[:] = [grid.weights(varied.instance())]
        return latest[0].layout

    def record(layout: object = None) -> Variable:
        solve = GridSolve(grid, instance, latest[0], None, may_overshoot)
        if changes.memories:
            varied.named.recorder.add_to_values(lambda: solve.held.hold(latest[0]))
        return solve.record(varied, inputs, changes)

    if not changes.memories:
        return record()
    return rerecorded(
        varied.numbers.new(grid.times.size, grid.channels, grid.width), layout, record
    )


class _Inputs(NamedTuple):
    constants: Variable
    signals: Variable
    is_sampled: Array

    @classmethod
    def of(cls, grid: Grid, varied: Varied) -> "_Inputs":
        constants = grid.step.program.constant_values.record_constants(varied.numbers)
        return cls(constants, *grid.known.record(varied.numbers, varied.instance))


class GridSolve:
    """The sweeps over a grid for one set of weights. With no ``span`` they keep a tape.

    Attributes:
        outputs: By time, channel and group. The channels are the stays, and then the flows.
    """

    frame: Frame

    def __init__(
        self,
        grid: Grid,
        instance: Instance,
        weights: Weights,
        span: tuple[float, float] | None,
        may_overshoot: bool = True,
    ) -> None:
        self.grid, self.held, self._span = grid, HeldWeights(weights), span
        is_signed = instance.system.lowest or grid.step.code.instantaneous.size
        self._heads = grid.step.code.channels[
            : 0 if may_overshoot or is_signed else grid.compartments.size, 1
        ]
        self.outputs = np.zeros((grid.times.size, grid.channels, grid.width))
        self.peaks = new_peaks(instance, *span, NODES) if span else NO_PEAKS

    @property
    def effort(self) -> float:
        """About the microseconds that it takes, counted so that every machine agrees."""
        return self.grid.steps * self.held.weights.step_effort

    def forget_peaks(self) -> None:
        """Prepare for another sweep of values."""
        self.peaks.height.fill(-np.inf)
        self.peaks.time.fill(0.0)
        self.peaks.largest.fill(0.0)

    def record(
        self, varied: Varied, inputs: _Inputs, changes: WeightChanges | None = None
    ) -> Variable:
        grid, weights, recorder = self.grid, self.held, varied.numbers.recorder
        outputs = Variable(recorder, self.outputs)
        if obstacle := self._obstacle():
            recorder.add_to_values(obstacle)
            return outputs
        self.frame = self._new_frame(inputs.is_sampled)
        registers = linear(
            weights.registers.shape, [(self._loading(), inputs.constants)], weights.registers
        )
        sums = self._record_changed_sums(varied, changes) if changes and changes.memories else None

        def rule(kind: int) -> Iterator[Step]:
            signals, changed = inputs.signals, _NO_SUMS if sums is None else sums.change
            if sums is not None:
                yield partial(self.held.tables, kind == ADJOINTS)
            if kind == VALUES:
                yield self._sweep(kind, registers.value, signals.value, outputs.value, _NO_SUMS)
            else:
                yield self._sweep(kind, registers.change, signals.change, outputs.change, changed)

        recorder.add(rule)
        if grid.step.code.instantaneous.size:
            recorder.add_to_values(lambda: self._check_instantaneous(varied.instance()))
        return outputs

    def _obstacle(self) -> Callable[[], None] | None:
        """Return a step that raises, if these weights cannot be solved on this grid at all."""
        if self.grid.known.misses_an_event:
            error = Unresolved(
                f"People with ages are taken all at once between two steps of dt={self.grid.h:g}.",
                "Use a step that divides that time, or leave out dt and method.",
            )
        elif math.prod(self._unmixed_shape()) > _LONGEST_MIXED_TAPE:
            error = Unresolved("The past of the people who change group is too long to keep.")
        else:
            return None

        def refuse() -> None:
            raise error.with_traceback(None)

        return refuse

    def _unmixed_shape(self) -> tuple[int, ...]:
        grid, mixed = self.grid, self.held.mixed
        taped_steps = 0 if self._span else grid.steps
        return taped_steps, len(mixed.lags), grid.width, PORTS, mixed.blocks.shape[-1]

    def _loading(self) -> SparseMap:
        """The map that puts each constant in its register, and starts each guessed head count."""
        step = self.grid.step
        registers = np.append(step.constants, step.guessed_heads[0])
        constants = np.append(np.arange(step.constants.size), step.guessed_heads[1])
        shape = step.code.size * NODES, step.constants.size
        return SparseMap.of(
            NODES * registers[:, None] + np.arange(NODES), constants[:, None], 1, shape
        )

    def _new_frame(self, is_sampled: Array) -> Frame:
        grid, span = self.grid, self._span
        step, groups, unmixed = grid.step, grid.width, np.empty(self._unmixed_shape())
        return Frame(
            h=grid.h,
            tolerance=grid.tolerance,
            contacts=step.program.contacts,
            matrices=self.held.matrices,
            first_event=grid.known.first_event,
            events=grid.known.events,
            first_output=grid.first_output,
            shares=grid.shares,
            is_guarded=is_sampled,
            tape=np.empty((len(unmixed), step.code.taped, NODES * groups)),
            heads=self._heads.copy(),
            discounts=np.ones((grid.steps + 1, len(step.memories), groups)),
            unmixed=unmixed,
            end=span[1] if span else float(grid.times[-1]),
            peaks=self.peaks,
        )

    def _sweep(
        self, kind: int, registers: Array, signals: Array, outputs: Array, sums: Array
    ) -> Call:
        grid, code, mixed = self.grid, self.grid.step.code, self.held.mixed
        tables, lanes = self.held.tables(kind == ADJOINTS), NODES * grid.width
        own = SweepArrays(
            registers.reshape(-1, lanes),
            signals.reshape(-1, grid.steps, lanes),
            sums,
            outputs,
            slack=np.empty(code.watched.size),
            port=np.empty(PORTS),
            iterates=np.empty((iteration.ROWS, len(code.tears) * lanes)),
            done=np.zeros(1, np.int64),
            steps_at_once=1 + int(_SLICE / self.held.weights.step_effort),
        )
        sweep = sweep_for(kind, grid.width if grid.width <= _FEW_GROUPS else 0, any(grid.is_mixed))
        past = new_past(tables, grid.steps)
        fields = Sweep(code, self.frame, tables, past, mixed, new_mixed_past(mixed), own)

        def finish(status: int) -> None:
            """Take the rest of the steps, with a progress bar, or say why one failed."""
            try:
                with Progress("Solving", grid.steps) as progress:
                    while status == PAUSED:
                        progress.update(int(own.done[0]))
                        status = Call(sweep, fields).attempt()
                if status:
                    step = grid.steps - 1 - own.done[0] if kind == ADJOINTS else own.done[0]
                    raise _failure(grid.h, status, step)
            finally:
                own.done[0] = 0

        return Call(sweep, fields, finish)

    def _check_instantaneous(self, instance: Instance) -> None:
        part = InstantaneousPart(instance)
        part.check(np.zeros(1), instance.initial[None])
        part.check(self.grid.times, self.outputs[:, : len(instance.system.stays)])

    def _record_changed_sums(self, varied: Varied, changes: WeightChanges) -> Variable:
        """Record what a change of the weights adds to the memories' sums. Its value is 0."""

        def slope(place: int) -> Array:
            instance = varied.instance()
            stencil = changes.stencil(instance, varied.named.value, place)
            return self._changed_sums(instance, changes.memories[place], stencil)

        shape = self.grid.steps, len(self.grid.step.memories), self.grid.width, PORTS
        return with_slopes(varied.named, shape, lambda: 0.0, list(changes.memories), slope)

    @cached_property
    def _taped_inputs(self) -> Array:
        """By memory, group and port, where a step's input stands in its row of the tape."""
        ports, groups = self.grid.step.code.ports, self.grid.width
        rows = np.column_stack([NODES * ports[:, :1] + np.arange(NODES), NODES * ports[:, 1]])
        return groups * rows[:, None] + np.arange(groups)[:, None]

    def _changed_sums(self, instance: Instance, memories: list[int], stencil: Stencil) -> Array:
        """How the sums of some memories change with their weights, for the same inputs."""
        grid, code, tape = self.grid, self.grid.step.code, self.frame.tape
        given = tape.reshape(len(tape), -1).take(self._taped_inputs, axis=1)
        blocks, sums = (
            grid.blocks(memories, stencil, (instance, self.held.weights)),
            np.zeros(given.shape),
        )
        convolving(grid.tables(blocks), given, self.frame.discounts, sums)()
        for m in filter(grid.is_mixed.__getitem__, blocks):
            mixed, found = mixed_tables([blocks[m]], grid.width), sums[:, m].copy()
            columns = tape[:, code.discount_columns[code.mixed_slot[m]], : grid.width]
            own = given[:, m].copy(), columns.swapaxes(1, 2).copy()
            convolve_mixed(mixed.blocks[0], mixed.lags[0], *own, new_mixed_past(mixed), found)
            sums[:, m] = found
        return sums


def _failure(h: float, status: int, step: int) -> Unresolved:
    hint = "Try a shorter dt, or leave out dt and method to let the step adapt."
    if status == OVERSHOT:
        return Unresolved(f"Steps of dt={h:g} take a compartment below 0.", hint)
    return Unresolved(
        f"The grid's step from t = {step * h:.6g}, with dt={h:g}, has no solution with finite "
        "flows and valid rates.",
        hint,
    )
