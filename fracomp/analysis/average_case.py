"""The number that the average new case infects, when there are cases of several types.

A type is an infection edge in one group. With the next-generation matrix ``K`` and the present
incidence ``v`` by type, the number is ``ΣKv / Σv``. Where generations alternate, as those of hosts
and vectors do, that swings from one generation to the next. So a cycle of ``p`` generations has the
number ``(ΣKᵖv / Σv)^(1/p)``. Once an outbreak has settled, both are the spectral radius of ``K``.
"""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from fracomp.analysis import matrices
from fracomp.analysis.network import Network
from fracomp.derivation.flows import terms_in
from fracomp.support.arrays import Array

_BRIEF = 1e-4
"""An incidence with memory is measured over this share of the shortest infectious stay."""
_ROUNDING = 1e-13
"""A rise of a running total by less than this share of it is mostly rounding."""

Offspring = Callable[[Array], Array]
"""Multiplies by ``K``. Its argument and its result are by row, type and column."""


class Cases(NamedTuple):
    """The new cases whose mean number is wanted.

    Attributes:
        groups: A mask of the groups in which they arise.
        moved: Needed if the network has a ``measuring_time``. The people whom each flow has moved,
            by row, flow and group, with a first axis for that row's time and for so much later.
    """

    groups: Array
    moved: Array | None = None

    def rows(self, part: slice) -> "Cases":
        return self if self.moved is None else self._replace(moved=self.moved[:, part])

    def incidence(self, network: Network, times: Array, counts: Array) -> Array:
        """Return numbers in proportion to the incidence, by row, infection edge and group."""
        # Each memory term stands at its head count. So this is exact where there are none, and
        # otherwise it has the right zeros, and serves when an outbreak has all but ended.
        evaluate = network.at(times[:, None], counts, counts[:, network.compartment])
        gains = [network.gains[flow] for flow in network.infections]
        by_heads = network.table(evaluate, gains, times.shape).clip(0) * self.groups
        if self.moved is None:
            return by_heads
        before, after = self.moved[:, :, network.infections] * (by_heads > 0)
        rise = (after - before).clip(0)
        is_measured = rise.sum(axis=(1, 2)) >= _ROUNDING * before.sum(axis=(1, 2))
        return np.where(is_measured[:, None, None], rise, by_heads)


def chosen_groups(network: Network, group: Any) -> Array:
    """Return the mask of the groups that a label picks. None picks them all."""
    if group is None:
        return np.ones(network.width, bool)
    members = network.instance.evaluate.parameters.groups.members(group)
    return np.isin(np.arange(network.width), members)


def measuring_time(network: Network) -> float:
    """Return the time over which to measure the incidence, or 0 if the head counts will do.

    They do not give the incidence if infectivity changes with age, and a solve keeps nothing else
    but the running total of each flow.
    """
    gains = [network.gains[flow] for flow in network.infections]
    terms = terms_in(gains, network.instance.evaluate.parameters)
    if not terms or len(gains) * network.width == 1:
        return 0.0
    transforms = (one for term in terms for one in network.transforms[network.stays + term])
    return _BRIEF / max(one.rate for one in transforms)


def numbers_of_matrices(stack: Array, incidence: Array, groups: Array) -> Array:
    """Return the mean number for each of a ``stack`` of next-generation matrices."""
    numbers = mean_numbers(partial(matrices.product, stack), _periods(stack), incidence, groups)
    if (idle := np.isnan(numbers)).any():
        numbers[idle] = matrices.spectral_radii(stack[idle])
    return numbers


def mean_numbers(offspring: Offspring, periods: Array, incidence: Array, groups: Array) -> Array:
    """Return the mean number in each row, or NaN where it is the spectral radius of ``K``.

    Args:
        periods: By row and type, the generations in its cycle.
        incidence: By row, infection edge and group. It is 0 outside the ``groups``.
    """
    shares, present = _normalised(incidence.reshape(periods.shape))
    numbers = np.zeros(len(periods))
    for period in np.unique(periods).tolist():
        own, weight = _normalised(shares * (periods == period))
        caused = _after(period, offspring, own[:, :, None]).sum(axis=(1, 2))
        numbers += weight * caused.clip(0) ** (1 / period)
    if present.all():
        return numbers
    idle = np.nan if groups.all() else _radii_within(offspring, periods, groups)
    return np.where(present > 0, numbers, idle)


def _normalised(weights: Array) -> tuple[Array, Array]:
    """Return each row as shares of its total, and that total."""
    totals = weights.sum(axis=1)
    return weights / np.where(totals > 0, totals, 1)[:, None], totals


def _after(generations: int, offspring: Offspring, cases: Array) -> Array:
    for _ in range(generations):
        cases = offspring(cases)
    return cases


def _radii_within(offspring: Offspring, periods: Array, groups: Array) -> Array:
    """Return the number for some groups that have no incidence.

    It is the spectral radius of their own matrix, in which the cases that they cause elsewhere
    count as their own. For a single type, that is all that one such case infects.
    """
    rows, edges, size = len(periods), periods.shape[1] // groups.size, int(groups.sum())
    chosen, found = np.flatnonzero(np.tile(groups, edges)), np.zeros(rows)
    units = (np.arange(periods.shape[1])[:, None] == chosen).astype(float)
    for period in np.unique(periods[:, chosen]).tolist():
        caused = _after(period, offspring, units * (periods[:, None, chosen] == period))
        caused = caused.reshape(rows, edges, groups.size, edges, size)
        elsewhere = caused[:, :, ~groups].sum(axis=2, keepdims=True)
        within = caused[:, :, groups] + matrices.multiply(np.eye(size)[:, None], elsewhere)
        radii = matrices.spectral_radii(within.reshape(rows, chosen.size, chosen.size))
        found = np.maximum(found, radii ** (1 / period))
    return found


def _periods(stack: Array) -> Array:
    """Return the generations in each type's cycle, by row and type."""
    links = stack > 0
    if links.diagonal(axis1=1, axis2=2).all():
        return np.ones(stack.shape[:2], int)
    packed = np.packbits(links.reshape(len(links), -1), axis=1)
    keys = packed.view(f"V{packed.shape[1]}").ravel()
    _, first, pattern = np.unique(keys, return_index=True, return_inverse=True)
    return np.array([matrices.periods(links[row]) for row in first])[pattern]
