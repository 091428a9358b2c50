"""Chance in transmission: where it matters, and the model that has it.

The luck of the first cases shifts a whole outbreak in time, and noise on the reports cannot stand
for that. So the infections of each period are multiplied by a random factor, whose formula is in
``derivation.luck``. Its *latent* parameters are schedules, with a standard lognormal level for each
period. A posterior samples those levels, and a fit asks how far they would move its estimate.

The factor's variance is that of a Poisson count, and that of a case's total infectiousness. It
falls with the period's infections. While there is data those are about known, and are taken from
the best curve without chance. That keeps the logarithms of the means nearly linear in the latent
parameters, as Laplace's approximation and NUTS both need. After the data it follows each draw.
"""

import math
from collections.abc import Collection
from typing import Any, NamedTuple

import attrs
import numpy as np

from fracomp.analysis.network import Network
from fracomp.declaration.schema import LUCK_KEY, Edge, Luck, Source
from fracomp.declaration.timing import Schedule
from fracomp.inference.checks import has_noise
from fracomp.inference.prediction import Prediction
from fracomp.integrators.alignment import common_step
from fracomp.kernels import Headcount, Weight
from fracomp.model.model import Model, assemble, parts_of
from fracomp.support.arrays import Array
from fracomp.support.errors import LimitError, ModelError

_FEW_INFECTED, _FEW_INFECTIONS = 5, 1000
"""From five people, the size of an outbreak on a given day still varies by about half."""
_UNDER_WAY = 0.9
"""Once this share of an outbreak's infections has happened, chance no longer shifts it."""
_MOST_SHARES = 101
"""A population that sums to less may be written in shares or in percentages."""
_FEWEST_PEOPLE = 2
"""If no group has so many, they are shares, since an infection takes two people."""
_FEWEST_PERIODS, _MOST_PERIODS = 16, 64
"""The span of the data has about so many periods."""
_MOST_GROWTH = 1.0
"""In a period in which an outbreak grows by e to this power, one level has 90% of the variance."""
_MOST_LEVELS = 1000
"""A forecast draws no more levels of one latent parameter."""
_MOST_GROUPS = 16
"""Unless chance is asked for, more groups than these share one factor, which bounds its cost."""
_MOST_VARIATION = 4.0
"""The cap on the squared coefficient of variation of a case's infectiousness. That of a heavy tail
comes from a few very long stays, which a lognormal factor in every period would overstate."""
_MOST_VARIANCE = 1.0
"""The cap on a variance that does not follow the outbreak. A larger one would let a fraction of a
person start an outbreak within one period, since the factor would not fade as that grew."""
_AGES = np.append(0, np.geomspace(1e-6, 1, 100))
"""The edges of the cells in which a stay is summed, as shares of the data's span."""


class Chance(NamedTuple):
    """The chance in one model's transmission.

    Attributes:
        period: The time for which each level holds.
        edges: The luck of each infection, by source, target and key.
        latent: The parameters that are drawn: one for each infection, or for each and each group.
        others: The values of the other new parameters, such as the variances.
    """

    period: float
    edges: dict[tuple[str, str, Any], Luck]
    latent: tuple[str, ...]
    others: dict[str, Any]

    def added_to(self, model: Model, levels: int, keeps_mean: bool = True) -> Model:
        """Return the model with a factor on each infection, and 1 for each latent parameter.

        Args:
            levels: For how many periods it is to be solved.
            keeps_mean: As in ``Luck``.
        """
        graph, ad_hoc, strata = parts_of(model)
        graph = graph.copy()
        graph.graph[LUCK_KEY] = lucks = {}
        for ends, luck in self.edges.items():
            until = luck.until if self.start_of(levels) > luck.until else math.inf
            lucks[ends] = luck._replace(until=until, keeps_mean=keeps_mean)
        given = model.parameters | dict.fromkeys(self.latent, 1.0) | self.others
        return assemble(graph, given, ad_hoc, strata)

    def start_of(self, level: int) -> float:
        return _start_of(level, self.period)

    def levels_to(self, end: float) -> int:
        """Return how many periods begin before ``end``."""
        count = _levels_to(end, self.period)
        if count > _MOST_LEVELS:
            raise LimitError(
                f"Chance in transmission is drawn for {count:,} periods by t = {end:g}, and the "
                f"limit is {_MOST_LEVELS:,}.",
                "Take a shorter span, or leave it out with chance=False.",
            )
        return count


def _start_of(level: int, period: float) -> float:
    return float(f"{level * period:.12g}")


def _levels_to(end: float, period: float) -> int:
    return max(math.ceil(round(end / period, 9)), 1)


def check_chance(chance: object) -> None:
    if not isinstance(chance, bool | np.bool_) and not (
        isinstance(chance, str) and chance == "auto"
    ):
        raise ModelError(f"There is no chance={chance!r:.80}.", "Give 'auto', True or False.")


def counts_chance(found: Prediction, chance: bool | str) -> bool:
    """Whether to count chance about this best curve, given the user's ``chance=``."""
    if not chance:
        return False
    has_infections = any(flow.infectious for flow in found.predictor.assembly.instance.system.flows)
    if chance == "auto":
        return has_infections and has_noise(found) and _is_small(found)
    if not has_infections:
        raise ModelError(
            "chance=True counts the chance in transmission, but no edge has an infectivity.",
            "Leave it out, or write the infection as an edge with rate= and infectivity=.",
        )
    if _is_in_shares(found):
        raise ModelError(
            "chance=True needs numbers of people, but the model is in shares of a population.",
            "Leave it out, or multiply the initial values by the population's size.",
        )
    return True


def _is_in_shares(found: Prediction) -> bool:
    return bool(found.curves.counts.sum(axis=1).max() < _FEWEST_PEOPLE)


def _outbreak(found: Prediction) -> tuple[list[int], Array, Array]:
    """Return the infected compartments and, by time, their people and the infections so far."""
    flows = found.predictor.assembly.instance.system.flows
    infections = [index for index, flow in enumerate(flows) if flow.infectious]
    ends = (end for i in infections for end in (flows[i].target, *flows[i].infectious))
    infected = sorted({end for end in ends if end is not None})
    people = found.curves.counts[:, infected].sum(axis=(1, 2))
    return infected, people, found.curves.moved[:, infections].sum(axis=(1, 2))


def _is_small(found: Prediction) -> bool:
    """Whether the outbreak has few infections in all, or grows from few people."""
    assembly, (infected, people, infections) = found.predictor.assembly, _outbreak(found)
    is_in_percentages = 0 < people[0] < 1 and found.curves.counts[0].sum() < _MOST_SHARES
    if not infections[-1] > 0 or is_in_percentages or _is_in_shares(found):
        return False
    ahead = infections < _UNDER_WAY * infections[-1]
    seeds = [assembly.instance.system.declaration.nodes[index].initial for index in infected]
    if assembly.moving(seeds).size:
        # A free initial count takes up the luck of the first cases, but not that of a trough.
        ahead &= np.maximum.accumulate(people) >= _FEW_INFECTED
    fewest = people[ahead].min(initial=np.inf)
    return bool(infections[-1] < _FEW_INFECTIONS or fewest < _FEW_INFECTED)


def chance_about(found: Prediction, is_asked_for: bool, has_data: bool = True) -> Chance:
    """Return the chance in transmission, with the period and the variances that suit a curve.

    Args:
        found: The best curve without chance.
        is_asked_for: Whether the user forced it.
        has_data: False for draws from the prior, in which the variances follow each draw from 0.
    """
    model, instance = found.predictor.assembly.model, found.curves.instance
    is_shared = len(model.groups) > _MOST_GROUPS and not is_asked_for
    period, stem = _period(found), _unused("chance", [*model.parameters, *model.compartments])
    variation, expected = _Variation(found), _moved_by_period(found, period)
    expected = expected.sum(axis=2, keepdims=True) if is_shared else expected
    expected = expected if has_data else expected[:0]
    starts = [_start_of(level, period) for level in range(len(expected) + 1)]
    edges, latent, others = {}, [], dict[str, Any]()
    for index, edge in enumerate(instance.system.declaration.edges):
        if not edge.infectivity:
            continue
        name, spread = f"{stem}_{index}", 1 + variation.of_edge(edge)
        luck = Luck(name, f"{name}_variance", starts[-1], period, spread, is_shared)
        edges[edge.source, edge.target, edge.key] = luck
        with np.errstate(divide="ignore", over="ignore"):
            variances = np.log1p(spread / np.abs(expected[:, index])).clip(max=_MOST_VARIANCE)
        steps = [dict(zip(starts, [*own, 0.0], strict=True)) for own in variances.T.tolist()]
        if model.groups and not is_shared:
            others[name] = {label: f"{name}_{g}" for g, label in enumerate(model.groups)}
            others[luck.variance] = dict(zip(model.groups, map(Schedule, steps), strict=True))
            latent += others[name].values()
        else:
            others[luck.variance] = Schedule(steps[0])
            latent.append(name)
    return Chance(period, edges, tuple(latent), others)


def _moved_by_period(found: Prediction, period: float) -> Array:
    """Return the people moved, by period, flow and group. A last part counts as a whole one."""
    solver = found.predictor.solver
    span = float(solver.times[-1]) or period
    times = np.append(period * np.arange(_levels_to(span, period)), span)
    moved = attrs.evolve(solver, times=times)(found.curves.values).moved
    return np.diff(moved, axis=0) * (period / np.diff(times))[:, None, None]


def _unused(stem: str, names: Collection[str]) -> str:
    while any(name.startswith(f"{stem}_") for name in names):
        stem += "_"
    return stem


def _period(found: Prediction) -> float:
    """Return a period that follows the fastest growth, and lies on the grid of the data's rows."""
    solver, people = found.predictor.solver, _outbreak(found)[1]
    span = float(solver.times[-1]) or 1.0
    fastest = (np.diff(np.log(np.maximum(people, 1))) / np.diff(solver.times)).max(initial=0)
    period = span / np.clip(fastest * span / _MOST_GROWTH, _FEWEST_PERIODS, _MOST_PERIODS)
    rows = np.concatenate([column.times for column in found.predictor.columns])
    unit = solver.dt or common_step(rows, span, span / _MOST_LEVELS) or period
    if period < unit and not solver.dt:
        return float(unit / 2 ** round(math.log2(unit / period)))
    return float(unit * max(round(period / unit), 1))


class _Variation:
    """The squared coefficient of variation of a case's total infectiousness.

    The hazards and the branches are held as they are at the outbreak's peak. A stay counts only
    for as long as the data lasts, which gives a heavy tail a finite variance.
    """

    def __init__(self, found: Prediction) -> None:
        times, peak = found.predictor.solver.times, _outbreak(found)[1].argmax()
        self._instance = found.curves.instance
        network = Network(self._instance, for_threshold=True)
        held = network.at(times[peak], found.curves.counts[peak])
        self._hazards = np.nan_to_num(network.leaving(held))
        self._shares = np.nan_to_num(network.table(held, network.shares))
        self._ages = _AGES * (times[-1] or 1.0)

    def of_edge(self, edge: Edge) -> float:
        """Return its mean over the infectious compartments, and over a sample of the groups."""
        width = self._instance.width
        groups = range(0, width, math.ceil(width / _MOST_GROUPS))
        return float(np.mean([self._of_source(s, g) for s in edge.infectivity for g in groups]))

    def _of_source(self, source: Source, group: int) -> float:
        instance, system = self._instance, self._instance.system
        mean = square = 0.0
        for stay in system.stays_of[system.compartments.index(source.compartment)]:
            people = Headcount(instance.kernels[stay][group])
            pressure: Weight = people
            for term in system.stays[stay].pressures:
                if system.terms[term].profile == source.profile:
                    pressure = instance.weights[term][group]
            first, second = self._moments(people, pressure, self._hazards[stay, group])
            mean += self._shares[stay, group] * first
            square += self._shares[stay, group] * second
        return min(max(square / mean**2 - 1, 0), _MOST_VARIATION) if mean > 0 else 0.0

    def _moments(self, people: Weight, pressure: Weight, hazard: float) -> tuple[float, float]:
        """Return ∫ρφ and 2∫ρφP, where P(a) = ∫ρ is what a case has shed by the age a."""
        ages = self._ages
        survival, shed = people.integrals(ages) / np.diff(ages), pressure.integrals(ages)
        by_survivor = np.divide(shed, survival, out=np.zeros(shed.size), where=survival > 0)
        so_far = np.cumsum(by_survivor) - by_survivor / 2
        shed = shed * np.exp(-hazard * (ages[1:] + ages[:-1]) / 2)
        return shed.sum(), 2 * shed @ so_far
