"""Each public call at its usual size and at ten times that, so that none grows out of proportion.

Run from the top of the repository: python -m tests.benchmarks.public_calls [CALL ...]
"""

import functools
import sys
import tempfile
import time
import warnings
from pathlib import Path

import matplotlib.pyplot as plt
import networkx as nx
import numpy as np
import pandas as pd
from scipy import stats

import fracomp as fc
from fracomp.models import ml_sir, sir
from fracomp.plugins import Gamma
from tests.realistic_models import weekly_model

FOLDER = Path(tempfile.mkdtemp())
CASES = {"cases": fc.Flow("S", "I")}
BOUNDS = {"omega": (0.3, 5), "tau": (2, 15), "alpha": (0.5, 0.9)}
WALK = {"beta": fc.RandomWalk(stats.lognorm(0.3, scale=0.25), sd=0.1)}


def chain(size):
    """An epidemic that passes through four stages for each unit of size."""
    graph, stages = nx.DiGraph(), [f"I{k}" for k in range(4 * size)]
    graph.add_node("S", initial=1e6, birth=100, death=1e-4)
    graph.add_nodes_from([*stages, "R"], death=1e-4)
    graph.nodes["I0"]["initial"] = 10
    graph.add_edge("S", "I0", rate="b / 1e6", infectivity=dict.fromkeys(stages, 1))
    nx.add_path(graph, [*stages, "R"], rate=f"{size} * k")
    return fc.Model(graph, b=0.4, k=0.8)


@functools.cache
def grouped(size, gamma=1e-3):
    count = 4 * size
    values = {"N": np.linspace(1e5, 1e6, count)}
    labels, contacts = [f"g{k}" for k in range(count)], 0.7 * np.eye(count) + 0.3 / count
    return fc.stratify(ml_sir(gamma=gamma, alpha=0.8, beta=0.8), labels, contacts, values)


def counts(model, edge, days):
    means = fc.solve(model, np.arange(days + 1.0)).flow(*edge)[1:]
    noisy = np.random.default_rng(0).negative_binomial(30, 30 / (30 + means))
    return pd.DataFrame({"cases": noisy}, np.arange(1.0, days + 1))


def new_fit(size):
    model = ml_sir(i0=100, omega=1.5)
    data = counts(model, ("S", "I"), 100 * size)
    return lambda: fc.fit(model, data, CASES, BOUNDS, "negative_binomial", 0)


def waves(size):
    """The arguments of ``sample`` for ten weeks in each unit of size."""
    model = weekly_model(0.21 * np.exp(0.3 * np.cos(np.arange(10 * size) / 2)))
    data, observe = counts(model, ("S", "E"), 70 * size), {"cases": fc.Flow("S", "E")}
    return model.with_parameters(beta=0.25), data, observe, WALK


@functools.cache
def posterior(size):
    return fc.sample(*waves(size), start=0, method="laplace")


def table(size):
    days = pd.date_range("2000-01-01", periods=1000 * size)
    pd.DataFrame({"date": days, "cases": np.arange(days.size)}).to_csv(path := FOLDER / "t.csv")
    return path


def saved(size):
    grouped(size).save(path := FOLDER / "model.toml")
    return path


def of(make, use):
    """A call on something whose making is not timed."""
    return lambda size: functools.partial(use, make(size), size)


def plain(call):
    return lambda size: functools.partial(call, size)


def solution(size):
    return fc.solve(ml_sir(), 400 * size)


def ensemble(size):
    return fc.simulate(ml_sir(N=1e3, i0=5), 100, 100 * size, 0)


def swept(size):
    return fc.sweep(ml_sir(), 400, {"omega": np.linspace(2, 4, 20 * size)})


def compared(size):
    return fc.compare({"ml": ml_sir(), "caputo": fc.caputo(sir(), 0.8)}, 400 * size)


def scenarios(size):
    draws = pd.DataFrame({"i0": np.linspace(50, 150, 100 * size)})
    return fc.scenarios(weekly_model(), 182, {"none": {}, "less": {"N": 9e5}}, draws)


def fitted(size):
    return new_fit(size)()


def backtest(size):
    origins = list(np.linspace(35, 56, 2 * size).round())
    return fc.backtest(*waves(1), origins=origins, horizons=[1, 2], start=0)


def control(size):
    model = sir(i0=100, sigma="0.5 * (1 - u)", u=0)
    return fc.optimal_control(model, 100, {"u": (0, 0.9)}, "I + 4e5 * u^2", every=10 / size)


def sensitivity(size, method):
    ranges = {"omega": (2, 4), "tau": (5, 9), "alpha": (0.6, 0.85)}
    return fc.global_sensitivity(ml_sir(), 200, ranges, method=method, samples=64 * size)


def equations(size):
    rates = {f"X{k}": f"X{k - 1} - X{k}" for k in range(1, 4 * size)}
    return fc.from_equations({"X0": "-X0"} | rates, {"X0": 1})


CALLS = {
    "Model": plain(chain),
    "from_equations": plain(equations),
    "stratify": plain(grouped.__wrapped__),
    "ad_hoc": of(chain, lambda model, _: fc.caputo(model, 0.8)),
    "Model.equations": of(chain, lambda model, _: model.equations("latex")),
    "Model.draw": of(chain, lambda model, _: model.draw()),
    "Model.save": of(grouped, lambda model, _: model.to_toml()),
    "load": of(saved, lambda path, _: fc.load(path)),
    "read_series": of(table, lambda path, _: fc.read_series(path)),
    "mittag_leffler": plain(lambda n: fc.mittag_leffler(np.linspace(-9, 3, 1000 * n), 0.7, 1, 2)),
    "Kernel.laplace": plain(lambda n: fc.Tempered(Gamma(2, 1), 1).laplace(np.arange(100.0 * n))),
    "Solution.to_csv": of(solution, lambda found, _: found.to_csv(FOLDER / "s.csv")),
    "Solution.plot": of(solution, lambda found, _: found.plot()),
    "derivatives": plain(lambda size: fc.derivatives(ml_sir(), 200 * size, ["omega", "alpha"])),
    "r0": of(grouped, lambda model, _: fc.r0(model)),
    "growth_rate": of(grouped, lambda model, _: fc.growth_rate(model)),
    "equilibria": of(grouped, lambda model, _: fc.equilibria(model)),
    "final_size": of(lambda size: grouped(size, 0), lambda model, _: fc.final_size(model)),
    "bifurcation": of(chain, lambda model, _: fc.bifurcation(model, "b", (0.1, 0.6))),
    "symbolic": of(chain, lambda model, _: fc.symbolic(model).r0),
    "reproduction_number": of(solution, lambda found, _: fc.reproduction_number(found)),
    "elasticities": of(grouped, lambda model, _: fc.elasticities(model)),
    "elasticities of a peak": plain(lambda size: fc.elasticities(ml_sir(), "I peak", 400 * size)),
    "prcc": plain(lambda size: sensitivity(size, "prcc")),
    "sobol": plain(lambda size: sensitivity(size, "sobol")),
    "audit": plain(lambda size: fc.audit(fc.caputo(sir(), 0.8), 400 * size)),
    "compare": plain(compared),
    "Comparison.to_html": of(compared, lambda found, _: found.to_html(FOLDER / "c.html")),
    "Sweep.plot": of(swept, lambda found, _: found.plot("I")),
    "Sweep.to_csv": of(swept, lambda found, _: found.to_csv(FOLDER / "w.csv")),
    "Scenarios.plot": of(scenarios, lambda found, _: found.plot("I")),
    "Scenarios.to_html": of(scenarios, lambda found, _: found.to_html(FOLDER / "n.html")),
    "simulate": plain(ensemble),
    "Ensemble.plot": of(ensemble, lambda found, _: found.plot()),
    "optimal_control": plain(control),
    "fit": new_fit,
    "Fit.intervals": of(fitted, lambda fit, _: fit.intervals()),
    "Fit.forecast": of(fitted, lambda fit, size: fit.forecast(100 * size + 28)),
    "Fit.plot": of(fitted, lambda fit, _: fit.plot()),
    "sample by Laplace": plain(posterior.__wrapped__),
    "Posterior.summary": of(posterior, lambda found, _: found.summary()),
    "Posterior.plot": of(posterior, lambda found, _: found.plot()),
    "Posterior.trajectories": of(posterior, lambda found, size: found.trajectories(70 * size)),
    "backtest": plain(backtest),
}


def seconds(prepare, size):
    """CPU time, which adds up the threads."""
    call = prepare(size)
    began = time.process_time()
    call()
    plt.close("all")
    return time.process_time() - began


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    for name in sys.argv[1:] or CALLS:
        _, usual, large = (seconds(CALLS[name], size) for size in (1, 1, 10))
        print(f"{name:26}{usual:9.3f} s{large:9.3f} s{large / usual:7.1f}x", flush=True)
