"""The result of a simulation."""

import os
from collections.abc import Sequence
from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np

from fracomp.integrators import Solution, curves, solve
from fracomp.integrators.result import Result
from fracomp.model import Model, calendar_of, instance_of
from fracomp.support.arrays import Array
from fracomp.support.errors import FracompError, ModelError, warn
from fracomp.support.files import write_csv

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from pandas import DataFrame, Index


class Ensemble(Result):
    """The runs of a model, as ``simulate`` returns them.

    ``ensemble["I"]`` is a compartment in whole numbers, by run and output time, and
    ``ensemble["I", "0-4"]`` is one group of it. ``len(ensemble)`` is the number of runs.
    Flows are by run and time too.

    Attributes:
        model: The model that was simulated.
        t: The output times.
        seed: The seed that gives these runs again.
    """

    def __init__(self, model: Model, t: Array, seed: int, counts: Array, moved: Array) -> None:
        super().__init__(model, t, counts, moved)
        self.seed = seed

    def __len__(self) -> int:
        return len(self._counts)

    def final_size(self, *, group: Any = None) -> dict[str, Array]:
        """Each compartment at the last output time, by run. An outbreak may not be over by then."""
        last = curves.of_group(instance_of(self.model), self._counts[:, -1], group)
        return dict(zip(self.model.compartments, last.T, strict=True))

    def quantiles(self, q: Any = (0.05, 0.5, 0.95), *, group: Any = None) -> "DataFrame":
        """Quantiles over the runs: a table by time, with columns such as ``("I", 0.95)``."""
        import pandas as pd

        levels = _read_levels(q)
        counts = curves.of_group(instance_of(self.model), self._counts, group)
        values = np.moveaxis(np.quantile(counts, levels, axis=0), 0, -1)
        columns = pd.MultiIndex.from_product([self.model.compartments, levels])
        index = calendar_of(self.model).index(self.t)
        return pd.DataFrame(values.reshape(self.t.size, -1), index, columns)

    def _index(self) -> "Index":
        import pandas as pd

        times = super()._index()
        return pd.MultiIndex.from_product([range(len(self)), times], names=["run", times.name])

    def to_csv(self, path: str | os.PathLike[str]) -> None:
        """Write a row for each run and time. A failure leaves an older file whole."""
        calendar = calendar_of(self.model)
        times = calendar.cells(self.t)
        rows = (
            [run, time, *row]
            for run, counts in enumerate(self._counts)
            for time, row in zip(times, counts.sum(axis=2).tolist(), strict=True)
        )
        write_csv(path, ["run", calendar.heading, *self.model.compartments], rows)

    def plot(
        self,
        compartments: str | Sequence[str] | None = None,
        ax: "Axes | None" = None,
        *,
        group: Any = None,
        log: bool = False,
    ) -> "Axes":
        """Draw the median and the middle 50% and 90% of the runs over the curve of ``solve``."""
        from fracomp.plotting.ensembles import Spread, plot_spreads

        names = [compartments] if isinstance(compartments, str) else compartments
        instance, spreads = instance_of(self.model), []
        for name in self.model.compartments if names is None else names:
            # A pulse adds as many to every run, so the jumps of the first are those of all.
            t, first = curves.trace(instance, self.t, self._counts[0], name, group)
            outputs = np.searchsorted(instance.calendar.axis(self.t), t)
            runs = self[name, group][:, outputs]
            doses, curve = runs[0] - first, None
            if self._solution is not None:
                curve = np.maximum(self._solution[name, group][outputs] - doses, 0)
            colour = curves.compartment_index(instance, name)
            spreads.append(Spread(name, t, runs - doses, curve, colour))
        return plot_spreads(spreads, ax, log=log)

    @cached_property
    def _solution(self) -> Solution | None:
        try:
            return solve(self.model, self.t, rtol=1e-4)
        except FracompError as error:
            warn(f"The deterministic curve is left out of the plot. {error}")
            return None

    def __repr__(self) -> str:
        runs = f"{len(self):,} run{'s' * (len(self) > 1)}"
        names = ", ".join(self.model.compartments)
        return f"<Ensemble of {runs} for {names} to t = {self.t[-1]:g}, seed {self.seed}>"


def _read_levels(q: Any) -> Array:
    try:
        levels = np.atleast_1d(np.asarray(q, dtype=float))
    except (TypeError, ValueError):
        levels = np.empty(0)
    if levels.ndim > 1 or not levels.size or not ((levels >= 0) & (levels <= 1)).all():
        raise ModelError(
            f"q={q!r:.80} is not a list of quantiles.",
            "Give shares from 0 to 1, as in [0.05, 0.95].",
        )
    return levels
