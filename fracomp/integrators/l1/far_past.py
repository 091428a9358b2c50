"""What the blocks before the present one add to a memory sum, by FFT.

After ``k`` blocks, the last ``2^j`` of them, for the largest ``2^j`` that divides ``k``, are
convolved into the next ``2^j``. That covers each pair of blocks once, in ``n log² n`` time.
"""

from typing import NamedTuple

import numpy as np

from fracomp.integrators.l1.weights import Rows
from fracomp.support.arrays import Array

_DIED_OUT = 1e-13
"""Weights that end below this share of their largest are taken to decay exponentially."""
_HEADROOM = 10
"""With that decay taken out, no weight is more than so many times the largest."""
_LARGEST_EXPONENT = 700.0
"""The exponential of anything much larger overflows."""


class _Ahead(NamedTuple):
    """What is already known to add to the steps from ``start`` on, and its discount since."""

    start: int
    values: Array
    discount: Array


class FarPast:
    """The far past of one channel's ``rows``, for blocks of ``block`` steps."""

    def __init__(self, rows: Rows, groups: int, block: int) -> None:
        self._weights, self._steps, self._block = rows.weights, rows.weights.shape[-1], block
        self._rows = np.flatnonzero(rows.weights[:, :, 1:].any(axis=(1, 2)) & (rows.tail is None))
        """Those that need it: they have a weight beyond lag 0, and no tail of exponentials."""
        kept = self._steps if self._rows.size and self._steps > block else 0
        self._signal, self._discounts = np.empty((groups, kept)), np.empty((groups, kept // block))
        self._spectra: dict[int, tuple[Array, Array]] = {}
        self._ahead = [] if rows.forcing is None else [_Ahead(0, rows.forcing, np.ones(groups))]

    def fill(self, far: Array, start: int) -> None:
        """Write into ``far`` what the past adds to the block that begins at step ``start``."""
        far[:] = 0
        self._ahead = [part for part in self._ahead if start < part.start + part.values.shape[-1]]
        for part in self._ahead:
            values = part.values[..., start - part.start :][..., : self._block]
            far[..., : values.shape[-1]] += values * part.discount[:, None]

    def push(self, end: int, signal: Array, discount: Array) -> None:
        """Take in the block that stops at ``end``, discounted to there, and its whole discount."""
        from scipy import fft

        for part in self._ahead:
            part.discount[:] *= discount
        if not self._rows.size:
            return
        groups, done = len(signal), end // self._block
        self._signal[:, end - self._block : end], self._discounts[:, done - 1] = signal, discount
        count = done & -done  # The largest power of 2 that divides it.
        size = count * self._block
        reach = min(size, self._steps - end)
        length = fft.next_fast_len(size + reach, real=True)
        spectrum, decay = self._spectrum(length)
        # Each block is stored discounted to its own end, and here on to the end of the last.
        later = np.ones((groups, count, 1))
        later[:, -2::-1, 0] = self._discounts[:, done - 1 : done - count : -1].cumprod(axis=1)
        source = self._signal[:, end - size : end].reshape(groups, count, self._block) * later
        source = source.reshape(groups, size) * decay[size:0:-1]
        sums = fft.irfft(fft.rfft(source, length) * spectrum, length)[..., size : size + reach]
        values = np.zeros((len(self._weights), groups, reach))
        values[self._rows] = sums * decay[:reach]
        self._ahead.append(_Ahead(end, values, np.ones(groups)))

    def _spectrum(self, length: int) -> tuple[Array, Array]:
        """The transform of the weights over their exponential decay, and that decay by lag.

        Otherwise the rounding from an epidemic's peak would swamp the trough that follows it.
        """
        from scipy import fft

        if length not in self._spectra:
            weights = self._weights[self._rows, :, :length]
            weights[..., 0] = 0
            sizes, lags, rate = np.abs(weights[..., 1:]), np.arange(weights.shape[-1]), 0.0
            largest = sizes.max(axis=-1, keepdims=True)
            if np.all(sizes[..., -1:] <= _DIED_OUT * largest):
                with np.errstate(divide="ignore", invalid="ignore"):
                    rates = (np.log(_HEADROOM * largest) - np.log(sizes)) / lags[1:]
                rate = np.min(rates, where=sizes > 0, initial=_LARGEST_EXPONENT)
                weights *= np.exp(np.minimum(rate * lags, _LARGEST_EXPONENT))
            self._spectra[length] = fft.rfft(weights, length), np.exp(-rate * np.arange(length))
        return self._spectra[length]
