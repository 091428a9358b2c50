"""The weekly model with each feature that bends or breaks a run, and with several at once."""

from typing import NamedTuple

import numpy as np
import pandas as pd

import fracomp as fc
from fracomp.models import sir
from fracomp.operators import AtanganaBaleanu
from fracomp.plugins import Gamma
from tests.realistic_models import DISPERSION, LEVELS, weekly_model

WEEKLY = {7 * week: float(level) for week, level in enumerate(LEVELS)}
CAUTION = "beta / N * max(0.7, 1 - I / 20000)"


class Composed(NamedTuple):
    model: fc.Model
    flow: fc.Flow = fc.Flow("S", "E")
    schedule: str = "beta"
    also_free: tuple[str, ...] = ()

    def likelihood(self, **options):
        """That of 182 noisy daily counts, and the true values."""
        free = {f"{self.schedule}@{day}": level for day, level in WEEKLY.items()}
        free |= {name: self.model.parameters[name] for name in self.also_free}
        means = fc.solve(self.model, np.arange(183.0)).flow(self.flow.source, self.flow.target)[1:]
        if self.flow.delay is not None:
            means = np.convolve(means, -np.diff(self.flow.delay.survival(np.arange(60.0))))[:182]
        counts = np.random.default_rng(0).negative_binomial(
            DISPERSION, 1 / (1 + means / DISPERSION)
        )
        data = pd.Series(counts, np.arange(1.0, 183))
        found = fc.Likelihood(self.model, data, self.flow, free, "negative_binomial", 0, **options)
        return found, np.array([*free.values(), DISPERSION])


def changed(rate="beta / N", doses=None, **parameters):
    model = weekly_model()
    graph = model.graph
    graph.edges["S", "E"]["rate"] = rate
    if doses:  # Everyone at risk has had a dose by about day 100.
        graph.add_node("AtRisk", initial="N / 5")
        graph.add_edge("AtRisk", "E", rate=rate, infectivity={"I": 1})
        graph.add_edge("AtRisk", "V", count=f"{doses} * N / 1e6")
    return fc.Model(graph, {**model.parameters, **parameters})


def with_moves(model):
    sizes, contacts = {"N": [4e5, 6e5], "i0": [50, 50]}, [[0.8, 0.2], [0.2, 0.8]]
    return fc.stratify(model, ["a", "b"], contacts, sizes, moves={("a", "b"): 0.002})


def with_lockdown():
    return changed("beta * cut / N", cut=fc.Schedule({0: 1, "day": 0.8}), day=40.3)


def with_operator():
    return fc.ad_hoc(sir(i0=100, sigma=fc.Schedule(WEEKLY)), AtanganaBaleanu(0.9))


DELAYED = fc.Flow("S", "E", delay=Gamma(3, 2))
CASES = {
    "doses": lambda: Composed(changed(doses=1900)),
    "max": lambda: Composed(changed(CAUTION)),
    "moves": lambda: Composed(with_moves(changed())),
    "operator": lambda: Composed(with_operator(), fc.Flow("S", "I"), "sigma"),
    "step time": lambda: Composed(with_lockdown(), also_free=("day",)),
    "step time and delay": lambda: Composed(with_lockdown(), DELAYED, also_free=("day",)),
    "doses, moves, max and delay": lambda: Composed(with_moves(changed(CAUTION, 1900)), DELAYED),
}
