"""Reasons to doubt a fit's optimum, each with what to do about it."""

from collections.abc import Iterator

import numpy as np

from fracomp.inference.intervals import Curvature
from fracomp.inference.objective import Objective
from fracomp.inference.search import Search
from fracomp.inference.space import space_of
from fracomp.support.arrays import Array

_TIED = 1e-5
"""Two fractional orders that are this close count as equal."""
_VAGUE = 0.25
"""With an error of this share of its range, two to each side of a value span the whole range."""
_BESIDE_A_BOUND = 0.1
"""A value is at its bound if it is within this share of its standard error."""
_NEAREST, _FARTHEST = 1e-6, 1e-3
"""That distance is kept between these shares of the range."""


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
    if vague := [repr(objective.names[index]) for index in np.flatnonzero(errors > _VAGUE)]:
        yield (
            f"The data cannot determine {', '.join(vague)}: other values within the bounds fit "
            "about as well. Fix a parameter from other knowledge, or observe more."
        )


def _at_bounds(objective: Objective, values: Array, errors: Array) -> Iterator[str]:
    """``errors`` are the standard errors, as shares of each parameter's range."""
    space, names = objective.space, objective.names
    with np.errstate(invalid="ignore"):  # Only orders have limits of their own.
        widest = space_of(objective.predictor, dict.fromkeys(names, (-np.inf, np.inf)))
    for index, share in enumerate(space.shares(values)):
        if min(share, 1 - share) < np.clip(_BESIDE_A_BOUND * errors[index], _NEAREST, _FARTHEST):
            side, limit = ("lower", space.low) if share < 0.5 else ("upper", space.high)
            if limit[index] not in (widest.low[index], widest.high[index]):
                advice = "If the model allows values beyond it, widen the bounds."
            elif limit[index] == 1:
                advice = "The data asks for no memory there."
            else:
                advice = "This order cannot go beyond it, so wider bounds would not help."
            yield f"{names[index]!r} is at its {side} bound, {limit[index]:g}. {advice}"
    for first, second in space.ordered:
        if values[second] - values[first] < _TIED and values[first] < 1 - _TIED:
            yield f"{names[first]!r} is at its bound: it equals {names[second]!r}."
        if values[second] - values[first] > 1 - _TIED:
            yield f"{names[second]!r} is at its bound: it equals 1 + {names[first]!r}."
