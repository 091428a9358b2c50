"""A fit as text."""

import textwrap

from fracomp.inference.columns import LOGNORMAL, NEGATIVE_BINOMIAL, SQUARES, Column
from fracomp.inference.intervals import Intervals
from fracomp.inference.objective import Objective
from fracomp.inference.search import Search
from fracomp.support.calendar import Calendar
from fracomp.support.text import table, visible


def summarise(
    objective: Objective,
    search: Search,
    dt: float | None,
    noise: list[float],
    scores: tuple[float, float],
    intervals: Intervals,
    level: float | None,
    notes: list[str],
) -> str:
    solver, calendar = objective.predictor.solver, objective.predictor.calendar
    name, columns = calendar.row, objective.noise.columns
    first, last = min(c.times[0] for c in columns), max(c.times[-1] for c in columns)
    loss = "Sum of squares" if objective.noise.only_squares else "Minus log-likelihood"
    lines = [
        f"Fit to {objective.noise.size:,} values from {name(first)} to {name(last)}, "
        f"with t = 0 {calendar.at(0)}.",
        *(_column(calendar, c, own) for c, own in zip(columns, noise, strict=True)),
        "",
        _parameters(objective, search, intervals, level),
        "",
        f"{loss}: {scores[0]:.6g}. AIC: {scores[1]:.1f}.",
        f"The starts {'agreed' if search.agreeing > 1 else 'did not agree'}: "
        f"{search.agreeing} of {len(search.optima)} reached this optimum."
        if len(search.optima) > 1
        else "There was one start, so nothing confirms this optimum.",
        _method(solver.method, dt, search.error),
    ]
    if dt is not None and search.error > 0.01:
        notes = ["These parameters belong to the scheme and its step, not only the model.", *notes]
    if failed := search.failures:
        notes = [*notes, f"{len(failed)} of {search.screened} screened points failed. {failed[0]}"]
    lines += [textwrap.fill(visible(f"Note: {n}"), 100, subsequent_indent="  ") for n in notes]
    return "\n".join(lines)


def _column(calendar: Calendar, column: Column, own: float) -> str:
    over = "".join(f" over {calendar.span(period)}" for period in column.periods)
    if months := max(part.periods.months if part.periods else 0 for part in column.parts):
        over += " over its calendar month" if months == 1 else f" over {months} calendar months"
    elif over and column.rhythm.by_start:
        over += " from its date"
    typical = own / column.weights.mean() ** 0.5
    if column.loss == SQUARES:
        noise = f"squares, standard deviation {typical:.4g}"
    elif column.loss == LOGNORMAL:
        noise = f"lognormal, standard deviation of the logarithm {typical:.4g}"
    elif column.loss == NEGATIVE_BINOMIAL:
        noise = f"negative binomial, dispersion {own:.4g}"
    else:
        noise = "Poisson"
    return visible(f"  {column.name} = {column.observed}{over}: {noise}")


def _parameters(
    objective: Objective, search: Search, intervals: Intervals, level: float | None
) -> str:
    rows = [["", "estimate", *([f"{100 * level:g}% interval"] if level else []), "bounds"]]
    space, marked = objective.space, False
    for index, name in enumerate(objective.names):
        limits = space.low[index], space.high[index]
        ends = [f"{end:.5g}{'*' * (end in limits)}" for end in intervals.get(name, ())]
        marked |= any("*" in end for end in ends)
        cells = [f"{search.optima[0].values[index]:.5g}", *([" to ".join(ends)] if ends else [])]
        rows.append([name, *cells, f"{limits[0]:g} to {limits[1]:g}"])
    return table(rows) + "\n* The bound ends this interval, not the data." * marked


def _method(method: str, dt: float | None, error: float) -> str:
    step = "" if dt is None else f" with dt = {dt:g}"
    whose = "Estimated error" if dt is None else "The scheme's error"
    return f"Method: {method}{step}. {whose}: {error:.2g} of a compartment's largest value."
