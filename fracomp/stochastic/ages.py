"""Drawing stays: whole ones for people who enter, and the rest of one for people with a past."""

from typing import NamedTuple

import numpy as np

from fracomp.kernels import Exponential, Headcount, Kernel
from fracomp.kernels.deferred import describe
from fracomp.kernels.from_survival import age_at
from fracomp.support.arrays import Array
from fracomp.support.errors import ModelError, calling

YOUNGEST = 1e-280
"""Floats end soon below this age, though many stays of a small order are shorter still.

So the ages below it are taken to be proportional to the kernel's cumulative hazard.
"""
_TINY = np.finfo(float).tiny
"""No stay ends at time 0, where the output is the initial state."""


def early_hazard(kernel: Kernel | None) -> float:
    """The cumulative hazard at the age ``YOUNGEST``."""
    with np.errstate(divide="ignore"):
        return float(-np.log(Headcount(kernel).values(YOUNGEST)))


def draw_stays(kernel: Kernel | None, size: int, rng: np.random.Generator) -> Array:
    if kernel is None:
        return np.full(size, np.inf)
    hint = "Its sample(size, rng) must return that many stays, each 0 or more, or inf."
    with calling(f"Sampling {describe(kernel)}", hint):
        stays = kernel.sample(size, rng)
    if not stays.min() >= 0:
        raise ModelError(f"A sample of {describe(kernel)} holds {stays.min():g}.", hint)
    stays = np.maximum(stays, _TINY)
    if (early := stays < YOUNGEST).any() and 0 < (hazard := early_hazard(kernel)) < np.inf:
        reached = -np.log1p(rng.random(early.sum()) * np.expm1(-hazard))
        stays[early] = YOUNGEST * (reached / hazard)
    return stays


class Past(NamedTuple):
    """Ages with a density proportional to ``exp(-discount × age) φ(age)``.

    As φ never rises, its value at the start of a cell bounds it there. Ages are drawn under that
    bound and thinned. The cells are cut where φ halves, so at least half of the draws are kept.
    """

    discount: float
    edges: Array
    levels: Array
    chances: Array
    """That a draw lies in this cell or an earlier one."""


def past_of(kernel: Kernel | None, discount: float) -> Past:
    survival = Headcount(kernel).values
    halvings = age_at(survival, 2.0 ** -np.arange(1.0, 980), bits=12)
    edges = np.unique(np.concatenate([[0], 2.0 ** np.arange(-60, 980), halvings]))
    edges = edges[edges < np.inf]
    levels, widths = np.nan_to_num(survival(edges[:-1])), np.diff(edges)
    with np.errstate(all="ignore"):
        spans = -np.expm1(-abs(discount) * widths) / abs(discount) if discount else widths
        heaviest = edges[:-1] if discount >= 0 else edges[1:]
        logs = np.where(levels > 0, np.log(levels) + np.log(spans) - discount * heaviest, -np.inf)
        weights = np.where(levels > 1e-294, np.exp(logs - logs[levels > 1e-294].max()), 0.0)
    chances = np.cumsum(weights)
    chances /= chances[-1]
    if not weights[(levels < 1e-280) | (edges[1:] > 1e280)].sum() <= 1e-9 * weights.sum():
        raise ModelError(
            "Its ages have a tail too long to be drawn in floating point.",
            "Give a larger growth rate, add a death rate, or use history='new'.",
        )
    count = int(np.searchsorted(chances, 1.0)) + 1
    return Past(discount, edges[: count + 1], levels[:count], chances[:count])


def draw_past(
    past: Past, kernel: Kernel | None, size: int, rng: np.random.Generator
) -> tuple[Array, Array]:
    """The ages of ``size`` people at time 0, and the time that each has left to stay."""
    table, rate = (kernel or Exponential(rate=0))._table, abs(past.discount)
    survival = table.survival
    ages = np.empty(0)
    while ages.size < size:
        where, inside, marks = rng.random((3, 2 * (size - ages.size) + 8))
        cells = np.searchsorted(past.chances, where, side="right")
        low, high = past.edges[cells], past.edges[cells + 1]
        width = high - low
        depth = -np.log1p(inside * np.expm1(-rate * width)) / rate if rate else inside * width
        drawn = low + depth if past.discount >= 0 else high - depth
        ages = np.append(ages, drawn[marks * past.levels[cells] < survival(drawn)])
    ages = ages[:size]
    if kernel is None:
        return ages, np.full(size, np.inf)
    stays = table.age_at((1 - rng.random(size)) * survival(ages))
    return ages, np.maximum(stays - ages, _TINY)
