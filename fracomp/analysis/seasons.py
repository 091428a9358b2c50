"""Rates that repeat: their period, and functions of the time of year.

Only the declaration decides that a rate is periodic, as no set of samples can show it.
"""

from fractions import Fraction
from functools import cache, cached_property
from typing import NamedTuple

import numpy as np
from numpy.polynomial import legendre, polynomial

from fracomp.analysis.laplace import LaplaceTransform
from fracomp.analysis.operator_symbol import OperatorSymbol
from fracomp.derivation.binding import Instance
from fracomp.expressions.switches import find_switches, locate_switches
from fracomp.expressions.tree import Expr
from fracomp.support.arrays import Array

# Two periods have one in common if their ratio is a fraction of such numbers, to rounding.
_LARGEST_MULTIPLE, _ROUNDING = 2000, 1e-12
_OWN_PERIODS = {"sin": 2 * np.pi, "cos": 2 * np.pi, "tan": np.pi, "floor": 1.0}

_STAGES = 6
# Radau's nodes on (0, 1], and the integrals of their polynomials from 0 to each of them.
NODES = (np.sort(legendre.legroots([0] * (_STAGES - 1) + [-1, 1]).real) + 1) / 2
_BASIS = np.linalg.inv(legendre.legvander(2 * NODES - 1, _STAGES - 1))
INTEGRALS = legendre.legval(2 * NODES - 1, legendre.legint(_BASIS, lbnd=-1, scl=0.5)).T
# The last node is the end of a panel, where a rate may jump. It is read this share of it sooner.
_INSIDE = 1e-9


def lagrange(places: Array, order: int = 0) -> Array:
    """The polynomials of the ``NODES``, or a derivative of them, along a new last axis."""
    coefficients = legendre.legder(_BASIS, order, scl=2)
    return legendre.legvander(2 * places - 1, len(coefficients) - 1) @ coefficients


class _Aperiodic(Exception):
    """An expression is not written as one that repeats."""


class _Course(NamedTuple):
    """A function ``drift × t + p(t)``. ``p`` has the ``period``, which is 0 if it is constant."""

    drift: Array
    period: float


def declared_period(instance: Instance) -> float | None:
    """The period with which all values repeat: 0 if they are constant, and None if they do not."""
    evaluate = instance.evaluate
    parameters, still = evaluate.parameters, np.zeros(instance.width)

    @cache
    def course(expr: Expr) -> _Course:
        op, args = expr.op, expr.args
        if not parameters.needs(expr) & {"time", "steps"}:
            return _Course(still, 0.0)
        if op in ("time", "parameter"):
            return (
                _Course(still + 1, 0)
                if op == "time"
                else course(parameters.definitions[expr.value])
            )
        constant = [not parameters.needs(arg) for arg in args]
        if op == "mul":
            factors = (
                evaluate.by_group(arg) for arg, own in zip(args, constant, strict=True) if own
            )
            scale = np.prod([still + 1, *factors], axis=0)
            if not scale.any():
                return _Course(still, 0.0)
        if op in ("function", "schedule"):
            raise _Aperiodic
        parts = list(map(course, args))
        drifts, period = (
            np.array([part.drift for part in parts]),
            _common([p.period for p in parts]),
        )
        drift = drifts.sum(axis=0)
        drift *= np.abs(drift) > _ROUNDING * np.abs(drifts).sum(axis=0)
        if op in ("add", "neg", "lag") or not drifts.any():
            return _Course(-drift if op == "neg" else drift, period)
        if op == "stack":
            return _Course(drifts.diagonal(), period)
        if op == "mul" and constant.count(False) == 1:
            return _Course(scale * drift, period)
        if op in _OWN_PERIODS or (op == "mod" and constant[1]):
            cycle = still + (_OWN_PERIODS[op] if op != "mod" else evaluate.by_group(args[1]))
            own = np.abs(cycle[drift != 0] / drift[drift != 0]).tolist()
            return _Course(drift if op == "floor" else still, _common([period, *own]))
        raise _Aperiodic

    try:
        found = [course(guard.value) for guard in instance.system.guards]
        period = _common([part.period for part in found])
    except _Aperiodic:
        return None
    return None if any(part.drift.any() for part in found) else period


def _common(periods: list[float]) -> float:
    """The least common multiple of those that are not 0."""
    found = max(periods, default=0.0)
    if not np.isfinite(periods).all():
        raise _Aperiodic
    for period in filter(None, periods):
        ratio = Fraction(found / period).limit_denominator(_LARGEST_MULTIPLE)
        is_exact = abs(ratio - found / period) <= _ROUNDING * ratio
        if not is_exact or (ratio.denominator > 1 and ratio.numerator > _LARGEST_MULTIPLE * 2):
            raise _Aperiodic
        found *= ratio.denominator
    return found


def jumps_within(instance: Instance, period: float) -> Array:
    """The times of one period at which a value, or its lag, may jump or turn a corner."""
    parameters = instance.evaluate.parameters
    guarded = (guard.value for guard in instance.system.guards)
    switches = find_switches(
        guarded, parameters.definitions, lambda e: "time" in parameters.needs(e)
    )
    known = [pair for pair in switches if not any("state" in parameters.needs(e) for e in pair)]

    def value(expr: Expr, times: Array) -> Array:
        def lagged(_: object, lag: Expr) -> Array:
            return value(lag.args[0], (times - instance.evaluate(lag.args[1])) % period)

        return np.asarray(instance.evaluate.at(time=times, lag=lagged)(expr))

    found = np.append(0.0, locate_switches(known, value, period, instance.breaks))
    lags = np.concatenate([[0.0], *(lag.delays for lag in instance.lags)])
    return np.unique((found[:, None] + lags) % period)


class Cycle:
    """One period, with two sets of times.

    Rates are read at the ``times``, which are Radau's nodes on panels that end at each jump. A
    *series* is a Fourier series of ``size`` terms, held as its values at so many even steps.
    Both lie along the first axis of an array.
    """

    def __init__(self, period: float, size: int, jumps: Array) -> None:
        self.period, self.size = period, size
        edges = np.union1d(np.linspace(0, period, size + 1), jumps)
        edges = edges[np.diff(edges, append=np.inf) > _ROUNDING * period]
        self.widths = np.diff(edges)
        inside = np.minimum(NODES, 1 - _INSIDE)
        self.times = (edges[:-1, None] + self.widths[:, None] * inside).ravel()
        self.weights = np.outer(self.widths, INTEGRALS[-1]).ravel() / period
        self.frequencies = 2j * np.pi / period * np.arange(size // 2 + 1)

    @cached_property
    def _waves(self) -> Array:
        return np.exp(np.outer(self.times, self.frequencies))

    def mean(self, values: Array) -> Array:
        """Return the mean of values at the ``times``."""
        return np.tensordot(self.weights, values, 1)

    def series(self, values: Array) -> Array:
        """Return the series that is nearest to values at the ``times``."""
        mean = self.mean(values)
        varying = np.where(np.ptp(values, axis=0) > 0, values - mean, 0.0)
        spectrum = np.tensordot(self._waves.T, (varying.T * self.weights).T, 1).conj()
        return mean + self.from_spectrum(spectrum)

    def on_panels(self, values: Array) -> Array:
        """Return the nearest polynomials on ``size`` equal panels, by panel and node."""
        panel, place = np.divmod(self.times * (self.size / self.period), 1)
        shares = lagrange(place) * (self.size * self.weights)[:, None] / INTEGRALS[-1]
        firsts = panel.searchsorted(np.arange(self.size))
        return np.stack([np.add.reduceat((values.T * own).T, firsts) for own in shares.T], axis=1)

    def values(self, series: Array, ago: float = 0.0) -> Array:
        """Return the values of a series so long before the ``times``."""
        spectrum = (self.spectrum(series).T * np.exp(-ago * self.frequencies)).T
        return spectrum[0].real + 2 * np.tensordot(self._waves[:, 1:], spectrum[1:], 1).real

    def values_at(self, series: Array, times: Array) -> Array:
        """Return its values at any times, with no table of waves."""
        if not np.ptp(series, axis=0).any():
            return np.repeat(series[:1], times.size, axis=0)
        spectrum, turns = self.spectrum(series), np.exp(self.frequencies[1] * times)
        return 2 * np.moveaxis(polynomial.polyval(turns, spectrum).real, -1, 0) - spectrum[0].real

    def spectrum(self, series: Array) -> Array:
        """Return its coefficients at the ``frequencies``."""
        return np.fft.rfft(series, axis=0, norm="forward")

    def from_spectrum(self, spectrum: Array) -> Array:
        return np.fft.irfft(spectrum, self.size, axis=0, norm="forward")

    def swing(self, hazard: Array) -> Array:
        """Return ``exp ∫ (λ − mean λ)`` for the series of a hazard.

        Divided by it, a sum decays as it would at the mean hazard.
        """
        spectrum = self.spectrum(hazard)
        spectrum[0], spectrum[1:] = 0.0, (spectrum[1:].T / self.frequencies[1:]).T
        return np.exp(self.from_spectrum(spectrum))


def symbols_at(symbol: OperatorSymbol, z: float, cycle: Cycle) -> Array:
    """Return the symbol at ``z`` plus each frequency, by frequency, stay and group."""
    found = np.zeros((cycle.frequencies.size, *symbol.operators.shape), complex)
    for operator in symbol.kinds:
        values = np.asarray(operator.symbol(z + cycle.frequencies[1:]))
        found[1:, symbol.operators == operator] = values[:, None]
    found -= symbol.leak
    found[0] = symbol(z)
    return found


def transforms_at(transforms: list[LaplaceTransform], s: Array, cycle: Cycle) -> Array:
    """Return each ĝ at its own ``s`` plus each frequency, or nan where that is not known."""

    @cache
    def column(transform: LaplaceTransform, own: complex) -> Array:
        points = own + cycle.frequencies
        if transform.exponential:
            return transform.exponential[0] / (points + transform.exponential[1])
        if not transform.closed and own.real < 0 and own.real < transform.edge:
            return np.full(points.size, np.nan)
        if own.imag:
            return transform(points)
        waves = transform(points[1:]) if cycle.size > 1 else np.empty(0)
        return np.append(transform.real(np.array(own.real)), waves)

    with np.errstate(all="ignore"):
        columns = [column(*pair) for pair in zip(transforms, s.tolist(), strict=True)]
    return np.reshape(columns, (-1, cycle.frequencies.size)).T
