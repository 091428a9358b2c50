"""The derivatives that ad hoc models put in place of d/dt.

Each is known by the integral equation that ``D x = f`` stands for,

    x(t) = x₀ exp(−decay t) + c f(t) + ∫₀ᵗ g(t − u) f(u) du,

where ``c`` is its instantaneous term and ``g`` its weight. Its Laplace symbol is ``1/(c + ĝ(s))``.
"""

import functools
import math
import numbers
from collections.abc import Callable
from typing import Any, Self

import attrs
import numpy as np

from fracomp.support.arrays import Array
from fracomp.support.errors import ModelError, SolverError

__all__ = ["AtanganaBaleanu", "Caputo", "CaputoFabrizio", "Operator", "TemperedCaputo"]


PowerLaw = tuple[float, float, float]
"""The weight ``scale × age^(order − 1) exp(−rate × age) / Γ(order)``, as those three."""


def _require(operator: Any, name: str, holds: Callable[[Any], bool], wanted: str) -> None:
    """Check a field that is a number. An expression is checked when a model gives it a value."""
    value = getattr(operator, name)
    if value is None or (isinstance(value, numbers.Real) and not holds(value)):
        raise ModelError(
            f"{type(operator).__name__} has {name}={value!r}.", f"{name} must be {wanted}."
        )


@attrs.frozen
class Operator:
    """The base of an ad hoc derivative. Subclass it with ``attrs.frozen``.

    A subclass gives ``notation``, and then ``modes`` and ``symbol``, or ``power_law`` in place of
    both. ``fracomp.ad_hoc`` makes a parameter of each field that is no ``bool``, so that it can be
    an expression, and can be swept and fitted. The methods always see numbers.

    Attributes:
        alpha: The order, in (0, 1].
    """

    alpha: Any

    jump = True
    """If false, ``c (f − f(0))`` stands for the instantaneous term, so nothing jumps at 0."""

    def __attrs_post_init__(self) -> None:
        _require(self, "alpha", lambda value: 0 < value <= 1, "a number in (0, 1]")

    def notation(self) -> tuple[str, str]:
        """The letters on its ``D``, and its name. ``{field}`` in the name stands for a field."""
        raise self._lacks("notation")

    def modes(self, horizon: float, tolerance: float) -> tuple[Array, Array]:
        """Rates and weights for which ``g(age) = Σ weight × exp(−rate × age)`` to ``horizon``."""
        if (law := self.power_law()) is None:
            raise self._lacks("modes")
        scale, order, rate = law
        rates, weights = _power_modes(order, horizon, tolerance)
        return rates + rate, scale * weights

    def symbol(self, s: Any) -> Any:
        """``1/(c + ĝ(s))`` for an array of complex ``s``, on the principal branch."""
        if (law := self.power_law()) is None:
            raise self._lacks("symbol")
        scale, order, rate = law
        power = (s + rate) ** order
        return power / (scale + self.instantaneous() * power)

    def instantaneous(self) -> float:
        """``c``, the share of the right-hand side that acts with no delay."""
        return 0.0

    def decay(self) -> float:
        """The rate at which the initial value is forgotten. No mode may be slower."""
        return 0.0

    def symbol_at_zero(self) -> str:
        """With a ``decay``, ``symbol(0)`` as an expression in the fields, for the analysis."""
        return "0"

    def power_law(self) -> PowerLaw | None:
        """``(k, p, r)`` if ``g(age) = k age^(p − 1) exp(−r age) / Γ(p)``, with ``p`` in (0, 1]."""
        return None

    def in_time_unit(self, factor: float) -> Self:
        """The same operator in a unit of which ``factor`` make one: with its rates converted."""
        return self

    def _lacks(self, method: str) -> ModelError:
        return ModelError(
            f"The operator {type(self).__name__} has no {method}().",
            "Define notation(), modes(horizon, tolerance) and symbol(s).",
        )


@attrs.frozen
class Caputo(Operator):
    """The Caputo derivative: ``D x = f`` means ``x = x₀ + J^α f``.

    Attributes:
        alpha: The order, in (0, 1].
    """

    def notation(self) -> tuple[str, str]:
        return "C", "the Caputo derivative"

    def power_law(self) -> PowerLaw:
        return 1.0, self.alpha, 0.0


@attrs.frozen
class TemperedCaputo(Operator):
    """The tempered Caputo derivative, ``exp(−rate·t) ᶜD^α [exp(rate·t) x]``.

    A closed population decays as ``exp(−rate·t)``, and equilibria solve ``f(x) = rate^α x``.

    Attributes:
        alpha: The order, in (0, 1].
        rate: The rate of tempering, 0 or more.
    """

    rate: Any

    def __attrs_post_init__(self) -> None:
        super().__attrs_post_init__()
        _require(self, "rate", lambda value: 0 <= value < math.inf, "a finite number, 0 or more")

    def notation(self) -> tuple[str, str]:
        return "TC", "the Caputo derivative tempered by {rate}"

    def power_law(self) -> PowerLaw:
        return 1.0, self.alpha, self.rate

    def decay(self) -> float:
        return float(self.rate)

    def symbol_at_zero(self) -> str:
        return "rate ** alpha"

    def in_time_unit(self, factor: float) -> Self:
        return attrs.evolve(self, rate=self.rate / factor)


@attrs.frozen
class _NonSingular(Operator):
    """A derivative with a bounded kernel, whose inverse therefore has an instantaneous term."""

    normalisation: Any = 1
    jump: bool = True

    def __attrs_post_init__(self) -> None:
        super().__attrs_post_init__()
        _require(self, "normalisation", lambda v: 0 < v < math.inf, "a finite number above 0")
        if not isinstance(self.jump, bool):
            raise ModelError(
                f"{type(self).__name__} has jump={self.jump!r}.", "jump must be True or False."
            )

    def instantaneous(self) -> float:
        return float((1 - self.alpha) / self.normalisation)


@attrs.frozen
class CaputoFabrizio(_NonSingular):
    """The Caputo–Fabrizio derivative: ``x = x₀ + ((1 − α) f + α J¹ f) / normalisation``.

    The solution jumps at time 0 unless ``f(0) = 0``; see Diethelm et al. (2020).

    Attributes:
        alpha: The order, in (0, 1].
        normalisation: The papers' ``M(α)``.
        jump: If false, ``f − f(0)`` stands for the first ``f``, and nothing jumps at time 0.
    """

    def notation(self) -> tuple[str, str]:
        return "CF", "the Caputo-Fabrizio derivative with the constant {normalisation}"

    def power_law(self) -> PowerLaw:
        return self.alpha / self.normalisation, 1.0, 0.0


@attrs.frozen
class AtanganaBaleanu(_NonSingular):
    """The Atangana–Baleanu derivative: ``x = x₀ + ((1 − α) f + α J^α f) / normalisation``.

    The solution jumps at time 0 unless ``f(0) = 0``; see Diethelm et al. (2020).

    Attributes:
        alpha: The order, in (0, 1].
        normalisation: The papers' ``B(α)``, such as ``"1 - alpha + alpha / gamma(alpha)"``.
        jump: If false, ``f − f(0)`` stands for the first ``f``, and nothing jumps at time 0.
    """

    def notation(self) -> tuple[str, str]:
        return "ABC", "the Atangana-Baleanu derivative with the constant {normalisation}"

    def power_law(self) -> PowerLaw:
        return self.alpha / self.normalisation, self.alpha, 0.0


OPERATORS: dict[str, type[Operator]] = {
    kind.__name__: kind for kind in (Caputo, CaputoFabrizio, AtanganaBaleanu, TemperedCaputo)
}
"""Those that a command or a model file can name."""
ORDINARY = Caputo(1.0)
"""d/dt."""


def numeric_fields(operator: Operator) -> dict[str, Any]:
    """The fields that become parameters, by the names of their arguments."""
    values = {f.alias: getattr(operator, f.name) for f in attrs.fields(type(operator)) if f.init}
    return {name: value for name, value in values.items() if not isinstance(value, bool)}


def each(operators: Array, value: Callable[[Operator], Any]) -> Array:
    """A number for each of an array of operators."""
    return np.array(list(map(value, operators.flat)), float).reshape(operators.shape)


def can_jump(operator: Operator) -> bool:
    """Whether operators of its kind have an instantaneous term, whatever its size here."""
    return type(operator).instantaneous is not Operator.instantaneous


def is_ordinary(operator: Operator) -> bool:
    """Whether it comes to d/dt at these values."""
    return operator.power_law() == (1, 1, 0) and not (operator.instantaneous() or operator.decay())


@functools.lru_cache(maxsize=256)
def plain_order(operator: Operator) -> float | None:
    """``α`` if ``D x = f`` means ``x = x₀ + J^α f``, and would at other values of its fields."""
    if can_jump(operator) or operator.decay() or len(numeric_fields(operator)) > 1:
        return None
    both = operator, attrs.evolve(operator, alpha=0.5)
    return operator.alpha if all(one.power_law() == (1, one.alpha, 0) for one in both) else None


def check_symbol(operator: Operator) -> None:
    """Refuse an operator whose modes, which are solved, and symbol, which is analysed, differ."""
    if type(operator).modes is Operator.modes and type(operator).symbol is Operator.symbol:
        operator.symbol(1.0)
        return
    name, decay = type(operator).__name__, operator.decay()
    rates, weights = map(np.asarray, operator.modes(1e3, 1e-8))
    if rates.ndim != 1 or rates.shape != weights.shape or not np.all(rates >= decay):
        raise ModelError(
            f"{name}.modes() does not give two lists of one length, with rates from {decay:g} up.",
            "Return (rates, weights), with no rate below decay().",
        )
    s = np.array([0.05, 1 + 1j, 20])
    given = operator.symbol(s)
    found = 1 / (operator.instantaneous() + (weights / (s[:, None] + rates)).sum(axis=1))
    if (differs := ~np.isclose(given, found, rtol=1e-4, atol=0)).any():
        index = differs.argmax()
        raise ModelError(
            f"{name}.symbol({s[index]:g}) is {given[index]:.6g}, but its modes and its "
            f"instantaneous term make {found[index]:.6g}.",
            "The symbol must be 1 / (instantaneous + sum of weight / (s + rate)).",
        )


def check_at_zero(operator: Operator, stated: float) -> None:
    """Refuse an operator whose equilibria do not solve ``f(x) = stated × x``."""
    name = type(operator).__name__
    with np.errstate(all="ignore"):
        near, nearer = np.abs(operator.symbol(np.array([1e-100, 1e-250], complex)))
    if not operator.decay() and near and not nearer < (1 - 1e-9) * near:
        raise ModelError(
            f"{name} forgets old rates but not the initial values, so its equilibria depend on "
            "those, and cannot be listed.",
            "Solve the model, or give the operator a decay().",
        )
    if not math.isclose(stated, found := nearer if operator.decay() else 0, rel_tol=1e-9):
        raise ModelError(
            f"{name}.symbol(0) is {found:.6g}, but its symbol_at_zero() comes to {stated:.6g}.",
            "Return the same value as an expression in its fields, such as 'rate ** alpha'.",
        )


class IllPosed(ModelError, SolverError):
    """An instantaneous term leaves the state undetermined, at the start or later in a run."""

    def __init__(self, message: str, hint: str = "") -> None:
        usual = "Raise alpha or the normalisation, lower the fastest growth, or use Caputo."
        super().__init__(message, hint or usual)


def refuse_ill_posed(jacobian: Array, instantaneous: Array, where: str, limit: float = 1) -> None:
    """Refuse a state at which ``c`` times the Jacobian has a real eigenvalue of ``limit`` or more.

    At 1, ``x = ... + c f(x)`` is singular. Beyond it, the root nearby is not the one that goes over
    into the ordinary solution as ``c`` falls to 0, and growth turns into decay.
    """
    scaled = instantaneous[:, None] * jacobian
    if np.abs(scaled).sum(axis=0).max() < limit:
        return
    values = np.linalg.eigvals(scaled)
    worst = values.real[np.abs(values.imag) <= 1e-6 * np.abs(values)].max(initial=0)
    if worst < limit * (1 - 1e-12):
        return
    bound = 1 / instantaneous.max()
    found = (
        f"the Jacobian of the right-hand sides has the real eigenvalue {worst * bound:.4g}, and "
        f"the operator's limit is normalisation/(1 - alpha) = {bound:.4g}"
        if not np.ptp(instantaneous)
        else f"the Jacobian times (1 - alpha)/normalisation has the real eigenvalue {worst:.4g}, "
        "and the operator's limit is 1"
    )
    raise IllPosed(
        f"The model is ill-posed {where}: {found}. From there on, its instantaneous term has no "
        "solution that continues the classic one."
    )


@functools.lru_cache(maxsize=64)
def _power_modes(order: float, horizon: float, accuracy: float) -> tuple[Array, Array]:
    """``t^(α-1)/Γ(α)`` by the trapezoid rule in the log of the rate, with both tails lumped."""
    if order == 1:
        return np.zeros(1), np.ones(1)
    dx = math.pi**2 / (3 - math.log(accuracy))
    rates = np.exp(np.arange(math.log(0.1 * math.sqrt(accuracy)), math.log(100 / accuracy), dx))
    rates /= horizon
    weights = dx * rates ** (1 - order) * math.sin(math.pi * min(order, 1 - order)) / math.pi
    # The slow tail keeps its weight and its mean rate, and the fast tail its integral over time.
    slow = -math.expm1((order - 1) * dx)
    weights[0] /= slow
    rates[0] *= slow / -math.expm1((order - 2) * dx)
    weights[-1] /= -math.expm1(-order * dx)
    return rates, weights
