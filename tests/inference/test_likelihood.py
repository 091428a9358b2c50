"""The likelihood by itself: its value against scipy's densities, and its derivatives."""

import math
import pickle

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import fracomp as fc
from fracomp.models import ml_sir, sir
from fracomp.plugins import Gamma
from tests import realistic_models
from tests.inference.cases import ARRIVALS, line, noisy_line


def differences(function, x, step=1e-4):
    steps = step * np.diag(x)
    return np.transpose([(function(x + h) - function(x - h)) / (2 * h.sum()) for h in steps])


def check_derivatives(likelihood, x, rel=1e-4):
    """Both sweeps against central differences, each by the logarithm of a value."""
    x = np.array(x, dtype=float)
    value, gradient = likelihood.value_and_gradient(x)
    assert value == pytest.approx(likelihood(x), rel=1e-12)
    expected = x * differences(likelihood, x)
    assert x * gradient == pytest.approx(expected, rel=rel, abs=0.1 * rel * np.abs(expected).max())
    residuals, jacobian = likelihood.residuals_and_jacobian(x)
    size = jacobian.shape[1]
    assert (-x[:size] * (residuals @ jacobian)) == pytest.approx(
        (x * gradient)[:size], abs=1e-9 * np.abs(expected).max()
    )


@pytest.fixture(scope="module")
def mixed():
    counts = np.random.default_rng(0).poisson(5, 12)
    data = pd.DataFrame({"u": noisy_line(), "k": counts, "p": counts, "l": noisy_line(seed=1)})
    data["v"] = 0.5 * data["u"]
    observe = {"u": "X", "k": ARRIVALS, "p": ARRIVALS, "l": "X", "v": "share * X"}
    loss = {"k": "negative_binomial", "p": "poisson", "l": "lognormal"}
    weights = {"v": 4, "p": 2, "l": 0.25}
    return data, fc.Likelihood(line(), data, observe, ["a", "b", "share"], loss, weights=weights)


def test_it_has_every_constant(mixed):
    data, likelihood = mixed
    assert likelihood.names == ("a", "b", "share", "sd", "dispersion[k]", "sd[l]")
    x, level = [98, 5.5, 0.4, 3, 7, 0.1], 98 + 5.5 * np.arange(12)
    densities = [
        stats.norm.logpdf(data["u"], level, 3),
        stats.nbinom.logpmf(data["k"].iloc[1:], 7, 7 / 12.5),
        2 * stats.poisson.logpmf(data["p"].iloc[1:], 5.5),
        stats.lognorm.logpdf(data["l"], 0.2, scale=level),
        stats.norm.logpdf(data["v"], 0.4 * level, 1.5),
    ]
    assert likelihood(x) == pytest.approx(sum(map(np.sum, densities)), rel=1e-9)
    by_name = dict(reversed(list(zip(likelihood.names, x, strict=True))))
    assert likelihood(by_name) == likelihood(pd.Series(by_name)) == likelihood(x)
    assert pickle.loads(pickle.dumps(likelihood))(x) == likelihood(x)
    check_derivatives(likelihood, x)


@pytest.mark.parametrize(
    "change", [{"a": -1}, {"b": math.nan}, {"sd": 0}, {"dispersion[k]": -2}, {"sd[l]": math.nan}]
)
def test_it_is_minus_infinity_where_the_model_is_not_valid(mixed, change):
    likelihood = mixed[1]
    x = dict.fromkeys(likelihood.names, 1) | change
    value, gradient = likelihood.value_and_gradient(x)
    assert likelihood(x) == value == -math.inf and not gradient.any()
    with pytest.raises(fc.ModelError):
        likelihood.residuals_and_jacobian(x)


def test_mistakes_are_errors_and_not_minus_infinity(mixed):
    with pytest.raises(fc.ModelError, match=r"Give a, b, share, sd, dispersion\[k\], sd\[l\]"):
        mixed[1]([1, 2, 3])
    with pytest.raises(fc.ModelError, match="Did you mean 'omega'"):
        fc.Likelihood(ml_sir(), noisy_line(), "I", ["omgea"])


def test_the_noise_gives_way_to_a_parameter_named_sd():
    likelihood = fc.Likelihood(line(b="sd", sd=1), noisy_line(), free=["sd"])
    assert likelihood.names == ("sd", "noise_sd")


def test_weekly_levels_against_a_chain_of_odes():
    case = realistic_models.weekly()
    likelihood = fc.Likelihood(*case)

    def exact(x):
        means = realistic_models.weekly_cases(x[:26], i0=x[26])
        return stats.nbinom.logpmf(case.data["cases"], x[27], x[27] / (x[27] + means)).sum()

    x = np.array([*(1.02 * realistic_models.LEVELS), 90, 15])
    value, gradient = likelihood.value_and_gradient(x)
    assert value == pytest.approx(exact(x), rel=1e-6)
    step = 1e-5 * x * np.random.default_rng(0).uniform(size=28)
    assert gradient @ step == pytest.approx((exact(x + step) - exact(x - step)) / 2, rel=1e-4)


def test_derivatives_through_groups_and_all_that_a_report_can_have():
    model = fc.stratify(sir(), ["a", "b"], [[1, 0.2], [0.4, 1]], {"N": [1e3, 3e3], "i0": [5, 9]})
    wait = Gamma(mean="lag", sd="0.6 * lag")
    observe = {
        "ratio": "share * I[a] / total(N)",
        "late": fc.Flow("S", "I", scale="share", delay=wait, weekday=True, truncation=wait),
        "tested": fc.Flow("I", "R", scale="1 / (1 + I / cap)", group="b", period="previous"),
        "moved": fc.Flow(
            "S", "I", scale=fc.Schedule({0: 0.5, "day": "cap / 400"}), cumulative=True
        ),
    }
    data = pd.DataFrame(np.random.default_rng(0).poisson(20, (25, 4)), columns=list(observe))
    data["moved"] = data["moved"].cumsum()
    free = ["sigma", "sigma[a]", "share@0", "share@10", "lag", "cap", "day"]
    likelihood = fc.Likelihood(model, data, observe, free, "poisson", rtol=1e-8)
    assert likelihood.names[7:] == tuple(f"weekday[late, {day}]" for day in range(7))
    x = [0.4, 0.6, 0.3, 0.5, 2.5, 300, 12.3, *np.linspace(0.5, 2, 7)]
    check_derivatives(pickle.loads(pickle.dumps(likelihood)), x, rel=1e-3)
