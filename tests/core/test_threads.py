"""The limit on BLAS threads is lifted however the calls overlap."""

import pytest
from threadpoolctl import threadpool_info, threadpool_limits

from wpcg.core.threads import serial_blas


def counts():
    return {pool["num_threads"] for pool in threadpool_info() if pool["internal_api"] == "openblas"}


@pytest.mark.skipif(not counts(), reason="NumPy does not use OpenBLAS here.")
def test_the_last_to_leave_restores_the_threads():
    first, second = serial_blas(), serial_blas()
    with threadpool_limits(2, "blas"):
        first.__enter__(), second.__enter__(), first.__exit__(None, None, None)
        assert counts() == {1}
        second.__exit__(None, None, None)
        assert counts() == {2}
