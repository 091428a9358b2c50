"""What an operator's instantaneous term ``c f`` does outside the steps.

Where ``f`` jumps, at time 0 or at a step of a schedule, so does the state. The new state is the
root of ``x = x⁻ + θ c (f(x) − f⁻)`` that is reached from ``x⁻`` as ``θ`` goes from 0 to 1.
"""

from typing import Literal, NamedTuple

import numpy as np

from fracomp.assembly.inputs import new_registers, sample_signals
from fracomp.assembly.program import Program
from fracomp.derivation.binding import Bound
from fracomp.expressions.machine import push_forward, run
from fracomp.expressions.mixing import Mixing
from fracomp.integrators.signals import Signals
from fracomp.operators import IllPosed, each, refuse_ill_posed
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


class Jumps:
    """The jumps of one model. Arrays are by channel and group.

    Attributes:
        times: Those at which ``f`` may jump, each with the signals before and after it.
        initial: The channels at time 0.
        withheld: ``c f(0)`` where the operator takes that off, so as not to jump; else 0.
    """

    def __init__(self, bound: Bound, program: Program, signals: Signals, terms: Array) -> None:
        self.signals, self.terms, self.states = signals, terms, bound.initial.size
        if self.states > MOST_STATES:
            raise LimitError(
                f"The model has {self.states:,} compartments and groups, and the limit under an "
                f"operator with an instantaneous term is {MOST_STATES:,}.",
                "Use fewer groups, or Caputo.",
            )
        self.own = terms.ravel()[: self.states]
        wiring, registers = program.wiring, new_registers(bound, program)
        self.rates = _Rates(
            *(wiring.code, wiring.first, wiring.net, wiring.signals, program.contacts),
            *(registers, np.empty_like(registers)),
        )
        times, end = np.append(0.0, signals.jumps), signals.edges[-1:]
        sides = zip(self._levels(times, "left"), self._levels(times, "right"), strict=True)
        self.times = dict(zip(times.tolist(), sides, strict=True))
        if end[0] in bound.breaks:
            after = sample_signals(bound, program, end)[0]
            self.times[float(end[0])] = self._levels(end, "left")[0], after
        self.initial, self.withheld = np.zeros((2, *terms.shape))
        self.initial[: len(bound.initial)] = bound.initial
        if not bound.operators.flat[0].jump:
            self.withheld = self._acting(self.times[0.0][1], self.initial)

    def across(self, time: float, channels: Array) -> Array:
        """The channels just after one of the ``times``, from those just before."""
        (before, after), where = self.times[time], f"at t = {time:.6g}"
        held = self._acting(before, channels) if time else self.withheld
        found, jacobians = np.empty((3, *channels.shape)), np.empty((3, self.states, self.states))
        reached = _follow(self.rates, after, self.terms, channels, held, found, jacobians)
        for jacobian in jacobians[: 1 + reached]:
            refuse_ill_posed(jacobian, self.own, where)
        if not reached:
            raise IllPosed(
                f"The model is ill-posed {where}: the operator's instantaneous term makes the "
                "state jump, and x = x(before) + (1 - alpha) f(x)/normalisation has no solution "
                "that continues the classic one."
            )
        return found[0]

    def check(self, times: Array, counts: Array, limit: float = 1) -> None:
        """Refuse a run that was ill-posed at any of an even sample of these states."""
        stride = 1 + times.size // min(32, 1 + 100_000 // self.states**2)
        # The last of the times has no signals after it, and was checked if they jump there.
        taken = np.arange(times.size - 1 - (times[-1] in self.times), -1, -stride)[::-1]
        jacobians = np.empty((taken.size, self.states, self.states))
        levels, rates = self._levels(times[taken], "right"), np.empty(self.terms.shape)
        _linearise_each(self.rates, levels, counts[taken], rates, jacobians)
        for index in np.flatnonzero((self.own @ np.abs(jacobians)).max(axis=1) >= limit):
            refuse_ill_posed(jacobians[index], self.own, f"at t = {times[taken[index]]:.6g}", limit)

    def _acting(self, levels: Array, channels: Array) -> Array:
        """``c f``."""
        rates, jacobian = np.empty(self.terms.shape), np.empty((1, self.states, self.states))
        _linearise_each(self.rates, levels[None], channels[None], rates, jacobian)
        return self.terms * rates

    def _levels(self, times: Array, side: Literal["left", "right"]) -> Array:
        """The signals as the steps see them on one side of each time, by time, signal and group."""
        edges, powers, groups = self.signals.edges, self.signals.powers, self.terms.shape[1]
        if not (powers.size and times.size):
            return np.empty((times.size, 0, groups))
        piece = edges[1:-1].searchsorted(times, side)
        x = 2 * (times - edges[piece]) / (edges[piece + 1] - edges[piece]) - 1
        values = np.vander(x, powers.shape[1], increasing=True)[:, None] @ powers[piece]
        return np.maximum(values, self.signals.lowest).reshape(times.size, -1, groups)


def jumps_of(bound: Bound, program: Program, signals: Signals) -> Jumps | None:
    """None unless an operator has an instantaneous term."""
    if not any(operator.instantaneous() for operator in bound.operators.flat):
        return None
    terms = each(bound.channel_operators(), lambda operator: operator.instantaneous())
    return Jumps(bound, program, signals, terms)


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
        for index in range(terms.size if settled else 0):
            root[index] = trial[index]
        share, stride = (theta, 2 * stride) if settled else (share, stride / 4)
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
            for column in range(k + 1, size if factor else 0):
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
