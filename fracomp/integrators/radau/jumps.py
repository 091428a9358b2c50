"""The jumps that an instantaneous part ``c f`` gives to the state.

Where ``f`` jumps, at time 0 or at a step of a schedule, so does the state. The new state is the
root of ``x = x⁻ + θ c (f(x) − f⁻)`` that is reached from ``x⁻`` as ``θ`` goes from 0 to 1. A daily
schedule has hundreds of these, so the search is compiled.
"""

from collections.abc import Sequence
from typing import Literal, NamedTuple

import numpy as np

from fracomp.assembly.inputs import sample_signals
from fracomp.derivation.binding import Instance
from fracomp.derivation.primitives import IllPosed, integral_weights, primitives_of
from fracomp.integrators.instantaneous import InstantaneousPart, RightHandSides, linearise
from fracomp.integrators.signals import Signals
from fracomp.support.arrays import Array
from fracomp.support.jit import compiled_in_place, internal

_SHORTEST_STRIDE = 1e-9
"""If ``θ`` cannot advance even by this, the root has met a fold and does not go on."""
_SETTLED = 1e-14
"""Newton's method stops once no correction is above this share of its own state."""
_ROUNDING = 1e-11
"""Corrections that stop shrinking are only rounding if below this share of the largest state."""


class _Search(NamedTuple):
    """The equation of one jump, and the arrays in which it is solved."""

    signals: Array
    """Just after the jump."""
    factors: Array
    before: Array
    held: Array
    """``c``, ``x⁻`` and ``c f⁻``. These and the next three are by channel and group."""
    root: Array
    trial: Array
    rates: Array
    jacobian: Array
    """That of ``f``, at the latest trial."""
    matrix: Array


class Jumps(InstantaneousPart):
    """The jumps of the state, for an integrator whose steps stop at them.

    Attributes:
        times: Those at which ``f`` may jump, each with the signals before and after it.
        initial: The channels at time 0.
        withheld: ``c f(0)`` where the equations take that off, so as not to jump; else 0.
    """

    def __init__(self, instance: Instance, signals: Signals, starts_continuous: bool) -> None:
        super().__init__(instance)
        self.signals = signals
        times, end = np.append(0.0, signals.jumps), signals.edges[-1:]
        sides = zip(self._levels(times, "left"), self._levels(times, "right"), strict=True)
        self.times = dict(zip(times.tolist(), sides, strict=True))
        if end[0] in instance.breaks:
            after = sample_signals(instance, self.program, end)[0]
            self.times[float(end[0])] = self._levels(end, "left")[0], after
        self.initial, self.withheld = np.zeros((2, *self.factors.shape))
        self.initial[: len(instance.initial)] = instance.initial
        if starts_continuous:
            lagged = self.lagged(np.zeros(1), instance.initial[None])[0]
            self.withheld = self(np.concatenate([self.times[0.0][1], lagged]), self.initial)

    def across(self, time: float, channels: Array, lagged: Sequence[Array] = ()) -> Array:
        """The channels just after a jump, from those just before.

        ``lagged`` is what the past gives the lags on either side. Only a lag can cause a jump at
        any but the ``times``.
        """
        before, after = self.times.get(time) or [self._levels(np.array([time]), "left")[0]] * 2
        if lagged:
            before, after = map(np.concatenate, zip((before, after), lagged, strict=True))
        held = self(before, channels) if time else self.withheld
        root, trial, rates = np.empty((3, *channels.shape))
        first, last, matrix = np.empty((3, self.states, self.states))
        search = _Search(after, self.factors, channels, held, root, trial, rates, last, matrix)
        reached = _follow_root(self.sides, search, first)
        self.refuse_ill_posed(first, time)
        if not reached:
            raise IllPosed(
                f"The model is ill-posed at t = {time:.6g}: the operator's instantaneous term "
                "makes the state jump, and x = x(before) + (1 - alpha) f(x)/normalisation has no "
                "solution that continues the classic one."
            )
        self.refuse_ill_posed(last, time)
        return root

    def lagged_inputs(self) -> Array:
        """By lag and group, its input just after the latest jump."""
        return self.sides.registers[[lag.input for lag in self.lags]]

    def _levels(self, times: Array, side: Literal["left", "right"]) -> Array:
        """The signals as the steps see them on one side of each time, by time, signal and group."""
        edges, powers, groups = self.signals.edges, self.signals.powers, self.instance.width
        if not (powers.size and times.size):
            return np.empty((times.size, 0, groups))
        piece = edges[1:-1].searchsorted(times, side)
        x = 2 * (times - edges[piece]) / (edges[piece + 1] - edges[piece]) - 1
        values = np.vander(x, powers.shape[1], increasing=True)[:, None] @ powers[piece]
        return np.maximum(values, self.signals.lowest).reshape(times.size, -1, groups)


def jumps_of(instance: Instance, signals: Signals) -> Jumps | None:
    """None unless an equation has an instantaneous part at these numbers."""
    form = primitives_of(instance).form
    if form is None or not form.has_instantaneous_part:
        return None
    weights = (integral_weights(instance, channel) for channel in range(len(instance.initial)))
    if not any(weight.instantaneous for row in weights for weight in row):
        return None
    return Jumps(instance, signals, form.starts_continuous)


@compiled_in_place
def _follow_root(sides: RightHandSides, search: _Search, first_jacobian: Array) -> bool:
    """Follow the root in ``θ``, in strides that Newton's method can take. False if it is lost."""
    root, trial, before = search.root.flat, search.trial.flat, search.before.flat
    linearise(sides, search.signals, search.before, search.rates, first_jacobian)
    for index in range(search.root.size):
        root[index] = before[index]
    reached, stride = 0.0, 1.0
    while reached < 1 and stride > _SHORTEST_STRIDE:
        theta = min(reached + stride, 1.0)
        for index in range(search.root.size):
            trial[index] = root[index]
        if _newton(sides, search, theta):
            for index in range(search.root.size):
                root[index] = trial[index]
            reached, stride = theta, 2 * stride
        else:
            stride /= 4
    return reached == 1


@internal
def _newton(sides: RightHandSides, search: _Search, theta: float) -> bool:
    """Move ``trial`` to the root at this ``θ``. False unless each correction halves the last."""
    c, before, held = search.factors.flat, search.before.flat, search.held.flat
    trial, change = search.trial.flat, search.rates.flat
    states, last_size = search.matrix.shape[0], np.inf
    while True:
        linearise(sides, search.signals, search.trial, search.rates, search.jacobian)
        for row in range(search.trial.size):
            change[row] = before[row] + theta * (c[row] * change[row] - held[row]) - trial[row]
        for row in range(states):
            for column in range(states):
                slope = theta * c[row] * search.jacobian[row, column]
                search.matrix[row, column] = (row == column) - slope
        # The counts of the flows come after the states, and feed nothing back.
        if not _solve(search.matrix, search.rates):
            return False
        size, largest, settled = 0.0, 0.0, True
        for row in range(search.trial.size):
            trial[row] += change[row]
            if row < states:
                size, largest = size + abs(change[row]), max(largest, abs(trial[row]))
                settled &= abs(change[row]) <= _SETTLED * abs(trial[row])
        if not size < last_size / 2:
            return size <= _ROUNDING * largest
        if settled:
            return True
        last_size = size


@internal
def _solve(matrix: Array, right: Array) -> bool:
    """Gaussian elimination in place. False unless the determinant is positive, as at ``θ = 0``."""
    size, vector, positive = matrix.shape[0], right.flat, True
    for k in range(size):
        best = k
        for row in range(k + 1, size):
            best = row if abs(matrix[row, k]) > abs(matrix[best, k]) else best
        for column in range(k, size):
            matrix[k, column], matrix[best, column] = matrix[best, column], matrix[k, column]
        vector[k], vector[best] = vector[best], vector[k]
        positive ^= (best != k) != (matrix[k, k] < 0)
        for row in range(k + 1, size):
            factor = matrix[row, k] / matrix[k, k]
            if factor:
                for column in range(k + 1, size):
                    matrix[row, column] -= factor * matrix[k, column]
            vector[row] -= factor * vector[k]
    for k in range(size - 1, -1, -1):
        for column in range(k + 1, size):
            vector[k] -= matrix[k, column] * vector[column]
        vector[k] /= matrix[k, k]
    return positive
