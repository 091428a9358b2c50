"""The scores by which fits, or posteriors, of the same data are ranked."""

import math
import warnings
from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from fracomp.inference.bayes.nuts import extra
from fracomp.inference.bayes.posterior import Posterior
from fracomp.inference.fit import Fit
from fracomp.support.arrays import Array

if TYPE_CHECKING:
    from pandas import DataFrame


class Scores(NamedTuple):
    table: "DataFrame"
    meaning: str
    """How to read the table."""
    doubts: list[str]


def score_fits(fits: Mapping[Any, Fit]) -> Scores:
    rows = []
    for fit in fits.values():
        objective = fit.findings(None).objective
        count = objective.freedom + len(objective.noise.names)
        log_likelihood = count - fit.aic / 2
        bic = count * math.log(objective.noise.size) - 2 * log_likelihood
        rows.append(dict(log_likelihood=log_likelihood, parameters=count, aic=fit.aic, bic=bic))
    table = _table(rows, fits)
    table["delta"] = table["aic"] - table["aic"].min()
    meaning = "A lower AIC is better, and delta is its rise from the best. Within 4 is a tie."
    return Scores(table, meaning, [])


def score_posteriors(posteriors: Mapping[Any, Posterior], orders: Sequence[Array]) -> Scores:
    """By leave-one-out cross-validation. ``orders`` put each one's rows in a common order."""
    rows, by_row, doubts = [], [], []
    for (name, posterior), order in zip(posteriors.items(), orders, strict=True):
        found = _leave_one_out(posterior)
        by_row.append(found.elpd[order])
        rows.append(dict(elpd=found.elpd.sum(), se=_error_of_sum(found.elpd)))
        if found.unreliable:
            doubts.append(
                f"Model {name!r}: LOO is unreliable for {found.unreliable:,} of {order.size:,} "
                f"values, whose Pareto k is above {found.good_k:.2g}, so its elpd may be far off. "
                + _remedy(posterior)
            )
    table = _table(rows, posteriors)
    best = by_row[table["elpd"].to_numpy().argmax()]
    table["delta"] = table["elpd"].max() - table["elpd"]
    table["delta_se"] = [_error_of_sum(best - own) for own in by_row]
    meaning = (
        "A higher elpd is better, and delta is its fall from the best. "
        "Within twice delta_se is a tie."
    )
    return Scores(table, meaning, doubts)


def _remedy(posterior: Posterior) -> str:
    sway = "each of them sways the posterior: allow more noise, or judge the models by backtest()."
    if posterior.method == "laplace":
        return f"Use method='nuts'. If that does not help, {sway}"
    return f"Raise draws. If that does not help, {sway}"


def _table(rows: list[dict[str, Any]], names: Mapping[Any, Any]) -> "DataFrame":
    import pandas as pd

    return pd.DataFrame(rows, pd.Index(list(names), name="model", tupleize_cols=False))


def _error_of_sum(terms: Array) -> float:
    return math.sqrt(terms.size * terms.var())


class _LeftOut(NamedTuple):
    elpd: Array
    """By row, the logarithm of its density as all the other rows predict it."""
    unreliable: int
    """How many rows have a Pareto shape above ``good_k``."""
    good_k: float


def _leave_one_out(posterior: Posterior) -> _LeftOut:
    """By ArviZ's Pareto-smoothed importance sampling (Vehtari, Gelman and Gabry, 2017)."""
    exported = posterior.to_arviz()
    (terms,) = exported["log_likelihood"].data_vars.values()
    # Exporting has warned of any draws with no solution. The chains must stay of one length.
    if not (is_solved := terms.notnull().all(["chain", "row"]).to_numpy()).all():
        exported = exported.isel(draw=np.flatnonzero(is_solved))
    with warnings.catch_warnings(action="ignore"):  # The caller words the one that matters.
        found = extra("arviz").loo(exported, pointwise=True)
    by_row = found.elpd_i if hasattr(found, "elpd_i") else found.loo_i  # From ArviZ 1, or before.
    if getattr(found, "scale", "log") != "log":  # A user's settings of ArviZ may ask for another.
        by_row = by_row / (-2 if found.scale == "deviance" else -1)
    # A row that is the same under every draw has no tail to judge, and needs no smoothing.
    varies = (terms.max(["chain", "draw"]) > terms.min(["chain", "draw"])).to_numpy()
    unreliable = np.count_nonzero(varies & (np.asarray(found.pareto_k) > found.good_k))
    return _LeftOut(np.asarray(by_row), int(unreliable), float(found.good_k))
