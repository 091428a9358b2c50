"""Solves on one grid, and their derivatives."""

import math
from collections.abc import Callable, Iterable, Sequence
from functools import cache, cached_property, partial
from typing import Any, NamedTuple

import numpy as np

from fracomp.assembly import inputs
from fracomp.assembly.lowering import indices, numbers_of
from fracomp.derivation.binding import Instance
from fracomp.integrators.alignment import ON_GRID
from fracomp.integrators.grid import basis, iteration
from fracomp.integrators.grid.arrays import ADJOINTS, TANGENTS, VALUES, Frame, SweepArrays
from fracomp.integrators.grid.basis import NODES, PORTS
from fracomp.integrators.grid.blocks import Blocks, blocks_of
from fracomp.integrators.grid.code import FIRST_BLOCK
from fracomp.integrators.grid.convolution import Tables, convolve, new_past, tables_of
from fracomp.integrators.grid.known_inputs import FreeTimes, InputValues, KnownInputs
from fracomp.integrators.grid.mixed_past import (
    MixedTables,
    convolve_mixed,
    mixed_tables,
    new_mixed_past,
)
from fracomp.integrators.grid.step import step_of
from fracomp.integrators.grid.sweep import sweep_for
from fracomp.integrators.grid.weights import origin, weights_of
from fracomp.integrators.instantaneous import InstantaneousPart
from fracomp.integrators.peaks import NO_PEAKS, new_peaks
from fracomp.support.arrays import Array
from fracomp.support.errors import SolverError, located
from fracomp.support.progress import Progress

Stencil = Sequence[tuple[float, Instance]]
"""A difference quotient, as multiples of systems. The first is not the one at the centre."""
ChangedWeights = dict[int, tuple[list[int], Stencil]]
"""For each name that changes some weights: their memories, and the stencil of that change."""

LAG_EFFORT = 0.002
"""What one lag of one memory adds to a step."""
_SLICE = 1e5
"""The effort between returns to Python, where Ctrl-C is seen."""
_LONGEST_MIXED_TAPE = 50_000_000
_FEW_GROUPS = 3
"""With so few lanes, setting up a loop over them would take longer than its arithmetic."""
_NO_SUMS = np.empty((0, 0, 0, 0))


class Unresolved(SolverError):
    """A step was too long for the model, or the model has no solution there."""


class _Weights(NamedTuple):
    """All that the grid makes of the memories' weights."""

    origins: list[object]
    blocks: list[list[Blocks]]
    """By memory and group."""
    tables: Callable[[bool], Tables]
    """For the convolutions, or for their transposes."""
    mixed: MixedTables
    matrices: Array
    registers: Array
    """With what the weights put in them."""
    step_effort: float


class Grid:
    """Steps of ``h`` up to the last of ``times``, for one system at any of its numbers.

    Threads may share a grid.

    Args:
        cuts: The times at which the signals of ``instance`` jump or bend.
        free: The times that may differ from those of ``instance``.
    """

    def __init__(
        self,
        instance: Instance,
        times: Array,
        h: float,
        rtol: float,
        cuts: Array,
        free: FreeTimes = FreeTimes(),  # noqa: B008 - It is immutable.
    ) -> None:
        self.step = step = step_of(instance)
        self.h, self.times, self.width = float(h), times, instance.width
        self.accuracy = min(max(1e-2 * rtol, 1e-13), 1e-8)
        """That of the cells in which a long past is summed."""
        self.tolerance = min(max(1e-5 * rtol, 1e-14), 1e-11)
        """That of the iteration in each step."""
        self.known = KnownInputs(instance, step, self.h, float(times[-1]), cuts, free)
        self.steps = self.known.steps
        self.channels = len(instance.system.stays) + len(instance.system.flows)
        self.compartments = indices([stay.compartment for stay in instance.system.stays])
        self.is_mixed = (step.code.mixed_slot >= 0).tolist()
        self._place_outputs()
        self._last: _Weights | None = None

    def _place_outputs(self) -> None:
        """An output includes what arrives at its time, so it is in the step that starts there."""
        places = self.times / self.h
        owners = np.floor(places + ON_GRID).astype(np.int64)
        self.first_output = owners.searchsorted(np.arange(self.steps + 1))
        offsets, self.shares = places - owners, np.zeros((places.size, 2 * NODES))
        if (within := offsets > ON_GRID).any():
            self.shares[within, :NODES] = self.h * basis.integrals(offsets[within])
        if self.step.code.instantaneous.size:  # The output at time 0 is the initial value.
            self.shares[places > 0, NODES:] = basis.lagrange(offsets[places > 0])

    def __call__(self, instance: Instance, taped: bool = False, span: Any = None) -> "GridSolve":
        """Solve. ``taped`` keeps what derivatives need, and peaks are sought within ``span``."""
        return GridSolve(self, instance, taped, span)

    def blocks(
        self, memories: Iterable[int], terms: Stencil, solved: "GridSolve | None" = None
    ) -> dict[int, list[Blocks]]:
        """By memory and group, the blocks of a sum of multiples of the weights."""
        shares, instances = zip(*terms, strict=True)
        stays, found = instances[0].system.stays, {}
        shared: dict[object, Any] = {}
        made: dict[object, tuple[Blocks, object]] = {}
        for m in memories:
            memory, row = self.step.memories[m], []
            place = stays[memory.channel].place if memory.channel < len(stays) else "A flow"
            accuracy = None if self.is_mixed[m] else self.accuracy
            with inputs.in_mid_run(), located(place), np.errstate(all="ignore"):
                by_term = [weights_of(instance, memory, shared) for instance in instances]
                for group, weights in enumerate(zip(*by_term, strict=True)):
                    if (key := (*map(id, weights), memory.gives_slope, accuracy)) not in made:
                        centre = solved.weights.blocks[m][group] if solved else None
                        known = [
                            centre if solved and at is solved.instance else None for at in instances
                        ]
                        own = list(zip(shares, weights, known, strict=True))
                        blocks = blocks_of(own, memory.gives_slope, self.h, self.steps, accuracy)
                        made[key] = blocks, weights  # Kept, so that no other weight gets their ids.
                    row.append(made[key][0])
            found[m] = row
        return found

    def tables(self, blocks: dict[int, list[Blocks]], transposed: bool = False) -> Tables:
        """Those of the memories that have ``blocks``, and are not mixed."""
        blocks = {m: row for m, row in blocks.items() if not self.is_mixed[m]}
        distinct = {id(own): own for row in blocks.values() for own in row}
        places = {key: place for place, key in enumerate(distinct)}
        table = np.full((len(self.is_mixed), self.width), -1, np.int64)
        for m, row in blocks.items():
            table[m] = [places[id(own)] for own in row]
        slopes = [memory.gives_slope for memory in self.step.memories]
        return tables_of([*distinct.values()], table, slopes, self.h, self.steps, transposed)

    def weights(self, instance: Instance) -> _Weights:
        """Only the memories whose weights have changed since the last solve are made again."""
        last, step = self._last, self.step
        origins = [origin(instance, memory) for memory in step.memories]
        changed = [m for m, own in enumerate(origins) if not (last and own is last.origins[m])]
        if last and not changed:
            return last
        by_memory = dict(enumerate(last.blocks if last else [])) | self.blocks(
            changed, [(1, instance)]
        )
        blocks = list(by_memory.values())
        mixed = mixed_tables([row for m, row in by_memory.items() if self.is_mixed[m]], self.width)
        present = np.array([[own.by_lag[0][0] for own in row] for row in blocks])
        present = present.reshape(-1, self.width, PORTS, PORTS)
        matrices = np.empty((FIRST_BLOCK + len(blocks), NODES, NODES, self.width))
        matrices[:FIRST_BLOCK] = basis.fixed_matrices(self.h)[..., None]
        matrices[FIRST_BLOCK:] = np.moveaxis(present[..., :NODES, :NODES], 1, -1)
        registers = np.zeros((step.code.size, NODES, self.width))
        registers[step.arrival_weights[:, 0]] = present[..., :NODES, NODES].swapaxes(1, 2)
        registers[step.arrival_weights[:, 1]] = present[:, None, :, NODES, NODES]
        registers[step.edge] = (basis.AT_START / basis.WEIGHTS / self.h)[:, None]
        lags = sum(len(row[0].by_lag[0]) for m, row in by_memory.items() if not self.is_mixed[m])
        lags += int(mixed.lags.sum()) * (PORTS + self.width) // PORTS
        per_group = 0.01 * len(step.code.instructions) + 0.2 * len(blocks) + LAG_EFFORT * lags
        tables, effort = cache(partial(self.tables, by_memory)), 0.1 + self.width * per_group
        self._last = found = _Weights(origins, blocks, tables, mixed, matrices, registers, effort)
        return found


class GridSolve:
    """One solve on a grid.

    Attributes:
        outputs: By time, channel and group. The channels are the stays, and then the flows.
        effort: About the microseconds that it took, counted so that every machine agrees.
    """

    def __init__(self, grid: Grid, instance: Instance, taped: bool, span: Any) -> None:
        self.grid, self.instance, self.numbers = grid, instance, numbers_of(instance)
        program, stays = grid.step.program, len(instance.system.stays)
        if grid.known.misses_an_event:
            raise Unresolved(
                f"People with ages are taken all at once between two steps of dt={grid.h:g}.",
                "Use a step that divides that time, or leave out dt and method.",
            )
        self.weights = grid.weights(instance)
        self.effort = grid.steps * self.weights.step_effort
        self.signals = InputValues(grid.known, instance)
        self.frame = self._new_frame(grid.steps if taped else 0, span)
        registers = self.weights.registers.copy()
        registers[self.grid.step.constants] = program.constant_values.constants(self.numbers)[
            :, None
        ]
        heads, compartments = grid.step.guessed_heads
        registers[heads] = instance.initial[compartments, None]
        self.outputs = np.empty((grid.times.size, grid.channels, grid.width))
        self._sweep(VALUES, registers, self.signals.values, _NO_SUMS, self.outputs)
        if not math.isfinite(self.outputs[-1].sum()):
            raise self._failure(grid.steps - 1)
        if grid.step.code.instantaneous.size:
            part = InstantaneousPart(instance)
            part.check(np.zeros(1), instance.initial[None])
            part.check(grid.times, self.outputs[:, :stays])

    def _new_frame(self, taped_steps: int, span: Any) -> Frame:
        grid, instance, mixed = self.grid, self.instance, self.weights.mixed
        step, groups = grid.step, grid.width
        unmixed = taped_steps, len(mixed.lags), groups, PORTS, mixed.blocks.shape[-1]
        if math.prod(unmixed) > _LONGEST_MIXED_TAPE:
            raise Unresolved("The past of the people who change group is too long to keep.")
        return Frame(
            h=grid.h,
            tolerance=grid.tolerance,
            contacts=step.program.contacts,
            matrices=self.weights.matrices,
            first_event=grid.known.first_event,
            events=grid.known.events,
            first_output=grid.first_output,
            shares=grid.shares,
            is_guarded=self.signals.is_sampled,
            tape=np.empty((taped_steps, step.code.taped, NODES * groups)),
            discounts=np.ones((grid.steps + 1, len(step.memories), groups)),
            unmixed=np.empty(unmixed),
            end=span[1] if span else float(grid.times[-1]),
            peaks=new_peaks(instance, span[0], span[1], NODES) if span else NO_PEAKS,
        )

    def _sweep(
        self, kind: int, registers: Array, signals: Array, sums: Array, outputs: Array
    ) -> None:
        grid, code, mixed = self.grid, self.grid.step.code, self.weights.mixed
        tables, lanes = self.weights.tables(kind == ADJOINTS), NODES * grid.width
        own = SweepArrays(
            registers.reshape(-1, lanes),
            signals.reshape(-1, grid.steps, lanes),
            sums,
            outputs,
            np.zeros(code.watched.size),
            np.empty(PORTS),
            np.empty((iteration.ROWS, len(code.tears) * lanes)),
        )
        memories = tables, new_past(tables, grid.steps), mixed, new_mixed_past(mixed)
        sweep = sweep_for(kind, grid.width if grid.width <= _FEW_GROUPS else 0, any(grid.is_mixed))
        steps_at_once = 1 + int(_SLICE / self.weights.step_effort)
        with Progress("Solving", grid.steps) as progress:
            for low in range(0, grid.steps, steps_at_once):
                high = min(low + steps_at_once, grid.steps)
                if (reached := sweep(code, self.frame, *memories, own, low, high)) < high:
                    raise self._failure(grid.steps - 1 - reached if kind == ADJOINTS else reached)
                progress.update(high)

    def _failure(self, step: int) -> Unresolved:
        return Unresolved(
            f"The grid's step from t = {step * self.grid.h:.6g}, with dt={self.grid.h:g}, has no "
            "solution with finite flows and valid rates.",
            "Try a shorter dt, or leave out dt and method to let the step adapt.",
        )

    def overshoots(self) -> bool:
        """Whether a step took a head count well below 0, as one far too long for a rate does."""
        code = self.grid.step.code
        if self.instance.system.lowest or code.instantaneous.size:
            return False
        starts = code.channels[: self.grid.compartments.size, 1]
        counts = self.frame.tape[:, starts, : self.grid.width]
        if counts.min() >= 0:
            return False
        real = counts[:-1] > 1e-12 * counts.max()
        return bool((real & (counts[1:] < -0.01 * counts[:-1])).any())

    @cached_property
    def _inputs(self) -> Array:
        """What each memory was given, by step, memory, group and port."""
        ports, tape = self.grid.step.code.ports, self.frame.tape
        nodes = tape[:, ports[:, 0]].reshape(len(tape), len(ports), NODES, -1)
        at_once = tape[:, ports[:, 1], None, : self.grid.width]
        return np.ascontiguousarray(np.concatenate([nodes, at_once], axis=2).swapaxes(2, 3))

    def _changed_sums(self, memories: Iterable[int], stencil: Stencil) -> Array:
        """How the sums of some memories change with their weights, for the same inputs."""
        grid, code = self.grid, self.grid.step.code
        blocks = grid.blocks(memories, stencil, self)
        tables, sums = grid.tables(blocks), np.zeros(self._inputs.shape)
        convolve(tables, new_past(tables, grid.steps), self._inputs, self.frame.discounts, sums)
        for m in filter(grid.is_mixed.__getitem__, blocks):
            mixed, found = mixed_tables([blocks[m]], grid.width), sums[:, m].copy()
            columns = self.frame.tape[:, code.discount_columns[code.mixed_slot[m]], : grid.width]
            given = self._inputs[:, m].copy(), columns.swapaxes(1, 2).copy()
            convolve_mixed(mixed.blocks[0], mixed.lags[0], *given, new_mixed_past(mixed), found)
            sums[:, m] = found
        return sums

    def forward(self, directions: Array, changed: ChangedWeights) -> Array:
        """The derivative of the outputs along each of ``directions`` of the numbers."""
        program = self.grid.step.program
        constants = program.constant_values.constants_forward(self.numbers, directions)
        found = np.empty((len(directions), *self.outputs.shape))
        # Together, the signals of very many directions would fill the memory.
        batch = 1 + 10**6 // (1 + self.signals.values.size)
        for way in range(len(directions)):
            if way % batch == 0:
                signals = self.signals.forward(directions[way : way + batch])
            registers = np.zeros(self.weights.registers.shape)
            registers[self.grid.step.constants] = constants[way, :, None]
            sums = self._changed_sums(*changed[way]) if way in changed else _NO_SUMS
            self._sweep(TANGENTS, registers, signals[way % batch], sums, found[way])
        return found

    def reverse(self, weights: Array, changed: ChangedWeights) -> tuple[Array, dict[int, float]]:
        """The gradient of the sum of ``weights`` times the outputs.

        It comes in two parts: by the numbers, and by each key of ``changed`` through the weights.
        """
        program = self.grid.step.program
        registers = np.zeros(self.weights.registers.shape)
        signals = np.empty(self.signals.values.shape)
        sums = np.empty(self._inputs.shape) if changed else _NO_SUMS
        self._sweep(ADJOINTS, registers, signals, sums, weights)
        constants = registers[self.grid.step.constants].sum(axis=1)
        by_numbers = program.constant_values.constants_reverse(self.numbers, constants)
        by_weights = {
            key: float(np.vdot(sums, self._changed_sums(*own))) for key, own in changed.items()
        }
        return by_numbers + self.signals.reverse(signals), by_weights
