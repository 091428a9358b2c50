"""The Laplace transform ĝ of each weight g, at any number of points."""

from collections.abc import Sequence
from functools import cached_property

import numpy as np

from fracomp.analysis.filon import Panels
from fracomp.declaration.evaluation import Evaluator
from fracomp.derivation.binding import Instance
from fracomp.expressions.tree import Expr
from fracomp.kernels import Headcount, Kernel, Outflow, Pressure, Weight, quadrature
from fracomp.kernels.distributions import Distribution, parameters_of
from fracomp.kernels.tempered import untempered
from fracomp.support.arrays import Array

_AGES = 2.0 ** np.arange(-30, 60)
# Panels hold their digits for real points in this range, and repay their cost at so many points.
_LOWEST_TABLED, _HIGHEST_TABLED, _FEWEST_TABLED = 1e-15, 1e6, 5
# Panels lose as many digits as the transform grows to the left of 0.
_MOST_GROWTH = 1e3
# The widths of panels in octaves of age: for a smooth weight, and for one with narrow peaks.
_WIDE, _NARROW = 1, 1 / 8


def scipy_gamma(kernel: Kernel | None) -> tuple[float, float] | None:
    """Return the shape and scale of a frozen scipy gamma that starts at age 0, and else None."""
    frozen = kernel.distribution if isinstance(kernel, Distribution) else None
    if getattr(getattr(frozen, "dist", None), "name", None) not in ("expon", "gamma", "erlang"):
        return None
    given = parameters_of(frozen)
    return None if given.get("loc") else (float(given.get("a", 1)), float(given.get("scale", 1)))


def exponential_rate(kernel: Kernel | None) -> float | None:
    """Return ``k`` if the kernel is declared to have the survival exp(−k·a), and else None."""
    inner, tempering = untempered(kernel)
    if (gamma := scipy_gamma(inner)) is not None:
        return 1 / gamma[1] + sum(tempering) if gamma[0] == 1 else None
    form = Outflow(inner).power_memory()
    if form is None or form.order != 1:
        return None
    return float(form.rate or 0.0 if form.scale is None else 1 / float(form.scale)) + sum(tempering)


def exponential_profile(profile: Expr, evaluate: Evaluator) -> tuple[Array, Array] | None:
    """Return ``(c, k)`` by group if an expression is written as c·exp(−k·age), and else None."""

    def aged(expr: Expr) -> bool:
        return bool(evaluate.parameters.needs(expr))

    def linear(expr: Expr) -> bool:
        inner = list(filter(aged, expr.args))
        sum_ = expr.op in ("add", "neg", "age") or (expr.op == "mul" and len(inner) == 1)
        return sum_ and all(map(linear, inner))

    def slope(expr: Expr) -> float | Array:
        """Return the derivative of its logarithm by age, or nan if that is not constant."""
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


class LaplaceTransform:
    """ĝ(s) of one weight.

    Args:
        weight: The function g.
        profile: ``(c, k)`` if the weight is a pressure whose infectivity is c·exp(−k·a).
    """

    def __init__(self, weight: Weight, profile: tuple[float, float] | None = None) -> None:
        self.weight, self._profile = weight, profile
        self._known: dict[float, float] = {}
        self._last = b"", np.empty(0)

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
        """Return ĝ at real points, or inf where its integral diverges."""
        s = np.asarray(s, dtype=float)
        if self.exponential:
            height, rate = self.exponential
            with np.errstate(all="ignore"):
                return np.where(s + rate > 0, height / (s + rate), np.inf if height else 0.0)
        points, where = np.unique(s, return_inverse=True)
        if self.closed:
            key, values = self._last  # The states of a search often share their hazards.
            if key != points.tobytes():
                values = self._laplace(points).real
                # Far to the left a complex formula overflows to nan.
                values = np.where(np.isnan(values) & (points < 0), np.inf, values)
                self._last = points.tobytes(), values
            return values[where].reshape(s.shape)
        values = np.full(points.size, np.nan)
        tabled = (points > _LOWEST_TABLED) & (points < _HIGHEST_TABLED)
        tabled &= points.size >= _FEWEST_TABLED
        if tabled.any():
            values[tabled] = np.maximum(self(points[tabled]).real, 0.0)
        for index in np.flatnonzero(~tabled & np.isfinite(points)):
            if (point := points[index]) not in self._known:
                self._known[point] = float(self._laplace(point).real)
            values[index] = self._known[point]
        return values[where].reshape(s.shape)

    def __call__(self, s: Array) -> Array:
        """Return ĝ at a flat array of complex points, right of ``edge`` unless it is closed."""
        if self.closed:
            return self._laplace(s)
        values = self._panels(s)
        return 1 - s * values if isinstance(self.weight, Outflow) else values  # By parts.

    @cached_property
    def edge(self) -> float:
        """How far left along the real axis it can be evaluated: 0 for a heavy tail."""
        if isinstance(self.weight, Outflow):
            return LaplaceTransform(Headcount(self.weight.kernel)).edge
        rate = self.rate
        most = np.inf if self.closed else _MOST_GROWTH * self.real(np.zeros(()))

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

    def quadrature(self, s: float) -> tuple[Array, Array]:
        """Return ages and weights that integrate a smooth function against g(a)·exp(−s·a).

        For an outflow they are those of its survival.
        """
        panels = self._new_panels(s, _NARROW) if s < 0 else self._undiscounted_panels
        ages, weights = panels.rule()
        return ages, weights * np.exp(-max(s, 0.0) * ages)

    @cached_property
    def _panels(self) -> Panels:
        panels = self._new_panels(self.edge, _WIDE)
        # Unlike a survival, a profile can have a peak so narrow that it lies between the nodes.
        s = np.array([1e-3 * self.rate])
        if isinstance(self.weight, Pressure) and not np.allclose(panels(s), self.real(s), 1e-8, 0):
            return self._new_panels(self.edge, _NARROW)
        return panels

    @cached_property
    def _undiscounted_panels(self) -> Panels:
        return self._new_panels(0.0, _NARROW)

    def _new_panels(self, edge: float, octaves: float) -> Panels:
        """An outflow may be singular, so the panels of its survival stand in for it."""
        is_outflow = isinstance(self.weight, Outflow)
        return Panels(Headcount(self.weight.kernel) if is_outflow else self.weight, edge, octaves)


def transforms_of(
    instance: Instance,
    earlier: Instance | None = None,
    earlier_transforms: Sequence[list[LaplaceTransform]] = (),
) -> list[list[LaplaceTransform]]:
    """Return the transforms of the head counts and then of the memory terms, by group.

    Groups with one weight share one transform. So does an ``earlier`` instance of the same system.
    """
    profiles = [None] * len(instance.kernels) + [term.profile for term in instance.system.terms]
    shared: dict[int, LaplaceTransform] = {}
    found, evaluate = [], instance.evaluate
    before = () if earlier is None else (*earlier.kernels, *earlier.weights)
    rows: list[Sequence[Kernel | Weight | None]] = [*instance.kernels, *instance.weights]
    for index, row in enumerate(rows):
        if before and row is before[index]:
            found.append(earlier_transforms[index])
            continue
        profile = profiles[index]
        form = exponential_profile(profile, evaluate) if isinstance(profile, Expr) else None
        for group, item in enumerate(row):
            if id(item) not in shared:
                weight = item if isinstance(item, Weight) else Headcount(item)
                own_form = form and (form[0][group], form[1][group])
                shared[id(item)] = LaplaceTransform(weight, own_form)
        found.append([shared[id(item)] for item in row])
    return found
