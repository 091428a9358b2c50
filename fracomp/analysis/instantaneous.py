"""R0 and R(t), from the next-generation matrix with the state and the rates held fixed.

In many groups that matrix is too large to form. Arnoldi's method needs only its products with
vectors, and each of those follows one generation of cases through the model's own expressions, in
which the contacts are factors.
"""

import math
from collections.abc import Sequence
from contextlib import suppress

import numpy as np

from fracomp.analysis.average_case import Cases, mean_numbers, numbers_of_matrices
from fracomp.analysis.moves import yields_of
from fracomp.analysis.network import Network
from fracomp.analysis.network_batch import NetworkBatch
from fracomp.analysis.next_generation import (
    NextGeneration,
    in_chunks,
    refuse_reinfection,
    responses,
    rows_at_once,
)
from fracomp.derivation.binding import Instance
from fracomp.support.arrays import Array

_FEW = 100
"""Up to this many groups, the matrix itself is as quick."""
_MOST_STAGES = 2000
_LONGEST_CYCLE = 8
"""Without the matrix, a case is followed for so many generations to see whether they alternate."""


class _Unsuited(Exception):
    """Something is infinite or does not settle, which only the matrix itself can deal with."""


def instantaneous_numbers(
    network: Network, times: Array, counts: Array, cases: Cases | None = None
) -> Array:
    """Return the reproduction number with the state and the rates held as they are at each time.

    ``counts`` are by time, compartment and group. With no ``cases`` to take the mean of, it is the
    spectral radius, which in a disease-free state is R0.
    """
    refuse_reinfection(network, counts)

    def numbers(part: slice) -> Array:
        return _numbers(network, times[part], counts[part], cases and cases.rows(part))

    return in_chunks(network.width, len(times), numbers)


def instances_at_once(network: Network, times: Array) -> int:
    """Return the most that ``numbers_of_many`` takes. Each has its own matrix of any moves."""
    if network.system.declaration.moves or network.width > _FEW:
        return 1
    return max(1, rows_at_once(network.width) // times.size)


def numbers_of_many(
    network: Network, instances: Sequence[Instance], times: Array, counts: Array, cases: Cases
) -> Array:
    """As ``instantaneous_numbers``, with a first axis for other values of the parameters.

    The rows of the ``cases`` go through all the times of one instance, and then of the next.
    """
    if len(instances) == 1:
        alone = network.with_values(instances[0])
        return instantaneous_numbers(alone, times, counts[0], cases)[None]
    refuse_reinfection(network, counts)
    rows = np.tile(times, len(instances)), counts.reshape(-1, *counts.shape[2:])
    return _numbers(NetworkBatch(network, instances, times), *rows, cases).reshape(counts.shape[:2])


def _numbers(network: Network, times: Array, counts: Array, cases: Cases | None) -> Array:
    if network.width > _FEW and len(network.instance.evaluate.parameters.groups.factors) > 1:
        with suppress(_Unsuited):
            return _without_matrices(network, times, counts, cases)
    generation = NextGeneration(network, times, counts)
    if cases is None or generation.susceptible.shape[1] == 1:
        return generation.spectral_radii()
    incidence = cases.incidence(network, times, counts)
    return numbers_of_matrices(generation.stack(), incidence, cases.groups)


def _without_matrices(network: Network, times: Array, counts: Array, cases: Cases | None) -> Array:
    generations = (_Generation(network, *state) for state in zip(times, counts, strict=True))
    if cases is None:
        return np.array(list(map(_radius, generations)))
    pairs = zip(generations, cases.incidence(network, times, counts), strict=True)
    return np.array([_mean_number(*pair, cases.groups) for pair in pairs])


class _Generation:
    """Takes infections, by edge and group, to those that they cause."""

    def __init__(self, network: Network, time: float, counts: Array) -> None:
        self.network, self.time, self.counts = network, np.full((1, 1), time), counts[None]
        held = network.at(time, counts)
        discount = network.leaving(held) + network.symbol(0.0)
        self.shares = network.table(held, network.shares)
        self.size = network.targets.size * network.width
        self.sick = network.infected_sums
        probes = np.eye(len(self.sick))[:, None, :, None] * np.ones(network.width)
        caused = np.concatenate(responses(network, self.time, self.counts, probes), axis=2)
        matter = np.append(np.ones(network.targets.size, bool), network.infected)
        read = self.sick & caused[:, :, matter].any(axis=(1, 2, 3))
        self.moving = list(yields_of(network, held, discount, read))
        still = read & [not network.system.moves[c] for c in network.compartment]
        self.yields = network.transformed(discount, np.outer(still, np.ones(network.width, bool)))
        for values in (caused[self.sick], discount, self.yields, *(y.matrix for y in self.moving)):
            if not (np.isfinite(values) & (values >= 0)).all():
                raise _Unsuited

    def __call__(self, infections: Array) -> Array:
        network = self.network
        # Shedding is found only for sums that are not negative, so the two signs go apart.
        signed = np.maximum([infections, -infections], 0).reshape(2, -1, network.width)
        entering = np.zeros((2, *self.counts.shape[1:]))
        np.add.at(entering.swapaxes(0, 1), network.targets, signed.swapaxes(0, 1))
        caused, seen = np.zeros(signed.shape), 0.0
        for _ in range(_MOST_STAGES):
            entrants = (entering[:, network.home] * self.shares)[:, network.owner]
            sums = entrants * self.yields
            for index, groups, matrix, _ in self.moving:
                sums[:, index, groups] = entrants[:, index, groups] @ matrix.T
            force, moved = responses(network, self.time, self.counts, sums[:, None])
            caused += force[:, 0] * self.counts[0, network.sources]
            entering, seen = moved[:, 0] * network.infected[:, None], seen + entering.sum()
            if entering.sum() <= 1e-17 * seen:
                return (caused[0] - caused[1]).ravel()
        raise _Unsuited


def _mean_number(generation: _Generation, incidence: Array, groups: Array) -> float:
    """Return the mean number at one time, given the incidence by infection edge and group."""

    def offspring(columns: Array) -> Array:
        return np.column_stack([generation(column) for column in columns[0].T])[None]

    commonest = np.where(groups, incidence, -1).argmax(axis=1)
    types = commonest + groups.size * np.arange(len(incidence))
    found = {_period(generation, start) for start in types} - {0}
    if len(found) > 1:
        raise _Unsuited
    periods = np.full((1, generation.size), max(found, default=1))
    number = mean_numbers(offspring, periods, incidence[None], groups)[0]
    return _radius(generation) if np.isnan(number) else float(number)


def _period(generation: _Generation, start: int) -> int:
    """Return the common divisor of the generations in which a type comes back, or else 0."""
    reached, period = np.arange(generation.size) == start, 0
    for count in range(1, _LONGEST_CYCLE + 1):
        reached = generation(reached.astype(float)) > 0
        if reached[start] and (period := math.gcd(period, count)) == 1:
            break
    return period


def _radius(generation: _Generation) -> float:
    """Two runs must agree, as they do not where the largest eigenvalue is defective."""
    from scipy.sparse.linalg import ArpackError, LinearOperator, eigs

    size = generation.size
    if not generation(np.ones(size)).any():
        return 0.0
    operator = LinearOperator((size, size), lambda x: generation(x.ravel()), dtype=float)
    try:
        first, second = (
            eigs(operator, 1, which="LR", v0=start, ncv=40, maxiter=200, tol=1e-13)[0][0]
            for start in np.random.default_rng(0).uniform(0.5, 1.5, (2, size))
        )
    except ArpackError:
        raise _Unsuited from None
    if not abs(first - second) + abs(first.imag) <= 1e-10 * first.real:
        raise _Unsuited
    return float(first.real)
