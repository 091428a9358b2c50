import pickle

import networkx as nx
import numpy as np
import pandas as pd
import pytest
from scipy.integrate import solve_ivp

import fracomp as fc
from fracomp.models import caputo_sir, ml_sir, sir
from fracomp.plugins import Gamma
from tests.reference import CASES, error, italy_by_age, ode, seir, total

GROUPS = ["young", "adult", "old"]
CONTACTS = np.array([[4, 2, 0.1], [1, 3, 0.5], [0.3, 2, 1]])
SIZES = np.array([2e5, 5e5, 3e5])
SPLIT = {"N": SIZES, "i0": [0, 10, 0]}


def by_group(solution):
    return {
        (n, g): solution[n, g] for n in solution.model.compartments for g in solution.model.groups
    }


def test_italy_matches_the_reference(data):
    case = CASES["age_groups"]
    solution = fc.solve(italy_by_age(data), case["t"])
    expected = {tuple(key.split()) if " " in key else key: v for key, v in case["values"].items()}
    assert error(solution, expected) < 1e-6


@pytest.mark.parametrize(
    ("model", "options"),
    [
        (ml_sir(i0=10), {}),
        (ml_sir(i0=10), {"method": "l1", "dt": 0.1}),
        (caputo_sir(i0=10, units="power", gamma=0.01, alpha=1), {}),
        (caputo_sir(i0=10), {"method": "l1", "dt": 0.1}),
        (caputo_sir(i0=10), {}),
        (seir(1e6, 10, 0.4, Gamma(2.5, 2), Gamma(3, 2)), {}),
        (seir(1e6, 10, 0.4, Gamma(2.5, 2), Gamma(3, 2)), {"method": "l1", "dt": 0.1}),
    ],
)
def test_like_groups_that_mix_in_proportion_add_up_to_the_plain_model(model, options):
    shares = SIZES / 1e6
    split = fc.stratify(model, GROUPS, np.tile(shares, (3, 1)), {"N": SIZES, "i0": 10 * shares})
    whole, parts = fc.solve(model, 200, **options), fc.solve(split, 200, **options)
    assert error(parts, {name: whole[name] for name in model.compartments}) < 1e-6
    assert parts.peak("I") == pytest.approx(whole.peak("I"), rel=1e-4)
    assert parts.peak("I", group="old")[1] == pytest.approx(0.3 * whole.peak("I")[1], rel=1e-5)
    assert parts.flow("S", "I" if "E" not in whole else "E", group="adult").sum() == pytest.approx(
        0.5 * whole.flow("S", "I" if "E" not in whole else "E").sum(), rel=1e-5
    )


@pytest.mark.parametrize("method", ["modes", "cohort"])
def test_rows_receive_and_columns_transmit(method):
    catching, giving, tau = np.array([0.5, 1, 1.5]), np.array([1.2, 1, 0.4]), np.array([4, 7, 9])
    school = np.diag([3.0, 0, 0])

    def slope(t, y):
        s, i, _ = y.reshape(3, 3)
        contacts = CONTACTS + school * (t < 20)
        new = 0.1 * catching * s * (contacts @ (giving * i / SIZES)) / (1 + 1e-5 * i.sum())
        return np.concatenate([-new, new - i / tau, i / tau])

    graph = nx.DiGraph()
    graph.add_node("S", initial="N - i0")
    graph.add_node("I", initial="i0")
    graph.add_edge(
        "S", "I", rate="0.1 * catching / N / (1 + 1e-5 * total(I))", infectivity={"I": "giving"}
    )
    graph.add_edge("I", "R", kernel=fc.MittagLeffler(1, "tau"))
    model = fc.stratify(
        fc.Model(graph, dict(N=1, i0=0, catching=1, giving=1, tau=1)),
        GROUPS,
        {"other": CONTACTS, "school": (school, "school_open")},
        dict(
            SPLIT, catching=catching, giving=giving, tau=tau, school_open=fc.Schedule({0: 1, 20: 0})
        ),
    )
    solution = fc.solve(model, 150, method)
    expected = ode(slope, [2e5, 5e5 - 10, 3e5, 0, 10, 0, 0, 0, 0], solution.t, [20])
    assert error(solution, dict(zip(by_group(solution), expected, strict=True))) < 1e-6


def test_a_size_may_follow_the_living():
    def slope(_, y):
        s, i = y.reshape(2, 3)
        new = 0.1 * s * (CONTACTS @ (i / (s + i)))
        return np.concatenate([-new, new - 0.1 * i])

    graph = nx.DiGraph()
    graph.add_node("S", initial="N - i0")
    graph.add_node("I", initial="i0", death=0.1)
    graph.add_edge("S", "I", rate="0.1 / (S + I)", infectivity={"I": 1})
    model = fc.stratify(fc.Model(graph, dict(N=1, i0=0)), GROUPS, CONTACTS, SPLIT, size="S + I")
    solution = fc.solve(model, 80)
    expected = ode(slope, [2e5, 5e5 - 10, 3e5, 0, 10, 0], solution.t)
    assert error(solution, dict(zip(by_group(solution), expected, strict=True))) < 1e-6


def test_labels_are_matched_in_any_order():
    frame = pd.DataFrame(CONTACTS, GROUPS, GROUPS).iloc[[2, 0, 1], [1, 2, 0]]
    labelled = {"N": pd.Series(SIZES, GROUPS).iloc[::-1], "i0": 0, "i0[adult]": 10}
    shuffled = fc.solve(fc.stratify(ml_sir(omega=0.6), GROUPS, frame, labelled), 100)
    ordered = fc.solve(fc.stratify(ml_sir(omega=0.6), GROUPS, CONTACTS, SPLIT), 100)
    assert error(shuffled, by_group(ordered)) == 0
    assert np.array_equal(shuffled.to_frame(by_group=True)["I", "old"], ordered["I", "old"])


@pytest.mark.parametrize("options", [{}, {"method": "cohort"}, {"dt": 0.05}])
@pytest.mark.parametrize("size", [None, "S + I + R"])
def test_an_empty_group_stays_at_zero_and_changes_nothing(options, size):
    model = ml_sir(omega=0.6)
    three = fc.stratify(model, GROUPS, CONTACTS, {"N": [2e5, 5e5, 0], "i0": [0, 10, 0]}, size)
    two = fc.stratify(model, GROUPS[:2], CONTACTS[:2, :2], {"N": SIZES[:2], "i0": [0, 10]})
    solution = fc.solve(three, 100, **options)
    assert not any(solution[name, "old"].any() for name in "SIR")
    assert error(solution, by_group(fc.solve(two, 100, **options))) < 1e-6


@pytest.mark.parametrize("options", [{}, {"method": "cohort"}, {"dt": 0.05}])
def test_groups_that_never_meet_are_separate_models(options):
    own = {"alpha": [0.5, 0.8, 1], "beta": [0.9, 0.9, 1], "N": SIZES, "i0": [1, 2, 3]}
    own["omega"] = [3, "4 * exp(-t / 70)", fc.Schedule({0: 3, 30: 1})]
    solution = fc.solve(fc.stratify(ml_sir(), GROUPS, np.eye(3), own), 150, **options)
    assert total(solution) == pytest.approx(1e6, rel=1e-12)
    for index, group in enumerate(GROUPS):
        alone = fc.solve(ml_sir(**{name: v[index] for name, v in own.items()}), 150, **options)
        assert error(solution, {(name, group): alone[name] for name in "SIR"}) < 1e-6


def test_one_entry_changes_and_the_model_pickles():
    model = fc.stratify(sir(), GROUPS, CONTACTS, SPLIT).with_parameters(**{"tau[old]": 9})
    copy = pickle.loads(pickle.dumps(model))
    assert copy.parameters["tau"] == {"young": 7, "adult": 7, "old": 9}
    assert copy.groups == tuple(GROUPS)


@pytest.mark.parametrize(("given", "name"), [({"N": SIZES}, "i0"), ({"i0": [0, 1, 0]}, "N")])
def test_an_initial_count_left_unsplit_gets_a_warning(given, name):
    with pytest.warns(fc.FracompWarning, match=rf"\({name}\) was not split"):
        fc.stratify(sir(), GROUPS, CONTACTS, given)


def with_entry(value):
    contacts = CONTACTS.astype(object)
    contacts[2, 0] = value
    return contacts


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        (dict(contacts=np.eye(2)), r"shape \(2, 2\), but there are 3 groups"),
        (dict(contacts=with_entry(-1)), "row 'old' and column 'young' is negative"),
        (dict(contacts=with_entry(None)), "row 'old' and column 'young' is missing"),
        (dict(contacts=[[1, 2, 3], [1, 2], [1]]), "missing entries"),
        (
            dict(contacts=pd.DataFrame(CONTACTS, ["young", "adlt", "old"], GROUPS)),
            "'adlt'.*'adult'",
        ),
        (
            dict(contacts=pd.DataFrame(CONTACTS[:2], GROUPS[:2], GROUPS)),
            "no row for the group 'old'",
        ),
        (dict(contacts={"school": (CONTACTS, "opne")}), "'school'.*unknown name 'opne'"),
        (dict(contacts={"school": (CONTACTS, -1)}), "scale is -1"),
        (dict(groups=["a", "b", "a"]), "'a' 2 times"),
        (dict(groups="abc"), "not a list of labels"),
        (dict(groups=range(4000)), "12,000 compartments"),
        (dict(parameters={"N": [1, 2]}), "'N'.*2 entries.*3 groups"),
        (dict(parameters={**SPLIT, "tua": [1, 2, 3]}), "Did you mean 'tau'"),
        (dict(parameters={**SPLIT, "alpha": [0.5, 2, 1]}), "group 'adult'"),
    ],
)
def test_bad_input_names_the_mismatch(changes, message):
    with pytest.raises(fc.ModelError, match=message):
        fc.stratify(ml_sir(), **dict(groups=GROUPS, contacts=CONTACTS, parameters=SPLIT) | changes)


def test_an_infection_in_a_rate_is_refused_but_a_response_to_cases_is_not():
    graph = sir().graph
    graph.add_edge("S", "shielded", rate="I / N")
    graph.add_edge("shielded", "S", rate=0.1)
    graph.edges["I", "R"]["rate"] = "1 / tau / (1 + R / N)"
    assert fc.stratify(fc.Model(graph, sir().parameters), GROUPS, CONTACTS, SPLIT).groups
    graph.edges["S", "I"].update(rate="sigma * I / N", infectivity=None)
    with pytest.raises(fc.ModelError, match=r"'S' -> 'I'.*infectivity=\{'I': 1\}"):
        fc.stratify(fc.Model(graph, sir().parameters), GROUPS, CONTACTS, SPLIT)


@pytest.mark.parametrize(("method", "dt"), [("auto", None), ("auto", 0.1), ("l1", 0.1)])
def test_an_empty_group_may_divide_a_rate_that_varies_in_time_and_with_the_state(method, dt):
    graph = nx.DiGraph()
    graph.add_nodes_from([("S", {"initial": "0.9 * N"}), ("I", {"initial": "0.1 * N"})])
    graph.add_edge("S", "I", rate="w / N / (1 + I)", infectivity={"I": 1})
    plain = fc.Model(graph, N=100, w=fc.Schedule({0: 1, 5: 2}))
    solution = fc.solve(
        fc.stratify(plain, ["a", "b"], np.ones((2, 2)), {"N": [100, 0]}), 10, method, dt=dt
    )
    assert not solution["I", "b"].any()
    assert solution["I", "a"] == pytest.approx(fc.solve(plain, 10, method, dt=dt)["I"])


@pytest.mark.parametrize("birth", ["b * new", fc.Schedule({0: "b * new"})])
def test_a_group_that_starts_empty_is_infected_as_it_fills(birth):
    from scipy.integrate import solve_ivp

    graph = nx.DiGraph()
    graph.add_nodes_from([("S", {"initial": "s", "birth": birth}), ("I", {"initial": "s / 100"})])
    graph.add_edge("S", "I", rate="0.2 / (S + I)", infectivity={"I": 1})
    plain = fc.Model(graph, s=1000, b=0, new=1)
    split = fc.stratify(plain, ["a", "b"], np.ones((2, 2)), {"s": [1000, 0], "new": [0, 1]})

    def change(t, y):
        s, i = y[:2], y[2:]
        infections = 0.2 * s * np.sum(i / np.maximum(s + i, 1e-300))
        return [*([0, 10] - infections), *infections]

    expected = solve_ivp(change, (0, 30), [1000, 0, 10, 0], rtol=1e-10, atol=1e-12).y[3, -1]
    found = fc.solve(split.with_parameters(b=10), 30)["I", "b"][-1]
    assert expected > 100 and found == pytest.approx(expected, rel=1e-5)


@pytest.mark.parametrize("rate", ["0.3 / (S + I + R)", "0.3 / living", "0.3 * (S + I + R)^-1"])
def test_a_rate_that_divides_by_the_living_takes_the_present_size(rate):
    graph = nx.DiGraph()
    graph.add_node("S", initial="n - i0", birth="arrivals")
    graph.add_node("I", initial="i0")
    graph.add_edge("S", "I", rate=rate, infectivity={"I": 1})
    graph.add_edge("I", "R", rate=0.2)
    model = fc.Model(graph, dict(n=1, i0=0, arrivals=0, living="S + I + R"))
    given = {"n": [1e5, 1], "i0": [10, 0], "arrivals": [0, 100]}
    solution = fc.solve(fc.stratify(model, ["town", "camp"], np.full((2, 2), 0.5), given), 100)

    def change(_, state):
        s, i, r = state.reshape(3, 2)
        new = 0.3 * s * 0.5 * (i / (s + i + r)).sum()
        return np.concatenate([[0, 100] - new, new - 0.2 * i, 0.2 * i])

    exact = solve_ivp(change, (0, 100), [1e5 - 10, 1, 10, 0, 0, 0], rtol=1e-11, atol=1e-14).y
    found = [solution["R", group][-1] for group in ("town", "camp")]
    assert found == pytest.approx(exact[4:, -1], rel=1e-5)


@pytest.mark.parametrize(
    ("node", "edge", "named"),
    [
        ({"birth": "k"}, {"rate": 1}, "birth of Node 'A' \\(k\\)"),
        ({"birth": fc.Pulses({3: "k"})}, {"rate": 1}, "birth of Node 'A' \\(k\\)"),
        ({}, {"count": "k"}, "count of Edge 'A' -> 'B' \\(k\\)"),
        ({}, {"count": fc.Pulses({3: "k"})}, "count of Edge 'A' -> 'B' \\(k\\)"),
    ],
)
def test_people_who_are_not_split_get_a_warning(node, edge, named):
    graph = nx.DiGraph([("A", "B", edge)])
    graph.add_node("A", initial="n", **node)
    model = fc.Model(graph, n=90, k=6)
    with pytest.warns(fc.FracompWarning, match=f"{named} was not split"):
        fc.stratify(model, GROUPS, CONTACTS, {"n": [30] * 3})
    split = fc.stratify(model, GROUPS, CONTACTS, {"n": [30] * 3, "k": [2] * 3})
    assert fc.solve(split, 5)["B"] == pytest.approx(fc.solve(model, 5)["B"], rel=1e-5)


@pytest.mark.parametrize("before", [0, [5, 0, 0]])
def test_a_later_change_that_gives_every_group_the_whole_count_warns(before):
    graph = nx.DiGraph()
    graph.add_node("S", initial="n")
    graph.add_edge("S", "V", count="doses")
    given = {"n": [1000] * 3, "doses": before}
    model = fc.stratify(fc.Model(graph, n=1000, doses=0), GROUPS, parameters=given)
    for doses in (10, fc.Schedule({0: 10, 5: 0})):
        with pytest.warns(fc.FracompWarning, match=r"\(doses\) is not split, so each of the 3"):
            repeated = model.with_parameters(doses=doses)
        assert fc.solve(repeated, 5)["V"][-1] == pytest.approx(3 * 50)
    with pytest.warns(fc.FracompWarning, match="is not split"):
        fc.scenarios(model, 5, {"none": {"doses": 0}, "all": {"doses": 10}})
    for meant in (0, [10] * 3):
        assert fc.solve(model.with_parameters(doses=meant), 5)["V"][-1] == pytest.approx(
            5 * np.sum(meant)
        )


def test_contacts_are_refused_where_they_would_reach_no_infection():
    ross = {"x": "0.3 * y * (1 - x) - 0.02 * x", "y": "0.3 * x * (1 - y) - 0.1 * y"}
    with pytest.raises(fc.ModelError, match="contacts act only on edges"):
        fc.stratify(fc.from_equations(ross, infected=["x", "y"]), ["a", "z"], np.ones((2, 2)))
