"""The checks of the data against the best curve, which are the same for a fit and a posterior."""

import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from fracomp.inference.columns import (
    BETA_BINOMIAL,
    BINOMIAL,
    NEGATIVE_BINOMIAL,
    POISSON,
    SQUARES,
    Column,
)
from fracomp.inference.densities import LEAST_MEAN
from fracomp.inference.noise import Noise
from fracomp.inference.prediction import Prediction
from fracomp.inference.totals import holds_increments, is_cumulative
from fracomp.support.arrays import Array
from fracomp.support.errors import DataError

_WIDER = {POISSON: ("Poisson", NEGATIVE_BINOMIAL), BINOMIAL: ("binomial", BETA_BINOMIAL)}
"""For a loss with no dispersion, its name in a sentence, and the loss that adds one."""
_CHANCE = 1e-4
"""How seldom a check of the noise may speak up when the noise is as assumed."""
_EXACT = 1e-4
"""Residuals below this share of the largest value are the solver's error, and not noise."""
_FEWEST_GAPS, _MOST_GAPS = 3, 0.8
"""High rows after so many gaps, and after this share of them all, are seldom chance."""
_ABOUT_NOBODY = 0.9
"""A count and its mean that add up to less than this say nothing of the noise."""
_WHOLE = 1e-6
"""A value within this of a whole number is one, but for the rounding of a file."""
_OVERDISPERSED, _UNDERDISPERSED = 1.5, 0.3
"""Between these multiples of the assumed variance, an interval has about the right width."""
_STREAKY = 0.3
"""A lower correlation of neighbouring residuals hardly narrows an interval."""
_RARE_SCORE = 3.7
"""A standard normal number passes this as seldom as ``_CHANCE``."""
_FEWEST_RESIDUALS = 5
"""Fewer are not judged."""
_WITHIN_A_COLUMN, _BETWEEN_COLUMNS = 2, 1.5
"""Residuals that differ in size by more than these factors need weights."""


def check_data(found: Prediction, noise: Noise, sizes: Array) -> list[str]:
    """Refuse data that the best curve cannot explain, and return the doubts about its noise.

    Args:
        found: The means at the best values.
        noise: The distribution of the data about them.
        sizes: The values of its parameters.
    """
    for column, means in zip(found.predictor.columns, found.columns, strict=True):
        _check_possible(column, means)
        _check_gaps(column, means)
    standard = noise.residuals(found.means, sizes)[0]
    fitted = [
        _Fitted(column, found.means[place], standard[place])
        for column, place in zip(noise.columns, noise.slices, strict=True)
    ]
    noisy = [own for own in fitted if not own.is_exact]
    if not noisy:
        return []
    return [
        *_doubts_of_counts(noisy),
        *_doubts_of_independence(noisy),
        *_doubts_of_squares([own for own in noisy if own.column.loss == SQUARES]),
    ]


def has_noise(found: Prediction) -> bool:
    """Whether any column differs from these means by more than a solver's error."""
    return not all(map(_is_exact, found.predictor.columns, found.columns))


def _is_exact(column: Column, means: Array) -> bool:
    gap = np.abs(column.values - means).max(initial=0)
    return bool(gap <= _EXACT * np.abs(column.values).max(initial=0))


class _Fitted(NamedTuple):
    """One column with its means, and its residuals in standard deviations."""

    column: Column
    means: Array
    residuals: Array

    @property
    def name(self) -> str:
        return repr(self.column.name)

    @property
    def is_exact(self) -> bool:
        """Whether the data has no noise to judge, as when a solver made it."""
        return _is_exact(self.column, self.means)

    @property
    def informative(self) -> Array:
        """The residuals, without those of counts that are 0 and are expected to be about 0."""
        column = self.column
        if column.is_normal:
            return self.residuals
        both = self.means + column.values
        if column.tested is not None:
            both = np.minimum(both, 2 - both) * column.tested
        return self.residuals[both > _ABOUT_NOBODY]


def _check_possible(column: Column, means: Array) -> None:
    """Refuse a count that the best fit makes impossible. It has no likelihood to maximise."""
    if column.tested is not None:
        _check_shares(column, means)
    rows = np.flatnonzero((means <= LEAST_MEAN) & (column.values > 0))
    if not column.is_normal and rows.size:
        verb = "counts" if column.counts else "has a positive share of"
        raise DataError(
            f"Column {column.name!r} {verb} {column.values[rows[0]]:g} "
            f"{column.rhythm.calendar.at(column.times[rows[0]])}, where the model has nobody "
            f"even at its best fit. That is impossible under loss={column.loss!r}.",
            "Start earlier, widen the bounds, or leave the row out.",
        )


def _check_shares(column: Column, means: Array) -> None:
    """Refuse a chance of a positive that is none, or that leaves no room for the negatives."""
    is_certain = (means >= 1 - LEAST_MEAN) & (column.values < 1)
    if (rows := np.flatnonzero((means < -_WHOLE) | (means > 1 + _WHOLE) | is_certain)).size:
        raise DataError(
            f"{column.observed} gives a chance of {means[rows[0]]:.6g} "
            f"{column.rhythm.calendar.at(column.times[rows[0]])}, even at the best fit.",
            "It must lie between 0 and 1. Divide a number of people by their total, as in 'R / N'.",
        )


def _check_gaps(column: Column, means: Array) -> None:
    """Refuse rows that hold what the gap before them left out, as Monday's may hold the weekend."""
    if not (column.assumed and column.rhythm.spacing):
        return
    places = np.searchsorted(column.reports, column.times)
    steps = np.diff(column.reports, prepend=column.reports[0])[places] / column.rhythm.spacing
    after = steps > 1.5
    if after.sum() < _FEWEST_GAPS or min(means[after].sum(), means[~after].sum()) <= 0:
        return
    expected = means[after] * column.values[~after].sum() / means[~after].sum()
    seems_whole_gap = column.values[after] > expected * np.sqrt(steps[after])
    if seems_whole_gap.mean() >= _MOST_GAPS:
        raise DataError(
            f"The values of {column.name!r} that follow a gap, as "
            f"{column.rhythm.calendar.at(column.times[after][0])}, seem to count the whole "
            "gap, and not one period.",
            "If they do, give the Flow period='previous'. If not, give it "
            f"period={column.rhythm.spacing:g}.",
        )


def _doubts_of_counts(fitted: list[_Fitted]) -> Iterator[str]:
    from scipy.special import chdtrc

    for own in fitted:
        column, rows = own.column, own.informative.size
        if column.counts and np.abs(column.values - column.values.round()).max() > _WHOLE:
            yield (
                f"{own.name} holds fractions, but loss={column.loss!r} is for counts. Rates and "
                "moving averages get intervals and bands of the wrong width: fit the counts."
            )
        deviance = float(own.residuals @ own.residuals)
        if (
            column.loss in _WIDER
            and deviance > _OVERDISPERSED * rows > 0
            and chdtrc(rows, deviance) < _CHANCE
        ):
            kind, wider = _WIDER[column.loss]
            yield (
                f"{own.name} varies {deviance / rows:.3g} times as much as {kind} counts do, so "
                f"intervals and bands are too narrow. Use loss={wider!r}."
            )


def _doubts_of_independence(fitted: list[_Fitted]) -> Iterator[str]:
    streaks = []
    for own in fitted:
        residuals = own.informative
        squares = residuals @ residuals
        # Counts that vary far less than their noise allows get no band that is too narrow.
        least = _UNDERDISPERSED * residuals.size if not own.column.is_normal else 0
        if residuals.size >= _FEWEST_RESIDUALS and squares > least:
            correlation = float(residuals[1:] @ residuals[:-1] / squares)
            if correlation > max(_STREAKY, _RARE_SCORE / math.sqrt(residuals.size)):
                streaks.append(f"{own.name} (correlation {correlation:.2f})")
    totals = [own.name for own in fitted if _is_running_total(own.column)]
    if streaks:
        yield (
            f"The residuals of {' and '.join(streaks)} run in streaks, so intervals and bands are "
            "too narrow. The model misses a pattern, or the data are running totals, whose "
            "increments should be fitted."
        )
    elif totals:
        yield (
            f"The rows of {' and '.join(totals)} are running totals, which share their errors, so "
            "intervals and bands are too narrow. Fit their increments."
        )


def _doubts_of_squares(fitted: list[_Fitted]) -> Iterator[str]:
    uneven = []
    for own in fitted:
        lower, upper = np.array_split(own.residuals[np.argsort(np.abs(own.means))], 2)
        if _noisier(upper, lower, _WITHIN_A_COLUMN):
            uneven.append(own.name)
    normal = {own.name: own.residuals for own in fitted}
    if uneven:
        yield (
            f"The residuals of {' and '.join(uneven)} grow with the values, but intervals and "
            "bands take them to be alike. Give weights, or use loss='negative_binomial'."
        )
    names = sorted(normal, key=lambda name: np.mean(normal[name] ** 2))
    if names and _noisier(normal[names[-1]], normal[names[0]], _BETWEEN_COLUMNS):
        yield (
            f"The residuals of {names[-1]} are larger than those of {names[0]}, but intervals and "
            "bands take them to be alike. Give each column a weight of 1 / its variance."
        )


def _is_running_total(column: Column) -> bool:
    """Whether each row holds the errors of the earlier ones.

    A total that falls must have been measured afresh. A total of counts is fitted by increments.
    """
    rises = bool(np.all(np.diff(column.values) >= 0))
    is_total = is_cumulative(column) and column.tested is None
    return is_total and not holds_increments(column) and rises


def _noisier(these: Array, those: Array, factor: float) -> bool:
    """Whether these residuals are over ``factor`` times those, and by more than chance."""
    from scipy.special import fdtrc

    if min(these.size, those.size) < _FEWEST_RESIDUALS:
        return False
    ratio = np.mean(these**2) / max(np.mean(those**2), 1e-100)
    return bool(ratio > factor**2 and fdtrc(these.size, those.size, ratio) < _CHANCE)
