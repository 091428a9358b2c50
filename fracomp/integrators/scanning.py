"""Searching the functions of time for brief features, which a fit of polynomials would not see.

One elementary function of ``t`` hides nothing: it is smooth, or its switches are located. A Python
function may do anything, and so may a function of a function, such as ``exp(900 (cos(t) − 1))``.
Each of those is sampled closely, once, and what is found is kept with the model.
"""

import functools
from typing import NamedTuple

import numpy as np

from fracomp.assembly.program import Program
from fracomp.derivation.binding import Instance
from fracomp.derivation.system import once_per_system
from fracomp.expressions.operations import OPERATIONS
from fracomp.expressions.tree import Expr
from fracomp.support.arrays import Array
from fracomp.support.errors import located
from fracomp.support.piecewise import Accuracy, approximate

_FEWEST_POINTS, _MOST_POINTS = 2**17, 400_000
_POINTS_PER_UNIT = 20
"""A run of many thousands of units gets more than the fewest points, up to the most."""
_MOST_VALUES = 20_000_000
_ACCURACY = Accuracy(1e-6, floor=1e-4, narrow=0)
"""The scan only has to find a feature. The signal is then fitted to the solve's own tolerance."""
_MILD_POWER = 4
"""A power with a written exponent up to this does not narrow a feature by much."""


class _Part(NamedTuple):
    """An expression that needs a scan."""

    expr: Expr
    place: str
    numbers: tuple[Expr, ...]
    """The constant parameters in it."""
    kept: dict[tuple[float, bytes], tuple[Array, Array]]
    """What its last few scans found, by end time and by those numbers."""


def scanned_features(
    instance: Instance, program: Program, end: float, switches: Array
) -> tuple[Array, Array]:
    """The times at which to cut the signals into pieces, and all at which they may jump."""
    cuts, jumps = np.empty(0), switches
    for part in _parts_of(instance, program):
        numbers = np.array([instance.evaluate.by_group(number) for number in part.numbers])
        key = end, numbers.tobytes()
        if (found := part.kept.get(key)) is None:
            with located(part.place):
                found = _scan(instance, part.expr, end, switches)
            if len(part.kept) > 8:
                part.kept.clear()
            part.kept[key] = found
        cuts, jumps = np.union1d(cuts, found[0]), np.union1d(jumps, found[1])
    return cuts, jumps


def _scan(instance: Instance, expr: Expr, end: float, switches: Array) -> tuple[Array, Array]:
    def sample(times: Array) -> Array:
        values = instance.evaluate.at(time=times[:, None])(expr)
        return np.where(np.abs(values) < 1e300, values, 0.0)  # The signal's own check reports it.

    points = np.clip(_POINTS_PER_UNIT * end, _FEWEST_POINTS, _MOST_POINTS)
    width = sample(np.array([0.0])).shape[1]
    pieces = approximate(sample, end, switches, _ACCURACY, int(min(points, _MOST_VALUES / width)))
    # The pieces that close in on a jump or a pole would only slow the steps.
    wide = np.diff(pieces.edges) > end / (10 * _MOST_POINTS)
    cuts = np.union1d(pieces.edges[:-1][wide], pieces.edges[1:][wide])
    return cuts, np.setdiff1d(pieces.jumps, switches)


@once_per_system
def _parts_of(instance: Instance, program: Program) -> list[_Part]:
    parameters = instance.evaluate.parameters

    def operands(expr: Expr) -> list[Expr]:
        args = [parameters.definitions[expr.value]] if expr.op == "parameter" else expr.args
        return [arg for arg in args if "time" in parameters.needs(arg)]

    @functools.cache
    def depth(expr: Expr) -> int:
        """How many functions of time lie inside one another. A Python function counts as two."""
        inner = max(map(depth, operands(expr)), default=0)
        return 2 if expr.op == "function" else inner + _bends(expr)

    @functools.cache
    def outermost(expr: Expr) -> tuple[Expr, ...]:
        if depth(expr) < 2:
            return ()
        if expr.op == "function" or _bends(expr):
            return (expr,)
        return tuple(dict.fromkeys(part for arg in operands(expr) for part in outermost(arg)))

    timed = [signal for signal in program.signals if "time" in parameters.needs(signal.value)]
    places = {part: signal.place for signal in timed for part in outermost(signal.value)}
    parts = []
    for expr, place in places.items():
        names = dict.fromkeys(node for node in parameters.reached([expr]) if node.op == "parameter")
        numbers = tuple(name for name in names if not parameters.needs(name))
        parts.append(_Part(expr, place, numbers, {}))
    return parts


def _bends(expr: Expr) -> bool:
    """Whether an operation can make a feature narrower than any that its operands have."""
    if expr.op == "pow" and expr.args[1].op == "number":
        return not 0 <= expr.args[1].value <= _MILD_POWER
    row = OPERATIONS.get(expr.op)
    is_function = row is not None and bool(row.latex) and row.switch is None
    return is_function or expr.op in ("pow", "inv")
