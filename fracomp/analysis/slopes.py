"""The two ways in which the analysis linearises a function at a state."""

from collections.abc import Callable

import numpy as np

from fracomp.support.arrays import Array

# So small that its square is lost in rounding.
_IMAGINARY_STEP = 1e-40
# Its error slows Newton's method, and moves no root.
_REAL_STEP = 1e-6


def exact_slopes(function: Callable[[Array], Array], point: Array, directions: Array) -> Array:
    """The derivative along each of the ``directions``, which make the first axis.

    It is found by a complex step, which is exact to rounding for the expressions of a model.
    """
    return np.imag(function(point + 1j * _IMAGINARY_STEP * directions)) / _IMAGINARY_STEP


def value_and_jacobian(function: Callable[[Array], Array], points: Array) -> tuple[Array, Array]:
    """By forward differences, for a function with Laplace transforms, which take no complex step.

    ``function`` gets each point and its neighbours along a new axis, before the last.
    """
    size = points.shape[-1]
    values = function(points[..., None, :] + _REAL_STEP * np.eye(size + 1, size, -1))
    with np.errstate(invalid="ignore"):
        changes = values[..., 1:, :] - values[..., :1, :]
    return values[..., 0, :], changes.swapaxes(-1, -2) / _REAL_STEP
