"""From the curves of a solve to the numbers that a likelihood or a cost needs, and back.

Every readout takes the same three steps:

1. Sparse maps take the counts, and the people moved, from the solve's times to some *points*.
2. An expression is evaluated at the points. It multiplies the people, and the groups are summed.
3. Linear maps take those *amounts* to the results: through a delay, say, and into periods.
"""

import copy
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from fracomp.assembly.assembly import Assembly
from fracomp.assembly.routine import Routine
from fracomp.expressions.tree import Expr
from fracomp.integrators.linear_maps import LinearMap, SparseMap
from fracomp.support.arrays import Array


class Sampling(NamedTuple):
    """The linear parts of a readout."""

    points: Array
    """The times at which the expression is evaluated."""
    levels: SparseMap
    """From a count at the solve's times to its values at the points."""
    people: SparseMap | None = None
    """From the people moved since time 0 to those who belong to each point; None for no flow."""
    stages: tuple[LinearMap, ...] = ()
    """From the amounts at the points to the results, in order."""
    clips: bool = False
    """Whether negative people can only be the solver's error, and so count as 0."""


class Tape(NamedTuple):
    """The results of a readout, with what their derivatives need."""

    results: Array
    numbers: Array
    leaves: Array
    value: Array
    """That of the expression, by point and summed group. A constant has only one row."""
    people: Array


class Gradient(NamedTuple):
    """The derivatives of one number, to which each readout adds its part."""

    by_name: Array
    """Only the part that does not go through the curves."""
    by_counts: Array
    by_moved: Array

    @classmethod
    def zeros(cls, named: Array, counts: Array, moved: Array) -> "Gradient":
        return cls(np.zeros(named.size), np.zeros(counts.shape), np.zeros(moved.shape))


class Readout:
    """An expression, alone or times the people who took some flows. Call ``sampled`` first.

    Args:
        flows: The places of the flows whose people are added up.
        groups: Those that are summed. The default is all.
    """

    _sampling: Sampling
    _blank: Tape
    """What a tape holds wherever the curves and the names change nothing."""

    def __init__(
        self,
        assembly: Assembly,
        expr: Expr,
        flows: Sequence[int] = (),
        groups: Sequence[int] | None = None,
    ) -> None:
        self._assembly, self._flows = assembly, flows
        self._groups = slice(None) if groups is None else np.array(groups)
        self._routine = Routine(assembly.slots, [expr])
        compartments = assembly.instance.system.compartments
        self._counts = {
            row: compartments.index(leaf.value)
            for row, leaf in enumerate(self._routine.wanted)
            if leaf.op == "count"
        }
        self._is_fixed = not self._counts and not assembly.moving([expr]).size

    def sampled(self, sampling: Sampling, named: Array) -> "Readout":
        """A copy with these linear parts. Its schedules step at the times that ``named`` gives."""
        routine, numbers = self._routine, self._assembly.numbers_at(named)
        points = sampling.points if routine.wanted else sampling.points[:1]
        no_counts = dict.fromkeys(routine.wanted, np.zeros(1))
        leaves = routine.leaves(numbers, points, no_counts)
        value = routine(numbers, leaves)[0][:, self._groups]
        other = copy.copy(self)
        other._sampling = sampling
        other._blank = Tape(np.empty(0), numbers, leaves, value, np.ones((sampling.points.size, 1)))
        return other

    def read(self, named: Array, counts: Array, moved: Array) -> Tape:
        """The results for a solve's curves, and a value for each of the assembly's names."""
        sampling = self._sampling
        _, numbers, leaves, value, people = self._blank
        if not self._is_fixed:
            numbers, leaves = self._assembly.numbers_at(named), leaves.copy()
            for row, compartment in self._counts.items():
                leaves[row] = sampling.levels.forward(counts[:, compartment])
            value = self._routine(numbers, leaves)[0][:, self._groups]
        if sampling.people is not None:
            people = sampling.people.forward(self._own_flows(moved))
            people = np.maximum(people, 0) if sampling.clips else people
        results = self._through_stages((value * people).sum(axis=1))
        return Tape(results, numbers, leaves, value, people)

    def _own_flows(self, moved: Array) -> Array:
        first, *others = (moved[..., flow, self._groups] for flow in self._flows)
        return sum(others, first)

    def _through_stages(self, amounts: Array) -> Array:
        for stage in self._sampling.stages:
            amounts = stage.forward(amounts)
        return amounts

    def forward(self, tape: Tape, of_counts: Array, of_moved: Array) -> Array:
        """The derivatives of the results, by name and result, from those of the curves."""
        sampling, names = self._sampling, len(of_counts)
        changes = np.zeros((sampling.points.size, names))
        if not self._is_fixed:
            of_leaves = np.zeros((names, *tape.leaves.shape))
            for row, compartment in self._counts.items():
                by_time = of_counts[:, :, compartment].swapaxes(0, 1)
                of_leaves[:, row] = sampling.levels.forward(by_time).swapaxes(0, 1)
            directions = self._assembly.directions()
            of_value = self._routine.forward(tape.numbers, tape.leaves, directions, of_leaves)
            changes += (of_value[:, 0][..., self._groups] * tape.people).sum(axis=2).T
        if sampling.people is not None:
            of_people = sampling.people.forward(self._own_flows(of_moved).swapaxes(0, 1))
            changes += (tape.value[:, None] * of_people).sum(axis=2)
        return self._through_stages(changes).T

    def reverse(self, tape: Tape, weights: Array, gradient: Gradient) -> None:
        """Add to ``gradient`` that of the sum of ``weights`` times the results."""
        sampling = self._sampling
        for stage in reversed(sampling.stages):
            weights = stage.transposed(weights)
        weights = weights[:, None]
        if sampling.people is not None:
            by_people = sampling.people.transposed(weights * tape.value)
            for flow in self._flows:
                gradient.by_moved[:, flow, self._groups] += by_people
        if self._is_fixed:
            return
        own = weights * tape.people
        by_value = np.zeros(tape.leaves.shape[1:])
        by_value[:, self._groups] = own if self._routine.wanted else own.sum(axis=0)
        by_numbers, by_leaves = self._routine.reverse(tape.numbers, tape.leaves, by_value[None])
        for row, compartment in self._counts.items():
            gradient.by_counts[:, compartment] += sampling.levels.transposed(by_leaves[row])
        gradient.by_name[:] += self._assembly.gradient(by_numbers)
