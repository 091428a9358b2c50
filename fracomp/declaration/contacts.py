"""Reading groups and their contact matrices."""

from collections.abc import Mapping, Sequence
from typing import Any

import networkx as nx
import numpy as np

from fracomp.declaration.schema import Layer, Strata
from fracomp.support.arrays import Array
from fracomp.support.errors import ModelError, located, suggestion
from fracomp.support.text import first_repeat

_NO_MIXING = "(no mixing)"
"""The name of the layer that stands for no contacts, in which each group meets only itself."""


def read_groups(groups: Any) -> tuple[str, ...]:
    is_list = hasattr(groups, "__len__") and not isinstance(groups, str | set | frozenset)
    if not (is_list and len(groups)):
        raise ModelError(
            f"groups={groups!r} is not a list of labels.", "Give one, such as ['young', 'old']."
        )
    labels = tuple(map(str, groups))
    _refuse_repeats(labels, "The groups")
    return labels


def read_layers(contacts: Any, groups: Sequence[str]) -> tuple[Layer, ...]:
    """None, one matrix, or a dict of layers, each a matrix or a pair of a matrix and its scale."""
    if contacts is None:
        return (Layer(_NO_MIXING, _matrix(np.eye(len(groups)), groups), 1),)
    if not isinstance(contacts, Mapping):
        return (Layer("", _matrix(contacts, groups), 1),)
    if not contacts:
        raise ModelError("contacts has no layers.", "Give a matrix, or {'home': (matrix, 1)}.")
    layers = []
    for name, given in contacts.items():
        scaled = isinstance(given, tuple | list) and len(given) == 2 and not _is_row(given[1])
        matrix, scale = given if scaled else (given, 1)
        with located(f"Contact layer {name!r}"):
            layers.append(Layer(str(name), _matrix(matrix, groups), scale))
    return tuple(layers)


def has_contacts(strata: Strata) -> bool:
    """Whether the last stratification was given any."""
    return [layer.name for layer in strata.layers] != [_NO_MIXING]


def _is_row(value: Any) -> bool:
    return isinstance(value, list | tuple) or (isinstance(value, np.ndarray) and value.ndim > 0)


def _matrix(given: Any, groups: Sequence[str]) -> Array:
    if isinstance(given, nx.Graph):
        raise ModelError(
            "A graph was given as the contacts.",
            "Give it as moves= if people travel, or give networkx.to_pandas_adjacency(graph).",
        )
    if hasattr(given, "columns"):
        rows, columns = _order(given.index, groups, "row"), _order(given.columns, groups, "column")
        given = given.iloc[rows, columns]
    try:
        matrix = np.array(given, dtype=float)
    except (TypeError, ValueError) as error:
        raise ModelError(
            f"The contact matrix has missing entries or is not a table of numbers ({error}).",
            "Give a number for each pair of groups.",
        ) from None
    if matrix.shape != (len(groups),) * 2:
        raise ModelError(
            f"The contact matrix has shape {matrix.shape}, but there are {len(groups)} groups.",
            f"Give one of shape {(len(groups),) * 2}.",
        )
    if len(invalid := np.argwhere(~(np.isfinite(matrix) & (matrix >= 0)))):
        row, column = invalid[0]
        value = matrix[row, column]
        state = "missing" if np.isnan(value) else "negative" if value < 0 else "infinite"
        raise ModelError(
            f"The contact matrix's entry in row {groups[row]!r} and column "
            f"{groups[column]!r} is {state} ({value:g}).",
            "Give a finite number that is not negative; 0 means no contact.",
        )
    matrix.flags.writeable = False
    return matrix


def _order(axis: Any, groups: Sequence[str], side: str) -> list[int]:
    """Where each group lies along one axis of a DataFrame."""
    labels = [str(label) for label in axis]
    _refuse_repeats(labels, f"The contact matrix's {side}s")
    position = {label: index for index, label in enumerate(labels)}
    if unknown := position.keys() - set(groups):
        label = min(unknown, key=position.__getitem__)
        hint = suggestion(label, groups)
        if label == "0" or len(labels) == len(groups) + 1:
            hint += " Read the labels with index_col=0, or pass an array to match by position."
        raise ModelError(f"The contact matrix has a {side} {label!r}, which is no group.", hint)
    for group in groups:
        if group not in position:
            raise ModelError(
                f"The contact matrix has no {side} for the group {group!r}.", "Add one."
            )
    return [position[group] for group in groups]


def _refuse_repeats(labels: Sequence[str], what: str) -> None:
    if (label := first_repeat(labels)) is not None:
        count = labels.count(label)
        raise ModelError(f"{what} have the label {label!r} {count} times.", "Give each its own.")
