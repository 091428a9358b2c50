"""The deaths that a vaccine averts, from cases, deaths, a serosurvey and doses in two age groups.

Run from the top of the repository: python -m tests.benchmarks.deaths_averted [SEED ...]
"""

import sys
import time

import networkx as nx
import numpy as np
import pandas as pd
from scipy import stats

import fracomp as fc
from fracomp.plugins import Gamma

GROUPS = "young", "old"
DAYS = pd.date_range("2021-01-02", periods=120)
END = "2021-06-30"
TRUTH = {"beta": 0.3, "seed": 2000, "fatality[young]": 0.001, "fatality[old]": 0.03}
SHARE, DISPERSION, TESTED = 0.3, 50, 1500
PRIORS = {
    "beta": stats.lognorm(0.3, scale=0.25),
    "seed": stats.lognorm(1, scale=1000),
    "fatality[young]": stats.beta(1, 300),
    "fatality[old]": stats.beta(1, 20),
    "share": (0.05, 1),
}


def vaccinated(rng):
    """The old are offered doses from the 20th day, and the young from the 50th."""
    graph = nx.DiGraph()
    graph.add_node("S", initial="N - i0")
    graph.add_node("I", initial="i0")
    graph.add_edge("S", "E", rate="beta / N", infectivity={"I": 1})
    graph.add_edge("E", "I", kernel=Gamma(mean=3, sd=1.5))
    graph.add_edge("I", "R", kernel=Gamma(mean=5, sd=2.5), probability="1 - fatality")
    graph.add_edge("I", "D", kernel=Gamma(mean=10, sd=5), probability="fatality")
    graph.add_edge("S", "V", count="doses")
    model = fc.Model(graph, N=1e6, i0="seed", seed=2000, beta=0.3, fatality=0.01, doses=0)
    day = np.arange(DAYS.size)[:, None]
    doses = pd.DataFrame(rng.poisson([3000, 2000] * (day >= [50, 20])), DAYS, GROUPS)
    split = {"N": [1.5e6, 5e5], "i0": ["0.75 * seed", "0.25 * seed"], "doses": doses}
    model = fc.stratify(model.with_start("2021-01-01"), GROUPS, [[0.9, 0.2], [0.6, 0.4]], split)
    return model.with_parameters(**TRUTH)


def reports(model, rng):
    """Return daily cases and deaths, and two rounds of a serosurvey, with what they measure."""
    truth, data, observe = fc.solve(model, DAYS.size), pd.DataFrame(index=DAYS), {}
    for group in GROUPS:
        for name, edge, share in ("cases", ("E", "I"), SHARE), ("deaths", ("I", "D"), 1):
            means = share * truth.flow(*edge, group=group)[1:]
            data[f"{name} {group}"] = rng.poisson(rng.gamma(DISPERSION, means / DISPERSION))
            scale = "share" if name == "cases" else 1
            observe[f"{name} {group}"] = fc.Flow(*edge, scale=scale, group=group)
        rounds = np.array([60, 110])
        positive = truth["R", group][rounds] / model.parameters["N"][group]
        data[f"positive {group}"] = pd.Series(rng.binomial(TESTED, positive), DAYS[rounds - 1])
        data[f"tested {group}"] = pd.Series(TESTED, DAYS[rounds - 1])
        value = f"R[{group}] / N[{group}]"
        observe[f"positive {group}"] = fc.Proportion(value, of=f"tested {group}")
    return data, observe


def main(seed):
    rng = np.random.default_rng(seed)
    model = vaccinated(rng)
    data, observe = reports(model, rng)
    without, actual = (
        fc.solve(own, END)["D"][-1] for own in (model.with_parameters(doses=0), model)
    )

    began, cpu = time.perf_counter(), time.process_time()
    posterior = fc.sample(model, data, observe, PRIORS, seed=seed)
    sampled = time.perf_counter()
    study = posterior.scenarios(END, {"actual": {}, "no vaccine": {"doses": 0}})
    median, low, high = study.difference("D final", against="actual").loc["no vaccine"]
    ended, cpu = time.perf_counter(), time.process_time() - cpu

    verdict = "holds" if low <= without - actual <= high else "MISSES"
    print(
        f"Seed {seed}: {median:,.0f} deaths averted ({low:,.0f} to {high:,.0f}), which {verdict} "
        f"the true {without - actual:,.0f}. R-hat {posterior.summary()['r_hat'].max():.3f}.\n"
        f"NUTS took {sampled - began:.1f} s, and two scenarios of {len(posterior.draws):,} draws "
        f"{ended - sampled:.1f} s. Together they took {cpu:.1f} CPU s."
    )


if __name__ == "__main__":
    for seed in sys.argv[1:] or [0]:
        main(int(seed))
