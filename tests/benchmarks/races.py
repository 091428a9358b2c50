"""What a race costs, as a multiple of the same model with branches.

Each call has new values in the kernels, so that no table of an earlier call serves it.
"""

import itertools
import time

import networkx as nx
import numpy as np

import fracomp as fc
from fracomp.plugins import Gamma, Weibull

TIMES = np.arange(121.0)
CLOCKS = {
    "Gamma and Weibull": (Gamma(4, "a"), Weibull(2, "6 * c")),
    "Mittag-Leffler and Weibull": (fc.MittagLeffler(0.8, "3 * a"), Weibull(2, "6 * c")),
    "two Mittag-Leffler": (fc.MittagLeffler(0.8, "3 * a"), fc.MittagLeffler(0.5, "20 * c")),
}
_SCALES = (2.5 + 1e-4 * step for step in itertools.count())


def sird(clocks, racing, a=2.5):
    graph = nx.DiGraph()
    graph.add_node("S", initial=9990)
    graph.add_node("I", initial=10)
    graph.add_edge("S", "I", rate="b / 10000", infectivity={"I": 1})
    for target, clock, share in zip("RD", clocks, (0.65, 0.35), strict=True):
        graph.add_edge("I", target, kernel=clock, probability=None if racing else share)
    return fc.Model(graph, dict(a=a, b=0.3, c=2.5))


def calls(clocks, racing):
    model = sird(clocks, racing)
    data = fc.solve(model, TIMES).to_frame()[["D"]].round()
    likelihood = fc.Likelihood(model, data, {"D": "D"}, ["a", "b", "c"], "poisson")
    by_rate = fc.Likelihood(model, data, {"D": "D"}, ["b"], "poisson")
    return {
        "solve": lambda: fc.solve(model, TIMES),
        "build and solve": lambda: fc.solve(sird(clocks, racing, next(_SCALES)), TIMES),
        "build and derivatives by all three": lambda: fc.derivatives(
            sird(clocks, racing, next(_SCALES)), TIMES, ["a", "b", "c"]
        ),
        "gradient by b": lambda: by_rate.value_and_gradient([next(_SCALES) / 8]),
        "gradient by b and both kernels": lambda: likelihood.value_and_gradient(
            [next(_SCALES), 0.3, 2.5]
        ),
    }


def seconds(call):
    began = time.process_time()
    call()
    return time.process_time() - began


def main():
    for name, clocks in CLOCKS.items():
        race, branches = calls(clocks, True), calls(clocks, False)
        for label in race:
            pairs = [(seconds(race[label]), seconds(branches[label])) for _ in range(12)]
            ours, theirs = np.min(pairs, axis=0)
            times = f"{1e3 * ours:7.2f} ms against {1e3 * theirs:7.2f} ms"
            print(f"{name + ', ' + label:62}{times}: {ours / theirs:.2f} times", flush=True)


if __name__ == "__main__":
    main()
