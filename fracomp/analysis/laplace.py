"""Laplace transforms: of the weights, at any number of points, and of the derivative in time."""

from collections.abc import Callable
from functools import cached_property
from typing import Any

import numpy as np
from numpy.polynomial import legendre

from fracomp.declaration.evaluation import Evaluator
from fracomp.expressions.tree import Expr
from fracomp.kernels import Headcount, Kernel, Outflow, Pressure, Weight, quadrature
from fracomp.kernels.distributions import Distribution, parameters_of
from fracomp.kernels.tempered import untempered
from fracomp.operators import Operator
from fracomp.support.arrays import Array

_AGES = 2.0 ** np.arange(-30, 60)
_NODES, _DEGREE, _MOST_PANELS = 24, 15, 4000
# A kink beyond a panel's last node shows only here, just inside its ends.
_NEAR_ENDS = np.array([-1, 1]) * (1 - 1e-6)


def scipy_gamma(kernel: Kernel | None) -> tuple[float, float] | None:
    """The shape and scale of a frozen scipy distribution that is a gamma, starting at age 0."""
    frozen = kernel.distribution if isinstance(kernel, Distribution) else None
    if getattr(getattr(frozen, "dist", None), "name", None) not in ("expon", "gamma", "erlang"):
        return None
    given = parameters_of(frozen)
    return None if given.get("loc") else (float(given.get("a", 1)), float(given.get("scale", 1)))


def exponential_rate(kernel: Kernel | None) -> float | None:
    """``k`` if the kernel is declared to have the survival exp(−k·a), else None."""
    inner, tempering = untempered(kernel)
    if (gamma := scipy_gamma(inner)) is not None:
        return 1 / gamma[1] + sum(tempering) if gamma[0] == 1 else None
    form = Outflow(inner).power_memory()
    if form is None or form.order != 1:
        return None
    return float(form.rate or 0.0 if form.scale is None else 1 / float(form.scale)) + sum(tempering)


def exponential_profile(profile: Expr, evaluate: Evaluator) -> tuple[Array, Array] | None:
    """``(c, k)`` by group if an expression of age is written as c·exp(−k·age), else None."""

    def aged(expr: Expr) -> bool:
        return bool(evaluate.parameters.needs(expr))

    def linear(expr: Expr) -> bool:
        inner = list(filter(aged, expr.args))
        sum_ = expr.op in ("add", "neg", "age") or (expr.op == "mul" and len(inner) == 1)
        return sum_ and all(map(linear, inner))

    def slope(expr: Expr) -> Any:
        """Of the logarithm; nan unless that is constant."""
        if not aged(expr):
            return 0.0
        if expr.op in ("mul", "inv"):
            return sum(map(slope, expr.args)) * (1 if expr.op == "mul" else -1)
        if expr.op == "exp" or (expr.op == "pow" and not aged(expr.args[0])):
            base = 1.0 if expr.op == "exp" else np.log(evaluate(expr.args[0]))
            rise = np.imag(evaluate.at(age=np.complex128(1j))(expr.args[-1]))
            return base * rise if linear(expr.args[-1]) else np.nan
        return np.nan

    with np.errstate(all="ignore"):
        rate = -np.full(evaluate.width, slope(profile))
    height = evaluate.at(age=np.float64(0)).by_group(profile)
    return (height, rate) if np.all(rate >= 0) else None


class OperatorSymbol:
    """What the operators on the left of some equations multiply exp(z·t) by, such as z^α.

    This is all that stability and the growth rate know of an operator. Its value at 0 is left
    out, because the network counts that as a death rate.
    """

    def __init__(self, operators: Array) -> None:
        self.operators = operators
        self.kinds: list[Operator] = list(dict.fromkeys(operators.flat))
        self.shared = len(self.kinds) == 1
        """Whether every equation has the same operator."""
        self.edge = max(map(_branch_point, self.kinds))
        """The right end of its branch cut."""
        self.instantaneous = self._each(lambda operator: operator.instantaneous())
        self.leak = self._each(_at_zero)
        """The symbol at 0."""

    def of(self, equations: Any) -> "OperatorSymbol":
        """That of some equations, by flat index."""
        return OperatorSymbol(np.asarray(self.operators.ravel()[equations]))

    def _each(self, value: Callable[[Operator], Any]) -> Array:
        found: Any = 0.0
        for operator in self.kinds:
            own = True if self.shared else self.operators == operator
            found = np.where(own, value(operator), found)
        return found + np.zeros(self.operators.shape)

    def __call__(self, z: float) -> Array:
        """The symbol at a real ``z``. It is −inf left of where its inverse's transform exists."""

        def value(operator: Operator) -> float:
            if z < _branch_point(operator):
                return -np.inf
            found = operator.symbol(np.complex128(z)).real if z else _at_zero(operator)
            past_pole = z < -operator.decay() and not found < 0
            return -np.inf if past_pole else found

        with np.errstate(all="ignore"):
            return self._each(value) - self.leak

    def delayed(self, z: Array) -> Array:
        """The symbol with the instantaneous term taken out, ``1/ĝ(z)``, which has no bound."""

        def value(operator: Operator) -> Array:
            if (law := operator.power_law()) is not None:
                return (z + law[2]) ** law[1] / law[0]
            symbol = operator.symbol(z)
            return symbol / (1 - operator.instantaneous() * symbol)

        return self._each(value) - self.leak

    def inverse(self, values: Array) -> Array | None:
        """The ``z`` at which a shared symbol has each value, or nan if there is none off the cut.

        It is None if there is no closed form.
        """
        if not self.shared or (law := self.kinds[0].power_law()) is None:
            return None
        (scale, order, rate), symbols = law, values + self.leak.flat[0]
        powers = scale * symbols / (1 - self.instantaneous.flat[0] * symbols)
        found = (order == 1) | (np.abs(np.angle(powers)) < order * np.pi)
        return np.where(found, powers ** (1 / order) - rate, np.nan)


def _at_zero(operator: Operator) -> float:
    return float(np.real(operator.symbol(np.complex128(0)))) if operator.decay() else 0.0


def _branch_point(operator: Operator) -> float:
    law = operator.power_law()
    return -np.inf if law is not None and law[1] == 1 else 0.0 - operator.decay()


class LaplaceTransform:
    """ĝ(s) of one weight.

    Args:
        weight: The function g.
        profile: ``(c, k)`` if the weight is a pressure whose infectivity is c·exp(−k·a).
    """

    def __init__(self, weight: Weight, profile: tuple[float, float] | None = None) -> None:
        self.weight, self._profile = weight, profile
        self._known: dict[float, float] = {}

    @cached_property
    def exponential(self) -> tuple[float, float] | None:
        """``(c, k)`` if g(a) = c·exp(−k·a), so that the sum obeys an ordinary equation.

        Only the declaration decides this: no set of samples can show that a function has a form.
        """
        weight, rate = self.weight, exponential_rate(self.weight.kernel)
        if rate is None:
            return None
        if isinstance(weight, Headcount | Outflow):
            return (rate if isinstance(weight, Outflow) else 1.0), rate
        if (memory := weight.power_memory()) and memory.order == 1:  # A constant infectivity.
            return float(weight.values(0.0)), rate
        return self._profile and (self._profile[0], self._profile[1] + rate)

    @cached_property
    def ends(self) -> bool:
        """Whether the stay has a longest length."""
        head = Headcount(self.weight.kernel)
        return bool(np.any(head.values(head.breaks()[-1:]) == 0))

    @cached_property
    def closed(self) -> bool:
        """Whether the transform is a formula, which is quick and goes on past its abscissa."""
        return not quadrature.is_used_by(self._laplace)

    def _laplace(self, s: Array) -> Array:
        if self._profile is None:
            return self.weight.laplace(s)
        height, fading = self._profile
        values = Headcount(self.weight.kernel).laplace(s + fading) if height else 0 * s
        with np.errstate(invalid="ignore"):
            return np.where(np.isinf(values), np.inf, height * values)

    def real(self, s: Array) -> Array:
        """On the real axis, with inf where the integral diverges."""
        s = np.asarray(s, dtype=float)
        if self.exponential:
            height, rate = self.exponential
            with np.errstate(all="ignore"):
                return np.where(s + rate > 0, height / (s + rate), np.inf if height else 0.0)
        points, where = np.unique(s, return_inverse=True)
        if self.closed:
            values = self._laplace(points).real
            # Far to the left a complex formula overflows to nan.
            return np.where(np.isnan(values) & (points < 0), np.inf, values)[where].reshape(s.shape)
        values = np.full(points.size, np.nan)
        tabled = (points > 1e-15) & (points < 1e6) & (points.size > 4)
        if tabled.any():
            values[tabled] = np.maximum(self(points[tabled]).real, 0.0)
        for index in np.flatnonzero(~tabled & np.isfinite(points)):
            if (point := points[index]) not in self._known:
                self._known[point] = float(self._laplace(point).real)
            values[index] = self._known[point]
        return values[where].reshape(s.shape)

    def __call__(self, s: Array) -> Array:
        """At a flat array of complex points, which lie right of ``edge`` unless it is closed."""
        if self.closed:
            return self._laplace(s)
        values = self._panels(s)
        return 1 - s * values if isinstance(self.weight, Outflow) else values

    @cached_property
    def edge(self) -> float:
        """How far left along the real axis it can be evaluated: 0 for a heavy tail."""
        if isinstance(self.weight, Outflow):
            return LaplaceTransform(Headcount(self.weight.kernel)).edge
        rate = self.rate
        # A table loses as many digits as the transform grows.
        most = np.inf if self.closed else 1e3 * self.real(np.zeros(()))

        def usable(s: float) -> bool:
            return bool(self.real(np.array(s)) < most)

        if not usable(-1e-9 * rate):
            return 0.0
        good, bad = 0.0, -rate
        while usable(bad):
            good, bad = bad, 2 * bad
            if good < -1e3 * rate:
                return good
        for _ in range(10 if self.closed else 7):  # A formula takes many points as quickly as one.
            points = np.linspace(good, bad, 33 if self.closed else 3)
            first = np.argmin([*(self.real(points[1:-1]) < most), False])
            good, bad = points[first : first + 2].tolist()
        return good

    @cached_property
    def rate(self) -> float:
        """Roughly the reciprocal of the median stay."""
        survival = Headcount(self.weight.kernel).values(_AGES)
        halfway = (1 + np.nanmin(survival)) / 2
        return 1 / float(_AGES[np.argmax(survival < halfway)]) if halfway < 1 else 1.0

    @cached_property
    def _panels(self) -> "_Panels":
        outflow = isinstance(self.weight, Outflow)
        panels = _Panels(Headcount(self.weight.kernel) if outflow else self.weight, self.edge, 1)
        # Unlike a survival, a profile can have a peak so narrow that it lies between the nodes.
        s = np.array([1e-3 * self.rate])
        if isinstance(self.weight, Pressure) and not np.allclose(panels(s), self.real(s), 1e-8, 0):
            return _Panels(self.weight, self.edge, 1 / 8)
        return panels

    def quadrature(self, s: float) -> tuple[Array, Array]:
        """Ages and weights that integrate a smooth function against g(a)·exp(−s·a).

        For an outflow they are those of its survival.
        """
        panels = self._fine_panels(s) if s < 0 else self._plain_panels
        ages = np.append(0.0, panels.middle[:, None] + panels.half[:, None] * panels.nodes)
        weights = np.append(panels.mass, panels.weighted * panels.half[:, None])
        return ages, weights * np.exp(-max(s, 0.0) * ages)

    @cached_property
    def _plain_panels(self) -> "_Panels":
        return self._fine_panels(0.0)

    def _fine_panels(self, edge: float) -> "_Panels":
        outflow = isinstance(self.weight, Outflow)
        return _Panels(Headcount(self.weight.kernel) if outflow else self.weight, edge, 1 / 8)


class _Panels:
    """Filon's method: g·exp(−edge·a) as polynomials on panels, each transformed exactly.

    Unlike quadrature of the whole integrand, it costs the same at every frequency.
    """

    def __init__(self, weight: Weight, edge: float, octaves: float) -> None:
        self.edge, self.first = edge, 2.0**-40
        self.mass = float(weight.integrals([0.0, self.first])[0])
        self.nodes, shares = legendre.leggauss(_NODES)
        fit = legendre.legvander(self.nodes, _NODES - 1) * shares[:, None]
        fit *= np.arange(_NODES) + 0.5
        cuts = np.union1d(2.0 ** np.arange(-40, 70), weight.breaks())
        cuts = np.union1d(cuts, 2.0 ** np.arange(-8, 14, octaves))
        middle, half = (cuts[1:] + cuts[:-1]) / 2, np.diff(cuts) / 2
        kept: list[tuple[Array, Array, Array]] = []
        total = 0.0
        while middle.size:
            ages = middle[:, None] + half[:, None] * np.append(self.nodes, _NEAR_ENDS)
            with np.errstate(all="ignore"):
                values = np.exp(np.log(np.nan_to_num(weight.values(ages))) - edge * ages)
            values, at_ends = np.hsplit(np.nan_to_num(values, posinf=0.0), [_NODES])
            series, height = values @ fit, values.max(axis=1)
            total = total or float((height * half)[middle < 1e6].sum())
            error = np.abs(series[:, _DEGREE + 1 :]).max(axis=1)
            missed = np.abs(legendre.legval(_NEAR_ENDS, series.T) - at_ends).max(axis=1)
            error = np.maximum(error, missed / _NODES**2)  # Rounding grows so much at the ends.
            done = (error <= 1e-12 * height) | (error * half <= 1e-14 * total)
            done |= (half < 1e-13 * middle) | (middle.size > _MOST_PANELS)
            keep = done & (height * half > 1e-18 * total)
            kept.append((middle[keep], half[keep], series[keep, : _DEGREE + 1]))
            middle, half = middle[~done], half[~done] / 2
            middle, half = np.append(middle - half, middle + half), np.append(half, half)
        self.middle, self.half, series = (np.concatenate(part) for part in zip(*kept, strict=True))
        self.weighted = legendre.legval(self.nodes, series.T) * shares
        ends = np.array([-1.0, 1.0])
        self.slopes = np.array(
            [legendre.legval(ends, legendre.legder(series.T, k)) for k in range(_DEGREE + 1)]
        )

    def __call__(self, s: Array) -> Array:
        parts = np.array_split(s - self.edge, 1 + s.size * self.half.size // 50_000)
        return np.concatenate([self._sum(part) for part in parts])

    def _sum(self, s: Array) -> Array:
        result = np.zeros((s.size, self.half.size), dtype=s.dtype)
        turns, start = s[:, None] * self.half, s[:, None] * (self.middle - self.half)
        slow = np.abs(turns) < 12
        w, panel = turns[slow], np.nonzero(slow)[1]
        result[slow] = (np.exp(-w[:, None] * (1 + self.nodes)) * self.weighted[panel]).sum(axis=1)
        # Integration by parts ends after as many steps as the polynomial has terms.
        w, panel = turns[~slow], np.nonzero(~slow)[1]
        ends = np.zeros((w.size, 2), dtype=s.dtype)
        for slope in self.slopes[::-1]:
            ends = (ends + slope[panel]) / w[:, None]
        result[~slow] = ends[:, 0] - np.exp(-2 * w) * ends[:, 1]
        youngest = self.mass / (1 + s * self.first)
        return youngest + (result * np.exp(-start)) @ self.half
