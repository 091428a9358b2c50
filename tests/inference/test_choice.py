"""Comparing fits and posteriors, against closed forms for a line with normal noise."""

import html.parser
import pickle
import warnings

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import fracomp as fc
from fracomp.models import sir
from tests.inference.cases import LINE, line, noisy_line

DATA = noisy_line(20).round()
T, Y = DATA.index.to_numpy(), DATA.to_numpy()
SD = 3
NORMAL = {"a": stats.norm(100, 10), "b": stats.norm(5, 1)}
TWO = pd.DataFrame({"X": Y, "double": 2 * Y + (-1) ** T}, T)


def fitted(data=DATA, free=LINE, **options):
    return fc.fit(line(a=101), data, free=free, starts=2, **options)


def sampled(priors, data=DATA, observe=None, draws=1000):
    priors = priors | {"sd": SD}
    return fc.sample(line(a=97), data, observe, priors, "squares", method="laplace", draws=draws)


@pytest.fixture(scope="module")
def fits():
    return {"slope": fitted(free={"b": LINE["b"]}), "both": fitted()}


def test_the_scores_of_fits_are_those_of_linear_regression(fits):
    residuals = [Y - 101 - T * (T @ (Y - 101)) / (T @ T), Y - np.polyval(np.polyfit(T, Y, 1), T)]
    likelihood = np.array([stats.norm(0, np.mean(r**2) ** 0.5).logpdf(r).sum() for r in residuals])
    counts = np.array([2, 3])
    aic, bic = 2 * counts - 2 * likelihood, np.log(20) * counts - 2 * likelihood
    comparison = pickle.loads(pickle.dumps(fc.compare_fits(fits)))
    table = comparison.table
    assert list(table.index) == ["slope", "both"]
    assert list(table) == ["log_likelihood", "parameters", "aic", "bic", "delta"]
    expected = np.transpose([likelihood, counts, aic, bic, aic - aic.min()])
    assert table.to_numpy() == pytest.approx(expected, abs=1e-5)
    assert f"{aic[1]:.1f}" in str(comparison)


def left_out(design, means, sds, values):
    """The exact log-density of each value given the others, in a normal linear model."""
    covariance = design @ np.diag(np.square(sds)) @ design.T + SD**2 * np.eye(len(design))
    precision = np.linalg.inv(covariance)
    gaps = precision @ (values - design @ means) / precision.diagonal()
    return stats.norm(0, precision.diagonal() ** -0.5).logpdf(gaps)


def test_loo_is_the_exact_leave_one_out_of_a_conjugate_model():
    both = left_out(np.column_stack([T**0, T]), [100, 5], [10, 1], Y)
    slope = left_out(T[:, None], [5], [1], Y - 97)
    posteriors = {"slope": sampled({"b": NORMAL["b"]}), "both": sampled(NORMAL)}
    comparison = fc.compare_fits(posteriors)
    table, is_tie = comparison.table, (both - slope).sum() < 2 * 20**0.5 * np.std(both - slope)
    assert ("'both' and 'slope', which tie" if is_tie else "choose 'both'") in str(comparison)
    assert list(table["elpd"]) == pytest.approx([slope.sum(), both.sum()], abs=0.15)
    assert list(table["se"]) == pytest.approx(20**0.5 * np.std([slope, both], axis=1), rel=0.05)
    assert list(table["delta"]) == pytest.approx([(both - slope).sum(), 0], abs=0.2)
    assert list(table["delta_se"]) == pytest.approx([20**0.5 * np.std(both - slope), 0], rel=0.05)


def test_the_draws_of_a_poor_approximation_are_weighted():
    """The data fixes the product a b, whose valley is curved. Its prior is lognormal."""
    data, prior = DATA - 5 * T, stats.lognorm(0.3, scale=10)
    with warnings.catch_warnings(action="ignore", category=fc.FracompWarning):
        posterior = sampled({"a": prior, "b": stats.norm(10, 2)}, data, {"X": "a * b"})
        elpd = fc.compare_fits({"curved": posterior}).table.loc["curved", "elpd"]
    # Over the narrow range that the data leaves, the product's prior is all but flat.
    exact = left_out(np.ones((20, 1)), [100], [40], data.to_numpy()).sum()
    assert elpd == pytest.approx(exact, abs=0.3)


def test_columns_are_paired_by_name_and_not_by_order():
    observe = {"X": "X", "double": "2 * X"}
    backwards = {"Double": "2 * X", "X": "X"}
    posteriors = {k: sampled(NORMAL, TWO, o, 100) for k, o in enumerate([observe, backwards])}
    with warnings.catch_warnings(action="ignore", category=fc.FracompWarning):
        comparison = fc.compare_fits(posteriors)
    assert comparison.table["delta_se"].max() < 0.01
    panels = comparison.plot().figure.axes
    assert [panel.get_ylabel() for panel in panels] == ["X", "double"]
    assert panels[1].lines[2].get_ydata()[0] == pytest.approx(200, abs=5)
    assert all(audit.passed["mass"] for audit in comparison.audits.values())


def test_a_value_that_sways_the_posterior_is_warned_of():
    observe = {"X": "a + b * max(t - 18, 0)"}  # Only the last row tells of b.
    data = pd.Series(np.append(100 + (-1) ** T[1:], 130), T, name="X")
    posterior = sampled(NORMAL | {"b": stats.norm(30, 9)}, data, observe, 250)
    with pytest.warns(fc.FracompWarning, match="'lone': LOO is unreliable for 1 of 20"):
        fc.compare_fits({"lone": posterior})


@pytest.mark.parametrize(
    ("changes", "words"),
    [
        (dict(data=DATA.iloc[:-1]), "One has 20 from time 0 to time 19, and the other 19"),
        (dict(data=DATA.set_axis(2 * T)), "rows of 'X' are not the same"),
        (dict(data=DATA.set_axis(pd.date_range("2024-01-01", periods=20))), "not the same"),
        (dict(data=DATA + (T == 7)), "different data: 'X' is .* at time 7"),
        (dict(data=TWO, observe={"X": "X", "double": "2 * X"}), "the other 'X', 'double'"),
        (dict(loss="poisson"), "different losses for 'X': 'squares' and 'poisson'"),
        (dict(weights=1 + T), "different weights"),
    ],
)
def test_different_data_or_losses_are_refused(fits, changes, words):
    with pytest.raises(fc.DataError, match=words):
        fc.compare_fits({"one": fits["both"], "other": fitted(**changes)})


def test_the_same_shares_of_other_numbers_tested_are_refused():
    data = pd.DataFrame({"positive": [2, 3, 5, 4], "tested": [10, 10, 20, 10]})
    observe, free = {"positive": fc.Proportion("X / 1000", of="tested")}, {"a": (1, 900)}
    fits = {k: fitted(k * data, free, observe=observe) for k in (1, 2)}
    with pytest.raises(fc.DataError, match="numbers tested for 'positive' differ"):
        fc.compare_fits(fits)


def test_the_starts_may_differ(fits):
    comparison = fc.compare_fits({"one": fits["both"], "earlier": fitted(start=-3)})
    assert comparison.table["delta"].max() < 1e-5
    assert [own.get_xdata()[0] for own in comparison.plot().lines[1:]] == [0, -3]


def test_only_fits_or_only_posteriors_are_compared(fits):
    prior = fc.sample(line(), DATA, None, NORMAL, weights=0, method="laplace", draws=10)
    for given, words in [
        ([fits["both"]], "needs a dict"),
        ({}, "needs a dict"),
        ({"model": line()}, "'model' is a Model"),
        (fits | {"sampled": sampled(NORMAL, draws=10)}, "Some are fits"),
        ({"unfitted": prior}, "drawn from its prior"),
    ]:
        with pytest.raises(fc.FracompError, match=words):
            fc.compare_fits(given)


def test_the_plot_has_the_data_and_each_fitted_curve(fits):
    ax = fc.compare_fits(fits).plot(30, log=True)
    assert [text.get_text() for text in ax.get_legend().texts] == ["data", "slope", "both"]
    t, curve = ax.lines[2].get_data()
    assert curve == pytest.approx(np.polyval(np.polyfit(T, Y, 1), t)) and t[-1] == 30
    assert ax.get_yscale() == "log" and list(ax.lines[0].get_ydata()) == list(Y)


class Page(html.parser.HTMLParser):
    def __init__(self, path):
        super().__init__()
        self.tags, self.text = set(), ""
        self.feed(path.read_text("utf-8"))

    def handle_starttag(self, tag, attrs):
        self.tags |= {tag, *dict(attrs)}

    def handle_data(self, data):
        self.text += data + " "


def test_the_page_has_the_audits_and_keeps_names_as_text(tmp_path):
    name, column = '<script>"$\\x$', '"><iframe onload="x">$'
    classic = sir(N=1e5, i0=100)
    data = pd.DataFrame({column: fc.solve(classic, 30)["I"] * (1 + 0.02 * (-1) ** np.arange(31))})
    with warnings.catch_warnings(action="ignore", category=fc.FracompWarning):
        fits = {
            key: fc.fit(model, data, {column: "I"}, {"tau": (1, 20)}, initial={})
            for key, model in {name: classic, "ad hoc": fc.caputo(classic, 0.8)}.items()
        }
    comparison = fc.compare_fits(fits)
    comparison.to_html(tmp_path / "fits.html")
    page = Page(tmp_path / "fits.html")
    assert not page.tags & {"script", "iframe", "onload"} and {"math", "img"} <= page.tags
    assert name in page.text and column in page.text and "units pass FAIL" in page.text
    assert f"aic {fits[name].aic:,.1f} {fits['ad hoc'].aic:,.1f}" in page.text
    assert "order 0.8" in page.text
    assert [audit.passed["units"] for audit in comparison.audits.values()] == [True, False]


@pytest.mark.parametrize("labels", [(), ("a", "b")], ids=["whole", "groups"])
def test_the_page_of_a_posterior_shows_the_model_without_its_latent_values(tmp_path, labels):
    model = sir(N=300, i0=2, sigma=1, tau=3)
    if labels:
        model = fc.stratify(model, labels, parameters={"N": [200, 100], "i0": [2, 1]})
    data = pd.DataFrame({"I": [5, 16, 41, 77, 80, 61]}, range(2, 13, 2))
    options = dict(loss="poisson", start=0, method="laplace", draws=10, chance=True)
    with warnings.catch_warnings(action="ignore", category=fc.FracompWarning):
        posterior = fc.sample(model, data, priors={"sigma": (0.3, 3)}, **options)
        fc.compare_fits({"small": posterior}).to_html(tmp_path / "fits.html")
    text = Page(tmp_path / "fits.html").text
    assert "with chance in transmission" in text and "chance_" not in text
    assert any(f"sigma = {value:.6g}" in text for value in posterior.draws["sigma"])
    posterior.scenarios(14, {"none": {}}).to_html(tmp_path / "scenarios.html")
    text = Page(tmp_path / "scenarios.html").text
    assert "chance in transmission" in text and "variance" not in text and "sigma = drawn" in text


def test_a_model_that_cannot_be_audited_keeps_its_score(tmp_path):
    with warnings.catch_warnings(action="ignore", category=fc.FracompWarning):
        fit = fitted(TWO.iloc[:1], {"a": LINE["a"]}, observe={"X": "X", "double": "2 * X"})
    comparison = fc.compare_fits({"at 0": fit})
    with pytest.warns(fc.FracompWarning, match="'at 0': It cannot be audited. The end time is 0"):
        assert comparison.audits == {}
    comparison.to_html(tmp_path / "fits.html")
    assert "cannot be audited" in Page(tmp_path / "fits.html").text


def test_the_best_is_printed_first_and_named(fits, tmp_path):
    with warnings.catch_warnings(action="ignore", category=fc.FracompWarning):
        poor = fc.fit(line(a=80), DATA, free={"b": LINE["b"]}, starts=1)
    comparison = fc.compare_fits({"poor": poor, "both": fits["both"]})
    assert list(comparison.table.index) == ["poor", "both"]
    head, *lines = str(comparison).splitlines()
    assert head.split() == ["both", "poor"] and lines[4].split()[:2] == ["delta", "0.0"]
    assert lines[5] == "The data choose 'both'." and len(lines) == 7
    comparison.to_html(tmp_path / "fits.html")
    text = Page(tmp_path / "fits.html").text
    assert "Fits of both, poor" in text and "The data choose 'both'." in text and "\\n" not in text
    tied = fc.compare_fits({"poor": poor, "one": fits["both"], "same": fits["both"]})
    assert "cannot choose between 'one' and 'same', which tie" in str(tied)


def test_streaks_in_the_best_fit_are_told_beside_the_scores():
    times = np.arange(40)
    wavy = fitted(pd.Series(100 + 5 * times + 9 * np.sin(times / 3), times, name="X"))
    assert "delta may mislead" in str(fc.compare_fits({"wavy": wavy}))
