"""Steady states: those in which every sum is its stay's inflow times ĝ(λ).

Each choice of strains and species gives a support, the stays that hold people. The equations are
solved on it in logarithms, where the disease-free state is no root and products are linear.

To find every endemic state on a branch, the force of infection is held at a ladder of values, by
multiplying all transmission by a factor. The equilibria are where that factor is 1.

Where there may be several roots, the search goes on beside those that are known, with the residual
divided by the distance to each (deflation). That parts the two states on either side of a fold.
"""

import itertools
from collections.abc import Sequence
from typing import Any, NamedTuple

import networkx as nx
import numpy as np

from fracomp.analysis import matrices
from fracomp.analysis.harvests import harvests
from fracomp.analysis.moves import steady_sums
from fracomp.analysis.network import Network, NetworkBatch, Regime
from fracomp.analysis.newton import newton
from fracomp.analysis.next_generation import NextGeneration
from fracomp.analysis.regimes import fits_regime, regimes
from fracomp.analysis.slopes import value_and_jacobian
from fracomp.analysis.supports import NotIsolated, Support, balanced, species, supports
from fracomp.support.arrays import Array
from fracomp.support.errors import ModelError

_MOST_STRAINS, _MOST_SPECIES = 4, 6
_PREVALENCES = (0.03, 1e-3, 1e-5, 1.0, 0.3, 1e-2, 1e-4, 10.0)
_POPULATIONS = (1.0, *10.0 ** np.arange(-6, 6.1, 0.5))
_MOST_RUNGS = 57
# How far from a known root, in logarithms, the search for another starts.
_OFFSETS = np.array([0.01, -0.01, 0.3, -0.3, 1.5, -1.5, 10, -10])
_MOST_DEFLATIONS = 8
_SAME_ROOT = 1e-5
# The share of an empty source's demand that is met, where a search starts.
_HALF_SERVED = 0.5


class SteadyState(NamedTuple):
    sums: Array
    endemic: bool
    isolated: bool
    limiting: bool
    """Whether it is only approached, as people gather in a stay of infinite mean."""
    support: Support
    regime: Regime | None

    @property
    def empty(self) -> bool:
        return not self.sums.any()


class SteadyStates(NamedTuple):
    found: list[SteadyState]
    """The disease-free states, and then the rest by their number of cases."""
    omitted: str
    """Which equilibria were not sought, as the model has too many strains or species."""
    invades: bool
    """Whether a strain can invade the first disease-free state, and could then last."""


def steady_states(network: Network, time: float, never: Array | None = None) -> SteadyStates:
    """The steady states in which the stays marked in ``never`` are empty."""
    searches = [_search(network.in_regime(one), time, never) for one in regimes(network, time)]

    def cases(state: SteadyState) -> float:
        return float(network.in_regime(state.regime).counts(state.sums)[network.infected].sum())

    found = sorted((state for search in searches for state in search.found), key=cases)
    omitted = max((search.omitted for search in searches), key=len)
    # A count that takes cases can hold off a strain that the rates alone would let in.
    return SteadyStates(found, omitted, len(searches) == 1 and searches[0].invades)


def _search(network: Network, time: float, never: Array | None) -> SteadyStates:
    """The steady states of one regime."""
    extinctions, complete = extinctions_of(network, time, never)
    found = disease_free_states(network, time, never)
    omitted = [] if complete else ["some species or groups have died out"]
    invades = False
    if network.infected.any():
        strains, invades, many = _strains(network, time, populated(network, found))
        if many:
            omitted.append("only some strains, or some groups that never meet, have cases")
        choices = (others | extinct for extinct in extinctions for others in strains)
        endemic = [absent for absent in choices if (network.infected_stays & ~absent).any()]
        found += _distinct(network, time, endemic)
    found = [state._replace(isolated=state.isolated and complete) for state in found]
    return SteadyStates(found, ", or in which ".join(omitted), invades)


def disease_free_states(
    network: Network, time: float, never: Array | None = None
) -> list[SteadyState]:
    """The states with nobody infected, from those with every species to those with fewest."""
    extinctions = extinctions_of(network, time, never)[0]
    return _distinct(network, time, [network.infected_stays | one for one in extinctions])


def populated(network: Network, states: list[SteadyState]) -> list[SteadyState]:
    """The ``states``, without the one in which every species has died out."""
    return [state for state in states if not (state.empty and species(network))]


def may_die_out(network: Network, time: float) -> bool:
    """Whether some species has births that need parents, and that do not just replace deaths."""
    extinctions, complete = extinctions_of(network, time, None)
    return not complete or any(absent.any() for absent in extinctions)


def moved_steady_states(
    network: Network, batch: NetworkBatch, time: float, state: SteadyState, ratios: Array
) -> tuple[Array, Array]:
    """Where a state moves to at each of a batch's values, and whether that was found.

    ``ratios`` multiply its conserved totals, by sample, sum and group.
    """
    equations = SteadyStateEquations(network, time, state.support)
    equations.network, equations.fixed = batch, equations.fixed * ratios
    flat = ratios.reshape(len(ratios), -1)
    equations.totals = [(own, size * flat[:, own[:1]]) for own, size in equations.totals]
    starts = np.log((state.sums * ratios)[:, equations.free])

    def residual(trials: Array, rows: Array) -> Array:
        """A batch is evaluated whole, so the other samples stand at their starts."""
        everyone = np.repeat(starts[None], trials.shape[1], axis=0)
        everyone[:, rows] = trials.swapaxes(0, 1)
        return equations.residual(everyone)[:, rows].swapaxes(0, 1)

    roots = newton(residual, starts) if starts.size else dict(enumerate(starts))
    found = np.isin(np.arange(len(starts)), list(roots))
    logs = np.array([roots.get(row, start) for row, start in enumerate(starts)])
    sums = equations.sums(np.where(found[:, None], logs, np.log(state.sums[equations.free])))
    return np.where(np.isinf(state.sums), np.inf, sums), found


def extinctions_of(network: Network, time: float, never: Array | None) -> tuple[list[Array], bool]:
    """The sets of stays that may be empty for want of parents, and whether those are all."""
    groups, lines = np.tile(np.arange(network.width), network.stays), species(network)
    none = np.zeros(groups.size, dtype=bool) if never is None else never
    if not lines:
        return [none], True
    # Where births replace deaths whatever the state, the initial people set the total.
    kept = balanced(network, np.array([time]), np.ones(network.shape))
    units = [
        network.stays_in(lines[c]) & np.isin(groups, together)
        for members, row in zip(network.populations, kept, strict=True)
        for c in sorted(lines.keys() & members)
        for together in network.mixing_groups(time, c)
        if not row[together].all()
    ]
    if len(units) > _MOST_SPECIES:
        return [none], False
    sources = set(network.born_into) - lines.keys()
    supplied = sources.union(*(nx.descendants(network.moves, c) for c in sources))
    others = network.stays_in(supplied) & ~network.infected_stays
    found = []
    for alive in sorted(itertools.product([True, False], repeat=len(units)), key=sum, reverse=True):
        fed = np.any([others, *itertools.compress(units, alive)], axis=0)
        found.append(none | np.any([none, *units], axis=0) & ~fed)
    return found, True


def _strains(
    network: Network, time: float, free: list[SteadyState]
) -> tuple[list[Array], bool, bool]:
    """The infected stays that each set of strains leaves empty.

    Also whether a strain can invade the first of the ``free`` states, and whether there were too
    many strains to list every set.
    """
    infected = network.infected_stays
    typical = NextGeneration(network, [time], network.counts(network.typical())[None])
    links, stays = typical.links(), typical.sums[: typical.size]
    leads = matrices.reachability(links)
    if network.system.declaration.moves:  # Cases also come to groups in which nobody is infected.
        leads = matrices.reachability(links | (typical.laplace(0.0)[0, : typical.size] > 0))
    strains = [own for own in matrices.strong_components(links) if links[np.ix_(own, own)].any()]
    invading = strains
    if free:
        counts = np.nan_to_num(network.counts(free[0].sums), posinf=0.0)
        invasion = NextGeneration(network, [time], counts[None])
        gains = invasion.loops(invasion.laplace(0.0))[0]
        invading = [
            own for own in strains if matrices.spectral_radius(gains[np.ix_(own, own)]) > 1 + 1e-7
        ]
    sizes = range(1, len(strains) + 1)
    many = len(strains) > _MOST_STRAINS
    choices = [invading] if many else [c for n in sizes for c in itertools.combinations(strains, n)]
    present = [leads[:, [own[0] for own in choice]].sum(axis=1) > 0 for choice in choices]
    if not free:  # Cases are imported.
        present.append(np.ones(stays.size, dtype=bool))
    # Cases who come to rest keep an infection going only if they never stop infecting.
    lifelong = np.zeros_like(infected)
    lifelong[stays] = np.isinf(typical.step(typical.laplace(0.0))[0][0]).any(axis=0)
    found = []
    for chosen in {tuple(row): row for row in present if row.any()}.values():
        absent = infected.copy()
        absent[stays[chosen]] = False
        options = supports(network, time, absent)
        if any((where.flowing & infected | lifelong & ~absent).any() for where in options):
            found.append(absent)
    return found, bool(found and free and invading), bool(found) and many


def _distinct(network: Network, time: float, choices: list[Array]) -> list[SteadyState]:
    """The steady states in which one of these sets of stays is empty, each listed once."""
    found: list[SteadyState] = []
    for absent in {choice.tobytes(): choice for choice in choices}.values():
        for where in supports(network, time, absent):
            for new in _on_support(network, time, where, found):
                if not any(_same(network, new.sums, old.sums) for old in found):
                    found.append(new)
    return found


def _same(network: Network, a: Array, b: Array) -> bool:
    return np.allclose(a[: network.stays], b[: network.stays], rtol=1e-5, atol=0)


def _on_support(
    network: Network, time: float, where: Support, known: list[SteadyState]
) -> list[SteadyState]:
    if not _only_counters_fill(network, where):
        return []
    for members, _ in where.totals:
        if not network.symbol.of(members).shared:
            raise NotIsolated(
                "With unequal Caputo orders, or unequal orders of any operator, a closed "
                "population does not keep its total, so nothing fixes the size of an equilibrium.",
                "Give the compartments one order, or add births and deaths.",
            )
    endemic = bool((network.infected_stays & ~where.absent).any())
    equations = SteadyStateEquations(network, time, where)
    found = []
    for logs in equations.roots(endemic, [state.sums for state in known]):
        sums = equations.sums(logs)
        if equations.endless.any():
            sums = equations.limit(logs)
        elif not at_rest(network, time, sums, where):
            continue
        if not endemic:  # Logarithms would leave 999,999.9999999995 of a million people.
            sums.flat[:] = [float(f"{value:.14g}") for value in sums.flat]
        sums[: network.stays][np.isinf(where.resting).reshape(network.stays, -1)] = np.inf
        if fits_regime(network, sums):
            limiting = bool(equations.endless.any())
            found.append(
                SteadyState(sums, endemic, where.isolated, limiting, where, network.regime)
            )
    return sorted(found, key=lambda steady: -steady.sums[: network.stays].sum())


def _only_counters_fill(network: Network, where: Support) -> bool:
    """Whether no flow depends on a compartment that grows for ever, as the dead do."""
    filling = np.isinf(where.resting).reshape(network.stays, -1).any(axis=1)
    return network.reads(flow.amount for flow in network.live).isdisjoint(network.home[filling])


def at_rest(network: Network, time: float, sums: Array, where: Support) -> bool:
    """Whether the flows that the support takes to be closed are so in this state."""
    inflow, hazard = (part.ravel() for part in network.rates(time, sums))
    moving = np.abs(inflow) + np.abs(hazard * sums[: network.stays].ravel())
    still = ~where.flowing & np.isfinite(where.resting)
    return bool(np.all(moving[still] <= 1e-9 * moving[where.flowing].sum()))


class SteadyStateEquations:
    """The equations on one support, in the logarithms of the sums that are not 0."""

    def __init__(self, network: Network, time: float, where: Support) -> None:
        self.network, self.time = network, time
        self.totals: list[tuple[Array, Any]] = where.totals
        self.fixed = np.zeros(network.shape)
        self.fixed[: network.stays].flat[:] = np.nan_to_num(where.resting, posinf=0.0)
        self.free = where.flowing.reshape(network.stays, -1)[network.owner]
        self.harvests = harvests(network, time)
        typical = network.typical() * self.free + self.fixed
        yields = network.transformed(network.total_hazard(time, typical), self.free)
        self.free &= yields > 0
        # A stay of infinite mean is given a vanishing hazard, and the limit is taken.
        self.endless = np.isinf(yields[: network.stays])
        self._refuse_endless_moves(typical)
        self.floor = 1e-200
        self.sick = network.infected[network.home[network.owner], None]

    def _refuse_endless_moves(self, sums: Array) -> None:
        network = self.network
        if not network.system.moving_stays:
            return
        held = steady_sums(network, self.time, sums, *network.rates(self.time, sums))
        endless = (np.isinf(held) & self.free)[: network.stays].any(axis=1)
        if endless.any():
            raise ModelError(
                f"{network.system.stays[endless.argmax()].place} has an infinite mean and no "
                "other way out, and its people move between groups. Their limit is not computed.",
                "Add a death rate, or temper the kernel.",
            )

    def sums(self, logs: Array) -> Array:
        sums = np.broadcast_to(self.fixed, (*logs.shape[:-1], *self.free.shape)).copy()
        sums[..., self.free] = np.exp(logs)
        return sums

    def roots(self, endemic: bool, known: list[Array]) -> list[Array]:
        """The logarithms at each root. ``known`` are the sums of states on other supports."""
        if not self.free.any():
            return [np.empty(0)]
        if not endemic:
            if not self.network.density_dependent:
                return self._roots_from([self._start(0, 1.0)])
            # Births or deaths that respond to crowding can balance at more than one size.
            sizes = (1.0,) if self.totals else _POPULATIONS[: self._affordable]
            guesses = [self._start(0, 1.0, size) for size in sizes]
            return self._all_roots_from(guesses + self._apart(guesses[0]) * (len(sizes) > 1))
        starts = (self._start(seed, prevalence) for seed, prevalence in enumerate(_PREVALENCES))
        if self._may_fold:
            # Where two strains coexist, one may be rare beside the other's own equilibrium.
            rare = self._start(0, 1e-4)
            sums = (old[self.free] for old in known[-4:] if np.isfinite(old).all())
            beside = [np.log(old, out=rare.copy(), where=old > 0) for old in sums]
            return self._all_roots_from(
                [*starts, *beside, *self._along_branch(), *self._apart(self._start(0, 0.03))]
            )
        return self._roots_from([next(starts)]) or self._roots_from(list(starts))

    def _roots_from(self, starts: list[Array], known: Sequence[Array] = ()) -> list[Array]:
        """The roots that the starts lead to, other than those ``known``."""

        def deflated(logs: Array, _: Array) -> Array:
            values = self.residual(logs)
            for root in known:
                with np.errstate(all="ignore"):
                    values *= 1 + 1 / np.linalg.norm(logs - root, axis=-1, keepdims=True)
            return values

        found: list[Array] = []
        for root in newton(deflated, np.array(starts)).values():
            if not any(np.abs(root - other).max() < _SAME_ROOT for other in (*known, *found)):
                found.append(root)
        return found

    def _all_roots_from(self, starts: list[Array]) -> list[Array]:
        """The roots that the starts lead to, and those that lie beside and between them."""
        found = new = self._roots_from(starts)
        if len(self.totals) >= self.free.sum() or self.endless.any():
            return found
        for _ in range(_MOST_DEFLATIONS):
            beside = [root + step for root in new for step in self._steps_from(root)]
            between = [0.45 * a + 0.55 * b for a in new for b in found if a is not b]
            if not (new and self._affordable >= _OFFSETS.size):
                break
            new = self._roots_from((beside + between)[: self._affordable], found)
            found = found + new
        return found

    def _steps_from(self, root: Array) -> Array:
        """Steps in the direction in which the residual changes least, as it does along a fold."""
        jacobian = value_and_jacobian(self.residual, root)[1]
        jacobian[root.size :] /= _SAME_ROOT  # So that the steps keep the conserved totals.
        flattest = np.linalg.svd(np.nan_to_num(jacobian, posinf=0.0, neginf=0.0))[2][-1]
        return _OFFSETS[:, None] * flattest

    @property
    def _may_fold(self) -> bool:
        """Whether there may be several endemic states on this support.

        With fixed rates and one kind of susceptible there is one, as cases only hinder the spread.
        """
        network = self.network
        sources = set(network.sources.tolist())
        kinds = max(len(sources.intersection(members)) for members in network.populations)
        return (
            network.density_dependent or kinds > 1 or bool(network.infected[network.sources].any())
        )

    @property
    def _affordable(self) -> int:
        """How many more starts to try. The cost of each grows as the cube of the unknowns."""
        return int(np.clip(1e7 / self.free.sum() ** 3, 1, _MOST_RUNGS))

    def _yields(self, hazard: Array) -> Array:
        return self.network.transformed(hazard + self.floor * self.endless, self.free)

    def residual(self, logs: Array, force: Array | None = None) -> Array:
        network = self.network
        with np.errstate(all="ignore"):
            sums = self.sums(logs)
            factor = 1.0 if force is None else (force / self._force(sums))[..., None, None]
            inflow, hazard = network.rates(self.time, sums, factor)
            if self.harvests.any():  # As a hazard, a harvest leaves an inflow with a logarithm.
                inflow, heads = inflow + self.harvests, sums[..., : network.stays, :]
                hazard = hazard + matrices.multiply(self.harvests, 1 / heads)
            kept = inflow[..., network.owner, :] * self._yields(hazard)
            if network.system.moving_stays:
                moved = steady_sums(network, self.time, sums, inflow, hazard)
                kept = np.where(np.isnan(moved), kept, moved)
            kept = kept[..., self.free]
            flat = sums.reshape(*logs.shape[:-1], -1)
            totals = [flat[..., own].sum(-1, keepdims=True) / size for own, size in self.totals]
            return np.log(np.concatenate([kept / sums[..., self.free], *totals], axis=-1))

    def _force(self, sums: Array) -> Array:
        """The hazards of infection, summed."""
        network = self.network
        hazards = [network.hazards[index] for index in network.infections]
        table = network.table(network.at_sums(self.time, sums), hazards, sums.shape[:-2])
        return np.nansum(table, axis=(-1, -2))

    def _start(self, seed: int, prevalence: float, size: float = 1.0) -> Array:
        network = self.network
        sums = size * network.typical(seed) * np.where(self.sick, prevalence, 1.0)
        sums[: network.stays][network.empty_stays] = _HALF_SERVED
        sums = sums * self.free + self.fixed
        yields = self._yields(network.total_hazard(self.time, sums))
        with np.errstate(all="ignore"):
            return np.log(sums[network.owner] * (yields / yields[network.owner]))[self.free]

    def _apart(self, logs: Array) -> list[Array]:
        """Starts in which each species has a size of its own."""
        network = self.network
        if len(network.populations) == 1 or not species(network):
            return []
        shifts = np.zeros((self._affordable - 1, *network.shape))
        rng = np.random.default_rng(0)
        for members in network.populations:
            own = np.isin(network.home[network.owner], members)
            shifts[:, own] = rng.normal(0, 5, (len(shifts), 1, 1))
        return list(logs + shifts[:, self.free])

    def _along_branch(self) -> list[Array]:
        """States on each side of where the factor passes 1, or comes closest to it."""
        if self._affordable < 4 or self.endless.any():
            return []
        levels = np.geomspace(1e-12, 100, self._affordable)
        common, sick = self._start(0, 1.0), (self.sick & self.free)[self.free]
        starts = common + np.log(np.minimum(levels, 1))[:, None] * sick
        forces = levels * self._force(self.sums(common))
        reached = newton(lambda logs, rows: self.residual(logs, forces[rows, None]), starts, 1e-6)
        rungs = sorted(reached)
        if len(rungs) < 2:
            return []
        states = np.array([reached[rung] for rung in rungs])
        factors = np.log(forces[rungs] / self._force(self.sums(states)))
        passes = np.flatnonzero(factors[1:] * factors[:-1] <= 0)
        falls = np.diff(np.abs(factors))
        dips = np.flatnonzero((falls[:-1] < -1e-8) & (falls[1:] > 1e-8))
        return list(states[np.unique(np.concatenate([passes, passes + 1, dips, dips + 2]))])

    def limit(self, logs: Array) -> Array:
        """The sums as the vanishing hazard goes to 0."""
        stays, before = self.network.stays, self.sums(logs)
        self.floor = 1e-280
        roots = newton(lambda logs, _: self.residual(logs), logs[None])
        after = [self.sums(root) for root in roots.values()]
        self.floor = 1e-200
        if after:
            sums = np.where(after[0] < before / 2, 0.0, after[0])
            sums[after[0] > before * 2] = np.inf
            sums[stays:][self.endless[self.network.owner[stays:]]] *= not self.totals
            finite = np.isfinite(sums[:stays])
            gap = np.abs(sums - after[0])[:stays] + np.abs(before - after[0])[:stays]
            if gap[finite].sum() <= 1e-6 * sums[:stays][finite].sum():
                return sums
        place = self.network.system.stays[np.argwhere(self.endless)[0, 0]].place
        raise ModelError(
            f"{place} has an infinite mean and no other way out, and the state that the model "
            "tends to is approached too slowly to be found.",
            "Add a death rate, or temper the kernel.",
        )
