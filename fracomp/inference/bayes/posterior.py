"""The result of sampling: draws, and what they forecast."""

import copy
import math
from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np

from fracomp.analysis.network import Network
from fracomp.analysis.next_generation import require_infections
from fracomp.declaration.values import is_number
from fracomp.inference import predictive
from fracomp.inference.bayes import exporting, hubverse, nuts
from fracomp.inference.bayes.futures import Futures
from fracomp.inference.bayes.reproduction import reproduction_numbers
from fracomp.inference.bayes.scenarios import PosteriorScenarios
from fracomp.inference.bayes.target import Target
from fracomp.inference.bayes.vintages import as_revised
from fracomp.inference.columns import Column
from fracomp.inference.drawing import Drawing, place_of
from fracomp.inference.options import check_whole
from fracomp.inference.predictive import forecast_times
from fracomp.parallel.executors import as_executor
from fracomp.plotting.forecasts import LEVELS, TITLE, Fan
from fracomp.studies.scenarios import Scenarios
from fracomp.support.arrays import Array
from fracomp.support.errors import ModelError, SolverError, Trial
from fracomp.support.text import Printed, amount, table

if TYPE_CHECKING:
    from pandas import DataFrame, Index

_QUANTILES = 0.05, 0.5, 0.95
_BLACK = 6
"""The place in the palette of the colour of R(t)."""
_ENOUGH = 1000
"""No more draws than these are solved for a plot or for the reproduction number."""
_LONG = 30
"""A summary of more rows than these is printed with only the last level of each walk."""
_MOST_PRINTED, _OF_A_KIND = 150, 5
"""A summary of more rows than these is printed with only the first few of each parameter."""
_JUST_AFTER = 1e-6
"""A share of a time that is more than its rounding, and far less than any period."""


class Posterior(Printed):
    """What ``sample`` returns. Printing it gives a summary.

    Attributes:
        draws: A DataFrame with a row for each draw, chain after chain. A walk's levels are
            ``"beta@0"``, ``"beta@7"`` and so on, and its own parameters, if they have priors,
            ``"walk_sd[beta]"`` and ``"walk_level[beta]"``.
        warnings: The texts of the warnings that sampling gave.
        method: ``"nuts"`` or ``"laplace"``.
        chance: Whether the chance in transmission is counted.
    """

    chance = False
    # For scores, and no part of the public API: by draw, the logarithm of the ratio of the
    # posterior to Laplace's approximation, but for a constant.
    log_weights: Array | None = None

    def __init__(
        self, target: Target, values: Array, statistics: dict[str, Array] | None, seed: int
    ) -> None:
        """``values`` are by chain, draw and name, and NUTS's ``statistics`` by chain and draw."""
        import pandas as pd

        self._target, self._statistics, self._seed = target, statistics, seed
        self._values, prior = values.reshape(-1, values.shape[2]), target.prior
        self._predictor = predictor = target.likelihood.unrefined
        self._calendar, self._columns = predictor.calendar, predictor.columns
        free = [place for place in range(len(prior.names)) if place not in prior.fixed]
        free = sorted({*free, *(walk.levels.start for walk in prior.walks)})
        free = [place for place in free if place not in target.latent]
        self._names, self._chains = [prior.names[place] for place in free], values[:, :, free]
        self.draws = pd.DataFrame(self._values[:, free], columns=self._names).rename_axis("draw")
        self.draws.attrs.update(walks=target.walks, posterior=_beyond_the_table(target))
        self.method = "laplace" if statistics is None else "nuts"
        self.chance = target.chance is not None
        self.warnings: list[str] = []
        self._ess = self._r_hat = np.full(len(free), math.nan)
        if statistics is not None:
            self._ess, self._r_hat = nuts.convergence(self._chains)

    def summary(self) -> "DataFrame":
        """By parameter: ``mean``, ``sd``, the central 95% from ``low`` to ``high``, and ArviZ's
        bulk effective size ``ess`` and ``r_hat``. By Laplace the last two are NaN.

        Printing the posterior shows this table. If it has more than 30 rows, only the last level
        of each walk is printed. If more than 150 remain, only the first few of each parameter are.
        """
        import pandas as pd

        draws = self._chains.reshape(-1, len(self._names))
        low, high = np.quantile(draws, [0.025, 0.975], axis=0)
        found = dict(mean=draws.mean(axis=0), sd=draws.std(axis=0, ddof=1), low=low, high=high)
        found |= dict(ess=self._ess, r_hat=self._r_hat)
        return pd.DataFrame(found, pd.Index(self._names, name="parameter"))

    def forecast(
        self, t: Any, quantiles: Any = _QUANTILES, period: float | None = None
    ) -> "DataFrame":
        """Quantiles of new observations, with their noise. Reports are complete, not truncated.

        The forecast is refused if more than 1% of the draws cannot be solved.

        Args:
            t: The last day, counted from ``t = 0``, or its date. Or several of either. Up to a last
                day, months and other uneven periods go on in the data's own rhythm.
            quantiles: Their levels.
            period: Give the totals over the periods of this length that end at ``t``, such as 7
                for weeks. A column that is no flow, or is cumulative, has its value at their ends.

        Returns:
            A long table of ``column``, ``date`` (or ``t``), ``quantile`` and ``value``.
        """
        levels = quantile_levels(quantiles)
        return self._table(self._predicted(t, period), levels)

    def trajectories(
        self, t: Any, column: Any = None, period: float | None = None, *, noise: bool = True
    ) -> "DataFrame":
        """The paths whose quantiles ``forecast`` gives, by draw and time.

        Args:
            t: As in ``forecast``, and so is ``period``.
            column: That of the data. It may be left out if there is only one.
            noise: False gives the model's means.
        """
        import pandas as pd

        times, values = self._predicted(t, period, noise)[place_of(self._columns, column)]
        return pd.DataFrame(values, columns=self._calendar.index(times)).rename_axis("draw")

    def reproduction_number(
        self, t: Any, quantiles: Any = _QUANTILES, group: Any = None
    ) -> "DataFrame":
        """Quantiles of the instantaneous reproduction number, from at most 1,000 of the draws.

        It is the number whom a case would infect if the susceptibles and every rate stayed as they
        are at that time. ``t`` and ``quantiles`` are as in ``forecast``. It is the mean over the
        cases that arise then, or those in one ``group``, as in ``fracomp.reproduction_number``.

        Returns:
            A long table of ``date`` (or ``t``), ``quantile`` and ``value``.
        """
        levels, times = quantile_levels(quantiles), forecast_times(self._calendar, t)
        # The incidence at the last time has the chance of a period that may only begin then.
        futures = self._futures(times[-1] * (1 + _JUST_AFTER), _ENOUGH)
        numbers = reproduction_numbers(futures, times, group)
        return self._long(times, levels, predictive.quantiles(numbers, levels, True))

    def scenarios(
        self,
        t: Any,
        changes: Mapping[Any, Mapping[str, Any]],
        *,
        draws: int | None = None,
        executor: Any = None,
    ) -> Scenarios:
        """Solve each of some named changes to the posterior's own model, in every draw.

        A draw has the same future in each scenario as in ``trajectories``: the same steps of its
        walks, and the same chance in transmission. As in a forecast, the solver's error is checked
        at a typical draw only, so the ``error`` column of the result's table is empty.

        Args:
            t: As in ``forecast``.
            changes: As in ``fracomp.scenarios``, and so is ``executor``. A value replaces a
                parameter from time 0, and a ``Scale`` multiplies it from a date.
            draws: Use only so many, evenly spaced.

        Returns:
            What ``fracomp.scenarios`` does. Its ``difference`` also takes an observed column that
            counts a flow, and its ``table`` has such columns too. They hold the expected total from
            the last row of data to ``t``, with the flow's scale, delay and weekdays, and with
            complete reports.
        """
        if draws is not None:
            check_whole("draws", draws, 1)
        times = forecast_times(self._calendar, t)
        futures = self._futures(times[-1], draws or math.inf)
        return PosteriorScenarios(futures, times, changes, as_executor(executor))

    def plot(
        self,
        t: Any = None,
        ax: Any = None,
        *,
        column: Any = None,
        reproduction: bool | None = None,
        log: bool = False,
    ) -> Any:
        """Draw the data with the median and the 50% and 90% bands, and return the top axes.

        Columns that differ tenfold in size have their own panels, as do all of nine or more.
        Nine or more panels are drawn in a grid.

        Args:
            t: Go on to this day or date, as ``forecast`` does.
            ax: The axes whose place the panels take.
            column: Only this one.
            reproduction: Whether to draw R(t) below. By default it is, if the model has one. It is
                that of all groups together.
            log: Give the data a logarithmic scale, which cannot show a value of 0.
        """
        drawing = Drawing(self._predictor, self._futures(0, _ENOUGH).typical(), t, column)
        futures, numbers = self._futures(drawing.end, _ENOUGH), None
        found = predictive.observations(futures, drawing.times, self._seed, smooth=True)
        curves = [predictive.quantiles(own, LEVELS, exact=False) for own in found]
        if reproduction is not False:
            with Trial() as trial:
                numbers = self._fan_of_numbers(futures, drawing.end)
            if trial.failure and (reproduction or isinstance(trial.failure, SolverError)):
                raise trial.failure
        return drawing.show(curves, TITLE, ax, below=numbers, log=log)

    def _fan_of_numbers(self, futures: Futures, end: float) -> Fan:
        """Return the quantiles of R(t), on each day unless the days are too few or too many."""
        calendar = self._calendar
        days = forecast_times(calendar, end) if 20 <= end <= 1000 else np.linspace(0, end, 201)
        curves = predictive.quantiles(reproduction_numbers(futures, days), LEVELS, exact=True)
        label = "R(t) of\nall groups" if self._predictor.assembly.instance.width > 1 else "R(t)"
        return Fan(label, _BLACK, calendar.axis(days), curves)

    def to_hubverse(self, t: Any, target: str, period: float = 7) -> "DataFrame":
        """The forecast as a hub such as FluSight takes it, at 23 quantiles from 0.01 to 0.99.

        The values are those of ``forecast``. Under any loss they are whole if a column's data is,
        and they are not negative unless a column that is no flow has been. A date within the data
        gets a new, complete observation, and not the reported one. A ``Proportion`` is given as its
        share, and a proportion of flows is refused unless its rows cover ``period``.

        Args:
            t: One date, or several in rising order. Each is the last day of a period, and the first
                is the ``reference_date``, whose ``horizon`` is 0.
            target: The hub's name for what is forecast, such as ``"wk inc flu hosp"``.
            period: The days in a period, which is also the unit of ``horizon``.

        Returns:
            A table of ``reference_date``, ``target``, ``horizon``, ``target_end_date``,
            ``location``, ``output_type``, ``output_type_id`` and ``value``. A location is the name
            of an observed column, as text.
        """
        hubverse.check_request(self._calendar, target, period)
        times = hubverse.target_times(self._predictor, t, period)
        paths = [own for _, own in self._predicted(times, period)]
        return hubverse.hub_table(self._predictor, times, target, period, paths)

    def to_arviz(self) -> Any:
        """The draws and the sampler's statistics, for ArviZ's own summaries and plots.

        It also has ``observed_data`` and, for LOO, the ``log_likelihood`` of each value under each
        draw. That takes a solve for each draw. Each of these two groups holds one variable, which
        is named as the column or, if there are several columns, ``observed``. Its rows are labelled
        by ``column`` and by ``date`` or ``t``. A running total of counts is there as its
        increments, and a proportion as its share.

        From ArviZ 1 a name cannot hold ``/``, which becomes ``_per_``. A name that is taken, as
        ``chain`` and ``draw`` are, gets a ``_`` at its end.
        """
        exported = exporting.draws_to_arviz(self._names, self._chains, self._statistics)
        exporting.add_data(exported, self._target.likelihood, self._values)
        return exported

    def __str__(self) -> str:
        whole = summary = self.summary()
        if len(whole) > _LONG:
            is_walk = whole.index.str.startswith(
                tuple(name + mark for name in self._target.walks for mark in "[@")
            )
            is_earlier = whole.index.str.replace("@[^@]*$", "", regex=True).duplicated("last")
            summary = whole[~(is_walk & is_earlier)]
        if len(summary) > _MOST_PRINTED:
            # The entries and levels of one parameter, such as beta[CA]@7, are of one kind.
            kinds = summary.index.str.replace(r"^(?!walk_)(.*?[\[@]).*", r"\1", regex=True)
            summary = summary.groupby(kinds).head(_OF_A_KIND)
        rows = [["parameter", "mean", "sd", "2.5%", "97.5%", "ess", "r_hat"]]
        for name, (*sizes, ess, r_hat) in zip(summary.index, summary.to_numpy(), strict=True):
            rows.append([name, *map(amount, sizes), f"{ess:.0f}", f"{r_hat:.3f}"])
        if self._statistics is None:
            rows = [row[:-2] for row in rows]
        lines = [f"{self._title()}.", "", table(rows)]
        if more := len(whole) - len(summary):
            lines.append(
                f"and {more:,} more entries and levels, which summary() and the draws have"
            )
        return "\n".join(lines)

    def __repr__(self) -> str:
        doubts = f", with {len(self.warnings)} warning(s)" if self.warnings else ""
        return f"<{self._title()}{doubts}>"

    def _title(self) -> str:
        how = "Laplace's approximation"
        if self._statistics is not None:
            diverged = self._statistics["diverging"].sum()
            how = f"NUTS in {len(self._chains)} chain(s), {diverged:,} divergent"
        how += ", with chance in transmission" * self.chance
        size = self._target.likelihood.noise.size
        return f"Posterior given {size:,} values: {len(self._values):,} draws by {how}"

    def _futures(self, end: float, most: float = math.inf) -> Futures:
        """Return at most so many draws, evenly spaced, with their walks carried on to ``end``."""
        count = len(self._values)
        rows = np.linspace(0, count, int(min(count, most)), endpoint=False).astype(int)
        return Futures(self._target, self._values, rows, float(end), self._seed)

    def _predicted(self, t: Any, period: Any, noise: bool = True) -> list[tuple[Array, Array]]:
        """By column, the times and the draws. An end leaves out the times that have no value."""
        times = predictive.times_by_column(self._predictor, t, period)
        futures, seed = self._futures(max(own[-1] for own in times)), self._seed if noise else None
        found = predictive.observations(futures, times, seed, period=period)
        kept = [~(np.isnan(own).all(axis=0) & (np.ndim(t) == 0)) for own in found]
        return [
            (when[mask], own[:, mask]) for when, own, mask in zip(times, found, kept, strict=True)
        ]

    def some_draws(self, end: float) -> predictive.Draws:
        # For comparisons, and no part of the public API: enough draws for a plot up to ``end``.
        return self._futures(end, _ENOUGH)

    def as_filed(
        self, rows: "Index", levels: Array, revised: "DataFrame | None"
    ) -> "tuple[Sequence[Column], DataFrame]":
        # For back-tests, and no part of the public API: the fitted columns, and their forecast at
        # some rows of the data, with reports that are only as complete as the file has them.
        # If the data was a vintage, they are complete reports at rows of the ``revised`` table.
        times = self._calendar.times_of(rows)
        futures, wanted = self._futures(times[-1]), [times] * len(self._columns)
        if revised is not None:
            futures.predictor = ahead = copy.copy(futures.predictor)
            ahead.columns = [as_revised(column, revised) for column in ahead.columns]
        paths = predictive.observations(futures, wanted, self._seed, truncated=revised is None)
        return self._columns, self._table([(times, own) for own in paths], levels)

    def _table(self, predicted: list[tuple[Array, Array]], levels: Array) -> "DataFrame":
        """Return the long table of a forecast, from each column's times and draws."""
        import pandas as pd

        tables = []
        for column, (times, draws) in zip(self._columns, predicted, strict=True):
            own = self._long(times, levels, predictive.quantiles(draws, levels, column.counts))
            own.insert(0, "column", [column.name] * len(own))
            tables.append(own)
        return pd.concat(tables, ignore_index=True)

    def _long(self, times: Array, levels: Array, values: Array) -> "DataFrame":
        import pandas as pd

        when = self._calendar.index(times).repeat(levels.size)
        own = {"quantile": np.tile(levels, times.size), "value": values.T.ravel()}
        return pd.DataFrame({"date" if self._calendar.dated else "t": when, **own})


def _beyond_the_table(target: Target) -> dict[str, Any]:
    """Note what the table of draws does not hold, so that ``scenarios`` can refuse to lose it."""
    start = target.likelihood.unrefined.calendar.start
    walks = zip(target.walks, target.prior.walks, target.counts, strict=False)
    return dict(
        start=start and start.isoformat(),
        chance=target.chance is not None,
        walks={name: float(count * walk.rule.every) for name, walk, count in walks},
    )


def check_outlook(target: Target, t: Any) -> None:
    """Raise before sampling if the walks cannot be carried on to ``t``."""
    end = forecast_times(target.likelihood.unrefined.calendar, t)[-1]
    for walk in target.prior.walks:
        target.levels_to(walk.rule, end, True)


def check_forecast(target: Target, t: Any, period: float | None, draws: int) -> None:
    """Raise before sampling what ``Posterior.forecast`` would raise, whatever the draws are."""
    predictor = target.likelihood.unrefined
    times = predictive.times_by_column(predictor, t, period)
    pairs = zip(predictor.columns, times, strict=True)
    rows = [predictive.plan_rows(column, own, period).rows for column, own in pairs]
    predictive.check_size(draws, sum(own.times.size for own in rows))


def check_reproduction_number(target: Target, t: Any, draws: int) -> None:
    """Raise before sampling what ``Posterior.reproduction_number`` would raise."""
    predictor = target.likelihood.unrefined
    predictive.check_size(min(draws, _ENOUGH), forecast_times(predictor.calendar, t).size)
    require_infections(Network(predictor.assembly.instance, for_threshold=True))


def quantile_levels(quantiles: Any) -> Array:
    levels = list(quantiles) if np.ndim(quantiles) == 1 else [quantiles]
    if not levels or not all(is_number(level) and 0 < level < 1 for level in levels):
        raise ModelError(
            f"quantiles={quantiles!r:.80} are not all between 0 and 1.", "Write (0.05, 0.5, 0.95)."
        )
    return np.array(levels, dtype=float)
