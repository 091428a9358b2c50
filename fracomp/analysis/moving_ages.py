"""How the sums of a stay answer a disturbance exp(z·t), if people change group and keep their age.

With hazards ``Λ`` and moves ``M``, let ``A = Λ − M``. A function of that matrix is a sum over its
modes, ``f(A) = Σ f(sₖ) Pₖ``. A sum with weight g, in a stay with inflow q, then answers with

    δG = Σₖ ĝ(sₖ + z) Pₖ δq + Σₖ Σₗ (ĝ(sₖ + z) − ĝ(sₗ))/(sₖ + z − sₗ) Pₖ δA Pₗ q.
"""

import numpy as np

from fracomp.analysis.laplace import LaplaceTransform
from fracomp.analysis.modes import Modes, contour_modes, eigen_modes
from fracomp.analysis.moves import transform_at_matrix
from fracomp.support.arrays import Array
from fracomp.support.errors import SolverError

# Projections that sum to more than this lose half the digits in a product of two.
_LARGEST_PROJECTIONS = 1e4
# The modes must give ĝ(A) this well, by its largest entry. The reference is a quadrature.
_AGREEMENT = 1e-7
_CONTOUR_NODES = (48, 128, 384)
# Two points closer than this share of the scale of ĝ give a difference with too few digits.
_NEAR = 1e-4
_MOST_ENTRIES = 1_000_000


class MovingSum:
    """One sum in some joined groups, linearised at an equilibrium.

    Args:
        transform: ĝ.
        moves: ``M``, whose columns sum to 0.
        hazard: The diagonal of ``Λ``.
        inflow: ``q``.
        d_inflow: ``δq``, by delay, group and variable.
        d_matrix: ``δA``, by delay, two groups and variable.
    """

    def __init__(
        self,
        transform: LaplaceTransform,
        moves: Array,
        hazard: Array,
        inflow: Array,
        d_inflow: Array,
        d_matrix: Array,
    ) -> None:
        self.transform, self.d_inflow, self.d_matrix = transform, d_inflow, d_matrix
        self.modes = _modes(transform, moves, hazard)
        self.edge = transform.edge - float(self.modes.leftmost)
        """The answer is not known for a ``z`` left of this."""
        self.entrants = self.modes.projections @ inflow
        """``Pₗ q``, by mode and group."""

    def feedback(self, z: Array, delay: int, groups: Array, variables: Array) -> Array:
        """``δG`` of one delay's slopes, by ``z``, some of the groups and some of the variables."""
        points, projections = self.modes.points, self.modes.projections[:, groups]
        shifted = z[:, None] + points
        values = self.transform(shifted.ravel()).reshape(shifted.shape)
        answer = np.tensordot(values, projections, 1) @ self.d_inflow[delay][:, variables]
        d_matrix = self.d_matrix[delay][..., variables]
        if self.entrants.any() and d_matrix.any():
            # By mode, group of entry, group and variable.
            weights = np.tensordot(projections, d_matrix, 1).swapaxes(1, 2)
            chunks = min(z.size, 1 + z.size * points.size**2 // _MOST_ENTRIES)
            for rows in np.array_split(np.arange(z.size), chunks):
                slopes = self._divided_differences(shifted[rows], values[rows])
                answer[rows] += np.tensordot(slopes @ self.entrants, weights, 2)
        return answer

    def _divided_differences(self, shifted: Array, values: Array) -> Array:
        """Of ĝ between each ``shifted`` point, where it has the ``values``, and each mode."""
        transform, points = self.transform, self.modes.points
        gaps = shifted[..., None] - points
        with np.errstate(all="ignore"):
            slopes = (values[..., None] - transform(points)) / gaps
        steps = _NEAR * np.minimum(transform.rate, points.real - transform.edge)
        near = np.abs(gaps) < steps
        if near.any():
            mode = np.nonzero(near)[-1]
            middle, step = points[mode] + gaps[near] / 2, steps[mode]
            slopes[near] = (transform(middle + step) - transform(middle - step)) / (2 * step)
        return slopes


def _modes(transform: LaplaceTransform, moves: Array, hazard: Array) -> Modes:
    """The first modes that give the right ĝ(A)."""
    # ĝ(A) may be infinite, so the check is made a little to its right.
    shift = _NEAR * transform.rate
    expected = transform_at_matrix(transform, moves - np.diag(moves.diagonal()), hazard + shift)[0]
    matrix = np.diag(hazard) - moves
    for nodes in (None, *_CONTOUR_NODES):
        modes = eigen_modes(matrix) if nodes is None else contour_modes(transform, matrix, nodes)
        if np.abs(modes.projections).sum(axis=0).max() < _LARGEST_PROJECTIONS:
            found = modes.terms(transform, shift).sum(axis=0)
            if np.abs(found - expected).max() <= _AGREEMENT * expected.max():
                return modes
    raise SolverError(
        "People keep their time in a stay as they pass through a long chain of groups, and the "
        "stability of an equilibrium cannot be found to enough digits.",
        "Merge some of the groups, or use final_size.",
    )
