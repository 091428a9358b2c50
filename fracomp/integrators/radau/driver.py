"""Meeting a tolerance on the global error, by running from start to end until two runs agree."""

import math
import threading
from collections.abc import Iterator
from contextlib import contextmanager

from fracomp.derivation.binding import Instance
from fracomp.derivation.system import once_per_system
from fracomp.integrators.radau.integrator import Integrator, TooLong
from fracomp.integrators.radau.workspace import UNDERFLOW
from fracomp.integrators.trajectory import Trajectory, distance, without_negatives
from fracomp.support.arrays import Array
from fracomp.support.errors import SolverError

_TIGHTEST, _LOOSEST = 1e-13, 1e-3
"""The range of a step's tolerance: above rounding, and where its estimate of error still holds."""
_STEP_OVER_GLOBAL = 6
"""The estimate for a step is cautious, and is usually so many times the global error."""
_EFFORT = 5e6
"""No run is refined once it has taken this much, for every 100 compartments: some seconds."""
_RESEEDED_ERROR = 1e-3
"""An error above this, in a run that lost a lineage, comes from the people put in its place."""
_SLOW_CONVERGENCE = 0.3
"""Runs converge slowly if the gap between two is over this share of the gap before."""
_LEAST_ERROR = 1 / 3
"""The stated error is at least this share of a step's tolerance, which a few models do reach."""
_FIXED_STEP_TOLERANCE = 1e-2
"""A fixed step is cut only if its error is above this, so that it has plainly failed."""
_FIXED_STEP_SIGNALS = 1e-8
"""The ``rtol`` of the signals under a fixed step, which keeps their error below the step's."""


@once_per_system
def _idle(instance: Instance) -> dict[int, Integrator]:
    """By the thread that last used each."""
    return {}


@contextmanager
def _integrator(instance: Instance, times: Array, method: str, rtol: float) -> Iterator[Integrator]:
    """An integrator that no other thread is using. This thread's own may hold the right modes."""
    idle, thread = _idle(instance), threading.get_ident()
    try:
        integrator = idle.pop(thread, None) or idle.popitem()[1]
    except KeyError:
        integrator = Integrator(instance)
    integrator.set_problem(instance, times, method, rtol)
    yield integrator
    integrator.release()
    idle[thread] = integrator


def first_tolerance(rtol: float) -> float:
    """The tolerance for each step that usually gives a global error of ``rtol``."""
    return min(max(_STEP_OVER_GLOBAL * rtol, 10 * _TIGHTEST), _LOOSEST)


def solve_to_tolerance(
    instance: Instance, times: Array, method: str, rtol: float, check: bool = True
) -> tuple[Trajectory, str, float]:
    """The trajectory, its method and its error, which is above ``rtol`` only if that was not met.

    The error is the distance to a run with ten times the tolerance, so it errs on the high side.
    Without ``check`` there is one run, and the error is NaN.
    """
    enough = _EFFORT * max(1, instance.initial.size / 100)
    tolerance, error, gap = first_tolerance(rtol), math.nan, math.inf
    with _integrator(instance, times, method, rtol) as integrator:
        coarse = integrator.run(tolerance, 20 * enough)
        while check:
            try:
                fine = integrator.run(tolerance / 10, 4 * enough, coarse)
            except TooLong:
                if math.isnan(error):
                    rough = integrator.run(10 * tolerance, 20 * enough)
                    error = max(distance(instance, rough.trajectory, coarse.trajectory), tolerance)
                break
            tolerance /= 10
            before, gap = gap, distance(instance, coarse.trajectory, fine.trajectory)
            # If the gaps close slowly, the ones still to come add up to more than this one, as
            # they do where a singularity cannot be resolved.
            slowly = 10 if fine.forced else 3 if gap > _SLOW_CONVERGENCE * before else 1
            # Two runs can agree by chance, but never to much better than the steps were held to.
            error = max(slowly * gap, _LEAST_ERROR * tolerance)
            coarse = fine
            if error <= rtol or tolerance < 2 * _TIGHTEST or fine.effort > enough:
                break
        method = integrator.memory.name
        if integrator.is_reseeded and error > max(rtol, _RESEEDED_ERROR):
            raise SolverError(
                f"An outbreak falls below {UNDERFLOW:g} people, where it cannot be followed, and "
                "then grows again.",
                "End the run sooner, or let a few cases be imported with birth=.",
            )
        if integrator.jumps:
            integrator.jumps.check(times, coarse.trajectory.counts)
    trajectory, lift = without_negatives(instance, coarse.trajectory)
    return trajectory, method, max(error, lift)


def solve_with_step(
    instance: Instance, times: Array, method: str, dt: float
) -> tuple[Trajectory, str]:
    """Steps of ``dt``, cut only at events and where one would fail, and the method of memory."""
    with _integrator(instance, times, method, _FIXED_STEP_SIGNALS) as integrator:
        trajectory = integrator.run(_FIXED_STEP_TOLERANCE, math.inf, dt=dt).trajectory
        if integrator.jumps:
            integrator.jumps.check(times, trajectory.counts)
        return without_negatives(instance, trajectory)[0], integrator.memory.name
