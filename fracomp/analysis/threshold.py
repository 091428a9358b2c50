"""The basic reproduction number and the initial growth rate."""

from collections.abc import Callable
from typing import Any

import numpy as np

from fracomp.analysis import matrices
from fracomp.analysis.disease_free import disease_free_counts
from fracomp.analysis.instantaneous import instantaneous_numbers
from fracomp.analysis.network import Network
from fracomp.analysis.next_generation import NextGeneration, refuse_reinfection, require_infections
from fracomp.analysis.state import read_state
from fracomp.analysis.time_dependence import held_at
from fracomp.model import Model, instance_of
from fracomp.operators import IllPosed
from fracomp.support.arrays import Array
from fracomp.support.errors import ModelError

# Rates beyond these count as 0 and as inf.
_LEAST_RATE, _GREATEST_RATE = 1e-290, 1e290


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
    return float(instantaneous_numbers(*_held(model, at, state))[0])


def growth_rate(model: Model, at: float = 0, state: Any = None) -> float:
    """The rate ``r`` at which a few cases grow as ``exp(r·t)``. The arguments are those of ``r0``.

    It is the root of the Euler–Lotka equation: offspring discounted at the rate ``r`` replace
    their parent. Where a heavy tail leaves that with no root, it is the rate at which the tail
    is cut: minus the death rate, or 0 if the decay is slower than any exponential. With no
    transmission, cases that all end within a bounded time give ``-inf``.

    Returns:
        ``r``. It is positive just when R0 exceeds 1: see Diekmann, Heesterbeek and Roberts (2010).
    """
    network, times, counts = _held(model, at, state)
    refuse_reinfection(network, counts)
    generation = NextGeneration(network, times, counts)
    root = euler_lotka_root(generation)
    if generation.unsure_below > root - 1e-9 * abs(root):
        raise ModelError(
            f"Cases fall at the rate {-root:.3g} or faster. How much faster is not found, where "
            "people with a heavy-tailed stay move between groups whose hazards differ.",
            "Ask for r0, or solve the model.",
        )
    return root


def _held(model: Model, at: float, state: Any) -> tuple[Network, Array, Array]:
    """Return the network, and the one time and the one state at which it is held."""
    network = Network(instance_of(model), for_threshold=True)
    require_infections(network)
    time, counts = held_at(network, at), read_state(network, state)
    if state is None:
        counts = disease_free_counts(network, time, counts)
    return network, np.array([time]), counts[None]


def euler_lotka_root(generation: NextGeneration) -> float:
    """Return the discount rate at which the spectral radius of the offspring is 1."""
    carriers = generation.carriers()
    if not matrices.spectral_radius(generation.links().astype(float)) > 0.5:
        # With no new cases, the transform of a stay that really ends would only overflow.
        carriers &= [not transform.ends for transform in generation.transforms]
        if not carriers.any():
            return -np.inf

    def excess(z: float) -> float:
        """It is positive left of the root. Cases fall no faster than what carries them does."""
        yields = generation.laplace(z)
        gain = matrices.spectral_radius(generation.loops(yields)[0])
        return np.inf if z < 0 and np.isinf(yields[:, carriers]).any() else gain - 1

    hazard = generation.discount[0]
    scale = max(hazard.max(), *(transform.rate for transform in generation.transforms))
    at_zero = excess(0.0)
    if abs(at_zero) < 4e-16:
        return 0.0
    if at_zero > 0:
        root = _positive_root(excess, scale)
        if root == np.inf and generation.network.symbol.instantaneous.any():
            raise IllPosed(
                "The model is ill-posed in this state: cases grow at or above the rate "
                "normalisation/(1 - alpha), which the operator's instantaneous term cannot "
                "follow, so there is no growth rate."
            )
        return root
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


def _positive_root(falling: Callable[[float], float], scale: float) -> float:
    """Bracket a root by ever longer strides from ``scale``, and find it in logarithms."""
    low = high = scale
    while falling(high) > 0:
        low, high = high, max(16 * high, high * min(high / scale, 1e8))
        if high > _GREATEST_RATE:
            return np.inf
    while falling(low) <= 0:
        low, high = min(low / 16, low * max(low / scale, 1e-8)), low
        if low < _LEAST_RATE:
            return 0.0
    return float(np.exp(_root(lambda y: falling(np.exp(y)), np.log(low) - 1e-9, np.log(high))))


def _root(falling: Callable[[float], float], low: float, high: float) -> float:
    """Return where a falling function passes 0, or else the point left of which it is inf."""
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
