"""Memory as a bank of exponential modes, for kernels that are sums of exponentials.

Each mode has a linear equation, so its collocation step is solved in closed form.
"""

import functools
import math
from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np

from fracomp.assembly.program import AGED, Layout, Program
from fracomp.derivation.binding import Instance
from fracomp.derivation.primitives import Start, integral_weights, primitives_of
from fracomp.expressions.machine import dot
from fracomp.integrators.radau import attempt, control, hazard_matrices, recording
from fracomp.integrators.radau.collocation import solve_stages
from fracomp.integrators.radau.newton import LinearSystem, Structure
from fracomp.integrators.radau.tableau import (
    DECAY,
    EIGENVALUES,
    FROM_LANES,
    INTEGRATE,
    INTO_LANES,
    LANES,
    NODES,
    STAGES,
)
from fracomp.integrators.radau.workspace import Response, Workspace
from fracomp.integrators.signals import Signals
from fracomp.integrators.trajectory import Record
from fracomp.kernels import Weight
from fracomp.support.arrays import Array
from fracomp.support.errors import ModelError
from fracomp.support.jit import compiled_in_place, internal, summing
from fracomp.support.reference import by_reference

_ACCURACY_SHARE, _BEST_ACCURACY = 5e-4, 1e-14
"""The modes' error is this share of a step's tolerance, so that they also serve the next run."""
_STILL_SERVES = 1e-2
"""Modes are used again while their error is below this share of the tolerance."""
_FORGOTTEN = 30
"""The initial people older than this over their discount are too few to matter."""


class Bank(NamedTuple):
    """Modes ``y' = -(rate + λ) y + inflow``, for every channel and group, end to end."""

    first: Array
    """Where the modes of channel ``c`` and group ``g`` start, at index ``c × groups + g``."""
    rates: Array
    weights: Array
    """By register of the channel, and mode."""
    amounts: Array
    offset: Array
    """By channel and group, the known forcing at time 0 of an equation in integral form."""
    fading: Array
    """The rate at which that forcing decays."""
    instantaneous: Array
    """The share of the right-hand side that acts at once."""
    resolvent: Array
    """``1/(eigenvalue + step × rate)``, by eigenvalue, real or imaginary part, and mode."""


@compiled_in_place
def advance(
    layout: Layout,
    structure: Structure,
    signals: Signals,
    work: Workspace,
    response: Response,
    linear: LinearSystem,
    bank: Bank,
    record: Record,
    until: float,
    budget: int,
) -> int:
    layout, structure, signals = (
        by_reference(layout),
        by_reference(structure),
        by_reference(signals),
    )
    work, response, linear = by_reference(work), by_reference(response), by_reference(linear)
    bank, record = by_reference(bank), by_reference(record)
    for _ in range(budget):
        if work.stepping[0].time >= until or work.stepping[0].underflowed:
            break
        attempt.begin(layout, structure, signals, work, response)
        _respond(layout, work, response, bank)
        solved = solve_stages(layout, structure, work, response, linear)
        status = control.judge(layout, structure.lineage, work, solved)
        if status == control.ACCEPTED:
            if layout.matrices.size:
                for c in range(layout.first_stay[-1]):
                    if hazard_matrices.has_matrix(layout, c):
                        _mix_groups(layout, work, response, bank, c)
            _commit(work, response, bank)
            recording.accept(layout, structure, work, record)
        elif status != control.REJECTED:
            return status
    return control.PAUSED


@internal
def _respond(layout: Layout, work: Workspace, response: Response, bank: Bank) -> None:
    now, h, groups = work.stepping[0].time, work.stepping[0].step, work.heads.shape[1]
    for index in range(bank.first.size - 1):
        start, stop = bank.first[index], bank.first[index + 1]
        if start == stop:
            continue
        c, g = index // groups, index % groups
        head, shift = layout.first[c], 0.0
        rates, amounts = bank.rates[start:stop], bank.amounts[start:stop]
        if layout.kind[c] == AGED:
            for i in range(STAGES):
                shift += INTEGRATE[STAGES - 1, i] * work.registers[layout.hazard[c], i * groups + g]
            if hazard_matrices.has_matrix(layout, c):
                shift = response.shift[c, 0] if g else hazard_matrices.least_hazard(layout, work, c)
            work.held[c, g] = dot(bank.weights[0, start:stop], amounts)
        elif stop > start + 1:  # Such a count is what is left of the most that it has been.
            response.rounding[c, g] = max(response.rounding[c, g], 1e-14 * abs(work.heads[c, g]))
        response.shift[c, g] = shift = max(shift, 0.0)
        for row in range(head, layout.first[c + 1]):
            response.free[row, g] = bank.offset[c, g]
            response.gain[row, g] = 0
        at_once, fading = bank.instantaneous[c, g], bank.fading[c, g]
        for i in range(STAGES):
            response.gain[head, g, i, i] = at_once
            if fading:
                response.free[head, g, i] *= math.exp(-fading * (now + NODES[i] * h))
        for k in range(LANES):
            real, imag = bank.resolvent[k, 0, start:stop], bank.resolvent[k, 1, start:stop]
            base, turn = EIGENVALUES[k].real + h * shift, EIGENVALUES[k].imag
            for mode in range(rates.size):
                damping = base + h * rates[mode]
                scale = 1 / (damping * damping + turn * turn)
                real[mode], imag[mode] = damping * scale, -turn * scale
            transfer = remembered = 0j
            for row in range(head, layout.first[c + 1]):
                if row != head + 1:  # With modes, the two forms of the head count are the same.
                    transfer, remembered = _sums(
                        bank.weights[row - head, start:stop], amounts, real, imag
                    )
                response.transfer[row, g, k] = h * transfer + at_once
                free, gain = response.free[row, g], response.gain[row, g]
                for i in range(STAGES):
                    free[i] += (DECAY[i, k] * remembered).real
                    out = FROM_LANES[i, k] * h * transfer
                    for j in range(STAGES):
                        gain[i, j] += (out * INTO_LANES[k, j]).real


@summing
def _sums(weights: Array, amounts: Array, real: Array, imag: Array) -> tuple[complex, complex]:
    a = b = c = d = 0.0
    for mode in range(weights.size):
        x, y = weights[mode] * real[mode], weights[mode] * imag[mode]
        a += x
        b += y
        c += x * amounts[mode]
        d += y * amounts[mode]
    return complex(a, b), complex(c, d)


@internal
def _mix_groups(layout: Layout, work: Workspace, response: Response, bank: Bank, c: int) -> None:
    """Carry a stay's modes between the groups. Those that are not joined may have more or fewer."""
    _, groups, columns = work.transit.shape
    first, most = bank.first[c * groups :], 0
    for g in range(groups):
        most = max(most, first[g + 1] - first[g])
    hazard_matrices.end_step(layout, work, response, c)
    for low in range(0, most, columns):
        count = min(columns, most - low)
        for g in range(groups):
            amounts = bank.amounts[first[g] + low : first[g + 1]]
            for n in range(count):
                work.transit[hazard_matrices.GIVEN, g, n] = amounts[n] if n < amounts.size else 0.0
        hazard_matrices.carry(layout, work, c, count, False)
        for g in range(groups):
            amounts = bank.amounts[first[g] + low : first[g + 1]]
            for n in range(min(count, amounts.size)):
                amounts[n] = work.transit[hazard_matrices.END, g, n]


@internal
def _commit(work: Workspace, response: Response, bank: Bank) -> None:
    h, groups = work.stepping[0].step, work.heads.shape[1]
    for index in range(bank.first.size - 1):
        start, stop = bank.first[index], bank.first[index + 1]
        if start == stop:
            continue
        c, g = index // groups, index % groups
        amounts = bank.amounts[start:stop]
        if bank.fading[c, g]:  # The terms that cancel fade, and so does their rounding.
            faded = response.rounding[c, g] * math.exp(-bank.fading[c, g] * h)
            response.rounding[c, g] = max(faded, 1e-200)
        for k in range(LANES):
            real, imag = bank.resolvent[k, 0, start:stop], bank.resolvent[k, 1, start:stop]
            added = 0j
            for j in range(STAGES):
                added += INTO_LANES[k, j] * response.source[c, g, j]
            added *= FROM_LANES[STAGES - 1, k] * h
            kept = DECAY[STAGES - 1, k]
            for mode in range(amounts.size):
                real[mode] *= kept.real * amounts[mode] + added.real
                real[mode] -= imag[mode] * (kept.imag * amounts[mode] + added.imag)
        discount = response.discount[c, g]
        for k in range(LANES):
            part = bank.resolvent[k, 0, start:stop]
            for mode in range(amounts.size):
                amounts[mode] = (amounts[mode] if k else 0.0) + discount * part[mode]


class NoModes(ModelError):
    """A weight is no sum of exponentials."""


class _Term(NamedTuple):
    """The modes of one channel in one group, and what else its memory term has, as in ``Bank``."""

    rates: Array
    weights: Array
    amounts: Array
    offset: float = 0.0
    fading: float = 0.0
    instantaneous: float = 0.0


_Terms = Iterator[tuple[tuple[int, int], _Term]]
"""Each with its channel and group, in that order."""


def _terms_of_equations(
    instance: Instance, start: Start, horizon: float, accuracy: float
) -> _Terms:
    modes_of = functools.cache(lambda weight: weight.modes(horizon, accuracy))
    for channel in range(len(start.heads) + len(instance.system.flows)):
        for group, weight in enumerate(integral_weights(instance, channel)):
            rates, weights = modes_of(weight)
            initial = start.heads[channel, group] if channel < len(start.heads) else 0.0
            parts = initial, weight.decay, weight.instantaneous
            yield (channel, group), _Term(rates, weights[None], np.zeros(rates.size), *parts)


def _terms_of_stays(instance: Instance, start: Start, horizon: float, accuracy: float) -> _Terms:
    for index, stay in enumerate(instance.system.stays):
        if not stay.terms:
            continue
        made: dict[tuple[int, float], tuple[Array, Array]] = {}
        # People with a past are as old as the discount lets them be, wherever they go.
        oldest = _FORGOTTEN / np.maximum(start.discount[index], 1e-9 / horizon)
        oldest *= start.entering[index] > 0
        if index in primitives_of(instance).mixed_stays:
            oldest[:] = oldest.max()
        for group, alike in enumerate(instance.first_alike(index)):
            key = alike, max(horizon, oldest[group])
            if key not in made:
                made[key] = _merged(instance.sums(index, alike), key[1], accuracy, stay.place)
            rates, weights = made[key]
            # The forcing of a sum of exponentials is an initial amount in each mode.
            if start.entering[index, group]:
                amounts = 1 / (rates + start.discount[index, group])
            else:
                amounts = np.ones(rates.size)
            amounts = amounts * start.heads[index, group] / (weights[0] @ amounts)
            yield (index, group), _Term(rates, weights, amounts)


class Modes:
    """A ``Memory``."""

    name = "modes"
    advance: Any = staticmethod(advance)
    finest = depth = 0.0
    stops = arrivals = np.empty(0)

    def __init__(
        self,
        instance: Instance,
        program: Program,
        start: Start,
        horizon: float,
        tolerance: float,
        soonest: float,
    ) -> None:
        self.accuracy = max(_ACCURACY_SHARE * tolerance, _BEST_ACCURACY)
        self.groups = instance.width
        # The fastest mode is at least 1/(accuracy × horizon), and must be over by the first output.
        accuracy = self.accuracy * min(1, max(1e4 * soonest / horizon, 1e-25))
        in_integral_form = primitives_of(instance).form is not None
        find_terms = _terms_of_equations if in_integral_form else _terms_of_stays
        terms = dict(find_terms(instance, start, horizon, accuracy))
        sizes = np.zeros((program.layout.kind.size, self.groups), np.int64)
        for place, term in terms.items():
            sizes[place] = term.rates.size
        first = np.zeros(sizes.size + 1, np.int64)
        sizes.cumsum(out=first[1:])
        rows = max((len(term.weights) for term in terms.values()), default=0)
        self.arrays = bank = Bank(
            first=first,
            rates=np.empty(first[-1]),
            weights=np.zeros((rows, first[-1])),
            amounts=np.empty(first[-1]),
            offset=np.zeros(sizes.shape),
            fading=np.zeros(sizes.shape),
            instantaneous=np.zeros(sizes.shape),
            resolvent=np.empty((LANES, 2, first[-1])),
        )
        self.initial, self.offset = np.empty(first[-1]), np.zeros(sizes.shape)
        self.lone = np.zeros(sizes.shape, bool)
        """Where an equation has one mode, which decays as its forcing does."""
        stop = 0
        for place, term in terms.items():
            span = slice(stop, stop + term.rates.size)
            stop = span.stop
            bank.rates[span], self.initial[span] = term.rates, term.amounts
            bank.weights[: len(term.weights), span] = term.weights
            bank.fading[place], bank.instantaneous[place] = term.fading, term.instantaneous
            self.offset[place] = term.offset
            self.lone[place] = term.rates.size == 1 and term.rates[0] == term.fading
        if in_integral_form:
            self.withhold(0.0)

    def serves(self, tolerance: float) -> bool:
        return self.accuracy <= _STILL_SERVES * tolerance

    def prepare(self, response: Response) -> None:
        self.arrays.amounts[:] = self.initial

    def withhold(self, amounts: Array | float) -> None:
        """Take these amounts, by channel and group, off the initial values of the equations."""
        bank, values = self.arrays, self.offset - amounts
        # A lone mode can hold the initial value, so that no sum with that spoils a deep trough.
        modes = bank.first[:-1][self.lone.ravel()]
        self.initial[modes] = values[self.lone] / bank.weights[0, modes]
        bank.offset[:] = np.where(self.lone, 0, values)

    def enter(self, stay: int, people: Array, time: float) -> None:
        first = self.arrays.first[stay * self.groups : (stay + 1) * self.groups + 1]
        self.arrays.amounts[first[0] : first[-1]] += np.repeat(people, np.diff(first))

    def spare(self, stay: int, shares: Array) -> None:
        first = self.arrays.first[stay * self.groups : (stay + 1) * self.groups + 1]
        self.arrays.amounts[first[0] : first[-1]] *= np.repeat(shares, np.diff(first))

    def leaving(self, time: float) -> list[tuple[int, Array]]:
        """A sum of exponentials has no jump, so nobody leaves all at once."""
        return []

    def grow(self) -> None:
        """A bank never fills up."""


def _merged(sums: list[Weight], horizon: float, accuracy: float, place: str) -> tuple[Array, Array]:
    """One set of rates for all of a stay's sums, with the weights in the order of its registers."""
    parts = [modes for weight in sums if (modes := weight.modes(horizon, accuracy)) is not None]
    if len(parts) < len(sums):
        raise NoModes(
            f"{place}: method='modes' needs the stay and any infectivity to be sums of "
            "exponentials.",
            "Use method='cohort', which takes any kernel and any infectivity.",
        )
    rates = np.concatenate([own for own, _ in parts])
    rates.sort()
    rates = np.concatenate([rates[:1], rates[1:][rates[1:] > rates[:-1]]])
    weights = np.zeros((len(parts) + 1, rates.size))
    for index, (own, values) in enumerate(parts):
        weights[index + bool(index)] = np.bincount(rates.searchsorted(own), values, rates.size)
    return rates, weights
