"""Priors that give one parameter several values: by time, by group, or both.

Each is written into the model as plain numbers, which a likelihood can free. Then its own
parameters, such as its ``sd``, are given places after the likelihood's values.
"""

from collections.abc import Mapping
from typing import Any

from fracomp.assembly.varying import check_replaceable
from fracomp.declaration.groups import Label, spelled
from fracomp.declaration.names import base_name, entry_name, level_name
from fracomp.declaration.timing import Schedule
from fracomp.declaration.values import is_number
from fracomp.inference.bayes.joint import Pool, Walk
from fracomp.inference.bayes.priors import Pooled, Prior, RandomWalk, field_of
from fracomp.model.model import Model, extended, instance_of, parts_of
from fracomp.support.errors import LimitError, ModelError, located

_MOST_GROUP_LEVELS = 5000
"""The search factors a dense matrix with a row for each, which takes the cube of their number."""


def check_rule(model: Model, name: str, priors: Mapping[str, Any]) -> None:
    """Refuse the walk or the pooled prior of ``name``, if it cannot stand for that parameter."""
    rule = priors[name]
    kind = type(rule).__name__
    if name != base_name(name):
        raise ModelError(
            f"A {kind} takes the place of a whole parameter, but {name!r} is a part of one.",
            f"Make a new parameter a factor of those that should change, and give it the {kind}.",
        )
    if parts := [other for other in priors if other != name and base_name(str(other)) == name]:
        raise ModelError(f"Both {name!r} and {parts[0]!r} have a prior.", "Keep one of them.")
    by_group = isinstance(rule, Pooled) or rule.group_sd is not None
    if by_group and not model.groups:
        raise ModelError(
            f"The {kind} of {name!r} differs by group, but the model has no groups.",
            "Make them with stratify(), or give a prior that does not go by group.",
        )
    if name in model.parameters:
        has_entries = by_group and not _goes_by_compartment(model, name)
        check_replaceable(instance_of(model), _entries(model, name) if has_entries else [name])


def with_entries(model: Model, name: str, rule: Pooled) -> tuple[Model, dict[str, float]]:
    """Return a model in which each group's entry can be free, and their names with a value each."""
    value, labels = _typical(model, name, field_of(rule, "centre")), _labels(model, name)
    if _goes_by_compartment(model, name):
        own = _unused(model, f"{name}_by_group")
        with located(f"The Pooled of {name!r}"):
            model, name = extended(model, {name: own, own: dict.fromkeys(labels, value)}), own
    return model, dict.fromkeys(_entries(model, name), value)


def with_levels(
    model: Model, name: str, rule: RandomWalk, count: int
) -> tuple[Model, dict[str, float]]:
    """Return the model with so many levels of a walk, and their names with a value each."""
    value, times = _typical(model, name, field_of(rule, "first")), _times(rule, count)
    changes: dict[str, Any]
    if rule.group_sd is None:
        changes = {name: Schedule(dict.fromkeys(times, value))}
        free = [level_name(name, time) for time in times]
    else:
        # A schedule for each group would be evaluated in every group. So there is one schedule,
        # whose levels are parameters with entries.
        levels = [_unused(model, f"{name}_level_{index}") for index in range(count)]
        labels = _labels(model, name)
        changes = {level: dict.fromkeys(labels, value) for level in levels}
        changes[name] = Schedule(dict(zip(times, levels, strict=True)))
        free = [entry_name(level, spelled(label)) for level in levels for label in labels]
    with located(f"The RandomWalk of {name!r}"):
        return extended(model, changes), dict.fromkeys(free, value)


class Hierarchy:
    """Lays out pooled parameters and walks, in the order in which a likelihood has their values.

    Args:
        model: As the user gave it.
        names: Those of the likelihood. The list is changed to the names of all the prior's values.
        priors: By place, those of the values that come first. More are added to it.
    """

    def __init__(self, model: Model, names: list[str], priors: dict[int, Prior | float]) -> None:
        self._model, self._names, self._priors = model, names, priors
        self._next = len(priors)
        self.walks: list[Walk] = []
        self.pools: list[Pool] = []

    @property
    def sds(self) -> list[int]:
        return [walk.sd for walk in self.walks] + [pool.sd for pool in self.pools]

    def add_pooled(self, name: str, rule: Pooled) -> None:
        entries = self._take(_entries(self._model, name))
        centre = self._append(f"{name}.centre", field_of(rule, "centre"))
        sd = self._append(f"{name}.sd", field_of(rule, "sd"))
        self.pools.append(Pool(slice(centre, centre + 1), entries, sd, rule.upper))

    def add_walk(self, name: str, rule: RandomWalk, count: int) -> None:
        times, pool = _times(rule, count), None
        shared = [level_name(name, time) for time in times]
        if rule.group_sd is None:
            levels = self._take(shared)
        else:
            own = [level_name(entry, t) for t in times for entry in _entries(self._model, name)]
            if len(own) > _MOST_GROUP_LEVELS:
                raise LimitError(
                    f"The RandomWalk of {name!r} has {len(own):,} levels over all its groups, and "
                    f"the limit is {_MOST_GROUP_LEVELS:,}.",
                    "Raise every, or take a shorter span.",
                )
            levels = slice(len(self._names), len(self._names) + count)
            self._names += shared
            group_sd = self._append(f"walk_group_sd[{name}]", field_of(rule, "group_sd"))
            pool = Pool(levels, self._take(own), group_sd, rule.upper, float(rule.persistence))
            self.pools.append(pool)
        self._priors[levels.start] = field_of(rule, "first")
        sd, level = self._append(f"walk_sd[{name}]", field_of(rule, "sd")), levels.start
        if rule.level is not None:
            level = self._append(f"walk_level[{name}]", field_of(rule, "level"))
        self.walks.append(Walk(rule, levels, sd, level, pool))

    def _take(self, names: list[str]) -> slice:
        """Give these names to the likelihood's next values, and return their places."""
        places = slice(self._next, self._next + len(names))
        self._names[places], self._next = names, places.stop
        return places

    def _append(self, name: str, prior: Prior | float) -> int:
        """Add a value that the likelihood does not take, and return its place."""
        self._priors[len(self._names)] = prior
        self._names.append(name)
        return len(self._names) - 1


def _times(rule: RandomWalk, count: int) -> list[float]:
    return [float(f"{index * rule.every:.12g}") for index in range(count)]


def _typical(model: Model, name: str, prior: Prior | float) -> Any:
    """The model's own value if that is one number, or else the prior's median."""
    given = model.parameters.get(name)
    return given if is_number(given) else getattr(prior, "median", prior)


def _goes_by_compartment(model: Model, name: str) -> bool:
    """Whether it is an ad hoc model's order, whose own entries are those of the compartments."""
    ad_hoc = parts_of(model)[1]
    return ad_hoc is not None and name == ad_hoc.order


def _labels(model: Model, name: str) -> list[Label]:
    """Those of the parameter's entries, which may go by one stratification. Or else every group."""
    given = model.parameters.get(name)
    has_entries = isinstance(given, dict) and not _goes_by_compartment(model, name)
    return list(model.parameters[name] if has_entries else model.groups)


def _entries(model: Model, name: str) -> list[str]:
    return [entry_name(name, spelled(label)) for label in _labels(model, name)]


def _unused(model: Model, name: str) -> str:
    while name in model.parameters or name in model.compartments:
        name += "_"
    return name
