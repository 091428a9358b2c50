"""Each part of an observation, as a readout at the rows of its column."""

from collections.abc import Callable, Sequence
from functools import partial
from typing import NamedTuple

import numpy as np

from fracomp.assembly.assembly import Assembly, Varied
from fracomp.assembly.routine import Routine
from fracomp.autodiff import SparseMap, Variable, evaluated
from fracomp.autodiff.in_python import rerecorded, with_slopes
from fracomp.declaration.values import is_number
from fracomp.inference.delays import Delay, waiting_shares
from fracomp.inference.mesh import Meshes, distinct, increments, positions, step_times
from fracomp.inference.observations import Part, Wait
from fracomp.integrators.differences import SECOND_ORDER, Rule, difference, within
from fracomp.integrators.grid.basis import NODES
from fracomp.integrators.readout import Readout
from fracomp.kernels import Kernel, check_kernel, resolve
from fracomp.kernels.deferred import fields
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


def likeness(assembly: Assembly, part: Part, rows: RowTimes, filed: float) -> tuple[object, ...]:
    """Return what is equal for parts that differ only in their groups, and can be read together."""
    in_kernels = assembly.instance.evaluate.parameters.used_by(part.fields)
    has_own_kernels = any(isinstance(assembly.model.parameters[name], dict) for name in in_kernels)
    groups = part.groups if has_own_kernels else part.groups and len(part.groups)
    edges = rows.edges(part).tobytes(), rows.times.size, filed
    waits = (wait and _identity(wait.kernel) for wait in (part.delay, part.truncation))
    return *edges, groups, part.value, part.flows and tuple(part.flows), *waits


def _identity(kernel: Kernel) -> object:
    """Its class and fields. A plugin's own equality might raise, or overlook a difference."""
    if "__attrs_attrs__" not in vars(type(kernel)):
        return id(kernel)
    return type(kernel), *(
        (k, v if is_number(v) or isinstance(v, str) else id(v)) for k, v in fields(kernel).items()
    )


class Reporter:
    """Takes the curves of a solve to the reports of some parts, by row and part.

    Args:
        parts: They have the same ``likeness``.
        times: Those of the solve.
        meshes: Needed if the part is an integral.
        filed: When the file was made.
    """

    def __init__(
        self,
        assembly: Assembly,
        parts: Sequence[Part],
        rows: RowTimes,
        times: Array,
        meshes: Meshes | None,
        filed: float,
    ) -> None:
        part, everyone = parts[0], range(assembly.instance.width)
        self._assembly, self._part, self._rows = assembly, part, rows
        self._times, self._filed = times, filed
        self._meshes = meshes if is_integral(assembly, part) else None
        self._groups = np.array([everyone if own.groups is None else own.groups for own in parts])
        self._readout = Readout(assembly, part.value, part.flows or (), self._groups)
        self._fields = Routine(assembly.slots, part.fields) if part.fields else None
        self._in_kernels = assembly.moving(part.fields)
        """The places of the names in the fields of the kernels."""
        self._in_breaks = self._meshes.free if self._meshes else np.empty(0, int)
        """Those of the names that move a break of the mesh."""
        self._in_times = np.union1d(
            self._in_breaks, assembly.moving(step_times(assembly, [part.value]))
        )
        """Those, and the names that move a step of the scale."""
        self._delay: Delay | None = None

    def record(self, varied: Varied, curves: Variable, rtol: float) -> Variable:
        """Record the reports. Their linear maps are made again whenever a name changes those."""
        named, known = varied.named, self._assembly.values
        if self._in_times.size:
            return self._reshaped(named, rtol, self.reports, varied.numbers, curves)
        amounts = self._amounts(known, varied.numbers, curves)
        if self._in_kernels.size:
            return self._reshaped(named, rtol, self._in_rows, amounts)
        return self._in_rows(known, amounts)

    def _reshaped(
        self, named: Variable, rtol: float, record: Callable[..., Variable], *given: Variable
    ) -> Variable:
        """Record ``record(values, *given)``, whose linear maps depend on the names' values.

        The derivatives of those maps are differences, which serve for any kernel.
        """
        shape = self._rows.times.size, len(self._groups)
        keyed = np.union1d(self._in_kernels, self._in_times)
        found = rerecorded(
            named.new(*shape),
            key=lambda: named.value[keyed].tobytes(),
            record=lambda key: record(named.value, *given),
        )

        def reports(values: Array) -> Array:
            if values is named.value:
                return found.value
            return evaluated(partial(record, values), *(own.value for own in given))

        def slope(place: int) -> Array:
            share, rules = within(0 if place in self._in_breaks else rtol)
            step = share * (abs(named.value[place]) or 1)
            if place in self._in_breaks:
                rules = self._rules(named.value, place, step)
            return difference(reports, named.value, place, step, rules)

        places = np.union1d(self._in_kernels, self._in_breaks).tolist()
        return found + with_slopes(named, shape, lambda: 0.0, places, slope)

    def _rules(self, named: Array, place: int, step: float) -> list[Rule]:
        """Those that move no break out of its step, since the curves have it there."""
        meshes = self._meshes
        assert meshes is not None
        shift, here = step * (np.arange(named.size) == place), meshes.holders(named)
        holders = {n: meshes.holders(named + n * shift) for n in range(-2, 3)}
        keeping_all = [rule for rule in SECOND_ORDER if all(holders[n] == here for n in rule)]
        keeping_pulses = [r for r in SECOND_ORDER if all(holders[n][1] == here[1] for n in r)]
        return keeping_all or keeping_pulses or SECOND_ORDER

    def reports(self, named: Array, numbers: Variable, curves: Variable) -> Variable:
        """Record the reports, with the linear maps that the values ``named`` give."""
        return self._in_rows(named, self._amounts(named, numbers, curves))

    def _amounts(self, named: Array, numbers: Variable, curves: Variable) -> Variable:
        """Record the scaled people at the mesh's nodes or, if there is no mesh, the rows."""
        part, readout = self._part, self._readout
        if self._meshes is not None:
            mesh = self._meshes.at(named)
            scale = readout.values(numbers, curves, mesh.nodes, mesh.levels, named)
            return (scale * readout.people(curves, mesh.people)).sum()
        ends = self._rows.ends(part)
        value = readout.values(numbers, curves, ends, increments(self._times, ends), named)
        if part.flows is None:
            return value.sum()
        people = readout.people(curves, increments(self._times, ends, self._rows.starts(part)))
        if not self._assembly.instance.system.has_operator:
            # Only the flow of an ad hoc model can run backwards. In any other, that is an error.
            people = people.at_least(0.0)
        return (value * people).sum()

    def _in_rows(self, named: Array, people: Variable) -> Variable:
        """From those amounts to the reports in each row."""
        if self._meshes is None:
            return people
        part, mesh = self._part, self._meshes.at(named)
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
