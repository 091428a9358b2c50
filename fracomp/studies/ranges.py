"""The values that an uncertain parameter may take: bounds, or a scipy distribution."""

import math
from typing import Any

import numpy as np

from fracomp.declaration.values import is_number
from fracomp.support.errors import ModelError

FORMS = "Give (low, high), or a scipy distribution such as stats.lognorm(1, scale=100)."


def read_pair(given: Any, otherwise: str = "") -> tuple[float, float]:
    """Finite bounds, the lower first. ``otherwise`` is a hint at what else the caller takes."""
    if np.shape(np.array(given, object)) != (2,):
        raise ModelError(f"{given!r:.80} is no pair of bounds.", "Give (low, high).")
    low, high = given
    if not (is_number(low) and is_number(high) and 0 < high - low < math.inf):
        raise ModelError(
            f"The bounds are ({low}, {high}).",
            f"Give two finite numbers, the lower first. {otherwise}",
        )
    return float(low), float(high)


def read_distribution(given: Any) -> Any:
    """A scipy distribution of one number, of the old kind or the new. Bounds give a uniform one."""
    from scipy import stats

    if isinstance(given, tuple | list | np.ndarray):
        low, high = read_pair(given, "For no upper bound, give a scipy distribution.")
        return stats.uniform(low, high - low)
    if not (hasattr(given, "ppf") or hasattr(given, "icdf")):
        raise ModelError(f"{given!r:.80} is no range or distribution.", FORMS)
    try:
        median = quantiles(given, 0.5)
    except TypeError:
        raise ModelError("The distribution lacks its parameters.", FORMS) from None
    if np.ndim(median) or not np.isfinite(median):
        raise ModelError(
            "It is not one distribution with valid parameters.",
            "Give each parameter one number, with scales and shapes above 0.",
        )
    return given


def quantiles(distribution: Any, shares: Any) -> Any:
    """The values below which these shares of a distribution lie."""
    return (distribution.ppf if hasattr(distribution, "ppf") else distribution.icdf)(shares)
