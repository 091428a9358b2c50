"""Lags. ``lag(x, τ)`` is a memory term whose input is ``x``, and whose weight is all at age τ.

Until the time τ the term is its forcing alone: ``x`` before time 0. A compartment then holds its
node's ``past``, or else its initial value, and a schedule its first level.
"""

from collections import defaultdict
from functools import cached_property
from typing import Any, NamedTuple

import attrs
import numpy as np

from fracomp.declaration.evaluation import Evaluator
from fracomp.declaration.parameters import Parameters
from fracomp.derivation.system import System
from fracomp.expressions.tree import Expr
from fracomp.support.arrays import Array
from fracomp.support.errors import ModelError
from fracomp.support.piecewise import Accuracy, approximate

_JUST_BEFORE = -np.finfo(float).tiny
_ACCURACY = Accuracy(1e-11, floor=1e-4, narrow=0)
_SCANNED_POINTS = 8192
"""A past that varies is checked at so many times, for features that lie between its samples."""


def lags_in(system: System, parameters: Parameters) -> tuple[Expr, ...]:
    """Each distinct ``lag`` of a system, in the order by which they are numbered."""
    nodes = parameters.reached(system.expressions())
    return tuple(dict.fromkeys(node for node in nodes if node.op == "lag"))


def lag_numbers(system: System, parameters: Parameters, lag: Expr) -> list[Expr]:
    """The expressions that a lag's length and its forcing depend on."""
    used = {node.value for node in parameters.reached([lag]) if node.op == "count"}
    nodes = (node for node in system.declaration.nodes if node.name in used)
    return [lag, *(node.past or node.initial for node in nodes)]


def unchanging(evaluate: Evaluator, lag: Expr) -> Any:
    """The value of a lag in a state that has always held. Give it as ``Evaluator.at(lag=)``."""
    return evaluate(lag.args[0])


class Pieces(NamedTuple):
    """Times up to 0, between which a lag's input is smooth, and those of them at which it jumps."""

    edges: Array
    jumps: Array


@attrs.frozen(eq=False, slots=False)
class Lag:
    """A lag with numbers.

    Attributes:
        delays: Its length, by group.
    """

    expr: Expr
    delays: Array
    _system: System
    _evaluate: Evaluator

    def before_start(self, times: Array) -> Array:
        """Its input by time and group. Further back than a group reaches, that stays the same."""
        found = np.empty((times.size, self.delays.size))
        for delay in np.unique(self.delays):
            reached = np.minimum(np.maximum(times, -delay), _JUST_BEFORE)
            values = _before_start(self._system, self._evaluate, reached)(self.expr.args[0])
            own = self.delays == delay
            found[:, own] = np.broadcast_to(values, found.shape)[:, own] if delay else 0.0
        if not np.isfinite(found).all():
            row, group = np.argwhere(~np.isfinite(found))[0]
            raise ModelError(
                f"A lag reads the value {found[row, group]} at t = {times[row]:.6g}.",
                "It must be finite back to the length of the lag. Check each node's past.",
            )
        return found

    @cached_property
    def pieces(self) -> Pieces:
        parameters, longest = self._evaluate.parameters, self.delays.max()
        ends = np.unique(np.append(-self.delays, 0.0))
        numbers = lag_numbers(self._system, parameters, self.expr)
        if not longest or not any(parameters.needs(part) - {"state"} for part in numbers):
            return Pieces(ends, np.empty(0))
        found = approximate(
            lambda since: self.before_start(since - longest),
            longest,
            np.empty(0),
            _ACCURACY,
            _SCANNED_POINTS,
            ends + longest,
        )
        return Pieces(found.edges - longest, found.jumps - longest)

    def breaks(self, delay: float) -> Array:
        """The times after 0 at which the forcing of a group with this ``delay`` jumps."""
        times = np.append(self.pieces.jumps, 0.0) + delay
        return times[times > 0]


class LagForcing(NamedTuple):
    """What the past gives a lag in one group, by the time since 0. It is read as a weight."""

    lag: Lag
    group: int

    def values(self, time: Any) -> Array:
        earlier = np.asarray(time, float) - self.lag.delays[self.group]
        found = np.zeros(earlier.shape)
        found[earlier < 0] = self.lag.before_start(earlier[earlier < 0])[:, self.group]
        return found

    def breaks(self) -> Array:
        return self.lag.breaks(self.lag.delays[self.group])

    def integrals(self, edges: Any) -> Array:
        """From each of ``edges`` to the next. They must lie close together."""
        return np.diff(edges) * self.values(np.asarray(edges)[1:])


def bind_lag(system: System, evaluate: Evaluator, lag: Expr) -> Lag:
    return Lag(lag, evaluate.by_group(lag.args[1]), system, evaluate)


def first_value(system: System, evaluate: Evaluator, lag: Expr) -> Array:
    """The value of a lag at time 0, by group."""
    base = evaluate.at()
    is_present = base.by_group(lag.args[1]) == 0
    before = _value_of(system, base, lag, np.zeros(1))[0]
    return np.where(is_present, evaluate(lag.args[0]), before) if is_present.any() else before


def _value_of(system: System, evaluate: Evaluator, lag: Expr, times: Array) -> Array:
    """A lag's value where it reaches back before 0, and at later times its last such value."""
    delays, found = evaluate.by_group(lag.args[1]), np.empty((times.size, evaluate.width))
    for delay in np.unique(delays):
        earlier = np.minimum(times - delay, _JUST_BEFORE)
        values = _before_start(system, evaluate, earlier)(lag.args[0])
        found[:, delays == delay] = np.broadcast_to(values, found.shape)[:, delays == delay]
    return found


def _before_start(system: System, evaluate: Evaluator, times: Array) -> Evaluator:
    """Nobody has an age before time 0, so the stays' memory terms are 0 then."""
    then = evaluate.at(time=times[:, None])
    return evaluate.at(
        time=times[:, None],
        count={node.name: then(node.past or node.initial) for node in system.declaration.nodes},
        term=defaultdict(float),
        served=defaultdict(float),
        lag=lambda _, inner: _value_of(system, evaluate, inner, times),
    )
