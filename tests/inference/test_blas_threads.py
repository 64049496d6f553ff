"""BLAS is limited to one thread during a fit, and its previous limit is restored afterward."""

from concurrent.futures import ThreadPoolExecutor

import pytest
from threadpoolctl import threadpool_info, threadpool_limits

from lqhmm_sm._parallel.blas import limit_blas_threads
from lqhmm_sm._parallel.workers import ParallelConfig


def get_blas_thread_counts():
    """Return the set of the thread limits of the loaded BLAS libraries."""
    libraries = threadpool_info()
    return {library["num_threads"] for library in libraries if library["user_api"] == "blas"}


def call_in_temporary_thread(function):
    """Call `function` without changing any thread-local limit of the main thread."""
    with ThreadPoolExecutor(1) as executor:
        return executor.submit(function).result()


@pytest.mark.parametrize("n_jobs", [1, 2])
def test_limit_applies_in_tasks_and_is_restored(n_jobs):
    """A task sees one BLAS thread, whether it runs in this process or in a worker.

    The arguments of `open_pool` are the total and the title of its progress bar.
    `pool.map(function, shared, tasks)` returns ``function(shared, *task)`` for each task, so
    ``[()]`` makes one call.
    """
    original_info = threadpool_info()
    with ParallelConfig(n_jobs).open_pool(1, "") as pool:
        (libraries,) = pool.map(lambda _: threadpool_info(), None, [()])
    assert all(
        library["num_threads"] == 1 for library in libraries if library["user_api"] == "blas"
    )
    assert threadpool_info() == original_info


@pytest.mark.parametrize("exit_order", [(0, 1), (1, 0)])
def test_overlapping_limits_are_restored_by_the_last_exit(exit_order):
    """Two threads each enter a limit, as concurrent fits do.

    The user's limit is 2. In either exit order, it must stay 1 after the first exit, and return to
    2 after the second.

    The context managers are entered and exited explicitly, since `with` blocks cannot overlap
    without nesting. Each executor has one thread, so a limit exits in the thread that entered it.
    """
    outer_limit = call_in_temporary_thread(lambda: threadpool_limits(2, "blas"))
    limits = [limit_blas_threads(), limit_blas_threads()]
    thread_counts = []
    with ThreadPoolExecutor(1) as first_thread, ThreadPoolExecutor(1) as second_thread:
        threads = [first_thread, second_thread]
        for thread, limit in zip(threads, limits, strict=True):
            thread.submit(limit.__enter__).result()
        for index in exit_order:
            threads[index].submit(limits[index].__exit__, None, None, None).result()
            thread_counts.append(get_blas_thread_counts())
    call_in_temporary_thread(outer_limit.restore_original_limits)
    assert thread_counts == [{1}, {2}]


def test_nested_limit_restores_the_user_limit():
    with threadpool_limits(2, "blas"):
        with limit_blas_threads():
            assert get_blas_thread_counts() == {1}
        assert get_blas_thread_counts() == {2}
