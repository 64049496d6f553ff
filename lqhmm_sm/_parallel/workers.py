"""Run tasks on joblib's or Dask's workers, with one BLAS thread each and a progress bar.

A *task* is a tuple of arguments for one call. Data that all tasks share are wrapped in a
`Broadcast`. Its *handle* is what a call receives to reach it: the broadcast itself with joblib, or
a future of it with Dask.
"""

import os
import pickle
import threading
import time
import uuid
from collections.abc import Callable, Generator, Iterable, Sequence
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass, field
from functools import cached_property, partial
from itertools import batched, chain
from numbers import Integral
from typing import Any, NamedTuple

import cloudpickle
import joblib
from joblib.externals.loky.process_executor import TerminatedWorkerError
from joblib.parallel import LokyBackend
lazy import dask
lazy from distributed import KilledWorker

from .._validation import validate_flag
from ..exceptions import InputError, LQHMMError
from .blas import limit_blas_threads
from .progress import ON_PROGRESS, ProgressCallback, ignore_progress, open_progress_bar
from .threads import TASK_MAPPER, THREAD_COUNT, map_serially

#: Runs one task, given the handle of its shared data.
type TaskCall = Callable[[Any], Any]

_MIN_BATCHED_BYTES = 1_000_000  # of shared data, above which tasks are sent in batches
#: The broadcast that this process received last, by its key.
_BROADCAST_CACHE: dict[uuid.UUID, Broadcast] = {}


class WorkerError(LQHMMError, TerminatedWorkerError):
    """A worker process died before it finished its task."""


class ParallelConfig(NamedTuple):
    """The public arguments `n_jobs` and `progress`. Neither changes any result."""

    n_jobs: int = 1
    progress: bool | None = None

    @classmethod
    def from_arguments(cls, n_jobs: object, progress: object) -> ParallelConfig:
        """Validate the user's arguments."""
        if isinstance(n_jobs, bool) or not isinstance(n_jobs, Integral) or n_jobs == 0:
            raise InputError(
                f"n_jobs must be a number of workers, or -1 for every core; got {n_jobs!r}."
            )
        return cls(int(n_jobs), None if progress is None else validate_flag("progress", progress))

    @contextmanager
    def open_pool(
        self, total_work: float, title: str, is_metered: bool = False
    ) -> Generator[WorkerPool]:
        """Open a pool of workers, and limit BLAS in this process too.

        The progress bar has `title`, and ends at `total_work`. The caller advances it through the
        pool, unless `is_metered`: then the optimizer does, and `total_work` is an estimate in the
        optimizer's units.
        """
        core_count = joblib.cpu_count() if self.n_jobs != 1 else 1
        # As in joblib, -1 means every core, -2 all but one, and so on. These threads evaluate
        # groups of subjects within this process.
        thread_count = self.n_jobs if self.n_jobs > 0 else core_count + 1 + self.n_jobs
        # The user selects a backend with `joblib.parallel_config`. Comparing its class name avoids
        # importing Dask, which is optional.
        backend = joblib.parallel.get_active_backend()[0]
        uses_dask = self.n_jobs != 1 and type(backend).__name__ == "DaskDistributedBackend"
        pool_class = _DaskPool if uses_dask else WorkerPool
        with (
            limit_blas_threads(),
            open_progress_bar(self.progress, total_work, title, is_metered) as advance,
            ExitStack() as exit_stack,
            THREAD_COUNT.set(max(1, min(thread_count, core_count))),
            ON_PROGRESS.set(advance if is_metered else ignore_progress),
        ):
            pool = pool_class(self.n_jobs, advance, backend, exit_stack)
            with TASK_MAPPER.set(pool.map):
                yield pool


@dataclass
class WorkerPool:
    """The workers of one public call, on a joblib `backend`.

    They start when a task needs them, and last until `exit_stack` closes.
    """

    n_jobs: int
    advance_progress: ProgressCallback  #: advances the progress bar by an amount of work
    backend: Any
    exit_stack: ExitStack
    # Each entry stores its value beside the handle, so that no other object can reuse the id.
    _handles_by_id: dict[int, tuple[object, Any]] = field(default_factory=dict)

    def map(
        self,
        function: Callable[..., Any],
        shared: object,
        tasks: Sequence[tuple[Any, ...]],
        callback: Callable[[int, Any], object] | None = None,
    ) -> list[Any]:
        """Return ``function(shared, *task)`` for each of `tasks`, in order.

        `callback` receives each task's index and result. `shared` is pickled once, however many
        calls of `map` use it. A worker unpickles it again only if it has received other shared data
        in between.
        """
        if id(shared) not in self._handles_by_id:
            self._handles_by_id[id(shared)] = (shared, self._send_broadcast(Broadcast(shared)))
        _, handle = self._handles_by_id[id(shared)]
        calls = [partial(_run_task, function, task) for task in tasks]
        results = []
        try:
            for index, result in enumerate(self._dispatch_calls(calls, handle)):
                if callback:
                    callback(index, result)
                results.append(result)
        except TerminatedWorkerError as error:
            raise WorkerError(
                "A worker process was killed, most often because memory ran out. Each worker "
                f"holds its own copy of the data, so lower n_jobs (now {self.n_jobs}), or pass "
                "n_jobs=1 to work in this process."
            ) from error
        return results

    def _send_broadcast(self, broadcast: Broadcast) -> Any:
        """Return the handle through which calls get `broadcast`. joblib sends it with them.

        `_DaskPool` overrides this method and `_dispatch_calls`.
        """
        return broadcast

    def _dispatch_calls(self, calls: Sequence[TaskCall], handle: Any) -> Iterable[Any]:
        """Return ``call(handle)`` for each of `calls`, in order."""
        if self.n_jobs == 1:
            return (call(handle) for call in calls)
        # The shared data are sent with each batch of calls, so large data need few batches.
        # About 4 per worker still balance the load, and from 8 calls per worker each has 2 or more.
        batch_size = 1
        worker_count = joblib.effective_n_jobs(self.n_jobs)
        if len(calls) >= 8 * worker_count and len(handle.pickled) > _MIN_BATCHED_BYTES:
            batch_size = len(calls) // (4 * worker_count)
        batches = batched(calls, batch_size, strict=False)
        jobs = (joblib.delayed(_run_batch)(batch, handle) for batch in batches)
        return chain.from_iterable(self._executor(jobs))

    @cached_property
    def _executor(self) -> Any:
        """The open `joblib.Parallel`, which starts its workers on first use."""
        # A generator yields results as they arrive, in order, so the progress bar can advance.
        return_as = "generator" if self.backend.supports_return_generator else "list"
        backend = None
        # Loky is joblib's default process pool. The monitor relies on POSIX reparenting.
        if type(self.backend) is LokyBackend and os.name == "posix":
            # These workers exit with their parent, which cannot stop them if it is killed.
            backend = LokyBackend(
                nesting_level=self.backend.nesting_level,
                initializer=_start_parent_monitor,
                initargs=(os.getpid(),),
            )
        # With a limit in max_nbytes, joblib would pass larger arrays through a file.
        executor = joblib.Parallel(self.n_jobs, backend, return_as=return_as, max_nbytes=None)
        return self.exit_stack.enter_context(executor)


class _DaskPool(WorkerPool):
    """Submits to the Dask client directly, since joblib hangs on a task whose worker has died."""

    def _send_broadcast(self, broadcast: Broadcast) -> Any:
        """Return a future of `broadcast`, submitted as a task that unpickles it.

        The task is deliberately large, so Dask's warning about that is disabled.
        """
        # Unlike scattered data, a task's result is recomputed if its worker restarts.
        with dask.config.set({"distributed.admin.large-graph-warning-threshold": "1 PB"}):
            return self._submit_call(pickle.loads, cloudpickle.dumps(broadcast))

    def _dispatch_calls(self, calls: Sequence[TaskCall], handle: Any) -> Iterable[Any]:
        """Yield ``call(handle)`` for each of `calls`, in order.

        Unfinished calls are canceled when the pool closes. A dead worker raises joblib's exception,
        so that `map` handles both backends alike. `retrieval_context` frees this thread's slot
        while it waits, if it is itself on a Dask worker.
        """
        futures = [self._submit_call(call, handle) for call in calls]
        self.exit_stack.callback(self.backend.client.cancel, futures)
        try:
            with self.backend.retrieval_context():
                yield from (future.result() for future in futures)
        except KilledWorker as error:
            raise TerminatedWorkerError(str(error)) from error

    def _submit_call(self, function: Callable[..., Any], argument: object) -> Any:
        """Return the future of ``function(argument)``.

        ``pure=False`` gives each call a unique key, so that Dask neither hashes the arguments nor
        merges equal calls.
        """
        submit_options = {"pure": False} | self.backend.submit_kwargs
        return self.backend.client.submit(function, argument, **submit_options)


class Broadcast:
    """A value that is pickled once, and unpickled once in each process that receives it."""

    def __init__(self, value: object) -> None:
        """Wrap `value`, with a unique key by which a worker recognizes it."""
        self.value = value
        self._key = uuid.uuid4()

    @cached_property
    def pickled(self) -> bytes:
        """The value, serialized by cloudpickle, which also handles closures."""
        return cloudpickle.dumps(self.value)

    def __reduce__(self) -> tuple[Any, ...]:
        """Pickle as the key and the cached bytes, which `_load_broadcast` decodes at most once."""
        return _load_broadcast, (self._key, self.pickled)


def _load_broadcast(key: uuid.UUID, pickled: bytes) -> Broadcast:
    """Unpickle a broadcast, unless it is the one that this process received last.

    Only one is cached, which bounds a worker's memory.
    """
    broadcast = _BROADCAST_CACHE.get(key)
    if broadcast is None:
        _BROADCAST_CACHE.clear()
        broadcast = _BROADCAST_CACHE[key] = Broadcast(pickle.loads(pickled))
    return broadcast


def _start_parent_monitor(parent_pid: int) -> None:
    """Start a thread that ends this process when the process `parent_pid` has ended."""

    def wait_for_parent_exit() -> None:
        """Poll until this process is reparented, and then exit it, from this daemon thread."""
        while os.getppid() == parent_pid:
            time.sleep(0.2)
        os._exit(1)

    threading.Thread(target=wait_for_parent_exit, daemon=True).start()


def _run_batch(calls: Iterable[TaskCall], broadcast: Broadcast) -> list[Any]:
    """Run several calls in one job, so that `broadcast` is sent once for all of them."""
    return [call(broadcast) for call in calls]


def _run_task(function: Callable[..., Any], task: tuple[Any, ...], broadcast: Broadcast) -> Any:
    """Run one task on one thread. It starts no tasks, and reports no progress of its own.

    The other workers occupy the remaining cores, and a worker cannot reach the caller's progress
    bar.
    """
    with (
        limit_blas_threads(),
        THREAD_COUNT.set(1),
        ON_PROGRESS.set(ignore_progress),
        TASK_MAPPER.set(map_serially),
    ):
        return function(broadcast.value, *task)
