"""The linear model of some residuals, on which one step of a descent is planned.

With few coordinates it is their Jacobian J, which takes a sweep for each. With many, the descent
keeps a guess at the curvature JᵀJ, and corrects it in each step along the few directions that
conjugate gradients pick (Morales and Nocedal, 2000). Each of those takes two sweeps. The gradient
is exact either way, so both lead to the same optimum. Where groups do not mix, J takes few sweeps
however many they are, and it is taken whenever the guess is poor.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from fracomp.support.arrays import Array

_MANY = 40
"""With more free coordinates than this, a step does without the whole Jacobian if it can."""
_MOST_DIRECTIONS = 1 / 6
"""A step that needs more directions than this share of the Jacobian's passes takes that."""
_SOLVED = 0.01
"""Conjugate gradients stop when the gain that is left seems below this share of that so far."""
_PROBES = 8
"""So many random sums of the Jacobian's rows give the first guess at the curvature's diagonal."""
_ROUNDING = 1e-14
"""An eigenvalue of a curvature is lost in rounding below this share of the largest."""
_AIM, _MOST_FACTORINGS = 0.8, 50
"""A damping is sought for a step of this share of the radius, so that few tries fall within it."""
_LARGE, _THIN = 50_000, 0.05
"""With so many entries, and at most this share of them in use, a sparse product is the faster."""
_DAMPINGS = 2.0 ** np.arange(-90, 60)


def thinned(matrix: Array) -> Any:
    """Return a large matrix that is mostly zeros as a sparse one, to multiply a dense one by."""
    from scipy.sparse import csr_array

    if matrix.size < _LARGE or np.count_nonzero(is_used := matrix != 0) > _THIN * matrix.size:
        return matrix
    rows, columns = np.divmod(np.flatnonzero(is_used), matrix.shape[1])
    return csr_array((matrix[rows, columns], (rows, columns)), matrix.shape)


class Slopes(NamedTuple):
    """The derivatives of some residuals by a point. Each is worked out only when it is called."""

    jacobian: Callable[[], Array]
    times: Callable[[Array], Array]
    """The Jacobian times a step."""
    transposed_times: Callable[[Array], Array]
    has_cheap_products: Callable[[], bool]
    """Whether those two cost far less than the Jacobian, as they do unless they are differences."""
    passes: Callable[[], int] | None = None
    """How many passes the Jacobian takes, if that may be less than one for each coordinate."""


class Damped(NamedTuple):
    """The least-squares problem of one damped step in the free coordinates.

    The step for some residuals minimises the norm of ``matrix() @ step + project(residuals)``.
    """

    matrix: Callable[[], Array]
    project: Callable[[Array], Array]
    step: Callable[[Array], Array]
    """It takes residuals to that step."""


class LinearModel(NamedTuple):
    """A Jacobian's ``free`` columns, or a stand-in for them."""

    free: Array
    damped: Callable[[float], Damped]
    """For a radius, the problem with about the least damping that keeps the step within it."""
    times: Callable[[Array], Array]
    is_exact: bool


class Planner:
    """Gives the linear model for each step of a descent, and remembers the curvature between them.

    Args:
        curvature: A first guess, if one is known.
    """

    def __init__(self, curvature: Array | None = None) -> None:
        self.curvature = curvature
        self._passes = 0
        """How many the whole Jacobian took, where the descent began."""

    def exact(
        self, slopes: Slopes, residuals: Array, free_at: Callable[[Array], Array]
    ) -> LinearModel:
        """``free_at`` says which coordinates may move, given the gradient."""
        jacobian = slopes.jacobian()
        if jacobian.shape[1] > _MANY:
            self.curvature = jacobian.T @ jacobian
        free = free_at(residuals @ jacobian) & jacobian.any(axis=0)
        left, sizes, right = np.linalg.svd(jacobian[:, free], full_matrices=False)

        def damped(radius: float) -> Damped:
            dampings = sizes.max(initial=0) ** 2 * _DAMPINGS
            steps = sizes * (residuals @ left) / (sizes**2 + dampings[:, None])
            too_long = np.count_nonzero(np.linalg.norm(steps, axis=1) > radius)
            damping, count = dampings[min(too_long, dampings.size - 1)], len(right.T)
            return Damped(
                lambda: np.vstack([sizes[:, None] * right, np.sqrt(damping) * np.eye(count)]),
                lambda given: np.append(left.T @ given, np.zeros(count)),
                lambda given: -(sizes * (left.T @ given) / (sizes**2 + damping)) @ right,
            )

        return LinearModel(free, damped, jacobian.dot, is_exact=True)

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
        self._passes = self._passes or min(slopes.passes() if slopes.passes else size, size)
        gradient = slopes.transposed_times(residuals)
        free = free_at(gradient) & (gradient != 0)
        if not (free.any() and np.isfinite(gradient.sum())):
            return self.exact(slopes, residuals, free_at)
        if self.curvature is None and self._passes > _MANY:
            signs = np.random.default_rng(0).choice([-1.0, 1.0], (_PROBES, residuals.size))
            self.curvature = np.diag(
                np.mean([slopes.transposed_times(u) ** 2 for u in signs], axis=0)
            )
        if self.curvature is not None and np.isfinite(self.curvature.sum()):
            guess = _factored(self.curvature, gradient, free, radius)
            most = _MOST_DIRECTIONS * self._passes
            if found := _conjugate_directions(*guess, free, slopes, gradient, most):
                self.curvature = _corrected(self.curvature, *found)
                return _from_curvature(self.curvature, slopes, residuals, gradient, free)
        jacobian = slopes.jacobian()
        self.curvature = thinned(jacobian).T @ jacobian
        if not np.isfinite(self.curvature.trace()):
            return self.exact(slopes, residuals, free_at)
        known = slopes._replace(times=jacobian.dot, transposed_times=jacobian.T.dot)
        return _from_curvature(self.curvature, known, residuals, gradient, free)


def _factored(curvature: Array, gradient: Array, free: Array, radius: float) -> tuple[Array, float]:
    """Return the upper Cholesky factor of the damped curvature, and the damping.

    That is raised by Newton's method until the step is within ``radius`` (Moré and Sorensen, 1983).
    """
    from scipy.linalg.lapack import dpotrf, dpotrs, dtrtrs

    own = curvature if free.all() else curvature[np.ix_(free, free)]
    damping = _ROUNDING * np.abs(own.diagonal()).max() + 1e-300
    for _ in range(_MOST_FACTORINGS):
        matrix = own.copy()
        matrix.flat[:: len(own) + 1] += damping
        root, failed = dpotrf(matrix.T, overwrite_a=True)
        if failed:  # Rounding has left a guess indefinite.
            damping *= 100
            continue
        step = dpotrs(root, gradient[free])[0]
        if not (length := np.linalg.norm(step)) > radius:
            break
        weighted = np.linalg.norm(dtrtrs(root, step / length, trans=1)[0])
        damping += (length / (_AIM * radius) - 1) / weighted**2
    return root, damping


def _from_curvature(
    curvature: Array, slopes: Slopes, residuals: Array, gradient: Array, free: Array
) -> LinearModel:
    from scipy.linalg.lapack import dtrtrs

    def damped(radius: float) -> Damped:
        root = _factored(curvature, gradient, free, radius)[0]

        def project(given: Array) -> Array:
            pulled = gradient if given is residuals else slopes.transposed_times(given)
            return dtrtrs(root, pulled[free], trans=1)[0]

        return Damped(lambda: root, project, lambda given: -dtrtrs(root, project(given))[0])

    return LinearModel(free, damped, slopes.times, is_exact=False)


def _conjugate_directions(
    root: Array, damping: float, free: Array, slopes: Slopes, gradient: Array, most: float
) -> tuple[Array, Array] | None:
    """Solve for the damped step by conjugate gradients, with a guess's ``root`` as preconditioner.

    Returns:
        The directions, and the true curvature times each, as rows. None if they are too many.
    """
    from scipy.linalg.lapack import dpotrs

    left, gain = -gradient * free, 0.0
    directions: list[Array] = []
    curved: list[Array] = []
    while len(directions) <= most:
        direction = np.zeros(gradient.size)
        direction[free] = dpotrs(root, left[free])[0]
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
