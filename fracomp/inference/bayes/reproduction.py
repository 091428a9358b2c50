"""The reproduction number over time, in each of many draws."""

from functools import partial

import attrs
import numpy as np

from fracomp.analysis.instantaneous import instantaneous_numbers
from fracomp.analysis.network import Network
from fracomp.analysis.next_generation import require_infections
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
    counts = np.maximum(curves.counts, 0)
    return instantaneous_numbers(network.with_values(curves.instance), solver.times, counts)
