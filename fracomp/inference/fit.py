"""Fitting by maximum likelihood: the entry point, and its result."""

from collections.abc import Callable, Mapping
from functools import cached_property
from typing import TYPE_CHECKING, Any

import attrs
import numpy as np

from fracomp.declaration.names import base_name
from fracomp.declaration.values import is_number
from fracomp.inference import predictive
from fracomp.inference.chance import chance_about, check_chance, counts_chance
from fracomp.inference.checks import check_data
from fracomp.inference.columns import DISPERSED
from fracomp.inference.diagnosis import doubts_of_optimum
from fracomp.inference.drawing import Drawing
from fracomp.inference.frames import align_start
from fracomp.inference.intervals import (
    Intervals,
    curvature_at,
    laplace_intervals,
    profile_intervals,
    widened,
)
from fracomp.inference.likelihood import Likelihood
from fracomp.inference.lucky_fits import LuckyFit
from fracomp.inference.objective import Objective, best_fit
from fracomp.inference.options import check_choice, check_probability, check_whole
from fracomp.inference.profiles import profile
from fracomp.inference.refits import draw_parameters
from fracomp.inference.search import Search
from fracomp.inference.space import read_bounds, space_of
from fracomp.inference.summary import Findings, summarise
from fracomp.integrators.solve import solve_quietly
from fracomp.model import Model
from fracomp.parallel.executors import as_executor, if_open, warn_once_each
from fracomp.support.arrays import Array
from fracomp.support.errors import DataError, ModelError, Trial, suggestion
from fracomp.support.text import first_repeat

if TYPE_CHECKING:
    from pandas import DataFrame, Series


def fit(
    model: Model,
    data: Any,
    observe: Any = None,
    free: Mapping[str, tuple[float, float]] | None = None,
    loss: str | Mapping[Any, str] = "squares",
    start: Any = None,
    method: str = "auto",
    dt: float | None = None,
    *,
    weights: Any = None,
    rtol: float | None = None,
    starts: int | None = None,
    seed: int = 0,
    executor: Any = None,
    initial: Mapping[str, float] | None = None,
    chance: bool | str = "auto",
) -> "Fit":
    """Find the parameters under which a model best matches data.

    It warns if the starts disagree, and of a parameter that is at its bound or that the data
    cannot determine.

    Args:
        model: Any model. Its own values are among the points that are tried.
        data: A DataFrame or a Series, indexed by dates or day numbers. NaN is skipped.
        observe: For each column to be fitted, an expression or a ``Flow``. In a stratified model
            ``"I"`` is the total and ``"I[0-4]"`` one group. By default, the columns that are
            named as compartments.
        free: ``(low, high)`` for each parameter to be fitted, or for one entry, ``"omega[0-4]"``,
            or one level of a schedule, ``"beta@7"``. A name may be new, if an observation uses it.
        loss: ``"squares"``, ``"poisson"``, ``"negative_binomial"`` or ``"lognormal"``, or a dict
            by column.
        start: The date or day number of ``t = 0``. The default is the model's, or the first row.
            It must be given for numbered rows that begin near 0, but not at it.
        method: As in ``solve``, and so is ``dt``.
        rtol: As in ``Likelihood``.
        weights: What multiplies each square or log-likelihood: a number or one for each row, or
            a dict of those by column.
        starts: How many descents to make from the best of the screened points. The default is
            6 to 14, and up to three times that while they disagree.
        seed: Settles the screened points and the bands.
        executor: A ``concurrent.futures.Executor`` or a Dask client, also used for intervals and
            bands while it is open. The default is a thread on each core.
        initial: Values from which to make one descent, with no screening. A free parameter that
            it leaves out starts from the model's value.
        chance: Whether intervals and bands count the chance in transmission. By default they do
            if the outbreak is small, or grows from few people. The estimate is the same either way.

    Returns:
        The best values, with their intervals, forecasts and plot.

    Raises:
        ModelError: If a name, a bound or an option is not valid.
        DataError: If the data does not suit the fit.
        SolverError: If no trial can be solved.
    """
    model, start = align_start(model, data, start)
    check_whole("seed", seed, 0)
    check_chance(chance)
    if starts is not None:
        check_whole("starts", starts, 1)
    executor = as_executor(executor)
    if starts is not None and initial is not None:
        raise ModelError("initial= makes one descent, so starts= has no use.", "Leave one out.")
    bounds = read_bounds(free)
    likelihood = Likelihood(
        model, data, observe, bounds, loss, start, method, dt, weights=weights, rtol=rtol
    )
    objective = _objective(likelihood, bounds)
    guess = _initial(objective, likelihood.typical, {} if initial is None else initial)
    found = best_fit(objective, guess, initial is None, starts, seed, executor)
    return Fit(model, likelihood.scheme, *found, seed, executor, chance)


def _objective(likelihood: Likelihood, bounds: Mapping[str, tuple[float, float]]) -> Objective:
    predictor, noise = likelihood.unrefined, likelihood.noise
    space = space_of(predictor, bounds)
    scales = 0.1 * space.stretch(space.low)[predictor.owners]
    predictor = predictor.with_solver(attrs.evolve(predictor.solver, scales=scales))
    objective = Objective(likelihood.names[: space.size], predictor, noise, space)
    if noise.size <= objective.freedom:
        raise DataError(
            f"{noise.size} value(s) are too few to fit {objective.freedom} parameter(s) and judge "
            "the result.",
            "Give more rows, or free fewer parameters.",
        )
    return objective


def _initial(objective: Objective, typical: Array, initial: Any) -> Array:
    """Return the model's ``typical`` values, with those that ``initial`` replaces."""
    if not hasattr(initial, "items"):
        raise ModelError(f"initial={initial!r:.80} is no dict.", "Write initial={'omega': 3}.")
    space, names, guess = objective.space, objective.names, typical.copy()
    for name, value in initial.items():
        if name not in names:
            raise ModelError(
                f"initial= names {name!r}, which is not free.", suggestion(name, names)
            )
        index = names.index(name)
        if not (is_number(value) and space.low[index] <= value <= space.high[index]):
            raise ModelError(
                f"initial= has {name!r}: {value!r}.",
                f"Give a number within its bounds, {space.low[index]:g} to {space.high[index]:g}.",
            )
        guess[index] = value
    return guess


class Fit:
    """What ``fit`` returns. Printing it gives a summary, with intervals.

    Attributes:
        parameters: The best value of each free parameter, and of each weekday's factor.
        model: The model with those values.
        loss: The weighted sum of squares or, if any column has a likelihood, minus the
            log-likelihood.
        aic: Akaike's criterion, which counts the noise's parameters too. Lower is better.
        dispersion: The k of each negative binomial or beta-binomial column.
        agreed: Whether more than one start reached this optimum.
        chance: Whether the intervals and bands count the chance in transmission.
    """

    chance = False

    def __init__(
        self,
        model: Model,
        scheme: tuple[str, float | None],
        objective: Objective,
        search: Search,
        seed: int,
        executor: Any,
        chance: bool | str,
    ) -> None:
        self._objective, self._search, self._scheme = objective, search, scheme
        self._seed, self._executor = seed, executor
        self._values = values = search.optima[0].values
        found, noise = objective.predictor(values), objective.noise
        estimate = noise.estimate(found.means)
        self._doubts_of_curve = check_data(found, noise, estimate)
        self.chance, self._chance_is_asked_for = counts_chance(found, chance), chance != "auto"
        self._curvature = curvature_at(objective, search.optima[0], estimate)
        jacobian = self._curvature.jacobian
        self._objective = attrs.evolve(objective, curvature=jacobian.T @ jacobian)
        self._noise = noise.by_column(estimate)
        self._intervals: dict[float, tuple[Intervals, list[str]]] = {}
        self._refits: tuple[Array, Array] | None = None
        cost = -noise.log_density(found.means, estimate)

        self.parameters = dict(zip(objective.names, values.tolist(), strict=True))
        free = objective.names[: objective.predictor.owners.max() + 1]
        self._own = {n: self.parameters[n] for n in free if base_name(n) in model.parameters}
        self.model = model.with_parameters(**self._own)
        self.loss = cost
        if noise.only_squares:
            self.loss = float(np.sum(noise.residuals(found.means, np.ones(1))[0] ** 2))
        self.aic = 2 * cost + 2 * (objective.freedom + estimate.size)
        self.dispersion = {
            column.name: k
            for column, k in zip(noise.columns, self._noise, strict=True)
            if column.loss in DISPERSED
        }
        self.agreed = search.agreeing > 1

        self._doubts = list(doubts_of_optimum(objective, search, self._curvature))
        warn_once_each(self._doubts)

    @cached_property
    def _lucky(self) -> LuckyFit:
        """The fit with chance in transmission. Only intervals and bands need it."""
        chance = chance_about(self._objective.predictor(self._values), self._chance_is_asked_for)
        return LuckyFit(chance, self._objective, self._curvature)

    @cached_property
    def noise_doubts(self) -> list[str]:
        # No part of the public API. Streaks and scatter that chance explains are no doubts.
        if not (self.chance and self._doubts_of_curve):
            return self._doubts_of_curve
        found, noise = self._lucky.likeliest(), self._objective.noise
        with Trial():  # The curve without chance has passed the checks that refuse.
            return check_data(found, noise, noise.estimate(found.means))
        return self._doubts_of_curve

    @property
    def log_likelihood(self) -> Callable[..., float]:
        """A plain function of the free parameters, for a sampler such as emcee.

        It takes them as a sequence in the order of ``free``, as a dict, or as keywords. It is
        minus infinity outside the bounds and where the model cannot be solved.
        """
        return self._objective.log_likelihood

    def intervals(self, level: float = 0.95, method: str = "profile") -> Intervals:
        """``{name: (low, high)}``. An end never passes its bound.

        Args:
            level: The probability that an interval holds the truth.
            method: ``"profile"`` follows the likelihood. ``"laplace"`` takes it to be normal,
                which needs no further solve and suits parameters that are well determined.
        """
        check_probability("level", level)
        check_choice("method", method, ("profile", "laplace"))
        if method == "profile":
            found, doubts = self._profiled(level)
        else:
            covariance = self._curvature.covariance + (self._lucky.covariance if self.chance else 0)
            found, doubts = laplace_intervals(self._objective, self._values, covariance, level), []
        warn_once_each([*self.noise_doubts, *doubts])
        return dict(found)

    def profile(self, name: str, values: Any = None) -> "Series":
        """The least ``loss`` at each value of one parameter, with the others fitted again.

        Args:
            name: One of the ``parameters``.
            values: Numbers within its bounds. The default is the estimate and ten on each side,
                which span its 99.9% interval.
        """
        at_optimum = self._objective, self._search.optima, self._curvature.covariance
        return profile(*at_optimum, name, values, if_open(self._executor))

    def forecast(self, t: Any, level: float | None = 0.95) -> "DataFrame":
        """The fitted columns by date, each with ``"name low"`` and ``"name high"``.

        The band holds a new observation with probability ``level``, allowing for both the noise
        and the parameters' uncertainty, and for chance in transmission if the fit counts it.
        A flow whose period begins before time 0 is NaN, and so is an expression where it has no
        value, such as ``log(R)`` at time 0. Up to a last day, a column of months or of other
        uneven periods has rows only in its data's own rhythm. Other columns have a row for each
        day or, if their dated rows are less than a day apart, for each of up to 10,000 such steps.

        Args:
            t: The last day, counted from ``t = 0``, or its date. Or several of either.
            level: None leaves out the bands, and is quick.
        """
        import pandas as pd

        predictor, edges = self._objective.predictor, () if level is None else ("low", "high")
        rows, names = predictive.times_by_column(predictor, t), []
        for column in predictor.columns:
            names += [column.name, *(f"{column.name} {edge}" for edge in edges)]
        if (twice := first_repeat(names)) is not None:
            raise DataError(f"The column {twice!r} has the name of another's band.", "Rename it.")
        parts = map(pd.DataFrame, map(np.transpose, self._predicted(rows, level)), rows)
        table = pd.concat(parts, axis=1, sort=True)
        if edges:
            warn_once_each(self.noise_doubts)
        return pd.DataFrame(table.to_numpy(), predictor.calendar.index(table.index), names)

    def plot(
        self,
        t: Any = None,
        ax: Any = None,
        *,
        column: Any = None,
        level: float | None = 0.95,
        log: bool = False,
    ) -> Any:
        """Draw the data, the fit and its band, with the residuals below, and return the axes.

        Args:
            t: Go on to this day or date, as ``forecast`` does.
            ax: The axes to draw in. The residuals take a strip from their foot.
            column: Only this one. By default all, in panels if they differ tenfold in size.
            level: That of the band. None leaves it out.
            log: Use a logarithmic scale, which cannot show a value of 0.
        """
        predictor = self._objective.predictor
        drawing = Drawing(predictor, self._values, t, column)
        residuals = [self._curvature.residuals[place] for place in predictor.slices]
        curves = self._predicted(drawing.times, level)
        title = "data and fit" if level is None else f"data, fit and {100 * level:g}% band"
        return drawing.show(curves, title, ax, residuals, log=log)

    def summary(self, level: float | None = 0.95) -> str:
        """What printing shows. With ``level=None`` it leaves out the intervals, and is quick.

        A notebook that displays the fit shows the intervals only once they have been computed.
        """
        return summarise(self.findings(level), self._error)

    def findings(self, level: float | None) -> Findings:
        # For the summary and the saved file. It is no part of the public API.
        intervals, doubts = ({}, []) if level is None else self._profiled(level)
        doubts = [*self._doubts, *self.noise_doubts, *doubts]
        found = self._objective, self._search, *self._scheme, self._own, self._noise
        return Findings(*found, self.loss, self.aic, level, intervals, doubts, self.chance)

    @cached_property
    def _error(self) -> float:
        """The solver's error. For a fixed step it takes another solve, so it is found on demand."""
        method, dt = self._scheme
        if dt is None:
            return self._search.error
        return solve_quietly(
            self.model, self._objective.predictor.solver.times, method, dt=dt
        ).error

    def __str__(self) -> str:
        return self.summary()

    def _repr_pretty_(self, printer: Any, cycle: bool) -> None:
        """A notebook shows the intervals that are known, and does not start a search for any."""
        printer.text(self.summary(next(reversed(self._intervals), None)))

    def __repr__(self) -> str:
        values = self._objective.describe(self._values)
        return f"<Fit of {values}: loss {self.loss:.6g}, AIC {self.aic:.1f}>"

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"_executor": None}

    def _profiled(self, level: float) -> tuple[Intervals, list[str]]:
        check_probability("level", level)
        if level not in self._intervals:
            at_optimum = self._objective, self._search.optima, self._curvature.covariance
            found, doubts = profile_intervals(*at_optimum, level, if_open(self._executor))
            if self.chance:
                plain, added = self._curvature.covariance, self._lucky.covariance
                ratios = np.sqrt(1 + added.diagonal() / np.maximum(plain.diagonal(), 1e-300))
                found = widened(self._objective, self._values, found, ratios)
            self._intervals[level] = found, doubts
        return self._intervals[level]

    def _draws(self, times: list[Array]) -> predictive.Draws:
        """Plausible parameters, for bands at these times of each column."""
        seed, workers = self._seed, if_open(self._executor)
        if self._refits is None:
            refits = draw_parameters(self._objective, self._curvature, seed, workers)
            self._refits = self._lucky.draws(refits, seed, workers) if self.chance else refits
        if self.chance:
            return self._lucky.carried_on(self._refits, np.sort(np.hstack(times)), seed, workers)
        return predictive.Draws(self._objective.predictor, *self._refits, workers)

    def _predicted(self, times: list[Array], level: float | None) -> list[Array]:
        """For each column at its own times: the fit, and the two edges of its band, if any."""
        if level is not None:
            check_probability("level", level)
        predictor = self._objective.predictor
        best = predictive.Draws(predictor, self._values[None], np.array([self._noise]))
        curves = predictive.observations(best, times, None)
        if level is None:
            return curves
        samples = predictive.observations(self._draws(times), times, self._seed, smooth=True)
        found = []
        for column, curve, sample in zip(predictor.columns, curves, samples, strict=True):
            edges = predictive.quantiles(sample, [(1 - level) / 2, (1 + level) / 2], exact=True)
            known = curve[np.isfinite(curve)]
            if column.values.min() >= 0 and known.min(initial=0) >= -1e-9 * known.max(initial=0):
                edges = edges.clip(0)  # Normal noise does not know that these are never negative.
            found.append(np.vstack([curve, edges]))
        return found
