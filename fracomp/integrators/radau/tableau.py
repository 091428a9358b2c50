"""The Radau IIA method on a step of length 1. Compiled code takes these arrays as constants."""

import math

import numpy as np
from numpy.polynomial import legendre

from fracomp.support.arrays import Array
from fracomp.support.jit import inlined, internal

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


@inlined
def row_times(matrix: Array, i: int, values: Array) -> float:
    """Row ``i`` of one of these matrices, times the values at the nodes."""
    total = 0.0
    for j in range(STAGES):
        total += matrix[i, j] * values[j]
    return total


@internal
def to_powers(start: float, values: Array, powers: Array) -> None:
    """Find the polynomial through a step's values at its start and nodes. A constant is exact."""
    powers[0] = start
    for k in range(1, STAGES + 1):
        total = 0.0
        for i in range(STAGES):
            total += TO_POWERS[k, i] * (values[i] - start)
        powers[k] = total
