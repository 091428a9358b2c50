"""The basic reproduction number and the initial growth rate."""

from typing import Any

import numpy as np

from fracomp.analysis.characteristic import linearise
from fracomp.analysis.disease_free import disease_free_counts
from fracomp.analysis.equation_generation import (
    EquationGeneration,
    EquationNetwork,
    generation_of,
    threshold_network,
)
from fracomp.analysis.euler_lotka import euler_lotka_root
from fracomp.analysis.floquet import Seasons
from fracomp.analysis.instantaneous import instantaneous_numbers
from fracomp.analysis.network import Network
from fracomp.analysis.next_generation import refuse_reinfection
from fracomp.analysis.seasons import declared_period
from fracomp.analysis.stability import leading_root
from fracomp.analysis.state import read_state
from fracomp.analysis.time_dependence import held_at
from fracomp.declaration.values import is_number
from fracomp.model import Model, instance_of
from fracomp.plan import plan
from fracomp.support.arrays import Array
from fracomp.support.errors import ModelError


def r0(model: Model, at: Any = None, state: Any = None, period: float | None = None) -> float:
    """The basic reproduction number: the spectral radius of the next-generation matrix.

    It counts one infection edge as one step, so for a host and a vector it is the square root of
    the number for the whole cycle. It is ``inf`` if a case never stops infecting. For an ad hoc
    model it is the threshold of the equations, any tempering included, and counts nobody.

    With periodic rates it is the periodic threshold: the number by which all transmission must be
    divided for a few cases to neither grow nor fall from one period to the next.

    The default state is the disease-free equilibrium, in each population whose births and deaths
    fix one. Imported cases are left out in finding it. A plain rate from the susceptibles to the
    infected imports cases, and where the graph cannot tell it from a relapse, ``state`` is needed.
    In a closed population, or if several disease-free states are stable, the default is
    ``"initial"``. That is the initial people, with the infected returned to the most susceptible
    occupied compartment from which they could have come.

    Args:
        model: A model with an edge that has an ``infectivity``, or one that names its ``infected``.
        at: The time at whose values the parameters are held. By default, rates that are written as
            periodic go through their period, and those of any other model are held at 0.
        state: The people among whom the first cases arise: ``"initial"``, or a dict.
            A dict gives people by compartment (with groups, a list or a dict for each), and
            what it leaves out is as in ``"initial"``.
        period: Take the rates from 0 to this time as repeating, as for a Python function.

    Returns:
        R0, as Diekmann, Heesterbeek and Roberts (2010) define it.
    """
    network = threshold_network(instance_of(model), "r0")
    if period := _period(network, at, period):
        plan(network.instance, "growth_rate")  # The periodic threshold is where that is 0.
        return Seasons(network, period, read_state(network, state), state is None).r0()
    times, counts = _held(network, at, state)
    if isinstance(network, EquationNetwork):
        return float(generation_of(network, times, counts).spectral_radii()[0])
    return float(instantaneous_numbers(network, times, counts)[0])


def growth_rate(
    model: Model, at: Any = None, state: Any = None, period: float | None = None
) -> float:
    """The rate ``r`` at which a few cases grow as ``exp(r·t)``. The arguments are those of ``r0``.

    It is the root of the Euler–Lotka equation: offspring discounted at the rate ``r`` replace
    their parent. Where a heavy tail leaves that with no root, it is the rate at which the tail
    is cut: minus the death rate, or 0 if the decay is slower than any exponential. If the
    infectivity also fades exponentially, the rate of that fading is subtracted too: exactly for
    ``c*exp(-k*age)``, and otherwise to about 1%.

    With no transmission, cases that all end within a bounded time give ``-inf``. Any other tail
    that is lighter than every exponential gives the large negative rate at which its transform
    overflows. With periodic rates the growth rate is the Floquet exponent.

    Returns:
        ``r``. It is positive just when R0 exceeds 1: see Diekmann, Heesterbeek and Roberts (2010).
    """
    network = threshold_network(instance_of(model), "growth_rate")
    if period := _period(network, at, period):
        return Seasons(network, period, read_state(network, state), state is None).growth_rate()
    times, counts = _held(network, at, state)
    generation = generation_of(network, times, counts)
    if isinstance(generation, EquationGeneration) and generation.may_oscillate:
        return _oscillating_rate(network, times[0], counts[0])
    return euler_lotka_root(generation)


def _period(network: Network, at: Any, period: Any) -> float | None:
    """Return the period through which the rates go, or None if they are held."""
    if period is None:
        return declared_period(network.instance) if at is None else None
    if at is not None:
        raise ModelError(
            "at= holds the rates at one time, and period= lets them repeat.", "Give only one."
        )
    if not is_number(period) or not 0 < period < np.inf:
        raise ModelError(f"period={period!r} is no length of time.", "Give a number above 0.")
    return float(period)


def _held(network: Network, at: Any, state: Any) -> tuple[Array, Array]:
    """Return the one time and the one state at which the network is held."""
    time, counts = held_at(network, 0 if at is None else at), read_state(network, state)
    if state is None:
        counts = disease_free_counts(network, time, counts)
    refuse_reinfection(network, counts)
    return np.array([time]), counts[None]


def _oscillating_rate(network: Network, time: float, counts: Array) -> float:
    """Return the real part of the leading root of the infected, which need not be a real one."""
    sums = np.zeros(network.shape)
    sums[: network.stays] = counts[network.home] * network.table(
        network.at(time, counts), network.shares
    )
    root = leading_root(linearise(network, time, sums, never=~network.infected_stays))
    if root is None:
        raise ModelError(
            "A few cases swing about 0 as they fall, and no root can be shown to set the rate.",
            "Ask for r0, or solve the model.",
        )
    return root.real
