"""The people in each compartment, as users give and get them."""

from typing import Any

import numpy as np

from fracomp.analysis.network import Network
from fracomp.declaration.groups import UnknownName, has_entries
from fracomp.declaration.values import is_number
from fracomp.integrators import Solution
from fracomp.integrators.curves import compartment_index, group_index, name_and_group
from fracomp.support.arrays import Array
from fracomp.support.errors import ModelError, suggestion


class CompartmentCounts(dict[Any, float]):
    """A dict of totals by compartment. As in a solution, ``state["I", "0-4"]`` is one group."""

    def __init__(self, network: Network, counts: Array) -> None:
        names = network.system.compartments
        super().__init__(zip(names, counts.sum(axis=1).tolist(), strict=True))
        self._groups = network.instance.evaluate.parameters.groups
        self.by_group = counts
        """By compartment and group."""
        self._counts = dict(zip(names, counts.tolist(), strict=True))

    def __missing__(self, key: Any) -> float:
        name, group = name_and_group(key)
        if name not in self:
            raise UnknownName(f"There is no compartment {name!r}.", suggestion(name, self))
        if group is None:
            return self[name]
        return float(np.take(self._counts[name], self._groups.members(group)).sum())

    def split(self, name: str) -> float | dict[Any, float]:
        """Return a count by group, or its total if there are no groups or that has been changed."""
        parts = self._counts.get(name, [])
        if self._groups and np.isclose(np.sum(parts), self[name], rtol=1e-12, atol=0):
            return dict(zip(self._groups.labels, parts, strict=True))
        return self[name]


def read_state(network: Network, state: Any) -> Array:
    """Counts by compartment and group. What ``state`` leaves out is as at the start."""
    instance, groups = network.instance, network.instance.evaluate.parameters.groups
    counts = network.without_infected(instance.initial)
    if state is None or (isinstance(state, str) and state == "initial"):
        _refuse_unclear_start(network)
        return counts
    if not hasattr(state, "items"):
        raise ModelError(
            f"state={state!r:.80} is no dict.",
            "Write state={'S': 9e5, 'R': 1e5}, or state='initial' for the initial people.",
        )
    for key, value in state.items():
        name, group = name_and_group(key)
        row = counts[compartment_index(instance, name)]
        if group is not None:
            value = {group: value}
        elif isinstance(state, CompartmentCounts) and groups:
            value = state.split(name)
        if hasattr(value, "items"):
            for label, entry in value.items():
                row[group_index(instance, label)] = _people(name, entry)
        elif has_entries(value) and np.shape(value) in (row.shape, groups.shape):
            row[:] = [_people(name, entry) for entry in np.array(value, object).flat]
        elif instance.width == 1 or (is_number(value) and value == 0):
            row[:] = _people(name, value)
        else:
            raise ModelError(
                f"state gives {name!r} as {value!r:.80}, but there are {instance.width} groups.",
                "Give a list with an entry for each, or a dict by group.",
            )
    return counts


def _refuse_unclear_start(network: Network) -> None:
    """Imported cases and relapses look alike in a graph, and only relapses extend a case."""
    cases = {*network.targets.tolist(), *(c for f in network.system.flows for c in f.infectious)}
    for source in sorted(set(network.sources.tolist()) - cases):
        if network.infected[source] and network.instance.initial[source].any():
            name = network.system.compartments[source]
            raise ModelError(
                f"The people who start in {name!r} can be infected, but can also become "
                "infectious without that, so they may be susceptibles or cases.",
                f"If they relapse, pass state={{{name!r}: 0}}. Write imported cases as births.",
            )


def _people(name: str, value: Any) -> float:
    if not is_number(value) or not value >= 0:
        raise ModelError(f"state gives {name!r} as {value!r:.80}.", "Give a number, 0 or more.")
    return float(value)


def counts_of(solution: Solution) -> Array:
    """The curves by time, compartment and group."""
    groups = solution.model.groups or (None,)
    return np.array([[solution[name, g] for g in groups] for name in solution]).transpose(2, 0, 1)
