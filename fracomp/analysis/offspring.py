"""The offspring of a case, in a state that changes while it is infectious.

Let W(t) be the offspring, by type, of someone who enters a stay at t. With the F and V of
``next_generation``, each sum of the stay earns c = F + W·V, so

    W(t) = Σ ∫ θ(t + a, t) g(a) c(t + a) da.

This is solved backward on a grid. c is linear between its points, g is integrated exactly against
that, and beyond the last point c is held while the whole tail of g is summed.
"""

import numpy as np

from fracomp.analysis import matrices
from fracomp.analysis.laplace import LaplaceTransform
from fracomp.analysis.next_generation import NextGeneration
from fracomp.derivation.history import aged
from fracomp.kernels import Weight
from fracomp.support.arrays import Array
from fracomp.support.progress import Progress

# An infinite tail is carried as the first number, and a result above the second comes from one.
_ENDLESS_TAIL, _ENDLESS_RESULT = 1e100, 1e40
# Below this exponent, a series has more digits than the formula.
_SMALL = 1e-4


class CumulativeWeight:
    """U(a) = ∫ exp(−discount·x) g(x) dx up to the age a, linear between close ages."""

    def __init__(self, weight: Weight, discount: float, end: float) -> None:
        breaks = weight.breaks()
        ages = 2.0 ** np.arange(min(-30, np.log2(end) - 40), np.log2(end) + 1, 1 / 128)
        self.ages = np.unique(np.concatenate([[0.0], ages, breaks, breaks * (1 - 1e-9)]))
        cells = weight.integrals(self.ages, discount) * np.exp(-discount * self.ages[:-1])
        self.values = np.append(0.0, np.cumsum(cells))
        self.slopes = np.append(cells / np.diff(self.ages), 0.0)
        means = (self.values[1:] + self.values[:-1]) / 2
        self.areas = np.append(0.0, np.cumsum(means * np.diff(self.ages)))

    def __call__(self, ages: Array) -> Array:
        return np.interp(ages, self.ages, self.values)

    def shares(self, ages: Array) -> Array:
        """Return the integral of the weight against the hat function of each of ``ages``."""
        cell = self.ages.searchsorted(ages, "right") - 1
        past = ages - self.ages[cell]
        areas = self.areas[cell] + past * (self.values[cell] + past * self.slopes[cell] / 2)
        means = (areas[1:] - areas[:-1]) / (ages[1:] - ages[:-1])
        shares = np.append(means, self(ages[-1]))
        shares[1:] -= means
        return shares


class _ExponentialSums:
    """Sums with one exponential weight and one hazard, whose integral obeys a recurrence."""

    def __init__(self, form: tuple[float, float], hazard: Array, t: Array) -> None:
        (height, rate), steps = form, np.diff(t)
        x = ((hazard[1:] + hazard[:-1]) / 2 + rate) * steps
        safe = np.maximum(x, _SMALL)
        whole = np.where(x < _SMALL, 1 - x / 2, -np.expm1(-safe) / safe)
        late = np.where(x < _SMALL, 0.5 - x / 3, (whole - np.exp(-safe)) / safe)
        self.early, self.late = height * steps * (whole - late), height * steps * late
        self.decay = np.exp(-x)

    def integral(self, i: int, earned: Array, following: Array) -> tuple[float, Array]:
        """Return the share of point ``i`` in the integral from there, and what the rest add.

        ``earned`` is c by time, sum and type, and ``following`` is the integral from point i + 1.
        """
        return self.early[i], self.late[i] * earned[i + 1] + self.decay[i] * following


class _GeneralSums:
    """Sums with one weight and one hazard, whose integral runs over all the later points."""

    def __init__(self, weight: Weight, hazard: Array, t: Array) -> None:
        # The least hazard is integrated with the weight, and only the excess is interpolated.
        self.t, least = t, float(hazard.min())
        self.cumulative = CumulativeWeight(weight, least, t[-1])
        excess = ((hazard[1:] + hazard[:-1]) / 2 - least) * np.diff(t)
        self.excess = np.append(0.0, np.cumsum(excess))
        # A light tail is over long before the grid is.
        reached = self.cumulative.values
        over = self.cumulative.ages[reached.searchsorted((1 - 1e-13) * reached[-1])]
        self.stops = t.searchsorted(t + over, "right") + 1
        left = t[-1] - t
        surviving = np.exp(self.excess - self.excess[-1] - least * left)
        ages, where = np.unique(left, return_inverse=True)
        tail = matrices.multiply(aged(weight, hazard[-1], ages)[where], surviving)
        self.tail = np.minimum(tail, _ENDLESS_TAIL)

    def integral(self, i: int, earned: Array, following: Array) -> tuple[float, Array]:
        ahead = slice(i, self.stops[i])
        shares = self.cumulative.shares(self.t[ahead] - self.t[i])
        shares *= np.exp(self.excess[i] - self.excess[ahead])
        inside = shares[1:] @ earned[ahead][1:].reshape(shares.size - 1, -1)
        return shares[0], inside.reshape(following.shape) + self.tail[i] * earned[-1]


def offspring_on(t: Array, generation: NextGeneration, force: Array) -> Array:
    """Return W by time, infected stay and type, given F by time, type and sum."""
    force, onward = force.swapaxes(1, 2), generation.transitions.swapaxes(1, 2)
    stay_of = (generation.owner == np.arange(generation.size)[:, None]).astype(float)

    # From the last point on nothing changes, so W there is that of the next-generation matrix.
    yields = generation.laplace(0.0)[-1]
    lifetime = matrices.multiply(stay_of, yields)
    visits = matrices.neumann_series(matrices.product(lifetime, onward[-1]))
    result = np.empty((t.size, generation.size, force.shape[2]))
    result[-1] = matrices.product(visits, matrices.product(lifetime, force[-1]))
    result[-1] = np.minimum(result[-1], _ENDLESS_TAIL)
    earned = force[-1] + onward[-1] @ result[-1]
    integral = np.minimum(matrices.multiply(yields[:, None], earned), _ENDLESS_TAIL)

    alike: dict[tuple[LaplaceTransform, bytes], list[int]] = {}
    hazards = generation.discount
    for index in np.flatnonzero(force.any(axis=(0, 2)) | onward.any(axis=(0, 2))).tolist():
        key = generation.transforms[index], hazards[:, index].tobytes()
        alike.setdefault(key, []).append(index)
    sets = []
    for (transform, _), own in alike.items():
        form, hazard = transform.exponential, hazards[:, own[0]]
        sums = (
            _ExponentialSums(form, hazard, t) if form else _GeneralSums(transform.weight, hazard, t)
        )
        sets.append((np.array(own), sums, np.tile(earned[own], (t.size, 1, 1))))

    now, later, identity = np.zeros((len(earned), 1)), np.zeros_like(earned), np.eye(len(stay_of))
    with Progress("Reproduction numbers", t.size) as progress:
        for i in range(t.size - 2, -1, -1):
            for members, sums, history in sets:
                now[members], later[members] = sums.integral(i, history, integral[members])
            known = stay_of @ (later + now * force[i])
            result[i] = np.linalg.solve(identity - stay_of @ (now * onward[i]), known)
            earned = force[i] + onward[i] @ result[i]
            integral = later + now * earned
            for members, _, history in sets:
                history[i] = earned[members]
            progress.update(t.size - i)
    return np.where(result > _ENDLESS_RESULT, np.inf, np.maximum(result, 0.0))
