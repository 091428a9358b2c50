"""Draws from the priors alone, which ``sample`` gives when every weight is 0.

No sampler is needed, since a ``JointPrior`` is a map from normal coordinates. The data only says
which columns and rows a forecast or a plot is to have.
"""

import math
from typing import Any

import numpy as np

from fracomp.inference.bayes.exporting import draws_to_arviz
from fracomp.inference.bayes.posterior import Posterior
from fracomp.inference.bayes.target import Target
from fracomp.inference.columns import UpTo
from fracomp.inference.totals import holds_increments
from fracomp.support.arrays import Array
from fracomp.support.errors import DataError, ModelError, Trial, held_warnings
from fracomp.support.progress import Progress

_FEWEST_VALID, _LEAST_TRIED = 0.01, 2000
"""Priors are refused if a smaller share of at least so many of their draws is valid."""


class PriorDraws(Posterior):
    """The posterior given no data. Its ``method`` is ``"prior"``, and its draws are independent."""

    def __init__(self, target: Target, chains: int, draws: int, seed: int) -> None:
        _check_no_totals(target)
        values = _valid_draws(target, chains * draws, np.random.default_rng([seed, 0]))
        super().__init__(target, values.reshape(chains, draws, -1), None, seed)
        self.method = "prior"
        self._ess = np.full(self._ess.size, float(len(values)))

    def to_arviz(self) -> Any:
        """The draws alone, since no data was used."""
        return draws_to_arviz(self._names, self._chains, None)

    def _title(self) -> str:
        return f"Prior, since every weight is 0: {len(self._values):,} independent draws"


def unweighted(weights: Any) -> Any:
    """Return weights that keep every row, but for those after the origin of a back-test."""
    return UpTo(None, weights.origin) if isinstance(weights, UpTo) else None


def _check_no_totals(target: Target) -> None:
    if totals := list(filter(holds_increments, target.likelihood.noise.columns)):
        raise DataError(
            f"Column {totals[0].name!r} is a running total of counts. Its paths pass through the "
            "data's last total, so with every weight at 0 they would still not be the prior's.",
            "Observe each period's new counts: leave out cumulative=True, and give data.diff().",
        )


def _valid_draws(target: Target, count: int, rng: np.random.Generator) -> Array:
    """Return values by draw. As in a posterior, the priors are cut to where the model is valid."""
    kept: list[Array] = []
    tried = 0
    with Progress("Sampling", count) as progress, held_warnings(), np.errstate(all="ignore"):
        while len(kept) < count:
            tried += 1
            with Trial() as trial:
                kept.append(_draw(target, rng))
            if trial.failure and tried >= _LEAST_TRIED and len(kept) < _FEWEST_VALID * tried:
                raise ModelError(
                    f"Only {len(kept):,} of {tried:,} draws from the priors are valid. "
                    f"{trial.failure.message}",
                    "Keep the priors to values at which the model is valid.",
                )
            progress.update(len(kept))
    return np.array(kept)


def _draw(target: Target, rng: np.random.Generator) -> Array:
    """Raises a ``FracompError`` if the draw is to be rejected."""
    prior, predictor = target.prior, target.likelihood.unrefined
    hyper = rng.standard_normal(prior.hyper)
    inner = rng.standard_normal(prior.size - prior.hyper) / np.sqrt(prior.precisions(hyper))
    found = prior(np.append(hyper, inner))
    values, log_weight = found[:-1].copy(), found[-1]
    # An order is drawn within the room that its partner leaves, and the weight is that room's mass.
    if not rng.random() < math.exp(log_weight):
        raise ModelError("The orders need alpha <= beta <= 1 + alpha.")
    predictor.assembly.at(values[predictor.owners])
    for week in predictor.weeks:
        values[week] /= values[week].mean()
    return values
