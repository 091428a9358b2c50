"""Non-negative matrices in which an entry may be inf and 0 × inf is 0."""

import numpy as np

from fracomp.support.arrays import Array


def multiply(a: Array, b: Array) -> Array:
    """The product entry by entry."""
    with np.errstate(invalid="ignore", over="ignore"):
        return np.where((a == 0) | (b == 0), 0.0, a * b)


def product(a: Array, b: Array) -> Array:
    """The matrix product."""
    endless_a, endless_b = np.isinf(a), np.isinf(b)
    if not (endless_a.any() or endless_b.any()):
        return a @ b
    finite = np.where(endless_a, 0.0, a) @ np.where(endless_b, 0.0, b)
    return np.where((endless_a @ (b != 0)) | ((a != 0) @ endless_b), np.inf, finite)


def neumann_series(a: Array) -> Array:
    """Id + A + A² + ..., by elimination without subtraction; inf where the series diverges."""
    a = a.copy()
    for k in range(a.shape[-1]):
        if a[..., k].any() and a[..., k, :].any():
            loop = a[..., k, k, None, None]
            with np.errstate(divide="ignore"):
                visits = np.where(loop < 1 - 1e-14, 1 / (1 - loop), np.inf)
            a += multiply(multiply(a[..., k, None], visits), a[..., None, k, :])
    return a + np.eye(a.shape[-1])


def reachability(a: Array) -> Array:
    """Entry (i, j) is whether j leads to i in any number of steps, none included."""
    found = (a != 0) | np.eye(len(a), dtype=bool)
    while True:
        before, found = found, found.astype(float) @ found > 0
        if np.array_equal(before, found):
            return found


def strong_components(a: Array) -> list[Array]:
    """The strongly connected sets of indices."""
    leads = reachability(a)
    both = leads & leads.T
    return [np.flatnonzero(row) for index, row in enumerate(both) if row.argmax() == index]


def spectral_radii(stack: Array) -> Array:
    if np.isfinite(stack).all():
        values = stack[:, 0] if stack.shape[1] == 1 else np.linalg.eigvals(stack)
        return np.abs(values).max(axis=1, initial=0.0)
    return np.array([spectral_radius(matrix) for matrix in stack])


def spectral_radius(a: Array) -> float:
    """The spectral radius. An infinite entry counts only if it lies on a cycle."""
    if np.isinf(a).any():
        blocks = [a[np.ix_(members, members)] for members in strong_components(a)]
        return max(np.inf if np.isinf(block).any() else spectral_radius(block) for block in blocks)
    return float(np.abs(np.linalg.eigvals(a)).max(initial=0.0))
