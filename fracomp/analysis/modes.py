"""A Laplace transform at a matrix as a sum over modes, ``ĝ(A) = Σ ĝ(sₖ) Pₖ``.

The modes are the eigenvalues and their projections. Where the eigenvectors are nearly parallel, as
for ageing, they are the nodes and weights of Cauchy's integral round the eigenvalues. Either can
lose digits, so the caller checks the sum. Each function also takes a stack of matrices.
"""

from typing import NamedTuple

import numpy as np

from fracomp.analysis.laplace import LaplaceTransform
from fracomp.support.arrays import Array

# The contour is an ellipse in log(s − origin), where ĝ is analytic within π/2 of the real axis.
_CLEARANCE = 0.7
# An eigenvalue below this share of the largest entry is 0 but for rounding.
_ROUNDING = 1e-14
# Eigenvectors with a larger condition number have no usable inverse.
_PARALLEL = 1e10


class Modes(NamedTuple):
    points: Array
    projections: Array
    leftmost: Array
    """They hold for any function that is analytic right of this."""

    def terms(self, transform: LaplaceTransform, shift: float = 0.0) -> Array:
        """``ĝ(sₖ + shift) Pₖ``, with the axis of the modes before the two of the matrix."""
        values = transform(self.points.ravel() + shift).reshape(self.points.shape)
        return values[..., None, None] * self.projections


def eigen_modes(matrix: Array) -> Modes:
    """The projections are nan if the matrix is defective."""
    values, vectors = np.linalg.eig(matrix)
    scale = np.abs(matrix).max(axis=(-1, -2))[..., None]
    values = np.where(np.abs(values) < _ROUNDING * scale, 0j, values)
    usable = np.asarray(np.linalg.cond(vectors) < _PARALLEL)
    inverse = np.full_like(vectors, np.nan)
    inverse[usable] = np.linalg.inv(vectors[usable])
    projections = vectors.swapaxes(-1, -2)[..., None] * inverse[..., None, :]
    return Modes(values, projections, values.real.min(axis=-1))


def contour_modes(transform: LaplaceTransform, matrix: Array, nodes: int) -> Modes:
    """The projections are nan if there is no room between the eigenvalues and the edge of ĝ."""
    values = np.linalg.eigvals(matrix)
    least = values.real.min(axis=-1, keepdims=True)
    # Further left than its own rate, the transform of a delay grows too large.
    room = np.minimum(least - transform.edge, transform.rate) / 2
    fits = room > _ROUNDING * np.abs(values).max(axis=-1, keepdims=True)
    origin = least - np.where(fits, room, transform.rate)
    logs = np.log(np.abs(values - origin))
    half = np.ptp(logs, axis=-1, keepdims=True) / 2
    middle, half = logs.min(axis=-1, keepdims=True) + half, half + _CLEARANCE
    angles = np.linspace(0, 2 * np.pi, nodes, endpoint=False)
    radii = np.exp(middle + half * np.cos(angles) + 1j * _CLEARANCE * np.sin(angles))
    weights = radii * (_CLEARANCE * np.cos(angles) + 1j * half * np.sin(angles)) / nodes
    points = origin + radii
    shifted = points[..., None, None] * np.eye(matrix.shape[-1]) - matrix[..., None, :, :]
    projections = np.where(fits, weights, np.nan)[..., None, None] * np.linalg.inv(shifted)
    return Modes(points, projections, origin[..., 0])
