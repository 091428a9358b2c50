"""Compartments from which a set number of people is taken, and the moments when they run out.

A demand ``C`` takes people of every age alike, which is the hazard ``C / X``. That has no bound as
the head count ``X`` falls, so each stock is in one of three states, which change only between
steps:

- Full: the hazard takes ``C``.
- Nearly empty: arrivals go straight on, up to ``C``, and the hazard takes the rest. The head count
  is the same, and the ages are wrong only for people who would stay a moment anyway.
- Empty: arrivals go straight on, up to ``C``, and there is no hazard.

The two thresholds are times for which the stock would last, and they shrink with the tolerance. So
comparing two runs checks them too.
"""

import math

from fracomp.assembly.program import AGED, Layout
from fracomp.integrators.radau.tableau import NODES, STAGES
from fracomp.integrators.radau.workspace import Workspace, compute_rates
from fracomp.support.jit import inlined
from fracomp.support.on_demand import on_demand

_APPROACH = 0.7
"""The share of a stay's remaining time that one step may take, as its hazard has a pole there."""


@inlined
def _thresholds(work: Workspace) -> tuple[float, float]:
    """The times for which an empty stock and a nearly empty one would last, at most."""
    stepping = work.stepping[0]
    tolerance = min(stepping.tolerance, 1e-5)
    return max(1e-4 * tolerance, 1e-13) * stepping.end, 0.1 * tolerance**0.8 * stepping.end


@inlined
def _people(layout: Layout, work: Workspace, compartment: int, g: int, node: int) -> float:
    """At a node, or for -1 at the start of the step."""
    people = 0.0
    for c in range(layout.first_stay[compartment], layout.first_stay[compartment + 1]):
        people += work.heads[c, g] if node < 0 else work.stages[c, g, node]
    return people


@on_demand("flows of a set number of people")
def review(layout: Layout, work: Workspace) -> float:
    """Set each stock's state from the rates at the start of the step, and return the longest step.

    One that has just run out is marked, so that what is left of it can be cleared.
    """
    registers, groups, stocks = work.registers, work.heads.shape[1], layout.stocks
    (instant, moment), longest = _thresholds(work), math.inf
    for index in range(stocks.shape[0]):
        compartment, occupied, passing = stocks[index, 0], stocks[index, 3], stocks[index, 4]
        aged, changed = layout.kind[layout.first_stay[compartment]] == AGED, False
        for g in range(groups):
            people = _people(layout, work, compartment, g, -1)
            demand, inflow = registers[stocks[index, 1], g], registers[stocks[index, 2], g]
            anyone = people > instant * demand
            few = not anyone or (aged and people < moment * demand)
            if anyone and demand > inflow:
                lasts = people / (demand - inflow)
                longest = min(longest, _APPROACH * lasts if aged else lasts)
            if registers[occupied, g] != anyone or registers[passing, g] != few:
                work.emptied[index, g] = registers[occupied, g] > anyone and demand > 0
                changed = True
                for lane in range(g, STAGES * groups, groups):
                    registers[occupied, lane], registers[passing, lane] = anyone, few
        if changed:  # The stocks that this one feeds come after it.
            work.stepping[0].last_step = 0.0
            compute_rates(layout, work)
    return longest


@inlined
def any_emptied(work: Workspace) -> bool:
    found = False
    for index in range(work.emptied.shape[0]):
        for g in range(work.emptied.shape[1]):
            found |= work.emptied[index, g]
    return found


@on_demand("flows of a set number of people")
def allowed_step(layout: Layout, work: Workspace) -> float:
    """How much of a solved step comes before a stock must change its state; inf for all of it."""
    registers, groups, stocks = work.registers, work.heads.shape[1], layout.stocks
    step, allowed = work.stepping[0].step, math.inf
    for index in range(stocks.shape[0]):
        instant, moment = _thresholds(work)
        compartment, occupied, passing = stocks[index, 0], stocks[index, 3], stocks[index, 4]
        aged = layout.kind[layout.first_stay[compartment]] == AGED
        for g in range(groups):
            demand = 0.0
            for i in range(STAGES):
                demand = max(demand, registers[stocks[index, 1], i * groups + g])
            if not demand > 0:
                continue
            low = -instant * demand if registers[occupied, g] else -math.inf
            high = 4 * moment * demand if aged and registers[passing, g] else math.inf
            before, since = _people(layout, work, compartment, g, -1), 0.0
            for i in range(STAGES):
                people = _people(layout, work, compartment, g, i)
                if not low <= people <= high:
                    aim, least = (0.0, instant) if people < low else (high / 2, moment)
                    share = since + (NODES[i] - since) * max((aim - before) / (people - before), 0)
                    if step > 2 * least:
                        allowed = min(allowed, max(min(share, 0.999) * step, least))
                    break
                before, since = people, NODES[i]
    return allowed
