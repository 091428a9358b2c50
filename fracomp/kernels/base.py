"""The waiting time, and all that follows from its survival function."""

import functools
from collections.abc import Sequence
from typing import Any, ClassVar

import numpy as np

from fracomp.kernels import from_survival, hooks, inversion, quadrature, subclassing
from fracomp.kernels.deferred import Deferrable, describe
from fracomp.plotting.kernels import plot_by_age
from fracomp.support.arrays import Array
from fracomp.support.errors import ModelError, suggestion

_ADAPTERS = {
    "survival": subclassing.elementwise(1.0),
    "density": subclassing.elementwise(0.0),
    "hazard": subclassing.elementwise(0.0),
    "integrated_memory": subclassing.elementwise(0.0, optional=True),
    "laplace": subclassing.elementwise(None),
    "sample": subclassing.seeded,
    "mean": subclassing.numeric,
    "breaks": subclassing.numeric,
    "modes": subclassing.numeric,
}
_FROM_SURVIVAL = (
    *(name for name in _ADAPTERS if name not in ("survival", "breaks")),
    *("trusted", "_never_leaving", "_density_laplace"),
)
_PLOTS = ("survival", "density", "hazard")


class Kernel(Deferrable):
    """The distribution of the time that a person stays in a compartment.

    A new kernel is an attrs subclass that defines ``survival``, from array to array::

        @attrs.frozen
        class Weibull(Kernel):
            shape: float
            scale: float

            def survival(self, age):
                return np.exp(-((age / self.scale) ** self.shape))

    The other methods are derived from it numerically; override any with a closed form, which is
    checked against the survival when first used. A kernel may instead define ``laplace`` alone,
    and its survival is then found by inversion. A numeric
    field may be given an expression, which the model resolves before the field's converter and
    validator run. Fields annotated ``str`` or ``Literal`` are never expressions.
    """

    trusted: ClassVar[bool] = False
    """Set by a class whose own tests vouch for its survival and closed forms, to skip all checks.

    A subclass that overrides any of them does not inherit it.
    """
    _inverts: ClassVar[bool] = False

    def __init_subclass__(cls, **kwargs: Any) -> None:
        super().__init_subclass__(**kwargs)
        cls._inverts = cls.survival is Kernel.survival and cls.laplace is not Kernel.laplace
        subclassing.drop_closed_forms(cls, Kernel, _FROM_SURVIVAL)
        vouching = next(parent for parent in cls.__mro__ if "trusted" in vars(parent))
        if any(getattr(cls, name) is not getattr(vouching, name, None) for name in _ADAPTERS):
            cls.trusted = False
        subclassing.adapt_methods(cls, _ADAPTERS, _CHECKS)

    def survival(self, age: Any) -> Array:
        """The probability φ that the stay is longer than ``age``. At a jump, the value after it.

        Args:
            age: The time since entering the compartment: a number, or an array of any shape.

        Returns:
            A value for each age.
        """
        if not self._inverts:
            raise ModelError(
                f"{type(self).__name__} has no survival function.",
                "Give the class a method survival(self, age), or laplace(self, s).",
            )
        return self._inverted(self._own_laplace, age)

    def density(self, age: Any) -> Array:
        """The probability density ψ = −φ' of the stay at each ``age``, leaving out jumps of φ.

        By default it is found by forward differences and Richardson extrapolation.
        """
        return from_survival.density(self.survival, age, sorted_breaks(self))

    def hazard(self, age: Any) -> Array:
        """The rate ψ/φ of leaving among those still present at each ``age``; NaN if nobody is."""
        survival = self.survival(age)
        return np.where(survival > 0, self.density(age) / survival, np.nan)

    def mean(self) -> float:
        """The mean stay ∫φ, which is inf for a heavy tail."""
        return float(np.real(self.laplace(0.0)))

    def laplace(self, s: Any) -> Array:
        """The Laplace transform ∫ exp(−s·a) φ(a) da of the survival, by default by quadrature.

        Args:
            s: A real or complex number, or an array of them.

        Returns:
            A value for each ``s``, which is inf where the integral diverges. Off the real axis, a
            closed form may give its analytic continuation instead.
        """
        return quadrature.laplace(self.survival, s, sorted_breaks(self))

    def sample(self, size: Any, rng: Any) -> Array:
        """Draw random stays, by default by inverting a table of the survival.

        Args:
            size: How many, or the shape of the result.
            rng: A numpy generator, or a seed.

        Returns:
            The stays. One that never ends is inf.
        """
        return self._table.age_at(1.0 - rng.random(size))

    def breaks(self) -> Sequence[float] | Array:
        """The ages at which the survival or its slope jumps."""
        return ()

    def modes(self, horizon: float, tolerance: float) -> tuple[Array, Array] | None:
        """``(rates, weights)`` with φ(a) ≈ Σ weights·exp(−rates·a) up to ``horizon``, or None.

        The weights are positive and sum to 1.
        """
        return None

    def integrated_memory(self, t: Any) -> Array | None:
        """κ(t), the inverse Laplace transform of ψ̂/(s²φ̂), or None if it has no closed form."""
        return None

    def plot(
        self,
        ax: Any = None,
        *,
        kind: str = "survival",
        ages: Any = None,
        logx: bool = False,
        logy: bool = False,
        label: str | None = None,
        **style: Any,
    ) -> Any:
        """Plot the ``"survival"``, ``"density"`` or ``"hazard"``, and return the axes.

        ``ages`` is an array, or the last age; by default the plot covers most stays. Further
        keywords style the line.
        """
        if kind not in _PLOTS:
            raise ModelError(f"A kernel has no plot of kind {kind!r}.", suggestion(kind, _PLOTS))
        ages = from_survival.ages_to_plot(self.survival, sorted_breaks(self), ages, logx)
        label = describe(self) if label is None else label
        values = getattr(self, kind)(ages)
        return plot_by_age(
            ages, values, ax, quantity=kind, label=label, logx=logx, logy=logy, **style
        )

    @functools.cached_property
    def _verdicts(self) -> dict[str, bool]:
        """Whether each hook that has been used agrees with the survival."""
        return {}

    @property
    def _breaks(self) -> Array:
        return sorted_breaks(self)

    @functools.cached_property
    def _typical_ages(self) -> Array:
        """Roughly the ages by which 10%, 50%, 90% and 99.9% of those who leave have left."""
        staying = from_survival.limit(self.survival)
        levels = staying + (1 - staying) * np.array([0.9, 0.5, 0.1, 0.001])
        ages = from_survival.age_at(self.survival, levels, bits=8)
        return np.where((ages > 1e-100) & (ages < 1e100), ages, 1.0)

    @property
    def _table(self) -> from_survival.SurvivalTable:
        """It is kept for as long as it holds, since a plugin's class need not be frozen."""
        table: from_survival.SurvivalTable | None = vars(self).get("_kept_table")
        if table is None or not table.describes(self.survival):
            table = from_survival.SurvivalTable(self.survival, sorted_breaks(self))
            vars(self)["_kept_table"] = table
        return table

    def _own_laplace(self, s: Array) -> Array:
        """The class's formula, without the checks that would ask for the survival."""
        return self.laplace.__wrapped__(self, s)  # type: ignore[attr-defined]

    @functools.cached_property
    def _inverted(self) -> inversion.InvertedSurvival:
        return inversion.InvertedSurvival(self._own_laplace, describe(self))

    def _prepare(self) -> None:
        """Make any table that the survival needs, so that its errors show when a model is built."""

    def _never_leaving(self) -> float:
        """φ(∞)."""
        return from_survival.limit(self.survival)

    def _density_laplace(self, s: Array) -> Array:
        """ψ̂(s) = 1 − s·φ̂(s), jumps included, for a flat complex array."""
        result = np.empty_like(s)
        staying = self._never_leaving() if (s.real <= 0).any() else 0.0
        # Those who never leave make φ̂ diverge where ψ̂ need not, so they are taken out first.
        apart = (s == 0) | ((s.real <= 0) & (staying > 0))
        result[apart] = 1.0 - staying
        for chosen, transform, start in (
            (~apart, self.laplace, 1.0),
            (apart & (s != 0), lambda z: self._leaving_laplace(z, staying), 1.0 - staying),
        ):
            if chosen.any():
                value = transform(s[chosen])
                result[chosen] = np.where(np.isinf(value), np.inf, start - s[chosen] * value)
        return result

    def _leaving_laplace(self, s: Array, staying: float) -> Array:
        return quadrature.laplace(lambda age: self.survival(age) - staying, s, sorted_breaks(self))


_CHECKS = {name: hooks.checked(name, getattr(Kernel, name)) for name in hooks.NAMES}
subclassing.adapt_methods(Kernel, _ADAPTERS)


def sorted_breaks(kernel: Kernel) -> Array:
    """The kernel's distinct breaks that are positive and finite, in order."""
    given = kernel.breaks()
    if given is None or (isinstance(given, tuple) and not given):
        return np.empty(0)
    ages = np.unique(np.asarray(list(given) if isinstance(given, set) else given, dtype=float))
    return ages[(ages > 0) & (ages < np.inf)]
