"""The linear model of some residuals, on which one step of a descent is planned.

With few coordinates it is their Jacobian J, which takes a sweep for each. With many, the descent
keeps a guess at the curvature JᵀJ, and corrects it in each step along the few directions that
conjugate gradients pick (Morales and Nocedal, 2000). Each of those takes two sweeps. The gradient
is exact either way, so both lead to the same optimum.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from fracomp.support.arrays import Array

_MANY = 40
"""With more free coordinates than this, a step does without the whole Jacobian if it can."""
_MOST_DIRECTIONS = 1 / 6
"""A step that needs more directions than this share of the coordinates takes the Jacobian."""
_SOLVED = 0.01
"""Conjugate gradients stop when the gain that is left seems below this share of that so far."""
_PROBES = 8
"""So many random sums of the Jacobian's rows give the first guess at the curvature's diagonal."""
_ROUNDING = 1e-14
"""An eigenvalue of a curvature is lost in rounding below this share of the largest."""
_DAMPINGS = 2.0 ** np.arange(-90, 60)


class Slopes(NamedTuple):
    """The derivatives of some residuals by a point. Each is worked out only when it is called."""

    jacobian: Callable[[], Array]
    times: Callable[[Array], Array]
    """The Jacobian times a step."""
    transposed_times: Callable[[Array], Array]
    has_cheap_products: Callable[[], bool]
    """Whether those two cost far less than the Jacobian, as they do unless they are differences."""


class LinearModel(NamedTuple):
    """The singular value decomposition of a Jacobian's ``free`` columns, or of a stand-in."""

    free: Array
    sizes: Array
    right: Array
    project: Callable[[Array], Array]
    """It takes residuals to their parts along the left singular vectors."""
    times: Callable[[Array], Array]
    is_exact: bool

    def damping(self, projected: Array, radius: float) -> float:
        """Return the least that keeps the step for these residuals within ``radius``."""
        dampings = self.sizes.max(initial=0) ** 2 * _DAMPINGS
        steps = self.sizes * projected / (self.sizes**2 + dampings[:, None])
        too_long = np.count_nonzero(np.linalg.norm(steps, axis=1) > radius)
        return float(dampings[min(too_long, dampings.size - 1)])


class Planner:
    """Gives the linear model for each step of a descent, and remembers the curvature between them.

    Args:
        curvature: A first guess, if one is known.
    """

    def __init__(self, curvature: Array | None = None) -> None:
        self.curvature = curvature

    def exact(
        self, slopes: Slopes, residuals: Array, free_at: Callable[[Array], Array]
    ) -> LinearModel:
        """``free_at`` says which coordinates may move, given the gradient."""
        jacobian = slopes.jacobian()
        if jacobian.shape[1] > _MANY:
            self.curvature = jacobian.T @ jacobian
        free = free_at(residuals @ jacobian) & jacobian.any(axis=0)
        left, sizes, right = np.linalg.svd(jacobian[:, free], full_matrices=False)
        return LinearModel(free, sizes, right, left.T.dot, jacobian.dot, is_exact=True)

    def cheapest(
        self,
        slopes: Slopes,
        residuals: Array,
        free_at: Callable[[Array], Array],
        size: int,
        radius: float,
    ) -> LinearModel:
        """Return a model of ``size`` coordinates that is good for a step up to ``radius``."""
        if size <= _MANY or not slopes.has_cheap_products():
            return self.exact(slopes, residuals, free_at)
        gradient = slopes.transposed_times(residuals)
        if self.curvature is None:
            signs = np.random.default_rng(0).choice([-1.0, 1.0], (_PROBES, residuals.size))
            self.curvature = np.diag(
                np.mean([slopes.transposed_times(u) ** 2 for u in signs], axis=0)
            )
        free = free_at(gradient) & (gradient != 0)
        if free.any() and np.isfinite(self.curvature.sum() + gradient.sum()):
            guess = _from_curvature(self.curvature, slopes, residuals, gradient, free)
            damping = guess.damping(guess.project(residuals), radius)
            if found := _conjugate_directions(guess, slopes, gradient, damping):
                self.curvature = _corrected(self.curvature, *found)
                return _from_curvature(self.curvature, slopes, residuals, gradient, free)
        return self.exact(slopes, residuals, free_at)


def _from_curvature(
    curvature: Array, slopes: Slopes, residuals: Array, gradient: Array, free: Array
) -> LinearModel:
    squares, axes = np.linalg.eigh(curvature[np.ix_(free, free)])
    sizes = np.sqrt(squares.clip(_ROUNDING * squares.max() + 1e-300))

    def project(given: Array) -> Array:
        pulled = gradient if given is residuals else slopes.transposed_times(given)
        return pulled[free] @ axes / sizes

    return LinearModel(free, sizes, axes.T, project, slopes.times, is_exact=False)


def _conjugate_directions(
    guess: LinearModel, slopes: Slopes, gradient: Array, damping: float
) -> tuple[Array, Array] | None:
    """Solve for the damped step by conjugate gradients, with the ``guess`` as preconditioner.

    Returns:
        The directions, and the true curvature times each, as rows. None if they are too many.
    """
    free, left, gain = guess.free, -gradient * guess.free, 0.0
    directions: list[Array] = []
    curved: list[Array] = []
    while len(directions) <= _MOST_DIRECTIONS * gradient.size:
        direction = np.zeros(gradient.size)
        direction[free] = (guess.right @ left[free] / (guess.sizes**2 + damping)) @ guess.right
        if directions and left @ direction <= _SOLVED * gain:
            return np.array(directions), np.array(curved)
        for earlier, own in zip(directions, curved, strict=True):
            direction -= (direction @ (own + damping * earlier)) * earlier
        own = slopes.transposed_times(slopes.times(direction))
        if not 0 < (square := direction @ (own + damping * direction)) < np.inf:
            return None
        directions.append(direction / np.sqrt(square))
        curved.append(own / np.sqrt(square))
        distance = left @ directions[-1]
        left = left - distance * (curved[-1] + damping * directions[-1]) * free
        gain += distance**2
    return None


def _corrected(curvature: Array, directions: Array, curved: Array) -> Array:
    """The block form of the BFGS update, which makes a curvature right along the ``directions``.

    The rest of it is first rescaled by as much as it was wrong along those (Oren and Luenberger).
    """

    def part_along(products: Array) -> Array:
        return (
            products.T @ np.linalg.pinv(directions @ products.T, 1e-10, hermitian=True) @ products
        )

    guessed = directions @ curvature
    ratios = (directions * curved).sum(axis=1) / ((directions * guessed).sum(axis=1) + 1e-300)
    return np.median(ratios) * (curvature - part_along(guessed)) + part_along(curved)
