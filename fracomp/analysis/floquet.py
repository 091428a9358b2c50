"""R0 and the growth rate where the rates are periodic.

The growth rate is the Floquet exponent of a few cases. R0 is the number by which all transmission
must be divided to make that 0.

With rates alone, the linearised equations are stepped through one period. With memory, lags or an
operator, a Fourier series serves if the cases swing little, and a march through several periods if
they swing much. Each doubles its resolution until the answer stays the same.
"""

from collections.abc import Callable, Iterator
from contextlib import suppress

import numpy as np

from fracomp.analysis.disease_free import disease_free_seasons
from fracomp.analysis.equation_generation import EquationGeneration, generation_of
from fracomp.analysis.network import Network
from fracomp.analysis.next_generation import NextGeneration, refuse_reinfection
from fracomp.analysis.seasonal_cases import AIM, HOLD, SeasonalCases, SteppedCases, Unresolved
from fracomp.analysis.seasonal_march import MarchedCases
from fracomp.analysis.seasonal_series import SeriesCases
from fracomp.analysis.seasons import NODES, Cycle, jumps_within
from fracomp.analysis.time_dependence import time_dependent
from fracomp.derivation.guards import check_guard
from fracomp.support.arrays import Array
from fracomp.support.errors import LimitError, ModelError
from fracomp.support.progress import Progress

_SIZES = 2 ** np.arange(4, 14) + 1
_SHORT_SERIES, _LONGEST_SERIES, _MOST_ENTRIES = 65, 1025, 50_000_000
# Where rates jump, two resolutions may agree to no better than this.
_ACCEPTED = 1e-6
# A method that gives no answer at so many resolutions is given up.
_MOST_FAILURES = 4
# The cost of a step grows as the cube of the sums, so beyond these a series is tried first.
_MOST_STEPPED = 40

Answer = Callable[[SeasonalCases], float]


class Seasons:
    """A model through its period. If it ``settles``, the ``counts`` are only where it starts."""

    def __init__(self, network: Network, period: float, counts: Array, settles: bool) -> None:
        refuse_reinfection(network, counts)
        self.network, self.period, self.counts, self.settles = network, period, counts, settles
        self.jumps = jumps_within(network.instance, period)
        self._states: dict[int, Array] = {}

    def r0(self) -> float:
        return self._converged(lambda cases: cases.r0(), 0.0)

    def growth_rate(self) -> float:
        return self._converged(lambda cases: cases.growth_rate(), 1 / self.period)

    def _converged(self, answer: Answer, scale: float) -> float:
        """Errors are relative to the answer, or to ``scale`` if that is larger."""
        best, least = np.nan, np.inf
        with Progress("Seasons", _SIZES.size) as progress:
            for method, sizes in self._methods():
                before, failures = np.nan, 0
                for level, size in enumerate(sizes.tolist()):
                    progress.update(level)
                    cycle, found = Cycle(self.period, size, self.jumps), np.nan
                    with suppress(Unresolved):
                        found = answer(method(self._generation(cycle), cycle))
                    with np.errstate(all="ignore"):
                        error = np.abs(found - before) / max(abs(found), scale)
                    if found == before or error <= AIM:
                        return found
                    if error < least:
                        best, least = found, error
                    before, failures = found, failures + np.isnan(found)
                    if failures == _MOST_FAILURES:
                        break
                if least <= _ACCEPTED and sizes.max(initial=0) > _SHORT_SERIES:
                    return best
        raise LimitError(
            f"The seasonal threshold is not found to {_ACCEPTED:g}. Beside the period of "
            f"{self.period:g}, the rates change too suddenly or the cases too quickly.",
            HOLD,
        )

    def _methods(self) -> Iterator[tuple[type[SeasonalCases], Array]]:
        """Yield the methods in the order of trying, each with its resolutions."""
        sums = int(self.network.infected_sums.sum()) * self.network.width
        sizes = _SIZES[NODES.size * _SIZES * sums**2 <= _MOST_ENTRIES]
        if sizes.size < 2:
            raise LimitError(f"{sums:,} infected sums are too many for a seasonal threshold.", HOLD)
        has_rates_alone = _has_rates_alone(self.network)
        if not has_rates_alone or sums > _MOST_STEPPED:
            yield SeriesCases, sizes[sizes <= _SHORT_SERIES]
        if has_rates_alone:
            yield SteppedCases, sizes
            return
        sizes = sizes[(sizes >= _SHORT_SERIES) & (sizes <= _LONGEST_SERIES)]
        yield MarchedCases, sizes[(NODES.size * sums) ** 2 * sizes <= _MOST_ENTRIES]
        yield SeriesCases, sizes

    def _state(self, cycle: Cycle) -> Array:
        """Return the series of the disease-free counts, with as many terms as can be afforded."""
        size = min(cycle.size, _LONGEST_SERIES)
        if self.settles and size not in self._states:
            guess = self._states[max(self._states)] if self._states else None
            self._states[size] = disease_free_seasons(self.network, cycle, self.counts, guess)
        return self._states[size] if self.settles else self.counts[None]

    def _generation(self, cycle: Cycle) -> NextGeneration:
        """Return the matrices at the times of a cycle."""
        network = self.network
        held = network.at(cycle.times[:, None], network.instance.initial)
        for guard in time_dependent(network):
            check_guard(guard, held, cycle.times)
        state = self._state(cycle)

        def past(ago: float) -> tuple[Array, Array]:
            times = (cycle.times - ago) % cycle.period
            return times, np.maximum(cycle.values_at(state, times), network.system.lowest)

        generation = generation_of(network, cycle.times, past)
        if isinstance(generation, EquationGeneration) and generation.may_oscillate:
            raise ModelError(
                "A loss with a lag makes a few cases swing about 0, which leaves no seasonal "
                "threshold.",
                HOLD,
            )
        return generation


def _has_rates_alone(network: Network) -> bool:
    if network.fractional or network.instance.lags:
        return False
    moving = network.infected[network.home[network.system.moving_stays]].any()
    rows = (network.transforms[index] for index in np.flatnonzero(network.infected_sums))
    return not moving and all(transform.exponential for row in rows for transform in row)
