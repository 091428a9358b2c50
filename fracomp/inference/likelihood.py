"""The likelihood of a model's parameters, given data."""

import copy
import math
from collections.abc import Iterable, Mapping, Sequence
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from fracomp.assembly.assembly import Assembly
from fracomp.assembly.varying import check_used
from fracomp.declaration.names import Name, base_name, entry_name
from fracomp.declaration.timing import Schedule
from fracomp.inference.columns import Column, read_columns
from fracomp.inference.frames import align_start
from fracomp.inference.noise import Noise
from fracomp.inference.prediction import Predictor, announce_differences
from fracomp.inference.reporting import RowTimes
from fracomp.inference.totals import as_increments
from fracomp.integrators.solution_map import SolutionMap
from fracomp.integrators.solve import choose_method
from fracomp.model.model import Model, extended, instance_of
from fracomp.support.arrays import Array
from fracomp.support.calendar import WEEK
from fracomp.support.errors import ModelError, Trial, held_warnings, located, suggestion, warn

_DAYS = "Mon", "Tue", "Wed", "Thu", "Fri", "Sat", "Sun"


class DefaultRtol(NamedTuple):
    """A tolerance that the user did not ask for.

    A grid may miss it, if that moves no estimate by more than 1% of its standard error.
    """

    value: float = 1e-6


class Likelihood:
    """The log-likelihood of some of a model's parameters, with its gradient.

    Call it with a value for each of its ``names``, as a sequence in that order or as a dict. The
    result includes every constant, and is minus infinity where the model is not valid. It can be
    pickled, and threads may share it.

    All calls use one discretisation, so that the function is smooth. That is checked at the
    model's own values. For values far from those, see ``refined``. It meets ``rtol`` if you give
    one. Otherwise it meets 1e-6, or moves no estimate by more than 1% of its standard error.

    Args:
        model: It gives the values that are not free.
        data: As in ``fit``, and so are the arguments after ``free``.
        observe: What each column measures.
        free: The names of parameters, of entries such as ``"omega[0-4]"``, or of the levels of a
            schedule such as ``"beta@7"``. A name may be new, if an observation uses it. A dict
            may give such a name a typical value, or bounds. Otherwise that is 1.

    Attributes:
        names: The free names; then seven such as ``"weekday[cases, Mon]"`` for each column with
            weekdays, which are divided by their mean; then the noise's parameters. Those are one
            ``"sd"`` for all columns under squares, ``"sd[cases]"`` for a lognormal column and
            ``"dispersion[cases]"`` for a negative binomial one.
        noise: The distribution of the data about the means.
        predictor: Gives the means. It was checked against a finer solve, at ``typical`` or at
            the values given to ``refined``.
        unrefined: The predictor before any such check, for a search that checks its own optimum.
        typical: The model's own values, for all names but the noise's.
        scheme: The method and its fixed step, if it has one.

    Raises:
        ModelError: If a name or an option is not valid.
        DataError: If the data does not suit it.
    """

    def __init__(
        self,
        model: Model,
        data: Any,
        observe: Any = None,
        free: Iterable[str] = (),
        loss: str | Mapping[Any, str] = "squares",
        start: Any = None,
        method: str = "auto",
        dt: float | None = None,
        *,
        weights: Any = None,
        rtol: float | DefaultRtol | None = None,
    ) -> None:
        rtol = DefaultRtol() if rtol is None else rtol
        is_strict = not isinstance(rtol, DefaultRtol)
        rtol = rtol.value if isinstance(rtol, DefaultRtol) else rtol
        model, start = align_start(model, data, start)
        assembly, names, owners = _freed(model, free)
        calendar, columns = read_columns(assembly.instance, data, observe, loss, weights, start)
        columns = [as_increments(column, calendar) for column in columns]
        parts = [part for column in columns for part in column.parts]
        check_used(assembly.instance, names, [e for p in parts for e in (p.value, *p.fields)])
        end = max(float(column.times[-1]) for column in columns)
        # A default step is settled once, so that a forecast keeps the scheme of its fit.
        self.scheme = method, dt = choose_method(assembly.instance, end, method, rtol, dt)
        if method in ("l1", "grid") and dt is not None and assembly.timing.size:
            raise ModelError(
                f"{names[owners[assembly.timing[0]]]!r} sets the time of a step or a pulse. A "
                "fixed step needs that on its grid, so it cannot be free.",
                "Leave out dt and method, or fix it.",
            )
        solver = SolutionMap(assembly, np.array([0, end or 1.0]), method, rtol, dt)
        rows = [_rows(column) for column in columns]
        self.noise = noise = Noise(columns)
        self.unrefined = Predictor(solver, owners, calendar, columns, rows, True, noise, is_strict)
        announce_differences(self.unrefined.solver)
        days = _DAYS if calendar.dated else range(WEEK)
        names += [f"weekday[{c.name}, {day}]" for c in columns if c.weekday for day in days]
        self.typical = np.ones(len(names))
        self.typical[owners] = assembly.values
        for name in self.noise.names:
            while name in names:  # The model may have an sd of its own.
                name = f"noise_{name}"
            names.append(name)
        self.names = tuple(names)

    @cached_property
    def predictor(self) -> Predictor:
        with Trial():  # The model's own values need not be solvable.
            return self.unrefined.refined(self.typical)[0]
        return self.unrefined

    def __call__(self, x: Any) -> float:
        numbers = as_vector(self.names, x)
        with Trial(), held_warnings(), np.errstate(all="ignore"):
            if math.isfinite(value := self.predictor.log_density(numbers).item()):
                return value
        return -math.inf

    def value_and_gradient(self, x: Any) -> tuple[float, Array]:
        """The log-likelihood, and its derivatives in the order of ``names``, by a reverse sweep.

        Where the value is minus infinity, the gradient is 0.
        """
        numbers = as_vector(self.names, x)
        with Trial(), held_warnings(), np.errstate(all="ignore"):
            value, gradient = self.predictor.log_density.value_and_gradient(numbers)
            if math.isfinite(value):
                return value, gradient
        return -math.inf, np.zeros(len(self.names))

    def residuals_and_jacobian(self, x: Any) -> tuple[Array, Array]:
        """Deviance residuals, column by column, and their derivatives at a fixed noise.

        The Jacobian ``J`` has a column for each name but the noise's, and ``J.T @ J`` is the
        Gauss–Newton curvature of minus the log-likelihood.

        Raises:
            FracompError: Where the log-likelihood is minus infinity. It says why.
        """
        values, noise = self._split(x)
        if not np.all(noise > 0):
            raise ModelError(f"The noise's parameters are {noise}.", "They must be positive.")
        found = self.predictor(values)
        residuals, slopes = self.noise.residuals(found.means, noise)
        return residuals, slopes[:, None] * found.jacobian()

    def refined(self, x: Any) -> "Likelihood":
        """The same likelihood, checked against a finer solve at ``x`` and refined if need be.

        It warns if ``rtol`` cannot be met there.
        """
        other = copy.copy(self)
        other.predictor, _, doubts = self.predictor.refined(self._split(x)[0])
        for doubt in doubts:
            warn(doubt)
        return other

    def __repr__(self) -> str:
        return f"<Likelihood of {', '.join(self.names)}, given {self.noise.size:,} values>"

    def _split(self, x: Any) -> tuple[Array, Array]:
        numbers = as_vector(self.names, x)
        return numbers[: self.predictor.size], numbers[self.predictor.size :]


def as_vector(names: Sequence[str], given: Any) -> Array:
    """One number for each name, from a sequence or from a dict."""
    if hasattr(given, "keys") and not all(isinstance(key, int) for key in given.keys()):  # noqa: SIM118
        if unknown := set(given.keys()) - set(names):
            name = unknown.pop()
            raise ModelError(f"{name!r} is not free.", suggestion(name, names))
        given = [given[name] for name in names if name in given]
    try:
        numbers = np.array(given, dtype=float)
    except (TypeError, ValueError):
        numbers = np.empty((0, 0))
    if numbers.shape != (len(names),):
        raise ModelError(
            "The log-likelihood needs one number for each free parameter.",
            f"Give {', '.join(names)}, in that order or by name.",
        )
    return numbers


def _rows(column: Column) -> RowTimes:
    before = column.before(column.reports)
    return RowTimes(column.times, before[np.searchsorted(column.reports, column.times)])


def _freed(model: Model, free: Any) -> tuple[Assembly, list[str], Array]:
    """The assembly, the free names, and for each of the assembly's names the place of its own.

    Beside ``omega[0-4]``, a free ``omega`` stands for all the other entries.
    """
    names = (
        [free] if isinstance(free, str) else list(free) if isinstance(free, Iterable) else [free]
    )
    for name in names:
        if not isinstance(name, str) or names.count(name) > 1:
            raise ModelError(f"free= has {name!r}.", "Give the name of each parameter, once.")
    model = with_new_names(model, free if isinstance(free, Mapping) else dict.fromkeys(names, 1))
    owners = {name: index for index, name in enumerate(names)}
    for entry in (name for name in names if Name.parse(name).is_entry):
        if (whole := base_name(entry)) in owners:
            with located(f"Free parameter {entry!r}"):
                value = Assembly(model, [whole]).values[0]
                labels = model.with_parameters(**{entry: value}).parameters[whole]
            owners = (
                dict.fromkeys((entry_name(whole, key) for key in labels), owners.pop(whole))
                | owners
            )
    return Assembly(model, list(owners)), names, np.array(list(owners.values()), dtype=np.int64)


def with_new_names(model: Model, free: Mapping[str, Any]) -> Model:
    """The model, with the parameters that only an observation uses."""
    known = {*model.parameters, *model.compartments}
    groups = instance_of(model).evaluate.parameters.groups
    new: dict[str, Any] = {}
    for name in (name for name in free if base_name(name) not in known):
        parsed = Name.parse(name)
        whole, time = parsed.base, parsed.time
        if parsed.is_level and time is None:
            raise ModelError(f"free= has {name!r}.", f"Give a time after the @, as in '{whole}@7'.")
        try:
            typical = float(np.mean(free[name]))
        except (TypeError, ValueError):
            raise ModelError(f"free= has {name!r}: {free[name]!r}.", "Give a number.") from None
        labels = [n.label for n in map(Name.parse, free) if n.base == whole and n.label is not None]
        covered = {g for label in labels for g in groups.members(label)} if groups else set()
        if time is not None:
            new[whole] = Schedule(
                dict(new[whole].items() if whole in new else ()) | {time: typical}
            )
        elif name == whole or whole in free or (groups and len(covered) == len(groups)):
            new = {whole: typical} | new | {name: typical}
        else:
            raise ModelError(
                f"Free parameter {name!r}: There is no parameter {whole!r}.",
                suggestion(whole, model.parameters)
                + " For a new name, free every group's entry." * bool(groups),
            )
    return extended(model, new) if new else model
