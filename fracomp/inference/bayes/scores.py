"""The forecast hubs' score, and the baseline beside which they judge it."""

import numpy as np

from fracomp.support.arrays import Array

LEVELS = (0.01, 0.025, *(step / 20 for step in range(1, 20)), 0.975, 0.99)
"""The 23 quantiles that the forecast hubs score."""
_WALKS = 20_000
"""So many random walks give the baseline's score to about 1%."""


def weighted_interval_score(observed: Array, quantiles: Array) -> Array:
    """Twice the mean pinball loss of each row of ``quantiles``, which are those at ``LEVELS``."""
    excess = quantiles - observed[:, None]
    return 2 * np.mean(excess * ((excess > 0) - np.array(LEVELS)), axis=1)


def baseline(times: Array, values: Array, ahead: Array) -> Array:
    """The quantiles of a random walk from the last value, by time ``ahead`` and level.

    Each step is one of the past changes from a value to the next, with either sign. So the median
    is the last value. If no value was negative, no quantile is.
    """
    if values.size < 2:
        return np.full((ahead.size, len(LEVELS)), values[-1])
    changes = np.concatenate([np.diff(values), -np.diff(values)])
    steps = np.rint((ahead - times[-1]) / np.median(np.diff(times))).astype(int).clip(1)
    rng, walks = np.random.default_rng(0), np.zeros(_WALKS)
    found = np.empty((ahead.size, len(LEVELS)))
    for step in range(1, steps.max() + 1):
        walks += rng.choice(changes, _WALKS)
        if step in steps:
            spread = changes if step == 1 else np.concatenate([walks, -walks])
            found[steps == step] = values[-1] + np.quantile(spread, LEVELS)
    return found.clip(0) if values.min() >= 0 else found
