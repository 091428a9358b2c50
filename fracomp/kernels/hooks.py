"""Checks of a kernel's optional methods, its hooks, against its survival function.

A hook is checked when it is first used, so making a kernel costs nothing. One that disagrees is
set aside with a warning, and what ``Kernel`` derives from the survival takes its place.
"""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from typing import Any

import numpy as np

from fracomp.kernels import from_survival, quadrature
from fracomp.kernels.deferred import describe
from fracomp.support.arrays import Array
from fracomp.support.errors import held_warnings, warn

Method = Callable[..., Any]

_checking: ContextVar[tuple[int, ...]] = ContextVar("checking", default=())
_TOLERANCE = 1e-6
_DRAWS = 50_000
_NONE = np.empty(0)
_LEFT = -0.01, -0.11, -0.47, -1.9, -7.7, -61
_PATH = np.append(np.arange(1, 256) / 256, 1 - 2.0 ** -np.arange(9, 55)).astype(complex)
_SMALL = 1e-4
"""Below this, in units of one over the median stay, a formula in ``s`` may cancel."""


def checked(name: str, derived: Method) -> Callable[[Method], Method]:
    """Make a method give way to ``derived`` where it disagrees with the kernel's survival."""

    def adapter(method: Method) -> Method:
        original = method.__wrapped__  # type: ignore[attr-defined]

        def call(kernel: Any, *args: Any, **kwargs: Any) -> Any:
            cls = type(kernel)
            # A parent's method that is reached through super() describes another survival.
            inherited = getattr(getattr(cls, name), "__wrapped__", None) is not original
            if cls.trusted is True or inherited or kwargs or id(kernel) in _checking.get():
                return method(kernel, *args, **kwargs)
            if name == "laplace":
                return _laplace(kernel, derived, method, *args)
            if _is_sound(kernel, name, _FAULTS[name], warns=True):
                return method(kernel, *args)
            if name == "breaks":
                return [*(() if (given := method(kernel)) is None else given), *_jumps(kernel)]
            if name == "mean":  # The derived one asks laplace, which may ask the mean.
                return float(_transform(kernel, np.zeros(1))[0])
            return derived(kernel, *args)

        return call

    return adapter


@contextmanager
def unchecked(kernel: Any) -> Iterator[None]:
    """Let the kernel's hooks answer as they are written."""
    token = _checking.set((*_checking.get(), id(kernel)))
    try:
        yield
    finally:
        _checking.reset(token)


def _is_sound(kernel: Any, name: str, fault: Callable[[Any], str], warns: bool) -> bool:
    """The verdict of one check, which is kept.

    The trials of a fit are copies of one declared kernel. While none has failed, only the 1st,
    2nd, 4th, 8th... of them are checked.
    """
    verdicts, passes = kernel._verdicts, kernel._passes
    if name not in verdicts:
        found, count = "", passes[name]
        if count < 0 or count & (count + 1) == 0:
            with (
                unchecked(kernel),
                np.errstate(all="ignore"),
                held_warnings(),
                quadrature.untraced(),
            ):
                found = fault(kernel)
        passes[name] = -1 if found or count < 0 else count + 1
        verdicts[name] = not found
        if found and warns:
            warn(
                f"{name}() of {describe(kernel)} disagrees with its survival: {found}. "
                "The survival is used in its place. Mend the method, or remove it."
            )
    return bool(verdicts[name])


def _difference(where: str, points: Any, given: Any, true: Any, scale: Any = 0.0) -> str:
    """The first disagreement in words, or nothing."""
    points, given, true = map(np.atleast_1d, (points, given, true))
    close = np.isclose(given, true, rtol=_TOLERANCE, atol=0)
    wrong = ~(close | (np.abs(given - true) <= _TOLERANCE * scale))
    if not wrong.any():
        return ""
    index = wrong.argmax()
    return f"{where.format(points[index])} is {given[index]:.8g}, not {true[index]:.8g}"


def _transform(kernel: Any, s: Array) -> Array:
    edges = np.array([0.0, np.inf])
    return np.array([quadrature.integrals(kernel.survival, edges, z, kernel._breaks)[0] for z in s])


def _mean_fault(kernel: Any) -> str:
    return _difference("it", 0, kernel.mean(), _transform(kernel, np.zeros(1)))


def _slope_fault(kernel: Any, hazard: bool) -> str:
    ages = 0.9863 * kernel._typical_ages  # Off the jumps, on which quantiles land.
    survival, slope = (
        kernel.survival(ages),
        from_survival.density(kernel.survival, ages, kernel._breaks),
    )
    given, per = (kernel.hazard(ages), survival) if hazard else (kernel.density(ages), 1.0)
    return _difference("at age {:.6g} it", ages, given, slope / per, 10 / ages / per)


def _sample_fault(kernel: Any) -> str:
    draws = np.sort(kernel.sample(_DRAWS, 0))
    if not draws.min() >= 0:
        return ""  # Whoever uses the draws refuses them.
    ages = np.append(draws[:: _DRAWS // 100], kernel._typical_ages)
    ages = ages[(ages > 1e-300) & (ages < 1e300)]
    longer = 1 - np.searchsorted(draws, ages, side="right") / _DRAWS
    true = np.clip(longer, kernel.survival(ages * (1 + 1e-9)), kernel.survival(ages * (1 - 1e-9)))
    # By the Dvoretzky-Kiefer-Wolfowitz inequality, chance exceeds this once in a billion times.
    allowed = np.sqrt(np.log(2e9) / (2 * _DRAWS))
    where = "the share of draws above {:.6g}"
    return _difference(where, ages, longer, true, allowed / _TOLERANCE)


def _memory_fault(kernel: Any) -> str:
    """κ convolved with φ is the integral of 1 − φ."""
    times = kernel._typical_ages[[1, 3]] * 1.37
    if kernel.integrated_memory(times) is None:
        return ""

    def integral(function: Method, t: float) -> float:
        return float(quadrature.integrals(function, np.array([0, t]), 0.0, kernel._breaks)[0])

    def convolution(t: float) -> float:
        return integral(lambda age: kernel.integrated_memory(t - age) * kernel.survival(age), t)

    true = [t - integral(kernel.survival, t) for t in times]
    where = "at t = {:.6g} its convolution with the survival"
    return _difference(where, times, list(map(convolution, times)), true)


def _jumps(kernel: Any, breaks: Array = _NONE) -> Array:
    return from_survival.SurvivalTable(kernel.survival, breaks).jumps()


def _breaks_fault(kernel: Any) -> str:
    """With no break declared, the integrators search for jumps themselves."""
    breaks = kernel._breaks
    for age in np.setdiff1d(_jumps(kernel, breaks), breaks) if breaks.size else ():
        if not np.isclose(age, breaks, rtol=1e-12, atol=0).any():
            return f"it leaves out the jump at age {age:.12g}"
    return ""


_FAULTS: dict[str, Callable[[Any], str]] = {
    "mean": _mean_fault,
    "density": lambda kernel: _slope_fault(kernel, hazard=False),
    "hazard": lambda kernel: _slope_fault(kernel, hazard=True),
    "sample": _sample_fault,
    "integrated_memory": _memory_fault,
    "breaks": _breaks_fault,
}
NAMES = ("laplace", *_FAULTS)


def _laplace(kernel: Any, derived: Method, method: Method, s: Array) -> Array:
    """The kernel's own transform where it is sound, and quadrature elsewhere.

    A correct formula is often 0/0 at 0, cancels near 0, or runs on past the point where the
    integral diverges. Each of those regions is checked apart, and needs no warning.
    """
    rate = 1 / kernel._typical_ages[1]

    def formula(points: Array) -> Array:
        return np.array(method(kernel, points.copy()))

    def cut_off(points: Array) -> Array:
        return np.where([_converges(formula, z.real) for z in points], formula(points), np.inf)

    def holds(region: str, form: Method, *trials: complex) -> bool:
        def fault(_: Any) -> str:
            points = rate * np.array(trials)
            given = form(points.astype(complex))
            return _difference("at s = {:.6g} it", points, given, _transform(kernel, points))

        return _is_sound(kernel, region, fault, warns=region == "laplace")

    if not (kernel._inverts or holds("laplace", kernel.laplace, 0.02, 0.5, 8, 0.5 + 2j)):
        return derived(kernel, s)
    values = formula(s)
    if values.shape != s.shape:
        return values
    # Far out a power overflows, where the transform of any survival is 1/s.
    overflowed = np.isnan(values) & (np.abs(s) > 1e12 * rate) & ((s.imag != 0) | (s.real > 0))
    values[overflowed] = 1 / s[overflowed]
    small, left = np.abs(s) < _SMALL * rate, (s.imag == 0) & (s.real < 0)
    doubtful = np.zeros(s.shape, dtype=bool)
    if left.any() and (kernel._inverts or not holds("left of 0", formula, -1e-5, *_LEFT)):
        doubtful |= left
        # An inverted survival has no digits in the tail that would check this.
        if (far := left & ~small).any() and (kernel._inverts or holds("cut off", cut_off, *_LEFT)):
            values[far], doubtful[far] = cut_off(s[far]), False
    doubtful |= ~(values.real >= 0) & (s.imag == 0) & ~np.isnan(s)
    for region, inside, trials in (
        ("at 0", s == 0, [0]),
        ("near 0", small & (s != 0), [1e-14, 1e-9]),
    ):
        if inside.any() and not holds(region, formula, *trials):
            doubtful |= inside
    if doubtful.any():
        values[doubtful] = derived(kernel, s[doubtful])
    return values


def _converges(formula: Method, s: float) -> bool:
    """Leftwards from 0, a transform is real and rises until the point where it diverges."""
    path = formula(s * _PATH)
    real = np.abs(path.imag) <= 1e-12 * path.real
    return bool(real.all() and (path.real[1:] >= (1 - 1e-8) * path.real[:-1]).all())
