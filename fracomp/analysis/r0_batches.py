"""R0 at many values of some parameters, worked as one array.

The parameters take the axis on which the next-generation matrix otherwise has its times. The graph
and the disease-free support are those of the first row, and any row that differs is worked alone.
"""

from contextlib import suppress
from typing import Any

import attrs
import numpy as np

from fracomp.analysis.disease_free import fixed_by_births, renewed_counts
from fracomp.analysis.network import Network
from fracomp.analysis.network_batch import NetworkBatch
from fracomp.analysis.newton import simple_roots
from fracomp.analysis.next_generation import NextGeneration, in_chunks
from fracomp.analysis.seasons import declared_period
from fracomp.analysis.steady_equations import SteadyStateEquations
from fracomp.analysis.threshold import r0
from fracomp.analysis.time_dependence import held_at, time_dependent
from fracomp.assembly.assembly import Assembly
from fracomp.derivation.binding import Instance
from fracomp.derivation.incidence import incidence_of
from fracomp.support.arrays import Array
from fracomp.support.errors import LimitError, Trial
from fracomp.support.progress import Progress


def r0_of_many(assembly: Assembly, rows: Array, at: Any = None) -> Array:
    """Return ``r0`` at each row of values of the assembly's names, or nan where it is not valid."""
    numbers = np.full(len(rows), np.nan)
    instances: dict[int, Instance] = {}
    varies = time_dependent(Network(assembly.instance, for_threshold=True))
    period = declared_period(assembly.instance) if varies and at is None else None
    held = at or 0

    def alone(index: int) -> float:
        # Two periods that had one in common lose it when either changes.
        if is_seasonal and declared_period(instances[index]) is None:
            return np.nan
        model = assembly.model.with_parameters(**assembly.changes(rows[index]))
        return r0(model, None if is_seasonal else held)

    def together(part: slice) -> Array:
        # A batch has limits of size that one row alone does not have.
        with Trial(), suppress(LimitError):
            return _r0_of_batch([instances[index] for index in valid[part]], held)
        return np.array(np.nan)

    with Progress("R0", 2 * len(rows)) as progress:
        for index, values in enumerate(rows):
            with Trial():
                instances[index] = assembly.at(values)
            progress.update(index)
        valid = list(instances)
        is_seasonal = period is not None and any(map(declared_period, instances.values()))
        checked = [alone(index) for index in valid[:2]]
        if not is_seasonal and _suits_a_batch(assembly.instance):
            numbers[valid] = in_chunks(assembly.instance.width, len(valid), together)
        if not np.allclose(numbers[valid[:2]], checked, rtol=1e-9, atol=0):
            numbers[:] = np.nan
        numbers[valid[:2]] = checked
        for index in (index for index in valid if np.isnan(numbers[index])):
            with Trial():
                numbers[index] = alone(index)
            progress.update(len(rows) + index)
    return numbers


def _suits_a_batch(instance: Instance) -> bool:
    """Each row has its own matrix of any moves, and its own infections in any equations."""
    declaration = instance.system.declaration
    return not (declaration.moves or instance.lags or incidence_of(instance))


def _r0_of_batch(instances: list[Instance], at: Any) -> Array:
    """Return nan for the rows that must be worked alone."""
    network = Network(instances[0])
    time, batch = held_at(network, at), NetworkBatch(network, instances)
    counts = np.array([network.without_infected(instance.initial) for instance in instances])
    typical = batch.at(time, network.counts(network.typical()))
    guarded = [guard.value for guard in network.system.guards]
    closed = batch.table(typical, guarded, (len(instances),)) == 0
    alike = (closed == closed[0]).all(axis=(1, 2))
    if not network.infected[network.born_into].all():
        if (healthy := network.without_imports()) is network:
            counts = _disease_free(network, batch, time, counts)
        else:
            instances = [attrs.evolve(instance, system=healthy.system) for instance in instances]
            counts = _disease_free(healthy, NetworkBatch(healthy, instances), time, counts)
        alike &= np.isfinite(counts).all(axis=(1, 2))
    if not alike.any():
        return np.array(np.nan)
    counts[~alike] = counts[alike.argmax()]
    numbers = NextGeneration(batch, np.full(len(instances), time), counts).spectral_radii()
    return np.where(alike, numbers, np.nan)


def _disease_free(network: Network, batch: NetworkBatch, time: float, initial: Array) -> Array:
    """Return the counts of each row by Newton's method from those of the first, or else nan."""
    may_jump = network.system.counted or network.piecewise or len(network.species) > 1
    state = None if may_jump else fixed_by_births(network, time)
    if state is None or state.support is None or state.limiting:
        return np.full_like(initial, np.nan)
    # Whatever a population conserves is in proportion to its initial people.
    ratios, supplied = np.ones_like(initial), np.array([one.supplied for one in batch.members])
    for members in network.populations:
        people = supplied[:, members].sum(axis=1, keepdims=True)
        ratios[:, members] = np.divide(people, people[0], where=people[0] > 0, out=people + 1)
    ratios = ratios[:, network.compartment]
    flat = ratios.reshape(len(ratios), -1)
    equations = SteadyStateEquations(network, time, state.support).of(batch)
    equations.fixed = equations.fixed * ratios
    equations.totals = [(own, size * flat[:, own[:1]]) for own, size in equations.totals]
    logs = np.log((state.sums * ratios)[:, equations.free])

    def residual(trials: Array, rows: Array) -> Array:
        """A batch is evaluated whole, so the other rows stand at their starts."""
        everyone = np.repeat(logs[None], trials.shape[1], axis=0)
        everyone[:, rows] = trials.swapaxes(0, 1)
        return equations.residual(everyone)[:, rows].swapaxes(0, 1)

    roots = simple_roots(residual, logs) if logs.size else dict(enumerate(logs))
    sums = equations.sums(np.array([roots.get(row, start) for row, start in enumerate(logs)]))
    counts = renewed_counts(batch, time, equations.filled(sums), initial)
    counts[[row not in roots for row in range(len(logs))]] = np.nan
    return counts
