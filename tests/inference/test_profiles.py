"""Profiles against linear least squares, and the logarithmic scale of a fit's plot."""

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import fracomp as fc
from tests.inference.cases import ARRIVALS, LINE, line, noisy_line


@pytest.fixture(scope="module")
def fit():
    return fc.fit(line(), noisy_line(), free=LINE)


def least_squares(slopes):
    """With the slope held, the best intercept is the mean of what is left."""
    data = noisy_line()
    return [len(data) * np.var(data.to_numpy() - b * data.index.to_numpy()) for b in slopes]


def test_a_profile_is_the_least_sum_of_squares_and_spans_the_interval(fit):
    profile = fit.profile("b")
    assert profile.to_numpy() == pytest.approx(least_squares(profile.index), rel=1e-6)
    assert profile.index.name == "b" and profile.index.is_monotonic_increasing
    assert profile.idxmin() == fit.parameters["b"] and profile.min() == pytest.approx(fit.loss)
    low, high = fit.intervals(0.99)["b"]
    assert len(profile) == 21 and profile.index[0] < low and high < profile.index[-1]


def test_a_profile_takes_values_in_any_order(fit):
    profile = fit.profile("b", [9, 1, 5, 2])
    assert profile.to_dict() == pytest.approx(
        dict(zip([1, 2, 5, 9], least_squares([1, 2, 5, 9]), strict=True))
    )


def test_the_profile_of_a_lone_parameter_is_minus_its_log_likelihood_up_to_its_bound():
    counts = pd.Series([3, 0, 5, 4, 2, 6], range(1, 7))
    with pytest.warns(fc.FracompWarning, match="upper bound"):
        fit = fc.fit(line(), counts, ARRIVALS, {"b": (0.1, 3)}, "poisson", 0)
    profile = fit.profile("b")
    expected = [-stats.poisson(b).logpmf(counts).sum() for b in profile.index]
    assert profile.to_numpy() == pytest.approx(expected) and profile.index[-1] == pytest.approx(3)


@pytest.mark.parametrize(
    ("arguments", "words"),
    [(["c"], "'c' is not free"), (["b", [1, 500]], "within the bounds"), (["b", []], "bounds")],
)
def test_a_profile_refuses(fit, arguments, words):
    with pytest.raises(fc.ModelError, match=words):
        fit.profile(*arguments)


def test_a_logarithmic_plot_shows_every_positive_value_and_keeps_the_residuals_linear():
    counts = pd.Series([3, 0, 50, 4, 2, 6], range(1, 7))
    fit = fc.fit(line(), counts, ARRIVALS, {"b": (0.1, 30)}, "negative_binomial", 0)
    ax = fit.plot(log=True, level=None)
    low, high = ax.get_ylim()
    assert [own.get_yscale() for own in ax.figure.axes] == ["log", "linear"]
    assert 0.2 < low < 2 and 50 < high < 500
