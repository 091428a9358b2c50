"""Forecasts from past origins, scored against what then happened."""

from collections.abc import Mapping
from functools import partial
from typing import TYPE_CHECKING, Any

import numpy as np

from fracomp.declaration.values import is_number
from fracomp.inference.bayes.sample import sample
from fracomp.inference.bayes.scores import LEVELS, baseline, weighted_interval_score
from fracomp.inference.columns import UpTo, in_shares
from fracomp.inference.frames import as_table, column_of
from fracomp.inference.options import check_whole, is_whole
from fracomp.model import Model
from fracomp.parallel.executors import run_tasks
from fracomp.plotting import forecasts as plots
from fracomp.support.calendar import ROUNDING, Calendar
from fracomp.support.errors import DataError, FracompError, ModelError, held_warnings, warn
from fracomp.support.text import Printed, amount, table

if TYPE_CHECKING:
    from pandas import DataFrame, Index


def backtest(
    model: Model,
    data: Any,
    observe: Any = None,
    priors: Mapping[str, Any] | None = None,
    *,
    origins: Any,
    horizons: Any = (1, 2, 3, 4),
    window: int | None = None,
    executor: Any = None,
    **options: Any,
) -> "Backtest":
    """Sample afresh at each origin, from the rows up to it alone, and score the forecasts.

    The weighted interval score is the mean of ``2 (1[y < q] − p)(q − y)`` over the quantiles ``q``
    at 23 levels ``p`` from 0.01 to 0.99. It is in the units of the data, and lower is better.

    Each row covers what it does in the whole table. Under ``truncation=`` it is as complete as it
    is there too, since the file was made at its last row and not at the origin.

    Args:
        model: As in ``sample``, and so are ``data``, ``observe`` and ``priors``.
        origins: The dates or day numbers of the last rows that are used.
        horizons: How many rows after the origin each forecast is for. One number ``n`` means 1 to
            ``n``. A row that is empty, or beyond the data, is not scored.
        window: Use only so many rows up to each origin. Unless ``start`` or the model gives a
            start, the model then begins at the first of them.
        executor: A ``concurrent.futures.Executor`` or a Dask client, to run an origin in each task.
        **options: Those of ``sample``, such as ``loss``, ``start``, ``method`` and ``chance``.

    Returns:
        The scores, the forecasts and their plot.

    Raises:
        ModelError: If an option is not valid.
        DataError: If an origin is no row of the data, or has no row after it.
    """
    given = as_table(data)
    rows = in_shares(given.sort_index(), observe)
    steps = range(1, horizons + 1) if is_whole(horizons) else np.ravel(horizons).tolist()
    if not steps or not all(map(is_whole, steps)):
        raise ModelError(f"horizons={horizons!r:.80} are not valid.", "Count rows: [1, 2, 3, 4].")
    if window is not None:
        check_whole("window", window, 1)
    steps = sorted(set(steps[: len(rows)] if isinstance(steps, range) else steps))
    places = _places(rows.index, origins, steps[0])
    task = partial(_forecasts, (model, given, observe, priors), steps, window, options)
    return Backtest(rows, run_tasks(task, places, executor=executor, label="Back-testing"))


def _places(index: "Index", origins: Any, nearest: int) -> list[int]:
    """Find the origins among the sorted rows. ``nearest`` is the shortest horizon."""
    calendar, found = Calendar.of_rows(index), set()
    times = calendar.times_of(index)
    for origin in list(origins) if np.ndim(origins) else [origins]:
        time = calendar.time_of(origin, "origins")
        place = int(np.abs(times - time).argmin())
        if abs(times[place] - time) > ROUNDING:
            raise DataError(
                f"The origin {calendar.row(time)} is no row of the data.",
                f"The nearest is {calendar.row(times[place])}.",
            )
        if place + nearest >= len(index):
            raise DataError(
                f"The data ends too soon after the origin {calendar.row(time)} to score it.",
                "Give earlier origins.",
            )
        found.add(place)
    if not found:
        raise DataError("origins is empty.", "Give the last date that each forecast may use.")
    return sorted(found)


def _forecasts(
    problem: tuple[Any, ...], steps: list[int], window: int | None, options: Any, place: int
) -> "DataFrame":
    """The quantiles from one origin, each with the outcome and the baseline's quantile."""
    model, given, observe, priors = problem
    rows = in_shares(given.sort_index(), observe)
    origin, ahead = rows.index[place], rows.index[place + 1 : place + 1 + steps[-1]]
    first = rows.index[max(place + 1 - window, 0) if window else 0]
    options = options | {"weights": UpTo(options.get("weights"), origin)}
    if window and is_number(first) and options.get("start") is None:
        options["start"] = first
    where = f"At the origin {Calendar.of_rows(rows.index, origin).row(0)}"
    try:
        with held_warnings() as said:
            posterior = sample(model, given[given.index >= first], observe, priors, **options)
            columns, forecast = posterior.as_filed(ahead, np.array(LEVELS))
    except FracompError as error:
        raise type(error)(f"{where}: {error.message}", error.hint) from error
    for message in said:
        warn(f"{where}: {message}")
    calendar, outcomes, baselines = columns[0].rhythm.calendar, [], []
    every, times = calendar.times_of(rows.index), calendar.times_of(ahead)
    horizons = np.arange(1, times.size + 1)
    for column in columns:
        values = column_of(rows, column.name)
        past = ~np.isnan(values) & (every <= column.times[-1])
        outcomes.append(values[place + horizons])
        baselines.append(baseline(every[past], values[past], times))
    forecast.insert(0, "horizon", np.tile(horizons, len(columns)).repeat(len(LEVELS)))
    forecast.insert(0, "origin", origin)
    forecast = forecast.assign(
        observed=np.repeat(outcomes, len(LEVELS)), baseline=np.ravel(baselines)
    )
    return forecast[forecast["horizon"].isin(steps)]


class Backtest(Printed):
    """What ``backtest`` returns. Printing it gives the mean scores by column.

    Attributes:
        table: A row for each ``origin``, ``column`` and ``horizon``: the ``observed`` value, the
            forecast's ``median`` and its score ``wis``, and whether its central intervals held the
            value, ``covered_50`` and ``covered_90``. ``baseline_wis`` is the score of the hubs'
            baseline: the last value, with the spread of the past changes.
        forecasts: The quantiles, as ``Posterior.forecast`` gives them, with ``origin`` and
            ``horizon``.
    """

    def __init__(self, rows: "DataFrame", forecasts: "list[DataFrame]") -> None:
        import pandas as pd

        every, self._rows = pd.concat(forecasts, ignore_index=True), rows
        self.forecasts = every.drop(columns=["observed", "baseline"])
        own = every.iloc[:: len(LEVELS)].drop(columns=["quantile", "value", "baseline"])
        values, naive = (
            every[n].to_numpy().reshape(-1, len(LEVELS)) for n in ("value", "baseline")
        )
        observed, at = own["observed"].to_numpy(), dict(zip(LEVELS, values.T, strict=True))
        scores = own.assign(
            median=at[0.5],
            wis=weighted_interval_score(observed, values),
            baseline_wis=weighted_interval_score(observed, naive),
            covered_50=(at[0.25] <= observed) & (observed <= at[0.75]),
            covered_90=(at[0.05] <= observed) & (observed <= at[0.95]),
        )
        self.table = scores[~np.isnan(observed)].reset_index(drop=True)

    def summary(self) -> "DataFrame":
        """By column, the means of the table's scores, and ``relative_wis``, their ratio."""
        names = ["wis", "baseline_wis", "covered_50", "covered_90"]
        means = self.table.groupby("column", sort=False)[names].mean()
        means.insert(2, "relative_wis", means["wis"] / means["baseline_wis"])
        return means

    def plot(self, ax: Any = None) -> Any:
        """Draw each origin's median, 50% and 90% bands over the data, and return the top axes."""
        fans, places = [], [LEVELS.index(level) for level in plots.LEVELS]
        for index, (name, own) in enumerate(self.forecasts.groupby("column", sort=False)):
            times, curves = [], []
            for _, run in own.groupby("origin"):
                dates = run["date" if "date" in run else "t"].to_numpy()[:: len(LEVELS)]
                # A gap after each origin's run keeps the bands apart.
                times += [dates, dates[-1:]]
                curves += [run["value"].to_numpy().reshape(dates.size, -1), [np.nan] * len(LEVELS)]
            along, bands = np.hstack(times), np.vstack(curves).T[places]
            values = column_of(self._rows, name)
            shown = ~np.isnan(values) & (self._rows.index <= along.max())
            when = self._rows.index[shown].to_numpy()
            fans.append(plots.Fan(name, index, along, bands, when, values[shown]))
        return plots.plot_fans(fans, plots.TITLE, Calendar.of_rows(self._rows.index).heading, ax)

    def __str__(self) -> str:
        rows = [["column", "WIS", "baseline's", "ratio", "in 50%", "in 90%"]]
        for name, (ours, theirs, ratio, *shares) in self.summary().iterrows():
            cells = amount(ours), amount(theirs), f"{ratio:.2f}", *(f"{x:.0%}" for x in shares)
            rows.append([str(name), *cells])
        return f"{self._title()}.\n\n{table(rows)}"

    def __repr__(self) -> str:
        return f"<{self._title()}>"

    def _title(self) -> str:
        origins = self.forecasts["origin"].nunique()
        return f"Back-test of {len(self.table):,} forecasts from {origins:,} origin(s)"
