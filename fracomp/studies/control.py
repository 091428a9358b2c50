"""Optimal control, by levels that are constant in each period."""

import math
from collections.abc import Mapping, Sequence
from functools import partial
from typing import TYPE_CHECKING, Any

import attrs
import numpy as np

from fracomp.assembly.assembly import Assembly
from fracomp.assembly.varying import base_name, check_replaceable, check_used
from fracomp.declaration.parameters import level_name
from fracomp.declaration.timing import Schedule
from fracomp.declaration.values import as_expression, is_number
from fracomp.expressions.tree import Expr, apply
from fracomp.integrators import Solution, solve
from fracomp.integrators.times import output_times
from fracomp.model import Model, instance_of
from fracomp.model.model import extended
from fracomp.studies.corners import smooth_rates
from fracomp.studies.cost import RTOL, Cost, Integral, panel_edges
from fracomp.studies.ranges import read_pair
from fracomp.studies.results import chosen_compartment
from fracomp.support.arrays import Array
from fracomp.support.errors import LimitError, ModelError, SolverError, located
from fracomp.support.progress import Progress

if TYPE_CHECKING:
    from matplotlib.axes import Axes

MAX_LEVELS = 5_000
_ITERATIONS = 1_000
_OPTIONS = {"maxiter": _ITERATIONS, "ftol": 1e-11, "maxcor": 30, "maxls": 50}
"""A long memory and patient line searches carry L-BFGS-B along a narrow valley."""
_OUT_OF_ITERATIONS = 1
"""scipy's status for a search that was cut short."""
_ROUNDS = 20
"""The most times that a search goes on from where it stopped."""
_REFINEMENTS = 6
"""The most times that the panels of the integral are halved."""
_LEAST_GAIN = 1e-7
"""A search has settled if all its iterations gain less than this share of what is at stake."""
_RIVAL_STAGES = 2
"""All the starts go through so many of the smooth stand-ins for a cost, and then only the best."""
_STARTS = (0.5, 0.0, 1.0)
"""Constant controls to descend from, as shares of their ranges."""


@attrs.frozen(eq=False, repr=False)
class OptimalControl:
    """What ``optimal_control`` returns.

    Attributes:
        schedules: For each control, its levels as a ``Schedule``. ``dict(schedule.items())`` has
            each level by the time at which it starts.
        cost: The integral of the cost under them.
        solution: The curves under them. Its ``model`` has those schedules.
    """

    schedules: dict[str, Schedule]
    cost: float
    solution: Solution

    def plot(
        self,
        compartments: str | Sequence[str] | None = None,
        ax: "Axes | None" = None,
        *,
        log: bool = False,
    ) -> "Axes":
        """Draw compartments, by default the first infectious one, above the controls."""
        from fracomp.plotting.curves import Curve, plot_curves
        from fracomp.plotting.style import panels

        model, end = self.solution.model, self.solution.t[-1]
        top, bottom = panels(ax, [3, 2])
        self.solution.plot(compartments or chosen_compartment(model, None), top, log=log)
        steps = []
        for index, (name, schedule) in enumerate(self.schedules.items(), len(model.compartments)):
            starts, levels = np.transpose(schedule.items())
            times = instance_of(model).calendar.axis(np.append(starts, end).repeat(2)[1:-1])
            steps.append(Curve(name, times, levels.repeat(2), index))
        plot_curves(steps, bottom, ylabel="control")
        return top

    def __repr__(self) -> str:
        return f"<OptimalControl of {', '.join(self.schedules)}, with a cost of {self.cost:.6g}>"


def optimal_control(
    model: Model,
    t: Any,
    controls: Mapping[str, tuple[float, float]],
    cost: str,
    every: float = 1,
    *,
    parameters: Mapping[str, Any] | None = None,
) -> OptimalControl:
    """Find the controls that give the least integral of a cost, from time 0 to the end.

    Each control holds one level for each period. The levels are found by scipy's L-BFGS-B, with
    gradients from the grid's reverse sweep, so the model may have any memory. The search starts
    from the lowest, the middle and the highest constant controls, and keeps the best optimum.

    Args:
        model: It has each control as a parameter.
        t: The output times, or an end time, as in ``solve``.
        controls: The lowest and highest level of each.
        cost: The cost per unit time, as an expression of compartments, parameters and ``t``. With
            groups, a compartment is their sum, and ``total(w * I)`` weighs them.
        every: The length of a period.
        parameters: Values for names that only the cost uses.

    Returns:
        An ``OptimalControl``, with ``schedules``, ``cost``, ``solution`` and ``plot()``.
    """
    times = output_times(instance_of(model).calendar.times(t))
    low, high = _checked_bounds(model, controls).T
    if not (is_number(every) and every > 0 and times[-1] > 0):
        raise ModelError(f"every={every!r} is no period of the run.", "Give a positive length.")
    periods = max(1, math.ceil(times[-1] / every - 1e-9))
    if periods * len(controls) > MAX_LEVELS:
        raise LimitError(
            f"There would be {periods * len(controls):,} levels, and the limit is {MAX_LEVELS:,}.",
            "Give a longer period in every=.",
        )
    starts = (np.arange(periods) * float(every)).tolist()

    def schedules(levels: Array) -> dict[str, Schedule]:
        rows = zip(controls, levels.reshape(-1, periods).tolist(), strict=True)
        return {name: Schedule(dict(zip(starts, row, strict=True))) for name, row in rows}

    low, high = low.repeat(periods), high.repeat(periods)
    working = extended(model, {**(parameters or {}), **schedules((low + high) / 2)})
    assembly = Assembly(working, [level_name(name, at) for name in controls for at in starts])
    for extreme in (low, high):
        assembly.at(extreme)
    with located("The cost"):
        rate = as_expression(cost, assembly.instance.evaluate.parameters.scope)
        edges = panel_edges(assembly, rate, times[-1])
        smooth = smooth_rates(assembly, rate, partial(_usual_size, assembly, edges, low, high))
    check_used(assembly.instance, parameters or {}, [rate])
    points = [np.full(low.size, share) for share in _STARTS]
    for parts in (2**halvings for halvings in range(_REFINEMENTS)):
        near = low + points[0] * (high - low)
        integral = Integral(assembly, rate, edges, parts, near)
        stages = [integral.of(stand_in) for stand_in in smooth]
        points = [_best_optimum(integral, stages, low, high, points)]
        levels = low + points[0] * (high - low)
        finer = Integral(assembly, rate, edges, 2 * parts, levels)(levels)
        error = abs(integral(levels).value - finer.value)
        if error <= 10 * RTOL * finer.size:
            best = schedules(levels.clip(low, high))
            return OptimalControl(best, finer.value, solve(working.with_parameters(**best), times))
    raise SolverError(
        f"The cost, about {finer.value:.4g}, could be integrated only to {error:.1e}, as it "
        "changes too fast with the compartments.",
        "Take a shorter run, or a smoother cost.",
    )


def _checked_bounds(model: Model, controls: Any) -> Array:
    if not isinstance(controls, Mapping) or not controls:
        raise ModelError("controls= names no control.", "Write controls={'u': (0, 0.9)}.")
    instance = instance_of(model)
    pairs = []
    for name, given in controls.items():
        with located(f"The control {name!r}"):
            if not isinstance(name, str) or name != base_name(name):
                raise ModelError("It is no whole parameter.", "Give a name such as 'u'.")
            check_used(instance, [name])
            # A control is itself a schedule, so it may replace the levels of an earlier one.
            check_replaceable(instance, instance.evaluate.parameters.levels(name) or [name])
            pairs.append(read_pair(given))
    return np.array(pairs)


def _usual_size(assembly: Assembly, edges: Array, low: Array, high: Array, expr: Expr) -> float:
    """The mean of ``|expr|`` over time and groups, under the start that makes it largest."""
    integral = Integral(assembly, apply("total", apply("abs", expr)), edges, 1, (low + high) / 2)
    largest = max(integral(low + share * (high - low)).value for share in _STARTS)
    return float(largest / edges[-1] / assembly.instance.width)


def _best_optimum(
    true: Integral, stages: list[Integral], low: Array, high: Array, points: list[Array]
) -> Array:
    """Descend from each point through ever closer stand-ins for the true cost."""
    for stage in stages[:_RIVAL_STAGES]:
        points = [_descend(stage, low, high, point) for point in points]
    best = min(points, key=lambda point: true(low + point * (high - low)).value)
    for stage in stages[_RIVAL_STAGES:]:
        best = _descend(stage, low, high, best)
    return best


def _descend(integral: Integral, low: Array, high: Array, point: Array) -> Array:
    """The nearest optimum. A point is each level's share of its range.

    The optimiser's tests are for changes of about 1. So it is given the cost less that at its
    start, in units of what is at stake there, and it starts again whenever that unit has shrunk.
    A constant in the cost then makes no difference.
    """
    from scipy.optimize import minimize

    widths, done = high - low, 0

    def scaled(x: Array, start: float, unit: float) -> tuple[float, Array]:
        nonlocal done
        progress.update(done := done + 1)
        cost = integral(low + x * widths)
        return (cost.value - start) / unit, (cost.direct + cost.indirect) * widths / unit

    bounds, options = [(0, 1)] * point.size, _OPTIONS | {"gtol": 1e-6 / point.size}
    search = partial(minimize, jac=True, method="L-BFGS-B", bounds=bounds, options=options)
    unit, settled = math.inf, True
    with Progress("Optimising", _ITERATIONS) as progress:
        for _ in range(_ROUNDS):
            cost = integral(low + point * widths)
            stake = _at_stake(cost, point, widths)
            if not stake or (settled and stake > 0.1 * unit):
                return point
            found = search(scaled, point, args=(cost.value, stake))
            point, unit = found.x, stake
            settled = found.status != _OUT_OF_ITERATIONS or -found.fun < _LEAST_GAIN
    if settled:
        return point
    raise SolverError(
        f"The search for the controls had not settled after {done:,} solves.",
        "Give a longer period in every=, or a smoother cost.",
    )


def _at_stake(cost: Cost, point: Array, widths: Array) -> float:
    """To first order, how far the levels that are free to move could change the cost.

    A control's price and its benefit cancel at an optimum, so they are counted apart.
    """
    gradient = cost.direct + cost.indirect
    held = ((point <= 0) & (gradient >= 0)) | ((point >= 1) & (gradient <= 0))
    stake = ((np.abs(cost.direct) + np.abs(cost.indirect)) * widths)[~held].sum()
    return float(min(stake, cost.size or stake))
