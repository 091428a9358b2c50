"""How much each parameter matters: elasticities at one point, and PRCC and Sobol over ranges."""

from collections.abc import Callable, Mapping, Sequence
from functools import partial
from typing import TYPE_CHECKING, Any, NamedTuple

import attrs
import numpy as np

from fracomp.analysis.r0_batches import r0_of_many
from fracomp.analysis.threshold import r0
from fracomp.assembly.assembly import Assembly
from fracomp.assembly.varying import check_used
from fracomp.declaration.names import entry_name
from fracomp.declaration.values import is_number
from fracomp.integrators.batch import Batch, run_batch
from fracomp.integrators.solve import solve_quietly
from fracomp.integrators.solves import PointSolver
from fracomp.model import Model, instance_of
from fracomp.studies.ranges import quantiles, read_distribution
from fracomp.studies.results import result_places
from fracomp.support.arrays import Array
from fracomp.support.errors import (
    LimitError,
    ModelError,
    Trial,
    held_warnings,
    located,
    suggestion,
    warn,
)
from fracomp.support.failures import check_failures

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from pandas import DataFrame, Series

METHODS = ("prcc", "sobol")
MAX_EVALUATIONS = 1_000_000
_RESAMPLES = 400
"""The size of the bootstrap behind the intervals of Sobol's indices."""
_SLOPE = np.array([-25 / 12, 4, -3, 4 / 3, -1 / 4])
"""The one-sided difference of fourth order, as the weights of 0 to 4 steps."""
_ROUGH_SLOPE = np.array([-11 / 6, 3, -3 / 2, 1 / 3, 0])
"""That of third order, which checks it."""
_CENTRAL = np.array([0, 2 / 3, -1 / 12, 0, 0])
"""The central difference of fourth order, as the weights of right less left."""
_SHORTENINGS = 8.0 ** -np.arange(7)
"""The steps to try, as shares of the first. In a shorter one the change is lost to rounding."""
_WORST = 1e-4
"""An elasticity whose estimates never agree so well is not given."""
_TIGHT = 1e-10
"""The tolerance of solves that are differenced, since a short step magnifies their error."""


class _Differencing(NamedTuple):
    """How finely a result can be differenced, which depends on how accurately it is known."""

    step: float
    """The first step in the logarithm of a value."""
    aim: float
    """The step is shortened until the estimates agree so well."""
    noise: float
    """A smaller elasticity is set to 0, or a parameter with no effect would seem to have one."""


_OF_R0 = _Differencing(step=3e-4, aim=1e-8, noise=1e-9)
_OF_A_SOLVE = _Differencing(step=3e-3, aim=1e-5, noise=1e-7)


def elasticities(
    model: Model,
    of: str = "r0",
    t: Any = None,
    parameters: Sequence[str] | None = None,
    at: Any = None,
) -> "Series":
    """``d log(of) / d log(parameter)``: the relative change for a small relative change in each.

    These are the normalised forward sensitivity indices. They are differences of fourth order,
    whose step is shortened until those from the left and from the right agree. At the end of a
    parameter's range, such as an order of 1, they are one-sided.

    Args:
        model: Any model.
        of: ``"r0"``, or a column of a sweep: ``"I peak"``, ``"I peak time"``, ``"I final"``.
        t: The end time or the output times, as in ``solve``. A peak needs none if it is passed.
        parameters: Names, or entries such as ``"omega[0-4]"``. By default, all that are numbers.
        at: For R0, as in ``r0``. By default a seasonal model has those of its periodic threshold.

    Returns:
        A Series by parameter, good to about 1e-8 for R0 and 1e-5 otherwise. It is nan where there
        is no elasticity, as at a tie between two strains.
    """
    import pandas as pd

    _check_output(model, of)
    names = [parameters] if isinstance(parameters, str) else parameters
    assembly = Assembly(
        model, _numbers(model) if names is None else names, partial_derivatives=True
    )
    if of == "r0":
        differencing, centre = _OF_R0, r0(model, at)
    else:
        t = _past_the_peak(model, of) if t is None else t
        solver = PointSolver(assembly.model, t, assembly.names, rtol=_TIGHT)
        place = result_places(model)[of]
        run = solver.solve_quietly(assembly.values.tolist())
        differencing, centre = _OF_A_SOLVE, float(solver.quantities([run])[0][place])
    if not 0 < abs(centre) < np.inf:
        raise ModelError(f"{of} is {centre:g}, so it has no elasticities.", "Change the values.")

    def change(rows: Array) -> Array:
        with held_warnings():  # Those of the model's own values have been given.
            if of == "r0":
                return r0_of_many(assembly, rows, at) / centre - 1
            result_at = partial(_result_at, solver, place)
            batch = run_batch(result_at, rows.tolist(), label="Differentiating")
            batch.raise_faults()
            return _results_or_nan(batch) / centre - 1

    found = _log_slopes(change, assembly.values, differencing.step, differencing.aim)
    if np.isnan(found).any():
        warn(
            f"{of} has no elasticity by {', '.join(np.array(assembly.names)[np.isnan(found)])}, "
            "so that is nan. The model is not valid on either side of the value, or the result "
            "has a corner there, or it is too small for the solver to resolve."
        )
    found[np.abs(found) < differencing.noise] = 0
    return pd.Series(found, pd.Index(assembly.names, name="parameter"), name=f"elasticity of {of}")


def _log_slopes(
    function: Callable[[Array], Array], values: Array, step: float, aim: float
) -> Array:
    """Differentiate by the logarithm of each value, with ever shorter steps.

    Args:
        function: Gives a number for each row of values, and 0 for ``values`` themselves.
    """
    found, errors = np.zeros(values.size), np.where(values == 0, 0.0, np.inf)
    pending = np.flatnonzero(values)
    steps = np.outer([1, -1], np.arange(1, _SLOPE.size))
    for length in step * _SHORTENINGS:
        if not pending.size:
            break
        logs = length * steps[..., None] * np.eye(values.size)[pending, None, None]
        changes = function((values * np.exp(logs)).reshape(-1, values.size))
        changes = np.insert(changes.reshape(-1, *steps.shape), 0, 0, axis=2) / length
        slopes, new = np.transpose([_checked_slope(right, left) for right, left in changes])
        better = new < errors[pending]
        found[pending[better]], errors[pending[better]] = slopes[better], new[better]
        # Once a shorter step makes a fair estimate worse, rounding has taken over.
        pending = pending[errors[pending] > np.where(better, aim, _WORST)]
    return np.where(errors <= _WORST, found, np.nan)


def _checked_slope(right: Array, left: Array) -> tuple[float, float]:
    """Return a slope from the changes on each side, and the spread of its estimates.

    The spread is absolute for a slope below 1, and relative for a larger one.
    """
    sides = [side for side in (right, -left) if np.isfinite(side).all()]
    if not sides:
        return np.nan, np.inf
    estimates = [side @ weights for side in sides for weights in (_SLOPE, _ROUGH_SLOPE)]
    slope = (right - left) @ _CENTRAL if len(sides) == 2 else estimates[0]
    return slope, np.ptp(estimates) / max(1, abs(slope))


def _result_at(solver: PointSolver, place: tuple[int, int], values: Sequence[float]) -> float:
    """Solve, and keep only the one result. The curves of every sample might not fit in memory."""
    return float(solver.quantities([solver(values)])[0][place])


def _results_or_nan(batch: Batch[float]) -> Array:
    return np.array([np.nan if own.result is None else own.result for own in batch.outcomes])


@attrs.frozen(eq=False)
class Sensitivity:
    """What ``global_sensitivity`` returns.

    Attributes:
        of: What was measured.
        table: By parameter, ``prcc`` with ``low``, ``high`` (95%) and ``p_value``; or ``first`` and
            ``total`` with ``first_low``, ``first_high``, ``total_low`` and ``total_high``.
        samples: A row for each evaluation: the parameters, and last what was measured.
    """

    of: str
    table: "DataFrame"
    samples: "DataFrame" = attrs.field(repr=False)

    def plot(self, ax: "Axes | None" = None) -> "Axes":
        """Draw the indices as bars with their intervals, largest first, and return the axes."""
        from fracomp.plotting.sweeps import plot_indices

        table, of = self.table, "R0" if self.of == "r0" else self.of
        if "prcc" in table:
            bars = {"PRCC": table[["prcc", "low", "high"]].to_numpy()}
            return plot_indices(list(table.index), bars, f"partial rank correlation with {of}", ax)
        bars = {k: table[[k, f"{k}_low", f"{k}_high"]].to_numpy() for k in ("first", "total")}
        return plot_indices(list(table.index), bars, f"share of the variance of {of}", ax)


def global_sensitivity(
    model: Model,
    t: Any,
    ranges: Mapping[str, Any],
    of: str = "I peak",
    method: str = "prcc",
    samples: int = 1000,
    seed: int | None = 0,
    *,
    executor: Any = None,
) -> Sensitivity:
    """Rank the parameters by their effect on one result, as all of them vary at once.

    Args:
        model: It gives the parameters that do not vary.
        t: The end time or the output times, as in ``solve``. R0 needs none.
        ranges: For each parameter, ``(low, high)`` for a uniform spread, or a scipy distribution.
        of: ``"r0"``, or a column of a sweep: ``"I peak"``, ``"I peak time"``, ``"I final"``.
        method: ``"prcc"`` is the partial rank correlation on a Latin hypercube, for effects that
            are monotone, as in epiR's ``epi.prcc``.
            ``"sobol"`` gives shares of the variance, by scipy's ``sobol_indices``.
        samples: How many. Sobol's method rounds it up to a power of 2, and evaluates the
            model that many times for each parameter, and twice more.
        seed: Fixes the samples. None draws new ones.
        executor: As in ``sweep``.

    Returns:
        The indices as ``.table``, and ``.plot()``.
    """
    import pandas as pd

    _check_output(model, of)
    if method not in METHODS:
        raise ModelError(f"There is no method={method!r}.", suggestion(method, METHODS))
    if not hasattr(ranges, "items") or not len(ranges):
        raise ModelError(f"ranges={ranges!r:.80} names no parameter.", "Write {'tau': (4, 10)}.")
    distributions = []
    for name, given in ranges.items():
        with located(f"The range of {name!r}"):
            distributions.append(read_distribution(given))
    assembly = Assembly(model, list(ranges))
    check_used(assembly.instance, assembly.names)
    count, size = samples, len(distributions)
    most = MAX_EVALUATIONS // (1 if method == "prcc" else 2 * (size + 2))
    if not (is_number(count) and size + 4 <= count <= most and count == int(count)):
        kind = LimitError if is_number(count) and count > most else ModelError
        raise kind(f"samples={samples!r} will not do.", f"Give from {size + 4} to {most:,}.")
    try:
        rng = np.random.default_rng(seed)
    except (TypeError, ValueError):
        raise ModelError(f"seed={seed!r} is no seed.", "Give a whole number, 0 or more.") from None
    unit = _design(method, size, int(count), rng)
    rows = np.column_stack(list(map(quantiles, distributions, unit.T)))
    measured, reason = _measure(assembly, t, of, rows, executor)
    drawn = pd.DataFrame(np.column_stack([rows, measured]), columns=[*ranges, of])
    usable = ~np.isnan(measured) if method == "prcc" else np.isfinite(measured)
    if not usable.all():
        failed = int((~usable).sum())
        reason = reason or _why_no_r0(assembly, rows[usable.argmin()])
        if method == "sobol":
            raise ModelError(
                f"{failed:,} of {usable.size:,} samples have no result, and Sobol's method needs "
                f"them all. The first: {reason}",
                "Narrow the ranges.",
            )
        check_failures(failed, usable.size, reason, "samples")
    rows, measured = rows[usable], measured[usable]
    if np.allclose(measured, measured[0], rtol=1e-9, atol=0):
        raise ModelError(
            f"{of} is {measured[0]:.6g} at every sample.", "Vary a parameter that it depends on."
        )
    columns = _prcc(rows, measured) if method == "prcc" else _sobol(measured, size, rng)
    return Sensitivity(of, pd.DataFrame(columns, pd.Index(assembly.names, name="parameter")), drawn)


def _design(method: str, size: int, count: int, rng: np.random.Generator) -> Array:
    """Draw points in the unit cube of ``size`` dimensions.

    Sobol's method takes two samples, A and B, and then A with each column in turn taken from B.
    """
    from scipy.stats import qmc

    if method == "prcc":
        return qmc.LatinHypercube(size, seed=rng).random(count)
    both = qmc.Sobol(2 * size, seed=rng).random_base2(int(np.ceil(np.log2(count))))
    a, b = np.hsplit(both, 2)
    return np.vstack([a, b, *(np.where(np.arange(size) == k, b, a) for k in range(size))])


def _prcc(rows: Array, measured: Array) -> dict[str, Array]:
    """Rank correlations with the other parameters regressed out, and Fisher's intervals."""
    from scipy import stats

    ranks = stats.rankdata(np.column_stack([rows, measured]), axis=0)
    ranks -= ranks.mean(axis=0)
    found = np.zeros(rows.shape[1])
    for k in range(found.size):
        pair, others = ranks[:, [k, -1]], np.delete(ranks, [k, -1], axis=1)
        x, y = (pair - others @ np.linalg.lstsq(others, pair, None)[0]).T
        # If the others fix the result's rank, all that is left of it is rounding.
        if y @ y > 1e-6:
            found[k] = np.clip(x @ y / np.sqrt((x @ x) * (y @ y)), -1, 1)
    with np.errstate(divide="ignore"):
        z, spread = np.arctanh(found), 1 / np.sqrt(len(rows) - found.size - 2)
    low, high = (np.tanh(z + side * stats.norm.ppf(0.975) * spread) for side in (-1, 1))
    return dict(prcc=found, low=low, high=high, p_value=2 * stats.norm.sf(np.abs(z) / spread))


def _sobol(measured: Array, size: int, rng: np.random.Generator) -> dict[str, Array]:
    """Intervals come from resampling the rows. scipy's own bootstrap takes no seed."""
    from scipy.stats import sobol_indices

    def indices(blocks: Array) -> Array:
        if size == 1:  # It is the cause of all the variance.
            return np.ones((2, 1))
        given = dict(f_A=blocks[0], f_B=blocks[1], f_AB=blocks[2:])
        result = sobol_indices(func=given, n=blocks.shape[-1])
        return np.reshape([result.first_order, result.total_order], (2, size))

    blocks = measured.reshape(size + 2, 1, -1)
    picks = (rng.integers(blocks.shape[-1], size=blocks.shape[-1]) for _ in range(_RESAMPLES))
    low, high = np.quantile([indices(blocks[..., pick]) for pick in picks], [0.025, 0.975], axis=0)
    first, total = indices(blocks.copy())
    ends = dict(first_low=low[0], first_high=high[0], total_low=low[1], total_high=high[1])
    return dict(first=first, total=total, **ends)


def _measure(assembly: Assembly, t: Any, of: str, rows: Array, executor: Any) -> tuple[Array, str]:
    """Return the result at each row of values, or nan, and why the first failed solve failed."""
    if of == "r0":
        return r0_of_many(assembly, rows), ""
    solver = PointSolver(assembly.model, t, assembly.names)
    result_at = partial(_result_at, solver, result_places(assembly.model)[of])
    points = rows.tolist()
    batch = run_batch(result_at, points, executor=executor, label="Solving", names=solver.names)
    batch.pass_on_warnings()
    return _results_or_nan(batch), batch.first_failure()


def _check_output(model: Model, of: Any) -> None:
    instance_of(model)
    known = ["r0", *result_places(model)]
    if not isinstance(of, str) or of not in known:
        raise ModelError(f"There is no result of={of!r}.", suggestion(of, known))


def _numbers(model: Model) -> list[str]:
    """List the parameters and entries that are numbers, and depend on no other parameter."""
    parameters, found = instance_of(model).evaluate.parameters, []
    for name, value in model.parameters.items():
        if isinstance(value, dict):
            found += [entry_name(name, key) for key, entry in value.items() if is_number(entry)]
        elif parameters.is_constant(name):
            nodes = parameters.reached([parameters.definitions[name]])
            if all(node.op != "parameter" for node in nodes):
                found.append(name)
    if not found:
        raise ModelError(
            "The model has no parameter that is a number.", "Name its rates, as in rate='beta / N'."
        )
    return found


def _past_the_peak(model: Model, of: str) -> Array:
    """Find output times that end well after the peak that ``of`` names."""
    name, peak, _ = of.rpartition(" peak")
    if peak:
        last_event = instance_of(model).events.max(initial=0)
        for end in (2 * last_event + 100) * 4.0 ** np.arange(5):
            solution = solve_quietly(model, [0, end], rtol=1e-4, check=False)
            time, height = solution.peak(name)
            if 0 < time < end / 2 and solution[name][-1] < 0.99 * height:
                return solution.t
    raise ModelError(
        f"of={of!r} needs a time, as there is no clear peak to go by.", "Give the end time as t=."
    )


def _why_no_r0(assembly: Assembly, values: Array) -> str:
    changes = assembly.changes(values)
    with held_warnings(), Trial() as trial:
        r0(assembly.model.with_parameters(**changes))
    where = ", ".join(f"{name}={value:.4g}" for name, value in changes.items())
    return f"At {where}: {trial.failure or 'R0 is not finite.'}"
