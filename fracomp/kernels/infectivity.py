"""How infectious a person is, by the time since entering the compartment."""

import functools
import math
from collections.abc import Callable
from contextlib import suppress
from typing import Any

import attrs
import numpy as np

from fracomp.kernels import from_survival, spectrum, subclassing
from fracomp.kernels.base import Kernel, sorted_breaks
from fracomp.kernels.deferred import Deferrable, describe, number, require_numbers, up_to_two
from fracomp.kernels.distributions import as_kernel
from fracomp.kernels.exponential import Exponential
from fracomp.kernels.mittag_leffler import MittagLeffler, relaxation, weight, weight_laplace
from fracomp.kernels.subclassing import behaves_as, drop_closed_forms
from fracomp.kernels.tempered import untempered
from fracomp.plotting.kernels import plot_by_age
from fracomp.support.arrays import Array
from fracomp.support.errors import CodeError, ModelError

_ADAPTERS = {"profile": subclassing.elementwise(0.0)}
_FROM_PROFILE = ("_check", "_pressure", "_pressure_laplace", "_pressure_modes")
_TRIAL_AGES = np.geomspace(1e-3, 1e3, 61)
_SCANNED_AGES = 2.0 ** (np.arange(-12, 18)[:, None] + np.arange(4096) / 4096)
"""By octave, the ages at which a Python function is searched for spikes."""
_SPIKE_WIDTH, _SPIKE_HEIGHT = 256, 0.05
"""A spike differs, by this share and in one direction, from the values this many ages away."""
_MOST_SPIKES = 100
_OCTAVES = 1.037 * 2.0 ** np.arange(-20, 31)
_STRETCHES = _OCTAVES[30::5]


class Infectivity(Deferrable):
    """A profile ρ(age). As in a kernel, numeric fields may be given expressions."""

    def __init_subclass__(cls, **kwargs: Any) -> None:
        super().__init_subclass__(**kwargs)
        drop_closed_forms(cls, Infectivity, _FROM_PROFILE)
        subclassing.adapt_methods(cls, _ADAPTERS)

    def profile(self, age: Any, kernel: Kernel | None) -> Array:
        """ρ(age), for a person whose stay has the waiting time ``kernel``."""
        raise ModelError(
            f"{type(self).__name__} has no profile.",
            "Give the class a method profile(self, age, kernel).",
        )

    def plot(
        self,
        kernel: Kernel,
        ax: Any = None,
        *,
        ages: Any = None,
        logx: bool = False,
        logy: bool = False,
        label: str | None = None,
        **style: Any,
    ) -> Any:
        """Plot ρ for a stay with the waiting time ``kernel``, as ``Kernel.plot`` plots φ."""
        stay = as_kernel(kernel)
        ages = from_survival.ages_to_plot(stay.survival, sorted_breaks(stay), ages, logx)
        label = describe(self) if label is None else label
        values = self.profile(ages, stay)
        return plot_by_age(
            ages, values, ax, quantity="infectivity", label=label, logx=logx, logy=logy, **style
        )

    def _check(self, kernel: Kernel | None) -> None:
        """Refuse a kernel that this profile does not suit."""
        present = (
            _TRIAL_AGES if kernel is None else _TRIAL_AGES[kernel.survival(_TRIAL_AGES) > 1e-9]
        )
        self._pressure(present, kernel)

    def _pressure(self, age: Array, kernel: Kernel | None) -> Array:
        """ρφ on a flat array. ρ is not asked for where nobody is left, as it may overflow there."""
        survival = np.ones_like(age) if kernel is None else kernel.survival(age)
        present = survival > 1e-300
        result = np.where(np.isnan(survival), np.nan, 0.0)
        if present.any():
            profile = self.profile(age[present], kernel)
            _require_non_negative(self, age[present], profile)
            result[present] = profile * survival[present]
        return result

    def _breaks(self, kernel: Kernel) -> Array:
        """The ages at which ρ or its slope jumps."""
        return np.empty(0)

    def _pressure_laplace(self, s: Array, kernel: Kernel | None) -> Array | None:
        """The transform of ρφ, if it has a closed form."""
        return None

    def _pressure_modes(
        self, kernel: Kernel | None, horizon: float, tolerance: float
    ) -> tuple[Array, Array] | None:
        """ρφ as a sum of exponentials, if it is one."""
        return None


def _require_non_negative(profile: Infectivity, ages: Array, values: Array) -> None:
    if (bad := ~(values >= 0)).any():
        first = np.flatnonzero(bad)[ages[bad].argmin()]
        raise ModelError(
            f"The infectivity {describe(profile)} is {values[first]:.6g} at age {ages[first]:.6g}.",
            "It must be a number, 0 or more, at every age.",
        )


@attrs.frozen
class MittagLefflerInfectivity(Infectivity):
    """The profile with ρφ = a^(β−1) τ^(−β) E_{α,β}(−(a/τ)^α), whose memory is τ^(−β) D^(1−β).

    α and τ are those of the stay: a ``MittagLeffler``, an ``Exponential`` (α = 1), or ``Tempered``
    around one of them. See Angstmann, Henry and McGann (2017).

    Attributes:
        beta: The order, from α to 1 + α. Below α, ρ would turn negative, and above 1 + α, ρφ
            would grow without bound. At 1, ρ = 1/τ. Above 1, ρ rises from 0 with age, and the
            memory is a fractional integral.
    """

    beta: float = attrs.field(converter=number, validator=up_to_two)

    def _stay(self, kernel: Kernel | None) -> tuple[float, float, float]:
        """α, τ and the total tempering of the stay."""
        require_numbers(self)
        kernel = None if kernel is None else as_kernel(kernel)
        inner, tempering = untempered(kernel)
        if not (behaves_as(inner, MittagLeffler) or behaves_as(inner, Exponential)):
            found = "no kernel" if kernel is None else f"the kernel {describe(kernel)}"
            raise ModelError(
                f"{describe(self)} takes alpha and tau from the stay, which has {found}.",
                "Give the stay a MittagLeffler or Exponential kernel, tempered or not, "
                "or give the infectivity as a number or a function of age.",
            )
        require_numbers(kernel)
        alpha, tau = (
            (inner.alpha, inner.tau) if isinstance(inner, MittagLeffler) else (1.0, inner.mean())
        )
        if self.beta < alpha:
            raise ModelError(
                f"The infectivity has beta={self.beta!r}, below alpha={alpha!r} of its stay "
                f"{describe(kernel)}, so it would turn negative.",
                "Choose alpha <= beta <= 1 + alpha.",
            )
        if self.beta > 1 + alpha + 1e-15:
            raise ModelError(
                f"The infectivity has beta={self.beta!r}, above 1 + alpha for its stay "
                f"{describe(kernel)}, so one case would infect ever faster, without bound.",
                "Choose alpha <= beta <= 1 + alpha.",
            )
        return alpha, tau, sum(tempering)

    def profile(self, age: Any, kernel: Kernel | None) -> Array:
        alpha, tau, _ = self._stay(kernel)
        if self.beta == 1:
            return np.full_like(age, 1 / tau)
        survival = relaxation(alpha, 1.0, age / tau)
        return np.where(survival == 0, 0.0, weight(alpha, self.beta, tau, age) / survival)

    def _check(self, kernel: Kernel | None) -> None:
        self._stay(kernel)

    def _pressure(self, age: Array, kernel: Kernel | None) -> Array:
        alpha, tau, tempering = self._stay(kernel)
        values = weight(alpha, self.beta, tau, age)
        return values * np.exp(-tempering * age) if tempering else values

    def _pressure_laplace(self, s: Array, kernel: Kernel | None) -> Array:
        alpha, tau, tempering = self._stay(kernel)
        if tau == math.inf:
            return np.zeros_like(s)
        return weight_laplace(alpha, self.beta, tau, s + tempering)

    def _pressure_modes(
        self, kernel: Kernel | None, horizon: float, tolerance: float
    ) -> tuple[Array, Array] | None:
        alpha, tau, _ = self._stay(kernel)
        inner, tempering = untempered(kernel)
        if alpha == self.beta == 1:
            rates = inner.modes(horizon, tolerance)[0]
            modes: tuple[Array, Array] | None = rates, rates.copy()
        else:
            modes = spectrum.pressure_modes(alpha, self.beta, tau, horizon, tolerance)
        if modes is None:
            return None
        rates, weights = modes
        for rate in tempering:  # One at a time, to round exactly as the survival's rates do.
            rates = rates + rate
        return rates, weights


@attrs.frozen
class AgeFunction(Infectivity):
    """Any Python function of age, written for arrays or for single numbers.

    It may be infinite at age 0, if it can be integrated there.
    """

    function: Callable[[Any], Any] = attrs.field()

    @function.validator
    def _is_callable(self, _: Any, value: Any) -> None:
        if not callable(value):
            raise ModelError(f"The infectivity {value!r} is not a function.", "Give one of age.")

    def _describe(self) -> str:
        return getattr(self.function, "__name__", None) or describe(self.function)

    def profile(self, age: Any, kernel: Kernel | None = None) -> Array:
        values = self._all_at_once(age) if self._is_elementwise else None
        if values is None:
            values = np.array([self._at(one) for one in age.tolist()], dtype=float)
        _require_non_negative(self, age, values)
        return values

    def _breaks(self, kernel: Kernel) -> Array:
        """The switches of an expression, or the spikes of a function, at ages that people reach.

        Switches are sought in ever longer stretches, until they prove to recur without end.
        """
        reached = _OCTAVES[: 1 + np.count_nonzero(kernel.survival(_OCTAVES) > 1e-30)][-1]
        if not hasattr(self.function, "switches"):
            return self._spikes[self._spikes < reached]
        found, low = np.empty(0), 0.0
        for high in np.unique(np.minimum(_STRETCHES, reached)).tolist():
            new = self.function.switches(high)
            found, low = np.append(found, new[new >= low]), high
            if np.count_nonzero(new > high / 2) > 16:
                break
        return found

    @functools.cached_property
    def _spikes(self) -> Array:
        """An age within each bump or dip that is narrow beside its age. A sum could miss those."""
        values = []
        with suppress(ModelError):  # It need not exist at every age.
            for ages in _SCANNED_AGES:
                values.append(self.profile(ages))
        row, gap = np.concatenate([[], *values]), _SPIKE_WIDTH
        before, here, after = row[: -2 * gap], row[gap:-gap], row[2 * gap :]
        with np.errstate(all="ignore"):
            height = np.maximum(here, np.maximum(before, after))
            apart = (here - before) / height * ((here - after) / height) > _SPIKE_HEIGHT**2
        edges = np.flatnonzero(np.diff(apart, prepend=False, append=False))
        return _SCANNED_AGES.flat[gap + (edges[::2] + edges[1::2] - 1) // 2][:_MOST_SPIKES]

    @functools.cached_property
    def _is_elementwise(self) -> bool:
        """Whether an array may stand for its ages: not if the function sums or sorts it, say."""
        if hasattr(self.function, "switches"):
            return True
        ages = _TRIAL_AGES[::10]
        together = self._all_at_once(ages)
        try:
            return together is None or np.allclose(
                together, [self._at(age) for age in ages.tolist()], rtol=1e-9, equal_nan=True
            )
        except ModelError:  # It need not exist at every age.
            return True

    def _all_at_once(self, ages: Array) -> Array | None:
        """The values, unless the function turns out to be for single numbers."""
        if ages.size < 2:  # numpy lets an array of one pass for a number, with a warning.
            return None
        try:
            values = np.asarray(self.function(ages.copy()))
        except Exception:  # A true failure shows again when the ages are taken one by one.
            return None
        # A single result is a constant, or else a reduction such as np.max([0, age]): ask again.
        fits = values.shape == ages.shape and values.dtype.kind in "biuf"
        return values.astype(float) if fits else None

    def _at(self, age: float) -> float:
        try:
            return float(self.function(age))
        except Exception as error:
            if age == 0 and isinstance(error, ZeroDivisionError):
                return math.inf
            with suppress(Exception):  # It may be for arrays alone.
                (value,) = self.function(np.array([age]))
                return float(value)
            raise CodeError(
                f"The infectivity {describe(self)} failed at age {age:.6g}: "
                f"{type(error).__name__}: {error}.",
                "It must return a number, 0 or more, at every age.",
            ) from error
