"""A grid of equal steps, with the blocks that it makes of a system's weights."""

from collections.abc import Callable, Iterable, Sequence
from functools import cache, partial
from typing import Any

import attrs
import numpy as np

from fracomp.assembly import inputs
from fracomp.assembly.lowering import indices
from fracomp.derivation.binding import Instance
from fracomp.integrators.alignment import ON_GRID
from fracomp.integrators.grid import basis
from fracomp.integrators.grid.basis import NODES, PORTS
from fracomp.integrators.grid.blocks import Blocks, blocks_of
from fracomp.integrators.grid.code import FIRST_BLOCK
from fracomp.integrators.grid.convolution import Tables, tables_of
from fracomp.integrators.grid.known_inputs import FreeTimes, KnownInputs
from fracomp.integrators.grid.mixed_past import (
    MixedTables,
    mixed_tables,
)
from fracomp.integrators.grid.step import step_of
from fracomp.integrators.grid.weights import origin, weights_of
from fracomp.support.arrays import Array
from fracomp.support.errors import located

Stencil = Sequence[tuple[float, Instance]]
"""A difference quotient, as multiples of systems. The first is not the one at the centre."""

LAG_EFFORT = 0.002
"""What one lag of one memory adds to a step."""
_BY_WEIGHT = "table", "levels", "blocks", "tails", "present"
"""The fields of ``Tables`` that differ between weights of one layout."""


@attrs.frozen(eq=False)
class Weights:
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

    @property
    def layout(self) -> object:
        """It is equal for two sets of weights whose arrays have the same shapes."""
        distinct = {id(own): own for row in self.blocks for own in row}.values()
        return [[len(level) for level in own.by_lag] for own in distinct], self.mixed.blocks.shape


class HeldWeights:
    """Arrays that hold one set of weights after another, so that a sweep is prepared only once."""

    def __init__(self, weights: Weights) -> None:
        self.weights = weights
        self.matrices, self.registers = weights.matrices.copy(), weights.registers.copy()
        self.mixed = MixedTables(*map(np.copy, weights.mixed))
        self._tables: dict[bool, tuple[Weights, Tables]] = {}

    def hold(self, weights: Weights) -> None:
        """Take others of the same ``layout``."""
        if weights is not self.weights:
            self.weights = weights
            self.matrices[:], self.registers[:] = weights.matrices, weights.registers
            self.mixed.blocks[:], self.mixed.lags[:] = weights.mixed

    def tables(self, transposed: bool) -> Tables:
        """Return the same arrays each time, filled from the present weights."""
        source, own = self._tables.get(transposed, (None, None))
        new = self.weights.tables(transposed)
        if own is None:
            own = new._replace(**{name: getattr(new, name).copy() for name in _BY_WEIGHT})
        elif source is not self.weights:
            for name in _BY_WEIGHT:
                getattr(own, name)[:] = getattr(new, name)
        self._tables[transposed] = self.weights, own
        return own


class Grid:
    """Steps of ``h`` up to the last of ``times``, for one system at any of its numbers.

    Threads may share a grid.

    Args:
        cuts: The times at which the signals of ``instance`` jump or bend.
        free: The times that may differ from those of ``instance``.
        tolerance: That of the iteration in each step. By default it is far below ``rtol``, to keep
            a fit smooth.
    """

    def __init__(
        self,
        instance: Instance,
        times: Array,
        h: float,
        rtol: float,
        cuts: Array,
        free: FreeTimes = FreeTimes(),  # noqa: B008 - It is immutable.
        tolerance: float | None = None,
    ) -> None:
        self.step = step = step_of(instance)
        self.h, self.times, self.width = float(h), times, instance.width
        self.accuracy = min(max(1e-2 * rtol, 1e-13), 1e-8)
        """That of the cells in which a long past is summed."""
        self.tolerance = tolerance or min(max(1e-5 * rtol, 10 * rtol**2, 1e-14), 1e-8)
        self.known = KnownInputs(instance, step, self.h, float(times[-1]), cuts, free)
        self.steps = self.known.steps
        self.channels = len(instance.system.stays) + len(instance.system.flows)
        self.compartments = indices([stay.compartment for stay in instance.system.stays])
        self.is_mixed = (step.code.mixed_slot >= 0).tolist()
        self._place_outputs()
        self._matrices = np.empty((FIRST_BLOCK + len(step.memories), NODES, NODES, self.width))
        self._matrices[:FIRST_BLOCK] = basis.fixed_matrices(self.h)[..., None]
        self._registers = np.zeros((step.code.size, NODES, self.width))
        self._registers[step.edge] = (basis.AT_START / basis.WEIGHTS / self.h)[:, None]
        self._last: Weights | None = None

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

    def blocks(
        self,
        memories: Iterable[int],
        terms: Stencil,
        centre: tuple[Instance, Weights] | None = None,
    ) -> dict[int, list[Blocks]]:
        """By memory and group, the blocks of a sum of multiples of the weights.

        The ``centre`` is a system whose weights need not be sampled again.
        """
        shares, instances = zip(*terms, strict=True)
        stays, found = instances[0].system.stays, {}
        shared: dict[object, Any] = {}
        made: dict[object, tuple[Blocks, object]] = {}
        for m in memories:
            memory, row = self.step.memories[m], []
            place = stays[memory.channel].place if memory.channel < len(stays) else "A flow"
            place = "A lag" if memory.of_lag else place
            accuracy = None if self.is_mixed[m] else self.accuracy
            with inputs.in_mid_run(), located(place), np.errstate(all="ignore"):
                by_term = [weights_of(instance, memory, shared) for instance in instances]
                for group, weights in enumerate(zip(*by_term, strict=True)):
                    if (key := (*map(id, weights), memory.gives_slope, accuracy)) not in made:
                        known = [
                            centre[1].blocks[m][group] if centre and at is centre[0] else None
                            for at in instances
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
        return tables_of(
            [*distinct.values()], table, slopes, self.h, self.steps, transposed, self.tolerance / 10
        )

    def weights(self, instance: Instance) -> Weights:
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
        matrices, registers = self._matrices.copy(), self._registers.copy()
        matrices[FIRST_BLOCK:] = present[..., :NODES, :NODES].transpose(0, 2, 3, 1)
        registers[step.arrival_weights[:, 0]] = present[..., :NODES, NODES].swapaxes(1, 2)
        registers[step.arrival_weights[:, 1]] = present[:, None, :, NODES, NODES]
        lags = sum(len(row[0].by_lag[0]) for m, row in by_memory.items() if not self.is_mixed[m])
        lags += int(mixed.lags.sum()) * (PORTS + self.width) // PORTS
        per_group = 0.01 * len(step.code.instructions) + 0.2 * len(blocks) + LAG_EFFORT * lags
        tables, effort = cache(partial(self.tables, by_memory)), 0.1 + self.width * per_group
        self._last = found = Weights(origins, blocks, tables, mixed, matrices, registers, effort)
        return found
