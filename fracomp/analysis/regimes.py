"""The regimes of a model with counts: which of their sources hold people, and which are empty.

A source that holds people gives its counts their demand, which is the hazard demand / people. An
empty source passes on what arrives, and its head count stands for the share of the demand that is
met. The equations are smooth within a regime, so each regime is searched by itself.
"""

import itertools

import numpy as np

from fracomp.analysis.network import Network, Regime
from fracomp.expressions.tree import ZERO
from fracomp.support.arrays import Array
from fracomp.support.errors import LimitError

MOST_SOURCES = 6
"""Each source doubles the number of regimes to search."""


def regimes(network: Network, time: float) -> list[Regime | None]:
    """Every regime of the counts that run at ``time``, or only None if none runs."""
    evaluate = network.at_sums(time, network.typical())
    running = np.zeros(network.supplied.shape, dtype=bool)
    for flow in network.system.counted:
        running[flow.source] |= evaluate.by_group(flow.rate or ZERO) > 0
    if not running.any():
        return [None]
    if running.sum() > MOST_SOURCES:
        raise LimitError(
            f"Counts take people from {running.sum()} sources, groups counted. Each may be empty "
            f"or not at an equilibrium, and the limit for that search is {MOST_SOURCES}.",
            "Merge some groups, give some edges a rate, or use final_size.",
        )
    found: list[Regime | None] = []
    for choice in itertools.product([False, True], repeat=int(running.sum())):
        empty = np.zeros_like(running)
        empty[running] = choice
        found.append(Regime(stocked=running & ~empty, empty=empty))
    return found


def fits_regime(network: Network, sums: Array) -> bool:
    """Whether each stocked source holds people, and no empty one gets more than its demand."""
    if network.regime is None:
        return True
    heads = network.heads(sums)
    stocked, empty = network.regime
    return bool(np.all(heads[stocked] > 0) and np.all(heads[empty] <= 1))
