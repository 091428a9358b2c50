"""What one entrant to a stay yields in each group, when people change group and keep their age.

With hazards ``Λ`` and moves ``M``, the share of the entrants to group j who are in group i at age
``a`` is ``φ(a) exp((M − Λ) a)[i, j]``. So each Laplace transform ``ĝ(λ)`` becomes the matrix
function ``ĝ(Λ − M)``. That matrix is often defective, as for ageing, so modes alone will not do.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from numpy.polynomial import legendre

from fracomp.analysis import matrices
from fracomp.analysis.laplace import LaplaceTransform
from fracomp.analysis.modes import contour_modes, eigen_modes
from fracomp.analysis.network import Network
from fracomp.declaration.evaluation import Evaluator
from fracomp.kernels import Outflow
from fracomp.support.arrays import Array
from fracomp.support.errors import LimitError, ModelError

MOST_JOINED = 500
_NODES = legendre.leggauss(24)[0]
_TO_LAGRANGE = np.linalg.inv(legendre.legvander(_NODES, _NODES.size - 1))
_MOST_DOUBLINGS = 90
_CONTOUR_NODES, _MOST_ENTRIES = (64, 256), 20_000_000
# Terms this many times their sum leave it the 12 digits that Newton's method needs.
_MOST_CANCELLATION = 1e4
# The error of a contour is about the square of that of every other node.
_HALF_RULE = 1e-6


class Yield(NamedTuple):
    """One sum in some joined groups, for an entrant to each of them."""

    sum: int
    groups: Array
    matrix: Array
    is_exact: bool
    """False for a matrix of inf that may be finite, as happens only at some negative discounts."""


def yields_of(network: Network, evaluate: Evaluator, s: Array, wanted: Array) -> Iterator[Yield]:
    """The yields of the ``wanted`` sums whose people move, at a discount by stay and group."""
    from scipy.sparse import coo_array, csgraph

    for compartment, moves in enumerate(network.system.moves):
        sums = np.flatnonzero(wanted & (network.compartment == compartment))
        if not (moves and sums.size):
            continue
        links = []
        for move in moves:
            targets, sources, weights = evaluate.contacts[move.matrix].links(network.width)
            links.append((weights * evaluate.by_group(move.rate)[sources], targets, sources))
        hazards, *ends = map(np.concatenate, zip(*links, strict=True))
        if not (np.isfinite(hazards) & (hazards >= 0)).all():
            raise ModelError(
                f"{moves[0].place}: a rate is {hazards.min():g} in the state asked about.",
                "Rates must be finite and not negative there.",
            )
        whole = coo_array((hazards, tuple(ends)), (network.width,) * 2).tocsr()
        whole.eliminate_zeros()
        count, labels = csgraph.connected_components(whole, directed=False)
        for groups in (np.flatnonzero(labels == label) for label in range(count)):
            if groups.size > MOST_JOINED:
                raise LimitError(
                    f"Moves join {groups.size:,} groups, and the limit for a threshold is "
                    f"{MOST_JOINED}, as it needs a matrix of those groups.",
                    "Ask the model without its slowest moves, such as ageing.",
                )
            own = whole[groups][:, groups].toarray()
            for index in sums.tolist():
                transform = network.transforms[index][groups[0]]
                found = transform_at_matrix(transform, own, s[network.owner[index], groups])
                yield Yield(index, groups, *found)


def joined_sets(moves: Array) -> list[Array]:
    """The sets of two or more groups that a matrix of moves joins, in any of its states."""
    links = (moves != 0).reshape(-1, *moves.shape[-2:]).any(axis=0)
    return [groups for groups in matrices.strong_components(links | links.T) if groups.size > 1]


def steady_sums(network: Network, time: float, sums: Array, inflow: Array, hazard: Array) -> Array:
    """``ĝ(Λ − M) q`` for the sums of people who move with their ages, and nan for the others."""
    found = np.full(sums.shape, np.nan)
    for stay, moves in network.moves_with_ages(time, sums).items():
        for groups in joined_sets(moves):
            size = groups.size
            # Most states of a search share their hazards, so each matrix is transformed once.
            arrivals = moves[..., groups[:, None], groups] * (1 - np.eye(size))
            both = np.concatenate([arrivals, hazard[..., stay, groups][..., None, :]], axis=-2)
            both = both.reshape(-1, size + 1, size)
            distinct, place = np.unique(both, return_inverse=True, axis=0)
            for index in np.flatnonzero(network.owner == stay):
                transform = network.transforms[index][groups[0]]
                yields = _yields_in_states(transform, distinct[:, :-1], distinct[:, -1])
                yields = yields[place].reshape(arrivals.shape)
                entrants = inflow[..., stay, groups][..., None, :]
                found[..., index, groups] = matrices.multiply(yields, entrants).sum(axis=-1)
    return found


def _yields_in_states(transform: LaplaceTransform, moves: Array, hazards: Array) -> Array:
    """``ĝ(Λ − M)`` in each state, or inf where a search has made the rates invalid.

    Modes serve all the states at once, and a quadrature serves those in which they lose digits.
    """
    found = np.full(moves.shape, np.inf)
    rates = np.concatenate([moves, hazards[:, None]], axis=1)
    pending = np.flatnonzero((np.isfinite(rates) & (rates >= 0)).all(axis=(1, 2)))
    reached = matrices.reachability(moves[pending].sum(axis=0))
    identity = np.eye(len(reached))
    # A transform with no formula costs too much at the many nodes of a contour.
    for nodes in (None, *_CONTOUR_NODES) if transform.closed else (None,):
        if not 1 < pending.size <= _MOST_ENTRIES / (identity.size * (nodes or len(identity))):
            break
        matrix = identity * rates[pending].sum(axis=1)[:, None] - moves[pending]
        modes = eigen_modes(matrix) if nodes is None else contour_modes(transform, matrix, nodes)
        terms = modes.terms(transform) * reached
        total = terms.sum(axis=1).real
        sound = np.abs(terms).sum(axis=1) <= _MOST_CANCELLATION * total
        if nodes is not None:
            sound &= np.abs(2 * terms[:, ::2].sum(axis=1) - total) <= _HALF_RULE * total
        done = (sound & np.isfinite(total)).all(axis=(1, 2))
        found[pending[done]], pending = total[done], pending[~done]
    for state in pending:
        if moves[state].any():
            found[state] = transform_at_matrix(transform, moves[state], hazards[state])[0]
        else:
            found[state] = np.diag(transform.real(hazards[state]))
    return found


def transform_at_matrix(transform: LaplaceTransform, moves: Array, s: Array) -> tuple[Array, bool]:
    """``ĝ(diag(s) − M)``, from the hazards of ``moves`` off the diagonal."""
    leaving, least = moves.sum(axis=0), float(s.min())
    if transform.exponential:
        height, rate = transform.exponential
        with np.errstate(divide="ignore"):
            stays = np.where(s + rate + leaving > 0, 1 / (s + rate + leaving), np.inf)
        visits = matrices.neumann_series(matrices.multiply(moves, stays))
        times = matrices.multiply(stays[:, None], visits)
        return matrices.multiply(np.array(height), times), True
    whole = transform.real(np.array(least))
    if s.size == 1 or (least < 0 and np.isinf(whole)):
        return matrices.multiply(matrices.reachability(moves), whole), not np.ptp(s)
    generator = moves - np.diag(leaving + s - least)
    limit, excess = _integrated(generator, s - least, *transform.quadrature(least))
    if isinstance(transform.weight, Outflow):  # By parts, as the rule is for the survival.
        excess = np.eye(s.size) - limit + generator @ excess - least * excess
    return np.maximum(matrices.multiply(limit, whole) + excess, 0.0), True


def _integrated(generator: Array, lost: Array, ages: Array, weights: Array) -> tuple[Array, Array]:
    """The limit of ``exp(generator × age)``, and the weighted sum of its excess over that limit.

    The exponential is a polynomial on each octave of age, and squaring takes it to the next. With
    a state for those who are ``lost``, its columns sum to 1, which keeps rounding from growing.
    """
    size, fastest = lost.size, float(-generator.diagonal().min())
    jumps = np.eye(size + 1)
    jumps[:size, :size] += generator / fastest
    jumps[size, :size] = lost / fastest
    x = (_NODES + 1) / 2
    # The first panel is from 0 to 1/2, in units of the shortest wait. Panel k ends at 2^(k-1).
    times = np.stack([x / 2, (1 + x) / 2])[..., None, None]
    series, power, shares = np.zeros((2, x.size, *jumps.shape)), np.eye(size + 1), np.exp(-times)
    for k in range(1, 21):
        series += shares * power
        power, shares = power @ np.maximum(jumps, 0.0), shares * times / k
    fraction, panel = np.frexp(2 * fastest * ages)
    place = np.where(panel > 0, 4 * fraction - 3, 4 * fastest * ages - 1)
    rule = np.zeros((_MOST_DOUBLINGS + 1, x.size))
    lagrange = legendre.legvander(place, x.size - 1) @ _TO_LAGRANGE
    np.add.at(rule, panel.clip(0, _MOST_DOUBLINGS), weights[:, None] * lagrange)
    total, values = np.tensordot(rule[0], series[0], 1), series[1]
    for last in range(1, _MOST_DOUBLINGS):
        total += np.tensordot(rule[last], values, 1)
        before, values = values, values @ values
        values /= values.sum(axis=1, keepdims=True)
        if np.allclose(before[0], values[-1], rtol=1e-14, atol=0):
            break
    limit = values[-1, :size, :size]
    return limit, total[:size, :size] - rule[: last + 1].sum() * limit


def lifetime_matrix(
    network: Network, evaluate: Evaluator, s: Array, wanted: Array
) -> tuple[Array, bool]:
    """By ``wanted`` sum and group, the yield of an entrant to each of their stays and groups.

    A wanted term's head count must be wanted too. The flag is whether all are exact.
    """
    place, width = np.cumsum(wanted) - 1, network.width
    own = network.transformed(s, np.repeat(wanted[:, None], width, axis=1))
    found = np.zeros((wanted.sum(), width, wanted[: network.stays].sum(), width))
    everyone, is_exact = np.arange(width), True
    for index in np.flatnonzero(wanted).tolist():
        found[place[index], everyone, place[network.owner[index]], everyone] = own[index]
    for index, groups, matrix, exact in yields_of(network, evaluate, s, wanted):
        found[place[index], groups[:, None], place[network.owner[index]], groups] = matrix
        is_exact &= exact
    return found.reshape(wanted.sum() * width, -1), is_exact
