"""The next generation from the equations themselves, where no graph fits them.

The inflow of each infected stay is linearised at the disease-free state. The slopes of its new
infections, as derivation/incidence.py finds them, are F, and the rest are V. A slope by a value at
a lag ``τ`` counts in full towards R0, and times ``exp(−z τ)`` at the growth rate ``z``.
"""

import copy
from collections.abc import Callable
from functools import cached_property

import networkx as nx
import numpy as np

from fracomp.analysis import matrices
from fracomp.analysis.linearisation import slopes
from fracomp.analysis.network import Network
from fracomp.analysis.next_generation import Coupling, NextGeneration, require_infections
from fracomp.declaration.evaluation import Evaluator
from fracomp.derivation.ad_hoc import ad_hoc_amount
from fracomp.derivation.binding import Instance
from fracomp.derivation.incidence import Incidence, incidence_of
from fracomp.derivation.system import Transition
from fracomp.expressions.tree import ZERO, Expr, add
from fracomp.support.arrays import Array
from fracomp.support.errors import ModelError

# Slopes that cancel to this share of their sizes cancel exactly.
_ROUNDING = 1e-12
# A true slope is the same along a direction that is this much shorter, and that of √I is not.
_SHORTER = 1e-40
# Its exponential, times any rate, is still a finite number.
_LARGEST_EXPONENT = 500

Past = Callable[[float], tuple[Array, Array]]
"""Gives the times and the counts of so long ago."""


class EquationNetwork(Network):
    """A network whose infections are terms of its equations."""

    def __init__(self, instance: Instance, incidence: Incidence | None) -> None:
        super().__init__(instance, for_threshold=True)
        compartments = range(len(self.system.compartments))
        self.incidence = incidence or Incidence(frozenset(), {}, {})
        if incidence is not None:
            self.infected = np.array([c in incidence.infected for c in compartments])
        flows = list(zip(self.system.flows, self.gains, strict=True))
        self.entering = [add(gain for f, gain in flows if f.target == c) for c in compartments]
        """The inflow of each compartment."""
        self.new_cases = [
            add([self._scaled(c), *(gain for f, gain in flows if f.target == c and f.infectious)])
            for c in compartments
        ]
        """The new infections of each compartment."""

    def _scaled(self, c: int) -> Expr:
        new, ad_hoc = self.incidence.new.get(c, ZERO), self.system.declaration.ad_hoc
        if ad_hoc is not None and new != ZERO:
            if ad_hoc.units == "power":
                raise ModelError(
                    "units='power' raises each rate to the order, and here a rate holds the cases "
                    "themselves. New infections are then not in proportion to them, so there is "
                    "no threshold.",
                    "Use units='naive' or 'time_constant'.",
                )
            birth = Transition(None, c, 0, "", new, new)
            new = ad_hoc_amount(birth, (), ad_hoc, self.system.orders[c], ZERO)
        return self.smooth(new)

    def origins_of(self, c: int) -> list[int]:
        """Return the uninfected compartments whose people are infected, and then come to ``c``."""
        earlier = (own for own in (c, *nx.ancestors(self.moves, c)) if self.infected[own])
        return sorted({s for own in earlier for s in self.incidence.origins.get(own, ())})

    def without_infected(self, counts: Array) -> Array:
        result = super().without_infected(counts)
        for c in np.flatnonzero(self.infected).tolist():
            alone = np.zeros_like(counts)
            alone[c] = 1
            if (origins := self.origins_of(c)) and not super().without_infected(alone).any():
                fullest = np.array(origins)[counts[origins].argmax(axis=0)]
                result[fullest, np.arange(self.width)] += counts[c]
        return result


def network_of(instance: Instance) -> Network:
    """Return the network from which R0 comes."""
    incidence = incidence_of(instance)
    if incidence is None and not instance.lags:
        return Network(instance, for_threshold=True)
    return EquationNetwork(instance, incidence)


def threshold_network(instance: Instance, purpose: str) -> Network:
    """Return that network, or refuse a model that does not suit one of the plan's purposes."""
    require_infections(network := network_of(instance), purpose)
    return network


def generation_of(network: Network, times: Array, past: Past | Array) -> NextGeneration:
    """Return the matrices at some times. Counts that are given as an array have always held."""
    earlier = past if callable(past) else lambda _: (times, past)
    if isinstance(network, EquationNetwork):
        return EquationGeneration(network, earlier)
    return NextGeneration(network, times, earlier(0.0)[1])


class EquationGeneration(NextGeneration):
    """Each infected stay and group is a type of infection."""

    network: EquationNetwork

    def __init__(self, network: EquationNetwork, past: Past) -> None:
        self._past = past
        super().__init__(network, *past(0.0))

    def _evaluator(self, nudge: Array | None = None, lag: float = 0.0) -> Evaluator:
        """Return an evaluator in which the sums of ``lag`` ago are changed by ``nudge``."""

        def state(ago: float) -> tuple[Array, Array, Array | None]:
            times, counts = self._past(ago)
            if nudge is None or ago != lag:
                return times[:, None], counts, None
            return times[:, None], counts + self.network.counts(nudge), nudge

        return self.network.remembering(state).at(*state(0.0))

    def held(self) -> Evaluator:
        return self._evaluator()

    def _slopes(self, exprs: list[Expr], units: Array, lag: float) -> Array:
        """Return the slopes by time, compartment, group and sum."""
        lead = len(units), len(self._counts)

        def values(nudge: Array) -> Array:
            return self.network.table(self._evaluator(nudge, lag), exprs, lead)

        found, nearer = (
            slopes(values, np.zeros(()), units * size) / size for size in (1, _SHORTER)
        )
        if not np.isfinite(found).all() or (np.abs(nearer) > 2 * np.abs(found)).any():
            raise ModelError(
                "The equations of the infected have no finite slope in the state asked about, so "
                "a few cases do not grow in proportion to their number.",
                "Look for a power of them below 1, or a division by a count that is 0.",
            )
        return np.moveaxis(np.where(np.abs(nearer) < np.abs(found) / 2, 0.0, found), 0, -1)

    def _connect(self, units: Array, stay: Array, group: Array, shares: Array) -> None:
        network, count = self.network, len(self._counts)
        pairs = zip(network.new_cases, network.entering, network.infected, strict=True)
        exprs = [expr if is_case else ZERO for *both, is_case in pairs for expr in both]
        self.couplings = {}
        for lag in (0.0, *network.delays):
            found = self._slopes(exprs, units, lag)
            new, entering = (shares * found[:, k::2][:, network.home[stay], group] for k in (0, 1))
            self.couplings[lag] = Coupling(new, _sum([entering, -new]))
        self._take_losses_as_hazards(stay, group)
        self.susceptible = np.ones((count, self.size))
        self.entry = np.broadcast_to(np.eye(self.size), (count, self.size, self.size))
        self.force, self.transitions = self._discounted(0.0)

    def _take_losses_as_hazards(self, stay: Array, group: Array) -> None:
        """With no ages, what a compartment adds to itself and what it loses are one rate."""
        own = np.flatnonzero([not self.network.system.stays[index].terms for index in stay])
        onward = [coupling.onward[:, own, own] for coupling in self.couplings.values()]
        losses = _sum([self.discount[:, own], -onward[0], *(-np.minimum(x, 0) for x in onward[1:])])
        hazard = np.maximum(losses, 0.0)
        self.couplings[0.0].onward[:, own, own] += hazard - self.discount[:, own]
        self.discount[:, own] = self._hazard[:, stay[own], group[own]] = hazard
        present = self.couplings[0.0].onward
        present[:, own, own] *= np.abs(present[:, own, own]) > _ROUNDING * hazard

    def _discounted(self, z: float) -> tuple[Array, Array]:
        factors = np.exp(np.minimum(-z * np.array(list(self.couplings)), _LARGEST_EXPONENT))
        new, onward = zip(*self.couplings.values(), strict=True)
        return (
            _sum([factor * part for factor, part in zip(factors, new, strict=True)]),
            _sum([factor * part for factor, part in zip(factors, onward, strict=True)]),
        )

    def _check(self) -> None:
        """Leave out the compartments that lead to no infection, and refuse what has no meaning."""
        uses = np.any([part != 0 for pair in self.couplings.values() for part in pair], axis=(0, 1))
        mine = self.owner[:, None] == np.arange(self.size)
        infects = np.any([new != 0 for new, _ in self.couplings.values()], axis=(0, 1, 2))
        self._leading = infects @ mine @ matrices.reachability(uses @ mine)
        if self.network.system.declaration.moves or not infects.any():
            self._leading = np.ones(self.size, dtype=bool)
        for matrix in (
            self.force,
            self.transitions,
            *(m for c in self.couplings.values() for m in c),
        ):
            matrix[:, ~self._leading] = 0.0
        least = np.minimum(self.force, self.transitions).min(axis=0)
        if (least < 0).any():
            row, column = np.argwhere(least < 0)[0]
            raise ModelError(
                f"A few cases in {self._name(column)!r} take {self._name(row)!r} below 0, so these "
                "equations have no next generation to count.",
                "Check the signs and infected=. equilibria() gives the stability of any system.",
            )
        for lag, (new, onward) in self.couplings.items():
            endless = (new + onward < 0).any(axis=(0, 2)) & ~self.discount[:, : self.size].any(
                axis=0
            )
            if endless.any():
                name = self._name(int(endless.argmax()))
                raise ModelError(
                    f"The only way out of {name!r} is a term with the lag "
                    f"{lag:g}, so its equation keeps any number of cases for ever.",
                    f"Write it as an edge with the kernel FixedDelay({lag:g}).",
                )
        super()._check()

    def _name(self, index: int) -> str:
        network = self.network
        return network.system.compartments[network.compartment[self.sums[index] // network.width]]

    def carriers(self) -> Array:
        return super().carriers() & self._leading[self.owner]

    def gain(self, z: float, yields: Array) -> float:
        discounted = copy.copy(self)
        discounted.force, discounted.transitions = self._discounted(z)
        return NextGeneration.gain(discounted, z, yields)

    @cached_property
    def may_oscillate(self) -> bool:
        """Whether a lagged loss takes more than is left of the earlier gains.

        The loss of those who entered a lag ago and have survived, ``exp(−μτ)`` of them, does not.
        """
        hazard = self.discount[:, : self.size, None].mean(axis=0)
        left, before = np.zeros(self.force.shape[1:]), 0.0
        for lag, (new, onward) in self.couplings.items():
            left = _sum([left * np.exp(-hazard * (lag - before)), (new + onward).mean(axis=0)])
            if (left < 0).any():
                return True
            before = lag
        return False


def _sum(parts: list[Array]) -> Array:
    total = np.sum(parts, axis=0)
    return np.where(np.abs(total) > _ROUNDING * np.abs(parts).sum(axis=0), total, 0.0)
