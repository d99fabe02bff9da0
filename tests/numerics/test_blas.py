import numpy as np  # noqa: F401  (loads BLAS)
import pytest
from threadpoolctl import threadpool_info, threadpool_limits

from maxid_jax.numerics.blas import one_blas_thread


def threads():
    return [library["num_threads"] for library in threadpool_info() if library["user_api"] == "blas"]


def test_overlapping_limits_leave_the_threads_as_they_were():
    if not threads():
        pytest.skip("this BLAS has no threads to limit")
    with threadpool_limits(2):
        before, first, second = threads(), one_blas_thread(), one_blas_thread()
        first.__enter__()
        second.__enter__()
        assert min(threads()) == 1
        first.__exit__(None, None, None)
        second.__exit__(None, None, None)
        assert threads() == before
