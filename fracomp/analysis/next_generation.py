"""The next-generation matrix, with the susceptibles and the parameters held fixed.

A *type* is an infection edge in one group. Entering a stay yields ĝ of each of its sums; a sum
yields new infections by type, and moves into other infected stays. With those three matrices as
G, F and V, and P to place each type in its first stay, the next-generation matrix is
``K = F G (Id − V G)⁻¹ P``. Groups are flattened into every axis.
"""

import copy
from collections.abc import Callable, Sequence
from functools import cached_property, partial
from typing import NamedTuple

import numpy as np

from fracomp.analysis import matrices
from fracomp.analysis.linearisation import slopes
from fracomp.analysis.moves import lifetime_matrix
from fracomp.analysis.network import Network
from fracomp.declaration.evaluation import Evaluator
from fracomp.declaration.parameters import Parameters
from fracomp.derivation.flows import terms_in
from fracomp.derivation.infections import refuse_infections_in_rates
from fracomp.expressions.tree import Expr, add, multiply
from fracomp.plan import plan
from fracomp.support.arrays import Array
from fracomp.support.errors import LimitError, ModelError
from fracomp.support.progress import Progress

MOST_SUMS = 20_000
# The matrices of many times are formed together, up to so many pairs of groups in all.
_MOST_PAIRS = 20_000
_OF_FEW_CASES = ("r0", "growth_rate")


class Coupling(NamedTuple):
    """The entries to each stay that a unit of each sum causes, by time, stay and sum."""

    new: Array
    onward: Array


def require_infections(network: Network, purpose: str = "instantaneous number") -> None:
    """Refuse a model whose cases cannot be followed for one of the plan's purposes.

    If it names its infected, R0 and the growth rate may have infections in rates.
    """
    if network.system.declaration.infected or network.system.declaration.signed:
        plan(network.instance, purpose)
    if not (network.system.declaration.infected and purpose in _OF_FEW_CASES):
        refuse_infections_in_rates(network.instance)
    plan(network.instance, purpose)
    if network.system.declaration.reads_flows:
        _refuse_flows_with_memory(network, among_cases=purpose not in _OF_FEW_CASES)
    for flow in network.system.counted:
        if network.infected[flow.source] and (flow.pulses or flow in network.live):
            raise ModelError(
                f"{flow.place} takes a set number of the infected. What a case goes on to cause "
                "then depends on how many others there are, and a lone one is removed at once.",
                "Set that count to 0 for the number without it, or give the edge a rate.",
            )


def _refuse_flows_with_memory(network: Network, among_cases: bool) -> None:
    """Refuse a rate that a case depends on, if it reads a flow that the head counts do not give.

    Without cases their flows are 0. A birth that is linear in such flows needs only its slope.
    """
    system, parameters = network.system, network.instance.evaluate.parameters
    for flow in system.flows:
        if not (terms := terms_in([flow.rate], parameters)):
            continue
        homes = network.home[[system.terms[term].stay for term in terms]]
        are_of_cases = network.infected[homes].all()
        if flow.source is None and network.infected[flow.target]:
            is_known = are_of_cases and (not among_cases or _is_linear(flow.amount, parameters))
        elif flow.infectious or (flow.source is not None and network.infected[flow.source]):
            is_own = set(terms) & set(terms_in([flow.pressure], parameters))
            is_known = are_of_cases and not among_cases and not is_own
        else:
            is_known = are_of_cases or among_cases or not system.declaration.moves
        if not is_known:
            raise ModelError(
                f"{flow.place} uses a flow that depends on people's ages. A reproduction number "
                "holds the rates at given head counts, and those do not give that flow.",
                "Use the head counts in this rate, or ask for the equilibria and their stability.",
            )


def _is_linear(expr: Expr, parameters: Parameters) -> bool:
    """Whether an expression is a sum of multiples of memory terms, and of a part with none."""
    parts = (parameters.definitions[expr.value],) if expr.op == "parameter" else expr.args
    reading = [part for part in parts if terms_in([part], parameters)]
    if expr.op in ("add", "neg", "parameter", "stack", "lag", "total", "contact"):
        return all(_is_linear(part, parameters) for part in reading)
    if expr.op in ("mul", "unless_empty") and len(reading) == 1:
        return _is_linear(reading[0], parameters)
    return not reading


def refuse_reinfection(network: Network, counts: Array) -> None:
    """Refuse a state in which infected people can be infected again."""
    for flow in network.live:
        if flow.infectious and network.infected[flow.source] and counts[..., flow.source, :].any():
            raise ModelError(
                f"{flow.place} infects people who are infected already, so new cases cannot be "
                "told from old ones once the outbreak is under way.",
                "Ask for r0 or growth_rate at a state with nobody infected.",
            )


def rows_at_once(groups: int) -> int:
    """Return the number of states whose matrices are formed together."""
    return 1 + _MOST_PAIRS // groups**2


def in_chunks(groups: int, count: int, numbers_of: Callable[[slice], Array]) -> Array:
    """Return ``count`` reproduction numbers, asking for as many at once as fit in memory."""
    numbers, size = np.empty(count), rows_at_once(groups)
    with Progress("Reproduction numbers", count) as progress:
        for first in range(0, count, size):
            numbers[first : first + size] = numbers_of(slice(first, first + size))
            progress.update(first)
    return numbers


def _carried(pressure: Expr) -> Expr:
    """Return the pressure with ``head`` leaves for the cases, as against counts in its factors."""
    if pressure.op == "count":
        return Expr("head", value=pressure.value)
    args = list(pressure.args)
    if pressure.op == "add":
        args = [_carried(arg) for arg in args]
    elif args:
        last = max(index for index, arg in enumerate(args) if arg.op != "inv")
        args[last] = _carried(args[last])
    return pressure._replace(args=tuple(args))


def forces_of_infection(network: Network) -> list[Expr]:
    """The hazard of each infection edge, which is linear in its ``head`` and ``term`` leaves."""
    found = []
    for flow in (network.system.flows[index] for index in network.infections):
        assert flow.rate is not None and flow.pressure is not None
        pressure = _carried(flow.pressure)
        flow = flow._replace(pressure=pressure, hazard=multiply(flow.rate, pressure))
        found.append(network.per_person(flow, flow.target))
    return found


def transitions(network: Network) -> list[Expr]:
    """The flow into each compartment from the others, infections aside, in the same leaves."""
    parts: list[list[Expr]] = [[] for _ in network.system.compartments]
    for flow in network.system.flows:
        if flow.target is not None and flow.source is not None and not flow.infectious:
            head = Expr("head", value=network.system.compartments[flow.source])
            by_rate = multiply(network.per_person(flow, flow.target), head)
            parts[flow.target].append(flow.amount if flow.hazard is None else by_rate)
    return list(map(add, parts))


def responses(network: Network, time: Array, counts: Array, sums: Array) -> tuple[Array, Array]:
    """Return what some ``sums`` cause: the hazard of each infection, and each other inflow.

    ``sums`` are by case, 1, sum and group, and the results by case, time, edge or compartment, and
    group.
    """
    linear, lead = network.at(time, counts, sums), (len(sums), len(counts))
    moved = network.table(linear, transitions(network), lead)

    def born(gain: Expr, cases: Array) -> Array:
        return network.at(time, counts + network.counts(cases), cases)(gain)

    for flow, gain in zip(network.system.flows, network.gains, strict=True):
        if flow.source is None and network.infected[flow.target]:
            shed = slopes(partial(born, gain), np.zeros(()), sums)
            moved[:, :, flow.target] += np.maximum(shed, 0.0)
    return network.table(linear, forces_of_infection(network), lead), moved


class NextGeneration:
    """The matrices at each of several times, with ``counts`` by time, compartment and group.

    They follow people through the sums that are marked in ``followed``, by default the infected.

    Attributes:
        sums: Those sums, as flat indices. The first ``size`` are the head counts of the stays.
        owner: For each of them, the place of its head count among them.
        discount: λ, by time and sum.
        susceptible: The people whom each type of infection can take, by time and type.
        force: F for one susceptible person, by time, type and sum.
        transitions: V, by time, stay and sum.
        entry: P, by time, stay and type.
        unsure_below: The largest discount at which ``laplace`` gave an inf that may be finite.
    """

    def __init__(
        self,
        network: Network,
        times: Sequence[float] | Array,
        counts: Array,
        followed: Array | None = None,
    ) -> None:
        self.network, self._times, self._counts = network, np.asarray(times, float), counts
        self._followed = network.infected_sums if followed is None else followed
        self.sums = np.flatnonzero(np.repeat(self._followed, network.width))
        self.unsure_below = -np.inf
        if self.sums.size > MOST_SUMS:
            raise LimitError(
                f"This needs a matrix of {self.sums.size:,} infected sums, groups counted, and the "
                f"limit is {MOST_SUMS:,}.",
                "Merge some of the groups.",
            )
        self.size = int(self._followed[: network.stays].sum()) * network.width
        index, group = np.divmod(self.sums, network.width)
        stay = network.owner[index]
        self.owner = np.searchsorted(self.sums, stay * network.width + group)
        self.transforms = [network.transforms[i][g] for i, g in zip(index, group, strict=True)]
        # One unit of each sum comes first, so that whatever varies by time broadcasts against it.
        units = np.zeros((self.sums.size, 1, *network.shape))
        units[np.arange(self.sums.size), 0, index, group] = 1
        held = self.held()
        self._hazard = network.leaving(held, (len(counts),))
        self.discount = self._hazard[:, stay, group]

        stay, group = stay[: self.size], group[: self.size]
        shares = network.table(held, network.shares, (len(counts),))[:, stay, group, None]
        self._connect(units, stay, group, shares)
        self._check()

    def held(self) -> Evaluator:
        """Return an evaluator at the times, with no cases added."""
        return self.network.at(self._times[:, None], self._counts)

    def _connect(self, units: Array, stay: Array, group: Array, shares: Array) -> None:
        """Find F, V and P, given the stay, group and share of entrants of each head count."""
        network, counts = self.network, self._counts
        force, moved = responses(network, self._times[:, None], counts, units)
        self.force = np.moveaxis(force.reshape(*force.shape[:2], -1), 0, 2)
        self.susceptible = counts[:, network.sources].reshape(len(counts), -1)
        self.transitions = shares * np.moveaxis(moved[:, :, network.home[stay], group], 0, 2)
        infection, into = np.divmod(np.arange(self.susceptible.shape[1]), network.width)
        is_target = network.home[stay, None] == network.targets[infection]
        self.entry = shares * (is_target & (group[:, None] == into))

    @cached_property
    def couplings(self) -> dict[float, Coupling]:
        """P F and V, by the lag with which they act."""
        new = self.entry @ (self.susceptible[:, :, None] * self.force)
        return {0.0: Coupling(new, self.transitions)}

    def averaged(self, weights: Array) -> "NextGeneration":
        """Return the next generation at a mean over the times. Moves are those of one of them."""

        def mean(values: Array) -> Array:
            return np.tensordot(weights, values, 1)[None]

        other, one = copy.copy(self), [len(weights) // 3]
        other._times, other._counts = self._times[one], self._counts[one]
        other.force = mean(self.susceptible[:, :, None] * self.force)
        other.susceptible = np.ones_like(self.susceptible[one])
        other.transitions, other.entry = mean(self.transitions), mean(self.entry)
        other.discount, other._hazard = mean(self.discount), mean(self._hazard)
        return other

    def _check(self) -> None:
        for values in (self.force, self.transitions, self.entry, self.discount):
            good = np.isfinite(values) & (values >= -1e-12)
            if not good.all():
                row = np.argwhere(~good)[0, 0]
                raise ModelError(
                    f"At t = {self._times[row]:g}, a rate is "
                    f"{values[~good][0]:g} in the state asked about.",
                    "Rates must be finite and not negative there: look for a division by a count.",
                )

    @property
    def read(self) -> Array:
        """Which sums cause infections, or moves to other infected stays."""
        return np.asarray(self.force.any(axis=(0, 1)) | self.transitions.any(axis=(0, 1)))

    def laplace(self, z: float, wanted: Array | bool = True) -> Array:
        """Return ĝ(z + λ), by time and ``wanted`` sum. A Caputo equation has z^α in place of z.

        With moves between groups there is one more axis, for the stay and group of entry.
        """
        if self.network.system.declaration.moves:
            return np.array([self._with_moves(z, row) for row in range(len(self._counts))])
        chosen = np.zeros(self.network.shape, dtype=bool)
        chosen.flat[self.sums] = wanted
        values = self.network.transformed(self._hazard + self.network.symbol(z), chosen)
        return values.reshape(len(values), -1)[:, self.sums]

    def _with_moves(self, z: float, row: int) -> Array:
        network = self.network
        evaluate = network.at(self._times[row], self._counts[row])
        discount = self._hazard[row] + network.symbol(z)
        found, exact = lifetime_matrix(network, evaluate, discount, self._followed)
        self.unsure_below = self.unsure_below if exact else max(self.unsure_below, z)
        return found

    def step(self, yields: Array) -> tuple[Array, Array]:
        """Return F G and V G, given the ``laplace`` transforms."""
        mine = self.owner[:, None] == np.arange(self.size)
        lifetime = yields if yields.ndim == 3 else np.where(mine, yields[:, :, None], 0.0)
        infections = matrices.product(self.susceptible[:, :, None] * self.force, lifetime)
        return infections, matrices.product(self.transitions, lifetime)

    def loops(self, yields: Array) -> Array:
        """Return the entries to each stay (row) that one entry to another leads to directly."""
        infections, moves = self.step(yields)
        return matrices.product(self.entry, infections) + moves

    def gain(self, z: float, yields: Array) -> float:
        """Return the spectral radius of the ``loops`` at the first time, given ``laplace(z)``."""
        return matrices.spectral_radius(self.loops(yields)[0])

    def carriers(self) -> Array:
        """Which sums measure the infection. A pressure does so in place of its head count."""
        network = self.network
        terms = [network.stays + term for stay in network.system.stays for term in stay.pressures]
        pressure = np.isin(self.sums // network.width, terms)
        return pressure | self.read | ~np.isin(self.owner, self.owner[pressure])

    def links(self) -> Array:
        """Which infected stay leads to which, at any of the times."""
        yields = np.ones((len(self.force), self.sums.size))
        if self.network.system.declaration.moves:
            yields = (self.laplace(0.0) > 0).astype(float)
        return self.loops(yields).sum(axis=0) > 0

    def stack(self, z: float = 0.0) -> Array:
        """Return K at each time, with offspring discounted at ``z``."""
        infections, moves = self.step(self.laplace(z, self.read))
        visits = matrices.product(matrices.neumann_series(moves), self.entry)
        return matrices.product(infections, visits)

    def spectral_radii(self, z: float = 0.0) -> Array:
        """Return the spectral radius of each matrix of the ``stack``."""
        return matrices.spectral_radii(self.stack(z))
