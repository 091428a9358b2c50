"""The support of a steady state: which stays hold people in the long run, and their totals.

People last where births replace them, and in the closed classes of the model's Markov chain.
Indices here are flat, over stays and groups.
"""

from collections.abc import Sequence
from typing import NamedTuple

import networkx as nx
import numpy as np

from fracomp.analysis import matrices
from fracomp.analysis.markov_chain import births, markov_chain, probing_scales
from fracomp.analysis.network import JoinedGroups, Network
from fracomp.analysis.time_dependence import sample_times
from fracomp.support.arrays import Array
from fracomp.support.errors import ModelError

# A clock whose chance of ringing is above this always rings, but for the error of a quadrature.
_SURE = 1 - 1e-8
_SOLVE_INSTEAD = "Use final_size, or solve the model."


class NotIsolated(ModelError):
    """The equations alone do not fix the equilibria."""


class Support(NamedTuple):
    flowing: Array
    """Whether people keep passing through each stay."""
    resting: Array
    """The people who never move again; inf in a stay that only ever fills."""
    totals: list[tuple[Array, float]]
    """Sets of flowing stays whose sum is conserved, and that sum."""
    isolated: bool
    """Whether the course of an outbreak has no bearing on these."""
    absent: Array
    """The stays that were required to be empty."""


def supports(
    network: Network, time: float, absent: Array, needed: Sequence[Array] = ()
) -> list[Support]:
    """Return where people may last while the ``absent`` stays are empty, if they can be.

    Some must last in each set of stays that is ``needed``, unless all of that set is absent.
    """
    counts = _without_catalysts(network, time, network.without_infected(network.supplied), absent)
    if counts is None:
        return []
    shares = network.table(network.at(time, counts), network.shares)
    start = (counts[network.home] * shares).ravel() * ~absent
    found = {}
    for scale in probing_scales(network):
        fates = _Fates(network, time, absent, start, scale)
        if fates.settle([network.infected_stays, *needed]) and (support := fates.support()):
            found[support.flowing.tobytes(), support.resting.tobytes()] = support
    return list(found.values())


def _without_catalysts(network: Network, time: float, counts: Array, absent: Array) -> Array | None:
    """Return the counts with each absent catalyst put back in the nearest place that leads to it.

    The result is None if there is no such place, in a population that keeps its total.
    """
    is_absent = network.member @ absent.reshape(network.stays, -1) > 0
    for c in sorted({c for one in network.catalysts for c in one.compartments}):
        for earlier in list(nx.bfs_tree(network.moves, c, reverse=True))[1:]:
            moved = counts[c] * (is_absent[c] & ~is_absent[earlier])
            counts[earlier], counts[c] = counts[earlier] + moved, counts[c] - moved
        if (stranded := is_absent[c] & (counts[c] > 0)).any():
            keeps_total = balanced(network, np.array([time]), np.ones(network.shape))
            if keeps_total[network.population_sums[:, network.system.stays_of[c][0]]][
                :, stranded
            ].any():
                return None
    return counts


def balanced(network: Network, times: Array, present: Array, pooled: bool = True) -> Array:
    """Whether births equal deaths whatever the ``present`` sums are, by population and group.

    If ``pooled``, groups that moves join are judged by their sum.
    """
    # The sizes are in no simple ratio, as the equilibria of a textbook's example are.
    states = np.array([network.typical(seed) * np.exp(0.7 * seed) for seed in range(3)])
    states = np.broadcast_to(states * present, (times.size, *states.shape))
    born, died = network.turnover(times[:, None, None], states)
    if pooled and network.system.declaration.moves:
        for population, groups, _ in network.joined_groups(times[-1], present[: network.stays]):
            for part in (born[..., population, :], died[..., population, :]):
                part[..., groups] = part[..., groups].sum(axis=-1, keepdims=True)
    return np.asarray(np.isclose(born, died, rtol=1e-12, atol=0).all(axis=(0, 1)))


class _Fates:
    """What becomes of the ``start`` and of the newborn, at ``scale`` times a typical state."""

    def __init__(self, network: Network, time: float, absent: Array, start: Array, scale: float):
        self.network, self.time, self.scale = network, time, scale
        self.absent, self.start = absent, start
        self.present = ~absent
        self.visited = np.zeros_like(absent)
        """The stays that the initial people pass through."""

    def _state(self, seed: int = 0) -> Array:
        return self.scale * self.network.typical(seed) * self.network.sums_of(self.present)

    def settle(self, needed: list[Array]) -> bool:
        """Empty the stays in which nobody lasts, and say whether the absent ones stay empty.

        An empty stay may end some infections or births, so this goes on until nothing changes.
        """
        needed = [stays & ~self.absent for stays in needed if (stays & ~self.absent).any()]
        while True:
            state = self._state()
            self.chain = chain = markov_chain(self.network, self.time, state)
            if not np.isfinite(chain.moves).all():
                return False
            self.leads, self.closed = matrices.reachability(chain.moves), chain.closed_classes()
            self.visited |= self.leads[:, self.start > 0].any(axis=1)
            self.born = self._lasting_births(state)
            self.fed = self.leads @ self.born
            self.ending = chain.endings(self.closed, self.start)
            self.flowing = self.fed.copy()
            for members in self.closed:
                self.flowing[members] |= self.ending[members].any()
            lasting = self.flowing | (self.ending > 0)
            if not all(lasting[stays].any() for stays in needed):
                return False
            if lasting[self.present].all():
                return not (lasting & self.absent).any()
            if not (lasting & self.absent).any() and not lasting[self.present].any():
                return True
            self.present = self.present & lasting

    def _lasting_births(self, state: Array) -> Array:
        """Return the stays whose births go on. Births that only replace deaths need people."""
        network, now, present = self.network, np.array([self.time]), state > 0
        born = births(network, network.at_sums(self.time, state)) > 0
        self.keeps_total = balanced(network, now, present)
        # Groups stay joined by the moves of those who have all left, as they count in the total.
        ever_present = (self.present | self.visited).reshape(network.stays, -1)
        self.joined = network.joined_groups(self.time, ever_present)
        for joined in self.joined:
            (population, groups, _), stays = joined, self._stays_of(joined)
            if self.keeps_total[population, groups].all() and not self.start[stays].any():
                born[stays] = False
            if groups.size > 1 and born[stays].any():
                each_keeps = balanced(network, now, present, pooled=False)[population, groups]
                if each_keeps.all():
                    born[stays[:, _drained(joined.links)]] = False
        return born

    def _stays_of(self, joined: JoinedGroups) -> Array:
        """Return the flat indices of a population, by stay and joined group."""
        network = self.network
        stays = np.flatnonzero(network.population_sums[joined.population, : network.stays])
        return stays[:, None] * network.width + joined.groups

    def support(self) -> Support | None:
        """Return the support, or None if people would rest in a source that is taken as empty."""
        network, stuck = self.network, self.chain.stuck
        ends = [members for members in self.closed if not self.fed[members[0]]]
        if network.system.moving_stays:
            self._refuse_shares_by_age(ends)
        if ends:
            self._refuse_shares_by_course(ends)
        flowing, resting, totals = self.flowing.copy(), np.where(self.flowing, 0.0, self.ending), []
        for members in self.closed:
            if self.fed[members[0]] or stuck[members[0]] == 1:
                resting[members] = np.inf if self.fed[members[0]] else self.ending[members]
                flowing[members] = False
            elif flowing[members[0]]:
                totals.append((members, float(self.ending[members].sum())))
        # A few states cannot show that births and deaths which switch will always balance.
        always_keeps = balanced(network, sample_times(network), np.ones(network.shape))
        always_keeps &= not network.piecewise
        isolated = True
        for joined in self.joined:
            stays, where = self._stays_of(joined).ravel(), (joined.population, joined.groups)
            if self.absent[stays].all():
                continue
            renewed = bool(self.born[stays].any())
            conserved = renewed and self.keeps_total[where].all()
            if conserved and network.delays:
                self._refuse_people_in_transit(joined)
            if conserved:
                people = float(self.start[stays].sum() - resting[stays].sum())
                totals.append((stays[flowing[stays]], people))
            # People must have one fate, and a total that the start fixes must never change.
            fates = sum(members[0] in stays for members in ends)
            fates += int(((stuck[stays] > 0) & (stuck[stays] < 1)).sum())
            drifts = (fates or conserved) and not always_keeps[where].all()
            isolated &= fates + renewed <= 1 and not drifts
        empty = network.empty_stays.ravel()
        if resting[empty].any():
            return None
        totals = [(stays[~empty[stays]], people) for stays, people in totals]
        return Support(flowing, resting, totals, isolated, self.absent)

    def _refuse_people_in_transit(self, joined: JoinedGroups) -> None:
        """Refuse births that replace the deaths of an earlier time."""
        network, past = self.network, self._state(1)
        lagged = network.with_past(None, network.counts(past), past)
        born, died = np.array(lagged.turnover(self.time, self._state()))[:, joined.population]
        if not np.isclose(born[joined.groups].sum(), died[joined.groups].sum(), 1e-12, 0):
            raise NotIsolated(
                "Births replace the deaths only after a lag, so the population's size depends on "
                "its past, and the equilibria are not isolated.",
                "Use final_size, or write the delay as a stay with the kernel FixedDelay.",
            )

    def _refuse_shares_by_course(self, ends: list[Array]) -> None:
        """Refuse if the share of the initial people who come to each end depends on the state."""
        network = self.network
        other = markov_chain(network, self.time, self._state(1)).endings(self.closed, self.start)
        for members in ends:
            if not np.isclose(other[members].sum(), self.ending[members].sum()):
                name = network.system.compartments[network.home[members[0] // network.width]]
                raise NotIsolated(
                    f"How many people end in {name!r} depends on the course of the outbreak, so "
                    "the equilibria are not isolated.",
                    _SOLVE_INSTEAD,
                )

    def _refuse_shares_by_age(self, ends: list[Array]) -> None:
        """Refuse if a stay with moves decides the share of the initial people at each end."""
        network, leads, dies = self.network, self.leads, self.chain.dies
        reached = leads[:, self.start > 0].any(axis=1).reshape(network.stays, -1)
        fates = leads[[members[0] for members in ends]].sum(axis=0)
        decides = (fates > 0) & (fates + leads[dies > 0].any(axis=0) > 1)
        for stay in network.system.moving_stays:
            own = network.system.stays[stay]
            for group in np.flatnonzero(reached[stay]):
                index = stay * network.width + group
                may_stay = False
                if own.flow is not None:
                    clock = network.transforms[network.stays + own.terms[0]][group]
                    may_stay = bool(clock.real(np.zeros(())) < _SURE)
                if decides[index] or (may_stay and not dies[index]):
                    raise NotIsolated(
                        f"{own.place}: where the initial people end depends on their time in this "
                        "stay, which they keep as they move between groups. That is not computed.",
                        _SOLVE_INSTEAD,
                    )


def _drained(links: Array) -> Array:
    """Return which joined groups the moves empty, if the births of each only replace its deaths."""
    leads = matrices.reachability(links)
    drained = (leads & ~leads.T).any(axis=0)
    if not leads[np.ix_(~drained, ~drained)].all():
        raise NotIsolated(
            "People move for good to several groups, and how many end in each depends on the "
            "course of the outbreak, so the equilibria are not isolated.",
            _SOLVE_INSTEAD,
        )
    return np.asarray(drained)
