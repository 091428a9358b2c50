import mpmath
import numpy as np
import pytest

from fracomp.inference.densities import COUNTS, Rows


def log_density(y, mean, k):
    if k == np.inf:
        return y * mpmath.log(mean) - mean - mpmath.loggamma(y + 1)
    ways = mpmath.loggamma(y + k) - mpmath.loggamma(k) - mpmath.loggamma(y + 1)
    return ways + k * mpmath.log(k / (k + mean)) + y * mpmath.log(mean / (k + mean))


@pytest.mark.parametrize("k", [1e-3, 0.7, 14.9, 15.1, 1e4, 1e9, np.inf])
@pytest.mark.parametrize("y", [0, 0.5, 3, 15, 4000, 1e9])
def test_a_count_keeps_its_digits_at_any_size(y, k):
    means = np.array([1e-9, 1, 1e6, *((y + 1) * np.array([0.5, 1.0001, 1.02, 30]))])
    ones = np.ones(means.size)
    rows = Rows(np.full(means.size, COUNTS), y * ones, weights=ones, tested=ones)
    terms = rows.terms(means, np.full(means.size, k))
    with mpmath.workdps(60):
        y, k = mpmath.mpf(y), mpmath.mpf(k)
        for row, mean in enumerate(map(mpmath.mpf, means)):
            expected = float(log_density(y, mean, k))
            assert terms.log_density[row] == pytest.approx(expected, rel=1e-10, abs=1e-13)
            by_mean = mpmath.diff(lambda at: log_density(y, at, k), mean, h=mean / 10**20)
            assert terms.by_mean[row] == pytest.approx(float(by_mean), rel=1e-10, abs=1e-20)
            if k < np.inf:
                by_k = mpmath.diff(lambda at, mean=mean: log_density(y, mean, at), k)
                assert k * terms.by_size[row] == pytest.approx(k * by_k, rel=1e-9, abs=1e-11)
