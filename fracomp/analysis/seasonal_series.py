"""A few cases under periodic rates, as ``exp(z t)`` times a Fourier series.

A stay multiplies the term of frequency ``ω`` by ``ĝ(z + iω + mean λ)``, whatever its memory. That
holds for a periodic hazard ``λ`` too, once its swing is divided out. No tail is cut off, but as
many digits are lost as there are between the peak and the trough of the cases.
"""

from collections.abc import Callable

import numpy as np

from fracomp.analysis.euler_lotka import euler_lotka_root
from fracomp.analysis.next_generation import NextGeneration
from fracomp.analysis.seasonal_cases import AIM, HOLD, SeasonalCases, Unresolved
from fracomp.analysis.seasons import Cycle, symbols_at, transforms_at
from fracomp.support.arrays import Array
from fracomp.support.errors import ModelError

# Up to this size, all eigenvalues are found as quickly as Arnoldi's method finds one.
_LARGEST_DENSE = 70
# The error of a transform in closed form and by quadrature. Noise of that size is added, so that
# two resolutions cannot agree on an answer that it decides.
_CLOSED_NOISE, _QUADRATURE_NOISE = 1e-15, 1e-12
# The modes of some moves lose as many digits as their matrix's condition number has.
_WORST_CONDITION = 1e5


class SeriesCases(SeasonalCases):
    """The map from the entries to each stay to those that they cause, as Fourier series."""

    def __init__(self, generation: NextGeneration, cycle: Cycle) -> None:
        super().__init__(generation, cycle)
        if self.network.fractional:
            # No swing can be divided out under an operator, so the hazard is held at its largest.
            largest, heads = self.hazard.max(axis=0), np.arange(self.owner.size)
            self.onward[0.0][:, heads, heads] += largest - self.hazard
            self.hazard[:] = largest
        self.modes = {stay: self._modes(stay, moves) for stay, moves in self.aged_moves.items()}
        self.used = np.any([m != 0 for m in (*self.new.values(), *self.onward.values())], (0, 1, 2))
        self.series = {
            lag: (cycle.series(m), cycle.series(self.onward[lag])) for lag, m in self.new.items()
        }
        self.swing = cycle.swing(cycle.series(self.hazard))
        closed = [transform.closed or transform.exponential for transform in self.mean.transforms]
        noise = np.random.default_rng(cycle.size).normal(size=(cycle.frequencies.size, len(closed)))
        self.noise = 1 + noise * np.where(list(map(bool, closed)), _CLOSED_NOISE, _QUADRATURE_NOISE)
        self._yields: dict[float, Array] = {}

    def _modes(self, stay: int, moves: Array) -> tuple[Array, Array, Array]:
        """Diagonalise the mean hazards less the moves: the rates, the modes and their inverse."""
        hazard = self.hazard[:, self.stay == stay][:, : self.network.width]
        mean = self.cycle.mean(hazard)
        rates, modes = np.linalg.eig(np.diag(mean) - moves[0])
        swings_alike = np.allclose(hazard - mean, (hazard - mean)[:, :1], 0, AIM * mean.max())
        if (
            np.ptp(moves, axis=0).any()
            or not swings_alike
            or np.linalg.cond(modes) > _WORST_CONDITION
        ):
            raise ModelError(
                f"{self.network.system.stays[stay].place}: its cases keep their time in the stay "
                "as they move between groups. No seasonal threshold is found if those moves form "
                "a chain or change with time, or if the hazards swing differently in each group.",
                HOLD,
            )
        return rates, modes, np.linalg.inv(modes)

    def _yields_at(self, z: float) -> Array:
        """Return ĝ by frequency and sum. For people who move with their ages, a group is a mode."""
        if z not in self._yields:
            cycle, rates = self.cycle, self.cycle.mean(self.hazard).astype(complex)
            used = self.used | np.isin(self.stay, list(self.modes)) & self._used_in_any_group()
            for stay, (own, _, _) in self.modes.items():
                rates[self.stay == stay] = own[self.group[self.stay == stay]]
            found = np.zeros(self.noise.shape, complex)
            if self.network.fractional:
                symbols = symbols_at(self.network.symbol, z, cycle)[:, self.stay, self.group]
                found[:, used] = 1 / (symbols + rates)[:, used]
            else:
                transforms = [self.mean.transforms[index] for index in np.flatnonzero(used)]
                found[:, used] = transforms_at(transforms, z + rates[used], cycle)
            if not np.isfinite(found).all():
                raise Unresolved
            self._yields = {z: found * self.noise}
        return self._yields[z]

    def _used_in_any_group(self) -> Array:
        width = self.network.width
        return np.repeat(self.used.reshape(-1, width).any(axis=1), width)

    def _radius(self, z: float, transmission: float) -> float:
        cycle, yields, width = self.cycle, self._yields_at(z), self.network.width
        shape = cycle.size, self.mean.size, -1
        couplings = {lag: transmission * new + onward for lag, (new, onward) in self.series.items()}

        def apply(flat: Array) -> Array:
            entering = cycle.spectrum(flat.reshape(shape)[:, self.owner] * self.swing[..., None])
            kept = yields[..., None] * entering
            for stay, (_, modes, inverse) in self.modes.items():
                for own in np.flatnonzero(self.stay == stay).reshape(-1, width):
                    kept[:, own] = modes @ (yields[:, own, None] * (inverse @ entering[:, own]))
            sums = cycle.from_spectrum(kept) / self.swing[..., None]
            caused = couplings[0.0] @ sums
            for lag in couplings.keys() - {0.0}:
                delay = np.exp(-lag * (z + cycle.frequencies))[:, None, None]
                caused += couplings[lag] @ cycle.from_spectrum(delay * cycle.spectrum(sums))
            return caused.reshape(flat.shape)

        return _perron_root(apply, cycle.size * self.mean.size)

    def excess(self, transmission: float) -> float:
        return self._radius(0.0, transmission) - 1

    def growth_rate(self) -> float:
        def gain(z: float, yields: Array) -> float:
            """It is inf at the mean rates only if it is so in the seasons."""
            is_endless = np.isinf(yields).any() and np.isinf(self.mean.gain(z, yields))
            return np.inf if is_endless else self._radius(z, 1.0)

        return euler_lotka_root(self.mean, gain)


def _perron_root(apply: Callable[[Array], Array], size: int) -> float:
    """Return the rightmost eigenvalue of a linear map of vectors, or of the columns of a matrix."""
    from scipy.sparse.linalg import ArpackError, LinearOperator, eigs

    image = apply(np.eye(size) if size <= _LARGEST_DENSE else np.ones(size))
    if not np.isfinite(image).all():
        raise Unresolved
    if size <= _LARGEST_DENSE or not image.any():
        return float(np.linalg.eigvals(image).real.max()) if image.any() else 0.0
    operator = LinearOperator((size, size), apply, dtype=float)
    try:
        (root,), _ = eigs(operator, 1, which="LR", v0=image, ncv=40, maxiter=30, tol=1e-14)
    except ArpackError:
        raise Unresolved from None
    return float(root.real)
