"""Time and memory at the usual size, at ten times that, and near the stated limits.

Run from the top of the repository: python -m tests.benchmarks.limits
"""

from functools import partial

import networkx as nx
import numpy as np

import fracomp as fc
from fracomp.models import ml_sir
from tests.benchmarks.solvers import chain
from tests.benchmarks.timing import once, peak_memory, report


def long_rate(terms):
    graph = nx.DiGraph()
    graph.add_node("A", initial=1)
    graph.add_edge("A", "B", rate=f"({'+'.join(['A'] * terms)}) / {terms}")
    return fc.solve(fc.Model(graph), 100)


def refused(call):
    try:
        call()
    except fc.FracompError:
        return
    raise AssertionError("It was not refused.")


MODEL = ml_sir()
JOBS = {
    "compartments, built and solved": (lambda n: fc.solve(chain(n), 50), [100, 1000, 10_000]),
    "output times": (lambda n: fc.solve(MODEL, np.linspace(0, 400, n)), [10**5, 10**6, 10**7]),
    "L1 steps": (lambda n: fc.solve(MODEL, 400, method="l1", dt=400 / n), [10**6, 10**7]),
    "terms in a rate": (long_rate, [490, 4900]),
}
PAST = {
    "10,001 compartments": partial(fc.Model, nx.path_graph(map(str, range(10_001)), nx.DiGraph)),
    "a billion steps": partial(fc.solve, MODEL, 1000, dt=1e-6),
    "a billion output times": partial(fc.solve, MODEL, 1e9),
    "a billion simulated values": partial(fc.simulate, MODEL, 1000, runs=10**6),
    "10,001 characters": partial(ml_sir, omega="1+" * 5000 + "1"),
    "101 brackets": partial(ml_sir, omega="(" * 101 + "1" + ")" * 101),
}

if __name__ == "__main__":
    for label, (job, sizes) in JOBS.items():
        job(sizes[0])
        for size in sizes:
            memory = peak_memory(partial(job, size))
            report(f"{size:,} {label}", once(partial(job, size))[0], f"{memory / 1e6:,.1f} MB")
    for label, call in PAST.items():
        memory = peak_memory(partial(refused, call))
        report(f"refusing {label}", once(partial(refused, call))[0], f"{memory / 1e6:,.1f} MB")
