import numpy as np
import pytest
from pytest import approx
from scipy import stats

import fracomp as fc
from fracomp.models import ml_sir, sir
from fracomp.plugins import Gamma
from tests.analysis import graphs
from tests.analysis.graphs import infection, model, move


def test_the_elasticities_of_r0():
    found = fc.elasticities(ml_sir(omega=3, alpha=0.8, beta=0.9, tau=7, gamma=0.01))
    expected = dict(N=0, i0=0, omega=1, alpha=-1.90092138928, beta=2.39333403324)
    assert dict(found) == approx(
        expected | dict.fromkeys(["tau", "gamma"], -0.185169045944), abs=1e-9
    )
    assert len(found.plot.barh().patches) == 7


def test_elasticities_at_the_end_of_a_range():
    x = 7 * 0.01
    found = fc.elasticities(ml_sir(alpha=0.9, beta=0.9, gamma=0.01), parameters=["alpha", "beta"])
    assert list(found) == approx([0.9 * np.log(x) / (1 + x**0.9), -0.9 * np.log(x)], abs=1e-8)
    assert fc.elasticities(sir())["gamma"] == 0


def test_elasticities_go_through_the_disease_free_state_and_groups():
    nodes = {"S": {"initial": 5, "birth": "A", "death": "mu"}, "I": {"death": "mu + 0.25"}}
    found = fc.elasticities(model(nodes, infection("S", "I", 4e-4, I=1), A=20, mu=0.02))
    assert list(found) == approx([1, -1 - 2 / 27], abs=1e-9)
    split = {"N": [2e5, 8e5], "i0": [1, 0], "tau": [7, 3]}
    found = fc.elasticities(fc.stratify(sir(), ["a", "b"], np.ones((2, 2)), split))
    assert list(found[["tau[a]", "tau[b]", "N[a]"]]) == approx([0.7, 0.3, 0], abs=1e-9)


def test_the_elasticities_of_a_peak():
    """The classic peak is N − (1 + log(R0·S₀/N))·N/R0."""
    logarithm = np.log(3.5 * (1 - 1e-6))
    slope = logarithm / (3.5 - 1 - logarithm)
    found = fc.elasticities(sir(), of="I peak", parameters=["sigma", "tau"])
    assert list(found) == approx([slope, slope], abs=1e-6)
    decay = model({"A": 1}, move("A", "B", "k"), k=0.2)
    assert fc.elasticities(decay, "A final", t=10)["k"] == approx(-2, abs=1e-6)


def test_the_elasticity_by_a_level_of_a_schedule():
    decay = model({"A": 1}, move("A", "B", "k"), k=fc.Schedule({0: 0.2, 4: 0.1}))
    found = fc.elasticities(decay, "A final", t=10, parameters=["k@0", "k@4"])
    assert list(found) == approx([-0.8, -0.6], abs=1e-6)
    with pytest.raises(fc.ModelError):
        fc.elasticities(decay, "A final", t=10, parameters=["k@5"])


@pytest.mark.parametrize("p", [0.99, 0.999, 0.999999])
def test_the_elasticity_by_a_probability_near_one(p):
    edges = move("I", "R", "0.2 * p"), move("I", "D", "0.2 * (1 - p)")
    found = fc.elasticities(model({"I": 1000}, *edges, p=p), "D final", t=50)
    assert found["p"] == approx(-p / (1 - p), rel=1e-6)


def two_strains(a, b):
    edges = infection("S", "A", "a / 1000", A=1), infection("S", "B", "b / 1000", B=1)
    edges += move("A", "R", "g"), move("B", "R", "g")
    return model({"S": 1000, "A": 1, "B": 1}, *edges, a=a, b=b, g=0.2)


@pytest.mark.parametrize("b", [0.499, 0.4999, 0.4999999])
def test_only_the_fitter_strain_sets_r0(b):
    assert dict(fc.elasticities(two_strains(0.5, b))) == approx(dict(a=1, b=0, g=-1), abs=1e-7)


def test_at_a_tie_there_is_no_elasticity():
    with pytest.warns(fc.FracompWarning, match="no elasticity by a, b"):
        found = fc.elasticities(two_strains(0.5, 0.5))
    assert list(found) == approx([np.nan, np.nan, -1], abs=1e-8, nan_ok=True)


def test_an_elasticity_beside_a_corner():
    capped = model({"A": 1}, move("A", "B", "min(k, cap)"), k=0.2, cap=0.2001)
    assert dict(fc.elasticities(capped, "A final", t=10)) == approx(dict(k=-2, cap=0), abs=1e-5)


def test_the_elasticity_by_a_formula_holds_its_parts_fixed():
    decay = model({"A": 1}, move("A", "B", "k"), k="2 * w", w=0.1)
    assert fc.elasticities(decay, "A final", 10, ["k"])["k"] == approx(-2, abs=1e-6)
    with pytest.raises(fc.ModelError, match="erase the effect of 'w'"):
        fc.elasticities(decay, "A final", 10, ["k", "w"])


def test_prcc_is_the_partial_correlation_of_the_ranks():
    ranges = {
        "omega": (2, 4),
        "alpha": (0.5, 0.8),
        "tau": stats.lognorm(0.3, scale=7),
        "i0": (1, 9),
    }
    found = fc.global_sensitivity(ml_sir(), None, ranges, of="r0", samples=300, seed=1)
    exact = graphs.exact_r0(beta=0.9, gamma=1e-3, **found.samples)
    assert found.samples.r0.to_numpy() == approx(exact.to_numpy(), rel=1e-12)
    precision = np.linalg.inv(stats.spearmanr(found.samples).statistic)
    expected = -precision[-1, :-1] / np.sqrt(precision[-1, -1] * np.diag(precision)[:-1])
    table = found.table
    assert table.prcc.to_numpy() == approx(expected, abs=1e-9)
    assert ((table.low < 0) & (table.high > 0)).tolist() == [False, False, False, True]
    assert table.equals(fc.global_sensitivity(ml_sir(), 9, ranges, "r0", samples=300, seed=1).table)
    assert found.plot().get_yticklabels()[0].get_text() == "alpha"


def test_the_sobol_indices_of_a_product():
    ranges = {"sigma": (0, 1), "tau": (2, 6), "i0": (1, 9)}
    found = fc.global_sensitivity(sir(), None, ranges, "r0", "sobol", samples=500)
    # With squared coefficients of variation of 1/3 and 1/12, the variance is in the ratio 12:3:1.
    table = found.table
    assert table["first"].to_numpy() == approx([12 / 16, 3 / 16, 0], abs=0.01)
    assert table.total.to_numpy() == approx([13 / 16, 4 / 16, 0], abs=0.01)
    assert (table.first_low <= table["first"]).all() and (table.total <= table.total_high).all()
    assert len(found.samples) == 512 * 5 and len(found.plot().patches) == 6


def test_one_parameter_causes_all_the_variance():
    table = fc.global_sensitivity(sir(), None, {"tau": (2, 6)}, "r0", "sobol", samples=16).table
    assert (table == 1).all(axis=None)
    table = fc.global_sensitivity(sir(), None, {"tau": stats.randint(2, 9)}, "r0", samples=16).table
    assert table.prcc["tau"] == approx(1)


def test_a_column_of_a_sweep():
    found = fc.global_sensitivity(sir(), 300, {"sigma": (0.3, 0.9), "tau": (5, 9)}, samples=20)
    number = found.samples.sigma * found.samples.tau
    peaks = 1e6 * (1 - (1 + np.log(number * (1 - 1e-6))) / number)
    assert found.samples["I peak"].to_numpy() == approx(peaks.to_numpy(), rel=1e-5)
    assert (found.table.prcc > 0.7).all()


@pytest.mark.parametrize("birth", ["20", "0.02 * (S + V + I + R)", "0.1 * max(0, S + V - k)", "0"])
@pytest.mark.parametrize("imports", [0, 1e-6])
@pytest.mark.slow
def test_many_values_at_once_give_the_r0_of_each(birth, imports):
    nodes = {"S": {"initial": "n", "birth": birth}, "I": 1}
    edges = infection("S", "I", "1 / (S + V + I + R)", I=1), move("S", "I", imports)
    edges += move("I", "R", Gamma("k", 3)), move("V", "S", Gamma("k", 9))
    edges += (move("S", "V", "max(0, v - 0.1)"),)
    asked = model(nodes, *edges, death=0.02, n=500, k=2, v=0.2)
    ranges = {"n": (100, 900), "k": (1, 3), "v": (0, 0.5)}
    for _, row in fc.global_sensitivity(asked, None, ranges, "r0", samples=10).samples.iterrows():
        assert row.r0 == approx(fc.r0(asked.with_parameters(**row.drop("r0"))), rel=1e-9)


def test_samples_that_are_not_valid():
    ranges = {"alpha": (0.7, 1), "omega": (2, 4)}
    for of in ("r0", "I peak"):
        with pytest.raises(fc.ModelError, match=r"10 of 30 samples .* more than 1%.* below alpha"):
            fc.global_sensitivity(ml_sir(), 9, ranges, of, samples=30)
    nearly = ranges | {"alpha": (0.702, 0.902)}
    with pytest.warns(fc.FracompWarning, match="1 of 100 samples .* left out.* below alpha"):
        found = fc.global_sensitivity(ml_sir(), None, nearly, "r0", samples=100)
    assert found.samples.r0.isna().equals(found.samples.alpha > 0.9)
    with pytest.raises(fc.ModelError, match="Narrow the ranges"):
        fc.global_sensitivity(ml_sir(), None, ranges, "r0", "sobol", samples=16)


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        (dict(of="I peek"), "Did you mean 'I peak'"),
        (dict(method="morris"), "no method"),
        (dict(ranges={}), "names no parameter"),
        (dict(ranges={"tau": (9, 2)}), "range of 'tau'"),
        (dict(ranges={"tao": (2, 9)}), "Did you mean 'tau'"),
        (dict(ranges={"i0": (2, 9)}), "at every sample"),
        (dict(ranges={"tau": stats.gamma}, method="sobol"), "lacks its parameters"),
        (dict(ranges={"tau": stats.gamma(-1)}), "valid parameters"),
        (dict(ranges={"tau": stats.gamma([1, 2])}), "not one distribution"),
        (dict(ranges={"tau": stats.multivariate_normal([1, 2])}), "no range"),
        (dict(ranges={"tau": 5}), "no range"),
        (dict(samples=3), "will not do"),
        (dict(samples=1e9), "will not do"),
        (dict(seed=-1), "no seed"),
    ],
)
def test_refusals(changes, message):
    with pytest.raises(fc.ModelError, match=message):
        fc.global_sensitivity(
            sir(), 9, **dict(ranges={"tau": (2, 9)}, of="r0", samples=9) | changes
        )


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ((ml_sir(gamma=0),), "r0 is inf"),
        ((sir(), "R peak"), "needs a time"),
        ((sir(), "I final"), "needs a time"),
        ((model({"S": 9}, infection("S", "I", 1, I=1)),), "no parameter that is a number"),
    ],
)
def test_refusals_of_elasticities(arguments, message):
    with pytest.raises(fc.ModelError, match=message):
        fc.elasticities(*arguments)
