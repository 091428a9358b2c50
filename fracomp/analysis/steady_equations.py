"""The equations of a steady state on one support, and the search for all of their roots.

Every sum is its stay's inflow times ĝ(λ). That is solved in logarithms, where the disease-free
state is no root and products are linear.

To find every endemic state on a branch, the force of infection is held at a ladder of values, by
multiplying all transmission by a factor. The equilibria are where that factor is 1.

Where there may be several roots, the search goes on beside those that are known, with the residual
divided by the distance to each (deflation). That parts the two states on either side of a fold.
"""

import copy
from collections.abc import Sequence

import numpy as np

from fracomp.analysis import matrices
from fracomp.analysis.moves import steady_sums
from fracomp.analysis.network import Network
from fracomp.analysis.newton import differenced, simple_roots
from fracomp.analysis.supports import Support
from fracomp.support.arrays import Array
from fracomp.support.errors import ModelError

# The starts of a search: the cases as a share of a typical state, and multiples of that state.
_PREVALENCES = (0.03, 1e-3, 1e-5, 1.0, 0.3, 1e-2, 1e-4, 10.0)
_SIZES = (1.0, *10.0 ** np.arange(-6, 6.1, 0.5))
_MOST_STARTS = 57
# The share of an empty source's demand that is met, where a search starts.
_HALF_SERVED = 0.5
# How far from a known root, in logarithms, the search for another starts.
_OFFSETS = np.array([0.01, -0.01, 0.3, -0.3, 1.5, -1.5, 10, -10])
_MOST_DEFLATIONS = 8
_SAME_ROOT = 1e-5
# A stay of infinite mean is given the first hazard, and the second shows which sums tend to 0.
_VANISHING_HAZARDS = 1e-200, 1e-280
TEMPER = "Add a death rate, or temper the kernel."


class SteadyStateEquations:
    """The equations on one support.

    Attributes:
        free: By sum and group, the unknowns. ``logs`` are their logarithms, along the last axis.
        fixed: The other sums.
        endless: By stay and group, those of infinite mean with no other way out.
    """

    def __init__(self, network: Network, time: float, support: Support) -> None:
        self.network, self.time, self.support = network, time, support
        self.totals: Sequence[tuple[Array, float | Array]] = support.totals
        self.fixed = np.zeros(network.shape)
        self.fixed[: network.stays].flat[:] = np.nan_to_num(support.resting, posinf=0.0)
        self.free = network.sums_of(support.flowing)
        self._harvests = _harvests(network, time)
        self._vanishing_hazard = _VANISHING_HAZARDS[0]
        typical = network.typical() * self.free + self.fixed
        yields = network.transformed(network.total_hazard(time, typical), self.free)
        self.free &= yields > 0
        self.endless = np.isinf(yields[: network.stays])
        if network.system.moving_stays:
            held = steady_sums(network, time, typical, *network.rates(time, typical))
            if (endless := (np.isinf(held) & self.free)[: network.stays].any(axis=1)).any():
                raise ModelError(
                    f"{network.system.stays[endless.argmax()].place} has an infinite mean and no "
                    "other way out, and its people move between groups. Their limit is not "
                    "computed.",
                    TEMPER,
                )

    def of(self, network: Network) -> "SteadyStateEquations":
        """Return these equations for the same network at other values of its parameters."""
        other = copy.copy(self)
        other.network = network
        return other

    def sums(self, logs: Array) -> Array:
        sums = np.empty((*logs.shape[:-1], *self.free.shape))
        sums[...] = self.fixed
        sums[..., self.free] = np.exp(logs)
        return sums

    def filled(self, sums: Array) -> Array:
        """Return the sums with inf in the stays that only ever fill."""
        sums = sums.copy()
        filling = np.isinf(self.support.resting).reshape(self.endless.shape)
        sums[..., : self.network.stays, :][..., filling] = np.inf
        return sums

    def is_at_rest(self, sums: Array) -> bool:
        """Whether the flows that the support takes to be closed are so at these sums."""
        inflow, hazard = self.network.rates(self.time, sums)
        traffic = (np.abs(inflow) + np.abs(hazard * sums[: len(hazard)])).ravel()
        flowing = self.support.flowing
        closed = ~flowing & np.isfinite(self.support.resting)
        return bool(np.all(traffic[closed] <= 1e-9 * traffic[flowing].sum()))

    def yields(self, hazard: Array) -> Array:
        """Return the sums that a unit of inflow keeps up."""
        return self.network.transformed(hazard + self._vanishing_hazard * self.endless, self.free)

    def residual(self, logs: Array, force: Array | None = None) -> Array:
        """With a ``force``, transmission is scaled so that ``self.force`` has that value."""
        network = self.network
        with np.errstate(all="ignore"):
            sums = self.sums(logs)
            factor = 1.0 if force is None else (force / self.force(sums))[..., None]
            inflow, hazard = network.rates(self.time, sums, factor)
            if self._harvests.any():  # As a hazard, a harvest leaves an inflow with a logarithm.
                inflow, heads = inflow + self._harvests, sums[..., : network.stays, :]
                hazard = hazard + matrices.multiply(self._harvests, 1 / heads)
            kept = inflow[..., network.owner, :] * self.yields(hazard)
            if network.system.moving_stays:
                moved = steady_sums(network, self.time, sums, inflow, hazard)
                kept = np.where(np.isnan(moved), kept, moved)
            flat = sums.reshape(*logs.shape[:-1], -1)
            totals = [flat[..., own].sum(-1, keepdims=True) / size for own, size in self.totals]
            return np.log(np.concatenate([(kept / sums)[..., self.free], *totals], axis=-1))

    def force(self, sums: Array) -> Array:
        """Return the hazards of infection, summed over edges and groups."""
        network = self.network
        hazards = [network.hazards[index] for index in network.infections]
        table = network.table(network.at_sums(self.time, sums), hazards, sums.shape[:-2])
        return np.nansum(table, axis=(-1, -2))

    def limit(self, logs: Array) -> Array:
        """Return the sums of a root, in the limit as the hazard of the endless stays goes to 0."""
        stays, before, later = self.network.stays, self.sums(logs), copy.copy(self)
        later._vanishing_hazard = _VANISHING_HAZARDS[1]
        if roots := simple_roots(lambda logs, _: later.residual(logs), logs[None]):
            after = self.sums(roots[0])
            sums = np.where(after < before / 2, 0.0, after)
            sums[after > before * 2] = np.inf
            if self.totals:  # A finite number of people cannot keep up a flow through such a stay.
                sums[stays:][self.endless[self.network.owner[stays:]]] = 0.0
            finite = np.isfinite(sums[:stays])
            gap = np.abs(sums - after)[:stays] + np.abs(before - after)[:stays]
            if gap[finite].sum() <= 1e-6 * sums[:stays][finite].sum():
                return sums
        place = self.network.system.stays[np.argwhere(self.endless)[0, 0]].place
        raise ModelError(
            f"{place} has an infinite mean and no other way out, and the state that the model "
            "tends to is approached too slowly to be found.",
            TEMPER,
        )


def _harvests(network: Network, time: float) -> Array:
    """Return the losses that go on however few are left, as the h of x' = x(1 − x) − h.

    A graph holds one as a negative part of a birth, into a stay with no clock.
    """
    with np.errstate(all="ignore"):
        inflow = network.rates(time, np.zeros(network.shape))[0]
    no_clock = np.array([[stay.kernel is None] for stay in network.system.stays])
    return np.where(no_clock & np.isfinite(inflow) & (inflow < 0), -inflow, 0.0)


class RootSearch:
    """Chooses the starts of Newton's method for some equations."""

    def __init__(self, equations: SteadyStateEquations) -> None:
        self.equations, self.network, self.free = equations, equations.network, equations.free
        self.affordable = int(np.clip(1e7 / max(self.free.sum(), 1) ** 3, 1, _MOST_STARTS))
        """How many starts of a kind to try. The cost of each grows as the cube of the unknowns."""

    def disease_free(self) -> list[Array]:
        """Return the logarithms at each root, on a support with no cases."""
        if not self.free.any():
            return [np.empty(0)]
        if not self.network.density_dependent:
            return self._roots_from([self._start()])
        # Births or deaths that respond to crowding can balance at more than one size.
        sizes = _SIZES[: 1 if self.equations.totals else self.affordable]
        starts = [self._start(size=size) for size in sizes]
        is_varied = len(sizes) > 1 or self.network.catalysts
        return self._all_roots_from(starts + (self._apart(starts[0]) if is_varied else []))

    def endemic(self, known: list[Array]) -> list[Array]:
        """Return the logarithms at each root. ``known`` are the sums on other supports."""
        if not self.free.any():
            return [np.empty(0)]
        starts = (self._start(prevalence, seed) for seed, prevalence in enumerate(_PREVALENCES))
        if not self._may_fold():
            return self._roots_from([next(starts)]) or self._roots_from(list(starts))
        # Where two strains coexist, one may be rare beside the other's own equilibrium.
        rare = self._start(1e-4)
        others = (sums[self.free] for sums in known[-4:] if np.isfinite(sums).all())
        beside = [np.log(sums, out=rare.copy(), where=sums > 0) for sums in others]
        apart = self._apart(self._start(_PREVALENCES[0]))
        return self._all_roots_from([*starts, *beside, *self._along_branch(), *apart])

    def _may_fold(self) -> bool:
        """Whether there may be several endemic states on this support.

        With fixed rates and one kind of susceptible there is one, as cases only hinder the spread.
        """
        network = self.network
        sources = set(network.sources.tolist())
        kinds = max(len(sources.intersection(members)) for members in network.populations)
        reinfects = bool(network.infected[network.sources].any())
        return network.density_dependent or kinds > 1 or reinfects

    def _roots_from(self, starts: list[Array], known: Sequence[Array] = ()) -> list[Array]:
        """Return the roots that the starts lead to, other than those ``known``."""

        def deflated(logs: Array, _: Array) -> Array:
            values = self.equations.residual(logs)
            with np.errstate(all="ignore"):
                for root in known:
                    values *= 1 + 1 / np.linalg.norm(logs - root, axis=-1, keepdims=True)
            return values

        found: list[Array] = []
        for root in simple_roots(deflated, np.array(starts)).values():
            if not any(np.abs(root - other).max() < _SAME_ROOT for other in (*known, *found)):
                found.append(root)
        return found

    def _all_roots_from(self, starts: list[Array]) -> list[Array]:
        """Return the roots that the starts lead to, and those that lie beside and between them."""
        found = new = self._roots_from(starts)
        is_fixed = len(self.equations.totals) >= self.free.sum()
        if is_fixed or self.equations.endless.any() or self.affordable < _OFFSETS.size:
            return found
        for _ in range(_MOST_DEFLATIONS):
            if not new:
                break
            beside = [root + step for root in new for step in self._steps_from(root)]
            between = [0.45 * a + 0.55 * b for a in new for b in found if a is not b]
            new = self._roots_from((beside + between)[: self.affordable], found)
            found = found + new
        return found

    def _steps_from(self, root: Array) -> Array:
        """Return steps in the direction of least change in the residual, where a fold would lie."""
        _, [jacobian] = differenced(lambda logs, _: self.equations.residual(logs), root[None], root)
        jacobian[root.size :] /= _SAME_ROOT  # So that the steps keep the conserved totals.
        flattest = np.linalg.svd(np.nan_to_num(jacobian, posinf=0.0, neginf=0.0))[2][-1]
        return _OFFSETS[:, None] * flattest

    def _start(self, prevalence: float = 1.0, seed: int = 0, size: float = 1.0) -> Array:
        """Return typical head counts, with the memory terms that go with them in a steady state."""
        network, equations = self.network, self.equations
        sums = size * network.typical(seed)
        sums[network.infected_sums] *= prevalence
        sums[: network.stays][network.empty_stays] = _HALF_SERVED
        sums = sums * self.free + equations.fixed
        yields = equations.yields(network.total_hazard(equations.time, sums))
        with np.errstate(all="ignore"):
            return np.log(sums[network.owner] * (yields / yields[network.owner]))[self.free]

    def _apart(self, logs: Array) -> list[Array]:
        """Return starts in which each species has a size of its own."""
        network = self.network
        kinds = network.population_sums
        if network.catalysts:  # An edge may join a predator to its prey.
            kinds = network.member[:, network.owner] > 0
        elif len(network.populations) == 1 or not network.species:
            return []
        shifts = np.zeros((self.affordable - 1, *network.shape))
        rng = np.random.default_rng(0)
        for own in kinds:
            shifts[:, own] = rng.normal(0, 5, (len(shifts), 1, 1))
        return list(logs + shifts[:, self.free])

    def _along_branch(self) -> list[Array]:
        """Return the states of the ladder on each side of where the factor passes or nears 1."""
        equations = self.equations
        if self.affordable < 4 or equations.endless.any():
            return []
        levels = np.geomspace(1e-12, 100, self.affordable)
        common, sick = self._start(), (self.network.infected_sums[:, None] & self.free)[self.free]
        starts = common + np.log(np.minimum(levels, 1))[:, None] * sick
        forces = levels * equations.force(equations.sums(common))

        def held(logs: Array, rungs: Array) -> Array:
            return equations.residual(logs, forces[rungs, None])

        reached = simple_roots(held, starts, 1e-6)
        if len(rungs := sorted(reached)) < 2:
            return []
        states = np.array([reached[rung] for rung in rungs])
        factors = np.log(forces[rungs] / equations.force(equations.sums(states)))
        passes = np.flatnonzero(factors[1:] * factors[:-1] <= 0)
        falls = np.diff(np.abs(factors))
        dips = np.flatnonzero((falls[:-1] < -1e-8) & (falls[1:] > 1e-8))
        return list(states[np.unique(np.concatenate([passes, passes + 1, dips, dips + 2]))])
