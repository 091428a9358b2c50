"""Infectivity by age, as polynomials under a staircase from which contacts are drawn."""

import math
from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from fracomp.integrators.polynomials import horner, last_at_most
from fracomp.kernels import Headcount, Kernel, Pressure
from fracomp.kernels.from_survival import age_at
from fracomp.stochastic.ages import YOUNGEST, early_hazard
from fracomp.support.arrays import Array
from fracomp.support.errors import ModelError
from fracomp.support.jit import internal
from fracomp.support.piecewise import TERMS, Accuracy, approximate

Function = Callable[[Array], Array]

_TOLERANCE = 1e-10
_NEGLIGIBLE = 1e-13
_SCAN = 2048
_USUAL_AGES = 1024.0
_STRETCH = 64.0
"""Later ages are tabulated in stretches that grow by this much, so a far end blurs no detail."""
_MOST_STEPS = 64
"""In one polynomial. They are made low enough to waste about one draw in twenty."""


class Profiles(NamedTuple):
    """Every table, end to end, by step. A table's last step is 0 for ever."""

    first: Array
    """By table, with the number of steps last."""
    age: Array
    """Where the step starts."""
    area: Array
    """Under the table's earlier steps."""
    bottom: Array
    top: Array
    polynomial: Array
    """Its row of ``powers``."""
    powers: Array
    """Where the polynomial starts, its width, and its coefficients in a position from -1 to 1."""


def tabulate(weight: Pressure, end: float, oldest: float) -> tuple[Array, Array]:
    """The edges and the coefficients of ρ, for a run to ``end`` with ages up to ``oldest``."""
    survival = Headcount(weight.kernel).values

    def profile(ages: Array) -> Array:
        values = weight.profile.profile(ages, weight.kernel)
        if (invalid := ~((values >= 0) & (values < np.inf))).any():
            age = ages[invalid.argmax()]
            raise ModelError(
                f"It is {weight.profile.profile(age, weight.kernel):g} at age {age:.6g}.",
                "It must be finite and not negative at every age above 0.",
            )
        return values

    # ρ need not exist at ages that nobody reaches.
    last, level = oldest + end, np.maximum(1e-18 * survival(np.array([oldest])), 1e-300)
    if not survival(last) >= level[0]:
        last = min(last, float(age_at(survival, level)[0]))
    if last == 0:
        return np.array([0.0, end]), np.zeros((1, TERMS))
    reach = min(end, last, _USUAL_AGES)
    ages = reach * 2.0 ** np.arange(-60.25, 0, 0.5)
    values = profile(ages)
    masses = values * ages * survival(ages)
    youngest, mean = _youngest(profile, weight.kernel, reach, _NEGLIGIBLE * float(masses.max()))
    edges, powers = [np.array([0, youngest])], [mean * np.eye(1, TERMS)]
    # ρ may be infinite at age 0, so its scale is its value where it adds most to the integral.
    low, scale = youngest, values[[masses.argmax()]] if masses.any() else None
    while low < last:
        more_edges, more_powers = _stretch(profile, weight.breaks(), low, reach, scale)
        edges.append(more_edges)
        powers.append(more_powers)
        low, reach, scale = reach, min(reach * _STRETCH, last), None
    return np.concatenate(edges), np.concatenate(powers)


def _stretch(
    profile: Function, breaks: Array, low: float, high: float, scale: Array | None
) -> tuple[Array, Array]:
    """The pieces from age ``low`` to ``high``, with the far edge of each."""
    cuts = np.geomspace(low, high, math.ceil(2 * (math.log2(high) - math.log2(low))) + 2)
    # ρ may be infinite at the age by which all have left, as a hazard is.
    pieces = approximate(
        lambda ages: profile(np.clip(ages, low, high * (1 - 1e-12)))[:, None],
        high,
        np.append(low, breaks[breaks > low]),
        Accuracy(_TOLERANCE, 1e-3, 1e-6 * high, scale),
        _SCAN,
        cuts[1:-1],
    )
    kept = pieces.edges[1:] > low
    return pieces.edges[1:][kept], pieces.powers[kept, :, 0]


def _youngest(
    profile: Function, kernel: Kernel | None, reach: float, negligible: float
) -> tuple[float, float]:
    """An age below which the integral of ρ is negligible, and the mean of ρ there.

    Floats may end before that age. If ρ is a multiple of the hazard there, it is constant in the
    ages that stand for those below ``YOUNGEST``. Otherwise the integral alone is enough, if next to
    no stay ends so early, and it is known if ρ is a power of the age.
    """
    ages = 10.0 ** np.arange(math.log10(reach) - 15, math.log10(YOUNGEST), -2)
    for age in [*ages.tolist(), min(YOUNGEST, reach / 2)]:
        value = float(profile(np.array([age]))[0])
        if age * value <= negligible:
            return age, value
    ages = age * 1e3 ** np.arange(3)
    power, further = np.diff(np.log(np.maximum(ages * profile(ages), 1e-300))) / math.log(1e3)
    if not power > 1e-9:
        raise ModelError("Its integral from age 0 is infinite.", "Use one that can be integrated.")
    first, later = Headcount(kernel).values(np.array([0, age]))
    doubt = first - later + abs(further / power - 1)
    if doubt * age * value / power <= negligible * _TOLERANCE / _NEGLIGIBLE:
        return age, value / power
    if kernel is not None and age == YOUNGEST:
        shares = kernel.hazard(ages) / profile(ages)
        if np.ptp(shares) < _TOLERANCE * shares[0]:
            return age, early_hazard(kernel) / shares[0] / age
    raise ModelError(
        f"So many contacts come before the age {age:.0e} that their number and order cannot "
        "be told.",
        "Use equal orders or larger ones, such as alpha + beta >= 0.06, or fc.solve.",
    )


def join(tables: Sequence[tuple[Array, Array]]) -> Profiles:
    """Put a staircase over each table from ``tabulate``, and lay them end to end."""
    columns: list[list[Array]] = [[np.empty(0)] for _ in range(5)]
    rows, first = [np.empty((0, TERMS + 2))], [0]
    degrees = np.arange(TERMS)
    for edges, powers in tables:
        widths = np.diff(edges)
        slope = np.abs(powers) @ degrees
        wanted = 20 * slope / np.maximum(np.abs(powers).sum(axis=1), 1e-300)
        steps = np.clip(np.ceil(wanted), 1, _MOST_STEPS).astype(int)
        owner = np.repeat(np.arange(steps.size), steps)
        share = (np.arange(owner.size) - np.repeat(np.cumsum(steps) - steps, steps)) / steps[owner]
        reach = 1 / steps[owner]
        x = (2 * share + reach - 1)[:, None]
        value = (powers[owner] * x**degrees).sum(axis=1)
        far = np.abs(x) + reach[:, None]
        stray = reach * (np.abs(powers[owner, 1:]) * degrees[1:] * far ** degrees[:-1]).sum(axis=1)
        ages = np.append(edges[owner] + share * widths[owner], edges[-1])
        top = np.maximum(value + stray, 0)
        area = np.append(0, np.cumsum(top * np.diff(ages)))
        rest = (np.append(part, 0) for part in (value - stray, top, owner + sum(map(len, rows))))
        for column, part in zip(columns, (ages, area, *rest), strict=True):
            column.append(part)
        rows.append(np.column_stack([edges[:-1], widths, powers]))
        first.append(first[-1] + ages.size)
    ages, area, bottom, top, polynomial = map(np.concatenate, columns)
    indices = np.array(first, dtype=np.int64), polynomial.astype(np.int64)
    return Profiles(indices[0], ages, area, bottom, top, indices[1], np.concatenate(rows))


@internal
def next_contact(
    profiles: Profiles,
    table: int,
    ceiling: float,
    older: float,
    since: float,
    until: float,
    rng: np.random.Generator,
) -> float:
    """The first point after ``since`` of a Poisson process of rate ``ceiling × ρ(older + x)``.

    It is inf if there is none before ``until``. Keeping ``older`` apart keeps the digits of ``x``.
    """
    step, stop = profiles.first[table], profiles.first[table + 1]
    if older + since > 0:
        step = last_at_most(profiles.age, step, stop, older + since)
    while step < stop - 1:
        needed = rng.standard_exponential() / ceiling
        room = max(profiles.age[step + 1] - older - since, 0.0) * profiles.top[step]
        if needed < room:
            since += needed / profiles.top[step]
        else:
            area = profiles.area[step + 1] + (needed - room)
            if not area < profiles.area[stop - 1]:
                break
            step = last_at_most(profiles.area, step + 1, stop, area)
            inside = (area - profiles.area[step]) / profiles.top[step]
            since = max(since, profiles.age[step] - older + inside)
        if since >= until:
            break
        mark = rng.random() * profiles.top[step]
        if mark < profiles.bottom[step]:
            return since
        row = profiles.powers[profiles.polynomial[step]]
        if mark < horner(row[2:], 2 * (older + since - row[0]) / row[1] - 1):
            return since
    return math.inf
