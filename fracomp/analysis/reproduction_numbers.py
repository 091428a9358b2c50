"""Reproduction numbers over the course of an epidemic."""

from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import numpy as np

from fracomp.analysis import matrices
from fracomp.analysis.average_case import Cases, chosen_groups, measuring_time, numbers_of_matrices
from fracomp.analysis.instantaneous import instantaneous_numbers
from fracomp.analysis.network import Network
from fracomp.analysis.next_generation import (
    NextGeneration,
    in_chunks,
    refuse_reinfection,
    require_infections,
)
from fracomp.analysis.offspring_grid import OffspringGrid
from fracomp.analysis.state import counts_of
from fracomp.integrators import Solution
from fracomp.integrators.solution import trajectory_of
from fracomp.integrators.solve import solve_quietly
from fracomp.model import instance_of
from fracomp.support.arrays import Array
from fracomp.support.errors import ModelError, suggestion

if TYPE_CHECKING:
    from matplotlib.axes import Axes

KINDS = ("case", "frozen", "instantaneous")
_FLOW_RTOL = 1e-8
"""The slope of a solve is less accurate than its values, so an incidence needs this tolerance."""


def reproduction_number(solution: Solution, kind: str = "case", group: Any = None) -> Array:
    """The people whom someone infected at each output time ``s`` goes on to infect.

    A case's type is its infection edge and its group. Let ``K`` hold how many of each type one case
    infects, and let ``v`` be the incidence by type at ``s``. The number is ``ΣKv / Σv``, the mean
    over the cases that arise then, so a strain or a region with no cases does not count. Where
    generations alternate in a cycle of ``p``, as with hosts and vectors, it is
    ``(ΣKᵖv / Σv)^(1/p)``, which is per generation as ``r0`` is. With no incidence, as at the start
    if all cases are still latent, it is the spectral radius of ``K``.

    The case and frozen numbers solve the model beyond the last output time, by the solution's own
    method, for as long as its cases matter. They are good to a few millionths of their largest
    value, or to about 1e-4 under a rate that swings hundreds of times. A warning states an error
    that may pass 1e-3, and one past 0.03 is refused. A model in which the infected are infected
    again has no reproduction numbers over time.

    Args:
        solution: What ``solve`` returned.
        kind: ``"case"`` is ``∫ ω(t) S(t)/N θ(t,s) ρφ(t−s) dt`` from ``s`` on. ``"frozen"`` holds
            the susceptibles at ``S(s)``. ``"instantaneous"`` holds every rate too.
        group: Take only the cases in one group, or under one label of several stratifications.
            All whom they infect count, in any group. If the group has no cases, the number is what
            one case there would infect, of the strain that spreads best.

    Returns:
        An array like ``solution.t``. For the first two kinds, see Monteiro and Mazorche (2021c).
    """
    if not isinstance(solution, Solution):
        raise ModelError(
            f"Expected a Solution, not {type(solution).__name__}.", "Pass solve(model, t)."
        )
    if kind not in KINDS:
        raise ModelError(f"There is no kind={kind!r}.", suggestion(kind, KINDS))
    instance, instantaneous = instance_of(solution.model), kind == "instantaneous"
    network = Network(instance, for_threshold=instantaneous)
    require_infections(network, "instantaneous number" if instantaneous else "case number")
    counts = np.maximum(counts_of(solution), 0.0)
    cases = Cases(chosen_groups(network, group), _moved(solution, measuring_time(network)))
    if instantaneous:
        return instantaneous_numbers(network, solution.t, counts, cases)
    refuse_reinfection(network, counts)
    offspring = OffspringGrid(solution, network, frozen=kind == "frozen").offspring()

    def numbers(part: slice) -> Array:
        now = NextGeneration(network, solution.t[part], counts[part])
        caused = matrices.product(offspring[part].swapaxes(1, 2), now.entry)
        if kind == "frozen":
            caused = matrices.multiply(now.susceptible[:, :, None], caused)
        incidence = cases.rows(part).incidence(network, solution.t[part], counts[part])
        return numbers_of_matrices(caused, incidence, cases.groups)

    return in_chunks(network.width, solution.t.size, numbers)


def _moved(solution: Solution, later: float) -> Array | None:
    """Return the running totals of the flows at the output times and so much ``later``, if any."""
    if not later:
        return None
    pairs = np.array([solution.t, solution.t + later])
    times = np.unique(pairs)
    both = solve_quietly(solution.model, times, solution.method, _FLOW_RTOL, solution.dt, False)
    return trajectory_of(both).moved[times.searchsorted(pairs)]


def plot_reproduction_numbers(
    solution: Solution,
    kinds: str | Sequence[str] = KINDS,
    ax: "Axes | None" = None,
    *,
    group: Any = None,
) -> "Axes":
    """Draw reproduction numbers against time, with a line at 1, and return the axes.

    ``kinds`` and ``group`` are as in ``reproduction_number``. ``ax`` is by default a new figure's.
    """
    from fracomp.plotting.dynamics import plot_numbers

    names = [kinds] if isinstance(kinds, str) else kinds
    numbers = {kind: reproduction_number(solution, kind, group) for kind in names}
    along = instance_of(solution.model).calendar.axis(solution.t)
    return plot_numbers(along, {k: (KINDS.index(k), v) for k, v in numbers.items()}, ax)
