"""The rates of a network, linearised at a state.

Every slope of a rate is found by a complex step. It is exact to rounding, and at an empty
compartment or at the corner of a ``max`` it gives the slope on the side of more people.

A disturbance exp(z·t) reaches a rate through a lag τ with the factor exp(−z τ). So each slope is
split into parts by how long ago the state was disturbed.
"""

from collections.abc import Callable

import numpy as np

from fracomp.analysis.network import Network
from fracomp.support.arrays import Array
from fracomp.support.errors import ModelError

# So small that its square is lost in rounding.
_IMAGINARY_STEP = 1e-40
# A smaller share of the largest weight in a conserved sum is rounding.
_NO_WEIGHT = 1e-12


def slopes(function: Callable[[Array], Array], point: Array, directions: Array) -> Array:
    """Return the derivative along each of the ``directions``, which make the first axis."""
    return np.imag(function(point + 1j * _IMAGINARY_STEP * directions)) / _IMAGINARY_STEP


def has_finite_slopes(network: Network, time: float, sums: Array) -> bool:
    """Whether no flow rises as a root of an empty compartment, and so faster for a shorter step."""
    sums = np.where(np.isfinite(sums), sums, 0.0)
    sizes = np.array([1.0, _IMAGINARY_STEP])[:, None, None]

    def flows(sums: Array) -> Array:
        return network.rates(time, sums)[0]

    with np.errstate(all="ignore"):
        found, nearer = np.abs(slopes(flows, sums, sizes * (sums == 0))) / sizes
    return not np.any(nearer > 2 * found)


def echelon(weights: Array) -> tuple[Array, list[int]]:
    """Return rows with the same span, each with a 1 where the others have 0, and those places."""
    weights, places = weights.copy(), []
    for index, row in enumerate(weights):
        places.append(int(np.abs(row).argmax()))
        row /= row[places[-1]]
        others = np.arange(len(weights)) != index
        weights[others] -= np.outer(weights[others, places[-1]], row)
    return np.where(np.abs(weights) > _NO_WEIGHT, weights, 0.0), places


class Linearisation:
    """The rates at some sums, and their slopes. Sums and stays go by flat index.

    Not every sum is a variable of its own. A term with a constant weight is a multiple of its head
    count, and the share that an empty source serves follows what arrives there. A slope by a
    variable includes the change of the sums that are tied to it.

    Attributes:
        is_variable: By sum.
        basis: How each sum (column) changes with each variable (row).
        inflow, hazard: By stay.
        d_inflow, d_hazard: By stay and variable, for a disturbance that has always been there.
        delays: 0, and then the network's.
        d_inflows, d_hazards: The parts of those slopes, with the ``delays`` as a first axis.
    """

    def __init__(self, network: Network, time: float, sums: Array) -> None:
        self.network, self.time, self.sums = network, time, np.where(np.isfinite(sums), sums, 0.0)
        self.values = self.sums.ravel()
        self.owner = (network.owner[:, None] * network.width + np.arange(network.width)).ravel()
        self.transforms = [transform for row in network.transforms for transform in row]
        self.inflow, self.hazard = (part.ravel() for part in network.rates(time, self.sums))
        self.basis, self.is_variable = np.eye(sums.size), np.ones(sums.size, dtype=bool)
        for term in range(self.inflow.size, sums.size):
            head = self.owner[term]
            own, heads = self.transforms[term].exponential, self.transforms[head].exponential
            if own and heads and np.isclose(own[1], heads[1], rtol=1e-12, atol=0):
                self.basis[head, term], self.is_variable[term] = own[0], False
        self.delays = np.array([0.0, *network.delays])
        if network.empty_stays.any():
            self._tie_empty_sources(np.flatnonzero(network.empty_stays))
        self.d_inflows, self.d_hazards = self._slopes_of_rates()
        self.d_inflow, self.d_hazard = self.d_inflows.sum(axis=0), self.d_hazards.sum(axis=0)
        if not (np.isfinite(self.d_inflow).all() and np.isfinite(self.d_hazard).all()):
            raise ModelError(
                "A rate has no finite slope at an equilibrium, so its stability cannot be found.",
                "Look for a division by a count that is 0 there.",
            )

    def slopes(self, function: Callable[[Network, Array], Array]) -> Array:
        """Return the slopes of a function of a network and sums, by delay and then as its values.

        The function is given the sums with the variables as their first axis.
        """
        network, directions = self.network, self.basis.reshape(-1, *self.sums.shape)

        def by_delay(sums: Array) -> Array:
            if not network.delays:
                return function(network, sums)[None]
            counts, still = network.counts(sums), sums.real.astype(complex)
            present = network.with_past(None, network.counts(still), still)
            pasts = (network.with_past(delay, counts, sums) for delay in network.delays)
            return np.array([function(present, sums), *(function(one, still) for one in pasts)])

        return slopes(by_delay, self.sums, directions)

    def _slopes_of_rates(self) -> Array:
        found = self.slopes(lambda network, sums: np.stack(network.rates(self.time, sums), axis=1))
        return found.reshape(self.delays.size, self.values.size, 2, -1).transpose(2, 0, 3, 1)

    def _tie_empty_sources(self, empty: Array) -> None:
        """An empty source passes on all that arrives, so its inflow equals hazard × share."""
        if not self.hazard[empty].all():
            raise ModelError(
                "A count asks for nobody at an equilibrium in which its source is empty, so the "
                "stability of that state cannot be found.",
                "Give the edge a rate, or use final_size.",
            )
        d_inflows, d_hazards = self._slopes_of_rates()[:, :, empty]
        surplus, *lagged = d_inflows - self.values[empty, None] * d_hazards
        if np.any(lagged):
            raise ModelError(
                "A lag acts on the source of a count that is empty at an equilibrium, and the "
                "stability of such a state is not computed.",
                "Give the edge a rate, or use final_size.",
            )
        shares = np.linalg.solve(np.diag(self.hazard[empty]) - surplus[:, empty], surplus)
        self.basis[:, empty], self.is_variable[empty] = shares.T, False
