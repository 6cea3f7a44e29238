"""One thread for NumPy's BLAS while wpcg works.

Its idle threads spin, and so do torch's. Code that calls the two in turn then runs up to three
times slower than with one pool. The large products are torch's, so that keeps its threads.
"""

import threading
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from functools import cache

import scipy.special  # noqa: F401  # loads SciPy's own copy of BLAS, so that it is found
from threadpoolctl import ThreadpoolController

_controller = cache(ThreadpoolController)
_lock, _limit, _users = threading.Lock(), ExitStack(), 0


@contextmanager
def serial_blas() -> Iterator[None]:
    """The limit belongs to the process, so the last caller to leave lifts it."""
    global _users
    with _lock:
        if not _users:
            _limit.enter_context(_controller().select(internal_api="openblas").limit(limits=1))
        _users += 1
    try:
        yield
    finally:
        with _lock:
            _users -= 1
            if not _users:
                _limit.close()
