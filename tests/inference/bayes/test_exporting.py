"""The log-likelihood of each value under each draw, against scipy."""

import warnings

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import fracomp as fc
from tests.inference.cases import ARRIVALS, line

with warnings.catch_warnings(action="ignore", category=FutureWarning):
    import arviz

DATES = pd.date_range("2024-01-02", periods=6)
T = np.arange(1, 7)
COUNTS = np.array([3, 0, 9, 4, 2, 6])
LEVELS = np.array([13.0, 19.5, 21.0, 27.5, 29.0, 35.5])


def sample(data, observe, priors, loss, **options):
    with warnings.catch_warnings(action="ignore", category=fc.FracompWarning):
        return fc.sample(
            line(), data, observe, priors, loss, "2024-01-01", "laplace", 25, 2, **options
        )


def test_every_loss_has_the_density_that_scipy_gives():
    losses = dict(a="squares", b="lognormal", c="poisson", d="negative_binomial")
    data = pd.DataFrame(dict(a=LEVELS, b=LEVELS, c=COUNTS.cumsum(), d=COUNTS), DATES)
    data.iloc[2, 0] = np.nan
    observe = dict(a="X", b="X", c=fc.Flow(None, "X", cumulative=True), d=ARRIVALS)
    posterior = sample(data, observe, {"b": (1, 10)}, losses, weights={"a": 4})
    b, sd, log_sd, k = (
        posterior.draws[[name]].to_numpy() for name in ("b", "sd", "sd[b]", "dispersion[d]")
    )
    expected = [
        stats.norm(10 + b * T, sd / 2).logpdf(LEVELS)[:, T != 3],
        stats.lognorm(log_sd, scale=10 + b * T).logpdf(LEVELS),
        stats.poisson(b).logpmf(COUNTS),
        stats.nbinom(k, k / (k + b)).logpmf(COUNTS),
    ]
    exported = posterior.to_arviz()
    terms, observed = exported.log_likelihood["observed"], exported.observed_data["observed"]
    assert terms.dims == ("chain", "draw", "row")
    assert terms.to_numpy() == pytest.approx(np.hstack(expected).reshape(2, 25, 23), abs=1e-5)
    assert list(observed) == [*LEVELS[T != 3], *LEVELS, *COUNTS, *COUNTS]
    assert "".join(terms["column"].to_numpy()) == "aaaaabbbbbbccccccdddddd"
    assert list(observed["date"].to_numpy()[-6:]) == list(DATES)
    with warnings.catch_warnings(action="ignore", category=UserWarning):
        assert arviz.loo(exported).n_data_points == 23


@pytest.mark.parametrize("loss", ["binomial", "beta_binomial"])
def test_a_proportion_has_the_density_of_its_counts(loss):
    data = pd.DataFrame({"positive": COUNTS, "tested": 20 + T}, DATES)
    observe = {"positive": fc.Proportion("X / 100", of="tested")}
    posterior = sample(data, observe, {"b": (0.1, 10)}, {"positive": loss})
    share = (10 + posterior.draws[["b"]].to_numpy() * T) / 100
    expected = stats.binom(20 + T, share)
    if loss == "beta_binomial":
        k = posterior.draws[["dispersion[positive]"]].to_numpy()
        expected = stats.betabinom(20 + T, k * share, k * (1 - share))
    found = posterior.to_arviz().log_likelihood["positive"].to_numpy().reshape(50, 6)
    assert found == pytest.approx(expected.logpmf(COUNTS), abs=1e-4)


def test_it_is_conditional_on_each_draw_of_a_walk():
    data = pd.DataFrame({"b": COUNTS}, DATES)  # The column has the name of a parameter.
    posterior = sample(data, ARRIVALS, {"b": fc.RandomWalk((1, 10), every=3, sd=0.5)}, "poisson")
    means = posterior.draws[["b@0", "b@3"]].to_numpy().repeat(3, axis=1)
    found = posterior.to_arviz().log_likelihood["b"].to_numpy().reshape(50, 6)
    assert found == pytest.approx(stats.poisson(means).logpmf(COUNTS), abs=1e-5)
    assert posterior.plot(log=True).get_yscale() == "log"
