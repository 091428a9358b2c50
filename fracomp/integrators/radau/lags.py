"""The lags of one run: their forcing as the first pieces of their memory, and their echoes.

``lag_sums`` reads that memory within a step.
"""

from collections.abc import Sequence

import numpy as np
from numpy.polynomial import legendre

from fracomp.derivation.primitives import Lag
from fracomp.integrators.radau.discontinuities import bend_times
from fracomp.integrators.radau.lag_sums import Lagged, new_lagged
from fracomp.integrators.radau.tableau import STAGES
from fracomp.integrators.times import SNAP
from fracomp.support.arrays import Array

_LEAST_ROOM = 256
_MOST_HALVINGS = 12
"""The forcing's own pieces are smooth, so that this many halvings reach any tolerance."""
_NEGLIGIBLE_JUMP = 1e-3
"""A jump below this share of the tolerance has no echo."""

_POINTS = legendre.leggauss(STAGES)[0]
_TO_SERIES = np.linalg.inv(legendre.legvander(_POINTS, STAGES - 1))


class Lags:
    """The memory of some lags, during one run.

    Args:
        earlier: That of the run before, which sets the scale of the inputs' errors.

    Attributes:
        echoes: By time still to come, the jump of each lag there, by lag and group.
    """

    def __init__(
        self, lags: Sequence[Lag], end: float, tolerance: float, earlier: "Lags | None"
    ) -> None:
        self._lags, self._end, self._tolerance = lags, end, tolerance
        self._delays = np.array([lag.delays for lag in lags])
        self.echoes: dict[float, Array] = {}
        self._size: Array = earlier._size.copy() if earlier else np.zeros(self._delays.shape)
        self._has_sizes = int(earlier is not None)
        self._store(*self._pieces_before_start())

    def _store(self, edges: Array, series: Array) -> None:
        lags, groups = self._delays.shape
        arrays = new_lagged(lags, groups, max(_LEAST_ROOM, 2 * len(series)))
        self.arrays: Lagged = arrays._replace(size=self._size, has_sizes=self._has_sizes)
        self.arrays.delays[:], self.arrays.pieces[0] = self._delays, len(series)
        self.arrays.edges[: edges.size], self.arrays.series[: len(series)] = edges, series

    def _pieces_before_start(self) -> tuple[Array, Array]:
        """Edges from the longest lag to 0, and between them series that meet the tolerance."""
        edges = np.unique(np.concatenate([lag.pieces.edges for lag in self._lags]))
        edges = edges if edges.size > 1 else np.array([-1.0, 0.0])
        for _ in range(_MOST_HALVINGS):
            middles, halves = (edges[1:] + edges[:-1]) / 2, np.diff(edges) / 2
            times = (middles[:, None] + halves[:, None] * _POINTS).ravel()
            values = np.stack([lag.before_start(times) for lag in self._lags], axis=1)
            by_piece = values.reshape(-1, STAGES, *self._delays.shape)
            series = np.moveaxis(by_piece, 1, -1) @ _TO_SERIES.T
            allowed = self._tolerance * np.abs(values).max(axis=0)
            is_rough = (np.abs(series[..., -2:]).max(axis=-1) > allowed).any(axis=(1, 2))
            found = edges, series
            if not is_rough.any():
                break
            edges = np.union1d(edges, middles[is_rough])
        return found

    def make_room(self) -> None:
        """Forget the pieces that no lag can reach any more, and leave as much room again."""
        edges, series = self.arrays.edges, self.arrays.series
        first = max(edges.searchsorted(edges[-1] - self._delays.max()) - 2, 0)
        self._store(edges[first:], series[first:])

    def bends(self, abrupt: Array) -> Array:
        """The first echoes of some ``abrupt`` times, and of the forcing's jumps."""
        delays = np.unique(self._delays[self._delays > 0])
        of_forcing = [lag.breaks(delay) for lag in self._lags for delay in np.unique(lag.delays)]
        return bend_times(np.concatenate([abrupt, *of_forcing]), delays, self._end)

    def at(self, time: float) -> tuple[Array, Array]:
        """By lag and group, what the past gives just before this time, and just after it."""
        before = self._before(time - self._delays, SNAP * time) * (self._delays > 0)
        return before, before + self.echoes.pop(time, 0.0)

    def start_echoes(self, stops: Array) -> None:
        """Note the jumps of the forcing. Each of their times must be among the ``stops``."""
        for jump in np.unique(np.concatenate([lag.pieces.jumps for lag in self._lags])).tolist():
            after = np.array(
                [lag.before_start(np.array([jump * (1 - SNAP)]))[0] for lag in self._lags]
            )
            self.note_jump(jump, after, stops)

    def note_jump(self, time: float, inputs: Array, stops: Array) -> None:
        """Add the ``echoes`` of a jump of the inputs to these values, on ``stops`` if near one."""
        before = self._before(np.full(inputs.shape, time), SNAP * abs(time))
        change, size = inputs - before, np.maximum(np.abs(before), np.abs(inputs))
        matters = np.abs(change) > _NEGLIGIBLE_JUMP * self._tolerance * size
        for delay in np.unique(self._delays[matters & (self._delays > 0)]).tolist():
            echo = time + delay
            nearest = float(stops[np.abs(stops - echo).argmin()])
            echo = nearest if abs(nearest - echo) <= 2 * SNAP * echo else echo
            if max(time, 0) < echo <= self._end:
                self.echoes[echo] = self.echoes.get(echo, 0.0) + change * (self._delays == delay)

    def _before(self, times: Array, rounding: float) -> Array:
        """The inputs just before some times, which are by lag and group."""
        edges = self.arrays.edges[: self.arrays.pieces[0] + 1]
        pieces = edges[1:-1].searchsorted(times - 2 * rounding)
        shares = ((times - edges[pieces]) / np.diff(edges)[pieces]).clip(0, 1)
        series = self.arrays.series[pieces, *np.indices(times.shape)]
        return np.asarray((series * legendre.legvander(2 * shares - 1, STAGES - 1)).sum(axis=-1))
