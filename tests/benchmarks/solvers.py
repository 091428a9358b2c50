"""Time the integrators beside their peers, and as the problem grows.

Run from the top of the repository: python -m tests.benchmarks.solvers
"""

import itertools
from functools import partial

import networkx as nx
from scipy import stats

import fracomp as fc
from fracomp.plugins import FixedDelay
from tests.benchmarks import baselines
from tests.benchmarks.timing import best, once, peak_memory, report
from tests.reference import CASES, error, model_of

FRESH = itertools.count(1)


def ours(name, **options):
    """Time a solve. Each has a slightly new end, so that none reuses the last one's modes."""
    case, model = CASES[name], model_of(name)
    seconds, solution = best(
        lambda: fc.solve(model, [*case["t"][:-1], case["t"][-1] + 1e-11 * next(FRESH)], **options)
    )
    report(
        f"{name}: {solution.method} {options or ''}",
        seconds,
        f"error {error(solution, case['values']):.1e}",
    )
    return seconds


def theirs(label, call, expected, our_seconds, repeat):
    seconds, values = best(call, repeat) if repeat else once(call)
    note = f"error {error(values, expected):.1e}, {seconds / our_seconds:,.0f} times as long"
    report(f"  {label}", seconds, note)


def against_peers():
    case = CASES["base"]
    direct = partial(baselines.direct_l1, case["parameters"], case["t"], 0.01)
    theirs("direct L1 sum, dt=0.01", direct, case["values"], ours("base"), 3)
    theirs("direct L1 sum, dt=0.01", direct, case["values"], ours("base", method="l1", dt=0.01), 3)
    case = CASES["caputo"]
    peer = partial(baselines.pycaputo_sir, case["parameters"], case["t"], 200 / 16_000)
    theirs("pycaputo, 16,000 steps", peer, case["values"], ours("caputo"), 0)
    stay, graph = stats.lognorm(s=0.5, scale=6), nx.DiGraph()
    graph.add_node("S", initial=1e6 - 10)
    graph.add_node("I", initial=10, history="steady")
    graph.add_edge("S", "I", rate=0.4 / 1e6, infectivity={"I": 1})
    graph.add_edge("I", "R", kernel=stay)
    converged = fc.solve(fc.Model(graph), 320, rtol=1e-8)
    peer = partial(baselines.epistoch_sir, 1e6, 10, 0.4, stay, 320)
    seconds = ours("seir_gamma_lognormal", rtol=1e-5)
    theirs("epistoch, without the latent stay", peer, {n: converged[n] for n in "SIR"}, seconds, 1)
    ours("seir_gamma_lognormal")


def chain(length):
    graph = nx.DiGraph()
    graph.add_node("0", initial=1000)
    nx.add_path(graph, map(str, range(length)), kernel=fc.MittagLeffler(0.8, 7))
    return fc.Model(graph)


def seasonal():
    """An SEIRS whose stays all have a fixed length, with a yearly cycle of transmission."""
    graph = nx.DiGraph()
    graph.add_node("S", initial=1e6 - 10)
    graph.add_node("I", initial=10)
    graph.add_edge("S", "E", rate="4e-7 * (1 + 0.2 * cos(2 * pi * t / 365))", infectivity={"I": 1})
    for source, target, delay in (("E", "I", 4), ("I", "R", 6), ("R", "S", 365)):
        graph.add_edge(source, target, kernel=FixedDelay(delay))
    return fc.Model(graph)


def tenfold(label, small, large):
    (before, _), (after, _) = best(small, 7), best(large, 7)
    memory = peak_memory(large) / peak_memory(small)
    report(label, after, f"{after / before:.1f} times the time, {memory:.1f} times the memory")


def scaling():
    base, waning = model_of("base"), model_of("seir_gamma_lognormal", waning=0.01)
    for label, calls in {
        "L1, 1,000,000 steps against 100,000": [
            partial(fc.solve, base, 400, "l1", dt=dt) for dt in (4e-3, 4e-4)
        ],
        "base, to 4,000 against 400": [partial(fc.solve, base, end) for end in (400, 4000)],
        "a chain of 100 against 10": [partial(fc.solve, chain(n), 400) for n in (10, 100)],
        "a chain of 1,000 against 100": [partial(fc.solve, chain(n), 400) for n in (100, 1000)],
        "SEIR with waning, to 3,200 against 320": [
            partial(fc.solve, waning, end, rtol=1e-5) for end in (320, 3200)
        ],
        "seasonal SEIRS with delays, 20 years against 2": [
            partial(fc.solve, seasonal(), 365 * years) for years in (2, 20)
        ],
    }.items():
        tenfold(label, *calls)


if __name__ == "__main__":
    against_peers()
    scaling()
