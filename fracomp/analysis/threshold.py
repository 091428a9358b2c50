"""The basic reproduction number and the initial growth rate."""

from collections.abc import Callable
from contextlib import suppress
from typing import Any

import attrs
import numpy as np

from fracomp.analysis import matrices
from fracomp.analysis.many_groups import spectral_radii
from fracomp.analysis.moves import lifetime_matrix
from fracomp.analysis.network import Network, NetworkBatch
from fracomp.analysis.next_generation import (
    NextGeneration,
    refuse_reinfection,
    require_infections,
    transitions,
)
from fracomp.analysis.stability import leading_root, linearise
from fracomp.analysis.state import read_state
from fracomp.analysis.steady_states import (
    SteadyState,
    disease_free_states,
    moved_steady_states,
    populated,
)
from fracomp.analysis.supports import NotIsolated, species, unreached
from fracomp.analysis.time_dependence import held_at
from fracomp.assembly.assembly import Assembly
from fracomp.declaration.graph import MAX_COMPARTMENTS
from fracomp.derivation.binding import Instance
from fracomp.expressions.tree import add
from fracomp.model import Model, instance_of
from fracomp.operators import IllPosed
from fracomp.support.arrays import Array
from fracomp.support.errors import LimitError, ModelError, Trial
from fracomp.support.progress import Progress


def r0(model: Model, at: float = 0, state: Any = None) -> float:
    """The basic reproduction number: the spectral radius of the next-generation matrix.

    It counts one infection edge as one step, so for a host and a vector it is the square root of
    the number for the whole cycle. It is ``inf`` if a case never stops infecting. For an ad hoc
    model it is the threshold of the equations, any tempering included, and counts nobody.

    Args:
        model: A model with at least one edge that has an ``infectivity``.
        at: The time at whose values the parameters are held.
        state: By default, the disease-free equilibrium if births and deaths fix one, and else
            ``"initial"``: the initial people, with the infected returned to the susceptibles.
            A dict gives people by compartment (with groups, a list or a dict for each), and
            what it leaves out is as in ``"initial"``.

    Returns:
        R0, as Diekmann, Heesterbeek and Roberts (2010) define it.
    """
    return float(spectral_radii(*_held(model, at, state))[0])


def growth_rate(model: Model, at: float = 0, state: Any = None) -> float:
    """The rate ``r`` at which a few cases grow as ``exp(r·t)``. The arguments are those of ``r0``.

    It is the root of the Euler–Lotka equation: offspring discounted at the rate ``r`` replace
    their parent. Where a heavy tail leaves that with no root, it is the rate at which the tail
    is cut: minus the death rate, or 0 if the decay is slower than any exponential. With no
    transmission, cases that all end within a bounded time give ``-inf``.

    Returns:
        ``r``. It is positive just when R0 exceeds 1: see Diekmann, Heesterbeek and Roberts (2010).
    """
    generation = NextGeneration(*_held(model, at, state))
    root = euler_lotka_root(generation)
    if generation.unsure_below > root - 1e-9 * abs(root):
        raise ModelError(
            f"Cases fall at the rate {-root:.3g} or faster. How much faster is not found, where "
            "people with a heavy-tailed stay move between groups whose hazards differ.",
            "Ask for r0, or solve the model.",
        )
    return root


def _held(model: Model, at: float, state: Any) -> tuple[Network, list[float], Array]:
    network = Network(instance_of(model), for_threshold=True)
    require_infections(network)
    time, counts = held_at(network, at), read_state(network, state)
    if state is None:
        counts = disease_free_counts(network, time, counts)
    refuse_reinfection(network, counts)
    return network, [time], counts[None]


def disease_free_counts(network: Network, time: float, initial: Array) -> Array:
    """The ``initial`` counts, but with each population that has births at its equilibrium."""
    if network.infected[network.born_into].all():
        return initial
    network = network.without_imports()
    _refuse_counts(network, time)
    if network.system.declaration.moves:
        return _settled_with_moves(network, time, initial)
    sums = np.zeros(network.shape)
    sums[: network.stays] = heads = initial[network.home]
    inflow, hazard = network.rates(time, sums)
    clocked = [stay.kernel is not None for stay in network.system.stays]
    if np.allclose(inflow, hazard * heads, rtol=1e-14, atol=0) and not heads[clocked].any():
        return initial
    _require_few(network)
    state = _fixed_by_births(network, time)
    return initial if state is None else _renewed(network, time, state.sums, initial)


def _refuse_counts(network: Network, time: float) -> None:
    held = network.at(time, network.counts(network.typical()))
    for flow in network.system.counted:
        if flow.rate is not None and np.any(held(flow.rate)):
            raise ModelError(
                f"{flow.place} has a count, and the equilibrium with the births is not found for "
                "a flow that stops when its source runs out.",
                "Pass state='initial' or the people as a dict, or an at= when the count is 0.",
            )


def _require_few(network: Network) -> None:
    if (count := network.stays * network.width) > MAX_COMPARTMENTS:
        raise LimitError(
            f"The disease-free equilibrium needs a matrix of {count:,} stays, groups counted, and "
            f"the limit is {MAX_COMPARTMENTS:,}.",
            "Pass state='initial', or the people as a dict.",
        )


def _settled_with_moves(network: Network, time: float, initial: Array) -> Array:
    """The people whom the births keep up. With the rates held, that is a linear system."""
    system, width, counts = network.system, network.width, initial
    healthy = ~network.infected[network.home[network.owner]]
    stays = np.flatnonzero(healthy[: network.stays])
    births = [
        add(flow.amount for flow in system.flows if (flow.source, flow.target) == (None, c))
        for c in network.home[stays]
    ]
    _require_few(network)
    # Births in proportion to the people leave their number to the start, which this would forget.
    fixed = not network.reads(node.birth for node in system.declaration.nodes)
    for _ in range(100):
        held = network.at(time, counts)
        lifetime = lifetime_matrix(network, held, network.leaving(held, ()), healthy)[0]
        sums = np.zeros((lifetime.shape[1], *network.shape))
        sums[:, healthy] = lifetime.T.reshape(len(sums), -1, width)
        sums = np.minimum(sums, 1e200)
        heads = network.counts(sums)
        head = dict(zip(system.compartments, heads.swapaxes(0, 1), strict=True))
        linear = network.at(time, counts, sums[:, network.stays :], head=head)
        shares = network.table(held, network.shares, ())[stays]
        onward = network.table(linear, transitions(network), (len(sums),))[:, network.home[stays]]
        visits = matrices.neumann_series((onward * shares).reshape(len(sums), -1).T)
        entering = matrices.product(visits, (network.table(held, births, ()) * shares).ravel())
        found = matrices.product(entering, heads.reshape(len(sums), -1)).reshape(initial.shape)
        for members in network.populations:
            own = found[members]
            found[members] = np.where(own.any(axis=0) & (own < 1e100), own, initial[members])
        if not fixed and not np.isclose(found.sum(), initial.sum(), rtol=1e-9, atol=0):
            break
        if np.allclose(found, counts, rtol=1e-12, atol=0):
            return found
        counts = found
    raise ModelError(
        "The disease-free equilibrium is not found where people move between groups and the "
        "births or other rates depend this much on the counts.",
        "Pass state='initial', or the people as a dict.",
    )


def _fixed_by_births(network: Network, time: float) -> SteadyState | None:
    """The disease-free state, if the initial people can reach just one, or one that is stable."""
    never = network.infected_stays | (unreached(network) if species(network) else False)
    try:
        states = populated(network, disease_free_states(network, time, never))
    except NotIsolated:
        return None
    if len(states) > 1:
        roots = [leading_root(linearise(network, time, state.sums, never)) for state in states]
        states = [s for s, root in zip(states, roots, strict=True) if root is None or root.real < 0]
    return states[0] if len(states) == 1 else None


def _renewed(network: Network, time: float, sums: Array, initial: Array) -> Array:
    """The counts of ``sums`` in the populations that have births, and else the ``initial`` ones."""
    settled, counts, lines = network.counts(sums), initial.copy(), species(network).keys()
    born = network.turnover(time, np.nan_to_num(sums, posinf=0.0))[0] > 0
    for index, members in enumerate(network.populations):
        renewed = born[..., index, None, :] | bool(lines & set(members))
        own = settled[..., members, :]
        counts[..., members, :] = np.where(
            renewed & np.isfinite(own), own, initial[..., members, :]
        )
    return counts


def r0_of_many(assembly: Assembly, rows: Array, at: Any = 0) -> Array:
    """``r0`` at each row of values of the assembly's names; nan where the model is not valid.

    The rows are worked as one array, on the graph and the disease-free support of the first. Any
    row that differs from it in those is worked alone.
    """
    numbers, instances = np.full(len(rows), np.nan), {}

    def alone(index: int) -> float:
        return r0(assembly.model.with_parameters(**assembly.changes(rows[index])), at)

    with Progress("R0", 2 * len(rows)) as progress:
        for index, values in enumerate(rows):
            with Trial():
                instances[index] = assembly.at(values)
            progress.update(index)
        valid = list(instances)
        checked = [alone(index) for index in valid[:2]]
        for first in range(0, len(valid), size := 1 + 20_000 // assembly.instance.width**2):
            part = valid[first : first + size]
            # A batch has limits of size that one row alone does not have.
            with Trial(), suppress(LimitError):
                numbers[part] = _r0_of_batch([instances[index] for index in part], at)
        if not np.allclose(numbers[valid[:2]], checked, rtol=1e-9, atol=0):
            numbers[:] = np.nan
        for index in (index for index in valid if np.isnan(numbers[index])):
            with Trial():
                numbers[index] = alone(index)
            progress.update(len(rows) + index)
    return numbers


def _r0_of_batch(instances: list[Instance], at: Any) -> Array:
    network = Network(instances[0])
    if network.system.declaration.moves:  # Each row has its own matrix of moves.
        return np.full(len(instances), np.nan)
    batch, time = NetworkBatch(network, instances), held_at(network, at)
    counts = np.array([network.without_infected(instance.initial) for instance in instances])
    values = [guard.value for guard in network.system.guards]
    closed = (
        batch.table(batch.at(time, network.counts(network.typical())), values, (len(instances),))
        == 0
    )
    alike = (closed == closed[0]).all(axis=(1, 2))
    if not network.infected[network.born_into].all():
        free = network.without_imports()
        if network.system.counted:
            return np.full(len(instances), np.nan)
        state = None if free.piecewise or len(species(free)) > 1 else _fixed_by_births(free, time)
        if state is None or state.limiting:
            return np.full(len(instances), np.nan)
        # Whatever a population conserves is in proportion to its initial people.
        ratios, supplied = np.ones_like(counts), np.array([one.supplied for one in batch.members])
        for members in network.populations:
            people = supplied[:, members].sum(axis=1, keepdims=True)
            ratios[:, members] = np.divide(people, people[0], where=people[0] > 0, out=people + 1)
        if free is not network:
            instances = [attrs.evolve(instance, system=free.system) for instance in instances]
        others = batch if free is network else NetworkBatch(free, instances)
        sums, found = moved_steady_states(
            free, others, time, state, ratios[:, network.home[network.owner]]
        )
        counts, alike = _renewed(others, time, sums, counts), alike & found
    numbers = NextGeneration(batch, np.full(len(instances), time), counts).spectral_radii()
    return np.where(alike, numbers, np.nan)


def euler_lotka_root(generation: NextGeneration) -> float:
    carriers = generation.carriers()
    if not matrices.spectral_radius(generation.links().astype(float)) > 0.5:
        # With no new cases, the transform of a stay that really ends would only overflow.
        carriers &= [not transform.ends for transform in generation.transforms]
        if not carriers.any():
            return -np.inf

    def excess(z: float) -> float:
        """Positive left of the answer. Cases fall no faster than what carries them does."""
        yields = generation.laplace(z)
        gain = matrices.spectral_radius(generation.loops(yields)[0])
        return np.inf if z < 0 and np.isinf(yields[:, carriers]).any() else gain - 1

    hazard = generation.discount[0]
    scale = max(hazard.max(), *(transform.rate for transform in generation.transforms))
    at_zero = excess(0.0)
    if abs(at_zero) < 4e-16:
        return 0.0
    if at_zero > 0:
        low, high = scale, scale
        while excess(high) > 0:
            low, high = high, max(16 * high, high * min(high / scale, 1e8))
            if high > 1e290 and generation.network.symbol.instantaneous.any():
                raise IllPosed(
                    "The model is ill-posed in this state: cases grow at or above the rate "
                    "normalisation/(1 - alpha), which the operator's instantaneous term cannot "
                    "follow, so there is no growth rate."
                )
            if high > 1e290:
                return np.inf
        while excess(low) <= 0:
            low, high = min(low / 16, low * max(low / scale, 1e-8)), low
            if low < 1e-290:
                return 0.0
        return float(np.exp(_root(lambda y: excess(np.exp(y)), np.log(low) - 1e-9, np.log(high))))
    # A heavy tail puts a branch point at minus its hazard.
    high = 0.0
    for point in sorted({0.0, *(0.0 - hazard).tolist()}, reverse=True):
        if excess(point) > 0:
            return _root(excess, point, high)
        if np.isinf(excess(point - 1e-13 * scale)):
            return point
        high = point
    low = high - min(transform.rate for transform in generation.transforms)
    while excess(low) <= 0:
        low, high = 2 * low, low
    return _root(excess, low, high)


def _root(falling: Callable[[float], float], low: float, high: float) -> float:
    """Where a function passes 0, or else the point left of which it is inf."""
    from scipy.optimize import brentq

    if falling(high) >= 0:
        return high
    width = high - low
    while np.isinf(falling(low)):
        middle = (low + high) / 2
        if not low < middle < high or high - low < 1e-17 * width:
            return low
        low, high = (middle, high) if falling(middle) > 0 else (low, middle)
    return float(brentq(falling, low, high, xtol=1e-17 * width, rtol=1e-15, maxiter=500))
