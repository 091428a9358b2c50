"""One network at many values of its parameters, worked as one array."""

import copy
import operator
from collections.abc import Mapping, Sequence

import attrs
import numpy as np

from fracomp.analysis.network import Network
from fracomp.assembly.lowering import numbers_of, slots_of
from fracomp.declaration.evaluation import Evaluator
from fracomp.derivation.binding import Instance
from fracomp.expressions.tree import Expr
from fracomp.support.arrays import Array


class NetworkBatch(Network):
    """The instances lie along the axis before the sums, which otherwise holds times.

    They must switch the same flows on and off as the ``network``, and have no moves between groups.

    Args:
        times: If they are given, each instance takes a row for each of them.
    """

    def __init__(
        self, network: Network, instances: Sequence[Instance], times: Array | None = None
    ) -> None:
        self.members = [network.with_values(instance) for instance in instances]
        vars(self).update(vars(network))
        self._rows_each = 1 if times is None else times.size
        numbers = np.stack([numbers_of(instance) for instance in instances], axis=1)[:, :, None]
        definitions = slots_of(network.instance).definitions
        evaluate = self._defining({n: _filled(expr, numbers) for n, expr in definitions.items()})
        if times is not None:
            evaluate = evaluate.at(time=times[:, None])
        known = set() if times is None else {"time", "steps"}
        shape, columns = (len(instances), self._rows_each, self.width), {}
        for name in definitions:
            parameter = Expr("parameter", value=name)
            if evaluate.parameters.needs(parameter) <= known:
                columns[name] = _column(evaluate(parameter), shape)
            else:
                columns[name] = _filled(definitions[name], numbers, shape)
        self.instance = attrs.evolve(network.instance, evaluate=self._defining(columns))

    def _defining(self, definitions: Mapping[str, Expr]) -> Evaluator:
        parameters = copy.copy(self.instance.evaluate.parameters)
        parameters.definitions = dict(definitions)
        return Evaluator(parameters, self.instance.evaluate.contacts)

    def transformed(self, s: Array, wanted: Array) -> Array:
        same = [list(map(operator.is_, self.transforms, one.transforms)) for one in self.members]
        shared = np.all(same, axis=0)[:, None]
        result = super().transformed(s, wanted & shared)
        for index, group in np.argwhere(wanted & ~shared):
            for place, member in enumerate(self.members):
                rows = slice(place * self._rows_each, (place + 1) * self._rows_each)
                rates = s[..., rows, self.owner[index], group]
                result[..., rows, index, group] = member.transforms[index][group].real(rates)
        return result


def _filled(expr: Expr, numbers: Array, shape: tuple[int, int, int] | None = None) -> Expr:
    """Put ``numbers`` in the slots of an expression. With a ``shape``, each is a ``_column``."""
    if expr.op != "slot":
        return expr._replace(args=tuple(_filled(arg, numbers, shape) for arg in expr.args))
    values = numbers[expr.value]
    return Expr("number", value=values) if shape is None else _column(values, shape)


def _column(values: Array, shape: tuple[int, int, int]) -> Expr:
    """From values by instance, time and group, make a number that goes by row and group."""
    return Expr("number", value=np.broadcast_to(values, shape).reshape(-1, shape[-1]))
