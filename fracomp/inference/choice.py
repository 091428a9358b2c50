"""Fits, or posteriors, of the same data side by side: which model does the data choose?"""

import os
from collections.abc import Mapping
from functools import cached_property, partial
from typing import Any

import numpy as np

from fracomp.inference import predictive
from fracomp.inference.bayes.posterior import Posterior
from fracomp.inference.columns import Column
from fracomp.inference.drawing import Drawing
from fracomp.inference.fit import Fit
from fracomp.inference.frames import matching
from fracomp.inference.prediction import Predictor
from fracomp.inference.scoring import Scores, score_fits, score_posteriors
from fracomp.integrators import Solution
from fracomp.integrators.solve import solve_quietly
from fracomp.model.model import Model, extended
from fracomp.parallel.executors import warn_once_each
from fracomp.plotting.forecasts import Fan, plot_rivals
from fracomp.studies.audit import Audit, audit_quietly, classic_notes, verdict_rows
from fracomp.studies.draws import without_chance
from fracomp.studies.wording import is_classic_at_order_1, kind_of, order_of
from fracomp.support.arrays import Array
from fracomp.support.calendar import ROUNDING
from fracomp.support.errors import DataError, ModelError, Trial, warn
from fracomp.support.progress import Progress
from fracomp.support.text import table, visible

_SAME = 1e-9
"""Two values, or two weights, that differ by less than this share are the same but for rounding."""


def compare_fits(fits: Mapping[Any, Fit | Posterior]) -> "FitComparison":
    """Rank fits by AIC, or posteriors by leave-one-out cross-validation.

    Args:
        fits: By name, the results of ``fit``, or those of ``sample``. All must have the same rows,
            losses and weights. Their models, their starts and what the columns measure may differ.

    Returns:
        Their scores, with a plot and a report.

    Raises:
        DataError: If their data, losses or weights differ.
    """
    _check_kinds(fits)
    predictors = {name: _draws(fit, 0).predictor for name, fit in fits.items()}
    (first, reference), *_ = predictors.items()
    places = [_places(first, reference, name, own) for name, own in predictors.items()]
    posteriors = {name: fit for name, fit in fits.items() if isinstance(fit, Posterior)}
    if posteriors:
        scores = score_posteriors(posteriors, list(map(_rows, predictors.values(), places)))
    else:
        scores = score_fits({name: fit for name, fit in fits.items() if isinstance(fit, Fit)})
    warn_once_each(scores.doubts)
    return FitComparison(dict(fits), scores)


class FitComparison:
    """The result of ``compare_fits``. Printing gives the scores, with the best first.

    Attributes:
        fits: The fits or the posteriors, by name.
        table: A row for each name, in the order given. Fits have ``log_likelihood``,
            ``parameters``, ``aic``, ``bic`` and ``delta``. Posteriors have ``elpd``, its ``se``,
            ``delta`` and its ``delta_se``. ``delta`` is the distance from the best AIC or elpd.
    """

    def __init__(self, fits: dict[Any, Fit | Posterior], scores: Scores) -> None:
        self.fits, self.table, self._scores = fits, scores.table, scores

    @property
    def audits(self) -> dict[Any, Audit]:
        """The audit of each fitted model up to the last row; for a posterior, of a central draw.

        A model that cannot be solved as finely as an audit needs is left out, with a warning.
        """
        return {name: own[1] for name, own in self._audited.items() if not isinstance(own, str)}

    def plot(self, t: Any = None, ax: Any = None, *, column: Any = None, log: bool = False) -> Any:
        """Draw each column's data with every model's curve, and return the top axes.

        A posterior's curve is the median of its draws' curves.

        Args:
            t: Go on to this day or date, as a forecast does.
            ax: The axes whose place the panels take.
            column: Only this one.
            log: Use a logarithmic scale, which cannot show a value of 0.
        """
        return self._show(*self._fans(t, column), ax, log=log)

    def to_html(self, path: str | os.PathLike[str], *, log: bool = False) -> None:
        """Write one page with every model's score, fit, audit, diagram and equations.

        It needs no network and no script. A failure leaves an older file whole.
        """
        from fracomp.studies.report import Fitted, fits_page, write_page

        columns, _ = self._fans(None, None)
        overlays = {
            str(fans[0].label): partial(self._show, [fans], None, log=log) for fans in columns
        }
        sections, height = {}, 2.4 + 1.4 * min(len(columns), 5)
        for name, fit in self._ranked.items():
            if isinstance(fit, Fit):
                summary, plot = fit.summary(None), partial(fit.plot, None, level=None, log=log)
            else:
                summary = "\n".join([str(fit), *(f"Note: {note}" for note in fit.warnings)])
                plot = partial(fit.plot, None, reproduction=False, log=log)
            sections[name] = Fitted(_model(fit), summary, plot, height, self._audited[name])
        notes = [*self._scores.meaning.split("\n"), *self._scores.doubts]
        if any(isinstance(fit, Posterior) for fit in self.fits.values()):
            notes.append("Each audit is that of a central draw, without chance in transmission.")
        write_page(path, fits_page(sections, self._rows(), overlays, notes))

    def __repr__(self) -> str:
        return f"{table(self._rows())}\n{self._scores.meaning}"

    def with_verdicts(self) -> str:
        # For the command line, and no part of the public API.
        kinds = ["kind", *(kind_of(_model(fit)) for fit in self._ranked.values())]
        audits = {name: self.audits.get(name) for name in self._ranked}
        rows = [*self._rows(), kinds, *verdict_rows(list(audits.values()))]
        return "\n".join([table(rows), self._scores.meaning, *classic_notes(audits)])

    @property
    def _ranking(self) -> Array:
        """The places of the fits, from the best to the worst."""
        return np.argsort(self._scores.table["delta"].to_numpy(), kind="stable")

    @property
    def _ranked(self) -> dict[Any, Fit | Posterior]:
        return dict(list(self.fits.items())[place] for place in self._ranking)

    def _rows(self) -> list[list[str]]:
        """The table as text, turned so that each model is a column."""
        rows = [["", *map(str, self._ranked)]]
        for label, numbers in self._scores.table.iloc[self._ranking].items():
            digits = 0 if label == "parameters" else 1
            rows.append([str(label), *(f"{number:,.{digits}f}" for number in numbers)])
        models = map(_model, self._ranked.values())
        orders = ["1, so classic" if is_classic_at_order_1(m) else order_of(m) for m in models]
        return [*rows, ["order", *orders]] if any(orders) else rows

    @cached_property
    def _audited(self) -> dict[Any, tuple[Solution, Audit] | str]:
        """By name, the curves and the audit, or else why there are none."""
        found: dict[Any, tuple[Solution, Audit] | str] = {}
        with Progress("Auditing", len(self.fits)) as progress:
            for name, fit in self.fits.items():
                columns = _draws(fit, 0).predictor.columns
                end = max(float(column.ends(column.times)[-1]) for column in columns)
                with Trial() as trial:
                    model = _model(fit)
                    audit = audit_quietly(model, end)
                    found[name], doubt = (solve_quietly(model, end), audit), audit.doubt
                if trial.failure is not None:
                    found[name] = doubt = f"It cannot be audited. {trial.failure}"
                if doubt:
                    warn(f"Model {name!r}: {doubt}")
                progress.update(len(found))
        return found

    def _fans(self, t: Any, column: Any) -> tuple[list[list[Fan]], Any]:
        """Return the central curves by column and model, and where the data ends before them."""
        columns: dict[Any, list[Fan]] = {}
        for fit in self.fits.values():
            draws = _draws(fit, 0)
            drawing = Drawing(draws.predictor, draws.typical(), t, column)
            means = predictive.observations(_draws(fit, drawing.end), drawing.times, None)
            for fan in drawing.fans([np.median(own, axis=0, keepdims=True) for own in means]):
                label = fan.label if fit is self._first else matching(fan.label, columns)
                columns.setdefault(label, []).append(fan)
        return list(columns.values()), drawing.end_of_data

    @property
    def _first(self) -> Fit | Posterior:
        return next(iter(self.fits.values()))

    def _show(self, columns: list[list[Fan]], end_of_data: Any, ax: Any, *, log: bool) -> Any:
        models = [visible(str(name)) for name in self.fits]
        unit = _draws(self._first, 0).predictor.calendar.heading
        return plot_rivals(columns, models, unit, ax, end_of_data=end_of_data, log=log)


def _draws(fit: Fit | Posterior, end: float) -> predictive.Draws:
    """Return a posterior's draws, carried on to ``end``, or a fit's estimate as the only draw."""
    if isinstance(fit, Posterior):
        return fit.some_draws(end)
    found = fit.findings(None)
    values = found.search.optima[0].values
    return predictive.Draws(found.objective.predictor, values[None], np.array([found.noise]))


def _model(fit: Fit | Posterior) -> Model:
    """Return the model at the estimate or at a central draw. It goes by date if the data do."""
    draws = _draws(fit, 0)
    if isinstance(fit, Fit):
        model = fit.model
    else:
        assembly, values = draws.predictor.assembly, draws.typical()[draws.predictor.owners]
        model = extended(assembly.model, dict(zip(assembly.names, values.tolist(), strict=True)))
        model = without_chance(model)
    calendar = draws.predictor.calendar
    return model.with_start(calendar.start) if calendar.dated else model


def _check_kinds(fits: Any) -> None:
    if not isinstance(fits, Mapping) or not fits:
        raise ModelError(
            f"compare_fits needs a dict of fits by name, not {fits!r:.60}.",
            "Write compare_fits({'classic': fit(...), 'memory': fit(...)}).",
        )
    for name, fit in fits.items():
        if not isinstance(fit, Fit | Posterior):
            raise ModelError(
                f"{name!r} is a {type(fit).__name__}, and neither a fit nor a posterior.",
                "Give what fit() or sample() returns. For models with no data, use compare().",
            )
        if isinstance(fit, Posterior) and fit.method == "prior":
            raise DataError(
                f"{name!r} was drawn from its prior, so it has no data to be scored on.",
                "Sample it with weights above 0.",
            )
    if len({isinstance(fit, Fit) for fit in fits.values()}) > 1:
        raise ModelError(
            "Some are fits and some are posteriors, and an AIC cannot be set against an elpd.",
            "Fit every model, or sample every model.",
        )


def _places(first: Any, reference: Predictor, name: Any, other: Predictor) -> list[int]:
    """Return where each column of the ``reference`` stands in the ``other``, if they are alike."""
    names = [column.name for column in other.columns]
    wanted = [matching(column.name, names) for column in reference.columns]
    if len(wanted) != len(names) or set(wanted) != set(names):
        listed = (", ".join(repr(c.name) for c in own.columns) for own in (reference, other))
        raise DataError(
            f"{first!r} and {name!r} were fitted to different data: one has {next(listed)}, and "
            f"the other {next(listed)}.",
            "Scores compare only on the same values, so observe the same columns in both.",
        )
    places = list(map(names.index, wanted))
    for column, place in zip(reference.columns, places, strict=True):
        _check_alike(f"{first!r} and {name!r}", column, other.columns[place])
    return places


def _check_alike(both: str, one: Column, other: Column) -> None:
    if one.loss != other.loss:
        raise DataError(
            f"{both} have different losses for {one.name!r}: {one.loss!r} and {other.loss!r}.",
            "Give both the same loss, so that the scores judge the models and not their noise.",
        )
    if not _have_same_rows(one, other):
        spans = (
            f"{own.times.size:,} from {own.rhythm.calendar.row(own.times[0])} to "
            f"{own.rhythm.calendar.row(own.times[-1])}"
            for own in (one, other)
        )
        raise DataError(
            f"{both} were fitted to different data: their rows of {one.name!r} are not the same. "
            f"One has {next(spans)}, and the other {next(spans)}.",
            "Scores compare only on the same values. Give both one table, and starts that are "
            "early enough to cover it.",
        )
    if (differ := np.flatnonzero(~np.isclose(one.values, other.values, _SAME, 0))).size:
        row = differ[0]
        raise DataError(
            f"{both} were fitted to different data: {one.name!r} is {one.values[row]:.10g} in one "
            f"and {other.values[row]:.10g} in the other {one.rhythm.calendar.at(one.times[row])}.",
            "Scores compare only on the same values, so give both one table.",
        )
    if one.tested is not None and not np.array_equal(one.tested, np.asarray(other.tested)):
        raise DataError(
            f"{both} were fitted to different data: the numbers tested for {one.name!r} differ.",
            "Scores compare only on the same values, so give both one table.",
        )
    if not np.allclose(one.weights, other.weights, _SAME, 0):
        raise DataError(
            f"{both} have different weights for {one.name!r}, and so different losses.",
            "Give both the same weights.",
        )


def _have_same_rows(one: Column, other: Column) -> bool:
    """Whether their dates or their numbers are the same. Their starts need not be."""
    mine, theirs = one.rhythm.calendar, other.rhythm.calendar
    if mine.dated != theirs.dated or one.times.size != other.times.size:
        return False
    return bool(np.abs(mine.times_of(theirs.axis(other.times)) - one.times).max() <= ROUNDING)


def _rows(predictor: Predictor, places: list[int]) -> Array:
    """Return the indices of all the rows, with the columns in this order."""
    return np.r_[tuple(predictor.slices[place] for place in places)]
