"""Scenarios on a posterior, against its own forecasts and against solves by hand."""

import pickle
import warnings

import networkx as nx
import numpy as np
import pandas as pd
import pytest
from pytest import approx
from scipy import stats

import fracomp as fc
from fracomp.plugins import Gamma

START, LAST, END = "2021-01-01", 35, 56
OBSERVE = {
    "cases": fc.Flow("S", "I", scale="share", weekday=True),
    "deaths": fc.Flow("I", "D", delay=Gamma(mean=3, sd=1)),
    "ill": "I",
}
CHANGES = {"none": {}, "cut": {"beta": fc.Scale(0.8, since="2021-02-10")}}


def outbreak(**changes):
    graph = nx.DiGraph()
    graph.add_node("S", initial="N - i0")
    graph.add_node("I", initial="i0")
    graph.add_edge("S", "I", rate="beta / N", infectivity={"I": 1})
    graph.add_edge("I", "R", rate=0.19)
    graph.add_edge("I", "D", rate=0.01)
    return fc.Model(graph, dict(N=1e6, i0=2000, beta=0.27) | changes)


def sampled(*arguments, **options):
    with warnings.catch_warnings(action="ignore", category=fc.FracompWarning):
        options = dict(loss="poisson", method="laplace", draws=12, chains=1) | options
        return fc.sample(*arguments, **options)


@pytest.fixture(scope="module")
def posterior():
    truth = fc.solve(outbreak().with_start(START), LAST)
    means = dict(
        cases=0.4 * truth.flow("S", "I"), deaths=0.8 * truth.flow("I", "D"), ill=truth["I"]
    )
    data = pd.DataFrame(means, pd.date_range(START, periods=LAST + 1))[5:].round()
    priors = {"beta": fc.RandomWalk(stats.lognorm(0.3, scale=0.3)), "share": (0.1, 1)}
    return sampled(outbreak(), data, OBSERVE, priors, start=START)


@pytest.fixture(scope="module")
def study(posterior):
    return posterior.scenarios("2021-02-26", CHANGES | {"seen": {"share": fc.Scale(2, 20)}})


def test_no_change_gives_the_posteriors_own_trajectories(posterior, study):
    paths = posterior.trajectories(END, "ill", noise=False)
    found = np.array([solution["I"] for solution in study.solutions["none"]])
    assert found == approx(paths.to_numpy(), rel=1e-4)
    assert np.log(found[:, END]).std() > 10 * np.log(found[:, LAST]).std()
    assert study.solutions["none"][0].model.start == pd.Timestamp(START)


@pytest.mark.parametrize("column", ["cases", "deaths"])
def test_a_total_is_the_sum_of_the_forecast_rows(posterior, study, column):
    rows = posterior.trajectories(np.arange(LAST + 1, END + 1), column, noise=False)
    totals = study.table.pivot(index="draw", columns="scenario", values=column)
    assert list(totals["none"]) == approx(list(rows.sum(axis=1)), rel=1e-4)
    assert list(totals["seen"] / totals["none"]) == approx([1 + (column == "cases")] * 12, rel=1e-4)
    averted = (totals["cut"] - totals["none"]).quantile([0.5, 0.025, 0.975])
    assert list(study.difference(column, against="none").loc["cut"]) == approx(list(averted))
    assert (averted < 0).all()


def test_a_scale_from_a_date_matches_solves_by_hand(posterior, study):
    for draw in (0, 7):
        levels = dict(study.solutions["none"][draw].model.parameters["beta"].items())
        assert levels[28] == posterior.draws["beta@28"][draw]
        levels[40] = levels[35]
        cut = {time: level * (0.8 if time >= 40 else 1) for time, level in sorted(levels.items())}
        expected = fc.solve(outbreak(beta=fc.Schedule(cut)), END)
        assert study.solutions["cut"][draw]["I"] == approx(expected["I"], rel=1e-4)


def test_fewer_draws_keep_their_futures(posterior, study):
    fewer = pickle.loads(pickle.dumps(posterior.scenarios(END, CHANGES, draws=4)))
    assert list(fewer.table["D final"][:4]) == approx(list(study.table["D final"][:12:3]), rel=1e-5)
    assert "deaths after the data" in repr(fewer)
    assert fewer.difference("deaths after the data").equals(fewer.difference("deaths"))


def test_a_scenario_may_replace_every_draw(posterior):
    study = posterior.scenarios(END, {"fixed": {"beta": 0.25, "share": 1}})
    assert study.table["D final"].to_numpy() == approx(fc.solve(outbreak(beta=0.25), END)["D"][-1])


def test_a_difference_that_has_no_meaning(posterior, study):
    with pytest.raises(fc.ModelError, match="no total"):
        study.difference("ill")
    with pytest.raises(fc.ModelError, match="takes no group"):
        study.difference("cases", group="old")
    with pytest.raises(fc.ModelError, match="mean 'deaths'"):
        study.difference("death")
    with pytest.raises(fc.ModelError, match="t is no later"):
        posterior.scenarios(LAST, CHANGES).difference("deaths")


def test_the_table_of_draws_is_refused_where_it_would_lose_a_walk_or_the_start(posterior):
    model, draws = outbreak().with_start(START), posterior.draws[:3]
    with pytest.raises(fc.ModelError, match=r"frozen.*posterior\.scenarios"):
        fc.scenarios(model, END, CHANGES, draws)
    with pytest.raises(fc.ModelError, match=r"shifted.*posterior\.scenarios"):
        fc.scenarios(model.with_start("2021-01-06"), 20, CHANGES, draws)
    within = fc.scenarios(model, LAST, CHANGES, draws).table["I final"][:3]
    assert list(within) == approx(
        list(posterior.trajectories([LAST], "ill", noise=False)[:3].iloc[:, 0]), rel=1e-4
    )
    assert len(fc.scenarios(model, END, CHANGES, draws.to_dict("list")).table) == 6


def test_a_future_that_is_drawn_again_is_the_same_in_a_scenario():
    graph = nx.DiGraph()
    graph.add_node("A", initial=1e4)
    graph.add_edge("A", "B", kernel=Gamma(1, 5), probability="p")
    graph.add_edge("A", "C", kernel=Gamma(1, 5), probability="1 - p")
    graph.add_edge("B", "A", rate=0.3)
    data = pd.DataFrame({"A": fc.solve(fc.Model(graph, p=0.9), np.arange(1, 7))["A"]}, range(1, 7))
    priors = {"p": fc.RandomWalk((0.85, 0.95), sd=0.1)}
    posterior = sampled(fc.Model(graph, p=0.9), data.round(), None, priors, start=0, draws=20)
    found = [own["A"] for own in posterior.scenarios(27, {"none": {}}).solutions["none"]]
    assert np.array(found) == approx(posterior.trajectories(27, noise=False).to_numpy(), rel=1e-5)


def test_chance_in_transmission_goes_on_into_scenarios():
    model = outbreak(N=500, i0=1, beta=0.5)
    ill = next(run for run in fc.simulate(model, 20, runs=9, seed=1)["I"] if run[-1] > 20)
    data = pd.DataFrame({"I": ill}).rename_axis("day")
    posterior = sampled(model, data, None, {"beta": (0.2, 1)}, chance=True)
    study = posterior.scenarios(30, {"none": {}, "cut": {"beta": fc.Scale(0.5, since=20)}})
    none, cut = (np.array([own["I"] for own in study.solutions[name]]) for name in CHANGES)
    assert none == approx(posterior.trajectories(30, noise=False).to_numpy(), rel=1e-3)
    assert cut[:, :21] == approx(none[:, :21], rel=1e-4)
    assert (cut[:, 22] < none[:, 22]).all()
    with pytest.raises(fc.ModelError, match=r"chance.*posterior\.scenarios"):
        fc.scenarios(model, 10, {"none": {}}, posterior.draws)

    numbers = posterior.draws["beta"] / 0.2 * [own["S"][8] / 500 for own in study.solutions["none"]]
    found = posterior.reproduction_number([8], 0.01)["value"][0]
    assert found == approx(numbers.min(), rel=1e-4)


def test_r_with_chance_does_not_depend_on_the_last_time_asked_for():
    split = {"N": [300, 500], "i0": [2, 1]}
    model = fc.stratify(outbreak(beta=0.4), ["a", "b"], [[1, 0.2], [0.2, 0.6]], split)
    truth, observe = fc.solve(model, np.arange(11)), {group: ("I", group) for group in "ab"}
    data = pd.DataFrame({group: truth["I", group] for group in "ab"}).rename_axis("day").round()
    posterior = sampled(model, data, observe, {"beta": (0.2, 1)}, chance=True)
    longer = posterior.reproduction_number(20, 0.5)["value"]
    for end in range(12, 17):
        assert posterior.reproduction_number([end], 0.5)["value"][0] == approx(longer[end], 1e-4)


def test_each_group_keeps_its_own_walk_in_a_scenario():
    model = fc.stratify(
        outbreak(), ["a", "b"], None, {"beta": [0.25, 0.3], "N": [1e6, 2e6], "i0": [2e3, 1e3]}
    )
    truth = fc.solve(model, np.arange(14))
    data = pd.DataFrame({group: truth["I", group] for group in "ab"}).rename_axis("day").round()
    model, observe = model.with_parameters(beta=0.3), {group: ("I", group) for group in "ab"}
    priors = {"beta": fc.RandomWalk((0.1, 0.5), group_sd=0.1)}
    posterior = sampled(model, data, observe, priors)
    study = posterior.scenarios(30, {"none": {}, "cut": {"beta[b]": fc.Scale(0, since=20)}})
    for group in "ab":
        none, cut = (np.array([s["I", group] for s in study.solutions[name]]) for name in CHANGES)
        assert none == approx(posterior.trajectories(30, group, noise=False).to_numpy(), rel=1e-4)
        expected = none[:, 30] if group == "a" else none[:, 20] * np.exp(-2)
        assert cut[:, 30] == approx(expected, rel=1e-5)
    with pytest.raises(fc.ModelError, match=r"each group.*posterior\.scenarios"):
        fc.scenarios(model, 10, {"none": {}}, posterior.draws)


def test_r_of_a_posterior_by_incidence_and_by_group():
    graph = outbreak().graph
    graph.edges["S", "I"]["infectivity"] = {"I": "exp(-age / 10)"}
    split = {"i0": [1e4, 100], "N": [1e12, 1e12]}
    model = fc.Model(graph, outbreak().parameters)
    model = fc.stratify(model, ["a", "b"], [[0.8, 0.01], [0.01, 1.4]], split)
    data = pd.DataFrame({"I": fc.solve(model, 20)["I"]}).rename_axis("day").round()
    posterior = sampled(model, data, None, {"beta": (0.1, 0.5)}, draws=65)
    times, beta = [0, 10, 40, 80], posterior.draws["beta"].median()
    expected = fc.reproduction_number(
        fc.solve(model.with_parameters(beta=beta), times), "instantaneous"
    )
    assert list(posterior.reproduction_number(times, 0.5)["value"]) == approx(expected, rel=1e-3)
    assert expected[0] < 0.8 < 1.2 < expected[-1]
    of_b = posterior.reproduction_number(times, 0.5, group="b")["value"]
    assert list(of_b) == approx([1.41 * beta / 0.3] * 4, rel=1e-4)
