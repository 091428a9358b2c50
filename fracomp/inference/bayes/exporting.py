"""A posterior in ArviZ's form, with the log-likelihood of each observed value under each draw."""

from collections.abc import Sequence
from functools import partial
from typing import Any

import numpy as np

from fracomp.inference.bayes.nuts import extra
from fracomp.inference.likelihood import Likelihood
from fracomp.inference.prediction import Predictor
from fracomp.inference.predictive import Draws, check_size
from fracomp.parallel.executors import warn_once_each
from fracomp.support.arrays import Array

_DRAWS_AT_ONCE = 16
"""So many share the cost of a task."""


def draws_to_arviz(names: Sequence[str], chains: Array, statistics: dict[str, Array] | None) -> Any:
    """Return the groups ``posterior`` and ``sample_stats``.

    Args:
        chains: The values of the ``names``, by chain, draw and name.
    """
    arviz = extra("arviz")
    draws: dict[str, Array] = {}
    for name, own in zip(names, np.moveaxis(chains, 2, 0), strict=True):
        draws[_label(name, {"chain", "draw", *draws, *set(names) - {name}})] = own
    groups = {"posterior": draws}
    if statistics is not None:
        groups["sample_stats"] = statistics
    return arviz.from_dict(groups) if _is_tree() else arviz.from_dict(**groups)


def add_data(exported: Any, likelihood: Likelihood, values: Array) -> None:
    """Add the groups ``log_likelihood`` and ``observed_data``.

    ArviZ scores one variable at a time. So all the columns are in one, whose rows are labelled.

    Args:
        exported: What ``draws_to_arviz`` gave.
        values: By draw, they begin with those of the likelihood's names.
    """
    xarray, posterior = extra("xarray"), exported["posterior"]
    calendar, columns = likelihood.unrefined.calendar, likelihood.noise.columns
    time = "date" if calendar.dated else "t"
    labels = {
        "column": ("row", [str(column.name) for column in columns for _ in column.times]),
        time: ("row", calendar.axis(np.concatenate([column.times for column in columns]))),
        "row": np.arange(likelihood.noise.size),
    }
    of_draws = {name: posterior[name].to_numpy() for name in ("chain", "draw")}
    name = _label(str(columns[0].name) if len(columns) == 1 else "observed", {*labels, *of_draws})
    terms = _pointwise(likelihood, values).reshape(*map(len, of_draws.values()), -1)
    observed = np.concatenate([column.values for column in columns])
    groups = {
        "log_likelihood": xarray.Dataset({name: ([*of_draws, "row"], terms)}, of_draws | labels),
        "observed_data": xarray.Dataset({name: ("row", observed)}, labels),
    }
    if _is_tree():
        exported.update({key: xarray.DataTree(group) for key, group in groups.items()})
    else:
        exported.add_groups(groups)


def _is_tree() -> bool:
    """Whether ArviZ keeps its groups in xarray's ``DataTree``, as it does from version 1."""
    return not extra("arviz").__version__.startswith("0.")


def _label(name: str, taken: set[str]) -> str:
    label = name.replace("/", "_per_") if _is_tree() else name
    while label in taken:
        label += "_"
    return label


def _pointwise(likelihood: Likelihood, values: Array) -> Array:
    """Return the log-likelihood by draw and row. It is NaN for a draw that cannot be solved.

    It is conditional on all the predictor's values, such as a walk's levels.
    """
    check_size(len(values), likelihood.noise.size)
    predictor = likelihood.unrefined
    own, sizes = values[:, : predictor.size], values[:, predictor.size : len(likelihood.names)]
    draws = Draws(predictor, own, np.array([likelihood.noise.by_column(row) for row in sizes]))
    predictor, _, doubts = predictor.refined(draws.typical())
    warn_once_each(doubts)
    means, solved = draws.each(partial(_means, predictor), "Scoring", _DRAWS_AT_ONCE)
    terms = np.full((len(values), likelihood.noise.size), np.nan)
    terms[solved] = list(map(likelihood.noise.log_densities, means, sizes[solved]))
    return terms


def _means(predictor: Predictor, draws: Array) -> Array:
    return np.array([predictor(values).means for values in draws])
