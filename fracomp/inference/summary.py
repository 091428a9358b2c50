"""A fit as text."""

import textwrap
from typing import NamedTuple

from fracomp.inference.columns import BETA_BINOMIAL, LOGNORMAL, NEGATIVE_BINOMIAL, SQUARES, Column
from fracomp.inference.intervals import Intervals
from fracomp.inference.objective import Objective
from fracomp.inference.search import Search
from fracomp.support.calendar import Calendar
from fracomp.support.text import table, visible


class Findings(NamedTuple):
    """All that the summary of a fit tells, and its saved file too."""

    objective: Objective
    search: Search
    method: str
    dt: float | None
    of_model: dict[str, float]
    """The fitted values that belong to the model, and not only to the observations."""
    noise: list[float]
    """By column, the σ or the dispersion."""
    loss: float
    aic: float
    level: float | None
    intervals: Intervals
    doubts: list[str]
    chance: bool
    """Whether the intervals count the chance in transmission."""


def summarise(findings: Findings, error: float) -> str:
    """``error`` is the solver's, as a share of a compartment's largest value."""
    objective, search, dt, notes = findings.objective, findings.search, findings.dt, findings.doubts
    solver, calendar = objective.predictor.solver, objective.predictor.calendar
    name, columns = calendar.row, objective.noise.columns
    first, last = min(c.times[0] for c in columns), max(c.times[-1] for c in columns)
    loss = "Sum of squares" if objective.noise.only_squares else "Minus log-likelihood"
    lines = [
        f"Fit to {objective.noise.size:,} values from {name(first)} to {name(last)}, "
        f"with t = 0 {calendar.at(0)}.",
        *(_column(calendar, c, own) for c, own in zip(columns, findings.noise, strict=True)),
        "",
        _parameters(findings),
        "",
        f"{loss}: {findings.loss:.6g}. AIC: {findings.aic:.1f}.",
        f"The starts {'agreed' if search.agreeing > 1 else 'did not agree'}: "
        f"{search.agreeing} of {len(search.optima)} reached this optimum."
        if len(search.optima) > 1
        else "There was one start, so nothing confirms this optimum.",
        _method(solver.method, dt, error),
    ]
    if findings.chance:
        lines.append("Intervals and bands count the chance in transmission.")
    if dt is not None and error > 0.01:
        notes = ["These parameters belong to the scheme and its step, not only the model.", *notes]
    if failed := search.failures:
        notes = [*notes, f"{len(failed)} of {search.screened} screened points failed. {failed[0]}"]
    lines += [textwrap.fill(visible(f"Note: {n}"), 100, subsequent_indent="  ") for n in notes]
    return "\n".join(lines)


def _column(calendar: Calendar, column: Column, size: float) -> str:
    over = "".join(f" over {calendar.span(period)}" for period in column.periods)
    if months := max(part.periods.months if part.periods else 0 for part in column.parts):
        over += " over its calendar month" if months == 1 else f" over {months} calendar months"
    elif over and column.rhythm.by_start:
        over += " from its date"
    typical = size / column.weights.mean() ** 0.5
    if column.loss == SQUARES:
        noise = f"squares, standard deviation {typical:.4g}"
    elif column.loss == LOGNORMAL:
        noise = f"lognormal, standard deviation of the logarithm {typical:.4g}"
    elif column.loss == NEGATIVE_BINOMIAL:
        noise = f"negative binomial, dispersion {size:.4g}"
    elif column.loss == BETA_BINOMIAL:
        noise = f"beta-binomial, dispersion {size:.4g}"
    else:
        noise = "Poisson" if column.counts else "binomial"
    return visible(f"  {column.name} = {column.observed}{over}: {noise}")


def _parameters(findings: Findings) -> str:
    level, space, best = findings.level, findings.objective.space, findings.search.optima[0]
    rows = [["", "estimate", *([f"{100 * level:g}% interval"] if level else []), "bounds"]]
    footnote = ""
    for index, name in enumerate(findings.objective.names):
        bounds = space.low[index], space.high[index]
        row = [name, f"{best.values[index]:.5g}"]
        if ends := findings.intervals.get(name):
            row.append(" to ".join(f"{end:.5g}{'*' if end in bounds else ''}" for end in ends))
            if any(end in bounds for end in ends):
                footnote = "\n* The bound ends this interval, not the data."
        rows.append([*row, f"{bounds[0]:g} to {bounds[1]:g}"])
    return table(rows) + footnote


def _method(method: str, dt: float | None, error: float) -> str:
    step = "" if dt is None else f" with dt = {dt:g}"
    whose = "Estimated error" if dt is None else "The scheme's error"
    return f"Method: {method}{step}. {whose}: {error:.2g} of a compartment's largest value."
