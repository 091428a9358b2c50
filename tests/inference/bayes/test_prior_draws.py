"""With every weight at 0, ``sample`` draws from the priors."""

import pickle

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import fracomp as fc
from fracomp.models import ml_sir
from tests.inference.cases import ARRIVALS, line

DATA = pd.DataFrame({"new": [300, 0, 900, 400, 200, 600]}, range(1, 7))


def prior(priors, model=None, observe=ARRIVALS, weights=0, **options):
    return fc.sample(model or line(), DATA, observe, priors, start=0, weights=weights, **options)


def follows(draws, cdf):
    return stats.kstest(draws, cdf).pvalue > 1e-3


@pytest.mark.parametrize("weights", [0, {"new": 0}, np.zeros(6), 0 * DATA], ids=range(4))
def test_the_draws_are_the_priors_whatever_the_data(weights):
    found = prior({"b": stats.gamma(3)}, weights=weights, draws=250)
    assert follows(found.draws["b"], stats.gamma(3).cdf)
    assert follows(found.draws["dispersion[new]"] ** -0.5, stats.halfnorm.cdf)
    assert found.method == "prior" and str(found).startswith("Prior")


def test_its_forecast_is_the_prior_predictive():
    """A Poisson count whose mean is gamma is negative binomial."""
    found = pickle.loads(pickle.dumps(prior({"b": stats.gamma(3, scale=4)}, loss="poisson")))
    counts = found.trajectories([9]).to_numpy().ravel()
    for count in (3, 10, 25):
        assert np.mean(counts <= count) == pytest.approx(stats.nbinom(3, 0.2).cdf(count), abs=0.03)
    assert not hasattr(found.to_arviz(), "log_likelihood")


def test_a_walk_steps_by_its_own_draw_of_sd():
    sd = stats.halfnorm(scale=0.3)
    draws = prior({"b": fc.RandomWalk((1, 5), every=3, sd=sd)}, draws=250).draws
    assert follows(draws["walk_sd[b]"], sd.cdf)
    assert follows(np.log(draws["b@3"] / draws["b@0"]) / draws["walk_sd[b]"], stats.norm.cdf)


def test_the_priors_are_cut_to_where_the_model_is_valid():
    assert follows(prior({"a": stats.norm()}, draws=250).draws["a"], stats.halfnorm.cdf)
    priors = {"alpha": (0.2, 1), "beta": (0.2, 1)}
    draws = prior(priors, ml_sir(), fc.Flow("S", "I"), draws=100).draws
    # Uniform on the triangle, they are the lesser and the greater of two uniform numbers.
    assert follows(draws["alpha"], stats.beta(1, 2, 0.2, 0.8).cdf)
    assert follows(draws["beta"], stats.beta(2, 1, 0.2, 0.8).cdf)


def test_what_would_not_be_the_prior_is_refused():
    with pytest.raises(fc.ModelError, match="draws from the priors are valid"):
        prior({"a": stats.norm(-3, 1)})
    totals = fc.Flow(None, "X", cumulative=True)
    with pytest.raises(fc.DataError, match="running total"):
        fc.sample(line(), DATA.cumsum(), totals, {"b": (1, 5)}, start=0, weights=0)
