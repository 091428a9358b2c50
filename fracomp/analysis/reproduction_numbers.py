"""Reproduction numbers over the course of an epidemic."""

from collections.abc import Sequence
from typing import TYPE_CHECKING

import numpy as np

from fracomp.analysis import matrices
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
from fracomp.model import instance_of
from fracomp.support.arrays import Array
from fracomp.support.errors import ModelError, suggestion

if TYPE_CHECKING:
    from matplotlib.axes import Axes

KINDS = ("case", "frozen", "instantaneous")


def reproduction_number(solution: Solution, kind: str = "case") -> Array:
    """The people whom someone infected at each output time ``s`` goes on to infect.

    With several groups or infection edges it is the spectral radius of the matrix of such numbers,
    as ``r0`` is. The first two kinds follow the model beyond the last output time, and are good
    to a few millionths of their largest value.

    Args:
        solution: What ``solve`` returned.
        kind: ``"case"`` is ``∫ ω(t) S(t)/N θ(t,s) ρφ(t−s) dt`` from ``s`` on. ``"frozen"`` holds
            the susceptibles at ``S(s)``. ``"instantaneous"`` holds every rate too.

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
    if instantaneous:
        return instantaneous_numbers(network, solution.t, counts)
    refuse_reinfection(network, counts)
    offspring = OffspringGrid(solution, network, frozen=kind == "frozen").offspring()

    def numbers(part: slice) -> Array:
        now = NextGeneration(network, solution.t[part], counts[part])
        caused = matrices.product(offspring[part].swapaxes(1, 2), now.entry)
        if kind == "frozen":
            caused = matrices.multiply(now.susceptible[:, :, None], caused)
        return matrices.spectral_radii(caused)

    return in_chunks(network.width, solution.t.size, numbers)


def plot_reproduction_numbers(
    solution: Solution, kinds: str | Sequence[str] = KINDS, ax: "Axes | None" = None
) -> "Axes":
    """Draw reproduction numbers against time, with a line at 1, and return the axes.

    ``kinds`` are those of ``reproduction_number``, and ``ax`` is by default a new figure's.
    """
    from fracomp.plotting.dynamics import plot_numbers

    names = [kinds] if isinstance(kinds, str) else kinds
    numbers = {kind: reproduction_number(solution, kind) for kind in names}
    along = instance_of(solution.model).calendar.axis(solution.t)
    return plot_numbers(along, {k: (KINDS.index(k), v) for k, v in numbers.items()}, ax)
