"""The Radau IIA method on a step of length 1. Compiled code takes these arrays as constants."""

import math

import numpy as np
from numpy.polynomial import legendre

from fracomp.support.arrays import Array
from fracomp.support.vectors import PADDED

STAGES = 5
GAUSS = 8

_radau = legendre.Legendre.basis(STAGES, [0, 1]) - legendre.Legendre.basis(STAGES - 1, [0, 1])
NODES = np.append(np.sort(_radau.roots().real)[:-1], 1.0)

TO_LEGENDRE = np.linalg.inv(legendre.legvander(2 * NODES - 1, STAGES - 1))
"""From values at the nodes to Legendre coefficients."""

INTEGRATE = np.ascontiguousarray(
    legendre.legval(2 * NODES - 1, legendre.legint(TO_LEGENDRE, lbnd=-1)).T / 2
)
DIFFERENTIATE = np.linalg.inv(INTEGRATE)

# Differentiation is diagonal in its eigenvectors. Of a conjugate pair one is kept, and doubled.
_values, _vectors = np.linalg.eig(DIFFERENTIATE)
_kept = _values.imag >= 0
EIGENVALUES = _values[_kept].copy()
LANES = len(EIGENVALUES)
INTO_LANES = np.ascontiguousarray(np.linalg.inv(_vectors)[_kept])
FROM_LANES = np.ascontiguousarray(_vectors[:, _kept] * np.where(EIGENVALUES.imag > 0, 2, 1))
DECAY = FROM_LANES * (EIGENVALUES * INTO_LANES.sum(axis=1))
"""At the nodes, ``exp(-r t)`` is about the real part of ``DECAY @ (1/(EIGENVALUES + r))``."""

FROM_NODES = np.ascontiguousarray(np.linalg.inv(np.vander(NODES - 1, increasing=True)).T)
"""By node, its Lagrange polynomial in powers of the distance past the end of the step."""

_points = np.append(0, NODES)
TO_POWERS = np.ascontiguousarray(np.linalg.inv(np.vander(_points, increasing=True))[:, 1:])
"""From the changes since the start of the step, at the nodes, to the coefficients of ``x^k``."""
TOP = TO_POWERS[-1] / math.comb(2 * STAGES, STAGES)
"""The same for the last Legendre coefficient of that polynomial, which stands for its error."""

GAUSS_NODES, GAUSS_WEIGHTS = legendre.leggauss(GAUSS)
GAUSS_WEIGHTS /= 2
AT_GAUSS = np.ascontiguousarray(legendre.legvander(GAUSS_NODES, GAUSS - 1))
"""The Legendre polynomials at the Gauss points, which lie in (-1, 1)."""
TO_MASSES = GAUSS_WEIGHTS[:, None] * (AT_GAUSS[:, :STAGES] @ TO_LEGENDRE)
"""From a rate at the nodes to masses at the Gauss points."""


def _padded(values: Array) -> Array:
    """A copy whose last axis ``vectors.read`` can take."""
    found = np.zeros((*values.shape[:-1], PADDED))
    found[..., : values.shape[-1]] = values
    return found


def _parts(vectors: Array) -> Array:
    """As ``nodal.real_part`` takes some complex vectors."""
    return _padded(np.stack([vectors.real, vectors.imag], axis=-2))


# The same constants again, to be read as vectors. A matrix is stored by columns.
AT_NODES, WEIGHTS, TOP_WEIGHTS = _padded(NODES), _padded(INTEGRATE[-1]), _padded(TOP)
INTEGRAL, DERIVATIVE, POWERS = map(_padded, (INTEGRATE.T, DIFFERENTIATE.T, TO_POWERS[1:].T))
REAL_LANES, IMAGINARY_LANES = _padded(INTO_LANES.real.T), _padded(INTO_LANES.imag.T)
LANE_PARTS, DECAY_PARTS = _parts(FROM_LANES.T), _parts(DECAY.T)
GAIN_PARTS = _parts(INTO_LANES.T[:, :, None] * FROM_LANES.T)
"""By column and lane, the ``gain`` of a memory whose ``transfer`` is 1 in that lane alone."""
