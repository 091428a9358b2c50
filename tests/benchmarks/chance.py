"""How often intervals hold R0, in exact simulations of outbreaks that grow from one case.

Usage: python -m tests.benchmarks.chance [--runs 100] [--methods fit laplace nuts]
       [--settings gamma-300 ...] [--without] [--school]
"""

import argparse
import time
import warnings
from collections.abc import Iterator
from pathlib import Path

import networkx as nx
import numpy as np
import pandas as pd
from scipy import stats

import fracomp as fc
from fracomp.models import sir
from fracomp.plugins import Gamma

R0, ALPHA, DAYS = 2.0, 0.8, 160
KINDS, SIZES = ("gamma", "exponential", "mittag-leffler", "groups"), (300, 20_000)
SETTINGS = [f"{kind}-{size}" for kind in KINDS for size in SIZES]


def model_of(kind: str, size: int) -> fc.Model:
    """An SEIR from one case, whose parameter R0 is its reproduction number."""
    graph = nx.DiGraph()
    graph.add_node("S", initial="N - i0")
    graph.add_node("I", initial="i0")
    latent, stay, infectivity = Gamma(mean=2, sd=1), Gamma(mean=4, sd=2), 1 / 4
    if kind == "exponential":
        latent, stay = fc.Exponential(mean=2), fc.Exponential(mean=4)
    if kind == "mittag-leffler":
        stay, infectivity = fc.MittagLeffler(ALPHA, 3), fc.MittagLefflerInfectivity(ALPHA)
    graph.add_edge("S", "E", rate="R0 / N", infectivity={"I": infectivity})
    graph.add_edge("E", "I", kernel=latent)
    graph.add_edge("I", "R", kernel=stay)
    model = fc.Model(graph, N=size, i0=1, R0=R0)
    if kind != "groups":
        return model
    halves = {"N": [size // 2] * 2, "i0": [1, 0]}
    return fc.stratify(model, ["a", "b"], [[0.8, 0.2], [0.2, 0.8]], halves)


def outbreaks(model: fc.Model, size: int, count: int) -> Iterator[tuple[pd.DataFrame, dict]]:
    """The daily reports of runs that reach a tenth of the people, and what they measure.

    In a large population a fifth of the onsets is reported. The rows end a week after the last.
    """
    share, rng, seed = 1.0 if size < 1000 else 0.2, np.random.default_rng(0), 0
    groups = {f"cases {group}": group for group in model.groups} or {"cases": None}
    observe = {name: fc.Flow("E", "I", scale=share, group=g) for name, g in groups.items()}
    while count:
        seed += 1
        run = fc.simulate(model, DAYS, runs=1, seed=seed)
        onsets = np.array([run.flow("E", "I", group=g)[0, 1:] for g in groups.values()], int).T
        if onsets.sum() >= size / 10:
            days = min(DAYS, np.flatnonzero(onsets.any(axis=1))[-1] + 8)
            reports = rng.binomial(onsets[:days], share)
            yield pd.DataFrame(reports, np.arange(1.0, days + 1), list(groups)), observe
            count -= 1


def estimate(
    method: str, model: fc.Model, data: pd.DataFrame, observe: dict, chance: bool | str
) -> tuple[float, float, float, float]:
    """The estimate of R0, its standard deviation, and the ends of its 95% interval."""
    if method == "fit":
        fit = fc.fit(model, data, observe, {"R0": (0.5, 8)}, "poisson", 0, starts=2, chance=chance)
        low, high = fit.intervals()["R0"]
        return fit.parameters["R0"], (high - low) / (2 * stats.norm.ppf(0.975)), low, high
    priors = {"R0": stats.lognorm(0.5, scale=2)}
    posterior = fc.sample(model, data, observe, priors, "poisson", 0, method, 300, 1, chance=chance)
    return tuple(posterior.summary().loc["R0", ["mean", "sd", "low", "high"]])


def coverage(setting: str, methods: list[str], runs: int, chance: bool | str) -> Iterator[int]:
    """Print a row for each method, and yield how many of its intervals held."""
    kind, size = setting.rsplit("-", 1)
    model = model_of(kind, int(size))
    tables = list(outbreaks(model, int(size), runs))
    for method in methods:
        begin = time.process_time()
        found = [estimate(method, model, *table, chance) for table in tables]
        means, sds, low, high = np.transpose(found)
        held = int(np.sum((low < R0) & (high > R0)))
        print(
            f"{setting:21} {method:8} held {held:3} of {runs}, mean {means.mean():.2f}, "
            f"sd {sds.mean():.3f}, which is {sds.mean() / means.std(ddof=1):.2f} of the "
            f"estimates'; {(time.process_time() - begin) / runs:.2f} CPU s each",
            flush=True,
        )
        yield held


def boarding_school() -> None:
    data = fc.read_series(Path(__file__).parents[2] / "examples/data/boarding_school_1978.csv")
    arguments = sir(N=763), data, {"in_bed": "I"}, {"sigma": (0.5, 5), "tau": (0.5, 10)}
    fc.sample(*arguments, start="1978-01-21", draws=10, chains=1, tune=20)  # It loads the code.
    begin, cpu = time.perf_counter(), time.process_time()
    posterior = fc.sample(*arguments, start="1978-01-21")
    print(posterior, *posterior.warnings, sep="\n")
    print(f"{time.perf_counter() - begin:.1f} s, and {time.process_time() - cpu:.1f} CPU s")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    methods = ["fit", "laplace", "nuts"]
    parser.add_argument("--runs", type=int, default=100)
    parser.add_argument("--methods", nargs="+", choices=methods, default=methods[:2])
    parser.add_argument("--settings", nargs="+", choices=SETTINGS, default=SETTINGS)
    parser.add_argument("--without", action="store_true", help="leave chance out")
    parser.add_argument("--school", action="store_true", help="time the boarding school instead")
    given = parser.parse_args()
    warnings.simplefilter("ignore", fc.FracompWarning)
    if given.school:
        return boarding_school()
    options = given.methods, given.runs, False if given.without else "auto"
    totals = np.sum([list(coverage(setting, *options)) for setting in given.settings], axis=0)
    for method, held in zip(given.methods, totals, strict=True):
        print(f"In all, {method} held {held} of {given.runs * len(given.settings)}.")


if __name__ == "__main__":
    main()
