"""A rate that is an expression of ``age``, read as the waiting time that has that hazard."""

from collections.abc import Sequence

import attrs
import numpy as np

from fracomp.declaration.evaluation import Evaluator
from fracomp.declaration.parameters import Parameters
from fracomp.expressions.switches import find_switches, locate_switches
from fracomp.expressions.tree import AGE, Expr, number, replaced, walk
from fracomp.kernels import AgeHazard
from fracomp.support.arrays import Array


@attrs.frozen(eq=False)
class AgeExpression:
    """An expression as a function of age, in one group."""

    expr: Expr
    evaluate: Evaluator
    group: int

    def __repr__(self) -> str:
        return "the expression"

    def __call__(self, age: Array) -> Array:
        return self._value(self.expr, np.asarray(age)[..., None])[..., 0]

    def _value(self, expr: Expr, ages: Array) -> Array:
        values = np.atleast_1d(self.evaluate.at(age=ages)(expr))
        return values[..., min(self.group, values.shape[-1] - 1), None]

    def switches(self, end: float) -> Array:
        """The ages before ``end`` at which a ``min``, ``max`` or the like switches."""
        parameters = self.evaluate.parameters
        found = find_switches(
            [self.expr], parameters.definitions, lambda e: bool(parameters.needs(e))
        )
        return locate_switches(found, self._value, end, np.empty(0)) if found else np.empty(0)


_NO_PARAMETERS = Evaluator(Parameters({}, ()))


@attrs.frozen
class HazardFormula:
    """A hazard as it was written, with the ``constants`` in it that are no plain numbers."""

    text: str
    expr: Expr
    constants: tuple[Expr, ...]

    def __str__(self) -> str:
        return repr(self.text)

    def given(self, numbers: Sequence[float]) -> AgeExpression:
        values = dict(zip(self.constants, map(number, numbers), strict=True))
        return AgeExpression(replaced(self.expr, values.get), _NO_PARAMETERS, 0)


def hazard_by_age(text: str, expr: Expr, fields: dict[str, Expr]) -> AgeHazard:
    """The clock of a hazard. Its constants are added to ``fields``, as any kernel's are."""
    constants, pending = [], [expr]
    while pending:
        node = pending.pop()
        if node.op in ("parameter", "total"):
            constants.append(node)
        else:
            pending += node.args
    # No text of a user's has a #, so these names are free.
    named = {f"{text} #{k}": part for k, part in enumerate(dict.fromkeys(constants))}
    fields |= named
    return AgeHazard(HazardFormula(text, expr, tuple(named.values())), tuple(named))


def sums_over_ages(expr: Expr) -> bool:
    """Whether a sum over the groups has ``age`` inside it."""
    return any(node.op == "total" and AGE in walk(node) for node in walk(expr))
