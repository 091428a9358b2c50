"""Groups that do not mix share the passes of a Jacobian. Those that do must get the same answer."""

import networkx as nx
import numpy as np
import pandas as pd
import pytest

import fracomp as fc
from fracomp.plugins import Gamma

PLACES = list("abcdefghijklmn")
WEEKS = np.arange(7.0, 36, 7)
LEVELS = ["early", "middle", "late"]
FREE = ["boost", *(f"{name}[{place}]" for name in ["seed", *LEVELS] for place in PLACES)]


def places(rate="boost * beta / N", parameters=(), **links):
    graph = nx.DiGraph()
    graph.add_node("S", initial="N - seed")
    graph.add_node("I", initial="seed")
    graph.add_edge("S", "I", rate=rate, infectivity={"I": 1})
    graph.add_edge("I", "R", kernel=Gamma(mean=4, sd=2))
    beta = fc.Schedule(dict(zip([0, 14, 28], LEVELS, strict=True)))
    levels = dict.fromkeys(LEVELS, 0.3)
    model = fc.Model(graph, N=1e5, seed=50, boost=1, beta=beta, **levels)
    sizes = {"N": np.geomspace(1e4, 1e7, len(PLACES)), "seed": [50] * len(PLACES)}
    return fc.stratify(model, PLACES, parameters=sizes | dict(parameters), **links)


def linked(*pairs):
    matrix = np.eye(len(PLACES))
    for row, column in pairs:
        matrix[row, column] = 0.2
    return matrix


def likelihood_of(model, free=FREE):
    data = pd.DataFrame(100.0, WEEKS, PLACES)
    observe = {place: fc.Flow("S", "I", group=place) for place in PLACES}
    return fc.Likelihood(model, data, observe, free, "poisson", 0, "grid", dt=1)


@pytest.mark.parametrize(
    ("options", "most_passes"),
    [
        pytest.param({}, 11, id="apart"),
        pytest.param({"contacts": linked((0, 9), (9, 0), (3, 4))}, 45, id="some mix"),
        pytest.param({"moves": {("b", "k"): 0.02}}, 45, id="some move"),
        pytest.param({"contacts": 0.05 + np.eye(len(PLACES))}, 63, id="all mix"),
        pytest.param({"rate": "boost * beta / N / (1 + total(I) / 1e4)"}, 63, id="a total"),
    ],
)
def test_the_jacobian_is_that_of_differences_however_the_groups_are_linked(options, most_passes):
    likelihood = likelihood_of(places(**options))
    x = likelihood.typical * np.random.default_rng(0).uniform(0.9, 1.1, len(FREE))
    jacobian = likelihood.residuals_and_jacobian(x)[1] * x

    def residuals(at):
        return likelihood.noise.residuals(likelihood.predictor(at).means, np.empty(0))[0]

    changes = [residuals(x + step) - residuals(x - step) for step in np.diag(1e-5 * x)]
    assert jacobian == pytest.approx(np.transpose(changes) / 2e-5, rel=1e-5, abs=1e-5)
    assert likelihood.predictor(x).passes() <= most_passes


def test_a_link_that_was_closed_at_one_point_is_seen_at_the_next():
    contacts = {"own": (np.eye(len(PLACES)), 1), "road": (linked((0, 9)), "open")}
    model = places(parameters={"open": 0}, contacts=contacts)
    likelihood, source = likelihood_of(model, [*FREE, "open"]), FREE.index("seed[j]")
    closed, opened = (np.append(likelihood.typical[:-1], share) for share in (0, 0.1))
    assert not likelihood.residuals_and_jacobian(closed)[1][: WEEKS.size, source].any()
    assert likelihood.residuals_and_jacobian(opened)[1][: WEEKS.size, source].all()


@pytest.mark.parametrize("lags", [{}, {"lag": 4}, {"lag": 4, "lag[c]": 4}], ids=len)
def test_columns_that_are_read_together_get_what_each_would_alone(lags):
    model, data = places(), pd.DataFrame(100.0, WEEKS, PLACES[:8])
    data.iloc[2, 1] = np.nan
    delay, free = Gamma(mean="lag" if lags else 4, sd=2), dict.fromkeys(FREE, 1) | lags
    late = {"delay": delay, "truncation": Gamma(mean=2, sd=2), "period": 7}
    observe = {place: fc.Flow("S", "I", group=place, scale="beta", **late) for place in "abcd"}
    observe["e"] = fc.Flow("S", "I", group="e", **late | {"truncation": Gamma(2, 1)})
    observe["f"] = fc.Flow("S", "I", group="f", **late) + fc.Flow("S", "I", group="n")
    if not lags:  # Alone, these would leave a free name unused.
        observe |= {"g": ("I", "g"), "h": ("I", "h")}

    def residuals_and_jacobian(columns):
        chosen = {name: observe[name] for name in columns}
        likelihood = fc.Likelihood(model, data, chosen, free, "poisson", 0, "grid", dt=1)
        x = likelihood.typical * np.random.default_rng(0).uniform(0.9, 1.1, len(free))
        return np.column_stack(likelihood.residuals_and_jacobian(x))

    alone = np.vstack([residuals_and_jacobian([name]) for name in observe])
    assert residuals_and_jacobian(observe) == pytest.approx(alone, rel=1e-5, abs=1e-9)


def test_a_loose_rtol_gives_the_posterior_and_the_forecast_of_a_tight_one():
    model, weeks = places(), np.arange(7.0, 57, 7)
    solution, rng = fc.solve(model, np.append(0, weeks)), np.random.default_rng(1)
    counts = {place: rng.poisson(solution.flow("S", "I", group=place)[1:]) for place in PLACES}
    observe = {place: fc.Flow("S", "I", group=place) for place in PLACES}
    priors = {"boost": fc.RandomWalk(1, sd=0.05, group_sd=0.05), "dispersion": 50}
    given = model, pd.DataFrame(counts, weeks), observe, priors, "negative_binomial", 0, "laplace"
    loose, tight = (fc.sample(*given, 200, 1, rtol=rtol, chance=False) for rtol in (1e-3, 1e-6))
    assert loose.warnings == tight.warnings == []
    assert loose.draws.to_numpy() == pytest.approx(tight.draws.to_numpy(), rel=1e-3)
    rough, exact = (own.trajectories([63, 70], "n", noise=False) for own in (loose, tight))
    assert rough.to_numpy() == pytest.approx(exact.to_numpy(), rel=2e-3)
