"""E^gamma_{alpha,beta}(-x) for general parameters, by inverting its Laplace transform.

The transform is s^(-excess) (s^alpha + x)^(-gamma), with excess = beta - alpha gamma. Each point
gets its own parabola s = vertex (1 + iu)^2, and the trapezoid rule is applied in u.
"""

import math

import numpy as np

from fracomp.special.series import EPSILON, reciprocal_gamma
from fracomp.support.arrays import Array


def invert_transform(
    z: Array, alpha: float, beta: float, gamma: float, *, limit: int | None
) -> tuple[Array, Array]:
    """Return values and absolute errors at finite z < 0. Above alpha = 1, gamma must be 1.

    With ``limit`` 0 or 1, only the difference from s^k (s^limit + x)^(-gamma) is integrated, for
    the whole number k nearest to -excess. That keeps the digits of values far smaller than the
    integrand: in the tail, and for alpha near ``limit``.
    """
    x = -z[:, None]
    excess = beta - alpha * gamma
    vertex, step, count = _parabola(x, alpha, beta, gamma)
    offset, poles, pole_errors = np.full((1, 1), 0.5), np.zeros_like(x), np.zeros_like(x)
    if alpha > 1:
        offset, poles, pole_errors = _poles(x, alpha, beta, vertex, step)
    roots = 1 + 1j * step * (np.arange(count) + offset)
    weights = (2 / np.pi) * vertex * step * roots
    weights[:, :1] *= np.where(offset == 0, 0.5, 1.0)  # A node on the axis has no mirror image.
    s = vertex * roots**2
    logs = np.log(s)

    # x = q / p with neither above 1, so that nothing overflows.
    p, q = 1 / np.maximum(x, 1), np.minimum(x, 1)
    known, known_size = np.zeros_like(x), np.zeros_like(x)
    if limit is None:
        parts = excess * logs, gamma * _log(p * np.exp(alpha * logs) + q)
        terms = weights * np.exp(s - parts[0] - parts[1])
        noise = np.abs(terms) * (4 + np.abs(s) + np.abs(parts[0]) + np.abs(parts[1]))
    else:
        k = max(0, round(-excess))
        base = p * s**limit + q
        change = p * s**limit * np.expm1((alpha - limit) * logs) / base
        parts = (excess + k) * logs, gamma * _log1p(change)
        exponent = s + k * logs - gamma * _log(base)
        reference = weights * np.exp(exponent)
        terms = reference * np.expm1(-parts[0] - parts[1])
        noise = np.abs(terms) * (4 + np.abs(exponent))
        noise += np.abs(terms + reference) * (np.abs(parts[0]) + np.abs(parts[1]))
        if limit == 1:
            known, known_size = _gamma_density_derivative(x, gamma, k)

    # In two halves, since p^gamma alone can underflow where the product does not.
    half = p ** (gamma / 2)
    values = terms.real.sum(axis=1, keepdims=True) * half * half + known + poles
    errors = (EPSILON * noise.sum(axis=1, keepdims=True) + np.abs(terms[:, -1:])) * half * half
    return values[:, 0], (errors + 4 * EPSILON * known_size + pole_errors)[:, 0]


def _parabola(x: Array, alpha: float, beta: float, gamma: float) -> tuple[Array, Array, int]:
    """Choose each vertex and step, and a number of nodes that serves them all."""
    excess = beta - alpha * gamma
    # Cancellation is least through the saddle point, which this iteration nears from above.
    vertex = np.full((1, 1), max(beta, 2.0))
    if beta > 2:
        for _ in range(12):
            vertex = np.maximum(excess + alpha * gamma / (1 + x / vertex**alpha), 2.0)
    # The singularities lie at distance 1 in u, and their order grows with vertex and gamma.
    step = 2 * np.pi / (48 + 3 * vertex + 3 * gamma)
    reach = np.sqrt((48 + 2 * gamma + 3 * max(-excess, 0)) / vertex)
    return vertex, step, math.ceil(np.max(reach / step)) + 1


def _poles(
    x: Array, alpha: float, beta: float, vertex: Array, step: Array
) -> tuple[Array, Array, Array]:
    """Return the nodes' offset, and the share and error of the two poles where s^alpha = -x."""
    radius = x ** (1 / alpha)
    # Written about the imaginary axis so that alpha = 2 has no damping at all.
    tilt = np.pi * (2 - alpha) / (2 * alpha)
    pole = radius * complex(-math.sin(tilt), math.cos(tilt))
    log_pole = np.log(x) / alpha + 1j * np.pi / alpha
    place = -1j * (np.sqrt(pole / vertex) - 1) / step
    # Keep the nodes at least a quarter of a step from the pole.
    offset = np.where(np.abs(place.real % 1 - 0.5) < 0.25, 0.0, 0.5)
    # The rule misses all of a residue far outside the parabola, and none of one far inside.
    phase = -2j * np.pi * (place - offset)
    inside = phase.real > 0
    small = np.exp(np.where(inside, -phase, phase))
    share = np.where(inside, -small, 1) / (1 - small)
    residue = 2 / alpha * share * np.exp(pole) * np.exp((1 - beta) * log_pole)
    # A pole close to the origin is all but cancelled by the branch point there. Its own residue
    # is huge for large beta, so counting it alone would add an error rather than remove one.
    residue[radius < vertex * (2 * beta / (2 * np.pi / step + beta)) ** 2] = 0
    drift = radius * (2 + np.abs(np.log(radius)) * (alpha != 2))
    errors = np.abs(residue) * EPSILON * (4 + drift + np.abs((1 - beta) * log_pole))
    return offset, residue.real, errors


def _gamma_density_derivative(x: Array, gamma: float, k: int) -> tuple[Array, Array]:
    """Invert s^k (s + x)^(-gamma) by Leibniz's rule. Also return the summed size of the terms."""
    j = np.arange(k + 1)
    factors = [(-1) ** n * math.comb(k, n) * reciprocal_gamma(gamma - k + n) for n in range(k + 1)]
    x = np.minimum(x, 1500)  # Every term has underflowed by here, and x^j must not overflow.
    terms = np.exp(-x / 2) * x**j * factors * np.exp(-x / 2)
    return terms.sum(axis=1, keepdims=True), np.abs(terms).sum(axis=1, keepdims=True)


def _log(w: Array) -> Array:
    # Several times faster than numpy's complex logarithm.
    return np.log(np.abs(w)) + 1j * np.angle(w)


def _log1p(w: Array) -> Array:
    # numpy's complex log1p forms 1 + w, and so loses a small w.
    near = 0.5 * np.log1p(w.real * (2 + w.real) + w.imag**2)
    return np.where(np.abs(w) < 0.5, near, np.log(np.abs(1 + w))) + 1j * np.angle(1 + w)
