"""The result of a solve."""

import os
from collections.abc import Callable, Iterator, Sequence
from typing import TYPE_CHECKING, Any

from fracomp.integrators import curves
from fracomp.integrators.result import Result
from fracomp.integrators.trajectory import Trajectory
from fracomp.model import Model, calendar_of, instance_of
from fracomp.support.arrays import Array
from fracomp.support.files import write_csv

if TYPE_CHECKING:
    from matplotlib.axes import Axes


class Solution(Result):
    """The curves of a model, as ``solve`` returns them.

    ``solution["I"]`` is a compartment at the output times, and ``solution["I", "0-4"]`` is one
    group of it, summed over any other stratification. Iterating gives the compartments' names.

    Attributes:
        model: The model that was solved.
        t: The output times.
        method: The integrator that was used: ``"modes"``, ``"cohort"``, ``"grid"`` or ``"l1"``.
        dt: Its fixed step, or None if the step adapted to ``rtol``.
    """

    def __init__(
        self,
        model: Model,
        t: Array,
        method: str,
        dt: float | None,
        trajectory: Trajectory,
        error: float | Callable[["Solution"], float],
    ) -> None:
        super().__init__(model, t, trajectory.counts, trajectory.moved)
        self.method, self.dt = method, dt
        self._trajectory, self._error = trajectory, error

    def __iter__(self) -> Iterator[str]:
        return iter(self.model.compartments)

    @property
    def error(self) -> float:
        """An estimate of the global error, as a share of each compartment's largest value."""
        if callable(self._error):
            self._error = self._error(self)
        return self._error

    def peak(self, compartment: str, group: Any = None) -> tuple[float, float]:
        """The time and height of the highest point from the first output time to the last.

        It may lie between two output times.
        """
        instance = instance_of(self.model)
        column = instance.evaluate.parameters.groups.place_in_sums(group)
        index = curves.compartment_index(instance, compartment), column
        return float(self._trajectory.peak_time[index]), float(self._trajectory.peak[index])

    def to_csv(self, path: str | os.PathLike[str]) -> None:
        """Write the times and compartments. A failure leaves an older file whole."""
        totals = self._counts.sum(axis=2)
        calendar = calendar_of(self.model)
        times = calendar.cells(self.t)
        rows = ([time, *row.tolist()] for time, row in zip(times, totals, strict=True))
        write_csv(path, [calendar.heading, *self.model.compartments], rows)

    def plot(
        self,
        compartments: str | Sequence[str] | None = None,
        ax: "Axes | None" = None,
        *,
        group: Any = None,
        log: bool = False,
    ) -> "Axes":
        """Draw the compartments against time, all of them by default, and return the axes."""
        from fracomp.plotting.curves import Curve, plot_curves

        names = [compartments] if isinstance(compartments, str) else compartments
        instance, counts = instance_of(self.model), self._counts
        lines = [
            Curve(
                name,
                *curves.trace(instance, self.t, counts, name, group, self._trajectory.jumps),
                curves.compartment_index(instance, name),
            )
            for name in (self.model.compartments if names is None else names)
        ]
        return plot_curves(lines, ax, ylabel=instance.contents, log=log)

    def plot_phase(self, x: str, y: str, ax: "Axes | None" = None, *, group: Any = None) -> "Axes":
        """Draw compartment ``y`` against compartment ``x``, and return the axes."""
        from fracomp.plotting.curves import plot_phase

        colour = curves.compartment_index(instance_of(self.model), y)
        return plot_phase(x, self[x, group], y, self[y, group], colour, ax)

    def __repr__(self) -> str:
        step = "" if self.dt is None else f" with dt={self.dt:g}"
        error = "" if callable(self._error) else f", error {self._error:.1e}"
        names = ", ".join(self.model.compartments)
        return f"<Solution for {names} to t = {self.t[-1]:g}, by {self.method}{step}{error}>"


def trajectory_of(solution: Solution) -> Trajectory:
    """The arrays behind a solution, for the later stages."""
    return solution._trajectory
