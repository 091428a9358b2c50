"""Values that change with time: holding them fixed, their limits, and when they change."""

import itertools
from collections.abc import Sequence
from typing import Any

import numpy as np

from fracomp.analysis.network import Network
from fracomp.declaration.values import is_number
from fracomp.derivation.guards import check_guard
from fracomp.derivation.system import Guard
from fracomp.expressions.tree import ONE, Expr, apply
from fracomp.support.arrays import Array
from fracomp.support.errors import ModelError

FOR_EVER = 1e15
_BISECTIONS = 40
_PERIODIC = ("sin", "cos", "tan", "floor", "mod")


def time_dependent(network: Network) -> list[Guard]:
    """The rates, births and other values that change with time."""
    needs = network.instance.evaluate.parameters.needs
    return [guard for guard in network.system.guards if needs(guard.value) & {"time", "steps"}]


def held_at(network: Network, at: Any) -> float:
    """Check a time that the user gave, and the model's values at it."""
    at = network.instance.calendar.times(at)
    if not is_number(at) or not 0 <= at < np.inf:
        raise ModelError(f"at={at!r} is not a time.", "Give a finite number, 0 or more.")
    evaluate = network.at(at, network.instance.initial)
    for guard in time_dependent(network):
        check_guard(guard, evaluate, float(at))
    return float(at)


def without_limit(network: Network) -> Guard | None:
    """A value that tends to no limit, if there is one. ``unknown_limit`` must have found none."""
    for guard in time_dependent(network):
        if "periodic" in _lasting(network, guard.value) or _limit(network, guard.value) is None:
            return guard
    return None


def unknown_limit(network: Network) -> str | None:
    """Why the limit of some value cannot be known, if that is so."""
    for guard in time_dependent(network):
        if "function" in _lasting(network, guard.value):
            return (
                f"{guard.place}: the {guard.what} is a Python function, whose limit is not known."
            )
    return None


def _limit(network: Network, expr: Expr) -> Array | None:
    """The limit by group of an expression that is monotone at late times, if it has one."""
    counts = network.counts(network.typical())
    late = np.geomspace(FOR_EVER / 997, FOR_EVER, 400)[:, None]
    values = np.atleast_2d(network.at(late, counts)(expr))
    size = np.maximum(np.abs(values[-1]), np.abs(network.at(0, counts)(expr)))
    if not (np.isfinite(values).all() and np.all(np.ptp(values, axis=0) <= 1e-9 * size)):
        return None
    return np.where(np.abs(values[-1]) > 1e-12 * size, values[-1], 0.0)


def _lasting(network: Network, expr: Expr) -> set[str]:
    """Which of a ``"periodic"`` part and a Python ``"function"`` an expression keeps as t → ∞.

    With neither it is monotone from some time on, and only then do late values show its limit.
    """
    evaluate = network.instance.evaluate
    if "time" not in evaluate.parameters.needs(expr):
        return set()
    if expr.op == "function":
        return {"function"}
    if expr.op == "parameter":
        return _lasting(network, evaluate.parameters.definitions[expr.value])
    args = expr.args
    if expr.op == "schedule":
        times = np.array([evaluate.by_group(time) for time in args[::2]])
        args = tuple(itertools.compress(args[1::2], (times == times.max(axis=0)).any(axis=1)))
    parts = [_lasting(network, arg) for arg in args]
    found: set[str] = set().union(*parts)
    if expr.op in _PERIODIC and not found and _limit(network, args[0]) is None:
        return {"periodic"}
    if expr.op == "mul" and found == {"periodic"}:
        limits = (_limit(network, arg) for arg, part in zip(args, parts, strict=True) if not part)
        if any(limit is not None and not limit.any() for limit in limits):
            return set()
    return found


def long_run_time(network: Network) -> float:
    """A time by which every value has reached its limit."""
    hint = "Give at=, or --at in the shell, to hold the parameters at their values of one time."
    if (reason := unknown_limit(network)) is not None:
        raise ModelError(reason, hint)
    if (guard := without_limit(network)) is not None:
        raise ModelError(
            f"{guard.place}: the {guard.what} keeps changing with time, so the model has no "
            "equilibrium.",
            hint,
        )
    return held_at(network, FOR_EVER)


def event_times(network: Network) -> Array:
    """The times of schedules and pulses, and those about which an expression of t changes.

    An expression has a late, brief feature only where a difference within it passes 0, as t − 300
    does in exp(−(t − 300)²). Inner differences are solved first, and refine the grid of the outer.
    """
    parameters, counts = network.instance.evaluate.parameters, network.counts(network.typical())
    grid, found, seen = np.exp(np.arange(-14, 28, 0.1)), [network.instance.events], set()

    def signs(terms: Sequence[Expr], times: Array) -> Array:
        values = network.table(network.at(times[:, None], counts), terms, times.shape)
        total = values.sum(axis=1)
        return np.sign(total) * (np.abs(total) > 1e-13 * np.abs(values).max(axis=1))

    def visit(expr: Expr) -> None:
        if expr in seen or "time" not in parameters.needs(expr):
            return
        seen.add(expr)
        for arg in [parameters.definitions[expr.value]] if expr.op == "parameter" else expr.args:
            visit(arg)
        for terms in _differences(expr):
            if any(_lasting(network, term) for term in terms):
                continue
            times = np.union1d(grid, np.concatenate(found))
            sign = signs(terms, times)
            cell, group = np.nonzero(sign[1:] * sign[:-1] < 0)
            if not cell.size:
                continue
            low, high = times[cell], times[cell + 1]
            for _ in range(_BISECTIONS):
                middle = (low + high) / 2
                same = signs(terms, middle)[np.arange(cell.size), group] == sign[cell, group]
                low, high = np.where(same, middle, low), np.where(same, high, middle)
            found.append(high)

    with np.errstate(all="ignore"):
        for guard in time_dependent(network):
            visit(guard.value)
    return np.unique(np.concatenate(found))


def _differences(expr: Expr) -> list[Sequence[Expr]]:
    """Return the terms of each sum at whose zeros the operation changes its course."""
    if expr.op not in ("min", "max", "log"):
        return [expr.args] if expr.op == "add" else []
    ends = [*expr.args, ONE] if expr.op == "log" else expr.args
    return [(a, apply("neg", b)) for a, b in itertools.combinations(ends, 2)]


def sample_times(network: Network) -> Array:
    """Times that between them show every flow that is ever open."""
    if not time_dependent(network):
        return np.zeros(1)
    events = np.append(0.0, event_times(network))
    return np.concatenate(
        [events, (events[1:] + events[:-1]) / 2, np.geomspace(1e-2, 1e4, 120), [FOR_EVER]]
    )
