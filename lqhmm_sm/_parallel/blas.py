"""Limit BLAS to one thread while a model is fitted.

The matrices are small, so more threads only slow the products, and would change their rounding.
"""

import threading
from collections.abc import Callable, Generator
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from functools import cache
from typing import Any

import numpy as np
from threadpoolctl import ThreadpoolController

# Creating a controller scans the loaded libraries, so one is reused.
_get_controller = cache(ThreadpoolController)


class _ProcessWideLimit:
    """OpenBLAS has one limit for the process, so the first user sets it and the last restores it.

    threadpoolctl tracks a limit by the thread that set it, for as long as that thread is alive.
    If one user set the limit and another restored it, the restoration could be ignored while the
    first was alive. Each change is therefore made by a thread that then ends.
    """

    def __init__(self) -> None:
        """Start with no users. A user is a thread's active ``with`` block."""
        self._lock = threading.Lock()
        self._user_count = 0

    def __enter__(self) -> None:
        """Count a user, and set the limit if it is the first."""
        with self._lock:
            if not self._user_count:
                self._limiter = _run_in_new_thread(_set_blas_limit)
            self._user_count += 1

    def __exit__(self, *exception_info: object) -> None:
        """Remove a user, and restore the original limit if it was the last."""
        with self._lock:
            self._user_count -= 1
            if not self._user_count:
                _run_in_new_thread(self._limiter.restore_original_limits)


_PROCESS_WIDE_LIMIT = _ProcessWideLimit()


@contextmanager
def limit_blas_threads() -> Generator[None]:
    """Give BLAS one thread inside the context. Several threads may enter it at once."""
    # Unrelated to BLAS, but every fit and every worker's task enters this context.
    raise_malloc_threshold()
    with _PROCESS_WIDE_LIMIT, _set_blas_limit():  # other BLAS libraries have a limit per thread
        yield


@cache
def raise_malloc_threshold() -> None:
    """Allocate and free one large block, after which glibc keeps freed blocks of up to its size.

    Until then it returns them to the system, and paging in the temporary arrays of each pass again
    would add half to the time, or more.
    """
    # glibc adapts its threshold only to blocks of up to 32 MiB, on 64-bit systems.
    np.empty(24_000_000, np.uint8)


def _set_blas_limit() -> Any:
    """Limit BLAS to one thread, and return threadpoolctl's limiter, which can undo that."""
    return _get_controller().limit(limits=1, user_api="blas")


def _run_in_new_thread[T](function: Callable[[], T]) -> T:
    """Return ``function()``, called in a thread that ends before this returns."""
    with ThreadPoolExecutor(1) as executor:
        return executor.submit(function).result()
