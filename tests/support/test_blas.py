"""BLAS keeps to one thread during a search, and gets its own number back afterwards."""

import pytest
import scipy.linalg  # noqa: F401  It loads scipy's own copy.
from threadpoolctl import threadpool_info, threadpool_limits

from fracomp.support.blas import one_blas_thread


def threads():
    return {pool["num_threads"] for pool in threadpool_info() if pool["user_api"] == "blas"}


def test_the_last_of_overlapping_blocks_restores_the_threads():
    if not threads():
        pytest.skip("This BLAS has no threads to set.")
    with threadpool_limits(2, "blas"):
        first, second = one_blas_thread(), one_blas_thread()
        first.__enter__()
        second.__enter__()
        first.__exit__(None, None, None)
        assert threads() == {1}
        second.__exit__(None, None, None)
        assert threads() == {2}
