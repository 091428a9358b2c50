"""The instantaneous part ``c f`` of an equation in integral form, and the check that it is sound.

It leaves the state undetermined once ``c`` times the Jacobian of ``f`` has an eigenvalue of 1. Such
a run is refused.
"""

from typing import NamedTuple

import numpy as np

from fracomp.assembly.inputs import new_registers, sample_signals
from fracomp.assembly.lowering import indices
from fracomp.assembly.program import LagRegisters, program_of
from fracomp.derivation.binding import Instance
from fracomp.derivation.lags import unchanging
from fracomp.derivation.primitives import LagForcing, integral_weights, refuse_ill_posed
from fracomp.expressions.machine import push_forward, run
from fracomp.expressions.mixing import Mixing
from fracomp.support.arrays import Array
from fracomp.support.errors import LimitError
from fracomp.support.jit import compiled_in_place, internal

MOST_STATES = 1000
"""The Jacobian is dense, and its eigenvalues are needed."""
_MOST_CHECKS, _CHECKED_ENTRIES = 32, 100_000
"""A run is checked at up to so many states, or fewer if their Jacobians have so many entries."""


class RightHandSides(NamedTuple):
    """What compiled code needs to find every channel's ``f``, and the Jacobian. See ``Layout``."""

    code: Array
    heads: Array
    net: Array
    signals: Array
    """Those of the layout, and then what the past gives each lag."""
    contacts: Mixing
    registers: Array
    tangents: Array


class InstantaneousPart:
    """The ``c f`` of every channel. Arrays are by channel and group.

    Attributes:
        factors: The ``c``.
        states: The number of compartments times that of groups.
    """

    def __init__(self, instance: Instance) -> None:
        self.instance, self.program = instance, program_of(instance)
        self.states = instance.initial.size
        if self.states > MOST_STATES:
            raise LimitError(
                f"The model has {self.states:,} compartments and groups, and the limit under an "
                f"operator with an instantaneous term is {MOST_STATES:,}.",
                "Use fewer groups, or Caputo.",
            )
        layout, registers = self.program.layout, new_registers(instance, self.program)
        weights = (integral_weights(instance, channel) for channel in range(layout.net.size))
        self.factors = np.array([[own.instantaneous for own in row] for row in weights], float)
        self.lags = list(map(LagRegisters._make, layout.lags))
        for lag in self.lags:
            registers[lag.undelayed] = instance.lags[lag.number].delays == 0
        self.sides = RightHandSides(
            code=layout.code,
            heads=layout.first,
            net=layout.net,
            signals=indices([*layout.signals, *(lag.known for lag in self.lags)]),
            contacts=self.program.contacts,
            registers=registers,
            tangents=np.empty_like(registers),
        )

    def __call__(self, signals: Array, channels: Array) -> Array:
        rates, jacobian = np.empty(self.factors.shape), np.empty((1, self.states, self.states))
        _linearise_each(self.sides, signals[None], channels[None], rates, jacobian)
        return self.factors * rates

    def lagged(self, times: Array, counts: Array) -> Array:
        """By time, lag and group, what the past gives. After 0, the present stands for it."""
        instance, found = self.instance, np.zeros((times.size, len(self.lags), self.instance.width))
        for row, own in enumerate(self.lags):
            lag = instance.lags[own.number]
            named = dict(zip(instance.system.compartments, counts.swapaxes(0, 1), strict=False))
            later = instance.evaluate.at(time=times[:, None], count=named, lag=unchanging)(lag.expr)
            first = [LagForcing(lag, group).values(times) for group in range(instance.width)]
            found[:, row] = np.where(times[:, None] < lag.delays, np.transpose(first), later)
            found[:, row, lag.delays == 0] = 0
        return found

    def refuse_ill_posed(self, jacobian: Array, time: float, limit: float = 1) -> None:
        own = self.factors.ravel()[: self.states]
        refuse_ill_posed(jacobian, own, f"at t = {time:.6g}", limit)

    def check(self, times: Array, counts: Array, limit: float = 1) -> None:
        """Refuse a run that was ill-posed at any of an even sample of these states."""
        stride = 1 + times.size // min(_MOST_CHECKS, 1 + _CHECKED_ENTRIES // self.states**2)
        taken = np.arange(times.size - 1, -1, -stride)[::-1]
        jacobians = np.empty((taken.size, self.states, self.states))
        signals = sample_signals(self.instance, self.program, times[taken])
        signals = np.concatenate([signals, self.lagged(times[taken], counts[taken])], axis=1)
        _linearise_each(self.sides, signals, counts[taken], np.empty(self.factors.shape), jacobians)
        # No eigenvalue exceeds this norm, so most states need no closer look.
        norms = (self.factors.ravel()[: self.states] @ np.abs(jacobians)).max(axis=1)
        for index in np.flatnonzero(norms >= limit):
            self.refuse_ill_posed(jacobians[index], times[taken[index]], limit)


@compiled_in_place
def _linearise_each(
    sides: RightHandSides, levels: Array, counts: Array, rates: Array, jacobians: Array
) -> None:
    for n in range(counts.shape[0]):
        linearise(sides, levels[n], counts[n], rates, jacobians[n])


@internal
def linearise(
    sides: RightHandSides, levels: Array, counts: Array, rates: Array, jacobian: Array
) -> None:
    """Every channel's ``f``, and the Jacobian of the compartments' by forward differentiation."""
    code, heads, net, signals, contacts, registers, tangents = sides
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
