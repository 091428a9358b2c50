"""A network's expressions and Laplace transforms in SymPy.

They are built from the tree, node by node, so a user's text is never parsed by SymPy.
"""

import functools
import itertools
from collections.abc import Callable
from typing import Any

import numpy as np
import sympy

from fracomp.analysis.algebra import USE_NUMBERS, applied, exact
from fracomp.analysis.equation_generation import EquationNetwork
from fracomp.analysis.laplace import scipy_gamma
from fracomp.analysis.network import Network
from fracomp.declaration.groups import spelled
from fracomp.derivation.incidence import incidence_of
from fracomp.expressions.operations import OPERATIONS
from fracomp.expressions.tree import ZERO, Expr, walk
from fracomp.kernels import Exponential, MittagLeffler, behaves_as, fields
from fracomp.kernels.deferred import describe
from fracomp.kernels.tempered import untempered
from fracomp.kernels.weights import memory_form
from fracomp.printing.latex import Latex, for_pdflatex
from fracomp.printing.symbols import Symbols
from fracomp.support.errors import ModelError

Leaves = Callable[[str, Any, int], Any]
"""The value of a ``count``, ``term`` or ``age``, given its key and the group."""
State = dict[tuple[int, int], Any]
"""A formula for each compartment and group."""

# A formula agrees with a number to this share of it, or to the rounding of a larger one.
_AGREEMENT, _ROUNDING = 1e-7, 1e-12


class SymbolicNetwork:
    """A network in symbols. Unless ``general``, a parameter whose value is 0 is replaced by 0."""

    def __init__(self, network: Network, time: float, general: bool) -> None:
        self.network = network = EquationNetwork(network.instance, incidence_of(network.instance))
        self.system, self.time, self.general = network.system, time, general
        if general:
            network.live = [flow for flow in self.system.flows if flow.rate != ZERO]
            network.born_into = [
                f.target for f in network.live if f.source is None and f.target is not None
            ]
        self.evaluate = network.at(time, network.instance.initial)
        self.parameters = network.instance.evaluate.parameters
        self.values: dict[Any, float] = {}
        """The model's own value of each symbol."""
        self.groups, names = range(network.width), self.system.compartments
        labels = self.parameters.groups
        self.keys = {
            (c, g): (name, labels[g]) if labels else name
            for (c, name), g in itertools.product(enumerate(names), self.groups)
        }
        self.states = {
            (c, g): sympy.Symbol(f"{names[c]}[{labels[g]}]" if labels else names[c])
            for c, g in self.keys
        }

    def convert(self, expr: Expr, group: int, leaves: Leaves | None = None) -> Any:
        """An expression in one group. ``leaves`` gives what is no parameter, such as a count."""
        op, evaluate = expr.op, self.evaluate
        if op == "parameter":
            return self._parameter(expr, group, leaves)
        if op == "lag":  # At an equilibrium, the past is the present.
            return self.convert(expr.args[0], group, leaves)
        if op in ("number", "time", "function"):
            return exact(evaluate.by_group(expr)[group])
        if leaves is not None and not expr.args:
            return (
                sympy.S.One if (op, expr.value) == ("count", "") else leaves(op, expr.value, group)
            )
        if op == "schedule":
            starts = [evaluate.by_group(time)[group] for time in expr.args[::2]]
            last = max((start, i) for i, start in enumerate(starts) if start <= self.time)[1]
            return self.convert(expr.args[2 * last + 1], group, leaves)
        if op in ("stack", "unless_empty"):
            return self.convert(expr.args[group if op == "stack" else 1], group, leaves)
        if op in ("total", "contact"):
            mixed = evaluate.at(head=np.eye(len(self.groups)))(expr._replace(args=(Expr("head"),)))
            row = mixed[:, group if op == "contact" else 0]
            parts = (exact(row[g]) * self.convert(expr.args[0], g, leaves) for g in self.groups)
            return sympy.Add(*parts)
        args = [self.convert(arg, group, leaves) for arg in expr.args]
        if op in ("neg", "inv"):
            return -args[0] if op == "neg" else applied(sympy.Pow, [args[0], -1], self.values)
        if not OPERATIONS[op].sympy:
            return functools.reduce(
                lambda *pair: applied(OPERATIONS[op].value, list(pair), self.values), args
            )
        # An exact power or factorial of large whole numbers is one step that may never end.
        args = [a.evalf() if a.is_Rational and max(abs(a.p), a.q) > 1000 else a for a in args]
        return applied(getattr(sympy, OPERATIONS[op].sympy), args, self.values)

    def _parameter(self, expr: Expr, group: int, leaves: Leaves | None) -> Any:
        """Its symbol, or its definition if that uses other parameters or the counts."""
        name, definition = expr.value, self.parameters.definitions[expr.value]
        if definition.op == "stack":
            entries = self.parameters.given[name]
            label = list(entries)[self.parameters.groups.owners(entries)[group]]
            name, definition = f"{name}[{spelled(label)}]", definition.args[group]
        derived = any(node.op == "parameter" for node in walk(definition))
        reads_counts = "state" in self.parameters.needs(definition)
        if reads_counts or (derived and definition.op != "schedule"):
            return self.convert(definition, group, leaves)
        value = self.evaluate.by_group(expr)[group]
        self.values[sympy.Symbol(name)] = float(value)
        return sympy.Symbol(name) if value or self.general else sympy.S.Zero

    def _field(self, value: Any, group: int) -> Any:
        if isinstance(value, str):
            return self.convert(self.system.declaration.fields[value], group)
        return exact(value)

    def leaves(self, counts: State, sums: dict[Any, Any] | None = None) -> Leaves:
        """These counts, and these ``sums`` by operation, key and group. Any other sum is 0."""

        def leaves(op: str, key: Any, group: int) -> Any:
            if op == "count":
                return counts[self.system.compartments.index(key), group]
            return (sums or {}).get((op, key, group), sympy.S.Zero)

        return leaves

    def flows(self, network: Network, end: str, c: int, group: int, leaves: Leaves) -> Any:
        """A compartment's inflow if ``end`` is ``"target"``, or its hazard for ``"source"``."""
        exprs = network.gains if end == "target" else network.hazards
        own = (e for e, f in zip(exprs, self.system.flows, strict=True) if getattr(f, end) == c)
        return sympy.Add(*(self.convert(expr, group, leaves) for expr in own))

    def change(self, c: int, group: int) -> Any:
        """The right-hand side of a compartment's equation."""
        right = self.network.smooth(self.system.change[c])
        return self.convert(right, group, self.leaves(self.states))

    def survival(self, stay: int, group: int, s: Any) -> Any:
        """The Laplace transform φ̂(s) of a stay's survival."""
        kernel, rates = untempered(self.system.stays[stay].kernel)
        s += sum(self._field(rate, group) for rate in rates)
        if kernel is None:
            return 1 / s
        if (gamma := scipy_gamma(kernel)) is not None:
            shape, scale = map(exact, gamma)
            return shape * scale if s == 0 else (1 - (1 + scale * s) ** -shape) / s
        owner = next((c for c in type(kernel).__mro__ if "laplace_formula" in vars(c)), None)
        known = any(behaves_as(kernel, c) for c in (Exponential, MittagLeffler, owner) if c)
        if not known and s == 0 and "mean" in fields(kernel):
            return self._field(fields(kernel)["mean"], group)
        if not known:
            raise ModelError(
                f"{self.system.stays[stay].place}: {describe(kernel)} has no Laplace transform in "
                "closed form, so the model has no formula.",
                USE_NUMBERS,
            )
        given = {name: self._field(value, group) for name, value in fields(kernel).items()}
        if owner is not None:
            return kernel.laplace_formula(s, **given)
        if isinstance(kernel, Exponential):
            return 1 / (s + (given["rate"] if "rate" in given else 1 / given["mean"]))
        return 1 / (s + s ** (1 - given["alpha"]) / given["tau"] ** given["alpha"])

    def term(self, index: int, group: int, s: Any) -> Any:
        """ĝ(s) of a memory term."""
        stay, profile, place = self.system.terms[index]
        if profile is None:
            return sympy.S.One if s == 0 else 1 - s * self.survival(stay, group, s)
        if isinstance(profile, Expr):
            return self._profiled(stay, profile, group, s, place)
        kernel = self.system.stays[stay].kernel
        own, pressure = memory_form(kernel), memory_form(kernel, profile)
        if own is None or pressure is None:
            raise ModelError(f"{place} is {describe(profile)}, which has no formula.", USE_NUMBERS)
        alpha, beta = self._field(own.order, group), self._field(pressure.order, group)
        tau = (
            1 / self._field(own.rate, group) if own.scale is None else self._field(own.scale, group)
        )
        x = tau * (s + sum(self._field(rate, group) for rate in own.tempering))
        return 1 / (x ** (beta - alpha) + (x**beta if x else 0))

    def _profiled(self, stay: int, profile: Expr, group: int, s: Any, place: str) -> Any:
        """Each part c·ageⁿ·exp(−k·age) of a profile gives c·(−d/ds)ⁿ φ̂(s + k)."""
        age, z, total = sympy.Dummy("age"), sympy.Dummy("z"), sympy.S.Zero
        for part in sympy.Add.make_args(sympy.expand(self.convert(profile, group, lambda *_: age))):
            slope = sympy.expand(sympy.cancel(part.diff(age) / part))
            power, fading = slope.coeff(age, -1), -slope.coeff(age, 0)
            if not (
                power.is_Integer and power >= 0 and (slope - power / age + fading).expand() == 0
            ):
                raise ModelError(f"{place} has no Laplace transform in closed form.", USE_NUMBERS)
            height = sympy.cancel(part / age**power).xreplace({age: sympy.S.Zero})
            if power:
                transform = self.survival(stay, group, z).diff(z, power).subs(z, s + fading)
            else:
                transform = self.survival(stay, group, s + fading)
            total += height * (-1) ** power * transform
        return total

    def agrees(self, formula: Any, number: float, scale: float = 0.0) -> bool:
        """Whether a formula gives this number at the model's own values."""
        own = {s: sympy.Float(v) if v else sympy.S.Zero for s, v in self.values.items()}
        value, allowed = formula.xreplace(own).evalf(), _AGREEMENT * abs(number) + _ROUNDING * scale
        return bool(value.is_real) and abs(float(value) - number) <= allowed

    def notation(self) -> dict[Any, str]:
        """The LaTeX of each symbol, as the printed equations have it."""
        known, found = Symbols(self.system.compartments, self.parameters.given), {}
        tables = (self.values, known.parameters), (self.states.values(), known.compartments)
        for symbols, table in tables:
            for symbol in symbols:
                name = max((n for n in table if f"{symbol.name}[".startswith(f"{n}[")), key=len)
                labels = [] if name == symbol.name else [symbol.name[len(name) + 1 : -1]]
                found[symbol] = for_pdflatex(Latex().symbol(table[name], labels).text)
        return found
