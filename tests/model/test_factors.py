"""Several stratifications, against one whose contacts are their Kronecker product."""

import itertools
import pickle

import networkx as nx
import numpy as np
import pandas as pd
import pytest

import fracomp as fc
from fracomp.models import ml_sir, sir
from fracomp.plugins import Gamma

AGES, REGIONS, RISKS = ["0-4", "(5, 60]", "60+"], ["north", "south"], ["low", "high"]
BY_AGE = np.array([[2.0, 1.0, 0.0], [0.3, 1.5, 0.4], [0.1, 0.8, 0.9]]) / 2
BY_REGION = np.array([[0.9, 0.1], [0.3, 0.7]])
BY_RISK = np.array([[0.6, 0.2], [0.5, 1.1]])
PEOPLE = np.array([[1000, 3000], [9000, 5000], [2000, 4000]])
SEEDS = np.array([[0, 0], [10, 0], [0, 0]])
OMEGA = np.array([2.0, 3.0, 2.5])
PAIRS = [f"{age}/{region}" for age in AGES for region in REGIONS]


def seir():
    graph = nx.DiGraph()
    graph.add_node("S", initial="N - i0")
    graph.add_node("I", initial="i0")
    graph.add_edge("S", "E", rate="omega / 6 / N", infectivity={"I": 1})
    graph.add_edge("E", "I", kernel=Gamma(2, 1.5))
    graph.add_edge("I", "R", kernel=Gamma(3, 2))
    return fc.Model(graph, N=1000, i0=1, omega=2)


def crossed(model):
    values = {"N": PEOPLE.sum(axis=1), "i0": SEEDS.sum(axis=1), "omega": OMEGA}
    by_age = fc.stratify(model, AGES, BY_AGE, values)
    return fc.stratify(by_age, REGIONS, BY_REGION, {"N": PEOPLE, "i0": SEEDS})


def flat(model):
    values = {"N": PEOPLE.ravel(), "i0": SEEDS.ravel(), "omega": OMEGA.repeat(2)}
    return fc.stratify(model, PAIRS, np.kron(BY_AGE, BY_REGION), values)


def assert_same(two, one, t=60, **options):
    a, b = (fc.solve(m, t, **options).to_frame(by_group=True).to_numpy() for m in (two, one))
    assert (np.abs(a - b) <= 1e-9 * b.max(axis=0)).all()


@pytest.mark.parametrize(
    ("model", "options"),
    [
        (ml_sir, {}),
        (ml_sir, {"method": "l1", "dt": 0.1}),
        (seir, {"method": "cohort"}),
        (seir, {"method": "grid"}),
    ],
)
def test_two_stratifications_equal_one_with_the_kronecker_matrix(model, options):
    assert_same(crossed(model()), flat(model()), **options)


def test_a_third_stratification_and_layers_in_each():
    closed = fc.Schedule({0: 1, 20: 0.2})
    model = fc.stratify(
        seir(),
        AGES,
        {"home": (BY_AGE, 0.5), "school": (np.eye(3), closed)},
        {"N": [1e3, 2e3, 3e3], "i0": [1, 0, 0]},
    )
    model = fc.stratify(model, REGIONS, BY_REGION, {"N": PEOPLE, "i0": SEEDS})
    people, seeds = PEOPLE[..., None] * [0.7, 0.3], SEEDS[..., None] * [1, 0]
    layers = {"a": (BY_RISK, 1), "b": (np.eye(2), "0.1 * exp(-t / 30)")}
    model = fc.stratify(model, RISKS, layers, {"N": people, "i0": seeds})
    assert model.groups == tuple(itertools.product(AGES, REGIONS, RISKS))
    layers = {
        f"{x}{y}": (np.kron(np.kron(a, BY_REGION), b), f"{x} * {y}")
        for a, x in ((BY_AGE, "0.5"), (np.eye(3), "closed"))
        for b, y in ((BY_RISK, "1"), (np.eye(2), "0.1 * exp(-t / 30)"))
    }
    values = {"N": people.ravel(), "i0": seeds.ravel(), "closed": closed}
    one = fc.stratify(seir(), range(12), layers, values)
    assert_same(model, one, rtol=1e-10)
    assert fc.r0(model) == pytest.approx(fc.r0(one), rel=1e-12)


def test_results_are_picked_and_summed_by_either_factor():
    two, one = fc.solve(crossed(seir()), 60), fc.solve(flat(seir()), 60)
    north = sum(one["I", f"{age}/north"] for age in AGES)
    assert two["I", "north"] == pytest.approx(north)
    assert two["I", "(5, 60]"] == pytest.approx(one["I", PAIRS[2]] + one["I", PAIRS[3]])
    for key in [("60+", "south"), ("south", "60+"), "60+, south"]:
        assert two["I", key] == pytest.approx(one["I", "60+/south"])
    assert two["I", "60+", "south"] == pytest.approx(one["I", "60+/south"])
    cases = sum(one.flow("S", "E", group=f"{age}/south") for age in AGES)
    assert two.flow("S", "E", group="south") == pytest.approx(cases)
    assert two.to_frame(by_group=REGIONS)["I", "north"].to_numpy() == pytest.approx(north)
    assert (
        two.to_frame(by_group=True)["I", "60+"]["south"].tolist()
        == two["I", "60+", "south"].tolist()
    )
    assert two.plot("I", group="north").lines[0].get_ydata() == pytest.approx(north)
    with pytest.raises(KeyError, match=r"no group 'nort'.*'north'"):
        two["I", ("0-4", "nort")]
    with pytest.raises(KeyError, match="both 'north' and 'south'"):
        two["I", ("north", "south")]


@pytest.mark.parametrize(
    "given",
    [
        PEOPLE.ravel(),
        PEOPLE.T,
        pd.DataFrame(PEOPLE, AGES, REGIONS),
        pd.DataFrame(PEOPLE, AGES, REGIONS).T.stack(),
        {"north": PEOPLE[:, 0], "south": dict(zip(AGES, PEOPLE[:, 1], strict=True))},
    ],
)
def test_a_parameter_by_pairs_in_each_form(given):
    expected = dict(zip(itertools.product(AGES, REGIONS), PEOPLE.flat, strict=True))
    assert crossed(seir()).with_parameters(N=given).parameters["N"] == expected


def test_entries_go_by_either_factor_or_by_pairs():
    model = crossed(seir())
    assert model.with_parameters(**{"omega[60+]": 1}).parameters["omega"] == {
        "0-4": 2,
        "(5, 60]": 3,
        "60+": 1,
    }
    assert model.with_parameters(omega=[1, 2]).parameters["omega"] == {"north": 1, "south": 2}
    changed = model.with_parameters(**{"omega[(5, 60], north]": 4, "omega[south]": 1})
    assert list(changed.parameters["omega"].values()) == [2, 1, 4, 1, 2.5, 1]
    assert_same(changed, flat(seir()).with_parameters(omega=[2, 1, 4, 1, 2.5, 1]))
    assert_same(pickle.loads(pickle.dumps(changed)), changed)


@pytest.mark.parametrize("method", ["grid", "cohort"])
def test_the_derivative_by_a_factors_entry_sums_those_of_its_groups(method):
    t = np.arange(41.0)
    two = fc.derivatives(crossed(seir()), t, ["omega[60+]", "N[0-4, south]"], method=method)
    one = fc.derivatives(flat(seir()), t, ["omega[60+/north]", "omega[60+/south]", "N[0-4/south]"])
    expected = one["omega[60+/north]"]["I"] + one["omega[60+/south]"]["I"]
    assert two["omega[60+]"]["I"] == pytest.approx(expected, abs=1e-4 * expected.max())
    assert two["N[0-4, south]"]["I"] == pytest.approx(one["N[0-4/south]"]["I"], abs=1e-4)


def test_a_fit_observes_by_either_factor():
    truth = fc.solve(flat(seir()), 50)
    data = pd.DataFrame(
        {
            "north": sum(truth.flow("S", "E", group=f"{age}/north") for age in AGES),
            "old": (truth["I", "60+/north"] + truth["I", "60+/south"]) / 6000,
            "young": truth["R", "0-4/south"],
        },
        index=truth.t,
    ).iloc[1:]
    observe = {
        "north": fc.Flow("S", "E", group="north"),
        "old": "I[60+] / N[60+]",
        "young": "R[0-4, south]",
    }
    model = crossed(seir()).with_parameters(omega=dict.fromkeys(AGES, 2.0))
    free = {"omega[(5, 60]]": (1, 5), "omega[60+]": (1, 5)}
    fit = fc.fit(model, data, observe, free, start=0, initial=dict.fromkeys(free, 2.8))
    assert list(fit.parameters.values()) == pytest.approx([3, 2.5], rel=1e-4)
    with pytest.raises(fc.FracompError, match="one value or the sum"):
        fc.fit(model, data, {"old": "I[60+] * omega[60+]"}, free, start=0)


@pytest.mark.parametrize("model", [ml_sir, seir])
def test_simulation_draws_the_same_runs(model):
    two, one = (fc.simulate(make(model()), 15, runs=2, seed=1) for make in (crossed, flat))
    assert two["R"][:, -1].min() > 10
    assert (
        two.to_frame(by_group=True).to_numpy().tolist()
        == one.to_frame(by_group=True).to_numpy().tolist()
    )


@pytest.mark.parametrize("options", [{"method": "cohort"}, {"method": "grid"}, {"dt": 0.125}])
def test_the_peak_of_one_label_lies_between_the_outputs(options):
    model = crossed(seir())
    dense = fc.solve(model, np.arange(0, 90, 0.125), **options)
    sparse = fc.solve(model, [0, 90], **options)
    for label in ["south", "60+", ("0-4", "north"), None]:
        curve, (time, height) = dense["I", label], sparse.peak("I", label)
        assert time == pytest.approx(dense.t[curve.argmax()], abs=0.07)
        assert height == pytest.approx(curve.max(), rel=1e-4)


@pytest.mark.parametrize("plain", [ml_sir(gamma=0, beta=0.9, alpha=0.9), seir()])
def test_r0_of_many_groups_is_the_product_of_the_factors(plain):
    rng = np.random.default_rng(0)
    first, second = rng.uniform(0, 0.2, (16, 16)), np.eye(100) + rng.uniform(0, 0.002, (100, 100))
    model = fc.stratify(
        plain, [f"a{k}" for k in range(16)], first, {"N": [500] * 16, "i0": [0] * 16}
    )
    model = fc.stratify(model, range(100), second, {"N": rng.uniform(1e3, 1e4, (16, 100))})
    radii = [np.linalg.eigvals(matrix).real.max() for matrix in (first, second)]
    assert fc.r0(model) == pytest.approx(fc.r0(plain) * np.prod(radii), rel=1e-10)


def test_equations_and_audit():
    model = crossed(ml_sir())
    assert "0-4, (5, 60], 60+; by north, south" in model.equations()
    assert "by label 2 of each" in model.equations("latex")
    assert fc.audit(model, 30)


def test_refusals_and_warnings():
    by_age = fc.stratify(sir(), ["a", "b"], np.eye(2), {"N": [100, 200], "i0": [1, 0]})
    with pytest.raises(fc.ModelError, match="Two stratifications have the label 'a'"):
        fc.stratify(by_age, ["a", "c"], np.eye(2))
    with pytest.warns(fc.FracompWarning, match="was not split"):
        fc.stratify(by_age, REGIONS, np.eye(2))
    with pytest.warns(fc.FracompWarning, match="N and i0 went by the earlier groups"):
        model = fc.stratify(by_age, REGIONS, np.eye(2), {"N": [10, 20], "i0": [1, 0]})
    assert model.parameters["N"] == {"north": 10, "south": 20}
    with pytest.raises(fc.ModelError, match="2 stratifications have that many"):
        model.with_parameters(N=[1, 2])
    with pytest.raises(fc.ModelError, match="3 entries, but the model has 2 × 2"):
        model.with_parameters(N=[1, 2, 3])
    with pytest.raises(fc.ModelError, match=r"no entry for the group \('b', 'north'\)"):
        model.with_parameters(N={("a", "north"): 5, "south": 5})
    with pytest.raises(fc.ModelError, match="is not one entry of 'omega'"):
        fc.derivatives(crossed(seir()).with_parameters(omega=np.ones(6)), 5, ["omega[north]"])
