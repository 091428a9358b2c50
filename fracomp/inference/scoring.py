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
from fracomp.support.text import visible

if TYPE_CHECKING:
    from pandas import DataFrame


_NEGLIGIBLE = 1.0
"""A change of elpd by less than this decides no comparison."""
_TIE = 4
"""An AIC within this of the best has about as much support from the data."""
_FEWEST_EFFECTIVE = 10
"""A weighted mean over fewer effective draws than these is unreliable."""


class Scores(NamedTuple):
    table: "DataFrame"
    meaning: str
    """The winner, and how to read the table, with a line for each remark."""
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
    meaning = _winner(table, _TIE)
    meaning += (
        f"A lower AIC is better, and delta is its rise from the best. Within {_TIE} is a tie."
    )
    if list(fits.values())[table["delta"].to_numpy().argmin()].noise_doubts:
        meaning += "\nEven the best fit warns of its noise, which AIC trusts, so delta may mislead."
    if any(fit.chance for fit in fits.values()):
        meaning += "\nAIC leaves out the chance in transmission, so a larger delta may be luck too."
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
                f"values, {found.symptom}, so its elpd may be far off. " + _remedy(posterior)
            )
    table = _table(rows, posteriors)
    best = by_row[table["elpd"].to_numpy().argmax()]
    table["delta"] = table["elpd"].max() - table["elpd"]
    table["delta_se"] = [_error_of_sum(best - own) for own in by_row]
    meaning = _winner(table, 2 * table["delta_se"]) + (
        "A higher elpd is better, and delta is its fall from the best. "
        "Within twice delta_se is a tie."
    )
    return Scores(table, meaning, doubts)


def _winner(table: "DataFrame", tie: Any) -> str:
    """Return a line that names the best model, and those whose delta is within ``tie``."""
    if len(table) == 1:
        return ""
    close = table["delta"][table["delta"] <= tie].sort_values(kind="stable")
    *others, last = (visible(repr(name)) for name in close.index)
    if others:
        return f"The data cannot choose between {', '.join(others)} and {last}, which tie.\n"
    return f"The data choose {last}.\n"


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
    """How many rows have the ``symptom``."""
    symptom: str


def _leave_one_out(posterior: Posterior) -> _LeftOut:
    """Reweigh the draws for each row in turn, as if that row had not been seen.

    Laplace's draws are not the posterior's. Where a valley is curved some lie far off it, and those
    would decide the score. They are then weighted towards the posterior too.
    """
    exported = posterior.to_arviz()
    (terms,) = exported["log_likelihood"].data_vars.values()
    by_chain = terms.to_numpy()
    is_solved = ~np.isnan(by_chain).any(axis=2)  # Exporting has warned of any that is not.
    if posterior.log_weights is not None:
        solved, log_weights = by_chain[is_solved], posterior.log_weights[is_solved.ravel()]
        weighted, plain = (_weighted(solved, own) for own in (log_weights, 0 * log_weights))
        if abs(weighted.elpd.sum() - plain.elpd.sum()) > _NEGLIGIBLE:
            return weighted
    # The chains must stay of one length.
    return _smoothed(exported.isel(draw=np.flatnonzero(is_solved.all(axis=0))))


def _weighted(terms: Array, log_weights: Array) -> _LeftOut:
    """By importance sampling, from the log-likelihood by draw and row, and each draw's weight."""
    from scipy.special import logsumexp

    ratios = log_weights[:, None] - terms
    ratios -= logsumexp(ratios, axis=0)
    effective = np.exp(-logsumexp(2 * ratios, axis=0))
    return _LeftOut(
        logsumexp(ratios + terms, axis=0),
        int(np.count_nonzero(effective < _FEWEST_EFFECTIVE)),
        f"which rest on fewer than {_FEWEST_EFFECTIVE} effective draws",
    )


def _smoothed(exported: Any) -> _LeftOut:
    """By ArviZ's Pareto-smoothed importance sampling (Vehtari, Gelman and Gabry, 2017)."""
    (terms,) = exported["log_likelihood"].data_vars.values()
    elpd, lowest = (own(["chain", "draw"]).to_numpy() for own in (terms.max, terms.min))
    # A row that is the same under every draw has that for its score, and no tail to smooth.
    if not (varying := np.flatnonzero(elpd > lowest)).size:
        return _LeftOut(elpd, 0, "")
    arviz = extra("arviz")
    with warnings.catch_warnings(action="ignore"):  # The caller words the one that matters.
        found = arviz.loo(exported.isel(row=varying), pointwise=True)
    by_row = found.elpd_i if hasattr(found, "elpd_i") else found.loo_i  # From ArviZ 1, or before.
    # A user's settings of ArviZ may ask for another scale.
    elpd[varying] = by_row / {"log": 1, "negative_log": -1, "deviance": -2}[found.scale]
    unreliable = int(np.count_nonzero(found.pareto_k > found.good_k))
    return _LeftOut(elpd, unreliable, f"whose Pareto k is above {found.good_k:.2g}")
