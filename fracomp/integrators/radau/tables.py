"""A stay's weights as piecewise polynomials of age, and their integrals over a cohort."""

import math
from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from fracomp.derivation.primitives import Forcing
from fracomp.integrators.polynomials import last_at_most
from fracomp.integrators.radau.tableau import AT_GAUSS, GAUSS, GAUSS_NODES, GAUSS_WEIGHTS, STAGES
from fracomp.kernels import Weight
from fracomp.support.arrays import Array
from fracomp.support.jit import inlined, internal
from fracomp.support.piecewise import NARROWEST, TERMS, Accuracy, approximate

_SCAN = 2048
"""An infectivity is also sampled at so many even ages, as it may have a narrow bump."""
_ACCURACY_SHARE, _BEST_ACCURACY = 1e-3, 2e-14
"""A table's error is this share of a step's tolerance, as far as rounding allows."""
_FLAT = 1e-12
"""A panel is flat if its other coefficients are below this share of its constant."""
_LEAST_DROP = 1e-11
"""A smaller jump of the survival is the error of the panels on either side."""
_AT_START = (-1.0) ** np.arange(TERMS + 1)


class WeightTable(NamedTuple):
    """Polynomials on panels, the last of which is 0 for ever.

    Its rows follow a stay's registers: ``∫φ``, ``φ``, and ``∫ρφ`` for each pressure.
    """

    low: Array
    middle: Array
    scale: Array
    """One over half the panel's width."""
    powers: Array
    """By panel, row and power."""
    offsets: Array
    """By panel and row, what makes an integral 0 at age 0, and what makes it 0 at the far end.

    The first keeps the digits of young ages, and the second those of a tail. A third number is
    the age at which the second becomes the smaller.
    """
    smooth: Array
    """The width over which every row is smooth, at this age and all later ones."""
    jump: Array
    """Whether the panel starts at a jump."""
    flat: Array
    """Whether every weight is constant on the panel, as before the end of a fixed delay."""


def tabulate(
    sums: Sequence[Weight],
    horizon: float,
    tolerance: float,
    floor: float,
    shift: float,
    past: float | None,
) -> tuple[WeightTable, bool]:
    """Tabulate the head count's weight and the pressures', each times ``exp(-shift × age)``.

    A weight keeps its relative accuracy down to ``floor`` times its size, and ends soon after.
    With ``past``, tabulate instead their ``Forcing``, which has that discount.
    Also return whether any weight fell below that floor.
    """
    # The end moves with the tolerance, so that two runs never share their panels and errors.
    end = horizon * (1.01 + (0.37 * math.log10(tolerance)) % 0.9)
    breaks = np.unique(np.concatenate([weight.breaks() for weight in sums]))

    def values(ages: Array) -> Array:
        columns = [Forcing(w, past).values(ages) for w in sums]
        return np.stack(columns, axis=1) * np.exp(-shift * ages)[:, None]

    # A pressure may be infinite at age 0, so its scale is that of its integral over time.
    scale, cuts = _survey(values, end)
    accuracy = Accuracy(max(_ACCURACY_SHARE * tolerance, _BEST_ACCURACY), floor, 1e-6 * end, scale)
    scan = _SCAN * (len(sums) > 1 and past is None)
    pieces = approximate(values, end, breaks, accuracy, scan, () if breaks.size else cuts)
    edges, powers = pieces.edges, pieces.powers
    if past is None and edges[1] <= NARROWEST * end:
        powers[0] = 0
        powers[0, 0] = [w.integrals(edges[:2]).real[0] / edges[1] for w in sums]
    matters = (pieces.largest > accuracy.tolerance * accuracy.floor * scale).any(axis=1)
    count = 1 + np.flatnonzero(matters).max(initial=0)
    edges, powers = edges[: count + 1], powers[:count].transpose(0, 2, 1)
    flat = (np.abs(powers[..., 1:]) <= _FLAT * np.abs(powers[..., :1])).all(axis=(1, 2))
    powers[flat, :, 1:] = 0
    half = np.diff(edges) / 2
    integrals = np.zeros((count, len(sums), TERMS + 1))
    integrals[..., 1:] = powers / np.arange(1, TERMS + 1) * half[:, None, None]
    masses = 2 * integrals[..., 1::2].sum(axis=-1)
    integrals[..., 0] = -(integrals @ _AT_START)
    offsets = np.zeros((count + 1, len(sums) + 1, 3))
    summed = [0, *range(2, len(sums) + 1)]
    offsets[1:, summed, 0] = np.cumsum(masses, axis=0)
    offsets[:-1, summed, 1] = -np.cumsum(masses[::-1], axis=0)[::-1]
    offsets[..., 2] = edges[(offsets[..., 0] + offsets[..., 1] <= 0).sum(axis=0).clip(max=count)]
    rows = np.zeros((count + 1, len(sums) + 1, TERMS + 1))
    rows[:-1, 0], rows[:-1, 1, :-1], rows[:-1, 2:] = integrals[:, 0], powers[:, 0], integrals[:, 1:]
    jump = np.isin(edges, pieces.jumps)
    widths = np.append(np.where(jump[1:], 0, 2 * half), np.inf)
    table = WeightTable(
        edges,
        np.append(edges[:-1] + half, 0),
        np.append(1 / half, 0),
        rows,
        offsets,
        np.minimum.accumulate(widths[::-1])[::-1],
        jump,
        np.append(flat, True),
    )
    return table, bool(((pieces.largest > 0) & (pieces.largest < floor * scale)).any())


def _survey(values: Callable[[Array], Array], end: float) -> tuple[Array, Array]:
    """Each function's value at the age that adds most to its integral, and a first set of edges.

    The edges are the octaves in which something changes, as halving would reach them one by one.
    """
    ages = end * 2.0 ** np.arange(-40, 0.1, 0.5)
    sampled = np.abs(values(ages))
    typical = sampled[(sampled * ages[:, None]).argmax(axis=0), np.arange(sampled.shape[1])]
    # One that is still growing must not be judged by where it ends.
    early = sampled[:-20].max(axis=0)
    typical = np.where(early > 0, np.minimum(typical, early), typical)
    typical[0] = sampled[0, 0]
    octaves = sampled[::2]
    changes = np.abs(np.diff(octaves, axis=0)) > 1e-3 * np.maximum(typical, octaves[1:])
    return typical, ages[:-1:2][changes.any(axis=1)]


def joined(tables: Sequence[WeightTable]) -> tuple[WeightTable, Array]:
    """The tables end to end, with rows of 0 where one has fewer, and where each one starts."""
    rows = max((table.powers.shape[1] for table in tables), default=2)

    def padded(array: Array) -> Array:
        wide = np.zeros((len(array), rows, array.shape[2]))
        wide[:, : array.shape[1]] = array
        return wide

    none, empty = np.empty(0), np.empty((0, rows, TERMS + 1))
    parts = [WeightTable(none, none, none, empty, empty[..., :3], none, none > 0, none > 0)]
    parts += [t._replace(powers=padded(t.powers), offsets=padded(t.offsets)) for t in tables]
    first_panel = np.cumsum([part.low.size for part in parts])
    return WeightTable(*map(np.concatenate, zip(*parts, strict=True))), first_panel


def drops(table: WeightTable) -> tuple[Array, Array]:
    """The ages at which the head count's weight jumps down, and by how much."""
    panels = np.flatnonzero(table.jump)
    sizes = table.powers[panels - 1, 1].sum(axis=-1) - table.powers[panels, 1] @ _AT_START
    real = sizes > _LEAST_DROP
    return table.low[panels[real]], sizes[real]


@inlined
def value_at(table: WeightTable, panel: int, row: int, age: float, anchor: float) -> float:
    """``anchor`` is the age at the start of the step, which picks one offset for all of it."""
    x = (age - table.middle[panel]) * table.scale[panel]
    square, even, odd = x * x, table.powers[panel, row, TERMS], 0.0
    for power in range(TERMS - 2, -1, -2):
        even = even * square + table.powers[panel, row, power]
        odd = odd * square + table.powers[panel, row, power + 1]
    return even + x * odd + table.offsets[panel, row, int(anchor >= table.offsets[panel, row, 2])]


@inlined
def add_moments(moments: Array, count: int, x: float, mass: float) -> None:
    """Add a mass at ``x`` to the first ``count`` Legendre moments, by Bonnet's recursion."""
    this, last = mass, 0.0
    for k in range(count):
        moments[k] += this
        this, last = (2 * k + 1) / (k + 1) * x * this - k / (k + 1) * last, this


@internal
def find_moments(
    table: WeightTable,
    panel: int,
    stop: int,
    young: float,
    old: float,
    width: float,
    anchor: float,
    moments: Array,
) -> int:
    """The rows' Legendre moments over a cell whose start has age ``old``, from age ``young`` up."""
    moments[:] = 0
    first = panel
    while panel < stop and table.low[panel] < old:
        low = max(young, table.low[panel])
        high = min(old, table.low[panel + 1]) if panel + 1 < stop else old
        for n in range(GAUSS):
            age = low + (high - low) * (GAUSS_NODES[n] + 1) / 2
            share = GAUSS_WEIGHTS[n] * (high - low) / width
            x = 2 * (old - age) / width - 1
            for row in range(moments.shape[0]):
                mass = value_at(table, panel, row, age, anchor) * share
                add_moments(moments[row], STAGES, x, mass)
        panel += 1
    return panel - first


@internal
def weigh(
    table: WeightTable,
    start: int,
    stop: int,
    young: float,
    width: float,
    anchor: float,
    weights: Array,
    moments: Array,
) -> int:
    """The weight of each mass in a cell whose youngest people have age ``young``."""
    panel = last_at_most(table.low, start, stop, young)
    if panel + 1 == stop or young + width <= table.low[panel + 1] or width <= table.smooth[panel]:
        for n in range(GAUSS - 1, -1, -1):
            age = young + width * (1 - GAUSS_NODES[n]) / 2
            while panel + 1 < stop and table.low[panel + 1] <= age:
                panel += 1
            for row in range(weights.shape[0]):
                weights[row, n] = value_at(table, panel, row, age, anchor)
        return 1
    if young + width == young:
        return 1
    effort = find_moments(
        table, panel, stop, young, young + width, (young + width) - young, anchor, moments
    )
    for row in range(weights.shape[0]):
        for n in range(GAUSS):
            total = 0.0
            for k in range(STAGES):
                total += (2 * k + 1) * moments[row, k] * AT_GAUSS[n, k]
            weights[row, n] = total
    return effort
