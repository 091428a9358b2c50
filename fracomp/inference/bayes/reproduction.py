"""The reproduction number over time, in each of many draws."""

from functools import partial

import attrs
import numpy as np

from fracomp.analysis.instantaneous import instances_at_once, numbers_of_many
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
    numbers(typical[None])  # What the model itself is refused for is said once, in its own words.
    found, _ = draws.each(numbers, "Reproduction numbers", instances_at_once(network, solver.times))
    return found[:, -times.size :]


def _numbers(network: Network, solver: SolutionMap, owners: Array, draws: Array) -> Array:
    solved = [solver(values[owners]) for values in draws]
    counts = np.maximum([curves.counts for curves in solved], 0)
    return numbers_of_many(network, [curves.instance for curves in solved], solver.times, counts)
