"""Equilibria, and whether they are stable."""

from typing import TYPE_CHECKING, Any

import attrs
import numpy as np

from fracomp.analysis.characteristic import linearise
from fracomp.analysis.euler_lotka import euler_lotka_root
from fracomp.analysis.linearisation import has_finite_slopes
from fracomp.analysis.network import Network
from fracomp.analysis.next_generation import NextGeneration
from fracomp.analysis.right_sides import MOST_ROOTS
from fracomp.analysis.stability import critical_order, leading_root
from fracomp.analysis.state import CompartmentCounts
from fracomp.analysis.steady_states import (
    SteadyState,
    continuum_of,
    extinctions_of,
    may_die_out,
    steady_states,
)
from fracomp.analysis.time_dependence import held_at, long_run_time
from fracomp.derivation.binding import Instance
from fracomp.model import Model, instance_of
from fracomp.plan import plan
from fracomp.support.arrays import Array
from fracomp.support.errors import LimitError, ModelError, warn

if TYPE_CHECKING:
    from matplotlib.axes import Axes

# A share of a typical state so small that crowding has no effect that a float can show.
_ALMOST_NOBODY = 1e-30
_DIRECTIONS = 64
# Rates there are equal if they differ by rounding, or by a term in proportion to so few.
_ROUNDING, _NO_RATE = 1e-9, 1e-15


@attrs.frozen
class Equilibrium:
    """A state that does not change.

    Stability leaves out the root of each total population, which is minus the death rate, or 0 if
    the population is closed. It also leaves out the root of a compartment, such as ``R``, that
    affects nothing and loses people only by death. A species that is absent, or is a single
    compartment, keeps its root. A signed system keeps all roots but those of its conserved sums,
    and of the states that no equation reads.

    Attributes:
        state: The value of each compartment. ``state["I", "0-4"]`` is one group.
        stable: Whether every root of the characteristic equation has a negative real part.
        eigenvalue: The root with the largest real part, or None if no root can be shown to lead
            where the kernels' transforms exist, or if a flow has an infinite slope here. Its
            imaginary part is 0 or more. It is an eigenvalue of the Jacobian if the kernels are
            exponential, and each infectivity is constant or written as ``c*exp(-k*age)``.
        critical_order: For a model with rates alone, the Caputo order below which this state is
            stable, by Matignon's theorem: ``2/π`` times the least argument of an eigenvalue of the
            Jacobian, and at most 1. It holds the rates fixed, which ``units="power"`` does not.
            It is 0 if there is a real eigenvalue of 0 or more. It is None if the model has memory
            or a tempered operator, or if a lag acts on this state.
    """

    state: dict[Any, float]
    stable: bool
    eigenvalue: complex | None
    _endemic: bool | None = attrs.field(repr=False)
    """None where no compartment is known to be infected."""
    critical_order: float | None = None

    @property
    def _label(self) -> str:
        kind = {True: "endemic, ", False: "disease-free, ", None: ""}[self._endemic]
        return kind + ("stable" if self.stable else "unstable")

    def plot(self, x: str, y: str, ax: "Axes | None" = None, *, group: Any = None) -> "Axes":
        """Mark it on a phase plane, such as that of ``Solution.plot_phase``: filled if stable."""
        from fracomp.plotting.dynamics import mark_equilibrium

        point = self.state[x, group], self.state[y, group]
        return mark_equilibrium((x, y), point, self._label, self.stable, bool(self._endemic), ax)


def equilibria(model: Model, at: float | None = None) -> list[Equilibrium]:
    """The equilibria: the disease-free ones first, and then the others by their number of cases.

    Stability is local, and leaves out the roots of a total population. Where the disease-free
    states form a continuum, as in a closed SIR model, the one listed is that of the initial people.
    With an infection edge, the state in which everyone has died out is listed only if stable.
    A signed system has all of its equilibria listed, from the largest sum to the least.

    Args:
        model: Any model, with or without an infection.
        at: A time at whose values the parameters are held. By default they take their limits,
            such as the last level of a schedule. A Python function has none that can be known.

    Returns:
        An ``Equilibrium`` for each. For ML-SIR, see Monteiro, Mazorche and dos Santos (2024).

    Raises:
        ModelError: If there is no equilibrium, as under a periodic rate.
    """
    instance = instance_of(model)
    network, time = autonomous(instance, "equilibria", at)
    found, omitted, invades, too_many = steady_states(network, time)
    shown = [one for one in found if is_listed(network, time, one)]
    listed = [with_stability(network, time, one) for one in shown]
    by_graph = not instance.system.declaration.signed and all(one.support for one in found)
    # A continuum ends in states with a root of 0, which is left out if it is a species' total.
    if by_graph and (network.species or not listed or any(one.eigenvalue == 0 for one in listed)):
        shown += continuum_of(network, time)
        listed += [with_stability(network, time, one) for one in shown[len(listed) :]]
    if by_graph and may_collapse(network, time) and _always_shrinks(network, time):
        nobody = CompartmentCounts(network, np.zeros(instance.initial.shape))
        disease_free = sum(not one._endemic for one in listed)
        listed.insert(disease_free, Equilibrium(nobody, True, None, _has_cases(network, 0)))
    if omitted and not any(one.stable for one in listed):
        raise LimitError(
            f"The model is too large to search for the equilibria in which {omitted}, and none of "
            "the others is stable.",
            "Leave out some strains or species, or use final_size.",
        )
    if not listed and not may_collapse(network, time):  # Then even the empty state is of interest.
        listed = [with_stability(network, time, one) for one in found]
    if not listed:
        raise no_equilibrium(network)
    if invades and not found[-1].endemic and not may_die_out(network, time):
        raise ModelError(
            "The infection can invade, but no endemic equilibrium was found: the cases may grow "
            "without bound.",
            "Solve the model, and give the infected a way out if they have none.",
        )
    if omitted:
        warn(f"The model is large, so equilibria in which {omitted} are not listed.")
    if too_many:
        warn(f"There are over {MOST_ROOTS} equilibria. Only some are listed, the nearest first.")
    if any(one.on_continuum for one in shown):
        warn("Some equilibria form a continuum. Of those, only one near the start is listed.")
    return listed


def no_equilibrium(network: Network, where: str = "") -> ModelError:
    if network.may_be_negative:
        return ModelError(
            f"No equilibrium was found{where}: the right-hand sides do not all vanish at any "
            "state that the search reached.",
            "Solve the model, and look at the late times.",
        )
    return ModelError(
        f"No equilibrium was found{where}: the population grows without bound, or dies out.",
        "Balance the births with deaths, as in birth='gamma * N' with death='gamma'.",
    )


def _has_cases(network: Network, counts: Array | float) -> bool | None:
    return bool(np.any((counts != 0) & network.cases[:, None])) if network.cases.any() else None


def autonomous(instance: Instance, call: str, at: float | None) -> tuple[Network, float]:
    """Return the network whose equilibria are sought, and the time at which its rates are held."""
    plan(instance, call)
    network = Network(instance)
    return network, long_run_time(network) if at is None else held_at(network, at)


def is_listed(network: Network, time: float, steady: SteadyState) -> bool:
    """In an epidemic, the state with no hosts is of interest only if it is stable."""
    if not steady.empty or network.system.declaration.signed or not may_die_out(network, time):
        return True
    # Where the susceptibles have no equation, as in Ross's model, it is the disease-free state.
    if network.species and network.cases[list(network.species)].all():
        return True
    if may_collapse(network, time):
        return False
    return not network.infections or with_stability(network, time, steady).stable


def may_collapse(network: Network, time: float) -> bool:
    """Whether species can die out, in a state of which no linearisation tells the stability."""
    usual = network.rates(time, network.typical())[0]
    for absent in extinctions_of(network, time, None)[0]:
        gone = absent.reshape(network.stays, -1)
        sums = network.typical() * ~network.sums_of(absent)
        inflow = network.rates(time, sums + _nearly_empty(network)[0])[0]
        needs_parents = gone.any() and np.all(np.abs(inflow[gone]) <= _ROUNDING * usual[gone].max())
        if needs_parents and not is_linear_at(network, time, sums):
            return True
    return False


def is_linear_at(network: Network, time: float, sums: Array) -> bool:
    """Whether the empty stays have a linearisation. Under a rate I / (S + I) they may have none."""
    a, b = _nearly_empty(network)[:2] * (sums == 0)
    empty = sums[: network.stays] == 0
    with np.errstate(all="ignore"):
        inflows, hazards = network.rates(time, sums + np.array([a, b, a + b]))
        inflows, hazards = inflows[:, empty] / (a + b).sum(), hazards[:, empty]
    additive = np.allclose(inflows[0] + inflows[1], inflows[2], rtol=_ROUNDING, atol=_NO_RATE)
    return additive and np.allclose(hazards[0], hazards[1], rtol=_ROUNDING, atol=_NO_RATE)


def _nearly_empty(network: Network) -> Array:
    """States of almost nobody, in proportions that are far apart."""
    shares = np.random.default_rng(0).uniform(size=(_DIRECTIONS, *network.shape)) ** 8
    return _ALMOST_NOBODY * network.typical() * shares


def _always_shrinks(network: Network, time: float) -> bool:
    """Whether deaths exceed births in every population of almost nobody."""
    born, died = network.turnover(time, _nearly_empty(network))
    return bool(np.all((born >= 0) & (died > born)))


def with_stability(
    network: Network, time: float, steady: SteadyState, never: Array | None = None
) -> Equilibrium:
    network = network.in_regime(steady.regime)
    # In a limit every flow has died away, which leaves a root at 0 that is no way out of the state.
    negligible = 1e-9 if steady.limiting else -1.0
    blocks = linearise(network, time, steady.sums, never, steady.conserved)
    leading = leading_root(blocks, negligible)
    stable = leading is None or leading.real < 0
    counts = network.counts(steady.sums)
    every_strain = never is None or not (never & network.infected_stays).any()
    takes_cases = network.empty_stays[network.infected[network.home]].any()
    may_be_invaded = network.infections and steady.support is not None and not steady.endemic
    if stable and may_be_invaded and every_strain and not takes_cases:
        # Beside a branch point at 0, a real root can lie nearer than any line that is counted.
        invasion = NextGeneration(network, [time], np.nan_to_num(counts, posinf=0.0)[None])
        if invasion.spectral_radii()[0] > 1 + 1e-12:
            leading, stable = complex(euler_lotka_root(invasion, invasion.gain)), False
    ordinary = all(transform.exponential for row in network.transforms for transform in row)
    order = critical_order(blocks) if ordinary and not network.symbol.leak.any() else None
    if not has_finite_slopes(network, time, steady.sums):
        leading = None  # It would show the size of the complex step, though its sign is right.
    endemic = steady.endemic or _has_cases(network, counts)
    return Equilibrium(CompartmentCounts(network, counts), stable, leading, endemic, order)
