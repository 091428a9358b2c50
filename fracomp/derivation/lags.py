"""Lags. ``lag(x, τ)`` is a memory term whose input is ``x``, and whose weight is all at age τ.

Until the time τ the term is its forcing alone: ``x`` before time 0. A compartment then holds its
node's ``past``, or else its initial value, and a schedule its first level.
"""

from collections import defaultdict
from typing import Any

import attrs
import numpy as np

from fracomp.declaration.evaluation import Evaluator
from fracomp.declaration.parameters import Parameters
from fracomp.derivation.system import System
from fracomp.expressions.tree import Expr
from fracomp.support.arrays import Array
from fracomp.support.errors import ModelError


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


@attrs.frozen(eq=False)
class Lag:
    """A lag with numbers.

    Attributes:
        delays: Its length, by group.
    """

    expr: Expr
    delays: Array
    _system: System
    _evaluate: Evaluator

    def forcing(self, times: Array) -> Array:
        """Its values at times from 0 up to its length, by time and group."""
        found = _value_of(self._system, self._evaluate, self.expr, times)
        if not np.isfinite(found).all():
            row, group = np.argwhere(~np.isfinite(found))[0]
            raise ModelError(
                f"A lag reads the value {found[row, group]} at "
                f"t = {times[row] - self.delays[group]:.6g}.",
                "It must be finite back to the longest lag. Check each node's past.",
            )
        return found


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
        earlier = np.minimum(times - delay, -np.finfo(float).tiny)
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
