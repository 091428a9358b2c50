"""What the user should know before trusting a fit."""

import math
from collections.abc import Iterator

import numpy as np

from fracomp.inference.columns import POISSON, SQUARES, Column
from fracomp.inference.intervals import Curvature
from fracomp.inference.noise import LEAST_MEAN
from fracomp.inference.objective import Objective
from fracomp.inference.prediction import Prediction
from fracomp.inference.search import Search
from fracomp.support.arrays import Array
from fracomp.support.errors import DataError

_CHANCE = 1e-4
"""How seldom a check of the noise may speak up when the noise is as assumed."""
_FEW_INFECTED, _FEW_INFECTIONS = 5, 1000
"""From five people, the size of an outbreak on a given day still varies by about half."""
_FEWEST_GAPS, _MOST_GAPS = 3, 0.8
"""High rows after so many gaps, and after this share of them all, are seldom chance."""


def doubts_of_optimum(objective: Objective, search: Search, curvature: Curvature) -> Iterator[str]:
    best = search.optima[0]
    yield from search.doubts
    if search.agreeing == 1 and len(search.optima) > 1:
        yield (
            f"The starts did not agree: only 1 of {len(search.optima)} reached this optimum, so a "
            "better one may exist. Raise starts=, or narrow the bounds."
        )
    if not best.converged:
        yield "The optimiser ran out of steps while it was still improving. Free fewer parameters."
    errors = np.sqrt(np.diag(curvature.covariance))
    yield from _at_bounds(objective, best.values, errors)
    # Two standard errors to each side then span the whole range.
    if vague := [repr(n) for n, error in zip(objective.names, errors, strict=True) if error > 0.25]:
        yield (
            f"The data cannot determine {', '.join(vague)}: other values within the bounds fit "
            "about as well. Fix a parameter from other knowledge, or observe more."
        )


def check_possible(found: Prediction) -> None:
    """Refuse a count that the best fit makes impossible. It has no likelihood to maximise."""
    for column, mean in zip(found.predictor.columns, found.columns, strict=True):
        rows = np.flatnonzero((mean <= LEAST_MEAN) & (column.values > 0))
        if column.counts and rows.size:
            raise DataError(
                f"Column {column.name!r} counts {column.values[rows[0]]:g} "
                f"{found.predictor.timeline.at(column.times[rows[0]])}, where the model has nobody "
                f"even at its best fit. That is impossible under loss={column.loss!r}.",
                "Start earlier, widen the bounds, or leave the row out.",
            )


def check_gaps(found: Prediction) -> None:
    """Refuse rows that hold what the gap before them left out, as Monday's may hold the weekend."""
    for column, mean in zip(found.predictor.columns, found.columns, strict=True):
        if not (column.assumed and column.rhythm.spacing):
            continue
        places = np.searchsorted(column.reports, column.times)
        steps = np.diff(column.reports, prepend=column.reports[0])[places] / column.rhythm.spacing
        after = steps > 1.5
        if after.sum() < _FEWEST_GAPS or min(mean[after].sum(), mean[~after].sum()) <= 0:
            continue
        expected = mean[after] * column.values[~after].sum() / mean[~after].sum()
        nearer_whole = column.values[after] > expected * np.sqrt(steps[after])
        if nearer_whole.mean() >= _MOST_GAPS:
            raise DataError(
                f"The values of {column.name!r} that follow a gap, as "
                f"{found.predictor.timeline.at(column.times[after][0])}, seem to count the whole "
                "gap, and not one period.",
                "If they do, give the Flow period='previous'. If not, give it "
                f"period={column.rhythm.spacing:g}.",
            )


def _at_bounds(objective: Objective, values: Array, errors: Array) -> Iterator[str]:
    space, names = objective.space, objective.names
    for index, share in enumerate(space.shares(values)):
        if min(share, 1 - share) < np.clip(0.1 * errors[index], 1e-6, 1e-3):
            side, limit = ("lower", space.low) if share < 0.5 else ("upper", space.high)
            yield (
                f"{names[index]!r} is at its {side} bound, {limit[index]:g}. If the model allows "
                "values beyond it, widen the bounds."
            )
    for first, second in space.ordered:
        if values[second] - values[first] < 1e-5 and values[first] < 1 - 1e-5:
            yield f"{names[first]!r} is at its bound: it equals {names[second]!r}."
        if values[second] - values[first] > 1 - 1e-5:
            yield f"{names[second]!r} is at its bound: it equals 1 + {names[first]!r}."


def doubts_of_noise(objective: Objective, found: Prediction, noise: Array) -> Iterator[str]:
    """Signs that the noise is not as the loss assumes, which intervals and bands rest on."""
    from scipy.special import chdtrc

    standard = objective.noise.residuals(found.means, noise)[0]
    streaks, totals, uneven, normal, noisy = [], [], [], {}, False
    for column, place in zip(objective.noise.columns, objective.noise.slices, strict=True):
        mean, residuals = found.means[place], standard[place]
        name, power = repr(column.name), float(residuals @ residuals)
        if np.abs(column.values - mean).max() <= 1e-4 * np.abs(column.values).max():
            continue
        noisy = True
        # Where next to nobody is expected, a run of zeros is no pattern.
        live = residuals[mean + column.values > 0.9] if column.counts else residuals
        if live.size > 4 and live @ live > 0.3 * live.size * column.counts:
            correlation = float(live[1:] @ live[:-1] / (live @ live))
            if correlation > max(0.3, 3.7 / math.sqrt(live.size)):
                streaks.append(f"{name} (correlation {correlation:.2f})")
        if _is_running_total(column):
            totals.append(name)
        if column.counts and np.abs(column.values - column.values.round()).max() > 1e-6:
            yield (
                f"{name} holds fractions, but loss={column.loss!r} is for counts. Rates and "
                "moving averages get intervals and bands of the wrong width: fit the counts."
            )
        if column.loss == POISSON and power > 1.5 * live.size > 0:
            if chdtrc(live.size, power) < _CHANCE:
                yield (
                    f"{name} varies {power / live.size:.3g} times as much as Poisson counts do, so "
                    "intervals and bands are too narrow. Use loss='negative_binomial'."
                )
        elif column.loss == SQUARES:
            normal[name] = residuals
            lower, upper = np.array_split(residuals[np.argsort(np.abs(mean))], 2)
            uneven += [name] * _noisier(upper, lower, 2)
    if noisy:
        yield from _chance_in_transmission(found)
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
    if uneven:
        yield (
            f"The residuals of {' and '.join(uneven)} grow with the values, but intervals and "
            "bands take them to be alike. Give weights, or use loss='negative_binomial'."
        )
    names = sorted(normal, key=lambda name: np.mean(normal[name] ** 2))
    if names and _noisier(normal[names[-1]], normal[names[0]], 1.5):
        yield (
            f"The residuals of {names[-1]} are larger than those of {names[0]}, but intervals and "
            "bands take them to be alike. Give each column a weight of 1 / its variance."
        )


def _chance_in_transmission(found: Prediction) -> Iterator[str]:
    """Among few people, who infects whom and when is a noise that every later row shares."""
    predictor, counts, moved = found.predictor, found.curves.counts, found.curves.moved
    system = predictor.assembly.instance.system
    flows = [index for index, flow in enumerate(system.flows) if flow.infectious]
    ends = (end for i in flows for end in (system.flows[i].target, *system.flows[i].infectious))
    infected = sorted({end for end in ends if end is not None})
    people = counts[:, infected].sum(axis=(1, 2))
    infections = moved[:, flows].sum(axis=(1, 2))
    # Without counts in the data, less than one person is a share of the population.
    shares = 0 < people[0] < 1 and counts[0].sum() < 101
    if not infections[-1] > 0 or (shares and not any(c.counts for c in predictor.columns)):
        return
    ahead = infections < 0.9 * infections[-1]
    seeds = [system.declaration.nodes[index].initial for index in infected]
    if predictor.assembly.moving(seeds).size:
        # A free initial count takes up the luck of the first cases, but not that of a trough.
        ahead &= np.maximum.accumulate(people) >= _FEW_INFECTED
    fewest = people[ahead].min(initial=np.inf)
    if infections[-1] < _FEW_INFECTIONS:
        cause = f"has only {infections[-1]:.3g} infections"
    elif fewest < _FEW_INFECTED:
        cause = f"grows from only {fewest:.2g} infected"
    else:
        return
    yield (
        f"The fitted outbreak {cause}, so chance in transmission matters. It is not in the "
        "intervals and bands, which are too narrow. To see its size, refit to runs of "
        "simulate(fit.model, ...)."
    )


def _is_running_total(column: Column) -> bool:
    """A few rows cannot show streaks. A total that is measured afresh each time may fall."""
    cumulative = all(part.flows is not None and part.period == 0 for part in column.parts)
    return cumulative and bool(np.all(np.diff(column.values) >= 0))


def _noisier(these: Array, those: Array, factor: float) -> bool:
    """Whether these residuals are over ``factor`` times those, and by more than chance."""
    from scipy.special import fdtrc

    if min(these.size, those.size) < 5:
        return False
    ratio = np.mean(these**2) / max(np.mean(those**2), 1e-100)
    return bool(ratio > factor**2 and fdtrc(these.size, those.size, ratio) < _CHANCE)
