"""OpenBLAS keeps to one thread during a search, and gets its own number back afterwards."""

import pytest

from fracomp.support import blas


def test_the_threads_come_back_when_the_last_of_two_overlapping_blocks_ends():
    if not blas._controls():
        pytest.skip("numpy and scipy use another BLAS.")

    def threads():
        return {get() for get, _ in blas._controls()}

    with blas.one_blas_thread():  # It undoes this test's own setting.
        held, blas._found[:] = blas._found[:], []
        try:
            for _, put in blas._controls():
                put(2)
            first, second = blas.one_blas_thread(), blas.one_blas_thread()
            first.__enter__()
            second.__enter__()
            first.__exit__(None, None, None)
            during = threads()
            second.__exit__(None, None, None)
            assert (during, threads()) == ({1}, {2})
        finally:
            blas._found[:] = held
