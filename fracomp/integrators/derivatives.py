"""How the curves of a model change with its parameters."""

from collections.abc import Callable, Sequence
from typing import Any

import attrs
import numpy as np

from fracomp.assembly.assembly import Assembly
from fracomp.integrators.differences import difference
from fracomp.integrators.result import Result
from fracomp.integrators.solution_map import SolutionMap
from fracomp.integrators.solve import integrate
from fracomp.integrators.times import output_times
from fracomp.model import Model, instance_of
from fracomp.support.arrays import Array
from fracomp.support.errors import ModelError, warn
from fracomp.support.progress import Progress

_HALVINGS = 3
_STEPS = (1e-4, 1e-5, 1e-6, 1e-7)
"""The steps of a difference to try, as shares of the value. In shorter ones, noise takes over."""
_WORST = 1e-3
"""Differences that never agree to this share of their size are taken for no derivative."""


class Derivative(Result):
    """The derivative of a solution by one parameter, which is read as a ``Solution`` is.

    ``derivative["I"]`` is that of a compartment, and ``derivative["I", "0-4"]`` of one group.

    Attributes:
        t: The output times.
    """

    def _may_be_negative(self) -> bool:
        return True

    def __repr__(self) -> str:
        return f"<Derivative of {', '.join(self.model.compartments)} to t = {self.t[-1]:g}>"


def derivatives(
    model: Model,
    t: Any,
    names: str | Sequence[str],
    method: str = "auto",
    rtol: float = 1e-6,
    dt: float | None = None,
) -> dict[str, Derivative]:
    """Differentiate a model's solution by some of its parameters.

    A forward sweep on the grid gives derivatives that are exact for its steps, and those are
    halved until two runs agree. Where the grid cannot get there, as when a name moves a pulse,
    they are second-order differences of tight adaptive solves. At the end of a parameter's range,
    such as an order of 1, a derivative is one-sided. Where a curve jumps as the parameter moves,
    it is nan.

    Args:
        model: What to solve.
        t: The output times, or an end time, as in ``solve``.
        names: Parameters, entries such as ``"omega[0-4]"``, or levels of a schedule, such as
            ``"beta@7"`` for the one that starts at time 7.
        method: As in ``solve``, and so is ``dt``.
        rtol: The error to aim at, as a share of each derivative's largest value.

    Returns:
        A ``Derivative`` for each name: ``d["alpha"]["I"]`` is dI/dalpha at the output times.
    """
    instance, names = instance_of(model), [names] if isinstance(names, str) else list(names)
    if not names:
        raise ModelError("There is nothing to differentiate by.", "Give a list of parameters.")
    channels = len(instance.system.stays) + len(instance.system.flows)
    times = output_times(instance.calendar.times(t), channels * instance.width * len(names))
    assembly = Assembly(model, names, partial_derivatives=True)
    solver = SolutionMap(assembly, times, method, rtol, dt, fine_slopes=True)
    is_smooth = not solver.dependence.may_move_a_break_across(times)
    found = _on_the_grid(solver) if solver.method == "grid" and is_smooth else None
    counts, moved = found or _by_differences(solver)
    return {name: Derivative(model, times, counts[i], moved[i]) for i, name in enumerate(names)}


def _gaps(rough: Array, fine: Array, counts: Array, values: Array) -> Array:
    """Between two Jacobians. One that hardly moves a compartment is held to a share of its size."""
    least = 1e-3 * np.abs(counts).max(axis=0) / np.maximum(np.abs(values), 1e-3)[:, None, None]
    size = np.maximum(
        np.abs(fine).max(axis=1), least + 1e-6 * least.max(axis=(1, 2), keepdims=True)
    )
    return np.abs(rough - fine) / (size[:, None] + 1e-300)


def _on_the_grid(solver: SolutionMap) -> tuple[Array, Array] | None:
    values = solver.assembly.values
    if solver.dt is not None:
        return solver(values).jacobian()
    solver, _ = solver.refined(values)
    if solver.method != "grid":
        return None
    rough = solver(values).jacobian()
    for _ in range(_HALVINGS):
        solver = attrs.evolve(solver, step=solver.grid.h / 2)
        finer = solver(values)
        fine = finer.jacobian()
        if _gaps(rough[0], fine[0], finer.counts, values).max() <= 3 * solver.rtol:
            return fine
        rough = fine
    return None


def _by_differences(solver: SolutionMap) -> tuple[Array, Array]:
    assembly, values = solver.assembly, solver.assembly.values
    method = "auto" if solver.method == "grid" else solver.method

    def solved(at: Array) -> Array:
        course, *_ = integrate(assembly.at(at), solver.times, method, 1e-4 * solver.rtol, solver.dt)
        return np.concatenate([course.counts, course.moved], axis=1)

    split, centre, found = len(assembly.instance.initial), solved(values), []
    with Progress("Differentiating", values.size) as progress:
        for index, name in enumerate(assembly.names):
            slopes = _checked_difference(solved, centre, values, index, 100 * solver.rtol)
            if (lacking := np.isnan(slopes).any(axis=(1, 2))).any():
                first = assembly.instance.calendar.at(solver.times[lacking.argmax()])
                warn(
                    f"Some curves have no derivative by {name!r}, first {first}, so it is nan "
                    "there. That happens where a parameter moves a jump across an output time."
                )
            found.append(slopes)
            progress.update(index)
    return np.array(found)[:, :, :split], np.array(found)[:, :, split:]


def _checked_difference(
    solved: Callable[[Array], Array], centre: Array, values: Array, index: int, aim: float
) -> Array:
    """The derivative by one value. Each entry takes the step whose two differences agree best."""
    found, errors = np.zeros(centre.shape), np.full(centre.shape, np.inf)
    for share in _STEPS:
        step = share * (abs(values[index]) or 1e-2)
        rough, fine = (difference(solved, values, index, h) for h in (2 * step, step))
        gaps = _gaps(rough[None], fine[None], centre, values[[index]])[0]
        better = (gaps < errors) & (errors > aim)
        found[better], errors[better] = (fine + (fine - rough) / 3)[better], gaps[better]
        if errors.max() <= aim:
            break
    return np.where(errors <= max(aim, _WORST), found, np.nan)
