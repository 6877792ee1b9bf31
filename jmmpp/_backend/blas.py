"""Keep the host's linear algebra to one thread.

Its matrices are small and many. BLAS's threads then gain nothing, and where another process holds
a core they wait for each other, which makes a fit several times as long.
"""

import contextlib
import threading
from collections.abc import Iterator

from threadpoolctl import threadpool_limits

_LOCK = threading.Lock()
_LIMITS: list[threadpool_limits] = []
"""Shared, so that the last of several threads to leave restores what the first one found."""


@contextlib.contextmanager
def single_threaded() -> Iterator[None]:
    """For a block or, as a decorator, for a function."""
    import scipy.linalg  # noqa: F401  It has a BLAS of its own, which must be loaded to be limited.

    with _LOCK:
        _LIMITS.append(threadpool_limits(1, user_api="blas"))
    try:
        yield
    finally:
        with _LOCK:
            _LIMITS.pop().restore_original_limits()
