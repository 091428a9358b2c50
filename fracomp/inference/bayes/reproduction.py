"""The reproduction number over time, in each of many draws."""

from functools import partial

import attrs
import numpy as np

from fracomp.analysis.many_groups import spectral_radii
from fracomp.analysis.network import Network
from fracomp.analysis.next_generation import refuse_reinfection, require_infections
from fracomp.inference.predictive import Draws, check_size
from fracomp.integrators.solution_map import SolutionMap
from fracomp.support.arrays import Array
from fracomp.support.errors import held_warnings


def reproduction_numbers(draws: Draws, times: Array) -> Array:
    """The instantaneous number, by draw and time."""
    check_size(len(draws), times.size)
    owners, typical = draws.predictor.owners, draws.typical()
    solver = attrs.evolve(draws.predictor.solver, times=np.union1d(0, times), rtol=draws.rtol())
    network = Network(solver.assembly.at(typical[owners]), for_threshold=True)
    require_infections(network)
    with held_warnings():
        solver = solver.refined(typical[owners])[0]
    numbers = partial(_numbers, network, solver, owners)
    numbers(typical)  # What the model itself is refused for is said once, in its own words.
    return draws.each(numbers, "Reproduction numbers")[0][:, -times.size :]


def _numbers(network: Network, solver: SolutionMap, owners: Array, values: Array) -> Array:
    curves = solver(values[owners])
    network, counts = network.with_values(curves.instance), np.maximum(curves.counts, 0)
    refuse_reinfection(network, counts)
    chunk = 1 + 20_000 // network.width**2
    parts = (slice(first, first + chunk) for first in range(0, len(counts), chunk))
    return np.concatenate([spectral_radii(network, solver.times[p], counts[p]) for p in parts])
