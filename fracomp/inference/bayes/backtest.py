"""Forecasts from past origins, scored against what then happened."""

from collections.abc import Callable, Mapping
from functools import partial
from typing import TYPE_CHECKING, Any

import numpy as np

from fracomp.declaration.values import is_number
from fracomp.inference.bayes.sample import sample
from fracomp.inference.bayes.scores import LEVELS, baseline, weighted_interval_score
from fracomp.inference.bayes.vintages import only_reported, read_vintage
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

_KNOWN = ["known_at", "known"]
"""The row and the value of the last report that a forecast knew."""


def backtest(
    model: Model,
    data: Any,
    observe: Any = None,
    priors: Mapping[str, Any] | None = None,
    *,
    origins: Any,
    horizons: Any = (1, 2, 3, 4),
    window: int | None = None,
    vintages: Callable[[Any], Any] | None = None,
    executor: Any = None,
    **options: Any,
) -> "Backtest":
    """Sample afresh at each origin, from the rows up to it alone, and score the forecasts.

    The weighted interval score is the mean of ``2 (1[y < q] − p)(q − y)`` over the quantiles ``q``
    at 23 levels ``p`` from 0.01 to 0.99. It is in the units of the data, and lower is better.

    Each row covers what it does in the whole table. Under ``truncation=`` it is as complete as it
    is there too, since the file was made at its last row and not at the origin. With ``vintages``,
    each was made at its own last row, and the outcomes are taken to be complete.

    Args:
        model: As in ``sample``, and so are ``data``, ``observe`` and ``priors``.
        origins: The dates or day numbers of the last rows that are used.
        horizons: How many rows after the origin each forecast is for. One number ``n`` means 1 to
            ``n``. A row that is empty, or beyond the data, is not scored.
        window: Use only so many rows up to each origin. Unless ``start`` or the model gives a
            start, the model then begins at the first of them.
        vintages: A function from an origin, as a ``Timestamp`` or a day number, to the table as it
            stood then. The forecast and the baseline use only its rows up to the origin, and
            ``data`` gives the outcomes. A column that has no value in it is not forecast.
        executor: A ``concurrent.futures.Executor`` or a Dask client, to run an origin in each task.
        **options: Those of ``sample``, such as ``loss``, ``start``, ``method`` and ``chance``.

    Returns:
        The scores, the forecasts and their plot.

    Raises:
        ModelError: If an option is not valid.
        DataError: If an origin is no row of the data, or has no row after it, or if a vintage
            does not match the data.
    """
    given = as_table(data)
    data = given.sort_index()
    rows = in_shares(data, observe)
    steps = range(1, horizons + 1) if is_whole(horizons) else np.ravel(horizons).tolist()
    if not steps or not all(map(is_whole, steps)):
        raise ModelError(f"horizons={horizons!r:.80} are not valid.", "Count rows: [1, 2, 3, 4].")
    if window is not None:
        check_whole("window", window, 1)
    if vintages is not None and not callable(vintages):
        raise ModelError(
            f"vintages is {type(vintages).__name__}, not a function.",
            "Give one from an origin to its table, such as lambda origin: tables[origin].",
        )
    steps = sorted(set(steps[: len(rows)] if isinstance(steps, range) else steps))
    places = _places(rows.index, origins, steps[0])
    # Read here, so that the function need not reach a worker, and a mistake in it shows at once.
    tables = [
        None if vintages is None else read_vintage(vintages, rows.index[place], data)
        for place in places
    ]
    options["weights"] = _by_row(options.get("weights"), given.index)
    task = partial(_forecasts, (model, data, observe, priors), steps, window, options)
    cases = zip(places, tables, strict=True)
    return Backtest(rows, run_tasks(task, cases, executor=executor, label="Back-testing"))


def _by_row(weights: Any, index: "Index") -> Any:
    """Label a list of weights by the data's rows, since a window or a vintage has other rows."""
    import pandas as pd

    if isinstance(weights, Mapping):
        return {name: _by_row(own, index) for name, own in weights.items()}
    if isinstance(weights, pd.Series | pd.DataFrame | str) or not np.iterable(weights):
        return weights
    weights = list(weights)
    if len(weights) != len(index):
        raise DataError(
            f"There are {len(weights)} weights for the {len(index)} rows of the data.",
            "Give one for each row, or a Series by date.",
        )
    return pd.Series(weights, index)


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
    problem: tuple[Any, ...],
    steps: list[int],
    window: int | None,
    options: dict[str, Any],
    case: "tuple[int, DataFrame | None]",
) -> "DataFrame":
    """The quantiles from one origin, with the outcome, the baseline's quantile and the last report.

    ``case`` has the origin's place among the sorted rows, and its vintage if there is one.
    """
    (model, data, observe, priors), (place, vintage) = problem, case
    rows, known = in_shares(data, observe), data if vintage is None else vintage
    origin, ahead = rows.index[place], rows.index[place + 1 : place + 1 + steps[-1]]
    so_far = known.index.union(rows.index)
    first = so_far[so_far <= origin][-(window or 0) :][0]
    used = known[known.index >= first]
    if window and is_number(first) and options.get("start") is None:
        options = options | {"start": first}
    where = f"At the origin {Calendar.of_rows(rows.index, origin).row(0)}"
    try:
        with held_warnings() as said:
            options = options | {"observe": observe, "priors": priors}
            if vintage is not None:
                used, options = only_reported(model, used, data, options)
            options = options | {"weights": UpTo(options.get("weights"), origin)}
            posterior = sample(model, used, **options)
            revised = None if vintage is None else rows
            columns, forecast = posterior.as_filed(ahead, np.array(LEVELS), revised)
            known = in_shares(known, options["observe"])
    except FracompError as error:
        raise type(error)(f"{where}: {error.message}", error.hint) from error
    for message in said:
        warn(f"{where}: {message}")
    calendar, outcomes, baselines, latest = columns[0].rhythm.calendar, [], [], []
    every, times = calendar.times_of(known.index), calendar.times_of(ahead)
    horizons = np.arange(1, times.size + 1)
    for column in columns:
        values = column_of(known, column.name)
        past = ~np.isnan(values) & (every <= column.times[-1])
        outcomes.append(column_of(rows, column.name)[place + horizons])
        baselines.append(baseline(every[past], values[past], times))
        latest += [(known.index[past][-1], values[past][-1])] * (times.size * len(LEVELS))
    forecast["known_at"], forecast["known"] = zip(*latest, strict=True)
    forecast.insert(0, "horizon", np.tile(horizons, len(columns)).repeat(len(LEVELS)))
    forecast.insert(0, "origin", origin)
    forecast = forecast.assign(
        observed=np.repeat(outcomes, len(LEVELS)), baseline=np.ravel(baselines)
    )
    return forecast[forecast["horizon"].isin(steps)]


def _means(scores: "DataFrame") -> "DataFrame":
    names = ["wis", "baseline_wis", "covered_50", "covered_90"]
    means = scores.groupby("column", sort=False)[names].mean()
    means.insert(2, "relative_wis", means["wis"] / means["baseline_wis"])
    return means


class Backtest(Printed):
    """What ``backtest`` returns. Printing it gives the mean scores by column, and of all together.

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
        self._known = every[["column", *_KNOWN]].drop_duplicates()
        every = every.drop(columns=_KNOWN)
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
        return _means(self.table)

    def plot(self, ax: Any = None) -> Any:
        """Draw each origin's median, 50% and 90% bands over the data, and return the top axes.

        A dotted line marks each origin, and a ring the last value that was known then. With
        ``vintages``, a ring that is off its dot shows a report that was later revised.
        """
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
            fan = plots.Fan(name, index, along, bands, when, values[shown])
            known = self._known[self._known["column"].isin([name])]
            rings = known["known_at"].to_numpy(), known["known"].to_numpy()
            fans.append(fan._replace(known=rings))
        title = f"{plots.TITLE}\ndotted: origin; ring: last value known then"
        unit, origins = Calendar.of_rows(self._rows.index).heading, set(self.forecasts["origin"])
        return plots.plot_fans(fans, title, unit, ax, origins=sorted(origins))

    def __str__(self) -> str:
        rows = [["column", "WIS", "baseline's", "ratio", "in 50%", "in 90%"]]
        lines = list(self.summary().iterrows())
        if len(lines) > 1:
            lines += _means(self.table.assign(column="together")).iterrows()
        for name, (ours, theirs, ratio, *shares) in lines:
            cells = amount(ours), amount(theirs), f"{ratio:.2f}", *(f"{x:.0%}" for x in shares)
            rows.append([str(name), *cells])
        return f"{self._title()}.\n\n{table(rows)}"

    def __repr__(self) -> str:
        return f"<{self._title()}>"

    def _title(self) -> str:
        origins = self.forecasts["origin"].nunique()
        return f"Back-test of {len(self.table):,} forecasts from {origins:,} origin(s)"
