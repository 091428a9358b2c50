"""Each part of an observation, as a readout at the rows of its column."""

from functools import partial
from typing import NamedTuple

import numpy as np

from fracomp.assembly.assembly import Assembly, Varied
from fracomp.assembly.routine import Routine
from fracomp.autodiff import SparseMap, Variable, evaluated
from fracomp.autodiff.in_python import rerecorded, with_slopes
from fracomp.inference.delays import Delay, waiting_shares
from fracomp.inference.mesh import Mesh, Meshes, distinct, increments, positions, step_times
from fracomp.inference.observations import Part, Wait
from fracomp.integrators.differences import SECOND_ORDER, Rule, difference
from fracomp.integrators.grid.basis import NODES
from fracomp.integrators.readout import Readout
from fracomp.kernels import Kernel, check_kernel, resolve
from fracomp.support.arrays import Array

_SHAPING_STEP = 1e-5
"""The step of a difference of a readout's linear maps, as a share of the value."""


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
    """Takes the curves of a solve to the reports of one part, in each row.

    Args:
        times: Those of the solve.
        meshes: Needed if the part is an integral.
        filed: When the file was made.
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
        self._shaping = assembly.moving(part.fields)
        """The places of the names that change the linear maps smoothly: the fields of the kernels,
        and the times of the mesh's breaks."""
        if self._meshes is not None:
            self._shaping = np.union1d(self._shaping, self._meshes.free)
        self._keyed = np.union1d(self._shaping, assembly.moving(step_times(assembly, [part.value])))
        self._delay: Delay | None = None

    def record(self, varied: Varied, curves: Variable) -> Variable:
        """Record the reports. Their linear maps are made again whenever a name changes those."""
        numbers, named, shape = varied.numbers, varied.named, self._rows.times.shape
        if not self._keyed.size:
            return self.reports(self._assembly.values, numbers, curves)

        def slope(place: int) -> Array:
            """A difference on the same curves, which serves for any kernel."""

            def reshaped(values: Array) -> Array:
                return evaluated(partial(self.reports, values), numbers.value, curves.value)

            step = _SHAPING_STEP * (abs(named.value[place]) or 1)
            return difference(
                reshaped, named.value, place, step, self._rules(named.value, place, step)
            )

        found = rerecorded(
            named.new(*shape),
            key=lambda: named.value[self._keyed].tobytes(),
            record=lambda key: self.reports(named.value, numbers, curves),
        )
        return found + with_slopes(named, shape, lambda: 0.0, self._shaping.tolist(), slope)

    def _rules(self, named: Array, place: int, step: float) -> list[Rule]:
        """Those that move no break out of its step, since the curves have it there."""
        meshes = self._meshes
        if meshes is None or place not in meshes.free:
            return SECOND_ORDER
        shift, here = step * (np.arange(named.size) == place), meshes.holders(named)
        holders = {n: meshes.holders(named + n * shift) for n in range(-2, 3)}
        keeping_all = [rule for rule in SECOND_ORDER if all(holders[n] == here for n in rule)]
        keeping_pulses = [r for r in SECOND_ORDER if all(holders[n][1] == here[1] for n in r)]
        return keeping_all or keeping_pulses or SECOND_ORDER

    def reports(self, named: Array, numbers: Variable, curves: Variable) -> Variable:
        """Record the reports, with the linear maps that the values ``named`` give."""
        part, readout = self._part, self._readout
        if self._meshes is not None:
            mesh = self._meshes.at(named)
            scale = readout.values(numbers, curves, mesh.nodes, mesh.levels, named)
            return self._integrated(
                mesh, named, (scale * readout.people(curves, mesh.people)).sum()
            )
        ends = self._rows.ends(part)
        value = readout.values(numbers, curves, ends, increments(self._times, ends), named)
        if part.flows is None:
            return value.sum()
        people = readout.people(curves, increments(self._times, ends, self._rows.starts(part)))
        if not self._assembly.instance.system.has_operator:
            # Only the flow of an ad hoc model can run backwards. In any other, that is an error.
            people = people.at_least(0.0)
        return (value * people).sum()

    def _integrated(self, mesh: Mesh, named: Array, people: Variable) -> Variable:
        """From the people at the mesh's nodes to the reports in each row."""
        part = self._part
        starts, ends = self._rows.starts(part), self._rows.ends(part)
        if part.delay is not None:
            targets = distinct(self._rows.edges(part)) if part.truncation is None else mesh.times
            delay = self._delay
            if delay is None or delay.mesh is not mesh:
                delay = self._delay = Delay(mesh, targets)
            reported = delay.record(self._kernel(part.delay, named), people)
            if part.truncation is None:
                return reported.mapped(increments(targets, ends, starts))
            people = reported.mapped(mesh.shared)
        if part.truncation is not None:
            past = np.arange(int(positions(mesh.times, np.array(self._filed))) + 1)
            kernel, filed = self._kernel(part.truncation, named), mesh.times[past[-1]]
            in_file = np.zeros((mesh.times.size, NODES))
            in_file[past] = 1 - waiting_shares(kernel, mesh.times, past, max(filed, self._filed))
            people = people.mapped(SparseMap.diagonal(in_file))
        if starts is not None:
            return people.mapped(mesh.sums(ends, starts))
        return people.running_sum()[NODES * (positions(mesh.times, ends) + 1) - 1]

    def _kernel(self, wait: Wait, named: Array) -> Kernel:
        if self._fields is None:
            return wait.kernel
        group = self._part.groups[0] if self._part.groups else 0
        found = self._fields.constants(self._assembly.numbers_at(named))[:, group]
        values = dict(zip(self._part.fields, found.tolist(), strict=True))
        kernel = resolve(wait.kernel, lambda text: values[wait.fields[text]])
        check_kernel(kernel)
        return kernel
