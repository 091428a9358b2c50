"""Each mistake gets an error that names it."""

import numpy as np
import pandas as pd
import pytest

import fracomp as fc
from fracomp.models import ml_sir

DAYS = pd.date_range("2020-03-01", periods=5)
DATA = pd.DataFrame({"cases": [1.0, 3, 7, 12, 30]}, DAYS)
NEW = {"cases": fc.Flow("S", "I")}


def refused(kind, text, changes):
    arguments = dict(model=ml_sir(), data=DATA, observe={"cases": "I"}, free={"omega": (1, 9)})
    with pytest.raises(kind, match=text):
        fc.fit(**arguments | changes)


@pytest.mark.parametrize(
    ("text", "changes"),
    {
        "Call it": dict(model=ml_sir),
        "at least one parameter": dict(free=["omega"]),
        r"\(low, high\)": dict(free={"omega": 3}),
        "lower first": dict(free={"omega": (9, 1)}),
        "two finite": dict(free={"omega": (1, np.inf)}),
        "Did you mean 'omega'": dict(free={"omgea": (1, 9)}),
        "is a compartment": dict(free={"I": (1, 9)}),
        "has no groups": dict(free={"omega[a]": (1, 9)}),
        "Nothing uses the parameter": dict(
            model=fc.Model(ml_sir().graph, ml_sir().parameters | {"x": 1}), free={"x": (0, 1)}
        ),
        "a name inside it": dict(model=ml_sir(omega="3 * exp(-t)")),
        "no room": dict(free={"alpha": (0.95, 1)}),
        "must say what": dict(observe=None),
        "unknown name 'J'": dict(observe={"cases": "J"}),
        "not something to observe": dict(observe={"cases": 3}),
        r"Write Flow\('S', 'I'\)": dict(observe={"cases": ("S", "I")}),
        "no flow from 'S' to 'R'": dict(observe={"cases": fc.Flow("S", "R")}),
        "no group 'a'": dict(observe={"cases": "I[a]"}),
        "Did you mean 'poisson'": dict(loss="Poison"),
        "not observed": dict(weights={"case": 2}),
        "no method": dict(method="euler"),
        "'day' sets the time of a step": dict(
            model=ml_sir(omega=fc.Schedule({0: 3, "day + 1": 1}), day=2),
            free={"day": (1, 4)},
            method="l1",
            dt=1,
        ),
        "does not cover one day": dict(
            observe={"cases": fc.Flow("S", "I", period=2, weekday=True)}
        ),
        "all or none": dict(observe={"cases": NEW["cases"] + fc.Flow("I", "R", weekday=True)}),
        "'1 . t' varies": dict(
            observe={"cases": fc.Flow("S", "I", delay=fc.Exponential(rate="1 + t"))}
        ),
        "initial=3 is no dict": dict(initial=3),
        "'tau', which is not free": dict(initial={"tau": 3}),
        "within its bounds, 1 to 9": dict(initial={"omega": 30}),
        "starts= has no use": dict(initial={}, starts=2),
        "cannot begin at initial=. At tau=-2": dict(free={"tau": (-9, 9)}, initial={"tau": -2}),
        "starts=0": dict(starts=0),
        "seed=None": dict(seed=None),
        "not an executor": dict(executor=4),
        "None of .* could be solved. At tau=": dict(free={"tau": (-9, -1)}),
    }.items(),
)
def test_bad_requests(text, changes):
    refused(fc.ModelError, text, changes)


@pytest.mark.parametrize(
    ("text", "changes"),
    {
        "read_series": dict(data="cases.csv"),
        "is empty": dict(data=DATA[:0]),
        "too few": dict(data=DATA[:1]),
        "Did you mean 'cases'": dict(observe={"case": "I"}),
        "2 columns named": dict(data=pd.concat([DATA, DATA], axis=1)),
        "several rows for 2020-03-01": dict(data=pd.concat([DATA, DATA])),
        "has no date": dict(data=DATA.set_axis([*DAYS[:4], pd.NaT])),
        "'1/3/20' is not a date": dict(data=DATA.set_axis([f"{d}/3/20" for d in range(1, 6)])),
        "set_index": dict(data=DATA.reset_index(drop=True).assign(day=range(0, 35, 7))),
        "'many' on 2020-03-02": dict(data=DATA.assign(cases=[1, "many", 3, 4, 5])),
        "'inf' on 2020-03-03": dict(data=DATA.replace(7, np.inf)),
        "is -4 on 2020-03-03.*'poisson'": dict(data=DATA.replace(7, -4), loss="poisson"),
        "is 0 on 2020-03-03.*above 0": dict(data=DATA.replace(7, 0), loss="lognormal"),
        "no value that the model covers": dict(data=DATA * np.nan),
        "year first": dict(start="02/03/2020"),
        "start=3 is not a date": dict(start=3),
        "has day numbers": dict(data=DATA.reset_index(drop=True), start="2020-03-01"),
        "no usual spacing": dict(data=DATA.set_axis([0, 1, 3, 7, 15]), observe=NEW),
        "each of the 5 rows": dict(weights=[1, 2]),
        "0 or more": dict(weights=-1),
        "Every weight is 0": dict(weights=0),
    }.items(),
)
def test_bad_data(text, changes):
    refused(fc.DataError, text, changes)


def test_an_observation_that_is_never_finite():
    refused(fc.SolverError, "'I / R', for column 'cases', is not", dict(observe={"cases": "I / R"}))


def test_a_column_named_as_a_band():
    data = DATA.assign(**{"cases low": DATA["cases"]})
    fit = fc.fit(ml_sir(), data, dict.fromkeys(data, "I"), {"omega": (1, 20)}, starts=1)
    with pytest.raises(fc.DataError, match="name of another's band"):
        fit.forecast(5)


@pytest.mark.parametrize(
    ("text", "make"),
    {
        "period=0": lambda: fc.Flow("S", "I", period=0),
        "has no period": lambda: fc.Flow("S", "I", period=7, cumulative=True),
        "cumulative='no'": lambda: fc.Flow("S", "I", cumulative="no"),
        "period='last'.*'previous'": lambda: fc.Flow("S", "I", period="last"),
        "weekday='yes'": lambda: fc.Flow("S", "I", weekday="yes"),
        "delay of a Flow.*a bare number": lambda: fc.Flow("S", "I", delay=3),
        "Only flows add": lambda: "I" + fc.Flow("S", "I"),
    }.items(),
)
def test_bad_flows(text, make):
    with pytest.raises(fc.ModelError, match=text):
        make()
