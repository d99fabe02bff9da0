"""Keeping NumPy's small matrix products on one thread.

BLAS threads spin while they wait. Beside JAX's threads, or other workers, that makes such products many times slower.
"""

from collections.abc import Iterator
from contextlib import contextmanager
from functools import cache
from threading import Lock

from threadpoolctl import ThreadpoolController

_libraries = cache(ThreadpoolController)
_in_force = Lock()


@contextmanager
def one_blas_thread() -> Iterator[None]:
    # The limit holds for the whole process, so only the call that set it may lift it.
    if not _in_force.acquire(blocking=False):
        yield
        return
    try:
        with _libraries().limit(limits=1, user_api="blas"):
            yield
    finally:
        _in_force.release()
