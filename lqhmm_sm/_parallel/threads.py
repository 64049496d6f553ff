"""Map a function over a panel's chunks in threads, or over tasks in this process.

Parallelism never changes a result. The thread count and the task mapper are context variables. An
open pool sets them, and outside a pool, or inside one of its tasks, all work is serial.

A *panel* is the longitudinal data, with one row per response, and a *chunk* is a group of its
subjects that is evaluated at once. A *task* is a tuple of arguments for one call.
"""

from collections.abc import Callable, Iterable, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextvars import ContextVar
from typing import Any

MIN_THREAD_ROWS = 15_000  # per chunk: with fewer, threads mostly wait for the interpreter lock

#: The number of threads that `map_chunks` may use.
THREAD_COUNT = ContextVar("thread_count", default=1)

#: Has the signature of `map_serially`, but may run the tasks in worker processes.
type TaskMapper = Callable[[Callable[..., Any], Any, Sequence[tuple[Any, ...]]], Iterable[Any]]


def should_use_threads(chunk_count: int, row_count: int) -> bool:
    """Return whether `row_count` rows in `chunk_count` chunks are enough to gain from threads."""
    return chunk_count > 1 and row_count > MIN_THREAD_ROWS * chunk_count


def map_chunks[Chunk, Result](
    function: Callable[[Chunk], Result], chunks: Sequence[Chunk], row_count: int
) -> list[Result]:
    """Call `function` on each chunk of a panel that has `row_count` rows in all.

    The results are in the order of `chunks`, so sums over them do not depend on the thread count.
    """
    thread_count = THREAD_COUNT.get()
    if thread_count == 1 or not should_use_threads(len(chunks), row_count):
        return list(map(function, chunks))
    with ThreadPoolExecutor(thread_count) as executor:
        return list(executor.map(function, chunks))


def map_serially[Result](
    function: Callable[..., Result], shared_argument: object, tasks: Sequence[tuple[Any, ...]]
) -> Iterable[Result]:
    """Yield ``function(shared_argument, *task)`` for each task, in order."""
    return (function(shared_argument, *task) for task in tasks)


#: The `map` of the open pool, to which the optimizer may send its independent runs.
TASK_MAPPER: ContextVar[TaskMapper] = ContextVar("task_mapper", default=map_serially)
