"""The draws of a posterior, carried on past the data."""

import numpy as np

from fracomp.inference.bayes.target import Target
from fracomp.inference.predictive import Draws
from fracomp.support.arrays import Array
from fracomp.support.errors import held_warnings

_ATTEMPTS = 20
"""A future that makes the model invalid, as by a probability above 1, is drawn so many times."""


class Futures(Draws):
    """Draws in which each random walk goes on, to the end of a row at the time ``end``.

    A draw has the same future however far it is followed, so separate calls agree.

    Args:
        values: The posterior's draws, with a value for each name of the target's prior.
        rows: The indices of the draws that are wanted.
    """

    what = "draws"

    def __init__(self, target: Target, values: Array, rows: Array, end: float, seed: int) -> None:
        self._rows, self._seed, self._walks = rows, seed, target.prior.walks
        self._all_draws = len(values)
        likelihood = target.likelihood
        self._size, columns = likelihood.unrefined.size, likelihood.unrefined.columns
        sizes = values[rows, self._size : len(likelihood.names)]
        noise = np.array([likelihood.noise.by_column(own) for own in sizes])
        end = max(float(column.ends(np.array([end]))[0]) for column in columns)
        counts = [target.levels_to(walk.rule, end, True) for walk in self._walks]
        # How many levels each walk needs beyond those that were sampled.
        self._extra = np.subtract(counts, target.counts).clip(0).tolist()
        if any(self._extra):
            self.attempts = _ATTEMPTS
            with held_warnings():  # Sampling has given them.
                likelihood = target.with_levels(np.add(target.counts, self._extra).tolist())
        super().__init__(likelihood.unrefined, values[rows], noise)

    def values(self, attempt: int = 0) -> Array:
        pieces, done = [], 0
        for index, (walk, count) in enumerate(zip(self._walks, self._extra, strict=True)):
            if count:
                rng = np.random.default_rng([self._seed, 1, index, attempt])
                # Level by level and for all draws, so that neither the end nor the rows matter.
                shape = walk.strands, self._all_draws
                steps = [rng.standard_normal(shape)[:, self._rows] for _ in range(count)]
                pieces.append(self._values[:, done : walk.in_model.stop])
                pieces.append(walk.carried_on(self._values, steps))
                done = walk.in_model.stop
        return np.hstack([*pieces, self._values[:, done : self._size]])
