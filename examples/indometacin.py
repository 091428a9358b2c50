"""Indometacin in the plasma of six subjects: does it leave with memory, or by way of the tissue?

Four models are fitted with each subject's own values, and ranked by AIC. Then the subjects are
pooled, for the posterior of the order. Writes indometacin.png to the current folder. The
concentrations are credited in data/README.md.
"""

from itertools import product
from pathlib import Path
from typing import Any

import networkx as nx
from matplotlib import pyplot
from scipy import stats

import fracomp as fc

data = fc.read_series(Path(__file__).parent / "data/indometacin.csv", date="hour")
subjects = list(data.columns)
observe = {subject: ("blood", subject) for subject in subjects}


def for_each_subject(graph: nx.DiGraph, **parameters: Any) -> fc.Model:
    return fc.stratify(fc.Model(graph, c0=2.5, **parameters), subjects, parameters={"c0": 2.5})


graph = nx.DiGraph()
graph.add_node("blood", initial="c0")
graph.add_edge("blood", "cleared", rate="k")
classic = for_each_subject(graph, k=1.5)
graph.add_edge("blood", "tissue", rate="uptake")
graph.add_edge("tissue", "blood", rate="release")
with_tissue = for_each_subject(graph, k=1, uptake=0.7, release=0.5)

# With one way out of one compartment, the two fractional forms have the same Mittag-Leffler curve.
# The entries of a Caputo model's own alpha go by compartment, so its order has another name.
candidates = {
    "classic": (classic, ["c0", "k"]),
    "constructive": (fc.constructive(classic, 0.8), ["c0", "k", "alpha"]),
    "Caputo": (fc.caputo(classic, "order", order=0.8), ["c0", "k", "order"]),
    "classic with tissue": (with_tissue, ["c0", "k", "uptake", "release"]),
}


def fit_each_subject(model: fc.Model, names: list[str]) -> Any:
    free, initial = {}, {}
    for name, subject in product(names, subjects):
        free[f"{name}[{subject}]"] = (0.3, 1) if name in ("alpha", "order") else (0.01, 50)
        initial[f"{name}[{subject}]"] = model.parameters[name]
    return fc.fit(model, data, observe, free, "lognormal", start=0, initial=initial)


comparison = fc.compare_fits({name: fit_each_subject(*own) for name, own in candidates.items()})
print(comparison)

# Concentrations are in µg/ml and rates are per hour, so each is within reach of 1.
sd = stats.halfnorm(scale=0.5)
size = fc.Pooled(stats.lognorm(1.5), sd)
priors = {"c0": size, "k": size, "alpha": fc.Pooled((0.3, 1), sd, upper=1)}
constructive, _ = candidates["constructive"]
posterior = fc.sample(constructive, data, observe, priors, "lognormal", 0, "laplace", draws=250)
print("\nThe order of the constructive model, with its central 95%:")
print(posterior.summary().filter(like="alpha", axis=0)[["mean", "low", "high"]].round(2))

figure, ax = pyplot.subplots(figsize=(7, 12), layout="constrained")
comparison.plot(ax=ax, log=True)
figure.savefig("indometacin.png", dpi=100)
