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


def periods(links: Array) -> Array:
    """For each index, the greatest common divisor of the cycles that it is joined to, or else 1."""
    from scipy.sparse import csgraph, csr_matrix

    _, joined = csgraph.connected_components(csr_matrix(links), connection="weak")
    _, strong = csgraph.connected_components(csr_matrix(links), connection="strong")
    on_cycles = links & (strong[:, None] == strong)
    roots = np.unique(strong, return_index=True)[1]
    depth = csgraph.dijkstra(csr_matrix(on_cycles), indices=roots, unweighted=True, min_only=True)
    # The period divides the amount by which any link departs from a breadth-first order.
    tails, heads = np.nonzero(on_cycles)
    found = np.zeros(len(links), int)
    np.gcd.at(found, joined[tails], (depth[tails] + 1 - depth[heads]).astype(int))
    return found[joined].clip(1)
