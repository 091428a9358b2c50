"""The derivatives that ad hoc models put in place of d/dt.

Each is known by the integral equation that ``D x = f`` stands for,

    x(t) = x₀ exp(−decay t) + c f(t) + ∫₀ᵗ g(t − u) f(u) du,

where ``c`` is its instantaneous term and ``g`` its weight. Its Laplace symbol is ``1/(c + ĝ(s))``.
A fractal-fractional derivative has ``ν t^(ν−1) f`` in place of ``f``.
"""

import functools
import math
import numbers
from collections.abc import Callable
from typing import Any, Self

import attrs
import numpy as np

from fracomp.kernels.exponential_fit import fit_exponentials
from fracomp.support.arrays import Array
from fracomp.support.errors import ModelError, SolverError

__all__ = ["AtanganaBaleanu", "Caputo", "CaputoFabrizio", "Operator", "TemperedCaputo"]


PowerLaw = tuple[float, float, float]
"""The weight ``scale × age^(order − 1) exp(−rate × age) / Γ(order)``, as those three."""
_FAR_OUT = 1e100, 1e140
"""Two values of ``s`` at which a symbol shows its limit, and its square does not overflow."""
_ROUNDING = 1e-12
_LEAST_START = 0.75
"""Modes that hold down to the age 1e-10 then make an error below 1e-7."""
_LOG_FASTEST = 300.0
"""The logarithm of a mode's rate stays below this, so that its square does not overflow."""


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

    A subclass gives ``notation`` and ``symbol``, and the rest is found from the symbol. Its own
    ``modes`` are faster, and a ``power_law`` stands for both. ``fracomp.ad_hoc`` makes a parameter
    of each field that is no ``bool``, so that it can be an expression, and can be swept and fitted.
    The methods always see numbers.

    Attributes:
        alpha: The order, in (0, 1].
        fractal: The fractal dimension ``ν``, in (0, 1], if any. It multiplies the right-hand side
            by ``ν t^(ν−1)``. It needs ``α + ν > 1``, and no instantaneous term.
    """

    alpha: Any
    fractal: Any = attrs.field(default=None, kw_only=True)

    jump = True
    """If false, ``c (f − f(0))`` stands for the instantaneous term, so nothing jumps at 0."""

    def __attrs_post_init__(self) -> None:
        _require(self, "alpha", lambda value: 0 < value <= 1, "a number in (0, 1]")
        if self.fractal is not None:
            _require(self, "fractal", lambda value: 0 < value <= 1, "a number in (0, 1]")
            if _has_numbers(self):
                _check_fractal(self)

    def notation(self) -> tuple[str, str]:
        """The letters on its ``D``, and its name. ``{field}`` in the name stands for a field."""
        raise self._lacks("notation")

    def modes(self, horizon: float, tolerance: float) -> tuple[Array, Array]:
        """Rates and weights for which ``g(age) = Σ weight × exp(−rate × age)`` to ``horizon``."""
        if (law := self.power_law()) is None:
            return _fitted_modes(self, horizon, tolerance)
        scale, order, rate = law
        rates, weights = _power_modes(order, horizon, tolerance, _weight_of_start(self))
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
        return _limit_of_inverse(self) if _has_only_symbol(self) else 0.0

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
            "Define notation() and symbol(s).",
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
    if values["fractal"] is None:
        del values["fractal"]
    return {name: value for name, value in values.items() if not isinstance(value, bool)}


def _has_numbers(operator: Operator) -> bool:
    """Whether no field is still an expression or a list, so that its methods can be called."""
    return all(isinstance(value, numbers.Real) for value in numeric_fields(operator).values())


def _has_only_symbol(operator: Operator) -> bool:
    kind = type(operator)
    inherits = kind.modes is Operator.modes and kind.power_law is Operator.power_law
    return inherits and kind.symbol is not Operator.symbol


def each(operators: Array, value: Callable[[Operator], Any]) -> Array:
    """A number for each of an array of operators."""
    return np.array(list(map(value, operators.flat)), float).reshape(operators.shape)


def can_jump(operator: Operator) -> bool:
    """Whether operators of its kind have an instantaneous term, whatever its size here."""
    if type(operator).instantaneous is not Operator.instantaneous:
        return True
    if not _has_only_symbol(operator):
        return False
    # Only numbers tell what a symbol does. A fractal derivative is refused if it has such a term.
    return bool(operator.instantaneous()) if _has_numbers(operator) else operator.fractal is None


def is_ordinary(operator: Operator) -> bool:
    """Whether it comes to d/dt at these values."""
    return operator.power_law() == (1, 1, 0) and not (operator.instantaneous() or operator.decay())


@functools.lru_cache(maxsize=256)
def plain_order(operator: Operator) -> float | None:
    """``α`` if ``D x = f`` means ``x = x₀ + J^α f``, and would at other values of its fields."""
    own_fields = numeric_fields(operator).keys() - {"alpha", "fractal"}
    if can_jump(operator) or operator.decay() or own_fields:
        return None
    both = operator, attrs.evolve(operator, alpha=0.5, fractal=None)
    return operator.alpha if all(one.power_law() == (1, one.alpha, 0) for one in both) else None


def check_symbol(operator: Operator) -> None:
    """Refuse an operator whose modes, which are solved, and symbol, which is analysed, differ."""
    if _has_only_symbol(operator):
        _check_lone_symbol(operator)
        return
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


def _symbol_at(operator: Operator, s: Any) -> Array:
    """The symbol that a user wrote, on an array."""
    s = np.asarray(s, complex)
    try:
        with np.errstate(all="ignore"):
            return np.broadcast_to(np.asarray(operator.symbol(s), complex), s.shape)
    except (TypeError, ValueError) as error:
        raise ModelError(
            f"{type(operator).__name__}.symbol() failed on an array of complex numbers: {error}.",
            "Write it with numpy's functions, as in np.log(s).",
        ) from error


def _order_at_start(operator: Operator) -> float:
    """The power of ``s`` that the symbol grows as. Just after 0, the operator has this order."""
    if (law := operator.power_law()) is not None:
        return law[1]
    near, far = np.abs(_symbol_at(operator, _FAR_OUT))
    with np.errstate(all="ignore"):
        return round(float(np.log(far / near) / np.log(_FAR_OUT[1] / _FAR_OUT[0])), 9)


@functools.lru_cache(maxsize=256)
def _limit_of_inverse(operator: Operator) -> float:
    """``c``, if the symbol tends to ``1/c`` as ``s`` grows; else 0."""
    return 0.0 if _order_at_start(operator) else float(1 / _symbol_at(operator, _FAR_OUT)[1].real)


def _check_lone_symbol(operator: Operator) -> None:
    name, s = type(operator).__name__, np.geomspace(1e-6, 1e6, 25)
    values = _symbol_at(operator, s)
    if (wrong := ~(np.abs(values.imag) < 1e-12 * values.real)).any():
        raise ModelError(
            f"{name}.symbol({s[wrong][0]:g}) is {np.real_if_close(values[wrong][0]):.6g}.",
            "A derivative's symbol is finite and positive for every s > 0, as s**alpha is.",
        )
    if not 0 <= (order := _order_at_start(operator)) <= 1:
        raise ModelError(
            f"For large s, {name}.symbol(s) goes as s**{order:.3g}, and orders lie in (0, 1].",
            "Write an equation of a higher order as two, each with its own initial value.",
        )
    operator.modes(1e3, 1e-8)  # It refuses a symbol that no exponentials fit.


@functools.lru_cache(maxsize=64)
def _fitted_modes(operator: Operator, horizon: float, tolerance: float) -> tuple[Array, Array]:
    decay, instantaneous = operator.decay(), operator.instantaneous()
    found = fit_exponentials(
        lambda s: 1 / _symbol_at(operator, s - decay), instantaneous, horizon, tolerance
    )
    if found is None:
        raise ModelError(
            f"The memory of {type(operator).__name__} cannot be found from its symbol: no sum of "
            f"exponentials fits it up to t = {horizon:.6g}.",
            "The memory must be smooth, with no delay or oscillation. So the symbol may have no "
            "zero or pole far from the negative axis. Or define modes(horizon, tolerance).",
        )
    return found[0] + decay, found[1]


def _weight_of_start(operator: Operator) -> float:
    """``p``, if modes that are wrong below the age ``δ`` make an error of ``δ^p``.

    Under a fractal derivative the state moves by ``δ^(α+ν−1)`` in that time, and the factor
    ``ν t^(ν−1)`` has the integral ``δ^ν`` over it.
    """
    if operator.fractal is None:
        return 1.0
    return min(1.0, _order_at_start(operator) + 2 * operator.fractal - 1)


def _check_fractal(operator: Operator) -> None:
    name, fractal = type(operator).__name__, operator.fractal
    if can_jump(operator) and (fractal < 1 or _has_only_symbol(operator)):
        raise ModelError(
            f"{name} has fractal={fractal:g}, but also an instantaneous term, which the factor "
            "t^(fractal - 1) makes infinite at time 0.",
            "Leave out fractal, or use Caputo.",
        )
    if fractal < 1 and (order := _order_at_start(operator)) + fractal <= 1 + _ROUNDING:
        raise ModelError(
            f"{name} has the order {order:g} and fractal={fractal:g}, whose sum is not above 1. "
            "No solution is then continuous at time 0.",
            "Raise either, so that alpha + fractal > 1.",
        )
    if fractal < 1 and operator.power_law() is None and _weight_of_start(operator) < _LEAST_START:
        raise ModelError(
            f"{name} has fractal={fractal:g}, and the solution then starts too steeply for a "
            "memory that is no power law.",
            f"Raise fractal to {(1 + _LEAST_START - order) / 2:.3g} or more, or use Caputo.",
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
def _power_modes(
    order: float, horizon: float, accuracy: float, start: float
) -> tuple[Array, Array]:
    """``t^(α-1)/Γ(α)`` by the trapezoid rule in the log of the rate, with both tails lumped.

    ``start`` is the ``_weight_of_start``. Below 1, it takes faster modes.
    """
    if order == 1:
        return np.zeros(1), np.ones(1)
    dx = math.pi**2 / (3 - math.log(accuracy))
    fastest = min(math.log(100 / accuracy) / start, _LOG_FASTEST)
    rates = np.exp(np.arange(math.log(0.1 * math.sqrt(accuracy)), fastest, dx))
    rates /= horizon
    weights = dx * rates ** (1 - order) * math.sin(math.pi * min(order, 1 - order)) / math.pi
    # The slow tail keeps its weight and its mean rate, and the fast tail its integral over time.
    slow = -math.expm1((order - 1) * dx)
    weights[0] /= slow
    rates[0] *= slow / -math.expm1((order - 2) * dx)
    weights[-1] /= -math.expm1(-order * dx)
    return rates, weights
