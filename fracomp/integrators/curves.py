"""Looking up compartments, groups and flows in a result, by name."""

from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import numpy as np

from fracomp.declaration.groups import UnknownName, spelled
from fracomp.derivation.binding import Instance
from fracomp.derivation.primitives import events_until, integral_weights, primitives_of
from fracomp.expressions.tree import Expr, apply
from fracomp.integrators.trajectory import Jump
from fracomp.support.arrays import Array
from fracomp.support.errors import ModelError, suggestion

if TYPE_CHECKING:
    from pandas import DataFrame


def compartment_index(instance: Instance, name: Any) -> int:
    names = instance.system.compartments
    if name not in names:
        raise UnknownName(f"There is no compartment {name!r}.", suggestion(name, names))
    return names.index(name)


def members(instance: Instance, group: Any) -> Array:
    """The groups that a label picks. With several factors, one label sums over the others."""
    return instance.evaluate.parameters.groups.members(group)


def group_index(instance: Instance, group: Any) -> int:
    """The index of a label that must pick one group."""
    found, groups = members(instance, group), instance.evaluate.parameters.groups
    if found.size > 1:
        raise UnknownName(
            f"{group!r} stands for {found.size} groups, and one is needed here.",
            f"Give a label of each stratification, as in {groups.labels[found[0]]!r}.",
        )
    return int(found[0])


def of_group(instance: Instance, values: Array, group: Any) -> Array:
    """The sum along the last axis over the groups of a label, or for None over all."""
    return (values if group is None else values[..., members(instance, group)]).sum(axis=-1)


def name_and_group(key: Any) -> tuple[Any, Any]:
    """Read ``"I"``, ``("I", group)`` or ``("I", "0-4", "north")``."""
    if not isinstance(key, tuple) or len(key) < 2:
        return key, None
    return key[0], key[1] if len(key) == 2 else key[1:]


def over_all_groups(expr: Expr) -> Expr:
    """With each compartment standing for the sum of its groups, except inside ``total``."""
    if expr.op == "count":
        return apply("total", expr)
    if expr.op == "total":
        return expr
    return expr._replace(args=tuple(map(over_all_groups, expr.args)))


def select(instance: Instance, counts: Array, key: Any) -> Array:
    """One compartment, by such a key, from an array that ends with compartments and groups."""
    name, group = name_and_group(key)
    return of_group(instance, counts[..., compartment_index(instance, name), :], group)


def table(instance: Instance, counts: Array, index: Any, by_group: Any) -> "DataFrame":
    """The ``to_frame`` of a result, whose counts end with compartments and groups."""
    import pandas as pd

    names, groups = list(instance.system.compartments), instance.evaluate.parameters.groups
    if hasattr(by_group, "__len__"):
        wanted = [by_group] if isinstance(by_group, str) else by_group
        labels = {spelled(label): label for label in map(groups.label, wanted)}
        levels: Sequence[Sequence[str]] = [list(labels)]
        values = np.empty((*counts.shape[:-1], len(labels)), counts.dtype)
        for column, label in enumerate(labels.values()):
            values[..., column] = of_group(instance, counts, label)
    elif by_group and groups:
        values, levels = counts, groups.factors
    else:
        return pd.DataFrame(counts.sum(axis=-1).reshape(len(index), -1), index, names)
    # With the levels in the model's order, pandas finds the columns sorted.
    shape = len(names), *map(len, levels)
    columns = pd.MultiIndex([names, *levels], np.indices(shape).reshape(len(shape), -1))
    return pd.DataFrame(values.reshape(len(index), -1), index, columns, copy=True)


def trace(
    instance: Instance,
    t: Array,
    counts: Array,
    name: str,
    group: Any = None,
    jumps: Sequence[Jump] = (),
) -> tuple[Array, Array]:
    """The times or dates and values to draw, with the one just before each event at an output time.

    Without it, the line would climb to the event from the previous output, and hide the trough.
    Both sides of each of the ``jumps`` are drawn too.
    """
    if jumps := [jump for jump in jumps if t[0] <= jump.time <= t[-1]]:
        times = np.repeat([jump.time for jump in jumps], 2)
        sides, smooth = [side for jump in jumps for side in jump[1:]], ~np.isin(t, times)
        at = t[smooth].searchsorted(times)
        t, counts = np.insert(t[smooth], at, times), np.insert(counts[smooth], at, sides, axis=0)
    values, added = select(instance, counts, (name, group)), np.zeros(t.size)
    for event in events_until(instance, t[-1]):
        if event.source is None and event.target == compartment_index(instance, name):
            added[np.flatnonzero(t == event.time)[:1]] += of_group(instance, event.amounts, group)
    at = 1 + np.flatnonzero(added[1:])
    along = instance.calendar.axis(np.insert(t, at, t[at]))
    return along, np.insert(values, at, (values - added)[at].clip(0))


def flow_indices(instance: Instance, source: Any, target: Any, key: Any = None) -> list[int]:
    """The flows from ``source`` to ``target``: all of them, or the one with this ``key``."""
    system = instance.system
    ends = [
        None if name is None else compartment_index(instance, name) for name in (source, target)
    ]
    found = [i for i, flow in enumerate(system.flows) if [flow.source, flow.target] == ends]
    if not found:
        names: dict[int | None, str] = dict(enumerate(system.compartments))
        pairs = dict.fromkeys(
            f"{names.get(f.source)!r} -> {names.get(f.target)!r}" for f in system.flows
        )
        raise ModelError(
            f"There is no flow from {source!r} to {target!r}.",
            f"The model has {', '.join(list(pairs)[:20]) or 'no flows'}.",
        )
    if primitives_of(instance).form and not _same_weights(instance, *ends):
        raise ModelError(
            f"{source!r} and {target!r} have different Caputo orders, or unequal operators, so "
            "what leaves one is not what enters the other, and no number of people moves "
            "between them.",
            "Give them the same order, or use a constructive model.",
        )
    keyed = [index for index in found if key is None or system.flows[index].key == key]
    if not keyed:
        keys = ", ".join(repr(system.flows[index].key) for index in found)
        raise ModelError(
            f"No edge from {source!r} to {target!r} has key={key!r}.", f"Their keys are {keys}."
        )
    return keyed


def _same_weights(instance: Instance, source: int | None, target: int | None) -> bool:
    """Whether the equations at both ends of a flow weigh it alike. The outside has no equation."""
    if source is None or target is None:
        return True
    return integral_weights(instance, source) == integral_weights(instance, target)
