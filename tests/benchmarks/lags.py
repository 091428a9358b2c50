"""What a lag costs: in a solve, over ten times the horizon, and in a gradient.

Run from the top of the repository: python -m tests.benchmarks.lags
"""

import numpy as np
import pandas as pd

import fracomp as fc
from fracomp.operators import AtanganaBaleanu, Caputo
from tests.benchmarks.timing import best, report

VALUES = dict(beta=0.5, gamma=0.2, mu=0.01, N=1e6, tau=2.3)


def sir(infectious, operator):
    cases = f"beta * S * {infectious} / N"
    equations = {
        "S": f"mu * N - {cases} - mu * S",
        "I": f"{cases} - (gamma + mu) * I",
        "R": "gamma * I - mu * R",
    }
    return fc.ad_hoc(fc.from_equations(equations, {"S": "N - 100", "I": 100}, VALUES), operator)


def gradient(model, free):
    days = np.arange(1.0, 201)
    counts = np.random.default_rng(0).poisson(fc.solve(model, days)["I"])
    data = pd.DataFrame({"n": counts}, days)
    likelihood = fc.Likelihood(model, data, {"n": "I"}, free, "poisson", 0)
    shifts = iter(np.linspace(1, 1.01, 100))
    point = np.array([VALUES[name] for name in free])
    return best(lambda: likelihood.value_and_gradient(point * next(shifts)))[0]


def compare(operator):
    name, plain, lagged = type(operator).__name__, sir("I", operator), sir("I(t - tau)", operator)
    without, short = (best(lambda m=m: fc.solve(m, 200))[0] for m in (plain, lagged))
    long = best(lambda: fc.solve(lagged, 2000))[0]
    report(f"{name} SIR with a lag, to day 200", short, f"{short / without:.1f} times that without")
    report("the same to day 2,000", long, f"{long / short:.1f} times as long")
    without, by_lag = gradient(plain, ["beta", "gamma"]), gradient(lagged, ["beta", "tau"])
    report("a gradient by the lag and a rate", by_lag, f"{by_lag / without:.1f} times one by rates")


for each in (Caputo(0.8), AtanganaBaleanu(0.8)):
    compare(each)
