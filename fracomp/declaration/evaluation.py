"""Expressions evaluated with numpy. Groups lie along the last axis of every array."""

import functools
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import numpy as np

from fracomp.declaration.groups import Groups
from fracomp.declaration.parameters import Parameters
from fracomp.declaration.schema import Matrix
from fracomp.expressions.operations import OPERATIONS
from fracomp.expressions.tree import Expr, without_cancellation
from fracomp.support.arrays import Array
from fracomp.support.errors import CodeError, ModelError


class Evaluator:
    """Gives expressions their values. A leaf other than a parameter must be given with ``at``.

    ``changes`` are new values for plain numbers. Nothing is done with them until it is asked for
    something other than the constants that are ``worked_out`` already, by group.
    """

    _worked_out: Mapping[Expr, Array] = {}

    def __init__(
        self,
        parameters: Parameters,
        contacts: Sequence[Matrix] = (),
        changes: Callable[[], Mapping[str, float]] | None = None,
        worked_out: Mapping[Expr, Array] = {},
    ) -> None:
        self.contacts, self._worked_out = contacts, worked_out
        self.width = len(parameters.groups) or 1
        self._unchanged, self._changes = parameters, changes
        self._leaves: Mapping[str, Any] = {}

    @property
    def groups(self) -> Groups:
        return self._unchanged.groups

    @functools.cached_property
    def parameters(self) -> Parameters:
        changed = self._changes and self._unchanged.renumbered(self._changes())
        return changed or self._unchanged

    @functools.cached_property
    def _known(self) -> dict[str, Any]:
        """The values of the constant parameters, found in order so that no chain is too deep."""
        self._known = known = {}
        with np.errstate(all="ignore"):
            for name, expr in self.parameters.definitions.items():
                if self.parameters.is_constant(name):
                    known[name] = self._value(expr)
        return known

    def at(self, **leaves: Any) -> "Evaluator":
        """Set ``time`` or ``age``, or ``count``, ``head`` or ``term`` (each indexed by its key).

        To evaluate at many times, pass them as a column. ``lag`` is a function that gives the value
        of a lag, from this evaluator and the lag's expression.
        """
        other, known = object.__new__(Evaluator), dict(self._known)
        other.__dict__.update(self.__dict__, _leaves=leaves, _known=known)
        return other

    def __call__(self, expr: Expr) -> Any:
        if not expr.args and (expr.op != "parameter" or expr.value in self._known):
            return self._value(expr)
        with np.errstate(all="ignore"):
            return self._value(expr)

    def by_group(self, expr: Expr) -> Array:
        """A value that is one number for each group."""
        found = self._worked_out.get(expr)
        return np.full(self.width, self(expr)) if found is None else found

    def table(self, exprs: Sequence[Expr]) -> Array:
        """Such values, by expression and group."""
        found = np.empty((len(exprs), self.width))
        for row, expr in enumerate(exprs):
            found[row] = expr.value if expr.op == "number" else self.by_group(expr)
        return found

    def _value(self, expr: Expr) -> Any:
        op = expr.op
        if op == "number":
            return np.float64(expr.value)
        if op == "parameter":
            if expr.value not in self._known:
                self._known[expr.value] = self._value(self.parameters.definitions[expr.value])
            return self._known[expr.value]
        if op == "function":
            return sample_function(expr.value.function, self._leaves["time"])
        if op == "chance":
            return expr.value.chances(*map(self._value, expr.args))
        if op == "term" and op not in self._leaves:
            raise misplaced_flow()
        if not expr.args:
            leaf = self._leaves[op]
            return leaf if expr.value is None else leaf[expr.value]
        if op == "lag":
            if op not in self._leaves:
                raise misplaced_lag()
            return self._leaves[op](self, expr)
        if op in ("add", "log") and (exact := without_cancellation(expr)) is not expr:
            return self._value(exact)
        if op == "mul":
            result = self._value(expr.args[0])
            for arg in expr.args[1:]:
                if arg.op == "inv":
                    result = result / self._value(arg.args[0])
                else:
                    result = result * self._value(arg)
            return result
        if op == "stack" and all(arg.op == "number" for arg in expr.args):
            return np.array([arg.value for arg in expr.args])
        args = list(map(self._value, expr.args))
        if op == "add":
            return sum(args[1:], args[0])
        if op == "schedule":
            return _step_function(args[::2], args[1::2], self._leaves["time"])
        if op == "stack":
            parts = [self._spread(arg)[..., group] for group, arg in enumerate(args)]
            return np.stack(np.broadcast_arrays(*parts), axis=-1)
        if op == "total":
            return self._spread(args[0]).sum(axis=-1, keepdims=True)
        if op == "contact":
            result = self._spread(args[0])
            for matrix in expr.value:
                result = self.contacts[matrix].times(result)
            return result
        if op in ("neg", "inv"):
            return -args[0] if op == "neg" else 1 / args[0]
        row = OPERATIONS[op]
        function = row.array or row.value
        return function(args[0], args[0]) if row.arity == 1 else functools.reduce(function, args)

    def _spread(self, value: Any) -> Array:
        return np.broadcast_to(value, (*np.shape(value)[:-1], self.width))


def misplaced_lag() -> ModelError:
    return ModelError(
        "lag() can be used only in a model's own rates, births, deaths and counts.",
        "For reports that come late, observe Flow(..., delay=).",
    )


def misplaced_flow() -> ModelError:
    return ModelError(
        "A flow that depends on people's ages can be used only in a model's own rates, births, "
        "deaths and counts.",
        "To observe it, use Flow(A, B).",
    )


def _step_function(times: list[Any], levels: list[Any], t: Any) -> Any:
    """Before its first time, which only a lag can reach, a schedule holds its first level."""
    t = np.maximum(t, np.minimum(functools.reduce(np.minimum, times), 0))
    if all(isinstance(part, float) for part in (*times, *levels)):
        order = np.argsort(times, kind="stable")
        return np.array(levels)[order][np.searchsorted(np.array(times)[order], t, "right") - 1]
    result, since = np.array(np.nan), np.array(-np.inf)
    for time, level in zip(times, levels, strict=True):
        holds = (since <= time) & (time <= t)
        result, since = np.where(holds, level, result), np.where(holds, time, since)
    return result


def sample_function(function: Callable[[Any], Any], t: Any) -> Array:
    """A user's function of time, which may or may not accept an array."""
    times = np.ravel(t).astype(float)
    if times.size > 16:
        probes = np.linspace(0, times.size - 1, 7).astype(int)
        try:
            with np.errstate(all="ignore"):
                values = np.asarray(function(times.copy()))
            expected = _one_by_one(function, times[probes])
            agrees = np.allclose(values[probes], expected, rtol=1e-12, atol=0)
            if values.shape == times.shape and values.dtype.kind in "biuf" and agrees:
                return values.astype(float).reshape(np.shape(t))
        except Exception:
            pass  # It takes one time at once. A true failure shows again below, with its time.
    return _one_by_one(function, times).reshape(np.shape(t))


def _one_by_one(function: Callable[[Any], Any], times: Array) -> Array:
    values = np.empty(times.size)
    for index, time in enumerate(times.tolist()):
        try:
            values[index] = float(function(time))
        except Exception as error:
            if time == 0 and isinstance(error, ZeroDivisionError):  # As t ** -0.5 does.
                values[index] = np.inf
                continue
            raise CodeError(
                f"The function {getattr(function, '__name__', function)} failed at "
                f"t = {time:.6g}, with {type(error).__name__}: {error}.",
                "It must take a time and return one number, for every time in the run.",
            ) from error
    return values
