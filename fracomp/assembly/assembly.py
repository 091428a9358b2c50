"""One model at many values of some of its numbers."""

import threading
from collections.abc import Callable, Iterable, Sequence
from functools import cached_property, lru_cache, partial
from typing import Any, NamedTuple

import numpy as np

from fracomp.assembly.lowering import indices, numbers_of, slots_of
from fracomp.assembly.routine import Routine
from fracomp.assembly.varying import replacements
from fracomp.autodiff import SparseMap, Variable
from fracomp.autodiff.in_python import with_slopes
from fracomp.autodiff.variable import concatenate, linear
from fracomp.declaration.evaluation import Evaluator
from fracomp.declaration.names import Name, base_name
from fracomp.derivation import binding
from fracomp.derivation.binding import Instance
from fracomp.derivation.guards import allowed_range
from fracomp.derivation.history import check_history
from fracomp.derivation.integral_form import integral_form
from fracomp.derivation.lags import bind_lag, lag_numbers
from fracomp.expressions.tree import ZERO, Expr
from fracomp.model import Model, instance_of
from fracomp.support.arrays import Array
from fracomp.support.errors import ModelError

_LARGEST_VALUE = 1e308
_CHANCE_JUMP = 1e-2
"""A chance in a race that changes by more within the step of a difference has no derivative."""


class Varied(NamedTuple):
    """A system within a function that is being recorded."""

    named: Variable
    """A value for each of the assembly's names."""
    numbers: Variable
    """All the named numbers, by slot and group."""
    instance: Callable[[], Instance]
    """It gives the system at the present values, for an operation that runs in Python."""


class Assembly:
    """A model in which ``names`` vary. All that does not depend on their values is done once.

    ``at(values)`` then gives what ``instance_of(model.with_parameters(...))`` would, by compiled
    instructions. A kernel is built again in Python only when its own fields change.

    Args:
        model: It gives the numbers that do not vary.
        names: Parameters, entries such as ``"omega[0-4]"``, or levels of a schedule, such as
            ``"beta@7"``. Each must stand for one number, by the rule in ``varying.py``.
        partial_derivatives: The names only move a little, so a constant formula may be one.

    Attributes:
        model: The model, with a plain number for each name.
        values: Those numbers.
    """

    def __init__(
        self, model: Model, names: Sequence[str] = (), partial_derivatives: bool = False
    ) -> None:
        self.names = tuple(names)
        self.model = model = _with_plain_numbers(model, self.names, partial_derivatives)
        self.instance = instance = instance_of(model)
        self.slots, self.numbers = slots_of(instance), numbers_of(instance)
        self._parameters = instance.evaluate.parameters
        cells = np.arange(self.numbers.size).reshape(self.numbers.shape)
        own = [np.ravel(cells[self.slots.places[name]]) for name in self.names]
        self._cells = indices([cell for cells in own for cell in cells])
        self._owners = np.repeat(np.arange(len(own)), [cells.size for cells in own])
        self.values = self.numbers.flat[indices([cells[0] for cells in own])]
        self._rows = indices([self.slots.places[name][0] for name in self.names])

        system, nodes = instance.system, instance.system.declaration.nodes
        self._checks = checks = binding.checklist(system, instance.evaluate)
        guards = [guard for guard in checks.constant if self.moving([guard.value]).size]
        checked = [node.initial for node in nodes] + [guard.value for guard in guards]
        self._any_checked = bool(self.moving(checked).size)
        self._checked = checked
        self._initial_varies = bool(self.moving(checked[: len(nodes)]).size)
        fields = [*system.declaration.fields.values(), *system.orders]
        self._fields = [field for field in fields if not self.slots.needs(field)]
        sums = [False] * len(nodes) + [guard.sum for guard in guards]
        self._allowed = allowed_range(np.array(sums)[:, None])
        needs = [self._parameters.needs(guard.value) for guard in checks.timed]
        only_levels = not checks.stateful and not any("time" in own for own in needs)
        levels = [guard.value for guard in checks.timed]
        self._levels = Routine(self.slots, levels) if only_levels and levels else None
        """The guarded values that vary, if all of them do so only by the steps of schedules."""
        level_sums = np.array([guard.sum for guard in checks.timed], bool)
        self._levels_allowed = allowed_range(level_sums[:, None, None])
        self._level_leaves: Array | None = None
        in_stays = (system.numbers_in(i, stay.pressures) for i, stay in enumerate(system.stays))
        self.fields = list(map(self.moving, in_stays))
        """By stay, the places among the names of those that its weights depend on."""
        of_lags = (lag_numbers(system, self._parameters, lag) for lag in checks.lags)
        self.in_lags = list(map(self.moving, of_lags))
        """By lag, the places of the names that its length and its forcing depend on."""
        self._in_chances = self.moving(self.slots.chances)
        self._last_operators = instance.operators
        self._last: dict[tuple[int, int], tuple[bytes, Any]] = {}
        pulses = [part for flow in system.flows for pulse in flow.pulses for part in pulse]
        starts = [time for schedule in checks.schedules for time in schedule.args[::2]]
        self.step_times = [time for time in dict.fromkeys(starts) if self.moving([time]).size]
        """The times of the schedules' steps that move with a name."""
        self.timing = self.moving([*self.step_times, *pulses[::2]])
        """The places of the names that move a step of a schedule, or a pulse."""
        self._has_pulses = bool(self.moving(pulses).size)
        # Under units="power", binding the operators also checks the initial people.
        form, ad_hoc = integral_form(system), system.declaration.ad_hoc
        scale = Expr("parameter", value=ad_hoc.time_scale) if ad_hoc else ZERO
        self._operators_vary = bool(form and self.moving([*form.numbers, *checked, scale]).size)
        self._has_fields = any(own.size for own in self.fields) or self._operators_vary
        self._has_history = any(node.history is not None for node in nodes)

    @cached_property
    def _checked_values(self) -> Routine:
        return Routine(self.slots, self._checked)

    @cached_property
    def _checked_and_fields(self) -> Routine:
        return Routine(self.slots, self._checked + self._fields)

    def __reduce__(self) -> tuple[Any, ...]:
        return Assembly, (self.model, self.names)

    def moving(self, exprs: Iterable[Expr]) -> Array:
        """The places, among the names, of those that any of ``exprs`` depends on."""
        rows = self.slots.used_by(exprs) if self.names else set()
        return np.flatnonzero([row in rows for row in self._rows.tolist()])

    def numbers_at(self, values: Array) -> Array:
        """All the named numbers, by slot and group. The chances in races are left as they were."""
        numbers = self.numbers.copy()
        numbers.flat[self._cells] = values[self._owners]
        return numbers

    def directions(self) -> Array:
        """The derivative of the numbers by each name."""
        found = np.zeros((len(self.names), self.numbers.size))
        found[self._owners, self._cells] = 1
        return found.reshape(-1, *self.numbers.shape)

    def record(self, named: Variable) -> Varied:
        """As ``at`` for a solve. Python is needed only to make kernels, or to word an error.

        The chances in races are left as they were, unless ``with_chances`` follows.
        """
        cached = lru_cache(1)(lambda key: self.at(np.frombuffer(key), solving=True))

        def instance() -> Instance:
            return cached(named.value.tobytes())

        named.require(-_LARGEST_VALUE, _LARGEST_VALUE, instance)
        shape = self.numbers.size, len(self.names)
        placing = SparseMap.of(self._cells, self._owners, 1.0, shape)
        numbers = linear(self.numbers.shape, [(placing, named)], self.numbers_at(0 * self.values))
        if self._any_checked:
            self._checked_values.record_constants(numbers).require(*self._allowed, instance)
        if self._has_fields or self._has_pulses or self.timing.size or self._has_history:
            named.recorder.add_to_values(instance)
        return Varied(named, numbers, instance)

    def with_chances(self, varied: Varied, stencil: Callable[..., Any]) -> Varied:
        """Make the chances in races follow the named values.

        Args:
            stencil: For an instance, its values and a place among them, the weights and instances
                of a difference quotient.
        """
        if not self._in_chances.size:
            return varied
        count, named = len(self.slots.chances), varied.named

        def chances(instance: Instance) -> Array:
            return numbers_of(instance)[-count:].ravel()

        def slope(place: int) -> Array:
            here, terms = chances(varied.instance()), stencil(varied.instance(), named.value, place)
            changes = np.array([chances(near) - here for _, near in terms])
            if np.abs(changes).max() > _CHANCE_JUMP:
                raise ModelError(
                    f"The chance that a clock wins its race jumps at {self.names[place]} = "
                    f"{named.value[place]:.10g}, so the model has no derivative there.",
                    "Start from another value, such as one above 0, or one at which no clocks tie.",
                )
            return np.array([weight for weight, _ in terms]) @ changes

        shape, places = (count * self.slots.width,), self._in_chances.tolist()
        rows = with_slopes(named, shape, lambda: chances(varied.instance()), places, slope)
        others = varied.numbers[:-count]
        numbers = concatenate([others.reshape(others.value.size), rows])
        return varied._replace(numbers=numbers.reshape(*varied.numbers.shape))

    def changes(self, values: Array) -> dict[str, float]:
        """The values by name, as ``with_parameters`` takes them."""
        return dict(zip(self.names, values.tolist(), strict=True))

    def at(self, values: Any, solving: bool = False) -> Instance:
        """The system at these values.

        Args:
            values: A number for each name.
            solving: Leave the rates that vary with time or state for an integrator to check.

        Raises:
            ModelError: If the model is not valid there.
        """
        values = np.array(values, dtype=float)
        if np.count_nonzero(np.abs(values) < _LARGEST_VALUE) < values.size:
            return instance_of(self.model.with_parameters(**self.changes(values)))
        base, system, numbers = self.instance, self.instance.system, self.numbers_at(values)
        changes = partial(self.changes, values)
        initial, worked_out = base.initial, {}
        if self._has_fields:
            checked = self._checked_and_fields.constants(numbers)
            count = len(self._checked)
            checked, worked_out = (
                checked[:count],
                dict(zip(self._fields, checked[count:], strict=True)),
            )
        elif self._any_checked:
            checked = self._checked_values.constants(numbers)
        evaluate = Evaluator(self._parameters, base.evaluate.contacts, changes, worked_out)
        if self._any_checked and not _within(checked, *self._allowed):
            binding.bind(system, evaluate, self._checks)  # It raises, and says what is wrong.
        if self._initial_varies:
            initial = np.maximum(checked[: len(base.initial)], system.lowest)
        kernels, weights = list(base.kernels), list(base.weights)
        for stay, places in enumerate(self.fields):
            if places.size:
                kernels[stay], terms = self._kept(stay, values[places].tobytes(), evaluate)
                for term, own in zip(system.stays[stay].terms, terms, strict=True):
                    weights[term] = own
        if self._in_chances.size:
            numbers = numbers.copy()  # A routine may hold on to the array that it has read.
            numbers[-len(self.slots.chances) :] = evaluate.table(list(self.slots.chances))
        instance = Instance(
            system,
            evaluate,
            initial,
            tuple(kernels),
            tuple(weights),
            self._operators(evaluate, initial) if self._operators_vary else base.operators,
            binding.bind_pulses(system, evaluate) if self._has_pulses else base.pulses,
            binding.bind_breaks(self._checks.schedules, evaluate)
            if self.timing.size
            else base.breaks,
            tuple(
                bind_lag(system, evaluate, lag.expr) if places.size else lag
                for lag, places in zip(base.lags, self.in_lags, strict=True)
            ),
            numbers,
        )
        if not solving and not self._levels_hold(numbers, instance.breaks):
            binding.check_varying_guards(instance, self._checks)
        if self._has_history:
            check_history(instance)
        return instance

    def _levels_hold(self, numbers: Array, breaks: Array) -> bool:
        """Whether compiled code shows that the guards hold at every level of the schedules."""
        if self._levels is None:
            return False
        leaves = self._level_leaves
        if leaves is None or self.timing.size:
            leaves = self._level_leaves = self._levels.leaves(numbers, np.append(0.0, breaks))
        return _within(self._levels(numbers, leaves), *self._levels_allowed)

    def _operators(self, evaluate: Evaluator, initial: Array) -> Array:
        """The last array of operators, if these equal it, so that their weights are kept."""
        found, last = (
            binding.bind_operators(self.instance.system, evaluate, initial),
            self._last_operators,
        )
        self._last_operators = found = last if np.array_equal(found, last) else found
        return found

    def _kept(self, index: int, key: bytes, evaluate: Evaluator) -> Any:
        """A stay's kernels and weights: the last ones, if their fields are as they were."""
        own = threading.get_ident(), index  # Threads at other values would push out each other's.
        last = self._last.get(own)
        if last is None or last[0] != key:
            system = self.instance.system
            stay = system.stays[index]
            kernels = binding.bind_kernels(system, evaluate, stay.kernel, stay.place)
            weights = [
                binding.bind_weights(system, evaluate, system.terms[t], kernels) for t in stay.terms
            ]
            last = self._last[own] = key, (kernels, weights)
        return last[1]


def _within(values: Array, least: Array, most: Array) -> bool:
    return np.count_nonzero((least <= values) & (values <= most)) == values.size


def _with_plain_numbers(model: Model, names: Sequence[str], partial_derivatives: bool) -> Model:
    instance = instance_of(model)
    for name in names:
        if not isinstance(name, str) or names.count(name) > 1:
            raise ModelError(f"{name!r} cannot vary.", "Give the name of each parameter, once.")
        whole = base_name(name)
        if Name.parse(name).is_entry and whole in names:
            raise ModelError(f"Both {whole!r} and {name!r} vary.", "Keep one of them.")
    changes = replacements(instance, names, partial_derivatives)
    if not changes:
        return model
    model = model.with_parameters(**changes)
    plain = slots_of(instance_of(model)).places
    if unplaced := [name for name in names if Name.parse(name).is_entry and name not in plain]:
        name, whole = unplaced[0], base_name(unplaced[0])
        entries = [other for other in plain if other.startswith(f"{whole}[")]
        raise ModelError(
            f"{name!r} is not one entry of {whole!r}, whose entries go as {entries[0]!r} does.",
            "Name entries in that way, or make it a product of two parameters, one by each "
            "stratification.",
        )
    return model
