"""The cost of some controls: the integral of a rate over a run, with its gradient by their levels.

The integral is a sum over panels, each by three Gauss points. Panels end at every step of a
schedule and at every pulse. They are halved round whatever else in the rate changes fast with time.
"""

import copy
from collections.abc import Iterator
from functools import partial
from typing import NamedTuple

import numpy as np

from fracomp.assembly.assembly import Assembly
from fracomp.autodiff import Function, SparseMap, Variable
from fracomp.derivation.binding import bind_breaks
from fracomp.expressions.tree import Expr
from fracomp.integrators import curves
from fracomp.integrators.grid.basis import gauss
from fracomp.integrators.readout import Readout
from fracomp.integrators.solution_map import SolutionMap
from fracomp.support.arrays import Array
from fracomp.support.errors import LimitError, ModelError, SolverError

RTOL = 1e-5
"""That of the curves, and of the integral of each function of time in the rate."""
_PANELS = 100
"""The fewest over a run."""
_MOST_PANELS = 50_000
_SCAN = 40_000
"""A function of time is scanned on so many panels, and what lies between their points is unseen."""
_FEWEST_PARTS = 7
"""However short a panel is, it is scanned in so many parts."""
_FINEST = 1e-12
"""The shortest panel, as a share of the run. Its points are still distinct times."""
_SIMPSON = np.array([1e-9, 0.5, 1 - 1e-9]), np.array([1, 4, 1]) / 6
"""The scan's rule. It reaches all but the very ends of a panel, so no jump hides beside one."""


class Cost(NamedTuple):
    """The cost at some levels.

    Attributes:
        value: The integral of the rate.
        size: That of its absolute value, against which an error is judged.
        direct: The part of the gradient that comes from controls written into the rate.
        indirect: The part that comes from their effect on the compartments.
    """

    value: float
    size: float
    direct: Array
    indirect: Array


class Integral:
    """Gives the cost at any levels, on a grid that suits those ``near`` here.

    Args:
        assembly: Its names are the levels.
        rate: The cost per unit time.
        edges: What ``panel_edges`` gives.
        parts: Each of those panels is cut into so many.
    """

    def __init__(
        self, assembly: Assembly, rate: Expr, edges: Array, parts: int, near: Array
    ) -> None:
        self.assembly = assembly
        points = _points(edges[:-1], np.diff(edges), gauss(3), parts)
        self.times, self._weights = map(np.ravel, points)
        self.solver = SolutionMap(assembly, self.times, rtol=RTOL).refined(near)[0]
        self._rate = self._function_of(rate)

    def of(self, rate: Expr) -> "Integral":
        """The integral of another rate, on the same grid."""
        other = copy.copy(self)
        other._rate = self._function_of(rate)
        return other

    def _function_of(self, rate: Expr) -> Function:
        readout = Readout(self.assembly, curves.over_all_groups(rate))
        return Function(partial(_record_rate, self.solver, readout), 2 * len(self.assembly.names))

    def __call__(self, levels: Array) -> Cost:
        twice = np.tile(levels, 2)
        rates = self._rate(twice)
        if not np.isfinite(rates).all():
            raise SolverError("The cost is not finite.", "Look for a division by 0 or a log of 0.")
        if np.ptp(rates, axis=1).any():
            raise ModelError(
                "The cost uses a parameter that differs by group, so it is no single number.",
                "Sum the groups, as in total(w * I).",
            )
        # Each group holds the whole rate, so the first stands for all.
        weights = np.outer(self._weights, np.arange(rates.shape[1]) == 0)
        direct, indirect = np.split(self._rate.gradient(twice, weights), 2)
        value, size = self._weights @ rates[:, 0], self._weights @ np.abs(rates[:, 0])
        return Cost(float(value), float(size), direct, indirect)


def _record_rate(solver: SolutionMap, readout: Readout, twice: Variable) -> Variable:
    """The rate by time and group. The levels come twice: for the rate, and then for the solve."""
    assembly, times, count = solver.assembly, solver.times, twice.size // 2
    numbers, solved = (
        assembly.record(twice[:count]).numbers,
        solver.record(assembly.record(twice[count:])),
    )
    same = SparseMap.diagonal(np.ones(times.size))
    return readout.values(numbers, solved, times, same, assembly.values)


def panel_edges(assembly: Assembly, rate: Expr, end: float) -> Array:
    """Times from 0 to ``end``, between which all that the rate takes from the clock is smooth."""
    instance = assembly.instance
    nodes = instance.evaluate.parameters.reached([rate])
    steps = bind_breaks(tuple(node for node in nodes if node.op == "schedule"), instance.evaluate)
    events = np.concatenate([instance.events, steps])
    breaks = np.union1d([0, end], events[events < end])
    counts = np.ceil(np.diff(breaks) * _PANELS / end - 1e-9).astype(int).clip(1)
    pieces = zip(breaks[:-1], breaks[1:], counts, strict=True)
    edges = np.hstack([*(np.linspace(*piece, endpoint=False) for piece in pieces), end])
    for function in dict.fromkeys(_functions_of_time(assembly, rate)):
        edges = _resolving(assembly, function, edges)
    return edges


def _functions_of_time(assembly: Assembly, expr: Expr) -> Iterator[Expr]:
    """The parts of an expression that change with time between steps, and use no compartment.

    The terms of a sum are taken singly, so that a large constant hides none of them.
    """
    parameters = assembly.instance.evaluate.parameters
    needs = parameters.needs(expr)
    if "time" not in needs:
        return
    if expr.op == "parameter":
        yield from _functions_of_time(assembly, parameters.definitions[expr.value])
    elif "state" in needs or expr.op in ("add", "neg"):
        for arg in expr.args:
            yield from _functions_of_time(assembly, arg)
    else:
        yield expr


def _resolving(assembly: Assembly, function: Expr, edges: Array) -> Array:
    """The edges, with each panel halved until its own points give what a fine scan does."""
    end = edges[-1]

    def terms(starts: Array, widths: Array, rule: tuple[Array, Array], parts: int) -> Array:
        """By panel, point and group. A function that all groups share has one column."""
        times, weights = _points(starts, widths, rule, parts)
        values = assembly.instance.evaluate.at(time=times.reshape(-1, 1))(function)
        return weights[..., None] * np.reshape(values, (*times.shape, -1))

    starts, widths = edges[:-1], np.diff(edges)
    size = np.abs(terms(starts, widths, gauss(3), 1 + _SCAN // starts.size)).sum(axis=(0, 1))
    while starts.size:
        parts = max(_FEWEST_PARTS, int(_SCAN * widths.max() / end))
        scanned = terms(starts, widths, _SIMPSON, parts).sum(axis=1)
        errors = np.abs(terms(starts, widths, gauss(3), 1).sum(axis=1) - scanned)
        rough = (errors > RTOL / _PANELS * size).any(axis=1)
        rough &= widths > _FINEST * end
        starts, halves = starts[rough], widths[rough] / 2
        edges = np.union1d(edges, starts + halves)
        starts, widths = np.append(starts, starts + halves), np.tile(halves, 2)
        if edges.size > _MOST_PANELS:
            raise LimitError(
                f"It changes so fast with time that it needs more than {_MOST_PANELS:,} panels.",
                "Write its steps as a Schedule, or use its mean over a short time.",
            )
    return edges


def _points(
    starts: Array, widths: Array, rule: tuple[Array, Array], parts: int
) -> tuple[Array, Array]:
    """Times and weights by panel, for a rule on (0, 1) in each of its equal parts."""
    nodes, weights = rule
    shares = (np.arange(parts)[:, None] + nodes).ravel() / parts
    times = starts[:, None] + widths[:, None] * shares
    return times, widths[:, None] * np.tile(weights, parts) / parts
