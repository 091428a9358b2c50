"""Each part of an observation, as a readout at the rows of its column."""

from typing import NamedTuple

import numpy as np

from fracomp.assembly.assembly import Assembly
from fracomp.assembly.routine import Routine
from fracomp.inference.delays import DelayLayout, waiting_shares
from fracomp.inference.mesh import Mesh, Meshes, distinct, increments, positions, step_times
from fracomp.inference.observations import Part, Wait
from fracomp.integrators.grid.basis import NODES
from fracomp.integrators.linear_maps import LinearMap, RunningSum, SparseMap
from fracomp.integrators.readout import Readout, Sampling
from fracomp.kernels import Kernel, check_kernel, resolve
from fracomp.support.arrays import Array


class RowTimes(NamedTuple):
    """The times at which a column is wanted."""

    times: Array
    before: Array
    """The time of the row before each."""

    def starts(self, part: Part) -> Array | None:
        """Where each period begins; None if it is not a flow over a period."""
        return part.starts(self.times, self.before)

    def ends(self, part: Part) -> Array:
        return part.ends(self.times)

    def edges(self, part: Part) -> Array:
        starts = self.starts(part)
        return np.append(self.ends(part), [] if starts is None else starts)


def is_integral(assembly: Assembly, part: Part) -> bool:
    """Whether a row is more than a constant times the people moved in its period."""
    varies = assembly.slots.needs(part.value)
    return part.flows is not None and bool(varies or part.delay or part.truncation)


class Reporter:
    """Gives the readout of one part, for any values of the assembly's names.

    Args:
        times: Those of the solve.
        meshes: Needed if the part is an integral.
        filed: When the file was made.

    Attributes:
        shaping: The places of the names that change the readout's linear maps smoothly. Those
            are the fields of its kernels, and the times of the mesh's breaks.
    """

    def __init__(
        self,
        assembly: Assembly,
        part: Part,
        rows: RowTimes,
        times: Array,
        meshes: Meshes | None,
        filed: float,
    ) -> None:
        self._assembly, self._part, self._rows = assembly, part, rows
        self._times, self._filed = times, filed
        self._meshes = meshes if is_integral(assembly, part) else None
        self._readout = Readout(assembly, part.value, part.flows or (), part.groups)
        self._fields = Routine(assembly.slots, part.fields) if part.fields else None
        self.shaping = assembly.moving(part.fields)
        if self._meshes is not None:
            self.shaping = np.union1d(self.shaping, self._meshes.free)
        self._keyed = np.union1d(self.shaping, assembly.moving(step_times(assembly, [part.value])))
        self._last: tuple[bytes, Readout] | None = None
        self._layout: DelayLayout | None = None

    def at(self, named: Array) -> Readout:
        key, last = named[self._keyed].tobytes(), self._last
        if last is None or last[0] != key:
            last = self._last = key, self._readout.sampled(self._sampling(named), named)
        return last[1]

    def _sampling(self, named: Array) -> Sampling:
        if self._meshes is not None:
            mesh = self._meshes.at(named)
            return Sampling(mesh.nodes, mesh.levels, mesh.people, self._stages(mesh, named))
        part, ends = self._part, self._rows.ends(self._part)
        people = increments(self._times, ends, self._rows.starts(part))
        # Only the flow of an ad hoc model can run backwards.
        clips = not self._assembly.instance.system.has_operator
        levels = increments(self._times, ends)
        return Sampling(ends, levels, None if part.flows is None else people, clips=clips)

    def _stages(self, mesh: Mesh, named: Array) -> tuple[LinearMap, ...]:
        """From the people at the mesh's nodes to the reports in each row."""
        part = self._part
        starts, ends = self._rows.starts(part), self._rows.ends(part)
        stages: list[LinearMap] = []
        if part.delay is not None:
            targets = distinct(self._rows.edges(part)) if part.truncation is None else mesh.times
            layout = self._layout
            if layout is None or layout.mesh is not mesh:
                layout = self._layout = DelayLayout(mesh, targets)
            stages.append(layout.delay(self._kernel(part.delay, named)))
            if part.truncation is None:
                return *stages, increments(targets, ends, starts)
            stages.append(mesh.shared)
        if part.truncation is not None:
            past = np.arange(int(positions(mesh.times, np.array(self._filed))) + 1)
            kernel, filed = self._kernel(part.truncation, named), mesh.times[past[-1]]
            in_file = np.zeros((mesh.times.size, NODES))
            in_file[past] = 1 - waiting_shares(kernel, mesh.times, past, max(filed, self._filed))
            stages.append(SparseMap.diagonal(in_file.ravel()))
        if starts is not None:
            return *stages, mesh.sums(ends, starts)
        last_nodes = NODES * (positions(mesh.times, ends[:, None]) + 1) - 1
        return *stages, RunningSum(), SparseMap.by_row(last_nodes, 1.0, mesh.nodes.size)

    def _kernel(self, wait: Wait, named: Array) -> Kernel:
        if self._fields is None:
            return wait.kernel
        group = self._part.groups[0] if self._part.groups else 0
        found = self._fields.constants(self._assembly.numbers_at(named))[:, group]
        values = dict(zip(self._part.fields, found.tolist(), strict=True))
        kernel = resolve(wait.kernel, lambda text: values[wait.fields[text]])
        check_kernel(kernel)
        return kernel
