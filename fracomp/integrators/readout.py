"""From the curves of a solve to the amounts that a likelihood or a cost needs.

Sparse maps take the counts, and the people moved, from the solve's times to some *points*. An
expression is evaluated there. It multiplies the people, and the groups are summed.
"""

from collections.abc import Sequence

import numpy as np

from fracomp.assembly.assembly import Assembly
from fracomp.assembly.routine import Routine
from fracomp.autodiff import SparseMap, Variable
from fracomp.autodiff.variable import concatenate
from fracomp.expressions.tree import Expr
from fracomp.support.arrays import Array


class Readout:
    """An expression, and the people who took some flows. ``curves`` are a ``SolutionMap``'s.

    Args:
        flows: The places of the flows whose people are added up.
        groups: Those that are read, along one axis or several. The default is all.
    """

    def __init__(
        self,
        assembly: Assembly,
        expr: Expr,
        flows: Sequence[int] = (),
        groups: Array | None = None,
    ) -> None:
        self._assembly, self._routine = assembly, Routine(assembly.slots, [expr])
        self._compartments = assembly.instance.system.compartments
        self._channels = len(self._compartments) + np.array(flows, np.int64)
        self._groups = np.arange(assembly.instance.width) if groups is None else groups
        has_counts = any(leaf.op == "count" for leaf in self._routine.wanted)
        self._is_fixed = not has_counts and not assembly.moving([expr]).size

    def values(
        self, numbers: Variable, curves: Variable, points: Array, levels: SparseMap, named: Array
    ) -> Variable:
        """Record the expression, by point and group.

        Args:
            numbers: The named numbers, by slot and group.
            points: The times at which it is evaluated.
            levels: From a count at the solve's times to its values at the points.
            named: The values of the names at which its schedules step.
        """
        routine, known = self._routine, self._assembly.numbers_at(named)
        times = points if routine.wanted else points[:1]
        leaves = routine.leaves(known, times, dict.fromkeys(routine.wanted, np.zeros(1)))
        shape = points.size, *self._groups.shape
        if self._is_fixed:
            return numbers.constant(
                np.broadcast_to(routine(known, leaves)[0][:, self._groups], shape)
            )
        parts = [
            curves[:, self._compartments.index(leaf.value)].mapped(levels)
            if leaf.op == "count"
            else numbers.constant(own)
            for leaf, own in zip(routine.wanted, leaves, strict=True)
        ]
        given = concatenate(parts).reshape(*leaves.shape) if parts else numbers.constant(leaves)
        found = routine.record(numbers, given)
        return found.sums_of(np.broadcast_to(found.places[0][:, self._groups], shape)[..., None])

    def people(self, curves: Variable, shares: SparseMap) -> Variable:
        """Record the people by point and group. ``shares`` gives them from those moved since 0."""
        return curves.sums_of(curves.places[:, self._channels, self._groups[..., None]]).mapped(
            shares
        )
