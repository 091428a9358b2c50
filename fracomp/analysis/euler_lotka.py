"""The root of the Euler–Lotka equation: the discount at which offspring replace their parent."""

from collections.abc import Callable

import numpy as np

from fracomp.analysis import matrices
from fracomp.analysis.next_generation import NextGeneration
from fracomp.operators import IllPosed
from fracomp.support.arrays import Array
from fracomp.support.errors import ModelError

# Rates beyond these count as 0 and as inf.
_LEAST_RATE, _GREATEST_RATE = 1e-290, 1e290


def euler_lotka_root(
    generation: NextGeneration, gain: Callable[[float, Array], float] | None = None
) -> float:
    """Return the discount rate at which the ``gain`` is 1. By default it is the generation's."""
    root = _root_of(generation, gain or generation.gain)
    if generation.unsure_below > root - 1e-9 * abs(root):
        raise ModelError(
            f"Cases fall at the rate {-root:.3g} or faster. How much faster is not found, where "
            "people with a heavy-tailed stay move between groups whose hazards differ.",
            "Ask for r0, or solve the model.",
        )
    return root


def _root_of(generation: NextGeneration, gain: Callable[[float, Array], float]) -> float:
    carriers = generation.carriers()
    if not matrices.spectral_radius(generation.links().astype(float)) > 0.5:
        # With no new cases, the transform of a stay that really ends would only overflow.
        carriers &= [not transform.ends for transform in generation.transforms]
        if not carriers.any():
            return -np.inf

    def excess(z: float) -> float:
        """It is positive left of the root. Cases fall no faster than what carries them does."""
        yields = generation.laplace(z)
        return np.inf if z < 0 and np.isinf(yields[:, carriers]).any() else gain(z, yields) - 1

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
