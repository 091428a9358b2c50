"""The reproduction number over time, in each of many draws."""

from functools import partial
from typing import Any

import attrs
import numpy as np

from fracomp.analysis.average_case import Cases, chosen_groups, measuring_time
from fracomp.analysis.instantaneous import instances_at_once, numbers_of_many
from fracomp.analysis.network import Network
from fracomp.analysis.next_generation import require_infections
from fracomp.inference.predictive import Draws, check_size
from fracomp.integrators.solution_map import SolutionMap
from fracomp.support.arrays import Array
from fracomp.support.errors import held_warnings


def reproduction_numbers(draws: Draws, times: Array, group: Any = None) -> Array:
    """The instantaneous number, by draw and time."""
    check_size(len(draws), times.size)
    owners, typical, solver = draws.predictor.owners, draws.typical(), draws.predictor.solver
    network = Network(solver.assembly.at(typical[owners]), for_threshold=True)
    require_infections(network)
    groups, later = chosen_groups(network, group), measuring_time(network)
    wanted = np.array([times, times + later] if later else [times])
    solver = attrs.evolve(solver, times=np.union1d(0, wanted), rtol=draws.rtol())
    with held_warnings():
        solver = solver.refined(typical[owners])[0]
    numbers = partial(_numbers, network, solver, owners, solver.times.searchsorted(wanted), groups)
    numbers(typical[None])  # What the model itself is refused for is said once, in its own words.
    return draws.each(numbers, "Reproduction numbers", instances_at_once(network, times))[0]


def _numbers(
    network: Network, solver: SolutionMap, owners: Array, places: Array, groups: Array, draws: Array
) -> Array:
    """``places`` are those of the times in the solver's, and then those of any later times."""
    solved = [solver(values[owners]) for values in draws]
    counts = np.maximum([curves.counts[places[0]] for curves in solved], 0)
    cases = Cases(groups)
    if len(places) > 1:
        cases = Cases(groups, np.concatenate([curves.moved[places] for curves in solved], axis=1))
    instances = [curves.instance for curves in solved]
    return numbers_of_many(network, instances, solver.times[places[0]], counts, cases)
