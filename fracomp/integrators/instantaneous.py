"""What the instantaneous part ``c f`` of an equation in integral form does outside the steps.

It leaves the state undetermined once ``c`` times the Jacobian of ``f`` has an eigenvalue of 1. Such
a run is refused.

Where ``f`` jumps, at time 0 or at a step of a schedule, so does the state. The new state is the
root of ``x = x⁻ + θ c (f(x) − f⁻)`` that is reached from ``x⁻`` as ``θ`` goes from 0 to 1.
"""

from typing import Literal, NamedTuple

import numpy as np

from fracomp.assembly.inputs import new_registers, sample_signals
from fracomp.assembly.program import program_of
from fracomp.derivation.binding import Instance
from fracomp.derivation.primitives import (
    IllPosed,
    integral_weights,
    primitives_of,
    refuse_ill_posed,
)
from fracomp.expressions.machine import push_forward, run
from fracomp.expressions.mixing import Mixing
from fracomp.integrators.signals import Signals
from fracomp.support.arrays import Array
from fracomp.support.errors import LimitError
from fracomp.support.jit import compiled_in_place, internal

MOST_STATES = 1000
"""The Jacobian is dense, and its eigenvalues are needed."""


class _Rates(NamedTuple):
    """What compiled code needs to find every channel's ``f``, and the Jacobian."""

    code: Array
    heads: Array
    net: Array
    signals: Array
    contacts: Mixing
    registers: Array
    tangents: Array


class InstantaneousPart:
    """The ``c f`` of every channel. Arrays are by channel and group."""

    def __init__(self, instance: Instance) -> None:
        self.instance, self.program, self.states = (
            instance,
            program_of(instance),
            instance.initial.size,
        )
        if self.states > MOST_STATES:
            raise LimitError(
                f"The model has {self.states:,} compartments and groups, and the limit under an "
                f"operator with an instantaneous term is {MOST_STATES:,}.",
                "Use fewer groups, or Caputo.",
            )
        layout, registers = self.program.layout, new_registers(instance, self.program)
        weights = (integral_weights(instance, channel) for channel in range(layout.net.size))
        self.factors = np.array([[own.instantaneous for own in row] for row in weights], float)
        """The ``c``."""
        self.rates = _Rates(
            *(layout.code, layout.first, layout.net, layout.signals, self.program.contacts),
            *(registers, np.empty_like(registers)),
        )

    def __call__(self, signals: Array, channels: Array) -> Array:
        rates, jacobian = np.empty(self.factors.shape), np.empty((1, self.states, self.states))
        _linearise_each(self.rates, signals[None], channels[None], rates, jacobian)
        return self.factors * rates

    def refuse_ill_posed(self, jacobian: Array, time: float, limit: float = 1) -> None:
        own = self.factors.ravel()[: self.states]
        refuse_ill_posed(jacobian, own, f"at t = {time:.6g}", limit)

    def check(self, times: Array, counts: Array, limit: float = 1) -> None:
        """Refuse a run that was ill-posed at any of an even sample of these states."""
        stride = 1 + times.size // min(32, 1 + 100_000 // self.states**2)
        taken = np.arange(times.size - 1, -1, -stride)[::-1]
        jacobians = np.empty((taken.size, self.states, self.states))
        signals = sample_signals(self.instance, self.program, times[taken])
        _linearise_each(self.rates, signals, counts[taken], np.empty(self.factors.shape), jacobians)
        norms = (self.factors.ravel()[: self.states] @ np.abs(jacobians)).max(axis=1)
        for index in np.flatnonzero(norms >= limit):
            self.refuse_ill_posed(jacobians[index], times[taken[index]], limit)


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
            self.withheld = self(self.times[0.0][1], self.initial)

    def across(self, time: float, channels: Array) -> Array:
        """The channels just after one of the ``times``, from those just before."""
        before, after = self.times[time]
        held = self(before, channels) if time else self.withheld
        found, jacobians = np.empty((3, *channels.shape)), np.empty((3, self.states, self.states))
        reached = _follow(self.rates, after, self.factors, channels, held, found, jacobians)
        for jacobian in jacobians[: 1 + reached]:
            self.refuse_ill_posed(jacobian, time)
        if not reached:
            raise IllPosed(
                f"The model is ill-posed at t = {time:.6g}: the operator's instantaneous term "
                "makes the state jump, and x = x(before) + (1 - alpha) f(x)/normalisation has no "
                "solution that continues the classic one."
            )
        return found[0]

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
def _follow(
    model: _Rates,
    levels: Array,
    terms: Array,
    before: Array,
    held: Array,
    found: Array,
    jacobians: Array,
) -> bool:
    """Follow the root in ``θ``, in strides over which each of Newton's corrections halves the last.

    It ends in ``found[0]``, and the first two ``jacobians`` are those before and after. The rest
    of both arrays is room to work in.
    """
    root, trial, rates = found[0].flat, found[1].flat, found[2].flat
    c, start, acted = terms.flat, before.flat, held.flat
    jacobian, matrix, states = jacobians[1], jacobians[2], jacobians.shape[1]
    _linearise(model, levels, before, found[2], jacobians[0])
    for index in range(terms.size):
        root[index] = start[index]
    share, stride = 0.0, 1.0
    while share < 1 and stride > 1e-9:
        theta, last, settled = min(share + stride, 1.0), np.inf, False
        for index in range(terms.size):
            trial[index] = root[index]
        while not settled:
            _linearise(model, levels, found[1], found[2], jacobian)
            for row in range(terms.size):
                rates[row] = start[row] + theta * (c[row] * rates[row] - acted[row]) - trial[row]
            for row in range(states):
                for column in range(states):
                    matrix[row, column] = (row == column) - theta * c[row] * jacobian[row, column]
            if not _solve(matrix, found[2]):
                break
            size, largest, settled = 0.0, 0.0, True
            for row in range(terms.size):
                trial[row] += rates[row]
                if row < states:
                    size, largest = size + abs(rates[row]), max(largest, abs(trial[row]))
                    settled &= abs(rates[row]) <= 1e-14 * abs(trial[row])
            if not size < last / 2:
                settled = size <= 1e-11 * largest  # Rounding has the last word.
                break
            last = size
        if settled:
            for index in range(terms.size):
                root[index] = trial[index]
            share, stride = theta, 2 * stride
        else:
            stride /= 4
    return share == 1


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


@compiled_in_place
def _linearise_each(
    model: _Rates, levels: Array, counts: Array, rates: Array, jacobians: Array
) -> None:
    for n in range(counts.shape[0]):
        _linearise(model, levels[n], counts[n], rates, jacobians[n])


@internal
def _linearise(model: _Rates, levels: Array, counts: Array, rates: Array, jacobian: Array) -> None:
    """Every channel's ``f``, and the Jacobian of the compartments' by forward differentiation."""
    code, heads, net, signals, contacts, registers, tangents = model
    groups, states = registers.shape[1], jacobian.shape[0]
    for g in range(groups):
        for s in range(signals.size):
            registers[signals[s], g] = levels[s, g]
        for c in range(states // groups):
            registers[heads[c], g] = counts[c, g]
    run(code, registers, contacts)
    for c in range(net.size):
        for g in range(groups):
            rates[c, g] = registers[net[c], g]
    for column in range(states):
        tangents[:] = 0
        tangents[heads[column // groups], column % groups] = 1
        for line in range(code.shape[0]):
            op, out, a, b = code[line, 0], code[line, 1], code[line, 2], code[line, 3]
            push_forward(op, out, a, b, registers, tangents, contacts)
        for row in range(states):
            slope = tangents[net[row // groups], row % groups]
            jacobian[row, column] = slope if np.isfinite(slope) else 0.0
