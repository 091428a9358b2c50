"""What a solution, its derivative and an ensemble of runs have in common."""

from typing import TYPE_CHECKING, Any

import numpy as np

from fracomp.derivation.primitives import primitives_of
from fracomp.integrators import curves
from fracomp.model import Model, calendar_of, instance_of
from fracomp.support.arrays import Array

if TYPE_CHECKING:
    from pandas import DataFrame, DatetimeIndex, Index


class Result:
    """The compartments and flows of a model at the output times ``t``, looked up by name.

    ``counts`` ends with the axes of time, compartment and group. ``moved`` holds the people moved
    since time 0, and ends with those of time, flow and group.
    """

    def __init__(self, model: Model, t: Array, counts: Array, moved: Array) -> None:
        t.flags.writeable = False
        self.model, self.t = model, t
        self._counts, self._moved = counts, moved

    def __getitem__(self, key: str | tuple[Any, ...]) -> Array:
        return curves.select(instance_of(self.model), self._counts, key)

    def __contains__(self, name: object) -> bool:
        return name in self.model.compartments

    @property
    def dates(self) -> "DatetimeIndex":
        """The dates of the output times, if the model has a start."""
        return calendar_of(self.model).dates(self.t)

    def flow(
        self,
        source: str | None,
        target: str | None,
        cumulative: bool = False,
        *,
        key: Any = None,
        group: Any = None,
    ) -> Array:
        """The people who moved since the previous output time, with 0 as the first entry.

        Args:
            source: A compartment, or None for births.
            target: A compartment, or None for deaths.
            cumulative: Count from time 0 instead.
            key: One of several parallel edges. By default they are summed.
            group: One group. By default they are summed.
        """
        instance = instance_of(self.model)
        flows = curves.flow_indices(instance, source, target, key)
        totals = curves.of_group(instance, self._moved[..., flows, :].sum(axis=-2), group)
        people = totals if cumulative else np.diff(totals, prepend=totals[..., :1])
        # Otherwise a flow below 0 is only a ripple within the error.
        return people if self._may_be_negative() else np.maximum(people, 0)

    def to_frame(self, by_group: Any = False) -> "DataFrame":
        """A table by time or date, and by run if there are runs. Each compartment is a column.

        Args:
            by_group: True splits each column by group, with a level for each stratification. A
                list of labels gives a column for each, summed over any other stratification.
        """
        return curves.table(instance_of(self.model), self._counts, self._index(), by_group)

    def _index(self) -> "Index":
        return calendar_of(self.model).index(self.t)

    def _may_be_negative(self) -> bool:
        return primitives_of(instance_of(self.model)).may_be_negative
